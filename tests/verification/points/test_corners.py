"""The verdicts at corners: singular, bounded but without one value, or regular."""

import math
from dataclasses import replace

import numpy as np
import pytest
from curved_domains import cylindrical, mapped_box
from scipy.integrate import quad

import hypercircle as hc
from benchmarks.hot_spot_corpus.shapes import meshed, polygon
from hypercircle.mesh.curved import with_tilts

SOLID = {"young": 1, "poisson": 0.3}
PLATE = {**SOLID, "plane": "stress"}
MIRRORS = {("xmin", "ymin"): hc.Roller()}
PAD = hc.Where("y > 0.99 and x < 1.01")


def solved(domain, boundary, *quantities, material=PLATE, **settings):
    problem = hc.Elasticity(domain, **material, boundary=boundary, quantities=quantities)
    result = hc.solve(problem, degree=3, **settings)
    return result, *result.history[-1]["quantities"].values()


def block():
    return hc.box((0, 0), (2, 1), (4, 2))


def assert_holds(entry, value):
    assert "unsettled" not in entry and entry["lower"] <= value <= entry["upper"]


@pytest.mark.parametrize(
    ("boundary", "at"),
    [({PAD: hc.Flux((1e-2, 0))}, 1), ({"ymax": hc.Flux(("x < 1", 0))}, 1), ({"ymax": hc.Flux(("x < 0.77", 0))}, 0.77)],
    ids=["between groups", "between facets", "within a facet"],
)
def test_a_jump_of_a_shear_load_is_a_logarithm(boundary, at):
    quantities = hc.PointStress("point", at=(at, 1), component="xx"), hc.PeakStress("peak")
    boundary = {"ymin": hc.Roller(), "xmax": hc.Roller(), **boundary}
    result, *entries = solved(block(), boundary, *quantities)
    for entry in entries:
        assert (entry["singular"], entry["exponent"], entry["value"]) == (True, 1, None)
        assert entry["at"] == pytest.approx([at, 1])
    assert result.status == "limit" and math.isnan(result.values["peak"])


def test_a_shear_load_that_falls_to_zero_is_none():
    """Under an elliptic shear q, the surface of a half plane has -2 q at the leading end (Johnson 1985)."""
    boundary = {"ymin": hc.Value((0, 0)), "ymax": hc.Flux(("sqrt(max(0, 1 - ((x - 0.99) / 0.01)^2))", 0))}
    _, entry = solved(block(), boundary, hc.PointStress("s", at=(1, 1), component="xx", rtol=0.1))
    assert_holds(entry, -2)


@pytest.mark.parametrize("load", [{PAD: hc.Pressure(1)}, {"ymax": hc.Pressure("x < 1")}], ids=["groups", "formula"])
def test_at_a_jump_of_a_pressure_the_point_has_no_value_and_the_peak_has(load):
    """Along the surface, the load is the stress across it."""
    point, peak = hc.PointStress("point", at=(1, 1), component="yy"), hc.PeakStress("peak", component="yy", on=PAD)
    result, point, peak = solved(block(), MIRRORS | load, point, peak)
    assert point["depends_on_direction"] and "singular" not in point
    assert_holds(peak, -1)
    assert (result.status, result.history[-1]["others_met"]) == ("limit", True)


def test_a_point_just_beside_a_jump_has_the_value_of_its_side():
    boundary = MIRRORS | {PAD: hc.Pressure(1), "xmax": hc.Pressure(20)}
    _, entry = solved(block(), boundary, hc.PointStress("s", at=(0.999, 1), component="yy", atol=0.3))
    assert_holds(entry, -1)


