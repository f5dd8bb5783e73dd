"""hypercircle solve CASE [-o DIR] [--resume] [--no-report]"""

import os
from argparse import Namespace

from mpi4py import MPI

from hypercircle.adapt.settings import Settings
from hypercircle.case.case import Case, read_case
from hypercircle.case.problem import build_domain, build_problem, run_keywords, solve_keywords
from hypercircle.cli.launch import socket_to_hydra
from hypercircle.cli.steps import StepTable, print_verdict
from hypercircle.cli.terminal import Terminal
from hypercircle.discretisation.problem import Problem
from hypercircle.results.summary import read_summary
from hypercircle.results.verdict import early_end_of
from hypercircle.runs import run
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.interruption import Interrupted, poll
from hypercircle.runtime.parallel import on_root
from hypercircle.runtime.signals import stopping_on_signals
from hypercircle.runtime.watchdog import expendable, watching

OUTCOMES = {
    "converged": (0, "The tolerances are met."),
    "limit": (3, "A limit came before the tolerances. To go past max_dofs or max_steps, raise it and add --resume."),
    "interrupted": (75, "Stopped by a signal or by max_seconds. Add --resume to go on."),
}


def execute(options: Namespace, terminal: Terminal) -> int:
    code, outcome = OUTCOMES["interrupted"]
    with watching(MPI.COMM_WORLD, outcome, code, socket_to_hydra(os.environ)):
        return _solve(options, terminal, MPI.COMM_WORLD)


def _solve(options: Namespace, terminal: Terminal, comm: MPI.Intracomm) -> int:
    case = read_case(options.case)
    keywords = solve_keywords(case)
    Settings(**keywords)  # refuses a bad option before any time goes into the mesh
    directory = options.output or case.path.parent / "results"

    try:
        problem = _prepare(case, terminal, comm)
    except Interrupted:
        terminal.say("Stopped by a signal before the first step.")
        return OUTCOMES["interrupted"][0]
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    terminal.say(f"Solving {case.path}: {problem.equation} in {problem.domain.dim}D, on {ranks}")
    table = StepTable(terminal)
    keywords |= run_keywords(case) | {"on_step": table.on_step, "on_stage": table.on_stage}
    status = run(problem, directory, options.resume, not options.no_report, **keywords)

    code, outcome = OUTCOMES[status]
    # A resumed run may have had no step left to take, so the saved steps are the ones to go by.
    summary = on_root(comm, lambda: read_summary(directory))
    steps = summary["steps"]
    if status == "limit":
        outcome = early_end_of(steps[-1]) or outcome
    terminal.say(f"\n{outcome}")
    if steps:
        print_verdict(terminal, steps[-1], summary.get("quantities"))
        terminal.say(f"The results are in {directory}")
    return code


def _prepare(case: Case, terminal: Terminal, comm: MPI.Intracomm) -> Problem:
    with stopping_on_signals(), expendable():
        try:
            terminal.progress("preparing the mesh")
            domain = build_domain(case, comm)
        except InputError:
            poll(comm)  # a signal ends Gmsh too, which is no fault of the input
            raise
        terminal.progress("checking the problem")
        problem = build_problem(case, domain)
        poll(comm)
    return problem
