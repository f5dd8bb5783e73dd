"""Numbers the nodes of an element over a distributed mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hypercircle.fem.reference import ZERO_COORDINATE
from hypercircle.mesh.topology import Entities, MeshTopology, edge_corners, facet_corners

# A node's coordinates are the digits of its key. They are multiples of 1 / degree, so the base must exceed any degree.
KEY_BASE = 32.0
# Above the keys' round-off, and below their least difference of 1 / degree.
KEY_TOLERANCE = 1e-6


class _Section(NamedTuple):
    """The rows of all entities of one dimension."""

    entities: Entities
    first: int
    width: int  # the rows of one entity

    @property
    def end(self) -> int:
        return self.first + self.entities.count * self.width

    def by_entity(self, values: np.ndarray) -> np.ndarray:
        """A view [entity, node of the entity, ...] of `values[row, ...]`."""
        return values[self.first : self.end].reshape(self.entities.count, self.width, *values.shape[1:])


class DofMap:
    """Node k of a cell is row `of_cell[cell, k]` of an array. The rows of one entity follow each other.

    Making one is collective, and so are its methods.

    Args:
        topology: The mesh's.
        nodes: [node, corner], in barycentric coordinates.
        homes: [node, corner]: which corners span the entity that each node belongs to. By default that is the least
            entity which holds the node.
    """

    def __init__(self, topology: MeshTopology, nodes: np.ndarray, homes: np.ndarray | None = None) -> None:
        if homes is None:
            homes = nodes > ZERO_COORDINATE
        self.comm = topology.comm
        self._homes = homes
        self.topology = topology
        self.of_cell, self._sections = _number_nodes(topology, nodes, homes)
        self.count = self._sections[-1].end  # this rank's rows, with the ghosts'
        self.global_count = sum(section.entities.index_map.size_global * section.width for section in self._sections)

    @cached_property
    def owned(self) -> np.ndarray:
        """The rows that this rank owns."""
        return np.concatenate([first + np.arange(entities.owned * width) for entities, first, width in self._sections])

    def stars(self, corner_count: int) -> tuple[Entities, np.ndarray, np.ndarray]:
        """The entities with so many corners. Then for each of a cell's, its corners and the nodes whose homes hold it.

        The basis functions of those nodes vanish outside the entity's *star*, the cells that share it.
        """
        entities, corners = _entities(self.topology, corner_count)
        return entities, corners, np.array([np.flatnonzero(self._homes[:, each].all(axis=1)) for each in corners])

    def share(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the ghosts' rows of `values[row, ...]` with their owners', and return the array."""
        for section in self._sections:
            section.entities.share(section.by_entity(values))
        return values

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Overwrite each row of `values[row, ...]` with its sum over the ranks, and return the array."""
        for section in self._sections:
            section.entities.accumulate(section.by_entity(values))
        return values

    def sum_over_cells(self, values: np.ndarray) -> np.ndarray:
        """[row, k]: the sum of `values[owned cell, node, k]` on each row, over all ranks."""
        rows = self.of_cell[: len(values)].ravel().astype(np.intp)
        columns = [np.bincount(rows, values[..., k].ravel(), self.count) for k in range(values.shape[2])]
        return self.accumulate(np.stack(columns, axis=1, dtype=float))


def _number_nodes(topology: MeshTopology, nodes: np.ndarray, homes: np.ndarray) -> tuple[np.ndarray, list[_Section]]:
    """The rows [cell, node], and their sections: the vertices' first, and the cells' last."""
    global_vertices = topology.vertices.global_indices()[topology.vertices.of_cell]
    of_cell = np.empty((topology.cells.count, len(nodes)), dtype=np.int32)
    sections: list[_Section] = []
    first = 0
    for corner_count in np.unique(homes.sum(axis=1)):
        entities, corners_of_entity = _entities(topology, corner_count)
        nodes_of_entity = [_nodes_at_home(homes, corners) for corners in corners_of_entity]
        width = len(nodes_of_entity[0])
        for index, (corners, own) in enumerate(zip(corners_of_entity, nodes_of_entity, strict=True)):
            places = _places(nodes[own][:, corners], global_vertices[:, corners])
            of_cell[:, own] = first + entities.of_cell[:, index, None] * width + places
        sections.append(_Section(entities, first, width))
        first = sections[-1].end
    return of_cell, sections


def _entities(topology: MeshTopology, corner_count: int) -> tuple[Entities, np.ndarray]:
    """The mesh's entities with so many corners, and those corners [entity of a cell, k]."""
    dim = topology.dim
    corners = np.arange(dim + 1)
    if corner_count == 1:
        return topology.vertices, corners[:, None]
    if corner_count == dim + 1:
        return topology.cells, corners[None, :]
    if corner_count == dim:
        return topology.facets, facet_corners(dim)
    return topology.edges, edge_corners(dim)


def _nodes_at_home(homes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The nodes that belong to the entity with these corners."""
    is_corner = np.isin(np.arange(homes.shape[1]), corners)
    return np.flatnonzero((homes == is_corner).all(axis=1))


def _places(nodes: np.ndarray, global_vertices: np.ndarray) -> np.ndarray:
    """[cell, node]: the place on one entity of each of its `nodes[node, corner]`, in an order that all cells agree on.

    It is the lexicographic order of the coordinates, with the corners sorted by their `global_vertices[cell, corner]`.
    """
    if len(nodes) == 1:
        return np.zeros((len(global_vertices), 1), dtype=np.int32)
    digit_of_corner = (global_vertices[:, :, None] > global_vertices[:, None, :]).sum(axis=2)
    keys = (KEY_BASE**digit_of_corner) @ nodes.T
    # The nodes lie symmetrically, so every order of the corners gives this set of keys.
    sorted_keys = np.sort(nodes @ (KEY_BASE ** np.arange(nodes.shape[1])))
    return np.searchsorted(sorted_keys + KEY_TOLERANCE, keys)
