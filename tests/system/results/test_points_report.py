"""What the terminal, summary.json and the report say of points, loads and flat facets."""

import json
import re
import shutil

import numpy as np
import pytest
from curved_domains import annulus_sector
from hot_spots import PARTS
from report_page import Page

import hypercircle as hc
from hypercircle.cli import main
from hypercircle.cli.steps import print_verdict
from hypercircle.cli.terminal import Terminal
from hypercircle.report.page import write_report
from hypercircle.report.text import verdict
from hypercircle.report.units import Units

BRACKET = """
equation = "elasticity"
mesh.file = "filleted_bracket.geo"
material = [{ young = 1e3, poisson = 0.3 }]
boundary = [
    { on = "top", value = [0, 0] },
    { on = "tip", force = [0, -1] },
    { where = "y < 0.01 and x < 1.1", pressure = 0 },
]
quantity = [
    { name = "<b>fillet", type = "peak_stress", on = "fillet", rtol = 0.1 },
    { name = "clamp", type = "point_stress", at = [1, 2], component = "von_mises" },
    { name = "turn", type = "torque", on = "top", at = [0.5, 2] },
]
"""
MARK = (0xD6, 0x00, 0x7F)


def marked(picture):
    """The columns and rows of the marks' pixels, as shares of the picture."""
    rows, columns = np.nonzero(np.abs(picture - MARK).max(axis=2) < 40)
    return np.column_stack([columns / picture.shape[1], rows / picture.shape[0]])


def test_a_bracket_with_a_peak_and_a_singular_point(tmp_path, capsys):
    shutil.copy(PARTS / "filleted_bracket.geo", tmp_path)
    (tmp_path / "case.toml").write_text(BRACKET)
    assert main(["solve", str(tmp_path / "case.toml")]) == 3
    output, page = capsys.readouterr().out, Page(tmp_path / "results")
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    fillet, clamp, turn = summary["steps"][-1]["quantities"].values()
    assert (clamp["singular"], clamp["lower"], clamp["upper"], clamp["at"]) == (True, None, None, [1, 2])
    assert re.search(r"fillet +in \[.*\] at \(1\.0\d*, 1\.0\d*\), best value \d", output)
    assert re.search(r"clamp +is singular at \(1, 2\), with the exponent 0\.7112", output)
    assert [entry["guaranteed"] for entry in (fillet, clamp, turn)] == [False, False, True]
    for text in (output[output.index("Guaranteed:") :], page.text):
        guaranteed, _, estimated = text.partition("Estimates at points and peaks")
        assert "turn" in guaranteed and "<b>fillet" not in guaranteed and "clamp" not in guaranteed
        assert "<b>fillet" in estimated
    for text in (output, page.text):
        assert '"clamp" is singular at (1, 2)' in text and "fillet, give the quantity a `radius`" in text
        assert "The other tolerances are met" in text and "search for a peak is not proved" in text

    # The tip's force of 1 acts 1.5 from the axis.
    assert summary["reactions"]["turn"]["applied"] == pytest.approx(-1.5)
    assert {"Loads and reactions", "Points and peaks"} < set(page.headings) and "b" not in page.tags
    assert "leaves out facets that its edge cuts" in page.text
    assert page.has_pictures(10)
    overview, *close_ups = map(marked, page.pictures[5:8])
    for place in ((0.5, 0.5), (0.5, 0.08)):
        assert np.linalg.norm(overview - place, axis=1).min() < 0.02
    assert all(np.linalg.norm(close_up - 0.5, axis=1).min() < 0.03 for close_up in close_ups)
    top = float(
        re.search(
            r"<span>([\d.]+)</span></p></div>\n<figcaption>Von", (tmp_path / "results" / "report.html").read_text()
        )[1]
    )
    assert top >= 0.995 * fillet["upper"] and "The interval of “<b>fillet” ends within the scale" in page.text

    fillet["upper"] *= 100
    (tmp_path / "results" / "summary.json").write_text(json.dumps(summary))
    write_report(tmp_path / "results")
    text = Page(tmp_path / "results").text
    assert f"goes on beyond the scale, to {fillet['upper']:.4g}" in text and "within the scale" not in text


