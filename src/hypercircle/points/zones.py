"""The part of one piece in which a peak is sought, and how high the field is on each of its cells or facets.

Beside a corner whose stress depends on the direction, no polynomial holds that stress, however small the cell. There
the field counts as the corner's fan plus a linear polynomial.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplices import facet_nodes, lagrange
from hypercircle.mesh.topology import facet_corners
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.points.maxima import highest_points
from hypercircle.points.sampling import FieldSampler
from hypercircle.runtime.parallel import global_sum

# Between its nodes, a polynomial of the fields' degree passes their highest value by less than this share of their
# range.
MOST_OVERSHOOT = 0.25
# A cell is beside a fan if its centre lies within so many of its widths.
BESIDE = 1.0
# A fan's core reaches this share of the extent, by dimension, times the tolerance over the fan's size.
CORE, LARGEST_CORE = {2: 0.02, 3: 0.5}, 0.05
# A fan is sampled on a lattice with so many divisions, by dimension, which is shrunk off the corner by this share.
FAN_DIVISIONS, OFF_THE_CORNER = {1: 2, 2: 12, 3: 6}, 1e-3
FAN_RULE_DEGREE = 12
NO_FAN = -1


@dataclass(frozen=True)
class Heights:
    """On each simplex of a zone."""

    values: np.ndarray
    places: np.ndarray  # [simplex, axis]


class Zone:
    """Its simplices are owned cells, or facets of those. Making one is collective, and so are its methods."""

    def __init__(self, sampler: FieldSampler) -> None:
        self.sampler = sampler
        domain, quantity = sampler.domain, sampler.quantity
        cells = sampler.cells[np.isin(domain.cell_labels[sampler.cells], list(quantity.cells))]
        self._degree = max(sampler.spaces.degree, 3)
        self._nodes = Rule(lagrange(domain.dim, self._degree).nodes)
        if quantity.facets is None:
            self.cells = cells
            self._corners = np.tile(np.arange(domain.dim + 1), (len(cells), 1))
            self._own_nodes = np.tile(np.arange(len(self._nodes)), (len(cells), 1))
        else:
            is_chosen = np.isin(domain.facet_labels[cells], list(quantity.facets)) & domain.topology.on_boundary[cells]
            rows, sides = np.nonzero(is_chosen)
            self.cells = cells[rows]
            self._corners = facet_corners(domain.dim)[sides]
            self._own_nodes = facet_nodes(domain.dim, self._degree)[sides]
        self._distinct_cells, self._rows = np.unique(self.cells, return_inverse=True)
        self.vertices = domain.topology.vertices.of_cell[self.cells[:, None], self._corners]

        wanted = np.zeros(domain.topology.vertices.count, dtype=bool)
        wanted[self.vertices] = quantity.is_stress
        sectors = sampler.survey.sectors(wanted)[0]
        self.sectors = sectors[sectors.pieces == sampler.piece]
        self._nearest_fans, self._distances = self._find_fans()
        widths = domain.geometry.diameters[self._distinct_cells]
        self._fan_of_cell = np.where(self._distances <= BESIDE * widths, self._nearest_fans, NO_FAN)
        self.fans = self._fan_of_cell[self._rows]  # [simplex]: the sector that it lies beside, or NO_FAN

    @cached_property
    def fan_sizes(self) -> np.ndarray:
        """[simplex]: by how much the measure may change round the nearest fan. It is not collective."""
        if not len(self.sectors):
            return np.zeros(len(self.cells))
        ranges = self.sampler.measure.size(np.ptp(self.sectors.fans, axis=1) @ self.sampler.embedding)
        return np.append(np.abs(self.sectors.states[:, -1]) * ranges, 0.0)[self._nearest_fans[self._rows]]

    def is_in_a_core(self, allowed: float) -> np.ndarray:
        """[simplex]: whether it lies so near a fan that the stress there is its limit, to within this much.

        The mesh's error does not fall there, since each smaller mesh is like the last. It is not collective.
        """
        geometry = self.sampler.domain.geometry
        reaches = self._distances[self._rows] + geometry.diameters[self.cells] / 2
        is_near = np.isfinite(reaches)
        is_near[is_near] = reaches[is_near] * self.fan_sizes[is_near] < CORE[geometry.dim] * allowed * geometry.extent
        return is_near & (reaches < LARGEST_CORE * geometry.extent)

    def heights(self, margins: np.ndarray | float, level: float = np.inf) -> Heights:
        """They are exact where they may come within the `margins` of the highest or of a `level`, and else too high."""
        measure, dim = self.sampler.measure, self._corners.shape[1] - 1
        nodal = self._nodal
        at_nodes = measure(nodal)
        highest = highest_of(self.sampler.domain.comm, [at_nodes[self.fans == NO_FAN]])
        values = at_nodes.max(axis=1) + MOST_OVERSHOOT * np.ptp(at_nodes, axis=1)
        weights = lagrange(dim, self._degree).nodes[at_nodes.argmax(axis=1)]
        close = (values + margins >= min(highest, level)) & (self.fans == NO_FAN)
        values[close], weights[close] = highest_points(measure, nodal[close], dim, self._degree)

        beside = np.flatnonzero(self.fans != NO_FAN)
        lattice = lagrange(dim, FAN_DIVISIONS[dim]).nodes * (1 - OFF_THE_CORNER) + OFF_THE_CORNER / (dim + 1)
        points = self._points(beside, lattice)
        samples = lagrange(dim, self._degree).values(lattice) @ nodal[beside] + self._fans_at(self.fans[beside], points)
        on_lattice = measure(samples)
        values[beside], weights[beside] = on_lattice.max(axis=1), lattice[on_lattice.argmax(axis=1)]
        in_cells = np.vecmat(weights, np.eye(self.sampler.domain.dim + 1)[self._corners])
        return Heights(values, self.sampler.spaces.project.cells[self.cells].each_at(in_cells)[0])

    def mismatches(self, pairs: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
        """[simplex]: the root mean square of tau - A(v) in its cell, and the size of its mean.

        Beside a fan, only the linear part counts.
        """
        sampler, cells = self.sampler, self._distinct_cells
        rule = cell_rule(sampler.domain.dim, 2 * sampler.spaces.degree - 2)
        mismatches = sampler.of_tau(pairs)(cells, rule) - sampler.of_v(cells, rule)
        beside = self._fan_of_cell != NO_FAN
        mismatches[beside] = rule.values(rule.modes(mismatches[beside], 1))
        sizes = np.sqrt(sampler.measure.size(mismatches) ** 2 @ rule.weights)
        return sizes[self._rows], sampler.measure.size(rule.weights @ mismatches)[self._rows]

    @cached_property
    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """[simplex]: how far A(v) is from its neighbours' at its cell's vertices, and its size."""
        sampler, topology = self.sampler, self.sampler.domain.topology
        if not sampler.quantity.is_stress:
            return np.zeros(len(self.cells)), np.zeros(len(self.cells))
        sums = np.zeros((*topology.vertices.of_cell.shape, sampler.entries + 1))
        sums[sampler.cells, :, :-1] = sampler.of_v(sampler.cells, Rule(np.eye(topology.dim + 1)))
        sums[sampler.cells, :, -1] = 1
        own = sums[self.cells, :, :-1]
        sums = topology.vertices.sum_over_cells(topology.cells.share(sums))[topology.vertices.of_cell[self.cells]]
        jumps = sampler.measure.size(own - sums[..., :-1] / sums[..., -1:]).max(axis=1)
        return jumps, sampler.measure.size(own).max(axis=1)

    def beside_corners(self, values: np.ndarray) -> np.ndarray:
        """[sector]: the largest of the `values[simplex]` at its vertices. It is not collective."""
        at_vertices = np.zeros(self.sampler.domain.topology.vertices.count)
        np.maximum.at(at_vertices, self.vertices, values[:, None])
        return at_vertices[self.sectors.vertices].max(axis=1)

    def _find_fans(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of the distinct cells: the nearest sector with a fan, and its distance from the centroid."""
        fanned, cells = np.flatnonzero(self.sectors.is_directional), self._distinct_cells
        if not len(fanned):
            return np.full(len(cells), NO_FAN), np.full(len(cells), np.inf)
        from scipy.spatial import KDTree  # it loads slowly, and few problems need it

        geometry = self.sampler.domain.geometry
        distances, nearest = KDTree(self.sectors.places[fanned]).query(geometry.centroids[cells])
        return fanned[nearest], distances

    @cached_property
    def _nodal(self) -> np.ndarray:
        """[simplex, node, entry] of the field or, beside a fan, of the linear part of the rest."""
        field = self.sampler.of_v
        nodal = field(self._distinct_cells, self._nodes)
        if (beside := self._fan_of_cell != NO_FAN).any():
            cells, rule = self._distinct_cells[beside], cell_rule(self.sampler.domain.dim, FAN_RULE_DEGREE)
            points = self.sampler.spaces.project.cells[cells].at(rule.points)
            rest = field(cells, rule) - self._fans_at(self._fan_of_cell[beside], points)
            nodal[beside] = self._nodes.values(rule.modes(rest, 1))
        return nodal[self._rows[:, None], self._own_nodes]

    def _fans_at(self, sectors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[k, point, entry]: samples of the fans of `sectors[k]` at `points[k]`."""
        if not len(sectors):
            return np.zeros((*points.shape[:2], self.sampler.entries))
        own = self.sectors[sectors]
        return own.states[:, -1, None, None] * own.fans_at(points) @ self.sampler.embedding

    def _points(self, rows: np.ndarray, lattice: np.ndarray) -> np.ndarray:
        """[simplex, point, axis] at barycentric coordinates in these simplices."""
        cells = self.sampler.spaces.project.cells[self.cells[rows]]
        nodes = np.take_along_axis(cells.at(self._nodes.points), self._own_nodes[rows, :, None], axis=1)
        return lagrange(lattice.shape[1] - 1, self._degree).values(lattice) @ nodes


def highest_of(comm: MPI.Intracomm, values: Sequence[np.ndarray]) -> float:
    """Over all ranks, or -inf if there are none."""
    return global_sum(comm, max(each.max(initial=-np.inf) for each in values), MPI.MAX)


class Best(NamedTuple):
    zone: Zone
    zone_index: int
    score: float
    place: np.ndarray


def best_place(zones: Sequence[Zone], scores: Sequence[np.ndarray], places: Sequence[np.ndarray]) -> Best | None:
    """The one with the highest score in any zone and on any rank, unless that is -inf. Collective."""
    own = [
        (float(score.max()), index, place[score.argmax()].tolist())
        for index, (score, place) in enumerate(zip(scores, places, strict=True))
        if len(score)
    ]
    score, index, place = zones[0].sampler.domain.comm.allreduce(max(own, default=(-np.inf, 0, [])), MPI.MAX)
    return None if score == -np.inf else Best(zones[index], index, score, np.array(place))
