"""What is projected: a datum times a density, pulled back to the reference simplex."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hypercircle.expressions.datum import MOST_DIGITS, RESCALE, Datum
from hypercircle.mesh.simplex import quadrature, squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.runtime.errors import InputError, position

# 1, the simplices' `measures`, or for a scalar datum on facets their `area_normals`.
Density = Literal["one", "measure", "normal"]

# By the simplex's dimension. Beyond these, exactness takes over a thousand points, and a polynomial is treated like any
# smooth datum.
HIGHEST_EXACT_RULES = {1: 200, 2: 80, 3: 36}
# The degrees of the rules whose points sample a density: for its mean, and for its largest value.
MEAN_DENSITY_RULE = 2
LARGEST_DENSITY_RULE = 5
# Times the largest sample: room to spare for what lies between the samples.
DENSITY_MARGIN = 2.0
# An enclosure that is wider than this counts as unbounded. Its square is still far from overflowing.
UNBOUNDED = 1e99


@dataclass(frozen=True)
class Integrand:
    """Its methods take `simplices` that are all straight or all curved, and barycentric `points[point, corner]`."""

    datum: Datum
    density: Density

    def entries(self, simplices: Simplices) -> int:
        """The number of its components."""
        return simplices.corners.shape[2] if self.density == "normal" else math.prod(self.datum.shape)

    def exact_degree(self, simplices: Simplices) -> int | None:
        """Its degree on the reference simplex, if it is a polynomial whose square one rule can integrate.

        Under a map of the degree m, a datum of the degree p has p m, and a density has dim (m - 1).
        """
        degree = self.datum.degree
        if degree is None:
            return None
        if simplices.offsets is not None:
            # The measure of a curved facet is the root of a polynomial.
            are_facets = simplices.dim < simplices.corners.shape[2]
            if self.density == "measure" and are_facets and not self.datum.is_zero:
                return None
            degree *= simplices.degree
            if self.density != "one":
                degree += simplices.dim * (simplices.degree - 1)
        return degree if 2 * degree <= HIGHEST_EXACT_RULES[simplices.dim] else None

    def times_density(self, values: np.ndarray, simplices: Simplices, points: np.ndarray) -> np.ndarray:
        """The integrand [simplex, point, entry], where the datum has these `values`."""
        if self.density == "one":
            return values
        if self.density == "normal":
            return values * simplices.area_normals(points)
        return values * simplices.measures(points)[..., None]

    def mean_density(self, simplices: Simplices) -> np.ndarray | float:
        """[simplex]: the mean of the density's length, from a few samples."""
        if self.density == "one":
            return 1.0
        points, _ = quadrature(simplices.dim, MEAN_DENSITY_RULE)
        return simplices.measures(points).mean(axis=1)

    def largest_density(self, simplices: Simplices) -> np.ndarray | float:
        """[simplex]: an upper estimate of the density's length."""
        if self.density == "one":
            return 1.0
        points, _ = quadrature(simplices.dim, LARGEST_DENSITY_RULE)
        return DENSITY_MARGIN * simplices.measures(points).max(axis=1)


def enclosure_norms(widths: np.ndarray) -> np.ndarray:
    """[simplex]: the Euclidean norms of `widths[simplex, ...]`. An infinite width gives one beyond UNBOUNDED."""
    cap = 10 * UNBOUNDED
    return np.sqrt(squares(widths.clip(-cap, cap)))


def finite_values(datum: Datum, points: np.ndarray) -> np.ndarray:
    """[..., entry]: the `datum` at `points[..., axis]`.

    Raises:
        InputError: A value or its square is not finite.
    """
    values = datum(points).reshape(*points.shape[:-1], math.prod(datum.shape))
    is_usable = np.abs(values) <= 10.0**MOST_DIGITS
    if is_usable.all():
        return values
    is_finite = np.isfinite(values)
    if not is_finite.all():
        place = position(points[~is_finite.all(axis=-1)][0])
        raise InputError(
            f"{datum.name} is not finite at {place}. Check for a division by zero, a negative root or an overflow."
        )
    place = position(points[~is_usable.all(axis=-1)][0])
    size = np.abs(values[~is_usable][0])
    raise InputError(f"{datum.name} is {size:.3g} at {place}, whose square overflows in double precision. {RESCALE}")
