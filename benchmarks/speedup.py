"""A whole adaptive run on two ranks against one: the median of a few such pairs of runs."""

from pathlib import Path

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.sizes import EQUATIONS, coarse, warm_up

TRIALS = 3


def whole_run(name: str, steps: int) -> tuple[float, int]:
    warm_up(name)
    result, seconds = timed(lambda: hc.solve(coarse(name), rtol=0, max_steps=steps))
    return seconds, result.problem.dofs


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, steps in zip(EQUATIONS, [3] if quick else [9, 8, 8], strict=False):
        trials = []
        for _ in range(1 if quick else TRIALS):
            one, two = (in_fresh_processes(ranks, whole_run, name, steps) for ranks in (1, 2))
            trials.append((one[0] / two[0], [f"{seconds:.1f} s to {dofs:,}" for seconds, dofs in (one, two)]))
        trials.sort()
        ratio, runs = trials[len(trials) // 2]
        rows.append([name, steps, *runs, f"{ratio:.2f}", f"{trials[0][0]:.2f} to {trials[-1][0]:.2f}"])
    heading = ["Equation", "Steps", "One rank, to unknowns", "Two ranks, to unknowns", "Speed-up (target ≥ 1.7)"]
    return table([*heading, "Range"], rows)
