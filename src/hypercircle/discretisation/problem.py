"""A boundary value problem on one mesh: a model, the loads on it, and the quantities that are asked for."""

import copy
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import ufl

from hypercircle.degrees import DEGREES, ON_CHORDS, USUAL, Degree
from hypercircle.discretisation.adjoints import adjoint_data
from hypercircle.discretisation.conducted import Temperatures
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.heat_problems import temperatures_of
from hypercircle.discretisation.load_balance import require_balanced_loads
from hypercircle.discretisation.magnitudes import require_representable
from hypercircle.discretisation.model import Model
from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.discretisation.solvability import (
    floating_warnings,
    require_clear_outlets,
    require_clear_supports,
    require_moderate_contrast,
)
from hypercircle.discretisation.supports import SupportGroup, support_groups
from hypercircle.expressions.datum import Datum
from hypercircle.mesh.domain import Domain
from hypercircle.model.boundary import conditions_of, tilt_warnings
from hypercircle.model.conditions import Condition, Exact, Load
from hypercircle.model.load_case import LoadCase
from hypercircle.model.loading import Loading, StatedLoading
from hypercircle.model.material_assignment import assign_materials
from hypercircle.model.materials import Material
from hypercircle.model.problem_data import ProblemData
from hypercircle.model.quantities import Quantity
from hypercircle.model.resultants import AppliedLoad, applied_load
from hypercircle.model.selection import Selection, pairs_of, with_selections
from hypercircle.runtime.errors import HypercircleWarning, InputError, in_load_case, require_type, suggest


class Fits(NamedTuple):
    """Of one load case's points and peaks, in one step."""

    plans: Mapping[str, Any]  # by which their intervals follow from those of their adjoints
    places: Mapping[str, int]  # of those adjoints, among the `projected_data`


