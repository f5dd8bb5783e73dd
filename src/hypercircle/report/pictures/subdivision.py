"""Cuts VTK's cells of any degree into small straight simplices, which follow their curves and their fields."""

from functools import cache
from itertools import combinations, permutations, product
from math import comb

import numpy as np
import pyvista as pv
from vtkmodules.vtkCommonDataModel import vtkCell

# [simplex, corner, barycentric coordinate in the cell]
Pattern = np.ndarray


@cache
def filling(dim: int, divisions: int) -> Pattern:
    """Freudenthal's subdivision, with each simplex oriented as the cell."""
    steps = np.eye(dim, dtype=int)
    starts, orders = product(range(divisions), repeat=dim), list(permutations(range(dim)))
    walks = np.array([np.cumsum([start, *steps[list(order)]], axis=0) for start in starts for order in orders])
    pattern = -np.diff(walks, prepend=divisions, append=0)
    pattern = pattern[(pattern >= 0).all(axis=(1, 2))] / divisions
    flipped = np.linalg.det(pattern) < 0
    pattern[flipped, :2] = pattern[flipped, 1::-1]
    return pattern


def faces(divisions: int) -> Pattern:
    """Triangles on the four faces of a tetrahedron, facing outwards."""
    corners = np.eye(4)[[[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]]
    return np.concatenate([filling(2, divisions) @ face for face in corners])


def edges(dim: int, divisions: int) -> Pattern:
    """Lines along the cell's edges."""
    return np.concatenate([filling(1, divisions) @ np.array(ends) for ends in combinations(np.eye(dim + 1), 2)])


def degree_of(dim: int, node_count: int) -> int:
    return next(degree for degree in range(1, node_count) if comb(degree + dim, dim) == node_count)


def interpolation(pattern: Pattern, cell: vtkCell) -> np.ndarray:
    """[corner of the pattern's simplices, node]: the weights of the cell's nodal values, by VTK's shape functions."""
    dim = cell.GetCellDimension()
    places = np.pad(pattern.reshape(-1, dim + 1)[:, 1:], ((0, 0), (0, 3 - dim)))
    weights = [[0.0] * cell.GetNumberOfPoints() for _ in places]
    for place, row in zip(places.tolist(), weights, strict=True):
        cell.InterpolateFunctions(place, row)
    return np.array(weights)


def sampled(grid: pv.UnstructuredGrid, pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """[simplex, corner, component] of a point array."""
    nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)
    nodal = np.asarray(values).reshape(len(values), -1)[nodes]
    return (interpolation(pattern, grid.GetCell(0)) @ nodal).reshape(-1, pattern.shape[1], nodal.shape[2])
