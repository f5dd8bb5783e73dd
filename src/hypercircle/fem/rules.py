"""Points in the reference cell, with the tables that elements have made on them."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from hypercircle.fem import reference
from hypercircle.mesh.simplex import legendre, quadrature
from hypercircle.mesh.topology import facet_corners

T = TypeVar("T")


class Rule:
    """A quadrature rule, or just some points. A field on it is an array [simplex, point, entry].

    Args:
        points: [point, corner], in barycentric coordinates.
        weights: They sum to one, so integrals are means. By default they are equal.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray | None = None) -> None:
        if weights is None:
            weights = np.ones(len(points)) / len(points)
        self.points = points
        self.weights = weights
        self._tables: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.points)

    def table(self, tabulate: Callable[..., T], *arguments: Any) -> T:
        """`tabulate(points, *arguments)`, computed once."""
        key = tabulate, *arguments
        if key not in self._tables:
            self._tables[key] = tabulate(self.points, *arguments)
        return self._tables[key]

    def values(self, modes: np.ndarray) -> np.ndarray:
        """The field of the polynomials with the Legendre coefficients `modes[simplex, mode, entry]`."""
        count = modes.shape[1]
        degree = 0
        while self.table(legendre, degree).shape[1] < count:
            degree += 1
        return self.table(legendre, degree)[:, :count] @ modes

    def modes(self, values: np.ndarray, degree: int) -> np.ndarray:
        """[simplex, mode, entry]: the Legendre coefficients of the field `values`, up to a `degree`."""
        return (self.table(legendre, degree).T * self.weights) @ values

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """[simplex]: the mean of the inner product of the fields `first` and `second`."""
        return np.einsum("cpe,cpe->cp", first, second) @ self.weights

    def beyond(self, values: np.ndarray, degree: int) -> np.ndarray:
        """[simplex]: the root mean square of the field `values`, less its projection onto polynomials of a `degree`."""
        remainder = values - self.values(self.modes(values, degree))
        return np.sqrt(self.products(remainder, remainder))


@cache
def cell_rule(dim: int, degree: int, split: bool = False) -> Rule:
    """A rule on the reference simplex.

    Args:
        dim: The simplex's dimension.
        degree: The rule is exact for polynomials up to this one.
        split: Whether it is so on each piece of the barycentric split.
    """
    points, weights = reference.split_quadrature(dim, degree) if split else quadrature(dim, degree)
    return Rule(points, weights)


@cache
def facet_rule(dim: int, degree: int, facet: int) -> Rule:
    """A rule on one facet, with its points in the cell's coordinates.

    Args:
        dim: The cell's dimension.
        degree: The rule is `cell_rule(dim - 1, degree)`.
        facet: The vertex opposite the facet.
    """
    rule = cell_rule(dim - 1, degree)
    corners = np.eye(dim + 1)[facet_corners(dim)[facet]]
    return Rule(rule.points @ corners, rule.weights)


def means_on_facets(dim: int, degree: int, basis: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """[facet, function]: the means of polynomials on the facets of the reference cell.

    Args:
        dim: The cell's dimension.
        degree: That of the polynomials.
        basis: Takes barycentric points to the values [point, function].
    """
    rules = [facet_rule(dim, degree, facet) for facet in range(dim + 1)]
    return np.array([rule.weights @ rule.table(basis) for rule in rules])
