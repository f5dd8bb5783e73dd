"""Estimates what an interpolant misses of prescribed values: the remainder r = u - I u on each facet.

The energy of r's extension, the square of its H^½ seminorm, is estimated by the interpolation inequality as ‖r‖ ‖∇r‖.
It is reported as the *height* of a smooth error with that energy,

    height² = ‖r‖ max(‖r‖, ‖∇r‖ / STEEPNESS),

with norms that are means, and gradients along the edges of the reference facet.
"""

from typing import NamedTuple

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplex import Lagrange, quadrature
from hypercircle.mesh.simplices import Simplices, lagrange
from hypercircle.quadrature.batches import CUT_AT_ONCE, runs, straight_and_curved
from hypercircle.quadrature.integrand import finite_values
from hypercircle.quadrature.range_search import range_search, sample_ranges
from hypercircle.quadrature.smooth import root_mean_square
from hypercircle.quadrature.subdivision import needs_cutting, smooth_pieces

# A smooth error of the interpolated data has about this many times the gradient of a hat function of its height.
STEEPNESS = 10.0
# On a smooth facet, the rule sees so many degrees beyond the interpolant's square.
EXTRA_DEGREE = 3
# A sharp facet is cut into hundreds of pieces, so a small rule on each still makes many points.
PIECE_RULE_DEGREE = 5
FACETS_AT_ONCE = 2048


class _Sampling(NamedTuple):
    """A rule on each piece of some facets. A smooth facet is its own piece."""

    pieces: Simplices
    origins: np.ndarray  # [piece]: its facet
    shares: np.ndarray  # [piece]: of the reference facet
    points: np.ndarray  # [point, corner of a piece]
    weights: np.ndarray
    basis: np.ndarray  # [piece, point, node] of the facet's element, or [point, node] if all pieces have the same
    tangents: np.ndarray  # [piece, point, edge, axis] of the facet's map


def interpolation_errors(datum: Datum, facets: Simplices | np.ndarray, degree: int) -> np.ndarray:
    """[facet]: the height of a smooth error with the energy of a datum less its interpolant.

    Args:
        datum: The prescribed values.
        facets: Straight or curved or both. An array holds the corners of straight ones.
        degree: That of the interpolant, which is a polynomial on the reference facet.
    """
    heights = np.zeros(len(facets))
    for rows, alike in straight_and_curved(facets):
        map_degree = 1 if alike.offsets is None else alike.degree
        if datum.degree is not None and datum.degree * map_degree <= degree:
            continue
        element = lagrange(alike.dim, degree)
        is_sharp = needs_cutting(datum, alike)
        smooth = np.flatnonzero(~is_sharp)
        for run in runs(len(smooth), FACETS_AT_ONCE, alike):
            some = alike[smooth[run]]
            sampling = _on_whole_facets(some, element, 2 * degree + EXTRA_DEGREE)
            heights[rows[smooth[run]]] = _heights(datum, some, element, sampling)
        sharp = np.flatnonzero(is_sharp)
        for run in runs(len(sharp), CUT_AT_ONCE, alike):
            some = alike[sharp[run]]
            heights[rows[sharp[run]]] = _heights(datum, some, element, _on_pieces(datum, some, element))
    return heights


def _heights(datum: Datum, facets: Simplices, element: Lagrange, sampling: _Sampling) -> np.ndarray:
    """[facet]: what the samples show, by the formula above on each piece, and what a search finds between them."""
    origins = sampling.origins
    places = sampling.pieces.at(sampling.points)
    values = finite_values(datum, places)
    gradients = datum.gradient()(places).reshape(*values.shape, -1)
    slopes = (sampling.tangents @ gradients.swapaxes(2, 3)).reshape(*places.shape[:2], -1)
    # The slope of a root has no value at its end.
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)

    nodal_values = finite_values(datum, facets.at(element.nodes))
    nodal_slopes = _nodal_slopes(element, nodal_values)
    r = root_mean_square(values - sampling.basis @ nodal_values[origins], sampling.weights)
    grad_r = root_mean_square(slopes - sampling.basis @ nodal_slopes[origins], sampling.weights)
    squared_heights = np.bincount(origins, sampling.shares * r * np.maximum(r, grad_r / STEEPNESS), len(facets))

    hidden_heights = np.zeros(len(facets))
    if not datum.is_mild_polynomial:
        hidden = range_search(datum, sampling.pieces, *sample_ranges(values))
        np.maximum.at(hidden_heights, origins, hidden.height)
    return np.sqrt(squared_heights) + hidden_heights


def _nodal_slopes(element: Lagrange, nodal_values: np.ndarray) -> np.ndarray:
    """[facet, node, (edge, entry)]: the derivatives of the interpolant of `nodal_values[facet, node, entry]`."""
    _, derivatives = element.tabulate(element.nodes)
    differentiation = derivatives.swapaxes(1, 2).reshape(-1, len(element.nodes))  # [(node, edge), node]
    return (differentiation @ nodal_values).reshape(*nodal_values.shape[:2], -1)


def _on_whole_facets(facets: Simplices, element: Lagrange, rule_degree: int) -> _Sampling:
    points, weights = quadrature(facets.dim, rule_degree)
    origins = np.arange(len(facets))
    shares = np.ones(len(facets))
    return _Sampling(facets, origins, shares, points, weights, element.values(points), facets.tangents(points))


def _on_pieces(datum: Datum, facets: Simplices, element: Lagrange) -> _Sampling:
    points, weights = quadrature(facets.dim, PIECE_RULE_DEGREE)
    pieces = smooth_pieces(datum, facets)
    points_in_facet = points @ pieces.weights
    basis = _values_on_pieces(element, points_in_facet)
    tangents = _tangents_on_pieces(facets, pieces.origins, points_in_facet)
    return _Sampling(pieces.of(facets), pieces.origins, pieces.shares, points, weights, basis, tangents)


def _values_on_pieces(element: Lagrange, points: np.ndarray) -> np.ndarray:
    """[piece, point, node] at barycentric `points[piece, point, corner]`."""
    return element.values(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)


def _tangents_on_pieces(facets: Simplices, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `tangents` of the facets `origins`, each at its own barycentric `points[piece, point, corner]`."""
    map_element = lagrange(facets.dim, facets.degree)
    at_nodes = facets.tangents(map_element.nodes)[origins]
    if facets.offsets is None:
        return at_nodes
    # A map's tangents are polynomials of a lower degree, so its own element interpolates them exactly.
    tangents = _values_on_pieces(map_element, points) @ at_nodes.reshape(*at_nodes.shape[:2], -1)
    return tangents.reshape(*points.shape[:2], *at_nodes.shape[2:])
