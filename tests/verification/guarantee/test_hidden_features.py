"""Bumps that no single operation makes, and jumps around spots that no sample meets."""

import numpy as np
import pytest

import hypercircle as hc
from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.jumps import jumps_on
from hypercircle.quadrature.modal_projection import project_modes

pytestmark = pytest.mark.filterwarnings("ignore::hypercircle.HypercircleWarning")

MIDPOINTS = (np.arange(100_000) + 0.5)[:, None] / 100_000 * [1, 0, 0]
TRIANGLE = np.array([[(0.0, 0, 0), (1, 0, 0), (0, 1, 0)]])
NESTS = [
    "((exp(-7 * sin(3 * (X - 0.3719))^2))^16)^16",
    "(((1 - (X - 0.3719)^2)^16)^16)^16",
    "(1 / (1 + 7 * (1 - (1 - (X - 0.3719)^2)^16)))^16",
    "(1 - tanh(3 * tanh(3 * tanh(3 * tanh(3 * tanh(3 * (X - 0.3719))))))^2)",
]


@pytest.mark.parametrize("nest", NESTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_nest_of_mild_operations_is_integrated_or_allowed_for(nest, dim):
    bump = nest.replace("X", "x")
    mean = (Datum(bump, (), 3, "f")(MIDPOINTS) * dim * (1 - MIDPOINTS[:, 0]) ** (dim - 1)).mean()
    found = project_modes(Datum(f"100 * x + {bump}", (), 3, "f"), Simplices(np.eye(4)[None, : dim + 1, 1:]), 1, "one")
    assert abs(found.modes[0, 0, 0] - 100 / (dim + 1) - mean) <= found.error[0] + 1e-3 * mean


@pytest.mark.parametrize("nest", NESTS)
def test_a_nested_bump_on_a_slope_keeps_its_weight(degree, nest):
    weight = Datum(nest.replace("X", "x"), (), 3, "g")(MIDPOINTS).mean()
    boundary = {"xmin": hc.Value(0), "xmax": hc.Flux("2 * y + " + nest.replace("X", "y"))}
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 1), boundary=boundary, quantities=[hc.Reaction("heat", on="xmin")])
    interval = hc.solve(problem, degree=degree, max_steps=1).certificate.quantities["heat"]
    assert interval.lower <= -1 - weight <= interval.upper
    assert interval.centre == pytest.approx(-1 - weight, abs=0.02 * weight)


# Negative in a lattice of spots of radius 1e-5.
LEVEL = "(sin(100 * x + 0.3)^2 + sin(100 * y + 0.7)^2 - 1e-6)"
DISTANCES = [f"hypot(x - {x:.5f}, y - {y:.5f})" for x, y, _ in np.random.default_rng(0).dirichlet([1, 1, 1], 20)]


@pytest.mark.parametrize(
    "value",
    [
        f"sin(3 * x) + 1e-6 * ({LEVEL} < 0)",
        f"x + (1 if {LEVEL} < 0 and x > 0.7 else 0)",
        f"(x if x > y else y) + ({LEVEL} < 0)",
        f"x + {LEVEL} / abs({LEVEL})",
        f"1 if min(0, {LEVEL}) else 0",
        f"min({', '.join(DISTANCES)}) < 1e-5",
        " or ".join(f"{distance} < 1e-5" for distance in DISTANCES),
        "x * x - 0.6 * x + y * y - 0.4 * y + 0.13 < 1e-10",
    ],
    ids=["low", "masked", "beside a kink", "quotient", "truth", "nearest", "listed", "multiplied out"],
)
def test_tiny_spots_are_jumps(value):
    assert jumps_on(Datum(value, (), 3, "u"), TRIANGLE, 1e-9).all()


def test_a_comparison_that_is_neither_met_nor_ruled_out_counts_as_a_jump():
    # Hundreds of dips stay just above zero and lead the search away from the one spot.
    dips = "min(sin(100 * x)^2 + sin(100 * y)^2 + 1e-5 + x - x * cos(1e-9 * y), 1e4 * hypot(x-0.313, y-0.227) - 0.1)"
    assert jumps_on(Datum(f"{dips} < 0", (), 3, "u"), TRIANGLE, 1e-9).all()


@pytest.mark.parametrize(
    "value",
    [
        f"{LEVEL} if {LEVEL} > 0.1 else 0.1",
        "x + (x + y < 1.00001)",
        "hypot(x - 0.5, y - 0.5) < 0.70711",
        "(x < 0.37) * x + (x >= 0.37) * 0.37",
        "sin(x) / x if x > 0 else 1",
    ],
)
def test_kinks_and_jumps_just_outside_a_facet_are_no_jumps(value):
    assert not jumps_on(Datum(value, (), 3, "u"), TRIANGLE, 1e-9).any()


def test_spots_in_the_values_lose_the_guarantee_under_any_load(degree):
    problem = hc.Poisson(hc.box([0] * 3, [1] * 3, 1), f=1e9, boundary={"zmin": hc.Value(f"{LEVEL} < 0")})
    certificate = hc.solve(problem, degree=degree, max_steps=1).certificate
    assert not certificate.guaranteed
    assert "values jump" in certificate.warnings[0]
