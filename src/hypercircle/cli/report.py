"""hypercircle report DIR"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from hypercircle.cli.terminal import Terminal
from hypercircle.results.summary import read_summary
from hypercircle.runtime.parallel import on_root


def execute(options: Namespace, terminal: Terminal) -> int:
    terminal.progress("drawing the report")
    on_root(MPI.COMM_WORLD, lambda: _draw(options.directory))
    terminal.say(f"Wrote {options.directory / 'report.html'}")
    return 0


def _draw(directory: Path) -> None:
    read_summary(directory)  # refuses a folder that holds no results
    # One rank alone pays for importing the plotting libraries.
    from hypercircle.report.page import write_report

    write_report(directory)
