"""The value at a point, with an estimate of its error. None of it is proved.

It is that of a fit, corrected by the fit's adjoint. At a corner, each fit first gives way to the corner's limit.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.points.balls import cells_at
from hypercircle.points.error_budget import (
    DRIFT_FACTOR,
    DRIFT_SHARE,
    LAST_DIGITS,
    LOCAL_SHARE,
    MESH_SHARE,
    SETTLED,
    ErrorBudget,
    MeshError,
)
from hypercircle.points.extrapolation import TELLING_LEVELS, Extrapolation, NestedFits, exponent_of
from hypercircle.points.findings import Finding, Singular, entries_of, no_cells, tolerance
from hypercircle.points.fits import Fit
from hypercircle.points.singularities import NEGLIGIBLE
from hypercircle.points.spots import DIVIDING_RATIOS, Spot
from hypercircle.points.unresolved import jump_in_ball, unresolved_loads
from hypercircle.runtime.parallel import global_max, global_sum

# Of a peak's tolerance, for the estimate at its top. The rest is room for the upper estimates elsewhere.
PEAK_SHARE = 0.6
MOST_LEVELS = 6
# The best value is that of a ball so many levels smaller, whose drift is 64 times less.
BEST_LEVELS_DOWN = 2
# No polynomial holds a fan. Over a ball of n cells' widths, its fit is off by about this share of it over n^2.
FAN_ERROR = 2.0
LEAST_WIDTHS, MOST_WIDTHS = 1.5, {2: 64.0, 3: 4.0}
WIDEST_ROUND_A_FAN = 0.5  # of the ball's radius
# A spread over the directions is real if it is so many times its own error.
CLEAR_SPREAD = 4.0
# A cell is split at once if it alone holds this share of the tolerance.
LARGE_SHARE = 0.003
# Of the mesh's and the local error. The shape's allowance is among those, and may not fall either.
LASTING_SHARE = 0.5
# A kink shows in the stress within about this share of the extent.
KINKS_REACH = 0.02

TOO_SMALL = (
    "does not settle on the smallest cells that round-off allows. If a formula makes a load jump there, give each side "
    "its own region or boundary. Else give it a `radius`."
)
UNCERTAIN = "lies on a corner whose limit is not known so well. Ask for a wider tolerance."
KINKED = "is taken where the first mesh has kinks that the shape has not. Make that mesh finer there."


class PointEstimate:
    """The plan for a spot.

    For a peak it takes the highest direction at a corner, or the ray that leads `towards` a point of the peak's face.
    """

    def __init__(self, spot: Spot, towards: np.ndarray | None = None) -> None:
        self.sampler, self._measure = spot.sampler, spot.sampler.measure
        self._is_peak = self.sampler.quantity.at is None
        self._limit, self._direction = spot.limit, 0
        if self._limit is not None and self._limit.is_directional:
            limits = self._measure(self._limit.limits(spot.fits[0], spot.fits[0].of(self.sampler.of_v)))
            self._direction = int(limits.argmax()) if towards is None else self._limit.direction_towards(towards)
            spot = _with_larger_balls(spot, self._limit.fan_size, tolerance(self.sampler, limits[self._direction]))
        elif self._is_peak:
            # The stress may fall to its limit so slowly that the peak lies just beside the corner.
            self._limit = None
        self.spot = spot
        self._extrapolation = Extrapolation(spot.fits, self._read, spot.may_kink)
        self.height = self._extrapolation.value(0)
        self._level = self._chosen_level()
        self.fit = spot.fits[self._level]
        self._gradient = self._measure.gradient(self._extrapolation.sample(self._level))
        self._factors = self._linearised()

    def adjoints(self) -> dict[str, ProjectedData]:
        if self._can_wait():
            return {}
        of_temperature = float(self.sampler.by_temperature @ self._gradient)
        if not of_temperature and np.linalg.norm(self._factors) <= LAST_DIGITS * np.linalg.norm(self._measure.gauge):
            return {}
        return {self.sampler.quantity.stated.name: self.fit.adjoint(self._factors, of_temperature)}

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        spot, budget = self.spot, self._budget(certificate)
        finding = self._with_refinement(self._estimate(certificate, budget), budget)
        if spot.is_undecided:
            return self._at_a_suspect(finding, certificate, pairs, budget.mesh)
        if finding.obstacle == TOO_SMALL and self.sampler.quantity.is_stress:
            ratios = self._extrapolation.steady_ratios()
            if ratios is not None and ratios.min() >= DIVIDING_RATIOS[1]:
                return self._singular(exponent_of(ratios)).finding(certificate, pairs)
        if spot.has_suspect and not math.isnan(spot.exponent):
            finding = finding.noting(spared=spot.exponent)
        return finding if self._is_peak else self._with_directions(finding)

    def _can_wait(self) -> bool:
        """Whether to go without an adjoint on a mesh where the estimate cannot settle anyway.

        One case gains steps from its adjoint's marks. Many would each pay for their own, and mark much the same cells.
        """
        return self.sampler.has_many_cases and not self.spot.is_undecided and self._local_budget.is_too_coarse

    def _tolerance(self, value: float) -> float:
        return tolerance(self.sampler, value) * (PEAK_SHARE if self._is_peak else 1)

    def _read(self, fit: Fit) -> np.ndarray:
        sample = fit.of(self.sampler.of_v)
        return sample if self._limit is None else self._limit.limits(fit, sample)[self._direction]

    def _chosen_level(self) -> int:
        if self.spot.is_undecided:
            return TELLING_LEVELS[0]
        allowed_drift = 2 * DRIFT_SHARE * self._tolerance(self.height) / DRIFT_FACTOR
        return self._extrapolation.largest_level(allowed_drift, MOST_LEVELS)

    def _linearised(self) -> np.ndarray:
        """The adjoint's factors on the solver's entries: the derivative of the value by the fit."""
        factors = self.sampler.embedding @ self._gradient
        return factors if self._limit is None else factors @ self._limit.sensitivity(self.fit, self._direction)

    def _budget(self, certificate: Certificate) -> ErrorBudget:
        of_projection = np.zeros(len(certificate.indicators))
        of_projection[self.fit.cells] = np.linalg.norm(self._factors) * self.fit.projection_errors(
            certificate.local_indicators
        )
        return replace(self._local_budget, mesh=MeshError.of(self.sampler, certificate, of_projection))

    @cached_property
    def _local_budget(self) -> ErrorBudget:
        """All but the mesh's error, which takes the adjoint."""
        sampler, extrapolation, smallest = self.sampler, self._extrapolation, self.spot.fits[0]
        size = float(self._measure.size(extrapolation.sample(0)))
        # At a false kink the fits never settle, and the shape that is meant has no part in that.
        kinks = self.spot.false_kink * size
        remainder = extrapolation.remainder if extrapolation.difference(0) > kinks else 0.0
        loads = global_max(sampler.domain.comm, unresolved_loads(sampler, smallest.cells))
        needs_a_fit = self._limit is None or not self._limit.is_known
        return ErrorBudget(
            mesh=MeshError.without_adjoint(sampler),
            drift=extrapolation.drift(self._level),
            local=remainder + loads + jump_in_ball(sampler, smallest),
            kinks=kinks * _growth_at_a_kink(self.fit.radius / sampler.domain.geometry.extent),
            corner=0.0 if self._limit is None else self._limit.uncertainty,
            size=max(size, sampler.typical),
            is_crowded=needs_a_fit and self.spot.is_crowded,
        )

    def _estimate(self, certificate: Certificate, budget: ErrorBudget) -> Finding:
        sampler, least = self.sampler, self._measure.least
        # The adjoint's interval is centred on a better value of its linear quantity than the field has.
        correction = 0.0
        if linear := certificate.quantities.get(sampler.quantity.stated.name):
            correction = linear.centre - float(self._factors @ sampler.in_plane(self.fit.of(sampler.of_v)))
        lower, upper = budget.around(self._extrapolation.value(self._level) + correction)
        if budget.is_too_coarse and self._limit is None:
            value = float(self._measure(self.spot.fits.neighbourhood.at_centre(sampler.of_v)))
        else:
            value = max(self._extrapolation.value(max(self._level - BEST_LEVELS_DOWN, 0)) + correction, least)
        interval = Interval(max(min(lower, value), least), max(upper, value))
        finding = Finding(interval, value, entries_of(sampler, self.fit.centre, self.fit.radius), no_cells(sampler))
        return finding if budget.is_settled else finding.noting(unsettled=[self.fit.centre.tolist()])

    def _with_refinement(self, finding: Finding, budget: ErrorBudget) -> Finding:
        """The cells at the point bring down the local error, and those with large products the mesh's."""
        allowed, mesh = min(self._tolerance(finding.value), SETTLED * budget.size), budget.mesh
        if budget.is_settled and finding.interval.half_width <= allowed:
            return finding
        if obstacle := self._obstacle(budget, allowed):
            return replace(finding, obstacle=obstacle)
        if (budget.is_too_coarse or budget.local > LOCAL_SHARE * allowed) and not self.spot.fits.is_tiny:
            finding = replace(finding, cells_to_split=self._cells_at_the_centre())
            if mesh.total <= MESH_SHARE * allowed:
                return finding
        is_large = mesh.parts > LARGE_SHARE * max(allowed, mesh.total)
        return replace(finding, cells_to_split=finding.cells_to_split | is_large, shares=mesh.shares)

    def _obstacle(self, budget: ErrorBudget, allowed: float) -> str | None:
        if self.spot.fits.is_tiny and (budget.is_too_coarse or budget.local > MESH_SHARE * allowed):
            return TOO_SMALL
        # The parts that refinement cannot lower count once they are a fair share of the others.
        lasting, others = budget.corner + budget.kinks, budget.mesh.total + budget.local
        if budget.is_too_coarse or lasting <= max((1 - DRIFT_SHARE) * allowed, LASTING_SHARE * others):
            return None
        return UNCERTAIN if budget.corner > budget.kinks else KINKED

    def _cells_at_the_centre(self) -> np.ndarray:
        """A fan varies as much in each smaller ball, so that needs as many cells as the last."""
        split = cells_at(self.sampler.domain, [self.fit.centre.tolist()])
        if self._limit is not None and self._limit.is_directional:
            ball = self.spot.fits[0]
            split[ball.cells] |= self.sampler.domain.geometry.diameters[ball.cells] > WIDEST_ROUND_A_FAN * ball.radius
        return split

    def _at_a_suspect(
        self, finding: Finding, certificate: Certificate, pairs: Reconstruction, mesh_error: MeshError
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
        """The interval spans the limits of all directions and sides. If those differ, the point has no value."""
        limit, has_no_value = self._limit, self.spot.has_no_single_value
        if gap := self.spot.fits.gap_between_sides:
            has_no_value |= gap > CLEAR_SPREAD * finding.interval.half_width and "unsettled" not in finding.entries
            lowest = max(finding.interval.lower - gap, self._measure.least)
            finding = replace(finding, interval=Interval(lowest, finding.interval.upper))
        if limit is not None and limit.is_directional:
            limits = limit.limits(self.fit, self.fit.of(self.sampler.of_v))
            values = self._measure(limits)
            spread = float(np.ptp(values))
            error = 0.0 if limit.is_fan_known else finding.interval.half_width
            has_no_value = spread > CLEAR_SPREAD * error + NEGLIGIBLE * self.sampler.typical
            has_no_value &= limit.is_fan_known or "unsettled" not in finding.entries
            lower = finding.interval.lower - float(values[self._direction] - values.min())
            upper = finding.interval.upper + float(values.max() - values[self._direction])
            finding = replace(finding, interval=Interval(max(lower, self._measure.least), upper))
        if not has_no_value:
            return finding
        entries = entries_of(self.sampler, self.fit.centre, self.fit.radius) | {"depends_on_direction": True}
        return Finding(Interval(-math.inf, math.inf), math.nan, entries, no_cells(self.sampler))

    def _singular(self, exponent: float) -> Singular:
        return Singular(self.sampler, self.fit.centre, self.fit.radius, exponent)


def _growth_at_a_kink(radius: float) -> float:
    """At a small kink k on a symmetry plane, the stress goes as r^(4 k / pi). The radius is a share of the extent."""
    return max(4 / math.pi * math.log(KINKS_REACH / radius), 1.0)


def _with_larger_balls(spot: Spot, fan_size: float, allowed: float) -> Spot:
    """The same spot, with a smallest ball that is so wide that the fan's error in its fit is what is allowed."""
    widths = math.sqrt(FAN_ERROR * fan_size / allowed) if allowed else 0.0
    widths = min(max(widths, LEAST_WIDTHS), MOST_WIDTHS[spot.sampler.domain.dim])
    return Spot(NestedFits(spot.sampler, spot.fits.centre, widths))
