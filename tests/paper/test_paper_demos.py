"""The experiments with --quick, and the example in the manual."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from ranks import launch

from hypercircle import paper

ROOT = Path(__file__).parents[2]
COOK_DEFLECTION = 0.011450104  # from graded P4 and P5 elements


def run(folder, name, dim, pictures, ranks=1):
    """The experiment's tables, as columns by name."""
    done = launch(ranks, sys.executable, ROOT / f"demos/paper/{name}.py", "--quick", "--dim", dim, "--output", folder)
    assert done.returncode == 0, done.stdout + done.stderr
    for picture in pictures:
        assert 0.01 < (imread(folder / f"{picture}.png")[..., :3].min(axis=2) < 0.9).mean() < 0.9
    tables = {}
    for path in folder.glob("*.csv"):
        with path.open() as file:
            columns = zip(*csv.reader(file), strict=True)
        tables[path.stem] = {key: np.array(rest, float) for key, *rest in columns if key != "refinement"}
    return tables


def identity_error(table):
    return max(table[f"identity_{seed}"].max() for seed in (1, 2, 3))


def test_taylor_green(tmp_path):
    table = run(tmp_path, "taylor_green", 2, ["errors", "velocity"], ranks=2)["errors"]
    assert table["dofs"].tolist() == [840, 3280, 12960]
    # From an independent serial code.
    assert table["error_u"] == pytest.approx([0.184066, 0.092339, 0.046211], abs=1e-6)
    assert table["error_dev_T"] == pytest.approx([0.129670, 0.064975, 0.032509], abs=1e-6)
    assert table["error_T"] == pytest.approx([0.156998, 0.078239, 0.039073], abs=1e-6)
    assert identity_error(table) < 1e-10


def test_taylor_green_in_3d(tmp_path):
    table = run(tmp_path, "taylor_green", 3, ["errors", "velocity"])["errors"]
    assert table["error_u"][-1] == pytest.approx(0.410936, rel=1e-4)
    assert 0.85 < table["order_u"][-1] < 1 and identity_error(table) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_l_shape(tmp_path, dim):
    tables = run(tmp_path, "l_shape", dim, ["errors", "gap", "energies", "mesh-0", "velocity"])
    adaptive, (uniform_rate, adaptive_rate) = tables["adaptive"], tables["rates"]["error_u"]
    assert adaptive["exact_energy"][0] == pytest.approx(12.3592, rel=1e-5)
    # The dual error is an energy difference. Its quadrature misses a little at the corner.
    assert adaptive["exact_energy"] - adaptive["dual_energy"] == pytest.approx(adaptive["error_T"] ** 2, rel=0.07)
    assert adaptive["gap_over_error"] == pytest.approx(0.85, abs=0.1)
    if dim == 2:
        assert (uniform_rate, adaptive_rate) == pytest.approx((1 / 4, 1 / 2), abs=0.04)
    else:
        assert 0.1 < uniform_rate < 1 / 6 < adaptive_rate


def test_cook(tmp_path):
    tables = run(tmp_path, "cook", 2, ["gap", "mesh-0", "mesh-7", "deformed"], ranks=2)
    uniform, adaptive = (tables[name]["mean_deflection"][-1] / COOK_DEFLECTION - 1 for name in ("uniform", "adaptive"))
    assert 0 < adaptive < 2e-3 < uniform < 4e-3
    assert 1 / 3 < tables["rates"]["gap"][0] < tables["rates"]["gap"][1] < 1 / 2


def test_cook_in_3d(tmp_path):
    tables = run(tmp_path, "cook", 3, ["gap", "mesh-0", "deformed"])
    assert tables["adaptive"]["mean_deflection"][-1] == pytest.approx(0.01384, rel=5e-3)
    assert tables["rates"]["gap"] == pytest.approx(1 / 3, abs=0.08)


def test_a_size_limits_the_meshes(tmp_path):
    command = [sys.executable, ROOT / "demos/paper/taylor_green.py", "--output", tmp_path, "--size"]
    refused = subprocess.run([*command, "10"], capture_output=True, text=True)
    assert refused.returncode == 2 and "at least 20,000" in refused.stderr
    subprocess.run([*command, "51519"], check=True)
    with (tmp_path / "errors.csv").open() as file:
        assert [row["dofs"] for row in csv.DictReader(file)] == ["840", "3280", "12960"]


def test_an_output_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    command = [sys.executable, ROOT / "demos/paper/cook.py", "--output", tmp_path / "file"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "Choose another --output" in done.stderr


def test_the_manuals_example_prints_what_the_manual_says(capsys):
    code, printed = re.search(
        r"```python\n(.*?)```\s+```text\n(.*?)```", (ROOT / "docs/paper.md").read_text(), re.S
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed


def test_the_manual_names_every_function_and_only_tests_that_exist():
    manual = (ROOT / "docs/paper.md").read_text()
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("*.py"))
    assert [name for name in paper.__all__ if f"`{name}" not in manual] == []
    assert [name for name in re.findall(r"`(test_\w+)`", manual) if f"def {name}(" not in tests] == []
