"""From a CAD model, every step's intervals hold the closed form of the true, round part."""

from functools import cache, partial
from math import pi
from pathlib import Path

import pytest

import hypercircle as hc

pytestmark = pytest.mark.slow

PARTS = Path(__file__).parents[2] / "support" / "round_parts"
BORE = hc.Where("hypot(x, y) < 1.001")
INLET, OUTLET = hc.Where("z < 1e-6"), hc.Where("z > 0.999")


@cache
def part(name, size, curved=True):
    return hc.read_mesh(PARTS / f"{name}.geo", size, curved=curved)


# Each gives a problem with the quantity "q", the value of that, and the energy.
def disc(rtol, core=1, curved=True):
    materials, value = {"core": {"conductivity": core}, "mantle": {}}, pi / 8 * (15 + 1 / core) / 16
    arguments = {"boundary": {"all": hc.Value(0)}, "quantities": [hc.Integral("q", rtol=rtol)]}
    return hc.Poisson(part("disc", 1, curved), materials=materials, f=1, **arguments), value, -value / 2


def ball(rtol):
    arguments = {"boundary": {"all": hc.Value(0)}, "quantities": [hc.Integral("q", rtol=rtol)]}
    return hc.Poisson(part("ball", 1), f=1, **arguments), 4 * pi / 45, -2 * pi / 45


def tube(rtol, poisson):
    """Lamé's, in plane strain. Nothing holds it."""
    growth = 2 * pi * (1 + poisson) * (5 - 2 * poisson) / 3
    arguments = {"boundary": {BORE: hc.Pressure(1)}, "quantities": [hc.Flow("q", on=BORE, rtol=rtol)]}
    return hc.Elasticity(part("ring", 1), young=1, poisson=poisson, **arguments), -growth, -growth / 2


def sphere(rtol, poisson):
    growth, inside = pi / 2 * (5 + 2 * poisson) / 7, hc.Where("hypot(x, y, z) < 1.001")
    boundary = {inside: hc.Pressure(1)} | {hc.Where(f"{axis} < 1e-6"): hc.Roller() for axis in "xyz"}
    arguments = {"boundary": boundary, "quantities": [hc.Flow("q", on=inside, rtol=rtol)]}
    return hc.Elasticity(part("shell", 1), young=1, poisson=poisson, **arguments), -growth, -growth / 2


def pipe(rtol):
    boundary = {INLET: hc.Pressure(1), OUTLET: hc.Pressure(0), "all": hc.Value(0)}
    return (
        hc.Stokes(part("pipe", 1), boundary=boundary, quantities=[hc.Flow("q", on=OUTLET, rtol=rtol)]),
        pi / 8,
        -pi / 16,
    )


def inflow(rtol):
    """The pressure falls from 4 to 0."""
    boundary = {INLET: hc.Value((0, 0, "1 - x^2 - y^2")), OUTLET: hc.Pressure(0), "all": hc.Value(0)}
    stress = hc.MeanStress("q", component="zz", rtol=rtol)
    return hc.Stokes(part("pipe", 1), boundary=boundary, quantities=[stress]), -2, pi


def couette(rtol):
    """The velocity is (4 / r - r) / 3."""
    boundary, torque = {BORE: hc.Value(("-y", "x")), "all": hc.Value(0)}, hc.Torque("q", on=BORE, rtol=rtol)
    return hc.Stokes(part("ring", 1), boundary=boundary, quantities=[torque]), 16 * pi / 3, 5 * pi / 3


CASES = {
    "disc": disc,
    "interface": partial(disc, core=0.1),
    "tube": partial(tube, poisson=0.3),
    "rubber tube": partial(tube, poisson=0.5),
    "couette": couette,
    "ball": ball,
    "sphere": partial(sphere, poisson=0.3),
    "rubber sphere": partial(sphere, poisson=0.5),
    "pipe": pipe,
    "inflow": inflow,
}
PLANE, SOLID = list(CASES)[:5], list(CASES)[5:]


def require_values_at_every_step(result, value, energy):
    for row in result.history:
        assert row["guaranteed"], row["warnings"]
        assert row["quantities"]["q"]["lower"] <= value <= row["quantities"]["q"]["upper"]
        assert row["energy"]["lower"] <= energy <= row["energy"]["upper"]


@pytest.mark.parametrize(("degree", "rtol"), [(2, 3e-4), ("auto", 1e-5)])
@pytest.mark.parametrize("name", PLANE)
def test_plane_parts_reach_their_tolerance(name, degree, rtol):
    problem, *exact = CASES[name](rtol)
    result = hc.solve(problem, degree=degree)
    require_values_at_every_step(result, *exact)
    assert result.status == "converged" and result.history[-1]["unknowns"] < 30_000
    assert result.certificate.estimated["q"] <= rtol * abs(exact[0]) / 4


@pytest.mark.parametrize(("degree", "share"), [(2, 0.3), ("auto", 0.02)])
@pytest.mark.parametrize("name", SOLID)
def test_solid_parts_are_enclosed_from_the_first_mesh(name, degree, share):
    problem, value, energy = CASES[name](None)
    result = hc.solve(problem, degree=degree, max_steps=1)
    require_values_at_every_step(result, value, energy)
    assert result.quantities["q"].half_width < share * abs(value)


def test_straight_cells_miss_the_round_part():
    problem, value, _ = disc(1e-3, curved=False)
    assert hc.solve(problem).quantities["q"].upper < 0.99 * value


def test_loads_that_balance_only_on_the_true_shape_are_solved():
    ends = {hc.Where("z > 39.99"): hc.Flux((0, 0, "1000 / (25 * pi)")), INLET: hc.Flux((0, 0, "-1000 / (100 * pi)"))}
    stress = hc.MeanStress("q", component="zz")
    problem = hc.Elasticity(part("cone", 20), young=210e3, poisson=0.3, boundary=ends, quantities=[stress])
    result = hc.solve(problem, max_steps=1)
    # Each section carries the force, and their mean area is 175 pi / 3.
    assert result.guaranteed
    assert 5.4 < result.quantities["q"].lower <= 3000 / (175 * pi) <= result.quantities["q"].upper < 5.5
