"""Peaks of the stress and of u."""

import json
import math

import numpy as np
import pytest
from curved_domains import annulus_sector, mapped_box
from hot_spots import bracket, cavity_peak, cavity_traction, kirsch_traction, part
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from hypercircle.points import upper_estimates
from hypercircle.points.estimates import PointEstimate
from hypercircle.points.extrapolation import NestedFits
from hypercircle.points.peaks import PeakEstimate
from hypercircle.points.spots import Spot
from hypercircle.points.zones import Zone

SOLID = {"young": 1, "poisson": 0.3}


def last(result, name="peak"):
    return result.history[-1]["quantities"][name]


def assert_finds(result, value, rtol):
    interval = result.quantities["peak"]
    assert (result.status, result.guarantees("peak")) == ("converged", False)
    assert interval.lower <= value <= interval.upper
    assert interval.half_width <= rtol * abs(interval.centre)


def kirsch(rtol, cells=(2, 3), **options):
    boundary = {"xmax": hc.Flux(kirsch_traction()), ("ymin", "ymax"): hc.Roller()}
    domain = annulus_sector(cells, (1, 4), **options)
    return hc.Elasticity(
        domain, **SOLID, plane="stress", boundary=boundary, quantities=[hc.PeakStress("peak", rtol=rtol)]
    )


def cantilever(*quantities, dim=2, poisson=0.3, pull=(0, -1, 0)):
    boundary = {"xmin": hc.Value((0,) * dim), "xmax": hc.Flux(pull[:dim])}
    domain = hc.box((0,) * dim, (2, 1, 1)[:dim], (4, 2, 2)[:dim])
    return hc.Elasticity(domain, young=1, poisson=poisson, boundary=boundary, quantities=quantities)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_kirschs_hole(degree):
    result = hc.solve(kirsch(0.01), degree=degree)
    assert_finds(result, 3, 0.01)
    assert last(result)["at"] == pytest.approx([0, 1], abs=0.05)


@pytest.mark.slow
def test_a_spherical_cavity():
    planes = ("z < 1e-6", "y < 1e-6", "y > x * tan(pi / 12) - 1e-6")
    boundary = [
        (hc.Where("x^2 + y^2 + z^2 > 3.99"), hc.Flux(cavity_traction(0.3))),
        *((hc.Where(p), hc.Roller()) for p in planes),
    ]
    problem = hc.Elasticity(
        part("cavity_wedge"), **SOLID, boundary=boundary, quantities=[hc.PeakStress("peak", rtol=0.05)]
    )
    result = hc.solve(problem, degree=3)
    assert_finds(result, cavity_peak(0.3), 0.05)
    x, y, z = last(result)["at"]
    assert (math.hypot(x, y), z) == pytest.approx((1, 0), abs=0.05)


@pytest.mark.slow
def test_a_narrow_rival_beats_the_peak_of_the_first_mesh():
    """With Poisson's ratio 0 and u = (w(x), 0), the stress is w': a broad hill of 1, and a narrow one of 1.2."""
    broad, narrow = "exp(-((x - 1) / 0.5)^2)", "1.2 * exp(-((x - 3.2) / 0.1)^2)"
    f = f"2 * (x - 1) / 0.25 * {broad} + 2 * (x - 3.2) / 0.01 * {narrow}", 0
    boundary, quantities = {("xmin", "ymin"): hc.Roller()}, [hc.PeakStress("peak", rtol=0.02)]
    domain = hc.box((0, 0), (4, 0.5), (8, 1))
    problem = hc.Elasticity(domain, young=1, poisson=0, f=f, boundary=boundary, quantities=quantities)
    result = hc.solve(problem, degree=3)
    assert result.history[0]["quantities"]["peak"]["at"][0] < 2
    assert_finds(result, 1.2, 0.02)
    assert last(result)["at"][0] == pytest.approx(3.2, abs=0.02)


def far_from_the_hole(plan):
    return PointEstimate(Spot(NestedFits(plan._zones[0].sampler, np.array([2.0, 2.0]))))


def test_the_interval_reaches_a_maximum_that_the_search_passed_over(monkeypatch):
    monkeypatch.setattr(PeakEstimate, "_at_the_top", far_from_the_hole)
    result = hc.solve(kirsch(0.05, (4, 6)), degree=3, max_steps=2)
    assert result.status == "limit"
    assert result.quantities["peak"].lower < 1.5 and result.quantities["peak"].upper >= 3


