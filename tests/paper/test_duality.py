"""The mixed solve against Marini's formulas, and the discrete gap identity."""

import pytest
import ufl
from paper_cases import EQUATIONS, LAYERS, distance, integral, known, layered, scaled

import hypercircle as hc
from benchmarks import models
from hypercircle import paper

CASES = [(known, kind, dim) for kind in EQUATIONS for dim in (2, 3)]
CASES += [(layered, name, dim) for name in LAYERS for dim in (2, 3)]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[1]}-{case[2]}d")
def case(request):
    make, *arguments = request.param
    return make(*arguments)


@pytest.mark.parametrize("solver", [None, hc.Solver("iterative", rtol=1e-13)], ids=["direct", "iterative"])
def test_the_mixed_solve_gives_marinis_stress_the_primal_solution_and_its_energy(case, solver):
    dual = paper.solve_dual(case.problem, solver)
    assert (dual.iterations > 5) == (solver is not None) and len(dual) == 5
    u = paper.inverse_marini(case.problem, dual.stress, dual.mean, dual.rotation, dual.lifting)
    assert distance(dual.stress, case.stress) < 1e-9
    assert distance(u, case.u) < 1e-9
    assert dual.energy == pytest.approx(paper.primal_energy(case.problem, case.u, discrete=True), rel=1e-9)
    if case.lifting is not None:
        assert distance(dual.lifting, case.lifting) < 1e-9


@pytest.mark.parametrize("model", [models.step, models.bracket])
def test_the_mixed_solve_of_a_large_system_iterates_and_its_count_hardly_grows(model):
    coarse, fine = (paper.solve_dual(model(n)).iterations for n in (3, 5))
    assert 10 < fine <= min(1.3 * coarse, 80)


def test_random_pairs_are_admissible(case):
    size = abs(case.stress.x.array).max()
    v, tau = paper.perturb(case.problem, case.u, case.stress, size, seed=1)
    assert distance(v, case.u) > 0.01 and distance(tau, case.stress) > 0.01
    assert max(paper.defects(case.problem, v, tau, discrete=True)[:-1]) < 1e-10 * size


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["poisson", "stokes", "conductors", "fluids", "enclosed fluids"])
def test_discrete_gap_identity(name, dim):
    case = (layered if name in LAYERS else known)(name, dim)
    problem, solution = case.problem, (case.u, case.stress)
    optimum = paper.primal_energy(problem, case.u, discrete=True)
    for seed in range(3):
        v, tau = paper.perturb(problem, *solution, seed=seed)
        gap, errors = (
            paper.gap(problem, v, tau, discrete=True),
            paper.total_error(problem, v, tau, solution, discrete=True),
        )
        assert errors.total == pytest.approx(gap, rel=1e-10)
        assert errors.primal == pytest.approx(paper.primal_energy(problem, v, discrete=True) - optimum, rel=1e-10)
        assert errors.dual == pytest.approx(optimum - paper.dual_energy(problem, tau, discrete=True), rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["poisson", "stokes"])
def test_the_identity_fails_for_an_inadmissible_pair(kind, dim):
    case = known(kind, dim)
    problem, solution = case.problem, (case.u, case.stress)
    v, tau = paper.perturb(problem, *solution, size=0.1)
    pair = scaled(v, 1.2), scaled(tau, 1.1)
    error, defects = (
        paper.total_error(problem, *pair, solution, discrete=True),
        paper.defects(problem, *pair, discrete=True),
    )
    assert abs(paper.gap(problem, *pair, discrete=True) / error.total - 1) > 0.01
    assert min(defects.dirichlet, defects.conformity, defects.neumann, defects.equilibrium) > 1e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_the_discrete_elastic_gap_has_a_skew_term_and_the_jumps(dim):
    case = known("elasticity", dim)
    problem = case.problem
    v, tau = paper.perturb(problem, case.u, case.stress)
    difference = paper.primal_energy(problem, v, discrete=True) - paper.dual_energy(problem, tau, discrete=True)
    skew = integral(ufl.inner(ufl.skew(tau), ufl.grad(v)) * ufl.dx)
    assert abs(skew) > 1e-3 * difference
    expected = paper.gap(problem, v, tau, discrete=True) + paper.stabilisation(problem, v) / 2 - skew
    assert difference == pytest.approx(expected, rel=1e-10)


def test_the_same_seed_gives_the_same_pair():
    case = known("stokes", 2)
    first, again, other = (paper.perturb(case.problem, case.u, case.stress, seed=seed) for seed in (4, 4, 5))
    assert [distance(*fields) for fields in zip(first, again, strict=True)] == [0, 0]
    assert min(distance(*fields) for fields in zip(first, other, strict=True)) > 0.01


def test_the_iteration_takes_loads_that_cancel():
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 5), F=(0.3, 0.7), boundary={"all": hc.Value(0)})
    dual = paper.solve_dual(problem, hc.Solver("iterative"))
    assert dual.stress.x.array == pytest.approx(0, abs=1e-12)
