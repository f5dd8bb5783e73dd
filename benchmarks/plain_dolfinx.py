"""The rival that does not adapt: DOLFINx on one uniform mesh, with P1 or Taylor-Hood and algebraic multigrid."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.harness import peak_bytes, timed
from benchmarks.models import extruded_corner_flow
from benchmarks.true_errors import error_from_energy, integral, step_norm
from hypercircle.linalg.options import AGGREGATION, BOOMER_AMG

# The lower corner, the sides, and which centroids are inside, as in `models`.
SHAPES: dict[str, Any] = {
    "fichera": ((-1, -1, -1), (2, 2, 2), lambda x: (x < 0).any(axis=0)),
    "bracket": ((0, 0, 0), (3, 3, 1), lambda x: (x[0] < 1) | (x[1] < 1)),
    "step": ((-1, -1, 0), (2, 2, 1), lambda x: (x[0] < 0) | (x[1] > 0)),
}
CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_error_if_not_converged": True}

Solved = tuple[int, Callable[[], float]]  # the unknowns, and how to measure the relative error


def uniform_mesh(name: str, n: int) -> dolfinx.mesh.Mesh:
    """The mesh of `models`, built in slabs: carving a box and partitioning its graph would outlast the solve."""
    comm, (lower, sides, keep) = MPI.COMM_WORLD, SHAPES[name]
    counts = n * np.array(sides)
    cubes = np.indices(counts).reshape(3, -1)
    cubes = np.array_split(cubes[:, keep((cubes + 0.5) / n + np.array(lower)[:, None])], comm.size, axis=1)[comm.rank]
    strides = [(counts[1] + 1) * (counts[2] + 1), counts[2] + 1, 1]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    cells = (np.ravel_multi_index(cubes, counts + 1)[:, None, None] + paths).reshape(-1, 4)
    points = np.array_split(np.indices(counts + 1).reshape(3, -1).T, comm.size)[comm.rank] / n + lower

    def stay(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

    element = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    return dolfinx.mesh.create_mesh(comm, cells, element, np.ascontiguousarray(points), partitioner=stay)


def _boundary(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    mesh.topology.create_connectivity(2, 3)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def _size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def _minimise(
    name: str, a: ufl.Form, load: ufl.Form, held: fem.DirichletBC, options: dict, modes: Any = None
) -> Solved:
    problem = LinearProblem(a, load, bcs=[held], petsc_options_prefix=name, petsc_options=CG | options)
    # Multigrid reads the options of its levels only when it is set up.
    for key, value in options.items():
        PETSc.Options(name)[key] = value
    if modes is not None:
        problem.A.setNearNullSpace(modes)
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
    u = problem.solve()
    energy = 0.5 * ufl.action(ufl.action(a, u), u) - ufl.action(load, u)
    return _size(u.function_space), lambda: error_from_energy(name, integral(energy))


def fichera(mesh: dolfinx.mesh.Mesh, rtol: float) -> Solved:
    space = fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, _boundary(mesh)), space)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return _minimise("fichera", a, v * ufl.dx, held, BOOMER_AMG | {"ksp_rtol": rtol})


def _rigid_modes(space: fem.FunctionSpace) -> PETSc.NullSpace:
    x = space.tabulate_dof_coordinates()
    motions = [np.broadcast_to(axis, x.shape) for axis in np.eye(3)] + [np.cross(axis, x) for axis in np.eye(3)]
    basis = [dolfinx.la.vector(space.dofmap.index_map, 3) for _ in motions]
    for vector, motion in zip(basis, motions, strict=True):
        vector.array[:] = motion.ravel()
    dolfinx.la.orthonormalize(basis)
    return PETSc.NullSpace().create(vectors=[vector.petsc_vec.copy() for vector in basis])


def bracket(mesh: dolfinx.mesh.Mesh, rtol: float) -> Solved:
    space = fem.functionspace(mesh, ("P", 1, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu, lam = 1 / 2.6, 0.3 / (1.3 * 0.4)  # Young's modulus 1 and Poisson's ratio 0.3
    a = (2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lam * ufl.div(u) * ufl.div(v)) * ufl.dx
    end = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] > 3 - 1e-9)
    ds = ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, np.sort(end), 1))
    held = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: x[1] > 3 - 1e-9), space)
    return _minimise("bracket", a, -v[1] * ds(1), held, AGGREGATION | {"ksp_rtol": rtol}, _rigid_modes(space))


def _walls_and_mirrors(values: fem.Function) -> list[fem.DirichletBC]:
    space, mesh = values.function_space, values.function_space.mesh
    facets = _boundary(mesh)
    on_mirror = np.abs(dolfinx.mesh.compute_midpoints(mesh, 2, facets)[:, 2] - 0.5) > 0.5 - 1e-9
    walls = fem.dirichletbc(values, fem.locate_dofs_topological(space, 2, facets[~on_mirror]))
    return [walls, fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(2), 2, facets[on_mirror]), space.sub(2))]


def step(mesh: dolfinx.mesh.Mesh, rtol: float) -> Solved:
    velocities, pressures = fem.functionspace(mesh, ("P", 2, (3,))), fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(velocities), ufl.TestFunction(velocities)
    p, q = ufl.TrialFunction(pressures), ufl.TestFunction(pressures)
    exact, values = extruded_corner_flow(ufl.SpatialCoordinate(mesh)), fem.Function(velocities)
    values.interpolate(fem.Expression(exact, velocities.element.interpolation_points))
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_rtol": rtol, "ksp_error_if_not_converged": True}
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
    # With the pressure first, the multiplicative split is the block triangular preconditioner.
    problem = LinearProblem(
        [[None, -q * ufl.div(u) * ufl.dx], [-p * ufl.div(v) * ufl.dx, viscous]],
        [ufl.ZeroBaseForm((q,)), ufl.ZeroBaseForm((v,))],
        bcs=_walls_and_mirrors(values),
        P=[[-p * q * ufl.dx, None], [None, viscous]],
        kind="nest",
        petsc_options_prefix="step",
        petsc_options=options | {"pc_fieldsplit_diag_use_amat": False, "pc_fieldsplit_off_diag_use_amat": True},
    )
    for solver, choice in zip(
        problem.solver.getPC().getFieldSplitSubKSP(), ({"pc_type": "sor"}, BOOMER_AMG), strict=True
    ):
        for key, value in {"ksp_type": "preonly", **choice}.items():
            PETSc.Options(solver.getOptionsPrefix())[key] = value
        solver.setFromOptions()
    miss = ufl.grad(problem.solve()[1] - exact)
    unknowns = _size(velocities) + _size(pressures)
    return unknowns, lambda: math.sqrt(integral(ufl.inner(miss, miss) * ufl.dx(degree=6))) / step_norm()


def tolerance(name: str, n: int) -> float:
    """As loose as leaves the error within about a hundredth of that of an exact solve."""
    # The step's first residual is that of the boundary values, and grows as the mesh gets finer.
    return {"fichera": 2e-3, "bracket": 3e-3, "step": 0.15 / n**2}[name]


def uniform_point(name: str, n: int, rtol: float | None = None) -> dict[str, float]:
    """The cost and the true error on the mesh with n cubes to a unit of length."""
    solve, rtol = {"fichera": fichera, "bracket": bracket, "step": step}[name], rtol or tolerance(name, n)
    solve(uniform_mesh(name, 2), rtol)  # compiles the forms
    (unknowns, error), seconds = timed(lambda: solve(uniform_mesh(name, n), rtol))
    memory = MPI.COMM_WORLD.allreduce(peak_bytes())
    return {"n": n, "seconds": seconds, "unknowns": unknowns, "bytes": memory, "error": error()}
