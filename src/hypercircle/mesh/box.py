"""A rectangle or a cuboid, meshed in parallel."""

import math
from collections.abc import Sequence
from itertools import permutations
from numbers import Integral, Real
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.domain import Domain, build_domain
from hypercircle.mesh.groups import Group
from hypercircle.mesh.topology import facet_corners
from hypercircle.runtime.errors import InputError, is_number, position
from hypercircle.runtime.parallel import block_of

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
MOST_CELLS_A_RANK = 20_000_000


def box(
    lower: Sequence[float], upper: Sequence[float], cells: int | Sequence[int], comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Domain:
    """The box between two corners. Collective.

    >>> domain = box((0, 0), (2, 1), (8, 4))

    A division is two triangles or six tetrahedra. The sides xmin, xmax, ymin, ymax, zmin, zmax have the numbers 1 to 6.

    Args:
        lower: The corner with the lowest coordinates: two numbers or three.
        upper: The opposite corner.
        cells: The divisions along each axis, or one number for all.
        comm: The ranks that share the mesh.
    """
    start, end = _corners(lower, upper)
    dim = len(start)
    divisions = _divisions(cells, dim, comm.size)
    # x runs fastest.
    nodes = _grid_block(divisions + 1, comm)
    share = nodes / divisions
    points = np.where(share == 1, end, start + share * (end - start))
    corners = (_grid_block(divisions, comm)[:, None, None] + _simplices(dim)).reshape(-1, dim + 1, dim)
    facet_labels = np.zeros(corners.shape[:2], dtype=np.int32)
    for side in range(2 * dim):
        on_side = corners[:, :, side // 2] == side % 2 * divisions[side // 2]
        facet_labels[on_side[:, facet_corners(dim)].all(axis=2)] = side + 1
    vertices = corners @ np.cumprod([1, *(divisions[:-1] + 1)])
    del corners
    sides = [Group(number, name, (number,)) for number, name in enumerate(SIDES[: 2 * dim], start=1)]
    return build_domain(comm, points, vertices, np.zeros(len(vertices), dtype=np.int32), facet_labels, (), sides)


def _grid_block(shape: np.ndarray, comm: MPI.Intracomm) -> np.ndarray:
    indices = np.arange(*block_of(comm, int(shape.prod())))
    return np.column_stack(np.unravel_index(indices, tuple(shape), order="F"))


def _simplices(dim: int) -> np.ndarray:
    """[simplex, corner, axis] in the unit square or cube."""
    if dim == 2:
        return np.array([[(0, 0), (1, 0), (0, 1)], [(1, 0), (0, 1), (1, 1)]])
    # Each of Kuhn's tetrahedra walks from one end of the diagonal to the other, along the axes in some order.
    steps = np.eye(3, dtype=np.int64)
    return np.array([np.cumsum([(0, 0, 0), *steps[list(order)]], axis=0) for order in permutations(range(3))])


def _as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple) or np.ndim(values) > 0 else [values]


def _corners(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = _as_list(lower), _as_list(upper)
    if len(lower) not in (2, 3) or len(upper) != len(lower) or not all(map(is_number, lower + upper)):
        raise InputError("A box needs two corners with 2 or 3 finite numbers each, such as [0, 0] and [2, 1].")
    start, end = np.array(lower, dtype=float), np.array(upper, dtype=float)
    if np.any(start >= end):
        axis = "xyz"[np.argmax(start >= end)]
        raise InputError(
            f"The box from {position(start)} to {position(end)} is empty: the second corner needs the larger {axis}."
        )
    return start, end


def _divisions(cells: Any, dim: int, ranks: int) -> np.ndarray:
    counts = _as_list(cells)
    if isinstance(cells, Real):
        counts *= dim
    whole = (is_number(count) and (isinstance(count, Integral) or count % 1 == 0) and count >= 1 for count in counts)
    if len(counts) != dim or not all(whole):
        raise InputError(f"The cells of this box must be a whole number from 1 up, or a list of {dim} such numbers.")
    count = math.factorial(dim) * math.prod(map(int, counts))
    if count > MOST_CELLS_A_RANK * ranks:
        raise InputError(
            f"The box would have {count:.3g} cells, and the limit is {MOST_CELLS_A_RANK:,} for each rank. "
            "Start with fewer cells: the mesh is refined where the error needs it."
        )
    return np.array(counts, dtype=np.int64)