def test_rows_without_an_interval_say_why(tmp_path, capsys):
    quantities = [
        hc.PointStress("jump", at=(0.5, 1), component="xx"),
        hc.PointStress("narrow", at=(0.8, 1), component="yy"),
        hc.PeakStress("lowest", component="min_principal", on="ymin", rtol=0.2),
    ]
    boundary = {("xmin", "ymin"): hc.Roller(), "ymax": hc.Pressure("(x < 0.5) + exp(-((x - 0.8) / 1e-4)^2)")}
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 4), young=1, poisson=0.3, boundary=boundary, quantities=quantities)
    hc.run(problem, tmp_path, max_steps=1, degree=3)
    step = json.loads((tmp_path / "summary.json").read_text())["steps"][-1]
    print_verdict(Terminal(speaks=True), step)
    output, page = capsys.readouterr().out, Page(tmp_path)
    assert re.search(r"jump +has no single value at \(0.5, 1\)\n", output)
    assert re.search(r"narrow +has not settled at \(0.8, 1\), best value", output)
    assert [step["quantities"]["jump"][key] for key in ("value", "lower", "upper")] == [None] * 3
    for words in ("no single value", "not settled", "depends on the direction", "The least principal stress"):
        assert words in page.text
    assert "could not be drawn" not in page.text


def test_the_points_of_an_earlier_summary_are_shown_as_estimates():
    summary = json.loads((PARTS.parents[1] / "system/results/format-2-ellipse/stored/summary.json").read_text())
    guaranteed, estimated = verdict(summary, Units(None, 2)).split("Estimates at points and peaks")
    assert "flux" not in guaranteed and "[-0.973021, -0.972924]" in estimated


def test_close_ups_on_the_surface_and_inside_a_solid(tmp_path):
    quantities = [hc.Point("inside", at=(0.5, 0.4, 0.5)), hc.PointStress("on top", at=(0.5, 0.5, 1), component="x")]
    hc.run(
        hc.Poisson(hc.box((0, 0, 0), (1, 1, 1), 2), boundary={"all": hc.Value("x^2 - y^2")}, quantities=quantities),
        tmp_path,
    )
    page = Page(tmp_path)
    assert "could not be drawn" not in page.text and page.text.count("on a cut") == 1
    for close_up in page.pictures[-6:-4]:
        assert np.abs(close_up[100, 100] - close_up[100, -100]).max() > 15  # both grow along x


@pytest.mark.parametrize("estimator", ["certified", "averaging"])
def test_a_verdict_on_flat_facets_says_so(tmp_path, capsys, estimator):
    domain = annulus_sector((1, 8))
    problem = hc.Poisson(
        domain.straightened() if estimator == "certified" else domain, f=1, boundary={"all": hc.Value(0)}
    )
    hc.run(problem, tmp_path, report=False, max_steps=1, estimator=estimator)
    summary = json.loads((tmp_path / "summary.json").read_text())
    print_verdict(Terminal(speaks=True), summary["steps"][-1])
    for text in (capsys.readouterr().out, verdict(summary, Units(None, 2))):
        assert "facets, not for the round part" in text
        assert ("Guaranteed for the flat facets" in text) == summary["steps"][-1]["guaranteed"]
    assert summary["steps"][-1]["guaranteed"] or estimator == "averaging"


def test_a_summary_of_the_release_still_draws(tmp_path):
    folder = shutil.copytree(PARTS.parents[1] / "system" / "results" / "format-1-case" / "stored", tmp_path / "stored")
    write_report(folder)
    page = Page(folder)
    assert page.has_pictures(7) and not {"Loads", "Points and peaks"} & set(page.headings)
