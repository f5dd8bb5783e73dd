"""Sorts simplices by kind, and takes them in runs that fit the memory."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hypercircle.mesh.simplices import Simplices

# The most straight simplices in one run, when they are cut into pieces and when they are only enclosed.
CUT_AT_ONCE = 256
ENCLOSED_AT_ONCE = 20_000
# A curved simplex takes more memory, so it counts as this many straight ones.
CURVED_WEIGHT = 4


def straight_and_curved(simplices: Simplices | np.ndarray) -> list[tuple[np.ndarray, Simplices]]:
    """The rows of each kind that is present, and those simplices.

    Args:
        simplices: Of any kind. An array holds the corners of straight ones.
    """
    if isinstance(simplices, np.ndarray):
        simplices = Simplices(simplices)
    if simplices.offsets is None:
        return [(np.arange(len(simplices)), simplices)] if len(simplices) else []
    is_curved = simplices.offsets.any(axis=(1, 2))
    straight = np.flatnonzero(~is_curved)
    curved = np.flatnonzero(is_curved)
    chords = replace(simplices, offsets=None)
    return [(rows, kind[rows]) for rows, kind in ((straight, chords), (curved, simplices)) if len(rows)]


def runs(count: int, straight_at_once: int, simplices: Simplices) -> Iterator[slice]:
    """Slices that cover some rows.

    Args:
        count: The number of rows.
        straight_at_once: The length of a slice, if the simplices are straight.
        simplices: Those that the rows are taken from. Only their kind matters.
    """
    weight = 1 if simplices.offsets is None else CURVED_WEIGHT
    step = max(1, straight_at_once // weight)
    return (slice(start, start + step) for start in range(0, count, step))
