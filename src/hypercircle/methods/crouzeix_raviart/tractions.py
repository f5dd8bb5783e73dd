"""The facet tractions that the Crouzeix-Raviart equations hold, and the residual as their mismatch.

Each cell's own tractions balance its load for any field U. The equations say that neighbours agree on them.
This is Marini's (1985) observation. So the residual here is the operator of `forms.stiffness_form` without its matrix.
"""

from functools import cache

import numpy as np

from hypercircle.discretisation.discretisation import Cells, Discretisation
from hypercircle.discretisation.equilibration import balance_tractions
from hypercircle.mesh.simplex import corner_sum
from hypercircle.mesh.topology import Entities, edge_corners, facet_corners
from hypercircle.methods.crouzeix_raviart.loads import LinearLoads


def corner_values(discretisation: Discretisation, values: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, vertex, component] of the field with the means `values[facet, component]`."""
    return corners_from(values.take(discretisation.topology.facets.of_cell[cells], axis=0))


def corners_from(means: np.ndarray) -> np.ndarray:
    """[cell, vertex, component] of the linear fields with the `means[cell, facet, component]`."""
    dim = means.shape[1] - 1
    return corner_sum(means)[:, None] - dim * means


def nodal_averages(discretisation: Discretisation, entities: Entities, values: np.ndarray) -> np.ndarray:
    """[entity, component]: the mean of `values[cell, entity of the cell]` over the cells that share each. Collective.

    A wrong value costs least in the softer cell, so the stiffer one has the say.
    """
    # The last column sums the weights.
    weighted = np.concatenate([values, np.ones((*values.shape[:2], 1))], axis=2)
    weighted *= discretisation.materials.moduli[:, None, None]
    sums = entities.sum_over_cells(weighted)
    return sums[:, :-1] / sums[:, -1:]


def broken_gradient(discretisation: Discretisation, values: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, entry]"""
    means = values.take(discretisation.topology.facets.of_cell[cells], axis=0)
    return gradients_from(discretisation, means, cells).reshape(-1, discretisation.components * discretisation.dim)


def gradients_from(discretisation: Discretisation, means: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, component, axis] of the linear fields with the `means[cell, facet, component]`."""
    return -discretisation.dim * (means.swapaxes(1, 2) @ discretisation.geometry.gradients[cells])


def cell_stress(
    discretisation: Discretisation, loads: LinearLoads, values: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """[cell, entry]: the discrete stress."""
    strain = broken_gradient(discretisation, values)
    if loads.strains is not None:
        strain -= loads.strains
    stress = discretisation.materials.stresses(strain)
    if discretisation.has_pressure:
        stress[:, :: discretisation.dim + 1] -= pressure[:, None]
    return stress


@cache
def vertex_of_facet_dof(dim: int) -> np.ndarray:
    """The matrix [vertex, (facet, corner)] that sums a cell's facet dofs on its vertices."""
    return np.eye(dim + 1)[:, facet_corners(dim).ravel()]


