"""The time to a given true energy error with a case file's defaults, against plain DOLFINx on a uniform mesh.

BASELINE_SECONDS is the time that plain DOLFINx gets for each problem.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.harness import MEMORY, in_fresh_processes, table
from benchmarks.plain_dolfinx import uniform_point
from benchmarks.time_to_error import Points, seconds_to
from benchmarks.true_errors import hypercircle_points

RANKS = 2
TITLES = {"fichera": "Fichera's corner", "bracket": "Bracket", "step": "Step"}
# Meshes that take a few seconds, from which the largest one is predicted.
PILOTS = {"fichera": (24, 48), "bracket": (16, 32), "step": (8, 16)}


def largest_mesh(pilots: Points, seconds: float) -> int:
    """The finest n that should fit in the time and the memory."""
    small, large = pilots
    # Multigrid and the caches make the time grow a little faster than the cells.
    by_time = large["n"] * (seconds / large["seconds"]) ** (1 / 3.15)
    per_cube = max(large["bytes"] - small["bytes"], 1) / (large["n"] ** 3 - small["n"] ** 3)
    by_memory = (large["n"] ** 3 + (MEMORY - large["bytes"]) / per_cube) ** (1 / 3)
    return int(min(by_time, by_memory))


def run(quick: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments) if quick else in_fresh_processes(RANKS, function, *arguments)


def plain_dolfinx(name: str, quick: bool) -> dict[str, float]:
    def measure(n: int) -> dict[str, float]:
        point = run(quick, uniform_point, name, n)
        print(f"    DOLFINx, {name}: {point}", file=sys.stderr, flush=True)
        return point

    if quick:
        return measure(4)
    else:
        points = [measure(n) for n in PILOTS[name]]
        n = largest_mesh(points, float(os.environ.get("BASELINE_SECONDS", 300)))
        return measure(n) if n > points[-1]["n"] else points[-1]


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, title in TITLES.items():
        rival = plain_dolfinx(name, quick)
        ours = seconds_to(rival["error"], run(quick, hypercircle_points, name, rival["error"], 5 if quick else 120))
        times = [f"{ours:.3g} s", f"{rival['seconds'] / ours:.3g}"] if ours else ["not reached", "–"]
        element = "Taylor–Hood" if name == "step" else "P1"
        rows.append([title, element, f"{rival['error']:.2%}", f"{rival['seconds']:.3g} s", *times])
    return table(["Problem", "DOLFINx's element", "Error", "DOLFINx's time", "Hypercircle's", "Ratio"], rows)
