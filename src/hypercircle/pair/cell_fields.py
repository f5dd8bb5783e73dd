"""v and tau inside the cells, with the corrections that make them exactly admissible.

Both corrections are right inverses of the divergence that vanish on the cell's boundary (Guzmán and Neilan 2018). One
sets the divergence of v. The curl of the other takes the skew part off tau (as in Arnold, Falk and Winther 2007).
Curved layers go without them, and the estimator allows for that.
"""

from functools import cache, cached_property
from typing import Protocol

import numpy as np

from hypercircle.discretisation.projected_data import padded
from hypercircle.fem.elements import DisplacementElement, divergence_inverse, skew_tensors
from hypercircle.fem.mappings import Jacobians, Mapping, combination, trace
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplex import squares


class Displacement:
    """A field with the `nodal[cell, node, component]` values of an element, on a mapping's cells."""

    def __init__(self, element: DisplacementElement, mapping: Mapping, nodal: np.ndarray) -> None:
        self._element = element
        self._mapping = mapping
        self._nodal = nodal
        # A translation has no gradient, but would cost digits.
        self._pulled = mapping.pull(nodal - nodal[:, :1]).reshape(mapping.count, -1)
        # [cell, Legendre mode] of the correction's divergence, times the measure.
        self._correction: np.ndarray | None = None

    def set_divergence(
        self, degree: int, strains: np.ndarray | None = None, compression: np.ndarray | None = None
    ) -> None:
        """Add a correction w, so that div (v + w) = a constant + tr strains - compression / measure.

        Args:
            degree: On curved cells, that is exact for a v up to this degree and constant strains.
                Otherwise a little remains.
            strains: [cell, mode, entry]
            compression: [cell, mode], whose first mode is zero.
        """
        dim = self._mapping.dim
        # div v times the measure is the gradient on the reference cell times the cofactors of the map.
        w_degree = max(self._element.top, self._mapping.cofactor_degree + max(degree, dim))
        rule = cell_rule(dim, 2 * w_degree - 2)
        jacobians = self._mapping.at(rule)
        dilatations = self._nodal_divergence(jacobians)
        if strains is not None:
            dilatations -= rule.values(trace(strains))
        measures = np.broadcast_to(jacobians.measures[..., None], dilatations.shape)
        measure_modes = rule.modes(measures, w_degree - 1)
        excess = rule.modes(dilatations * measures, w_degree - 1)
        # The constant is the one that leaves w no net flux.
        excess -= measure_modes * (excess[:, :1] / measure_modes[:, :1])
        if compression is not None:
            excess += padded(compression[..., None], excess.shape[1])
        self._inverse = divergence_inverse(dim, w_degree)
        self._volumes = measure_modes[:, 0, 0]
        self._correction = -excess[..., 0]

    def squared_correction(self) -> np.ndarray:
        """On each cell, roughly the integral of the square of the divergence that `set_divergence` has taken off."""
        assert self._correction is not None
        return squares(self._correction) / self._volumes

    def at(self, jacobians: Jacobians) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients, as [cell, point, entry]."""
        dim = self._mapping.dim
        values = jacobians.rule.table(self._element.values) @ self._nodal
        if self._correction is None:
            return values, self.gradient(jacobians)
        table = jacobians.rule.table(self._inverse.of_legendre)
        if not self._mapping.is_curved:
            w = self._mapping.push(combination(self._correction / jacobians.measures, table[..., :dim]))
            return values + w, self.gradient(jacobians)
        w = jacobians.piola(combination(self._correction, table))
        return values + w[..., :dim], jacobians.gradient(self._reference_gradient(jacobians)) + w[..., dim:]

    def gradient(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, point, entry]"""
        if self._correction is not None and self._mapping.is_curved:
            return self.at(jacobians)[1]
        gradient = self._reference_gradient(jacobians)
        if self._correction is not None:
            # On a straight cell, Piola's map is that of v over the measure.
            table = jacobians.rule.table(self._inverse.of_legendre)[..., self._mapping.dim :]
            gradient += combination(self._correction / jacobians.measures, table)
        return jacobians.gradient(gradient)

    def _nodal_divergence(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, point, 1], before any correction. On a straight cell it is that of the pulled field."""
        if self._mapping.is_curved:
            return trace(jacobians.gradient(self._reference_gradient(jacobians)))
        return combination(self._pulled, trace(jacobians.rule.table(self._element.gradients)))

    def _reference_gradient(self, jacobians: Jacobians) -> np.ndarray:
        return combination(self._pulled, jacobians.rule.table(self._element.gradients))


class UncorrectedDisplacement(Displacement):
    """In curved layers, where any correction would have far more energy than the error.

    With the divergence d that it `misses`, its `gradient` is grad v - d I / dim. That has the trace of the corrected
    field's. The rest of the correction's gradient is left out, so d counts as an estimated error.
    """

    _strains: np.ndarray | None = None
    _compression: np.ndarray | None = None

    def set_divergence(
        self, degree: int, strains: np.ndarray | None = None, compression: np.ndarray | None = None
    ) -> None:
        """It only notes the divergence that v should have."""
        self._strains = strains
        self._compression = compression

    def squared_correction(self) -> np.ndarray:
        return np.zeros(self._mapping.count)

    def gradient(self, jacobians: Jacobians) -> np.ndarray:
        dim = self._mapping.dim
        return super().gradient(jacobians) - self.misses(jacobians) * np.eye(dim).ravel() / dim

    def misses(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, point, 1]: its divergence, less the one that `set_divergence` has asked for."""
        return self._dilatations(jacobians) - self._mean_dilatations[:, None, None]

    @cached_property
    def _mean_dilatations(self) -> np.ndarray:
        """[cell]: the constants that leave no net flux. `set_divergence` must come first."""
        exact = self._mapping.at(cell_rule(self._mapping.dim, self._element.top - 1 + self._mapping.cofactor_degree))
        integrals = (self._dilatations(exact)[..., 0] * exact.measures) @ exact.rule.weights
        return integrals / (exact.measures @ exact.rule.weights)

    def _dilatations(self, jacobians: Jacobians) -> np.ndarray:
        dilatations = self._nodal_divergence(jacobians)
        if self._strains is not None:
            dilatations -= jacobians.rule.values(trace(self._strains))
        if self._compression is not None:
            dilatations += jacobians.rule.values(self._compression[..., None]) / jacobians.measures[..., None]
        return dilatations


