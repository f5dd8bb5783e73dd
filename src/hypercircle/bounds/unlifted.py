"""Estimates the energy of what the quartic lifting misses of the prescribed values.

A trace r has an extension whose energy is about |r| |grad r|, in the L2 norms of the facet. So a bump counts however
narrow it is, and a ripple by its frequency.
"""

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.lifting import DEGREE
from hypercircle.data.datum import Datum
from hypercircle.mesh.simplex import quadrature, squares
from hypercircle.parallel import together
from hypercircle.problems.body import Body
from hypercircle.problems.hidden import hidden_sizes
from hypercircle.problems.loading import Loading
from hypercircle.problems.pieces import boxes, needs_cutting, smooth_pieces
from hypercircle.problems.sampling import SIMPLICES_CUT_AT_ONCE, finite_values

# A smooth error of the interpolated data has about this many times the gradient of a hat function of its height.
STEEPNESS = 10.0
# In a cell of good shape, a hat function's slope times a facet's width stays below this.
ROUND_CELL = 3.0
FACETS_AT_ONCE = 2048


def unlifted_norms(body: Body, loading: Loading) -> np.ndarray:
    """An energy norm for each cell. Collective."""
    rim, skeleton = body.rim, body.skeleton
    heights = loading.values.unsure
    with together(body.comm):
        for term in loading.source.values:
            if term.datum.degree is None or term.datum.degree > DEGREE:
                rows = np.intersect1d(term.covers(rim.labels), np.flatnonzero(rim.owned))
                heights[rows] += _heights(term.datum, rim.points[rows])
    slopes = squares(skeleton.gradients[rim.cells]) / (body.dim + 1)
    # What enters a flat, stiff cell at one end of a facet must squeeze through it to leave at the other.
    lower, upper = boxes(rim.points)
    squeeze = np.maximum(1, body.stiff[rim.cells] * squares(upper - lower) * slopes / ROUND_CELL**2)
    hats = (body.moduli * skeleton.volumes)[rim.cells] * slopes * squeeze
    return np.bincount(rim.cells, STEEPNESS * heights * np.sqrt(hats), len(body.stiff))


def _heights(datum: Datum, facets: np.ndarray) -> np.ndarray:
    heights, is_sharp = np.zeros(len(facets)), needs_cutting(datum, facets)
    # A sharp facet is cut into hundreds of pieces, so a small rule on each still makes many points.
    for chosen, at_once, degree in ((~is_sharp, FACETS_AT_ONCE, 2 * DEGREE + 3), (is_sharp, SIMPLICES_CUT_AT_ONCE, 5)):
        rows = np.flatnonzero(chosen)
        for start in range(0, len(rows), at_once):
            run = rows[start : start + at_once]
            heights[run] = _sampled_heights(datum, facets[run], degree)
    return heights


def _sampled_heights(datum: Datum, facets: np.ndarray, rule_degree: int) -> np.ndarray:
    """On each facet, the height of a smooth error with the energy of the datum less its quartic interpolant."""
    dim, pieces = facets.shape[1] - 1, smooth_pieces(datum, facets)
    quartic, (points, weights) = reference.Lagrange(dim, DEGREE), quadrature(dim, rule_degree)
    nodal, corners = finite_values(datum, quartic.nodes @ facets), facets[pieces.origins]
    nodal_slopes = np.einsum("mnk,fne->fmke", quartic.tabulate(quartic.nodes)[1], nodal).reshape(*nodal.shape[:2], -1)
    places = points @ pieces.weights
    basis = quartic.values(places.reshape(-1, dim + 1)).reshape(*places.shape[:2], -1)
    values = finite_values(datum, places @ corners)
    gradients = datum.gradient()(places @ corners).reshape(*values.shape, -1)
    along_edges = ((corners[:, 1:] - corners[:, :1])[:, None] @ gradients.swapaxes(2, 3)).reshape(*places.shape[:2], -1)

    def size(errors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(errors).sum(axis=2) @ weights)

    errors = size(values - basis @ nodal[pieces.origins])
    steepness = size(np.nan_to_num(along_edges, posinf=0, neginf=0) - basis @ nodal_slopes[pieces.origins])
    seen = np.bincount(pieces.origins, pieces.shares * errors * np.maximum(errors, steepness / STEEPNESS), len(facets))
    hidden = np.zeros(len(facets))
    peaks = hidden_sizes(datum, pieces.weights @ corners, values.min(axis=1), values.max(axis=1))[1]
    np.maximum.at(hidden, pieces.origins, peaks)
    return np.sqrt(seen) + hidden
