"""Continuous P1 inside the Crouzeix-Raviart space, where algebraic multigrid is at home."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from hypercircle.discrete.forms import assemble, energy_form, space
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.problems.body import Body
from hypercircle.solvers.krylov import AuxiliarySpace


def continuous_p1(
    body: Body, parameters: dolfinx.fem.Function, facets: np.ndarray, scale: np.ndarray
) -> AuxiliarySpace:
    """For a system whose unknowns are the means on `facets` over `scale[row, component]`. Collective."""
    skeleton, dim, components = body.skeleton, body.dim, body.components
    V = space(body, "Lagrange", 1, (components,))
    nodes, index_map, vertices = V.dofmap.list, V.dofmap.index_map, skeleton.vertices
    held = np.zeros((vertices.count, components))
    np.add.at(held, body.rim.vertices, body.rim.fixed[:, None])
    free = np.empty(held.shape, dtype=bool)
    free[nodes] = (vertices.share(held) == 0)[vertices.of_cell]

    # Continuous fields that vanish on the supports have no jumps, so this is the Galerkin matrix.
    matrix = assemble(energy_form(body, V, parameters), skip_zeros=not body.symmetric)
    mask = matrix.createVecLeft()
    mask.array[:] = free[: index_map.size_local].ravel()
    matrix.diagonalScale(mask, mask)
    mask.destroy()

    corners = np.empty((skeleton.facets.count, dim), dtype=np.int32)
    corners[skeleton.facets.of_cell] = nodes[:, facet_corners(dim)]
    numbers, corners = index_map.local_to_global(np.arange(len(free), dtype=np.int32)), corners[facets]
    corners = np.take_along_axis(corners, np.argsort(numbers[corners], axis=1), axis=1)
    entries = free[corners].swapaxes(1, 2) * ((scale > 0) / (dim * np.where(scale, scale, 1)))[..., None]
    columns = numbers[corners][:, None] * components + np.arange(components)[:, None]
    csr = np.arange(scale.size + 1, dtype=PETSc.IntType) * dim, columns.astype(PETSc.IntType).ravel(), entries.ravel()
    sizes = (scale.size, None), (index_map.size_local * components, None)
    prolongation = PETSc.Mat().createAIJ(sizes, bsize=components, csr=csr, comm=matrix.comm)
    if not body.symmetric:
        return AuxiliarySpace(prolongation, matrix, None)
    points = np.empty((len(free), dim))
    points[nodes] = skeleton.corners
    modes = body.rigid_modes((points[: index_map.size_local] - body.centre) / skeleton.extent)
    return AuxiliarySpace(prolongation, matrix, modes.reshape(-1, modes.shape[-1]))
