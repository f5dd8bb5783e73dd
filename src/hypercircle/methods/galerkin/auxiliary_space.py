"""The preconditioner of either side: a smoother, and multigrid on continuous P1 (Xu 1996)."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from hypercircle.fem.elements import displacement_element
from hypercircle.linalg.patch_smoother import PatchSmoother
from hypercircle.linalg.preconditioners import AuxiliarySpace
from hypercircle.mesh.layers import are_flat_slices
from hypercircle.methods.galerkin.assembly import NodalMatrix
from hypercircle.methods.galerkin.stars import patches_of
from hypercircle.pair.nodes import LagrangeNodes
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.runtime import native

# So many cells' matrices of P1 fit the processor's cache.
CELLS_AT_ONCE = 1500


def continuous_p1(fine: NodalMatrix, scale: np.ndarray, with_stars: bool) -> AuxiliarySpace:
    """For a `fine` matrix whose nodes have been multiplied by `scale`, with a smoother on stars or not. Collective."""
    spaces = fine.spaces
    discretisation = spaces.discretisation
    element = displacement_element(spaces.dim, spaces.components, 1, False)
    vertices = LagrangeNodes(spaces.project, element, spaces.facet_degree)
    coarse = NodalMatrix(spaces, vertices)
    for batch in spaces.batches_of(np.arange(spaces.owned), CELLS_AT_ONCE):
        coarse.add_cells(batch.cells, linear_stiffness(spaces, batch))
    coarse.finish(scaled=False)
    modes = None
    if discretisation.symmetric:
        modes = discretisation.rigid_motions.at(vertices.positions[coarse.ordering.owned_nodes])
        modes = modes.reshape(-1, modes.shape[2])
    cycle: type[TwoLevelCycle] = GaussSeidelCycle
    if with_stars:
        cycle = PatchCycle if discretisation.has_pressure else SymmetricPatchCycle
    return AuxiliarySpace(cycle(fine, coarse, scale), coarse.as_petsc(one_triangle=False), modes)


def linear_stiffness(spaces: Spaces, batch: Batch) -> np.ndarray:
    """[cell, i, j]: (A grad phi_i, grad phi_j) of P1 on the chord cells, over (vertex, component)."""
    geometry = spaces.discretisation.geometry
    law = batch.material.stiffness
    gradients = np.einsum("cva,ij->cvija", geometry.gradients[batch.cells], np.eye(spaces.components))
    gradients = gradients.reshape(len(batch.cells), -1, len(law))
    return gradients @ law @ gradients.swapaxes(1, 2) * geometry.volumes[batch.cells, None, None]


class TwoLevelCycle(ABC):
    """Smooths, and adds the correction P A_coarse^-1 P^T of the residual.

    P continues linear functions on the chord cells to the nodes of curved ones, so rigid motions stay rigid.
    """

    coarse: PETSc.KSP

    def __init__(self, fine: NodalMatrix, coarse: NodalMatrix, scale: np.ndarray) -> None:
        owned = fine.ordering.owned_nodes
        self._fine = fine
        self._vertices = coarse.nodes
        self._coarse_rows = coarse.ordering.owned_nodes
        cells, weights = _barycentric_places(fine)
        # P has these weights at these corners, for each owned node.
        self._corners = coarse.nodes.dofmap.of_cell[cells]
        self._weights = weights / np.where(scale[owned] > 0, scale[owned], np.inf)[:, None]
        # The nodes that are held in some directions only, and their projectors.
        self._sliding = np.flatnonzero(fine.nodes.is_held[owned] & (scale[owned] > 0))
        self._free = fine.nodes.free[owned[self._sliding]]
        self._vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """As PETSc calls it."""
        result.array_w[:] = self._cycle(self._fine.local(rhs))[self._fine.ordering.ghosts :].ravel()

    @abstractmethod
    def _cycle(self, rhs: np.ndarray) -> np.ndarray:
        """From zero. Only the owned rows of the result count."""

    def _correct(self, x: np.ndarray, residual: np.ndarray) -> None:
        """Add the correction to the owned rows of `x`."""
        owned = slice(self._fine.ordering.ghosts, None)
        coarse = np.zeros((self._vertices.dofmap.count, self._vertices.components))
        self._transfer(self._projected(residual[owned]), coarse, down=True)
        self._transfer(x[owned], self._solved(coarse), down=False)
        self._projected(x[owned])

    def _solved(self, forces: np.ndarray) -> np.ndarray:
        """The coarse solution [vertex, component], from this rank's part of the `forces`, which it overwrites."""
        vertices = self._vertices
        self._vectors = self._vectors or self.coarse.getOperators()[0].createVecs()
        rhs, solution = self._vectors
        rhs.array_w[:] = vertices.free_part(vertices.dofmap.accumulate(forces))[self._coarse_rows].ravel()
        self.coarse.solve(rhs, solution)
        forces[self._coarse_rows] = solution.array_r.reshape(-1, vertices.components)
        return vertices.free_part(vertices.dofmap.share(forces))

    def _projected(self, vector: np.ndarray) -> np.ndarray:
        by_node = vector.reshape(-1, self._free.shape[1])
        by_node[self._sliding] = np.einsum("nij,nj->ni", self._free, by_node[self._sliding])
        return vector

    def _transfer(self, fine: np.ndarray, coarse: np.ndarray, down: bool) -> None:
        """coarse += P^T fine if `down`, and else fine += P coarse."""
        sizes = coarse.shape[1], *self._corners.shape
        native.call("interpolate_nodes", *sizes, int(down), self._corners, self._weights, fine, coarse)


