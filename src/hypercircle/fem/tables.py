"""Reference matrices from degrees of freedom to the orthonormal `reference.modes`. One set serves all cells.

A vector field maps by v = J v_ref, so that div v = div v_ref, and a stress by J y_ref Jᵀ / |T|.
Everywhere `dim` is the cell's dimension, and `components` counts the entries of v and the rows of y.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from hypercircle.fem import reference
from hypercircle.fem.elements.divergence import divergence_inverse
from hypercircle.fem.elements.tensors import tensor_basis
from hypercircle.fem.rules import Rule, cell_rule, facet_rule
from hypercircle.mesh.simplex import Lagrange, linear_fit
from hypercircle.mesh.topology import facet_corners


@dataclass(frozen=True)
class DisplacementTable:
    """Rows are (node, component). The nodes are P2's, then one bubble for each facet if asked for."""

    gradient: np.ndarray  # [row, (mode, component, axis)]
    divergence: np.ndarray  # [row]: the mean


@cache
def displacement_table(dim: int, components: int, with_bubbles: bool, corrected: bool) -> DisplacementTable:
    """The tables of continuous P2.

    Args:
        dim: The cell's dimension.
        components: The values at each node.
        with_bubbles: Whether to add a bubble with the mean one on each facet.
        corrected: Whether each function gets the least field inside the cell that makes its divergence constant.
            That exists from the degree `dim` up (Guzmán and Neilan 2018), which bubbles have.
    """
    top = max(2, dim) if with_bubbles else 2
    space = reference.SplitLagrange(dim, top)
    scalars = Lagrange(dim, 2).values(space.nodes)
    if with_bubbles:
        scalars = np.column_stack([scalars, unit_bubbles(space.nodes)])
    nodal = np.einsum("sn,ij->nisj", scalars, np.eye(components)).reshape(-1, len(space.nodes), components)

    rule = cell_rule(dim, 2 * top - 1, split=True)
    slopes = space.tabulate(rule.points)[1]
    if corrected:
        inverse = divergence_inverse(dim, top)
        divergences = np.tensordot(nodal, slopes, ((1, 2), (1, 2)))
        divergence_modes = (divergences * rule.weights) @ inverse.broken.values(rule.points)
        nodal[:, space.interior] -= np.tensordot(divergence_modes, inverse.nodal, 1)

    # Beyond P1, the modes that span a polynomial are those of the split.
    slope_modes = _modes_of(slopes, rule, reference.mode_count(dim, top - 1, split=corrected or top > 2))
    gradient = np.tensordot(nodal, slope_modes, (1, 1)).swapaxes(1, 2)  # [row, mode, component, axis]
    return DisplacementTable(gradient.reshape(len(nodal), -1), np.trace(gradient[:, 0], axis1=1, axis2=2))


@cache
def bdm_table(dim: int, components: int) -> np.ndarray:
    """[(facet, corner, component), (mode, component, axis)]: rows of linear functions with given traction moments.

    This is the element of Brezzi, Douglas and Marini (1985). With the moments m on the facet opposite x_i,

        y = Σ_k c_k λ_k (x_k - x_i),    c_k = (dim + 1) m_k - Σ_l m_l,

    where k and l run over that facet's corners. It has no flux through the other facets.
    """
    corners = reference.corners(dim)
    spans = corners[facet_corners(dim)] - corners[:, None]  # [i, k, axis]
    vertex_of = np.eye(dim + 1)[facet_corners(dim)]  # [i, k, vertex]
    amplitudes = (dim + 1) * np.eye(dim) - 1  # [k, l]
    corner_values = np.einsum("ikv,kl,ika->ilva", vertex_of, amplitudes, spans)
    table = np.einsum("ilva,qv,jk->iljqka", corner_values, reference.linear_modes(dim), np.eye(components))
    return table.reshape((dim + 1) * dim * components, -1)


@cache
def johnson_mercier_table(dim: int) -> np.ndarray:
    """Symmetric piecewise linear stresses in H(div), for a load that is constant on each piece.

    This is the element of Johnson and Mercier (1978), and in 3D of Křížek (1982).

    Rows are the traction moments (facet, corner, component), then the load's moments (vertex, component), which must
    balance. Columns are (mode, component, axis).
    """
    green = _GreensFormula(dim, degree=1)
    works = np.vstack([green.work_of_linear_tractions(), green.work_of_piecewise_constant_loads()])
    return green.least_stresses(works, dim, symmetric=True)


