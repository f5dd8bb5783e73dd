"""The unknowns that layers and high degrees need for a bound, their iterations, and their answers on more ranks."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hypercircle as hc
from benchmarks.cad_problems import PROBLEMS
from benchmarks.fillets import SHAFT
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.hot_spot_corpus.shapes import meshed
from benchmarks.time_to_error import step_file
from benchmarks.with_hypercircle import on_mesh
from hypercircle.discretisation.problem import Problem

L_SHAPE = """SetFactory("OpenCASCADE"); Rectangle(1) = {-1, -1, 0, 2, 2}; Rectangle(2) = {0, -1, 0, 1, 1};
BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
# On the fillet, 15° from the thin end, where the peak lies.
IN_FILLET = 12 - 2 * math.cos(math.pi / 12), 2 - 2 * math.sin(math.pi / 12)
# The title, the tolerance and the most unknowns that it should take.
TARGETS = {
    "bracket": ("Angle bracket", 0.01, 120_000),
    "fichera": ("Fichera's corner", 0.006, 120_000),
    "l_shape": ("L-shape, in 2D", 1e-4, 15_000),
    "fillet": ("Quarter shaft: σ_zz fitted over a radius of 0.5", 0.03, None),
}
SINGULAR = ("fichera", "bracket", "step")
LAYERS, DEGREE = 4, 4  # at which the iterations are counted


def quarter_shaft(rtol: float) -> hc.Elasticity:
    radius, z = IN_FILLET
    fit = hc.PointStress("fit", at=(radius / 2**0.5, radius / 2**0.5, z), component="zz", radius=0.5, rtol=rtol)
    boundary = {
        hc.Where("x < 1e-6"): hc.Roller(),
        hc.Where("y < 1e-6"): hc.Roller(),
        hc.Where("z < -44.99"): hc.Value((0, 0, 0)),
        hc.Where("z > 39.99"): hc.Flux((0, 0, 100)),
    }
    domain = meshed(SHAFT.replace("2 * Pi", "Pi / 2"))
    return hc.Elasticity(domain, young=210e3, poisson=0.3, boundary=boundary, quantities=[fit])


def from_cad(name: str, path: str | None, rtol: float = 0) -> Problem:
    if name == "fillet":
        return quarter_shaft(rtol)
    if name == "l_shape":
        return hc.Poisson(meshed(L_SHAPE), f=1, boundary={"all": hc.Value(0)})
    return on_mesh(PROBLEMS[name], hc.read_mesh(path))


def last_step(name: str, path: str | None, rtol: float) -> dict[str, Any]:
    own = None if name == "fillet" else rtol
    result, seconds = timed(lambda: hc.solve(from_cad(name, path, rtol), degree="auto", rtol=own))
    assert result.guaranteed and result.status == "converged"
    row = result.history[-1]
    interval = row["quantities"].get("fit", row["energy"])
    reached = row["relative_bound"] if own else (interval["upper"] - interval["lower"]) / 2 / interval["value"]
    return row | {"steps": len(result.history), "seconds": seconds, "reached": reached, "interval": interval}


def iterations(name: str, path: str) -> list[list[int]]:
    """For v and for tau from zero, on the first mesh without layers and with them."""
    plain = from_cad(name, path)
    layered, _ = hc.refine(plain, np.zeros(plain.domain.topology.cells.owned, dtype=bool), layers=LAYERS)
    settings = {"degree": DEGREE, "max_steps": 1, "solver": hc.Solver("iterative")}
    rows = [hc.solve(problem, **settings).history[0] for problem in (plain, layered)]
    return [[row["iterations"], row["dual_iterations"]] for row in rows]


def target_row(name: str, path: str | None, looseness: float) -> list[object]:
    title, rtol, most = TARGETS[name]
    one, *others = (in_fresh_processes(ranks, last_step, name, path, looseness * rtol) for ranks in (1, 2, 3))
    ends = [[run["interval"][end] for run in (one, *others)] for end in ("lower", "upper")]
    return [
        title,
        f"{rtol:.2%}",
        f"{one['reached']:.2g}" if rtol < 1e-3 else f"{one['reached']:.2%}",
        f"{one['unknowns']:,}" + (f" (≤ {most:,})" if most else ""),
        one["steps"],
        one["degree"],
        one["layers"],
        f"{one['seconds']:.1f} s",
        " and ".join(f"{run['unknowns']:,}" for run in others),
        "yes" if max(ends[0]) <= min(ends[1]) else "NO",
    ]


def iterations_row(name: str, path: str) -> list[object]:
    plain, layered = in_fresh_processes(2, iterations, name, path)
    counts = (f"{primal} + {dual}" for primal, dual in (plain, layered))
    return [PROBLEMS[name].title, *counts, f"{sum(layered) / sum(plain):.2f}"]


def study(quick: bool, images: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: step_file(name, Path(scratch)) for name in SINGULAR}
        targets = [target_row(name, paths.get(name), 10 if quick else 1) for name in TARGETS]
        counts = [iterations_row(name, paths[name]) for name in SINGULAR]
    of_run = ["Problem", "Tolerance", "Reached", "Unknowns (target)", "Steps", "Degree", "Layers", "Time on one rank"]
    of_ranks = ["Unknowns on two and three", "Their intervals meet"]
    of_counts = ["Problem", "Iterations for v and τ", f"With {LAYERS} layers", "Ratio (target ≤ 2)"]
    return f"{table([*of_run, *of_ranks], targets)}\n\n{table(of_counts, counts)}"
