import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from ranks import hypercircle

from hypercircle.cli import main, solve, steps

# -div grad u = 1 on the unit square, with u = 0 round it.
TORSION = """
equation = "poisson"
mesh = { box = [[0, 0], [1, 1]], cells = 1 }
load = [{ f = 1 }]
boundary = [{ on = "all", value = 0 }]
quantity = [{ name = "volume", type = "integral", rtol = 1e-3 }]
"""
VOLUME = 0.0351442537  # from the Fourier series


def write(folder, text):
    (folder / "case.toml").write_text(text)
    return str(folder / "case.toml")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def intervals(output, name):
    return [json.loads(text) for text in re.findall(rf"{name} +in (\[.*\])", output)]


def test_solve_on_more_ranks_than_cells_prints_each_step_once(tmp_path):
    folder = tmp_path / "pièce usinée"
    folder.mkdir()
    done = hypercircle(3, "solve", write(folder, TORSION), "--no-report")
    assert (done.returncode, done.stderr) == (0, "")
    saved = summary(folder / "results")
    rows = re.findall(r"(?m)^ *(\d+) +([\d,]+) .* yes ", done.stdout)
    assert rows == [(str(number), f"{step['cells']:,}") for number, step in enumerate(saved["steps"], start=1)]
    printed = intervals(done.stdout, "volume")
    assert len(printed) == len(rows) + 1 and all(lower <= VOLUME <= upper for lower, upper in printed)
    assert printed[-1][1] - printed[-1][0] < 2.5e-3 * VOLUME
    [(lower, upper)] = intervals(done.stdout, "energy")
    assert lower <= -VOLUME / 2 <= upper
    assert done.stdout.count("Guaranteed:") == 1 and "\r" not in done.stdout


def test_limits_resuming_and_the_report(tmp_path, capsys):
    output = tmp_path / "out"
    options = ["-o", str(output), "--no-report", "--resume"]
    case = TORSION.replace("rtol = 1e-3", "rtol = 1e-7")
    assert main(["solve", write(tmp_path, case + "adapt.max_seconds = 1e-9"), *options]) == 75
    assert main(["solve", write(tmp_path, case + "adapt.max_steps = 2"), *options]) == 3
    first_steps = summary(output)["steps"]
    assert len(first_steps) == 2 and "raise it and add --resume" in capsys.readouterr().out
    assert main(["solve", write(tmp_path, case), *options]) == 0
    assert summary(output)["steps"][:2] == first_steps and not (output / "report.html").exists()
    assert main(["report", str(output)]) == 0
    assert "volume" in (output / "report.html").read_text()


def test_a_signal_before_the_first_step(tmp_path, monkeypatch):
    build, before = solve.build_domain, signal.getsignal(signal.SIGUSR1)
    monkeypatch.setattr(solve, "build_domain", lambda *given: os.kill(os.getpid(), signal.SIGUSR1) or build(*given))
    assert main(["solve", write(tmp_path, TORSION)]) == 75
    signal.signal(signal.SIGUSR1, before)


def test_a_solve_that_does_not_converge(tmp_path, capsys):
    solver = 'solver = { method = "iterative", rtol = 1e-12, petsc = { ksp_max_it = 1 } }'
    assert main(["solve", write(tmp_path, TORSION.replace("cells = 1", "cells = 8") + solver), "--no-report"]) == 1
    assert re.fullmatch("error: .*converge.*\n", capsys.readouterr().err)


def test_a_bound_without_guarantee_is_called_so_and_warned_of_once(tmp_path, capsys):
    text = TORSION.replace("value = 0 }", 'value = 0 }, { on = "ymax", value = 1 }') + "adapt.max_steps = 2"
    assert main(["solve", write(tmp_path, text), "--no-report"]) == 3
    output, errors = capsys.readouterr()
    assert "NOT guaranteed" in output and "at most" not in output
    assert re.fullmatch("warning: .*jump.*\n", errors)


@pytest.mark.parametrize(("is_terminal", "long_step"), [(True, 1e9), (False, 1e9), (False, -1)])
def test_stages_show_on_a_terminal_and_in_the_log_of_a_slow_run(monkeypatch, capsys, is_terminal, long_step):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(steps, "LONG_STEP", long_step)
    table = steps.StepTable(steps.Terminal(speaks=True))
    table.on_stage("solving")
    table.on_stage("refining")
    output = capsys.readouterr().out
    assert ("solving" in output) == (is_terminal or long_step < 0)
    assert (output.count("\r"), output.count("\n")) == (is_terminal, 2 * (long_step < 0))


