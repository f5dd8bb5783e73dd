"""Each cell matrix that NumPy and C compute, against the same thing as a UFL form that DOLFINx assembles."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import ufl
from curved_domains import mapped_box
from one_cell import OneCell

import hypercircle as hc
from hypercircle.degrees import DEGREES
from hypercircle.fem import reference
from hypercircle.fem.elements import divergence_inverse, stress_element
from hypercircle.mesh.simplex import legendre
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.methods.galerkin.assembly import spring_matrices
from hypercircle.methods.galerkin.auxiliary_space import linear_stiffness
from hypercircle.methods.galerkin.dual_cells import DualCells
from hypercircle.methods.galerkin.operator import galerkin_spaces
from hypercircle.methods.galerkin.primal_cells import INTERIOR_PENALTY, Condensation, CondensedCells, PrimalCells

pytestmark = pytest.mark.slow

MU, NU = 1.3, 0.7
KAPPA = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.1], [0.2, -0.1, 1.5]])
LAMBDA = {"elasticity": 2.0, "rubber": 130.0}
SPRING, NORMAL_SPRING = (3.0, 5.0, 7.0), 11.0
# The tables know no dimension or degree by name. The degree 2 in 3D has the facet bubbles.
SIZES = pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2), (2, 5)])
SHAPES = pytest.mark.parametrize("shape", ["straight", "curved"])


def warped(points):
    """Skews the box, and bends its half beyond x = 1."""
    skewed = points + 0.3 * np.roll(points, 1, axis=-1)
    return skewed + 0.1 * np.maximum(points[..., :1] - 1, 0) * np.sin(2 * np.roll(points, 1, axis=-1) + 1)


@cache
def problem_of(kind, dim):
    domain = mapped_box(warped, [0] * dim, [2, 1, 1][:dim], [2, 1, 1][:dim])
    held = {"xmin": hc.Value(0)}
    if kind == "poisson":
        return hc.Poisson(domain, conductivity=KAPPA[:dim, :dim], boundary=held)
    if kind == "stokes":
        return hc.Stokes(domain, viscosity=NU, boundary=held)
    loads = {"f": ["x", 2, "y"][:dim], "F": (1 + np.eye(dim)).tolist()}
    boundary = {**held, "xmax": hc.Spring(stiffness=SPRING[:dim], normal=NORMAL_SPRING)}
    return hc.Elasticity(domain, mu=MU, lam=LAMBDA[kind], boundary=boundary, **loads)


def spaces_and_batch(kind, dim, degree, shape):
    spaces = galerkin_spaces(problem_of(kind, dim).model, DEGREES[degree])
    return spaces, next(batch for batch in spaces.batches if batch.mapping.is_curved == (shape == "curved"))


def model_degree(spaces):
    return max(2 * spaces.degree - 1, 2 * spaces.element.top - 2)


def stress_of(kind, cell, gradient):
    """The law, without lambda where the pressure is an unknown."""
    if kind == "poisson":
        return gradient * cell.constant(KAPPA[: cell.dim, : cell.dim])
    if kind == "stokes":
        return NU * gradient
    lam = cell.constant(LAMBDA[kind] * (kind == "elasticity"))
    return 2 * MU * ufl.sym(gradient) + lam * ufl.tr(gradient) * ufl.Identity(cell.dim)


def strain_of(kind, cell, stress):
    """The inverse of the whole law. A skew part, which curved cells leave until later, counts as shear."""
    if kind == "poisson":
        return stress * cell.constant(np.linalg.inv(KAPPA[: cell.dim, : cell.dim]))
    if kind == "stokes":
        return ufl.dev(stress) / NU
    share = cell.constant(LAMBDA[kind] / (2 * MU + cell.dim * LAMBDA[kind]))
    return (stress - share * ufl.tr(stress) * ufl.Identity(cell.dim)) / (2 * MU)


def nodal_basis(element, frame):
    """phi_n J e_i, for each node n and component i."""
    return lambda points: np.einsum("pn,ji->nipj", element.values(points), frame).reshape(-1, len(points), len(frame))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def assert_close(found, expected):
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


@SIZES
@SHAPES
@pytest.mark.parametrize("kind", ["poisson", "elasticity"])
def test_the_stiffness_of_v(kind, dim, degree, shape):
    spaces, batch = spaces_and_batch(kind, dim, degree, shape)
    cell = OneCell(batch.mapping.simplices, 0, degree, split=False)
    u, v = arguments(cell.space((spaces.components,)))
    form = ufl.inner(stress_of(kind, cell, ufl.grad(u)), ufl.grad(v)) * cell.dx(model_degree(spaces))
    basis = nodal_basis(spaces.element, batch.mapping.frame[0])
    assert_close(PrimalCells(spaces, batch).matrices()[0], cell.assemble(form, basis, basis))


@SIZES
def test_the_loads_on_v(dim, degree):
    spaces, batch = spaces_and_batch("elasticity", dim, degree, "straight")
    cell = OneCell(batch.mapping.simplices, 0, degree, split=False)
    v, x = ufl.TestFunction(cell.space((dim,))), ufl.SpatialCoordinate(cell.mesh)
    f, F = ufl.as_vector([x[0], 2, x[1]][:dim]), cell.constant(1 + np.eye(dim))
    form = (ufl.inner(f, v) + ufl.inner(F, ufl.grad(v))) * cell.dx(2 * degree)
    loads = PrimalCells(spaces, batch).loads(problem_of("elasticity", dim).projected_data(DEGREES[degree])[0])
    assert_close(loads.on_nodes[0], cell.assemble(form, nodal_basis(spaces.element, batch.mapping.frame[0])))


@SIZES
@SHAPES
@pytest.mark.parametrize("kind", ["stokes", "rubber"])
def test_the_stiffness_of_v_with_the_interior_fields_and_the_varying_pressure_condensed(kind, dim, degree, shape):
    spaces, batch = spaces_and_batch(kind, dim, degree, shape)
    top, frame = spaces.element.top, batch.mapping.frame[0]
    cell = OneCell(batch.mapping.simplices, 0, top, split=True)
    (u, v), q, dx = arguments(cell.space((dim,))), ufl.TestFunction(cell.space()), cell.dx(model_degree(spaces))

    def basis(points):
        interior = divergence_inverse(dim, top).of_legendre(points)[1:, :, :dim] @ frame.T
        return np.concatenate([nodal_basis(spaces.element, frame)(points), interior])

    def modes(points):
        return legendre(points, top - 1).T[..., None]

    K = cell.assemble(ufl.inner(stress_of(kind, cell, ufl.grad(u)), ufl.grad(v)) * dx, basis, basis)
    divergences = cell.assemble(q * ufl.div(u) * dx, modes, basis)
    volume, *integrals = cell.assemble(q * dx, modes)
    # The pressure's modes have no mean. Their mass matrix is taken for that of a straight cell.
    D = divergences[1:] - np.outer(integrals, divergences[0]) / volume
    mass = spaces.volumes[batch.cells[0]] * np.eye(len(D))
    nodal = len(K) - len(D)
    K[nodal:, nodal:] += INTERIOR_PENALTY * {"stokes": NU, "rubber": 2 * MU}[kind] * mass
    whole = np.block([[K, -D.T], [-D, -mass / LAMBDA.get(kind, np.inf)]])
    kept, inner = slice(nodal), slice(nodal, None)
    expected = whole[kept, kept] - whole[kept, inner] @ np.linalg.solve(whole[inner, inner], whole[inner, kept])
    found = CondensedCells(spaces, batch, Condensation.empty(spaces)).matrices()[0]
    # On curved tetrahedra the rule misses the volume by a little.
    assert np.abs(found - expected).max() < (1e-5 if shape == "curved" else 1e-9) * np.abs(expected).max()


@SIZES
@SHAPES
@pytest.mark.parametrize("kind", ["poisson", "stokes", "elasticity", "rubber"])
def test_the_stiffness_of_a_cell_on_the_displacements_of_its_facets(kind, dim, degree, shape):
    spaces, batch = spaces_and_batch(kind, dim, degree, shape)
    components, frame = spaces.components, batch.mapping.frame[0]
    element = stress_element(dim, components, degree, spaces.discretisation.symmetric)
    cell = OneCell(batch.mapping.simplices, 0, degree, split=element.symmetric)
    dx = cell.dx(model_degree(spaces))

    # Piola's transform, from the regular simplex. The basis holds J already.
    DF = ufl.inv(ufl.grad(cell.function((dim,), lambda points: points @ reference.corners(dim))))
    measure = abs(ufl.det(DF)) * {2: 3**0.5 / 4, 3: 2**0.5 / 12}[dim]
    y, z = (each * DF.T / measure for each in arguments(cell.space((components, dim))))

    def stresses(points):
        values = element.values(points)[: element.skew.stop].reshape(-1, len(points), components, dim)
        return (frame @ values).reshape(len(values), len(points), -1)

    def displacements_on(side):
        """J^-T e_i times each of the facet's basis functions, continued into the cell."""

        def basis(points):
            on_facet = np.delete(points, side, axis=1) + points[:, side, None] / dim
            return nodal_basis(element.facet_element, np.linalg.inv(frame).T)(on_facet)

        return basis

    A = cell.assemble(ufl.inner(strain_of(kind, cell, y), z) * dx, stresses, stresses)
    work = ufl.inner(z * ufl.FacetNormal(cell.mesh), ufl.TrialFunction(cell.space((components,))))
    K = np.hstack([cell.assemble(work * cell.ds(k, 2 * degree), stresses, displacements_on(k)) for k in range(dim + 1)])
    if kind in ("stokes", "rubber"):
        modulus = {"stokes": NU, "rubber": 2 * MU}[kind]
        t = cell.assemble(ufl.tr(z) * dx, stresses) / modulus
        A += np.outer(t, t) / (dim * spaces.volumes[batch.cells[0]] / modulus)
        K = np.column_stack([K, -t])
    unknowns = np.eye(len(A))
    if element.symmetric:
        # The skew part is orthogonal to the polynomials of degree k - 1.
        def tests(points):
            return np.kron(legendre(points, degree - 1).T[:, :, None], np.eye(dim * dim)[:, None])

        skew = ufl.inner(ufl.skew(y), ufl.TestFunction(cell.space((dim, dim)))) * cell.dx(3 * degree)
        unknowns = scipy.linalg.null_space(cell.assemble(skew, tests, stresses), 1e-10)
        assert unknowns.shape[1] == element.balanced.stop
    A, K = unknowns.T @ A @ unknowns, unknowns.T @ K
    expected = K.T @ np.linalg.solve(A, K)
    found = DualCells(spaces, element, batch).condense()
    if kind in ("stokes", "rubber"):
        capacity = dim * spaces.volumes[batch.cells[0]] / modulus
        assert_close(found.couplings[0], expected[-1, :-1].reshape(-1, components) @ frame.T)
        assert_close(capacity - found.compliances[0], expected[-1, -1])
        expected = expected[:-1, :-1]
    assert_close(found.matrices[0], expected)


