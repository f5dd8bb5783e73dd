"""Refines a copy of another solver's mesh until the pair on it encloses that solver's error narrowly enough."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from hypercircle.adapt.memory_limit import MemoryLimit
from hypercircle.adapt.result import Result, history_row
from hypercircle.adapt.settings import Settings
from hypercircle.adapt.stages import certify, reconstruct
from hypercircle.adapt.stopping import NO_BOUND, StoppingCriteria
from hypercircle.auditing.distances import Distances, error_interval, indicator_radius
from hypercircle.auditing.findings import findings
from hypercircle.auditing.given import OTHER_MESH, GivenSolution, Placement, from_function, sum_by_number
from hypercircle.auditing.own_mesh import Symptoms
from hypercircle.auditing.weak_form import WeakForm
from hypercircle.degrees import DEGREES, LOWEST, ON_QUARTIC_CELLS, USUAL, Degree
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.estimator.certificate import Certificate
from hypercircle.estimator.formulas import Interval
from hypercircle.linalg.solver import Solver
from hypercircle.mesh.refinement import refine_domain
from hypercircle.methods.choice import galerkin_operator
from hypercircle.methods.galerkin.operator import galerkin_spaces
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.methods.solution import solve_problem
from hypercircle.model.quantities import PressureDrop, has_no_value
from hypercircle.points.stages import with_fits
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import anywhere, global_sum

DEFAULT_RTOL = 0.1
# Unless the user sets max_dofs, the copy may have this many times the unknowns of the first pair.
MOST_GROWTH = 4
# A half-width counts as at most this many times its tolerance, as a bound does in `StoppingCriteria`.
MOST_SHORTFALL = 1e3
# Dörfler's theta is this multiple of the share of the half-width that has to go, within these limits.
THETA_MARGIN = 1.5
THETA_LIMITS = (0.5, 0.9)
MAPS_DIFFER = (
    "The cells have maps of degree {}, and those of the pair have degree 4, so the audit is only an estimate. "
    "For a guarantee, use a mesh of degree 4 or less."
)

# Half-width over tolerance, where that does not hold: by quantity, and under None for the energy error.
Shortfalls = dict[str | None, float]


@dataclass(frozen=True)
class Comparison:
    """The given solution's `value` of a quantity, beside the interval that holds the exact one."""

    value: float | None  # None if it would need the solver's pressure
    exact: Interval
    guaranteed: bool = False  # whether that interval is

    @property
    def error(self) -> Interval | None:
        """How far off the value is, at least and at most."""
        if self.value is None:
            return None
        below = self.exact.lower - self.value
        above = self.value - self.exact.upper
        return Interval(max(below, above, 0.0), -min(below, above))


@dataclass(frozen=True)
class Audit:
    """If `guaranteed`, the energy norm of the given solution's error lies in `error`."""

    status: str  # "running", "converged" or "limit"
    error: Interval
    norm: float  # the given solution's energy norm
    guaranteed: bool
    # The error on each of the solution's own cells that this rank owns. Over any set of cells, the root of the sum of
    # their squares is within `radius` of the true error there.
    indicators: np.ndarray
    radius: float
    quantities: dict[str, Comparison]
    findings: dict[str, str]  # what has probably gone wrong, by kind
    scale: float  # the multiple of the given solution that fits best
    rounding: float  # estimates the error that the rounding of its numbers would give alone
    value_miss: float  # its largest distance from a prescribed value, at the vertices
    reference: Result  # our own solution, on the refined copy of the mesh
    on_reference: np.ndarray = field(repr=False)  # the `indicators` on the owned cells of that copy

    @property
    def relative_error(self) -> Interval:
        """Over the given solution's norm."""
        return Interval(*(end / self.norm if self.norm else np.inf if end else 0.0 for end in self.error))


def audit(
    problem: Problem,
    u: dolfinx.fem.Function,
    *,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    max_dofs: int | None = None,
    max_steps: int = 50,
    solver: Solver | None = None,
) -> Audit:
    """Enclose the energy error of another solver's solution. Collective.

    >>> lower, upper = audit(problem, u).error

    Args:
        problem: What that solver was given. The tolerances of its quantities hold too.
        u: A continuous Lagrange function on the mesh that the problem's domain was made of. Neither is changed.
        rtol: On the interval's half-width, relative to its centre.
        atol: On that half-width itself. One of the two must hold.
        max_dofs: The limit on our refined copy of the mesh. By default 2,000,000, or four times the first step's if
            that is more.
        max_steps: The limit on the number of solves.
        solver: By default, `Solver()`.
    """
    require_problem(problem)
    given = from_function(u)
    result = enclose(problem, given, rtol=rtol, atol=atol, max_dofs=max_dofs, max_steps=max_steps, solver=solver)
    for message in result.reference.history[-1]["warnings"]:
        warnings.warn(message, HypercircleWarning, stacklevel=2)
    return result


