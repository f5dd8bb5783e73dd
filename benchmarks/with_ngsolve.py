"""The rival that adapts without a guarantee: NGSolve's usual loop, with curved elements and a flux-recovery estimator.

With `layers` it solves once instead, on a mesh that `RefineHP` grades towards the edges that an expert has marked.

It imports nothing of Hypercircle's, so that it can run in an environment of its own:

    python -m benchmarks.with_ngsolve '{"name": "fichera", "path": "fichera.step", "order": 3, "preconditioner":
    "bddc"}'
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

from benchmarks.cad_problems import LAMBDA, MU, PROBLEMS, CadProblem, Field
from benchmarks.harness import cap_memory, follow

SOLVER_SHARE = 0.1  # of the target, for the solver's error in the energy norm, to which it adds in squares
MARKED_SHARE = 0.25  # of the largest squared indicator, as in NGSolve's tutorial
LAYER_RATIO = 0.25
HEAP_BYTES = 200_000_000  # the default overflows at order 5


def holds_at(formula: str, place: Any) -> bool:
    return eval(formula, {"hypot": math.hypot, **dict(zip("xyz", place, strict=True))})


def first_mesh(problem: CadProblem, path: str, layers: int) -> ng.Mesh:
    """Netgen's default mesh, with so many `layers`. Each face is named after the number of its condition."""
    solid = occ.OCCGeometry(path).shape
    for face in solid.faces:
        places = [vertex.p for vertex in face.vertices]
        fits = (k for k, each in enumerate(problem.faces) if all(holds_at(each.where or "True", at) for at in places))
        face.name = f"face{next(fits, '')}"
    if not (layers and problem.singular_edges):
        return ng.Mesh(occ.OCCGeometry(solid).GenerateMesh())
    for edge in solid.edges:
        if holds_at(problem.singular_edges, edge.center):
            edge.hpref = 1
            for vertex in edge.vertices:
                if holds_at(problem.singular_vertices, vertex.p):
                    vertex.hpref = 1
    mesh = ng.Mesh(occ.OCCGeometry(solid).GenerateMesh())
    mesh.RefineHP(layers, LAYER_RATIO)
    return mesh


def coefficient(field: Field) -> Any:
    return ng.CF(tuple(field(ng, ng.x, ng.y, ng.z)))


def elastic_stress(gradient: Any) -> Any:
    return 2 * MU * ng.Sym(gradient) + LAMBDA * ng.Trace(gradient) * ng.Id(3)


class Model:
    """What the equations share: the field, its supports, and the recovery of its flux."""

    def __init__(self, problem: CadProblem, order: int, mesh: ng.Mesh) -> None:
        self.problem, self.order, self.mesh = problem, order, mesh
        held = {
            axis: "|".join(f"face{k}" for k, face in enumerate(problem.faces) if axis in face.held) for axis in "xyz"
        }
        if problem.equation == "poisson":
            self.space, fluxes = ng.H1(mesh, order=order, dirichlet=held["x"]), ng.HDiv(mesh, order=order - 1)
        else:
            self.space = ng.VectorH1(mesh, order=order, **{f"dirichlet{axis}": faces for axis, faces in held.items()})
            fluxes = ng.MatrixValued(ng.H1(mesh, order=order), symmetric=problem.equation == "elasticity")
        self.unknowns, self.recovered = [ng.GridFunction(self.space)], ng.GridFunction(fluxes)
        self.gradient = ng.Grad(self.unknowns[0])

    def flux(self, gradient: Any) -> Any:
        return elastic_stress(gradient) if self.problem.equation == "elasticity" else gradient

    def energy_density(self, gradient: Any) -> Any:
        return ng.InnerProduct(self.flux(gradient), gradient).Compile()

    def solve(self) -> None:
        raise NotImplementedError

    def error(self) -> float:
        assert self.problem.exact
        exact = coefficient(self.problem.exact)
        slopes = ng.CF(tuple(exact[i].Diff(axis) for i in range(3) for axis in (ng.x, ng.y, ng.z)), dims=(3, 3))
        densities = (self.energy_density(field) for field in (self.gradient - slopes, self.gradient))
        error, norm = (ng.Integrate(density, self.mesh, order=2 * self.order + 3) for density in densities)
        return math.sqrt(error / norm)

    def refine(self) -> None:
        self.recovered.space.Update()
        self.recovered.Update()
        self.recovered.Set(self.flux(self.gradient).Compile())
        miss = self.flux(self.gradient) - self.recovered
        squares = ng.Integrate(
            ng.InnerProduct(miss, miss).Compile(), self.mesh, order=2 * self.order, element_wise=True
        )
        self.mesh.ngmesh.Elements3D().NumPy()["refine"] = squares.NumPy() > MARKED_SHARE * np.max(squares.NumPy())
        self.mesh.Refine()
        self.curve()
        for field in self.unknowns:
            field.space.Update()
            field.Update()

    def curve(self) -> None:
        if "Cylinder" in self.problem.solid or "Sphere" in self.problem.solid:
            self.mesh.Curve(self.order)


class Minimisation(Model):
    """Poisson or elasticity, with static condensation and conjugate gradients."""

    def __init__(self, problem: CadProblem, order: int, mesh: ng.Mesh, preconditioner: str) -> None:
        super().__init__(problem, order, mesh)
        u, v = self.space.TnT()
        energy = ng.InnerProduct(self.flux(ng.Grad(u)), ng.Grad(v)).Compile() * ng.dx
        self.form, self.load = ng.BilinearForm(energy, symmetric=True, condense=order > 3), ng.LinearForm(self.space)
        if problem.equation == "poisson":
            self.load += v * ng.dx
        for k, face in enumerate(problem.faces):
            if face.traction:
                self.load += coefficient(face.traction) * v * ng.ds(f"face{k}", bonus_intorder=2)
        self.inverse = ng.Preconditioner(self.form, preconditioner, inverse="sparsecholesky")

    def solve(self) -> None:
        form, solution = self.form.Assemble(), self.unknowns[0].vec
        load = self.load.Assemble().vec.CreateVector()
        load.data = self.load.vec
        if form.condense:
            load.data += form.harmonic_extension_trans * load
        solution.data = (
            CGSolver(form.mat, self.inverse.mat, tol=SOLVER_SHARE * self.problem.target, maxiter=5000) * load
        )
        if form.condense:
            solution.data += form.harmonic_extension * solution
            solution.data += form.inner_solve * self.load.vec

    def error(self) -> float:
        if self.problem.energy is None:
            return super().error()
        # On the prisms and bricks of layers, a gradient keeps its degree along the other axes, and is rational.
        stored = ng.Integrate(self.energy_density(self.gradient), self.mesh, order=2 * self.order + 2) / 2
        return math.sqrt(1 - (stored - ng.InnerProduct(self.load.vec, self.unknowns[0].vec)) / self.problem.energy)


class Flow(Model):
    """Taylor-Hood with MINRES, from the last mesh's solution where multigrid carries it over."""

    def __init__(self, problem: CadProblem, order: int, mesh: ng.Mesh, preconditioner: str) -> None:
        super().__init__(problem, order, mesh)
        pressures = ng.H1(mesh, order=order - 1)
        (u, v), (p, q) = self.space.TnT(), pressures.TnT()
        self.viscous = ng.BilinearForm(ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx, symmetric=True)
        self.divergence = ng.BilinearForm(trialspace=self.space, testspace=pressures)
        self.divergence += -ng.div(u) * q * ng.dx
        self.mass = ng.BilinearForm(p * q * ng.dx, symmetric=True)
        self.inverses = [
            ng.Preconditioner(form, preconditioner, inverse="sparsecholesky") for form in (self.viscous, self.mass)
        ]
        self.unknowns.append(ng.GridFunction(pressures))

    def solve(self) -> None:
        for form in (self.viscous, self.divergence, self.mass):
            form.Assemble()
        velocity, A, B = self.unknowns[0], self.viscous.mat, self.divergence.mat
        values = ng.GridFunction(self.space)
        for k, face in enumerate(self.problem.faces):
            if face.value:
                values.Set(coefficient(face.value).Compile(), definedon=self.mesh.Boundaries(f"face{k}"))
        velocity.vec.data = ng.Projector(self.space.FreeDofs(), True) * velocity.vec + values.vec
        matrix = ng.BlockMatrix([[A, B.T], [B, None]])
        both = ng.BlockVector([field.vec for field in self.unknowns])
        residual = both.CreateVector()
        residual.data = -matrix * both
        # The projected values leak a little, which an enclosed flow cannot. The vertices' functions sum to one.
        leak = residual[1].FV().NumPy()[: self.mesh.nv]
        leak -= leak.mean()
        inverse = ng.BlockMatrix([[self.inverses[0].mat, None], [None, self.inverses[1].mat]])
        # A saddle point's residual overstates the error. Both flows have an energy norm above 2.
        both.data += MinResSolver(matrix, inverse, atol=4 * SOLVER_SHARE * self.problem.target, maxiter=5000).Solve(
            residual
        )


def steps(problem: CadProblem, path: str, order: int, preconditioner: str, layers: int) -> Iterator[dict[str, float]]:
    """Each step's relative error, and the seconds until its solution stood. The clock stops between steps."""
    start = time.process_time()
    model = (Flow if problem.equation == "stokes" else Minimisation)(
        problem, order, first_mesh(problem, path, layers), preconditioner
    )
    model.curve()
    while True:
        model.solve()
        solved = time.process_time()
        yield {
            "seconds": solved - start,
            "unknowns": sum(field.space.ndof for field in model.unknowns),
            "error": model.error(),
        }
        if layers:
            return
        start += time.process_time() - solved
        model.refine()


def adapt(
    name: str, path: str, order: int, preconditioner: str, seconds: float = math.inf, target: float = 0, layers: int = 0
) -> None:
    """On one core, until the error meets the target or so many seconds have passed."""
    cap_memory()
    ng.SetNumThreads(1)
    ng.SetHeapSize(HEAP_BYTES)
    follow(steps(PROBLEMS[name], path, order, preconditioner, layers), target or PROBLEMS[name].target, seconds)


if __name__ == "__main__":
    adapt(**json.loads(sys.argv[1]))
