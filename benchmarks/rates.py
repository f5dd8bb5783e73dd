"""How fast the bound falls with the unknowns N: its slope over the later steps of an adaptive run."""

import tempfile
from pathlib import Path

import numpy as np

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table
from benchmarks.models import fichera, l_shape_mesh, unit_load
from hypercircle.discretisation.problem import Problem

SOLIDS = {"Disc": "Disk(1) = {0, 0, 0, 1};", "Ball": "Sphere(1) = {0, 0, 0, 1};"}
# The most unknowns, and the targets at degrees 2 and 3.
CASES = {
    "Disc": (6e4, "0.9", "1.35"),
    "L-shape": (6e4, "–", "1.35"),
    "Ball": (2e5, "0.6", "0.9"),
    "Fichera's corner": (2e5, "–", "–"),
}


def problem_of(name: str) -> Problem:
    if name not in SOLIDS:
        return unit_load(l_shape_mesh()) if name == "L-shape" else fichera()
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(scratch) / "solid.geo"
        script.write_text(f'SetFactory("OpenCASCADE");\n{SOLIDS[name]}\n')
        return hc.Poisson(hc.read_mesh(script), f="exp(x)", boundary={"all": hc.Value(0)})


def rate(name: str, degree: int, unknowns: float) -> float:
    history = hc.solve(problem_of(name), rtol=0, degree=degree, layers=False, max_dofs=unknowns).history
    later = np.log([[row["unknowns"], row["bound"]] for row in history[min(len(history) // 2, len(history) - 3) :]])
    return float(-np.polyfit(*later.T, 1)[0])


def study(quick: bool, images: Path) -> str:
    rows = []
    for name, (unknowns, *targets) in list(CASES.items())[: 1 if quick else None]:
        rates = [in_fresh_processes(1, rate, name, degree, 3e3 if quick else unknowns) for degree in (2, 3)]
        rows.append([name, *(f"{found:.2f} ({target})" for found, target in zip(rates, targets, strict=True))])
    return table(["Poisson on", "Degree 2 (target)", "Degree 3 (target)"], rows)
