"""Boxes round straight or curved simplices, and their parts: edges, halves and centres.

A part of a curved simplex is a part of its chord, with the offsets of the same map at the part's own nodes.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from hypercircle.mesh.simplices import Simplices, lagrange
from hypercircle.mesh.topology import edge_corners
from hypercircle.quadrature.batches import ENCLOSED_AT_ONCE, runs

# The share of the way to the centroid by which `shrunk` moves a corner.
SHRINKAGE = 1e-9
# Smaller entries of a reference matrix are the round-off of zeros: where it comes from tabulating, and from inverting.
TABULATED_ZERO = 1e-13
INVERTED_ZERO = 1e-10


def boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends [simplex, axis] of the boxes round `corners[simplex, corner, axis]`."""
    by_corner = list(corners.swapaxes(0, 1))
    return np.minimum.reduce(by_corner), np.maximum.reduce(by_corner)


def bounding_boxes(simplices: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends [simplex, axis] of boxes that hold the `simplices`.

    A polynomial map stays in the convex hull of its Bernstein control points (Farin 1986).
    """
    if simplices.offsets is None:
        return boxes(simplices.corners)
    nodes = lagrange(simplices.dim, simplices.degree).nodes
    matrix = to_bernstein(simplices.dim, simplices.degree)
    lower, upper = np.empty((2, len(simplices), simplices.corners.shape[2]))
    for rows in runs(len(simplices), ENCLOSED_AT_ONCE, simplices):
        # [node, simplex, axis]. The chord's map is linear, so its control points are its nodes.
        control_points = np.tensordot(matrix, simplices.offsets[rows], (1, 1))
        control_points += np.tensordot(nodes, simplices.corners[rows], (1, 1))
        lower[rows] = control_points.min(axis=0)
        upper[rows] = control_points.max(axis=0)
    return lower, upper


@cache
def to_bernstein(dim: int, degree: int) -> np.ndarray:
    """The matrix from a polynomial's values at the Lagrange nodes to its Bernstein coefficients.

    The node α / n goes with B_α = n! λ^α / α!, for the `degree` n on a simplex of the dimension `dim` (Farin 1986).
    """
    nodes = lagrange(dim, degree).nodes
    multi_indices = np.rint(nodes * degree).astype(int)
    multinomials = [math.factorial(degree) / math.prod(map(math.factorial, alpha)) for alpha in multi_indices]
    vandermonde = (nodes[:, None] ** multi_indices).prod(axis=2) * multinomials
    matrix = np.linalg.inv(vandermonde)
    return np.where(np.abs(matrix) > INVERTED_ZERO, matrix, 0.0)


def shrunk(simplices: Simplices, share: float = SHRINKAGE) -> Simplices:
    """Slightly smaller simplices, so that a jump along a flat facet belongs to neither side.

    Args:
        simplices: Those to shrink.
        share: Of the way to the centroid, by which each corner moves. A negative one makes them grow.
    """
    corners = simplices.corners
    centroids = corners.mean(axis=1, keepdims=True)
    return replace(simplices, corners=corners + share * (centroids - corners))


def centres(simplices: Simplices) -> np.ndarray:
    """[simplex, axis]: the images of the reference centroid in the `simplices`."""
    centroid = np.full((1, simplices.dim + 1), 1 / (simplices.dim + 1))
    return simplices.at(centroid)[:, 0]


def edges_of(simplices: Simplices) -> Simplices:
    """All edges of the first of the `simplices`, then those of the second, and so on."""
    dim = simplices.dim
    axes = simplices.corners.shape[2]
    ends = edge_corners(dim)
    corners = simplices.corners[:, ends].reshape(-1, 2, axes)
    if simplices.offsets is None:
        return Simplices(corners, None, simplices.degree)
    edge_nodes = lagrange(1, simplices.degree).nodes
    nodes_in_simplex = np.concatenate(edge_nodes @ np.eye(dim + 1)[ends])
    offsets = lagrange(dim, simplices.degree).values(nodes_in_simplex) @ simplices.offsets
    return Simplices(corners, offsets.reshape(-1, len(edge_nodes), axes), simplices.degree)


def halves(
    simplices: Simplices, at_corners: np.ndarray, axes: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray | None]:
    """Bisect each simplex's longest edge. All first halves come before all second ones.

    Args:
        simplices: Those to bisect.
        at_corners: [simplex, corner, k]: the values of some linear functions, such as the coordinates.
        axes: A mask of those that count in a straight edge's length; by default, all.

    Returns:
        Those functions' values at the halves' corners, and the halves' offsets.
    """
    ends = edge_corners(simplices.dim)
    edge_vectors = simplices.corners[:, ends[:, 0]] - simplices.corners[:, ends[:, 1]]
    if simplices.offsets is not None:
        axes = 1.0  # a curved edge may bulge along an axis on which its ends agree
    longest = np.square(edge_vectors * axes).sum(axis=2).argmax(axis=1)
    at_new_corners = _bisected(at_corners, ends[longest])
    if simplices.offsets is None:
        return at_new_corners, None
    offsets = np.empty((2, *simplices.offsets.shape))
    for edge, matrices in enumerate(_halving_matrices(simplices.dim, simplices.degree)):
        offsets[:, longest == edge] = matrices[:, None] @ simplices.offsets[longest == edge]
    return at_new_corners, offsets.reshape(-1, *offsets.shape[2:])


def halved_in_size(pieces: Simplices, origins: np.ndarray) -> tuple[Simplices, np.ndarray]:
    """Bisect dim times, which makes 2^dim pieces of about half the diameter from each.

    Args:
        pieces: Those to bisect.
        origins: A number for each, which its pieces inherit.
    """
    for _ in range(pieces.dim):
        corners, offsets = halves(pieces, pieces.corners)
        pieces = Simplices(corners, offsets, pieces.degree)
        origins = np.tile(origins, 2)
    return pieces, origins


def _bisected(at_corners: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """In the first half, the midpoint takes the place of the corner `edges[simplex, 0]`. In the second, the other's."""
    rows = np.arange(len(at_corners))
    first, second = edges.T
    at_midpoints = (at_corners[rows, first] + at_corners[rows, second]) / 2
    both = np.stack([at_corners, at_corners])
    both[0, rows, first] = at_midpoints
    both[1, rows, second] = at_midpoints
    return both.reshape(-1, *at_corners.shape[1:])


@cache
def _halving_matrices(dim: int, degree: int) -> np.ndarray:
    """[bisected edge, half, node of the half, node]: from a polynomial's nodal values to those on a half."""
    element = lagrange(dim, degree)
    whole = np.eye(dim + 1)[None]
    matrices = np.array(
        [[element.values(element.nodes @ half) for half in _bisected(whole, ends[None])] for ends in edge_corners(dim)]
    )
    return np.where(np.abs(matrices) > TABULATED_ZERO, matrices, 0.0)
