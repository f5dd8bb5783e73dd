"""Upper estimates of a field on each simplex of a zone, which say where a higher peak may hide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.galerkin.solution import GalerkinPairs
from hypercircle.points.estimates import PEAK_SHARE, SETTLED
from hypercircle.points.findings import Finding, no_cells, tolerance
from hypercircle.points.unresolved import POINCARE, has_jump_inside, unresolved_loads
from hypercircle.points.zones import Zone, best_place, highest_of
from hypercircle.runtime.parallel import anywhere, global_sum

# A cell's largest error of v is about so many times its root mean square.
LARGEST_OVER_MEAN = 2.0
# Beside a fan, a ceiling is too high by up to this share of the fan's size.
FAN_NOISE = 0.2
# Ceilings are brought down until the interval takes this share of the tolerance.
CEILING_SHARE = 0.9
# In 3D, a cell whose ceiling is too high by less than so many tolerances is only bisected. But splitting less than this
# share of the cells whole costs less than the steps that it saves.
BISECTED_WITHIN, FEW = 10.0, 0.002
# A jump that cuts through cells never gets resolved, so they stay above this share of the extent, by dimension.
SMALLEST_CUT_CELL = {2: 1 / 200, 3: 1 / 20}

HIDDEN = (
    "may be higher beside a jump of the temperature or of F, which cuts through the cells. Give each side of that jump "
    "its own region."
)


class Ceilings:
    """The computed field's height, plus its local error, plus the loads that it does not show.

    The peak is expected near a `value`. Making one is collective.
    """

    def __init__(self, zone: Zone, certificate: Certificate, pairs: GalerkinPairs, value: float) -> None:
        self.zone, sampler = zone, zone.sampler
        self.local_errors = zone.mismatches(pairs) if sampler.site.is_stress else _errors_of_v(zone, certificate)
        cells, rows = np.unique(zone.cells, return_inverse=True)
        self.loads = unresolved_loads(sampler, cells)[rows]
        allowed = tolerance(sampler, value)
        self.heights = zone.heights(self.local_errors + self.loads + allowed)
        self.values = self.heights.values + self.local_errors + self.loads
        self.values -= FAN_NOISE * zone.fan_sizes * zone.is_in_a_core(allowed)


def under_ceilings(finding: Finding, ceilings: Sequence[Ceilings], smallest: float) -> Finding:
    """The finding at the top, for the whole peak. Only cells that are wider than the `smallest` count. Collective."""
    sampler = ceilings[0].zone.sampler
    domain, comm, diameters = sampler.domain, sampler.domain.comm, sampler.domain.geometry.diameters
    allowed = tolerance(sampler, finding.value)
    lower, upper = finding.interval
    likely_lower = max(lower, finding.value - PEAK_SHARE * allowed)
    # However wide the tolerance, the peak has to settle.
    size = max(abs(finding.value), sampler.typical)
    highest_allowed = likely_lower + 2 * CEILING_SHARE * min(allowed, SETTLED * size)

    split, bisected, is_hidden = no_cells(sampler), no_cells(sampler), False
    for each in ceilings:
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
    if global_sum(comm, bisected.sum()) < FEW * domain.topology.cells.index_map.size_global:
        split, bisected = split | bisected, no_cells(sampler)

    if is_hidden and not anywhere(comm, split | bisected):
        finding = replace(finding, obstacle=HIDDEN)
    interval = Interval(lower, upper)
    if interval.half_width > SETTLED * size and "unsettled" not in finding.entries:
        finding = finding.noting(unsettled=_highest_places(ceilings))
    return replace(finding, interval=interval, cells_to_split=finding.cells_to_split | split, cells_to_bisect=bisected)


def _highest_places(ceilings: Sequence[Ceilings]) -> list[list[float]]:
    zones = [each.zone for each in ceilings]
    found = best_place(zones, [each.values for each in ceilings], [each.zone.places(each.heights) for each in ceilings])
    return [] if found is None else [found[2].tolist()]


def _errors_of_v(zone: Zone, certificate: Certificate) -> np.ndarray:
    """By Poincaré's inequality, from the cells' gaps."""
    sampler, geometry, cells = zone.sampler, zone.sampler.domain.geometry, zone.cells
    slopes = certificate.indicators[cells] / np.sqrt(sampler.material.weakest * geometry.volumes[cells])
    errors = LARGEST_OVER_MEAN * POINCARE * geometry.diameters[cells] * slopes
    return np.linalg.norm(sampler.measure.gauge, 2) * errors
