"""Adaptive runs with a case file's defaults that end beyond four million unknowns, and a thin plate's beyond one."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import hypercircle as hc
from benchmarks import gmsh_models
from benchmarks.harness import forget_peak, in_fresh_processes, peak_bytes, table, timed
from benchmarks.sizes import coarse, stopping_beyond, warm_up

PLATE = "Clamped plate, 100 × 100 × 1"
SIZES = {"Stokes": 4e6, "Elasticity": 4e6, PLATE: 1e6}


def adapt_to(name: str, size: float) -> dict[str, Any]:
    warm_up("Elasticity" if name == PLATE else name, 3)
    problem = gmsh_models.MODELS[name]() if name == PLATE else coarse(name)
    peaks = []

    def on_step(step: hc.Result) -> None:
        peaks.append(MPI.COMM_WORLD.allreduce(peak_bytes()))
        forget_peak()
        stopping_beyond(size)(step)

    result, seconds = timed(
        lambda: hc.solve(problem, rtol=0, degree=3, layers=False, max_dofs=10 * size, on_step=on_step)
    )
    return {**result.history[-1], "seconds": seconds, "peaks": peaks, "steps": len(result.history)}


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, size in ({"Stokes": 1e4} if quick else SIZES).items():
        run = in_fresh_processes(2, adapt_to, name, size)
        bound = f"{run['relative_bound']:.2%}" + ("" if run["guaranteed"] else ", not guaranteed")
        peaks = run["peaks"]
        memory = (
            f"{max(peaks) / 1e9:.1f} GB",
            f"{peaks[-1] / 1e9:.1f} GB",
            f"{peaks[-1] / run['unknowns'] / 1e3:.2f} kB",
        )
        iterations = f"{run['iterations']}, {run['dual_iterations']}"
        rows.append([name, run["steps"], f"{run['unknowns']:,}", bound, iterations, f"{run['seconds']:.0f} s", *memory])
    heading = ["Problem", "Steps", "Unknowns", "Relative bound", "Last iterations for v and τ", "Time"]
    return table([*heading, "Peak memory", "In the last step", "An unknown of that step"], rows)
