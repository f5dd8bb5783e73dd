"""The adaptive loop."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hypercircle.adapt.demands import Demand, JointDemand, Tolerances
from hypercircle.adapt.heat import heat_pairs, solved
from hypercircle.adapt.memory_limit import RAN_OUT, MemoryLimit, note_lack_of_memory, without_lack_of_memory
from hypercircle.adapt.planning import Planner
from hypercircle.adapt.result import Restart, Result, contradictions, history_row
from hypercircle.adapt.rows import Row
from hypercircle.adapt.settings import Settings
from hypercircle.adapt.stages import certify, true_error
from hypercircle.degrees import DEGREES, LOWEST
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.methods.choice import operator_for
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.runtime import interruption
from hypercircle.runtime.errors import HypercircleWarning, InputError, is_out_of_memory, require_type, solvers_advice
from hypercircle.runtime.parallel import all_arrive, anywhere, global_sum
from hypercircle.runtime.watchdog import expendable

# Below this share of their distance from the origin, cells lose their shape to round-off.
SMALLEST_CELL = 1e-11
# Below this share of max_dofs, a step that would exceed them is planned again with half the stride, down to the least.
ROOM_FOR_A_STEP = 0.7
SHORTEST_STRIDE = 1 / 8
# A step is also shortened if it has more than these unknowns, and more than so many times the last one's.
# From that far, the forecast can overshoot several times.
DEAR_UNKNOWNS = 200_000
LONGEST_LEAP = 8
PATIENCE = 10.0  # seconds for which a rank that ran out of memory waits for the others to do so too


def solve(
    problem: Problem,
    *,
    on_step: Callable[[Result], None] | None = None,
    on_stage: Callable[[str], None] | None = None,
    restart: Restart | None = None,
    **settings: Any,
) -> Result:
    """Solve, bound the error, mark and refine until the tolerances hold or a limit comes. Collective.

    >>> result = solve(problem, rtol=0.01)

    Args:
        problem: On the mesh to start from.
        on_step: Called on all ranks with each step's result.
        on_stage: Called on all ranks with the name of each stage.
        restart: An earlier result's `restart`, to go on from there. The problem must be on that result's mesh.
        **settings: The keywords below.

    Keyword Args:
        rtol: On the bound, relative to |||v|||. With no other tolerance, here or on a quantity, it is 0.05.
        atol: On the bound itself.
        max_dofs: No refined mesh with more unknowns is solved on. By default 2,000,000.
        max_steps: The limit on the number of solves; by default 50.
        max_seconds: The limit on the time.
        max_memory: In GB for the ranks of a node; by default what the system allows. No step is begun that would
            exceed it.
        marking: The strategy of `mark`; by default "dorfler".
        theta: That of `mark`; by default 0.5.
        estimator: The method of `reconstruct`; by default "certified".
        sweeps: Those of `tighten`.
        degree: Of the pair: 2 (the default) to 5, or "auto", which starts at 3 and raises it where that pays.
        layers: Whether to lay thin layers of cells at singular edges and corners; by default, at degrees above 2.
        solver: By default, `Solver()`.
    """
    require_problem(problem)
    problem = problem.stated
    require_type(restart, Restart | None, "restart", "an earlier result's `restart`")
    run = _Run(problem, Settings.of(settings), restart, on_stage)
    history: list[dict[str, Any]] = []
    guess, result = None, None
    with closing(run):
        if restart is not None:
            problem, guess, history = run.resume(problem, restart)
        while result is None or result.status == "running":
            try:
                # The first step always gets its chance, or a short time limit would never lead anywhere.
                with interruption.deadline(run.end if result else math.inf), expendable():
                    result = run.step(problem, guess, history)
            except Exception as error:
                if result is None or not run.ends_with(result, error):
                    raise
                break
            history = result.history
            if result.status == "running":
                try:
                    problem, guess = run.advance(result)
                except Exception as error:
                    if not run.ends_with(result, error):
                        raise
            if on_step:
                on_step(result)
    for message in result.history[-1]["warnings"]:
        warnings.warn(message, HypercircleWarning, stacklevel=2)
    return result


def _work(problem: Problem, degree: int) -> float:
    """Of a step, as the number of cells that would take as much at degree 3."""
    return problem.domain.topology.cells.index_map.size_global * DEGREES[degree].work(problem.domain.dim)


def _size(problem: Problem, degree: int) -> int:
    """What `max_dofs` limits. Above the lowest degree, the unknowns of v outnumber Crouzeix-Raviart's."""
    return problem.dofs if degree == LOWEST else max(problem.dofs, problem.model.unknowns(degree))


