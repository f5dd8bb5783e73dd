"""Projects an integrand where it may be sharp, by cutting the simplices into pieces.

The smooth pieces get a quadrature. On the others one value stands in, and an enclosure bounds its error.
"""

import math
from dataclasses import replace

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.expressions.smoothness import STEEP
from hypercircle.mesh.simplex import legendre, polynomial_count, squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.geometry import bounding_boxes, centres, shrunk
from hypercircle.quadrature.integrand import UNBOUNDED, Integrand, enclosure_norms, finite_values
from hypercircle.quadrature.projected import ModalProjection, joined
from hypercircle.quadrature.smooth import by_one_rule, legendre_rule, project_smooth, root_mean_square
from hypercircle.quadrature.subdivision import Pieces, smooth_pieces

# A piece lies beside a pole if the datum's enclosure is infinite once the piece has grown by this share.
POLE_MARGIN = 1e-6


def project_piecewise(integrand: Integrand, simplices: Simplices, degree: int) -> ModalProjection:
    """The L² projection on simplices that need cutting.

    Args:
        integrand: What to project.
        simplices: All straight, or all curved. Each may get hundreds of pieces.
        degree: That of the polynomials.
    """
    pieces = smooth_pieces(integrand.datum, simplices)
    on_pieces = _project_on_pieces(integrand, pieces, pieces.of(simplices), degree)
    return _project_onto_simplices(on_pieces, pieces, simplices, degree)


def _project_on_pieces(integrand: Integrand, pieces: Pieces, shapes: Simplices, degree: int) -> ModalProjection:
    """The projection on each piece by itself, with the density of its simplex. `shapes` are the pieces as simplices."""
    is_enclosed, widths = _choose_enclosed(integrand, shapes, pieces.is_smooth)
    enclosed = np.flatnonzero(is_enclosed)
    sampled = np.flatnonzero(~is_enclosed)
    stand_ins = _stand_ins(integrand, shapes[enclosed], widths[enclosed], degree)
    # Finer cells would resolve a piece that is merely steep, so it counts as unresolved.
    stand_ins.sampled_error = stand_ins.enclosed_error * (pieces.sharpness[enclosed] == STEEP)

    parts = [(enclosed, stand_ins), (sampled, project_smooth(integrand, shapes[sampled], degree))]
    projection = joined(parts, len(shapes), polynomial_count(shapes.dim, degree), integrand.entries(shapes))
    if integrand.density == "one":
        return projection
    # A piece's own density is its share of the simplex's.
    return projection.rescaled(projection.modes / pieces.shares[:, None, None], 1 / pieces.shares)


def _choose_enclosed(integrand: Integrand, shapes: Simplices, is_smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[piece]: whether one value stands in there, and the width of the datum's enclosure.

    One does where it is exact, and on the sharp pieces whose enclosure says something.
    """
    low, high = _enclosures(integrand.datum, shrunk(shapes))
    widths = enclosure_norms(high - low)
    is_enclosed = widths == 0
    if integrand.density != "one":
        # The density varies, so the integrand is constant only where the datum is zero.
        is_enclosed &= ~low.any(axis=1)
    sharp = np.flatnonzero(~is_smooth & (widths < UNBOUNDED))
    # Beside a pole, even one that cancels as in sin(x) / x, an enclosure is finite but says nothing.
    grown = shrunk(shapes[sharp], -POLE_MARGIN)
    is_beside_pole = np.isinf(_enclosures(integrand.datum, grown)).any(axis=(0, 2))
    is_enclosed[sharp] |= ~is_beside_pole
    return is_enclosed, widths


def _stand_ins(integrand: Integrand, shapes: Simplices, widths: np.ndarray, degree: int) -> ModalProjection:
    """The projection of f(centre) ρ, with the density ρ. It differs from f ρ by at most the `widths` times ‖ρ‖."""
    values = finite_values(integrand.datum, centres(shapes))[:, None]
    zeros = np.zeros(len(shapes))
    if integrand.density == "one":
        return ModalProjection(modes=values, remainder=zeros, sampled_error=zeros, enclosed_error=widths)
    one = Datum(1, (), integrand.datum.dim, "one")
    density = by_one_rule(replace(integrand, datum=one), shapes, degree, rule_degree=2 * degree + 2)
    density_norms = np.sqrt(squares(density.modes) + density.remainder**2)
    return ModalProjection(
        modes=density.modes * values,
        remainder=density.remainder * np.sqrt(squares(values)),
        sampled_error=zeros,
        enclosed_error=widths * density_norms,
    )


def _project_onto_simplices(
    on_pieces: ModalProjection, pieces: Pieces, simplices: Simplices, degree: int
) -> ModalProjection:
    """From the projections P_K f on the pieces K, with their shares s_K, to the projection P f on each simplex.

    A polynomial on the simplex is one on each piece, so

        P f = P (Σ P_K f),    ‖f - P f‖² = Σ s_K (‖P_K f - P f‖² + ‖f - P_K f‖²).
    """
    dim = simplices.dim
    points, weights, piece_basis = legendre_rule(dim, 2 * degree, degree)
    values = piece_basis @ on_pieces.modes  # [piece, point, entry] of P_K f
    points_in_simplex = (points @ pieces.weights).reshape(-1, dim + 1)
    simplex_basis = np.ascontiguousarray(legendre(points_in_simplex, degree)).reshape(len(values), *piece_basis.shape)

    weights_in_simplex = np.outer(pieces.shares, weights)
    moments = simplex_basis.swapaxes(1, 2) @ (values * weights_in_simplex[..., None])
    modes = np.zeros((len(simplices), *moments.shape[1:]))
    np.add.at(modes, pieces.origins, moments)

    def mean_over_pieces(sizes: np.ndarray) -> np.ndarray:
        return np.bincount(pieces.origins, pieces.shares * sizes, len(simplices))

    # ‖P_K f - P f‖, and as much again as a stand-in may be wrong.
    distances = root_mean_square(values - simplex_basis @ modes[pieces.origins], weights) + on_pieces.enclosed_error
    return ModalProjection(
        modes,
        remainder=np.sqrt(mean_over_pieces(distances**2 + on_pieces.remainder**2)),
        sampled_error=np.sqrt(mean_over_pieces(on_pieces.sampled_error**2)),
        enclosed_error=mean_over_pieces(on_pieces.enclosed_error),
    )


def _enclosures(datum: Datum, simplices: Simplices) -> np.ndarray:
    """[end, simplex, entry]"""
    ends = datum.enclose(*bounding_boxes(simplices))
    return np.reshape(ends, (2, len(simplices), math.prod(datum.shape)))
