import basix
import numpy as np
import pytest
from scipy.linalg import eigh

from hypercircle.degrees import DEGREES, KORN_OF_RIGID_MOTIONS
from hypercircle.fem import reference
from hypercircle.mesh.simplex import CELL_TYPES, legendre, quadrature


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
    coarse, fine = (ritz_values(dim, {2: 16, 3: 9}[dim] - less, pair_degree) for less in (1, 0))
    assert fine == pytest.approx(coarse, rel=1.5e-2)
    margins = (DEGREES[pair_degree].korn(dim) if pair_degree else KORN_OF_RIGID_MOTIONS[dim]) / fine
    assert np.all((margins > 1.05) & (margins < 1.2))
