"""Each linear quantity becomes the data of an adjoint problem, which define

Q(u) = (f, u) + (F, grad u) + <fluxes - pressures n, u> - <(sigma - F) n, values or ambients> + (sigma, strains)
       + <(sigma - F) n, motion> over a joint + constant,

with <., .> otherwise over the boundary. Of the values, only the part that the problem's supports prescribe counts.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.joints import joint_of
from hypercircle.discretisation.magnitudes import require_representable
from hypercircle.discretisation.point_quantities import (
    PointQuantity,
    component_name,
    direction_of,
    point_quantity_of,
    stress_along,
    stress_components,
)
from hypercircle.expressions.datum import Datum
from hypercircle.model.boundary import boundary_data
from hypercircle.model.conditions import Flux, Load
from hypercircle.model.loading import Loading
from hypercircle.model.loads import affine_field, cross_matrix, load_data
from hypercircle.model.numbers import point
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.model.quantities import (
    Flow,
    Functional,
    Integral,
    Mean,
    MeanStress,
    Pointwise,
    PressureDrop,
    Quantity,
    Reaction,
    Torque,
)
from hypercircle.model.resultants import Part, Samples
from hypercircle.model.selection import Labels, Selection, describe
from hypercircle.runtime.errors import InputError, is_number, position
from hypercircle.runtime.parallel import anywhere, first_of, global_max

WEIGHT = "A quantity's weight"
ROUND_OFF = 1e-11
# A velocity or a traction counts as normal if its part along the boundary is below this share, in the mean square.
MOST_SLIP = 0.01
# The rule for that mean is exact for a cubic profile.
SLIP_RULE_DEGREE = 6


def work_of_load(index: int) -> str:
    """The name of an elementary load's adjoint for l(u), which a pressure drop may need. No quantity's is blank."""
    return " " * (1 + index)


def adjoint_data(
    quantities: tuple[Quantity, ...], discretisation: Discretisation, selection: Selection, loading: Loading
) -> tuple[dict[str, ProblemData], dict[str, PointQuantity]]:
    """Check the quantities of a problem with this `loading`, and give each one's data or point. Collective."""
    adjoints, points = {}, {}
    for quantity in quantities:
        name = quantity.name
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Each quantity needs a name, and {name!r} is none. Give it some text.")
        if name in adjoints or name in points:
            raise InputError(f'Each quantity needs a name of its own, but two are called "{name}". Rename one.')
        try:
            for key, tolerance in (("rtol", quantity.rtol), ("atol", quantity.atol)):
                if tolerance is not None and not (is_number(tolerance) and tolerance > 0):
                    raise InputError(f"{key} must be a positive number, not {tolerance!r}.")
            if isinstance(quantity, Pointwise):
                points[name] = point_quantity_of(quantity, discretisation, selection, loading.whole)
            else:
                adjoints[name] = _Adjoint(quantity, discretisation, selection, loading).data()
                require_representable(discretisation, adjoints[name])
        except InputError as error:
            raise InputError(f'The quantity "{name}": {error}') from None
    if any(isinstance(quantity, PressureDrop) for quantity in quantities) and loading.whole.has_values:
        loads = (source.loads for source in loading.elementary.values())
        adjoints |= {work_of_load(index): load for index, load in enumerate(loads) if not load.is_zero}
    return adjoints, points


