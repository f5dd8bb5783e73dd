"""The regular simplex with unit edges, its barycentric split, and polynomials on both.

Points are barycentric coordinates [point, corner], integrals are means, and `dim` is the simplex's dimension.
Piece p of the split has the centroid in vertex p's place, so it holds the points whose least coordinate is the p-th.
"""

from functools import cache

import basix
import numpy as np

from hypercircle.mesh.simplex import CELL_TYPES, Lagrange, polynomial_count, quadrature
from hypercircle.mesh.topology import facet_corners

# A node's coordinate below this is a zero with round-off.
ZERO_COORDINATE = 1e-9
# So is a singular value of a reference matrix, below this share of the largest.
RANK_TOLERANCE = 1e-10
# The highest degree of the `modes`. The Crouzeix-Raviart pair's tables use them up to degree 2.
MODES_DEGREE = 3


@cache
def corners(dim: int) -> np.ndarray:
    """[vertex, axis], with vertex 0 at the origin."""
    # Unit edges at 60° to each other have these inner products.
    edge_products = (1 + np.eye(dim)) / 2
    return np.vstack([np.zeros(dim), np.linalg.cholesky(edge_products)])


@cache
def gradients(dim: int) -> np.ndarray:
    """[vertex, axis]: ∇λ of the barycentric coordinates."""
    vandermonde = np.column_stack([np.ones(dim + 1), corners(dim)])
    return np.linalg.inv(vandermonde)[1:].T


def facet_bubbles(points: np.ndarray) -> np.ndarray:
    """[point, facet]: the product of the coordinates of the facet's corners, at these `points`."""
    dim = points.shape[1] - 1
    return points[:, facet_corners(dim)].prod(axis=2)


@cache
def pieces(dim: int) -> np.ndarray:
    """[piece, corner]: the corners of the split's pieces, as points."""
    split = np.tile(np.eye(dim + 1), (dim + 1, 1, 1))
    each = np.arange(dim + 1)
    split[each, each] = 1 / (dim + 1)
    return split


def split_quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, piece after piece, and weights that are exact up to `degree` on each piece."""
    local_points, local_weights = quadrature(dim, degree)
    points = (local_points @ pieces(dim)).reshape(-1, dim + 1)
    weights = np.tile(local_weights, dim + 1) / (dim + 1)
    return points, weights


class SplitLagrange:
    """Continuous nodal polynomials of a `degree` on the split."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim = dim
        self._local = Lagrange(dim, degree)
        self.nodes, self._nodes_of_piece = _split_nodes(self._local.nodes, degree)
        self.interior = self.nodes.min(axis=1) > ZERO_COORDINATE  # whether each node lies off the cell's boundary

    def tabulate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [point, node] and gradients [point, node, axis] at these `points`."""
        piece, local_points = _locate(points)
        local_values, along_edges = self._local.tabulate(local_points)
        # [piece, corner, axis]: the gradients of each piece's own barycentric coordinates.
        local_gradients = np.linalg.inv(pieces(self.dim)).swapaxes(1, 2) @ gradients(self.dim)

        rows = np.arange(len(points))[:, None]
        columns = self._nodes_of_piece[piece]
        values = np.zeros((len(points), len(self.nodes)))
        values[rows, columns] = local_values
        slopes = np.zeros((len(points), len(self.nodes), self.dim))
        slopes[rows, columns] = along_edges @ local_gradients[piece, 1:]
        return values, slopes


def modes(points: np.ndarray) -> np.ndarray:
    """[point, mode] of an orthonormal basis: the constant, the rest of P1, then P1, P2 and P3 on the split."""
    dim = points.shape[1] - 1
    return _piecewise_legendre(points) @ _mode_coefficients(dim)


def mode_count(dim: int, degree: int, split: bool) -> int:
    """How many leading `modes` span the polynomials of a `degree`, on the `split` or else, up to 1, on the cell."""
    piece_count = dim + 1 if split else 1
    return polynomial_count(dim, degree) * piece_count


@cache
def linear_modes(dim: int) -> np.ndarray:
    """The matrix [mode, vertex] from a linear function's corner values to its modes."""
    points, weights = split_quadrature(dim, 2)
    return (modes(points)[:, : dim + 1].T * weights) @ points


def _split_nodes(local_nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes of all pieces, and the number among them [piece, local node] of each piece's own."""
    dim = local_nodes.shape[1] - 1
    nodes = (local_nodes @ pieces(dim)).reshape(-1, dim + 1)
    # All coordinates are multiples of 1 / (degree (dim + 1)), so these integers tell equal nodes.
    lattice = np.rint(nodes * degree * (dim + 1)).astype(int)
    _, first, numbers = np.unique(lattice, return_index=True, return_inverse=True, axis=0)
    return nodes[first], numbers.reshape(dim + 1, -1)


def _locate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece that holds each point, and the point's barycentric coordinates in that piece."""
    piece = points.argmin(axis=1)
    least = points.min(axis=1)
    local_points = points - least[:, None]
    local_points[np.arange(len(points)), piece] = points.shape[1] * least
    return piece, local_points


def _piecewise_legendre(points: np.ndarray) -> np.ndarray:
    """[point, (polynomial, piece)]: orthogonal, and ordered by degree since Basix's polynomials are."""
    dim = points.shape[1] - 1
    piece, local_points = _locate(points)
    values = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, CELL_TYPES[dim], MODES_DEGREE, np.ascontiguousarray(local_points[:, 1:])
    ).T
    is_in_piece = np.eye(dim + 1)[piece]
    return (values[:, :, None] * is_in_piece[:, None]).reshape(len(points), -1)


@cache
def _mode_coefficients(dim: int) -> np.ndarray:
    """[function of `_piecewise_legendre`, mode]: normalise them, and rotate the linear ones so that P1 comes first."""
    points, weights = split_quadrature(dim, 2 * MODES_DEGREE)
    piecewise = _piecewise_legendre(points)
    norms = np.sqrt(weights @ piecewise**2)

    p1 = np.column_stack([np.ones(len(points)), points[:, 1:]])
    p1_coefficients = (piecewise / norms).T @ (weights[:, None] * p1)
    linear = mode_count(dim, 1, split=True)
    Q, R = np.linalg.qr(p1_coefficients[:linear], mode="complete")
    rotation = np.eye(len(norms))
    # The sign makes the first mode 1, and not -1.
    rotation[:linear, :linear] = Q * np.sign(R[0, 0])
    return rotation / norms[:, None]
