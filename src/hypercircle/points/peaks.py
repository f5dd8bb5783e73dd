"""The search for a peak. It is not proved.

Once no corner is suspected of a singularity, the estimate at the highest computed place gives the interval's lower end.
The upper end is also above every simplex's upper estimate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.points.balls import cells_at
from hypercircle.points.estimates import PEAK_SHARE, PointEstimate
from hypercircle.points.extrapolation import TINY_BALL, NestedFits
from hypercircle.points.findings import Entries, Finding, Plan, Singular, entries_of, no_cells, tolerance
from hypercircle.points.given_radius import GivenRadius
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.spots import Spot
from hypercircle.points.suspects import SPACING, Suspects
from hypercircle.points.upper_estimates import FAN_NOISE, UpperEstimates, with_upper_estimates
from hypercircle.points.zones import NO_FAN, Heights, Zone, best_place, highest_of
from hypercircle.runtime.parallel import global_max

# As shares of the tolerance: within the first, maxima count as equal, and then cells half as wide gain the second.
# So of many equal maxima the one that has been refined stays chosen.
EQUAL, FINER_BONUS = 0.5, 0.15
# The limits at so many fans are compared. With a radius, the fits at so many places are.
MOST_FANS, MOST_FITS = 4, 16


def peak_plan(samplers: Sequence[FieldSampler], before: Entries) -> Plan:
    """For the samplers of all pieces in which the peak is sought, and its entries `before` this step. Collective."""
    zones, radius = [Zone(sampler) for sampler in samplers], samplers[0].quantity.stated.radius
    if radius is not None:
        return PeakOfFits(zones, radius)
    # The lowest exponent is the strongest singularity.
    scores = [np.where(zone.sectors.is_singular, -zone.sectors.exponents, -np.inf) for zone in zones]
    if best := best_place(zones, scores, [zone.sectors.places for zone in zones]):
        sampler = best.zone.sampler
        return Singular(sampler, best.place, NestedFits(sampler, best.place).smallest, exponent=abs(best.score))
    return PeakEstimate(zones, before)


class PeakEstimate:
    """The plan for a peak with no radius, and with no corner that its loads alone make singular."""

    def __init__(self, zones: Sequence[Zone], before: Entries) -> None:
        self._zones, self._domain = zones, zones[0].sampler.domain
        self._suspects = Suspects(zones)
        self._kept: Finding | None = None
        if followed := self._suspects.followed:
            diverging = [spot for spot in followed if spot.divergence is not None]
            self._estimate = PointEstimate([*diverging, *followed][0])
        else:
            self._estimate = self._at_the_top()
            self._kept = _kept_top(self._estimate, before)

    def adjoints(self) -> dict[str, ProjectedData]:
        return {} if self._kept else self._estimate.adjoints()

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        finding = self._kept or self._estimate.finding(certificate, pairs)
        if "singular" in finding.entries:
            return finding
        uppers = [UpperEstimates(zone, certificate, pairs, finding.value) for zone in self._zones]
        if not self._suspects.are_all_cleared:
            split, places = self._suspects.refinement()
            finding = replace(finding, cells_to_split=finding.cells_to_split | split)
            return _by_the_field_alone(finding.noting(unsettled=places or [finding.entries["at"]]), uppers)
        if (exponent := self._suspects.least_exponent) < np.inf:
            finding = finding.noting(spared=exponent)
        if _is_worth_keeping(finding, self._estimate.sampler):
            finding = finding.noting(width_at_top=2 * finding.interval.half_width)
        return with_upper_estimates(finding, uppers, smallest=TINY_BALL * self._domain.geometry.extent)

    def _at_the_top(self) -> PointEstimate:
        """The highest place that can be trusted. A coarse cell may overshoot by as much as its jumps."""
        zones, comm = self._zones, self._domain.comm
        heights = [zone.heights(margins=global_max(comm, zone.jumps[0])) for zone in zones]
        allowed = tolerance(zones[0].sampler, highest_of(comm, [own.values for own in heights]))
        floors = [
            np.where((zone.fans == NO_FAN) & ~zone.is_in_a_core(allowed), own.values - zone.jumps[0], -np.inf)
            for zone, own in zip(zones, heights, strict=True)
        ]
        least = highest_of(comm, floors) - EQUAL * allowed
        at_fans = [estimate for estimate in self._at_fans(heights, least) if estimate.height >= least]
        if at_fans:
            return max(at_fans, key=lambda estimate: estimate.height)
        bonuses = [-FINER_BONUS * allowed * np.log2(self._domain.geometry.diameters[zone.cells]) for zone in zones]
        scores = [
            np.where(floor >= least, floor + bonus, -np.inf) for floor, bonus in zip(floors, bonuses, strict=True)
        ]
        best = best_place(zones, scores, [own.places for own in heights])
        assert best is not None
        return PointEstimate(Spot(NestedFits(best.zone.sampler, best.place)))

    def _at_fans(self, heights: list[Heights], least: float) -> Iterator[PointEstimate]:
        """At the highest corners with fans, if the stress beside them may pass the `least`."""
        scores, places = [], []
        for zone, own in zip(self._zones, heights, strict=True):
            is_high = (zone.fans != NO_FAN) & (own.values + FAN_NOISE * zone.fan_sizes >= least)
            scores.append(own.values[is_high])
            places.append(np.stack([zone.sectors.places[zone.fans[is_high]], own.places[is_high]], axis=1))
        # In 3D the next places on the same edge are much the same.
        spacing = SPACING * self._domain.geometry.extent * (self._domain.dim == 3)
        for _ in range(MOST_FANS):
            if not (best := best_place(self._zones, scores, places)):
                return
            sampler, (corner, top) = best.zone.sampler, best.place
            yield PointEstimate(
                Spot(NestedFits(sampler, corner)), towards=None if sampler.quantity.facets is None else top
            )
            distances = np.linalg.norm(places[best.zone_index][:, 0] - corner, axis=1)
            scores[best.zone_index][distances <= spacing] = -np.inf


class PeakOfFits:
    """The plan for a peak with a radius: the highest of the fits at the field's highest places, a radius apart."""

    def __init__(self, zones: Sequence[Zone], radius: float) -> None:
        self._zones, self._radius = zones, radius
        heights = [zone.heights(margins=np.inf) for zone in zones]
        scores, places = [own.values for own in heights], [own.places for own in heights]
        self._candidates: list[GivenRadius] = []
        # A fit is hardly above the field, so places below the highest fit cannot beat it.
        least = -np.inf
        while (best := best_place(zones, scores, places)) and best.score > least and len(self._candidates) < MOST_FITS:
            self._candidates.append(GivenRadius(NestedFits(best.zone.sampler, best.place), radius))
            self._highest = max(self._candidates, key=lambda candidate: candidate.height)
            least = self._highest.height + tolerance(best.zone.sampler, self._highest.height)
            distances = np.linalg.norm(places[best.zone_index] - best.place, axis=1)
            scores[best.zone_index][distances <= radius] = -np.inf
        self._least_upper = least  # a fit that is higher by less than a tolerance may have been passed over
        self._has_more = best is not None and best.score > least

    def adjoints(self) -> dict[str, ProjectedData]:
        return self._highest.adjoints()

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        finding, domain = self._highest.finding(certificate, pairs), self._highest.sampler.domain
        if places := [each.fit.centre.tolist() for each in self._candidates if not each.is_resolved]:
            return replace(finding, cells_to_split=cells_at(domain, places)).noting(unsettled=places)
        uppers = [UpperEstimates(zone, certificate, pairs, finding.value) for zone in self._zones]
        lower, upper = finding.interval
        finding = replace(finding, interval=Interval(lower, max(upper, self._least_upper)))
        if self._has_more:
            finding = finding.noting(more_maxima=True)
        # On cells that resolve the ball, the field may well be higher than any fit.
        return with_upper_estimates(finding, uppers, smallest=self._radius)