def test_an_upper_estimate_allows_for_the_error_of_its_cell(monkeypatch):
    """On this mesh the computed stress stays below 3 everywhere."""
    monkeypatch.setattr(PeakEstimate, "_at_the_top", far_from_the_hole)
    monkeypatch.setattr(upper_estimates, "unresolved_loads", lambda sampler, cells: np.zeros(len(cells)))
    problem = kirsch(0.05, (3, 4))
    assert hc.solve(problem, degree=3, max_steps=1).quantities["peak"].upper >= 3
    monkeypatch.setattr(Zone, "mismatches", lambda zone, pairs: np.zeros((2, len(zone.cells))))
    assert hc.solve(problem, degree=3, max_steps=1).quantities["peak"].upper < 3


def test_a_peak_under_a_load_that_the_mesh_does_not_resolve():
    """Under Hertz's pressure p, the greatest shear is 0.30028 p, at 0.786 of the half-width below the surface."""
    boundary = {("xmin", "ymin"): hc.Roller(), "ymax": hc.Pressure("10 * sqrt(max(0, 1 - ((x - 0.43) / 1e-4)^2))")}
    quantities = [hc.PeakStress("peak", component="tresca", rtol=0.02)]
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 2), young=1, poisson=0.4, boundary=boundary, quantities=quantities)
    result = hc.solve(problem, degree=3)
    assert_finds(result, 6.0057, 0.02)
    assert last(result)["at"] == pytest.approx([0.43, 1 - 0.786e-4], abs=2e-5)


@pytest.mark.slow
def test_inglis_elliptical_hole(tmp_path):
    """The plate is so wide that its peak is 1 + 2 a / b to 0.05%."""
    hole = "Rectangle(1) = {-90, -90, 0, 180, 180}; Disk(2) = {0, 0, 0, 1, 0.125};"
    cut = "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    (tmp_path / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{hole}\n{cut}\n')
    boundary = {hc.Where("abs(y) > 89.9"): hc.Pressure(-1)}
    quantities = [hc.PeakStress("peak", component="max_principal", rtol=0.01)]
    problem = hc.Elasticity(hc.read_mesh(tmp_path / "part.geo"), **SOLID, boundary=boundary, quantities=quantities)
    assert_finds(hc.solve(problem, degree=3), 17, 0.01)


def test_the_peak_of_a_temperature():
    """The centre of a square under a uniform source, from its Fourier series."""
    quantities = [hc.Peak("peak", rtol=1e-4)]
    result = hc.solve(
        hc.Poisson(hc.box((0, 0), (1, 1), 3), f=1, boundary={"all": hc.Value(0)}, quantities=quantities), degree=3
    )
    assert_finds(result, 0.0736713533, 1e-4)
    assert last(result)["at"] == pytest.approx([0.5, 0.5], abs=0.01)


def test_the_peak_of_a_temperature_below_zero():
    boundary, quantities = {"xmin": hc.Value(-5), "xmax": hc.Value(-3)}, [hc.Peak("peak")]
    assert_finds(hc.solve(hc.Poisson(hc.box((0, 0), (1, 1), 2), boundary=boundary, quantities=quantities)), -3, 1e-6)


def test_the_peaks_of_a_velocity():
    """Poiseuille's flow runs along minus x."""
    quantities = [hc.Peak("peak", rtol=1e-3), hc.Peak("along", direction=(1, 0), on="xmin", atol=1e-3)]
    boundary = {"all": hc.Value(("-y * (1.3 - y)", 0))}
    result = hc.solve(hc.Stokes(hc.box((0, 0), (2, 1.3), 3), boundary=boundary, quantities=quantities), degree=3)
    assert_finds(result, 0.65**2, 1e-3)
    assert result.values["along"] == pytest.approx(0, abs=1e-8)


def test_the_peak_of_fits_is_the_fit_at_the_peak():
    quantities = [hc.PeakStress("peak", radius=0.3, rtol=0.005)]
    boundary = {"xmax": hc.Flux(kirsch_traction()), ("ymin", "ymax"): hc.Roller()}
    arguments = {**SOLID, "plane": "stress", "boundary": boundary}
    peak = hc.solve(hc.Elasticity(annulus_sector((3, 4), (1, 4)), **arguments, quantities=quantities), degree=3)
    quantities = [hc.PointStress("fit", at=(0, 1), component="von_mises", radius=0.3, rtol=5e-4)]
    fit = hc.solve(hc.Elasticity(annulus_sector((3, 4), (1, 4)), **arguments, quantities=quantities), degree=3)
    assert fit.guarantees("fit")
    assert_finds(peak, fit.values["fit"], 0.005)


