"""Projects data onto linear functions on straight simplices, and says what the quadrature may have missed."""

from dataclasses import dataclass

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplex import legendre
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.modal_projection import RULE_DEGREES, Projector, finite_values

__all__ = ["Projection", "finite_values", "project"]


@dataclass
class Projection:
    """A datum on some simplices. The sizes are means over a simplex."""

    nodal: np.ndarray  # [simplex, corner, entry] of the L2 projection onto P1
    remainder: np.ndarray  # the root mean square of the datum less its projection
    sampled_error: np.ndarray  # an estimate of how wrong the quadrature has those two
    enclosed_error: np.ndarray  # a bound on the mean error along jumps and kinks, from enclosures

    @classmethod
    def zero(cls, count: int, corners: int, entries: int) -> "Projection":
        return cls(np.zeros((count, corners, entries)), np.zeros(count), np.zeros(count), np.zeros(count))

    @property
    def error(self) -> np.ndarray:
        return self.sampled_error + self.enclosed_error

    def add(self, rows: np.ndarray, other: "Projection") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] += values


def project(datum: Datum, corners: np.ndarray) -> Projection:
    """Project onto the simplices with `corners[simplex, corner, axis]`."""
    count, size = corners.shape[:2]
    if datum.degree is not None and datum.degree <= 1:
        result = Projection.zero(count, size, int(np.prod(datum.shape)))
        result.nodal[:] = finite_values(datum, corners if datum.degree else corners[:1, :1])
        return result
    modal = Projector(datum, 1, "one", highest_exact_rule=RULE_DEGREES[size - 1][0]).project(Simplices(corners))
    return Projection(
        legendre(np.eye(size), 1) @ modal.modes, modal.remainder, modal.sampled_error, modal.enclosed_error
    )
