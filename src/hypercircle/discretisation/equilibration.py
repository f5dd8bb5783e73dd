"""Removes each cell's imbalance of force, moment and volume, by passing it along a spanning tree. Collective."""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.null_spaces import cross
from hypercircle.mesh.simplex import corner_sum, squares

# By trial, a facet's bubble has about this many times the energy of a uniform swelling that lets as much out.
BUBBLE_ENERGY = 10.0


def balance_tractions(discretisation: Discretisation, points: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Forces at `points[facet, node]` that take the resultants `excess[cell, mode]` off the cells.

    They act on the cell that the facet's normal points out of, and on exterior facets only in supported directions.
    """
    boundary, forest, motions = discretisation.boundary, discretisation.domain.forest, discretisation.rigid_motions
    # The supports take each part's total, by least squares. On the free motions it is round-off.
    modes = boundary.supported[:, None] @ motions.at(points[boundary.facets])
    gram = forest.sum_by_part(np.einsum("b,bkim,bkin->bmn", boundary.areas, modes, modes), boundary.cells)
    held = np.eye(motions.count) - discretisation.free_motions.projectors
    amplitudes = np.linalg.pinv(held @ gram @ held, 1e-14, True) @ forest.sum_by_part(excess)[:, :, None]
    taken = -boundary.areas[:, None, None] * (modes @ amplitudes[forest.part[boundary.cells], None])[..., 0]
    excess = excess.copy()
    np.add.at(excess, boundary.cells, np.einsum("bkim,bki->bm", modes, taken))
    flows = forest.drain(-excess)

    change = np.repeat(flows[:, None, : discretisation.components] / points.shape[1], points.shape[1], axis=1)
    if discretisation.symmetric:
        used = np.flatnonzero(flows.any(axis=1))
        change[used] += _couples(discretisation, points[used], flows[used])
    change[boundary.facets] += taken
    return change


def balance_volumes(discretisation: Discretisation, excess: np.ndarray) -> np.ndarray:
    """A change of the flux through each facet that lowers the net outflow of each pressure cell by its `excess`."""
    topology, geometry, forest = discretisation.topology, discretisation.geometry, discretisation.pressure_modes.forest
    totals, is_open = forest.sum_by_part(excess), discretisation.pressure_modes.outlet_sizes > 0
    # In a closed part the total stays, in the cells that can be compressed. In a sealed part it is round-off.
    room = geometry.volumes * np.where(
        discretisation.pressure_modes.on_cells(discretisation.pressure_modes.sealed),
        1,
        discretisation.materials.softness,
    )
    kept = room * discretisation.pressure_modes.on_cells(
        totals * ~is_open / np.where(is_open, 1, forest.sum_by_part(room))
    )
    cells, sides, sizes = discretisation.pressure_modes.outlets
    outflows = (
        sizes
        * discretisation.pressure_modes.on_cells(
            totals * is_open / np.where(is_open, discretisation.pressure_modes.outlet_sizes, 1)
        )[cells]
    )
    left = excess - kept - np.bincount(cells, outflows, len(excess))
    change = -forest.drain(left[:, None])[:, 0]
    change[topology.facets.of_cell[cells, sides]] -= topology.signs[cells, sides] * outflows
    return topology.facets.share(change)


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
