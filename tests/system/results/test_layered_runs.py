"""Runs with layers and high degrees, on disk."""

import json
import re

import numpy as np
import pytest
import pyvista
from mesh_files import everywhere
from report_page import Page

import hypercircle as hc
from benchmarks import models
from hypercircle.cli import main

SETTINGS = {"degree": "auto", "rtol": 1e-5, "report": False, "solver": hc.Solver("direct")}
CASE = """
equation = "elasticity"
mesh = {{ box = [[0, 0, 0], [2, 1, 1]], cells = [2, 1, 1] }}
material = [{{ young = 1, poisson = 0.3 }}]
boundary = [{{ on = "xmin", value = [0, 0, 0] }}, {{ on = "xmax", force = [0, 0, 1] }}]
adapt = {{ max_steps = 2, {} }}
"""


def steps_in(folder):
    return json.loads((folder / "summary.json").read_text())["steps"]


def run_up_to(folder, steps, **settings):
    problem = models.cook(48, 1, young=1, poisson=0.3)
    return hc.run(problem, folder, resume=True, max_steps=steps, **SETTINGS | settings)


def choices(folder):
    return [(step["degree"], step["layers"], step["cells"]) for step in steps_in(folder)]


def test_a_run_with_layers_resumes_on_other_ranks_as_if_unbroken(tmp_path):
    for ranks, steps in ((2, 1), (3, 2), (1, 3), (2, 4)):
        everywhere(ranks, run_up_to, tmp_path / "broken", steps)
    run_up_to(tmp_path / "whole", 4)
    assert choices(tmp_path / "broken") == choices(tmp_path / "whole")
    degree, layers, _ = choices(tmp_path / "whole")[-1]
    assert degree > 3 and layers > 2
    assert steps_in(tmp_path / "broken")[-1]["bound"] == pytest.approx(
        steps_in(tmp_path / "whole")[-1]["bound"], rel=1e-4
    )


def test_a_finished_run_is_solved_again_on_its_layers(tmp_path):
    run_up_to(tmp_path, 2)
    before = steps_in(tmp_path)[-1]
    run_up_to(tmp_path, 2)
    assert steps_in(tmp_path)[-1]["bound"] == pytest.approx(before["bound"]) and before["layers"] > 0


def test_a_resumed_run_can_drop_its_layers_and_lower_its_degree(tmp_path):
    run_up_to(tmp_path, 2)
    run_up_to(tmp_path, 3, layers=False, degree=3)
    assert choices(tmp_path)[1][1] > 0 and choices(tmp_path)[2][:2] == (3, 0)


@pytest.mark.parametrize("degree", [4, 5])
def test_a_case_at_a_high_degree_has_its_table_fields_and_pictures(tmp_path, capsys, degree):
    (tmp_path / "case.toml").write_text(
        CASE.format(f"degree = {degree}, layers = {'true' if degree == 4 else 'false'}")
    )
    assert main(["solve", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out")]) == 3
    heading, _, second = (line.split() for line in capsys.readouterr().out.splitlines()[1:4])
    row = dict(zip(heading, second, strict=True))
    assert int(row["degree"]) == degree and (int(row["layers"]) > 0) == (degree == 4)
    page = Page(tmp_path / "out")
    assert page.has_pictures(13) and "Layers" in page.text

    # VTK's own interpolation of the end's sag, against Timoshenko's beam: P L^3 / 3 E I + 1.2 P L / G A.
    grid = pyvista.read(tmp_path / "out" / "fields" / "solution.pvtu")
    sag = pyvista.PolyData(np.array([[1.999, 0.43, 0.52]])).sample(grid)["u"][0, 2]
    assert sag == pytest.approx(32 + 6.24, rel=0.05)


def test_the_verdict_says_how_much_of_the_bound_is_estimated_in_curved_layers(tmp_path, capsys):
    (tmp_path / "rod.geo").write_text('SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 2, 0, 0, 1};')
    case = (
        CASE.format("degree = 3, rtol = 0.01")
        .replace('on = "xmin"', 'where = "x < 1e-6"')
        .replace('on = "xmax"', 'where = "x > 1.999"')
    )
    (tmp_path / "case.toml").write_text(re.sub("mesh = .*", 'mesh = { file = "rod.geo" }', case))
    assert main(["solve", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out"), "--no-report"]) == 3
    last = steps_in(tmp_path / "out")[-1]
    [share] = re.findall(r"at most .*; ([\d.]+)% of that is estimated", capsys.readouterr().out)
    assert last["layers"] > 0 and float(share) == pytest.approx(100 * last["estimated"] / last["bound"], rel=0.1)
    assert last["bound"] - last["estimated"] == pytest.approx(last["gap"], rel=0.05)
