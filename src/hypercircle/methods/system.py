"""Solves a method's equations by defect correction, no further than the bound needs.

The matrix is [[A, B^T], [B, -C]] with a pressure on each cell, or else A alone. It only ever gives corrections. The
residual is computed from the cells, so what is driven to zero is the very imbalance that the repair has to take up.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

import numpy as np
from petsc4py import PETSc

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.dofmap import DofMap
from hypercircle.linalg.krylov import Krylov, euclidean_norm
from hypercircle.linalg.solver import Strategy
from hypercircle.runtime.errors import SolverError
from hypercircle.runtime.parallel import global_sum

MOST_ROUNDS = 12
# A residual below this share of the unknowns is their round-off.
ROUND_OFF = 4e-15
# One round cannot be trusted to lower the residual by more than this.
MOST_GAIN = 1e-10
# A shortfall is only a rough forecast. Aiming at this share of it saves most second tries.
OVERSHOOT = 0.3
# A true residual may exceed the one that the Krylov method has tracked by this factor.
SLACK = 2.0
# A solver that stalls with a residual of more than this many times the unknowns' round-off has failed.
FAR_ABOVE_ROUND_OFF = 1e5
# Of the residual, in each round of polishing.
POLISHING_REDUCTION = 0.5
STALLED = "The linear solver stalled. Check the shape of the cells, the materials and its options."


class Residual(NamedTuple):
    forces: np.ndarray  # [node, component]
    excess: np.ndarray  # [cell]: of each one's volume, over what its pressure asks for


class Equations(Protocol):
    """One load on a system, with its unknowns as they stand. The methods are collective."""

    values: np.ndarray  # [node, component]
    pressure: np.ndarray  # [cell]
    first_reduction: float  # of the residual, before `shortfall` is worth asking

    def residual(self) -> Residual: ...

    def shortfall(self, solver_error: float) -> float:
        """By what factor the last residual should still fall for the bound's sake.

        Args:
            solver_error: Roughly, the energy norm of the error that goes with that residual.
        """


class Layout(NamedTuple):
    """The solver's vector has these nodes' components, and then these cells' pressures."""

    nodes: np.ndarray
    cells: np.ndarray
    scale: np.ndarray  # of each entry, for a diagonal near one; zero where there is no unknown


