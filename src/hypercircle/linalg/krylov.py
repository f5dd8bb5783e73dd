"""PETSc solvers for A and for [[A, Bᵀ], [B, -C]], scaled so that A's diagonal and the Schur complement are near 1.

A is preconditioned by a smoother round one cycle of algebraic multigrid in an auxiliary space.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hypercircle.expressions.datum import RESCALE
from hypercircle.linalg.deflation import Deflation, Subspace
from hypercircle.linalg.options import RESTART, Options, cause_of
from hypercircle.linalg.preconditioners import AuxiliarySpace, PressureBlocks, SetUp, diagonal_matrix
from hypercircle.runtime import interruption
from hypercircle.runtime.errors import InputError, SolverError, SolverOutOfMemory
from hypercircle.runtime.parallel import global_sum

# Of one solve, unless the user sets ksp_max_it.
MOST_ITERATIONS = 3000

Reason = PETSc.KSP.ConvergedReason


def euclidean_norm(comm: MPI.Intracomm, vector: np.ndarray) -> float:
    """The norm of a residual or a solution, of which each rank of `comm` holds its part of the `vector`. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        square = global_sum(comm, vector @ vector)
    if not np.isfinite(square):
        raise InputError(
            f"The loads or values overflow in double precision, with these materials and springs. {RESCALE}"
        )
    return float(square**0.5)


def _in_all_ranks(B: PETSc.Mat, subspace: Subspace) -> tuple[np.ndarray, np.ndarray]:
    """The global numbers of the subspace's rows of B, and of its columns."""
    rows = B.getOwnershipRange()[0] + subspace.pressures
    columns = B.getOwnershipRangeColumn()[0] + subspace.rows
    return rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)


