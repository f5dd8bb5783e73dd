"""An operator is set up once, and solves for any load from any guess."""

from dataclasses import replace

import numpy as np
import pytest
from curved_domains import annulus_sector
from manufactured import distorted_box
from ranks import on_ranks

import hypercircle as hc
from hypercircle.degrees import DEGREES
from hypercircle.discretisation.compatibility import make_compatible
from hypercircle.estimator.certificate import certificate_of
from hypercircle.estimator.measuring import measure
from hypercircle.linalg.krylov import Krylov
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.methods.choice import operator_for
from hypercircle.methods.galerkin.operator import GalerkinOperator
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.methods.solution import solve_problem
from hypercircle.methods.system import System

ITERATIVE = hc.Solver("iterative")
ENDS = ("xmin", "xmax")


def bar(f, left=0, cells=4):
    return hc.Poisson(distorted_box(2, cells), f=f, boundary={"xmin": hc.Value(left), "xmax": hc.Value(0)})


def channel(cells=4, drop=2):
    walls = {("ymin", "ymax"): hc.Value(0), "xmin": hc.Pressure(drop), "xmax": hc.Pressure(0)}
    return hc.Stokes(distorted_box(2, cells), boundary=walls)


def at_nodes(problem, degree, field):
    """[cell, node, k] of a `field` of x and y."""
    cells = cell_simplices(problem.domain, np.arange(problem.domain.topology.cells.count), degree)
    return np.stack(field(*np.moveaxis(cells.at(lagrange(2, degree).nodes), 2, 0)), axis=2)


def best_values(operator, iterate):
    """v at the vertices, after all that the method can do for it."""
    [pair] = operator.tighten(operator.pairs([iterate]), 40)
    return pair.primal.values[operator.spaces.nodes.dofmap.of_cell[:, :3]]


def count_calls(monkeypatch, kind):
    calls, make = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *arguments: calls.append(make(*arguments)))
    return calls


def test_one_set_up_serves_the_loads_and_values_of_several_cases(degree, monkeypatch):
    systems, solvers = count_calls(monkeypatch, System), count_calls(monkeypatch, Krylov)
    problem = bar(0)
    with operator_for(problem, degree) as operator:
        for f, left in [(2, 0), (0, 1), (-4, 3)]:
            data = problem.model.project(bar(f, left).source, operator.spaces.project.degree)
            exact = at_nodes(problem, 1, lambda x, y, f=f, left=left: [(1 - x) * (f / 2 * x + left)])
            assert best_values(operator, operator.solve(data, rtol=1e-12)) == pytest.approx(exact, abs=1e-4)
    # Galerkin has a system for v and one for tau.
    assert 1 <= len(solvers) <= len(systems) == (1 if degree == 2 else 2)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_finite_element_field_loads_it_as_its_formula_does(degree, is_curved):
    formula = "1 + x - 2 * y" if is_curved else "x * y^2"
    field = (lambda x, y: [1 + x - 2 * y]) if is_curved else (lambda x, y: [x * y**2])
    domain = annulus_sector((2, 3)) if is_curved else distorted_box(2, 3)
    problem = hc.Poisson(domain, f=formula, boundary={"xmin": hc.Value(0)})
    with operator_for(problem, degree) as operator:
        project = operator.spaces.project
        [expected] = problem.projected_data(project.degree)
        data = project.of_field(at_nodes(problem, min(degree, 3) if is_curved else 3, field))
        iterates = [operator.solve(each) for each in (make_compatible(project, data, is_adjoint=False), expected)]
    assert iterates[0].values == pytest.approx(iterates[1].values, abs=1e-12)
    assert expected.f.remainder.max() > 1e-9 or degree > 2
    assert data.f.remainder == pytest.approx(expected.f.remainder, abs=1e-13)


