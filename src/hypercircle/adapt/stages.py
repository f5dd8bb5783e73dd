"""The stages of a step, for a user's own loop. All are collective, and none asks which method it is in."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from hypercircle import degrees
from hypercircle.adapt.depths import even_depths
from hypercircle.adapt.heat import HeatErrors, heat_errors, heat_pairs, solved
from hypercircle.adapt.layering import Layering
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.estimator import true_error as against_exact
from hypercircle.estimator.certificate import Certificate, certificate_of, with_load_cases
from hypercircle.estimator.measuring import MeasuredPairs
from hypercircle.estimator.pressure_drop import with_pressure_drops
from hypercircle.estimator.temperature import with_temperature_errors
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.methods.choice import operator_for
from hypercircle.methods.reconstruction import Reconstruction, check_estimator
from hypercircle.methods.solution import Solution, solve_problem
from hypercircle.points.stages import with_points
from hypercircle.runtime.errors import InputError, in_load_case, is_number, require_type
from hypercircle.runtime.parallel import anywhere

P = TypeVar("P", bound=Problem)


def solve_discrete(
    problem: Problem, guess: np.ndarray | None = None, solver: Solver | None = None, *, degree: int = 2
) -> Solution:
    """Solve for the loads and for each quantity's adjoint. Raises `SolverError` if that does not converge.

    Args:
        problem: On the mesh to solve on.
        guess: The one that `refine` gave with this problem. The solver starts from it.
        solver: By default, `Solver()`.
        degree: Of the pair that is to follow.
    """
    require_problem(problem)
    require_solver(solver)
    if not degrees.is_degree(degree):
        raise InputError(f"degree must be {degrees.in_words()}, not {degree!r:.60}.")
    with operator_for(problem.stated, int(degree), solver) as operator:
        solution = solved(operator, problem.stated, guess)
        solution.release()
    return solution


def reconstruct(solution: Solution, method: str = "certified") -> Reconstruction:
    """Build the pairs.

    Args:
        solution: From `solve_discrete`.
        method: "certified" for an admissible pair, or "averaging" for the paper's, which is on the chord cells.
    """
    require_type(solution, Solution, "The solution", "what `solve_discrete` returns")
    check_estimator(method)
    if method not in solution.operator.estimators:
        with operator_for(solution.problem, solver=solution.operator.solver, estimator=method) as operator:
            solution = solve_problem(operator, solution.problem)
    with solution.operator as operator:
        pairs = operator.pairs(solution.iterates, method)
    return Reconstruction(solution, method, pairs, heat_pairs(solution, pairs))


def tighten(reconstruction: Reconstruction, sweeps: int | None = None) -> Reconstruction:
    """Lower the gap. The pair stays admissible, and the best one of its degree stays as it is.

    Args:
        reconstruction: From `reconstruct`, or from an earlier call.
        sweeps: How many; by default as many as pay.
    """
    _require_reconstruction(reconstruction)
    if reconstruction.method != "certified":
        raise InputError('Only the "certified" pair can be tightened. Use that method, or leave the sweeps out.')
    with reconstruction.solution.operator as operator:
        pairs = operator.tighten(reconstruction.pairs, sweeps)
    return reconstruction if pairs is reconstruction.pairs else replace(reconstruction, pairs=pairs)


def certify(reconstruction: Reconstruction) -> Certificate:
    """Measure the pairs of a `reconstruction`, and give the bound, the intervals and the indicators."""
    _require_reconstruction(reconstruction)
    problem = reconstruction.solution.problem
    of_heat = {name: MeasuredPairs(pairs) for name, pairs in reconstruction.heat.items()}
    heat = {name: _certificate(pairs, of_heat[name], {}) for name, pairs in reconstruction.heat.items()}
    errors = heat_errors(reconstruction, of_heat)
    measured = MeasuredPairs(reconstruction)
    by_case = {
        case.name: _certificate(reconstruction.in_case(case), measured, errors) for case in problem.loading.cases
    }
    own = replace(by_case[problem.load_case.name], heat=heat)
    load_cases = {name: certificate for name, certificate in by_case.items() if name is not None}
    return with_load_cases(own, load_cases) if load_cases else own


def _certificate(pairs: Reconstruction, measured: MeasuredPairs, errors: HeatErrors) -> Certificate:
    """Of one load case."""
    problem = pairs.solution.problem
    with in_load_case(problem.load_case.name):
        linear = with_temperature_errors(certificate_of(measured.in_case(problem)), problem, errors)
        return with_points(with_pressure_drops(linear, pairs), pairs)


def true_error(reconstruction: Reconstruction) -> dict[str, float]:
    """The energy errors of a `reconstruction` against its problem's `exact` solution, as in summary.json."""
    _require_reconstruction(reconstruction)
    return against_exact.true_error(reconstruction)


def refine(
    problem: P, marked: np.ndarray, solution: Solution | None = None, *, layers: int | None = None
) -> tuple[P, np.ndarray | None]:
    """Split some cells and rebalance. Returns the problem on the new mesh, and the guess for `solve_discrete` there.

    Args:
        problem: It stays as it is.
        marked: A mask over the owned cells, as `mark` gives it.
        solution: On the old mesh. Without one, the guess is None.
        layers: So many are laid at each singular edge or corner that has room for them. By default they stay.
            Under layers, a mark counts for the whole cell that they were cut from, and others may be split to suit.
    """
    require_problem(problem)
    topology = problem.domain.topology
    marked = np.asarray(marked)
    if anywhere(topology.comm, marked.dtype != bool or marked.shape != (topology.cells.owned,)):
        raise InputError("marked must hold True or False for each cell that the rank owns, as `mark` returns it.")
    if solution is not None and not (isinstance(solution, Solution) and solution.problem.domain.topology is topology):
        raise InputError("The solution belongs to another mesh. Pass what `solve_discrete` gave for this problem.")
    if layers is not None and not (is_number(layers) and layers >= 0 and layers % 1 == 0):
        raise InputError(f"layers must be a whole number from 0 up, not {layers!r:.60}.")
    fields = np.zeros((topology.cells.count, topology.dim + 1, 1)) if solution is None else solution.fields
    layering = Layering(problem)
    depths = None if layers is None else even_depths(layering, int(layers))
    domain, guess = layering.refined(marked, fields, depths=depths)
    return problem.on_refined(domain), None if solution is None else guess


def _require_reconstruction(reconstruction: object) -> None:
    require_type(reconstruction, Reconstruction, "The pair", "what `reconstruct` or `tighten` returns")