class StressBasis(Protocol):
    """Stresses in H(div) on the reference cell."""

    @property
    def degree(self) -> int: ...

    @property
    def symmetric(self) -> bool: ...

    @property
    def of_lower_degree(self) -> int:
        """So many leading functions stay below that degree."""

    def values(self, points: np.ndarray) -> np.ndarray:
        """[function, point, (component, axis)]"""


class Stress:
    """A field with the `coefficients[cell, function]` of a basis, on a mapping's cells."""

    def __init__(self, basis: StressBasis, mapping: Mapping, coefficients: np.ndarray) -> None:
        self._basis = basis
        self._mapping = mapping
        # Without a load, or on straight cells, whole families at the basis's end go unused.
        self._used = 1 + int(np.flatnonzero(coefficients.any(axis=0)).max(initial=0))
        self._coefficients = coefficients[:, : self._used]
        # [(cell, skew part), mode on the split] of the skew part, times the measure.
        self._skew_modes: np.ndarray | None = None

    def symmetrise(self) -> None:
        """Take off the skew part that a curved map leaves. Its mean is zero, since the cell is in balance.

        For each skew part s_k, add the curl of a w_k with div w_k = s_k. Tractions and equilibrium stay as they are.
        """
        if not (self._basis.symmetric and self._mapping.is_curved):
            return
        dim = self._mapping.dim
        w_degree = self._basis.degree + self._mapping.simplices.degree
        y_degree = self._basis.degree - 1 if self._used <= self._basis.of_lower_degree else self._basis.degree
        skew_degree = y_degree + self._mapping.simplices.degree - 1  # of y^ DF^T
        rule = cell_rule(dim, 2 * skew_degree, split=True)
        jacobians = self._mapping.at(rule)
        skew = self.at(jacobians) @ skew_tensors(dim).reshape(-1, dim * dim).T
        weighted = skew * (jacobians.measures * rule.weights)[..., None]
        self._inverse = divergence_inverse(dim, w_degree)
        broken = self._inverse.broken
        modes = rule.table(broken.values)[:, : broken.count(skew_degree)]
        self._skew_modes = weighted.swapaxes(1, 2).reshape(-1, len(rule)) @ modes

    def at(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, point, entry]"""
        rule = jacobians.rule
        dim = self._mapping.dim
        stress = jacobians.stress(combination(self._coefficients, rule.table(self._basis.values)[: self._used]))
        if self._skew_modes is not None:
            w = combination(self._skew_modes, rule.table(self._inverse.of_broken)[: self._skew_modes.shape[1]])
            w = jacobians.piola(w.reshape(self._mapping.count, -1, *w.shape[1:]))
            for part, curl in enumerate(_curls(dim)):
                stress += w[:, part, :, dim:] @ curl
        return stress


@cache
def _curls(dim: int) -> np.ndarray:
    """[part k, entry of grad w_k, entry]: a stress without divergence whose skew part k is -div w_k."""
    symbol = skew_tensors(dim)
    identity = np.eye(dim)
    if dim == 2:
        return -np.einsum("pi,kqj->kpqij", identity, symbol).reshape(1, 4, 4)
    # The curl of the rows of W^T - tr(W) I / 2, where W has the rows w_k.
    curls = np.einsum("jqk,pi->kpqij", symbol, identity) - np.einsum("jqi,kp->kpqij", symbol, identity) / 2
    return curls.reshape(3, 9, 9)
