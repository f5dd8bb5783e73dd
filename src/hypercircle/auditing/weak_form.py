"""A problem's weak form, a(u_h, w) = l(w), in the space of a given field u_h. It needs no solve.

a(u_h, w) = (A(u_h), grad w) + <K (u_h - ambient), w> on the springs
l(w)      = (f, w) + (F, grad w) + <g, w> on the boundary
"""

import math

import numpy as np

from hypercircle.auditing.cellwise_field import CellwiseField
from hypercircle.auditing.given import Placement
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.dofmap import DofMap
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.pair.spaces import Spaces
from hypercircle.runtime.parallel import anywhere, global_max, global_sum


class WeakForm:
    """Of a u_h that has its `placement` on the cells of these `spaces`. All methods are collective."""

    def __init__(self, spaces: Spaces, data: ProjectedData, placement: Placement) -> None:
        self.spaces = spaces
        self.data = data
        self.u = CellwiseField(spaces, placement.values)
        self._own_space = placement.space
        self.discretisation = spaces.discretisation
        self.comm = self.discretisation.comm
        self.boundary = self.discretisation.boundary
        self.dofmap = DofMap(self.discretisation.topology, self.u.element.nodes)
        materials = self.discretisation.materials
        self.is_incompressible = materials.has_pressure & (materials.softness == 0)
        self.rule = cell_rule(spaces.dim, self.u.degree + max(spaces.element.top, self.u.degree))
        self.facet_rule = cell_rule(spaces.dim - 1, spaces.facet_degree + 2)

    def misfit(self) -> float:
        """How far u_h is from solving the problem in its own space, as a share of its size.

        The test functions are u_h times 1 and times each coordinate. They are smooth, so that rounding hardly shows.
        """
        values = self.u.values
        geometry = self.discretisation.geometry
        norm = self._norm(self.u)
        largest = global_max(self.comm, np.abs(values))
        misfit = self.value_miss() / largest if largest else 0.0
        # The equations of an incompressible material need the solver's pressure.
        if norm and not anywhere(self.comm, self.is_incompressible):
            centred = self.u.element.nodes @ geometry.corners - (geometry.lower + geometry.upper) / 2
            factors = [1.0, *np.split(centred, self.spaces.dim, axis=2)]
            misfit += max(self._residual_along(factor * values) for factor in factors) / norm
        return misfit

    def value_miss(self) -> float:
        """max |u_h - u_D| over the vertices, in the components that are prescribed."""
        boundary = self.boundary
        corners = Rule(np.eye(self.spaces.dim))
        misses = self.u.trace(corners)
        for term in self.data.source.values:
            rows = term.covers(boundary.labels)
            misses[rows] -= term.datum(boundary.points[rows]).reshape(misses[rows].shape)
        misses = np.linalg.norm(misses @ boundary.projectors, axis=2)
        return global_max(self.comm, misses[np.isfinite(misses)])

    def _residual_along(self, values: np.ndarray) -> float:
        """|l(w) - a(u_h, w)| / |||w|||, for the w that has these values wherever none is prescribed."""
        is_held = self._on_facets(self.boundary.projectors.any(axis=(1, 2)))
        test = self._in_own_space(values * ~is_held)
        norm = self._norm(test)
        return abs(self._imbalance(test)) / norm if norm else 0.0

    def _in_own_space(self, values: np.ndarray) -> CellwiseField:
        """The interpolant in the solver's elements, of a continuous field with these values at the nodes of u_h."""
        if self._own_space:
            values = self._own_space.interpolated(self.comm, values)
        return CellwiseField(self.spaces, values)

    def _on_facets(self, chosen: np.ndarray) -> np.ndarray:
        """[cell, node, 1]: whether the node lies on one of the `chosen` exterior facets."""
        cells = self.boundary.cells[chosen]
        sides = self.boundary.sides[chosen]
        flags = np.zeros(self.dofmap.count)
        flags[self.dofmap.of_cell[cells[:, None], self.u.element.on_facet[sides]]] = 1
        return (self.dofmap.share(flags) > 0)[self.dofmap.of_cell][..., None]

    def _norm(self, field: CellwiseField, projector: np.ndarray | None = None) -> float:
        """|||w|||, with |||w|||^2 = (C P grad w, P grad w) + <K w, w>. P is the `projector`, or the identity."""
        energy = 0.0
        for batch in self.spaces.batches:
            jacobians = batch.mapping.at(cell_rule(self.spaces.dim, 2 * field.degree - 2))
            root = batch.material.root_stiffness
            strain = field.on(batch).gradient(jacobians) @ (root if projector is None else projector @ root)
            energy += jacobians.integrate(strain, strain).sum()
        trace = field.trace(self.facet_rule)[self.boundary.sprung]
        forces = np.einsum("bpij,bpj->bpi", self.spaces.springs_at(self.facet_rule), trace)
        energy += self.facet_rule.products(forces, trace) @ self.boundary.owned[self.boundary.sprung]
        return math.sqrt(global_sum(self.comm, energy))

    def _load(self, data: ProjectedData, field: CellwiseField) -> float:
        """l(w) = <g, w> + (f, w) + (F, grad w), of these `data`."""
        facets = self.facet_rule
        rule = self.rule
        work = facets.products(facets.values(data.g.modes), field.trace(facets)) @ self.boundary.owned
        for batch in self.spaces.batches if data.f or data.F else []:
            jacobians = batch.mapping.at(rule)
            values, gradients = field.on(batch).at(jacobians)
            if data.f is not None:
                work += rule.products(rule.values(data.f.modes[batch.cells]), values).sum()
            if data.F is not None:
                work += jacobians.integrate(rule.values(data.F.modes[batch.cells]), gradients).sum()
        return float(global_sum(self.comm, work))

    def _spring_forces(self) -> np.ndarray:
        """K (u_h - ambient), as [sprung facet, point, component]."""
        rule = self.facet_rule
        sprung = self.boundary.sprung
        stretch = self.u.trace(rule)[sprung] - rule.values(self.data.ambients.modes[sprung])
        return np.einsum("bpij,bpj->bpi", self.spaces.springs_at(rule), stretch)

    def _imbalance(self, test: CellwiseField) -> float:
        """l(w) - a(u_h, w)"""
        sprung = self.boundary.sprung
        work = self.facet_rule.products(self._spring_forces(), test.trace(self.facet_rule)[sprung])
        work = work @ self.boundary.owned[sprung]
        for batch in self.spaces.batches:
            is_plain = not batch.mapping.is_curved and self.data.strains is None
            rule = cell_rule(self.spaces.dim, 2 * self.u.degree - 2) if is_plain else self.rule
            jacobians = batch.mapping.at(rule)
            root = batch.material.root_stiffness
            strain = self.data.less_strains(batch.cells, rule, self.u.on(batch).gradient(jacobians))
            work += jacobians.integrate(strain @ root, test.on(batch).gradient(jacobians) @ root).sum()
        return self._load(self.data, test) - float(global_sum(self.comm, work))
