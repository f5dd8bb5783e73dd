"""Polynomials with no continuity between the pieces of the barycentric split."""

from functools import cached_property

import basix
import numpy as np

from hypercircle.fem import reference
from hypercircle.mesh.simplex import CELL_TYPES, polynomial_count


class BrokenPolynomials:
    """An orthonormal basis whose modes are (Legendre polynomial, piece), so that lower degrees come first.

    Args:
        dim: The simplex's dimension.
        degree: The highest degree.
        split: Whether the pieces are those of the barycentric split. Otherwise the whole cell is the one piece.
    """

    def __init__(self, dim: int, degree: int, split: bool) -> None:
        self.dim = dim
        self.pieces = reference.pieces(dim) if split else np.eye(dim + 1)[None]
        self._legendre = basix.create_element(
            basix.ElementFamily.P, CELL_TYPES[dim], degree, basix.LagrangeVariant.legendre, discontinuous=True
        )

    def count(self, degree: int) -> int:
        """How many leading modes span the broken polynomials of a `degree`."""
        return polynomial_count(self.dim, degree) * len(self.pieces)

    def values(self, points: np.ndarray, piece: int | None = None) -> np.ndarray:
        """[point, mode]: the values of `tabulate`."""
        return self.tabulate(points, piece)[0]

    def tabulate(self, points: np.ndarray, piece: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Values [point, mode] and gradients [point, mode, axis].

        Args:
            points: [point, corner]
            piece: The side from which to take points on a border between pieces. By default it is any that holds them.
        """
        piece_of = points.argmin(axis=1) % len(self.pieces) if piece is None else np.full(len(points), piece)
        to_local = np.linalg.inv(self.pieces)[piece_of]
        local_points = np.einsum("pv,pvw->pw", points, to_local)
        table = self._legendre.tabulate(1, np.ascontiguousarray(local_points[:, 1:]))[..., 0] * self._normalisation
        local_values = table[0]
        local_slopes = np.einsum("kpm,pvk,va->pma", table[1:], to_local[:, :, 1:], reference.gradients(self.dim))

        is_in_piece = np.eye(len(self.pieces))[piece_of]
        values = local_values[:, :, None] * is_in_piece[:, None]
        slopes = local_slopes[:, :, None] * is_in_piece[:, None, :, None]
        return values.reshape(len(points), -1), slopes.reshape(len(points), -1, self.dim)

    @cached_property
    def _normalisation(self) -> float:
        """The factor that gives Basix's polynomials, each on one piece alone, the mean square one on the cell."""
        constant = self._legendre.tabulate(0, np.zeros((1, self.dim))).flat[0]
        return len(self.pieces) ** 0.5 / constant
