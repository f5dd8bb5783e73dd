"""The rival that adapts without a guarantee: NGSolve's usual loop with a flux-recovery estimator.

It imports nothing of Hypercircle's, so that it can run in an environment of its own:

    python -m benchmarks.with_ngsolve '{"name": "fichera", "order": 2, "energy": -0.198985, "error": 0.02}'
"""

import json
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ

from benchmarks.harness import peak_bytes

PRECONDITIONER = "multigrid"  # no slower in trials than bddc, h1amg or sparse Cholesky
TOLERANCE = 1e-3  # in the energy norm, so well below the errors that are compared
MARKED_SHARE = 0.25  # of the largest squared indicator, as in NGSolve's tutorial
MU, LAMBDA = 1 / 2.6, 0.3 / (1.3 * 0.4)  # Young's modulus 1 and Poisson's ratio 0.3, as in models.bracket


def first_mesh(name: str) -> ng.Mesh:
    """Netgen's mesh of the model, with the spacing of Hypercircle's first one."""
    if name == "fichera":
        solid = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((-1, -1, -1), (0, 0, 0))
        solid.faces.name = "held"
    else:
        solid = occ.Box((0, 0, 0), (3, 3, 1)) - occ.Box((1, 1, 0), (3, 3, 1))
        solid.faces.Max(occ.Y).name, solid.faces.Max(occ.X).name = "held", "loaded"
    return ng.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.5, parallel_meshing=False))


def flux(field: Any) -> Any:
    if field.dim == 1:
        return ng.grad(field)
    strain = ng.Sym(ng.Grad(field))
    return 2 * MU * strain + LAMBDA * ng.Trace(strain) * ng.Id(3)


def steps(name: str, order: int, mesh: ng.Mesh) -> Iterator[dict[str, float]]:
    """Each step's potential energy, and the seconds until its solution stood. The clock stops between steps."""
    start = time.perf_counter()
    if name == "fichera":
        space, fluxes = ng.H1(mesh, order=order, dirichlet="held"), ng.HDiv(mesh, order=order - 1)
    else:
        space = ng.VectorH1(mesh, order=order, dirichlet="held")
        fluxes = ng.MatrixValued(ng.H1(mesh, order=order), symmetric=True)
    u, v = space.TnT()
    form = ng.BilinearForm(ng.InnerProduct(flux(u), ng.Grad(v)).Compile() * ng.dx, symmetric=True)
    load = ng.LinearForm(v * ng.dx if name == "fichera" else -v[1] * ng.ds("loaded"))
    inverse = ng.Preconditioner(form, PRECONDITIONER, inverse="sparsecholesky")
    solution, recovered = ng.GridFunction(space), ng.GridFunction(fluxes)
    while True:
        form.Assemble()
        load.Assemble()
        solution.vec.data = ng.solvers.CGSolver(form.mat, inverse.mat, tol=TOLERANCE, maxiter=2000) * load.vec
        solved = time.perf_counter()
        residual = (0.5 * form.mat * solution.vec - load.vec).Evaluate()
        yield {"seconds": solved - start, "unknowns": space.ndof, "energy": ng.InnerProduct(residual, solution.vec)}
        start += time.perf_counter() - solved

        fluxes.Update()
        recovered.Update()
        recovered.Set(flux(solution).Compile())
        miss = flux(solution) - recovered
        squares = ng.Integrate(ng.InnerProduct(miss, miss).Compile(), mesh, order=2 * order, element_wise=True).NumPy()
        mesh.ngmesh.Elements3D().NumPy()["refine"] = squares > MARKED_SHARE * np.max(squares)
        mesh.Refine()
        space.Update()
        solution.Update()


def adapt(
    name: str,
    order: int,
    energy: float,
    error: float,
    threads: int = 1,
    seconds: float = math.inf,
    memory: float = math.inf,
) -> dict[str, Any]:
    """Refine to a relative `error` against the exact `energy`, or until the next step would break a limit."""
    ng.SetNumThreads(threads)
    next(steps(name, order, first_mesh(name)))  # loads the libraries
    start = time.perf_counter()
    mesh = first_mesh(name)  # threads would only slow so small a mesh down
    meshing = time.perf_counter() - start
    points: list[dict[str, float]] = []
    with ng.TaskManager():
        for step in steps(name, order, mesh):
            point = {**step, "seconds": meshing + step["seconds"], "error": math.sqrt(1 - step["energy"] / energy)}
            points.append(point)
            print(f"    NGSolve, order {order}, {name}: {point}", file=sys.stderr, flush=True)
            if point["error"] <= error:
                return {"points": points, "limit": "error"}
            if len(points) > 2 and point["seconds"] ** 2 / points[-2]["seconds"] > seconds:
                return {"points": points, "limit": "time"}
            # One refinement seldom makes more than three times the unknowns.
            if 3 * peak_bytes() > memory:
                return {"points": points, "limit": "memory"}
    raise AssertionError("The steps do not end by themselves.")


if __name__ == "__main__":
    print("\nRESULT", json.dumps(adapt(**json.loads(sys.argv[1]))))
