"""How many layers each singular vertex needs. It is a forecast, and none of it enters the bound."""

import math

import numpy as np

from hypercircle.adapt.layering import Layering
from hypercircle.mesh.slicing import RATIO, slice_counts
from hypercircle.runtime.parallel import global_max, global_sum

# The flattest cells then have an aspect ratio of about ten thousand. Round a corner in 2D they keep their shape.
MOST_LAYERS = {2: 16, 3: 7}
# A symmetric stress with a pressure loses its digits sooner.
MOST_LAYERS_IN_RUBBER = 4
# The centre of a cell's error lies some share of the way from the cell's own centre to the edge. By trial, that is
# below the first of these for a smooth solution, and above the second for a singular one.
LEANS = (0.05, 0.3)
# No layer is thinner than this share of its distance from the origin. That is below the loop's smallest cell to refine,
# so a run ends if the innermost cells still hold the error.
THINNEST = 1e-13
# Along a curved edge, a layer gains nothing below this share of the edge's bulge. The base must be refined first.
THINNEST_IF_CURVED = 0.1
# An edge that bulges by less than this share of its cell's diameter is as good as straight.
STRAIGHT = 1e-3
# For a vertex's squared error, over the largest one's. They fall in steps far smaller than a layer's.
TRIAL_THRESHOLDS = np.geomspace(10, 1e-8, 73)
# Where some vertices have no more room, the others stop once the error is within this factor of the least possible.
NEAR_THE_LEAST = 2.0


class InnermostCells:
    """Those that touch a singular vertex, and their errors. All of it is collective.

    Args:
        layering: Of the last step's mesh.
        errors: [owned cell, corner]: the squared gaps, by where in each cell they lie.

    Attributes:
        errors: [owned cell]: the part of those that another layer would lower.
        near: [owned cell]: whether its base cell touches a singular vertex.
        near_curves: Whether it has a singular edge that is curved.
    """

    def __init__(self, layering: Layering, errors: np.ndarray) -> None:
        self._layers = layers = layering.layers
        self._exponents = layering.ridges.at_vertices
        self._room = _room_for_layers(layering)
        owned = slice(len(errors))
        # These are [owned cell, its base cell's corner].
        is_singular = layers.lineage.inherit(layers.base, np.isfinite(self._exponents))[owned]
        has_room = layers.lineage.inherit(layers.base, self._room > 0)[owned]
        touches = is_singular & (layers.lineage.weights[owned] == 1).any(axis=1)
        on_ridge = np.matvec(layers.lineage.weights[owned] == 1, touches)
        self._shares = touches * (_singular_part(errors, on_ridge) / np.maximum(touches.sum(axis=1), 1))[:, None]
        self.errors = (self._shares * has_room).sum(axis=1)
        self.near = is_singular.any(axis=1)
        is_bent = _sagittas(layering) > STRAIGHT * layers.base.geometry.diameters
        self.near_curves = layers.lineage.inherit(layers.base, is_bent)[owned]

    def cell_growth(self, depths: np.ndarray) -> np.ndarray:
        """[owned cell]: how many cells it would stand for with these `depths`."""
        layers = self._layers
        growth = slice_counts(depths) / slice_counts(layers.depths)
        return layers.lineage.inherit(layers.base, growth)[: len(self.errors)]

    def depths_for(self, allowed: float) -> np.ndarray:
        """[base cell, corner]: the fewest layers that leave the innermost cells an `allowed` squared error.

        Each vertex gets enough to bring its own below one threshold. It may lose one, as where the base was refined.
        """
        layers = self._layers
        comm, vertices = layers.base.comm, layers.base.topology.vertices
        errors = vertices.sum_over_cells(layers.sum_on_base(self._shares))
        exponents, fewest, most = np.empty((3, vertices.count))
        exponents[vertices.of_cell] = self._exponents
        fewest[vertices.of_cell] = np.where(layers.depths > 1, -1, 0)
        most[vertices.of_cell] = self._room
        singular = np.flatnonzero(errors > 0)
        errors = errors[singular]
        # Near the edge |grad u| is like r^(alpha - 1), so a layer multiplies the squared error by this.
        decays = RATIO ** (2 * exponents[singular])

        thresholds = (global_max(comm, errors) or 1.0) * TRIAL_THRESHOLDS[:, None]
        counts = np.ceil(np.log(thresholds / errors) / np.log(decays)).clip(fewest[singular], most[singular])
        left = global_sum(comm, (errors * decays**counts) @ (singular < vertices.owned))
        first_good = np.argmax(left <= max(allowed, NEAR_THE_LEAST * left[-1]))
        added = np.zeros(vertices.count, dtype=int)
        added[singular] = counts[first_good]
        return layers.depths + added[vertices.of_cell]


def even_depths(layering: Layering, count: int) -> np.ndarray:
    """[base cell, corner]: so many layers at each singular vertex, or as many as it has room for. Collective."""
    most = layering.layers.depths + _room_for_layers(layering)
    count = min(count, max(MOST_LAYERS.values()))  # a user's number may not fit NumPy's integers
    return np.minimum(most, count) * np.isfinite(layering.ridges.at_vertices)


def _singular_part(errors: np.ndarray, on_ridge: np.ndarray) -> np.ndarray:
    """[cell]: of its `errors[cell, corner]`, by how far those lean towards the corners that are `on_ridge`."""
    whole = errors.sum(axis=1)
    even = on_ridge.mean(axis=1)
    lean = ((errors * on_ridge).sum(axis=1) - even * whole) / np.maximum(1 - even, 1 / errors.shape[1])
    least, most = LEANS
    return np.clip((lean - least * whole) / (most - least), 0, whole)


def _sagittas(layering: Layering) -> np.ndarray:
    """[base cell]: the most that one of its singular edges bulges."""
    base = layering.layers.base
    sagittas = np.zeros(len(base.cell_labels))
    if base.curved is not None and base.dim == 3:
        # An edge's midpoint is the node of that edge in a cell of degree 2.
        bulges = np.linalg.norm(base.curved.interpolated(2)[:, base.dim + 1 :], axis=2)
        sagittas[base.curved.cells] = (bulges * np.isfinite(layering.ridges.along_edges[base.curved.cells])).max(axis=1)
    return sagittas


def _room_for_layers(layering: Layering) -> np.ndarray:
    """[base cell, corner]: how many more that vertex can have."""
    problem = layering.problem
    base = layering.layers.base
    geometry, vertices = base.geometry, base.topology.vertices
    is_rubber = base.dim == 3 and problem.is_symmetric and problem.discretisation.has_pressure
    thinnest = np.maximum(THINNEST_IF_CURVED * _sagittas(layering), THINNEST * geometry.largest_coordinate)
    heights = 1 / np.linalg.norm(geometry.gradients, axis=2)
    counts = np.full(vertices.count, MOST_LAYERS_IN_RUBBER if is_rubber else MOST_LAYERS[base.dim])
    np.minimum.at(counts, vertices.of_cell, (np.log(thinnest[:, None] / heights) / math.log(RATIO)).astype(int))
    most = vertices.share(counts)
    return np.maximum(most[vertices.of_cell] - layering.layers.depths, 0)
