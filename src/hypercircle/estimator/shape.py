"""Estimates how much a quantity differs between the meshed shape and the true one.

With the tractions t as multipliers of the prescribed values, and a ~ on the adjoint's symbols, the Lagrangian sums

    L = in the cells:    f . v~ + F : grad v~ + f~ . v + F~ : grad v - tau : (grad v~ - E~)
      + on the facets:   g . v~ + (t - g) . P (v~ - u~_D) + g~ . v + (t~ - g~) . P (v - u_D)
                         - K (v - a) . (v~ - a~) - g . a~.

P projects onto the held components, where a large ambient pressure in g thus drops out.
It equals the quantity, and is stationary in the fields. So when the boundary and the interfaces shift by d, to first
order it changes by the first integrand times d . n, plus the change of the second from the meshed facet to the true
one: Hadamard's formula (Sokołowski and Zolésio 1992).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.joints import labels_beyond
from hypercircle.fem.rules import cell_rule, facet_rule
from hypercircle.mesh.curved import CurvedCells
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.model.problem_data import Joint, Term
from hypercircle.pair.fields import Pair
from hypercircle.pair.spaces import Batch, Spaces

# The formula is of first order, and takes the pair for the solution. So its result is raised by this factor.
SAFETY = 2.0
# The shift has the master maps' degree, 6, and the fields add theirs.
RULE_DEGREE = 10
# A master map's deviation varies over the first mesh's cell. That is taken to span this share of the radius of
# curvature, but at most this share of the part.
SHARE_OF_RADIUS = 1 / 8
SHARE_OF_EXTENT = 1 / 50
MESHED, TRUE = 0, 1


def shape_allowances(pairs: Sequence[Pair], load_count: int) -> np.ndarray | None:
    """[load, pair, owned cell] for L of each load with each pair. It is None on straight cells. Collective.

    The facets' shares are summed in absolute value, since they can cancel by luck.
    """
    spaces = pairs[0].spaces
    domain = spaces.discretisation.domain
    topology = domain.topology
    if domain.curved is None or not spaces.project.is_curved:
        return None
    beyond = labels_beyond(domain)
    matters = beyond != domain.cell_labels[:, None]  # the boundary and the interfaces
    cells = domain.curved.cells[domain.curved.cells < spaces.owned]
    changes = np.zeros((*beyond.shape, load_count, len(pairs), 2))
    for side in range(spaces.dim + 1):
        for batch in spaces.batches_of(cells[matters[cells, side]]):
            facets = _Facets(spaces, domain.curved, batch, side, beyond[batch.cells, side])
            traces = [_traces(facets, pair) for pair in pairs]
            loads = _Traces(*(np.stack(of_loads, axis=-4) for of_loads in zip(*traces[:load_count], strict=True)))
            for place, other in enumerate(traces):
                alone = _Traces(*(np.expand_dims(field, -4) for field in other))
                changes[batch.cells, side, :, place] = _change(facets, loads, alone, is_adjoint=place >= load_count)
    # The two sides of an interface cancel in large part. Each of its cells takes half of their sum.
    sums = topology.facets.sum_over_cells(topology.cells.share(changes))[topology.facets.of_cell[: spaces.owned]]
    shares = np.where(topology.on_boundary[: spaces.owned], 1, 1 / 2)
    return SAFETY * np.einsum("cflpk,cf->lpc", np.abs(sums), shares)


class _Facets:
    """One `side` of each of a batch's cells, with the label `beyond` it.

    A first axis of two holds the `MESHED` facet and the `TRUE` one.
    """

    def __init__(self, spaces: Spaces, curved: CurvedCells, batch: Batch, side: int, beyond: np.ndarray) -> None:
        domain = spaces.discretisation.domain
        self.spaces = spaces
        self.batch = batch
        self.rule = cell_rule(spaces.dim - 1, RULE_DEGREE)
        self.jacobians = batch.mapping.at(facet_rule(spaces.dim, RULE_DEGREE, side))
        sides = np.full(len(batch.cells), side)
        meshed = facet_simplices(domain, batch.cells, sides, spaces.project.degree.geometry)
        true = facet_simplices(domain, batch.cells, sides)
        self.points = np.array([facets.at(self.rule.points) for facets in (meshed, true)])
        self.normals = np.array([facets.area_normals(self.rule.points) for facets in (meshed, true)])
        self.measures = np.linalg.norm(self.normals, axis=3, keepdims=True)
        self.shifts = self.points[TRUE] - self.points[MESHED]
        self._beyond = beyond
        self._curved = curved
        self._among_curved = np.searchsorted(curved.cells, batch.cells)
        self._labels = domain.facet_labels[batch.cells, side]
        self._is_exterior = domain.topology.on_boundary[batch.cells, side]
        self._among_exterior = _exterior_rows(spaces, batch.cells[self._is_exterior], side)

    def deviations(self) -> np.ndarray:
        """[facet]: how far the master map may be from the geometry."""
        return self._curved.deviations[self._among_curved]

    @cached_property
    def wavelengths(self) -> np.ndarray:
        """[facet]: the length over which that deviation varies."""
        geometry = self.spaces.discretisation.geometry
        chords = geometry.diameters[self.batch.cells]
        sagittas = np.linalg.norm(self._curved.offsets[self._among_curved], axis=2).max(axis=1)
        with np.errstate(divide="ignore", over="ignore"):
            radii = chords**2 / (8 * sagittas)
        return np.maximum(chords, np.minimum(SHARE_OF_RADIUS * radii, SHARE_OF_EXTENT * geometry.extent))

    @cached_property
    def projectors(self) -> np.ndarray:
        """[facet, component, component]. An interface holds all components, as a prescribed value does."""
        projectors = np.tile(np.eye(self.spaces.components), (len(self._labels), 1, 1))
        projectors[self._is_exterior] = self.spaces.discretisation.boundary.projectors[self._among_exterior]
        return projectors

    @cached_property
    def springs(self) -> np.ndarray:
        """[meshed or true, facet, point, component, component]: K times the measure."""
        boundary = self.spaces.discretisation.boundary
        components = self.spaces.components
        springs = np.zeros((*self.points.shape[:3], components, components))
        for shape in (MESHED, TRUE) if boundary.has_springs else ():
            measures = self.measures[shape, self._is_exterior]
            K = boundary.spring_matrices(self._among_exterior, self.normals[shape, self._is_exterior] / measures)
            springs[shape, self._is_exterior] = K * measures[..., None]
        return springs

    def jumps(self, joints: Sequence[Joint]) -> np.ndarray:
        """[meshed or true, facet, point, component]: on a joint's first side, what its adjoint is to have more."""
        jumps = np.zeros((*self.points.shape[:3], self.spaces.components))
        labels = self.spaces.discretisation.domain.cell_labels[self.batch.cells]
        for joint in joints:
            rows = np.isin(labels, list(joint.first)) & np.isin(self._beyond, list(joint.second))
            jumps[:, rows] = -joint.motion(self.points[:, rows]).reshape(jumps[:, rows].shape)
        return jumps

    def sampled(self, terms: Sequence[Term], entries: int) -> np.ndarray:
        """[meshed or true, facet, point, entry] of the sum of some boundary data."""
        values = np.zeros((*self.points.shape[:3], entries))
        for term in terms:
            rows = np.intersect1d(term.covers(self._labels), np.flatnonzero(self._is_exterior))
            values[:, rows] += term.datum(self.points[:, rows]).reshape(2, len(rows), *values.shape[2:])
        # A root that ends on the true boundary may have no value just beyond it.
        return np.nan_to_num(np.where(np.isfinite(values), values, values[::-1]), posinf=0, neginf=0)


