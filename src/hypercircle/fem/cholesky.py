"""Cholesky's factorisation of many small matrices of one size. The loops are in runtime/native/cholesky.c."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.runtime import native


@dataclass(frozen=True)
class Cholesky:
    """The factors L of matrices A = L Lᵀ. `factorise` makes them."""

    count: int
    size: int
    interleaved: np.ndarray  # [group, entry of the packed L, matrix of the group], with the diagonal inverted

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """A⁻¹ times `vectors[matrix]`."""
        solutions = np.array(vectors, order="C")
        native.call("solve_factorised", self.count, self.size, self.interleaved, solutions)
        return solutions

    def schur_complements(self, couplings: np.ndarray) -> np.ndarray:
        """K A⁻¹ Kᵀ, for K = `couplings[matrix or 1]`. The zeros that K's rows start with cost no work."""
        width = couplings.shape[1]
        complements = np.empty((self.count, width, width))
        sizes = self.count, self.size, width, int(len(couplings) > 1)
        native.call("schur_complements", *sizes, self.interleaved, np.ascontiguousarray(couplings), complements)
        return complements

    def inverses(self) -> np.ndarray:
        return self.schur_complements(np.eye(self.size)[None])


def factorise(triangles: np.ndarray, updates: np.ndarray | None = None) -> Cholesky:
    """Of semidefinite matrices T + u uᵀ. A row without a positive pivot is dropped.

    Args:
        triangles: The matrices T, as `packed` gives them.
        updates: Their vectors u, if they have any.
    """
    count, entries = triangles.shape
    size = math.isqrt(2 * entries)
    lanes = native.library().lib.MATRIX_LANES
    interleaved = np.empty((math.ceil(count / lanes), entries, lanes))
    u = np.empty(0) if updates is None else np.ascontiguousarray(updates)
    native.call("factorise", count, size, np.ascontiguousarray(triangles), int(updates is not None), u, interleaved)
    return Cholesky(count, size, interleaved)


def factorise_products(roots: np.ndarray) -> Cholesky:
    """Of the matrices HᵀH, for H = `roots[matrix]` of full rank. With H = QR, the factor is Rᵀ.

    That takes several times longer than `factorise`, and loses only half as many digits (Golub 1965).
    """
    count, _, size = roots.shape
    factors = np.linalg.qr(roots, mode="r").mT
    diagonals = np.einsum("mii->mi", factors)
    diagonals[:] = 1 / diagonals
    lanes = native.library().lib.MATRIX_LANES
    groups = np.pad(packed(factors), ((0, -count % lanes), (0, 0)), mode="edge")
    return Cholesky(count, size, np.ascontiguousarray(groups.reshape(len(groups) // lanes, lanes, -1).mT))


def packed(matrices: np.ndarray) -> np.ndarray:
    """[matrix, entry]: the lower triangles, row by row."""
    count, size, _ = matrices.shape
    return matrices.reshape(count, size * size).take(_lower_entries(size), axis=1)


@cache
def _lower_entries(size: int) -> np.ndarray:
    return np.flatnonzero(np.tri(size))