def _is_worth_keeping(top: Finding, sampler: FieldSampler) -> bool:
    """Whether the estimate at the top is done, in a run whose other load cases may still ask for steps. Collective."""
    is_narrow = top.interval.half_width <= PEAK_SHARE * tolerance(sampler, top.value)
    return sampler.has_many_cases and is_narrow and "unsettled" not in top.entries


def _kept_top(estimate: PointEstimate, before: Entries) -> Finding | None:
    """The last step's estimate at the top, if it was done and holds this step's highest fit. That saves an adjoint.

    It is about the exact field, so a finer mesh does not outdate it. Collective.
    """
    if "width_at_top" not in before:
        return None
    sampler, sign = estimate.sampler, estimate.sampler.measure.sign
    # The upper estimates have moved the peak's upper end alone.
    lower = min(sign * before["lower"], sign * before["upper"])
    upper = lower + before["width_at_top"]
    if not lower <= estimate.height <= upper:
        return None
    entries = entries_of(sampler, np.array(before["at"]), before["radius"])
    return Finding(Interval(lower, upper), sign * before["value"], entries, no_cells(sampler))


def _by_the_field_alone(finding: Finding, uppers: Sequence[UpperEstimates]) -> Finding:
    """The finding with the highest computed value, while the step's adjoint serves a suspect elsewhere."""
    zones = [each.zone for each in uppers]
    comm, measure = zones[0].sampler.domain.comm, zones[0].sampler.measure
    floors = [each.heights.values - each.zone.jumps[0] - each.local_errors - each.loads for each in uppers]
    best = best_place(zones, floors, [np.column_stack([each.heights.places, each.heights.values]) for each in uppers])
    assert best is not None
    *place, value = best.place.tolist()
    interval = Interval(max(best.score, measure.least), max(highest_of(comm, [each.values for each in uppers]), value))
    return replace(finding, interval=interval, value=value).noting(at=place)
