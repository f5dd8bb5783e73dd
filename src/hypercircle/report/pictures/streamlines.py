"""Streamlines through the saved velocity."""

from collections.abc import Iterable

import numpy as np
import pyvista as pv

from hypercircle.report.pictures.subdivision import filling, sampled

# The velocity is taken for linear on about so many simplices, with at most so many to an edge of a cell.
SIMPLICES = 400_000
MOST_DIVISIONS = 4
SEEDS = {2: 40, 3: 70}
# In diagonals of the domain. A line round an eddy would never end.
LONGEST = 3.0
STEP = 0.3  # of a simplex's size
MOST_STEPS = 10_000
AT_REST = 1e-7  # of the greatest speed
RUNGE_KUTTA_4 = 4  # PyVista's number for that method


def streamlines(pieces: Iterable[pv.UnstructuredGrid], dim: int, cell_count: int) -> pv.PolyData:
    """Lines with the "magnitude" of u. They start at places that are the likelier the faster the fluid is there."""
    divisions = int(np.clip((SIMPLICES / cell_count) ** (1 / dim), 1, MOST_DIVISIONS))
    pattern = filling(dim, divisions)
    of_pieces = [(sampled(piece, pattern, piece.points), sampled(piece, pattern, piece["u"])) for piece in pieces]
    corners, velocities = map(np.concatenate, zip(*of_pieces, strict=True))
    speeds = np.linalg.norm(velocities, axis=2)
    if not speeds.any():
        return pv.PolyData()

    kind = pv.CellType.TRIANGLE if dim == 2 else pv.CellType.TETRA
    grid = pv.UnstructuredGrid({kind: np.arange(speeds.size).reshape(speeds.shape)}, corners.reshape(-1, 3))
    grid["u"] = velocities.reshape(-1, 3) / speeds.max()  # VTK stops a line below a fixed speed
    grid["magnitude"] = speeds.ravel()

    sizes = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1])[..., :dim]))
    # The root lets the slow eddies have some lines too.
    weights = sizes * np.sqrt(speeds.mean(axis=1))
    seeds = np.random.default_rng(0).choice(len(weights), SEEDS[dim], p=weights / weights.sum())
    return grid.streamlines_from_source(
        pv.PolyData(corners[seeds].mean(axis=1)),
        vectors="u",
        integrator_type=RUNGE_KUTTA_4,
        initial_step_length=STEP,
        max_length=LONGEST,
        max_steps=MOST_STEPS,
        terminal_speed=AT_REST,
        compute_vorticity=False,
        interpolator_type="cell",
    )