@pytest.mark.slow
def test_a_sharp_bracket_is_singular():
    sag = hc.Mean("sag", on="tip", direction=(0, 1), rtol=0.005)
    result = hc.solve(bracket("sharp_bracket", hc.PeakStress("peak", rtol=0.01), sag), degree=3)
    entry = last(result)
    assert (result.status, entry["singular"], entry["lower"], entry["upper"]) == ("limit", True, None, None)
    assert [*entry["at"], entry["exponent"]] == pytest.approx([1, 1, 0.54448374])
    assert result.quantities["sag"].half_width <= -0.005 * result.quantities["sag"].centre
    assert any(step["quantities"]["peak"].get("singular") for step in result.history[:3])


@pytest.mark.slow
def test_a_fillet_gets_an_interval_that_a_point_there_confirms():
    result = hc.solve(bracket("filleted_bracket", hc.PeakStress("peak", on="fillet", rtol=0.01)), degree=3)
    at = last(result)["at"]
    assert math.dist(at, (1.05, 1.05)) == pytest.approx(0.05, abs=1e-4)
    # On a free surface the only stress is the hoop stress, which is the trace.
    parts = [hc.PointStress(name, at=at, component=name, atol=0.1) for name in ("xx", "yy")]
    hoop = sum(each.centre for each in hc.solve(bracket("filleted_bracket", *parts), degree=3).quantities.values())
    assert_finds(result, hoop * math.sqrt(1 - 0.3 + 0.3**2), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
def test_the_edge_of_a_clamp_is_singular(dim, degree):
    result = hc.solve(cantilever(hc.PeakStress("peak"), dim=dim), degree=degree, rtol=1.0, max_steps=5)
    assert last(result)["singular"]
    assert last(result)["at"][0] == pytest.approx(0)


def test_a_corner_that_the_load_spares_is_not_singular():
    quantities = hc.PeakStress("peak"), hc.PointStress("corner", at=(0, 1), component="xx")
    result = hc.solve(cantilever(*quantities, poisson=0, pull=(2, 0)))
    assert_finds(result, 2, 1e-6)
    assert result.quantities["corner"] == pytest.approx((2, 2))


@pytest.mark.slow
def test_a_radius_gives_a_singular_point_a_value():
    quantities = [hc.PointStress(str(r), at=(1, 1), component="von_mises", radius=r, rtol=0.02) for r in (0.04, 0.02)]
    result = hc.solve(bracket("sharp_bracket", *quantities), degree=3)
    large, small = result.quantities.values()
    assert result.status == "converged"
    assert small.centre / large.centre == pytest.approx(2 ** (1 - 0.5445), rel=0.04)  # Williams' exponent


@pytest.mark.slow
def test_the_peak_of_fits_may_be_a_broad_hill_below_many_spikes():
    spikes = " + ".join(f"2 * exp(-((x - {x})^2 + (y - 0.5)^2) / 0.015^2)" for x in (0.2, 0.45, 0.7, 0.95))
    hill = "1 - (x - 1.7)^2 - (y - 0.5)^2"
    # With Poisson's ratio 0 in plane strain, sigma_zz is minus the temperature.
    quantities = [hc.PeakStress("peak", component="zz", radius=0.1, rtol=0.1)]
    material = {"young": 1, "poisson": 0, "expansion": 1, "loads": [hc.Load(temperature=f"-({hill} + {spikes})")]}
    result = hc.solve(hc.Elasticity(hc.box((0, 0), (2, 1), (8, 4)), **material, quantities=quantities), degree=3)
    assert_finds(result, 1, 0.1)
    assert last(result)["at"] == pytest.approx([1.7, 0.5], abs=0.02)


def test_a_sprung_body_without_loads_has_no_stress():
    quantities = [hc.PeakStress("peak"), hc.PointStress("corner", at=(0, 0), component="xx")]
    boundary = {"xmin": hc.Spring(stiffness=100)}
    result = hc.solve(hc.Elasticity(hc.box((0, 0), (1, 1), 2), **SOLID, boundary=boundary, quantities=quantities))
    assert (result.status, result.values) == ("converged", {"peak": 0, "corner": 0})


def test_a_restart_with_other_loads_judges_the_point_anew():
    def block(domain, load):
        boundary, quantities = (
            {"ymin": hc.Value((0, 0)), "ymax": load},
            [hc.PointStress("s", at=(0.5, 1), component="yy")],
        )
        return hc.Elasticity(domain, young=1, poisson=0, boundary=boundary, quantities=quantities)

    first = hc.solve(block(hc.box((0, 0), (1, 1), 2), hc.Flux(("x < 0.5", 0))), max_steps=1)
    second = hc.solve(block(first.problem.domain, hc.Pressure(1)), restart=first.restart)
    assert last(first, "s")["singular"] and second.values["s"] == pytest.approx(-1)


def test_a_peak_keeps_to_its_region_and_its_material():
    domain = mapped_box(lambda p: p, (0, 0), (2, 1), (4, 2), region_of=lambda centroids: 1 + (centroids[:, 0] > 1))
    materials = {k: {"young": 3 * k, "poisson": 0} for k in (1, 2)}
    boundary = {"ymin": hc.Value((0, 0)), "ymax": hc.Value((0, 1))}
    quantities = [hc.PeakStress("peak"), hc.PeakStress("soft", region=1)]
    result = hc.solve(hc.Elasticity(domain, materials=materials, boundary=boundary, quantities=quantities))
    assert_finds(result, 6, 1e-6)
    assert result.quantities["soft"] == pytest.approx((3, 3))


def test_a_free_heated_body_has_no_stress():
    arguments = {"expansion": 1e-3, "plane": "stress", "loads": [hc.Load(temperature="50 + 20 * x")]}
    result = hc.solve(
        hc.Elasticity(hc.box((0, 0), (2, 1), 3), **SOLID, **arguments, quantities=[hc.PeakStress("peak")])
    )
    assert (result.status, len(result.history)) == ("converged", 1)
    assert 0 <= result.quantities["peak"].upper < 1e-8


@pytest.mark.slow
def test_a_resumed_run_ends_as_a_whole_one(tmp_path):
    options = {"degree": 3, "report": False}
    hc.run(kirsch(0.02), tmp_path / "whole", **options)
    assert hc.run(kirsch(0.02), tmp_path / "parts", max_steps=1, **options) == "limit"
    assert hc.run(kirsch(0.02), tmp_path / "parts", resume=True, **options) == "converged"
    whole, parts = (json.loads((tmp_path / name / "summary.json").read_text())["steps"] for name in ("whole", "parts"))
    assert [step["cells"] for step in parts] == [step["cells"] for step in whole]
    assert parts[-1]["quantities"]["peak"]["upper"] == pytest.approx(whole[-1]["quantities"]["peak"]["upper"], rel=1e-3)


def findings_on_few_cells():
    """The squares have fewer cells than there are ranks."""

    def square(boundary, *quantities):
        problem = hc.Elasticity(hc.box((0, 0), (1, 1), 1), **SOLID, boundary=boundary, quantities=quantities)
        return hc.solve(problem, degree=3).history[-1]["quantities"]

    found = hc.solve(kirsch(0.05, (1, 2), comm=MPI.COMM_WORLD), degree=3).history[-1]["quantities"]
    found |= square(
        {"xmin": hc.Value((0, 0)), "xmax": hc.Flux((0, -1))},
        hc.PointStress("clamp", at=(0, 1), component="xx"),
        hc.PeakStress("anywhere"),
        hc.Point("fit", at=(1, 1), direction=(0, 1), radius=0.2),
        hc.Peak("u"),
    )
    found |= square(
        {("xmin", "ymin"): hc.Roller(), "ymax": hc.Pressure("x < 0.4")},
        hc.PointStress("jump", at=(0.4, 1), component="xx"),
        hc.PeakStress("beside", component="min_principal", on="ymax"),
    )
    cube = hc.box((0, 0, 0), (1, 1, 1), 1)
    quantities = [hc.PointStress("edge", at=(1, 0.3, 1), component="yy"), hc.PeakStress("in 3D", on="zmax")]
    boundary = {("xmin", "ymin", "zmin"): hc.Roller(), "ymax": hc.Pressure(2)}
    return (
        found
        | hc.solve(hc.Elasticity(cube, **SOLID, boundary=boundary, quantities=quantities)).history[-1]["quantities"]
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_three_ranks_find_what_one_does():
    results, alone = on_ranks(3, findings_on_few_cells), findings_on_few_cells()
    found = results[0]
    assert all(result == found for result in results)
    for name, exact in {"peak": 3, "edge": -2, "in 3D": 2}.items():
        assert found[name]["lower"] <= exact <= found[name]["upper"]
    assert [found[name]["exponent"] for name in ("clamp", "anywhere")] == pytest.approx([0.7112] * 2, abs=1e-4)
    assert found["jump"]["depends_on_direction"]
    for name in ("fit", "u", "beside"):
        assert max(found[name]["lower"], alone[name]["lower"]) <= min(found[name]["upper"], alone[name]["upper"])
