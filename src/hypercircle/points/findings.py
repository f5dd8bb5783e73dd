"""What a step has found at a point or a peak, and what a plan for finding it looks like."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.quantities import Quantity
from hypercircle.points.sampling import FieldSampler

# Without a tolerance of its own, a point is refined to this share of its value, or of the field's typical size.
DEFAULT_RTOL = 0.05
LEAST_TOLERANCE = 1e-7  # of that size

Entries = Mapping[str, Any]  # a quantity's, as in summary.json


@dataclass(frozen=True)
class Finding:
    """Figures are those of the quantity's measure f, before its sign. Arrays run over the owned cells."""

    interval: Interval
    value: float  # NaN if there is none
    entries: dict[str, Any]  # as in summary.json
    cells_to_split: np.ndarray  # whatever their indicators
    cells_to_bisect: np.ndarray | bool = False
    # Each cell's share of the half-width, if those are what keeps it wide. They add up to one.
    shares: np.ndarray | None = None
    proved: float | None = None  # the part of the half-width that is, if the interval can be guaranteed
    # Why no refinement will make the interval narrower. It continues a sentence about the quantity.
    obstacle: str | None = None

    def noting(self, **entries: Any) -> "Finding":
        return replace(self, entries=self.entries | entries)


class Plan(Protocol):
    """It is made once v is known. Making one is collective, and so are its methods."""

    def adjoints(self) -> dict[str, ProjectedData]:
        """The first has the quantity's name."""

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        """From the certificate of those adjoints."""


@dataclass(frozen=True)
class Singular:
    """The plan for a place that is known to be singular."""

    sampler: FieldSampler
    place: np.ndarray
    radius: float
    exponent: float

    def adjoints(self) -> dict[str, ProjectedData]:
        return {}

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        entries = entries_of(self.sampler, self.place, self.radius) | {"singular": True, "exponent": self.exponent}
        return Finding(Interval(-math.inf, math.inf), math.nan, entries, no_cells(self.sampler))


def allowed_half_width(quantity: Quantity, value: float, typical: float | None = None) -> float:
    """Only a quantity at a point has the `typical` size of its field."""
    if typical is not None and not (quantity.rtol or quantity.atol):
        return DEFAULT_RTOL * max(abs(value), typical)
    return max((quantity.rtol or 0) * abs(value), quantity.atol or 0)


def tolerance(sampler: FieldSampler, value: float) -> float:
    """The half-width to aim at. Collective."""
    return max(allowed_half_width(sampler.quantity.stated, value, sampler.typical), LEAST_TOLERANCE * sampler.typical)


def entries_of(sampler: FieldSampler, place: np.ndarray, radius: float) -> dict[str, Any]:
    """Those that every point and peak has. Collective."""
    quantity = sampler.quantity
    return {
        "field": "stress" if quantity.is_stress else "u",
        **({"component": quantity.component} if quantity.component else {}),
        "at": place.tolist(),
        "radius": float(radius),
        "typical": sampler.typical,
        **({"peak": True} if quantity.at is None else {}),
    }


def no_cells(sampler: FieldSampler) -> np.ndarray:
    return np.zeros(sampler.domain.topology.cells.owned, dtype=bool)
