"""The outcome of a projection: its modes, what they leave, and what the quadrature may have missed."""

from dataclasses import dataclass

import numpy as np


@dataclass
class ModalProjection:
    """Of a datum times a density, pulled back to the reference simplex. The sizes are means over that simplex."""

    modes: np.ndarray  # [simplex, mode of `legendre`, entry]; the modes that are missing at the end are zero
    remainder: np.ndarray  # the root mean square of what the projection leaves
    sampled_error: np.ndarray  # an estimate of how wrong the quadrature has those two
    enclosed_error: np.ndarray  # a bound on the mean error along jumps and kinks, from enclosures

    @classmethod
    def zero(cls, count: int, modes: int, entries: int) -> "ModalProjection":
        """That of zero on `count` simplices, with room for so many `modes` and `entries`."""
        return cls(np.zeros((count, modes, entries)), np.zeros(count), np.zeros(count), np.zeros(count))

    @property
    def error(self) -> np.ndarray:
        """All that the quadrature may have missed."""
        return self.sampled_error + self.enclosed_error

    def rescaled(self, modes: np.ndarray, factors: np.ndarray | float) -> "ModalProjection":
        """That of a multiple of the integrand, given its `modes` and the length of the `factors[simplex]`."""
        return ModalProjection(
            modes, factors * self.remainder, factors * self.sampled_error, factors * self.enclosed_error
        )


Part = tuple[np.ndarray, ModalProjection]  # some rows in rising order, and the projection on them


def joined(parts: list[Part], count: int, least_modes: int, entries: int) -> ModalProjection:
    """One projection from several. It is zero in the rows that none of them has.

    Args:
        parts: Their rows do not overlap. One that has all rows is returned itself.
        count: The number of all rows.
        least_modes: The modes are padded to at least this many.
        entries: The integrand's.
    """
    for rows, part in parts:
        if len(rows) == count and part.modes.shape[1] >= least_modes:
            return part
    modes = max([least_modes, *(part.modes.shape[1] for _, part in parts)])
    whole = ModalProjection.zero(count, modes, entries)
    for rows, part in parts:
        whole.modes[rows, : part.modes.shape[1]] = part.modes
        whole.remainder[rows] = part.remainder
        whole.sampled_error[rows] = part.sampled_error
        whole.enclosed_error[rows] = part.enclosed_error
    return whole
