"""Plans each next step from the last one's errors, and makes its mesh."""

import math
from typing import NamedTuple

import numpy as np

from hypercircle.adapt.demands import JointDemand
from hypercircle.adapt.depths import InnermostCells
from hypercircle.adapt.hp import FURTHEST, Forecast, Limits, share_for
from hypercircle.adapt.layering import Layering
from hypercircle.adapt.marking import mark
from hypercircle.adapt.result import Restart
from hypercircle.adapt.rows import case_rows, heat_rows
from hypercircle.adapt.settings import Settings
from hypercircle.degrees import USUAL
from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.bisection import sparingly
from hypercircle.mesh.refinement import by_plaza
from hypercircle.points.balls import cells_at
from hypercircle.runtime.parallel import anywhere

# A step that changes nothing else refines at least this share of the squared error, or it would be wasted.
LEAST_THETA = 0.2


class Plan(NamedTuple):
    """For the next step. `Result` describes these."""

    marked: np.ndarray
    bisected: np.ndarray
    depths: np.ndarray | None = None
    next_degree: int | None = None


def _plan(split: np.ndarray, bisected: np.ndarray) -> Plan:
    """For the cells that are to be split, and those for which a bisection would do."""
    return Plan(split | bisected, bisected & ~split)


def _has_a_loaded_facet(problem: Problem) -> np.ndarray:
    """[owned cell], in any load case."""
    loads = problem.loading.whole
    labels = [label for term in (*loads.fluxes, *loads.pressures) for label in term.labels]
    topology = problem.domain.topology
    return (np.isin(problem.domain.facet_labels, labels) & topology.on_boundary).any(axis=1)[: topology.cells.owned]


class Planner:
    """For one run. Its methods are collective."""

    def __init__(self, settings: Settings, lays_layers: bool) -> None:
        self._settings = settings
        self._lays_layers = lays_layers
        self._last_layering: Layering | None = None

    def plan(self, problem: Problem, demand: JointDemand, degrees: range, stride: float = 1.0) -> Plan:
        """A step at one of the `degrees`, of which the first is the last step's. A `stride` below one shortens it."""
        split, bisected = demand.for_points()
        if not demand.goes_by_errors:
            return _plan(split, bisected)
        if demand.is_smooth:
            # Refinement makes no new singular edge, so a part without any is surveyed only once.
            ridges = self._layering(problem).ridges if self._lays_layers else None
            self._lays_layers = ridges is not None and anywhere(problem.domain.comm, np.isfinite(ridges.at_vertices))
            if self._lays_layers or len(degrees) > 1:
                return self._by_forecast(problem, demand, split, bisected, degrees, stride)
        by_errors = self._marked(problem, demand, demand.errors.total, self._settings.theta)
        return _plan(split | by_errors, bisected)

    def _by_forecast(
        self,
        problem: Problem,
        demand: JointDemand,
        split: np.ndarray,
        bisected: np.ndarray,
        degrees: range,
        stride: float,
    ) -> Plan:
        """Beside the cells that the points and peaks want `split` or `bisected`."""
        comm = problem.domain.comm
        layering = self._layering(problem)
        innermost = InnermostCells(layering, demand.errors_at_corners) if self._lays_layers else None
        limits = Limits(degrees, self._settings.max_dofs, share=stride * self._settings.theta)
        gain = min(demand.gain, FURTHEST) ** stride
        choice = Forecast(problem.model, demand.errors, innermost, gain, limits).cheapest()
        is_raised = choice.degree > degrees[0]
        is_deepened = choice.depths is not None and anywhere(comm, choice.depths > layering.layers.depths)
        if not (is_raised or is_deepened):
            choice = choice._replace(share=max(choice.share, stride * LEAST_THETA))
        by_errors = self._marked(problem, demand, choice.left, choice.share)
        halved = np.zeros_like(by_errors)
        if innermost and problem.domain.dim == 3:
            # Beside layers the error is smooth, and eight cells for one would lower it far more than the layers' own.
            halved = by_errors & ~innermost.near
            # But a bisection may leave a loaded facet whole, and its flatter cells have a larger oscillation.
            halved &= demand.is_mostly_gap | ~_has_a_loaded_facet(problem)
        plan = _plan(split | (by_errors & ~halved), bisected | halved)
        return plan._replace(depths=choice.depths, next_degree=choice.degree if is_raised else None)

    def refined(self, problem: Problem, restart: Restart, degree: int) -> tuple[Problem, np.ndarray]:
        """The problem and the guess for the step that the `restart` plans, at this `degree`."""
        layering = self._layering(problem)
        splitter = sparingly if degree > USUAL else by_plaza
        depths = restart.depths if self._lays_layers else np.zeros_like(layering.layers.depths)
        domain, guess = layering.refined(restart.marked, restart.fields, restart.bisected, depths, splitter)
        # A fit that has not settled needs its cells halved several times, and a solve between each two would be wasted.
        rows = *case_rows(restart.history[-1]).values(), *heat_rows(restart.history[-1]).values()
        entries = (entry for row in rows for entry in row["quantities"].values())
        places = [place for entry in entries for place in entry.get("unsettled", ())]
        if places and self._settings.marking != "uniform":
            domain, guess = Layering(problem.on_refined(domain)).refined(cells_at(domain, places), guess)
        return problem.on_refined(domain), guess

    def _marked(self, problem: Problem, demand: JointDemand, errors: np.ndarray, share: float) -> np.ndarray:
        """The cells that hold this `share` of the squared `errors`.

        Each load case marks for itself. Otherwise one whose error lies in a few cells would keep the others waiting.
        """
        settings = self._settings
        marked = np.zeros(len(errors), dtype=bool)
        for own, gain in demand.parts() if share else ():
            theta = settings.theta
            if settings.marking == "dorfler":
                theta = min(theta, share, math.inf if gain == demand.gain else share_for(gain))
            marked |= mark(np.sqrt(own * errors), settings.marking, theta, problem.domain.comm)
        return marked

    def _layering(self, problem: Problem) -> Layering:
        """The same one for the same problem, so that its corners are surveyed once."""
        if self._last_layering is None or self._last_layering.problem is not problem:
            self._last_layering = Layering(problem)
        return self._last_layering
