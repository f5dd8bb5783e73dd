"""Finds the jumps of prescribed values, which have infinite energy. It is a search, and no proof.

A *seam* is the place where one operation of the formula may jump: the zeros of the seam's `level`.
"""

from typing import NamedTuple

import numpy as np

from hypercircle.expressions.datum import Datum, Seam
from hypercircle.expressions.smoothness import JUMP
from hypercircle.mesh.simplex import squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.mesh.topology import edge_corners
from hypercircle.quadrature.batches import runs, straight_and_curved
from hypercircle.quadrature.branches import THICKEST, prevailing_signs
from hypercircle.quadrature.geometry import bounding_boxes, centres, edges_of, halved_in_size, shrunk
from hypercircle.quadrature.subdivision import FINEST, cut, needs_cutting


class _Limits(NamedTuple):
    """Those of one call of `cut`."""

    levels: int
    most: int
    finest: float


FACETS_AT_ONCE = 4096
# Along a seam, this many pieces of a facet are followed.
BEAM = 8
# They are halved in size this many times, down to 10⁻⁸ of the facet.
ROUNDS = 27
# The search across edges cuts a triangle, then the edges of its pieces, and then those segments again. The limits bound
# its work, and are not derived. The last step shortens a segment by up to 2¹⁰, for which the one before leaves room.
TRIANGLE_CUT = _Limits(levels=20, most=8, finest=1e-8)
EDGE_CUT = _Limits(levels=24, most=4, finest=1e-10)
SEGMENT_CUT = _Limits(levels=10, most=4, finest=FINEST)
# Of a difference between a segment's ends, a jump keeps more than this share in that last step. Where the datum is
# continuous, the difference falls with the length.
LASTING_SHARE = 0.8


def jumps_on(datum: Datum, facets: Simplices | np.ndarray, least: float) -> np.ndarray:
    """[facet]: whether a datum jumps there.

    Args:
        datum: The prescribed values.
        facets: Straight or curved or both. An array holds the corners of straight ones.
        least: Only a jump by more than this counts.
    """
    jumps = np.zeros(len(facets), dtype=bool)
    if datum.degree is not None:
        return jumps
    for rows, alike in straight_and_curved(facets):
        for run in runs(len(rows), FACETS_AT_ONCE, alike):
            jumps[rows[run]] = _jumps(datum, alike[run], least)
    return jumps


def _jumps(datum: Datum, facets: Simplices, least: float) -> np.ndarray:
    jumps = np.zeros(len(facets), dtype=bool)
    suspects = np.flatnonzero(datum.sharpness(*bounding_boxes(facets), JUMP))
    jumps[suspects] = _jumps_across_edges(datum, facets[suspects], least)
    # That search stops at a few pieces, inside which spots may lie.
    for seam in datum.seams:
        suspects = suspects[~jumps[suspects]]
        if not len(suspects):
            break
        pieces, origins, is_undecided = _follow(seam, facets[suspects], least)
        jumps[suspects[is_undecided]] = True
        jumping_pieces = _jumps_across_edges(datum, pieces, least)
        jumps[suspects[origins[jumping_pieces]]] = True
    return jumps


def _follow(seam: Seam, facets: Simplices, least: float) -> tuple[Simplices, np.ndarray, np.ndarray]:
    """Tiny pieces on the seam, their facets, and for each facet whether a comparison was neither met nor ruled out."""
    pieces = shrunk(facets)
    origins = np.arange(len(facets))
    has_dropped_pieces = np.zeros(len(facets), dtype=bool)
    was_positive = np.zeros(len(facets), dtype=bool)
    was_negative = np.zeros(len(facets), dtype=bool)
    for halvings in range(ROUNDS + 1):
        may_jump = _may_jump(seam, pieces)
        pieces, origins = pieces[may_jump], origins[may_jump]
        if not len(pieces):
            break
        places = centres(pieces)
        levels = seam.level(places)
        was_positive[origins[levels > 0]] = True
        was_negative[origins[levels < 0]] = True
        kept, dropped = _beam(origins, np.abs(levels), _has_no_step(seam, places, least))
        has_dropped_pieces[origins[dropped]] = True
        pieces, origins = pieces[kept], origins[kept]
        if halvings < ROUNDS:
            pieces, origins = halved_in_size(pieces, origins)

    is_met = was_positive & was_negative
    is_met[origins] = True
    lost = np.flatnonzero(has_dropped_pieces & ~is_met)
    is_undecided = np.zeros(len(facets), dtype=bool)
    if len(lost) and seam.step is not None:
        is_undecided[lost] = ~_runs_outside(seam, facets[lost])
    return pieces, origins, is_undecided


