"""What is measured of admissible pairs, of whatever kind. A certificate is made from these alone.

Arrays run over the owned cells. Unless a comment says otherwise they hold norms, which add up in squares.
"""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from hypercircle.estimator.formulas import DualityProducts


@dataclass(frozen=True)
class Allowance:
    """A norm on each cell, as the sum of a part that is proved and one that is only estimated."""

    proved: np.ndarray
    estimated: np.ndarray | float = 0.0

    @property
    def total(self) -> np.ndarray:
        return self.proved + self.estimated


@dataclass(frozen=True)
class QuadratureError:
    """What the quadrature may have missed of the data, beyond its effect within each cell.

    That error is either enclosed by interval arithmetic or, where it is `sampled`, inferred from point values.
    The data count as resolved while the sampled part is small beside the bound.
    """

    sampled: np.ndarray | float = 0.0  # that part of the load's and the lift's `estimated`
    dual_norm: float = 0.0  # estimates the effect of the errors' net forces, which work on the whole domain
    sampled_dual_norm: float = 0.0  # that part of `dual_norm`
    sizes: np.ndarray | float = 0.0  # marking shares the square of `dual_norm` among the cells in this proportion


@dataclass(frozen=True)
class PairMeasurements:
    """Of the problem's pair or of an adjoint's."""

    gap: Allowance  # |||tau - A(v)|||*
    norm: np.ndarray  # |||v|||
    load: Allowance  # the dual norm of the loads that tau does not balance
    lift: Allowance  # the norm of a field that carries what v misses of the prescribed values
    products: DualityProducts = DualityProducts(0.0, 0.0, 0.0, 0.0)  # with the problem's pair
    noise: float = 0.0  # the energy norm of the pair's last digits, over the whole domain
    quadrature: QuadratureError = QuadratureError()
    # Estimates how much the true shape changes the quantity or, for the problem's pair, the energy. Adds up linearly.
    shape_allowance: np.ndarray | None = None
    # The rest of the load's dual norm. A base cell's share does not stay in each slice, so only the totals add up.
    load_in_layers: Allowance = Allowance(np.zeros(1))
    gap_at_corners: np.ndarray | float = 0.0  # [cell, corner]: the squared gap, shared by where in the cell it lies


@dataclass(frozen=True)
class Measurements:
    comm: MPI.Intracomm
    centroids: np.ndarray  # to name a place in a warning
    pair: PairMeasurements
    adjoints: dict[str, PairMeasurements] = field(default_factory=dict)  # by quantity
    warnings: tuple[str, ...] = ()  # reasons to withhold the guarantee, the same on all ranks
    has_finite_energy: bool = True
