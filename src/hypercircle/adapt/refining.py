"""Moves a problem and its solution to a finer mesh."""

from typing import TypeVar

import numpy as np

from hypercircle.discrete.solution import Solution
from hypercircle.errors import InputError
from hypercircle.mesh.refinement import refine_domain
from hypercircle.parallel import anywhere
from hypercircle.problems.problem import Problem, require_problem

P = TypeVar("P", bound=Problem)


def refine(problem: P, marked: np.ndarray, solution: Solution | None = None) -> tuple[P, np.ndarray | None]:
    """Split the `marked` cells, a mask over the owned ones, and rebalance. Collective.

    Returns the problem on the new mesh and, if a solution is given, the guess for `solve_discrete` there.
    """
    require_problem(problem)
    skeleton, marked = problem.domain.skeleton, np.asarray(marked)
    if anywhere(skeleton.comm, marked.dtype != bool or marked.shape != (skeleton.cells.owned,)):
        raise InputError("marked must hold True or False for each cell that the rank owns, as `mark` returns it.")
    if solution is not None and not (isinstance(solution, Solution) and solution.problem.domain.skeleton is skeleton):
        raise InputError("The solution belongs to another mesh. Pass what `solve_discrete` gave for this problem.")
    fields = np.zeros((*skeleton.corners.shape[:2], 1)) if solution is None else solution.fields
    domain, guess = refine_domain(problem.domain, marked, fields)
    return problem.on_refined(domain), None if solution is None else guess