@dataclass(frozen=True)
class _Adjoint:
    quantity: Quantity
    discretisation: Discretisation
    selection: Selection
    loading: Loading

    @property
    def own(self) -> ProblemData:
        """The problem's data, of all load cases."""
        return self.loading.whole

    def data(self) -> ProblemData:
        match self.quantity:
            case Integral() | Mean():
                return self.integral()
            case Flow():
                return self.flow()
            case PressureDrop():
                return self.pressure_drop()
            case Reaction():
                return self.reaction(self.quantity)
            case Torque():
                return self.torque(self.quantity)
            case MeanStress():
                return self.mean_stress()
            case Functional():
                return self.functional(self.quantity)
        raise InputError("it is of no known type. Use one such as Mean or Reaction.")

    def integral(self) -> ProblemData:
        part = self.cells() if self.quantity.on is None else self.facets()
        terms = (self.constant(part, self.direction() / (part.measure() if isinstance(self.quantity, Mean) else 1)),)
        return ProblemData(fluxes=terms) if part.is_boundary else ProblemData(f=terms)

    def flow(self) -> ProblemData:
        if self.discretisation.components == 1:
            raise InputError('a scalar u has no flow. For the flux through a wall with a value, use "reaction".')
        self.refuse("direction", "component", remedy="A flow is measured along the outward normal.")
        return ProblemData(pressures=(self.constant(self.facets(), -np.ones(())),))

    def pressure_drop(self) -> ProblemData:
        """Those of its flow. `estimator.pressure_drop` divides the power by that."""
        discretisation = self.discretisation
        boundary = discretisation.boundary
        if discretisation.symmetric or discretisation.components == 1:
            raise InputError('only a Stokes flow has a pressure drop. For a force on a support, use "reaction".')
        if boundary.has_springs:
            raise InputError("it takes no springs, which would dissipate power too. Give those walls a `value`.")
        self.refuse("direction", "component", remedy="Leave it out.")
        labels = self.facets().labels
        is_driven = any(term.labels & labels for term in self.own.values if not term.datum.is_zero)
        is_open = anywhere(discretisation.comm, boundary.openings[np.isin(boundary.labels, list(labels))])
        if not (is_driven or is_open):
            raise InputError(f"nothing flows through {describe(self.quantity.on)}. Name the inlet or the outlet.")
        if self.runs_along_the_boundary(self.own.values):
            raise InputError(
                "a prescribed velocity runs along the boundary, as that of a moving wall does, and its work would "
                'count as a loss of pressure. Prescribe an inflow along the normal, or ask for a "reaction".'
            )
        if self.runs_along_the_boundary(self.own.fluxes):
            raise InputError(
                "a traction drags the fluid along the boundary, and its work would count as a loss of pressure. "
                "Give the openings a `pressure`."
            )
        return self.flow()

    def runs_along_the_boundary(self, vectors: tuple[Term, ...]) -> bool:
        def squares(vector: Datum, samples: Samples) -> np.ndarray:
            u = vector(samples.points)
            along = u - samples.normals * np.vecdot(u, samples.normals)[:, None]
            return np.column_stack([np.vecdot(along, along), np.vecdot(u, u)])

        integrals = np.zeros(2)
        for term in (term for term in vectors if not term.datum.is_zero):
            face = Part(self.selection.domain, term.labels, True)
            integrals += face.integrate(partial(squares, term.datum), SLIP_RULE_DEGREE)
        along, whole = integrals
        return bool(along > MOST_SLIP**2 * whole)

    def reaction(self, quantity: Reaction) -> ProblemData:
        if quantity.between is not None:
            return self.work_at_joint(quantity.between, self.constant(self.cells(), self.direction()).datum)
        face = self.facets()
        return self.work_of_reaction(face.labels, self.constant(face, -self.direction()).datum)

    def torque(self, quantity: Torque) -> ProblemData:
        dim = self.discretisation.dim
        if self.discretisation.components == 1:
            raise InputError('a scalar u has no torque. For the flux through a wall, use "reaction".')
        if dim == 2:
            self.refuse("direction", "component", remedy="In 2D a torque is about z, so leave it out.")
        axis = np.eye(3)[2] if dim == 2 else self.direction()
        backwards = affine_field(np.zeros(3), cross_matrix(-axis), point("`at`", quantity.at, dim), dim, WEIGHT)
        if quantity.between is not None:
            if not self.discretisation.symmetric:
                raise InputError("the torque of a fluid's true stress has a bound only on walls. Give it an `on`.")
            return self.work_at_joint(quantity.between, backwards.times(-1.0))
        face = self.facets()
        data = self.work_of_reaction(face.labels, backwards)
        if self.discretisation.symmetric:
            return data
        self.require_walls(face.labels)
        loads = self.loading.elementary.values()
        constants = tuple(-self.work_of_transposed_gradient(load, face.labels, backwards) for load in loads)
        return data + ProblemData(constants=constants)

    def mean_stress(self) -> ProblemData:
        discretisation, quantity = self.discretisation, self.quantity
        if quantity.on is not None:
            raise InputError(
                'a stress on a surface has no bound. Use a thin `region`, a "reaction" or a "point_stress".'
            )
        if quantity.direction is None:
            strains = stress_components(discretisation)
            strain = strains[component_name(quantity, list(strains))]
        else:
            strain = stress_along(quantity, discretisation)
        region = self.cells()
        return ProblemData(strains=(self.constant(region, strain / region.measure()),))

    def functional(self, quantity: Functional) -> ProblemData:
        self.refuse("direction", "component", remedy="Leave it out.")
        if (quantity.g is None) != (quantity.on is None) or all(
            d is None for d in (quantity.f, quantity.F, quantity.g)
        ):
            raise InputError("it needs f, F or g, and g goes together with `on`.")
        discretisation, boundary = self.discretisation, self.discretisation.boundary
        shape = () if discretisation.components == 1 else (discretisation.dim,)
        data = load_data(self.selection, shape, Load(f=quantity.f, F=quantity.F, region=quantity.region))
        if quantity.g is not None:
            data += boundary_data(self.selection, shape, [(quantity.on, Flux(quantity.g))])[1][0]
        for term in data.fluxes:
            constrained = boundary.projectors[term.covers(boundary.labels)]
            if term.datum.degree not in (0, 1) and anywhere(discretisation.comm, constrained):
                raise InputError("where a value is prescribed, g must be linear. Leave those facets out of `on`.")
        return data

    def work_at_joint(self, between: object, motion: Datum) -> ProblemData:
        """Q = <(sigma - F) n, motion> over the joint, with n pointing out of the first region."""
        self.refuse("on", "region", remedy="It has `between`, so leave that out.")
        return ProblemData(joints=(joint_of(between, motion, self.discretisation, self.selection),))

    def work_of_reaction(self, labels: Labels, motion: Datum) -> ProblemData:
        """Q = -<(sigma - F) n, motion> over these facets, for a rigid motion."""
        comm, boundary, on = self.discretisation.comm, self.discretisation.boundary, describe(self.quantity.on)
        on_springs, projectors = labels & self.own.spring_labels, boundary.projectors
        rigid = np.isin(boundary.labels, list(labels - on_springs))
        motions = motion(boundary.points).reshape(*boundary.vertices.shape, self.discretisation.components)
        prescribed = np.einsum("bij,bkj->bki", projectors, motions) * rigid[:, None, None]
        tolerance = ROUND_OFF * global_max(comm, np.abs(motions[rigid]))
        is_idle = not on_springs and not anywhere(comm, np.abs(prescribed) > tolerance)
        if is_idle or anywhere(comm, rigid & ~projectors.any(axis=(1, 2))):
            raise InputError(
                f"{on} has facets with no prescribed value in that direction, where the flux is "
                "given and no reaction arises. Choose a boundary with a `value`, or another support."
            )
        if place := self.conflict(rigid, projectors, prescribed, tolerance):
            raise InputError(
                f"{on} touches another boundary with the same component prescribed, at {place}, "
                "so the reaction on it alone has no bound. Take the reaction on the touching boundaries together."
            )
        value = Term(labels - on_springs, motion, (True,) * self.discretisation.components)
        return ProblemData(
            values=(value,) if value.labels else (), ambients=(Term(on_springs, motion),) * bool(on_springs)
        )

    def conflict(
        self, chosen: np.ndarray, projectors: np.ndarray, prescribed: np.ndarray, tolerance: float
    ) -> str | None:
        """A vertex at which no z has P z = `prescribed[facet, corner]` for the projectors P of all its facets.

        Both sides are linear along an edge, so what can be met at its ends can be met between them.
        """
        boundary = self.discretisation.boundary
        others = ~chosen & projectors.any(axis=(1, 2))
        shared = np.intersect1d(boundary.vertices[chosen], boundary.vertices[others])
        facets, corners = np.nonzero(np.isin(boundary.vertices, shared))
        vertex = np.searchsorted(shared, boundary.vertices[facets, corners])
        matrices, sides = np.zeros((len(shared), *projectors.shape[1:])), np.zeros((len(shared), projectors.shape[1]))
        np.add.at(matrices, vertex, projectors[facets])
        np.add.at(sides, vertex, prescribed[facets, corners])
        best = np.einsum("vij,vj->vi", np.linalg.pinv(matrices, 1e-12, hermitian=True), sides)[vertex]
        misfits = np.einsum("nij,nj->ni", projectors[facets], best) - prescribed[facets, corners]
        # Planes at a shallow angle need a large z, whose round-off is large too.
        allowed = tolerance + ROUND_OFF * np.abs(best).max(axis=1)
        places = boundary.points[facets, corners][np.abs(misfits).max(axis=1) > allowed]
        return first_of(self.discretisation.comm, position(places[0]) if len(places) else None)

    def require_walls(self, labels: Labels) -> None:
        if labels.difference(*(term.labels for term in self.own.values if all(term.dirichlet))):
            raise InputError(
                "the torque of a fluid's true stress has a bound only where the whole velocity is prescribed. "
                'Choose walls with a `value` that has no "free" component.'
            )

    def work_of_transposed_gradient(self, load: ProblemData, labels: Labels, motion: Datum) -> float:
        """<nu grad u^T n, motion> under this `load`, which the true stress of a fluid has besides.

        As div u = 0, it is nu (n . grad u motion - div u motion . n), in which only derivatives along the wall count.
        """
        walls = [term for term in load.values if term.labels & labels]
        viscosities = self.discretisation.materials.moduli

        def density(velocity: Datum, samples: Samples) -> np.ndarray:
            gradient, m, n = velocity.gradient()(samples.points), motion(samples.points), samples.normals
            work = np.einsum("pi,pij,pj->p", n, gradient, m) - np.einsum("pii,pj,pj->p", gradient, m, n)
            size = np.linalg.norm(gradient, axis=(1, 2)) * np.linalg.norm(m, axis=1)
            return viscosities[samples.cells, None] * np.column_stack([work, size])

        total = 0.0
        for wall in (term for term in walls if term.datum.degree != 0):
            face = Part(self.selection.domain, wall.labels & labels, True)
            (coarse, _), (fine, size) = (face.integrate(partial(density, wall.datum), degree) for degree in (21, 40))
            if not abs(fine - coarse) <= ROUND_OFF * size:
                raise InputError(
                    f"it needs the slope of the wall's velocity. {wall.datum.name} is too rough for that on the first "
                    "mesh: make that finer, with nodes at the formula's kinks."
                )
            total += float(fine)
        return total

    def refuse(self, *keys: str, remedy: str) -> None:
        for key in keys:
            if getattr(self.quantity, key) is not None:
                raise InputError(f"its type takes no `{key}`. {remedy}")

    def cells(self) -> Part:
        selection, region = self.selection, self.quantity.region
        return Part(
            selection.domain, (None if region is None else selection.cells(region)) or selection.all_cells, False
        )

    def facets(self) -> Part:
        if self.quantity.on is None or self.quantity.region is not None:
            raise InputError("it needs a boundary, given by `on` or `where`, and then takes no `region`.")
        return Part(self.selection.domain, self.selection.facets(self.quantity.on) or self.selection.all_boundary, True)

    def direction(self) -> np.ndarray:
        self.refuse("component", remedy="Give a `direction` in a vector problem.")
        if self.discretisation.components == 1:
            self.refuse("direction", remedy="The solution is a scalar, so leave it out.")
            return np.ones(())
        return direction_of(self.quantity.direction, self.discretisation.dim)

    def constant(self, part: Part, value: np.ndarray) -> Term:
        return Term(part.labels, Datum(value.tolist(), np.shape(value), self.discretisation.dim, WEIGHT))
