"""Follows a field's fits as their ball shrinks, to estimate how far they are from their limit, or that they have none.

Level 0 is the smallest ball that the mesh resolves, and each next one is twice as large. The order of convergence is
not assumed, but read from the ratio of successive differences, as in Aitken's method. All is collective.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hypercircle.points.balls import Neighbourhood
from hypercircle.points.fits import Fit
from hypercircle.points.sampling import FieldSampler

# The mesh resolves a ball if the cells at its centre are at most this many radii wide.
WIDEST_CELL = 1.5
# Balls are local between these shares of the extent. Below the first, the cells' stresses lose their digits.
TINY_BALL, LARGEST_BALL = 2e-7, 0.25
# The ratio of differences counts as lying between these. Quadratic fits of a smooth field have 1/8, or 1/16 inside.
LEAST_RATIO, MOST_RATIO = 1 / 3, 0.9
FASTEST_FALL = 1 / 16
# Fits of a field with a kink converge only as fast as their radius falls, and with a logarithm a little more slowly.
FASTEST_FALL_AT_A_KINK, LEAST_RATIO_AT_A_KINK = 1 / 2, 0.6
# Differences point the same way if the cosine between them is above this.
ALIGNED = 0.7
# The mesh blunts a singularity in the smallest ball, so these levels show whether the fits diverge.
TELLING_LEVELS = (1, 2, 3, 4)


class NestedFits:
    """The fits round one point. The smallest has a radius of so many widths of its cells."""

    def __init__(self, sampler: FieldSampler, centre: np.ndarray, widths: float = 1 / WIDEST_CELL) -> None:
        self.sampler, self.centre = sampler, centre
        self.neighbourhood = Neighbourhood(sampler.domain, sampler.cells, centre)
        # The fit over a given radius is defined with all sides.
        has_radius = sampler.quantity.stated.radius is not None
        self.gap_between_sides = (
            0.0 if has_radius else self.neighbourhood.keep_highest_side(sampler.of_v, sampler.measure)
        )
        self._extent = sampler.domain.geometry.extent
        self.smallest = widths * self.neighbourhood.width
        self._fits: dict[int, Fit] = {}

    def __getitem__(self, level: int) -> Fit:
        if level not in self._fits:
            self._fits[level] = self.over(self.smallest * 2**level)
        return self._fits[level]

    def over(self, radius: float) -> Fit:
        return Fit(self.sampler, self.centre, radius, self.neighbourhood.cells(radius))

    def resolves(self, radius: float) -> bool:
        return self.neighbourhood.width <= WIDEST_CELL * radius

    def is_local(self, level: int) -> bool:
        return self.smallest * 2**level <= LARGEST_BALL * self._extent

    @property
    def is_tiny(self) -> bool:
        """Whether the cells here must not be split any more."""
        return self.neighbourhood.width <= TINY_BALL * self._extent


class Extrapolation:
    """Of the sample that `read` gets from each of the fits, round a point at which the field `may_kink` or not."""

    def __init__(self, fits: NestedFits, read: Callable[[Fit], np.ndarray], may_kink: bool = False) -> None:
        self._may_kink = may_kink
        self._fastest_fall = FASTEST_FALL_AT_A_KINK if may_kink else FASTEST_FALL
        self._least_ratio = LEAST_RATIO_AT_A_KINK if may_kink else LEAST_RATIO
        self._fits, self._read, self._measure = fits, read, fits.sampler.measure
        self._samples: dict[int, np.ndarray] = {}

    def sample(self, level: int) -> np.ndarray:
        if level not in self._samples:
            self._samples[level] = self._read(self._fits[level])
        return self._samples[level]

    def value(self, level: int) -> float:
        return float(self._measure(self.sample(level)))

    def difference(self, level: int) -> float:
        """From this level to the next larger ball."""
        return float(self._measure.size(self.sample(level) - self.sample(level + 1)))

    def ratio(self, level: int) -> float:
        """2^(1 - lambda), where the field goes as r^(lambda - 1)."""
        return self.difference(level) / (self.difference(level + 1) or math.inf)

    @cached_property
    def remainder(self) -> float:
        """Estimates the distance from the smallest fit to the limit, as a geometric series."""
        # The last difference may be small by luck.
        difference = max(self.difference(0), self._fastest_fall * self.difference(1))
        # A slow fall shows in both ratios, and the mesh's error in the first alone.
        ratio = min(max(min(self.ratio(0), self.ratio(1)), self._least_ratio), MOST_RATIO)
        return difference * ratio / (1 - ratio)

    def drift(self, level: int) -> tuple[float, float]:
        """How far the smaller fits' values lie below this one's, and above."""
        changes = [self.value(smaller) - self.value(level) for smaller in range(level + 1)]
        least = 0.0
        if self._may_kink and level:
            # The mesh blunts a kink in the smaller balls as much as this one does, so only the larger ones show it.
            least = max(self.difference(level), FASTEST_FALL_AT_A_KINK * self.difference(level + 1))
        return max(-min(changes), least), max(*changes, least)

    def largest_level(self, allowed_drift: float, most: int) -> int:
        """The larger a ball, the less the mesh's error shows in its fit."""
        level = 0
        while level < most and self._fits.is_local(level + 1) and sum(self.drift(level + 1)) <= allowed_drift:
            level += 1
        return level

    def steady_ratios(self) -> np.ndarray | None:
        """Those of the telling levels, if their balls are local and their differences all point one way."""
        if not self._fits.is_local(TELLING_LEVELS[-1]):
            return None
        steps = np.diff([self.sample(level) for level in TELLING_LEVELS], axis=0) @ self._measure.gauge.T
        sizes = np.linalg.norm(steps, axis=1)
        is_aligned = (np.vecdot(steps[:-1], steps[1:]) > ALIGNED * sizes[:-1] * sizes[1:]).all()
        return sizes[:-1] / sizes[1:] if is_aligned else None


def exponent_of(ratios: np.ndarray) -> float:
    """Of a singular field whose differences have these ratios, to the two digits that they are good for."""
    return round(min(1 - float(np.log2(ratios).mean()), 1.0), 2)
