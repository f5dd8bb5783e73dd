"""A large step on two ranks against one, and what the machine gives to two runs that share nothing."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hypercircle as hc
from benchmarks.harness import TRIALS, in_fresh_processes, table
from benchmarks.sizes import EQUATIONS, coarse, stopping_beyond, warm_up

LARGE = 300_000


def first_large_step(name: str, size: int) -> tuple[float, int]:
    """The seconds for each unknown of the first step with at least this `size`, its refining included, and its size."""
    warm_up(name, 3)
    *_, before, last = hc.solve(coarse(name), rtol=0, degree=3, layers=False, on_step=stopping_beyond(size)).history
    seconds = before["seconds"]["refine"] + last["seconds"]["solve"] + last["seconds"]["estimate"]
    return seconds / last["unknowns"], last["unknowns"]


def trial(name: str, size: int) -> tuple[float, list[str]]:
    """The share of the machine's gain that two ranks get, and a row's figures."""
    (one, unknowns), (two, _) = (in_fresh_processes(ranks, first_large_step, name, size) for ranks in (1, 2))
    with ThreadPoolExecutor(2) as pool:
        abreast = max(pool.map(lambda _: in_fresh_processes(1, first_large_step, name, size)[0], range(2)))
    gains = one / two, 2 * one / abreast
    return gains[0] / gains[1], [f"{unknowns:,}", f"{one * unknowns:.1f} s", *(f"{gain:.2f}" for gain in gains)]


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in EQUATIONS[: 1 if quick else None]:
        trials = sorted(trial(name, 10_000 if quick else LARGE) for _ in range(1 if quick else TRIALS))
        share, figures = trials[len(trials) // 2]
        rows.append([name, *figures, f"{share:.0%}", f"{trials[0][0]:.0%} to {trials[-1][0]:.0%}"])
    heading = ["Equation", "Unknowns", "One rank", "Gain of two ranks", "Gain of two separate runs"]
    return table([*heading, "The first over the second", "Its range"], rows)
