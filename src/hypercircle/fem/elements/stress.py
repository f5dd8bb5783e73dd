"""The element of τ: stresses y in H(div), with tractions of the degree k - 1.

Its basis is found numerically, among broken polynomials, as the solutions of linear constraints.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np

from hypercircle.fem import reference
from hypercircle.fem.elements.broken import BrokenPolynomials
from hypercircle.fem.elements.displacement import displacement_element
from hypercircle.fem.elements.tensors import skew_tensors, tensor_basis
from hypercircle.fem.rules import Rule, cell_rule, facet_rule
from hypercircle.mesh.simplex import Lagrange, legendre, polynomial_count, quadrature
from hypercircle.mesh.simplices import lagrange
from hypercircle.runtime.array_cache import kept_arrays

# The basis is orthonormal, so a smaller moment is the round-off of a zero.
ZERO_MOMENT = 1e-14
# From this degree up, a symmetric basis in 3D takes as long to find as a small problem to solve. So it is kept on disk.
LEAST_DEGREE_TO_KEEP = 4


@dataclass(frozen=True, eq=False)
class StressElement:
    """The basis has three families, in this order. `stress_element` makes one.

    `balanced`: those of degree k - 1 without divergence. They are rows of BDM (Brezzi, Douglas and Marini 1985) or,
    where stresses are symmetric, symmetric fields on the barycentric split, as Johnson and Mercier's (1978) for k = 2.
    `skew`: where stresses are symmetric, fields like these, but for a skew part that is one Legendre mode. Curved cells
    need them.
    `loaded`: for each Legendre mode up to degree k - 1 and each component, a field that balances that load.
    """

    dim: int
    components: int
    degree: int  # k
    symmetric: bool
    space: BrokenPolynomials
    coefficients: np.ndarray  # [function, mode of `space`, (component, axis)]
    balanced: slice
    skew: slice
    loaded: slice

    @property
    def count(self) -> int:
        """The number of basis functions."""
        return len(self.coefficients)

    @property
    def of_lower_degree(self) -> int:
        """So many leading functions have the degree k - 1."""
        return self.skew.stop

    @property
    def facet_element(self) -> Lagrange:
        """The element of a traction's components."""
        return lagrange(self.dim - 1, self.degree - 1)

    def values(self, points: np.ndarray) -> np.ndarray:
        """[function, point, (component, axis)] at `points[point, corner]`."""
        by_point = np.tensordot(self.space.values(points), self.coefficients, (1, 1))
        return np.ascontiguousarray(by_point.swapaxes(0, 1))

    @cached_property
    def tractions(self) -> np.ndarray:
        """[function, (facet, node, component)]: ∫ y n φ over each facet, for the basis φ of `facet_element`."""
        rule_degree = 2 * self.degree - 2
        rule = cell_rule(self.dim - 1, rule_degree)
        tests = self.facet_element.values(rule.points).T * rule.weights
        # n |S| / |T| = -dim ∇λ, with the coordinate λ of the opposite vertex.
        area_normals = -self.dim * reference.gradients(self.dim)
        moments = []
        for facet, normal in enumerate(area_normals):
            values = self.values(facet_rule(self.dim, rule_degree, facet).points)
            tractions = values.reshape(self.count, len(rule), self.components, self.dim) @ normal
            moments.append(tests @ tractions)
        table = np.stack(moments, axis=1).reshape(self.count, -1)
        return table * (np.abs(table) > ZERO_MOMENT)

    def extension(self, is_curved: bool) -> np.ndarray:
        """[(facet, node, component), function]: the least field without divergence that has given `tractions`.

        Args:
            is_curved: Whether the field may use the `skew` family besides the `balanced` one.
        """
        return self._curved_extension if is_curved else self._straight_extension

    @cache  # noqa: B019  (the elements are kept for good anyway)
    def skew_moments(self, map_degree: int) -> np.ndarray:
        """[(node, axis), (mode, skew part), function]: the Legendre modes of the skew part of y DFᵀ.

        F has the `map_degree`, and moves one of its nodes along one axis.
        """
        rule = cell_rule(self.dim, 2 * self.degree + map_degree - 2, split=True)
        map_slopes = displacement_element(self.dim, 1, map_degree, facet_nodes=False).slopes(rule.points)
        tests = rule.table(legendre, self.degree - 1) * rule.weights[:, None]
        stresses = self.values(rule.points).reshape(self.count, len(rule), self.dim, self.dim)
        moments = np.einsum(
            "npk,pm,fpik,sia->namsf",
            map_slopes,
            tests,
            stresses,
            skew_tensors(self.dim),
            optimize=["einsum_path", (0, 1), (0, 2), (0, 1)],
        )
        return moments.reshape(len(map_slopes) * self.dim, -1, self.count)

    @cached_property
    def _straight_extension(self) -> np.ndarray:
        return self._extension_by_first(self.balanced.stop)

    @cached_property
    def _curved_extension(self) -> np.ndarray:
        return self._extension_by_first(self.skew.stop)

    def _extension_by_first(self, used: int) -> np.ndarray:
        inverse = np.linalg.pinv(self.tractions[:used], reference.RANK_TOLERANCE)
        return np.pad(inverse, ((0, 0), (0, self.count - used)))


