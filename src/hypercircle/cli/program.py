"""Runs a command, and turns whatever goes wrong into one message and an exit code."""

import importlib
import os
import signal
import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from hypercircle.cli.arguments import parse_arguments
from hypercircle.cli.launch import launched_as, refuse_lone_tasks
from hypercircle.cli.terminal import Terminal
from hypercircle.runtime.errors import (
    MISSING_DOLFINX,
    HypercircleWarning,
    InputError,
    MissingPackage,
    RunOutOfMemory,
    SolverError,
)
from hypercircle.runtime.requirements import has_dolfinx, require_dolfinx
from hypercircle.runtime.signals import holding_signals

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE = 10.0  # seconds for which a rank that failed waits for the others to fail too


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on all ranks, and return its exit code. Collective."""
    words = sys.argv[1:] if arguments is None else list(arguments)
    if not has_dolfinx():
        return _without_dolfinx(words)
    with holding_signals() if words[:1] == ["solve"] else nullcontext():
        return _guarded(words)


def _without_dolfinx(words: Sequence[str]) -> int:
    """The help and "new" need the standard library alone."""
    terminal = Terminal(speaks=True)
    try:
        if (options := parse_arguments(words, terminal)) is None:
            return 0
        if options.command == "new":
            return _execute(options, terminal)
    except InputError as error:
        terminal.complain(f"error: {error}")
        return 2
    terminal.complain(f"error: {MISSING_DOLFINX}")
    return 1


def _guarded(words: Sequence[str]) -> int:
    from mpi4py import MPI

    # A communicator of our own, on which a rank that failed cannot meet the calls of one that did not.
    comm = MPI.COMM_WORLD.Dup()
    terminal = Terminal(speaks=comm.rank == 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", HypercircleWarning)
            warnings.showwarning = terminal.warn  # type: ignore[assignment]
            return _run(words, terminal, comm.size)
    except RunOutOfMemory as error:
        if error.has_results:
            return _fail(comm, terminal, str(error), 3)
        return _fail(comm, terminal, f"error: {error}", 1)
    except InputError as error:
        return _fail(comm, terminal, f"error: {error}", 2)
    except (SolverError, MissingPackage, OSError) as error:
        return _fail(comm, terminal, f"error: {error}", 1)
    except MemoryError:
        return _fail(comm, terminal, "error: Out of memory. Use a coarser mesh, or more memory or nodes.", 1)
    except KeyboardInterrupt:
        return _fail(comm, terminal, "Interrupted.", 75)
    except Exception:
        return _abort(comm, traceback.format_exc().rstrip(), 1)
    finally:
        comm.Free()


def _run(words: Sequence[str], terminal: Terminal, ranks: int) -> int:
    if (options := parse_arguments(words, terminal)) is None:
        return 0
    if ranks == 1:
        terminal.speaks = launched_as(os.environ)[1] == 0
    refuse_lone_tasks(ranks, os.environ)
    if options.command not in ("new", "report"):
        require_dolfinx()
    return _execute(options, terminal)


def _execute(options: Namespace, terminal: Terminal) -> int:
    # Each command imports only what it needs.
    command = importlib.import_module(f"hypercircle.cli.{options.command}")
    # PETSc would take a closed pipe, as after Ctrl-C on "| tee", for a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    return int(command.execute(options, terminal))


def _fail(comm: "MPI.Intracomm", terminal: Terminal, message: str, code: int) -> int:
    """End with one message if all ranks failed, and end the others if they did not."""
    from hypercircle.runtime.parallel import all_arrive

    if not all_arrive(comm, PATIENCE):
        return _abort(comm, message, code)
    terminal.complain(message)
    return code


def _abort(comm: "MPI.Intracomm", message: str, code: int) -> int:
    from mpi4py import MPI

    Terminal(speaks=True).complain(message if comm.size == 1 else f"On rank {comm.rank}: {message}")
    if comm.size > 1:
        time.sleep(0.2)  # mpirun drops output that it has not yet passed on
        # Nothing else frees ranks that wait in a collective call. MPI's own report would pass for a crash.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        MPI.COMM_WORLD.Abort(code)
    return code
