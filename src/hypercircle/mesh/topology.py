"""A mesh's connectivity as arrays over its owned and ghost cells. Facet i of a cell lies opposite its vertex i."""

from functools import cached_property
from itertools import combinations

import dolfinx
import numpy as np

from hypercircle.runtime import native
from hypercircle.runtime.parallel import Route, global_sum


class Entities:
    """The vertices, edges, facets or cells of a mesh: the owned ones first, then the ghosts."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, dim: int) -> None:
        topology, top = mesh.topology, mesh.topology.dim
        topology.create_entities(dim)
        topology.create_connectivity(top, dim)
        self.index_map = topology.index_map(dim)
        self.owned = self.index_map.size_local
        self.count = self.owned + self.index_map.num_ghosts
        width = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
        self.of_cell = topology.connectivity(top, dim).array.reshape(-1, width)
        self._mesh, self._comm = mesh, mesh.comm  # the communicator ends with the mesh

    def share(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the ghosts' rows with their owners'. Collective."""
        if self._comm.size > 1:
            route, copied = self._to_owners
            values[self.owned :] = route.reply(values.take(copied, axis=0).astype(float, copy=False))
        return values

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Overwrite each row with its sum over the ranks. Collective."""
        if self._comm.size > 1:
            route, copied = self._to_owners
            arrived = route.send(values[self.owned :].astype(float, copy=False))
            # One sender names no entity twice.
            for block in route.blocks:
                values[copied[block]] = values.take(copied[block], axis=0) + arrived[block]
        return self.share(values)

    def sum_over_cells(self, values: np.ndarray) -> np.ndarray:
        """Sum `values[cell, i]` on each entity. Collective."""
        columns = values.reshape(self.of_cell.size, int(np.prod(values.shape[2:])))
        entities = self.of_cell.ravel().astype(np.intp)
        sums = np.stack([np.bincount(entities, column, self.count) for column in columns.T], axis=1, dtype=float)
        # An owner sees all the cells round its entity; a ghost's holder may not.
        return self.share(sums.reshape(self.count, *values.shape[2:]))

    def global_indices(self) -> np.ndarray:
        return self.index_map.local_to_global(np.arange(self.count, dtype=np.int32))

    @cached_property
    def _to_owners(self) -> tuple[Route, np.ndarray]:
        """The way of each ghost to its owner, and the owned entity that each arrival is a copy of."""
        route = Route(self._comm, self.index_map.owners)
        return route, route.send(self.index_map.ghosts) - self.index_map.local_range[0]


def facet_corners(dim: int) -> np.ndarray:
    """Row i lists the cell's vertices on its facet i."""
    return np.array([[corner for corner in range(dim + 1) if corner != facet] for facet in range(dim + 1)])


def edge_corners(dim: int) -> np.ndarray:
    """Row i lists the ends of the cell's edge i, in Basix's order."""
    return np.array(list(combinations(range(dim + 1), 2))[::-1])


def facet_edges(dim: int) -> np.ndarray:
    """Row i lists the cell's edges on its facet i. In 3D, edge k lies opposite the facet's corner k."""
    return np.array([np.flatnonzero((edge_corners(dim) != facet).all(axis=1)) for facet in range(dim + 1)])


class MeshTopology:
    """The entities and how they meet. Making one is collective, and so is the first use of `edges`."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self.comm = mesh.comm
        native.prepare(self.comm)  # every kernel works on a topology, and not all ranks call each
        self.dim = dim = mesh.topology.dim
        self.cells, self.facets, self.vertices = (Entities(mesh, k) for k in (dim, dim - 1, 0))
        facets = self.facets.of_cell
        self.on_boundary = self.facets.sum_over_cells(np.ones(facets.shape))[facets] == 1
        # A facet's normal points out of the neighbour with the lower global index.
        indices = np.broadcast_to(self.cells.global_indices()[:, None], facets.shape).astype(float)
        is_lower = 2 * indices < self.facets.sum_over_cells(indices)[facets]
        self.signs = np.where(self.on_boundary | is_lower, 1, -1).astype(np.int8)

    @cached_property
    def edges(self) -> Entities:
        return self.facets if self.dim == 2 else Entities(self._mesh, 1)

    @cached_property
    def corner_order(self) -> np.ndarray:
        """[cell, i, k] is the place of facet i's corner k in an order that both its cells agree on."""
        indices = self.vertices.global_indices()[self.vertices.of_cell][:, facet_corners(self.dim)]
        order = np.zeros(indices.shape, dtype=np.int8)
        for other in range(self.dim):
            order += indices > indices[:, :, other, None]
        return order

    @cached_property
    def facet_dofs(self) -> np.ndarray:
        """[cell, facet, corner of the facet]: the degrees of freedom of a function that is linear on each facet."""
        return self.facets.of_cell[:, :, None] * self.dim + self.corner_order

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        """[cell, ...]: the net flow out of each, from `flows[facet, ...]` along the normals."""
        return np.einsum("cf,cf...->c...", self.signs, flows[self.facets.of_cell])

    def integrate(self, cell_values: np.ndarray) -> np.ndarray | float:
        """Sum over the owned cells of all ranks. Collective."""
        return global_sum(self.comm, cell_values[: self.cells.owned].sum(axis=0))