class _NextStep(NamedTuple):
    problem: Problem
    guess: np.ndarray
    degree: int
    size: int
    growth: float  # of the work
    memory_growth: float


class _Run:
    def __init__(
        self, problem: Problem, settings: Settings, restart: Restart | None, on_stage: Callable[[str], None] | None
    ) -> None:
        self.settings = settings
        self.tolerances = Tolerances(problem, settings)
        self.comm = problem.domain.comm
        self.end = time.monotonic() + (settings.max_seconds or math.inf)
        self.degree = settings.degree_for(problem, restart.history if restart else [])
        self._on_stage = on_stage
        self._reuses_matrix = False
        self._planner = Planner(settings, settings.lays_layers(self.degree))
        self._demands: list[Demand] = []  # of the last step
        # Of this run alone, since a restart may come with other loads.
        self._last_row: Row | None = None
        self._memory = MemoryLimit(self.comm, settings.max_memory)
        # On it, a rank that failed cannot meet the calls of one that did not.
        self._after_failure = self.comm.Dup()

    def close(self) -> None:
        self._after_failure.Free()

    def ends_with(self, result: Result, error: Exception) -> bool:
        """Whether the error is an interruption or all ranks' lack of memory. Then it sets the last result's status."""
        if isinstance(error, interruption.Interrupted):
            result.status = "interrupted"
        elif is_out_of_memory(error) and all_arrive(self._after_failure, PATIENCE):
            result.status = "limit"
            note_lack_of_memory(result.history[-1], RAN_OUT + solvers_advice(error))
        return result.status != "running"

    def step(self, problem: Problem, guess: np.ndarray | None, history: list[dict[str, Any]]) -> Result:
        settings = self.settings
        seconds = {"solve": 0.0, "estimate": 0.0, "refine": 0.0}
        reconstruction = self._reconstruction(problem, guess, seconds)
        with self._stage("bounding the error", seconds, "estimate"):
            certificate = certify(reconstruction)
            row = history_row(reconstruction, certificate)
            self._demands = demands = self.tolerances.demands(row, certificate, history)
            plan = self._planner.plan(problem, JointDemand(demands), settings.degrees_after(self.degree))
        if problem.exact_u is not None:
            row["error"] = true_error(reconstruction)
        row["seconds"] = seconds
        self._last_row = row
        row["warnings"] += [text for demand in demands for text in demand.advice] + contradictions(row, certificate)
        status = "running"
        if not any(demand.is_open for demand in demands):
            lacks_a_value = any(demand.lacks_a_value for demand in demands)
            falls_short = any(demand.shortfalls for demand in demands)
            status = "limit" if falls_short or lacks_a_value else "converged"
            if lacks_a_value and not falls_short:
                row["others_met"] = True
            if falls_short:
                row["out_of_reach"] = True
        elif len(history) + 1 >= settings.max_steps or _size(problem, self.degree) >= settings.max_dofs:
            status = "limit"
        return Result(status, [*history, row], reconstruction, certificate, *plan)

    def advance(self, result: Result) -> tuple[Problem, np.ndarray | None]:
        """The next problem and its guess. Sets the result's status if that step is not to be taken."""
        problem, row = result.problem, result.history[-1]
        if self._is_too_fine(problem, result.marked):
            result.status = "limit"
            row["warnings"].append("The cells to refine are as small as round-off allows. Ask for a wider tolerance.")
            return problem, None
        with self._stage("refining", row["seconds"], "refine", interruptible=False):
            step = self._fitting_step(result)
        work = _work(problem, self.degree)
        self.degree = step.degree
        if step.size > self.settings.max_dofs or not self._memory.allows(row, step.memory_growth, work):
            result.status = "limit"
        elif anywhere(self.comm, time.monotonic() + self._expected_seconds(result.history, step.growth) > self.end):
            result.status = "interrupted"
        return step.problem, step.guess

    def _fitting_step(self, result: Result) -> _NextStep:
        """The one that the result plans. While that is too large, it is planned anew: at a lower degree, or shorter."""
        work = _work(result.problem, self.degree)
        stride = 1.0
        while True:
            step = self._planned_step(result)
            if step.degree > self.degree and not self._memory.would_allow(step.memory_growth, work):
                degrees = range(self.degree, step.degree)
            elif step.size > self._size_to_stay_below(result) and stride > SHORTEST_STRIDE:
                degrees = range(self.degree, step.degree + 1)
                stride /= 2
            else:
                return step
            plan = self._planner.plan(result.problem, JointDemand(self._demands), degrees, stride)
            result.marked, result.bisected, result.depths, result.next_degree = plan

    def _planned_step(self, result: Result) -> _NextStep:
        degree = result.next_degree or self.degree
        finer, guess = self._planner.refined(result.problem, result.restart, degree)
        growth = _work(finer, degree) / _work(result.problem, self.degree)
        memory_growth = result.reconstruction.solution.operator.memory_growth(growth)
        return _NextStep(finer, guess, degree, _size(finer, degree), growth, memory_growth)

    def _size_to_stay_below(self, result: Result) -> float:
        """It is infinite where a shorter step is not worth its time, or cannot be planned."""
        size = _size(result.problem, self.degree)
        is_forecast = result.depths is not None or result.next_degree is not None
        if not is_forecast or size >= ROOM_FOR_A_STEP * self.settings.max_dofs:
            return math.inf
        return min(self.settings.max_dofs, max(DEAR_UNKNOWNS, LONGEST_LEAP * size))

    def resume(self, problem: Problem, restart: Restart) -> tuple[Problem, np.ndarray, list[dict[str, Any]]]:
        """Go on to the next mesh or, if the run would end before that, solve the last one again for its fields."""
        if anywhere(self.comm, len(restart.fields) != len(problem.domain.cell_labels)):
            raise InputError("The restart belongs to another mesh. Go on with that result's `problem`.")
        history, settings = list(restart.history), self.settings
        unfinished = not self.tolerances.are_met(history[-1]) and len(history) < settings.max_steps
        if unfinished and not self._is_too_fine(problem, restart.marked):
            degree = min(max(restart.degree or self.degree, self.degree), settings.degrees_after(self.degree)[-1])
            finer, guess = self._planner.refined(problem, restart, degree)
            work = _work(problem, history[-1].get("degree", LOWEST))
            fits = self._memory.allows_after_restart(history[-1], _work(finer, degree) / work, work)
            if fits and _size(finer, degree) <= settings.max_dofs:
                self.degree = degree
                return finer, guess, [*history[:-1], without_lack_of_memory(history[-1])]
        return problem, restart.fields, history[:-1]

    def _reconstruction(self, problem: Problem, guess: np.ndarray | None, seconds: dict[str, float]) -> Reconstruction:
        """The stages up to `tighten`, but with one operator that stays set up between them."""
        settings = self.settings
        with self._stage(None, seconds, "solve"):
            operator = operator_for(problem, self.degree, settings.solver, settings.estimator)
        with operator, ExitStack() as stack:
            with self._stage(f"solving for {operator.size:,} unknowns", seconds, "solve"):
                solution = solved(operator, problem, guess, self._last_row)
                stack.callback(solution.release)
            # The matrix stays in memory only if the last step came back to it.
            if not self._reuses_matrix:
                operator.release()
            solves = operator.solves
            with self._stage("building the pair", seconds, "estimate"):
                pairs = operator.pairs(solution.iterates, settings.estimator)
                if settings.estimator == "certified":
                    pairs = operator.tighten(pairs, None if settings.sweeps is None else int(settings.sweeps))
                operator.release()
                heat = heat_pairs(solution, pairs)
        self._reuses_matrix = operator.solves > solves
        return Reconstruction(solution, settings.estimator, pairs, heat)

    def _is_too_fine(self, problem: Problem, marked: np.ndarray) -> bool:
        geometry = problem.domain.geometry
        smallest = SMALLEST_CELL * geometry.largest_coordinate
        return anywhere(self.comm, geometry.diameters[: len(marked)][marked] < smallest)

    def _expected_seconds(self, history: list[dict[str, Any]], growth: float) -> float:
        # The first step may have compiled the forms, which says nothing of the second.
        return sum(history[-1]["seconds"].values()) * growth if len(history) > 1 else 0.0

    @contextmanager
    def _stage(
        self, text: str | None, seconds: dict[str, float], key: str, interruptible: bool = True
    ) -> Iterator[None]:
        if interruptible:
            interruption.poll(self.comm)
        if self._on_stage and text:
            self._on_stage(text)
        start = time.monotonic()
        yield
        seconds[key] += global_sum(self.comm, time.monotonic() - start, MPI.MAX)
