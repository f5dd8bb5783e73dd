"""What a given solution shows on its own mesh: its quantities, and signs of what went wrong. None of it is a bound."""

import math
from dataclasses import dataclass

import numpy as np

from hypercircle.auditing.cellwise_field import CellwiseField
from hypercircle.auditing.given import GivenSolution
from hypercircle.auditing.point_values import value_at_point
from hypercircle.auditing.weak_form import WeakForm
from hypercircle.mesh.simplices import lagrange
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.materials import spherical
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
    def of(cls, pairs: Reconstruction, values: np.ndarray, given: GivenSolution) -> "Symptoms":
        """Collective."""
        solution = pairs.solution
        mesh = _OwnMesh(pairs.pair.primal, values)
        problem, adjoints = solution.problem.stated, zip(solution.problem.quantities, pairs.pairs[1:], strict=True)
        linear = {
            each.name: mesh.quantity(adjoint.primal)
            for each, adjoint in adjoints
            if each.name not in problem.point_quantities
        }
        points = {
            name: value_at_point(problem, quantity, mesh.primal, mesh.u, mesh.dofmap)
            for name, quantity in problem.point_quantities.items()
        }
        return cls(
            linear | points,
            mesh.value_miss(),
            global_max(mesh.comm, np.abs(values)),
            mesh.rounding(given),
            mesh.residual(),
            mesh.interpolation_error(),
        )


class _OwnMesh(WeakForm):
    """The given field beside our own solution on the same cells."""

    def __init__(self, primal: PrimalField, values: np.ndarray) -> None:
        self.primal = primal
        super().__init__(primal.spaces, primal.data, values)

    def quantity(self, adjoint: PrimalField) -> float | None:
        """Q(u_h), where a reaction is the sum of the nodal forces, as a solver reports it."""
        data, rule, boundary = adjoint.data, self.facet_rule, self.boundary
        total, needs_pressure = self._load(data, self.u) + data.source.constant, False
        if data.strains is not None:
            strains, volumes = data.strains.modes, 0.0
            traces = strains[..., :: self.spaces.dim + 1].sum(axis=2)
            needs_pressure = anywhere(self.comm, traces[self.is_incompressible[: len(traces)]])
            for batch in self.spaces.batches:
                jacobians = batch.mapping.at(self.rule)
                strain = self.primal.strain(batch, jacobians.rule, self.u.on(batch).gradient(jacobians))
                law = batch.material.root_stiffness @ batch.material.root_stiffness
                volumes += jacobians.integrate(strain @ law, jacobians.rule.values(strains[batch.cells])).sum()
            total += global_sum(self.comm, volumes)
        if data.source.values:
            needs_pressure |= anywhere(self.comm, self.is_incompressible)
            labels = [label for term in data.source.values for label in term.labels]
            motion = CellwiseField.of(adjoint, self.u.degree).values * self._on_facets(np.isin(boundary.labels, labels))
            total += self._imbalance(CellwiseField(self.spaces, motion))
        if data.source.ambients:
            forces = self._spring_forces() - rule.values(self.data.g.modes[boundary.sprung])
            work = rule.products(forces, rule.values(data.ambients.modes[boundary.sprung]))
            total += global_sum(self.comm, work @ boundary.owned[boundary.sprung])
        return None if needs_pressure else float(total)

    def rounding(self, given: GivenSolution) -> float:
        """The norm of one draw of errors that are uniform within the last digit, in the values and in their places."""
        geometry, values, random = self.discretisation.geometry, self.u.values, np.random.default_rng(0)
        places = self.u.element.nodes @ geometry.corners
        shifts = given.place_rounding.spacings(places) * random.uniform(-0.5, 0.5, places.shape)
        slopes = geometry.gradients.swapaxes(1, 2) @ values[:, : self.spaces.dim + 1]
        errors = given.value_rounding.spacings(values) * random.uniform(-0.5, 0.5, values.shape) + shifts @ slopes
        return self._norm(CellwiseField(self.spaces, errors))

    def residual(self) -> float | None:
        """|l(w) - a(u_h, w)| / |||w|||, for the test function w of u_h's space that points towards v."""
        if anywhere(self.comm, self.is_incompressible):
            return None
        towards = CellwiseField.of(self.primal, self.u.degree).values - self.u.values
        return self._residual_along(towards)

    def interpolation_error(self) -> float:
        spaces, top = self.spaces, max(self.spaces.element.top, self.u.degree)
        if not spaces.discretisation.symmetric:
            return math.nan
        raised = (
            self.u.element.values(lagrange(spaces.dim, top).nodes) @ CellwiseField.of(self.primal, self.u.degree).values
        )
        error = CellwiseField(spaces, CellwiseField.of(self.primal, top).values - raised)
        return self._norm(error, np.eye(spaces.dim**2) - spherical(spaces.dim))
