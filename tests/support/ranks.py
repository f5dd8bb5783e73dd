"""Runs test code and commands on several MPI ranks."""

import atexit
import inspect
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks import harness

SUPPORT = Path(__file__).parent
TIMEOUT = 400  # seconds, after which ranks count as hanging
# Let either MPI start more ranks than there are cores, on this machine alone, also as root in a container.
CROWDED = {
    **harness.CROWDED,
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
OPEN_MPI_ON_EXIT = re.compile(r"-+\nprterun detected that one or more processes exited.*?-{20,}\n", re.DOTALL)


def start(ranks, *command, **options):
    """The process of mpirun, in a session of its own."""
    environment = {
        **os.environ,
        **CROWDED,
        "PYTHONPATH": os.pathsep.join([str(SUPPORT), str(SUPPORT.parents[1]), os.environ.get("PYTHONPATH", "")]),
        **options.pop("env", {}),
    }
    arguments = ["mpirun", "-n", str(ranks), *map(str, command)]
    return subprocess.Popen(
        arguments, env=environment, text=True, start_new_session=True, stdin=subprocess.DEVNULL, **options
    )


def launch(ranks, *command, timeout=TIMEOUT, meanwhile=None, **options):
    """Run a command under mpirun. A hang fails the test and leaves no process behind.

    `meanwhile` is called with the process of mpirun, once that has started.
    """
    with start(ranks, *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as process:
        try:
            if meanwhile:
                meanwhile(process)
            output, errors = process.communicate(timeout=timeout)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, OPEN_MPI_ON_EXIT.sub("", errors))


def hypercircle(ranks, *arguments, **options):
    """Run the command line on `ranks` ranks."""
    return launch(ranks, sys.executable, "-m", "hypercircle", *arguments, **options)


class Team:
    """Ranks that call one function after another. Starting them takes longer than most tests, so they are kept."""

    def __init__(self, ranks):
        self._folder = tempfile.TemporaryDirectory()
        self._log, address = Path(self._folder.name, "log"), str(Path(self._folder.name, "socket"))
        with socket.socket(socket.AF_UNIX) as listener, self._log.open("w") as log:
            listener.bind(address)
            listener.listen(ranks)
            listener.settimeout(TIMEOUT)
            command = sys.executable, "-m", "mpi4py", SUPPORT / "rank_worker.py", address
            self._process = start(ranks, *command, stdout=log, stderr=log)
            self._connections = [Connection(listener.accept()[0].detach()) for _ in range(ranks)]

    def call(self, function, arguments):
        """A failure or a hang on any rank fails the test, and leaves no process behind."""
        try:
            for connection in self._connections:
                connection.send((os.getcwd(), inspect.getsourcefile(function), function.__name__, arguments))
            results = dict(self._answer(connection) for connection in self._connections)
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            raise
        return [results[rank] for rank in range(len(results))]

    def close(self):
        for connection in self._connections:
            connection.close()
        self._process.wait(TIMEOUT)
        self._folder.cleanup()

    def _answer(self, connection):
        assert connection.poll(TIMEOUT), f"The ranks hang.\n{self._log.read_text()}"
        with suppress(EOFError, ConnectionError):
            return connection.recv()
        self._process.wait(TIMEOUT)
        raise AssertionError(self._log.read_text())


_teams = {}


def on_ranks(ranks, function, *arguments):
    """Call a module-level function of a test file on `ranks` ranks and return each rank's result.

    Other tests use the same processes, so it must leave them as it found them.
    """
    team = _teams.pop(ranks, None) or Team(ranks)
    results = team.call(function, arguments)
    _teams[ranks] = team
    return results


def on_fresh_ranks(ranks, function, *arguments):
    """The same in processes of its own."""
    team = Team(ranks)
    results = team.call(function, arguments)
    team.close()
    return results


@atexit.register
def _close_teams():
    for team in _teams.values():
        team.close()
