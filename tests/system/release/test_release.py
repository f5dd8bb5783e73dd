"""What earlier releases stored still opens, and programs written against them still run."""

import json
import math
import runpy
import shutil
from pathlib import Path

import pytest
from report_page import Page

import hypercircle as hc
from hypercircle.cli import main

HERE = Path(__file__).parent
PROBLEMS = runpy.run_path(str(HERE / "problems.py"))
PROGRAM = runpy.run_path(str(HERE / "program.py"))
SECOND_PROGRAM = runpy.run_path(str(HERE / "second_program.py"))
# The quantity "known" of each stored run follows from a balance of forces, of heat or of mass.
KNOWN = {"solid": 1 + 0.5 + 0.5, "heat": -2 - 0.5, "flow": 1 / 6}


def steps(folder):
    return json.loads((folder / "summary.json").read_text())["steps"]


def test_fingerprints_stay_as_checkpoints_hold_them():
    assert PROBLEMS["fingerprints"]() == json.loads((HERE / "stored" / "fingerprints.json").read_text())


@pytest.mark.parametrize("name", KNOWN)
def test_a_stored_run_goes_on(name, tmp_path):
    folder = shutil.copytree(HERE / "stored" / name, tmp_path / name)
    [first] = steps(folder)
    assert hc.run(PROBLEMS[name](), folder, resume=True, report=False, rtol=0, max_steps=2) == "limit"
    kept, second = steps(folder)
    assert kept == first and second["cells"] > first["cells"] and second["guaranteed"]
    assert second["quantities"]["known"]["lower"] <= KNOWN[name] <= second["quantities"]["known"]["upper"]
    for quantity, before in first["quantities"].items():
        after = second["quantities"][quantity]
        assert max(before["lower"], after["lower"]) <= min(before["upper"], after["upper"])


def test_a_report_is_drawn_from_a_stored_solid(tmp_path):
    folder = shutil.copytree(HERE / "stored" / "solid", tmp_path / "solid")
    assert main(["report", str(folder)]) == 0
    page = Page(folder)
    assert "<img" in (folder / "report.html").read_text()
    assert all(name in page.text for name in steps(folder)[0]["quantities"])


@pytest.mark.parametrize("part", PROGRAM["PARTS"], ids=lambda part: part.__name__)
def test_a_program_for_the_first_release_runs(part, tmp_path):
    part(tmp_path)


@pytest.mark.parametrize("part", SECOND_PROGRAM["PARTS"], ids=lambda part: part.__name__)
def test_a_program_for_the_second_release_runs(part, tmp_path):
    part(tmp_path)


def test_a_mesh_that_the_second_release_converted_keeps_its_names_and_curves():
    """Commit a0da3b0 wrote it from the second program's `DISC`, with --size 1."""
    domain = hc.read_mesh(HERE / "stored" / "converted" / "disc.xdmf", regions=["plate"])
    lower, upper = SECOND_PROGRAM["disc"](domain, "rim").quantities["heat"]
    assert math.pi / 2 - 0.01 < lower <= math.pi / 2 <= upper < math.pi / 2 + 0.01
