"""What a given solution shows on its own mesh: its quantities, and signs of what went wrong. None of it is a bound."""

import math
from dataclasses import dataclass

import numpy as np

from hypercircle.auditing.cellwise_field import CellwiseField
from hypercircle.auditing.given import GivenSolution, Placement
from hypercircle.auditing.point_values import value_at_point
from hypercircle.auditing.weak_form import WeakForm
from hypercircle.discretisation.joints import joint_sides, nodes_on
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.materials import spherical
from hypercircle.model.problem_data import Joint
from hypercircle.pair.fields import PrimalField
from hypercircle.runtime.parallel import anywhere, global_max, global_sum


@dataclass(frozen=True)
class Symptoms:
    # By name. None needs the solver's own pressure, which a displacement or a velocity does not hold.
    quantities: dict[str, float | None]
    value_miss: float  # the largest distance from a prescribed value, at the vertices
    largest_value: float
    rounding: float  # the energy norm that is to be expected of the numbers' rounding
    # u_h is at least so far from the Galerkin solution in its own space. None needs the pressure, too.
    residual: float | None
    interpolation: float  # the error, without its change of volume, of v's interpolant in that space

    @classmethod
    def of(cls, pairs: Reconstruction, placement: Placement, given: GivenSolution) -> "Symptoms":
        """Collective."""
        mesh = _OwnMesh(pairs.pair.primal, placement)
        problem = pairs.solution.problem.stated
        linear = {name: mesh.quantity(pairs.pairs[place].primal) for name, place in problem.adjoint_places.items()}
        points = {
            name: value_at_point(problem, quantity, mesh.primal, mesh.u, mesh.dofmap)
            for name, quantity in problem.point_quantities.items()
        }
        return cls(
            quantities=linear | points,
            value_miss=mesh.value_miss(),
            largest_value=global_max(mesh.comm, np.abs(placement.values)),
            rounding=mesh.rounding(given),
            residual=mesh.residual(),
            interpolation=mesh.interpolation_error(),
        )


class _OwnMesh(WeakForm):
    """The given field beside our own solution on the same cells."""

    def __init__(self, primal: PrimalField, placement: Placement) -> None:
        self.primal = primal
        super().__init__(primal.spaces, primal.data, placement)

    def quantity(self, adjoint: PrimalField) -> float | None:
        """Q(u_h) = l~(u_h) + (s, E~) + the reactions of supports and of springs, from the adjoint's data.

        It is None if it needs the solver's pressure.
        """
        data = adjoint.data
        total = self._load(data, self.u) + data.source.constant_under(0)
        needs_pressure = False
        if data.strains is not None:
            needs_pressure = self._changes_a_fixed_volume(data.strains.modes)
            total += self._stress_on(data.strains.modes)
        if data.source.values:
            needs_pressure |= anywhere(self.comm, self.is_incompressible)
            total += self._support_reaction(adjoint)
        for joint in data.source.joints:
            needs_pressure |= anywhere(self.comm, self.is_incompressible)
            total += self._joint_reaction(joint)
        if data.source.ambients:
            total += self._spring_reaction(data)
        return None if needs_pressure else float(total)

    def _changes_a_fixed_volume(self, strains: np.ndarray) -> bool:
        """Whether `strains[cell, mode, entry]` have a trace where the material is incompressible."""
        traces = strains[..., :: self.spaces.dim + 1].sum(axis=2)
        return anywhere(self.comm, traces[self.is_incompressible[: len(traces)]])

    def _stress_on(self, strains: np.ndarray) -> float:
        """(s, E~), where s = A(u_h)."""
        work = 0.0
        for batch in self.spaces.batches:
            jacobians = batch.mapping.at(self.rule)
            strain = self.primal.strain(batch, jacobians.rule, self.u.on(batch).gradient(jacobians))
            stiffness = batch.material.root_stiffness @ batch.material.root_stiffness
            work += jacobians.integrate(strain @ stiffness, jacobians.rule.values(strains[batch.cells])).sum()
        return global_sum(self.comm, work)

    def _support_reaction(self, adjoint: PrimalField) -> float:
        """l(w) - a(u_h, w), for the w that is v~ at the support's nodes and zero at all others.

        That is the sum of the nodal forces, as a solver reports it.
        """
        labels = [label for term in adjoint.data.source.values for label in term.labels]
        on_support = self._on_facets(np.isin(self.boundary.labels, labels))
        motion = CellwiseField.of(adjoint, self.u.degree).values * on_support
        return self._imbalance(self._in_own_space(motion))

    def _joint_reaction(self, joint: Joint) -> float:
        """The same for the nodes on a joint, and the cells on its first side."""
        domain = self.discretisation.domain
        element = self.u.element
        is_on_joint = nodes_on(joint_sides(domain, joint), self.dofmap, element)[self.dofmap.of_cell]
        places = cell_simplices(domain, np.arange(len(is_on_joint))).at(element.nodes)
        motion = -joint.motion(places).reshape(self.u.values.shape) * is_on_joint[..., None]
        is_moved = np.isin(domain.cell_labels, list(joint.moved))[:, None, None]
        return self._imbalance(CellwiseField(self.spaces, self._in_own_space(motion).values * is_moved))

    def _spring_reaction(self, data: ProjectedData) -> float:
        """<K (u_h - ambient) - g, ambient~> over the springs."""
        rule = self.facet_rule
        sprung = self.boundary.sprung
        forces = self._spring_forces() - rule.values(self.data.g.modes[sprung])
        work = rule.products(forces, rule.values(data.ambients.modes[sprung]))
        return global_sum(self.comm, work @ self.boundary.owned[sprung])

    def rounding(self, given: GivenSolution) -> float:
        """The norm of one draw of errors that are uniform within the last digit, in the values and in their places.

        A node that is shifted by d has the error d . grad u_h, with the slope of the cell's linear part.
        """
        geometry = self.discretisation.geometry
        values = self.u.values
        random = np.random.default_rng(0)
        places = self.u.element.nodes @ geometry.corners
        shifts = given.place_rounding.spacings(places) * random.uniform(-0.5, 0.5, places.shape)
        errors = given.value_rounding.spacings(values) * random.uniform(-0.5, 0.5, values.shape)
        slopes = geometry.gradients.swapaxes(1, 2) @ values[:, : self.spaces.dim + 1]
        return self._norm(self._in_own_space(errors + shifts @ slopes))

    def residual(self) -> float | None:
        """|l(w) - a(u_h, w)| / |||w|||, for the test function w of u_h's space that points towards v."""
        if anywhere(self.comm, self.is_incompressible):
            return None
        towards = CellwiseField.of(self.primal, self.u.degree).values - self.u.values
        return self._residual_along(towards)

    def interpolation_error(self) -> float:
        """The norm of the deviatoric part of v - I v, where I interpolates into u_h's space. NaN unless a solid."""
        spaces = self.spaces
        if not spaces.discretisation.symmetric:
            return math.nan
        top = max(spaces.element.top, self.u.degree)
        to_top = self.u.element.values(lagrange(spaces.dim, top).nodes)
        v = CellwiseField.of(self.primal, top).values
        interpolant = to_top @ self._in_own_space(CellwiseField.of(self.primal, self.u.degree).values).values
        deviatoric = np.eye(spaces.dim**2) - spherical(spaces.dim)
        return self._norm(CellwiseField(spaces, v - interpolant), deviatoric)