@cache
def load_table(dim: int, components: int, symmetric: bool) -> np.ndarray:
    """Piecewise quadratic stresses without traction, which balance what the two tables above leave of a linear load.

    Rows are the load's moments (vertex, component). Columns are (mode, component, axis).

    Args:
        dim: The cell's dimension.
        components: The rows of a stress.
        symmetric: Whether they go with `johnson_mercier_table`, and are symmetric. Otherwise it is `bdm_table`.
    """
    green = _GreensFormula(dim, degree=2)
    already_balanced = green.work_of_piecewise_constant_loads() if symmetric else green.work_of_constant_load()
    return green.least_stresses(green.work_of_linear_loads() - already_balanced, components, symmetric)


class _GreensFormula:
    """(y, ∇w) = (f, w) + <g, w> for all w says that y is in H(div), with div y = -f and y n = g.

    The tests w are continuous, and rich enough to see any jump or divergence of a y of this `degree` on the split.
    A *work* is the right side [row, test]. Its row's load or traction has the moment one against one corner's
    coordinate, and zero against the others.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self._dim = dim
        self._degree = degree
        self._tests = reference.SplitLagrange(dim, dim + degree)
        self._rule = cell_rule(dim, dim + 2 * degree, split=True)
        self._values, self._slopes = self._tests.tabulate(self._rule.points)

    def work_of_linear_tractions(self) -> np.ndarray:
        """[(facet, corner), test]"""
        rule_degree = self._dim + self._degree + 1
        rule = cell_rule(self._dim - 1, rule_degree)
        works = []
        for facet in range(self._dim + 1):
            traces, _ = self._tests.tabulate(facet_rule(self._dim, rule_degree, facet).points)
            works.append(linear_fit(rule.points, rule.weights) @ traces)
        return np.vstack(works)

    def work_of_linear_loads(self) -> np.ndarray:
        """[vertex, test]"""
        return linear_fit(self._rule.points, self._rule.weights) @ self._values

    def work_of_piecewise_constant_loads(self) -> np.ndarray:
        """[vertex, test]"""
        piece_count = self._dim + 1
        weighted = self._rule.weights[:, None] * self._values
        means_on_pieces = piece_count * weighted.reshape(piece_count, -1, len(self._tests.nodes)).sum(axis=1)
        # A load on one piece alone, with the integral one, has that piece's centroid for its moments.
        centroids = reference.pieces(self._dim).mean(axis=1)
        return np.linalg.solve(centroids, means_on_pieces)

    def work_of_constant_load(self) -> np.ndarray:
        """[test]: that of the load 1, which is the mean of each linear load."""
        return self._rule.weights @ self._values

    def least_stresses(self, works: np.ndarray, components: int, symmetric: bool) -> np.ndarray:
        """[(row, component), (mode, component, axis)]: the least y that does each of the `works` in each component."""
        tensors = tensor_basis(components, self._dim, symmetric)
        slope_modes = _modes_of(self._slopes, self._rule, reference.mode_count(self._dim, self._degree, split=True))
        # [(test, component), (mode, tensor)]: (y, ∇w).
        matrix = np.einsum("qsa,eia->siqe", slope_modes, tensors).reshape(len(self._tests.nodes) * components, -1)
        amplitudes = np.kron(works, np.eye(components)) @ np.linalg.pinv(matrix, reference.RANK_TOLERANCE).T
        stresses = amplitudes.reshape(-1, len(tensors)) @ tensors.reshape(len(tensors), -1)
        return stresses.reshape(len(works) * components, -1)


def unit_bubbles(points: np.ndarray) -> np.ndarray:
    """[point, facet]: the facets' bubbles over their mean on the facet, which is (dim - 1)! / (2 dim - 1)!."""
    dim = points.shape[1] - 1
    return reference.facet_bubbles(points) * (factorial(2 * dim - 1) / factorial(dim - 1))


def _modes_of(values: np.ndarray, rule: Rule, count: int) -> np.ndarray:
    """[mode, ...]: the first `count` modes of `values[point, ...]`."""
    return np.tensordot(reference.modes(rule.points)[:, :count].T * rule.weights, values, 1)
