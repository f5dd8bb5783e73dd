"""A mesh in numbers, for a user who wants to know what was read."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.groups import Group
from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import Simplices, cell_simplices, facet_simplices, lagrange
from hypercircle.runtime.parallel import global_max, global_sum

CHUNK = 1000

Point = tuple[float, ...]


@dataclass(frozen=True)
class Extent:
    """The size and the place of a set of cells or facets. An empty set has no corners."""

    count: int
    measure: float  # the length, area or volume
    lower: Point  # the corners of its bounding box
    upper: Point
    interior: int = 0  # the facets among `count` that lie between two cells


@dataclass(frozen=True)
class Quality:
    """A cell's aspect ratio is its diameter over that of its inscribed ball, scaled to be 1 for a regular cell.

    Extents are those of the curved cells; diameters and aspect ratios are those of their chord cells.
    """

    cells: Extent
    boundary: Extent
    vertices: int
    parts: int
    smallest_cell: float  # diameters
    largest_cell: float
    mean_aspect: float
    worst_aspect: float
    worst_at: Point
    regions: dict[Group, Extent]
    boundaries: dict[Group, Extent]


def measure_quality(domain: Domain) -> Quality:
    """The same figures on every rank. Collective."""
    topology, geometry, comm, dim = domain.topology, domain.geometry, domain.comm, domain.dim
    owned = topology.cells.owned
    diameters = geometry.diameters[:owned]
    inscribed = 2 * dim * geometry.volumes[:owned] / geometry.areas[:owned].sum(axis=1)
    aspects = diameters / inscribed / np.sqrt(dim * (dim + 1) / 2)
    worst = (float(aspects.max()), tuple(geometry.centroids[aspects.argmax()].tolist())) if owned else (0.0, ())
    worst_aspect, worst_at = comm.allreduce(worst, max)
    # Of a facet's two cells, the one that its normal points out of counts it.
    cells, facets = np.nonzero((topology.on_boundary | (domain.facet_labels > 0) & (topology.signs > 0))[:owned])
    outer, labels = topology.on_boundary[cells, facets], domain.facet_labels[cells, facets]

    is_curved = domain.is_curved[:owned]
    volumes, cell_boxes = geometry.volumes[:owned].copy(), _boxes(geometry.corners[:owned])
    areas, facet_boxes = geometry.areas[cells, facets], _boxes(geometry.facet_points(cells, facets))
    for rows in _chunks(is_curved):
        volumes[rows], cell_boxes[rows] = _measured(cell_simplices(domain, rows))
    for rows in _chunks(is_curved[cells]):
        areas[rows], facet_boxes[rows] = _measured(facet_simplices(domain, cells[rows], facets[rows]))

    def of_cells(chosen: np.ndarray | slice) -> Extent:
        return _extent(comm, cell_boxes[chosen], volumes[chosen], 0)

    def of_facets(chosen: np.ndarray) -> Extent:
        return _extent(comm, facet_boxes[chosen], areas[chosen], np.sum(chosen & ~outer))

    whole = of_cells(slice(None))
    return Quality(
        cells=whole,
        boundary=of_facets(outer),
        vertices=topology.vertices.index_map.size_global,
        parts=domain.forest.part_count,
        smallest_cell=global_sum(comm, diameters.min(initial=np.inf), MPI.MIN),
        largest_cell=global_max(comm, diameters),
        mean_aspect=global_sum(comm, aspects.sum()) / whole.count,
        worst_aspect=worst_aspect,
        worst_at=worst_at,
        regions={group: of_cells(np.isin(domain.cell_labels[:owned], group.labels)) for group in domain.regions},
        boundaries={group: of_facets(np.isin(labels, group.labels)) for group in domain.boundaries},
    )


def _chunks(chosen: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + CHUNK] for start in range(0, len(rows), CHUNK)]


def _measured(curved: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """Their measures, and the bounding boxes of a lattice on them."""
    points, weights = quadrature(curved.dim, 15)
    return curved.measures(points) @ weights, _boxes(curved.at(lagrange(curved.dim, 8).nodes))


def _boxes(points: np.ndarray) -> np.ndarray:
    """[simplex, lower or upper, axis]"""
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


def _extent(comm: MPI.Intracomm, corners: np.ndarray, measures: np.ndarray, interior: float) -> Extent:
    count, measure, interior = global_sum(comm, [len(measures), measures.sum(), interior]).tolist()
    if count == 0:
        return Extent(0, 0.0, (), ())
    lower = global_sum(comm, corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    upper = global_sum(comm, corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    return Extent(int(count), measure, tuple(lower.tolist()), tuple(upper.tolist()), int(interior))
