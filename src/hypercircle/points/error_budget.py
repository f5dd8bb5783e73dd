"""The parts of an estimate's half-width, and which of them keeps it wide. None of it is proved."""

from dataclasses import dataclass

import numpy as np

from hypercircle.estimator.certificate import NOISE_MARGIN, Certificate, Interval
from hypercircle.points.sampling import FieldSampler
from hypercircle.runtime.parallel import global_sum

# The factors on the products and on the drift, as calibrated by benchmarks/hot_spots.py.
PRODUCT_FACTOR, DRIFT_FACTOR = 0.5, 1.25
# Shares of the tolerance: for half of the drift, for the local error, and for the mesh's.
DRIFT_SHARE, LOCAL_SHARE, MESH_SHARE = 0.25, 0.25, 0.5
# An estimate has settled once its local error and its half-width are below these shares of the field's size.
SETTLED_LOCALLY, SETTLED = 0.05, 0.25
LAST_DIGITS = 1e-11  # of the field's size


@dataclass(frozen=True)
class MeshError:
    """Of a fit's computed value: half the sum of eta_T eta~_T (Becker and Rannacher 2001), and the shape's part."""

    parts: np.ndarray  # [owned cell]
    total: float
    round_off: float

    @classmethod
    def of(
        cls, sampler: FieldSampler, certificate: Certificate, more_products: np.ndarray | float = 0.0
    ) -> "MeshError":
        """Zero if the quantity has no adjoint. Collective."""
        name = sampler.quantity.stated.name
        least = cls.without_adjoint(sampler)
        if name not in certificate.quantities:
            return least
        products = certificate.local_products(name) + more_products
        parts = PRODUCT_FACTOR * products + certificate.shape_allowances.get(name, 0.0)
        round_off = least.round_off + NOISE_MARGIN * certificate.noise * certificate.adjoint_norms[name]
        return cls(parts, global_sum(sampler.domain.comm, parts.sum()), round_off)

    @classmethod
    def without_adjoint(cls, sampler: FieldSampler) -> "MeshError":
        """Round-off alone. Collective."""
        return cls(np.zeros(sampler.domain.topology.cells.owned), 0.0, LAST_DIGITS * sampler.typical)

    @property
    def shares(self) -> np.ndarray | None:
        return self.parts / self.total if self.total else None


@dataclass(frozen=True)
class ErrorBudget:
    """Of a fit's value as that of its point."""

    mesh: MeshError
    drift: tuple[float, float]  # how far the smaller fits lie below it, and above
    local: float  # the remainder below the smallest ball, and the loads in it that the mesh does not resolve
    kinks: float  # for those that the cells have and the shape has not
    corner: float  # the uncertainty of a corner's limit
    size: float  # of the field: at the point, or its root mean square if that is larger
    is_crowded: bool  # whether the smallest ball holds another corner, or a tight curve

    def around(self, centre: float) -> Interval:
        allowance = self.mesh.total + self.mesh.round_off + self.local + self.kinks + self.corner
        below, above = self.drift
        return Interval(centre - DRIFT_FACTOR * below, centre + DRIFT_FACTOR * above).widened(allowance)

    @property
    def is_too_coarse(self) -> bool:
        """Whether even the smallest ball is too large to say anything of its centre."""
        return self.is_crowded or self.local > SETTLED_LOCALLY * self.size

    @property
    def is_settled(self) -> bool:
        return not self.is_too_coarse and self.around(0.0).half_width <= SETTLED * self.size
