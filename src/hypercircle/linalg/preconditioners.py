"""Sets up a Krylov method with its preconditioner: a factorisation, two levels, or those in a block triangle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dolfinx
import numpy as np
from petsc4py import PETSc

from hypercircle.linalg.options import (
    AGGREGATION,
    BLOCK_TRIANGULAR,
    BOOMER_AMG,
    CHEBYSHEV,
    COARSEST,
    CONJUGATE_GRADIENTS,
    DIRECT,
    GAUSS_SEIDEL,
    GMRES,
    MUMPS,
    Options,
)
from hypercircle.runtime.parallel import sum_before

# Makes a singular matrix fit for factorising. The Krylov method still solves the true system.
REGULARISATION = 1e-11


class Cycle(Protocol):
    """A smoother round a coarse correction, as a preconditioner that PETSc calls. It is given its `coarse` solver."""

    coarse: PETSc.KSP

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None: ...


class InverseSchur(Protocol):
    """A preconditioner for the pressures that PETSc calls. It is given that for the `velocities`."""

    velocities: PETSc.PC

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None: ...


class PressureBlocks(NamedTuple):
    """Of a saddle point system [[A, Bᵀ], [B, -C]]."""

    B: PETSc.Mat
    C: np.ndarray  # this rank's part of the diagonal
    inverse_schur: InverseSchur | None  # for the inverse of -(C + B A⁻¹ Bᵀ). Without one, -I stands for it.


@dataclass
class AuxiliarySpace:
    """A smaller space in which algebraic multigrid does well (Xu 1996)."""

    prolongation: PETSc.Mat | Cycle  # with a matrix, PETSc's smoothers do the rest; a `Cycle` brings its own
    matrix: PETSc.Mat
    rigid_modes: np.ndarray | None  # [unknown, mode], where rotations are among them


@dataclass
class SetUp:
    """Each public method is one way to set up the `ksp`. All of it is collective."""

    ksp: PETSc.KSP
    options: Options
    own: Callable[[Any], Any]  # takes a PETSc object that is to be destroyed with the solver, and returns it
    A: PETSc.Mat  # the operator, or its leading block
    floating: bool  # whether A is singular

    def factorisation(self, operator: PETSc.Mat) -> None:
        """Flexible GMRES round MUMPS's L D Lᵀ of the `operator`, which is regularised if it may be singular."""
        is_definite = operator is self.A and not self.floating
        factorised = operator if is_definite else self._regularised(operator)
        factorised.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        factorised.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(operator, factorised)
        self.options.set_defaults("", DIRECT)
        self.ksp.setFromOptions()

    def conjugate_gradients(self, auxiliary: AuxiliarySpace) -> None:
        """For A alone, with a smoother round a correction in the `auxiliary` space."""
        self.ksp.setOperators(self.A)
        self.options.set_defaults("", CONJUGATE_GRADIENTS)
        self._two_levels(self.ksp.getPC(), "", auxiliary)
        self.ksp.setFromOptions()

    def block_triangular(
        self, operator: PETSc.Mat, auxiliary: AuxiliarySpace, inverse_schur: InverseSchur | None
    ) -> None:
        """GMRES for the saddle point `operator`, preconditioned by [[Â, Bᵀ], [0, Ŝ]].

        Â is two levels with the `auxiliary` space. Ŝ is as in `PressureBlocks`.
        """
        self.ksp.setOperators(operator)
        pc = self.ksp.getPC()
        pc.setType("fieldsplit")
        row_sets, _ = operator.getNestISs()
        velocities, pressures = map(self.own, row_sets)
        pc.setFieldSplitIS(("u", velocities), ("p", pressures))
        self.options.set_defaults("", GMRES | BLOCK_TRIANGULAR)
        self.ksp.setFromOptions()
        if pc.getType() != "fieldsplit":
            return  # the user has chosen another preconditioner
        schur = self.own(diagonal_matrix(-np.ones(pressures.getLocalSize()), operator.comm))
        pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, schur)
        pc.setUp()
        block_solvers = [self.own(solver) for solver in pc.getFieldSplitSubKSP()]
        velocity_pc = block_solvers[0].getPC()
        self._two_levels(velocity_pc, "fieldsplit_u_", auxiliary)
        velocity_pc.setFromOptions()
        if inverse_schur is not None and not self.options.are_given_for("fieldsplit_p_"):
            inverse_schur.velocities = velocity_pc
            pressure_pc = block_solvers[1].getPC()
            pressure_pc.setType("python")
            pressure_pc.setPythonContext(inverse_schur)

    def _regularised(self, operator: PETSc.Mat) -> PETSc.Mat:
        """A copy of [[A + ε I, Bᵀ], [B, -C - ε I]], or of its leading block. A gets its ε only if it is singular."""
        copy = self.own(operator.copy() if operator is self.A else operator.convert("aij", PETSc.Mat()))
        velocities, _ = self.A.getLocalSize()
        shift = copy.createVecLeft()
        shift.array[:velocities] = REGULARISATION if self.floating else 0.0
        shift.array[velocities:] = -REGULARISATION
        copy.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        shift.destroy()
        return copy

    def _two_levels(self, pc: PETSc.PC, infix: str, auxiliary: AuxiliarySpace) -> None:
        """Make `pc`, whose options have the `infix`, a smoother round one cycle of multigrid in the auxiliary space."""
        coarse = self.own(auxiliary.matrix)
        coarse_infix = infix + "mg_coarse_"
        self.options.set_defaults(coarse_infix, {"ksp_type": "preonly"} | self._prepare_coarse(auxiliary))
        if isinstance(auxiliary.prolongation, PETSc.Mat):
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, self.own(auxiliary.prolongation))
            self.own(pc.getMGCoarseSolve()).setOperators(coarse)
            self.own(pc.getMGSmoother(1)).setOperators(self.A)
            smoother = GAUSS_SEIDEL if auxiliary.rigid_modes is None else CHEBYSHEV
            self.options.set_defaults(infix + "mg_levels_", smoother)
        else:
            cycle = auxiliary.prolongation
            cycle.coarse = self._solver_for(coarse, coarse_infix)
            pc.setType("python")
            pc.setPythonContext(cycle)

    def _prepare_coarse(self, auxiliary: AuxiliarySpace) -> dict[str, Any]:
        """Make the coarse matrix definite, and give it the rigid modes. Return the options of its preconditioner."""
        coarse = auxiliary.matrix
        has_free_unknowns = self._make_definite(coarse)
        if auxiliary.rigid_modes is not None:
            coarse.setNearNullSpace(self._span(auxiliary.rigid_modes))
        if not has_free_unknowns:
            return {"pc_type": "none"}  # as in a layer that is held on both faces
        if auxiliary.rigid_modes is None:
            return BOOMER_AMG
        unknowns, _ = coarse.getSize()
        return AGGREGATION if unknowns > COARSEST else MUMPS

    def _make_definite(self, coarse: PETSc.Mat) -> bool:
        """Regularise it if A is singular, and give its empty rows the mean diagonal entry. Return whether any is not.

        The empty rows are those of the unknowns that the prolongation drops.
        """
        diagonal = self.own(coarse.getDiagonal())
        mean = diagonal.norm(PETSc.NormType.NORM_1) / diagonal.getSize()
        is_empty = diagonal.array <= 0
        if self.floating:
            diagonal.array *= 1 + REGULARISATION
        diagonal.array[is_empty] = mean or 1.0
        coarse.setDiagonal(diagonal)
        return bool(mean)

    def _span(self, modes: np.ndarray) -> PETSc.NullSpace:
        """Of the columns of `modes[owned unknown, mode]`. PETSc wants an orthonormal basis."""
        comm = self.A.comm
        index_map = dolfinx.common.IndexMap(comm.tompi4py(), len(modes))
        basis = [dolfinx.la.vector(index_map) for _ in modes.T]
        for vector, mode in zip(basis, modes.T, strict=True):
            vector.array[:] = mode
        dolfinx.la.orthonormalize(basis)
        vectors = [self.own(PETSc.Vec().createWithArray(vector.array.copy(), comm=comm)) for vector in basis]
        return self.own(PETSc.NullSpace().create(vectors=vectors, comm=comm))

    def _solver_for(self, matrix: PETSc.Mat, infix: str) -> PETSc.KSP:
        solver = self.own(PETSc.KSP().create(matrix.comm))
        solver.setOptionsPrefix(self.options.prefix + infix)
        solver.setOperators(matrix)
        solver.setFromOptions()
        solver.setUp()
        return solver


def diagonal_matrix(entries: np.ndarray, comm: PETSc.Comm) -> PETSc.Mat:
    """The matrix on `comm` with this rank's `entries` on its diagonal. Collective."""
    first = sum_before(comm.tompi4py(), len(entries))
    starts = np.arange(len(entries) + 1, dtype=PETSc.IntType)
    columns = first + starts[:-1]
    size = (len(entries), None)
    return PETSc.Mat().createAIJ((size, size), csr=(starts, columns, entries), comm=comm)