def test_solve_imports_no_heavy_library(tmp_path):
    script = "import sys; from hypercircle.cli import main; print(main(sys.argv[1:]), *sys.modules)"
    arguments = ["solve", write(tmp_path, TORSION), "--no-report"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    code, *modules = done.stdout.splitlines()[-1].split()
    assert code == "0" and not {"scipy", "sympy", "numba", "pyvista", "matplotlib", "gmsh"}.intersection(modules)


@pytest.mark.parametrize(
    ("equation", "quantity", "lower", "upper"),
    [
        # Between two plane walls of the inner and of the outer length, at 25 K over 2.75 m^2 K/W.
        ("poisson", "heat loss", 1.4 * 25 / 2.75, 2 * 25 / 2.75),
        ("stokes", "flow rate", 0.004 / 6 * (1 - 1e-6), 0.004 / 6 * (1 + 1e-6)),
        # Beam theory gives 4.8e-5 along the centre lines.
        ("elasticity", "sag", 4e-5, 6e-5),
    ],
)
def test_new_cases_run_as_they_are(tmp_path, monkeypatch, capsys, equation, quantity, lower, upper):
    monkeypatch.chdir(tmp_path)
    assert main(["new", equation.title(), "my case"]) == 0
    assert "hypercircle solve 'my case/case.toml'" in capsys.readouterr().out
    assert main(["solve", "my case/case.toml", "--no-report"]) == 0
    assert capsys.readouterr().err == ""
    last = summary(Path("my case/results"))["steps"][-1]
    assert last["guaranteed"] and lower < last["quantities"][quantity]["lower"]
    assert last["quantities"][quantity]["upper"] < upper


def test_new_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "geometry.geo").write_text("mine")
    assert main(["new", "stokes", str(tmp_path)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"geometry.geo": "mine"}


def table_rows(output):
    return {line.split("  ")[0]: re.split("  +", line)[1:] for line in output.splitlines()}


def test_check_lists_what_applies_where(tmp_path):
    text = """
    equation = "elasticity"
    mesh = { box = [[0, 0], [2, 1]], cells = 1 }
    material = [{ mu = 1, lambda = 2.5 }]
    load = [{ f = [0, "-x"] }]
    boundary = [{ on = "XMIN", value = [0, 0] }, { where = "y > 0.9", pressure = 3 }]
    quantity = [{ name = "sag", type = "mean", on = "xmax", direction = [0, 1] }]
    """
    done = hypercircle(3, "check", write(tmp_path, text))
    assert (done.returncode, done.stderr) == (0, "")
    rows = table_rows(done.stdout)
    assert rows["Mesh"] == ["2D, 2 triangles, 4 vertices, 1 connected part"]
    assert 'mu = 1, lambda = 2.5; f = [0, "-x"]' in done.stdout
    assert rows["xmin"] == ["1", "1", "1", "(0, 0) to (0, 1)", "value = [0, 0]"]
    assert rows["xmax"][-1] == 'free; mean "sag"'
    assert rows["ymax"][1:] == rows["where y > 0.9"] == ["1", "2", "(0, 1) to (2, 1)", "pressure = 3"]
    assert done.stdout.count("10 unknowns") == 1 and os.listdir(tmp_path) == ["case.toml"]


def test_check_warns_of_values_that_jump(tmp_path):
    text = TORSION.replace("value = 0 }", 'value = 0 }, { on = "ymax", value = 1 }')
    done = hypercircle(3, "check", write(tmp_path, text))
    assert done.returncode == 0
    assert re.fullmatch("warning: .*jump.*\n", done.stderr)


def test_check_of_a_geometry(tmp_path, capsys):
    main(["new", "poisson", str(tmp_path)])
    assert main(["check", str(tmp_path / "geometry.geo")]) == 0
    rows = table_rows(capsys.readouterr().out)
    assert [rows[name][2] for name in ("insulation", "brick", "outside", "inside")] == ["0.19", "0.32", "2", "1.4"]


def test_version_and_help(capsys):
    assert main(["--version"]) == 0
    assert re.fullmatch(r"hypercircle \d+\.\d+\.\d+\n", capsys.readouterr().out)
    assert main(["solve", "--help"]) == 0
    assert "--resume" in capsys.readouterr().out
