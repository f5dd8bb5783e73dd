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
from hypercircle.auditing.distances import Distances, error_interval, radius
from hypercircle.auditing.findings import findings
from hypercircle.auditing.given import OTHER_MESH, GivenSolution, Placement, from_function, sum_by_number
from hypercircle.auditing.own_mesh import Symptoms
from hypercircle.auditing.weak_form import WeakForm
from hypercircle.degrees import DEGREES
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.estimator.certificate import Certificate
from hypercircle.estimator.formulas import Interval
from hypercircle.linalg.solver import Solver
from hypercircle.mesh.refinement import refine_domain
from hypercircle.methods.choice import galerkin_operator
from hypercircle.methods.galerkin.operator import galerkin_spaces
from hypercircle.methods.solution import solve_problem
from hypercircle.model.quantities import has_no_value
from hypercircle.points.stages import with_fits
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import anywhere, global_sum

DEFAULT_RTOL = 0.1
# Unless the user sets max_dofs, the copy may have this many times the unknowns of the first pair.
MOST_GROWTH = 4
MAPS_DIFFER = (
    "The cells have maps of degree {}, and those of the pair have degree 3, so the audit is only an estimate. "
    "For a guarantee, use a mesh of degree 3 or less."
)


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
        below, above = self.exact.lower - self.value, self.value - self.exact.upper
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
    """Enclose the energy error of `u`, a Lagrange function on the mesh that the problem's domain was made of.

    >>> lower, upper = audit(problem, u).error

    rtol, atol: on the half-width of that interval, relative to its centre or absolute. Those of quantities hold too.
    max_dofs, max_steps: limits on our own copy of the mesh. It is collective, and changes neither `u` nor its mesh.
    """
    require_problem(problem)
    options: dict[str, Any] = {
        "rtol": rtol,
        "atol": atol,
        "max_dofs": max_dofs,
        "max_steps": max_steps,
        "solver": solver,
    }
    result = enclose(problem, from_function(u), **options)
    for message in result.reference.history[-1]["warnings"]:
        warnings.warn(message, HypercircleWarning, stacklevel=2)
    return result


