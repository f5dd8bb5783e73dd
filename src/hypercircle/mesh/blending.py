"""Straightens what the shape does not need curved, so that only a layer of cells along curved surfaces stays curved.

A map's offsets split into parts that belong to its edges, its faces and its interior. An edge's part is
λa λb p(λb - λa), a face's λa λb λc p(λb - λa, λc - λa). Their k-th derivatives are of order h^k, which keeps the
order of approximation (Lenoir, SIAM J. Numer. Anal. 23, 1986). Neighbours fit if they drop the same parts.
"""

from dataclasses import replace
from functools import cache

import basix
import numpy as np

from hypercircle.mesh.curved import CurvedCells, negligible_offset
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import CELL_TYPES, Lagrange, legendre
from hypercircle.mesh.topology import Entities, facet_edges
from hypercircle.mesh.validity import least_of_all
from hypercircle.runtime.parallel import anywhere

LEAST_JACOBIAN = 0.3  # over the chord cell's. A cell that would fall below it keeps its map.
# Of the extent. A cell with a shorter edge may be flat by round-off alone, so it stays listed, with its tilt.
TINY_EDGE = 1e-4


def straighten_interior(domain: Domain, curved: CurvedCells) -> CurvedCells | None:
    """The master maps that blend the curved boundaries, interfaces and tagged facets into the cells. Collective."""
    topology, dim, cells = domain.topology, domain.dim, curved.cells
    shared = [topology.edges, topology.facets][: dim - 1] + [topology.cells]
    synthesis, analysis, entity_of_mode = _hierarchy(dim, curved.degree)
    modes, corners = analysis @ curved.offsets, domain.geometry.corners[cells]

    def agreed(flags: np.ndarray) -> np.ndarray:
        """[curved cell, entity]: whether any cell sets the flag of an edge, a face or an interior."""
        on_all = np.zeros((len(domain.cell_labels), flags.shape[1]), dtype=bool)
        on_all[cells] = flags
        blocks = np.split(on_all, np.cumsum([entities.of_cell.shape[1] for entities in shared])[:-1], axis=1)
        return np.hstack([_in_any_cell(*pair)[cells] for pair in zip(shared, blocks, strict=True)])

    of_entity = entity_of_mode[:, None] == np.arange(sum(entities.of_cell.shape[1] for entities in shared))
    present = agreed((np.abs(modes).max(axis=2) > negligible_offset(domain.geometry)) @ of_entity)
    kept = present & np.pad(_shaping_entities(domain, curved)[cells], ((0, 0), (0, 1)))
    offsets, changed = np.zeros_like(curved.offsets), kept.any(axis=1)
    while anywhere(domain.comm, changed):
        offsets[changed] = synthesis @ (modes[changed] * kept[changed][:, entity_of_mode, None])
        changed &= (kept != present).any(axis=1)
        distorted = np.zeros_like(kept)
        least = least_of_all(corners[changed], offsets[changed], curved.degree, LEAST_JACOBIAN)
        distorted[changed] = least[:, None] < LEAST_JACOBIAN
        added = agreed(distorted) & present & ~kept
        kept, changed = kept | added, added.any(axis=1)
    rows = kept.any(axis=1) | (domain.geometry.edge_lengths[cells].min(axis=1) < TINY_EDGE * domain.geometry.extent)
    if not anywhere(domain.comm, rows):
        return None
    return replace(curved, offsets=offsets)[rows]


def _shaping_entities(domain: Domain, curved: CurvedCells) -> np.ndarray:
    """[cell, edge, then face]: those whose offsets shape the domain, a region or a group of facets."""
    topology, geometry, dim = domain.topology, domain.geometry, domain.dim
    labels = np.broadcast_to(domain.cell_labels[:, None], domain.facet_labels.shape)
    interface = topology.facets.sum_over_cells(labels)[topology.facets.of_cell] != 2 * labels
    on_surface = topology.on_boundary | interface | (domain.facet_labels > 0)

    nodes, tolerance = Lagrange(dim, curved.degree).nodes, 4 * negligible_offset(geometry)
    normals = -geometry.gradients / np.linalg.norm(geometry.gradients, axis=2, keepdims=True)
    heights = np.abs(curved.offsets @ normals[curved.cells].swapaxes(1, 2)) * (nodes < 1e-9)
    bent = np.zeros_like(on_surface)
    bent[curved.cells] = heights.max(axis=1) > tolerance
    bent = _in_any_cell(topology.facets, bent & on_surface)
    if dim == 2:
        return bent

    # Within a plane an edge may be straightened, unless a group ends there or it is the front of a crack.
    cells, sides = np.nonzero(on_surface)
    outer, label = topology.on_boundary[cells, sides], domain.facet_labels[cells, sides].astype(float)
    share = np.where(outer, 1, 0.5)
    columns = [bent[cells, sides], share, share * label, share * label**2, outer, *normals[cells, sides].T]
    edges = topology.edges.of_cell[cells[:, None], facet_edges(dim)[sides]].ravel()
    sums = np.column_stack([np.bincount(edges, np.repeat(column, 3), topology.edges.count) for column in columns])
    sums = topology.edges.share(sums.astype(float))
    bent_count, count, label_sum, label_squares, outer_count = sums[:, :5].T
    is_front = (outer_count > 0) & (np.linalg.norm(sums[:, 5:], axis=1) < 1e-3)
    is_border = (count > 0) & ((count != 2) | (count * label_squares != label_sum**2) | is_front)
    return np.hstack([((bent_count > 0) | is_border)[topology.edges.of_cell], bent])


def _in_any_cell(entities: Entities, flags: np.ndarray) -> np.ndarray:
    return (entities.sum_over_cells(flags) > 0)[entities.of_cell]


@cache
def _hierarchy(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix [node, mode], its inverse on offsets, and each mode's entity: the edges, the faces, the interior."""
    nodes = Lagrange(dim, degree).nodes
    entities = [corners for of_dim in basix.topology(CELL_TYPES[dim])[1:] for corners in of_dim]
    columns, entity_of_mode = [], []
    for entity, corners in enumerate(entities):
        if len(corners) <= degree:
            own = nodes[:, corners]
            projected = own + (1 - own.sum(axis=1, keepdims=True)) / len(corners)
            bubble = (len(corners) * own).prod(axis=1, keepdims=True)
            columns.append(bubble * legendre(projected, degree - len(corners)))
            entity_of_mode += [entity] * columns[-1].shape[1]
    synthesis = np.hstack(columns)
    analysis = np.pad(np.linalg.inv(synthesis[dim + 1 :]), ((0, 0), (dim + 1, 0)))
    # Exact zeros keep plane faces exactly plane.
    synthesis, analysis = (np.where(np.abs(matrix) > 1e-12, matrix, 0.0) for matrix in (synthesis, analysis))
    return synthesis, analysis, np.array(entity_of_mode)
