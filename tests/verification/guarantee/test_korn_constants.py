import basix
import numpy as np
import pytest
from scipy.linalg import eigh

from hypercircle.degrees import DEGREES, KORN_OF_RIGID_MOTIONS
from hypercircle.estimator.inequalities import KORN_OF_ROTATIONS, poincare_constants
from hypercircle.fem import reference
from hypercircle.mesh.simplex import CELL_TYPES, legendre, polynomial_count, quadrature


def ritz_values(dim, degree, pair_degree):
    """The largest ratios of a field's remainder, in the cell and on a facet, to its strain."""
    points, weights = quadrature(dim, 2 * degree)
    on_facet, facet_weights = quadrature(dim - 1, 2 * degree)
    standard, units = basix.PolysetType.standard, np.eye(dim)
    table = basix.polynomials.tabulate_polynomial_set(CELL_TYPES[dim], standard, degree, 1, points[:, 1:].copy())
    table /= table[0, 0, 0]
    slopes = np.einsum("knq,ka,ij->niqja", table[1:] * weights**0.5, reference.gradients(dim)[1:], units)
    strains = ((slopes + slopes.swapaxes(3, 4)) / 2).reshape(len(slopes) * dim, -1)
    values, traces = table[0].T, legendre(np.pad(on_facet, ((0, 0), (0, 1))), degree)
    if pair_degree is None:
        places = (values.T * weights) @ points @ reference.corners(dim)
        turns = [
            np.outer(places[:, a], units[b]) - np.outer(places[:, b], units[a]) for a in range(dim) for b in range(a)
        ]
        rigid = np.linalg.qr(np.column_stack([np.eye(len(strains))[:, :dim], *map(np.ravel, turns)]))[0]
        rest = np.eye(len(strains)) - rigid @ rigid.T
        masses = rest, rest @ np.kron((traces.T * facet_weights) @ traces, units) @ rest
    else:
        masses = []
        for where, its_weights, fields in ((points, weights, values), (on_facet, facet_weights, traces)):
            low = legendre(where, pair_degree - 1)
            rough = fields - low @ (low.T * its_weights) @ fields
            masses.append(np.kron((rough.T * its_weights) @ rough, units))
    stiffness = strains @ strains.T + 1e-7 * np.eye(len(strains))  # rigid motions have no remainder either
    return np.sqrt([eigh(mass, stiffness, eigvals_only=True)[-1] for mass in masses])


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("pair_degree", [*DEGREES, None])
def test_the_constants_lie_a_margin_above_converged_ritz_values(dim, pair_degree):
    ritz_degree = 16 if dim == 2 else max(9, 7 + (pair_degree or 0))
    coarse, fine = (ritz_values(dim, ritz_degree - less, pair_degree) for less in (1, 0))
    assert fine == pytest.approx(coarse, rel=1.5e-2)
    margins = (DEGREES[pair_degree].korn(dim) if pair_degree else KORN_OF_RIGID_MOTIONS[dim]) / fine
    assert np.all((margins > 1.05) & (margins < 1.2))


def slopes_on(corners, degree):
    """[function, point, axis], of the orthogonal polynomials but the constant, times the roots of the weights."""
    dim = len(corners) - 1
    points, weights = quadrature(dim, 2 * degree)
    standard = basix.PolysetType.standard
    table = basix.polynomials.tabulate_polynomial_set(CELL_TYPES[dim], standard, degree, 1, points[:, 1:].copy())
    gradients = np.linalg.inv((corners[1:] - corners[0]).T)
    return np.einsum("knq,ka->nqa", table[1:, 1:] / table[0, 0, 0] * weights**0.5, gradients), weights


def largest_ratio(over, under):
    """Of the norms of one combination of their rows."""
    over, under = over.reshape(len(over), -1), under.reshape(len(under), -1)
    vectors, sizes, _ = np.linalg.svd(under, full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    return np.linalg.norm((vectors[:, kept] / sizes[kept]).T @ over, 2)


def diameter(corners):
    return np.linalg.norm(corners[:, None] - corners, axis=2).max()


SHAPES = {
    "regular": reference.corners(3),
    "Kuhn's": np.tril(np.ones((4, 3)), -1),
    "flat": reference.corners(3) * [1, 1, 0.1],
    "needle": reference.corners(3) * [0.1, 0.1, 1],
    "triangle": reference.corners(2),
    "sliver": reference.corners(2) * [1, 0.05],
}


@pytest.mark.parametrize("aspect_ratio", [1, 3, 10])
def test_the_constant_of_rotations_lies_above_ritz_values_on_a_block(aspect_ratio):
    cell, standard = basix.CellType.hexahedron, basix.PolysetType.standard
    points, weights = basix.make_quadrature(cell, 12)
    table = basix.polynomials.tabulate_polynomial_set(cell, standard, 6, 1, points) * weights**0.5
    slopes = np.moveaxis(table[1:], 0, 2) * [1, 1, aspect_ratio]
    gradients = np.einsum("nqa,ij->nijaq", slopes, np.eye(3)).reshape(-1, 3, 3, len(weights))
    strains = (gradients + gradients.swapaxes(1, 2)) / 2
    rotations = gradients - strains
    monomials = [(points**powers).prod(axis=1) for powers in np.ndindex(3, 3, 3) if sum(powers) <= 2]
    quadratics = np.linalg.qr((monomials * weights**0.5).T)[0]
    rough = rotations - rotations @ quadratics @ quadratics.T
    assert 1.05 < np.dot(KORN_OF_ROTATIONS, [1, aspect_ratio]) / largest_ratio(rough, strains) < 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", range(5))
def test_poincares_constants_hold_and_are_not_far_off(shape, degree):
    corners, top = SHAPES[shape], 8
    dim = len(corners) - 1
    slopes, _ = slopes_on(corners, top)
    inside = np.eye(len(slopes))[:, polynomial_count(dim, degree) - 1 :]
    ratios = [largest_ratio(inside, slopes)]
    points, weights = quadrature(dim - 1, 2 * top)
    low = legendre(points, degree) * weights[:, None] ** 0.5
    for side in range(dim + 1):
        traces = legendre(np.insert(points, side, 0, axis=1), top).T[1:] * weights**0.5
        ratios.append(largest_ratio(traces - traces @ low @ low.T, slopes))
    margins = diameter(corners) * np.array(poincare_constants(dim, degree)) / [ratios[0], max(ratios[1:])]
    assert 1 < margins.min() < 2
