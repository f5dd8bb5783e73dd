"""The Galerkin solvers take few iterations, and stop where more would not lower the gap."""

import dolfinx
import numpy as np
import pytest
from curved_domains import mapped_box, tube_sector
from manufactured import distorted_box
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models
from hypercircle.discretisation.equilibration import balance_tractions, balance_volumes, flux_energies
from hypercircle.linalg.solver import Shape
from hypercircle.methods import darcy
from hypercircle.methods.choice import operator_for
from hypercircle.methods.galerkin import system
from hypercircle.methods.galerkin.spreading import Spreading

pytestmark = pytest.mark.slow

ITERATIVE = hc.Solver("iterative")
WALLS = {("ymin", "ymax", "zmin", "zmax"): hc.Value(0)}


def duct(length=30, cells=(30, 2, 2), **loads):
    domain = hc.box((0, 0, 0), (length, 1, 1), cells)
    return hc.Stokes(domain, boundary={"xmin": hc.Pressure(1), **WALLS}, **loads)


def rubber_pad():
    """It is bonded on both faces, so its pressure acts as that in a duct does."""
    boundary = {"zmin": hc.Value(0), "zmax": hc.Value((0, 0, -1))}
    return hc.Elasticity(hc.box((0, 0, 0), (8, 8, 1), (6, 6, 1)), young=1, poisson=0.4999, boundary=boundary)


def plate(width=60, cells=(6, 6, 1)):
    boundary = {("xmin", "xmax", "ymin", "ymax"): hc.Value(0), "zmax": hc.Pressure(1)}
    return hc.Elasticity(hc.box((0, 0, 0), (width, width, 1), cells), young=1, poisson=0.3, boundary=boundary)


def bent_tube():
    boundary = {"ymin": hc.Value(0), "ymax": hc.Flux((0, 0, 1))}
    return hc.Elasticity(tube_sector((1, 4, 2), radii=(1, 1.3)), young=1, poisson=0.3, boundary=boundary)


def one_step(problem, solver=ITERATIVE, guess=None, degree=3):
    """The iterations for v and for tau, and the gap."""
    pairs = hc.reconstruct(hc.solve_discrete(problem, guess, solver, degree=degree))
    return pairs.solution.iterations, pairs.pair.iterations, hc.certify(pairs).gap


@pytest.mark.parametrize(
    ("make", "most"), [(duct, 25), (rubber_pad, 25), (lambda: models.step(1), 15), (bent_tube, 60), (plate, 120)]
)
def test_few_iterations_give_the_gap_of_a_factorisation(make, most):
    problem = make()
    *iterations, gap = one_step(problem)
    assert max(iterations) <= most
    assert gap == pytest.approx(one_step(problem, hc.Solver("direct"))[2], rel=0.03)


@pytest.mark.parametrize("degree", [2, 3])
def test_darcys_law_saves_most_iterations_in_a_duct(degree, monkeypatch):
    problem, solver = duct(), hc.Solver("iterative", rtol=1e-6)
    with_it = hc.solve_discrete(problem, solver=solver, degree=degree).iterations
    monkeypatch.setattr(darcy, "darcy_network", lambda *arguments, make=darcy.darcy_network: grounded(make(*arguments)))
    assert 2 * with_it < hc.solve_discrete(problem, solver=solver, degree=degree).iterations


def grounded(network):
    return network._replace(leaks=network.leaks + 1e12)


@pytest.mark.parametrize("make", [lambda: models.step(1), plate])
def test_the_stars_save_most_iterations(make, monkeypatch):
    problem, solver = make(), hc.Solver("iterative", rtol=1e-4)
    with_them = hc.solve_discrete(problem, solver=solver, degree=3).iterations
    monkeypatch.setattr(system, "continuous_p1", lambda A, scale, _, make=system.continuous_p1: make(A, scale, False))
    assert 2.5 * with_them < hc.solve_discrete(problem, solver=solver, degree=3).iterations


@pytest.mark.parametrize("model", [models.step, models.bracket])
def test_the_problem_and_its_adjoint_start_from_the_last_step(model):
    quantities = [hc.Mean("mean", direction=(1, 1, 0))]
    last = hc.solve(model(1, quantities=quantities), degree=3, rtol=0, max_steps=2)
    problem, guess = hc.refine(last.problem, last.marked, last.reconstruction.solution)
    solver = hc.Solver("iterative", rtol=1e-3)
    cold, warm = (hc.solve_discrete(problem, each, solver, degree=3).iterates for each in (None, guess))
    for without, with_it in zip(cold, warm, strict=True):
        assert with_it.iterations <= 0.8 * without.iterations


def test_a_pressure_in_the_data_costs_tau_no_iterations():
    with_it, without = (one_step(duct(6, (6, 2, 2), F=(pressure * np.eye(3)).tolist()))[1] for pressure in (100, 0))
    assert with_it <= without + 1


