"""The iterations for v and for tau in each step of an adaptive run, at the default degree."""

from pathlib import Path

import numpy as np

import hypercircle as hc
from benchmarks.gmsh_models import MODELS
from benchmarks.harness import in_fresh_processes, table

NAMES = ["Flow over a step", "Flow round a sphere", "Pipe tee", "Duct, 30 × 1 × 1", "Bracket, ν = 0.4999"]
NAMES += ["Angle bracket", "Holed plate"]
MOST_UNKNOWNS = 750_000


def counts(name: str, most_unknowns: int) -> list[list[int]]:
    solver = hc.Solver("iterative")
    history = hc.solve(MODELS[name](), rtol=0, degree=3, layers=False, max_dofs=most_unknowns, solver=solver).history
    return [[step[key] for key in ("unknowns", "iterations", "dual_iterations")] for step in history]


def growth(unknowns: np.ndarray, iterations: np.ndarray) -> str:
    """Over ten times the unknowns, by the power law that fits all steps best. The counts are too small for two."""
    return f"{10 ** np.polyfit(np.log(unknowns), np.log(iterations), 1)[0]:.2f}"


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in NAMES[3:4] if quick else NAMES:
        unknowns, primal, dual = np.transpose(in_fresh_processes(2, counts, name, 20_000 if quick else MOST_UNKNOWNS))
        sides = [[", ".join(map(str, side)), growth(unknowns[1:], side[1:])] for side in (primal, dual)]
        rows.append([name, f"{unknowns[0]:,} to {unknowns[-1]:,}", *sides[0], *sides[1]])
    return table(["Problem", "Unknowns", "Iterations for v", "Growth", "Iterations for τ", "Growth"], rows)
