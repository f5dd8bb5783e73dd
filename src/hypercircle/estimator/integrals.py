"""The integrals of the problem's pair with another, on each cell or on each exterior facet.

The other pair is an adjoint's or, for the energy, the problem's own again. Its symbols bear a ~.
"""

from dataclasses import dataclass, fields

import numpy as np
from mpi4py import MPI

from hypercircle.estimator.formulas import DualityProducts
from hypercircle.runtime.parallel import global_sum


@dataclass
class Integrals:
    # `DualityProducts` describes these.
    stiffness: np.ndarray
    mismatch: np.ndarray
    loads: np.ndarray
    reaction: np.ndarray
    remainder: np.ndarray
    estimated_remainder: np.ndarray
    magnitude: np.ndarray
    # These are of the other pair alone.
    squared_gap: np.ndarray  # |||tau~ - A(v~)|||*^2
    gap_error: np.ndarray  # estimates what the rule misses of the gap itself
    squared_norm: np.ndarray  # |||v~|||^2
    squared_free_norm: np.ndarray  # the same with no imposed strain taken off, where the problem has one
    squared_divergence: np.ndarray  # the modulus times |div v~ - tr E~|^2, in incompressible cells
    gap_at_corners: np.ndarray  # [row, corner]: the squared gap's integrand times that barycentric coordinate

    @classmethod
    def zeros(cls, count: int, dim: int) -> "Integrals":
        columns = {field.name: np.zeros(count) for field in fields(cls)}
        return cls(**columns | {"gap_at_corners": np.zeros((count, dim + 1))})

    def put(self, rows: np.ndarray, part: "Integrals") -> None:
        """Set these `rows`."""
        for name, column in vars(self).items():
            column[rows] = getattr(part, name)

    def add(self, rows: np.ndarray, part: "Integrals", chosen: np.ndarray) -> None:
        """Add the `chosen` rows of the `part` to these `rows`, which may repeat."""
        for name, column in vars(self).items():
            np.add.at(column, rows, getattr(part, name)[chosen])

    def products(self, comm: MPI.Intracomm, constant: float) -> DualityProducts:
        """The sums over all ranks, for a quantity that has this `constant` beside its loads. Collective."""
        names = [field.name for field in fields(DualityProducts)]
        sums = dict(zip(names, global_sum(comm, [getattr(self, name).sum() for name in names]).tolist(), strict=True))
        sums["loads"] += constant
        sums["magnitude"] += abs(constant)
        return DualityProducts(**sums)
