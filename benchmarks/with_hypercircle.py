"""Hypercircle on a CAD model, with the settings that a case file has by default.

./run python -m benchmarks.with_hypercircle '{"name": "fichera", "path": "fichera.step"}'
"""

import json
import math
import resource
import sys
import time
from typing import Any

import ufl

import hypercircle as hc
from benchmarks.cad_problems import POISSON_RATIO, PROBLEMS, CadProblem, Field
from benchmarks.harness import cap_memory, follow
from hypercircle.discretisation.problem import Problem


def processor_seconds() -> float:
    """Of this process, and of Gmsh's."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def datum(field: Field) -> Any:
    return lambda x: list(field(ufl, x[0], x[1], x[2]))


def on_mesh(problem: CadProblem, domain: hc.Domain, **arguments: Any) -> Problem:
    boundary: dict[Any, Any] = {}
    for face in problem.faces:
        zeros = [0 if axis in face.held else "free" for axis in "xyz"]
        value = 0 if problem.equation == "poisson" else datum(face.value) if face.value else zeros
        boundary[hc.Where(face.where) if face.where else "all"] = (
            hc.Flux(datum(face.traction)) if face.traction else hc.Value(value)
        )
    if problem.equation == "poisson":
        return hc.Poisson(domain, f=1, boundary=boundary, **arguments)
    if problem.equation == "stokes":
        return hc.Stokes(domain, boundary=boundary, **arguments)
    return hc.Elasticity(domain, young=1, poisson=POISSON_RATIO, boundary=boundary, **arguments)


def adapt(name: str, path: str, seconds: float = math.inf, target: float = 0, **settings: Any) -> None:
    """Until the true error meets the target or so many seconds have passed.

    Each step's time includes its certificate.
    """
    cap_memory()
    stated, settings = PROBLEMS[name], {"degree": "auto", **settings}
    hc.solve(
        hc.Poisson(hc.box((0, 0), (1, 1), 1), f=1, boundary={"all": hc.Value(0)}), max_steps=1, degree=3
    )  # imports
    start = processor_seconds()
    problem = on_mesh(stated, hc.read_mesh(path), exact=stated.exact and hc.Exact(datum(stated.exact)))
    # The loop would integrate the true error itself, on the clock.
    exact, problem.exact_u = problem.exact_u, None
    certified = start

    def stage(text: str) -> None:
        nonlocal certified
        if text == "refining":
            certified = processor_seconds()

    def record(step: hc.Result) -> None:
        nonlocal start
        paused, row = processor_seconds(), step.history[-1]
        if stated.energy:
            # For a conforming v, |||u - v|||^2 = 2 (I(v) - I(u)), and |||u|||^2 = -2 I(u).
            error = math.sqrt(1 - row["energy"]["upper"] / stated.energy)
        else:
            step.problem.exact_u = exact
            error = hc.true_error(step.reconstruction)["u"] / row["norm"]
        # By now the loop has made the next mesh, which counts towards the next step.
        elapsed = (certified if step.status == "running" else paused) - start
        point = {
            "seconds": elapsed,
            "unknowns": row["unknowns"],
            "degree": row["degree"],
            "error": error,
            "bound": row["relative_bound"],
            "iterations": row["iterations"],
            "guaranteed": row["guaranteed"],
        }
        if follow([point], target or stated.target, seconds):
            step.status = "limit"
        start += processor_seconds() - paused

    hc.solve(problem, rtol=target or stated.target, max_dofs=4_000_000, on_step=record, on_stage=stage, **settings)


if __name__ == "__main__":
    adapt(**json.loads(sys.argv[1]))
