"""Cell matrices of the form (L b_i, b_j), for a law L and mapped reference fields b. A test states them in UFL."""

from functools import cached_property

import numpy as np

from hypercircle.fem.mappings import Jacobians
from hypercircle.fem.rules import Rule

# Smaller eigenvalues, as shares of the largest, are the round-off of a zero: of a law, and of a table's second moments.
LEAST_OF_LAW = 1e-14
LEAST_OF_TABLE = 1e-12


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
        span, products = self._products
        factors = factors @ span
        rows, columns = np.triu_indices(span.shape[1])
        coefficients = (factors.swapaxes(1, 2) @ factors)[:, rows, columns]
        return (coefficients @ products).reshape(-1, self.count, self.count)

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the entries, and [(e <= f), (i, j)] of the means of b_ie b_jf + b_if b_je, halved where e = f."""
        # Symmetric stresses span fewer entries than they have, which halves the work.
        sizes, directions = np.linalg.eigh(np.tensordot(self.values, self.values, ((0, 1), (0, 1))))
        span = directions[:, sizes > LEAST_OF_TABLE * sizes[-1]]
        fields = (self.values @ span * np.sqrt(self._weights)[:, None]).transpose(2, 0, 1)
        rows, columns = np.triu_indices(span.shape[1])
        products = fields[rows] @ fields[columns].swapaxes(1, 2) / (1 + (rows == columns))[:, None, None]
        return span, (products + products.swapaxes(1, 2)).reshape(len(rows), -1)


def gradient_gram(jacobians: Jacobians, table: Table, law: np.ndarray) -> np.ndarray:
    """[cell, i, j]: (law grad v_i, grad v_j), for the `table` of the reference gradients of the v_i."""
    return _gram(jacobians, jacobians.invDF, table, law)


def stress_gram(jacobians: Jacobians, table: Table, law: np.ndarray, dependent: np.ndarray | None = None) -> np.ndarray:
    """[cell, i, j]: (law y_i, y_j), for a `table` of reference stresses.

    On curved cells the table's last functions may be no unknowns of their own. Then y_i takes along the multiples
    `dependent[cell, last, i]` of them.
    """
    return _gram(jacobians, jacobians.piola_factor, table, law, dependent)


def divergences(jacobians: Jacobians, table: Table) -> np.ndarray:
    """[cell, point, i]: div v_i = tr(DF^-1 J grad^ v^_i), for a `table` of reference gradients on curved cells."""
    mapping = jacobians.mapping
    factors = (jacobians.invDF @ mapping.frame[:, None]).swapaxes(2, 3).reshape(mapping.count, len(jacobians.rule), -1)
    return (factors.swapaxes(0, 1) @ table.by_point).swapaxes(0, 1)


def _gram(
    jacobians: Jacobians, right: np.ndarray, table: Table, law: np.ndarray, dependent: np.ndarray | None = None
) -> np.ndarray:
    """Of the fields J b_i `right`."""
    mapping = jacobians.mapping
    factors = _factors(mapping.frame, right, law)
    if not mapping.is_curved:
        return table.gram(factors[:, 0] * np.sqrt(jacobians.measures)[..., None])
    factors *= np.sqrt(jacobians.measures * jacobians.rule.weights)[..., None, None]
    fields = (factors @ table.by_point).reshape(mapping.count, -1, table.count)
    if dependent is not None:
        unknowns = dependent.shape[2]
        fields = fields[..., :unknowns] + fields[..., unknowns:] @ dependent
    return fields.swapaxes(1, 2) @ fields


def _factors(frame: np.ndarray, right: np.ndarray, law: np.ndarray) -> np.ndarray:
    """[cell, point, direction, reference entry]: the R with |R b|^2 = law (frame b right) : (frame b right)."""
    count, points, dim, _ = right.shape
    sizes, directions = np.linalg.eigh(law)
    kept = sizes > LEAST_OF_LAW * sizes[-1]
    root = (directions[:, kept] * np.sqrt(sizes[kept])).T.reshape(-1, frame.shape[1], dim)
    left = np.einsum("cij,ria->crja", frame, root).reshape(count, 1, -1, dim)
    return (left @ right.swapaxes(2, 3)).reshape(count, points, len(root), -1)
