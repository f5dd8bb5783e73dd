"""Prescribed values at the nodes of v, and the places where they jump."""

from functools import cached_property
from itertools import product

import numpy as np

from hypercircle.bounds.displacements import Displacements, facet_edges
from hypercircle.data.datum import Datum
from hypercircle.data.smoothness import JUMP
from hypercircle.errors import position
from hypercircle.mesh.simplex import corner_sum, quadrature, squares
from hypercircle.mesh.skeleton import edge_corners
from hypercircle.parallel import first_of, largest, together
from hypercircle.problems.loading import Loading
from hypercircle.problems.pieces import cut
from hypercircle.problems.sampling import finite_values
from hypercircle.problems.source import Term

# Values that differ by less than this share of the largest one count as equal.
SAME, ROUND_OFF = 1e-9, 1e-13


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
        least += ROUND_OFF * self.loading.value_scale
        differences = np.abs(self._own_values - self.values[self.rim_nodes]) * rim.fixed[:, None]
        jumping = (differences > least).any(axis=(1, 2))
        for term in self.terms:
            if term.datum.degree is None:
                rows = term.covers(rim.labels)
                jumping[rows] |= _jumps_on(term.datum, rim.points[rows], least)
        if self.body.dim == 3:
            for term, (index, other) in product(self.terms, enumerate(self.terms)):
                if other is not term and {term.datum.degree, other.datum.degree} - {0, 1, 2}:
                    jumping[self._parting(term, index, least)] = True
        return jumping

    def jump_warning(self) -> str | None:
        """What to tell the user if the values jump anywhere. Collective."""
        points = self.body.rim.points[self.jumping]
        place = first_of(self.body.comm, position(points[0].mean(axis=0)) if len(points) else None)
        return place and (
            "The prescribed values jump, so the solution has infinite energy and no bound exists. The estimate leaves "
            "out the small cells at the jump. For a guarantee, make the values continuous on the mesh: a round inlet "
            f"is a polygon there, so drive it by a pressure. One jump is near {place}."
        )

    def _parting(self, term: Term, other: int, least: float) -> np.ndarray:
        """The term's rim facets with an edge along which another condition differs from it between the nodes."""
        rim = self.body.rim
        rows = term.covers(rim.labels)
        shared = (self.term[self.rim_nodes[rows, 3:]] == other) & rim.fixed[rows, None]
        facets, edges = np.nonzero(shared.any(axis=2))
        points = quadrature(1, 7)[0] @ rim.points[rows[facets, None], edge_corners(2)[edges]]
        differences = (term.datum(points) - self.terms[other].datum(points)).reshape(*points.shape[:2], shared.shape[2])
        return rows[facets[((np.abs(differences) > least) & shared[facets, edges, None]).any(axis=(1, 2))]]


def _jumps_on(datum: Datum, facets: np.ndarray, least: float) -> np.ndarray:
    """Follow the places where the formula may jump, and see whether a difference outlives its segment's length."""
    pieces = cut(datum, facets, levels=20 if facets.shape[1] == 3 else 0, most=8, kinds=JUMP, finest=1e-8)
    origins = pieces.origins[~pieces.is_smooth]
    ends = edge_corners(facets.shape[1] - 1)
    segments = (pieces.weights[~pieces.is_smooth] @ facets[origins])[:, ends].reshape(-1, 2, facets.shape[2])
    origins, steps = np.repeat(origins, len(ends)), np.zeros((2, len(facets)))
    for stage, (levels, finest) in enumerate([(24, 1e-10), (10, 1e-13)]):
        pieces = cut(datum, segments, levels, most=4, kinds=JUMP, finest=finest)
        kept = pieces.origins[~pieces.is_smooth]
        segments, origins = pieces.weights[~pieces.is_smooth] @ segments[kept], origins[kept]
        np.maximum.at(steps[stage], origins, np.nan_to_num(np.sqrt(squares(np.diff(datum(segments), axis=1)))))
    return (steps[1] > least) & (steps[1] > 0.8 * steps[0])