def _may_jump(seam: Seam, pieces: Simplices) -> np.ndarray:
    """[piece]: whether enclosures allow that the seam passes through it, and that the datum jumps there."""
    lower, upper = bounding_boxes(pieces)
    low, high = seam.level.enclose(lower, upper)
    may_jump = (low <= 0) & (high >= 0) & (low < high)
    if not may_jump.any():
        return may_jump
    lower, upper = lower[may_jump], upper[may_jump]
    is_possible = seam.datum.sharpness(lower, upper, JUMP) > 0
    if seam.step is not None:
        is_possible &= np.any(seam.step.enclose(lower, upper), axis=(0, 2))
    may_jump[may_jump] = is_possible
    return may_jump


def _has_no_step(seam: Seam, places: np.ndarray, least: float) -> np.ndarray:
    """[place]: whether the seam is a comparison's that would change the datum by at most `least` there."""
    if seam.step is None:
        return np.zeros(len(places), dtype=bool)
    return np.abs(seam.step(places)).max(axis=1) <= least


def _beam(origins: np.ndarray, distances: np.ndarray, has_no_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The BEAM best pieces of each facet, and the others. Those with a step come first, and then the nearest."""
    order = np.lexsort((distances, has_no_step, origins))
    first_of_facet = np.searchsorted(origins[order], origins[order])
    is_kept = np.arange(len(order)) - first_of_facet < BEAM
    return order[is_kept], order[~is_kept]


def _runs_outside(seam: Seam, facets: Simplices) -> np.ndarray:
    """[facet]: whether Bernstein coefficients rule the seam out, as they do one that runs just outside the border."""
    is_thin = prevailing_signs(seam.level, facets).slivers <= THICKEST
    return is_thin & ~needs_cutting(seam.level, facets)


def _jumps_across_edges(datum: Datum, facets: Simplices, least: float) -> np.ndarray:
    """[facet]: whether, where the formula may jump, a difference between a segment's ends outlives its length."""
    if not len(facets):
        return np.zeros(0, dtype=bool)
    # In the plane a facet is an edge already.
    limits = TRIANGLE_CUT if facets.dim == 2 else TRIANGLE_CUT._replace(levels=0)
    pieces, origins = _pieces_that_may_jump(datum, facets, np.arange(len(facets)), limits)
    edges = edges_of(pieces)
    origins = np.repeat(origins, len(edge_corners(facets.dim)))

    segments, origins = _pieces_that_may_jump(datum, edges, origins, EDGE_CUT)
    before = _largest_differences(datum, segments, origins, len(facets))
    segments, origins = _pieces_that_may_jump(datum, segments, origins, SEGMENT_CUT)
    after = _largest_differences(datum, segments, origins, len(facets))
    return (after > least) & (after > LASTING_SHARE * before)


def _pieces_that_may_jump(
    datum: Datum, simplices: Simplices, origins: np.ndarray, limits: _Limits
) -> tuple[Simplices, np.ndarray]:
    """Those pieces, and the `origins` that they inherit from their simplices."""
    pieces = cut(datum, simplices, limits.levels, limits.most, JUMP, limits.finest)
    sharp = pieces[~pieces.is_smooth]
    return sharp.of(simplices), origins[sharp.origins]


def _largest_differences(datum: Datum, segments: Simplices, origins: np.ndarray, facet_count: int) -> np.ndarray:
    """[facet]: the most by which the datum differs between the ends of one of its segments."""
    at_ends = datum(segments.at(np.eye(2)))
    differences = np.sqrt(squares(np.diff(at_ends, axis=1)))
    largest = np.zeros(facet_count)
    np.maximum.at(largest, origins, np.nan_to_num(differences))
    return largest
