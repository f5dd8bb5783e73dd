import dolfinx
import numpy as np
import pytest
import ufl
from manufactured import KINDS, distorted_box, make, solution
from ranks import on_ranks

import hypercircle as hc
from hypercircle.expressions.datum import Datum

EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
BOTH_DIMENSIONS = pytest.mark.parametrize("dim", [2, 3])


def discrete_error(problem, solver=None):
    return hc.true_error(hc.reconstruct(hc.solve_discrete(problem, solver=solver)))["discrete"]


def distance(function, exact):
    """The largest difference at the function's own nodes."""
    V = function.function_space
    wanted = Datum(exact, function.ufl_shape, V.mesh.topology.dim, "exact")
    points = V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim]
    return V.mesh.comm.allreduce(np.abs(function.x.array - wanted(points).ravel()).max(initial=0), max)


def linear_misfits(kind, dim, cells, method):
    u, p = solution(kind, "linear")
    result = hc.solve(make(kind, distorted_box(dim, cells), "linear"), solver=hc.Solver(method))
    discrete = result.reconstruction.solution
    misfits = [distance(discrete.u, u), distance(result.u, u), result.bound]
    if kind == "stokes":
        misfits += [distance(discrete.p, p), distance(result.pressure, p)]
    return max(misfits), len(result.history)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@EVERY_KIND
@BOTH_DIMENSIONS
def test_linear_solutions_are_reproduced(kind, dim, method):
    misfit, steps = linear_misfits(kind, dim, 3, method)
    assert misfit < 1e-9
    assert steps == 1


def linear_misfits_in_parallel():
    cases = [(2, 1, "direct"), (2, 1, "iterative"), (3, 1, "iterative"), (3, 3, "iterative")]
    return [linear_misfits(kind, *case)[0] for kind in ("poisson", "stokes", "rubber") for case in cases]


def test_linear_solutions_are_reproduced_on_three_ranks_of_which_some_have_no_cells():
    assert np.max(on_ranks(3, linear_misfits_in_parallel)) < 1e-9


@EVERY_KIND
@pytest.mark.parametrize(("dim", "cells"), [(2, 8), (3, 4)])
def test_smooth_solutions_converge_at_first_order(kind, dim, cells):
    coarse, fine = (discrete_error(make(kind, distorted_box(dim, n))) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.15)


@BOTH_DIMENSIONS
def test_elasticity_does_not_lock(dim):
    soft, stiff = (discrete_error(make(kind, distorted_box(dim, 4))) for kind in ("elasticity", "rubber"))
    assert stiff < 1.5 * soft


@pytest.mark.filterwarnings("ignore:The solution has no energy")
def test_an_enclosed_flow_has_a_pressure_of_mean_zero():
    problem = hc.Stokes(distorted_box(2, 16), f=(1, 0), boundary={"all": hc.Value((0, 0))})
    result = hc.solve(problem, max_steps=1)
    for pressure in (result.reconstruction.solution.p, result.pressure):
        assert abs(dolfinx.fem.assemble_scalar(dolfinx.fem.form(pressure * ufl.dx))) < 1e-12
        assert distance(pressure, "x - 0.5") < 0.03


@EVERY_KIND
def test_left_alone_the_solver_stops_early_at_no_cost_to_the_bound(kind):
    problem = make(kind, distorted_box(2, 24))
    early, late = (hc.solve(problem, max_steps=1, solver=hc.Solver("iterative", rtol)) for rtol in (None, 1e-12))
    assert early.history[0]["iterations"] < 0.8 * late.history[0]["iterations"]
    assert early.bound < 1.05 * late.bound


@pytest.mark.parametrize("kind", ["poisson", "stokes", "elasticity"])
def test_the_last_solution_is_a_head_start(kind):
    problem, solver = make(kind, distorted_box(2, 16)), hc.Solver("iterative", rtol=1e-6)
    marked = np.arange(problem.domain.topology.cells.owned) < 5
    finer, guess = hc.refine(problem, marked, hc.solve_discrete(problem, solver=solver))
    assert hc.solve_discrete(finer, guess, solver).iterations < hc.solve_discrete(finer, None, solver).iterations
    with pytest.raises(hc.InputError, match="another mesh"):
        hc.solve_discrete(problem, guess)


@BOTH_DIMENSIONS
@pytest.mark.parametrize(
    "equation", [hc.Stokes, lambda *domain, **rest: hc.Elasticity(*domain, mu=1, lam=np.inf, **rest)]
)
@pytest.mark.filterwarnings("ignore:The solution has no energy")
def test_water_at_rest_stays_at_rest(dim, equation):
    boundary = {"ymax": hc.Pressure(0), "xmax": hc.Pressure("9810 * (1 - y)"), "all": hc.Value([0] * dim)}
    result = hc.solve(equation(distorted_box(dim, 3), f=[0, -9810, 0][:dim], boundary=boundary))
    assert (result.status, len(result.history)) == ("converged", 1)
    assert max(distance(result.u, 0), distance(result.pressure, "9810 * (1 - y)")) < 1e-8


def floating_bars():
    """A uniform stress leaves a residual of round-off alone, and a mean's adjoint has no load at all."""
    found = []
    for method in ("direct", "iterative"):
        quantities = [hc.Mean("mean", direction=(1, 0.3)), hc.MeanStress("stress", component="xx")]
        boundary, domain = {("xmin", "xmax"): hc.Pressure(1)}, hc.box((0, 0), (1, 1), (4, 2))
        problem = hc.Elasticity(domain, young=1e4, poisson=0.3, boundary=boundary, quantities=quantities)
        found.append(hc.solve(problem, solver=hc.Solver(method), rtol=0, max_steps=2).quantities)
    return found


def test_round_off_does_not_stall_the_solver_on_a_floating_body():
    for found in [*floating_bars(), *on_ranks(3, floating_bars)[0]]:
        assert found["mean"].centre == pytest.approx(0, abs=1e-12)
        assert found["stress"].lower <= -1 <= found["stress"].upper < -1 + 1e-8
