"""Keeps the residual at zero on some rows, by solving for their unknowns exactly.

The Krylov method starts from that solution, and each application of the preconditioner ends with another. This is the
variant A-DEF2 of Tang, Nabben, Vuik and Erlangga (2009), which suits conjugate gradients too.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc


class Subspace(NamedTuple):
    """Some unknowns of a system, whose graph is so slender that its factors stay sparse."""

    A: PETSc.Mat  # the part of the leading block between them
    rows: np.ndarray  # this rank's, among its own of that block
    pressures: np.ndarray  # the same among the pressures, if the system has any


class Deflation:
    """A preconditioner as PETSc calls it. All of it is collective.

    Args:
        operator: The whole system's.
        inner: Its preconditioner so far.
        exact: The factorisation of its part in the subspace.
        rows: This rank's rows of the subspace, among its own of the system.
    """

    def __init__(self, operator: PETSc.Mat, inner: PETSc.PC, exact: PETSc.PC, rows: np.ndarray) -> None:
        self._operator = operator
        self._inner = inner
        self._exact = exact
        self._rows = rows
        self._product = PETSc.Vec().createMPI(operator.getSizes()[0], comm=operator.comm)
        self._rhs = PETSc.Vec().createMPI((len(rows), None), comm=operator.comm)
        self._solution = self._rhs.duplicate()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        self._inner.apply(rhs, result)
        self._operator.mult(result, self._product)
        result.array[self._rows] += self._solved(rhs.array_r[self._rows] - self._product.array_r[self._rows])

    def start(self, rhs: PETSc.Vec, guess: PETSc.Vec) -> None:
        """Set the Krylov method's first `guess`."""
        guess.set(0.0)
        guess.array[self._rows] = self._solved(rhs.array_r[self._rows])

    def destroy(self, _: PETSc.PC) -> None:
        for vector in (self._product, self._rhs, self._solution):
            vector.destroy()

    def _solved(self, residual: np.ndarray) -> np.ndarray:
        self._rhs.array_w[:] = residual
        self._exact.apply(self._rhs, self._solution)
        return self._solution.array_r
