"""Removes each cell's imbalance of force, moment and volume, by passing it along a spanning tree. Collective."""

import numpy as np

from hypercircle.discrete.tractions import vertex_forces
from hypercircle.mesh.simplex import corner_sum
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading


def balance_forces(body: Body, loading: Loading, moments: np.ndarray) -> np.ndarray:
    """A change of the tractions `moments[slot, component]` that balances every cell and keeps the given fluxes."""
    skeleton, rim, forest = body.skeleton, body.rim, body.domain.forest
    excess = _resultants(body, vertex_forces(body, moments) + loading.cell_moments(body))
    # The supports take each part's total, by least squares.
    amplitudes = np.linalg.pinv(body.support_gram, 1e-14, True) @ forest.sum_by_part(excess)[:, :, None]
    taken = -rim.areas[:, None, None] * (body.support_modes @ amplitudes[forest.part[rim.cells], None])[..., 0]
    np.add.at(excess, rim.cells, np.einsum("bkim,bki->bm", body.support_modes, taken))
    flows = forest.drain(-excess)

    change = np.repeat(flows[:, None, : body.components] / body.dim, body.dim, axis=1)
    if body.symmetric:
        used = np.flatnonzero(flows.any(axis=1))
        vertices = np.empty(len(flows) * body.dim, dtype=np.int32)
        vertices[body.slots] = skeleton.vertices.of_cell[:, facet_corners(body.dim)]
        points = np.empty((skeleton.vertices.count, body.dim))
        points[skeleton.vertices.of_cell] = skeleton.corners
        change[used] += _couples(body, points[vertices.reshape(-1, body.dim)[used]], flows[used])
    change = change.reshape(moments.shape)
    change[rim.slots] += taken
    return change


def balance_volumes(body: Body, excess: np.ndarray) -> np.ndarray:
    """A change of the flux through each facet that lowers the net outflow of each stiff cell by its `excess`."""
    skeleton, forest = body.skeleton, body.stiff_forest
    totals, is_open = forest.sum_by_part(excess), body.outlet_sizes > 0
    # In a closed part the total stays, in the cells that can be compressed. In a sealed part it is round-off.
    room = skeleton.volumes * np.where(body.on_cells(body.sealed), 1, body.softness)
    kept = room * body.on_cells(totals * ~is_open / np.where(is_open, 1, forest.sum_by_part(room)))
    cells, sides, sizes = body.outlets
    outflows = sizes * body.on_cells(totals * is_open / np.where(is_open, body.outlet_sizes, 1))[cells]
    left = excess - kept - np.bincount(cells, outflows, len(excess))
    change = -forest.drain(left[:, None])[:, 0]
    change[skeleton.facets.of_cell[cells, sides]] -= skeleton.signs[cells, sides] * outflows
    return skeleton.facets.share(change)


def _resultants(body: Body, forces: np.ndarray) -> np.ndarray:
    """[cell, mode]: the force, and the moment about the body's centre over its extent."""
    skeleton, force = body.skeleton, corner_sum(forces)
    if not body.symmetric:
        return force
    # About the centroid first: the forces are large and cancel, while their sum is small.
    arms = skeleton.corners - skeleton.centroids[:, None]
    moment = corner_sum(_cross(arms, forces)) + _cross(skeleton.centroids - body.centre, force)
    return np.column_stack([force, moment / skeleton.extent])


def _couples(body: Body, corners: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """[facet, corner, component]: the least tractions without net force that give each facet its flow's moment."""
    centres = corner_sum(corners) / body.dim
    torques = flows[:, body.dim :] * body.skeleton.extent - _cross(centres - body.centre, flows[:, : body.dim])
    arms = corners - centres[:, None]
    squared = np.einsum("fki,fki->f", arms, arms)[:, None, None]
    if body.dim == 2:
        return arms[..., ::-1] * (-1, 1) * torques[:, None] / squared
    spins = np.linalg.solve(squared * np.eye(3) - arms.swapaxes(1, 2) @ arms, torques[:, :, None])
    return np.cross(spins.swapaxes(1, 2), arms)


def _cross(arms: np.ndarray, forces: np.ndarray) -> np.ndarray:
    if arms.shape[-1] == 3:
        return np.cross(arms, forces)
    return arms[..., :1] * forces[..., 1:] - arms[..., 1:] * forces[..., :1]
