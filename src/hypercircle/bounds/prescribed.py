"""Prescribed values at the nodes of v, and the places where they jump."""

from functools import cached_property
from itertools import product

import numpy as np

from hypercircle.bounds.displacements import Displacements, facet_edges
from hypercircle.data.datum import Datum
from hypercircle.mesh.simplex import corner_sum, quadrature
from hypercircle.mesh.skeleton import edge_corners
from hypercircle.parallel import largest, together
from hypercircle.problems.loading import Loading
from hypercircle.problems.sampling import finite_values
from hypercircle.problems.source import Term

# Values that differ by less than this share of the largest one count as equal.
SAME = 1e-9


class Prescribed:
    """`term[node, component]` is the index of the condition that sets a value, or -1. Making one is collective."""

    def __init__(self, space: Displacements, loading: Loading) -> None:
        self.body, self.loading, self.terms = space.body, loading, loading.source.values
        body, rim, dim = space.body, space.body.rim, space.body.dim
        edges = space.nodes[rim.cells[:, None], dim + 1 + facet_edges(dim)[rim.sides]]
        self.rim_nodes = np.column_stack([rim.vertices, edges])
        points = np.concatenate([rim.points, corner_sum(rim.points[:, edge_corners(dim - 1).T]) / 2], axis=1)
        self.term = np.full((space.node_count, body.components), -1)
        # An adjoint is zero wherever the problem has a value and it has none. That gets the index after the last.
        facet, k = np.nonzero(rim.fixed)
        self.term[self.rim_nodes[facet], k[:, None]] = len(self.terms)
        self.values = np.zeros(self.term.shape)
        self._own_values = np.zeros((*self.rim_nodes.shape, body.components))
        with together(body.comm):
            for index, term in enumerate(self.terms):
                rows = term.covers(rim.labels)
                self._own_values[rows] = finite_values(term.datum, points[rows])
                facet, node, k = np.nonzero(np.broadcast_to(rim.fixed[rows, None], self._own_values[rows].shape))
                where = self.rim_nodes[rows[facet], node], k
                self.term[where], self.values[where] = index, self._own_values[rows[facet], node, k]
        for array in (self.term, self.values):
            body.skeleton.vertices.share(array[: body.skeleton.vertices.count])
            body.skeleton.edges.share(array[body.skeleton.vertices.count :])

    @cached_property
    def jumping(self) -> np.ndarray:
        """Whether the data jump on each rim facet or at its border. Collective."""
        rim, values = self.body.rim, self.loading.values
        least = SAME * max(largest(self.body.comm, np.abs(array)) for array in (self.values, values.nodal))
        differences = np.abs(self._own_values - self.values[self.rim_nodes]) * rim.fixed[:, None]
        jumping = (differences > least).any(axis=(1, 2))
        for term in self.terms:
            if term.datum.degree is None:
                rows = term.covers(rim.labels)
                ends = rim.points[rows][:, edge_corners(self.body.dim - 1)]
                found = _jumps_along(term.datum, ends.reshape(-1, 2, self.body.dim), least)
                jumping[rows] |= found.reshape(ends.shape[:2]).any(axis=1)
        if self.body.dim == 3:
            for term, (index, other) in product(self.terms, enumerate(self.terms)):
                if other is not term and {term.datum.degree, other.datum.degree} - {0, 1, 2}:
                    jumping[self._parting(term, index, least)] = True
        return jumping

    def _parting(self, term: Term, other: int, least: float) -> np.ndarray:
        """The term's rim facets with an edge along which another condition differs from it between the nodes."""
        rim = self.body.rim
        rows = term.covers(rim.labels)
        shared = (self.term[self.rim_nodes[rows, 3:]] == other) & rim.fixed[rows, None]
        facets, edges = np.nonzero(shared.any(axis=2))
        points = quadrature(1, 7)[0] @ rim.points[rows[facets, None], edge_corners(2)[edges]]
        differences = (term.datum(points) - self.terms[other].datum(points)).reshape(*points.shape[:2], shared.shape[2])
        return rows[facets[((np.abs(differences) > least) & shared[facets, edges, None]).any(axis=(1, 2))]]


def _jumps_along(datum: Datum, ends: np.ndarray, least: float) -> np.ndarray:
    """Follow the roughest quarter of each segment, and see whether the roughness outlives the segment's length."""
    suspects = np.arange(len(ends))
    shares = np.linspace(0, 1, 9)[:, None]
    sizes = np.zeros(len(ends))
    for level in range(16):
        if not len(suspects):
            break
        points = ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1])
        bends = np.nan_to_num(np.abs(np.diff(datum(points).reshape(len(ends), 9, -1), 2, axis=1)).max(axis=2))
        # A continuous datum, even the root of a distance, gets smoother as the segment shrinks.
        alive = (bends.max(axis=1) > least) & (bends.max(axis=1) > 0.8 * sizes[suspects] * (level > 12))
        sizes[suspects] = bends.max(axis=1)
        ends = np.take_along_axis(points, bends.argmax(axis=1)[:, None, None] + np.array([[0], [2]]), axis=1)[alive]
        suspects = suspects[alive]
    return np.isin(np.arange(len(sizes)), suspects)
