"""report.html. The tests of the demos and of the tutorial draw the other equations, and 3D."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from report_page import Page

import hypercircle as hc
from hypercircle.mesh.groups import Group
from hypercircle.report.page import write_report
from hypercircle.report.pictures import renderer, surfaces
from hypercircle.results import fields
from hypercircle.runs import run
from hypercircle.runtime import interruption

NAME = '<script>alert("$\\frac{é$ &amp;")</script>'
SECTIONS = [
    "Loads and reactions",
    "Boundary conditions",
    "Fields",
    "Convergence",
    "Adapted mesh",
    "Where the error sits",
]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, strip = tmp_path_factory.mktemp("saved"), hc.box((0, 0), (2, 1), 3)
    strip.boundaries = (*strip.boundaries, Group(7, NAME, strip.boundaries[0].labels))
    strip.regions = Group(1, NAME, (0,)), Group(2, "twin", (0,))
    boundary = {NAME: hc.Value(0), "xmax": hc.Flux("1 if y < 2 else 0")}
    problem = hc.Poisson(strip, f="y", boundary=boundary, quantities=[hc.Mean(NAME, on="xmax")])
    run(problem, folder, report=False, case_text=f"# {NAME}</pre>", rtol=1e-9, max_steps=2)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "my résults")


def with_renderer(monkeypatch, script):
    monkeypatch.setattr(renderer, "COMMAND", [sys.executable, "-c", script])


def edit(path, change):
    contents = json.loads(path.read_text())
    change(contents)
    path.write_text(json.dumps(contents))


def test_the_page_is_whole_and_names_stay_text(folder):
    write_report(folder)
    page = Page(folder)
    assert page.headings == ["A limit came before the tolerances were met.", *SECTIONS, "Steps", "Case and versions"]
    assert len(page.plots) == 2 and page.has_pictures(5) and len(page.addresses) == 7
    # In the verdict, the reactions, a plot's caption, two legends and the case.
    assert "script" not in page.tags and page.text.count(NAME) == 6
    conditions, u, *_ = page.pictures
    for colour, side in (((0x2F, 0x6F, 0xB7), 0), ((0xE8, 0x86, 0x2D), 1)):
        columns = np.nonzero(np.abs(conditions - colour).max(axis=2) < 25)[1]
        assert len(columns) > 1000 and np.abs(columns / conditions.shape[1] - side).max() < 0.05
    brightness = u[len(u) // 2, np.linspace(0.1 * u.shape[1], 0.9 * u.shape[1], 5).astype(int)].sum(axis=1)
    assert (np.diff(brightness) > 0).all()


def test_the_verdict_is_rounded_outwards_and_says_what_is_not_guaranteed(folder, monkeypatch):
    with_renderer(monkeypatch, "")
    quantities = {"sag": {"lower": 2.03199, "upper": 2.04801}, "lost": {"lower": None, "upper": None}}
    numbers = {"quantities": quantities, "bound": 0.012301, "relative_bound": 0.040001}
    edit(folder / "summary.json", lambda summary: summary["steps"][-1].update(numbers))
    write_report(folder)
    verdict = Page(folder).text.split("Convergence")[0]
    assert all(text in verdict for text in ("Guaranteed", "[2.031, 2.049]", "±0.40%", "at most 0.0124, or 4.01%"))
    assert "[-inf, inf]" in verdict
    edit(folder / "summary.json", lambda summary: summary["steps"][-1].update(guaranteed=False, warnings=[NAME]))
    write_report(folder)
    verdict = Page(folder).text.split("Convergence")[0]
    assert "NOT guaranteed" in verdict and NAME in verdict and "at most" not in verdict and "Lies in" not in verdict


@pytest.mark.parametrize(
    ("script", "note"),
    [
        ("import os; os.kill(os.getpid(), 9)", "ended with status -9"),
        ("import time; time.sleep(600)", "without an answer"),
        ("import os, sys; sys.exit(f'rank <{os.environ.get(\"PMI_RANK\")}>')", "rank <None>"),
    ],
    ids=["crash", "hang", "not a rank"],
)
def test_a_lost_renderer_leaves_the_verdict_and_notes(folder, monkeypatch, script, note):
    with_renderer(monkeypatch, script)
    monkeypatch.setattr(renderer, "PATIENCE", 0.2 if "sleep" in script else 90)
    monkeypatch.setenv("PMI_RANK", "0")
    write_report(folder)
    page = Page(folder)
    assert page.text.count(note) == 7 and "Guaranteed" in page.text and not page.addresses


def test_a_signal_ends_the_drawing(folder, monkeypatch):
    with_renderer(monkeypatch, "import time; time.sleep(600)")
    monkeypatch.setattr(interruption, "_requested", True)
    write_report(folder)
    assert "A signal stopped the renderer" in Page(folder).text


def test_a_damaged_piece_costs_only_the_pictures_of_the_fields(folder):
    piece = folder / "fields" / "pieces" / "stress-0.vtu"
    piece.write_bytes(piece.read_bytes()[:2000])
    write_report(folder)
    page = Page(folder)
    assert len(page.plots) == 2 and page.text.count("stress-0.vtu is damaged") == 5


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda about: about.update(step=1), "These fields are from step 1"),
        (lambda about: about.update(format=2), "The fields have format 2"),
        (lambda about: about.pop("conditions"), "The fields are damaged"),
    ],
)
def test_fields_that_do_not_fit_are_noted(folder, monkeypatch, change, note):
    with_renderer(monkeypatch, "")
    edit(folder / "fields" / "fields.json", change)
    write_report(folder)
    assert note in Page(folder).text


def test_a_run_stopped_before_its_first_step_and_a_damaged_summary(folder):
    shutil.rmtree(folder / "fields")
    edit(folder / "summary.json", lambda summary: summary.update(status="interrupted", steps=[]))
    write_report(folder)
    assert all(text in Page(folder).text for text in ("was stopped", "No step has been finished", "no fields to draw"))
    edit(folder / "summary.json", lambda summary: summary.update(steps=[{}]))
    with pytest.raises(hc.InputError, match="summary.json is damaged"):
        write_report(folder)


def write_linear_field(folder, domain):
    problem = hc.Poisson(domain, boundary={"all": hc.Value("x + 3 * y")})
    fields.write_fields(hc.solve(problem, max_steps=1, solver=hc.Solver(method="direct")), folder)
    return folder / "fields"


def test_the_cut_through_many_pieces_closes_the_far_half(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "CELLS_IN_A_PIECE", 50)
    seen = surfaces.Surfaces(write_linear_field(tmp_path, hc.box((1000, 0, 0), (1004, 1, 2), 4)))
    assert seen.ranges["u"] == pytest.approx((1000, 1007))
    for layer in seen.cut:
        points = layer.points.astype(float) * seen.extent + seen.centre
        assert layer.area * seen.extent**2 == pytest.approx(2 * (4 * 2 + 4 * 0.5 + 2 * 0.5), rel=1e-3)
        assert points[:, 1].min() == pytest.approx(0.5, abs=1e-3)
        assert np.allclose(layer["u"], points @ (1, 3, 0), atol=1e-3, rtol=0)


def test_a_large_mesh_is_thinned_to_the_pixels_without_holes(tmp_path, monkeypatch):
    monkeypatch.setattr(surfaces, "MANY_CELLS", {2: 1000})
    monkeypatch.setattr(surfaces, "PIXELS", 10)
    seen = surfaces.Surfaces(write_linear_field(tmp_path, hc.box((0, 0), (4, 3), 40)))
    for layer in seen.skin:
        assert layer.n_cells == 2 * 8 * 6 and layer.area * seen.extent**2 == pytest.approx(12)


def test_a_body_at_rest_is_drawn(tmp_path):
    """Every field and the bound are zero, so no scale has a range."""
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 1), young=1, poisson=0.3, boundary={"xmin": hc.Value((0, 0))})
    run(problem, tmp_path)
    page = Page(tmp_path)
    assert len(page.plots) == 1 and page.has_pictures(6) and "It is zero on all cells" in page.text


def test_the_manual_names_every_key_and_array(saved):
    manual = (Path(__file__).parents[3] / "docs" / "results.md").read_text()
    summary, about = (json.loads((saved / name).read_text()) for name in ("summary.json", "fields/fields.json"))
    arrays = re.findall(r'Name="(?!points)(\w+)"', (saved / "fields" / "boundary.pvtu").read_text())
    keys = [*summary, *summary["steps"][0], *summary["steps"][0]["seconds"], *about, *arrays]
    assert len(arrays) == 6 and [key for key in keys if f"`{key}`" not in manual] == []