def test_a_linear_guess_serves_and_one_of_another_mesh_is_left_aside():
    problem = models.bracket(1)
    solution = hc.solve_discrete(problem, degree=3)
    gap = hc.certify(hc.reconstruct(solution)).gap
    for guess in (solution.fields[:, :4], solution.fields[1:]):
        assert one_step(problem, guess=guess)[2] == pytest.approx(gap, rel=0.02)


def energies_of_repairs(cells):
    """Of a random excess: by the tree alone, and after spreading. Each repair must take all of it off."""
    domain = distorted_box(2, cells)
    discretisation = hc.Elasticity(domain, mu=1, lam=np.inf, boundary={"xmin": hc.Value(0)}).discretisation
    topology, motions = domain.topology, discretisation.rigid_motions
    excess = np.sin(1e4 * domain.geometry.centroids @ [[1, 2, 3], [5, 7, 11]])
    points = np.empty((topology.facets.count, 2, 2))
    points[topology.facets.of_cell] = domain.geometry.corners[:, [[1, 2], [0, 2], [0, 1]]]
    points = topology.facets.share(points)
    spreading, energies = Spreading(discretisation), []
    for of_volumes, of_forces in (
        (None, None),
        (spreading.fluxes(excess[:, 0]), spreading.resultants(points.mean(1), excess)),
    ):
        fluxes = balance_volumes(discretisation, excess[:, 0], of_volumes)
        forces = topology.facets.share(balance_tractions(discretisation, points, excess, of_forces))
        resultants = np.einsum("fkim,fki->fm", motions.at(points), forces)
        assert topology.outflows(fluxes) == pytest.approx(-excess[:, 0], abs=1e-9)
        assert topology.outflows(resultants) == pytest.approx(-excess, abs=1e-9)
        squared_forces = (forces[topology.facets.of_cell] ** 2).sum(axis=(1, 2, 3))
        energies.append([topology.integrate(each) for each in (flux_energies(discretisation, fluxes), squared_forces)])
    spreading.release()
    return np.divide(*energies)


def test_spreading_lowers_the_energy_of_a_repair():
    assert energies_of_repairs(24).min() > 4


def on_few_cells():
    """Meshes of 16 to 23 cells leave the third rank empty."""
    problems = duct(6, (3, 1, 1)), plate(30, (3, 1, 1)), duct(), plate()
    steps = [one_step(problem) for problem in problems]
    energies_of_repairs(3)
    return problems[0].domain.topology.cells.owned, steps, energies_of_repairs(24)


def test_three_ranks_of_which_one_is_empty_take_about_the_iterations_of_one():
    _, alone, _ = on_few_cells()
    cells, (steps, *_), (gains, *_) = zip(*on_ranks(3, on_few_cells), strict=True)
    assert 0 in cells and gains.min() > 4
    # A plate's sweeps add up where the ranks overlap, which costs iterations.
    for (*counts, gap), (*expected, best), most in zip(steps, alone, (1.5, 2.5, 1.5, 2.5), strict=True):
        assert sum(counts) <= most * sum(expected) + 4 and gap == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(("width", "is_direct"), [(10, False), (60, False), (600, True)])
def test_only_a_sheet_is_factorised_at_any_size(width, is_direct):
    operator = operator_for(plate(width), 3)
    strategy = hc.Solver().for_galerkin(operator._shape, 10**6)
    assert (strategy.is_direct, strategy.with_stars) == (is_direct, width > 10)
    # Turning from factors to an iteration saves memory, which the forecast of the next step must know.
    assert (operator.memory_growth(1e3) < 1e3) == (width == 60)


def test_a_few_flat_cells_make_a_solid_thin_but_not_a_flow():
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (5, 1, 1)], (5, 1, 1))
    mesh.geometry.x[mesh.geometry.x > 4.5] = 20
    domain = hc.Domain(mesh)
    held = {"boundary": {"all": hc.Value(0)}}
    assert operator_for(hc.Elasticity(domain, mu=1, lam=1, **held), 3)._shape.is_thin
    assert not operator_for(hc.Stokes(domain, **held), 3)._shape.is_thin


def test_a_users_options_keep_a_thin_part_iterative():
    sheet = Shape(dim=3, is_scalar=False, has_pressure=False, is_thin=True, is_sheet=True)
    assert hc.Solver(petsc={"ksp_monitor": ""}).for_galerkin(sheet, 10**5) == (False, None, True)


def test_a_curved_flow_at_degree_2_iterates_to_the_gap_of_a_factorisation():
    domain = mapped_box(lambda x: x + 0.1 * np.sin(2 * x[..., ::-1]), (0, 0, 0), (3, 1, 1), (4, 2, 2))
    problem = hc.Stokes(domain, boundary={"xmin": hc.Pressure(1), **WALLS})
    (*iterations, gap), (*_, best) = (
        one_step(problem, solver, degree=2) for solver in (ITERATIVE, hc.Solver("direct"))
    )
    assert max(iterations) <= 30 and gap == pytest.approx(best, rel=0.03)
