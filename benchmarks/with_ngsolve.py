"""The rival that adapts without a guarantee: NGSolve's usual loop with a flux-recovery estimator.

It imports nothing of Hypercircle's, so that it can run in an environment of its own:

    python -m benchmarks.with_ngsolve '{"name": "fichera", "order": 2, "reference": -0.198985, "error": 0.02}'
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
from ngsolve.krylovspace import CGSolver, MinResSolver

from benchmarks.corner import corner_velocity
from benchmarks.harness import peak_bytes

PRECONDITIONER = "multigrid"  # no slower in trials than bddc, h1amg or sparse Cholesky
TOLERANCE = 1e-3  # in the energy norm, so well below the errors that are compared
FLOW_TOLERANCE = 4e-3  # the same for a saddle point, whose residual overstates the error
MARKED_SHARE = 0.25  # of the largest squared indicator, as in NGSolve's tutorial
STABILISATION = 0.05  # of the pressure at order 1
MU, LAMBDA = 1 / 2.6, 0.3 / (1.3 * 0.4)  # Young's modulus 1 and Poisson's ratio 0.3, as in models.bracket


def first_mesh(name: str) -> ng.Mesh:
    """Netgen's mesh of the model, with the spacing of Hypercircle's first one."""
    if name == "fichera":
        solid = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((-1, -1, -1), (0, 0, 0))
        solid.faces.name = "held"
    elif name == "bracket":
        solid = occ.Box((0, 0, 0), (3, 3, 1)) - occ.Box((1, 1, 0), (3, 3, 1))
        solid.faces.Max(occ.Y).name, solid.faces.Max(occ.X).name = "held", "loaded"
    else:
        solid = occ.Box((-1, -1, 0), (1, 1, 1)) - occ.Box((0, -1, 0), (1, 0, 1))
        solid.faces.name = "held"
        solid.faces.Min(occ.Z).name = solid.faces.Max(occ.Z).name = "mirror"
    return ng.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.5, parallel_meshing=False))


def flux(field: Any) -> Any:
    if field.dim == 1:
        return ng.grad(field)
    strain = ng.Sym(ng.Grad(field))
    return 2 * MU * strain + LAMBDA * ng.Trace(strain) * ng.Id(3)


class Minimisation:
    """Fichera's corner or the bracket. The reference is the exact potential energy."""

    def __init__(self, name: str, order: int, mesh: ng.Mesh, reference: float) -> None:
        if name == "fichera":
            space, fluxes = ng.H1(mesh, order=order, dirichlet="held"), ng.HDiv(mesh, order=order - 1)
        else:
            space = ng.VectorH1(mesh, order=order, dirichlet="held")
            fluxes = ng.MatrixValued(ng.H1(mesh, order=order), symmetric=True)
        u, v = space.TnT()
        self.form = ng.BilinearForm(ng.InnerProduct(flux(u), ng.Grad(v)).Compile() * ng.dx, symmetric=True)
        self.load = ng.LinearForm(v * ng.dx if name == "fichera" else -v[1] * ng.ds("loaded"))
        self.inverse = ng.Preconditioner(self.form, PRECONDITIONER, inverse="sparsecholesky")
        self.unknowns, self.recovered, self.reference = [ng.GridFunction(space)], ng.GridFunction(fluxes), reference
        self.flux = flux(self.unknowns[0])

    def solve(self) -> None:
        self.form.Assemble()
        self.load.Assemble()
        solver = CGSolver(self.form.mat, self.inverse.mat, tol=TOLERANCE, maxiter=2000)
        self.unknowns[0].vec.data = solver * self.load.vec

    def error(self) -> float:
        solution = self.unknowns[0].vec
        energy = ng.InnerProduct((0.5 * self.form.mat * solution - self.load.vec).Evaluate(), solution)
        return math.sqrt(1 - energy / self.reference)


class Flow:
    """The step, with stabilised P1 or Taylor-Hood and MINRES. The reference is the exact energy norm."""

    def __init__(self, name: str, order: int, mesh: ng.Mesh, reference: float) -> None:
        velocities = ng.VectorH1(mesh, order=order, dirichlet="held", dirichletz="held|mirror")
        pressures = ng.H1(mesh, order=1)
        (u, v), (p, q) = velocities.TnT(), pressures.TnT()
        self.viscous = ng.BilinearForm(ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx, symmetric=True)
        self.divergence = ng.BilinearForm(trialspace=velocities, testspace=pressures)
        self.divergence += -ng.div(u) * q * ng.dx
        smoothing = (STABILISATION * (order == 1) + 1e-12) * ng.specialcf.mesh_size**2 * ng.grad(p) * ng.grad(q)
        self.stabilisation = ng.BilinearForm(-smoothing * ng.dx, symmetric=True)
        self.mass = ng.BilinearForm((p * q + smoothing) * ng.dx, symmetric=True)
        self.inverses = [
            ng.Preconditioner(self.viscous, PRECONDITIONER, inverse="sparsecholesky"),
            ng.Preconditioner(self.mass, "local"),
        ]
        self.unknowns = [ng.GridFunction(velocities), ng.GridFunction(pressures)]
        self.recovered = ng.GridFunction(ng.MatrixValued(ng.H1(mesh, order=order)))
        self.flux, self.mesh, self.reference = ng.Grad(self.unknowns[0]), mesh, reference
        self.exact = ng.CF((*corner_velocity(ng, ng.x, ng.y), 0))

    def solve(self) -> None:
        """From the last mesh's solution."""
        for form in (self.viscous, self.divergence, self.stabilisation, self.mass):
            form.Assemble()
        velocity, A, B = self.unknowns[0], self.viscous.mat, self.divergence.mat
        values = ng.GridFunction(velocity.space)
        values.Set(self.exact.Compile(), definedon=self.mesh.Boundaries("held"))
        velocity.vec.data = ng.Projector(velocity.space.FreeDofs(), True) * velocity.vec + values.vec
        matrix = ng.BlockMatrix([[A, B.T], [B, self.stabilisation.mat]])
        both = ng.BlockVector([field.vec for field in self.unknowns])
        residual = both.CreateVector()
        residual.data = -matrix * both
        # The projected values leak a little, which an enclosed flow cannot.
        leak = residual[1].FV().NumPy()
        leak -= leak.mean()
        inverse = ng.BlockMatrix([[self.inverses[0].mat, None], [None, self.inverses[1].mat]])
        both.data += MinResSolver(matrix, inverse, atol=FLOW_TOLERANCE * self.reference, maxiter=2000).Solve(residual)

    def error(self) -> float:
        slopes = ng.CF(tuple(self.exact[i].Diff(axis) for i in range(3) for axis in (ng.x, ng.y, ng.z)), dims=(3, 3))
        miss = self.flux - slopes
        return math.sqrt(ng.Integrate(ng.InnerProduct(miss, miss).Compile(), self.mesh, order=6)) / self.reference


def steps(name: str, order: int, mesh: ng.Mesh, reference: float) -> Iterator[dict[str, float]]:
    """Each step's relative error, and the seconds until its solution stood. The clock stops between steps."""
    start = time.perf_counter()
    model = (Flow if name == "step" else Minimisation)(name, order, mesh, reference)
    while True:
        model.solve()
        solved = time.perf_counter()
        unknowns = sum(field.space.ndof for field in model.unknowns)
        yield {"seconds": solved - start, "unknowns": unknowns, "error": model.error()}
        start += time.perf_counter() - solved

        model.recovered.space.Update()
        model.recovered.Update()
        model.recovered.Set(model.flux.Compile())
        miss = model.flux - model.recovered
        squares = ng.Integrate(ng.InnerProduct(miss, miss).Compile(), mesh, order=2 * order, element_wise=True).NumPy()
        mesh.ngmesh.Elements3D().NumPy()["refine"] = squares > MARKED_SHARE * np.max(squares)
        mesh.Refine()
        for field in model.unknowns:
            field.space.Update()
            field.Update()


def adapt(
    name: str,
    order: int,
    reference: float,
    error: float,
    threads: int = 1,
    seconds: float = math.inf,
    memory: float = math.inf,
) -> dict[str, Any]:
    """Refine to a relative `error`, or until the next step would break a limit."""
    ng.SetNumThreads(threads)
    next(steps(name, order, first_mesh(name), reference))  # loads the libraries
    start = time.perf_counter()
    mesh = first_mesh(name)  # threads would only slow so small a mesh down
    meshing = time.perf_counter() - start
    points: list[dict[str, float]] = []
    with ng.TaskManager():
        for step in steps(name, order, mesh, reference):
            point = {**step, "seconds": meshing + step["seconds"]}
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
