"""The force and the moment that one region exerts on another."""

from math import pi

import numpy as np
import pytest
import tubes
from curved_domains import cylindrical, mapped_box
from ranks import on_ranks

import hypercircle as hc

LOOSE = hc.Solver("iterative", rtol=0.3)


def holds(interval, value):
    return interval.lower <= value <= interval.upper


def certified(problem, degree=2, solver=None):
    certificate = hc.certify(hc.reconstruct(hc.solve_discrete(problem, solver=solver, degree=degree)))
    assert certificate.guaranteed
    return certificate.quantities


def box_of_regions(upper, cells, region_of):
    return mapped_box(lambda x: x, [0] * len(upper), upper, cells, region_of=region_of)


def beam(dim=2, cells=4):
    """Region 1 is its left half, and region 2 its right."""
    return box_of_regions((4, 1, 1)[:dim], (cells, 1, 1)[:dim], lambda x: 1 + (x[:, 0] > 2))


@pytest.mark.parametrize("poisson", [0.3, 0.5])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_root_of_a_cantilever_carries_its_outer_half(dim, poisson, degree):
    up, axis = (0, 1, 0)[:dim], {"direction": (0, 0, 1)} if dim == 3 else {}
    problem = hc.Elasticity(
        beam(dim, cells=2),
        young=1,
        poisson=poisson,
        f=(0, -1, 0)[:dim],
        boundary={"xmin": hc.Value(0), "xmax": hc.Force(force=(0, -3, 0)[:dim])},
        quantities=[
            hc.Reaction("shear", between=(2, 1), direction=up),
            hc.Reaction("back", between=(1, 2), direction=up),
            hc.Torque("moment", between=(2, 1), at=(2, 0.5, 0.5)[:dim], **axis),
        ],
    )
    found = certified(problem, degree)
    for name, value in {"shear": 5, "back": -5, "moment": 8}.items():
        assert holds(found[name], value) and found[name].half_width < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, LOOSE], ids=["usual", "loose"])
@pytest.mark.parametrize("poisson", [0.3, 0.4999])
@pytest.mark.parametrize("dim", [2, 3])
def test_two_rings_press_on_each_other_as_lame_says(dim, poisson, solver):
    """No statics gives this force, since the rollers share the load. The joint is curved, and its rim is on springs."""
    upper, cells = (2, pi / 2, 1)[:dim], (2, 3, 1)[:dim]
    domain = mapped_box(cylindrical, (1, 0, 0)[:dim], upper, cells, region_of=lambda x: 1 + (x[:, 0] > 1.5))
    exact = tubes.solution(7, 1, poisson=poisson)
    radial = exact.stresses(1.5)[0]
    hoop = f"2 * {tubes.YOUNG / (2 + 2 * poisson)}"
    u = exact.formula(dim)
    # On the two cuts: the exact traction, and springs that it leaves at rest.
    r = "hypot(x, y)"
    stress = (
        f"{hoop} * ({exact.a} + {exact.b} / {r}^2 + {exact.c} * {r}^2"
        f" + {poisson / (1 - 2 * poisson)} * (2 * {exact.a} + 4 * {exact.c} * {r}^2))"
    )
    boundary = {
        "xmin": hc.Pressure(7),
        "ymin": [hc.Pressure(f"-{stress}"), hc.Spring(stiffness=(0, 300, 0)[:dim])],
        "ymax": [hc.Pressure(f"-{stress}"), hc.Spring(stiffness=(300, 0, 0)[:dim])],
    } | ({("zmin", "zmax"): hc.Roller()} if dim == 3 else {})
    axis = {"direction": (0, 0, 1)} if dim == 3 else {}
    problem = hc.Elasticity(
        domain,
        young=tubes.YOUNG,
        poisson=poisson,
        density=tubes.DENSITY,
        loads=[hc.Load(spin=1)],
        boundary=boundary,
        exact=hc.Exact(u),
        quantities=[
            hc.Reaction("force", between=(1, 2), direction=(1, 0, 0)[:dim], rtol=1e-4 if dim == 2 else 0.01),
            hc.Torque("moment", between=(1, 2), at=(0, 2, 0)[:dim], **axis),
        ],
    )

    def check(step):
        assert step.guaranteed and step.history[-1]["error"]["total"] <= step.bound
        assert holds(step.quantities["force"], 1.5 * radial) and holds(step.quantities["moment"], 3 * radial)

    result = hc.solve(problem, degree=3, solver=solver, on_step=check, max_steps=2 if solver else 20)
    assert solver or result.status == "converged"


def test_the_heat_that_enters_a_walls_middle_layer_leaves_it_on_the_other_side():
    domain = box_of_regions((3, 1), (6, 2), lambda x: 1 + (x[:, 0] > 1) + (x[:, 0] > 2))
    materials = {1: {"conductivity": 1}, 2: {"conductivity": 2}, 3: {"conductivity": 4}}
    problem = hc.Poisson(
        domain,
        materials=materials,
        boundary={"xmin": hc.Value(0), "xmax": hc.Value(7)},
        quantities=[hc.Reaction("in", between=(2, 3)), hc.Reaction("out", between=(2, 1))],
    )
    found = certified(problem)
    assert (*found["in"], *found["out"]) == pytest.approx((4, 4, -4, -4))


