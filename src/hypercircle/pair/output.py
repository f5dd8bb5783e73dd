"""A pair's fields as users get them."""

from abc import ABC, abstractmethod
from functools import cached_property

import dolfinx
import numpy as np

from hypercircle.fem.functions import function_from, nodes_of, space
from hypercircle.fem.mappings import trace
from hypercircle.fem.rules import Rule
from hypercircle.pair.fields import Pair


class PairOutput(ABC):
    """Each field is collective on first use."""

    @property
    @abstractmethod
    def pair(self) -> Pair:
        """The one that they are of."""

    @property
    @abstractmethod
    def stress_modes(self) -> np.ndarray:
        """Those that `DualField.modes` would give for that pair."""

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """v, grad v and tau as [owned cell, point, ...], at barycentric `points[point, vertex]`. Collective."""
        spaces = self.pair.spaces
        dual = self.pair.dual
        rule = Rule(np.asarray(points, dtype=float))
        v = np.empty((spaces.owned, len(rule), spaces.components))
        gradient, stress = np.empty((2, spaces.owned, len(rule), spaces.components * spaces.dim))
        for batch in spaces.batches:
            jacobians = batch.mapping.at(rule)
            v[batch.cells], gradient[batch.cells] = self.pair.primal.on(batch).at(jacobians)
            stress[batch.cells] = dual.with_F(batch, rule, dual.on(batch).at(jacobians))
        stress -= self.spurious_stress[:, None]
        shape = (spaces.owned, len(rule), *self._shape)
        return v.reshape(shape), gradient.reshape(*shape, spaces.dim), stress.reshape(*shape, spaces.dim)

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The Lagrange function of degree k that equals v at its nodes, but for the corrections inside the cells."""
        spaces = self.pair.spaces
        V = space(spaces.discretisation.domain, "Lagrange", spaces.degree, self._shape)
        nodal = self.pair.primal.values[spaces.nodes.dofmap.of_cell]
        return function_from(V, spaces.element.values(nodes_of(V)) @ nodal, "u")

    @cached_property
    def stress(self) -> dolfinx.fem.Function:
        """The projection of tau onto discontinuous polynomials of degree k - 1. For Poisson it is kappa grad u."""
        return self._discontinuous(self._physical_modes(), (*self._shape, self.pair.spaces.dim), "stress")

    @cached_property
    def pressure(self) -> dolfinx.fem.Function | None:
        """Minus the mean of `stress`'s diagonal, or None in a scalar problem."""
        if not self._shape:
            return None
        return self._discontinuous(-trace(self._physical_modes()) / self.pair.spaces.dim, (), "pressure")

    @cached_property
    def spurious_stress(self) -> np.ndarray:
        """[owned cell, entry]: the mean of tau's pressure in a sealed part, where the true one has the mean zero."""
        spaces = self.pair.spaces
        dual = self.pair.dual
        discretisation = spaces.discretisation
        if not (discretisation.has_pressure and discretisation.pressure_modes.sealed.any()):
            return np.broadcast_to(0.0, (spaces.owned, spaces.components * spaces.dim))
        rule = spaces.model_rule(dual.is_split)
        integrals = np.zeros(discretisation.cell_count)
        for batch in spaces.batches:
            jacobians = batch.mapping.at(rule)
            stress = dual.with_F(batch, rule, dual.on(batch, exact=False).at(jacobians))
            integrals[batch.cells] = (trace(stress)[..., 0] / spaces.dim * jacobians.measures) @ rule.weights
        means = discretisation.pressure_modes.mean_where_sealed(integrals, spaces.volumes)
        return np.outer(means[: spaces.owned], np.eye(spaces.dim))

    @property
    def _shape(self) -> tuple[int, ...]:
        spaces = self.pair.spaces
        return () if spaces.components == 1 else (spaces.components,)

    def _physical_modes(self) -> np.ndarray:
        modes = self.stress_modes.copy()
        modes[:, 0] -= self.spurious_stress
        return modes

    def _discontinuous(self, modes: np.ndarray, shape: tuple[int, ...], name: str) -> dolfinx.fem.Function:
        spaces = self.pair.spaces
        V = space(spaces.discretisation.domain, "DG", spaces.degree - 1, shape)
        return function_from(V, Rule(nodes_of(V)).values(modes), name)
