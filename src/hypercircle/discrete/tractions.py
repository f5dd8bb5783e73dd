"""The facet tractions that the Crouzeix-Raviart equations hold, and the residual as their mismatch.

Each cell's own tractions balance its load for any field U. The equations say that neighbours agree on them.
"""

from functools import cache

import numpy as np

from hypercircle.mesh.simplex import corner_sum
from hypercircle.mesh.skeleton import edge_corners, facet_corners
from hypercircle.problems.body import Body, Cells
from hypercircle.problems.loading import Loading


def corner_values(body: Body, values: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, vertex, component] of the field with the means `values[facet, component]`."""
    means = values.take(body.skeleton.facets.of_cell[cells], axis=0)
    return corner_sum(means)[:, None] - body.dim * means


def broken_gradient(body: Body, values: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, entry]"""
    means = values.take(body.skeleton.facets.of_cell[cells], axis=0)
    return -body.dim * (means.swapaxes(1, 2) @ body.skeleton.gradients[cells]).reshape(-1, body.components * body.dim)


def cell_stress(body: Body, loading: Loading, values: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """[cell, entry]: the discrete stress."""
    stress = broken_gradient(body, values)
    if loading.strains is not None:
        stress -= loading.strains
    for cells, material in body.chunks(stress.shape[1], ghosts=True):
        stress[cells] = stress[cells] @ material.stiffness
    if body.has_pressure:
        stress[:, :: body.dim + 1] -= pressure[:, None]
    return stress


@cache
def vertex_of_slot(dim: int) -> np.ndarray:
    """The matrix [vertex, (facet, corner)] that sums a cell's slots on its vertices."""
    return np.eye(dim + 1)[:, facet_corners(dim).ravel()]


def vertex_forces(body: Body, moments: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
    """[cell, vertex, component]: the work of the tractions `moments[slot]` on each barycentric coordinate."""
    outward = moments.take(body.slots[cells], axis=0) * body.skeleton.signs[cells][:, :, None, None]
    return vertex_of_slot(body.dim) @ outward.reshape(-1, body.dim * (body.dim + 1), body.components)


def tractions(body: Body, loading: Loading, values: np.ndarray, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours' mean traction [slot, component], and the residual [facet, component]. Collective."""
    skeleton, rim, dim, components = body.skeleton, body.rim, body.dim, body.components
    stress = cell_stress(body, loading, values, pressure)
    if loading.F is not None:
        stress -= corner_sum(loading.F.nodal) / (dim + 1)
    forces = skeleton.area_normals() @ stress.reshape(-1, components, dim).swapaxes(1, 2)
    load, given = loading.cell_moments(body), loading.rim_moments(body)
    hydrostatic = np.zeros((skeleton.facets.count * dim, components))
    if loading.gravity is not None:
        load -= skeleton.volumes[:, None, None] * loading.gravity / (dim + 1)
        forces += _hydrostatic_tractions(body, loading.gravity, hydrostatic)
    if body.symmetric:
        moments = _jump_tractions(body, loading, values)
        slopes = given - given.mean(axis=1, keepdims=True) - hydrostatic[rim.slots]
        moments[rim.slots] += slopes * ~rim.fixed[:, None]
        skeleton.facets.share(moments.reshape(-1, dim * dim))
        forces += dim * (load + vertex_forces(body, moments)) - corner_sum(load)[:, None]
        moments += hydrostatic
    else:
        moments = hydrostatic
        forces -= corner_sum(load)[:, None] / (dim + 1)

    residual = -skeleton.facets.sum_over_cells(forces)
    residual[rim.facets] = (residual[rim.facets] + corner_sum(given)) * ~rim.fixed
    # A wrong traction costs least in the stiffer cell, so the softer one has the say.
    weights = np.broadcast_to(1 / body.moduli[:, None], skeleton.signs.shape)
    mean = skeleton.facets.sum_over_cells(forces * (weights * skeleton.signs)[:, :, None])
    by_facet = moments.reshape(-1, dim, components)
    by_facet += (mean / (dim * skeleton.facets.sum_over_cells(weights))[:, None])[:, None]
    moments[rim.slots] = np.where(rim.fixed[:, None], moments[rim.slots], given)
    return moments, residual


def _hydrostatic_tractions(body: Body, gravity: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The forces [cell, facet, component] of the pressure gravity . (x - centroid). Fills in its moments of mean zero.

    This pressure balances gravity in the cell. Left to the velocity, gravity would swamp a slow flow in error.
    """
    skeleton, dim = body.skeleton, body.dim
    heights, normals = (skeleton.corners - skeleton.centroids[:, None]) @ gravity, skeleton.area_normals()
    on_facets = heights[:, facet_corners(dim)] + heights[:, :, None] / dim
    slopes[body.slots] = -on_facets[..., None] * (normals * skeleton.signs[:, :, None])[:, :, None] / (dim * (dim + 1))
    return heights[:, :, None] / dim * normals


def _jump_tractions(body: Body, loading: Loading, values: np.ndarray) -> np.ndarray:
    skeleton, rim, dim, facets = body.skeleton, body.rim, body.dim, body.skeleton.facets
    traces = corner_values(body, values)[:, facet_corners(dim)] * skeleton.signs[:, :, None, None]
    slots = body.slots.ravel().astype(np.intp)
    jumps = np.empty((facets.count * dim, dim))
    for k in range(dim):
        jumps[:, k] = np.bincount(slots, traces[..., k].ravel(), len(jumps))
    jumps[rim.slots] = (jumps[rim.slots] - loading.values.nodal) * rim.fixed[:, None]
    edges_of_facet = [np.flatnonzero((edge_corners(dim) != facet).all(axis=1)) for facet in range(dim + 1)]
    sizes = np.empty(facets.count)
    sizes[facets.of_cell] = skeleton.areas / skeleton.edge_lengths[:, edges_of_facet].max(axis=2)
    ones = np.ones(facets.of_cell.shape)
    two_mu = facets.sum_over_cells(ones) / facets.sum_over_cells(ones / body.moduli[:, None])
    return jumps * np.repeat(-two_mu * sizes / (dim * (dim + 1)), dim)[:, None]
