"""The Crouzeix-Raviart matrix with its solver, which serves a problem and its adjoints."""

from typing import Any, Self

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from hypercircle.discrete.forms import divergence_form, space, stiffness_form
from hypercircle.errors import InputError
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.parallel import anywhere, total
from hypercircle.problems.body import Body
from hypercircle.solvers.krylov import AuxiliarySpace, Krylov
from hypercircle.solvers.solver import Solver


class System:
    """Solves for corrections that vanish where values are prescribed. All of it is collective.

    Its vectors are pairs: an array [facet, component] and an array [cell], over owned and ghost entities.
    The matrix is assembled when it is needed, and freed by `release` or at the end of a `with` block.
    """

    def __init__(self, body: Body, solver: Solver) -> None:
        self.body, self.solver = body, solver
        self.solves = 0
        self._krylov: Krylov | None = None

    def assembled(self) -> Krylov:
        self._krylov = self._krylov or self._assemble()
        return self._krylov

    def release(self) -> None:
        if self._krylov:
            self._krylov.destroy()
        self._krylov = None

    def _assemble(self) -> Krylov:
        body, solver, skeleton = self.body, self.solver, self.body.skeleton
        facets, cells = skeleton.facets, skeleton.cells
        unknowns = facets.index_map.size_global * body.components + cells.index_map.size_global * body.has_pressure
        require_indices(body, unknowns)
        V = space(body, "CR", 1, (body.components,))
        self._facet_of_dof = _entity_of_dof(V, facets.of_cell)[: facets.owned]
        A = _matrix(stiffness_form(body, V), skip_zeros=not body.symmetric)
        scale = A.getDiagonal()
        # A scale of zero clears the rows and columns of the prescribed unknowns.
        scale.array[:] = ~body.fixed[self._facet_of_dof].ravel() / np.sqrt(scale.array)
        A.diagonalScale(scale, scale)
        self._scale = scale.array.copy()
        self._cell_of_dof, pressure = np.zeros(0, dtype=np.int32), None
        if body.has_pressure:
            pressure = self._pressure_blocks(V, scale)
        scale.set(1.0)
        A.setDiagonal(scale)
        scale.destroy()
        auxiliary = None if solver.is_direct(body.dim, unknowns) else self._continuous_p1()
        return Krylov(A, pressure, auxiliary, body.floating, dict(solver.petsc or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def residual_norm(self, forces: np.ndarray, volumes: np.ndarray) -> float:
        return total(self.body.comm, np.square(self._pack(forces, volumes) * self._scale).sum()) ** 0.5

    def solution_norm(self, values: np.ndarray, pressure: np.ndarray) -> float:
        free = self._scale > 0
        return total(self.body.comm, np.square(self._pack(values, pressure)[free] / self._scale[free]).sum()) ** 0.5

    def correct(
        self, values: np.ndarray, pressure: np.ndarray, residual: tuple[np.ndarray, np.ndarray], tolerance: float
    ) -> int:
        """Change the unknowns so that the `residual_norm` falls to `tolerance`. Return the number of iterations."""
        self.solves += 1
        change, iterations = self.assembled().solve(self._pack(*residual) * self._scale, tolerance)
        on_facets, on_cells = np.split(change * self._scale, [len(change) - len(self._cell_of_dof)])
        values[self._facet_of_dof] += on_facets.reshape(-1, self.body.components)
        pressure[self._cell_of_dof] += on_cells
        self.body.skeleton.facets.share(values)
        self.body.skeleton.cells.share(pressure)
        return iterations

    def _pack(self, on_facets: np.ndarray, on_cells: np.ndarray) -> np.ndarray:
        self.assembled()
        return np.concatenate([on_facets[self._facet_of_dof].ravel(), on_cells[self._cell_of_dof]])

    def _pressure_blocks(self, V: dolfinx.fem.FunctionSpace, scale: PETSc.Vec) -> tuple[PETSc.Mat, np.ndarray]:
        body, cells = self.body, self.body.skeleton.cells
        Q = space(body, "DG", 0)
        self._cell_of_dof = rows = _entity_of_dof(Q, cells.of_cell)[: cells.owned]
        B = _matrix(divergence_form(V, Q), skip_zeros=False)
        compliance = body.skeleton.volumes[rows] * body.softness[rows]
        schur = body.skeleton.volumes[rows] / body.moduli[rows] + compliance
        left = B.createVecLeft()
        left.array[:] = body.stiff[rows] / np.sqrt(schur)
        B.diagonalScale(left, scale)
        self._scale = np.concatenate([self._scale, left.array])
        left.destroy()
        return B, np.where(body.stiff[rows], compliance / schur, 1.0)

    def _continuous_p1(self) -> AuxiliarySpace:
        body, skeleton = self.body, self.body.skeleton
        dim, components, vertices = body.dim, body.components, skeleton.vertices
        corners = np.empty((skeleton.facets.count, dim), dtype=np.int32)
        corners[skeleton.facets.of_cell] = vertices.of_cell[:, facet_corners(dim)]
        numbers = vertices.global_indices()
        corners = corners[self._facet_of_dof]
        corners = np.take_along_axis(corners, np.argsort(numbers[corners], axis=1), axis=1)
        held = np.zeros((vertices.count, components))
        np.add.at(held, body.rim.vertices, body.rim.fixed[:, None])
        scale = self._scale[: len(corners) * components].reshape(-1, components, 1)
        entries = (vertices.share(held) == 0)[corners].swapaxes(1, 2) * (scale > 0) / (dim * np.where(scale, scale, 1))
        columns = numbers[corners][:, None] * components + np.arange(components)[:, None]
        starts = np.arange(scale.size + 1, dtype=PETSc.IntType) * dim
        sizes = (scale.size, None), (vertices.owned * components, None)
        csr = starts, columns.astype(PETSc.IntType).ravel(), entries.ravel()
        prolongation = PETSc.Mat().createAIJ(sizes, bsize=components, csr=csr, comm=body.comm)
        if not body.symmetric:
            return AuxiliarySpace(prolongation, None)
        points = np.empty((vertices.count, dim))
        points[vertices.of_cell] = skeleton.corners
        modes = body.rigid_modes((points[: vertices.owned] - body.centre) / skeleton.extent)
        return AuxiliarySpace(prolongation, modes.reshape(-1, modes.shape[-1]))


def require_indices(body: Body, unknowns: int) -> None:
    """Refuse a system whose rows, or whose entries on one rank, PETSc's integers cannot count."""
    limit = int(np.iinfo(PETSc.IntType).max)
    facets_coupled = 2 * body.dim**2 + 2 * body.dim + 1 if body.symmetric else 2 * body.dim + 1
    if unknowns > limit:
        raise InputError(f"{unknowns:,} unknowns overflow PETSc's indices. Use a 64-bit PETSc, or lower max_dofs.")
    if anywhere(body.comm, body.skeleton.facets.owned * facets_coupled * body.components**2 > limit):
        raise InputError("One rank's part of the matrix overflows PETSc's indices. Use more ranks, or lower max_dofs.")


def _entity_of_dof(V: dolfinx.fem.FunctionSpace, entities_of_cell: np.ndarray) -> np.ndarray:
    entities = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int32)
    entities[V.dofmap.list] = entities_of_cell
    return entities


def _matrix(ufl_form: Any, skip_zeros: bool) -> PETSc.Mat:
    form = dolfinx.fem.form(ufl_form)
    matrix = dolfinx.fem.petsc.create_matrix(form)
    # Stokes does not couple the components, so two thirds of its entries would be stored zeros.
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, skip_zeros)
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix
