"""The time of one step with each method of solving, on small and moderate meshes."""

from pathlib import Path

import hypercircle as hc
from benchmarks.gmsh_models import MODELS
from benchmarks.harness import in_fresh_processes, table, timed

# Each is refined up to so many unknowns.
SIZES = {
    "Pipe tee": 40_000,
    "Duct, 30 × 1 × 1": 60_000,
    "Angle bracket": 50_000,
    "Clamped plate, 100 × 100 × 1": 60_000,
    "Flow in a thin gap": 40_000,
    "Heated plate, 100 × 100 × 1": 120_000,
}


def seconds(name: str, most_unknowns: int) -> dict[str, float]:
    coarser = hc.solve(MODELS[name](), rtol=0, degree=3, layers=False, max_dofs=most_unknowns)
    before = hc.solve(MODELS[name](), rtol=0, degree=3, layers=False, max_steps=max(len(coarser.history) - 1, 1))
    problem, guess = hc.refine(before.problem, before.marked, before.reconstruction.solution)

    def step(method: str) -> None:
        hc.certify(hc.reconstruct(hc.solve_discrete(problem, guess, hc.Solver(method), degree=3)))

    times = {method: timed(lambda method=method: step(method))[1] for method in ("direct", "iterative", "auto")}
    return {**times, "unknowns": problem.model.unknowns(3)}


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, size in ({"Duct, 30 × 1 × 1": 10_000} if quick else SIZES).items():
        run = in_fresh_processes(1, seconds, name, size)
        times = [f"{run[method]:.1f} s" for method in ("direct", "iterative", "auto")]
        rows.append([name, f"{run['unknowns']:,}", *times, f"{run['auto'] / min(run['direct'], run['iterative']):.2f}"])
    return table(["Problem", "Unknowns", "Direct", "Iterative", "Auto", "Auto over the faster"], rows)
