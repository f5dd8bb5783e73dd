"""The preconditioner of the pressure: the inverse of its mass matrix, plus that of Darcy's law.

The mass matrix stands for B A^-1 B^T where the pressure varies quickly. But a pressure that falls slowly along a duct
drives little flow, since the walls hold it back. That flow is -w grad p, where the *mobility* w is the speed under a
unit force. So S^-1 = M^-1 + (C - div w grad)^-1, as in Cahouet and Chabard (1988) and in Meier, Bänsch and Frank
(2022) for channels. All of it is collective.
"""

import numpy as np
from petsc4py import PETSc

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.linalg.cell_graph import Network, NetworkSolver
from hypercircle.mesh.simplex import squares
from hypercircle.methods.system import System

# A cell between walls has about this mobility, in its least height's square over the viscosity. One cycle may miss it.
LEAST_MOBILITY = 0.01
# A sealed part's constant gets the stiffness of a wave that is so many times as long as the domain.
LONGEST_WAVE = 100.0


def inverse_schur(system: System) -> "DarcyPreconditioner | None":
    """None where a motion is free, since a force then drives no steady flow."""
    return None if system.discretisation.free_motions.exist else DarcyPreconditioner(system)


class DarcyPreconditioner:
    """For the scaled Schur complement, which is negative. PETSc calls the public methods."""

    velocities: PETSc.PC

    def __init__(self, system: System) -> None:
        self._system = system
        self._solver: NetworkSolver | None = None

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        discretisation = self._system.discretisation
        if self._solver is None:
            self._solver = NetworkSolver(darcy_network(discretisation, self._mobilities()), cycles=1)
        _, cells, scale = self._system.layout
        scale = scale[len(scale) - len(cells) :]
        unscale = 1 / np.where(scale > 0, scale, np.inf)
        sources = np.zeros(discretisation.cell_count)
        sources[cells] = unscale * rhs.array_r
        result.array_w[:] = -(rhs.array_r + unscale * self._solver.potentials(sources)[cells])

    def destroy(self, _: PETSc.PC) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _mobilities(self) -> np.ndarray:
        """[owned cell]: the mean speed under a unit force along each axis, by one cycle for the velocities."""
        discretisation = self._system.discretisation
        of_cell = self._system.dofmap.of_cell[: discretisation.topology.cells.owned]
        shares = discretisation.geometry.volumes[: len(of_cell), None, None] / of_cell.shape[1]
        masses = self._system.dofmap.sum_over_cells(np.broadcast_to(shares, (*of_cell.shape, 1)))
        speeds = self._system.response(self.velocities, np.repeat(masses, discretisation.dim, axis=1))
        return np.sqrt(squares(speeds) / discretisation.dim)[of_cell].mean(axis=1)


def darcy_network(discretisation: Discretisation, mobilities: np.ndarray) -> Network:
    """Two-point fluxes for C - div w grad, with w = `mobilities[owned cell]`.

    From a cell's centroid to its facet S the resistance is h / ((d + 1) w |S|), where h is the height over S.
    """
    topology = discretisation.topology
    geometry = discretisation.geometry
    materials = discretisation.materials
    heights = discretisation.dim * geometry.volumes[:, None] / geometry.areas
    w = LEAST_MOBILITY * heights.min(axis=1) ** 2 / materials.moduli
    w[: len(mobilities)] = np.maximum(w[: len(mobilities)], mobilities)
    topology.cells.share(w)
    resistances = heights / ((discretisation.dim + 1) * w[:, None] * geometry.areas)
    leaks = geometry.volumes * (materials.softness + w / (LONGEST_WAVE * geometry.extent) ** 2)
    return volume_network(discretisation, resistances, leaks)


def volume_network(discretisation: Discretisation, resistances: np.ndarray, leaks: np.ndarray) -> Network:
    """Of the cells with a pressure, which have these `resistances[cell, facet]`. Their outlets lead to ground."""
    facets = discretisation.topology.facets
    has_pressure = discretisation.materials.has_pressure
    in_series = facets.sum_over_cells(resistances * has_pressure[:, None])
    conducts = facets.sum_over_cells(np.broadcast_to(has_pressure[:, None], resistances.shape)) > 0
    conducts[discretisation.boundary.facets] &= discretisation.boundary.openings > 0
    conductances = facets.share(conducts / np.where(conducts, in_series, 1))
    return Network(discretisation.topology, conductances, leaks, has_pressure)