@pytest.mark.slow
def test_the_peak_at_the_corner_of_a_sprung_face():
    """u at the corner gives the springs' tractions, and those fix the limits of the stress."""
    boundary = {"xmin": hc.Spring(stiffness=100), "xmax": hc.Flux((1, 0))}
    moves = [hc.Point(f"u{k}", at=(0, 0), direction=np.eye(2)[k], rtol=1e-3) for k in (0, 1)]
    quantities = hc.PeakStress("peak", rtol=0.01), hc.PointStress("point", at=(0, 0), component="xx"), *moves
    result, peak, point, *_ = solved(hc.box((0, 0), (4, 1), (8, 2)), boundary, *quantities)
    normal, shear = 100 * result.values["u0"], 100 * result.values["u1"]
    # From Airy's function r^2 (a + b theta + c cos 2 theta + d sin 2 theta), with theta = 0 on the free face.
    angles = np.linspace(0, np.pi / 2, 2001)
    b = shear / 2
    a = (normal - np.pi * b) / 4
    hoop = 2 * (a + b * angles - a * np.cos(2 * angles) - b / 2 * np.sin(2 * angles))
    radial = 2 * (a + b * angles + a * np.cos(2 * angles) + b / 2 * np.sin(2 * angles))
    across = b * (np.cos(2 * angles) - 1) - 2 * a * np.sin(2 * angles)
    assert_holds(peak, np.sqrt(hoop**2 + radial**2 - hoop * radial + 3 * across**2).max())
    assert peak["upper"] - peak["lower"] < 0.02 * peak["value"]
    assert point["depends_on_direction"]


@pytest.mark.parametrize("drop", [0.005, 0.03, 0.5])
def test_a_convex_free_corner_has_no_stress(drop):
    domain = polygon([(0, 0), (2, 0), (2, 1 - drop), (1, 1), (0, 1)]).domain(0.5)
    boundary = {(1, 5): hc.Roller(), 2: hc.Flux((1, 0))}
    result, entry = solved(domain, boundary, hc.PointStress("s", at=(1, 1), component="von_mises"))
    assert (result.status, len(result.history)) == ("converged", 1)
    assert entry["lower"] == 0 <= entry["upper"] < 1e-8


def test_a_slightly_concave_corner_is_singular():
    domain = polygon([(0, 0), (2, 0), (2, 1.02), (1, 1), (0, 1)]).domain(0.5)
    _, entry = solved(domain, {(1, 5): hc.Roller(), 2: hc.Flux((1, 0))}, hc.PeakStress("peak", on=4, rtol=0.2))
    assert entry["exponent"] == pytest.approx(1 - 2 * math.atan(0.02) / math.pi, abs=2e-4)


def test_a_convex_edge_keeps_the_stress_along_it():
    """In plane strain that is minus Young's modulus times the thermal strain, where the others vanish."""
    domain = polygon([(0, 0), (2, 0), (2, 0.95), (1, 1), (0, 1)], height=0.5).domain(0.6)
    boundary = {(1, 5, 6, 7): hc.Roller(), 2: hc.Flux((5, 0, 0))}
    material = {**SOLID, "expansion": 1, "loads": [hc.Load(temperature=2)]}
    quantities = [hc.PointStress(str(z), at=(1, 1, z), component="zz", rtol=0.05) for z in (0.2, 0.5)]
    for entry in solved(domain, boundary, *quantities, material=material)[1:]:
        assert_holds(entry, -2)


def test_a_pull_along_a_crack_spares_its_tip():
    """A half model: the roller is the ligament."""
    boundary = {"xmin": hc.Roller(), hc.Where("y < 0.01 and x < 1.01"): hc.Roller()}
    tip = hc.PointStress("tip", at=(1, 0), component="xx")
    _, along, peak = solved(block(), boundary | {"xmax": hc.Flux((3, 0))}, tip, hc.PeakStress("peak"))
    for entry in (along, peak):
        assert_holds(entry, 3)
        assert entry["spared"] == pytest.approx(0.5)
    _, across = solved(block(), boundary | {"xmax": hc.Flux((3, 0)), "ymax": hc.Flux((0, 0.01))}, tip)
    assert across["exponent"] == pytest.approx(0.5)


def test_the_error_of_far_cells_does_not_make_a_spared_corner_singular():
    """u is smooth at the end of the support. A narrow source far away is not resolved, and excites its mode."""
    u = "log((x - 1.6)^2 + (y - 1.02)^2) + log((x - 1.6)^2 + (y + 1.02)^2)"
    slope = "2 * (y - 1.02) / ((x - 1.6)^2 + (y - 1.02)^2) + 2 * (y + 1.02) / ((x - 1.6)^2 + (y + 1.02)^2)"
    boundary = {hc.Where("y < 0.01 and x > 0.99"): hc.Flux(0), "ymax": hc.Flux(slope), "all": hc.Value(u)}
    quantities = [hc.PointStress("flux", at=(1, 0), component="x")]
    result = hc.solve(hc.Poisson(block(), boundary=boundary, quantities=quantities), degree=3)
    assert_holds(result.history[-1]["quantities"]["flux"], -2.4 / (0.36 + 1.02**2))


