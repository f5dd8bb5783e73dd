"""The matrix of either side, from its cells' condensed matrices."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hypercircle.fem.dofmap import DofMap
from hypercircle.linalg.deflation import Subspace
from hypercircle.linalg.krylov import Krylov
from hypercircle.linalg.preconditioners import PressureBlocks
from hypercircle.linalg.solver import Solver, Strategy
from hypercircle.mesh.geometry import FLAT_ASPECT_RATIO
from hypercircle.mesh.layers import are_flat_slices
from hypercircle.methods.darcy import inverse_schur
from hypercircle.methods.galerkin.assembly import NodalMatrix
from hypercircle.methods.galerkin.auxiliary_space import continuous_p1
from hypercircle.methods.galerkin.spreading import Spreading
from hypercircle.methods.system import Layout, System
from hypercircle.pair.nodes import Nodes
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.runtime import interruption
from hypercircle.runtime.parallel import anywhere

SCHUR_FACTOR = 1.5  # times the pressure's mass matrix: by trial, from 1 to 2 is best
# The mass matrix stands for the Schur complement only on rounder cells. This saves a third of the iterations in layers.
FLAT_WITH_A_PRESSURE = 4.0


class CondensedSystem(System):
    """On the free parts of these `nodes`. First all cells are added, which alone is not collective."""

    def __init__(self, spaces: Spaces, nodes: Nodes, solver: Solver, strategy: Strategy, strictness: float) -> None:
        super().__init__(spaces.discretisation, spaces.volumes, strategy, strictness)
        self._spaces = spaces
        self._nodes = nodes
        self._with_stars = strategy.with_stars
        self._options = dict(solver.petsc or {})
        self._A = NodalMatrix(spaces, nodes)
        pressures = spaces.owned if self.discretisation.has_pressure else 0
        self._B = np.zeros((pressures, len(nodes.points), spaces.components))  # a row, over its cell's nodes
        self._C = np.zeros(pressures)
        self._spreading = Spreading(self.discretisation)

    def add(self, batch: Batch, matrices: np.ndarray, frames: np.ndarray | None) -> None:
        """To A: `matrices` that act on `frames[cell]` times each node's vector, or else on that itself."""
        self._A.add_cells(batch.cells, matrices, frames)

    def add_pressures(self, batch: Batch, couplings: np.ndarray, compliances: np.ndarray) -> None:
        """The rows `couplings[cell, node, component]` of B, and the diagonal of C."""
        self._B[batch.cells] = couplings
        self._C[batch.cells] = compliances

    @property
    def spreading(self) -> Spreading | None:
        """For the repair of an iterate. A factorisation leaves round-off alone, which needs none."""
        return None if self.is_direct else self._spreading

    def release(self) -> None:
        super().release()
        self._spreading.release()
        self._spreading = Spreading(self.discretisation)

    @cached_property
    def layout(self) -> Layout:
        """Its first use ends the adding."""
        interruption.poll(self.discretisation.comm)
        nodes = self._A.ordering.owned_nodes
        of_nodes = np.repeat(self._node_scale[nodes], self._spaces.components)
        return Layout(nodes, np.arange(len(self._C)), np.append(of_nodes, self._pressure_scale))

    @property
    def dofmap(self) -> DofMap:
        return self._nodes.dofmap

    @cached_property
    def _node_scale(self) -> np.ndarray:
        return self._A.finish(scaled=True)

    @property
    def _schur(self) -> np.ndarray:
        """A diagonal that is spectrally equivalent to B A^-1 B^T + C."""
        cells = slice(len(self._C))
        return SCHUR_FACTOR * self._spaces.volumes[cells] / self.discretisation.materials.moduli[cells] + self._C

    @property
    def _pressure_scale(self) -> np.ndarray:
        return self.discretisation.materials.has_pressure[: len(self._C)] / np.sqrt(self._schur)

    def _set_up(self) -> Krylov:
        has_pressure = self.discretisation.has_pressure
        if self._options:  # a user's own preconditioner needs the entries
            A = self._A.as_petsc(one_triangle=False)
        elif self.is_direct:
            A = self._A.as_petsc(one_triangle=not has_pressure)
        else:
            A = self._A.as_shell()
        pressure = PressureBlocks(self._scaled_B(), self._scaled_C(), inverse_schur(self)) if has_pressure else None
        auxiliary = None if self.is_direct else continuous_p1(self._A, self._node_scale, self._with_stars)
        subspace = None if self.is_direct else self._in_layers()
        return Krylov(A, pressure, auxiliary, self.discretisation.free_motions.exist, self._options, subspace)

    def _in_layers(self) -> Subspace | None:
        """The unknowns of the flat cells of any layers, which form tubes round the singular edges.

        Neither the smoother nor P1 serves there, and the repair would magnify any residual that is left.
        """
        ordering = self._A.ordering
        aspect_ratio = FLAT_WITH_A_PRESSURE if self.discretisation.has_pressure else FLAT_ASPECT_RATIO
        is_flat = are_flat_slices(self.discretisation.domain, aspect_ratio)[: self._spaces.owned]
        if not anywhere(ordering.comm, is_flat):
            return None
        touches = np.zeros((ordering.count, 1))
        touches[ordering.of_cell[is_flat]] = 1
        chosen = ordering.share(touches, accumulate=True)[:, 0] > 0
        A = self._A.as_petsc(one_triangle=not self.discretisation.has_pressure, chosen=chosen)
        rows = np.flatnonzero(np.repeat(chosen[ordering.ghosts :], self._A.size))
        return Subspace(A, rows, pressures=np.flatnonzero(is_flat[: len(self._C)]))

    def _scaled_B(self) -> PETSc.Mat:
        ordering = self._A.ordering
        components = self._spaces.components
        nodes = self._nodes.dofmap.of_cell[: len(self._B)]
        entries = np.einsum("cni,cnij->cnj", self._B, self._nodes.free[nodes])
        entries *= (self._pressure_scale[:, None] * self._node_scale[nodes])[..., None]
        groups, places = np.divmod(nodes, self._nodes.block)
        numbers = ordering.numbers[ordering.places[groups]] * self._nodes.block + places
        columns = numbers[..., None] * components + np.arange(components)
        kept = entries != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=(1, 2))))
        csr = starts.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), entries[kept]
        sizes = (len(nodes), None), (len(ordering.owned_nodes) * components, None)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=ordering.comm)

    def _scaled_C(self) -> np.ndarray:
        """A cell without a pressure gets the equation p = 0."""
        return np.where(self._pressure_scale > 0, self._C / self._schur, 1.0)

    def _free_part(self, values: np.ndarray) -> np.ndarray:
        return self._nodes.free_part(values)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._nodes.positions, self._nodes.parts
