"""The singular problems against one solve of NGSolve's, on layers at edges that were marked by hand, on one core.

The search for its best order and number of layers is not timed, and it has no estimate. HAND_SECONDS ends the search
at an order.
"""

import math
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.cad_problems import PROBLEMS
from benchmarks.harness import table
from benchmarks.time_to_error import Points, least_error, ngsolve_python, points_of, step_file

ORDERS = (3, 4, 5, 6)
MOST_LAYERS = 7
LEAST_GAIN = 1.1  # of one more layer. With less, the order limits the error.


def search(python: str, seconds: float, task: dict) -> Points:
    """For each order, more layers until the target is met, they gain no more, or a solve takes too long."""
    solves: Points = []
    for order in ORDERS:
        error = math.inf
        for layers in range(2, MOST_LAYERS + 1):
            found = points_of(
                python, "with_ngsolve", seconds, order=order, layers=layers, preconditioner="bddc", **task
            )
            if not found:
                break
            [solve] = found
            solves.append(solve | {"order": order, "layers": layers})
            if solve["error"] <= task["target"]:
                seconds = min(seconds, solve["seconds"])
            if solve["seconds"] >= seconds or solve["error"] * LEAST_GAIN > error:
                break
            error = solve["error"]
    return solves


def soonest(error: float, points: Points) -> dict[str, float]:
    """Neither side's time is interpolated."""
    return min((point for point in points if point["error"] <= error), key=lambda point: point["seconds"])


def compare(name: str, folder: Path, python: str, target: float) -> list[str]:
    task = {"name": name, "path": step_file(name, folder), "target": target}
    seconds = float(os.environ.get("HAND_SECONDS", 40))
    theirs, ours = search(python, seconds, task), points_of(sys.executable, "with_hypercircle", seconds, **task)
    error = max(target, least_error(ours), least_error(theirs))
    best, own = soonest(error, theirs), soonest(error, ours)
    return [
        PROBLEMS[name].title,
        f"{error:.2%}",
        f"order {best['order']}, {best['layers']} layers",
        f"{best['seconds']:.3g} s",
        f"{own['seconds']:.3g} s",
        f"{own['error']:.2%}",
        f"{own['seconds'] / best['seconds']:.2f}",
    ]


def study(quick: bool, images: Path) -> str:
    if not (python := ngsolve_python()):
        return "NGSolve was not installed."
    names = [name for name, problem in PROBLEMS.items() if problem.singular_edges][: 1 if quick else None]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        rows = list(
            pool.map(lambda name: compare(name, Path(scratch), python, 0.2 if quick else PROBLEMS[name].target), names)
        )
    heading = ["Problem", "Compared at", "NGSolve's best", "Its time", "Hypercircle's, certified", "Our error then"]
    return table([*heading, "Ours over theirs"], rows)
