"""The Crouzeix-Raviart matrix with its solver, which serves a problem and its adjoints."""

from contextlib import suppress
from typing import Self

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from hypercircle.discrete.auxiliary import continuous_p1
from hypercircle.discrete.forms import assemble, divergence_form, material_parameters, space, stiffness_form
from hypercircle.errors import InputError, SolverError
from hypercircle.parallel import anywhere, total
from hypercircle.problems.body import Body
from hypercircle.solvers.krylov import Krylov
from hypercircle.solvers.solver import Solver

PATIENCE = 200  # iterations, before a factorisation comes to the rescue


class System:
    """Solves for corrections that vanish where values are prescribed. All of it is collective.

    Its vectors are pairs: an array [facet, component] and an array [cell], over owned and ghost entities.
    The matrix is assembled when it is needed, and freed by `release` or at the end of a `with` block.
    """

    def __init__(self, body: Body, solver: Solver) -> None:
        self.body, self.solver = body, solver
        self.solves = 0
        self._krylov: Krylov | None = None
        facets, cells = body.skeleton.facets.index_map.size_global, body.skeleton.cells.index_map.size_global
        self._unknowns = facets * body.components + cells * body.has_pressure
        self._is_direct = solver.is_direct(body.dim, self._unknowns)

    def assembled(self) -> Krylov:
        self._krylov = self._krylov or self._assemble()
        return self._krylov

    def release(self) -> None:
        if self._krylov:
            self._krylov.destroy()
        self._krylov = None

    def _assemble(self) -> Krylov:
        body, facets = self.body, self.body.skeleton.facets
        require_indices(body, self._unknowns)
        V = space(body, "CR", 1, (body.components,))
        self._facet_of_dof = _entity_of_dof(V, facets.of_cell)[: facets.owned]
        parameters = material_parameters(body)
        # Elasticity couples all components, which suits blocks. Stokes couples none, so most entries would be zeros.
        form = stiffness_form(body, V, parameters)
        whole = assemble(form, "baij") if body.symmetric else assemble(form, skip_zeros=True)
        scale = whole.getDiagonal()
        # A scale of zero clears the rows and columns of the prescribed unknowns.
        scale.array[:] = ~body.fixed[self._facet_of_dof].ravel() / np.sqrt(scale.array)
        whole.diagonalScale(scale, scale)
        self._scale = scale.array.copy()
        on_facets = self._scale.reshape(-1, body.components)
        self._cell_of_dof = np.zeros(0, dtype=np.int32)
        pressure = self._pressure_blocks(V, scale) if body.has_pressure else None
        scale.set(1.0)
        whole.setDiagonal(scale)
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A = whole.convert("sbaij" if body.symmetric and not self._is_direct else "aij", PETSc.Mat())
        for spent in (scale, whole):
            spent.destroy()
        auxiliary = None if self._is_direct else continuous_p1(body, parameters, self._facet_of_dof, on_facets)
        return Krylov(A, pressure, auxiliary, body.floating, dict(self.solver.petsc or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def residual_norm(self, forces: np.ndarray, volumes: np.ndarray) -> float:
        return total(self.body.comm, np.square(self._pack(forces, volumes) * self._scale).sum()) ** 0.5

    def solution_norm(self, values: np.ndarray, pressure: np.ndarray) -> float:
        free = self._scale > 0
        return total(self.body.comm, np.square(self._pack(values, pressure)[free] / self._scale[free]).sum()) ** 0.5

    def correct(
        self, values: np.ndarray, pressure: np.ndarray, residual: tuple[np.ndarray, np.ndarray], tolerance: float
    ) -> int:
        """Change the unknowns so that the `residual_norm` falls to `tolerance`. Return the number of iterations."""
        self.solves += 1
        change, iterations = self._solve(self._pack(*residual) * self._scale, tolerance)
        on_facets, on_cells = np.split(change * self._scale, [len(change) - len(self._cell_of_dof)])
        values[self._facet_of_dof] += on_facets.reshape(-1, self.body.components)
        pressure[self._cell_of_dof] += on_cells
        self.body.skeleton.facets.share(values)
        self.body.skeleton.cells.share(pressure)
        return iterations

    def _solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        if not self._is_direct and self.solver.may_rescue(self.body.dim, self._unknowns):
            with suppress(SolverError):
                return self.assembled().solve(rhs, tolerance, PATIENCE)
            self.release()
            self._is_direct = True
        return self.assembled().solve(rhs, tolerance)

    def _pack(self, on_facets: np.ndarray, on_cells: np.ndarray) -> np.ndarray:
        self.assembled()
        return np.concatenate([on_facets[self._facet_of_dof].ravel(), on_cells[self._cell_of_dof]])

    def _pressure_blocks(self, V: dolfinx.fem.FunctionSpace, scale: PETSc.Vec) -> tuple[PETSc.Mat, np.ndarray]:
        body, cells = self.body, self.body.skeleton.cells
        Q = space(body, "DG", 0)
        self._cell_of_dof = rows = _entity_of_dof(Q, cells.of_cell)[: cells.owned]
        B = assemble(divergence_form(V, Q))
        compliance = body.skeleton.volumes[rows] * body.softness[rows]
        schur = body.skeleton.volumes[rows] / body.moduli[rows] + compliance
        left = B.createVecLeft()
        left.array[:] = body.stiff[rows] / np.sqrt(schur)
        B.diagonalScale(left, scale)
        self._scale = np.concatenate([self._scale, left.array])
        left.destroy()
        return B, np.where(body.stiff[rows], compliance / schur, 1.0)


def require_indices(body: Body, unknowns: int) -> None:
    """Refuse a system whose rows, or whose entries on one rank, PETSc's integers cannot count."""
    limit = int(np.iinfo(PETSc.IntType).max)
    facets_coupled = 2 * body.dim**2 + 2 * body.dim + 1 if body.symmetric else 2 * body.dim + 1
    if unknowns > limit:
        raise InputError(f"{unknowns:,} unknowns overflow PETSc's indices. Use a 64-bit PETSc, or lower max_dofs.")
    if anywhere(body.comm, body.skeleton.facets.owned * facets_coupled * body.components**2 > limit):
        raise InputError("One rank's part of the matrix overflows PETSc's indices. Use more ranks, or lower max_dofs.")


def _entity_of_dof(V: dolfinx.fem.FunctionSpace, entities_of_cell: np.ndarray) -> np.ndarray:
    entities = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int32)
    entities[V.dofmap.list] = entities_of_cell
    return entities