@SIZES
@SHAPES
@pytest.mark.parametrize("kind", ["poisson", "stokes", "elasticity", "rubber"])
def test_the_forces_of_v_without_a_matrix_are_those_of_its_stiffness(kind, dim, degree, shape):
    spaces, batch = spaces_and_batch(kind, dim, degree, shape)
    cells = PrimalCells(spaces, batch)
    if batch.material.has_pressure:
        cells = CondensedCells(spaces, batch, Condensation.empty(spaces))
    values = np.random.default_rng(0).normal(size=(spaces.nodes.dofmap.count, spaces.components))
    pulled = batch.mapping.pull(values[spaces.nodes.dofmap.of_cell[batch.cells]]).reshape(len(batch.cells), -1)
    expected = np.matvec(cells.matrices(), pulled)
    assert_close(cells.forces(values), expected)


@pytest.mark.parametrize("kind", ["poisson", "elasticity"])
def test_the_stiffness_of_the_coarse_space_is_that_of_the_chord_cell(kind):
    spaces, batch = spaces_and_batch(kind, 2, 3, "curved")
    cell = OneCell(cell_simplices(spaces.discretisation.domain, batch.cells, 1), 0, 3, split=False)
    u, v = arguments(cell.space((spaces.components,)))
    form = ufl.inner(stress_of(kind, cell, ufl.grad(u)), ufl.grad(v)) * cell.dx(model_degree(spaces))
    basis = nodal_basis(lagrange(2, 1), np.eye(spaces.components))
    assert_close(linear_stiffness(spaces, batch)[0], cell.assemble(form, basis, basis))


@SIZES
def test_the_matrix_of_springs_on_a_curved_facet(dim, degree):
    spaces, _ = spaces_and_batch("elasticity", dim, degree, "curved")
    boundary = spaces.discretisation.boundary
    facet = boundary.sprung[0]
    cell = OneCell(spaces.project.cells, boundary.cells[facet], degree, split=False)
    (u, v), n = arguments(cell.space((dim,))), ufl.FacetNormal(cell.mesh)
    K = cell.constant(np.diag(SPRING[:dim])) + NORMAL_SPRING * ufl.outer(n, n)
    form = ufl.inner(K * u, v) * cell.ds(boundary.sides[facet], spaces.facet_degree)
    basis = nodal_basis(spaces.element, np.eye(dim))
    found = spring_matrices(spaces, spaces.nodes, np.array([0]))[0]
    assert boundary.is_curved[facet] and np.abs(found - cell.assemble(form, basis, basis)).max() < 1e-8 * found.max()
