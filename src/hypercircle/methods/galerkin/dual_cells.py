"""The cells' own problems in the hybridised mixed method (Arnold and Brezzi 1985). A test states them in UFL.

A cell's stress is y_f + sum of x_i y_i, where y_f balances the load and the y_i have no divergence. For a displacement
l on its facets, the least complementary energy has

    A x = K l - w,     A_ij = (y_i, y_j)*,     K_ik = <y_i n, l_k>,     w_i = (y_f + F, y_i)* + (E, y_i).

So the cell has the stiffness K^T A^-1 K on its facets' displacements.

In a cell with a pressure, A does not see a uniform one. With m the modulus, t_i = (I, y_i) / m and c = d |T| / m, the
mean pressure p = -t . x / c becomes one more multiplier: A gets t t^T / c, and K the column -t, which cancel.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hypercircle.fem import reference
from hypercircle.fem.cholesky import Cholesky, factorise, factorise_products
from hypercircle.fem.elements import StressElement
from hypercircle.fem.gram import Table, stress_gram, stress_roots
from hypercircle.fem.mappings import Mapping, trace
from hypercircle.fem.rules import Rule
from hypercircle.mesh.simplices import lagrange
from hypercircle.pair.cell_fields import Stress
from hypercircle.pair.fields import DualField, PrimalField
from hypercircle.pair.spaces import Batch, Spaces

# A larger factor would take more memory than all else. On a straight cell it is cheap to recompute.
LARGEST_KEPT_FACTOR = 40
# But so many entries of all factors take only 200 MB.
FEW_ENTRIES = 25_000_000


class CellStiffness(NamedTuple):
    """K^T A^-1 K, for the displacements at the nodes. With a pressure, that has the matrix [[S, b], [b^T, -C]]."""

    matrices: np.ndarray  # S, which acts on the `frames` times each node's displacement
    frames: np.ndarray | None
    couplings: np.ndarray | None = None  # b, as [cell, node, component]
    compliances: np.ndarray | None = None  # C


class CellLoad(NamedTuple):
    coefficients: np.ndarray  # [cell, function] of y_f
    work: np.ndarray  # w
    pressure: np.ndarray  # [cell]: the mean one of y_f + F, which the multiplier p leaves out


class SkewTerms(NamedTuple):
    """[cell, skew function, other function]: the multiples of the first kind that each of the second takes along."""

    of_balanced: np.ndarray
    of_loaded: np.ndarray


class DualCells:
    """A batch of cells. The y_i are the element's `balanced` functions, and y_f is made of the `loaded` ones."""

    def __init__(self, spaces: Spaces, element: StressElement, batch: Batch) -> None:
        self.spaces = spaces
        self.batch = batch
        self.rule = spaces.model_rule(split=element.symmetric)
        self._element = element
        self._law = batch.material.root_compliance @ batch.material.root_compliance.T
        self._skew = _skew_terms(element, batch.mapping) if batch.mapping.is_curved and element.symmetric else None
        used = element.balanced.stop if self._skew is None else element.skew.stop
        self._table = self.rule.table(_values, element, self.rule, used)
        self._capacities = spaces.dim * spaces.volumes[batch.cells] / batch.material.modulus  # c
        self._kept_factors: Cholesky | None = None

    def condense(self) -> CellStiffness:
        factors = self._factors()
        KT = self._couplings().swapaxes(1, 2)
        mapping = self.batch.mapping
        if self.batch.loses_digits:
            # J^T would have to cancel most of the digits of S, so it goes into K beforehand.
            stiffness = CellStiffness(factors.schur_complements(self._pushed(KT.mT).mT), frames=None)
        else:
            stiffness = CellStiffness(factors.schur_complements(KT), mapping.frame.mT)
        if not self.batch.material.has_pressure:
            return stiffness
        response = factors.solve(self._traces)
        couplings = mapping.push(-np.matvec(KT, response).reshape(mapping.count, -1, self.spaces.components))
        # In an incompressible cell the two cancel, but for round-off.
        compliances = np.maximum(self._capacities - np.vecdot(self._traces, response), 0)
        return stiffness._replace(couplings=couplings, compliances=compliances)

    def load(self, field: DualField) -> CellLoad:
        """From the `field`'s f and its data."""
        batch = self.batch
        element = self._element
        data = field.data
        shape = batch.mapping.count, element.count
        if data.f is None and data.F is None and data.strains is None:
            zeros = np.broadcast_to(0.0, shape)  # takes no memory
            return CellLoad(zeros, zeros[:, element.balanced], zeros[:, 0])
        coefficients = np.zeros(shape)
        pulled = batch.mapping.pull(field.f[batch.cells]).reshape(len(coefficients), -1)
        coefficients[:, element.loaded] = pulled
        if self._skew is not None:
            coefficients[:, element.skew] = np.matvec(self._skew.of_loaded, pulled)
        jacobians = batch.mapping.at(self.rule)
        y_f = Stress(element, batch.mapping, coefficients).at(jacobians)
        stress = field.with_F(batch, self.rule, y_f)
        strains = stress @ self._law
        if data.strains is not None:
            strains += self.rule.values(data.strains.modes[batch.cells])
        work = self._on_unknowns(jacobians.work_on_stresses(strains, self._table.values))
        pressure = np.zeros(len(coefficients))
        if batch.material.has_pressure:
            pressure = -(trace(stress)[..., 0] @ self.rule.weights) / self.spaces.dim
        return CellLoad(coefficients, work, pressure)

    def correction(self, field: DualField, primal: PrimalField, departures: np.ndarray) -> CellLoad:
        """The load for a change of the `field`, whose l exceeds the traces of v by the `departures`.

        By Green's formula A x - K l + w = (A^-1 tau - grad v + E, y_i) - K (l - v), in which both terms are small.
        """
        batch = self.batch
        jacobians = batch.mapping.at(self.rule)
        stress = field.with_F(batch, self.rule, field.on(batch, exact=False).at(jacobians))
        strain = primal.strain(batch, self.rule, primal.on(batch, exact=False).gradient(jacobians))
        of_mismatch = self._on_unknowns(jacobians.work_on_stresses(stress @ self._law - strain, self._table.values))
        work = of_mismatch - self._work_on(departures)
        return CellLoad(field.coefficients[batch.cells], work, pressure=np.zeros(len(work)))

    def solve(self, load: CellLoad, displacements: np.ndarray, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stress's coefficients [cell, function], and t . x + c p on each cell.

        Args:
            load: From `load`.
            displacements: l, as [cell, node, component].
            pressure: p on each cell.
        """
        element = self._element
        has_pressure = self.batch.material.has_pressure
        x = self._work_on(displacements) - load.work
        if has_pressure:
            x -= self._traces * pressure[:, None]
        x = self._factors().solve(x)
        coefficients = load.coefficients.copy()
        coefficients[:, element.balanced] += x
        if self._skew is not None:
            coefficients[:, element.skew] += (self._skew.of_balanced @ x[..., None])[..., 0]
        if not has_pressure:
            return coefficients, np.zeros(len(x))
        return coefficients, np.einsum("cn,cn->c", self._traces, x) + self._capacities * pressure

    def _work_on(self, displacements: np.ndarray) -> np.ndarray:
        """K l, for l as [cell, node, component]."""
        # The y_i do no work on a translation, which would only cost digits.
        pulled = ((displacements - displacements[:, :1]) @ self.batch.mapping.frame).reshape(len(displacements), -1)
        return self._on_unknowns(pulled @ self._element.tractions[: self._table.count].T)

    def _factors(self) -> Cholesky:
        """Of A."""
        if self._kept_factors is not None:
            return self._kept_factors
        mapping = self.batch.mapping
        of_stresses = mapping.at(self.rule), self._table, self._law, self._skew and self._skew.of_balanced
        of_pressure = self._traces / np.sqrt(self._capacities)[:, None] if self.batch.material.has_pressure else None
        if self.batch.loses_digits:
            roots = stress_roots(*of_stresses)
            factors = factorise_products(roots if of_pressure is None else np.hstack([roots, of_pressure[:, None]]))
        else:
            factors = factorise(stress_gram(*of_stresses), of_pressure)
        is_small = factors.size <= LARGEST_KEPT_FACTOR or self.spaces.owned * factors.size**2 / 2 <= FEW_ENTRIES
        if mapping.is_curved or self.batch.loses_digits or is_small:
            self._kept_factors = factors
        return factors

    def _pushed(self, K: np.ndarray) -> np.ndarray:
        """The `_couplings` with the displacements l themselves, in place of J^T l."""
        mapping = self.batch.mapping
        by_node = np.broadcast_to(K, (mapping.count, *K.shape[1:])).reshape(mapping.count, -1, self.spaces.components)
        return mapping.push(by_node).reshape(mapping.count, *K.shape[1:])

    def _couplings(self) -> np.ndarray:
        """K[cell or 1, i, (facet, node, component)]. Piola's transform makes it that of the reference cell."""
        element = self._element
        K = element.tractions[None, element.balanced]
        if self._skew is not None:
            K = K + self._skew.of_balanced.swapaxes(1, 2) @ element.tractions[element.skew]
        return K

    @cached_property
    def _traces(self) -> np.ndarray:
        """t[cell, i]"""
        jacobians = self.batch.mapping.at(self.rule)
        identity = np.eye(self.spaces.dim).ravel()
        strains = np.broadcast_to(identity, (self.batch.mapping.count, len(self.rule), len(identity)))
        return self._on_unknowns(jacobians.work_on_stresses(strains, self._table.values)) / self.batch.material.modulus

    def _on_unknowns(self, forms: np.ndarray) -> np.ndarray:
        """[cell, i] of linear forms, from their values `forms[cell, function]` on the table's functions."""
        if self._skew is None:
            return forms
        element = self._element
        return forms[:, element.balanced] + (forms[:, None, element.skew] @ self._skew.of_balanced)[:, 0]


def _skew_terms(element: StressElement, mapping: Mapping) -> SkewTerms:
    """Piola's transform spoils symmetry. These make the skew part orthogonal to the polynomials of degree k - 1.

    Its moments S are linear in the nodes of the map J^-1 F. So S_skew z + S_other = 0 gives the multiples z.
    """
    simplices = mapping.simplices
    assert simplices.offsets is not None
    chord = lagrange(element.dim, simplices.degree).nodes @ reference.corners(element.dim)
    nodes = (chord + mapping.pull(simplices.offsets)).reshape(mapping.count, -1)
    moments = element.skew_moments(simplices.degree)
    S = (nodes @ moments.reshape(nodes.shape[1], -1)).reshape(mapping.count, -1, element.count)
    inverses = -np.linalg.inv(S[..., element.skew])
    return SkewTerms(inverses @ S[..., element.balanced], inverses @ S[..., element.loaded])


def _values(points: np.ndarray, element: StressElement, rule: Rule, count: int) -> Table:
    return Table(element.values(points)[:count], rule)