class GaussSeidelCycle(TwoLevelCycle):
    """A sweep before the correction, and the same backwards after it."""

    def __init__(self, fine: NodalMatrix, coarse: NodalMatrix, scale: np.ndarray) -> None:
        super().__init__(fine, coarse, scale)
        fine.prepare_sweeps()

    def _cycle(self, rhs: np.ndarray) -> np.ndarray:
        x, residual = self._fine.sweep_down(rhs)
        self._correct(x, residual)
        self._fine.sweep_up(rhs, self._fine.ordering.share(x))
        return x


class PatchCycle(TwoLevelCycle):
    """A sweep over the stars, and then the correction.

    A second sweep would cost half as much again, and save a sixth of the iterations.
    """

    def __init__(self, fine: NodalMatrix, coarse: NodalMatrix, scale: np.ndarray) -> None:
        super().__init__(fine, coarse, scale)
        patches, groups = patches_of(fine.nodes)
        is_free = scale.reshape(-1, fine.nodes.block).any(axis=1)[groups]
        self._smoother = PatchSmoother.on(fine, patches[is_free], groups[is_free])

    def _cycle(self, rhs: np.ndarray) -> np.ndarray:
        x = self._smoother.sweep(rhs)
        self._correct(x, rhs - self._fine.times(x))
        return x


class SymmetricPatchCycle(PatchCycle):
    """The correction, a sweep there and back, and the correction again: definite however the ranks overlap.

    For thin parts. Their bending needs conjugate gradients, since a restarted GMRES can stall on it.
    """

    def _cycle(self, rhs: np.ndarray) -> np.ndarray:
        x = np.zeros_like(rhs)
        self._correct(x, rhs.copy())
        self._fine.ordering.share(x)
        x += self._smoother.symmetric_sweep(rhs - self._fine.times(x))
        self._correct(x, rhs - self._fine.times(x))
        return x


def _barycentric_places(matrix: NodalMatrix) -> tuple[np.ndarray, np.ndarray]:
    """For each owned node, one of its cells, and its barycentric coordinates in that cell's chord.

    A flat slice's nodes may lie many times its thickness from its chord, so it gives their reference coordinates.
    """
    nodes = matrix.nodes
    owned = matrix.ordering.owned_nodes
    domain = nodes.discretisation.domain
    of_cell = nodes.dofmap.of_cell
    entries = np.empty(nodes.dofmap.count, dtype=np.int64)
    is_flat = are_flat_slices(domain)
    all_entries = np.arange(of_cell.size).reshape(of_cell.shape)
    for chosen in (is_flat, ~is_flat):
        entries[of_cell[chosen]] = all_entries[chosen]
    cells, places = np.divmod(entries[owned], of_cell.shape[1])
    coordinates = nodes.points[places]
    if domain.curved is not None:
        moved = np.flatnonzero(domain.is_curved[cells] & ~is_flat[cells])
        offsets = nodes.positions[owned[moved]] - domain.geometry.centroids[cells[moved]]
        coordinates[moved] = np.matvec(domain.geometry.gradients[cells[moved]], offsets) + 1 / (domain.dim + 1)
    return cells, coordinates
