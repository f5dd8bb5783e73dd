"""Finds the nearest of some flat pieces of a surface, which the ranks hold in parts. No rank gathers them."""

from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from hypercircle.runtime.parallel import Route, anywhere

# The search reaches so many times further in each round. The first reach is this share of the domain's extent.
GROWTH = 8.0
FIRST_REACH = 1e-3


def nearest_labels(
    comm: MPI.Intracomm, pieces: np.ndarray, labels: np.ndarray, points: np.ndarray, extent: float
) -> np.ndarray:
    """For each of this rank's `points`, the label of the nearest of all ranks' `pieces[piece, corner, axis]`.

    A point asks the ranks whose box lies within reach. An answer within that reach cannot be beaten. Collective.
    """
    surface = _Surface(pieces)
    points = in_space(points)
    found = np.zeros(len(points), dtype=labels.dtype)
    pending = np.arange(len(points))
    reach = FIRST_REACH * extent
    while anywhere(comm, len(pending)):
        asking, ranks = surface.ranks_near(comm, points[pending], reach)
        route = Route(comm, ranks)
        nearest, distances = surface.nearest(route.send(points[pending[asking]]))
        answers = route.reply(labels[nearest])
        distances = route.reply(distances)
        within = np.flatnonzero(distances <= reach)
        # The nearest comes last, and the last of repeated assignments holds.
        within = within[np.argsort(-distances[within], kind="stable")]
        found[pending[asking[within]]] = answers[within]
        pending = np.delete(pending, asking[within])
        reach *= GROWTH
    return found


def in_space(points: np.ndarray) -> np.ndarray:
    """With three coordinates, as DOLFINx's searches take them."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


class _Surface:
    """One rank's pieces, as a mesh that DOLFINx can search."""

    def __init__(self, pieces: np.ndarray) -> None:
        count, _, dim = pieces.shape
        element = ufl.Mesh(basix.ufl.element("Lagrange", "interval" if dim == 2 else "triangle", 1, shape=(dim,)))
        corners = np.arange(count * dim).reshape(-1, dim)
        self._mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, corners, element, pieces.reshape(-1, dim))
        self._dim = dim - 1
        self._all = np.arange(count, dtype=np.int32)

    def ranks_near(self, comm: MPI.Intracomm, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point's index and a rank whose pieces' box is within `reach` of it. Collective."""
        boxes = dolfinx.geometry.bb_tree(self._mesh, self._dim, padding=reach).create_global_tree(comm)
        ranks = dolfinx.geometry.compute_collisions_points(boxes, points)
        return np.repeat(np.arange(len(points)), np.diff(ranks.offsets)), np.array(ranks.array)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point the index of the nearest piece, and its distance."""
        if not len(points):
            return self._all[:0], np.zeros(0)
        boxes, midpoints = self._trees
        nearest = dolfinx.geometry.compute_closest_entity(boxes, midpoints, self._mesh, points)
        squares = dolfinx.geometry.squared_distance(self._mesh, self._dim, nearest, points)
        return np.asarray(self._mesh.topology.original_cell_index)[nearest], np.sqrt(squares)

    @cached_property
    def _trees(self) -> tuple[dolfinx.geometry.BoundingBoxTree, dolfinx.geometry.BoundingBoxTree]:
        """Of the pieces' boxes, and of their midpoints."""
        boxes = dolfinx.geometry.bb_tree(self._mesh, self._dim)
        return boxes, dolfinx.geometry.create_midpoint_tree(self._mesh, self._dim, self._all)
