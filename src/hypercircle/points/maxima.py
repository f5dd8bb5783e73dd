"""The highest value of a measure on each of many simplices, by a pattern search."""

from itertools import permutations

import numpy as np

from hypercircle.mesh.simplices import lagrange
from hypercircle.model.measures import Measure

# The steps halve so many times from half the nodes' distance, which finds a maximum to 1e-7 of the variation.
HALVINGS, MOVES_AT_EACH_STEP = 9, 2


def highest_points(measure: Measure, nodal: np.ndarray, dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the barycentric places, for polynomials with the samples `nodal[simplex, node, entry]`."""
    element, rows = lagrange(dim, degree), np.arange(len(nodal))
    values = measure(nodal)
    heights, places = values.max(axis=1), element.nodes[values.argmax(axis=1)]
    moves = np.array([towards - away for towards, away in permutations(np.eye(dim + 1), 2)])
    steps = np.repeat(0.5 ** np.arange(1, HALVINGS + 1) / degree, MOVES_AT_EACH_STEP)
    for step in steps if len(nodal) else ():
        trials = (places[:, None] + step * moves).clip(min=0)
        trials /= trials.sum(axis=2, keepdims=True)
        values = measure(element.values(trials.reshape(-1, dim + 1)).reshape(len(nodal), len(moves), -1) @ nodal)
        best = values.argmax(axis=1)
        is_better = values[rows, best] > heights
        heights[is_better], places[is_better] = values[rows, best][is_better], trials[rows, best][is_better]
    return heights, places
