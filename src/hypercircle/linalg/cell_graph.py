"""The Laplacian of the graph of the cells: a network that conducts through the facets. All of it is collective."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from hypercircle.linalg.options import BOOMER_AMG, CONJUGATE_GRADIENTS, Options
from hypercircle.mesh.topology import MeshTopology


class Network(NamedTuple):
    """A facet conducts between its two cells. If it has only one, or only one that is active, it conducts to ground."""

    topology: MeshTopology
    conductances: np.ndarray  # [facet]
    leaks: np.ndarray  # [cell]: the conductance of each to ground, which must not all be zero in a part
    is_active: np.ndarray  # [cell]

    def flows(self, potentials: np.ndarray) -> np.ndarray:
        """[facet, k] along the normals, from `potentials[cell, k]` with the ghosts'."""
        drops = self.topology.facets.sum_over_cells(self.topology.signs[..., None] * potentials[:, None])
        return self.conductances[:, None] * drops


class NetworkSolver:
    """Finds a `network`'s potentials, roughly, by so many `cycles` of algebraic multigrid. `destroy` frees it."""

    def __init__(self, network: Network, cycles: int) -> None:
        self.network = network
        self._matrix = _laplacian(network)
        self._potentials, self._sources = self._matrix.createVecs()
        self._ksp = _solver_for(self._matrix, cycles)

    def potentials(self, sources: np.ndarray) -> np.ndarray:
        """[cell], with the ghosts', at which each active cell gives off its entry of the `sources`."""
        cells = self.network.topology.cells
        self._sources.array_w[:] = sources[: cells.owned] * self.network.is_active[: cells.owned]
        self._ksp.solve(self._sources, self._potentials)
        potentials = np.empty(cells.count)
        potentials[: cells.owned] = self._potentials.array_r
        return cells.share(potentials)

    def destroy(self) -> None:
        for thing in (self._ksp, self._sources, self._potentials, self._matrix):
            thing.destroy()


def _laplacian(network: Network) -> PETSc.Mat:
    """An inactive cell gets the equation that its potential is zero."""
    topology = network.topology
    owned = slice(topology.cells.owned)
    facets = topology.facets.of_cell
    numbers = topology.cells.global_indices()
    # Counted from one and summed on each facet, the active cells' numbers tell each of them its neighbour.
    names = np.broadcast_to(((numbers + 1.0) * network.is_active)[:, None], facets.shape)
    neighbours = (topology.facets.sum_over_cells(names)[facets] - names - 1)[owned]
    conductances = (network.conductances[facets] * network.is_active[:, None])[owned]
    diagonal = np.where(network.is_active[owned], conductances.sum(axis=1) + network.leaks[owned], 1.0)

    columns = np.column_stack([numbers[owned], neighbours]).astype(PETSc.IntType)
    entries = np.column_stack([diagonal, -conductances])
    is_kept = (columns >= 0) & (entries != 0)
    starts = np.append(0, np.cumsum(is_kept.sum(axis=1))).astype(PETSc.IntType)
    size = topology.cells.owned, None
    return PETSc.Mat().createAIJ((size, size), csr=(starts, columns[is_kept], entries[is_kept]), comm=topology.comm)


def _solver_for(matrix: PETSc.Mat, cycles: int) -> PETSc.KSP:
    """One cycle is a linear map, as a preconditioner must be. More are those of conjugate gradients."""
    several = CONJUGATE_GRADIENTS | {"ksp_max_it": cycles, "ksp_rtol": 1e-10}
    options = Options({})
    options.set_defaults("", BOOMER_AMG | ({"ksp_type": "preonly"} if cycles == 1 else several))
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(options.prefix)
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    options.clear()
    return solver
