"""The unknowns of v: continuous P2, with a bubble along each facet's normal where cells have a pressure.

The bubbles follow Verfürth and Zanotti (2019).
"""

from functools import cached_property

import numpy as np

from hypercircle.discretisation.discretisation import Cells
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.mappings import times
from hypercircle.fem.tables import DisplacementTable, displacement_table, unit_bubbles
from hypercircle.mesh.simplex import corner_sum, polynomial_count, quadrature
from hypercircle.mesh.simplices import lagrange
from hypercircle.mesh.topology import Entities
from hypercircle.model.materials import Material
from hypercircle.pair.dirichlet import prescribed_values
from hypercircle.pair.spaces import Batch, Spaces

# The mean on an edge of the quadratic that is one at its midpoint, and zero at its ends.
MEAN_OF_EDGE_BUBBLE = 2 / 3


class Displacements:
    """A field is one flat array: values at the vertices, at the edges' midpoints and, in 3D, a number for each facet.

    That number is the mean of a bubble along the facet's `direction`. In 2D the edge's node serves instead.
    The fields lie in the `spaces`, whose first nodes are the vertices and the edges too. Making one is collective.
    """

    def __init__(self, spaces: Spaces) -> None:
        topology = spaces.discretisation.topology
        self.spaces = spaces
        self.discretisation = spaces.discretisation
        self.has_bubbles = spaces.keeps_volume and spaces.dim == 3
        self.nodes = spaces.nodes.dofmap.of_cell[:, : polynomial_count(spaces.dim, 2)]
        self.node_count = topology.vertices.count + topology.edges.count
        # The flat array's sections: so many numbers on each entity.
        self.blocks: list[tuple[Entities, int]] = [
            (topology.vertices, spaces.components),
            (topology.edges, spaces.components),
        ]
        if self.has_bubbles:
            self.blocks.append((topology.facets, 1))
        self.size = sum(entities.count * width for entities, width in self.blocks)
        self.is_prescribed = self._find_prescribed()  # [node, component]

    def nodal(self, field: np.ndarray) -> np.ndarray:
        """A view [node, component] of the vertices' and the edges' values."""
        return field[: self.node_count * self.spaces.components].reshape(-1, self.spaces.components)

    def bubbles(self, field: np.ndarray) -> np.ndarray:
        """A view of the rest."""
        return field[self.node_count * self.spaces.components :]

    def prescribed(self, data: ProjectedData) -> np.ndarray:
        """[node, component] of the values. Collective."""
        return prescribed_values(self.spaces, data)[: self.node_count]

    def in_spaces(self, field: np.ndarray) -> np.ndarray:
        """[node of the `spaces`, component]. With bubbles, those have a node at each facet's centre."""
        if not self.has_bubbles:
            return self.nodal(field)
        centre = np.full((1, 3), 1 / 3)
        height = unit_bubbles(np.insert(centre, 0, 0, axis=1))[0, 0]
        at_centres = self._on_facets(field, lagrange(2, 2).values(centre)[0], height)
        return np.concatenate([self.nodal(field), at_centres])

    @cached_property
    def normals(self) -> np.ndarray:
        """[facet, axis]: the normal times the area."""
        topology = self.discretisation.topology
        normals = np.empty((topology.facets.count, topology.dim))
        normals[topology.facets.of_cell] = self.discretisation.geometry.area_normals() * topology.signs[:, :, None]
        return normals

    @cached_property
    def directions(self) -> np.ndarray:
        """[facet, axis]: the unit normal, or its free part where a boundary facet has one."""
        boundary = self.discretisation.boundary
        is_open = boundary.openings > 0
        directions = self.normals.copy()
        directions[boundary.facets[is_open]] *= ~boundary.dirichlet[is_open]
        return directions / np.sqrt(np.einsum("fi,fi->f", directions, directions))[:, None]

    def fluxes(self, field: np.ndarray) -> np.ndarray:
        """The flux through each facet."""
        points, weights = quadrature(self.spaces.dim - 1, 2)
        means = self._on_facets(field, weights @ lagrange(self.spaces.dim - 1, 2).values(points), 1.0)
        return np.einsum("fi,fi->f", means, self.normals)

    def outflows(self, field: np.ndarray) -> np.ndarray:
        """The net flux out of each cell."""
        topology = self.discretisation.topology
        return corner_sum(self.fluxes(field)[topology.facets.of_cell] * topology.signs)

    def add_fluxes(self, field: np.ndarray, fluxes: np.ndarray) -> None:
        """Raise the flux through each facet."""
        means = fluxes / np.einsum("fi,fi->f", self.directions, self.normals)
        if self.has_bubbles:
            self.bubbles(field)[:] += means
        else:
            at_edges = self.nodal(field)[self.discretisation.topology.vertices.count :]
            at_edges += means[:, None] / MEAN_OF_EDGE_BUBBLE * self.directions

    def table(self, material: Material) -> DisplacementTable:
        is_corrected = self.spaces.keeps_volume and material.has_pressure
        return displacement_table(self.spaces.dim, self.spaces.components, self.has_bubbles, is_corrected)

    def gradient(self, field: np.ndarray, batch: Batch, weight: np.ndarray) -> np.ndarray:
        """[cell, mode, entry] of the gradient times the matrix `weight`."""
        local = self._local(field, batch.cells)
        # A translation has no gradient, but would cost digits.
        local[:, : self.nodes.shape[1]] -= local[:, :1].copy()
        modes = batch.mapping.pull(local).reshape(len(local), -1) @ self.table(batch.material).gradient
        return times(batch.mapping.affine().gradient(modes.reshape(len(local), -1, len(weight))), weight)

    def _local(self, field: np.ndarray, cells: Cells) -> np.ndarray:
        """[cell, node, component], with the bubbles as the last nodes."""
        values = self.nodal(field).take(self.nodes[cells], axis=0)
        if not self.has_bubbles:
            return values
        facets = self.discretisation.topology.facets.of_cell[cells]
        return np.concatenate([values, self.bubbles(field)[facets][..., None] * self.directions[facets]], axis=1)

    def _on_facets(self, field: np.ndarray, of_nodes: np.ndarray, of_bubble: float) -> np.ndarray:
        """[facet, component] of a linear form that treats all corners alike, and has these values on the basis."""
        nodal = self.nodal(field)
        result = np.zeros((len(self._nodes_of_facet), self.spaces.components))
        for nodes, weight in zip(self._nodes_of_facet.T, of_nodes, strict=True):
            result += weight * nodal.take(nodes, axis=0)
        if self.has_bubbles:
            result += of_bubble * self.bubbles(field)[:, None] * self.directions
        return result

    @cached_property
    def _nodes_of_facet(self) -> np.ndarray:
        """[facet, k]: its vertices, and then its edges."""
        facets = self.discretisation.topology.facets
        count = polynomial_count(self.spaces.dim - 1, 2)
        nodes = np.empty((facets.count, count), dtype=np.int32)
        nodes[facets.of_cell] = self.nodes[:, self.spaces.element.on_facet[:, :count]]
        return nodes

    def _find_prescribed(self) -> np.ndarray:
        nodes = self.spaces.nodes
        is_prescribed = np.zeros((nodes.dofmap.count, self.spaces.components))
        facets, components = np.nonzero(self.discretisation.boundary.dirichlet)
        is_prescribed[nodes.on_boundary[facets], components[:, None]] = 1
        return nodes.dofmap.share(is_prescribed)[: self.node_count] > 0