class _Traces(NamedTuple):
    """A pair and its data, as [facet, point, entry]. Those of several pairs are stacked before that."""

    gradient: np.ndarray
    strain: np.ndarray
    tau: np.ndarray
    f: np.ndarray
    F: np.ndarray
    t: np.ndarray  # times the measure
    # These have a first axis more, for the meshed and the true facet.
    v: np.ndarray
    g: np.ndarray  # times the measure
    values: np.ndarray
    ambient: np.ndarray


def _traces(facets: _Facets, pair: Pair) -> _Traces:
    batch = facets.batch
    jacobians = facets.jacobians
    rule = jacobians.rule
    data = pair.data
    components = pair.spaces.components
    v, gradient = pair.primal.on(batch).at(jacobians)
    y = pair.dual.on(batch, exact=False).at(jacobians)
    tau = pair.dual.with_F(batch, rule, y)
    f = np.zeros_like(v)
    if data.f is not None and not data.works_on_error:
        f = rule.values(data.f.modes[batch.cells]) / jacobians.measures[..., None]
    g = facets.sampled(data.source.fluxes, components) * facets.measures
    if data.source.pressures:
        g -= facets.sampled(data.source.pressures, 1) * facets.normals
    return _Traces(
        gradient=gradient,
        strain=pair.primal.strain(batch, rule, gradient),
        tau=tau,
        f=f,
        F=tau - y,
        t=_applied(y, facets.normals[MESHED]) @ facets.projectors,
        v=np.array([v, v + _applied(gradient, facets.shifts)]),
        g=g,
        values=facets.sampled(data.source.values, components) + facets.jumps(data.source.joints),
        ambient=facets.sampled(data.source.ambients, components),
    )


