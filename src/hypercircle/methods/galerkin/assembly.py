"""Sums cell matrices and springs over the free parts of one side's nodes."""

import numpy as np

from hypercircle.linalg.block_matrix import BlockMatrix
from hypercircle.linalg.ordering import Ordering
from hypercircle.pair.nodes import Nodes
from hypercircle.pair.spaces import Spaces

# So many facets' spring matrices take a few megabytes.
FACETS_AT_ONCE = 200


class NodalMatrix(BlockMatrix):
    """P A P + D (I - P), where P projects each node onto its free directions. All but `add_cells` is collective."""

    def __init__(self, spaces: Spaces, nodes: Nodes) -> None:
        super().__init__(Ordering(nodes.dofmap, nodes.block, spaces.owned), spaces.components)
        self.spaces = spaces
        self.nodes = nodes
        self._free = nodes.free  # now, since its first use is collective and a rank may add no cells

    def add_cells(self, cells: np.ndarray, matrices: np.ndarray, frames: np.ndarray | None = None) -> None:
        """Add the leading parts of the `cells`' `matrices`. They act on `frames[cell]` times each node's vector."""
        rows = self.nodes.dofmap.of_cell[cells]
        maps = self._free[rows]
        if frames is not None and self.spaces.components > 1:
            # Most nodes have P = I, and need no product.
            is_held = self.nodes.is_held[rows]
            projectors = maps[is_held]
            maps[:] = frames[:, None]
            maps[is_held] = maps[is_held] @ projectors
        self.add(cells, rows % self.nodes.block, maps, matrices)

    def finish(self, scaled: bool) -> np.ndarray:
        """Add the springs and D. Return for each of the dofmap's rows the scale that makes its diagonal one.

        If `scaled`, the rows and columns are multiplied by that. D is each node's mean diagonal entry.
        """
        components = self.spaces.components
        rows = self.ordering.nodes
        self._add_springs()
        self.assemble()
        free_directions = self._free.ranks[rows]
        traces = np.einsum("gii->gi", self.diagonal).reshape(-1, components).sum(axis=1)
        means = traces / np.maximum(free_directions, 1)
        scale = np.zeros(self.nodes.dofmap.count)
        scale[rows] = (means > 0) / np.sqrt(np.where(means > 0, means, 1))
        if scaled:
            self.scale(np.repeat(scale[rows], components).reshape(-1, self.size))
        self._fill_held_directions(
            np.flatnonzero(free_directions < components), np.ones_like(means) if scaled else means
        )
        return self.nodes.dofmap.share(scale)

    def _fill_held_directions(self, held: np.ndarray, diagonal: np.ndarray) -> None:
        block = self.nodes.block
        components = self.spaces.components
        by_node = self.diagonal.reshape(self.ordering.count, block, components, block, components)
        groups, places = np.divmod(held, block)
        projectors = np.eye(components) - self._free[self.ordering.nodes[held]]
        by_node[groups, places, :, places] += diagonal[held, None, None] * projectors

    def _add_springs(self) -> None:
        boundary = self.spaces.discretisation.boundary
        owned = np.flatnonzero(boundary.owned[boundary.sprung])
        for start in range(0, len(owned), FACETS_AT_ONCE):
            run = owned[start : start + FACETS_AT_ONCE]
            self.add_cells(boundary.cells[boundary.sprung[run]], spring_matrices(self.spaces, self.nodes, run))


def spring_matrices(spaces: Spaces, nodes: Nodes, run: np.ndarray) -> np.ndarray:
    """[facet, i, j]: <K phi_i, phi_j> on these of the sprung facets, over all (node, component) of their cells."""
    boundary = spaces.discretisation.boundary
    facets = boundary.sprung[run]
    is_node = nodes.on_boundary[facets, :, None] == nodes.dofmap.of_cell[boundary.cells[facets], None]
    basis = np.einsum("bpn,ij->bpinj", nodes.traces(facets) @ is_node, np.eye(spaces.components))
    basis = basis.reshape(*basis.shape[:3], -1)
    forces = (spaces.springs[run] * spaces.facet_rule.weights[:, None, None]) @ basis
    by_row = len(run), -1, basis.shape[3]
    return basis.reshape(by_row).swapaxes(1, 2) @ forces.reshape(by_row)
