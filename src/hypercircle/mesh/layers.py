"""Lays layers of flat cells over a *base* mesh, along the edges and round the corners where the solution is singular.

Only the base is refined, and the layers are then laid afresh. Every rank slices its own cells.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hypercircle.mesh.curved import CurvedCells, offsets_of, restrict
from hypercircle.mesh.domain import Domain, build_domain, carry
from hypercircle.mesh.geometry import FLAT_ASPECT_RATIO
from hypercircle.mesh.lineage import Lineage, facet_labels_of_children
from hypercircle.mesh.refinement import would_invert
from hypercircle.mesh.slicing import slices_of
from hypercircle.mesh.topology import edge_corners
from hypercircle.runtime.parallel import Route, anywhere, global_max, holders_of, sum_before


@dataclass(frozen=True)
class Layers:
    """How a layered mesh came from its base. Arrays run over the owned and the ghost cells."""

    base: Domain
    depths: np.ndarray  # [base cell, corner]: the number of layers round that vertex
    lineage: Lineage  # of the layered mesh's cells, in the base's

    @property
    def most(self) -> int:
        """The number of layers at the vertex that has most. Collective."""
        return int(global_max(self.base.comm, self.depths))

    def route_to(self, base_cells: np.ndarray) -> Route:
        """To the owners of the base cells with these global indices. Collective."""
        return Route(self.base.comm, holders_of(self.base.comm, self.base.topology.cells.owned, base_cells))

    def sum_on_base(self, values: np.ndarray) -> np.ndarray:
        """[base cell, ...]: the sum of `values[owned cell, ...]` over its children. Collective."""
        cells = self.base.topology.cells
        parents = self.lineage.ancestors[: len(values)]
        route = self.route_to(parents)
        sums = np.zeros((cells.count, *values.shape[1:]))
        np.add.at(sums, route.send(parents) - cells.index_map.local_range[0], route.send(values))
        return cells.share(sums)

    def marks_on_base(self, marked: np.ndarray, bisected: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The owned base cells with a `marked` child, and those in which all such are `bisected`. Collective."""
        split = marked if bisected is None else marked & ~bisected
        has_marked, has_split = self.sum_on_base(np.column_stack([marked, split]))[: self.base.topology.cells.owned].T
        return has_marked > 0, (has_marked > 0) & (has_split == 0)


def layers_of(domain: Domain) -> Layers:
    """Its own. A mesh without any is its own base."""
    return domain.layers or Layers(domain, np.zeros(domain.facet_labels.shape, dtype=int), Lineage.itself(domain))


def are_slices(domain: Domain) -> np.ndarray:
    """[cell]: whether it is only a part of its base cell."""
    if domain.layers is None:
        return np.zeros(len(domain.cell_labels), dtype=bool)
    return (domain.layers.lineage.weights.max(axis=2) < 1).any(axis=1)


def are_flat_slices(domain: Domain, aspect_ratio: float = FLAT_ASPECT_RATIO) -> np.ndarray:
    """[cell]: whether it is a part of its base cell, and flatter than the `aspect_ratio`."""
    return are_slices(domain) & (domain.geometry.aspect_ratios > aspect_ratio)


class _Children(NamedTuple):
    """Of this rank's base cells, in their order. `Slices` describes the last three."""

    parents: np.ndarray
    weights: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    levels: np.ndarray


def layered(base: Domain, depths: np.ndarray) -> Domain:
    """The `base` with `depths[cell, corner]` layers round each vertex. With none, it is the base itself. Collective."""
    if not anywhere(base.comm, depths):
        return base
    children = _children(base, depths)
    corners = children.weights @ base.geometry.corners[children.parents]
    curved = None
    if base.curved is not None:
        curved = _restricted_maps(base, base.curved, children)
        corners[curved.cells] += curved.offsets[:, : base.dim + 1]
        curved = replace(curved, offsets=offsets_of(curved.offsets, curved.degree))
    cells, points = _numbered(base, depths, children, corners)

    owned = children.parents < base.topology.cells.owned
    parents, weights = children.parents[owned], children.weights[owned]
    labels = base.cell_labels[parents], facet_labels_of_children(base.facet_labels[parents], weights)
    domain = build_domain(base.comm, points, cells[owned], *labels, base.regions, base.boundaries, curved)
    global_parents = base.topology.cells.global_indices()[parents]
    domain.layers = Layers(base, depths, Lineage(carry(domain.mesh, global_parents), carry(domain.mesh, weights)))
    domain.facet_warning = base.facet_warning
    return domain


