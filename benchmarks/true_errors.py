"""The exact energies of the three problems, and Hypercircle's true errors against them."""

import math
import sys
import time

import ufl
from dolfinx import fem
from mpi4py import MPI

import hypercircle as hc
from benchmarks import models
from benchmarks.cad_problems import BRACKET_ENERGY, FICHERA_INTEGRAL
from benchmarks.corner import CORNER_EXPONENT

ENERGIES = {"fichera": -FICHERA_INTEGRAL / 2, "bracket": BRACKET_ENERGY}
MODELS = {"fichera": models.fichera, "bracket": models.bracket, "step": models.step_prism}


def integral(form: ufl.Form) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def error_from_energy(name: str, energy: float) -> float:
    """The relative error of a conforming field v, as |||u - v|||^2 = 2 (I(v) - I(u)) and |||u|||^2 = -2 I(u)."""
    return math.sqrt(1 - energy / ENERGIES[name])


def step_norm() -> float:
    """|||u||| on the step. |grad u|^2 is homogeneous, so Gauss's theorem moves its integral away from the edge."""
    mesh = models.l_shape_mesh(8)
    x = ufl.SpatialCoordinate(mesh)
    gradient = ufl.grad(models.corner_flow(x))
    outflow = ufl.inner(gradient, gradient) * ufl.dot(x, ufl.FacetNormal(mesh))
    return math.sqrt(integral(outflow * ufl.ds(degree=8)) / (2 * CORNER_EXPONENT))


def hypercircle_points(name: str, error: float, seconds: float) -> list[dict[str, float]]:
    """Each step's true error and the seconds until it was certified, down to `error` or for about `seconds`."""
    hc.solve(MODELS[name](), rtol=0, degree="auto", max_steps=3)  # compiles the forms
    norm, points = step_norm() if name == "step" else None, []
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    problem = MODELS[name]()
    # The loop would integrate the true error itself, on the clock.
    exact, problem.exact_u = problem.exact_u, None

    def record(step: hc.Result) -> None:
        nonlocal start
        paused, row = time.perf_counter(), step.history[-1]
        if norm is None:
            reached = error_from_energy(name, row["energy"]["upper"])
        else:
            step.problem.exact_u = exact
            reached = hc.true_error(step.reconstruction)["u"] / norm
        # By now the loop has made the next mesh, which counts towards the next step.
        elapsed = MPI.COMM_WORLD.allreduce(paused - start, MPI.MAX) - row["seconds"]["refine"]
        points.append({"seconds": elapsed, "unknowns": row["unknowns"], "error": reached})
        if MPI.COMM_WORLD.rank == 0:
            print(f"    Hypercircle, {name}: {points[-1]}", file=sys.stderr, flush=True)
        if reached <= error or elapsed > seconds:
            step.status = "limit"
        start += time.perf_counter() - paused

    hc.solve(problem, rtol=0, degree="auto", max_dofs=4_000_000, on_step=record)
    return points
