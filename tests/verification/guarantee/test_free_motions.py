"""Supports that leave rigid motions free. The solution is the one that is orthogonal to those motions."""

from itertools import product
from math import pi
from pathlib import Path

import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector, mapped_box, tube_sector
from manufactured import LAMBDA, MU, NU, distorted_box, solution, stress_of
from ranks import on_ranks

import hypercircle as hc
from benchmarks.models import carved
from hypercircle.expressions.datum import Datum

pytestmark = pytest.mark.slow

LOOSE = hc.Solver("iterative", rtol=0.1)
FREE = "free"


def gauss_rule(lower, upper, cylindrical=False):
    """Points and weights on a box, or on its image under cylindrical coordinates."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    points = np.add(lower, np.subtract(upper, lower) * (np.array(list(product(nodes, repeat=len(lower)))) + 1) / 2)
    weights = np.prod(list(product(weights / 2, repeat=len(lower))), axis=1) * np.prod(np.subtract(upper, lower))
    if cylindrical:
        radius, angle = points.T[:2].copy()
        points[:, 0], points[:, 1], weights = radius * np.cos(angle), radius * np.sin(angle), weights * radius
    return points, weights


def manufactured(kind, domain, rule, supports, motions, fields=None):
    """A problem whose solution is `fields` but for the free `motions`, and a quantity that changes with each of those.

    A support is a condition, or a string such as "-y" for the components that take the solution's values.
    """
    dim, (u, p) = domain.dim, fields or solution(kind, "smooth")
    weight = ["1 + y", "2 - 3*x", "0.5 + x - y"][:dim]
    points, weights = rule
    exact, weighting, *free = (Datum(each, (dim,), dim, "")(points) for each in (u, weight, *motions))
    gram, products = (np.einsum("p,mpi,npi->mn", weights, free, others) for others in (free, [exact]))
    value = np.einsum(
        "p,pi,pi", weights, weighting, exact - np.tensordot(np.linalg.solve(gram, products)[:, 0], free, 1)
    )

    def held(axes):
        return hc.Value([FREE if axis == "-" else lambda x, k=k: u(x)[k] for k, axis in enumerate(axes)])

    boundary = {side: held(each) if isinstance(each, str) else each for side, each in supports.items()}
    quantities = [hc.Functional("q", f=weight)]
    arguments = {"F": stress_of(kind, u, p), "boundary": boundary, "exact": hc.Exact(u), "quantities": quantities}
    if kind == "stokes":
        return hc.Stokes(domain, viscosity=NU, **arguments), {"q": value}
    return hc.Elasticity(domain, mu=MU, lam=LAMBDA[kind], **arguments), {"q": value}


def square(kind, supports, motions, cells=4):
    return manufactured(kind, distorted_box(2, cells), gauss_rule((0, 0), (1, 1)), supports, motions)


def sliding_plate():
    return square("elasticity", {"xmin": "x-"}, [(0, 1)])


def rubber_turning_about_a_corner():
    return square("incompressible", {"xmin": "-y", "ymin": "x-"}, [("-y", "x")])


def plate_that_slides_and_turns(cells=4):
    return square("elasticity", {"xmax": "-y"}, [(1, 0), ("-y", "x - 1")], cells)


def flow_between_porous_walls():
    return square("stokes", {("ymin", "ymax"): "-y"}, [(1, 0)])


def block_held_in_one_component():
    free = [(1, 0, 0), (0, 0, 1), ("z", 0, "-x"), ("-y", "x", 0)]
    return manufactured("elasticity", distorted_box(3, 2), gauss_rule([0] * 3, [1] * 3), {"xmin": "-y-"}, free)


def flat_on_the_base(x):
    """It has no part along z at z = 0."""
    return ufl.as_vector([x[0] * x[1] + x[2] ** 2, ufl.sin(x[0]) - x[2], x[2] * x[0] * x[1]])


def curved_block_on(support):
    fields = flat_on_the_base, lambda x: -LAMBDA["elasticity"] * ufl.div(flat_on_the_base(x))
    domain, rule = tube_sector((1, 2, 1), angle=pi / 6), gauss_rule((1, 0, 0), (2, pi / 6, 1), cylindrical=True)
    return manufactured("elasticity", domain, rule, {"zmin": support}, [(1, 0, 0), (0, 1, 0), ("-y", "x", 0)], fields)


def curved_block_on_a_roller():
    return curved_block_on(hc.Roller())


def curved_block_on_normal_springs():
    return curved_block_on(hc.Spring(normal=3))


def arch_held_along_y():
    rule = gauss_rule((1, 0), (2, pi / 6), cylindrical=True)
    return manufactured("elasticity", annulus_sector((3, 3), angle=pi / 6), rule, {("xmin", "xmax"): "-y"}, [(1, 0)])


def open_tube():
    """Lamé's stresses in the plane sum to 2 / 3, and shorten it about its middle."""
    boundary = {("ymin", "ymax"): hc.Roller(), "xmin": hc.Pressure(1)}
    quantities = [hc.Mean("end", on="zmax", direction=(0, 0, 1)), hc.Reaction("hoop", on="ymin", direction=(0, 1, 0))]
    domain = tube_sector((2, 2, 1), angle=pi / 6)
    problem = hc.Elasticity(domain, young=1, poisson=0.3, boundary=boundary, quantities=quantities)
    return problem, {"end": -0.1, "hoop": -1}


