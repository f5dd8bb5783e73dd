"""Projects an integrand where it is smooth: by one exact rule if it is a polynomial, and else by two rules.

With the orthonormal Legendre basis φ, the modes of f are c = mean(f φ), and its remainder is ‖f - Σ c φ‖.
"""

import math
from functools import cache

import basix
import numpy as np

from hypercircle.mesh.simplex import CELL_TYPES, barycentric, legendre, polynomial_count, quadrature, squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.batches import runs
from hypercircle.quadrature.integrand import Integrand, finite_values
from hypercircle.quadrature.projected import ModalProjection
from hypercircle.quadrature.range_search import range_search, sample_ranges

# By the simplex's dimension, for linear functions on straight simplices: the rule in use, and the one that checks it.
RULE_DEGREES = {1: (15, 11), 2: (11, 8), 3: (7, 5)}
# Both rules gain this many degrees on curved simplices.
EXTRA_DEGREE_IF_CURVED = 2
# From this degree on, a curved tetrahedron's polynomial is interpolated: its square's rule has far more points.
INTERPOLATED_DEGREE = 8
INTERPOLATED_AT_ONCE = 1024
POINTS_IN_A_CHUNK = 30_000
# A curved map is tabulated once a chunk, which should not be for a handful of simplices.
FEWEST_IN_A_CHUNK = 32


def project_smooth(integrand: Integrand, simplices: Simplices, degree: int) -> ModalProjection:
    """The L² projection on simplices where nothing needs cutting.

    Args:
        integrand: What to project.
        simplices: All straight, or all curved.
        degree: That of the polynomials. An integrand of a lower degree gets only the modes that it needs.
    """
    if not len(simplices) or integrand.datum.is_zero:
        return ModalProjection.zero(len(simplices), 1, integrand.entries(simplices))
    exact_degree = integrand.exact_degree(simplices)
    if exact_degree is None:
        return _by_two_rules(integrand, simplices, degree)
    if exact_degree == 0 and integrand.density == "one":
        constant = ModalProjection.zero(len(simplices), 1, integrand.entries(simplices))
        constant.modes[:] = finite_values(integrand.datum, simplices.corners[:1, :1])
        return constant
    if exact_degree >= INTERPOLATED_DEGREE and simplices.dim == 3 and simplices.offsets is not None:
        return _by_interpolation(integrand, simplices, min(degree, exact_degree), exact_degree)
    projection = by_one_rule(integrand, simplices, min(degree, exact_degree), 2 * exact_degree)
    if exact_degree <= degree:
        projection.remainder[:] = 0  # it is round-off
    return projection


def by_one_rule(
    integrand: Integrand, simplices: Simplices, degree: int, rule_degree: int, ranges: np.ndarray | None = None
) -> ModalProjection:
    """The modes and the remainder, with no estimate of their error.

    Args:
        integrand: What to project.
        simplices: All straight, or all curved.
        degree: That of the polynomials.
        rule_degree: That of the rule.
        ranges: If given, this array [end, simplex, entry] is filled with the datum's least and greatest samples.
    """
    points, weights, basis = legendre_rule(simplices.dim, rule_degree, degree)
    tests = basis.T * weights
    projection = ModalProjection.zero(len(simplices), len(tests), integrand.entries(simplices))
    step = max(POINTS_IN_A_CHUNK // len(points), FEWEST_IN_A_CHUNK)
    for start in range(0, len(simplices), step):
        rows = slice(start, start + step)
        samples = finite_values(integrand.datum, simplices[rows].at(points))
        if ranges is not None:
            ranges[:, rows] = sample_ranges(samples)
        values = integrand.times_density(samples, simplices[rows], points)
        projection.modes[rows] = tests @ values
        projection.remainder[rows] = root_mean_square(values - basis @ projection.modes[rows], weights)
    return projection


@cache
def legendre_rule(dim: int, rule_degree: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and weights of `quadrature(dim, rule_degree)`, and the basis [point, mode] up to `degree` there."""
    points, weights = quadrature(dim, rule_degree)
    return points, weights, np.ascontiguousarray(legendre(points, degree))


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[simplex], of `values[simplex, point, entry]` on a rule with these `weights`."""
    return np.sqrt(squares(values * np.sqrt(weights)[:, None]))


def _by_two_rules(integrand: Integrand, simplices: Simplices, degree: int) -> ModalProjection:
    """The finer rule's projection. Its error is the difference from the coarser's, plus what a search finds between."""
    dim = simplices.dim
    fine_degree, coarse_degree = RULE_DEGREES[dim]
    extra_degree = 2 * max(degree - 1, 0)
    if simplices.offsets is not None:
        extra_degree += EXTRA_DEGREE_IF_CURVED
    ranges = np.empty((2, len(simplices), math.prod(integrand.datum.shape)))
    fine = by_one_rule(integrand, simplices, degree, fine_degree + extra_degree, ranges)
    coarse = by_one_rule(integrand, simplices, degree, coarse_degree + extra_degree)

    change = fine.modes - coarse.modes
    # With this weight, the size of a linear change is the root mean square of its values at the corners.
    change[:, 1:] *= math.sqrt(dim + 2)
    difference = np.sqrt(squares(change)) + np.abs(fine.remainder - coarse.remainder)
    hidden = range_search(integrand.datum, simplices, *ranges).root_mean_square
    fine.sampled_error = difference + hidden * integrand.mean_density(simplices)
    return fine


def _by_interpolation(integrand: Integrand, simplices: Simplices, degree: int, exact_degree: int) -> ModalProjection:
    """Find all modes of a polynomial of the `exact_degree`. By Parseval, those beyond `degree` give the remainder."""
    points, to_modes = _interpolation(simplices.dim, exact_degree)
    kept = polynomial_count(simplices.dim, degree)
    projection = ModalProjection.zero(len(simplices), kept, integrand.entries(simplices))
    for rows in runs(len(simplices), INTERPOLATED_AT_ONCE, simplices):
        samples = finite_values(integrand.datum, simplices[rows].at(points))
        values = integrand.times_density(samples, simplices[rows], points)
        modes = np.tensordot(values, to_modes, (1, 1)).swapaxes(1, 2)
        projection.modes[rows] = modes[:, :kept]
        projection.remainder[rows] = np.sqrt(squares(modes[:, kept:]))
    return projection


@cache
def _interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that determine a polynomial stably, and the matrix from its values there to its modes."""
    lattice = basix.create_lattice(
        CELL_TYPES[dim], degree, basix.LatticeType.gll, exterior=True, method=basix.LatticeSimplexMethod.isaac
    )
    points = barycentric(lattice)
    return points, np.linalg.inv(legendre(points, degree))
