"""Reference matrices from degrees of freedom to orthonormal modes. One set serves all cells.

A vector field maps by v = J v_ref, so that div v = div v_ref, and a stress by J y_ref J^T / |T|.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.bounds import reference
from hypercircle.mesh.simplex import linear_fit, quadrature
from hypercircle.mesh.skeleton import facet_corners


@dataclass(frozen=True)
class DisplacementTable:
    """Rows are (node, component). The nodes are a Lagrange element's, then one bubble for each facet if asked for."""

    space: reference.SplitLagrange
    nodal: np.ndarray  # [row, node of `space`, component]
    gradient: np.ndarray  # [row, (mode, component, axis)]
    moments: np.ndarray  # [row, (vertex, component)]: means against the barycentric coordinates
    divergence: np.ndarray  # [row]: the mean


def bubbles(points: np.ndarray) -> np.ndarray:
    """[point, facet]: the product of the facet's barycentric coordinates, scaled to have mean one on the facet."""
    dim = points.shape[1] - 1
    return points[:, facet_corners(dim)].prod(axis=2) * (6 if dim == 2 else 60)


@cache
def displacement_table(
    dim: int, components: int, degree: int, with_bubbles: bool, corrected: bool
) -> DisplacementTable:
    """With `corrected`, each function gets the least field that vanishes on the boundary and makes its divergence constant."""
    top = max(degree, dim) if with_bubbles else degree
    space = reference.SplitLagrange(dim, top)
    scalars = reference.Lagrange(dim, degree).tabulate(space.nodes)[0]
    if with_bubbles:
        scalars = np.column_stack([scalars, bubbles(space.nodes)])
    nodal = np.einsum("sn,ij->nisj", scalars, np.eye(components)).reshape(-1, len(space.nodes), components)
    points, weights = reference.split_quadrature(dim, 2 * top - 1)
    values, slopes = space.tabulate(points)
    count = reference.mode_count(dim, top - 1, split=corrected or top > 2)
    slopes = np.tensordot(reference.modes(points)[:, :count].T * weights, slopes, 1)
    if corrected:
        inner = slopes[:, space.interior]
        root = np.linalg.inv(np.linalg.cholesky(np.einsum("qsa,qta->st", inner, inner)))
        divergences = np.einsum("ts,qsa->qta", root, inner[1:]).reshape(count - 1, -1)
        amplitudes = np.tensordot(nodal, slopes[1:], ((1, 2), (1, 2))) @ np.linalg.pinv(divergences).T
        nodal[:, space.interior] -= root.T @ amplitudes.reshape(len(nodal), -1, dim)
    gradient = np.tensordot(nodal, slopes, (1, 1)).swapaxes(1, 2)
    moments = (points.T * weights) @ values @ nodal
    divergence = np.trace(gradient[:, 0], axis1=1, axis2=2)
    return DisplacementTable(
        space, nodal, gradient.reshape(len(nodal), -1), moments.reshape(len(nodal), -1), divergence
    )


@cache
def bdm_table(dim: int, components: int) -> np.ndarray:
    """[(facet, corner, component), (mode, component, axis)]: rows of linear functions with given traction moments."""
    spans = reference.corners(dim)[facet_corners(dim)] - reference.corners(dim)[:, None]
    corner_values = np.einsum(
        "ikv,kl,ika->ilva", np.eye(dim + 1)[facet_corners(dim)], (dim + 1) * np.eye(dim) - 1, spans
    )
    table = np.einsum("ilva,qv,jk->iljqka", corner_values, reference.linear_modes(dim), np.eye(components))
    return table.reshape((dim + 1) * dim * components, -1)


@cache
def piece_forces(dim: int) -> np.ndarray:
    """The matrix [piece, vertex] from a load's moments to the forces of the piecewise constant load that shares them."""
    return np.linalg.inv(reference.pieces(dim).mean(axis=1).T)


@cache
def johnson_mercier_table(dim: int) -> np.ndarray:
    """Symmetric piecewise linear stresses in H(div). Columns are (mode, component, axis).

    Rows are the traction moments (facet, corner, component), then the load's moments (vertex, component). If those
    balance, (y, grad w) = <t, w> + (f, w) has one solution; the test fields w are rich enough to see every jump.
    """
    space = reference.SplitLagrange(dim, dim + 1)
    points, weights = reference.split_quadrature(dim, dim + 1)
    values, slopes = space.tabulate(points)
    count = reference.mode_count(dim, 1, split=True)
    slopes = np.tensordot(reference.modes(points)[:, :count].T * weights, slopes, 1)
    units = np.eye(dim * dim).reshape(dim, dim, dim, dim)
    symmetric = (units + units.swapaxes(2, 3))[np.triu_indices(dim)]
    work = np.einsum("qsa,eia->siqe", slopes, symmetric).reshape(len(space.nodes) * dim, -1)

    on_facet = quadrature(dim - 1, dim + 2)
    traces = [linear_fit(*on_facet) @ space.tabulate(on_facet[0] @ np.eye(dim + 1)[k])[0] for k in facet_corners(dim)]
    piece_means = (dim + 1) * (weights[:, None] * values).reshape(dim + 1, -1, len(space.nodes)).sum(axis=1)
    loads = np.kron(np.vstack([*traces, piece_forces(dim).T @ piece_means]), np.eye(dim))
    amplitudes = (loads @ np.linalg.pinv(work).T).reshape(len(loads), count, -1)
    return (amplitudes @ symmetric.reshape(-1, dim * dim)).reshape(len(loads), -1)
