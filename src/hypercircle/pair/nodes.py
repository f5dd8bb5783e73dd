"""Unknowns that are a vector at each node, of which the supports prescribe some directions."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hypercircle.discretisation.projected_data import DataProjector
from hypercircle.fem.dofmap import DofMap
from hypercircle.fem.elements import DisplacementElement
from hypercircle.fem.rules import cell_rule, facet_rule
from hypercircle.mesh.simplices import cell_simplices

# Supports whose directions differ by less than the root of this are one.
PARALLEL = 1e-12

# From this degree up, a vertex's star has so many nodes that its factor costs more than the iterations which it saves.
LEAST_DEGREE_FOR_EDGE_STARS = 4

Rows = np.ndarray | slice


class Projectors:
    """Reads like the array `projectors[node, component, component]`, but stores the identity only once."""

    def __init__(self, projectors: np.ndarray) -> None:
        components = projectors.shape[1]
        self.ranks = np.rint(np.einsum("nii->n", projectors)).astype(np.int8)  # a projector's trace is its rank
        differs = self.ranks < components
        self._table = np.concatenate([np.eye(components)[None], projectors[differs]])
        self._entries = np.cumsum(differs, dtype=np.int32) * differs

    def __getitem__(self, nodes: Rows) -> np.ndarray:
        return self._table[self._entries[nodes]]


class Nodes(ABC):
    """A field is an array [node, component]. Traces are taken at the points of the rule of `facet_degree`."""

    dofmap: DofMap
    points: np.ndarray  # [a cell's node, corner]
    on_boundary: np.ndarray  # [exterior facet, k]: the nodes on it
    block: int = 1  # so many nodes in a row have the same neighbours
    star_corners: int = 1  # of the entities whose stars hold a basis of the fields that keep the volume: the vertices

    def __init__(self, project: DataProjector, facet_degree: int) -> None:
        self.project = project
        self.discretisation = project.discretisation
        self.components = project.discretisation.components
        self.facet_degree = facet_degree
        self.facet_rule = cell_rule(project.discretisation.dim - 1, facet_degree)

    @property
    @abstractmethod
    def free(self) -> Projectors:
        """Onto what is not prescribed. Collective on first use."""

    @property
    @abstractmethod
    def positions(self) -> np.ndarray:
        """[node, axis], at which a rigid motion takes its nodal values."""

    @abstractmethod
    def traces(self, rows: Rows) -> np.ndarray:
        """[exterior facet, point, k]: the basis on these facets."""

    def trace(self, values: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        """[exterior facet, point, component] of a field."""
        return self.traces(rows) @ values[self.on_boundary[rows]]

    def work(self, tractions: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        """[node, component]: the forces of `tractions[facet, point]`, which hold the measure. Collective."""
        forces = np.zeros((self.dofmap.count, self.components))
        weighted = tractions * self.facet_rule.weights[:, None]
        np.add.at(forces, self.on_boundary[rows], self.traces(rows).swapaxes(1, 2) @ weighted)
        return self.dofmap.share(forces)

    @cached_property
    def is_held(self) -> np.ndarray:
        """Whether a node has any prescribed part."""
        return self.free.ranks < self.components

    @cached_property
    def parts(self) -> np.ndarray:
        """The connected part of each node. Parts that touch have nodes of their own there."""
        parts = np.empty(self.dofmap.count, dtype=int)
        parts[self.dofmap.of_cell] = self.discretisation.domain.forest.part[:, None]
        return parts

    def free_part(self, values: np.ndarray) -> np.ndarray:
        """Of a field, in a new array."""
        result = values.copy()
        held = np.flatnonzero(self.is_held)
        result[held] = np.einsum("nij,nj->ni", self.free[held], values[held])
        return result


class LagrangeNodes(Nodes):
    """Of a continuous field. Where supports meet, a node takes all their constraints. Making one is collective."""

    def __init__(self, project: DataProjector, element: DisplacementElement, facet_degree: int) -> None:
        super().__init__(project, facet_degree)
        boundary = self.discretisation.boundary
        self.element = element
        self.points = element.nodes
        self.star_corners = 2 if element.dim == 3 and element.degree >= LEAST_DEGREE_FOR_EDGE_STARS else 1
        self.dofmap = DofMap(self.discretisation.topology, element.nodes)
        self.on_boundary = self.dofmap.of_cell[boundary.cells[:, None], element.on_facet[boundary.sides]]

    @cached_property
    def free(self) -> Projectors:
        """The null space of the sum of a node's facets' projectors is what all of them leave free."""
        nodes, directions, stiffnesses = self._supports
        free = np.tile(np.eye(self.components), (self.dofmap.count, 1, 1))
        free[nodes] = (directions * (stiffnesses == 0)[:, None]) @ directions.swapaxes(1, 2)
        return Projectors(self.dofmap.share(free))

    @cached_property
    def positions(self) -> np.ndarray:
        cells = np.arange(self.discretisation.cell_count)
        simplices = cell_simplices(self.discretisation.domain, cells, self.project.degree.geometry)
        positions = np.empty((self.dofmap.count, self.discretisation.dim))
        positions[self.dofmap.of_cell] = simplices.at(self.points)
        return positions

    def traces(self, rows: Rows) -> np.ndarray:
        tables = [
            facet_rule(self.discretisation.dim, self.facet_degree, side).table(self.element.values)[:, nodes]
            for side, nodes in enumerate(self.element.on_facet)
        ]
        return np.array(tables)[self.discretisation.boundary.sides[rows]]

    def merged(self, wanted: np.ndarray) -> np.ndarray:
        """[node, component]: the least field whose prescribed parts come nearest to `wanted[exterior facet, k]`.

        At each node that is (sum of P)^+ (sum of P wanted), over its facets' projectors P. Collective.
        """
        nodes, directions, stiffnesses = self._supports
        values = np.zeros((self.dofmap.count, self.components))
        np.add.at(values, self.on_boundary, wanted @ self.discretisation.boundary.projectors)
        along = np.vecmat(values[nodes], directions) / np.where(stiffnesses > 0, stiffnesses, np.inf)
        values[nodes] = np.matvec(directions, along)
        return self.dofmap.share(values)

    @cached_property
    def _supports(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes on the boundary, and the eigenvectors and eigenvalues of the sum of their facets' projectors."""
        nodes, places = np.unique(self.on_boundary, return_inverse=True)
        sums = np.zeros((len(nodes), self.components, self.components))
        np.add.at(sums, places.reshape(self.on_boundary.shape), self.discretisation.boundary.projectors[:, None])
        stiffnesses, directions = np.linalg.eigh(sums)
        return nodes, directions, stiffnesses * (stiffnesses > PARALLEL * stiffnesses[:, -1:])
