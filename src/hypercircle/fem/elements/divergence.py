"""A right inverse of the divergence, among the continuous fields on the barycentric split (Guzmán and Neilan 2018)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.fem import reference
from hypercircle.fem.elements.broken import BrokenPolynomials
from hypercircle.fem.rules import cell_rule


@dataclass(frozen=True, eq=False)
class DivergenceInverse:
    """For each mode q, the field w of least ‖∇w‖ that vanishes on the cell's boundary and has div w = q - mean(q).

    `divergence_inverse` makes one.
    """

    degree: int  # of w
    space: reference.SplitLagrange  # of w's components
    broken: BrokenPolynomials  # of q
    nodal: np.ndarray  # [mode of `broken`, interior node of `space`, axis]
    legendre_in_broken: np.ndarray  # [Legendre mode of the whole cell, mode of `broken`]

    def of_broken(self, points: np.ndarray) -> np.ndarray:
        """[mode of `broken`, point, (the value's axis, then the gradient's entry)] at `points[point, corner]`."""
        return self._fields(self.nodal, points)

    def of_legendre(self, points: np.ndarray) -> np.ndarray:
        """The same for the Legendre modes of the whole cell."""
        return self._fields(np.tensordot(self.legendre_in_broken, self.nodal, 1), points)

    def _fields(self, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
        basis, slopes = self.space.tabulate(points)
        values = basis[:, self.space.interior] @ nodal
        gradients = np.tensordot(nodal, slopes[:, self.space.interior], (1, 1)).swapaxes(1, 2)
        return np.concatenate([values, gradients.reshape(len(nodal), len(points), -1)], axis=2)


@cache
def divergence_inverse(dim: int, degree: int) -> DivergenceInverse:
    """w = K⁻¹ Bᵀ (B K⁻¹ Bᵀ)⁺ q, with K = (∇φ, ∇φ) and B = (q, div φ) for the fields φ of the interior nodes.

    This is Stokes' problem on one cell. The kernel of its Schur complement is the constant.

    Args:
        dim: The simplex's dimension.
        degree: That of w, at least `dim`. That of q is one less.
    """
    space = reference.SplitLagrange(dim, degree)
    broken = BrokenPolynomials(dim, degree - 1, split=True)
    rule = cell_rule(dim, 2 * degree - 2, split=True)
    modes = broken.values(rule.points)
    _, slopes = space.tabulate(rule.points)

    B = np.tensordot(modes.T * rule.weights, slopes[:, space.interior], 1)  # [mode, node, axis]
    # The orthonormal modes span the derivatives of φ, so Parseval's identity gives K from B.
    K = np.tensordot(B, B, ((0, 2), (0, 2)))
    invK_BT = np.linalg.inv(K) @ B
    schur = np.tensordot(B, invK_BT, ((1, 2), (1, 2)))
    nodal = np.tensordot(np.linalg.pinv(schur, reference.RANK_TOLERANCE, hermitian=True), invK_BT, 1)
    return DivergenceInverse(degree, space, broken, nodal, rule.modes(modes, degree - 1))
