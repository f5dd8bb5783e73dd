"""Refines a mesh that has layers, or is to get some: its base is bisected, and they are laid afresh."""

from functools import cached_property

import numpy as np

from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.bisection import alone, sparingly
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.layers import cannot_take_layers, layered, layers_of
from hypercircle.mesh.lineage import Lineage
from hypercircle.mesh.refinement import Splitter, by_plaza, edges_to_split, refine_edges
from hypercircle.mesh.topology import edge_corners
from hypercircle.mesh.transfer import transferred
from hypercircle.points.corners import unit
from hypercircle.points.singular_ridges import SingularRidges, singular_ridges
from hypercircle.runtime.parallel import anywhere

# So often is the base refined again, where it does not suit the layers.
MOST_REPAIRS = 3
# No layer lowers the error of a cell that spans a wide angle round the edge, and neither does splitting all its edges.
# So its far edge is split: beyond the first angle if the cell is marked, and beyond the second in any case.
WIDE = np.radians(70)
TOO_WIDE = np.radians(100)


class Layering:
    """Of one problem's mesh. Arrays `depths[base cell, corner]` are as `Layers` has them. All of it is collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.layers = layers_of(problem.domain)

    @cached_property
    def ridges(self) -> SingularRidges:
        """Of the base: those of the problem, and of its heat problems."""
        base = self.layers.base
        on_base = self.problem if base is self.problem.domain else self.problem.on_refined(base)
        of_each = [singular_ridges(each.discretisation, each.source) for each in (on_base, *on_base.heat.values())]
        return SingularRidges(*(np.min(exponents, axis=0) for exponents in zip(*of_each, strict=True)))

    def refined(
        self,
        marked: np.ndarray,
        fields: np.ndarray,
        bisected: np.ndarray | None = None,
        depths: np.ndarray | None = None,
        splitter: Splitter = by_plaza,
    ) -> tuple[Domain, np.ndarray]:
        """As `refine_domain`, but a marked cell stands for its base cell. By default the `depths` stay as they are."""
        domain = self.problem.domain
        layers = self.layers
        depths = layers.depths if depths is None else depths
        if domain.layers is None and not anywhere(domain.comm, depths):
            return refine_edges(domain, edges_to_split(domain, marked, bisected), fields, splitter=splitter)
        domain.require_unmoved()
        marked, bisected = layers.marks_on_base(marked, bisected)
        edges = edges_to_split(layers.base, marked, bisected)
        edges = edges & (_worth_splitting(layers.base, depths) | bisected[:, None])
        base, lineage, depths = self._suitable_base(edges, depths)
        finer = layered(base, depths)
        # A resumed run has set these on the layered mesh alone.
        finer.boundaries, finer.facet_warning = domain.boundaries, domain.facet_warning
        return finer, transferred(domain, fields, layers_of(finer).lineage.through(base, lineage))

    def _suitable_base(self, edges: np.ndarray, depths: np.ndarray) -> tuple[Domain, Lineage, np.ndarray]:
        """The base with these `edges[owned cell, edge]` split, and any others that the layers need."""
        first = base = self.layers.base
        lineage = Lineage.itself(first)
        ridges, own_depths = self.ridges, depths
        splitter = sparingly
        for _ in range(1 + MOST_REPAIRS):
            if anywhere(base.comm, edges):
                base, field = refine_edges(base, edges, lineage.as_field(), splitter=splitter)
                lineage = Lineage.from_field(field)
                ridges = self.ridges.on_finer(first, lineage)
                own_depths = _least_at_ends(lineage, lineage.inherit(first, depths)) * np.isfinite(ridges.at_vertices)
            is_unfit = cannot_take_layers(base, own_depths)
            edges = _shortcuts(base, ridges, own_depths) | is_unfit[: base.topology.cells.owned, None]
            edges |= _far_edges(base, own_depths, TOO_WIDE)
            splitter = alone
            if not anywhere(base.comm, edges):
                break
        return base, lineage, _without_unfit(base, own_depths, is_unfit)


def _worth_splitting(base: Domain, depths: np.ndarray) -> np.ndarray:
    """[owned cell, edge]: those that a marked cell splits.

    In 3D a cell with layers costs as much as many others, so it splits few. With layers at one corner that is its
    longest edge. With more, it is those between these corners, and a far edge that spans a wide angle.
    """
    owned = base.topology.cells.owned
    corner_counts = np.count_nonzero(depths[:owned], axis=1, keepdims=True)
    is_on_ridge = (depths[:owned, edge_corners(base.dim)] > 0).all(axis=2)
    every_cell = np.ones(owned, dtype=bool)
    is_longest = edges_to_split(base, marked=every_cell, bisected=every_cell)
    in_layers = np.where(corner_counts == 1, is_longest, is_on_ridge | _far_edges(base, depths, WIDE))
    return in_layers | (corner_counts == 0) | (base.dim == 2)


def _far_edges(base: Domain, depths: np.ndarray, angle: float) -> np.ndarray:
    """[owned cell, edge]: those that lie across a cell from its layers, and span more than this `angle` from there."""
    owned = slice(base.topology.cells.owned)
    ends = edge_corners(base.dim)
    normals = unit(base.geometry.gradients[owned])
    # The two facets that lie opposite an edge's ends meet in what lies opposite the edge.
    is_wide = -np.vecdot(normals[:, ends[:, 0]], normals[:, ends[:, 1]]) < np.cos(angle)
    has_layers = depths[owned] > 0
    is_across = (has_layers.sum(axis=1, keepdims=True) == base.dim - 1) & ~has_layers[:, ends].any(axis=2)
    return is_wide & is_across


def _shortcuts(base: Domain, ridges: SingularRidges, depths: np.ndarray) -> np.ndarray:
    """[owned cell, edge]: those that have layers at both ends but are not singular. They would get layers too."""
    has_layers = (depths[:, edge_corners(base.dim)] > 0).all(axis=2)
    return (has_layers & np.isinf(ridges.along_edges))[: base.topology.cells.owned]


def _least_at_ends(lineage: Lineage, of_ancestors: np.ndarray) -> np.ndarray:
    """[cell, corner]: the least depth among the ancestor's corners between which it lies."""
    return np.where(lineage.weights > 0, of_ancestors[:, None], np.iinfo(of_ancestors.dtype).max).min(axis=2)


def _without_unfit(base: Domain, depths: np.ndarray, is_unfit: np.ndarray) -> np.ndarray:
    """The `depths`, with fewer layers round the cells that cannot take theirs."""
    vertices = base.topology.vertices
    while anywhere(base.comm, is_unfit):
        is_lowered = vertices.sum_over_cells(is_unfit[:, None] & (depths > 0)) > 0
        depths = depths - is_lowered[vertices.of_cell]
        is_unfit = cannot_take_layers(base, depths)
    return depths
