"""Continuous P1 inside the Crouzeix-Raviart space, where algebraic multigrid is at home.

It serves the auxiliary space method of Xu (1996).
"""

import dolfinx
import numpy as np
from petsc4py import PETSc

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.functions import space
from hypercircle.linalg.preconditioners import AuxiliarySpace
from hypercircle.mesh.topology import facet_corners
from hypercircle.methods.crouzeix_raviart.forms import assemble, energy_form


def continuous_p1(
    discretisation: Discretisation, parameters: dolfinx.fem.Function, facets: np.ndarray, scale: np.ndarray
) -> AuxiliarySpace:
    """For a system whose unknowns are the means on `facets` over `scale[row, component]`. Collective."""
    topology, geometry, dim = discretisation.topology, discretisation.geometry, discretisation.dim
    components = discretisation.components
    V = space(discretisation.domain, "Lagrange", 1, (components,))
    nodes, index_map, vertices = V.dofmap.list, V.dofmap.index_map, topology.vertices
    prescribed = np.zeros((vertices.count, components))
    np.add.at(prescribed, discretisation.boundary.vertices, discretisation.boundary.dirichlet[:, None])
    free = np.empty(prescribed.shape, dtype=bool)
    free[nodes] = (vertices.share(prescribed) == 0)[vertices.of_cell]

    # Continuous fields that vanish on the supports have no jumps, so this is the Galerkin matrix.
    matrix = assemble(energy_form(discretisation, V, parameters), skip_zeros=not discretisation.symmetric)
    mask = matrix.createVecLeft()
    mask.array[:] = free[: index_map.size_local].ravel()
    matrix.diagonalScale(mask, mask)
    mask.destroy()

    corners = np.empty((topology.facets.count, dim), dtype=np.int32)
    corners[topology.facets.of_cell] = nodes[:, facet_corners(dim)]
    numbers, corners = index_map.local_to_global(np.arange(len(free), dtype=np.int32)), corners[facets]
    corners = np.take_along_axis(corners, np.argsort(numbers[corners], axis=1), axis=1)
    entries = free[corners].swapaxes(1, 2) * ((scale > 0) / (dim * np.where(scale, scale, 1)))[..., None]
    columns = numbers[corners][:, None] * components + np.arange(components)[:, None]
    csr = np.arange(scale.size + 1, dtype=PETSc.IntType) * dim, columns.astype(PETSc.IntType).ravel(), entries.ravel()
    sizes = (scale.size, None), (index_map.size_local * components, None)
    prolongation = PETSc.Mat().createAIJ(sizes, bsize=components, csr=csr, comm=matrix.comm)
    if not discretisation.symmetric:
        return AuxiliarySpace(prolongation, matrix, None)
    points = np.empty((len(free), dim))
    points[nodes] = geometry.corners
    modes = discretisation.rigid_motions.at(points[: index_map.size_local])
    return AuxiliarySpace(prolongation, matrix, modes.reshape(-1, modes.shape[-1]))
