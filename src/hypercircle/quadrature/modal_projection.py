"""Projects data onto polynomials on the reference simplex, and says what the quadrature may have missed."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import basix
import numpy as np

from hypercircle.expressions.datum import MOST_DIGITS, RESCALE, Datum
from hypercircle.expressions.smoothness import STEEP
from hypercircle.mesh.simplex import CELL_TYPES, barycentric, legendre, polynomial_count, quadrature, squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.branches import smooth_branches
from hypercircle.quadrature.range_search import range_search, sample_ranges
from hypercircle.quadrature.subdivision import (
    CUT_AT_ONCE,
    bounding_boxes,
    centres,
    needs_cutting,
    runs,
    shrunk,
    smooth_pieces,
    straight_and_curved,
)
from hypercircle.runtime.errors import InputError, position

Density = Literal["one", "measure", "normal"]

# By the simplex's dimension, for linear functions on straight simplices: the rule in use, and the one that checks it.
RULE_DEGREES = {1: (15, 11), 2: (11, 8), 3: (7, 5)}
# Beyond these, exactness takes over a thousand points, and a polynomial is treated like any smooth datum.
HIGHEST_EXACT_RULES = {1: 200, 2: 80, 3: 36}
# From this degree on, a curved simplex's polynomial is interpolated, at far fewer points than its square's rule has.
INTERPOLATED_DEGREE = 8
POINTS_IN_A_CHUNK = 30_000


@dataclass
class ModalProjection:
    """Of a datum times a density, pulled back to the reference simplex. The sizes are means over that simplex."""

    modes: np.ndarray  # [simplex, mode of `legendre`, entry]; the modes that are missing at the end are zero
    remainder: np.ndarray  # the root mean square of what the projection leaves
    sampled_error: np.ndarray  # an estimate of how wrong the quadrature has those two
    enclosed_error: np.ndarray  # a bound on the mean error along jumps and kinks, from enclosures

    @property
    def error(self) -> np.ndarray:
        """All that the quadrature may have missed."""
        return self.sampled_error + self.enclosed_error


Part = tuple[np.ndarray | slice, ModalProjection]  # some rows, and the projection on them


def project_modes(datum: Datum, simplices: Simplices, degree: int, density: Density) -> ModalProjection:
    """The density is 1, the simplices' `measures`, or for a scalar datum on facets their `area_normals`."""
    parts: list[Part] = []
    for rows, alike in straight_and_curved(simplices):
        is_straight = alike.offsets is None
        projector = Projector(datum, degree, "one" if is_straight else density, HIGHEST_EXACT_RULES[alike.dim])
        part = projector.by_branches(alike)
        if is_straight and density != "one":
            factors, sizes = _densities(alike, np.eye(alike.dim + 1)[:1], density), _mean_density(alike, density)
            part = ModalProjection(
                part.modes * factors, part.remainder * sizes, part.sampled_error * sizes, part.enclosed_error * sizes
            )
        parts.append((rows, part))
    return _joined(len(simplices), 1, _entries(datum, simplices, density), parts)


def finite_values(datum: Datum, points: np.ndarray) -> np.ndarray:
    """[..., entry] at `points[..., axis]`."""
    values = datum(points).reshape(*points.shape[:-1], int(np.prod(datum.shape)))
    is_usable = np.abs(values) <= 10.0**MOST_DIGITS
    if is_usable.all():
        return values
    if np.isfinite(values).all():
        place, size = position(points[~is_usable.all(axis=-1)][0]), np.abs(values[~is_usable][0])
        raise InputError(
            f"{datum.name} is {size:.3g} at {place}, whose square overflows in double precision. {RESCALE}"
        )
    place = position(points[~np.isfinite(values).all(axis=-1)][0])
    raise InputError(
        f"{datum.name} is not finite at {place}. Check for a division by zero, a negative root or an overflow."
    )