def enclose(
    problem: Problem, given: GivenSolution, on_step: Callable[[Audit], None] = lambda _: None, **options: Any
) -> Audit:
    """Collective. The options are those of `audit`."""
    settings = Settings(**{key: value for key, value in options.items() if value is not None})
    problem, placement = _placed(problem.stated, given)
    comm, values, components = problem.domain.comm, placement.values, placement.values.shape[2]
    map_degree, degree = _map_degree(problem), _pair_degree(problem, given)
    max_dofs = options.get("max_dofs") or max(settings.max_dofs, MOST_GROWTH * problem.model.unknowns(degree))
    criteria, numbers, symptoms = StoppingCriteria(problem, settings), placement.numbers, None
    history: list[dict[str, Any]] = []
    memory = MemoryLimit(comm)
    while True:
        start = time.monotonic()
        with galerkin_operator(problem, degree, settings.solver) as operator:
            solution = with_fits(solve_problem(operator, problem), history[-1]["quantities"] if history else {})
        pairs = reconstruct(solution)
        certificate, distances = certify(pairs), Distances.of(pairs.pair, values)
        if map_degree > degree:
            certificate = _doubted(certificate, MAPS_DIFFER.format(map_degree))
        symptoms = symptoms or Symptoms.of(pairs, values, given)
        error, row = error_interval(distances, certificate), history_row(pairs, certificate)
        hopeless = criteria.hopeless(certificate, history)
        shortfalls = criteria.shortfalls(row, certificate)
        shortfalls.pop(None, None)  # the tolerance is on the interval, and not on the bound
        shortfalls |= _shortfall(error, certificate, symptoms, settings)
        pursued = {name: short for name, short in shortfalls.items() if name not in hopeless}
        marking = StoppingCriteria(problem, replace(settings, theta=_theta(pursued)))
        marked, bisected = marking.marked(certificate, pursued)
        status = "limit" if shortfalls or any(map(has_no_value, row["quantities"].values())) else "converged"
        if (pursued or not certificate.resolved) and len(history) + 1 < settings.max_steps:
            # The number of the user's cell rides along as one more component.
            fields = np.concatenate([values, np.broadcast_to(numbers[:, None, None], (*values.shape[:2], 1))], axis=2)
            domain, fields = refine_domain(problem.domain, marked, fields, keep_maps=True, bisected=bisected)
            problem = problem.on_refined(domain)
            fits = problem.model.unknowns(degree) <= max_dofs and memory.allows(row, problem.dofs / row["dofs"])
            status = "running" if fits else "limit"
        row["audit"] = {**error._asdict(), "norm": distances.norm}
        row["seconds"] = {"audit": global_sum(comm, time.monotonic() - start, MPI.MAX)}
        history, owned = [*history, row], len(marked)
        result = Audit(
            status,
            error,
            distances.norm,
            certificate.guaranteed,
            np.sqrt(sum_by_number(comm, len(given.values), numbers[:owned], distances.on_cells**2)),
            radius(certificate) + certificate.oscillation * distances.has_strains + distances.to_centre.half_width,
            {
                name: Comparison(symptoms.quantities[name], exact, certificate.guarantees(name))
                for name, exact in certificate.quantities.items()
            },
            findings(error, certificate.norm, distances, symptoms, problem.materials),
            distances.scale,
            symptoms.rounding,
            symptoms.value_miss,
            Result(status, history, pairs, certificate, marked),
            distances.on_cells,
        )
        on_step(result)
        if status != "running":
            return result
        values, numbers = fields[..., :components], np.rint(fields[:, 0, components]).astype(np.int64)
        del result, pairs, solution, operator


def misfit_of(problem: Problem, given: GivenSolution) -> float:
    """How far the solution is from solving the problem on its own mesh, as a share of its size. Collective."""
    problem, placement = _placed(problem.stated, given)
    degree = DEGREES[_pair_degree(problem, given)]
    data = problem.projected_data(degree)[0]
    return WeakForm(galerkin_spaces(problem.model, degree), data, placement.values).misfit()


def _map_degree(problem: Problem) -> int:
    return 1 if problem.domain.curved is None else problem.domain.curved.degree


def _pair_degree(problem: Problem, given: GivenSolution) -> int:
    return 2 if given.degree == 1 and _map_degree(problem) <= 2 and not problem.point_quantities else 3


def _placed(problem: Problem, given: GivenSolution) -> tuple[Problem, Placement]:
    """The problem on the given solution's own shape, and that solution on its cells."""
    components = problem.shape[0] if problem.shape else 1
    placement = Placement(given, problem.domain)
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


def _shortfall(error: Interval, certificate: Certificate, symptoms: Symptoms, settings: Settings) -> dict[Any, float]:
    """The half-width over its tolerance, if that does not hold. An error of mere round-off needs no narrowing."""
    allowed = max((settings.rtol or 0) * error.centre, settings.atol or 0)
    if error.half_width <= allowed or error.upper <= max(NO_BOUND * certificate.noise, symptoms.rounding):
        return {}
    return {None: min(error.half_width / allowed, 1e3) if allowed else 1e3}


def _theta(shortfalls: dict[Any, float]) -> float:
    """Every step pays for all of the user's mesh, so mark enough to be done in one."""
    return float(np.clip(1.5 * (1 - 1 / shortfalls.get(None, 1.0)), 0.5, 0.9))


def _doubted(certificate: Certificate, reason: str) -> Certificate:
    estimated = {name: interval.half_width for name, interval in certificate.quantities.items()}
    return replace(certificate, guaranteed=False, warnings=(*certificate.warnings, reason), estimated=estimated)