def enclose(
    problem: Problem, given: GivenSolution, on_step: Callable[[Audit], None] = lambda _: None, **options: Any
) -> Audit:
    """Collective. The options are those of `audit`."""
    settings = Settings(**{key: value for key, value in options.items() if value is not None})
    problem, placement = _placed(problem.stated, given)
    degree = _pair_degree(problem, given)
    max_dofs = options.get("max_dofs") or max(settings.max_dofs, MOST_GROWTH * problem.model.unknowns(degree.fields))
    run = _Run(
        copy=_Copy(problem, placement.values, placement.numbers),
        given=given,
        placement=placement,
        degree=degree,
        settings=replace(settings, max_dofs=max_dofs),
    )
    while True:
        result = run.step()
        on_step(result)
        if result.status != "running":
            return result
        del result  # its pairs would stay in memory during the next solve


@dataclass(frozen=True)
class _Copy:
    """The problem on our copy of the mesh, with the given solution on that copy's owned and ghost cells."""

    problem: Problem
    values: np.ndarray  # [cell, node, component]
    numbers: np.ndarray  # [cell]: that of the given cell in which it lies

    def refined(self, marked: np.ndarray, bisected: np.ndarray) -> "_Copy":
        """The given solution stays the same function. The numbers ride along as one more component. Collective."""
        numbers = np.broadcast_to(self.numbers[:, None, None], (*self.values.shape[:2], 1))
        fields = np.concatenate([self.values, numbers], axis=2)
        domain, fields = refine_domain(self.problem.domain, marked, fields, keep_maps=True, bisected=bisected)
        return _Copy(
            problem=self.problem.on_refined(domain),
            values=fields[..., :-1],
            numbers=np.rint(fields[:, 0, -1]).astype(np.int64),
        )


