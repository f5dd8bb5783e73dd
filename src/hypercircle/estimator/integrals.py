"""The integrals of a step's pairs, on each cell or on each exterior facet.

The first pairs are those of the elementary loads, and the others are adjoints'. In a product of a load's pair with
any pair, the second one's symbols bear a ~.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Integrals:
    # [row, load, pair]. `DualityProducts` describes these.
    stiffness: np.ndarray
    mismatch: np.ndarray
    loads: np.ndarray
    reaction: np.ndarray
    remainder: np.ndarray
    estimated_remainder: np.ndarray
    magnitude: np.ndarray
    # [row, load, load]: the `stiffness` with no imposed strain taken off, if any load has one.
    free_stiffness: np.ndarray
    # [row, pair]. These are of each pair alone.
    squared_gap: np.ndarray  # |||tau - A(v)|||*^2
    gap_error: np.ndarray  # estimates what the rule misses of the gap itself
    squared_norm: np.ndarray  # |||v|||^2
    squared_divergence: np.ndarray  # the modulus times |div v - tr E|^2, in incompressible cells
    gap_at_corners: np.ndarray  # [row, pair, corner]: the squared gap's integrand times that barycentric coordinate

    @classmethod
    def zeros(cls, rows: int, loads: int, pairs: int, dim: int) -> "Integrals":
        products = "stiffness", "mismatch", "loads", "reaction", "remainder", "estimated_remainder", "magnitude"
        norms = "squared_gap", "gap_error", "squared_norm", "squared_divergence"
        return cls(
            **{name: np.zeros((rows, loads, pairs)) for name in products},
            **{name: np.zeros((rows, pairs)) for name in norms},
            free_stiffness=np.zeros((rows, loads, loads)),
            gap_at_corners=np.zeros((rows, pairs, dim + 1)),
        )

    def put(self, rows: np.ndarray, part: "Integrals") -> None:
        """Set these `rows`."""
        for name, column in vars(self).items():
            column[rows] = getattr(part, name)

    def add(self, rows: np.ndarray, part: "Integrals", chosen: np.ndarray) -> None:
        """Add the `chosen` rows of the `part` to these `rows`, which may repeat."""
        for name, column in vars(self).items():
            np.add.at(column, rows, getattr(part, name)[chosen])