@dataclass(frozen=True)
class Projector:
    """Projects on simplices that are all straight or all curved."""

    datum: Datum
    degree: int
    density: Density
    highest_exact_rule: int

    def project(self, simplices: Simplices, is_sharp: np.ndarray | None = None) -> ModalProjection:
        """By rules where the datum is smooth, and by pieces elsewhere."""
        if self.datum.is_mild_polynomial:
            return self._smooth(simplices)
        is_sharp = needs_cutting(self.datum, simplices) if is_sharp is None else is_sharp
        smooth, sharp = np.flatnonzero(~is_sharp), np.flatnonzero(is_sharp)
        parts: list[Part] = [(smooth, self._smooth(simplices[smooth]))]
        # Each of a simplex's hundreds of pieces has a table of the simplex's modes.
        at_once = min(CUT_AT_ONCE, 40 * CUT_AT_ONCE // polynomial_count(simplices.dim, self.degree) ** 2)
        for run in runs(len(sharp), at_once, simplices):
            parts.append((sharp[run], self._piecewise(simplices[sharp[run]])))
        return self._join(simplices, parts)

    def by_branches(self, simplices: Simplices) -> ModalProjection:
        """Where a jump or a kink only runs along a simplex's border, project the smooth branch that holds inside."""
        is_sharp = needs_cutting(self.datum, simplices)
        if not is_sharp.any():
            return self.project(simplices, is_sharp)
        parts: list[Part] = []
        sharp, is_left = np.flatnonzero(is_sharp), np.ones(len(simplices), dtype=bool)
        for branch in smooth_branches(self.datum, simplices[sharp]):
            rows = sharp[branch.rows]
            part = replace(self, datum=branch.datum)._smooth(simplices[rows])
            heights = branch.differences * _largest_density(simplices[rows], self.density)
            part.remainder += heights * np.sqrt(branch.slivers)
            part.enclosed_error += heights * branch.slivers
            part.sampled_error += heights * branch.sliver_errors
            parts.append((rows, part))
            is_left[rows] = False
        parts.append((np.flatnonzero(is_left), self.project(simplices[is_left], is_sharp[is_left])))
        return self._join(simplices, parts)

    def _exact_degree(self, simplices: Simplices) -> int | None:
        """The degree of the datum times the density on the reference simplex, if one rule can be exact for that."""
        dim, degree = simplices.dim, self.datum.degree
        if degree is not None and simplices.offsets is not None:
            if self.density == "measure" and dim < simplices.corners.shape[2] and not self.datum.is_zero:
                return None
            degree = degree * simplices.degree + (self.density != "one") * dim * (simplices.degree - 1)
        return degree if degree is not None and 2 * degree <= self.highest_exact_rule else None

    def _smooth(self, simplices: Simplices) -> ModalProjection:
        count, dim, exact = len(simplices), simplices.dim, self._exact_degree(simplices)
        if not count or self.datum.is_zero:
            return _joined(count, 1, _entries(self.datum, simplices, self.density), [])
        if exact == 0 and self.density == "one":
            value = finite_values(self.datum, simplices.corners[:1, :1])
            return ModalProjection(np.repeat(value, count, axis=0), *np.zeros((3, count)))
        if exact is not None and exact >= INTERPOLATED_DEGREE and dim == 3 and simplices.offsets is not None:
            return self._interpolated(simplices, exact)
        if exact is not None:
            result = self._fit(simplices, min(self.degree, exact), 2 * exact)[0]
            result.remainder *= exact > self.degree
            return result
        extra = 2 * max(self.degree - 1, 0) + 2 * (simplices.offsets is not None)
        result, low, high = self._fit(simplices, self.degree, RULE_DEGREES[dim][0] + extra, with_range=True)
        coarse = self._fit(simplices, self.degree, RULE_DEGREES[dim][1] + extra)[0]
        # With this weight, the size of a linear change is the root mean square of its values at the corners.
        change = result.modes - coarse.modes
        change[:, 1:] *= math.sqrt(dim + 2)
        result.sampled_error = np.sqrt(squares(change)) + np.abs(result.remainder - coarse.remainder)
        result.sampled_error += range_search(self.datum, simplices, low, high)[0] * _mean_density(
            simplices, self.density
        )
        return result

    def _piecewise(self, simplices: Simplices) -> ModalProjection:
        """Quadrature on the smooth pieces. On the others one value stands in, and an enclosure bounds its error."""
        count, dim = len(simplices), simplices.dim
        pieces = smooth_pieces(self.datum, simplices)
        shapes = pieces.of(simplices)
        low, high = self._enclosures(shrunk(shapes))
        widths = np.sqrt(squares((high - low).clip(max=1e100)))
        is_enclosed, broken = widths == 0, np.flatnonzero(~pieces.is_smooth & (widths < 1e99))
        if self.density != "one":
            is_enclosed &= ~low.any(axis=1)
        # Beside a pole, even one that cancels as in sin(x) / x, an enclosure is finite but says nothing.
        is_enclosed[broken] |= ~np.isinf(self._enclosures(shrunk(shapes[broken], -1e-6))).any(axis=(0, 2))
        enclosed, smooth = np.flatnonzero(is_enclosed), np.flatnonzero(~is_enclosed)
        stand_ins = self._stand_ins(shapes[enclosed], widths[enclosed])
        # Finer cells would resolve a piece that is merely steep, so it counts as unresolved.
        stand_ins.sampled_error = stand_ins.enclosed_error * (pieces.sharpness[enclosed] == STEEP)
        parts = self._join(shapes, [(enclosed, stand_ins), (smooth, self._smooth(shapes[smooth]))])
        if self.density != "one":
            # A piece's own density is its share of the simplex's.
            for array in vars(parts).values():
                np.divide(array.T, pieces.shares, out=array.T)

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(pieces.origins, pieces.shares * values, count)

        points, weights, basis = _rule(dim, 2 * self.degree, self.degree)
        values = basis @ parts.modes
        whole_basis = legendre((points @ pieces.weights).reshape(-1, dim + 1), self.degree)
        whole_basis = np.ascontiguousarray(whole_basis).reshape(len(shapes), *basis.shape)
        modes = np.zeros((count, *parts.modes.shape[1:]))
        moments = whole_basis.swapaxes(1, 2) @ (values * np.outer(pieces.shares, weights)[..., None])
        np.add.at(modes, pieces.origins, moments)
        distances = _root_mean_square(values - whole_basis @ modes[pieces.origins], weights)
        rough = np.sqrt(summed((distances + parts.enclosed_error) ** 2 + parts.remainder**2))
        return ModalProjection(modes, rough, np.sqrt(summed(parts.sampled_error**2)), summed(parts.enclosed_error))

    def _stand_ins(self, pieces: Simplices, widths: np.ndarray) -> ModalProjection:
        """The projection of the values at the centres, which are wrong by at most the `widths`."""
        values, zeros = finite_values(self.datum, centres(pieces))[:, None], np.zeros(len(pieces))
        if self.density == "one":
            return ModalProjection(values, zeros, zeros, widths)
        unit = replace(self, datum=Datum(1, (), self.datum.dim, "one"))._fit(pieces, self.degree, 2 * self.degree + 2)
        modes, rough = unit[0].modes, unit[0].remainder
        leeway = widths * np.sqrt(squares(modes) + rough**2)
        return ModalProjection(modes * values, rough * np.sqrt(squares(values)), zeros, leeway)

    def _fit(
        self, simplices: Simplices, degree: int, rule_degree: int, with_range: bool = False
    ) -> tuple[ModalProjection, np.ndarray, np.ndarray]:
        """The projection by one rule, and on request the least and greatest samples [simplex, entry] of the datum."""
        points, weights, basis = _rule(simplices.dim, rule_degree, degree)
        result = _joined(len(simplices), basis.shape[1], _entries(self.datum, simplices, self.density), [])
        low, high = np.empty((2, len(simplices), math.prod(self.datum.shape)))
        # A curved map is tabulated once a chunk, which should not be for a handful of simplices.
        step, tests = max(POINTS_IN_A_CHUNK // len(weights), 32), basis.T * weights
        for start in range(0, len(simplices), step):
            rows = slice(start, start + step)
            values = finite_values(self.datum, simplices[rows].at(points))
            if with_range:
                low[rows], high[rows] = sample_ranges(values)
            values = self._weighted(values, simplices[rows], points)
            result.modes[rows] = tests @ values
            result.remainder[rows] = _root_mean_square(values - basis @ result.modes[rows], weights)
        return result, low, high

    def _interpolated(self, simplices: Simplices, exact: int) -> ModalProjection:
        """From all modes of an integrand that is a polynomial of the degree `exact`."""
        points, to_modes = _interpolation(simplices.dim, exact)
        kept = polynomial_count(simplices.dim, min(self.degree, exact))
        result = _joined(len(simplices), kept, _entries(self.datum, simplices, self.density), [])
        for rows in runs(len(simplices), 4 * CUT_AT_ONCE, simplices):
            values = self._weighted(finite_values(self.datum, simplices[rows].at(points)), simplices[rows], points)
            modes = np.tensordot(values, to_modes, (1, 1)).swapaxes(1, 2)
            result.modes[rows], result.remainder[rows] = modes[:, :kept], np.sqrt(squares(modes[:, kept:]))
        return result

    def _weighted(self, values: np.ndarray, simplices: Simplices, points: np.ndarray) -> np.ndarray:
        return values if self.density == "one" else values * _densities(simplices, points, self.density)

    def _enclosures(self, simplices: Simplices) -> np.ndarray:
        """[end, simplex, entry]"""
        ends = self.datum.enclose(*bounding_boxes(simplices))
        return np.reshape(ends, (2, len(simplices), math.prod(self.datum.shape)))

    def _join(self, simplices: Simplices, parts: list[Part]) -> ModalProjection:
        modes = polynomial_count(simplices.dim, self.degree)
        return _joined(len(simplices), modes, _entries(self.datum, simplices, self.density), parts)


def _joined(count: int, least_modes: int, entries: int, parts: list[Part]) -> ModalProjection:
    """One projection from parts whose rows are in rising order. It is zero in the other rows."""
    for _, part in parts:
        if len(part.modes) == count and part.modes.shape[1] >= least_modes:
            return part
    modes = max([least_modes, *(part.modes.shape[1] for _, part in parts)])
    result = ModalProjection(np.zeros((count, modes, entries)), *np.zeros((3, count)))
    for rows, part in parts:
        result.modes[rows, : part.modes.shape[1]] = part.modes
        result.remainder[rows], result.sampled_error[rows], result.enclosed_error[rows] = (
            part.remainder,
            part.sampled_error,
            part.enclosed_error,
        )
    return result


def _entries(datum: Datum, simplices: Simplices, density: Density) -> int:
    return simplices.corners.shape[2] if density == "normal" else math.prod(datum.shape)


def _densities(simplices: Simplices, points: np.ndarray, density: Density) -> np.ndarray:
    """[simplex, point or 1, axis or 1]"""
    return simplices.area_normals(points) if density == "normal" else simplices.measures(points)[..., None]


def _mean_density(simplices: Simplices, density: Density) -> np.ndarray | float:
    return 1.0 if density == "one" else simplices.measures(quadrature(simplices.dim, 2)[0]).mean(axis=1)


def _largest_density(simplices: Simplices, density: Density) -> np.ndarray | float:
    """With room to spare for what lies between the samples."""
    return 1.0 if density == "one" else 2 * simplices.measures(quadrature(simplices.dim, 5)[0]).max(axis=1)


def _root_mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(squares(values * np.sqrt(weights)[:, None]))


@cache
def _interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that determine a polynomial stably, and the matrix from its values there to its modes."""
    kind, method = basix.LatticeType.gll, basix.LatticeSimplexMethod.isaac
    points = barycentric(basix.create_lattice(CELL_TYPES[dim], degree, kind, True, method))
    return points, np.linalg.inv(legendre(points, degree))


@cache
def _rule(dim: int, rule_degree: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, weights, and the modes [point, mode] up to `degree`."""
    points, weights = quadrature(dim, rule_degree)
    return points, weights, np.ascontiguousarray(legendre(points, degree))
