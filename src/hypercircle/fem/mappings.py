"""Maps F from the regular simplex to straight or curved cells, and the fields through them.

With J the Jacobian of the cell's chord, and ^ for the reference cell:

    v = J v^        grad v = J (grad^ v^) DF^-1        y = J y^ DF^T / measure

So each row of a stress y is mapped by Piola's transform, which keeps tractions and divergences polynomials on the
reference cell. For scalars, J = 1. Fields are arrays [cell, point, entry], and
a tensor's entries run row by row.
"""

import math
from functools import cached_property

import numpy as np

from hypercircle.fem import reference
from hypercircle.fem.elements import displacement_element
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplices import Simplices, lagrange
from hypercircle.runtime import native

# By dimension, of the regular simplex with unit edges.
REFERENCE_VOLUMES = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}


class Mapping:
    """Of `simplices` that are all straight or all curved, for a u of so many `components`."""

    def __init__(self, simplices: Simplices, components: int) -> None:
        self.simplices = simplices
        self.dim = simplices.dim
        self.count = len(simplices)
        self.is_curved = simplices.offsets is not None
        self._is_scalar = components == 1
        edges = simplices.corners[:, 1:] - simplices.corners[:, :1]
        self.chord = times(edges.swapaxes(1, 2), reference.gradients(self.dim)[1:])
        self.frame = np.ones((self.count, 1, 1)) if self._is_scalar else self.chord  # J

    @cached_property
    def inverse_frame(self) -> np.ndarray:
        """J^-1"""
        return self.frame if self._is_scalar else _inverted(self.frame)[0]

    @property
    def cofactor_degree(self) -> int:
        """Of DF^-1 det DF, and so of a facet's normal times its measure."""
        return (self.dim - 1) * (self.simplices.degree - 1)

    def pull(self, vectors: np.ndarray) -> np.ndarray:
        """J^-1 times `vectors[cell, k]`."""
        return vectors if self._is_scalar else vectors @ self.inverse_frame.swapaxes(1, 2)

    def push(self, vectors: np.ndarray) -> np.ndarray:
        """J times `vectors[cell, k]`."""
        return vectors if self._is_scalar else vectors @ self.frame.swapaxes(1, 2)

    def at(self, rule: Rule) -> "Jacobians":
        return Jacobians(self, rule)

    def affine(self) -> "Jacobians":
        """Of straight cells. They map fields at any points, and so their modes too."""
        assert not self.is_curved
        return self.at(cell_rule(self.dim, 1))


