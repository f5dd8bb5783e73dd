"""An adaptive run that keeps its results on disk, and can be stopped and resumed."""

import fcntl
import os
import traceback
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import hypercircle
from hypercircle.adapt.memory_limit import RAN_OUT, note_lack_of_memory
from hypercircle.adapt.result import Restart, Result
from hypercircle.discretisation.problem import Problem, require_problem
from hypercircle.results.checkpoint import write_checkpoint
from hypercircle.results.directory import claim, set_aside
from hypercircle.results.heading import heading_entries
from hypercircle.results.manifest import MANIFEST
from hypercircle.results.problem_entries import problem_entries
from hypercircle.results.resuming import identify, resume_from
from hypercircle.results.standby import standing_by
from hypercircle.results.storage import saving
from hypercircle.results.summary import read_summary, versions, write_summary
from hypercircle.results.verdict import OUT_OF_MEMORY
from hypercircle.runtime.errors import (
    HypercircleWarning,
    InputError,
    RunOutOfMemory,
    SolverError,
    is_out_of_memory,
    solvers_advice,
)
from hypercircle.runtime.interruption import Interrupted, poll
from hypercircle.runtime.parallel import anywhere, on_root, together
from hypercircle.runtime.signals import rearm, stopping_on_signals

# Before a step that is to take this share of the memory, the fields are written too. The foresight may be wrong, as
# where the solver turns to a factorisation, and a rank that runs out alone cannot write them.
RISKY_SHARE = 0.25


def run(
    problem: Problem,
    directory: str | os.PathLike[str],
    resume: bool = False,
    report: bool = True,
    case_text: str | None = None,
    *,
    heat_texts: Mapping[str, str] | None = None,
    title: str | None = None,
    author: str | None = None,
    units: Mapping[str, str] | None = None,
    **solve_keywords: Any,
) -> str:
    """Call `solve`, with a checkpoint and a summary after each step, and fields and a report at the end. Collective.

    >>> status = run(problem, "results", resume=True, rtol=0.01, max_seconds=3500)

    The status is "converged", "limit" or "interrupted". USR1, TERM and INT interrupt the run.

    Args:
        problem: On its first mesh, also when the run is resumed.
        directory: Where the results go.
        resume: Whether to go on from the checkpoint there, if there is one. Otherwise earlier results are moved aside.
        report: Whether to draw report.html.
        case_text: The case file that states the problem, for summary.json to keep.
        heat_texts: The same for its heat cases, by name.
        title: The report's.
        author: Who the report says has prepared it.
        units: Labels for the report, such as {"length": "mm", "force": "N"}. Nothing is converted.
        **solve_keywords: Those of `solve`.
    """
    require_problem(problem)
    comm = problem.domain.comm
    texts = {"case": case_text, **({"heat_cases": dict(heat_texts)} if heat_texts else {})}
    heading = heading_entries(title, author, units)
    on_step, on_stage = (solve_keywords.pop(key, None) or (lambda _: None) for key in ("on_step", "on_stage"))

    def begin_stage(text: str) -> None:
        rearm()
        record.begin()
        on_stage(text)

    with stopping_on_signals() as signals, ExitStack() as stack:
        stack.callback(_stop_requested, MPI.COMM_SELF)
        record = _Record(Path(directory), problem, heading | texts)
        with together(comm):
            if comm.rank == 0:
                stack.enter_context(claim(record.directory))
                stack.enter_context(standing_by(record.directory))
        restart = None
        try:
            saved = resume_from(record.directory / "checkpoint", problem, record.identity) if resume else None
        except Interrupted:  # while Gmsh made the first mesh of an earlier format
            return "interrupted"
        if saved:
            problem, restart = saved.problem, saved.restart
            record.take_up(restart, saved.identity)
        saved = None

        def save_step(result: Result) -> None:
            rearm()
            record.add_step(result)
            if result.status == "running" and result.history[-1]["memory"]["next_share"] > RISKY_SHARE:
                record.add_fields(result)
            on_step(result)

        try:
            result = hypercircle.solve(
                problem, restart=restart, on_step=save_step, on_stage=begin_stage, **solve_keywords
            )
            # A kill soon follows a batch system's signal, which leaves no time for the fields.
            has_time = result.status != "interrupted" or not anywhere(comm, signals)
            if has_time:
                on_stage("writing the fields")
                record.add_fields(result)
        except Interrupted:
            return "interrupted" if record.is_finished else record.finish("interrupted")
        except Exception as error:
            if is_out_of_memory(error):
                traceback.clear_frames(error.__traceback__)  # which hold the step's arrays
                raise record.salvage(report, solvers_advice(error)) from error
            if not signals or isinstance(error, OSError | SolverError):
                raise
            # A signal reaches the whole process group, and so ends a compiler that is at work.
            raise KeyboardInterrupt from error
        status = record.finish(result.status)
        del result  # the pictures need the room
        if not _stop_requested(comm) and report and has_time:
            on_stage("drawing the report")
            if failure := on_root(comm, lambda: _draw_report(record.directory)):
                message = f"The results are saved, but the report could not be drawn: {failure}"
                warnings.warn(message, HypercircleWarning, stacklevel=2)
        return status