def test_where_prescribed_values_jump():
    boundary = {"ymax": hc.Value(1), ("xmin", "xmax", "ymin"): hc.Value(0)}
    quantities = [hc.PointStress("flux", at=(0, 1), component="x"), hc.Point("u", at=(0, 1))]
    with pytest.warns(hc.HypercircleWarning, match="jump"):
        flux, u = (
            hc.solve(hc.Poisson(block(), boundary=boundary, quantities=quantities), rtol=1)
            .history[-1]["quantities"]
            .values()
        )
    assert flux["exponent"] == 0 and u["depends_on_direction"]


@pytest.mark.parametrize(("value", "is_singular"), [("abs(x - 0.77)", True), ("(x - 0.77) * abs(x - 0.77)", False)])
def test_a_kink_of_the_prescribed_values_is_a_logarithm(value, is_singular):
    quantities = [hc.PointStress("flux", at=(0.77, 1), component="y")]
    result = hc.solve(hc.Poisson(block(), boundary={"ymax": hc.Value(value)}, quantities=quantities), degree=3)
    assert result.history[-1]["quantities"]["flux"].get("exponent") == (1 if is_singular else None)


def test_the_end_of_a_film_is_a_logarithm_unless_no_heat_passes_there():
    def flux(ambient):
        boundary = {"ymin": hc.Value("x"), "xmin": hc.Value(0), "xmax": hc.Value(2), PAD: hc.Convection(3, ambient)}
        quantities = [hc.PointStress("flux", at=(1, 1), component="x")]
        return hc.solve(hc.Poisson(block(), boundary=boundary, quantities=quantities), degree=3).history[-1][
            "quantities"
        ]["flux"]

    assert flux(0)["exponent"] == 1
    assert_holds(flux("x"), 1)


def test_the_corner_of_a_heated_region_is_a_logarithm_and_its_end_at_a_free_face_is_not():
    domain = mapped_box(lambda p: p, (0, 0), (2, 1), (4, 2), region_of=lambda c: 1 + ((c[:, 0] > 1) & (c[:, 1] > 0.5)))
    material = {**PLATE, "expansion": 1, "loads": [hc.Load(temperature=1, region=2)]}
    quantities = [hc.PointStress(str(y), at=(1, y), component="yy", region=2) for y in (0.5, 1)]
    _, inside, at_the_face = solved(domain, MIRRORS, *quantities, material=material)
    assert inside["exponent"] == 1 and at_the_face["depends_on_direction"]


@pytest.mark.parametrize("cells", [2, 4])
def test_quadratic_cells_round_a_hole_have_no_corners(cells):
    """Their kinks are of 0.4° to 2°, and they meet the planes of symmetry askew."""
    domain = mapped_box(cylindrical, (1, 0), (2, np.pi / 2), (2, cells), degree=2)
    # As in a user's file, nothing says how far the cells are from the shape.
    domain.curved = with_tilts(replace(domain.curved, deviations=0 * domain.curved.deviations), domain.geometry)
    boundary = {"xmin": hc.Pressure(3), ("ymin", "ymax"): hc.Roller()}
    quantities = [hc.PointStress(str(at), at=at, component="max_principal") for at in [(1, 0), (0.5**0.5, 0.5**0.5)]]
    result, *entries = solved(domain, boundary, hc.PeakStress("peak", component="max_principal", rtol=0.1), *quantities)
    for entry in entries:
        assert_holds(entry, 5)


@pytest.mark.slow
def test_the_corner_of_a_pad_under_pressure_is_a_logarithm():
    """Its edges are not singular (Love 1929)."""
    pad = hc.Where("z > 0.99 and x < 0.51 and y < 0.51")
    boundary = {("xmin", "ymin", "zmin"): hc.Roller(), pad: hc.Pressure(1)}
    places = {"vertex": (0.5, 0.5, 1), "edge": (0.5, 0.2, 1), "at the mirror": (0.5, 0, 1)}
    quantities = [hc.PointStress(name, at=at, component="von_mises") for name, at in places.items()]
    _, vertex, *others = solved(
        hc.box((0, 0, 0), (1, 1, 1), 2), boundary, *quantities, material={"young": 1, "poisson": 0.1}
    )
    assert vertex["exponent"] == pytest.approx(1, abs=0.1)
    assert all(entry["depends_on_direction"] for entry in others)


