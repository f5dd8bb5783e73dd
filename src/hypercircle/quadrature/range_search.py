"""Looks for features of a datum that lie between its samples, by interval arithmetic (Moore 1966) and bisection."""

from typing import NamedTuple

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.batches import ENCLOSED_AT_ONCE, runs
from hypercircle.quadrature.geometry import bounding_boxes, centres, halved_in_size, shrunk
from hypercircle.quadrature.integrand import UNBOUNDED
from hypercircle.quadrature.subdivision import needs_cutting

# A round halves the pieces' size. Where a datum is not sharp, a few reach the narrowest feature that it can have.
ROUNDS = 30
SMOOTH_ROUNDS = 8
# It is a beam search: of the pieces of all simplices, this many with the widest enclosures go into the next round.
BEAM = 256
# This share of the largest sample is allowed for round-off, where the samples are all but equal.
ROUND_OFF = 1e-9


class HiddenFeatures(NamedTuple):
    """The sizes [simplex] of what the samples have missed."""

    root_mean_square: np.ndarray
    height: np.ndarray


class _Band(NamedTuple):
    """The values [simplex, entry] between which a datum is unremarkable."""

    floor: np.ndarray
    ceiling: np.ndarray

    def overshoot(self, low: np.ndarray, high: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """[piece]: how far the values from `low` to `high` leave the band of the piece's simplex. A NaN does not."""
        floor = self.floor[origins]
        below = floor - low.reshape(floor.shape)
        above = high.reshape(floor.shape) - self.ceiling[origins]
        return np.fmax(np.fmax(below, above), 0).max(axis=1)


def sample_ranges(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest [simplex, entry] of `values[simplex, point, entry]`."""
    # NumPy is slow to reduce a middle axis.
    by_point = values.swapaxes(0, 1).copy()
    return by_point.min(axis=0), by_point.max(axis=0)


def range_search(datum: Datum, simplices: Simplices, low: np.ndarray, high: np.ndarray) -> HiddenFeatures:
    """Bisect the pieces whose enclosure leaves the samples' range by more than that range's width.

    An enclosure alone may be too wide, so nothing counts until some point has been seen to leave the range. That ends
    the search in its simplex, whose pieces then count with their enclosures. So do those that fell out of the beam.

    Args:
        datum: The function to search.
        simplices: All straight, or all curved.
        low: [simplex, entry]: the least samples.
        high: The greatest.
    """
    band = _band_round(low, high)
    pieces = shrunk(simplices)
    origins = np.arange(len(simplices))
    found_squares = np.zeros(len(simplices))
    dropped_squares = np.zeros(len(simplices))
    largest_heights = np.zeros(len(simplices))
    for level in range(ROUNDS):
        if level == SMOOTH_ROUNDS:
            is_sharp = needs_cutting(datum, simplices[origins])
            pieces, origins = pieces[is_sharp], origins[is_sharp]
        enclosed = _enclosed_overshoots(datum, band, pieces, origins)
        may_leave = enclosed > 0
        pieces, origins, enclosed = pieces[may_leave], origins[may_leave], enclosed[may_leave]
        if not len(pieces):
            break

        values = datum(centres(pieces))
        seen = np.nan_to_num(band.overshoot(values, values, origins), posinf=0)
        heights = np.where(enclosed < UNBOUNDED, enclosed, seen)
        share = 0.5 ** (level * simplices.dim)
        mean_squares = share * heights**2

        is_settled = np.isin(origins, origins[seen > 0])
        np.add.at(found_squares, origins[is_settled], mean_squares[is_settled])
        np.maximum.at(largest_heights, origins[is_settled], heights[is_settled])

        unsettled = np.flatnonzero(~is_settled)
        widest_first = unsettled[np.argsort(-enclosed[unsettled], kind="stable")]
        kept, dropped = widest_first[:BEAM], widest_first[BEAM:]
        np.add.at(dropped_squares, origins[dropped], mean_squares[dropped])
        pieces, origins = halved_in_size(pieces[kept], origins[kept])
    if found_squares.any():
        found_squares += dropped_squares
    return HiddenFeatures(np.sqrt(found_squares), largest_heights)


def _band_round(low: np.ndarray, high: np.ndarray) -> _Band:
    spread = (high - low).max(axis=1, keepdims=True)
    largest = np.maximum(np.abs(low), np.abs(high)).max(initial=0)
    margin = spread + ROUND_OFF * largest
    return _Band(low - margin, high + margin)


def _enclosed_overshoots(datum: Datum, band: _Band, pieces: Simplices, origins: np.ndarray) -> np.ndarray:
    """[piece]: how far the datum's enclosure leaves the band."""
    overshoots = np.zeros(len(pieces))
    for rows in runs(len(pieces), ENCLOSED_AT_ONCE, pieces):
        low, high = datum.enclose(*bounding_boxes(pieces[rows]))
        overshoots[rows] = band.overshoot(low, high, origins[rows])
    return overshoots
