"""The time from a CAD model to a given true energy error, on one core, against NGSolve's best order.

NGSOLVE_PYTHON names a Python that has NGSolve, whose bundled libraries are best kept apart from DOLFINx's.
RUN_SECONDS is the time after which a run starts no further step, and FINAL_SECONDS the same in a final.
"""

import importlib.util
import json
import math
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.cad_problems import PROBLEMS
from benchmarks.harness import ROOT, table

Points = list[dict[str, float]]

# The likeliest first, since each run ends once it has lost to an earlier one.
RIVALS = {
    f"order {order}, {preconditioner}": (order, preconditioner)
    for order, preconditioner in [(4, "bddc"), (5, "bddc"), (3, "bddc"), (3, "multigrid"), (2, "multigrid")]
}
# Here both solvers reach the target within minutes. So Hypercircle and the best of NGSolve's settings get that long.
FINALS = ("step", "bracket", "sphere")
WRITE_STEP = "import gmsh, sys; gmsh.initialize(); gmsh.open(sys.argv[1]); gmsh.write(sys.argv[2])"


def seconds_to(error: float, points: Points) -> float | None:
    """When the error first fell so far, interpolated on logarithmic axes. Never extrapolated."""
    for index, point in enumerate(points):
        if point["error"] <= error:
            if index == 0:
                return point["seconds"]
            before = points[index - 1]
            share = math.log(before["error"] / error) / math.log(before["error"] / point["error"])
            return before["seconds"] * (point["seconds"] / before["seconds"]) ** share
    return None


def least_error(*runs: Points) -> float:
    return min(point["error"] for points in runs for point in points)


def fastest(error: float, rivals: dict[str, Points]) -> tuple[float, str]:
    """The least time to an `error`, and whose it is."""
    return min((seconds_to(error, points) or math.inf, label) for label, points in rivals.items())


def ngsolve_python() -> str | None:
    return os.environ.get("NGSOLVE_PYTHON") or (sys.executable if importlib.util.find_spec("ngsolve") else None)


def step_file(name: str, folder: Path) -> str:
    script, step = folder / f"{name}.geo", folder / f"{name}.step"
    script.write_text(f'SetFactory("OpenCASCADE");\n{PROBLEMS[name].solid}\n')
    subprocess.run([sys.executable, "-c", WRITE_STEP, script, step], stdout=subprocess.DEVNULL, check=True)
    return str(step)


def points_of(python: str, module: str, seconds: float, **task: Any) -> Points:
    """The steps that a run finishes before it meets its target, runs out of memory, or is well past its time."""
    command = [python, "-m", f"benchmarks.{module}", json.dumps({"seconds": seconds, **task})]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            output = process.communicate(timeout=2 * seconds + 5)[0]
        except subprocess.TimeoutExpired:
            process.kill()
            output = process.communicate()[0]
    points = [json.loads(line[6:]) for line in output.splitlines() if line.startswith("POINT ")]
    print(f"    {module}, {task}: {points[-1:]}", file=sys.stderr, flush=True)
    return points


def race(name: str, folder: Path, seconds: float, target: float) -> tuple[list[str], dict[str, Points]]:
    """A row of the table, and each solver's steps."""
    task = {"name": name, "path": step_file(name, folder), "target": target}
    python = ngsolve_python()
    final_seconds = float(os.environ.get("FINAL_SECONDS", 600))
    ours = points_of(sys.executable, "with_hypercircle", final_seconds if name in FINALS else seconds, **task)

    def run_rival(label: str, limit: float) -> Points:
        order, preconditioner = RIVALS[label]
        return points_of(str(python), "with_ngsolve", limit, order=order, preconditioner=preconditioner, **task)

    rivals: dict[str, Points] = {}
    for label in RIVALS if python else ():
        rivals[label] = run_rival(label, seconds)
        seconds = min(seconds, seconds_to(target, rivals[label]) or seconds)
    if name in FINALS and any(rivals.values()) and (error := least_error(*rivals.values())) > target:
        _, best = fastest(error, rivals)
        rivals[best] = run_rival(best, final_seconds)
    curves = {"Hypercircle": ours} | {f"NGSolve, {label}": points for label, points in rivals.items()}
    guaranteed = f"{sum(point['guaranteed'] for point in ours)} of {len(ours)}"
    first = next((f"{point['seconds']:.3g} s" for point in ours if point["error"] <= target), "–")
    return [PROBLEMS[name].title, f"{target:.1%}", *comparison(target, ours, rivals), first, guaranteed], curves


def comparison(target: float, ours: Points, rivals: dict[str, Points]) -> list[str]:
    """At the target or, if either side misses it, at the least error that both reach."""
    if not (ours and any(rivals.values())):
        return ["–"] * 5
    error = max(target, least_error(ours), least_error(*rivals.values()))
    best, winner = fastest(error, rivals)
    own = seconds_to(error, ours) or math.inf
    return [f"{error:.2%}", winner, f"{best:.3g} s", f"{own:.3g} s", f"{own / best:.2f}"]


def plot(curves: dict[str, dict[str, Points]], path: Path) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    for axes, (name, lines) in zip(figure.subplots(2, 3).flat, curves.items(), strict=False):
        for (label, points), marker in zip(lines.items(), "os^vDP", strict=False):
            seconds, errors = np.reshape([[point["seconds"], point["error"]] for point in points], (-1, 2)).T
            axes.loglog(seconds, 100 * errors, marker=marker, markersize=4, label=label)
        axes.axhline(100 * PROBLEMS[name].target, color="grey", linestyle=":")
        axes.set(title=PROBLEMS[name].title, xlabel="Seconds", ylabel="True relative energy error")
        for axis, text in ((axes.xaxis, "{x:g}"), (axes.yaxis, "{x:g}%")):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter(text)
            axis.set_minor_formatter(NullFormatter())
        axes.grid(which="both", alpha=0.2)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=100)


def study(quick: bool, images: Path) -> str:
    """Two problems run side by side, each on one core."""
    names, seconds = list(PROBLEMS)[: 1 if quick else None], float(os.environ.get("RUN_SECONDS", 30))
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        races = list(
            pool.map(lambda name: race(name, Path(scratch), seconds, 0.2 if quick else PROBLEMS[name].target), names)
        )
    plot({name: curves for name, (_, curves) in zip(names, races, strict=True)}, images / "time-to-error.png")
    heading = [
        "Problem",
        "Target",
        "Compared at",
        "NGSolve's best",
        "Its time",
        "Hypercircle's, certified",
        "Ours over theirs",
        "Our first step within the target",
        "Our steps guaranteed",
    ]
    return table(heading, [row for row, _ in races]) + ("" if ngsolve_python() else "\n\nNGSolve was not installed.")
