"""Which quantities get an allowable stress, and the margins that follow from it."""

import pytest
from curved_domains import mapped_box

import hypercircle as hc
from hypercircle.results.governing import governing_step
from hypercircle.results.problem_entries import problem_entries
from hypercircle.results.verdict import cautions


def stated(quantity, second=None):
    domain = mapped_box(lambda x: x, (0, 0), (2, 1), (2, 1), region_of=lambda x: 1 + (x[:, 0] > 1))
    materials = {region: {"young": 1, "poisson": 0, "allowable": given} for region, given in ((1, 250), (2, second))}
    problem = hc.Elasticity(domain, materials=materials, boundary={"xmin": hc.Value(0)}, quantities=[quantity])
    return problem_entries(problem)["quantities"]


def step_with(ends, **entries):
    cases = {
        name: {
            "bound": 1,
            "relative_bound": 0.1,
            "quantities": {"q": {"lower": low, "upper": high, "value": low, **entries}},
        }
        for name, (low, high) in ends.items()
    }
    return {"load_cases": cases, **next(iter(cases.values()))}


@pytest.mark.parametrize(
    ("quantity", "second", "margin", "caution"),
    [
        (hc.PeakStress("q"), 100, -0.2, "may exceed the allowable"),
        (hc.PeakStress("q", region=1), None, 1, ""),
        (hc.PeakStress("q", on="xmin"), 100, 1, ""),
        (hc.PeakStress("q"), None, None, "without an `allowable`"),
        (hc.PeakStress("q", component="xx"), 100, None, ""),
        (hc.PointStress("q", at=(0.5, 0.5), component="xx"), 100, 1, ""),
    ],
)
def test_a_margin_is_against_the_weakest_material_that_counts(quantity, second, margin, caution):
    step = governing_step(step_with({"only": (100, 125)}), stated(quantity, second))
    assert step["quantities"]["q"].get("margin") == pytest.approx(margin)
    assert [caution in text for text in cautions(step)] == [True] * bool(caution)


@pytest.mark.parametrize(
    ("entries", "case"),
    [({}, "push"), ({"peak": True}, "pull"), ({"peak": True, "component": "min_principal"}, "push")],
)
def test_a_peak_is_governed_in_its_own_direction(entries, case):
    step = governing_step(step_with({"pull": (1, 2), "push": (-6, -5)}, **entries))
    assert step["quantities"]["q"]["case"] == case


def test_the_governing_bound_covers_every_case():
    step = step_with({"large": (1, 2), "rough": (1, 2)})
    step["load_cases"]["large"]["bound"], step["load_cases"]["rough"]["relative_bound"] = 95, 0.2
    governing = governing_step(step)
    assert (governing["bound"], governing["relative_bound"]) == (95, 0.2)