@cache
def stress_element(dim: int, components: int, degree: int, symmetric: bool) -> StressElement:
    """Find the basis.

    Args:
        dim: The simplex's dimension.
        components: The rows of a stress.
        degree: The pair's degree k.
        symmetric: Whether stresses are symmetric, which takes the barycentric split.
    """
    space = BrokenPolynomials(dim, degree, split=symmetric)
    find = partial(_families, space, components, degree, symmetric)
    is_slow = symmetric and dim == 3 and degree >= LEAST_DEGREE_TO_KEEP
    balanced, skew, loaded = kept_arrays(f"stresses-{degree}", find) if is_slow else find()
    skew_start = len(balanced)
    loaded_start = skew_start + len(skew)
    element = StressElement(
        dim,
        components,
        degree,
        symmetric,
        space,
        coefficients=np.concatenate([balanced, skew, loaded]),
        balanced=slice(skew_start),
        skew=slice(skew_start, loaded_start),
        loaded=slice(loaded_start, None),
    )
    return _with_triangular_tractions(element)


def _families(space: BrokenPolynomials, components: int, degree: int, symmetric: bool) -> list[np.ndarray]:
    """The coefficients of the balanced, the skew and the loaded functions."""
    dim = space.dim
    rule = cell_rule(dim, 2 * degree - 2, split=symmetric)
    tensors = tensor_basis(components, dim, symmetric)
    lower = _Ansatz(space, rule, degree, degree - 1, tensors)
    higher = _Ansatz(space, rule, degree, degree, tensors)
    modes = rule.table(legendre, degree - 1)

    balanced = lower.without_divergence()
    if symmetric:
        unsymmetric = _Ansatz(space, rule, degree, degree - 1, tensor_basis(dim, dim, symmetric=False))
        skew = unsymmetric.with_skew_parts(modes)
    else:
        skew = balanced[:0]
    # A load of lower degree gets a field of lower degree, so that every such field is in the space.
    lower_modes = polynomial_count(dim, degree - 2)
    loaded = np.concatenate([lower.balancing(modes[:, :lower_modes]), higher.balancing(modes[:, lower_modes:])])
    return [balanced, skew, loaded]


def _with_triangular_tractions(element: StressElement) -> StressElement:
    """Turn the balanced functions so that the k-th moment from the end sees only the last k of them.

    The zeros save two thirds of the work for a cell's stiffness.
    """
    balanced = element.balanced
    turn, _ = np.linalg.qr(element.tractions[balanced, ::-1], mode="complete")
    coefficients = element.coefficients.copy()
    coefficients[balanced] = np.tensordot(turn[:, ::-1], coefficients[balanced], (0, 0))
    return replace(element, coefficients=coefficients)


