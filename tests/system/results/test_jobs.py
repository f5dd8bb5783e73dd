"""A whole job from its case files: load cases, combinations and heat, with their results, fields and report.

The bar lies on two rollers. Its loads give uniform stresses. By Betti's theorem it grows by its mean thermal strain.
"""

import json
import re
import shutil
from math import floor, sqrt

import numpy as np
import pytest
import pyvista
from ranks import launch
from report_page import Page

from hypercircle.cli import main

TEXT = "<b>R&D</b>"
CASE = f"""equation = "elasticity"
plane = "stress"
title = "Bar {TEXT}"
author = "Office {TEXT}"
units = {{ length = "mm", force = "<i>N</i>" }}
[mesh]
box = [[0, 0], [4, 1]]
cells = [4, 1]
[[material]]
young = 1000
poisson = 0.25
density = 2.5
expansion = 1e-3
allowable = 3
[[boundary]]
on = "xmin"
roller = true
[[boundary]]
on = "ymin"
roller = true
[[boundary]]
on = "xmax"
force = [1.5, 0]
load_case = "pull"
[[boundary]]
on = "xmax"
pressure = -0.5
load_case = "Pull"
[[boundary]]
on = "ymax"
pressure = 2
load_case = "press"
[[load]]
temperature = {{ from = "heat.toml", reference = 20 }}
load_case = "hot"
[[combination]]
name = "{TEXT}"
factors = {{ pull = 1.5, press = -1 }}
[[combination]]
name = "warm"
factors = {{ pull = 0.5, hot = 0.5 }}
[[quantity]]
name = "growth"
type = "mean"
on = "xmax"
direction = [1, 0]
rtol = 1e-6
[[quantity]]
name = "stress"
type = "peak_stress"
[adapt]
degree = 3
"""
HEAT = """equation = "poisson"
[[load]]
f = "sin(pi * x / 4)"
[[boundary]]
on = ["xmin", "xmax"]
value = 20
[[quantity]]
name = "mean"
type = "mean"
"""
WARMTH = 2 / np.pi * (4 / np.pi) ** 2  # the mean of T - 20
OF_CASES = {"pull": 8e-3, "press": 2e-3, "hot": 4e-3 * WARMTH}
GROWTHS = OF_CASES | {TEXT: 1.5 * 8e-3 - 2e-3, "warm": (8e-3 + OF_CASES["hot"]) / 2}


def write(folder, case=CASE, heat=HEAT):
    (folder / "case.toml").write_text(case)
    (folder / "heat.toml").write_text(heat)
    return str(folder / "case.toml")


def steps_in(folder):
    return json.loads((folder / "results" / "summary.json").read_text())["steps"]


def assert_growths_hold(steps):
    for step in steps:
        assert list(step["load_cases"]) == list(GROWTHS) and step["guaranteed"]
        for name, growth in GROWTHS.items():
            interval = step["load_cases"][name]["quantities"]["growth"]
            assert interval["lower"] <= growth <= interval["upper"]
        mean = step["heat"]["heat.toml"]["quantities"]["mean"]
        assert mean["lower"] <= 20 + WARMTH <= mean["upper"]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    assert main(["solve", write(folder)]) == 0
    return folder


def test_each_case_has_its_intervals_and_its_reactions(solved):
    steps = steps_in(solved)
    assert_growths_hold(steps)
    supports = steps[-1]["load_cases"][TEXT]["supports"]
    assert [each["force"] for each in supports.values()] == [pytest.approx([-3, 0]), pytest.approx([0, -8])]
    assert [each["moment"] for each in supports.values()] == [pytest.approx([1.5]), pytest.approx([-16])]
    [held] = steps[-1]["heat"]["heat.toml"]["supports"].values()
    assert held["power"] == pytest.approx(-8 / np.pi)


def test_each_case_has_its_fields(solved):
    fields = solved / "results" / "fields"
    about = json.loads((fields / "fields.json").read_text())
    for name, von_mises in {"pull": 2, "press": 2, TEXT: sqrt(7)}.items():
        grid = pyvista.read(fields / about["load_cases"][name] / "stress.pvtu")
        assert grid["von_mises"] == pytest.approx(von_mises)
    heat = pyvista.read(fields / about["heat"]["heat.toml"] / "solution.pvtu")
    assert heat["u"].ravel() == pytest.approx(20 + (4 / np.pi) ** 2 * np.sin(np.pi * heat.points[:, 0] / 4), abs=1e-3)


def test_the_first_page_has_the_governing_case_and_its_margin(solved):
    page = Page(solved / "results")
    first_page = page.text.split("Materials")[0]
    assert f"Bar {TEXT}" in first_page and f"Office {TEXT}" in first_page and "force <i>N</i>" in first_page
    assert not {"b", "i"} & set(page.tags)
    assert re.search(r"\d{4}-\d\d-\d\d", first_page)
    margin = floor(1000 * (3 / sqrt(7) - 1)) / 10
    assert re.search(rf"{TEXT}\s*3\s*\+{margin}%", first_page)


