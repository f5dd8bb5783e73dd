"""The corners of a peak's zones that may be singular. One that is leaves no peak to find, so they come first."""

from collections.abc import Iterator, Sequence

import numpy as np

from hypercircle.points.balls import cells_at
from hypercircle.points.extrapolation import TELLING_LEVELS, NestedFits
from hypercircle.points.findings import no_cells
from hypercircle.points.spots import Spot, spared_variations
from hypercircle.points.zones import Zone, best_place, highest_of
from hypercircle.runtime.parallel import anywhere

# A step follows so many, this share of the extent apart. It looks at no more than the last number of them.
MOST_FOLLOWED, SPACING, MOST_EXAMINED = 3, 0.125, 32


class Suspects:
    """The stress's jumps between the cells beside them clear most that the loads spare, and rank the rest.

    Making one is collective, and so are its methods.
    """

    def __init__(self, zones: Sequence[Zone]) -> None:
        self._zones, self._domain = zones, zones[0].sampler.domain
        self._places = [zone.sectors.places for zone in zones]
        self._strengths = [_strengths(zone) for zone in zones]  # zero once a corner is cleared
        self.followed = list(self._strongest())
        self.are_all_cleared = not anywhere(self._domain.comm, np.concatenate(self._strengths))

    @property
    def least_exponent(self) -> float:
        """Of all whose exponents are known, or else infinity."""
        exponents = [zone.sectors.exponents[zone.sectors.is_suspect] for zone in self._zones]
        return -highest_of(self._domain.comm, [-each[~np.isnan(each)] for each in exponents])

    def refinement(self) -> tuple[np.ndarray, list[list[float]]]:
        """The cells to split, and the places at which to split twice.

        One singular corner ends the search, so only a few are refined. But if the loads spare one, they are likely to
        spare all, and each has to be cleared.
        """
        places = [spot.fits.centre.tolist() for spot in self.followed if spot.divergence is None]
        if self.followed and not self._is_the_finest_cleared():
            return cells_at(self._domain, places), places
        split = no_cells(self._zones[0].sampler)
        for zone, strengths in zip(self._zones, self._strengths, strict=True):
            split[zone.cells[np.isin(zone.vertices, zone.sectors.vertices[strengths > 0]).any(axis=1)]] = True
        return split, places[:1]

    def _strongest(self) -> Iterator[Spot]:
        """Of those that the fits do not clear either."""
        scores = [np.where(strengths > 0, strengths, -np.inf) for strengths in self._strengths]
        followed = 0
        for _ in range(MOST_EXAMINED):
            if followed == MOST_FOLLOWED or not (best := best_place(self._zones, scores, self._places)):
                return
            spot = Spot(NestedFits(best.zone.sampler, best.place))
            distances = np.linalg.norm(self._places[best.zone_index] - best.place, axis=1)
            if spot.is_undecided:
                followed += 1
                scores[best.zone_index][distances <= SPACING * self._domain.geometry.extent] = -np.inf
                yield spot
            else:
                is_cleared = distances <= spot.fits.smallest * 2 ** TELLING_LEVELS[0]
                scores[best.zone_index][is_cleared] = -np.inf
                self._strengths[best.zone_index][is_cleared] = 0

    def _is_the_finest_cleared(self) -> bool:
        cleared, others = [], []
        for zone, strengths in zip(self._zones, self._strengths, strict=True):
            widths = zone.beside_corners(self._domain.geometry.diameters[zone.cells])
            cleared.append(-widths[zone.sectors.is_suspect & (strengths == 0)])
            others.append(-widths[strengths > 0])
        return highest_of(self._domain.comm, cleared) > highest_of(self._domain.comm, others)


def _strengths(zone: Zone) -> np.ndarray:
    """[sector]: the largest jump of the stress beside each suspect, or zero if that is so small as to clear it."""
    jumps, sizes = map(zone.beside_corners, zone.jumps)
    is_uncleared = jumps > spared_variations(zone.sectors.exponents, sizes, zone.sampler)
    return jumps * (is_uncleared & zone.sectors.is_suspect)