class Jacobians:
    """A mapping at a rule's points. On straight cells, one point stands for all."""

    def __init__(self, mapping: Mapping, rule: Rule) -> None:
        self.mapping = mapping
        self.rule = rule
        self.DF = mapping.chord[:, None]
        if mapping.is_curved:
            self.DF = self.DF + self._of_offsets(order=1).reshape(mapping.count, len(rule), mapping.dim, mapping.dim)
        self.invDF, detDF = _inverted(self.DF)
        # The mean of this density times a function is that function's integral.
        self.measures = np.abs(detDF) * REFERENCE_VOLUMES[mapping.dim]

    @cached_property
    def hessians(self) -> np.ndarray:
        """[cell, point, (axis, reference axis, reference axis)], on curved cells."""
        return self._of_offsets(order=2).reshape(self.mapping.count, len(self.rule), -1)

    @cached_property
    def piola_factor(self) -> np.ndarray:
        """DF^T / measure"""
        return self.DF.swapaxes(2, 3) / self.measures[..., None, None]

    def gradient(self, fields: np.ndarray) -> np.ndarray:
        """J `fields` DF^-1, from the reference gradient of the pulled field."""
        return _sandwich(self.mapping.frame, fields, self.invDF)

    def stress(self, fields: np.ndarray) -> np.ndarray:
        """J `fields` DF^T / measure"""
        return _sandwich(self.mapping.frame, fields, self.piola_factor)

    def piola(self, fields: np.ndarray) -> np.ndarray:
        """On curved cells: w = DF w^ / measure, whose divergence is div^ w^ / measure.

        `fields[cell, ..., point]` holds w^ and then its gradient, and so does the result. It is overwritten.
        """
        mapping = self.mapping
        sizes = mapping.count, math.prod(fields.shape[1:-2]), len(self.rule)
        native.call("piola", mapping.dim, *sizes, self.DF, self.invDF, self.hessians, self.measures, fields)
        return fields

    def area_normals(self, facet: int) -> np.ndarray:
        """[cell, point or 1, axis]: on a `facet`, its outward normal times its measure (Nanson's formula)."""
        reference_normal = -self.mapping.dim * reference.gradients(self.mapping.dim)[facet]
        return reference_normal @ self.invDF * self.measures[..., None]

    def integrate(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """[cell]: the integral of two fields' inner product."""
        return (np.einsum("cpe,cpe->cp", first, second) * self.measures) @ self.rule.weights

    def work_on_gradients(self, stresses: np.ndarray, table: np.ndarray) -> np.ndarray:
        """[cell, function]: the integral of `stresses` times each `gradient` of `table[function, point, entry]`."""
        return self._tested(stresses, self.invDF, table)

    def work_on_stresses(self, strains: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The same for `strains`, and each `stress` of a table."""
        return self._tested(strains, self.piola_factor, table)

    def _of_offsets(self, order: int) -> np.ndarray:
        simplices = self.mapping.simplices
        assert simplices.offsets is not None
        return simplices.offsets.reshape(len(simplices), -1) @ self.rule.table(_derivatives, simplices.degree, order)

    def _tested(self, fields: np.ndarray, right: np.ndarray, table: np.ndarray) -> np.ndarray:
        """fields : (J t right) = (J^T fields right^T) : t"""
        weighted = fields * (self.measures * self.rule.weights)[..., None]
        pulled = _sandwich(self.mapping.frame.swapaxes(1, 2), weighted, right.swapaxes(2, 3))
        return pulled.reshape(len(pulled), -1) @ table.reshape(len(table), -1).T


def combination(coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
    """[cell, point, entry]: the sums of `coefficients[cell, function]` times `table[function, point, entry]`."""
    return (coefficients @ table.reshape(len(table), -1)).reshape(len(coefficients), *table.shape[1:])


def times(fields: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`fields @ matrix` for one matrix. As a single product it is several times faster."""
    return (fields.reshape(-1, len(matrix)) @ matrix).reshape(*fields.shape[:-1], matrix.shape[1])


def trace(tensors: np.ndarray) -> np.ndarray:
    """[..., 1] of square `tensors[..., entry]`."""
    return times(tensors, np.eye(math.isqrt(tensors.shape[-1])).reshape(-1, 1))


def _derivatives(points: np.ndarray, degree: int, order: int) -> np.ndarray:
    """[(node, axis), (point, axis, reference axes)] of a map's first or second derivatives."""
    dim = points.shape[1] - 1
    element = displacement_element(dim, 1, degree, False)
    table = element.slopes(points)
    if order == 2:
        # A first derivative is in the element's space, so its nodal values can be differentiated again.
        table = np.einsum("nmj,mpk->npjk", element.slopes(lagrange(dim, degree).nodes), table)
    return np.einsum("npk,ij->nipjk", table.reshape(*table.shape[:2], -1), np.eye(dim)).reshape(len(table) * dim, -1)


def _inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the determinants."""
    inverses = np.empty(matrices.shape)
    determinants = np.empty(matrices.shape[:-2])
    matrices = np.ascontiguousarray(matrices)
    native.call("invert_jacobians", matrices.shape[-1], determinants.size, matrices, inverses, determinants)
    return inverses, determinants


def _sandwich(left: np.ndarray, fields: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left[cell]` `fields[cell, point]` `right[cell, point or 1]`, as a product of three matrices."""
    result = np.empty(fields.shape)
    arrays = map(np.ascontiguousarray, (left, fields, right))
    native.call("sandwich", left.shape[1], right.shape[2], *fields.shape[:2], int(right.shape[1] > 1), *arrays, result)
    return result