class Krylov:
    """A solver that is set up once, for many right sides. It owns the matrices that it is given, until `destroy`.

    All of it is collective.

    Args:
        A: The symmetric and semidefinite matrix, or block.
        pressure: The other blocks of a saddle point system.
        auxiliary: The space for A's multigrid. Without one, the whole system is factorised.
        floating: Whether A is singular, because the supports leave a motion free.
        user_options: PETSc's options, without a prefix. They take the place of ours.
        subspace: Unknowns that an iteration is to solve for exactly.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        pressure: PressureBlocks | None,
        auxiliary: AuxiliarySpace | None,
        floating: bool,
        user_options: dict[str, Any],
        subspace: Subspace | None = None,
    ) -> None:
        self._comm = A.comm.tompi4py()
        self._owned: list[Any] = [A]
        self._is_direct = auxiliary is None
        self._options = Options(user_options)
        self._options_in_subspace = Options({})
        self._deflation: Deflation | None = None
        self._options.warn_of_overridden()
        self._ksp = self._own(PETSc.KSP().create(A.comm))
        operator = A if pressure is None else self._saddle_point(A, pressure.B, pressure.C)
        # A nested matrix would make nested vectors, which have no array.
        self._rhs = self._own(PETSc.Vec().createMPI(operator.getSizes()[0], comm=A.comm))
        self._solution = self._own(self._rhs.duplicate())
        try:
            self._restart = self._options.integer("ksp_gmres_restart", RESTART)
            self._set_up(SetUp(self._ksp, self._options, self._own, A, floating), operator, pressure, auxiliary)
            # All of a floating body's unknowns would have a singular matrix.
            if subspace and not (floating and subspace.A.getSize() == A.getSize()):
                self._deflate(operator, pressure, subspace)
        except PETSc.Error as error:
            self.destroy()
            self._options.blame(error)
            raise SolverError(f"PETSc could not set up the solver. {cause_of(error)}") from error

    def solve(self, rhs: np.ndarray, tolerance: float, limit: int | None = None) -> tuple[np.ndarray, int]:
        """This rank's part of a solution, and the number of iterations.

        Args:
            rhs: This rank's part of the right side.
            tolerance: The most that the residual's Euclidean norm may be.
            limit: The most iterations, in place of MOST_ITERATIONS or the user's.

        Raises:
            SolverError: The tolerance was not reached.
        """
        _, _, _, most_iterations = self._ksp.getTolerances()
        test = _ConvergenceTest(self._comm, tolerance, limit or most_iterations)
        self._ksp.setConvergenceTest(test)
        self._rhs.array[:] = rhs
        try:
            if self._deflation:
                self._deflation.start(self._rhs, self._solution)
            self._ksp.solve(self._rhs, self._solution)
            self._free_gmres_basis()
        except PETSc.Error as error:
            self._options.blame(error)
            raise
        if test.is_interrupted:
            raise interruption.Interrupted
        if self._ksp.getConvergedReason() < 0:
            raise self._failure()
        self._options.warn_of_unused()
        return self._solution.array.copy(), self._ksp.getIterationNumber()

    def true_residual(self) -> float:
        """The norm of what the last solution leaves of its right side. The Krylov method may track another."""
        product = self._rhs.duplicate()
        self._ksp.getOperators()[0].mult(self._solution, product)
        norm = euclidean_norm(self._comm, self._rhs.array_r - product.array_r)
        product.destroy()
        return norm

    def destroy(self) -> None:
        """Free all PETSc objects, the latest first, and withdraw the options."""
        while self._owned:
            self._owned.pop().destroy()
        self._options.clear()
        self._options_in_subspace.clear()

    def _own(self, thing: Any) -> Any:
        self._owned.append(thing)
        return thing

    def _saddle_point(self, A: PETSc.Mat, B: PETSc.Mat, C_diagonal: np.ndarray) -> PETSc.Mat:
        self._own(B)
        BT = self._own(PETSc.Mat().createTranspose(B))
        minus_C = self._own(diagonal_matrix(-C_diagonal, A.comm))
        return self._own(PETSc.Mat().createNest([[A, BT], [B, minus_C]], comm=A.comm))

    def _set_up(
        self, set_up: SetUp, operator: PETSc.Mat, pressure: PressureBlocks | None, auxiliary: AuxiliarySpace | None
    ) -> None:
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setTolerances(max_it=MOST_ITERATIONS)
        if auxiliary is None:
            set_up.factorisation(operator)
        elif pressure is None:
            set_up.conjugate_gradients(auxiliary)
        else:
            set_up.block_triangular(operator, auxiliary, pressure.inverse_schur)
        self._ksp.setUp()

    def _deflate(self, operator: PETSc.Mat, pressure: PressureBlocks | None, subspace: Subspace) -> None:
        """Wrap the preconditioner that has been set up."""
        part, rows = self._own(subspace.A), subspace.rows
        if pressure is not None:
            indices = (PETSc.IS().createGeneral(each, self._comm) for each in _in_all_ranks(pressure.B, subspace))
            B = pressure.B.createSubMatrix(*map(self._own, indices))
            part = self._saddle_point(subspace.A, B, pressure.C[subspace.pressures])
            rows = np.append(rows, pressure.B.getLocalSize()[1] + subspace.pressures)
        exact = self._own(PETSc.KSP().create(self._comm))
        exact.setOptionsPrefix(self._options_in_subspace.prefix)
        SetUp(exact, self._options_in_subspace, self._own, subspace.A, floating=False).factorisation(part)
        exact.setUp()
        self._deflation = Deflation(operator, self._own(self._ksp.getPC()), self._own(exact.getPC()), rows)
        outer = self._own(PETSc.PC().createPython(self._deflation, self._comm))
        outer.setOperators(operator)
        self._ksp.setPC(outer)
        self._ksp.setInitialGuessNonzero(True)

    def _free_gmres_basis(self) -> None:
        """It would rest in memory between solves. A change of the restart frees it."""
        self._ksp.setGMRESRestart(1)
        self._ksp.setGMRESRestart(self._restart)

    def _failure(self) -> SolverError:
        """The error for a solve that has not converged."""
        pc = self._ksp.getPC()
        is_factorised = self._is_direct and pc.getType() in ("cholesky", "lu")
        if is_factorised and pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return SolverOutOfMemory(
                'MUMPS ran out of memory. Set the solver\'s method to "iterative", lower max_dofs, or use more nodes.'
            )
        if is_factorised:
            return SolverError(
                "The direct solver failed. "
                'Check the cells and the materials, or set the solver\'s method to "iterative".'
            )
        reason = next(name for name, code in vars(Reason).items() if code == self._ksp.getConvergedReason())
        return SolverError(
            f"The linear solver did not converge in {self._ksp.getIterationNumber()} iterations ({reason}). "
            'Very flat cells or very unequal materials can cause that. Set the solver\'s method to "direct".'
        )


@dataclass
class _ConvergenceTest:
    """PETSc calls it in each iteration. An interruption ends the solve in good order, and is raised afterwards."""

    comm: MPI.Intracomm
    tolerance: float
    most_iterations: int
    is_interrupted: bool = False

    def __call__(self, _: PETSc.KSP, iteration: int, residual: float) -> int:
        try:
            interruption.poll(self.comm)
        except interruption.Interrupted:
            self.is_interrupted = True
        if residual <= self.tolerance or self.is_interrupted:
            return Reason.CONVERGED_ATOL
        if not np.isfinite(residual):
            return Reason.DIVERGED_NANORINF
        if iteration >= self.most_iterations:
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING
