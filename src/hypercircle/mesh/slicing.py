"""Cuts one simplex into layers that grow thinner towards some of its corners (Babuška and Guo 1988).

Each corner has a *depth*. An edge from a corner a with a depth to a corner b with none is cut at the points

    x(a, b, j) = (1 - t) a + t b,    t = RATIO^j,    j = 1, ..., the depth of a.

Level 0 is b, and every level beyond the depth is a. The layer between two levels is then a product of three simplices:
that of the a, that of the b, and the step from j to j + 1. Such a product is split into the paths through its grid
that only go up (Freudenthal 1942). A face has the split of its own grid, so neighbours fit if they order their common
corners alike. A path that meets a point twice has no volume, and is left out.
"""

from collections.abc import Iterator
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

# Each layer's distance from the edge, over that of the layer outside it. By trial it is best at degrees 4 and 5.
RATIO = 0.3


class Slices(NamedTuple):
    """The children of a simplex. Each array is [child, corner], and names that corner's x(a, b, j).

    Where it is a corner of the parent, a and b are both that one, and j is zero.
    """

    inner: np.ndarray  # a
    outer: np.ndarray  # b
    levels: np.ndarray  # j

    @property
    def weights(self) -> np.ndarray:
        """[child, corner, the parent's corner]: the barycentric coordinates."""
        corners = np.eye(self.levels.shape[1])
        t = RATIO ** self.levels[..., None]
        return (1 - t) * corners[self.inner] + t * corners[self.outer]


@cache
def slices_of(depths: tuple[int, ...]) -> Slices:
    """Of a simplex whose corners have these `depths`, and are in the order that its neighbours know."""
    inner = [corner for corner, depth in enumerate(depths) if depth]
    outer = [corner for corner, depth in enumerate(depths) if not depth]

    def point(a: int, b: int, level: int) -> tuple[int, int, int]:
        if level == 0:
            return b, b, 0
        return (a, b, level) if level <= depths[a] else (a, a, 0)

    children = [[(corner, corner, 0) for corner in range(len(depths))]]
    if inner and outer:
        paths = [
            [point(inner[i], outer[k], level + step) for i, k, step in path]
            for level in range(max(depths) + 1)
            for path in _rising_paths(len(inner), len(outer), 2)
        ]
        children = [path for path in paths if len(set(path)) == len(path)]
    return Slices(*np.moveaxis(np.array(children), 2, 0))


def slice_counts(depths: np.ndarray) -> np.ndarray:
    """[cell]: the number of its children, for its `depths[cell, corner]`."""
    patterns, pattern_of_cell = np.unique(depths, axis=0, return_inverse=True)
    counts = np.array([len(slices_of(tuple(pattern)).levels) for pattern in patterns.tolist()], dtype=int)
    return counts[pattern_of_cell]


def _rising_paths(*shape: int) -> Iterator[list[list[int]]]:
    """From the first point of a grid of this `shape` to the last, each step along one axis."""
    axes = [axis for axis, count in enumerate(shape) for _ in range(count - 1)]
    for order in sorted(set(permutations(axes))):
        steps = np.eye(len(shape), dtype=int)[list(order)]
        yield np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 0))).tolist()
