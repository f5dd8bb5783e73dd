"""The search for a peak. It is not proved.

The suspects among the zone's corners come first, since a singular one leaves no peak to find. Then the estimate at the
highest computed place gives the interval's lower end. The upper end is also above every simplex's ceiling.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.modal_data import ModalData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.galerkin.solution import GalerkinPairs
from hypercircle.points.balls import cells_at
from hypercircle.points.ceilings import FAN_NOISE, Ceilings, under_ceilings
from hypercircle.points.estimates import PointEstimate
from hypercircle.points.extrapolation import TELLING_LEVELS, TINY_BALL, NestedFits
from hypercircle.points.findings import Finding, Plan, Singular, tolerance
from hypercircle.points.given_radius import GivenRadius
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.spots import Spot
from hypercircle.points.zones import NO_FAN, Heights, Zone, best_place, highest_of
from hypercircle.runtime.parallel import anywhere, global_max

# As shares of the tolerance: within the first, maxima count as equal, and then cells half as wide gain the second.
# So of many equal maxima the one that has been refined stays chosen.
EQUAL, FINER_BONUS = 0.5, 0.15
# A step follows so many suspects, this share of the extent apart. It looks at no more than the last number of them.
MOST_FOLLOWED, SUSPECT_SPACING, MOST_EXAMINED = 3, 0.125, 32
# The limits of so many fans are compared.
MOST_FANS = 4
# With a radius, the fits at so many maxima are compared.
MOST_CANDIDATES = 3


def peak_plan(samplers: Sequence[FieldSampler]) -> Plan:
    """For the samplers of all pieces in which the peak is sought. Collective."""
    zones, radius = [Zone(sampler) for sampler in samplers], samplers[0].site.quantity.radius
    if radius is not None:
        return PeakOfFits(zones, radius)
    # The lowest exponent is the strongest singularity.
    scores = [np.where(zone.sectors.is_singular, -1.0 * zone.sectors.exponents, -np.inf) for zone in zones]
    if found := best_place(zones, scores, [zone.sectors.places for zone in zones]):
        zone, score, place = found
        return Singular(zone.sampler, place, NestedFits(zone.sampler, place).smallest, abs(score))
    return PeakEstimate(zones)


class PeakEstimate:
    """The plan for a peak with no radius, and with no corner that its loads alone make singular."""

    def __init__(self, zones: Sequence[Zone]) -> None:
        self._zones, self._domain = zones, zones[0].sampler.domain
        self._jumps = [zone.jumps() for zone in zones]
        self._suspicions = [zone.suspicions(*jumps) for zone, jumps in zip(zones, self._jumps, strict=True)]
        self._undecided = list(self._undecided_suspects())
        diverging = [spot for spot in self._undecided if spot.divergence is not None]
        self._estimate = PointEstimate([*diverging, *self._undecided][0]) if self._undecided else self._at_the_top()

    def adjoints(self) -> dict[str, ModalData]:
        return self._estimate.adjoints()

    def finding(self, certificate: Certificate, pairs: GalerkinPairs) -> Finding:
        finding, domain = self._estimate.finding(certificate, pairs), self._domain
        if "singular" in finding.entries:
            return finding
        ceilings = [Ceilings(zone, certificate, pairs, finding.value) for zone in self._zones]
        if self._undecided or anywhere(domain.comm, np.concatenate(self._suspicions)):
            return _by_the_field_alone(self._following_suspects(finding), ceilings)
        spared = [zone.sectors.exponents[zone.sectors.is_suspect] for zone in self._zones]
        least_spared = -highest_of(domain.comm, [-np.nan_to_num(each, nan=np.inf) for each in spared])
        if least_spared < np.inf:
            finding = finding.noting(spared=least_spared)
        return under_ceilings(finding, ceilings, TINY_BALL * domain.geometry.extent)

    def _undecided_suspects(self) -> Iterator[Spot]:
        """The strongest ones. Those that the fits clear lose their suspicion."""
        places = [zone.sectors.places for zone in self._zones]
        scores = [np.where(each > 0, each, -np.inf) for each in self._suspicions]
        followed = 0
        for _ in range(MOST_EXAMINED):
            if followed == MOST_FOLLOWED or not (found := best_place(self._zones, scores, places)):
                return
            zone, _, place = found
            index, spot = self._zones.index(zone), Spot(NestedFits(zone.sampler, place))
            distances = np.linalg.norm(places[index] - place, axis=1)
            if spot.is_undecided:
                followed += 1
                scores[index][distances <= SUSPECT_SPACING * self._domain.geometry.extent] = -np.inf
                yield spot
            else:
                is_cleared = distances <= spot.fits.smallest * 2 ** TELLING_LEVELS[0]
                scores[index][is_cleared], self._suspicions[index][is_cleared] = -np.inf, 0

    def _following_suspects(self, finding: Finding) -> Finding:
        """One singular suspect ends the search, so few are refined at first. But all must be spared, if one is."""
        split = finding.cells_to_split.copy()
        places = [spot.fits.centre.tolist() for spot in self._undecided if spot.divergence is None]
        split |= cells_at(self._domain, places)
        if all(spot.is_converging for spot in self._undecided):
            for zone, suspicions in zip(self._zones, self._suspicions, strict=True):
                split[zone.cells[np.isin(zone.vertices, zone.sectors.vertices[suspicions > 0]).any(axis=1)]] = True
        return replace(finding, cells_to_split=split).noting(unsettled=places or [finding.entries["at"]])

    def _at_the_top(self) -> PointEstimate:
        """The highest place that can be trusted. A coarse cell may overshoot by as much as its jumps."""
        zones, comm = self._zones, self._domain.comm
        doubts = [jumps for jumps, _ in self._jumps]
        heights = [zone.heights(global_max(comm, doubt)) for zone, doubt in zip(zones, doubts, strict=True)]
        places = [zone.places(own) for zone, own in zip(zones, heights, strict=True)]
        allowed = tolerance(zones[0].sampler, highest_of(comm, [own.values for own in heights]))
        floors = [
            np.where((zone.fans == NO_FAN) & ~zone.is_in_a_core(allowed), own.values - doubt, -np.inf)
            for zone, own, doubt in zip(zones, heights, doubts, strict=True)
        ]
        best = highest_of(comm, floors)
        at_fans = list(self._at_fans(heights, places, best))
        if at_fans and (corner := max(at_fans, key=lambda estimate: estimate.height)).height >= best - EQUAL * allowed:
            return corner
        bonuses = [-FINER_BONUS * allowed * np.log2(self._domain.geometry.diameters[zone.cells]) for zone in zones]
        scores = [
            np.where(floor >= best - EQUAL * allowed, floor + bonus, -np.inf)
            for floor, bonus in zip(floors, bonuses, strict=True)
        ]
        found = best_place(zones, scores, places)
        assert found is not None
        return PointEstimate(Spot(NestedFits(found[0].sampler, found[2])))

    def _at_fans(self, heights: list[Heights], tops: list[np.ndarray], least: float) -> Iterator[PointEstimate]:
        """At the highest corners with fans, if the stress beside them may pass the `least`."""
        scores, places = [], []
        for zone, own, top in zip(self._zones, heights, tops, strict=True):
            is_high = (zone.fans != NO_FAN) & (own.values + FAN_NOISE * zone.fan_sizes >= least)
            scores.append(own.values[is_high])
            places.append(np.stack([zone.sectors.places[zone.fans[is_high]], top[is_high]], axis=1))
        for _ in range(MOST_FANS):
            if not (found := best_place(self._zones, scores, places)):
                return
            zone, _, (corner, top) = found
            estimate = PointEstimate(
                Spot(NestedFits(zone.sampler, corner)), None if zone.sampler.site.facets is None else top
            )
            yield estimate
            index = self._zones.index(zone)
            # In 3D the next places on the same edge are much the same.
            spacing = SUSPECT_SPACING * self._domain.geometry.extent * (self._domain.dim == 3)
            scores[index][np.linalg.norm(places[index][:, 0] - corner, axis=1) <= spacing] = -np.inf


class PeakOfFits:
    """The plan for a peak with a radius: the highest of the fits round the field's highest maxima."""

    def __init__(self, zones: Sequence[Zone], radius: float) -> None:
        self._zones, self._radius = zones, radius
        heights = [zone.heights(np.inf) for zone in zones]
        places = [zone.places(own) for zone, own in zip(zones, heights, strict=True)]
        scores = [own.values for own in heights]
        self._candidates: list[GivenRadius] = []
        while len(self._candidates) < MOST_CANDIDATES and (found := best_place(zones, scores, places)):
            zone, _, place = found
            self._candidates.append(GivenRadius(NestedFits(zone.sampler, place), radius))
            index = zones.index(zone)
            scores[index][np.linalg.norm(places[index] - place, axis=1) <= 2 * radius] = -np.inf
        self._highest = max(self._candidates, key=lambda candidate: candidate.height)

    def adjoints(self) -> dict[str, ModalData]:
        return self._highest.adjoints()

    def finding(self, certificate: Certificate, pairs: GalerkinPairs) -> Finding:
        finding, domain = self._highest.finding(certificate, pairs), self._highest.sampler.domain
        if places := [each.fit.centre.tolist() for each in self._candidates if not each.is_resolved]:
            return replace(finding, cells_to_split=cells_at(domain, places)).noting(unsettled=places)
        # On cells that resolve the ball, the field may well be higher than any fit.
        ceilings = [Ceilings(zone, certificate, pairs, finding.value) for zone in self._zones]
        return under_ceilings(finding, ceilings, self._radius)


def _by_the_field_alone(finding: Finding, ceilings: Sequence[Ceilings]) -> Finding:
    """The finding with the highest computed value, while the step's adjoint serves a suspect elsewhere."""
    zones, heights = [each.zone for each in ceilings], [each.heights for each in ceilings]
    places = [zone.places(own) for zone, own in zip(zones, heights, strict=True)]
    found = best_place(zones, [own.values for own in heights], places)
    assert found is not None
    zone, value, place = found
    comm, least = zone.sampler.domain.comm, zone.sampler.measure.least
    upper = highest_of(comm, [each.values for each in ceilings])
    lower = highest_of(comm, [2 * each.heights.values - each.values for each in ceilings])
    interval = Interval(max(min(lower, value), least), max(upper, value))
    return replace(finding, interval=interval, value=value).noting(at=place.tolist())