def iterations_from_guesses(degree, cells):
    """From nothing, from the solution and from nonsense; and how far the three results are apart."""
    problem = channel(cells)
    with operator_for(problem, degree, ITERATIVE) as operator:
        [data] = problem.projected_data(operator.spaces.project.degree)
        cold = operator.solve(data, rtol=1e-10)
        # Crouzeix-Raviart's solution is linear on each cell, and Galerkin's is Poiseuille's.
        guess = cold.nodal_values() if degree == 2 else at_nodes(problem, 2, lambda x, y: [y * (1 - y), 0 * x])
        guess = np.dstack([guess, np.broadcast_to(cold.pressure[:, None], guess.shape[:2])])
        nonsense = at_nodes(problem, 4, lambda x, y: [np.sin(9 * x), 1 + y, x])
        warm, wild = (operator.solve(data, each, rtol=1e-8) for each in (guess, nonsense))
    apart = max(np.abs(each.values - cold.values).max(initial=0) for each in (warm, wild))
    return cold.iterations, warm.iterations, wild.iterations, apart, problem.domain.topology.cells.owned


def test_a_guess_of_any_degree_changes_the_work_and_not_the_result(degree):
    cold, warm, wild, apart, _ = iterations_from_guesses(degree, 6)
    assert warm == 0 and min(cold, wild) > 10 and apart < 1e-6


def guesses_and_fields():
    problem = bar("x * y^2", cells=3)
    with operator_for(problem, 3) as operator:
        by_field = operator.solve(operator.spaces.project.of_field(at_nodes(problem, 3, lambda x, y: [x * y**2])))
        by_formula = operator.solve(problem.projected_data(DEGREES[3])[0])
    return [iterations_from_guesses(degree, 3) for degree in (2, 3)], by_field.values - by_formula.values


def test_guesses_and_fields_work_on_three_ranks_of_which_one_has_no_cells():
    results = on_ranks(3, guesses_and_fields)
    assert min(by_degree[0][-1] for by_degree, _ in results) == 0
    for by_degree, difference in results:
        assert all(warm == 0 < cold and apart < 1e-6 for cold, warm, _, apart, _ in by_degree)
        assert np.abs(difference).max(initial=0) < 1e-12


def certificate_at(problem, degree):
    with GalerkinOperator(problem.model, degree, hc.Solver(rtol=1e-10)) as operator:
        solution = solve_problem(operator, problem)
        return certificate_of(measure(Reconstruction(solution, "certified", operator.pairs(solution.iterates))))


@pytest.mark.parametrize("lam", [2, np.inf])
def test_cubic_fields_on_quadratic_cells_enclose_lames_tube_more_tightly_than_quadratic_ones(lam):
    boundary = {"xmin": hc.Pressure(1), ("ymin", "ymax"): hc.Roller()}
    problem = hc.Elasticity(
        annulus_sector((3, 6)), mu=1, lam=lam, boundary=boundary, quantities=[hc.Flow("growth", on="xmax")]
    )
    # u = (r / (lambda + mu) + 4 / (mu r)) / 6, on the outer arc of length pi.
    exact = np.pi * (2 / (lam + 1) + 2) / 6
    mixed, quadratic = (certificate_at(problem, each) for each in (replace(DEGREES[3], geometry=2), DEGREES[2]))
    assert mixed.guaranteed and mixed.quantities["growth"].lower < exact < mixed.quantities["growth"].upper
    assert mixed.bound < quadratic.bound / 4 and mixed.oscillation < 1e-3 * mixed.bound


def test_one_more_row_in_the_table_gives_a_pair_of_degree_four(monkeypatch):
    monkeypatch.setitem(DEGREES, 4, replace(DEGREES[3], fields=4))
    problem = hc.Poisson(distorted_box(2, 2), f="12 * x^2", boundary={ENDS: hc.Value(0)}, exact=hc.Exact("x - x^4"))
    cubic, quartic = (hc.solve(problem, degree=degree, max_steps=1).history[0] for degree in (3, 4))
    assert quartic["degree"] == 4 and quartic["guaranteed"]
    assert max(quartic["bound"], quartic["error"]["total"]) < 1e-10 < 1e-3 < cubic["bound"]