class _Record:
    """What the folder holds of this run. The folder is left as it is until the input has been accepted."""

    def __init__(self, directory: Path, problem: Problem, texts: Mapping[str, Any]) -> None:
        self.directory, self._comm = directory, problem.domain.comm
        self.identity = identify(problem)
        self.is_finished = False  # the folder holds a finished run, to which this one has added nothing yet
        self._about = {
            "equation": problem.equation,
            "dim": problem.domain.dim,
            "ranks": self._comm.size,
            "versions": versions(),
            "mesh_hash": self.identity["mesh"],
            **texts,
            "warnings": problem.warnings,
            **problem_entries(problem),
        }
        self._steps: list[dict[str, Any]] = []
        self._owns_folder = False
        self._steps_with_fields = 0

    def take_up(self, restart: Restart, identity: dict[str, Any]) -> None:
        self._steps, self._owns_folder = list(restart.history), True
        self.identity, self._about["mesh_hash"] = identity, identity["mesh"]
        with suppress(InputError):
            summary = on_root(self._comm, lambda: read_summary(self.directory))
            # A kill may have come between a newer checkpoint and its summary.
            is_current = len(summary.get("steps", ())) == len(self._steps)
            self.is_finished = is_current and summary.get("status") in ("converged", "limit")

    def begin(self) -> None:
        """From here on, the summary of another run would pass for this one's."""
        if not self._owns_folder:
            self._make_room()
            self._summarise("running")

    def add_step(self, result: Result) -> None:
        write_checkpoint(self.directory / "checkpoint", self.identity, result.problem.domain, result.restart)
        self._steps, self.is_finished = list(result.history), False
        # Even after the last step: a final status promises that the fields are there.
        self._summarise("running")

    def add_fields(self, result: Result) -> None:
        from hypercircle.results.fields import write_fields

        if self._steps_with_fields == len(result.history):
            return
        with saving("fields", self.directory):
            write_fields(result, self.directory)
            # A report from before a resume would show other fields and another verdict.
            on_root(self._comm, lambda: (self.directory / "report.html").unlink(missing_ok=True))
        self._steps_with_fields = len(result.history)

    def finish(self, status: str) -> str:
        self._make_room()
        self._summarise(status)
        return status

    def salvage(self, report: bool, advice: str) -> RunOutOfMemory:
        """End with what is saved. Not collective, since the other ranks may be waiting for this one in a solve."""
        if not self._steps:
            remedy = advice or " Use a coarser mesh, or more nodes."
            return RunOutOfMemory(f"The first step does not fit the memory.{remedy}", has_results=False)
        if self._steps_with_fields < len(self._steps):
            remedy = "The last checkpoint is kept. Add --resume, with more memory or nodes."
            return RunOutOfMemory(f"The memory ran out.{advice} {remedy}", has_results=False)
        note_lack_of_memory(self._steps[-1], RAN_OUT + advice)
        # Several ranks may have failed. A lock on a file that is there anyway lets the first of them do the writing.
        with (self.directory / "checkpoint" / MANIFEST).open("r+b") as turn:
            with suppress(OSError):  # a file system without locks
                fcntl.flock(turn, fcntl.LOCK_EX)
            if read_summary(self.directory)["status"] != "limit":
                write_summary(self.directory, self._about, "limit", self._steps)
                if report:
                    _draw_report(self.directory)
        return RunOutOfMemory(f"{OUT_OF_MEMORY} The last step's results are in {self.directory}", has_results=True)

    def _summarise(self, status: str) -> None:
        on_root(self._comm, lambda: write_summary(self.directory, self._about, status, self._steps))

    def _make_room(self) -> None:
        if not self._owns_folder:
            moved_to = on_root(self._comm, lambda: set_aside(self.directory))
            self._owns_folder = True
            if moved_to:
                warnings.warn(f"The earlier results were moved to {moved_to}.", HypercircleWarning, stacklevel=2)


def _stop_requested(comm: MPI.Intracomm) -> bool:
    """Asking also withdraws the request, which would otherwise stop the caller's next run."""
    try:
        poll(comm)
    except Interrupted:
        return True
    return False


def _draw_report(directory: Path) -> str | None:
    """What went wrong, if anything did."""
    try:
        from hypercircle.report.page import write_report

        write_report(directory)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None
