"""The solves of a problem and of its quantities' adjoints, by any operator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import dolfinx
import numpy as np

from hypercircle.degrees import HIGHEST
from hypercircle.discretisation.problem import Problem
from hypercircle.discretisation.projected_data import ProjectedData, padded, zero
from hypercircle.fem.functions import function_from, space
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.methods.operator import Iterate, Operator
from hypercircle.methods.quadrature_dual_norm import DualNorm, quadrature_dual_norm
from hypercircle.pair.spaces import Spaces
from hypercircle.pair.superposition import weighted_sum
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import anywhere, global_max, global_sum

# Loads that differ from a multiple of the problem's by less than this share need no solve, but only a repair.
PROPORTIONAL = 1e-9


@dataclass
class Solution:
    """Of a problem's elementary loads, and then of each quantity's adjoint.

    Its fields are those of the problem's load case. Each is collective on first use.
    """

    problem: Problem
    operator: Operator
    iterates: list[Iterate]
    dual_norms: list[DualNorm]  # of the quadrature's error in each one's data
    heat: dict[str, "Solution"] = field(default_factory=dict)  # of the problem's heat problems

    @property
    def spaces(self) -> Spaces:
        return self.operator.spaces

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the problem itself."""
        return self.iterates[0].iterations

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The Crouzeix-Raviart field with the solution's facet means, prescribed values included."""
        means = self.superposed(lambda iterate: iterate.facet_means())
        return function_from(space(self.problem.domain, "CR", 1, self.problem.shape), means, "u")

    @cached_property
    def p(self) -> dolfinx.fem.Function:
        """The pressure's mean on each cell, and zero where the material has none."""
        pressure = self.superposed(lambda iterate: iterate.pressure)
        return function_from(space(self.problem.domain, "DG", 0), pressure[:, None], "p")

    def superposed(self, array_of: Callable[[Iterate], np.ndarray]) -> np.ndarray:
        """For the load case, an array that is linear in the iterate."""
        return weighted_sum(self.iterates, self.problem.load_case.factors, array_of)

    @property
    def fields(self) -> np.ndarray:
        """[cell, node, k]: the unknowns as polynomials on each cell, in the form of a guess.

        The adjoints of points are left out, since each step makes its own. Those of any heat problems come last.
        """
        columns = []
        for iterate in self.iterates[: _lasting_solves(self.problem)]:
            nodal = iterate.nodal_values()
            columns.append(nodal)
            if self.problem.discretisation.has_pressure:
                columns.append(np.broadcast_to(iterate.nodal_pressures(), nodal.shape[:2])[..., None])
        return np.concatenate([*columns, *(heat.fields for heat in self.heat.values())], axis=2)

    def release(self) -> None:
        """Free the matrices of all its operators."""
        for solution in (self, *self.heat.values()):
            solution.operator.release()

    def extended(self, problem: Problem, guesses: list[np.ndarray] | None = None) -> "Solution":
        """The solution of a `problem` that has these data and more, with a guess for each or for none. Collective."""
        operator = self.operator
        iterates = list(self.iterates)
        dual_norms = list(self.dual_norms)
        all_data = problem.projected_data(self.spaces.project.degree)
        for index in range(len(iterates), len(all_data)):
            data = all_data[index]
            imitation = _imitation(operator, data, iterates[: problem.load_count])
            iterates.append(
                imitation or operator.solve(data, guesses[index] if guesses else None, operator.solver.rtol)
            )
            dual_norms.append(quadrature_dual_norm(operator, data))
        return Solution(problem, operator, iterates, dual_norms)


def solve_problem(operator: Operator, problem: Problem, guess: np.ndarray | None = None) -> Solution:
    """Solve for the elementary loads and the linear quantities. The operator stays set up. Collective.

    Args:
        operator: Of the problem's model.
        problem: Has the loads.
        guess: An earlier solution's `fields`, on this mesh.
    """
    problem.domain.require_unmoved()
    return Solution(problem, operator, [], []).extended(problem, _by_load(operator, problem, guess))


def guesses_of_heat(
    problem: Problem, guess: np.ndarray | None
) -> tuple[np.ndarray | None, dict[str, np.ndarray | None]]:
    """An earlier solution's `fields`, parted into the problem's own and those of each of its heat problems."""
    if not problem.heat or guess is None or np.ndim(guess) != 3:
        return guess, dict.fromkeys(problem.heat)
    widths = [_lasting_solves(each) * _width(each) for each in (problem, *problem.heat.values())]
    own, *of_heat = np.split(np.asarray(guess), np.cumsum(widths[:-1]), axis=2)
    return own, dict(zip(problem.heat, of_heat, strict=True))


def _width(problem: Problem) -> int:
    """The columns that one solve has in a guess."""
    return problem.discretisation.components + problem.discretisation.has_pressure


def _lasting_solves(problem: Problem) -> int:
    """Those that every step has, so that the next one can start from them."""
    return problem.load_count + len(problem.adjoint_sources)


def _by_load(operator: Operator, problem: Problem, guess: np.ndarray | None) -> list[np.ndarray] | None:
    if guess is None:
        return None
    discretisation = problem.discretisation
    loads = _lasting_solves(problem)
    node_counts = [polynomial_count(discretisation.dim, degree) for degree in range(1, HIGHEST + 1)]
    shapes = [(discretisation.cell_count, nodes, loads * _width(problem)) for nodes in node_counts]
    if not anywhere(discretisation.comm, np.shape(guess) not in shapes):
        return np.split(guess, loads, axis=2)
    if operator.refuses_other_guesses:
        raise InputError("The guess belongs to another mesh or problem. Pass the one that came with this problem.")
    return None


def _imitation(operator: Operator, data: ProjectedData, loads: list[Iterate]) -> Iterate | None:
    """A multiple of one of the `loads`' iterates, if that will do for these `data`."""
    for place, load in enumerate(loads):
        if (multiple := _multiple_of(operator.spaces, data, load.data)) is not None:
            iterate = operator.imitate(data, load, multiple)
            iterate.original = place
            return iterate
    return None


def _multiple_of(spaces: Spaces, adjoint: ProjectedData, own: ProjectedData) -> float | None:
    """The ratio of an adjoint's loads to the problem's, if they have one, as for the sag under a load."""
    if not (_has_only_forces(adjoint) and _has_only_forces(own)) or (adjoint.f is None) != (own.f is None):
        return None
    comm = spaces.discretisation.comm
    free = spaces.discretisation.boundary.free_projectors
    no_force = zero(0, spaces.components)
    on_facets = _alike(adjoint.g.modes @ free, own.g.modes @ free)
    in_cells = _alike((adjoint.f or no_force).modes, (own.f or no_force).modes)
    a, b = np.concatenate([on_facets, in_cells], axis=1)
    ab, bb = global_sum(comm, [a @ b, b @ b])
    if bb > 0 and global_max(comm, np.abs(a - ab / bb * b)) <= PROPORTIONAL * global_max(comm, np.abs(a)):
        return float(ab / bb)
    return None


def _has_only_forces(data: ProjectedData) -> bool:
    prescribed = (*data.source.values, *data.source.ambients)
    has_others = data.F is not None or data.strains is not None or data.source.joints
    return not has_others and all(term.datum.is_zero for term in prescribed)


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two arrays of modes, as two rows of one length."""
    count = max(first.shape[1], second.shape[1])
    return np.array([padded(first, count).ravel(), padded(second, count).ravel()])
