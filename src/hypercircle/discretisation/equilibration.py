"""Removes each cell's imbalance of force, moment and volume, by passing it along a spanning tree. Collective."""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.null_spaces import cross
from hypercircle.mesh.simplex import corner_sum, squares

# By trial, a facet's bubble has about this many times the energy of a uniform swelling that lets as much out.
BUBBLE_ENERGY = 10.0


def balance_tractions(
    discretisation: Discretisation, points: np.ndarray, excess: np.ndarray, spread: np.ndarray | None = None
) -> np.ndarray:
    """Forces at `points[facet, node]` that take the resultants `excess[cell, mode]` off the cells.

    They act on the cell that the facet's normal points out of, and on exterior facets only in supported directions.
    They include the resultants `spread[facet, mode]`, which must do so too. The tree drains what those leave.
    """
    boundary, forest, motions = discretisation.boundary, discretisation.domain.forest, discretisation.rigid_motions
    excess = excess.copy() if spread is None else excess + discretisation.topology.outflows(spread)
    # The supports take each part's total, by least squares. On the free motions it is round-off.
    modes = boundary.supported[:, None] @ motions.at(points[boundary.facets])
    gram = forest.sum_by_part(np.einsum("b,bkim,bkin->bmn", boundary.areas, modes, modes), boundary.cells)
    held = np.eye(motions.count) - discretisation.free_motions.projectors
    amplitudes = np.linalg.pinv(held @ gram @ held, 1e-14, True) @ forest.sum_by_part(excess)[:, :, None]
    taken = -boundary.areas[:, None, None] * (modes @ amplitudes[forest.part[boundary.cells], None])[..., 0]
    np.add.at(excess, boundary.cells, np.einsum("bkim,bki->bm", modes, taken))
    flows = forest.drain(-excess)
    if spread is not None:
        flows += spread

    change = np.repeat(flows[:, None, : discretisation.components] / points.shape[1], points.shape[1], axis=1)
    if discretisation.symmetric:
        used = np.flatnonzero(flows.any(axis=1))
        change[used] += _couples(discretisation, points[used], flows[used])
    change[boundary.facets] += taken
    return change


def balance_volumes(discretisation: Discretisation, excess: np.ndarray, spread: np.ndarray | None = None) -> np.ndarray:
    """A change of the flux through each facet that lowers the net outflow of each pressure cell by its `excess`.

    It includes the change `spread[facet]`, which must pass no wall. The tree drains what that leaves.
    """
    topology = discretisation.topology
    if spread is not None:
        left = excess + topology.outflows(spread) * discretisation.materials.has_pressure
        return spread + balance_volumes(discretisation, left)
    modes = discretisation.pressure_modes
    # The outlets take each open part's total, by their sizes.
    is_open = modes.outlet_sizes > 0
    speeds = modes.forest.sum_by_part(excess) * is_open / np.where(is_open, modes.outlet_sizes, 1)
    cells, sides, sizes = modes.outlets
    outflows = sizes * modes.on_cells(speeds)[cells]
    left = excess - kept_volumes(discretisation, excess) - np.bincount(cells, outflows, len(excess))
    change = -modes.forest.drain(left[:, None])[:, 0]
    change[topology.facets.of_cell[cells, sides]] -= topology.signs[cells, sides] * outflows
    return topology.facets.share(change)


def kept_volumes(discretisation: Discretisation, excess: np.ndarray) -> np.ndarray:
    """[cell]: a closed part's total stays, in the cells that can be compressed. In a sealed part it is round-off."""
    modes = discretisation.pressure_modes
    is_closed = modes.outlet_sizes == 0
    softness = np.where(modes.on_cells(modes.sealed), 1, discretisation.materials.softness)
    room = discretisation.geometry.volumes * softness
    shares = modes.forest.sum_by_part(excess) * is_closed / np.where(is_closed, modes.forest.sum_by_part(room), 1)
    return room * modes.on_cells(shares)


def flux_energies(discretisation: Discretisation, fluxes: np.ndarray) -> np.ndarray:
    """Roughly, on each cell, the squared energy norm of the bubbles that carry `fluxes[facet]`. Not collective."""
    of_cells = squares(fluxes[discretisation.topology.facets.of_cell])
    return BUBBLE_ENERGY * discretisation.materials.moduli * of_cells / discretisation.geometry.volumes


def _couples(discretisation: Discretisation, points: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """[facet, node, component]: the least forces without a sum that give each facet its flow's moment."""
    geometry, dim, centres = discretisation.geometry, discretisation.dim, corner_sum(points) / points.shape[1]
    torques = flows[:, dim:] * geometry.extent - cross(centres - geometry.centre, flows[:, :dim])
    arms = points - centres[:, None]
    squared = np.einsum("fki,fki->f", arms, arms)[:, None, None]
    if dim == 2:
        return arms[..., ::-1] * (-1, 1) * torques[:, None] / squared
    spins = np.linalg.solve(squared * np.eye(3) - arms.swapaxes(1, 2) @ arms, torques[:, :, None])
    return np.cross(spins.swapaxes(1, 2), arms)
