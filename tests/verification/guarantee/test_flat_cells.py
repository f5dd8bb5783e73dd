"""Cells of aspect 10,000, as a user's own and as layers."""

import numpy as np
import pytest
import ufl
from curved_domains import tube_sector
from manufactured import KINDS, make
from ranks import on_ranks

import hypercircle as hc
from hypercircle.estimator.measuring import measure
from hypercircle.fem.mappings import trace
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.domain import labelled
from hypercircle.mesh.layers import are_slices, layered
from hypercircle.mesh.simplices import cell_simplices

pytestmark = pytest.mark.slow


def with_a_thin_slab(dim, aspect=1e4):
    """The unit box, with one row of its cells squeezed."""
    widths = np.array([1, 1 / aspect, 1])
    domain = hc.box([0] * dim, [1] * dim, 3)
    x = domain.mesh.geometry.x[:, 0]
    x[:] = np.interp(x, np.linspace(0, 1, 4), np.append(0, widths.cumsum()) / widths.sum())
    return labelled(domain.mesh, domain.cell_labels, domain.facet_labels, (), domain.boundaries)


def first_step(problem, degree=3):
    return hc.solve(problem, degree=degree, max_steps=1).history[0]


def relative_bound_in_a_slab(kind, dim, aspect=1e4):
    return first_step(make(kind, with_a_thin_slab(dim, aspect), "quadratic"))["relative_bound"]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("kind", "round_off"), [("poisson", 1e-9), ("elasticity", 1e-6), ("stokes", 1e-5)])
def test_a_solution_in_the_space_leaves_round_off_alone(kind, round_off, dim):
    assert relative_bound_in_a_slab(kind, dim) < round_off


@pytest.mark.parametrize("kind", ["rubber", "incompressible"])
def test_a_symmetric_stress_with_a_pressure_keeps_its_digits_at_aspect_1000(kind):
    assert relative_bound_in_a_slab(kind, 3, aspect=1e3) < 1e-5


def test_flat_cells_keep_their_digits_on_three_ranks():
    assert on_ranks(3, relative_bound_in_a_slab, "stokes", 2)[0] < 1e-5


@pytest.mark.parametrize(("kind", "dim"), [*((kind, 2) for kind in KINDS), ("poisson", 3), ("stokes", 3)])
def test_the_bound_is_within_three_times_the_error_across_a_thin_slab(kind, dim):
    flat, round_ = (first_step(make(kind, with_a_thin_slab(dim, aspect))) for aspect in (1e4, 1))
    assert 1 <= flat["bound"] / flat["error"]["total"] < 3
    assert flat["error"]["total"] < 8 * round_["error"]["total"]


def test_a_very_thin_layer_of_glue_gets_narrow_intervals():
    sides = {"xmin": hc.Value((0, 0)), "xmax": hc.Pressure(1)}
    quantities = [hc.Reaction("r", on="xmin", direction=(1, 0))]
    problem = hc.Elasticity(with_a_thin_slab(2, 1e5), young=1, poisson=0, boundary=sides, quantities=quantities)
    reaction = hc.solve(problem, degree="auto", max_steps=1).quantities["r"]
    assert 1 - 1e-4 < reaction.lower <= 1 <= reaction.upper < 1 + 1e-4


def test_a_tolerance_that_round_off_forbids_ends_the_run_at_once():
    sides = {"xmin": hc.Value((0, 0)), "xmax": hc.Pressure(1)}
    quantities = [hc.Mean("u", on="xmax", direction=(-1, 0), rtol=1e-10)]
    problem = hc.Elasticity(with_a_thin_slab(2, 1e5), young=1, poisson=0, boundary=sides, quantities=quantities)
    with pytest.warns(hc.HypercircleWarning, match='Round-off keeps "u" wider'):
        result = hc.solve(problem, degree="auto")
    assert (result.status, len(result.history)) == ("limit", 1)
    assert result.quantities["u"].lower <= 1 <= result.quantities["u"].upper


def with_layers(dim, count, cells=1):
    base = hc.box([0] * dim, [1] * dim, cells)
    return layered(base, count * (np.abs(base.geometry.corners[..., :2]).sum(axis=2) == 0))


@pytest.mark.parametrize("kind", ["poisson", "elasticity", "stokes"])
def test_the_bound_is_within_three_times_the_error_in_layers_with_loads_on_them(kind):
    domain = with_layers(3, 8, cells=2)
    step = first_step(make(kind, domain, held=("xmax", "ymax")))
    assert domain.geometry.aspect_ratios.max() > 1e4
    assert 1 <= step["bound"] / step["error"]["total"] < 3