class Problem:
    """Find u with the given values and (sigma(u), grad v) = (f, v) + (F, grad v) + (g, v) on the boundary.

    Making one is collective, and raises `InputError` if it is ill-posed.

    Args:
        domain: The mesh, with its groups.
        materials: {selector: keywords} for regions that have a material of their own.
        f: The load on all cells that works on v.
        F: The one that works on grad v.
        loads: Further `Load`s, which add up.
        boundary: {selector: condition}, or a list of such pairs. Other facets are free.
        quantities: What to enclose, such as `Mean` or `Reaction`.
        exact: The known solution, for the true error.
        combinations: {name: {load case: factor}}. The loads of no case act once in each.
        load_cases: The names that loads give as their `load_case`, in the order that the results are to have.
            By default that is the one in which `loads` and then `boundary` name them.
        **material: The material of all cells that `materials` leaves.
    """

    equation: ClassVar[str]
    is_vector: ClassVar[bool] = True
    is_symmetric: ClassVar[bool] = False
    material_keys: ClassVar[tuple[str, ...]]

    model: Model
    loading: Loading
    load_case: LoadCase  # the first, unless `in_case` has chosen another
    adjoint_sources: dict[str, ProblemData]  # by linear quantity, and then any that a pressure drop adds
    point_quantities: dict[str, PointQuantity]  # they get their adjoints during a step
    heat: dict[str, "Problem"]  # by name, those whose temperatures load this one. They are on its mesh.
    warnings: list[str]  # about what the selectors and the conditions may not mean
    _stated: "Problem | None" = None
    _fits: Mapping[str | None, Fits] = {}  # by load case; see `with_adjoints`
    _temperatures: Temperatures | None = None  # see `with_temperatures`
    _projected: dict[Degree, list[ProjectedData]]

    def __init__(
        self,
        domain: Domain,
        *,
        materials: Any = None,
        f: Any = None,
        F: Any = None,
        loads: Sequence[Load] = (),
        boundary: Any = None,
        quantities: Sequence[Quantity] = (),
        exact: Exact | None = None,
        combinations: Any = None,
        load_cases: Sequence[str] | None = None,
        **material: Any,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError("A problem needs a Domain. Use read_mesh(path), box(...) or Domain(dolfinx_mesh).")
        if not isinstance(quantities, list | tuple) or not all(isinstance(entry, Quantity) for entry in quantities):
            raise InputError('quantities must be a list such as [Mean("sag", on="tip", direction=(0, 1))].')
        if not isinstance(exact, Exact | None):
            raise InputError("Give the exact solution as Exact(u), or as Exact(u, p).")
        require_type(loads, list | tuple, "loads", "a list such as [Load(f=1, region=2)]")
        self.shape: tuple[int, ...] = (domain.dim,) if self.is_vector else ()
        self.quantities = tuple(snapshot(quantities))
        self._stated_loading = StatedLoading(
            loads=snapshot([Load(f=f, F=F), *loads]),
            conditions=conditions_of(snapshot(boundary)),
            load_cases=snapshot(load_cases),
            combinations=snapshot(combinations),
        )
        self.temperatures = temperatures_of(loads, domain)
        self.heat = {name: temperature.heat for name, temperature in self.temperatures.items()}
        self._regional = pairs_of(snapshot(materials), "materials")
        self._default = {key: snapshot(value) for key, value in material.items() if value is not None}
        self._where_warnings: dict[str, list[str]] = {}
        self.exact_u = None if exact is None else Datum(exact.u, self.shape, domain.dim, "The exact u")
        self.exact_p = None if exact is None or exact.p is None else Datum(exact.p, (), domain.dim, "The exact p")
        if exact is not None and any(heat.exact_u is None for heat in self.heat.values()):
            raise InputError("The true error needs the exact temperature too. Give the heat case its exact solution.")
        self._resolve(domain)

    def on(self, domain: Domain) -> Self:
        """The same problem on another `domain` with the same groups. Collective."""
        require_type(domain, Domain, "The other mesh", "a Domain")
        if domain.dim != self.domain.dim:
            raise InputError(f"The problem is {self.domain.dim}D, and the mesh {domain.dim}D. Make a new problem.")
        moved = copy.copy(cast(Self, self.stated))
        for name in ("applied_loads", "support_groups"):
            vars(moved).pop(name, None)
        moved._resolve(domain)
        return moved

    def on_refined(self, domain: Domain) -> Self:
        """As `on`, for a mesh that inherited its labels from this one and so needs no new checks."""
        moved = copy.copy(cast(Self, self.stated))
        moved.model = replace(self.model, domain=domain)
        moved.heat = {name: heat.on_refined(domain) for name, heat in self.heat.items()}
        moved._projected = {}
        return moved

    def in_case(self, load_case: LoadCase) -> Self:
        """The problem under another of its `loading`'s cases. The two share all else, the projected data too."""
        if load_case is self.load_case:
            return self
        other = copy.copy(self)
        other.load_case = load_case
        return other

    @property
    def cases(self) -> list[Self]:
        """The problem under each load case and combination."""
        return [self.in_case(load_case) for load_case in self.loading.cases]

    def with_temperatures(self, temperatures: Temperatures) -> "Problem":
        """For one step: the problem under these solutions of its `heat` problems."""
        heated = copy.copy(self)
        heated._stated = self.stated
        heated._temperatures = temperatures
        heated._projected = {}
        return heated

    def with_adjoints(
        self, adjoints: Sequence[ProjectedData], degree: Degree, fits: Mapping[str | None, Fits] | None = None
    ) -> "Problem":
        """For one step: the problem with these `adjoints` after its own, and with each case's `fits`. Collective."""
        extended = copy.copy(self)
        extended._stated = self.stated
        extended._fits = fits or self._fits
        extended._projected = {degree: [*self.projected_data(degree), *adjoints]}
        return extended

    def projected_data(self, degree: Degree) -> list[ProjectedData]:
        """Those of the elementary loads, and then the adjoints'. Collective on first use."""
        if degree not in self._projected:
            for case in self.loading.cases:
                with in_load_case(case.name):
                    require_balanced_loads(self.model.projector(degree), case.source)
            projected = []
            for name, source in self.loading.elementary.items():
                with in_load_case(name):
                    projected.append(self.model.project(source, degree, temperatures=self._temperatures))
            adjoints = [self.model.project(source, degree, is_adjoint=True) for source in self.adjoint_sources.values()]
            self._projected[degree] = projected + adjoints
        return self._projected[degree]

    def require_one_load(self, subject: str) -> None:
        """For a `subject` that knows of no load cases, and of no heat problem."""
        if self.heat:
            raise InputError(f"{subject} takes no temperature from a heat case. Give it as a formula.")
        if self.loading.names:
            raise InputError(f"{subject} takes no load cases. State the loads of one case, without a `load_case`.")

    @property
    def load_count(self) -> int:
        """Of the elementary loads."""
        return len(self.loading.elementary)

    @property
    def adjoint_places(self) -> dict[str, int]:
        """By name, where this case's adjoints stand among the `projected_data`."""
        of_linear = {name: self.load_count + index for index, name in enumerate(self.adjoint_sources)}
        return of_linear | dict(self.fits.places)

    @property
    def fits(self) -> Fits:
        """This case's. They are empty until `with_adjoints` has given them."""
        return self._fits.get(self.load_case.name, Fits({}, {}))

    @property
    def stated(self) -> "Problem":
        """The problem as the user stated it."""
        return self._stated.in_case(self.load_case) if self._stated else self

    @property
    def domain(self) -> Domain:
        return self.model.domain

    @property
    def discretisation(self) -> Discretisation:
        return self.model.discretisation

    @property
    def materials(self) -> list[Material]:
        return self.model.materials.laws

    @property
    def source(self) -> ProblemData:
        return self.load_case.source

    @property
    def dofs(self) -> int:
        """The Crouzeix-Raviart unknowns of all ranks. A fluid's pressures count too."""
        return self.model.dofs

    @cached_property
    def applied_loads(self) -> list[AppliedLoad]:
        """Each load and each boundary condition, with its totals. Collective on first use."""
        return [
            replace(applied_load(self.domain, self.shape, *entry), load_case=self.loading.case_name(entry))
            for entry in self.loading.entries
        ]

    @cached_property
    def support_groups(self) -> list[SupportGroup]:
        """Collective on first use."""
        return support_groups(self.discretisation, self.loading)

    def stress_zz(
        self, stresses: np.ndarray, cells: np.ndarray, points: np.ndarray, conducted: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """[k, ...]: plane strain's sigma_zz, and zero in any other plane problem. It is not collective.

        `stresses[k, ..., 2, 2]` are the physical ones at `points[k, ..., axis]` in the cells `cells[k]`, and
        `conducted[k, ...]` is the temperature from the heat problems there.
        """
        labels = self.domain.cell_labels[cells]
        result, temperatures = np.zeros((2, *stresses.shape[:-2]))
        temperatures += conducted
        for term in self.source.temperatures:
            rows = term.covers(labels)
            temperatures[rows] += term.datum(points[rows])
        of_cell = self.model.materials.of_label[labels]
        for index, material in enumerate(self.materials):
            if material.zz_by_stress is not None:
                own = of_cell == index
                elastic = np.tensordot(stresses[own], material.zz_by_stress, 2)
                result[own] = elastic + material.zz_by_temperature * temperatures[own]
        return result

    @property
    def fingerprint(self) -> str:
        """Changes with the equation, the materials, the data or the quantities, but not with mesh or tolerances.

        Checkpoints of format 1 store it, so what it gives for a released kind of problem must never change.
        """
        laws = [(material.parameters, material.softness, material.has_pressure) for material in self.materials]
        # A mean's weight holds a measured area, whose last digits depend on the mesh.
        goals = [quantity.fingerprint for quantity in self.quantities]
        weights = [(q.name, self.adjoint_sources[q.name].fingerprint) for q in self.quantities if hasattr(q, "g")]
        loading = self.loading
        data = loading.whole.fingerprint
        if loading.names:
            data += [(name, source.fingerprint) for name, source in loading.elementary.items()]
            data += [(case.name, case.factors.tolist()) for case in loading.cases]
        data += [(name, heat.fingerprint) for name, heat in self.heat.items()]
        facts = self.equation, laws, self.model.materials.of_label.tolist(), data, goals, weights
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _material(self, dim: int, **keywords: Any) -> Material:
        raise NotImplementedError

    def _checked_material(self, dim: int, keywords: Any) -> Material:
        if not isinstance(keywords, Mapping):
            raise InputError(f"A material is a dictionary with the keys {', '.join(self.material_keys)}.")
        for key in keywords:
            if key not in self.material_keys:
                hint = suggest(str(key), self.material_keys) or f" A material has: {', '.join(self.material_keys)}."
                raise InputError(f'{type(self).__name__} has no keyword "{key}".{hint}')
        return self._material(dim, **keywords)

    def _resolve(self, domain: Domain) -> None:
        """Turn what the user stated into the model, the loading and the adjoints' data on this mesh."""
        domain.require_unmoved()
        domain, found = with_selections(domain, self._selectors)
        self.heat = {name: heat if heat.domain is domain else heat.on(domain) for name, heat in self.heat.items()}
        selection = Selection(domain)
        law_of = partial(self._checked_material, domain.dim)
        materials = assign_materials(selection, self._regional, self._default, law_of)
        self.loading = loading = Loading.of(selection, self.shape, self.is_symmetric, materials, self._stated_loading)
        self.load_case = loading.cases[0]
        self.model = Model(domain, self.equation, self.shape, self.is_symmetric, materials, loading.whole.supports)
        self._projected = {}

        # A `Where` that an earlier mesh has resolved keeps its warnings, but does not issue them again.
        self._where_warnings = self._where_warnings | found
        tilted = tilt_warnings(domain, loading.whole.values)
        _issue([*(text for texts in found.values() for text in texts), *tilted])
        self.adjoint_sources, self.point_quantities = adjoint_data(
            self.quantities, self.discretisation, selection, loading
        )
        self._require_well_posed()
        floating = floating_warnings(self.discretisation)
        _issue(floating)
        self.warnings = [*(text for texts in self._where_warnings.values() for text in texts), *tilted, *floating]

    @property
    def _selectors(self) -> list[Any]:
        """Of the boundary."""
        of_conditions = [selector for selector, _ in self._stated_loading.conditions]
        of_heat = [selector for heat in self.heat.values() for selector in heat._selectors]
        return of_conditions + [quantity.on for quantity in self.quantities] + of_heat

    def _require_well_posed(self) -> None:
        discretisation = self.discretisation
        for case in self.loading.cases:
            with in_load_case(case.name):
                require_representable(discretisation, case.source)
        require_clear_supports(discretisation)
        if discretisation.has_pressure:
            require_clear_outlets(discretisation)
        # Projecting is what finds data that are not finite or do not balance.
        self.projected_data(ON_CHORDS if self.domain.curved is None else DEGREES[USUAL])
        require_moderate_contrast(discretisation)


def require_problem(problem: Any) -> None:
    require_type(problem, Problem, "The first argument", "a problem, such as Poisson(domain, ...)")


def _issue(texts: Sequence[str]) -> None:
    for text in texts:
        warnings.warn(text, HypercircleWarning, stacklevel=4)


def snapshot(given: Any) -> Any:
    """A copy in which each function keeps the answer of its first call, since it may read a loop's variable."""
    if isinstance(given, list | tuple):
        return (list if isinstance(given, list) else tuple)(map(snapshot, given))
    if isinstance(given, Mapping):
        return {key: snapshot(value) for key, value in given.items()}
    if isinstance(given, Condition | Load | Quantity):
        return replace(given, **{field.name: snapshot(getattr(given, field.name)) for field in fields(given)})
    if isinstance(given, np.ndarray):
        return given.copy()
    if callable(given) and not isinstance(given, ufl.core.expr.Expr | Datum | type):
        return cache(given)
    return given
