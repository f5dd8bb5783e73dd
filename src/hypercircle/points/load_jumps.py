"""The places within a facet at which a formula makes a load jump, or a prescribed value kink. Each is a flat corner."""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.expressions.datum import Datum
from hypercircle.expressions.smoothness import BEND, JUMP, STEEP
from hypercircle.mesh.simplices import Simplices, facet_simplices
from hypercircle.model.numbers import in_space
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.points.corners import LEAST_TILT, Corners, outward_normals, unit
from hypercircle.quadrature.geometry import bounding_boxes, shrunk

# A level has one zero in a facet if its gradient varies by less than this share there.
MOST_VARIATION = 0.5
HUGE = 1e100  # stands for an unbounded slope, and its square is still finite
NEWTON_STEPS = 8
# A zero with a smaller barycentric coordinate lies on the facet's border, which is a corner of the mesh.
ON_BORDER = 1e-7


class CutFacets:
    """Of the exterior facets with these `rows`, those that one such line cuts, and whose data are otherwise smooth."""

    def __init__(self, discretisation: Discretisation, source: ProblemData, rows: np.ndarray) -> None:
        self._discretisation, self._rows = discretisation, rows
        boundary = discretisation.boundary
        self._facets = facet_simplices(discretisation.domain, boundary.cells[rows], boundary.sides[rows])
        self._levels: dict[str, tuple[Datum, np.ndarray]] = {}  # each with the facets that it may cut
        self.is_cut = np.ones(len(rows), dtype=bool)
        for term in _surface_loads(source):
            levels = [seam.level for seam in term.datum.seams]
            self._add(
                term, Datum(levels, (len(levels),), discretisation.dim, term.datum.name), other_kinds=BEND | STEEP
            )
        for term in source.values:
            self._add(term, term.datum.switches, other_kinds=STEEP)
        self.is_cut &= sum(is_crossed.astype(int) for _, is_crossed in self._levels.values()) == 1

    def corners(self, near: np.ndarray | None = None) -> list[Corners]:
        """A place on each line: the nearest to the facet's centre, or else to the point `near`."""
        found = [
            self._corners(level, np.flatnonzero(is_crossed & self.is_cut), near)
            for level, is_crossed in self._levels.values()
        ]
        return [corners for corners in found if len(corners)]

    def _add(self, term: Term, levels: Datum, other_kinds: int) -> None:
        rows = term.covers(self._discretisation.boundary.labels[self._rows])
        if term.datum.is_mild_polynomial:
            return
        boxes = bounding_boxes(shrunk(self._facets[rows]))
        self.is_cut[rows] &= term.datum.sharpness(*boxes, other_kinds) == 0
        levels = levels.distinct()
        low, high = levels.enclose(*boxes)
        crossings = (low <= 0) & (high >= 0) & (low < high)
        self.is_cut[rows] &= crossings.sum(axis=1) <= 1
        for index in np.flatnonzero(crossings[self.is_cut[rows]].any(axis=0)).tolist():
            level, crosses = levels.entry(index), crossings[:, index]
            self._levels.setdefault(level.fingerprint, (level, np.zeros_like(self.is_cut)))[1][rows[crosses]] = True
            low, high = np.clip(level.gradient().enclose(*boxes), -HUGE, HUGE)
            is_plane = np.linalg.norm(high - low, axis=1) < MOST_VARIATION * np.linalg.norm(high + low, axis=1) / 2
            self.is_cut[rows] &= is_plane | ~crosses

    def _corners(self, level: Datum, rows: np.ndarray, near: np.ndarray | None) -> Corners:
        boundary, dim = self._discretisation.boundary, self._discretisation.dim
        facets = self._facets[rows]
        weights = np.full((len(rows), dim), 1 / dim) if near is None else facets.nearest(near)[0]
        weights, rays = _onto_zero(level, facets, weights)
        is_inside = weights.min(axis=1) > ON_BORDER
        facets, weights, rays = facets[is_inside], weights[is_inside], rays[is_inside]
        rows = self._rows[rows[is_inside]]
        places, slopes = facets.each_at(weights)
        rays, inwards = unit(in_space(rays)), -in_space(outward_normals(facets, slopes))
        angles = np.tile([0, np.pi], (len(rows), 1))
        return Corners(
            places=places,
            vertices=boundary.vertices[rows, : dim - 1],
            departures=np.zeros((len(rows), dim - 1, dim)),
            frames=np.stack([rays, inwards, np.cross(rays, inwards)], axis=1)[:, :dim, :dim],
            angles=angles,
            meshed_angles=angles,
            tilts=np.full(len(rows), 2 * LEAST_TILT),
            cells=boundary.cells[rows, None],
            faces=np.column_stack([rows, rows]),
        )


def may_jump_at(source: ProblemData, places: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """Whether a surface load may jump, or a prescribed value kink, within these distances of these places."""
    boxes = places - reaches[:, None], places + reaches[:, None]
    found = np.zeros(len(places), dtype=bool)
    for term in _surface_loads(source):
        found |= term.datum.sharpness(*boxes, JUMP) > 0
    for term in source.values:
        found |= term.datum.sharpness(*boxes, JUMP | BEND) > 0
    return found


def _surface_loads(source: ProblemData) -> tuple[Term, ...]:
    return (*source.fluxes, *source.pressures, *source.ambients)


def _onto_zero(level: Datum, facets: Simplices, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method along the level's gradient within each facet. Return the weights, and that gradient."""
    uphill = np.zeros((len(facets), facets.dim + 1))
    for _ in range(NEWTON_STEPS):
        places, slopes = facets.each_at(weights)
        to_weights = np.linalg.pinv(slopes[:, 1:].mT)
        uphill = np.vecmat(np.matvec(to_weights, np.nan_to_num(level.gradient()(places))), slopes[:, 1:])
        steepness = np.vecdot(uphill, uphill)
        steps = np.matvec(to_weights, uphill) * (-level(places) / np.where(steepness > 0, steepness, np.inf))[:, None]
        # Far outside its facet a curved map means nothing.
        weights = np.nan_to_num(weights + np.column_stack([-steps.sum(axis=1), steps])).clip(-1, 2)
    return np.where(uphill.any(axis=1, keepdims=True), weights, 0.0), uphill
