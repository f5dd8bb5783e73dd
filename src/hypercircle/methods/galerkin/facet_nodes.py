"""The unknowns of the hybridised mixed method: a displacement on each facet."""

from functools import cached_property

import numpy as np

from hypercircle.fem.dofmap import DofMap
from hypercircle.mesh.simplex import legendre
from hypercircle.mesh.simplices import facet_simplices, lagrange
from hypercircle.mesh.topology import facet_corners
from hypercircle.pair.nodes import Nodes, Projectors, Rows
from hypercircle.pair.spaces import Spaces


class FacetNodes(Nodes):
    """Polynomials of degree k - 1 on each facet, with no continuity between facets. Making one is collective."""

    def __init__(self, spaces: Spaces) -> None:
        super().__init__(spaces.project, spaces.facet_degree)
        boundary = self.discretisation.boundary
        dim = spaces.dim
        self._degree = spaces.degree - 1
        self.star_corners = dim - 1  # as in H(div), where such a field is the curl of one that lives on an edge
        self.element = lagrange(dim - 1, self._degree)
        self.block = len(self.element.nodes)
        corners = np.eye(dim + 1)[facet_corners(dim)]
        self.points = (self.element.nodes @ corners).reshape(-1, dim + 1)
        # A node belongs to its facet, even if it lies on that facet's border.
        homes = np.repeat(corners.sum(axis=1) > 0, self.block, axis=0)
        self.dofmap = DofMap(self.discretisation.topology, self.points, homes)
        self.on_boundary = self.dofmap.of_cell.reshape(-1, dim + 1, self.block)[boundary.cells, boundary.sides]
        # [node, mode]: from a polynomial's Legendre modes to its nodal values, and to its moments against the basis.
        self.of_modes = legendre(self.element.nodes, self._degree)
        self.moments_of_modes = np.linalg.inv(self.of_modes).T

    @cached_property
    def free(self) -> Projectors:
        free = np.tile(np.eye(self.components), (self.dofmap.count, 1, 1))
        free[self.on_boundary] -= self.discretisation.boundary.projectors[:, None]
        return Projectors(free)

    @cached_property
    def positions(self) -> np.ndarray:
        """On a curved facet, those of its map's projection."""
        domain = self.discretisation.domain
        positions = np.empty((self.dofmap.count, domain.dim))
        positions[self.dofmap.of_cell] = self.points @ domain.geometry.corners
        if domain.curved is not None:
            cells = np.repeat(domain.curved.cells, domain.dim + 1)
            sides = np.tile(np.arange(domain.dim + 1), len(domain.curved.cells))
            places = facet_simplices(domain, cells, sides, self.project.degree.geometry).at(self.facet_rule.points)
            rows = self.dofmap.of_cell[domain.curved.cells].reshape(len(cells), self.block)
            positions[rows] = self.projection @ places
        return positions

    @cached_property
    def projection(self) -> np.ndarray:
        """[node, point of the `facet_rule`]: the L2 projection on the reference facet."""
        return self.of_modes @ self.facet_rule.modes(np.eye(len(self.facet_rule)), self._degree)

    def traces(self, rows: Rows) -> np.ndarray:
        return self.facet_rule.table(self.element.values)[None]