def _change(facets: _Facets, own: _Traces, other: _Traces, is_adjoint: bool) -> np.ndarray:
    """[facet, load, 2]: the change of L, and the most that the master map's own distance from the true shape adds.

    The `own` traces are those of all loads, and the `other`s those of one pair.
    """
    in_cells = -_dot(own.tau, other.strain)
    on_facets = -_dot(np.matvec(facets.springs[:, None], own.v - own.ambient), other.v - other.ambient)
    if is_adjoint:
        on_facets -= _dot(own.g, other.ambient)
    # The most that L changes for a shift of unit length, whatever its direction.
    slopes = np.zeros_like(in_cells)
    wavelengths = facets.wavelengths[:, None]
    P = facets.projectors
    for loaded, moved in ((own, other), (other, own)):
        in_cells += _dot(loaded.f, moved.v[MESHED]) + _dot(loaded.F, moved.gradient)
        on_facets += _dot(loaded.g, moved.v) + _dot(loaded.t - loaded.g, (moved.v - moved.values) @ P)
        # On what is held at zero, g does no work.
        is_still = ~moved.values.any(axis=(0, -2, -1))
        idle = loaded.g[MESHED] @ P * is_still[..., None, None]
        g = _size(loaded.g[MESHED] - idle)
        slopes += (_size(loaded.t) + g) * _size(moved.gradient) + g * _size(moved.v[MESHED]) / wavelengths
    slopes += np.abs(in_cells) * facets.measures[MESHED, ..., 0]
    change = in_cells * _dot(facets.shifts, facets.normals[MESHED]) + on_facets[TRUE] - on_facets[MESHED]
    by_load = [change @ facets.rule.weights, facets.deviations() * (slopes @ facets.rule.weights)]
    return np.stack(by_load, axis=-1).swapaxes(0, 1)


def _exterior_rows(spaces: Spaces, cells: np.ndarray, side: int) -> np.ndarray:
    """The places of these cells' facets among the exterior ones, which are in the order of cell and side."""
    boundary = spaces.discretisation.boundary
    return np.searchsorted(boundary.cells * (spaces.dim + 1) + boundary.sides, cells * (spaces.dim + 1) + side)


def _applied(tensors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.matvec(tensors.reshape(*vectors.shape[:2], -1, vectors.shape[2]), vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))