@pytest.mark.slow
def test_the_tip_of_a_conical_pit():
    """Round a pit of 60° half-angle that is held at zero, u goes as r^nu, where P_nu(cos 120°) = 0."""
    solids = "Box(1) = {-1, -1, -1, 2, 2, 1.3}; Cone(2) = {0, 0, 0.3, 0, 0, -0.3, 0.3 * Sqrt(3), 0};"
    domain = meshed(
        f'SetFactory("OpenCASCADE"); {solids} BooleanDifference(3) = {{Volume{{1}}; Delete;}}{{Volume{{2}}; Delete;}};'
    )
    quantities = [hc.PointStress("flux", at=(0, 0, 0), component="z")]
    result = hc.solve(
        hc.Poisson(domain, f=1, boundary={"all": hc.Value(0)}, quantities=quantities), degree=3, max_dofs=80_000
    )
    assert result.history[-1]["quantities"]["flux"]["exponent"] == pytest.approx(0.6015, abs=0.1)


@pytest.mark.slow
def test_a_run_ends_on_a_jump_of_the_temperature():
    material = {**PLATE, "expansion": 1, "loads": [hc.Load(temperature="y > 0.37")]}
    boundary = {("xmin", "xmax", "ymin"): hc.Roller()}
    with pytest.warns(hc.HypercircleWarning, match="its own region"):
        result, entry = solved(
            block(), boundary, hc.PointStress("s", at=(0.7, 0.37), component="xx"), material=material, rtol=1
        )
    assert result.status == "limit" and entry["unsettled"] and len(result.history) < 20


def test_a_sprung_corner_is_not_denied_its_value_before_its_estimate_has_settled():
    """A thin strip with u = (sin(2x + 0.3) cos(2y + 0.7), 0), whose first mesh makes up a fan."""
    u = "sin(2 * x + 0.3) * cos(2 * y + 0.7)"
    xx = "2 * cos(2 * x + 0.3) * cos(2 * y + 0.7)"
    xy = "(-sin(2 * x + 0.3) * sin(2 * y + 0.7))"
    boundary = {
        "xmin": [hc.Spring(stiffness=100), hc.Flux((f"100 * {u} - {xx}", f"-{xy}"))],
        "xmax": hc.Flux((xx, xy)),
        "ymin": hc.Flux((f"-{xy}", 0)),
        "ymax": hc.Flux((xy, 0)),
    }
    material = {**PLATE, "poisson": 0, "f": (f"6 * {u}", "2 * cos(2 * x + 0.3) * sin(2 * y + 0.7)")}
    corner = hc.PointStress("corner", at=(0, 0), component="xx", rtol=0.01)
    result, entry = solved(hc.box((0, 0), (1, 0.02), 1), boundary, corner, material=material)
    assert result.status == "converged" and entry["lower"] <= 2 * math.cos(0.3) * math.cos(0.7) <= entry["upper"]


@pytest.mark.parametrize(
    ("degree", "cells", "rtol"), [(2, (8, 2), 0.05), (3, (8, 2), 0.1), (3, (10, 1), 0.05), (4, (8, 2), 0.01)]
)
def test_the_kink_of_a_temperature_on_a_symmetry_plane_is_in_the_interval(degree, cells, rtol):
    """Fourier's integral gives the stress at the edge of a long strip of width 2, whose temperature is -|x|."""
    integral = quad(lambda t: (1 - t / math.sinh(t)) / (1 + t / math.sinh(t)) / t**2, 1e-6, 100)[0] + 1 / 100
    quantities = [hc.PeakStress("peak", rtol=rtol), hc.PointStress("edge", at=(0, 2), component="xx", rtol=rtol)]
    material = {**PLATE, "expansion": 1, "loads": [hc.Load(temperature="-x")]}
    strip = hc.box((0, 0), (10, 2), cells)
    problem = hc.Elasticity(strip, **material, boundary={"xmin": hc.Roller()}, quantities=quantities)
    result = hc.solve(problem, degree=degree)
    assert result.status == "converged"
    assert all(lower <= 4 / math.pi * integral <= upper for lower, upper in result.quantities.values())