def vertex_forces(discretisation: Discretisation, moments: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, vertex, component]: the work of the tractions `moments[facet dof]` on each barycentric coordinate."""
    outward = (
        moments.take(discretisation.topology.facet_dofs[cells], axis=0)
        * discretisation.topology.signs[cells][:, :, None, None]
    )
    return vertex_of_facet_dof(discretisation.dim) @ outward.reshape(
        -1, discretisation.dim * (discretisation.dim + 1), discretisation.components
    )


def tractions(
    discretisation: Discretisation, loads: LinearLoads, values: np.ndarray, pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours' mean traction [facet dof, component], and the residual [facet, component]. Collective.

    With phi_S = 1 - d lambda_S the basis function of its facet S, a cell's own force on that facet is

        |S| (sigma_h - F) n - (f, phi_S) - <s, phi_S>.

    In elasticity s are the tractions without mean: those of the jumps' penalty, and the slopes of g. Otherwise s = 0,
    and f counts by its mean.
    """
    topology = discretisation.topology
    geometry = discretisation.geometry
    boundary = discretisation.boundary
    dim = discretisation.dim
    components = discretisation.components
    stress = cell_stress(discretisation, loads, values, pressure)
    if loads.mean_F is not None:
        stress -= loads.mean_F
    forces = geometry.area_normals() @ stress.reshape(-1, components, dim).swapaxes(1, 2)
    load = loads.f_moments
    given = loads.g_moments
    hydrostatic = np.zeros((topology.facets.count * dim, components))
    if loads.gravity is not None:
        load = load - geometry.volumes[:, None, None] * loads.gravity / (dim + 1)
        forces += _hydrostatic_tractions(discretisation, loads.gravity, hydrostatic)
    if discretisation.symmetric:
        moments = _jump_tractions(discretisation, loads, values)
        slopes = given - given.mean(axis=1, keepdims=True) - hydrostatic[boundary.facet_dofs]
        moments[boundary.facet_dofs] += slopes * ~boundary.dirichlet[:, None]
        topology.facets.share(moments.reshape(-1, dim * dim))
        forces += dim * (load + vertex_forces(discretisation, moments)) - corner_sum(load)[:, None]
        moments += hydrostatic
    else:
        moments = hydrostatic
        forces -= corner_sum(load)[:, None] / (dim + 1)

    residual = -topology.facets.sum_over_cells(forces)
    residual[boundary.facets] = (residual[boundary.facets] + corner_sum(given)) * ~boundary.dirichlet
    # A wrong traction costs least in the stiffer cell, so the softer one has the say.
    weights = np.broadcast_to(1 / discretisation.materials.moduli[:, None], topology.signs.shape)
    mean = topology.facets.sum_over_cells(forces * (weights * topology.signs)[:, :, None])
    by_facet = moments.reshape(-1, dim, components)
    by_facet += (mean / (dim * topology.facets.sum_over_cells(weights))[:, None])[:, None]
    moments[boundary.facet_dofs] = np.where(boundary.dirichlet[:, None], moments[boundary.facet_dofs], given)
    return moments, residual


def _hydrostatic_tractions(discretisation: Discretisation, gravity: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The forces [cell, facet, component] of the pressure gravity . (x - centroid). Fills in its moments of mean zero.

    This pressure balances gravity in the cell. Left to the velocity, gravity would swamp a slow flow in error.
    """
    topology, geometry, dim = discretisation.topology, discretisation.geometry, discretisation.dim
    heights, normals = (geometry.corners - geometry.centroids[:, None]) @ gravity, geometry.area_normals()
    on_facets = heights[:, facet_corners(dim)] + heights[:, :, None] / dim
    slopes[discretisation.topology.facet_dofs] = (
        -on_facets[..., None] * (normals * topology.signs[:, :, None])[:, :, None] / (dim * (dim + 1))
    )
    return heights[:, :, None] / dim * normals


def _jump_tractions(discretisation: Discretisation, loads: LinearLoads, values: np.ndarray) -> np.ndarray:
    topology, geometry, boundary = discretisation.topology, discretisation.geometry, discretisation.boundary
    dim, facets = discretisation.dim, discretisation.topology.facets
    traces = corner_values(discretisation, values)[:, facet_corners(dim)] * topology.signs[:, :, None, None]
    facet_dofs = discretisation.topology.facet_dofs.ravel().astype(np.intp)
    jumps = np.empty((facets.count * dim, dim))
    for k in range(dim):
        jumps[:, k] = np.bincount(facet_dofs, traces[..., k].ravel(), len(jumps))
    jumps[boundary.facet_dofs] = (jumps[boundary.facet_dofs] - loads.values) * boundary.dirichlet[:, None]
    edges_of_facet = [np.flatnonzero((edge_corners(dim) != facet).all(axis=1)) for facet in range(dim + 1)]
    sizes = np.empty(facets.count)
    sizes[facets.of_cell] = geometry.areas / geometry.edge_lengths[:, edges_of_facet].max(axis=2)
    ones = np.ones(facets.of_cell.shape)
    two_mu = facets.sum_over_cells(ones) / facets.sum_over_cells(ones / discretisation.materials.moduli[:, None])
    return jumps * np.repeat(-two_mu * sizes / (dim * (dim + 1)), dim)[:, None]


def balance_forces(discretisation: Discretisation, loads: LinearLoads, moments: np.ndarray) -> np.ndarray:
    """A change of the linear tractions `moments[facet dof, component]` that balances every cell. Collective."""
    topology, corners, dim = discretisation.topology, discretisation.geometry.corners, discretisation.dim
    forces = vertex_forces(discretisation, moments) + loads.f_moments
    points = np.empty((topology.facets.count * dim, dim))
    points[topology.facet_dofs] = corners[:, facet_corners(dim)]
    excess = discretisation.rigid_motions.resultants_of(corners, forces)
    return balance_tractions(discretisation, points.reshape(-1, dim, dim), excess).reshape(moments.shape)
