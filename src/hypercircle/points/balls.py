"""The cells of a ball round a point: those that are connected to it within the ball."""

import numpy as np
from mpi4py import MPI

from hypercircle.discretisation.point_quantities import SAME_POINT
from hypercircle.fem.rules import Rule
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.mesh.topology import facet_corners
from hypercircle.model.measures import Measure
from hypercircle.points.sampling import Field
from hypercircle.runtime.parallel import anywhere, global_max, global_sum

# A cell is at a point that lies within this share of its width.
NEAR = 0.1
# Cells lie on one side of a point if facets join them within this share of their width.
SAME_SIDE = 0.01


def cells_at(domain: Domain, places: list[list[float]]) -> np.ndarray:
    """A mask of the owned cells at these places. Halving them halves the smallest ball that the mesh resolves there."""
    diameters = domain.geometry.diameters[: domain.topology.cells.owned]
    reaches = NEAR * diameters + _bulges(domain)[: len(diameters)]
    found = np.zeros(len(diameters), dtype=bool)
    for place in places:
        found |= _within(domain, np.array(place), reaches)
    return found


class Neighbourhood:
    """Of a point, among the owned `cells` of one piece. Making one is collective, and so are its methods."""

    def __init__(self, domain: Domain, cells: np.ndarray, centre: np.ndarray) -> None:
        self._domain, self._centre = domain, centre
        self._is_in_piece = np.zeros(domain.topology.cells.owned, dtype=bool)
        self._is_in_piece[cells] = True
        self._bulges = _bulges(domain)

        diameters = domain.geometry.diameters[: len(self._is_in_piece)]
        near = self._met(NEAR * diameters)
        self.width = global_max(domain.comm, diameters[near])  # of the widest cell at the point
        weights, places = cell_simplices(domain, near).nearest(centre)
        distances = np.linalg.norm(places - centre, axis=1)
        least = global_sum(domain.comm, distances.min(initial=np.inf), MPI.MIN)
        holds = distances <= least + SAME_POINT * self.width
        self._holding, self._weights = near[holds], weights[holds]

    def at_centre(self, field: Field) -> np.ndarray:
        """The mean of a field's samples there, over the cells that hold the point."""
        total = self._in_each_cell(field).sum(axis=0)
        return np.asarray(global_sum(self._domain.comm, total) / global_sum(self._domain.comm, len(self._holding)))

    def keep_highest_side(self, field: Field, measure: Measure) -> float:
        """On a crack, or where bodies touch, drop the other sides. Returns by how much they are lower, if any."""
        comm, values = self._domain.comm, measure(self._in_each_cell(field))
        highest, rank = comm.allreduce((values.max(initial=-np.inf), comm.rank), MPI.MAX)
        seed = self._holding[values == highest][: int(rank == comm.rank)]
        is_kept = np.isin(self._holding, self._reached(seed, SAME_SIDE * self.width))
        self._holding, self._weights = self._holding[is_kept], self._weights[is_kept]
        return global_max(comm, highest - values[~is_kept])

    def cells(self, radius: float) -> np.ndarray:
        """The owned ones, in rising order, to which a path leads through facets that meet the ball."""
        return self._reached(self._holding, radius)

    def _in_each_cell(self, field: Field) -> np.ndarray:
        """[cell that holds the point, entry]"""
        return np.einsum("cce->ce", field(self._holding, Rule(self._weights)))

    def _reached(self, seeds: np.ndarray, radius: float) -> np.ndarray:
        from scipy.sparse import coo_array, csgraph  # they load slowly, and few problems need them

        domain, topology = self._domain, self._domain.topology
        is_met = np.zeros(topology.cells.count, dtype=bool)
        is_met[self._met(radius)] = is_met[self._holding] = True
        cells = np.flatnonzero(topology.cells.share(is_met))
        facets = domain.geometry.corners[cells][:, facet_corners(domain.dim)]
        distances = distances_to(facets.reshape(-1, domain.dim, domain.dim), self._centre).reshape(facets.shape[:2])
        rows, sides = np.nonzero(distances <= radius + self._bulges[cells, None])

        # The graph's nodes are these cells, and then all facets.
        size = len(cells) + topology.facets.count
        links = rows, len(cells) + topology.facets.of_cell[cells[rows], sides]
        graph = coo_array((np.ones(len(rows)), links), shape=(size, size))
        parts = csgraph.connected_components(graph, directed=False)[1][: len(cells)] if size else cells
        is_reached = np.zeros(topology.cells.count, dtype=bool)
        is_reached[seeds] = True
        # Each round crosses one more border between ranks.
        while True:
            reached = cells[np.isin(parts, parts[topology.cells.share(is_reached)[cells]])]
            reached = reached[reached < topology.cells.owned]
            if not anywhere(domain.comm, ~is_reached[reached]):
                return reached
            is_reached[reached] = True

    def _met(self, radii: np.ndarray | float) -> np.ndarray:
        reaches = radii + self._bulges[: len(self._is_in_piece)]
        return np.flatnonzero(_within(self._domain, self._centre, reaches) & self._is_in_piece)


def distances_to(corners: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From the point to each straight simplex `corners[simplex, corner, axis]`, of any dimension."""
    offsets = point - corners[:, 0]
    if corners.shape[1] == 1:
        return np.linalg.norm(offsets, axis=1)
    spans = corners[:, 1:] - corners[:, :1]
    coordinates = np.linalg.solve(spans @ spans.mT, spans @ offsets[..., None])[..., 0]
    distances = np.linalg.norm(offsets - np.vecmat(coordinates, spans), axis=1)
    # If the foot of the perpendicular lies outside, the nearest point is on a side.
    outside = (coordinates.min(axis=1) < 0) | (coordinates.sum(axis=1) > 1)
    sides = facet_corners(corners.shape[1] - 1)
    distances[outside] = np.min([distances_to(corners[outside][:, side], point) for side in sides], axis=0)
    return distances


def _bulges(domain: Domain) -> np.ndarray:
    """[cell]: how far it may lie from its chord cell."""
    bulges = np.zeros(len(domain.cell_labels))
    if domain.curved is not None:
        bulges[domain.curved.cells] = np.linalg.norm(domain.curved.offsets, axis=2).max(axis=1)
    return bulges


def _within(domain: Domain, point: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """A mask of the owned cells whose chord cells lie within their `reaches` of the point."""
    geometry, owned = domain.geometry, slice(len(reaches))
    to_centroids = np.linalg.norm(geometry.centroids[owned] - point, axis=1)
    found = to_centroids <= reaches
    doubtful = ~found & (to_centroids <= reaches + geometry.diameters[owned])
    found[doubtful] = distances_to(geometry.corners[owned][doubtful], point) <= reaches[doubtful]
    return found
