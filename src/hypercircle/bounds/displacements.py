"""The space of the admissible v: continuous P2, with facet bubbles and a correction inside the stiff cells."""

from functools import cached_property

import numpy as np

from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.tables import DisplacementTable, displacement_table
from hypercircle.mesh.simplex import corner_sum
from hypercircle.mesh.skeleton import Entities, edge_corners
from hypercircle.problems.body import Body, Cells
from hypercircle.problems.materials import Material


def facet_edges(dim: int) -> np.ndarray:
    """Row i lists the cell's edges on its facet i. In 3D, edge k lies opposite the facet's corner k."""
    return np.array([np.flatnonzero((edge_corners(dim) != facet).all(axis=1)) for facet in range(dim + 1)])


class Displacements:
    """A field is one flat array: values at the vertices, at the edges' midpoints and, in 3D, a number for each facet.

    That number is the mean of a bubble along the facet's `direction`. In 2D the edge's node serves instead.
    A space that is not `corrected` is plain P2. Making one is collective.
    """

    def __init__(self, body: Body, corrected: bool) -> None:
        self.body, self.corrected = body, corrected
        skeleton, components = body.skeleton, body.components
        self.has_bubbles = corrected and body.dim == 3
        self.blocks: list[tuple[Entities, int]] = [(skeleton.vertices, components), (skeleton.edges, components)]
        self.nodes = np.column_stack([skeleton.vertices.of_cell, skeleton.edges.of_cell + skeleton.vertices.count])
        self.node_count = skeleton.vertices.count + skeleton.edges.count
        if self.has_bubbles:
            self.blocks.append((skeleton.facets, 1))
        self.size = sum(entities.count * width for entities, width in self.blocks)

    def nodal(self, field: np.ndarray) -> np.ndarray:
        """A view [node, component] of the vertices' and the edges' values."""
        return field[: self.node_count * self.body.components].reshape(-1, self.body.components)

    def bubbles(self, field: np.ndarray) -> np.ndarray:
        return field[self.node_count * self.body.components :]

    @cached_property
    def normals(self) -> np.ndarray:
        """[facet, axis]: the normal times the area."""
        skeleton = self.body.skeleton
        normals = np.empty((skeleton.facets.count, self.body.dim))
        normals[skeleton.facets.of_cell] = skeleton.area_normals() * skeleton.signs[:, :, None]
        return normals

    @cached_property
    def directions(self) -> np.ndarray:
        """[facet, axis]: the unit normal, or its free part where a boundary facet has one."""
        rim, is_open = self.body.rim, self.body.openings > 0
        directions = self.normals.copy()
        directions[rim.facets[is_open]] *= ~rim.fixed[is_open]
        return directions / np.sqrt(np.einsum("fi,fi->f", directions, directions))[:, None]

    def fluxes(self, field: np.ndarray) -> np.ndarray:
        """The flux through each facet."""
        skeleton, dim = self.body.skeleton, self.body.dim
        nodes = np.empty((skeleton.facets.count, 3), dtype=np.int32)
        if dim == 3:
            nodes[skeleton.facets.of_cell] = self.nodes[:, 4 + facet_edges(3)]
            means = corner_sum(self.nodal(field)[nodes]) / 3 + self.bubbles(field)[:, None] * self.directions
        else:
            nodes[skeleton.facets.of_cell] = self.nodes[:, np.column_stack([edge_corners(2), np.arange(3, 6)])]
            means = np.array([1, 1, 4]) / 6 @ self.nodal(field)[nodes]
        return np.einsum("fi,fi->f", means, self.normals)

    def add_fluxes(self, field: np.ndarray, fluxes: np.ndarray) -> None:
        means = fluxes / np.einsum("fi,fi->f", self.directions, self.normals)
        if self.has_bubbles:
            self.bubbles(field)[:] += means
        else:
            self.nodal(field)[self.body.skeleton.vertices.count :] += 1.5 * means[:, None] * self.directions

    def table(self, material: Material) -> DisplacementTable:
        return displacement_table(
            self.body.dim, self.body.components, 2, self.has_bubbles, self.corrected and material.stiff
        )

    def local(self, field: np.ndarray, cells: Cells) -> np.ndarray:
        """[cell, node, component], with the bubbles as the last nodes."""
        values = self.nodal(field).take(self.nodes[cells], axis=0)
        if not self.has_bubbles:
            return values
        facets = self.body.skeleton.facets.of_cell[cells]
        return np.concatenate([values, self.bubbles(field)[facets][..., None] * self.directions[facets]], axis=1)

    def gradient(self, field: np.ndarray, frame: Frame, weight: np.ndarray) -> np.ndarray:
        """[cell, mode, entry] of the gradient times the matrix `weight`."""
        local = self.local(field, frame.cells)
        # A translation has no gradient, but would cost digits.
        local[:, : self.nodes.shape[1]] -= local[:, :1].copy()
        modes = frame.pull(local).reshape(frame.count, -1) @ self.table(frame.material).gradient
        return modes.reshape(frame.count, -1, len(weight)) @ times(frame.gradient_map, weight)

    def moments(self, field: np.ndarray, frame: Frame) -> np.ndarray:
        """[cell, vertex, component]: the integrals against the barycentric coordinates."""
        means = frame.pull(self.local(field, frame.cells)).reshape(frame.count, -1) @ self.table(frame.material).moments
        return frame.push(means.reshape(frame.count, self.body.dim + 1, -1)) * frame.volumes[:, None, None]