def too_rough_for_the_layers(datum):
    base = hc.box((0, 0), (1, 1), 1)
    domain, waves = layered(base, 1 * (base.geometry.corners == (1, 0)).all(axis=2)), 12 * np.pi
    assert are_slices(domain).all()
    ripple = f"cos({waves} * y)"
    if datum == "f":
        return hc.Poisson(domain, f=f"{waves**2} * {ripple}", exact=hc.Exact(ripple))
    if datum == "g":
        harmonic = f"{ripple} * exp({waves} * (x - 1))"
        return hc.Poisson(domain, boundary={"xmax": hc.Flux(f"{waves} * {ripple}")}, exact=hc.Exact(harmonic))
    solid = {"young": 1, "poisson": 0, "plane": "stress", "boundary": {"ymin": hc.Roller(), "xmin": hc.Roller()}}
    waves += np.pi / 2
    return hc.Elasticity(
        domain, f=(0, f"{waves**2} * sin({waves} * y)"), exact=hc.Exact((0, f"sin({waves} * y)")), **solid
    )


@pytest.mark.parametrize("datum", ["f", "g", "a solid's f"])
def test_the_base_cells_constants_cover_a_load_that_the_layers_do_not_balance(datum):
    step = first_step(too_rough_for_the_layers(datum))
    assert 1.3 * step["gap"] < step["error"]["total"] < step["bound"]


def curved_layers():
    base = tube_sector((1, 3, 1))
    x, y, z = np.moveaxis(base.geometry.corners, 2, 0)
    return layered(base, 3 * ((np.abs(np.hypot(x, y) - 1) < 1e-9) & (z == 0)))


def pair_in_curved_layers(equation, boundary, **material):
    problem = equation(curved_layers(), boundary={"zmin": hc.Value(0), **boundary}, **material)
    return hc.reconstruct(hc.solve_discrete(problem, degree=3))


def norm_on(pair, rule, field):
    """In L2, of `field[cell, point, ...]`."""
    domain = pair.solution.problem.domain
    measures = cell_simplices(domain, np.arange(len(field)), 3).measures(rule.points)
    return (np.square(field).reshape(*measures.shape, -1).sum(axis=2) * measures @ rule.weights).sum() ** 0.5


def test_the_skew_part_that_curved_layers_leave_is_allowed_for():
    """By Korn's equality for fields that vanish on the boundary, it has at least its own dual norm."""
    pair, rule = (
        pair_in_curved_layers(hc.Elasticity, {"zmax": hc.Value((1, 0, 0))}, mu=0.5, lam=1),
        cell_rule(3, 9, split=True),
    )
    *_, stress = pair.evaluate(rule.points)
    skew = norm_on(pair, rule, (stress - stress.swapaxes(2, 3)) / 2)
    allowance = measure(pair).pair.load_in_layers
    assert 2 * skew < np.linalg.norm(allowance.estimated) < 0.5 * hc.certify(pair).gap and skew > 1e-4


def test_the_divergence_that_curved_layers_leave_is_allowed_for():
    pair = pair_in_curved_layers(hc.Stokes, {"ymin": hc.Value(0), "zmax": hc.Flux((1, 0, 0))})
    primal, rule = pair.pair.primal, cell_rule(3, 12)
    squared = 0.0
    for batch in (each for each in primal.spaces.batches if each.is_in_curved_layers):
        jacobians = batch.mapping.at(rule)
        divergence = trace(primal.on(batch, exact=False).gradient(jacobians))
        squared += jacobians.integrate(divergence, divergence).sum()
    allowance = np.linalg.norm(measure(pair).pair.lift.estimated)
    assert 1e-5 < 4 * squared**0.5 < allowance < 0.5 * hc.certify(pair).gap


@pytest.mark.parametrize("kind", ["elasticity", "stokes", "rubber"])
def test_the_bound_holds_in_curved_layers(kind):
    """A rigid turn and a uniform strain fit any boundary, and the body force brings the rest."""
    slopes = ufl.as_matrix([[1, 2, 0.5], [0.3, -1, 1], [0.7, 0.2, 0]])
    fields = (lambda x: slopes * x + ufl.as_vector([x[1] ** 2, x[2] ** 2, x[0] ** 2])), (lambda x: 0 * x[0])
    sides = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
    step = first_step(make(kind, curved_layers(), fields=fields, held=sides))
    assert step["error"]["total"] < step["bound"] < 0.05 * step["norm"]
