"""The paper's adaptive algorithm in 3D on two ranks, and its RT0 mixed solve on two meshes of that run."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, peak_bytes, table, timed
from benchmarks.sizes import EQUATIONS, coarse
from hypercircle import paper
from hypercircle.discretisation.problem import Problem

RTOL = 1e-10
SIZES = 20_000, 1_000_000


def marinis_pair(problem: Problem) -> tuple[Any, Any]:
    u, p = paper.solve_primal(problem, hc.Solver("iterative", rtol=RTOL))
    lifting = paper.lift_jumps(problem, u, RTOL) if problem.is_symmetric else None
    return u, paper.marini(problem, u, p, lifting)


def mixed_solve(problem: Problem, marini: Any) -> dict[str, float]:
    dual, seconds = timed(lambda: paper.solve_dual(problem, hc.Solver("iterative", rtol=RTOL)))
    arrays = dual.stress.x.array - marini.x.array, marini.x.array
    difference, size = (MPI.COMM_WORLD.allreduce(np.abs(array).max(initial=0), MPI.MAX) for array in arrays)
    return {"unknowns": problem.dofs, "iterations": dual.iterations, "seconds": seconds, "distance": difference / size}


def adapt(name: str, sizes: list[int]) -> dict[str, Any]:
    """The mixed system is solved on the first mesh that reaches each of the `sizes`."""
    problem = coarse(name)
    solves: list[dict[str, float]] = []
    steps = 0
    while True:
        u, stress = marinis_pair(problem)
        steps += 1
        if problem.dofs >= sizes[len(solves)]:
            solves.append(mixed_solve(problem, stress))
        if len(solves) == len(sizes):
            return {"solves": solves, "steps": steps, "peak": MPI.COMM_WORLD.allreduce(peak_bytes())}
        indicators = paper.indicators(problem, paper.nodal_average(problem, u), stress)
        problem, _ = hc.refine(problem, hc.mark(indicators, "maximum", theta=0.5))


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in EQUATIONS[1 : 2 if quick else None]:
        run = in_fresh_processes(2, adapt, name, (3_000, 6_000) if quick else SIZES)
        small, large = run["solves"]
        counts = [f"{each['iterations']} at {each['unknowns']:,}" for each in (small, large)]
        figures = f"{large['seconds']:.0f} s", f"{large['distance']:.0e}", f"{run['peak'] / 1e9:.1f} GB"
        rows.append([name, run["steps"], *counts, f"{large['iterations'] / small['iterations']:.2f}", *figures])
    heading = ["Equation", "Adaptive steps", "Iterations at N", "Iterations at N", "Growth", "Time of the larger"]
    return table([*heading, "Its distance from Marini's stress", "Peak memory"], rows)
