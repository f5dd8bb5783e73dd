"""The value at a point, with an estimate of its error. None of it is proved.

The value is a fit's, corrected by its adjoint. The half-width is the sum of

| the mesh's error | sum of eta_T eta~_T (Becker and Rannacher 2001); the weight's projection; the shape      |
| the fit's drift  | how far the smaller fits lie from it                                                     |
| the local error  | the remainder below the smallest ball, and the loads in it that the mesh does not resolve |
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from hypercircle.discretisation.modal_data import ModalData
from hypercircle.estimator.certificate import NOISE_MARGIN, Certificate, Interval
from hypercircle.galerkin.solution import GalerkinPairs
from hypercircle.points.balls import cells_at
from hypercircle.points.extrapolation import TELLING_LEVELS, Extrapolation, NestedFits, exponent_of
from hypercircle.points.findings import Finding, Singular, entries_of, no_cells, tolerance
from hypercircle.points.fits import Fit
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.singularities import NEGLIGIBLE
from hypercircle.points.spots import DIVIDING_RATIOS, Spot
from hypercircle.points.unresolved import jump_in_ball, unresolved_loads
from hypercircle.runtime.parallel import global_max, global_sum

# The factors on the products and on the drift, as calibrated by benchmarks/hot_spots.py.
PRODUCT_FACTOR, DRIFT_FACTOR = 0.5, 1.25
# Shares of the tolerance: for half of the drift, for the local error, and for the mesh's.
DRIFT_SHARE, LOCAL_SHARE, MESH_SHARE = 0.25, 0.25, 0.5
# Of a peak's tolerance, for the estimate at its top. The rest is room for the ceilings elsewhere.
PEAK_SHARE = 0.6
MOST_LEVELS = 6
# An estimate has settled once its local error and its half-width are below these shares of the field's size.
SETTLED_LOCALLY, SETTLED = 0.05, 0.25
# No polynomial holds a fan. Over a ball of n cells' widths, its fit is off by about this share of it over n^2.
FAN_ERROR = 2.0
LEAST_WIDTHS, MOST_WIDTHS = 1.5, {2: 64.0, 3: 4.0}
WIDEST_ROUND_A_FAN = 0.5  # of the ball's radius
# A spread over the directions is real if it is so many times its own error.
CLEAR_SPREAD = 4.0
# A cell is split at once if it alone holds this share of the tolerance.
LARGE_SHARE = 0.003
ROUND_OFF = 1e-11  # of the field's size

TOO_SMALL = (
    "does not settle on the smallest cells that round-off allows. If a formula makes a load jump there, give each side "
    "its own region or boundary. Else give it a `radius`."
)
UNCERTAIN = "lies on a corner whose limit is not known so well. Ask for a wider tolerance."
KINKED = "is taken where the first mesh has kinks that the shape has not. Make that mesh finer there."


@dataclass(frozen=True)
class MeshError:
    """Of a fit. The part of each owned cell adds up linearly."""

    comm: MPI.Intracomm
    parts: np.ndarray
    round_off: float

    @classmethod
    def of(cls, sampler: FieldSampler, certificate: Certificate) -> "MeshError":
        """Zero if the quantity has no adjoint. Collective."""
        name = sampler.site.quantity.name
        if name not in certificate.quantities:
            return cls(sampler.domain.comm, np.zeros(len(certificate.indicators)), ROUND_OFF * sampler.typical)
        parts = PRODUCT_FACTOR * certificate.indicators * certificate.adjoint_indicators[name]
        parts += certificate.shape_allowances.get(name, 0.0)
        round_off = ROUND_OFF * sampler.typical + NOISE_MARGIN * certificate.noise * certificate.adjoint_norms[name]
        return cls(sampler.domain.comm, parts, round_off)

    def plus(self, parts: np.ndarray) -> "MeshError":
        return replace(self, parts=self.parts + parts)

    @cached_property
    def total(self) -> float:
        """Collective on first use."""
        return global_sum(self.comm, self.parts.sum())

    @property
    def shares(self) -> np.ndarray | None:
        return self.parts / self.total if self.total else None


class PointEstimate:
    """The plan for a spot.

    For a peak it takes the highest direction at a corner, or the ray that leads `towards` a point of the peak's face.
    """

    def __init__(self, spot: Spot, towards: np.ndarray | None = None) -> None:
        self.spot, self.sampler = spot, spot.sampler
        self._measure, self._is_peak = self.sampler.measure, self.sampler.site.at is None
        # The stress may fall to its limit so slowly that the peak lies just beside it.
        is_plain = spot.limit is None or (self._is_peak and not spot.limit.is_directional)
        self._limit = None if is_plain else spot.limit
        self._fits, self._direction = spot.fits, 0
        if self._limit is not None and self._limit.is_directional:
            limits = self._measure(self._limit.limits(spot.fits[0], spot.fits[0].of(self.sampler.of_v)))
            self._direction = int(limits.argmax()) if towards is None else self._limit.direction_towards(towards)
            widths = math.sqrt(FAN_ERROR * self._limit.fan_size / tolerance(self.sampler, limits[self._direction]))
            self._fits = NestedFits(
                self.sampler, spot.fits.centre, min(max(widths, LEAST_WIDTHS), MOST_WIDTHS[self.sampler.domain.dim])
            )
            self.spot = Spot(self._fits)

        of_v = self._extrapolation = Extrapolation(self._fits, self._read)
        self.height = of_v.value(0)
        allowed_drift = 2 * DRIFT_SHARE * self._tolerance(of_v.value(0)) / DRIFT_FACTOR
        self._level = TELLING_LEVELS[0] if spot.is_undecided else of_v.largest_level(allowed_drift, MOST_LEVELS)
        self.fit = self._fits[self._level]
        # The adjoint's quantity is the measure, linearised at the computed field.
        self._factors = self.sampler.embedding @ self._measure.gradient(of_v.sample(self._level))
        if self._limit is not None:
            self._factors = self._factors @ self._limit.sensitivity(self.fit, self._direction)

    def adjoints(self) -> dict[str, ModalData]:
        is_needed = np.linalg.norm(self._factors) > ROUND_OFF * np.linalg.norm(self._measure.gauge)
        return {self.sampler.site.quantity.name: self.fit.adjoint(self._factors)} if is_needed else {}

    def finding(self, certificate: Certificate, pairs: GalerkinPairs) -> Finding:
        spot, mesh_error = self.spot, MeshError.of(self.sampler, certificate)
        of_projection = np.zeros(len(mesh_error.parts))
        of_projection[self.fit.cells] = self.fit.projection_errors(certificate.indicators)
        mesh_error = mesh_error.plus(PRODUCT_FACTOR * np.linalg.norm(self._factors) * of_projection)
        finding = self._estimate(certificate, mesh_error)
        if spot.is_undecided:
            return self._at_a_suspect(finding, certificate, pairs, mesh_error)
        if finding.obstacle == TOO_SMALL and self.sampler.site.is_stress:
            ratios = self._extrapolation.steady_ratios()
            if ratios is not None and ratios.min() >= DIVIDING_RATIOS[1]:
                return self._singular(exponent_of(ratios)).finding(certificate, pairs)
        if spot.has_suspect and not math.isnan(spot.exponent):
            finding = finding.noting(spared=spot.exponent)
        return finding if self._is_peak else self._with_directions(finding)

    def _tolerance(self, value: float) -> float:
        return tolerance(self.sampler, value) * (PEAK_SHARE if self._is_peak else 1)

    def _read(self, fit: Fit) -> np.ndarray:
        sample = fit.of(self.sampler.of_v)
        return sample if self._limit is None else self._limit.limits(fit, sample)[self._direction]

    def _estimate(self, certificate: Certificate, mesh_error: MeshError) -> Finding:
        sampler, level, extrapolation, field = self.sampler, self._level, self._extrapolation, self.sampler.of_v
        # The adjoint's interval is centred on a better value of its linear quantity than the field has.
        linear = certificate.quantities.get(sampler.site.quantity.name)
        correction = 0.0 if linear is None else linear.centre - self._factors @ sampler.in_plane(self.fit.of(field))
        centre = extrapolation.value(level) + float(correction)
        size = max(float(self._measure.size(extrapolation.sample(0))), sampler.typical)
        allowed = self._tolerance(centre)

        # At a false kink the fits never settle, and the shape that is meant has no part in that.
        of_kinks = self.spot.false_kink * float(self._measure.size(extrapolation.sample(0)))
        remainder = extrapolation.remainder if extrapolation.difference(0) > of_kinks else 0.0
        local_error = remainder + self._unresolved_loads()
        allowance = mesh_error.total + mesh_error.round_off + local_error + of_kinks
        allowance += 0.0 if self._limit is None else self._limit.uncertainty
        below, above = (DRIFT_FACTOR * drift + allowance for drift in extrapolation.drift(level))
        interval = Interval(max(centre - below, self._measure.least), centre + above)
        is_known = self._limit is not None and self._limit.is_known
        is_rough = local_error > SETTLED_LOCALLY * size or (self.spot.is_crowded and not is_known)
        value = extrapolation.value(max(level - 2, 0)) + float(correction)
        if is_rough and self._limit is None:
            # Even the smallest ball is too large, so the field at the point itself is nearer.
            value = float(self._measure(self._fits.neighbourhood.at_centre(field)))
        value = max(value, self._measure.least)
        interval = Interval(min(interval.lower, value), max(interval.upper, value))
        is_settled = not is_rough and interval.half_width <= SETTLED * size
        finding = Finding(interval, value, entries_of(sampler, self.fit.centre, self.fit.radius), no_cells(sampler))
        if is_settled and interval.half_width <= allowed:
            return finding
        if not is_settled:
            finding = finding.noting(unsettled=[self.fit.centre.tolist()])
        allowed = min(allowed, SETTLED * size)
        if is_rough or local_error > LOCAL_SHARE * allowed:
            if self._fits.is_tiny and (is_rough or local_error > MESH_SHARE * allowed):
                return replace(finding, obstacle=TOO_SMALL)
            finding = replace(finding, cells_to_split=self._cells_at_the_centre())
            if mesh_error.total <= MESH_SHARE * allowed:
                return finding
        if self._limit is not None and self._limit.uncertainty > allowed:
            return replace(finding, obstacle=UNCERTAIN)
        if of_kinks > MESH_SHARE * allowed and mesh_error.total < LOCAL_SHARE * of_kinks:
            return replace(finding, obstacle=KINKED)
        is_large = mesh_error.parts > LARGE_SHARE * max(allowed, mesh_error.total)
        return replace(finding, cells_to_split=finding.cells_to_split | is_large, shares=mesh_error.shares)

    def _cells_at_the_centre(self) -> np.ndarray:
        """A fan varies as much in each smaller ball, so that needs as many cells as the last."""
        split = cells_at(self.sampler.domain, [self.fit.centre.tolist()])
        if self._limit is not None and self._limit.is_directional:
            ball = self._fits[0]
            split[ball.cells] |= self.sampler.domain.geometry.diameters[ball.cells] > WIDEST_ROUND_A_FAN * ball.radius
        return split

    def _unresolved_loads(self) -> float:
        smallest = self.spot.fits[0]
        largest = global_max(self.sampler.domain.comm, unresolved_loads(self.sampler, smallest.cells))
        return largest + jump_in_ball(self.sampler, smallest)

    def _at_a_suspect(
        self, finding: Finding, certificate: Certificate, pairs: GalerkinPairs, mesh_error: MeshError
    ) -> Finding:
        """The error of the cells far away excites a mode too, so the fits must diverge by more than that explains."""
        spot, place = self.spot, self.fit.centre.tolist()
        if spot.divergence is not None:
            far = mesh_error.parts.copy()
            far[spot.fits[TELLING_LEVELS[-1]].cells] = 0
            pollution = global_sum(self.sampler.domain.comm, far.sum())
            if spot.divergence > pollution:
                exponent = spot.measured_exponent if math.isnan(spot.exponent) else spot.exponent
                return self._singular(exponent).finding(certificate, pairs)
            finding = replace(finding, cells_to_split=no_cells(self.sampler), shares=far / pollution, obstacle=None)
            return finding.noting(unsettled=[place])
        obstacle = TOO_SMALL if spot.fits.is_tiny else None
        split = cells_at(self.sampler.domain, [place])
        return replace(finding, cells_to_split=split, shares=None, obstacle=obstacle).noting(unsettled=[place])

    def _with_directions(self, finding: Finding) -> Finding:
        """The interval spans the limits of all directions. If those differ, the point has no value."""
        limit, has_no_value = self._limit, self.spot.has_no_single_value
        if limit is not None and limit.is_directional:
            limits = limit.limits(self.fit, self.fit.of(self.sampler.of_v))
            values = self._measure(limits)
            spread = float(np.ptp(values))
            error = 0.0 if limit.is_fan_known else finding.interval.half_width
            has_no_value = spread > CLEAR_SPREAD * error + NEGLIGIBLE * self.sampler.typical
            lower = finding.interval.lower - float(values[self._direction] - values.min())
            upper = finding.interval.upper + float(values.max() - values[self._direction])
            finding = replace(finding, interval=Interval(max(lower, self._measure.least), upper))
        if not has_no_value:
            return finding
        entries = entries_of(self.sampler, self.fit.centre, self.fit.radius) | {"depends_on_direction": True}
        return Finding(Interval(-math.inf, math.inf), math.nan, entries, no_cells(self.sampler))

    def _singular(self, exponent: float) -> Singular:
        return Singular(self.sampler, self.fit.centre, self.fit.radius, exponent)