def cannot_take_layers(base: Domain, depths: np.ndarray) -> np.ndarray:
    """[base cell]: whether it is so curved that one of its children would be inverted, or nearly so."""
    is_unfit = np.zeros(len(depths), dtype=bool)
    if base.curved is None:
        return is_unfit
    children = _children(base, depths)
    curved = _restricted_maps(base, base.curved[depths[base.curved.cells].any(axis=1)], children)
    parents = children.parents[curved.cells]
    is_unfit[parents[would_invert(children.weights[curved.cells] @ base.geometry.corners[parents], curved)]] = True
    return is_unfit


def _corner_order(base: Domain) -> np.ndarray:
    """[cell, k]: its corners by their coordinates. Unlike their numbers, those are the same on any number of ranks."""
    return np.lexsort(np.moveaxis(base.geometry.corners, 2, 0))


def _children(base: Domain, depths: np.ndarray) -> _Children:
    order = _corner_order(base)
    corner_count = base.dim + 1
    # A rank with no cells still needs arrays of the right shapes.
    ordered_depths = np.vstack([np.take_along_axis(depths, order, axis=1), np.zeros((1, corner_count), dtype=int)])
    patterns, pattern_of_cell = np.unique(ordered_depths, axis=0, return_inverse=True)
    pattern_of_cell = pattern_of_cell[:-1]
    slices = [slices_of(tuple(pattern)) for pattern in patterns.tolist()]
    sizes = np.array([len(each.levels) for each in slices])

    counts = sizes[pattern_of_cell]
    parents = np.repeat(np.arange(len(counts)), counts)
    among_siblings = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
    rows = (np.cumsum(sizes) - sizes)[pattern_of_cell[parents]] + among_siblings
    inner, outer, levels = (np.concatenate(arrays)[rows] for arrays in zip(*slices, strict=True))
    weights = np.concatenate([each.weights for each in slices])[rows]
    return _Children(
        parents=parents,
        weights=np.take_along_axis(weights, np.argsort(order)[parents, None], axis=2),
        inner=np.take_along_axis(order[parents], inner, axis=1),
        outer=np.take_along_axis(order[parents], outer, axis=1),
        levels=levels,
    )


def _restricted_maps(base: Domain, curved: CurvedCells, children: _Children) -> CurvedCells:
    """The parents' offsets on their children. They do not vanish at the new vertices."""
    cells = np.flatnonzero(np.isin(children.parents, curved.cells))
    rows = np.searchsorted(curved.cells, children.parents[cells])
    # With the parents' corners in order, few of the children differ.
    reordering = np.eye(base.dim + 1)[_corner_order(base)[curved.cells]]
    in_order = restrict(curved.offsets, reordering)
    offsets = restrict(in_order[rows], children.weights[cells] @ reordering[rows].mT)
    return CurvedCells(cells, curved.degree, offsets, curved.deviations[rows], curved.tilts[rows])


def _numbered(
    base: Domain, depths: np.ndarray, children: _Children, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The global numbers [child, corner] of the vertices, and the places of this rank's block of them. Collective.

    A block has the rank's own vertices of the base, and then the cuts of its own edges.
    """
    vertices, edges = base.topology.vertices, base.topology.edges
    ends = edge_corners(base.dim)
    depths_at_ends = depths[:, ends]
    cuts = np.zeros(edges.count, dtype=np.int64)
    cuts[edges.of_cell] = depths_at_ends.max(axis=2) * (depths_at_ends.min(axis=2) == 0)
    block = vertices.owned + int(cuts[: edges.owned].sum())
    first = sum_before(base.comm, block)
    of_vertices = vertices.share(first + np.arange(vertices.count))
    of_first_cuts = edges.share(first + vertices.owned + np.cumsum(cuts) - cuts)

    edge_between = np.zeros((base.dim + 1, base.dim + 1), dtype=int)
    edge_between[ends, ends[:, ::-1]] = np.arange(len(ends))[:, None]
    parents = children.parents[:, None]
    on_edges = edges.of_cell[parents, edge_between[children.inner, children.outer]]
    numbers = np.where(
        children.levels > 0,
        of_first_cuts[on_edges] + children.levels - 1,
        of_vertices[vertices.of_cell[parents, children.inner]],
    )
    points = np.empty((block, base.dim))
    is_own = (first <= numbers) & (numbers < first + block)
    points[numbers[is_own] - first] = corners[is_own]
    return numbers, points
