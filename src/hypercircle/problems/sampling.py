"""Projects data onto linear functions on simplices, and estimates what the quadrature may have missed."""

from dataclasses import dataclass

import numpy as np

from hypercircle.data.datum import Datum
from hypercircle.errors import InputError, position
from hypercircle.mesh.simplex import linear_fit, quadrature, squares
from hypercircle.problems.hidden import hidden_sizes

# By the simplex's dimension: the rule in use, and the coarser one that checks it.
RULE_DEGREES = {1: (15, 11), 2: (11, 8), 3: (7, 5)}
POINTS_IN_A_CHUNK = 30_000


@dataclass
class Projection:
    """A datum on some simplices. The sizes are root mean squares over a simplex."""

    nodal: np.ndarray  # [simplex, corner, entry] of the L2 projection onto P1
    rough: np.ndarray  # the size of the datum less its projection
    defect: np.ndarray  # an estimate of how wrong the quadrature has those two
    drift: np.ndarray  # [simplex, entry], the change of the mean from one rule to the other

    @classmethod
    def zero(cls, count: int, corners: int, entries: int) -> "Projection":
        return cls(np.zeros((count, corners, entries)), np.zeros(count), np.zeros(count), np.zeros((count, entries)))

    def add(self, rows: np.ndarray, other: "Projection") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] += values


def finite_values(datum: Datum, points: np.ndarray) -> np.ndarray:
    """[..., entry] at `points[..., axis]`."""
    values = datum(points).reshape(*points.shape[:-1], int(np.prod(datum.shape)))
    if not np.isfinite(values).all():
        place = position(points[~np.isfinite(values).all(axis=-1)][0])
        raise InputError(f"{datum.name} is not finite at {place}. Check for a division by zero or a negative root.")
    return values


def project(datum: Datum, corners: np.ndarray) -> Projection:
    """Project onto the simplices with `corners[simplex, corner, axis]`."""
    count, dim = len(corners), corners.shape[1] - 1
    result = Projection.zero(count, dim + 1, int(np.prod(datum.shape)))
    if datum.degree is not None and datum.degree <= 1:
        result.nodal[:] = finite_values(datum, corners if datum.degree else corners[:1, :1])
        return result
    fine, coarse = RULE_DEGREES[dim]
    is_exact = datum.degree is not None and 2 * datum.degree <= fine
    rule = quadrature(dim, 2 * datum.degree if datum.degree and is_exact else fine)
    low, high = np.empty_like(result.drift), np.empty_like(result.drift)
    step = POINTS_IN_A_CHUNK // len(rule[1])
    for start in range(0, count, step):
        rows = slice(start, start + step)
        result.nodal[rows], result.rough[rows], values = _fit(datum, corners[rows], *rule)
        if not is_exact:
            nodal, rough, _ = _fit(datum, corners[rows], *quadrature(dim, coarse))
            change = result.nodal[rows] - nodal
            result.defect[rows] = np.sqrt(squares(change) / (dim + 1)) + np.abs(result.rough[rows] - rough)
            result.drift[rows] = change.mean(axis=1)
            low[rows], high[rows] = values.min(axis=1), values.max(axis=1)
    if not is_exact:
        result.defect += hidden_sizes(datum, corners, low, high)
    return result


def _fit(datum: Datum, corners: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    values = finite_values(datum, points @ corners)
    nodal = linear_fit(points, weights) @ values
    return nodal, np.sqrt(squares((values - points @ nodal) * np.sqrt(weights)[:, None])), values