def test_the_margin_is_from_the_unsafe_end(solved, tmp_path, monkeypatch):
    monkeypatch.setattr("hypercircle.report.pictures.renderer.COMMAND", ["true"])
    results = shutil.copytree(solved / "results", tmp_path / "results")
    summary = json.loads((results / "summary.json").read_text())
    summary["steps"][-1]["load_cases"]["press"]["quantities"]["stress"].update(lower=1, value=2, upper=4)
    summary["steps"][-1]["load_cases"]["pull"]["supports"]['"xmin"']["force"][0] *= 1.1
    (results / "summary.json").write_text(json.dumps(summary))
    assert main(["report", str(results)]) == 0
    text = Page(results).text
    assert re.search(r"press\s*3\s*-25\.0%", text) and text.count("OFF by") == 1
    assert 'may exceed the allowable stress, under "press"' in text
    assert "verdict sound" not in (results / "report.html").read_text()
    assert "verdict sound" in (solved / "results" / "report.html").read_text()


def test_the_tables_balance_and_print_no_round_off(solved):
    page = Page(solved / "results")
    tables = page.text.split("Materials", 1)[1].split("The heat case")[0]
    assert not re.search(r"\de-1\d", page.text.split("Convergence")[0])
    assert tables.count("balanced") == len(GROWTHS) and "balanced to" not in tables
    assert "(-3, 0)" in tables and "(0, -8)" in tables and not re.search(r"\de-\d", tables)
    assert re.search(r"allowable = 3\s*4\s*10", tables)  # the area and the mass


def test_each_case_has_its_pictures(solved):
    page = Page(solved / "results")
    assert {"Load case “pull”", "Load case “hot”", f"Combination “{TEXT}”: 1.5 pull - 1 press"} <= set(page.headings)
    assert page.text.count("The least principal stress.") == len(GROWTHS) and "could not be drawn" not in page.text


FAR_BAR = """equation = "elasticity"
plane = "stress"
[mesh]
box = [[100000, 0], [100004, 1]]
cells = [4, 1]
[[material]]
young = 1000
poisson = 0.25
expansion = 1e-3
[[boundary]]
on = "ymin"
roller = true
[[boundary]]
on = "xmin"
roller = true
[[load]]
temperature = 30
load_case = "hot"
[[boundary]]
on = "ymax"
force = [0, -2]
torque = 0.25
load_case = "press"
[[quantity]]
name = "edge"
type = "point_stress"
at = [100002.3, 1]
component = "yy"
radius = 0.9
[adapt]
max_steps = 1
"""


def test_a_far_part_keeps_its_moments_and_a_free_expansion_shows_no_stress(tmp_path):
    main(["solve", write(tmp_path, FAR_BAR)])
    text = Page(tmp_path / "results").text
    assert "Moments are about (100002, 0)" in text and "(100002.3, 1)" in text
    assert re.search(r"\(0, 2\)\s*-0\.2\d+.*\s*.*\s*applied loads\s*\(0, -2\)\s*0\.25\s*balanced", text)
    hot, pressed = text.split("Load case “hot”")[1].split("Load case “press”")
    assert hot.count("It is zero, but for round-off.") == 3 and not re.search(r"\de-1\d", hot)
    assert "no arrows" in hot and "no arrows" not in pressed
    assert "round-off" not in pressed and re.search(r'error\'s density.*under "press"', pressed)


def test_it_resumes_on_other_ranks(tmp_path):
    finer = (CASE + "rtol = 0.01\n").replace('type = "peak_stress"', 'type = "mean_stress"\ncomponent = "xx"')
    case = write(tmp_path, finer + "max_steps = 1\n")
    assert main(["solve", case, "--no-report"]) == 3
    write(tmp_path, finer, HEAT.replace("20", "21"))
    assert main(["solve", case, "--no-report", "--resume"]) == 2  # another heat case makes another problem
    write(tmp_path, finer)
    done = launch(2, "hypercircle", "solve", case, "--no-report", "--resume")
    assert done.returncode == 0, done.stderr
    assert len(steps_in(tmp_path)) > 1
    assert_growths_hold(steps_in(tmp_path))


@pytest.mark.parametrize(
    ("case", "heat", "message"),
    [
        (CASE.replace("press = -1", "pres = -1"), HEAT, 'names "pres", which is no load case. Did you mean "press"?'),
        (CASE, HEAT + "[mesh]\nbox = [[0, 0], [4, 1]]\ncells = 9\n", 'another mesh than .*"cells" in .mesh. differs'),
        (CASE, CASE.replace("heat.toml", "case.toml"), "feed each other"),
        (CASE.replace("heat.toml", "case.toml"), HEAT, "from itself"),
        (CASE.replace("heat.toml", "warm.toml"), HEAT, "warm.toml"),
        (re.sub("{ from.*}", '"heat.toml"', CASE), HEAT, 'write { from = "heat.toml"'),
        (CASE, HEAT.replace("value = 20", "power = -2.5464790894703255"), "Nothing fixes the level"),
    ],
    ids=["unknown case", "another mesh", "each other", "itself", "no file", "no table", "no level"],
)
def test_a_bad_job_gets_one_message(tmp_path, capfd, case, heat, message):
    assert main(["solve", write(tmp_path, case, heat)]) == 2
    error = capfd.readouterr().err
    assert re.search(message, error) and len(error.strip().splitlines()) == 1
    assert not (tmp_path / "results").exists()