class _Run:
    """What the steps of one audit share. Making one is collective, and so are its methods."""

    def __init__(
        self, copy: _Copy, given: GivenSolution, placement: Placement, degree: Degree, settings: Settings
    ) -> None:
        self._copy = copy
        self._given = given
        self._placement = placement
        self._degree = degree
        self._settings = settings
        self._comm = copy.problem.domain.comm
        self._criteria = StoppingCriteria(copy.problem, settings)
        self._memory = MemoryLimit(self._comm)
        self._history: list[dict[str, Any]] = []
        self._symptoms: Symptoms | None = None  # of the first step, which is on the given cells

    def step(self) -> Audit:
        """Solve, enclose, mark, and refine the copy for the next step if one is to come."""
        start = time.monotonic()
        copy = self._copy
        pairs = self._pairs()
        certificate = self._certificate(pairs)
        distances = Distances.of(pairs.pair, copy.values)
        error = error_interval(distances, certificate)
        symptoms = self._symptoms = self._symptoms or Symptoms.of(pairs, self._placement, self._given)
        row = history_row(pairs, certificate)

        shortfalls = self._criteria.shortfalls(row, certificate)
        shortfalls.pop(None, None)  # the tolerance is on the interval, and not on the bound
        shortfalls |= _shortfall(error, certificate, symptoms, self._settings)
        hopeless = self._criteria.hopeless(certificate, self._history)
        pursued = {name: shortfall for name, shortfall in shortfalls.items() if name not in hopeless}
        marked, bisected = self._marked(certificate, pursued)

        if (pursued or not certificate.resolved) and len(self._history) + 1 < self._settings.max_steps:
            self._copy = copy.refined(marked, bisected)
            status = "running" if self._allows(self._copy.problem, row) else "limit"
        else:
            status = "limit" if shortfalls or any(map(has_no_value, row["quantities"].values())) else "converged"

        row["audit"] = {**error._asdict(), "norm": distances.norm}
        row["seconds"] = {"audit": global_sum(self._comm, time.monotonic() - start, MPI.MAX)}
        self._history = [*self._history, row]
        return Audit(
            status=status,
            error=error,
            norm=distances.norm,
            guaranteed=certificate.guaranteed,
            indicators=self._on_given_cells(copy, distances.on_cells),
            radius=indicator_radius(distances, certificate),
            quantities=_comparisons(copy.problem, symptoms, distances.norm, certificate),
            findings=findings(error, certificate.norm, distances, symptoms, copy.problem.materials),
            scale=distances.scale,
            rounding=symptoms.rounding,
            value_miss=symptoms.value_miss,
            reference=Result(status, self._history, pairs, certificate, marked),
            on_reference=distances.on_cells,
        )

    def _pairs(self) -> Reconstruction:
        problem = self._copy.problem
        last_quantities = self._history[-1]["quantities"] if self._history else {}
        with galerkin_operator(problem, self._degree, self._settings.solver) as operator:
            solution = with_fits(solve_problem(operator, problem), {None: last_quantities})
        return reconstruct(solution)

    def _certificate(self, pairs: Reconstruction) -> Certificate:
        certificate = certify(pairs)
        map_degree = _map_degree(self._copy.problem)
        return (
            certificate.doubted(MAPS_DIFFER.format(map_degree)) if map_degree > self._degree.geometry else certificate
        )

    def _marked(self, certificate: Certificate, pursued: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
        """The cells to refine, and those of them for which a bisection will do."""
        settings = replace(self._settings, theta=_theta(pursued))
        return StoppingCriteria(self._copy.problem, settings).marked(certificate, pursued)

    def _allows(self, refined: Problem, row: dict[str, Any]) -> bool:
        """Whether the limits on the unknowns and the memory allow a step on this problem, after the row's."""
        if refined.model.unknowns(self._degree.fields) > self._settings.max_dofs:
            return False
        work = row["cells"] * self._degree.work(refined.domain.dim)
        return self._memory.allows(row, refined.dofs / row["dofs"], work)

    def _on_given_cells(self, copy: _Copy, on_cells: np.ndarray) -> np.ndarray:
        """Norms on the copy's owned cells add up in squares to those on the given cells."""
        numbers = copy.numbers[: len(on_cells)]
        return np.sqrt(sum_by_number(self._comm, len(self._given.values), numbers, on_cells**2))


def misfit_of(problem: Problem, given: GivenSolution) -> float:
    """How far the solution is from solving the problem on its own mesh, as a share of its size. Collective."""
    problem, placement = _placed(problem.stated, given)
    degree = _pair_degree(problem, given)
    data = problem.projected_data(degree)[0]
    return WeakForm(galerkin_spaces(problem.model, degree), data, placement).misfit()


def _map_degree(problem: Problem) -> int:
    return 1 if problem.domain.curved is None else problem.domain.curved.degree


def _pair_degree(problem: Problem, given: GivenSolution) -> Degree:
    """The pair must have the given cells. The lowest will do for a linear solution, with no points or peaks."""
    if _map_degree(problem) > DEGREES[USUAL].geometry:
        return ON_QUARTIC_CELLS
    is_enough = given.order == 1 and _map_degree(problem) <= DEGREES[LOWEST].geometry and not problem.point_quantities
    return DEGREES[LOWEST if is_enough else USUAL]


def _placed(problem: Problem, given: GivenSolution) -> tuple[Problem, Placement]:
    """The problem on the given solution's own shape, and that solution on its cells."""
    problem.require_one_load("An audit")
    components = problem.shape[0] if problem.shape else 1
    placement = Placement.of(given, problem.domain)
    if given.values.shape[2] != components:
        raise InputError(
            f"The solution has {given.values.shape[2]} component(s), and that of this problem has {components}. "
            "Audit the displacement, the velocity or the scalar itself."
        )
    if anywhere(problem.domain.comm, ~np.isfinite(given.values)):
        raise InputError("The solution has values that are not finite. Check that its solver converged.")
    if placement.has_same_shape:
        return problem, placement
    if given.map_degree > 1:
        raise InputError(OTHER_MESH)
    message = "The solution lives on straight cells, so it is audited on those, and not on the domain's curves."
    warnings.warn(message, HypercircleWarning, stacklevel=4)
    return problem.on(problem.domain.straightened()), placement


def _comparisons(problem: Problem, symptoms: Symptoms, norm: float, certificate: Certificate) -> dict[str, Comparison]:
    """For a pressure drop the `symptoms` have the flow. The given solution's power is the square of its `norm`."""
    values = dict(symptoms.quantities)
    for name in (each.name for each in problem.quantities if isinstance(each, PressureDrop)):
        flow = values[name]
        values[name] = norm**2 / abs(flow) if flow else None
    return {
        name: Comparison(value=values[name], exact=exact, guaranteed=certificate.guarantees(name))
        for name, exact in certificate.quantities.items()
    }


def _shortfall(error: Interval, certificate: Certificate, symptoms: Symptoms, settings: Settings) -> Shortfalls:
    """That of the energy error, if it has one. An error of mere round-off needs no narrowing."""
    allowed = max((settings.rtol or 0) * error.centre, settings.atol or 0)
    round_off = max(NO_BOUND * certificate.noise, symptoms.rounding)
    if error.half_width <= allowed or error.upper <= round_off:
        return {}
    return {None: min(error.half_width / allowed, MOST_SHORTFALL) if allowed else MOST_SHORTFALL}


def _theta(shortfalls: Shortfalls) -> float:
    """Every step pays for all of the user's mesh, so mark enough to be done in one."""
    excess = 1 - 1 / shortfalls.get(None, 1.0)
    return float(np.clip(THETA_MARGIN * excess, *THETA_LIMITS))
