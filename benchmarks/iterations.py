"""Iterations to a relative residual of 1e-8, from a zero guess."""

from pathlib import Path

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table
from benchmarks.sizes import MODELS, coarse, uniform

SOLVER = hc.Solver("iterative", rtol=1e-8)


def counts(name: str, adapted: bool, sizes: list[float]) -> list[tuple[int, int]]:
    found, problem, guess = [], coarse(name), None
    for size in sizes:
        while adapted and problem.dofs < size:
            solution = hc.solve_discrete(problem, guess)
            certificate = hc.certify(hc.reconstruct(solution))
            # A small share at the end keeps the mesh near the size asked for.
            theta = 0.5 if problem.dofs < size / 3 else 0.2
            problem, guess = hc.refine(problem, hc.mark(certificate.indicators, theta=theta), solution)
        problem = problem if adapted else uniform(name, size)
        found.append((problem.dofs, hc.solve_discrete(problem, solver=SOLVER).iterations))
    return found


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in list(MODELS)[: 1 if quick else None]:
        for adapted in (False, True):
            small, large = in_fresh_processes(2, counts, name, adapted, [3e3, 1e4] if quick else [2e4, 1e6])
            cells = [f"{iterations} at {dofs:,}" for dofs, iterations in (small, large)]
            rows.append([name, "adapted" if adapted else "uniform", *cells, f"{large[1] / small[1]:.2f}"])
    return table(
        ["Equation", "Mesh", "Iterations at unknowns", "Iterations at unknowns", "Growth (target ≤ 1.5)"], rows
    )
