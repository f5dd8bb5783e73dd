"""The local moves of the tightening, and the C kernels against dense matrices of the gap in NumPy."""

from functools import cache

import numpy as np
import pytest
from manufactured import distorted_box

import hypercircle as hc
from hypercircle.fem.rules import Rule
from hypercircle.methods.crouzeix_raviart.dual_minimisation import DualMinimisation
from hypercircle.methods.crouzeix_raviart.primal_minimisation import PrimalMinimisation
from hypercircle.methods.crouzeix_raviart.schwarz import AdditiveSchwarz
from hypercircle.methods.crouzeix_raviart.tractions import vertex_forces
from hypercircle.runtime import native

EQUATIONS = {
    "poisson": (hc.Poisson, {"conductivity": 3}),
    "stokes": (hc.Stokes, {"viscosity": 2}),
    "elasticity": (hc.Elasticity, {"mu": 2, "lam": 3}),
    "rubber": (hc.Elasticity, {"mu": 2, "lam": 100}),
}
BOTH_DIMENSIONS = pytest.mark.parametrize("dim", [2, 3])
EVERY_KIND = pytest.mark.parametrize("kind", EQUATIONS)


@cache
def zero_pair(kind, dim):
    """More cells than a vector has lanes, and no multiple of that."""
    equation, material = EQUATIONS[kind]
    problem = equation(distorted_box(dim, {2: (3, 3), 3: (2, 1, 1)}[dim]), boundary={"xmin": hc.Value(0)}, **material)
    return hc.reconstruct(hc.solve_discrete(problem)).pair.unknowns


def minimisation_of(pair, field):
    if field == "tau":
        return DualMinimisation(pair.stresses)
    return PrimalMinimisation(pair.displacements)


def random_move(minimisation):
    return np.random.default_rng(0).normal(size=len(minimisation.is_free)) * minimisation.is_free


def gap_matrix(pair, minimisation):
    columns = []
    for move in np.eye(len(minimisation.is_free)):
        moved = minimisation.moved(pair, move)
        [batch] = pair.batches
        columns.append((moved.mismatch(batch).T * pair.discretisation.geometry.volumes**0.5).ravel())
    return np.array(columns) @ np.transpose(columns)


@EVERY_KIND
@BOTH_DIMENSIONS
def test_moves_of_tau_keep_each_cell_in_balance_and_the_given_tractions(kind, dim):
    pair = zero_pair(kind, dim)
    dual, discretisation = minimisation_of(pair, "tau"), pair.discretisation
    moments = dual.moved(pair, random_move(dual)).moments
    forces, boundary = vertex_forces(discretisation, moments), discretisation.boundary
    assert np.abs(moments).max() > 1 and np.abs(forces.sum(axis=1)).max() < 1e-12
    assert np.abs(moments[boundary.facet_dofs] * ~boundary.dirichlet[:, None]).max() < 1e-12
    if discretisation.symmetric:
        torques = forces.swapaxes(1, 2) @ discretisation.geometry.corners
        assert np.abs(torques - torques.swapaxes(1, 2)).max() < 1e-12


@EVERY_KIND
@BOTH_DIMENSIONS
def test_moves_of_v_keep_the_prescribed_values(kind, dim):
    pair = zero_pair(kind, dim)
    primal = minimisation_of(pair, "v")
    moved = primal.moved(pair, random_move(primal))
    discretisation = pair.discretisation
    points = np.full((dim + 1, dim + 1), 1 / dim) - np.eye(dim + 1) / dim  # the facets' centres
    [batch] = pair.batches
    values = np.abs(moved.primal().on(batch).at(batch.mapping.at(Rule(points)))[0]).max(axis=2)
    assert np.array_equal(values < 1e-12, (points @ discretisation.geometry.corners)[..., 0] < 1e-12)


@pytest.mark.parametrize(
    ("kind", "field"),
    [("poisson", "v"), ("elasticity", "v"), ("rubber", "v"), ("poisson", "tau"), ("stokes", "tau"), ("rubber", "tau")],
)
@BOTH_DIMENSIONS
def test_the_kernels_multiply_and_solve_on_patches_as_dense_matrices_do(kind, field, dim):
    pair = zero_pair(kind, dim)
    minimisation = minimisation_of(pair, field)
    schwarz, matrix = AdditiveSchwarz(minimisation), gap_matrix(pair, minimisation) / minimisation.unit
    move = random_move(minimisation)
    image, curvature = schwarz.apply(move)
    assert np.abs(image - matrix @ move).max() < 1e-5 * np.abs(image).max()
    assert curvature == pytest.approx(move @ matrix @ move, rel=1e-5)

    expected = np.zeros(len(move))
    for star in range(minimisation.stars.owned):
        cells, places = np.nonzero(minimisation.stars.of_cell == star)
        patch = np.unique(minimisation.dofs[cells[:, None], minimisation.near[places]])
        patch = patch[minimisation.is_free[patch]]
        expected[patch] += np.linalg.lstsq(matrix[np.ix_(patch, patch)], image[patch], rcond=1e-9)[0]
    # A patch can be singular, so the two are compared by their energy.
    error = schwarz.precondition(image)[0] - expected
    assert error @ matrix @ error < 1e-7 * (expected @ matrix @ expected)


@pytest.mark.parametrize(
    ("unknowns", "nodes", "components", "entries"), [(60, 18, 3, 9), (54, 20, 3, 9), (6, 6, 1, 4), (8, 2, 4, 16)]
)
def test_cells_that_the_stack_cannot_hold_are_refused(unknowns, nodes, components, entries):
    nothing = np.empty(0)
    native.call("apply_cells", (54, 18, 3, 1, 9), 0, nothing, nothing)
    with pytest.raises(MemoryError):
        native.call("apply_cells", (unknowns, nodes, components, 1, entries), 0, nothing, nothing)


@pytest.mark.parametrize(("unknowns", "nodes", "components"), [(17, 7, 3), (16, 8, 3), (9, 4, 2)])
def test_stars_that_the_stack_cannot_hold_are_refused(unknowns, nodes, components):
    def factor(unknowns, nodes, components):
        cells, stars = (1, 1, components, 1, components**2), (1, unknowns, 0, nodes)
        batches = (np.empty(0, dtype) for dtype in (np.int64, np.int64, np.int32, np.int32, np.float32))
        native.call("factor_patches", cells, stars, (), 0, 1, 0.0, *batches)

    factor(16, 7, 3)
    with pytest.raises(MemoryError):
        factor(unknowns, nodes, components)
