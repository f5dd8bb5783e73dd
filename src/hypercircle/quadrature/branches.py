"""Finds the simplices on which a datum is one smooth formula, but for a sliver along the border.

That is so where a jump follows a curved or slanted interface. Boxes always straddle those, so bisection gains little.
A *switch* is a scalar whose sign decides one of the datum's comparisons, absolute values, minima or maxima.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import Simplices, lagrange
from hypercircle.quadrature.batches import runs
from hypercircle.quadrature.geometry import bounding_boxes, shrunk, to_bernstein
from hypercircle.quadrature.integrand import UNBOUNDED, enclosure_norms
from hypercircle.quadrature.subdivision import needs_cutting

# Of the interpolant that stands for a switch.
DEGREE = 8
# Its error is estimated as this factor times the largest at the points of a rule of this degree. Neither is derived.
ERROR_FACTOR = 4
CHECK_DEGREE = DEGREE + 3
# The linear functions that are tried below a switch have these shares of its values at the corners. Any gives a bound.
MINORANT_SHARES = (0.5, 0.1)
# Shares of a simplex. Bisection does as well on a thicker sliver, and a thinner one is the corners' round-off.
THICKEST = 0.02
THINNEST = 1e-9
SIMPLICES_AT_ONCE = 4096
ENCLOSURES_AT_ONCE = 1_000_000  # simplices times switches


@dataclass
class Branch:
    """A smooth formula that equals the datum on some simplices, but for a sliver of each."""

    datum: Datum
    rows: np.ndarray  # the simplices on which it holds and is smooth
    slivers: np.ndarray  # a bound on the share of each in which it does not hold
    sliver_errors: np.ndarray  # the part of that share which is estimated
    differences: np.ndarray  # a bound on its error there


class PrevailingSigns(NamedTuple):
    signs: np.ndarray  # [simplex], or for several switches [simplex, switch]
    slivers: np.ndarray  # [simplex]: a bound on the share in which they do not hold
    sliver_errors: np.ndarray  # [simplex]: the part of that share which is estimated


def smooth_branches(datum: Datum, simplices: Simplices) -> Iterator[Branch]:
    """The branches of the `datum` that hold on some of the `simplices`. No simplex has more than one."""
    if not len(simplices) or datum.switches.shape == (0,):
        return
    signs, slivers, sliver_errors = _decide_switches(datum, simplices)
    decided = np.flatnonzero(signs.any(axis=1))
    patterns, pattern_of = np.unique(signs[decided], axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        branch = datum.branch(pattern)
        rows = decided[pattern_of.ravel() == index]
        differences = _largest_differences(datum, branch, simplices[rows])
        holds = (differences < UNBOUNDED) & ~needs_cutting(branch, simplices[rows])
        if holds.any():
            rows = rows[holds]
            yield Branch(branch, rows, slivers[rows], sliver_errors[rows], differences[holds])


def prevailing_signs(switch: Datum, simplices: Simplices) -> PrevailingSigns:
    """The sign that a smooth scalar `switch` has on most of each of the `simplices`, and the share of the rest.

    Let g be the switch times that sign, and let l ≥ 0 be linear, with the largest value L at corner j. The Bernstein
    coefficients of g - l give g ≥ l - e (Farin 1986). So g ≤ 0 only where λ_j ≤ e / L, which is at most

        dim e / L

    of the simplex. The shortfall e includes an estimate of the interpolant's error.
    """
    dim = simplices.dim
    nodes = lagrange(dim, DEGREE).nodes
    check_points, to_check_points = _check_points(dim)
    slivers = np.full(len(simplices), np.inf)
    sliver_errors = np.full(len(simplices), np.inf)
    # Where the switch is not finite, or L is zero, the sliver stays infinite.
    with np.errstate(all="ignore"):
        values = switch(simplices.at(nodes))
        misses = switch(simplices.at(check_points)) - values @ to_check_points.T
        interpolation_error = ERROR_FACTOR * np.abs(misses).max(axis=1)
        signs = np.where(values.sum(axis=1) > 0, 1, -1)
        g = values * signs[:, None]
        g_coefficients = g @ to_bernstein(dim, DEGREE).T
        for share in MINORANT_SHARES:
            l_at_corners = share * np.maximum(g[:, : dim + 1], 0)
            l_coefficients = l_at_corners @ nodes.T
            L = l_at_corners.max(axis=1)
            e = np.maximum((l_coefficients - g_coefficients).max(axis=1) + interpolation_error, 0)
            bound = dim * e / L
            is_better = bound < slivers
            slivers = np.where(is_better, bound, slivers)
            sliver_errors = np.where(is_better, dim * np.minimum(interpolation_error, e) / L, sliver_errors)
    return PrevailingSigns(signs, slivers, sliver_errors)


def _decide_switches(datum: Datum, simplices: Simplices) -> PrevailingSigns:
    """The signs of the switches that change it on a thin sliver at most, and zero for the others. Slivers add up."""
    (switch_count,) = datum.switches.shape
    signs = np.zeros((len(simplices), switch_count), dtype=np.int8)
    slivers = np.zeros(len(simplices))
    sliver_errors = np.zeros(len(simplices))
    candidate_runs = runs(len(simplices), ENCLOSURES_AT_ONCE // switch_count, simplices)
    is_candidate = np.vstack([_candidates(datum, simplices[run]) for run in candidate_runs])
    for index in np.flatnonzero(is_candidate.any(axis=0)).tolist():
        switch = datum.switches.entry(index)
        candidates = np.flatnonzero(is_candidate[:, index])
        smooth = candidates[~needs_cutting(switch, simplices[candidates])]
        for run in runs(len(smooth), SIMPLICES_AT_ONCE, simplices):
            rows = smooth[run]
            found = prevailing_signs(switch, simplices[rows])
            is_thin = found.slivers <= THICKEST
            signs[rows[is_thin], index] = found.signs[is_thin]
            counts = is_thin & (found.slivers > THINNEST)
            slivers[rows[counts]] += found.slivers[counts]
            sliver_errors[rows[counts]] += found.sliver_errors[counts]
    return PrevailingSigns(signs, slivers, sliver_errors)


def _candidates(datum: Datum, simplices: Simplices) -> np.ndarray:
    """[simplex, switch]: whether the switch may vanish there, and rests on no other that may change its sign inside.

    One that does is not smooth. Each switch of a long max(a, b, c, ...) holds all earlier ones, so judging them one by
    one would take a time that grows with the square of its length.
    """
    low, high = datum.switches.enclose(*bounding_boxes(simplices))
    may_vanish = (low <= 0) & (high >= 0)
    inner_low, inner_high = datum.switches.enclose(*bounding_boxes(shrunk(simplices)))
    may_change_sign = (inner_low < 0) & (inner_high > 0)
    return may_vanish & ~datum.rests_on(may_change_sign)


def _largest_differences(datum: Datum, branch: Datum, simplices: Simplices) -> np.ndarray:
    """[simplex]: a bound on |datum - branch|, from the enclosures of both."""
    lower, upper = bounding_boxes(simplices)
    low, high = datum.enclose(lower, upper)
    branch_low, branch_high = branch.enclose(lower, upper)
    with np.errstate(invalid="ignore"):
        return enclosure_norms(np.maximum(high - branch_low, branch_high - low))


@cache
def _check_points(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points between the nodes, and the matrix that interpolates there."""
    points, _ = quadrature(dim, CHECK_DEGREE)
    return points, lagrange(dim, DEGREE).values(points)