def tilted_column_on_springs():
    """The stress along the column is s - 2, with s from its foot. It is free across the springs, and does not widen."""
    along, across = np.array([[0.6, 0.8], [-0.8, 0.6]])
    domain = mapped_box(lambda points: points @ [along, across], (0, 0), (2, 1), (2, 2))
    quantities = [hc.Mean("top", on="xmax", direction=along + across), hc.Reaction("foot", on="xmin", direction=along)]
    arguments = {"f": -along, "boundary": {"xmin": hc.Spring(normal=4)}, "quantities": quantities}
    return hc.Elasticity(domain, young=1, poisson=0, **arguments), {"top": -0.5 - 2, "foot": 2}


def shear_between_slip_walls():
    """u = (cos(pi y), 0) has the mean zero."""
    arguments = {"f": ("pi^2 * cos(pi*y)", 0), "boundary": {("ymin", "ymax"): hc.Roller()}}
    quantities = [hc.Mean("slip", on="ymin", direction=(1, 0))]
    problem = hc.Stokes(distorted_box(2, 4), exact=hc.Exact(("cos(pi*y)", 0)), quantities=quantities, **arguments)
    return problem, {"slip": 1}


def three_bars_held_in_three_ways():
    """Each is stretched by 1: the first from its clamp, the others about their middles."""
    domain = hc.Domain(carved((0, 0), (5, 1), (10, 2), lambda x: x[0] % 2 < 1))
    starts, ends = ([hc.Where(f"abs(x - {k + end}) < 0.01") for k in (0, 2, 4)] for end in (0, 1))
    boundary = {starts[0]: hc.Value((0, 0)), hc.Where("y < 0.01 and 1.9 < x < 3.1"): hc.Value((FREE, 0))}
    boundary |= {tuple(starts[1:]): hc.Flux((-1, 0)), tuple(ends): hc.Flux((1, 0))}
    quantities = [hc.Mean(f"end {k}", on=end, direction=(1, 1)) for k, end in enumerate(ends)]
    with pytest.warns(hc.HypercircleWarning, match=r"separate part at \(4.* has no support"):
        problem = hc.Elasticity(domain, young=1, poisson=0, boundary=boundary, quantities=quantities)
    return problem, {"end 0": 1, "end 1": 0.5, "end 2": 0.5}


CASES = [
    sliding_plate,
    rubber_turning_about_a_corner,
    plate_that_slides_and_turns,
    flow_between_porous_walls,
    block_held_in_one_component,
    curved_block_on_a_roller,
    curved_block_on_normal_springs,
    arch_held_along_y,
    open_tube,
    tilted_column_on_springs,
    shear_between_slip_walls,
    three_bars_held_in_three_ways,
]


def widest_interval(problem, values, degree, solver=None):
    """The largest half-width, over the value where that exceeds 1. The bound and the intervals must hold."""
    result = hc.solve(problem, degree=degree, solver=solver, max_steps=1)
    assert result.guaranteed, result.certificate.warnings
    if problem.exact_u is not None:
        assert result.history[0]["error"]["total"] <= result.bound
    for name, interval in result.quantities.items():
        assert interval.lower <= values[name] <= interval.upper, name
    return max(interval.half_width / max(abs(values[name]), 1) for name, interval in result.quantities.items())


@pytest.mark.parametrize("case", CASES)
def test_the_bound_and_the_intervals_hold_modulo_the_free_motions(case):
    problem, values = case()
    assert widest_interval(problem, values, 3) < 0.01
    assert widest_interval(problem, values, 2) < 0.2
    widest_interval(problem, values, 2, LOOSE)


def weight_beside_a_pressure():
    boundary = {("ymin", "ymax"): hc.Roller(), "xmin": hc.Pressure("1 + (x > 0.9)")}
    return hc.Elasticity(tube_sector((1, 2, 1), angle=pi / 2), young=1, poisson=0, f=(0, 0, 1e-4), boundary=boundary)


def heat_that_all_but_balances():
    domain = hc.read_mesh(Path(__file__).parents[2] / "support" / "round_parts" / "ring.geo")
    return hc.Poisson(domain, loads=[hc.Load(power=1000)], boundary={"all": hc.Power(-999.9)})


def weight_beside_a_rough_load(**supports):
    f = ("((x - 0.5)^2 + (y - 0.5)^2 < 0.09) - 0.09 * pi", 1e-6)
    return hc.Elasticity(hc.box((0, 0), (1, 1), 4), young=1, poisson=0, f=f, **supports)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (weight_beside_a_pressure, "along z is left free"),
        (lambda: weight_beside_a_rough_load(boundary={"xmin": hc.Value((0, FREE))}), "along y is left free"),
        (lambda: weight_beside_a_rough_load(boundary={"xmin": hc.Roller()}), "along y is left free"),
        (weight_beside_a_rough_load, "do not balance"),
        (heat_that_all_but_balances, "do not balance"),
    ],
)
def test_the_error_of_a_large_load_does_not_excuse_a_small_one_that_drives_a_motion(case, cause):
    with pytest.raises(hc.InputError, match=cause):
        case()


def widths_on_few_cells():
    cases = plate_that_slides_and_turns(cells=1), three_bars_held_in_three_ways()
    return [widest_interval(*case, degree) for case in cases for degree in (2, 3)]


def test_the_intervals_hold_on_three_ranks_of_which_one_has_no_cells():
    first, *others = on_ranks(3, widths_on_few_cells)
    assert max(first[1:]) < 0.1 and others == [first, first]


def test_the_displacement_that_is_written_has_no_free_motion_in_it(degree):
    u = hc.solve(three_bars_held_in_three_ways()[0], degree=degree, max_steps=1, solver=hc.Solver(rtol=1e-12)).u
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    expected = x - np.select([x > 3.5, x > 1.5], [4.5, 2.5])
    assert u.x.array.reshape(-1, 2) == pytest.approx(np.column_stack([expected, 0 * x]), abs=1e-8)