@dataclass(frozen=True, eq=False)
class _Ansatz:
    """The fields y = Σ a[mode, tensor] ψ[mode] T[tensor], with the broken polynomials ψ up to a `degree`.

    The methods return those in H(div) with some property, as [function, mode of `space`, (component, axis)].
    """

    space: BrokenPolynomials
    rule: Rule  # its points determine a divergence
    element_degree: int  # k
    degree: int
    tensors: np.ndarray  # [tensor, component, axis]

    def without_divergence(self) -> np.ndarray:
        """An orthonormal basis of the fields with div y = 0."""
        _, singular_values, directions = np.linalg.svd(self._constraints)
        rank = np.count_nonzero(singular_values > reference.RANK_TOLERANCE * singular_values[0])
        return self._fields(directions[rank:])

    def balancing(self, loads: np.ndarray) -> np.ndarray:
        """The least y with div y = -f, for each f of `loads[point, load]` in each component."""
        components = self.tensors.shape[1]
        return self._fields(_least_solutions(self._constraints, np.kron(-loads, np.eye(components))))

    def with_skew_parts(self, skew_parts: np.ndarray) -> np.ndarray:
        """The least y with div y = 0 and one skew part, for each of `skew_parts[point, k]` in each place."""
        symbol = skew_tensors(self.space.dim)
        values = self.space.values(self.rule.points)[:, : self.space.count(self.degree)]
        skew_rows = np.kron(values, np.tensordot(symbol, self.tensors, ((1, 2), (1, 2))))
        matrix = np.vstack([skew_rows, self._constraints])
        return self._fields(_least_solutions(matrix, np.kron(skew_parts, np.eye(len(symbol)))))

    @cached_property
    def _constraints(self) -> np.ndarray:
        """[(row, component), (mode, tensor)]: div y at the rule's points, and then what must vanish in any case."""
        _, slopes = self.space.tabulate(self.rule.points)
        # Each is [row, mode, axis], and acts on a row of y.
        functionals = np.concatenate([slopes, *self._normal_jumps(), *self._excess_tractions()])
        modes = self.space.count(self.degree)
        rows = np.einsum("rma,tia->rimt", functionals[:, :modes], self.tensors)
        return rows.reshape(-1, modes * len(self.tensors))

    def _normal_jumps(self) -> list[np.ndarray]:
        """The jumps of y n at points between each two pieces. Pieces p and q meet where λ_p = λ_q."""
        space = self.space
        gradients = reference.gradients(space.dim)
        facet_points, _ = quadrature(space.dim - 1, 2 * self.degree)
        functionals = []
        for first, second in combinations(range(len(space.pieces)), 2):
            points = facet_points @ np.delete(space.pieces[first], second, axis=0)
            jumps = space.values(points, first) - space.values(points, second)
            normal = gradients[first] - gradients[second]
            functionals.append(jumps[..., None] * normal)
        return functionals

    def _excess_tractions(self) -> list[np.ndarray]:
        """On each of the cell's facets, the Legendre modes of y n beyond the degree k - 1."""
        dim = self.space.dim
        facet_points, weights = quadrature(dim - 1, 2 * self.degree)
        allowed = polynomial_count(dim - 1, self.element_degree - 1)
        tests = legendre(facet_points, self.degree)[:, allowed:].T * weights
        functionals = []
        for facet, normal in enumerate(reference.gradients(dim)):
            moments = tests @ self.space.values(facet_rule(dim, 2 * self.degree, facet).points)
            functionals.append(moments[..., None] * normal)
        return functionals

    def _fields(self, amplitudes: np.ndarray) -> np.ndarray:
        """From `amplitudes[function, (mode, tensor)]`."""
        entries = self.tensors.reshape(len(self.tensors), -1)
        fields = amplitudes.reshape(len(amplitudes), -1, len(self.tensors)) @ entries
        higher_modes = self.space.count(self.element_degree) - self.space.count(self.degree)
        return np.pad(fields, ((0, 0), (0, higher_modes), (0, 0)))


def _least_solutions(matrix: np.ndarray, leading_rows: np.ndarray) -> np.ndarray:
    """[solution, unknown] of least norm, for right sides that are zero below their `leading_rows`."""
    right_sides = np.pad(leading_rows, ((0, len(matrix) - len(leading_rows)), (0, 0)))
    return np.linalg.lstsq(matrix, right_sides, reference.RANK_TOLERANCE)[0].T
