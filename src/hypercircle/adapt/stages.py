"""The stages of a step, for a user's own loop. All are collective.

There are two ways to the pair. On straight cells at degree 2, it is reconstructed from a Crouzeix-Raviart solution and
then tightened. Anywhere else, v and tau each come from a Galerkin solve, and there is nothing left to tighten.
"""

from typing import Any, TypeVar

import numpy as np

from hypercircle.crouzeix_raviart import solution as crouzeix_raviart
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.estimator import true_error as against_exact
from hypercircle.estimator.certificate import Certificate, certificate_of
from hypercircle.estimator.crouzeix_raviart_pairs import measure
from hypercircle.estimator.galerkin_pairs import measure_galerkin
from hypercircle.galerkin.solution import GalerkinPairs, GalerkinSolution, solve_dual, solve_primal
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.mesh.refinement import refine_domain
from hypercircle.points.stages import with_fits, with_points
from hypercircle.reconstruction import reconstruction as local
from hypercircle.runtime.errors import InputError, require_type
from hypercircle.runtime.parallel import anywhere

DEGREES = (2, 3)

Solution = crouzeix_raviart.Solution | GalerkinSolution
Reconstruction = local.Reconstruction | GalerkinPairs


def is_crouzeix_raviart(problem: Problem, degree: int) -> bool:
    """Whether the pair comes from a Crouzeix-Raviart solution."""
    return degree == 2 and problem.is_classical and problem.domain.curved is None


def solve_discrete(
    problem: Problem, guess: np.ndarray | None = None, solver: Solver | None = None, *, degree: int = 2
) -> Solution:
    """Solve on the problem's mesh, for a pair of that `degree`. Crouzeix-Raviart starts from the `guess` of `refine`.

    Raises `SolverError` if the linear solver does not converge.
    """
    require_problem(problem)
    require_solver(solver)
    if not is_degree(degree):
        raise InputError(f"degree must be 2 or 3, not {degree!r:.60}.")
    problem = problem.stated
    if is_crouzeix_raviart(problem, degree):
        return crouzeix_raviart.solve_discrete(problem, guess, solver)
    return solve_primal(problem, int(degree), solver or Solver(), with_fits)


def is_degree(degree: Any) -> bool:
    return isinstance(degree, int | float | np.number) and degree in DEGREES


def reconstruct(solution: Solution, method: str = "certified") -> Reconstruction:
    """Build an admissible pair or, with "averaging", the paper's pair, which is on the chord cells of a curved mesh."""
    require_type(solution, Solution, "The solution", "what `solve_discrete` returns")
    local.check_method(method)
    if not isinstance(solution, GalerkinSolution):
        return local.reconstruct(solution, method)
    if method == "averaging":
        return local.reconstruct(crouzeix_raviart.solve_discrete(solution.problem, solver=solution.solver), method)
    return solve_dual(solution)


def tighten(reconstruction: Reconstruction, sweeps: int | None = None) -> Reconstruction:
    """Lower the gap by so many sweeps, or by as many as pay. The pair stays admissible."""
    return reconstruction if isinstance(reconstruction, GalerkinPairs) else local.tighten(reconstruction, sweeps)


def certify(reconstruction: Reconstruction) -> Certificate:
    """Measure the pair."""
    _require_reconstruction(reconstruction)
    if isinstance(reconstruction, GalerkinPairs):
        return with_points(certificate_of(measure_galerkin(reconstruction)), reconstruction)
    return certificate_of(measure(reconstruction))


def true_error(reconstruction: Reconstruction) -> dict[str, float]:
    """The energy errors against the problem's `exact` solution, as in summary.json."""
    _require_reconstruction(reconstruction)
    return against_exact.true_error(reconstruction)


def _require_reconstruction(reconstruction: object) -> None:
    require_type(reconstruction, Reconstruction, "The pair", "what `reconstruct` or `tighten` returns")


P = TypeVar("P", bound=Problem)


def refine(problem: P, marked: np.ndarray, solution: Solution | None = None) -> tuple[P, np.ndarray | None]:
    """Split the `marked` cells, a mask over the owned ones, and rebalance.

    Returns the problem on the new mesh and, if a solution is given, the guess for `solve_discrete` there.
    """
    require_problem(problem)
    topology, geometry, marked = problem.domain.topology, problem.domain.geometry, np.asarray(marked)
    if anywhere(topology.comm, marked.dtype != bool or marked.shape != (topology.cells.owned,)):
        raise InputError("marked must hold True or False for each cell that the rank owns, as `mark` returns it.")
    if solution is not None and not (isinstance(solution, Solution) and solution.problem.domain.topology is topology):
        raise InputError("The solution belongs to another mesh. Pass what `solve_discrete` gave for this problem.")
    fields = np.zeros((*geometry.corners.shape[:2], 1)) if solution is None else solution.fields
    domain, guess = refine_domain(problem.domain, marked, fields)
    return problem.on_refined(domain), None if solution is None else guess
