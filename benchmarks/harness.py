"""Runs one measurement in fresh processes, and writes tables into the performance page."""

import ctypes
import gc
import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

ROOT = Path(__file__).parent.parent
MEMORY = 17 * 2**30
TRIALS = int(os.environ.get("TRIALS", 3))  # of a ratio of times that the machine's noise could decide
# With more ranks than cores, those that wait must let the others run.
CROWDED = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "8",
}
WORKER = """
import importlib, json, sys
from mpi4py import MPI
module, name, arguments = sys.argv[1:]
result = getattr(importlib.import_module(module), name)(*json.loads(arguments))
if MPI.COMM_WORLD.rank == 0:
    print("\\nRESULT", json.dumps(result), flush=True)
"""


def in_fresh_processes(ranks: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function under mpirun, and return rank 0's result. Arguments and result pass as JSON."""
    print(f"  {function.__name__}{arguments} on {ranks} rank(s)", file=sys.stderr, flush=True)
    crowded = CROWDED if ranks > (os.cpu_count() or 1) else {}
    call = ["-m", "mpi4py", "-c", WORKER, function.__module__, function.__name__, json.dumps(arguments)]
    command = ["mpirun", "-n", str(ranks), sys.executable, *call]
    options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True, "check": True}
    output = subprocess.run(command, cwd=ROOT, env={**os.environ, **crowded}, **options).stdout
    return json.loads(output.rpartition("\nRESULT ")[2].splitlines()[0])


def timed(task: Callable[[], T]) -> tuple[T, float]:
    """A collective task's result, and the seconds until the last rank has it."""
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    result = task()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def forget_peak() -> None:
    """Start `peak_bytes` anew, from what this process now holds."""
    Path("/proc/self/clear_refs").write_text("5")


def idle_bytes() -> int:
    """What this process holds, once it has handed its freed memory back. Later work would reuse that unseen."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    _, resident_pages, *_ = Path("/proc/self/statm").read_text().split()
    return int(resident_pages) * resource.getpagesize()


def cap_memory() -> None:
    """For a run that has another beside it."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY * 2 // 3,) * 2)


def follow(points: Iterable[dict[str, float]], target: float, seconds: float) -> bool:
    """Print each step of a run for the process that started it. Return once one meets the target or the time limit."""
    for point in points:
        print("POINT", json.dumps(point), flush=True)
        if point["error"] <= target or point["seconds"] > seconds:
            return True
    return False


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_block(page: Path, name: str, text: str) -> None:
    """Replace what stands between <!-- name --> and <!-- end -->."""
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    changed, count = re.subn(pattern, lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text(), flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"{page} must hold the block <!-- {name} --> once.")
    page.write_text(changed)
