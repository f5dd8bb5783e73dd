"""The spaces and the two solves of the Galerkin pair, against DOLFINx and against fields that the spaces hold."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector
from manufactured import LAMBDA, MU, distorted_box
from pairs import galerkin_pairs, galerkin_solution

import hypercircle as hc
from hypercircle.degrees import DEGREES
from hypercircle.fem.rules import cell_rule
from hypercircle.methods.galerkin.facet_nodes import FacetNodes
from hypercircle.methods.galerkin.operator import galerkin_spaces
from hypercircle.methods.system import MOST_ROUNDS, Residual

EXACT = hc.Solver("direct", rtol=1e-12)
HELD = {"xmin": hc.Value(0)}


def test_the_batches_hold_each_cell_once_and_are_of_one_material_and_shape(degree):
    domain = annulus_sector((4, 4), region_of=lambda centroids: 1 + (centroids[:, 0] > 1.5))
    problem = hc.Poisson(domain, materials={1: {"conductivity": 1}, 2: {"conductivity": 5}}, boundary=HELD)
    spaces = galerkin_spaces(problem.model, DEGREES[degree])
    batches = spaces.batches_of(np.arange(spaces.owned), 5)
    assert sorted(np.concatenate([batch.cells for batch in batches])) == list(range(32))
    for batch in batches:
        radii = np.linalg.norm(batch.mapping.simplices.at(np.full((1, 3), 1 / 3))[:, 0], axis=1)
        assert len(batch.cells) <= 5 and np.all((radii > 1.5) == (batch.material.modulus == 5))
        assert np.all(np.isin(batch.cells, domain.curved.cells) == batch.mapping.is_curved)
    assert spaces.volumes.sum() == pytest.approx(3 * np.pi / 4, rel=1e-4)


def test_a_node_keeps_the_directions_that_all_its_supports_leave_free(degree):
    angle = np.pi / 3
    boundary = {("ymin", "ymax"): hc.Roller(), "xmin": hc.Value(("free", 0))}
    problem = hc.Elasticity(annulus_sector((2, 2), angle=angle), mu=1, lam=1, boundary=boundary)
    nodes = galerkin_spaces(problem.model, DEGREES[degree]).nodes
    x, y = nodes.positions.T
    along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([1.0, 0])
    on_roller, on_others = np.abs(y - x * np.tan(angle)) < 1e-9, (y < 1e-9) | (np.hypot(x, y) < 1.01)
    expected = np.tile(np.eye(2), (len(x), 1, 1))
    expected[on_roller], expected[on_others] = np.outer(along, along), np.outer(across, across)
    expected[on_roller & on_others] = 0
    assert (on_roller & on_others).sum() == 1 and nodes.free[:] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_both_cells_of_a_facet_agree_on_the_places_of_its_nodes(dim, degree):
    problem = hc.Poisson(distorted_box(dim, 2), boundary=HELD)
    nodes = FacetNodes(galerkin_spaces(problem.model, DEGREES[degree]))
    assert nodes.dofmap.count == problem.dofs * {2: degree, 3: degree * (degree + 1) // 2}[dim]
    assert nodes.positions[nodes.dofmap.of_cell] == pytest.approx(nodes.points @ problem.domain.geometry.corners)


def test_v_is_the_solution_that_dolfinx_finds_in_its_lagrange_space(degree):
    lam, domain = LAMBDA["elasticity"], distorted_box(2, 3)
    boundary = {**HELD, "xmax": hc.Flux(("y", 1)), "ymax": hc.Spring(stiffness=4)}
    found = galerkin_pairs(hc.Elasticity(domain, mu=MU, lam=lam, f=("x * y", 2), boundary=boundary), degree, EXACT).u

    V = found.function_space
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    on_xmax, on_ymax = (ufl.conditional(x[axis] > 1 - 1e-9, 1, 0) for axis in range(2))
    a = (2 * MU * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lam * ufl.div(u) * ufl.div(v)) * ufl.dx
    a += on_ymax * 4 * ufl.inner(u, v) * ufl.ds
    L = (x[0] * x[1] * v[0] + 2 * v[1]) * ufl.dx + on_xmax * (x[1] * v[0] + v[1]) * ufl.ds
    free = np.repeat(V.tabulate_dof_coordinates()[:, 0] > 1e-9, 2)
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_dense()[free][:, free]
    expected = np.linalg.solve(matrix, dolfinx.fem.assemble_vector(dolfinx.fem.form(L)).array[free])
    assert found.x.array[free] == pytest.approx(expected, abs=1e-10) and np.abs(found.x.array[~free]).max() < 1e-15


def test_tau_is_the_solution_that_dolfinx_finds_by_the_mixed_method_with_bdm(degree):
    problem = hc.Poisson(distorted_box(2, 3), conductivity=3, f=2, boundary={"all": hc.Value("x * y")})
    found = galerkin_pairs(problem, degree, EXACT).stress

    mesh = problem.domain.mesh
    elements = [basix.ufl.element("BDM", "triangle", degree - 1), basix.ufl.element("DG", "triangle", degree - 2)]
    W = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (tau, u), (y, v), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    a = (ufl.inner(tau, y) / 3 + u * ufl.div(y) + ufl.div(tau) * v) * ufl.dx
    L = x[0] * x[1] * ufl.dot(y, ufl.FacetNormal(mesh)) * ufl.ds - 2 * v * ufl.dx
    both, expected = dolfinx.fem.Function(W), found.copy()
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_dense()
    both.x.array[:] = np.linalg.solve(matrix, dolfinx.fem.assemble_vector(dolfinx.fem.form(L)).array)
    expected.interpolate(both.sub(0).collapse())
    assert found.x.array == pytest.approx(expected.x.array, abs=1e-9)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_both_solves_find_poiseuilles_flow_and_its_pressure(method, degree):
    boundary = {("ymin", "ymax"): hc.Value(0), "xmin": hc.Pressure(2), "xmax": hc.Pressure(0)}
    problem, rule = hc.Stokes(distorted_box(2, 3), boundary=boundary), cell_rule(2, 3, split=True)
    v, _, tau = galerkin_pairs(problem, degree, hc.Solver(method, rtol=1e-11)).evaluate(rule.points)
    x, y = np.moveaxis(rule.points @ problem.domain.geometry.corners, 2, 0)
    assert v == pytest.approx(np.dstack([y * (1 - y), 0 * y]), abs=1e-8)
    assert tau.reshape(*x.shape, 4) == pytest.approx(np.dstack([2 * x - 2, 1 - 2 * y, 0 * x, 2 * x - 2]), abs=1e-7)


def test_a_solver_that_does_not_lower_the_residual_is_an_error(degree):
    idle = hc.Solver("iterative", petsc={"ksp_type": "preonly", "pc_type": "none"})
    with pytest.raises(hc.SolverError, match="stalled"):
        hc.solve_discrete(hc.Poisson(distorted_box(2, 8), f=1, boundary=HELD), solver=idle, degree=degree)


def test_a_residual_that_a_sound_solver_cannot_lower_ends_the_solve_at_once(degree):
    problem = hc.Poisson(distorted_box(2, 3), f=1, boundary=HELD)
    operator = (galerkin_solution(problem, 3) if degree == 3 else hc.solve_discrete(problem)).operator
    equations = operator._equations(problem.projected_data(operator.spaces.project.degree)[0], None)
    stuck, rounds = equations.residual(), []
    equations.residual = lambda: rounds.append(None) or Residual(*stuck)
    with operator:
        operator._system().converge(equations, rtol=1e-8)
    assert len(rounds) == 2 < MOST_ROUNDS