def test_an_adjoint_that_the_cells_hold_makes_up_for_a_coarse_solution():
    """Between two walls the adjoint is linear on either side. u = x - x^4 / 64 has the slope 1/2 at the joint."""
    quantities = [hc.Reaction("flow", between=(1, 2))]
    walls = {("xmin", "xmax"): hc.Value(0)}
    found = certified(hc.Poisson(beam(cells=2), f="3 * x^2 / 16", boundary=walls, quantities=quantities))
    assert found["flow"] == pytest.approx((0.5, 0.5))


def test_the_true_shape_of_a_joint_hardly_widens_a_moment_that_statics_gives():
    domain = mapped_box(cylindrical, (1, 0), (2, pi / 2), (2, 3), region_of=lambda x: 1 + (x[:, 0] > 1.5))
    boundary = {"xmin": hc.Value(0), hc.Where("y < 0.001 and x > 1.499"): hc.Flux((0, 8))}
    quantities = [hc.Torque("moment", between=(2, 1))]
    found = certified(hc.Elasticity(domain, young=1, poisson=0.3, boundary=boundary, quantities=quantities))
    assert holds(found["moment"], -7) and found["moment"].half_width < 3e-4


def test_the_force_in_a_sealed_flow_has_the_pressure_of_mean_zero():
    """At rest under the weight 1, the pressure at the height 1 of 3 is a half."""
    domain = box_of_regions((1, 3), (2, 3), lambda x: 1 + (x[:, 1] > 1))
    quantities = [hc.Reaction("weight", between=(1, 2), direction=(0, 1))]
    walls = {("xmin", "xmax"): hc.Roller(), "all": hc.Value(0)}
    pairs = hc.reconstruct(hc.solve_discrete(hc.Stokes(domain, f=(0, -1), boundary=walls, quantities=quantities)))
    certificate = hc.certify(pairs)
    assert certificate.guaranteed and certificate.quantities["weight"] == pytest.approx((-0.5, -0.5))
    # The adjoint's jump displaces a volume, which an even growth must take up for its bound to be a proof.
    assert certificate.radii["weight"].estimated < 1e-9


def test_a_third_region_that_is_bonded_to_one_side_alone_moves_with_it():
    """Regions 2, 1 and 3 follow each other round a point on the upper edge."""
    domain = box_of_regions((2, 1), (2, 1), lambda x: np.where(x[:, 0] < 1, 2, 1 + 2 * (x.sum(axis=1) > 2)))
    problem = hc.Elasticity(
        domain,
        young=1,
        poisson=0.3,
        boundary={"xmin": hc.Value(0), "xmax": hc.Force(force=(2, 0))},
        quantities=[hc.Reaction("pull", between=(1, 2), direction=(1, 0))],
    )
    assert certified(problem)["pull"] == pytest.approx((-2, -2))


def quarters():
    return box_of_regions((2, 2), 2, lambda x: np.where(x[:, 1] > 1, 3, 1 + (x[:, 0] > 1)))


REFUSALS = {
    "meets a support that holds this direction": (beam, {"ymin": hc.Roller()}, {"between": (1, 2)}),
    "a third region is bonded to both": (quarters, {}, {"between": (1, 2)}),
    "have cells in common": (beam, {}, {"between": (1, (1, 2))}),
    "must name two regions": (beam, {}, {"between": 1}),
    "takes no `on`": (beam, {}, {"between": (1, 2), "on": "xmin"}),
    "share no face": (
        lambda: box_of_regions((3, 1), (3, 1), lambda x: 1 + x[:, 0].astype(int)),
        {},
        {"between": (1, 3)},
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_force_without_a_bound_is_refused_with_its_cause(cause):
    domain, supports, place = REFUSALS[cause]
    quantities = [hc.Reaction("force", direction=(0, 1), **place)]
    with pytest.raises(hc.InputError, match=cause):
        hc.Elasticity(domain(), young=1, poisson=0.3, boundary={"xmin": hc.Value(0), **supports}, quantities=quantities)


def along_a_roller():
    """The rim is on a symmetry plane, which does not hold this direction."""
    problem = hc.Elasticity(
        box_of_regions((1, 1), 1, lambda x: 1 + (x.sum(axis=1) > 1)),
        young=1,
        poisson=0.3,
        f=(1, 0),
        boundary={"ymin": hc.Roller(), "xmin": hc.Spring(stiffness=2), "xmax": hc.Flux((3, 0))},
        quantities=[hc.Reaction("pull", between=(1, 2), direction=(1, 0))],
    )
    return problem.domain.topology.cells.owned, certified(problem, 3)["pull"]


def test_joints_work_on_three_ranks_of_which_one_has_no_cells():
    counts, intervals = zip(*on_ranks(3, along_a_roller), strict=True)
    assert min(counts) == 0 and np.array(intervals) == pytest.approx(3.5)
