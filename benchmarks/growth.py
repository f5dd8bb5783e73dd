"""Time, memory and iterations for each unknown, over one step at degree 3 on a uniform mesh."""

import os
from pathlib import Path

from mpi4py import MPI

import hypercircle as hc
from benchmarks.harness import TRIALS, idle_bytes, in_fresh_processes, peak_bytes, table, timed
from benchmarks.sizes import EQUATIONS, uniform, warm_up

# On the same mesh, v has about so many times as many unknowns as Crouzeix-Raviart.
DENSITY = 2.25


def per_unknown(name: str, unknowns: float) -> dict[str, float]:
    warm_up(name, 3)
    idle = MPI.COMM_WORLD.allreduce(idle_bytes())
    problem = uniform(name, unknowns / DENSITY)
    before = os.times().user
    result, seconds = timed(lambda: hc.solve(problem, max_steps=1, degree=3))
    in_user_mode = MPI.COMM_WORLD.allreduce(os.times().user - before, MPI.MAX)
    peak, count = MPI.COMM_WORLD.allreduce(peak_bytes()), problem.model.unknowns(3)
    shares = {
        "seconds": seconds / count,
        "user": in_user_mode / count,
        "peak": peak / count,
        "own": (peak - idle) / count,
    }
    return {**shares, "unknowns": count, "iterations": result.history[0]["iterations"]}


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in EQUATIONS[: 1 if quick else None]:
        trials = [
            [in_fresh_processes(2, per_unknown, name, size) for size in ([1e4, 3e4] if quick else [6e4, 6e5])]
            for _ in range(1 if quick else TRIALS)
        ]
        small, large = sorted(trials, key=lambda runs: runs[1]["seconds"] / runs[0]["seconds"])[len(trials) // 2]
        sizes = f"{small['unknowns']:,} and {large['unknowns']:,}"
        time = f"{large['seconds'] * 1e6:.1f} µs", *(f"{large[key] / small[key]:.2f}" for key in ("seconds", "user"))
        memory = f"{large['own'] / 1e3:.2f} kB", f"{large['own'] / small['own']:.2f}", f"{large['peak'] / 1e3:.2f} kB"
        rows.append([name, sizes, f"{small['iterations']}, {large['iterations']}", *time, *memory])
    heading = ["Equation", "Unknowns, small and large", "Iterations", "Time an unknown, large", "Over small"]
    heading += ["In user mode alone", "Memory an unknown, large", "Over small", "With the idle processes"]
    return table(heading, rows)
