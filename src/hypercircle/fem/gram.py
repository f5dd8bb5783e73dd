"""Cell matrices of the form (L b_i, b_j), for a law L and mapped reference fields b. A test states them in UFL."""

from functools import cached_property, lru_cache

import numpy as np

from hypercircle.fem.cholesky import packed
from hypercircle.fem.mappings import Jacobians, times
from hypercircle.fem.rules import Rule

# Smaller eigenvalues, as shares of the largest, are the round-off of a zero: of a law, and of a table's second moments.
LEAST_OF_LAW = 1e-14
LEAST_OF_TABLE = 1e-12
# So many values of fields fit the processor's cache.
VALUES_AT_ONCE = 70_000


class Table:
    """Reference fields `values[function, point, entry]` on a `rule`."""

    def __init__(self, values: np.ndarray, rule: Rule) -> None:
        self.values = values
        self.count = len(values)
        self.by_point = np.ascontiguousarray(values.transpose(1, 2, 0))
        self._weights = rule.weights

    def gram(self, factors: np.ndarray) -> np.ndarray:
        """[cell, i, j]: the mean of (R b_i) . (R b_j), for one matrix R = `factors[cell]` on each cell.

        That is the sum of (R^T R)_ef times the mean of b_ie b_jf. The means are tabulated, as in the tensor
        representation of forms.
        """
        _, products = self._products
        return (self._coefficients(factors) @ products).reshape(-1, self.count, self.count)

    def packed_gram(self, factors: np.ndarray) -> np.ndarray:
        """The same as lower triangles, for half the work."""
        return self._coefficients(factors) @ self._packed_products

    def _coefficients(self, factors: np.ndarray) -> np.ndarray:
        """[cell, (e >= f)] of R^T R."""
        span, _ = self._products
        factors = times(factors, span)
        return packed(factors.swapaxes(1, 2) @ factors)

    @cached_property
    def _packed_products(self) -> np.ndarray:
        _, products = self._products
        return packed(products.reshape(-1, self.count, self.count))

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the entries, and [(e >= f), (i, j)] of the means of b_ie b_jf + b_if b_je, halved where e = f."""
        # Symmetric stresses span fewer entries than they have, which halves the work.
        sizes, directions = np.linalg.eigh(np.tensordot(self.values, self.values, ((0, 1), (0, 1))))
        span = directions[:, sizes > LEAST_OF_TABLE * sizes[-1]]
        fields = (self.values @ span * np.sqrt(self._weights)[:, None]).transpose(2, 0, 1)
        rows, columns = np.tril_indices(span.shape[1])
        products = fields[rows] @ fields[columns].swapaxes(1, 2) / (1 + (rows == columns))[:, None, None]
        return span, (products + products.swapaxes(1, 2)).reshape(len(rows), -1)


def gradient_gram(jacobians: Jacobians, table: Table, law: np.ndarray) -> np.ndarray:
    """[cell, i, j]: (law grad v_i, grad v_j), for the `table` of the reference gradients of the v_i."""
    factors = _factors(jacobians, jacobians.invDF, law)
    if jacobians.mapping.is_curved:
        return _by_quadrature(factors, table)
    return table.gram(factors[:, 0])


def stress_gram(jacobians: Jacobians, table: Table, law: np.ndarray, dependent: np.ndarray | None = None) -> np.ndarray:
    """The `packed` matrices (law y_i, y_j), for a `table` of reference stresses.

    On curved cells the table's last functions may be no unknowns of their own. Then y_i takes along the multiples
    `dependent[cell, last, i]` of them.
    """
    factors = _factors(jacobians, jacobians.piola_factor, law)
    if jacobians.mapping.is_curved:
        return packed(_by_quadrature(factors, table, dependent))
    return table.packed_gram(factors[:, 0])


def gradient_roots(jacobians: Jacobians, table: Table, law: np.ndarray) -> np.ndarray:
    """[cell, row, i]: matrices H whose products H^T H are those of `gradient_gram`."""
    return _roots(_at_each_point(jacobians, _factors(jacobians, jacobians.invDF, law)), table, None)


def stress_roots(
    jacobians: Jacobians, table: Table, law: np.ndarray, dependent: np.ndarray | None = None
) -> np.ndarray:
    """The same for `stress_gram`."""
    return _roots(_at_each_point(jacobians, _factors(jacobians, jacobians.piola_factor, law)), table, dependent)


def divergences(jacobians: Jacobians, table: Table) -> np.ndarray:
    """[cell, point, i]: div v_i = tr(DF^-1 J grad^ v^_i), for a `table` of reference gradients on curved cells."""
    mapping = jacobians.mapping
    factors = (jacobians.invDF @ mapping.frame[:, None]).swapaxes(2, 3).reshape(mapping.count, len(jacobians.rule), -1)
    return (factors.swapaxes(0, 1) @ table.by_point).swapaxes(0, 1)


def _by_quadrature(factors: np.ndarray, table: Table, dependent: np.ndarray | None = None) -> np.ndarray:
    """The sums over the points of (R b_i) . (R b_j), for a few cells at a time."""
    count, points, directions, _ = factors.shape
    size = table.count if dependent is None else dependent.shape[2]
    matrices = np.empty((count, size, size))
    at_once = max(VALUES_AT_ONCE // (points * directions * table.count), 1)
    for start in range(0, count, at_once):
        run = slice(start, start + at_once)
        roots = _roots(factors[run], table, None if dependent is None else dependent[run])
        np.matmul(roots.swapaxes(1, 2), roots, out=matrices[run])
    return matrices


def _at_each_point(jacobians: Jacobians, factors: np.ndarray) -> np.ndarray:
    """The `_factors`, with a straight cell's volume shared among the points too."""
    return factors if jacobians.mapping.is_curved else factors * np.sqrt(jacobians.rule.weights)[:, None, None]


def _roots(factors: np.ndarray, table: Table, dependent: np.ndarray | None) -> np.ndarray:
    """[cell, (point, direction), i] of R b_i."""
    roots = (factors @ table.by_point).reshape(len(factors), -1, table.count)
    if dependent is None:
        return roots
    size = dependent.shape[2]
    roots[..., :size] += roots[..., size:] @ dependent
    return roots[..., :size]


def _factors(jacobians: Jacobians, right: np.ndarray, law: np.ndarray) -> np.ndarray:
    """[cell, point, direction, reference entry]: the R with |R b|^2 = w law (J b right) : (J b right).

    The weight w is the point's share of the volume. On a straight cell, one point has it all.
    """
    mapping = jacobians.mapping
    count, points, dim, _ = right.shape
    root = _root(tuple(map(tuple, law))).reshape(-1, mapping.frame.shape[1], dim)
    left = np.tensordot(mapping.frame, root, (1, 1)).swapaxes(1, 2).reshape(count, 1, -1, dim)
    weights = jacobians.measures * jacobians.rule.weights if mapping.is_curved else jacobians.measures
    weighted = right.swapaxes(2, 3) * np.sqrt(weights)[..., None, None]
    return (left @ weighted).reshape(count, points, len(root), -1)


@lru_cache
def _root(law: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """[direction, entry]: an R with R^T R = law, and no more rows than it needs."""
    sizes, directions = np.linalg.eigh(law)
    kept = sizes > LEAST_OF_LAW * sizes[-1]
    return (directions[:, kept] * np.sqrt(sizes[kept])).T