class System(ABC):
    """All of it is collective. The solver is set up when it is needed, and freed by `release`.

    Args:
        discretisation: Has the null spaces.
        volumes: Of the cells.
        strategy: Whether to factorise.
        strictness: `converge` leaves an error that is so many times smaller than the bound needs.
    """

    def __init__(
        self, discretisation: Discretisation, volumes: np.ndarray, strategy: Strategy, strictness: float = 1.0
    ) -> None:
        self.discretisation = discretisation
        self.is_direct = strategy.is_direct
        self._volumes = volumes
        self._patience = strategy.patience
        self._strictness = strictness
        self._krylov: Krylov | None = None

    def converge(self, equations: Equations, rtol: float | None, baseline: float | None = None) -> int:
        """Correct the unknowns of the `equations`, and return the Krylov iterations. Raises `SolverError` if it fails.

        Args:
            equations: Their `residual` is called last for the final unknowns.
            rtol: The residual to reach, as a share of the `baseline`. With None, their `shortfall` decides.
            baseline: A residual's norm, by default the first one's.
        """
        rhs = self._scaled(equations.residual())
        norm = self._norm(rhs)
        goal = (rtol or equations.first_reduction) * (norm if baseline is None else baseline)
        first_norm = norm
        iterations = 0
        for _ in range(MOST_ROUNDS):
            if rtol is None and norm <= goal:
                shortfall = self._strictness * equations.shortfall(norm * _slowness(iterations, first_norm, norm))
                if shortfall > 1:
                    goal = OVERSHOOT * norm / shortfall
            floor = ROUND_OFF * self._size_of(equations)
            if norm <= max(goal, floor):
                break
            tolerance = max(goal, floor, MOST_GAIN * norm)
            change, count = self._solve(rhs, tolerance)
            iterations += count
            before = norm
            rhs = self._corrected(equations, change)
            norm = self._norm(rhs)
            if norm > max(before / 2, SLACK * tolerance):
                # If the matrix's own equations were solved, the rest is round-off, as of loads that cancel.
                if norm > FAR_ABOVE_ROUND_OFF * floor and self._solver().true_residual() > before / 2:
                    raise SolverError(STALLED)
                break
            if norm <= SLACK * goal:
                goal = max(goal, norm)
        return iterations

    def polish(self, equations: Equations) -> int:
        """After `converge`, go on while the corrections have an energy that the bound would feel. Returns iterations.

        Where the matrix has lost digits, a small residual can hide a large error. A correction shows it.
        """
        rhs = self._scaled(equations.residual())
        iterations = 0
        before = math.inf
        for _ in range(MOST_ROUNDS):
            change, count = self._solve(rhs, POLISHING_REDUCTION * self._norm(rhs))
            iterations += count
            error = abs(global_sum(self.discretisation.comm, change @ rhs)) ** 0.5
            rhs = self._corrected(equations, change)
            if error >= before / 2 or self._strictness * equations.shortfall(error) <= 1:
                break
            before = error
        return iterations

    def norm_of(self, residual: Residual) -> float:
        """In the solver's units."""
        return self._norm(self._scaled(residual))

    def correction(self, residual: Residual, tolerance: float) -> tuple[np.ndarray, np.ndarray, int]:
        """The values and the pressure that take the norm of a `residual` down to a `tolerance`, and the iterations."""
        rhs = self._scaled(residual)
        change, iterations = self._solve(rhs, max(tolerance, MOST_GAIN * self._norm(rhs)))
        return *self._unscaled(change), iterations

    def response(self, preconditioner: PETSc.PC, forces: np.ndarray) -> np.ndarray:
        """[node, component]: what a `preconditioner` of the scaled A makes of these `forces`."""
        nodes, cells, scale = self.layout
        scale = scale[: len(scale) - len(cells)]
        rhs = PETSc.Vec().createWithArray(self._free_part(forces)[nodes].ravel() * scale, comm=self.discretisation.comm)
        solution = rhs.duplicate()
        preconditioner.apply(rhs, solution)
        response = np.zeros_like(forces)
        response[nodes] = (solution.array_r * scale).reshape(-1, forces.shape[1])
        rhs.destroy()
        solution.destroy()
        return self.dofmap.share(response)

    def release(self) -> None:
        if self._krylov:
            self._krylov.destroy()
        self._krylov = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abstractmethod
    def dofmap(self) -> DofMap: ...

    @abstractmethod
    def _set_up(self) -> Krylov:
        """For the scaled matrix. It factorises if `is_direct`."""

    @abstractmethod
    def _free_part(self, values: np.ndarray) -> np.ndarray:
        """Of `values[node, component]`: what is not prescribed."""

    @abstractmethod
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The position and the connected part of each node."""

    def _solver(self) -> Krylov:
        self._krylov = self._krylov or self._set_up()
        return self._krylov

    def _solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        if self._patience and not self.is_direct:
            with suppress(SolverError):
                return self._solver().solve(rhs, tolerance, self._patience)
            self.release()
            self.is_direct = True
        return self._solver().solve(rhs, tolerance)

    def _corrected(self, equations: Equations, change: np.ndarray) -> np.ndarray:
        """Add one of the solver's vectors to the unknowns, and return the next right side."""
        values, pressure = self._unscaled(change)
        equations.values += values
        equations.pressure += pressure
        return self._scaled(equations.residual())

    def _scaled(self, residual: Residual) -> np.ndarray:
        """The solver's right side, less its part in the null spaces, which is round-off that no solve can remove."""
        discretisation = self.discretisation
        nodes, cells, scale = self.layout
        forces = self._free_part(residual.forces)[nodes]
        if discretisation.free_motions.exist:
            positions, parts = self._places()
            forces = discretisation.free_motions.without_work(positions[nodes], parts[nodes], forces)
        excess = residual.excess
        if discretisation.has_pressure:
            excess = excess - self._volumes * discretisation.pressure_modes.mean_where_sealed(excess, self._volumes)
        return np.append(forces, excess[cells]) * scale

    def _unscaled(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [node, component] and the pressures [cell] of one of the solver's vectors."""
        discretisation = self.discretisation
        nodes, cells, scale = self.layout
        at_nodes, on_cells = np.split(change * scale, [len(change) - len(cells)])
        values = np.zeros((self.dofmap.count, discretisation.components))
        values[nodes] = at_nodes.reshape(-1, discretisation.components)
        pressure = np.zeros(discretisation.cell_count)
        if discretisation.has_pressure:
            pressure[cells] = on_cells
            discretisation.topology.cells.share(pressure)
        return self._free_part(self.dofmap.share(values)), pressure

    def _size_of(self, equations: Equations) -> float:
        """The norm of the unknowns, in the solver's units."""
        nodes, cells, scale = self.layout
        unknowns = np.append(equations.values[nodes], equations.pressure[cells])
        return self._norm(unknowns / np.where(scale > 0, scale, np.inf))

    def _norm(self, vector: np.ndarray) -> float:
        return euclidean_norm(self.discretisation.comm, vector)


def _slowness(iterations: int, before: float, after: float) -> float:
    """The iterations that it has taken to lower the residual by the factor e.

    For conjugate gradients that is half the root of the condition number (Hestenes and Stiefel 1952). By about as
    much can the error's energy norm exceed the scaled residual, as it does in a slender part.
    """
    return max(iterations / math.log(before / after), 1.0) if before > after > 0 else 1.0
