"""A slow flow along a curved annulus, under pressures that are thousands of times its own."""

import math

import numpy as np
import pytest
from curved_domains import tube_sector
from ranks import on_ranks

import hypercircle as hc

ATMOSPHERE = 1e5
TILTED = (30, 0, -1e3)
ANGLE = math.pi / 2
AREA = ANGLE * 3 / 2
# Between the radii 1 and 2, under a unit gradient (Lamb's Hydrodynamics, section 331).
SPEED = "(1 - x^2 - y^2 + 3 * log(x^2 + y^2) / log(4)) / 4"
FLOW = ANGLE / 16 * (15 - 9 / math.log(2))


def annulus(ambient, weight, cells=(2, 4, 1)):
    at_rest = f"{ambient} + {weight[0]} * x + {weight[1]} * y + {weight[2]} * z"
    boundary = {
        ("xmin", "xmax"): hc.Value(0),
        ("ymin", "ymax"): hc.Roller(),
        "zmin": hc.Pressure(f"{at_rest} + 1"),
        "zmax": hc.Pressure(at_rest),
    }
    quantities = [
        hc.Flow("flow", on="zmax"),
        hc.PressureDrop("loss", on="zmin"),
        hc.Integral("momentum", direction=(0, 0, 1)),
        hc.MeanStress("stress", component="zz"),
    ]
    exact = hc.Exact((0, 0, SPEED), p=f"{at_rest} + 1 - z")
    return hc.Stokes(tube_sector(cells), f=weight, boundary=boundary, quantities=quantities, exact=exact)


@pytest.mark.parametrize(("ambient", "weight"), [(ATMOSPHERE, (0, 0, 0)), (0, (0, 0, -1e3)), (ATMOSPHERE, TILTED)])
def test_the_pressure_at_rest_spoils_neither_the_bound_nor_the_intervals(ambient, weight):
    plain = hc.solve(annulus(0, (0, 0, 0)), degree=3, max_steps=1)
    result = hc.solve(annulus(ambient, weight), degree=3, max_steps=1)
    assert result.guaranteed and result.history[0]["error"]["total"] <= result.bound < 2 * plain.bound
    centroid = np.array([7 / 3 / AREA, 7 / 3 / AREA, 0.5])
    exact = {"flow": FLOW, "loss": 1, "momentum": FLOW, "stress": -(ambient + centroid @ weight + 0.5)}
    for name, value in exact.items():
        assert result.quantities[name].lower <= value <= result.quantities[name].upper
    assert result.quantities["loss"].half_width < 0.02


def test_the_walls_of_a_still_tank_carry_its_weight():
    quantities = [hc.Reaction("weight", on="all", direction=(0, 0, 1))]
    problem = hc.Stokes(tube_sector((2, 4, 1)), f=(0, 0, -1e3), boundary={"all": hc.Value(0)}, quantities=quantities)
    weight = hc.solve(problem, degree=3, max_steps=1).quantities["weight"]
    assert weight.lower <= 1e3 * AREA <= weight.upper and weight.half_width < 1


def flow_of_two_bricks():
    result = hc.solve(annulus(ATMOSPHERE, TILTED, (1, 2, 1)), degree=3, max_steps=1)
    return result.problem.domain.topology.cells.owned, *result.quantities["flow"]


def test_three_ranks_with_an_empty_one_find_the_flow_of_one_rank():
    _, *expected = flow_of_two_bricks()
    results = on_ranks(3, flow_of_two_bricks)
    assert 0 in [cells for cells, *_ in results]
    for _, *interval in results:
        assert interval == pytest.approx(expected, rel=1e-4) and interval[0] <= FLOW <= interval[1]
