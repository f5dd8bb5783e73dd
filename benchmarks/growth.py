"""Time, memory and iterations for each unknown, over one step at degree 3 on a uniform mesh."""

from pathlib import Path

from mpi4py import MPI

import hypercircle as hc
from benchmarks.harness import TRIALS, in_fresh_processes, peak_bytes, table, timed
from benchmarks.sizes import EQUATIONS, uniform, warm_up

# On the same mesh, v has about so many times as many unknowns as Crouzeix-Raviart.
DENSITY = 2.25


def per_unknown(name: str, unknowns: float) -> dict[str, float]:
    warm_up(name, 3)
    idle = MPI.COMM_WORLD.allreduce(peak_bytes())
    problem = uniform(name, unknowns / DENSITY)
    result, seconds = timed(lambda: hc.solve(problem, max_steps=1, degree=3))
    peak, count = MPI.COMM_WORLD.allreduce(peak_bytes()), problem.model.unknowns(3)
    shares = {"seconds": seconds / count, "peak": peak / count, "own": (peak - idle) / count}
    return {**shares, "iterations": result.history[0]["iterations"]}


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in EQUATIONS[: 1 if quick else None]:
        trials = [
            [in_fresh_processes(2, per_unknown, name, size) for size in ([1e4, 3e4] if quick else [6e4, 6e5])]
            for _ in range(1 if quick else TRIALS)
        ]
        small, large = sorted(trials, key=lambda runs: runs[1]["seconds"] / runs[0]["seconds"])[len(trials) // 2]
        ratios = [f"{large[key] / small[key]:.2f}" for key in ("seconds", "own")]
        costs = f"{large['seconds'] * 1e6:.1f} µs", ratios[0], f"{large['peak'] / 1e3:.2f} kB", ratios[1]
        rows.append([name, *costs, f"{small['iterations']}, {large['iterations']}"])
    heading = ["Equation", "Time an unknown, large", "Over small", "Peak memory an unknown, large"]
    return table([*heading, "Over small, less the idle process", "Iterations, small and large"], rows)
