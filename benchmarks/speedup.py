"""A whole adaptive run on two ranks against one."""

from pathlib import Path

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.sizes import EQUATIONS, coarse, warm_up


def whole_run(name: str, steps: int) -> tuple[float, int]:
    warm_up(name)
    result, seconds = timed(lambda: hc.solve(coarse(name), rtol=0, max_steps=steps))
    return seconds, result.problem.dofs


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, steps in zip(EQUATIONS, [3] if quick else [9, 8, 8], strict=False):
        one, two = (in_fresh_processes(ranks, whole_run, name, steps) for ranks in (1, 2))
        rows.append([name, steps, *(f"{run[0]:.1f} s to {run[1]:,}" for run in (one, two)), f"{one[0] / two[0]:.2f}"])
    return table(
        ["Equation", "Steps", "One rank, to unknowns", "Two ranks, to unknowns", "Speed-up (target ≥ 1.7)"], rows
    )
