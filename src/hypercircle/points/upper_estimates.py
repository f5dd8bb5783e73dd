"""Upper estimates of a field on each simplex of a zone, which say where a higher peak may hide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.points.error_budget import SETTLED
from hypercircle.points.estimates import PEAK_SHARE
from hypercircle.points.findings import Finding, no_cells, tolerance
from hypercircle.points.fits import POINCARE
from hypercircle.points.unresolved import has_jump_inside, unresolved_loads
from hypercircle.points.zones import Zone, best_place, highest_of
from hypercircle.runtime.parallel import anywhere, global_max

# A cell's largest error of v is about so many times its root mean square.
LARGEST_OVER_MEAN = 2.0
# An error is smooth if its mean is this share of it. The causes of so many such errors are sought in a step: the cells
# whose own errors give this share of one.
MOSTLY_SMOOTH, MOST_POLLUTED, LEAST_INFLUENCE = 0.9, 8, 0.5
LARGER = 2.0  # than the cell that has the error
# Beside a fan, an upper estimate is too high by up to this share of the fan's size.
FAN_NOISE = 0.2
# Upper estimates are brought down until the interval takes this share of the tolerance.
UPPER_SHARE = 0.9
# In 3D, a cell whose upper estimate is too high by less than so many tolerances is only bisected.
BISECTED_WITHIN = 10.0
# A jump that cuts through cells never gets resolved, so they stay above this share of the extent, by dimension.
SMALLEST_CUT_CELL = {2: 1 / 200, 3: 1 / 20}

HIDDEN = (
    "may be higher beside a jump of the temperature or of F, which cuts through the cells. Give each side of that jump "
    "its own region."
)


class UpperEstimates:
    """The computed field's height, plus its local error, plus the loads that it does not show.

    The peak is expected near a `value`. Making one is collective.
    """

    def __init__(self, zone: Zone, certificate: Certificate, pairs: Reconstruction, value: float) -> None:
        self.zone, sampler = zone, zone.sampler
        geometry, owned = sampler.domain.geometry, len(certificate.indicators)
        # On all owned cells, the root mean square of the error of grad v is at most eta_T / sqrt(|T| least modulus).
        self._slopes = certificate.local_indicators / np.sqrt(sampler.material.weakest * geometry.volumes[:owned])
        self._slopes *= sampler.measure.size_of_unit
        if sampler.quantity.is_stress:
            self.local_errors, means = zone.mismatches(pairs)
        else:
            self.local_errors = LARGEST_OVER_MEAN * POINCARE * (geometry.diameters[:owned] * self._slopes)[zone.cells]
            means = np.zeros(len(zone.cells))
        # An error that is smooth on a cell comes from larger ones.
        self.is_polluted = means > MOSTLY_SMOOTH * self.local_errors
        cells, rows = np.unique(zone.cells, return_inverse=True)
        self.loads = unresolved_loads(sampler, cells)[rows]
        allowed = tolerance(sampler, value)
        self.heights = zone.heights(self.local_errors + self.loads + allowed, value)
        self.values = self.heights.values + self.local_errors + self.loads
        self.values -= FAN_NOISE * zone.fan_sizes * zone.is_in_a_core(allowed)

    def polluters(self, is_high: np.ndarray) -> np.ndarray:
        """A mask of the owned cells that cause the errors of the highest polluted simplices. Collective."""
        zone, sampler = self.zone, self.zone.sampler
        geometry, found = sampler.domain.geometry, no_cells(sampler)
        errors = np.where(is_high & self.is_polluted, self.local_errors, -np.inf)
        centroids, widths = geometry.centroids[: len(found)], geometry.diameters[: len(found)]
        for _ in range(MOST_POLLUTED):
            if not (worst := best_place([zone], [errors], [centroids[zone.cells]])):
                break
            distances = np.linalg.norm(centroids - worst.place, axis=1)
            # A cell's error of the stress is taken to fall as (h / r)^2. Cells of the victim's own size are no cause.
            victim = global_max(sampler.domain.comm, widths[distances == 0])
            influences = sampler.material.weakest * self._slopes * (widths / np.maximum(distances, widths)) ** 2
            influences *= widths >= LARGER * victim
            causes = influences > LEAST_INFLUENCE * min(worst.score, global_max(sampler.domain.comm, influences))
            found |= causes
            reach = global_max(sampler.domain.comm, distances[causes])
            errors[distances[zone.cells] <= reach] = -np.inf
        return found


def with_upper_estimates(finding: Finding, uppers: Sequence[UpperEstimates], smallest: float) -> Finding:
    """The finding at the top, for the whole peak. Only cells that are wider than the `smallest` count. Collective."""
    sampler = uppers[0].zone.sampler
    domain, comm, diameters = sampler.domain, sampler.domain.comm, sampler.domain.geometry.diameters
    allowed = tolerance(sampler, finding.value)
    lower, upper = finding.interval
    likely_lower = max(lower, finding.value - PEAK_SHARE * allowed)
    # However wide the tolerance, the peak has to settle.
    size = max(abs(finding.value), sampler.typical)
    highest_allowed = likely_lower + 2 * UPPER_SHARE * min(allowed, SETTLED * size)

    split, bisected, is_hidden = no_cells(sampler), no_cells(sampler), False
    for each in uppers:
        cells = each.zone.cells
        values = np.where(diameters[cells] > smallest, each.values, -np.inf)
        upper = max(upper, highest_of(comm, [values]))
        is_high = values > highest_allowed
        is_stuck = is_high & (diameters[cells] < SMALLEST_CUT_CELL[domain.dim] * domain.geometry.extent)
        is_stuck[is_stuck] = has_jump_inside(each.zone.sampler, cells[is_stuck])
        is_hidden |= anywhere(comm, is_stuck)
        is_near = (domain.dim == 3) & (values < highest_allowed + BISECTED_WITHIN * allowed)
        is_near &= each.loads <= each.local_errors
        bisected[cells[is_high & ~is_stuck & is_near]] = True
        split[cells[is_high & ~is_stuck & ~is_near]] = True
        (bisected if domain.dim == 3 else split)[each.polluters(is_high & ~is_stuck)] = True

    if is_hidden and not anywhere(comm, split | bisected):
        finding = replace(finding, obstacle=HIDDEN)
    interval = Interval(lower, upper)
    if interval.half_width > SETTLED * size and "unsettled" not in finding.entries:
        finding = finding.noting(unsettled=_highest_places(uppers))
    return replace(finding, interval=interval, cells_to_split=finding.cells_to_split | split, cells_to_bisect=bisected)


def _highest_places(uppers: Sequence[UpperEstimates]) -> list[list[float]]:
    zones = [each.zone for each in uppers]
    found = best_place(zones, [each.values for each in uppers], [each.heights.places for each in uppers])
    return [] if found is None else [found.place.tolist()]
