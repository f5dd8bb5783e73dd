"""Heat before stress: the heat problems' part in each stage of a solid's step. All of it is collective."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from hypercircle.adapt.rows import Row, heat_rows, last_quantities
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import certificate_of
from hypercircle.estimator.heat_adjoints import heat_adjoint, temperature_weights
from hypercircle.estimator.measuring import MeasuredPairs
from hypercircle.estimator.temperature import HeatError
from hypercircle.methods.choice import heat_operator
from hypercircle.methods.operator import Operator
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.methods.solution import Solution, guesses_of_heat, solve_problem
from hypercircle.model.selection import Labels
from hypercircle.pair.fields import Pair
from hypercircle.points.stages import with_fits

HeatErrors = Mapping[tuple[str, Labels], HeatError]


def solved(operator: Operator, problem: Problem, guess: np.ndarray | None, last_row: Row | None = None) -> Solution:
    """Any heat problems, and then the `problem` under their temperatures, with all adjoints that need no pair.

    The operators stay set up, until the solution's `release`.
    """
    own_guess, guesses = guesses_of_heat(problem, guess)
    last_rows = heat_rows(last_row) if last_row else {}
    with ExitStack() as on_failure:
        heat = {}
        for name, of_heat in problem.heat.items():
            conducting = on_failure.enter_context(heat_operator(problem, name, operator))
            heat[name] = with_fits(
                solve_problem(conducting, of_heat, guesses[name]), last_quantities(last_rows.get(name))
            )
        if heat:
            temperatures = {name: solution.iterates[0].nodal_values() for name, solution in heat.items()}
            problem = problem.with_temperatures(temperatures)
        solution = with_fits(solve_problem(operator, problem, own_guess), last_quantities(last_row))
        on_failure.pop_all()
    return replace(solution, heat=heat)


def heat_pairs(solution: Solution, pairs: list[Pair]) -> dict[str, Reconstruction]:
    """Of each heat problem. Its last adjoints are for the solid's `pairs`: see `_adjoint_places`."""
    problem = solution.problem
    weights = temperature_weights(pairs) if solution.heat else []
    reconstructions = {}
    for name, heat in solution.heat.items():
        project = heat.spaces.project
        adjoints = [heat_adjoint(project, weight, labels) for labels in _regions(problem, name) for weight in weights]
        with heat.operator as operator:
            extended = heat.extended(heat.problem.with_adjoints(adjoints, project.degree))
            reconstructions[name] = Reconstruction(extended, "certified", operator.pairs(extended.iterates))
    return reconstructions


def heat_errors(reconstruction: Reconstruction, measured: Mapping[str, MeasuredPairs]) -> HeatErrors:
    """For each heat problem whose pairs are `measured`, and each region that it loads."""
    problem = reconstruction.solution.problem
    map_degree = reconstruction.solution.spaces.project.degree.geometry
    errors = {}
    for name, pairs in measured.items():
        for index, labels in enumerate(_regions(problem, name)):
            places = _adjoint_places(reconstruction, name, index)
            certificate = certificate_of(pairs.with_adjoints(np.ones(1), places))
            errors[name, labels] = HeatError.of(problem, name, labels, certificate, map_degree)
    return errors


def _regions(problem: Problem, name: str) -> list[Labels]:
    """Those that the heat problem with this `name` loads."""
    return [labels for heat, labels in problem.loading.whole.conducted_factors if heat == name]


def _adjoint_places(reconstruction: Reconstruction, name: str, region: int) -> dict[str, int]:
    """By the place of each of the solid's pairs, that of the heat problem's adjoint. A region's stand together."""
    solution = reconstruction.solution
    count = len(reconstruction.pairs)
    first = len(solution.heat[name].iterates) + region * count
    return {str(place): first + place for place in range(count)}
