"""What the stress does at each corner, judged by its angles, materials, supports and loads.

| At the corner                             | The stress                                                          |
| Prescribed values jump                    | is singular, with the exponent 0                                    |
| No bounded field fits the loads           | is singular: it grows as log r at least, which has the exponent 1   |
| An exponent lies below 1                  | is a *suspect*: singular, unless the loads leave that mode out      |
| A bounded field fits for a special u only | is a suspect too, with the exponent 1                               |
| Else                                      | tends to a bounded field, which may depend on the direction         |

A vertex in 3D has exponents of its own, which are not computed. It is a suspect if it is the tip of a cone, or if an
edge whose stress depends on the direction bends or ends there, as at the corner of a pad under pressure (Love 1929).
"""

from dataclasses import dataclass, replace

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.model.problem_data import ProblemData
from hypercircle.points.bounded_fields import FAN_INTERVALS, FURTHER, BoundedFields, bounded_fields
from hypercircle.points.corner_data import CornerData
from hypercircle.points.corners import Corners, Rows, find_corners, unit
from hypercircle.points.load_jumps import CutFacets, may_jump_at
from hypercircle.points.wedges import RIGHT_ANGLE, exponents

# Exponents this near to 1 are 1. The least kink that counts gives 1 - 3e-4.
SAME_EXPONENT = 1e-4
# Wedges share their exponents if their angles agree to this, and their laws and supports to this share.
SAME_ANGLE, SAME_ENTRY = np.radians(0.1), 0.005
# A misfit or a fan below this share of the typical stress is none. So is a jump below this share of the largest u.
NEGLIGIBLE = 1e-4
# Loads that are uncertain by more than this share of the stress do not tell its limit.
MOST_UNCERTAINTY = 0.01
# A formula's jump this share of a cell's width from a corner of the mesh lies on it.
ON_THE_CORNER = 1e-6
# A vertex is a tip if the mean of its facets' unit normals is shorter than this, and an edge bends if the two unit
# vectors along it leave more than this.
TIP, BEND = np.cos(np.radians(10)), np.radians(10)
# The error of a corner's angles leaves up to so many times that angle in a state that should be zero.
NOISE_BY_TILT = 10.0
CORNERS_AT_ONCE = 500


@dataclass(frozen=True)
class Sectors(Rows):
    """A row for each sector of each corner. Stresses are in the mesh's axes; `BoundedFields` explains the states."""

    places: np.ndarray
    vertices: np.ndarray
    departures: np.ndarray
    pieces: np.ndarray
    exponents: np.ndarray  # the least but 1, unless there is a logarithm; NaN at a vertex in 3D
    regular_exponents: np.ndarray  # the least above 1
    is_singular: np.ndarray
    is_suspect: np.ndarray
    has_limit: np.ndarray  # whether the stress tends to the bounded field
    is_directional: np.ndarray  # whether that field may have a fan
    frames: np.ndarray
    angles: np.ndarray  # [sector, first or last ray]
    fans: np.ndarray
    states: np.ndarray
    open_states: np.ndarray
    uncertainties: np.ndarray

    def fans_at(self, points: np.ndarray) -> np.ndarray:
        """[sector, point, entry]: each one's fan, in the directions of its `points[sector, point, axis]`."""
        along, across = np.moveaxis((points - self.places[:, None]) @ self.frames[:, :2].mT, 2, 0)
        middles, openings = self.angles.mean(axis=1, keepdims=True), np.diff(self.angles, axis=1)
        from_middle = (np.arctan2(across, along) - middles + np.pi) % (2 * np.pi) - np.pi
        return self.fans_across(from_middle / openings + 0.5)

    def fans_across(self, shares: np.ndarray) -> np.ndarray:
        """The same at `shares[sector, point]` of the way from the first ray to the last, by quadratic interpolation."""
        steps = FAN_INTERVALS * shares.clip(0, 1)
        nearest = np.rint(steps).astype(int).clip(1, FAN_INTERVALS - 1)
        before, middle, after = (self.fans[np.arange(len(self))[:, None], nearest + k] for k in (-1, 0, 1))
        offsets = (steps - nearest)[..., None]
        return middle + offsets * (after - before) / 2 + offsets**2 * (after - 2 * middle + before) / 2


@dataclass(frozen=True)
class Survey:
    """Finds and judges the corners of one mesh. Only the loads' part needs the solution."""

    discretisation: Discretisation
    source: ProblemData
    piece_of_cell: np.ndarray
    u: np.ndarray  # [vertex, component]
    largest_u: float
    typical_stress: float
    conducted: np.ndarray | None = None  # the modes of a temperature, as `ProjectedData` has them

    def sectors(self, wanted: np.ndarray, near: np.ndarray | None = None) -> tuple[Sectors, float]:
        """Those of this rank with a `wanted` vertex, and the largest false kink among them. Collective.

        The arguments are those of `find_corners`.
        """
        boundary = self.discretisation.boundary
        of_mesh = find_corners(self.discretisation, self.piece_of_cell, wanted, near)
        false_kink = max((float(corners.false_kinks.max()) for corners in of_mesh), default=0.0)
        of_mesh = [kept for corners in of_mesh if len(kept := corners[self._may_matter(corners)])]
        facets = np.flatnonzero(wanted[boundary.vertices].any(axis=1))
        of_loads = CutFacets(self.discretisation, self.source, facets).corners(near)
        on_edges = self._judged(of_mesh)
        parts = [on_edges, self._judged(of_loads)]
        if self.discretisation.dim == 3:
            parts.append(self._suspect_vertices(of_mesh, on_edges, wanted))
        return Sectors.joined(parts), false_kink

    def _may_matter(self, corners: Corners) -> np.ndarray:
        """All but the flat ones across which nothing changes."""
        if corners.is_interior:
            return ~corners.is_straight
        labels = self.discretisation.boundary.labels[corners.faces]
        reaches = ON_THE_CORNER * self.discretisation.geometry.diameters[corners.cells[:, 0]]
        is_plain = corners.is_straight & (labels[:, 0] == labels[:, 1]) & (corners.cells.shape[1] == 1)
        return ~is_plain | may_jump_at(self.source, corners.places, reaches)

    def _judged(self, groups: list[Corners]) -> Sectors:
        parts = [self._blank(0)]
        for corners in groups:
            least, regular = least_exponents(CornerData(self.discretisation, self.source, corners))
            for start in range(0, len(corners), CORNERS_AT_ONCE):
                rows = slice(start, start + CORNERS_AT_ONCE)
                parts.append(self._under_their_loads(corners[rows], least[rows], regular[rows]))
        return Sectors.joined(parts)

    def _under_their_loads(self, corners: Corners, least: np.ndarray, regular: np.ndarray) -> Sectors:
        data = CornerData(self.discretisation, self.source, corners, self.conducted)
        bounded = bounded_fields(data, self.u[corners.vertices].mean(axis=1))
        negligible = NEGLIGIBLE * self.typical_stress + bounded.uncertainties
        values_jump = _jumps_of_values(data) > NEGLIGIBLE * self.largest_u
        has_logarithm = bounded.misfits > negligible
        is_singular = values_jump | has_logarithm
        is_suspect = ~is_singular & ((least < 1) | bounded.is_conditional)
        least = np.select([values_jump, has_logarithm | bounded.is_conditional], [0, np.minimum(least, 1)], least)
        sizes = np.linalg.norm(bounded.states, axis=2).max(axis=1) + self.typical_stress
        has_limit = ~is_singular & ~is_suspect & (bounded.uncertainties <= MOST_UNCERTAINTY * sizes)
        is_fan_open = np.linalg.norm(bounded.open_states[:, :, -1], axis=2).max(axis=1) > NOISE_BY_TILT * corners.tilts
        has_fan = np.abs(bounded.states[..., -1]).max(axis=1) > negligible + corners.false_kinks * sizes

        def by_sector(of_corner: np.ndarray) -> np.ndarray:
            return np.repeat(of_corner, corners.cells.shape[1], axis=0)

        fans, states, open_states = _in_the_meshes_axes(bounded, data)
        return Sectors(
            places=by_sector(corners.places),
            vertices=by_sector(corners.vertices),
            departures=by_sector(corners.departures),
            pieces=self.piece_of_cell[corners.cells].ravel(),
            exponents=by_sector(least),
            regular_exponents=by_sector(regular),
            is_singular=by_sector(is_singular),
            is_suspect=by_sector(is_suspect),
            has_limit=by_sector(has_limit),
            is_directional=by_sector(has_limit & (has_fan | is_fan_open)),
            frames=by_sector(corners.frames),
            angles=np.column_stack([corners.angles[:, :-1].ravel(), corners.angles[:, 1:].ravel()]),
            fans=fans,
            states=states,
            open_states=open_states,
            uncertainties=by_sector(bounded.uncertainties),
        )

    def _suspect_vertices(self, edges: list[Corners], sectors: Sectors, wanted: np.ndarray) -> Sectors:
        discretisation, boundary = self.discretisation, self.discretisation.boundary
        places = np.empty((len(wanted), 3))
        places[discretisation.topology.vertices.of_cell] = discretisation.geometry.corners

        kink_counts = np.zeros(len(wanted))
        for corners in edges:
            np.add.at(kink_counts, corners.vertices[~np.isclose(corners.angles[:, -1] % np.pi, 0)], 1)
        facets = facet_simplices(discretisation.domain, boundary.cells, boundary.sides)
        normals = np.zeros((len(wanted), 3))
        np.add.at(normals, boundary.vertices, unit(facets.area_normals(np.eye(3))))
        facet_counts = np.bincount(boundary.vertices.ravel(), minlength=len(wanted))
        is_tip = (kink_counts == 0) & (np.linalg.norm(normals, axis=1) < TIP * facet_counts)

        fanned = sectors[sectors.is_directional & (sectors.angles[:, 0] == 0)]
        bends = np.zeros((len(wanted), 3))
        np.add.at(bends, fanned.vertices, fanned.departures)
        # A logarithm needs a uniform stress to go with it. Three kinks leave none, and a support mirrors the edge.
        is_bend = (np.linalg.norm(bends, axis=1) > BEND) & (kink_counts < 3)
        is_bend[boundary.vertices[boundary.projectors.any(axis=(1, 2))]] = False

        cells, corners_of_cell = np.nonzero(((is_tip | is_bend) & wanted)[discretisation.topology.vertices.of_cell])
        pairs = [discretisation.topology.vertices.of_cell[cells, corners_of_cell], self.piece_of_cell[cells]]
        vertices, pieces = np.unique(pairs, axis=1)
        return replace(
            self._blank(len(vertices)),
            places=places[vertices],
            vertices=np.column_stack([vertices, vertices]),
            pieces=pieces,
            is_suspect=np.ones(len(vertices), dtype=bool),
        )

    def _blank(self, count: int) -> Sectors:
        dim = self.discretisation.dim
        entries = self.discretisation.components * dim
        return Sectors(
            places=np.zeros((count, dim)),
            vertices=np.zeros((count, dim - 1), dtype=int),
            departures=np.zeros((count, dim - 1, dim)),
            pieces=np.zeros(count, dtype=int),
            exponents=np.full(count, np.nan),
            regular_exponents=np.full(count, np.nan),
            is_singular=np.zeros(count, dtype=bool),
            is_suspect=np.zeros(count, dtype=bool),
            has_limit=np.zeros(count, dtype=bool),
            is_directional=np.zeros(count, dtype=bool),
            frames=np.zeros((count, dim, dim)),
            angles=np.zeros((count, 2)),
            fans=np.zeros((count, FAN_INTERVALS + 1, entries)),
            states=np.zeros((count, entries + 1)),
            open_states=np.zeros((count, entries + 1, entries + 1)),
            uncertainties=np.zeros(count),
        )


def alike_wedges(data: CornerData, coarseness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """One corner of each kind, and the kind of each. A larger `coarseness` makes fewer kinds."""
    angles, count = data.corners.angles, len(data.corners)
    # An exponent often passes 1 at a multiple of 90°, so the side of that counts too.
    sides = np.sign(np.round(angles - RIGHT_ANGLE * np.rint(angles / RIGHT_ANGLE), 9))
    entries = [np.arcsinh(data.stiffnesses), np.log(data.moduli), np.arctan(data.softnesses), data.supports]
    measures = np.hstack([angles / SAME_ANGLE, *(each.reshape(count, -1) / SAME_ENTRY for each in entries)])
    keys = np.rint(np.hstack([sides, measures / coarseness])).astype(int)
    _, representatives, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return representatives, kinds


def least_exponents(data: CornerData) -> tuple[np.ndarray, np.ndarray]:
    """By corner: the least exponent that is not 1, and the least above 1. Alike wedges are solved once."""
    representatives, kinds = alike_wedges(data)
    found = []
    for corner in representatives:
        spectrum = exponents(data.wedge(corner))
        spectrum = spectrum[np.abs(spectrum - 1) > SAME_EXPONENT]
        found.append([spectrum.min(initial=np.inf), spectrum[spectrum > 1].min(initial=np.inf)])
    least, regular = np.array(found)[kinds].T
    return least, regular


def _jumps_of_values(data: CornerData) -> np.ndarray:
    """By corner: how far the nearest u is from its faces' values, beyond their change near the corner."""
    values, further = (np.matvec(data.supports, data.loads(remoteness).values) for remoteness in (1, FURTHER))
    nearest = np.matvec(np.linalg.pinv(data.supports.sum(axis=1), 1e-12, hermitian=True), values.sum(axis=1))
    misses = np.matvec(data.supports, nearest[:, None]) - values
    doubts = 2 * np.abs(further - values) + data.corners.false_kinks[:, None, None] * np.abs(values)
    return np.abs(misses).max(axis=(1, 2), initial=0) - doubts.max(axis=(1, 2), initial=0)


def _in_the_meshes_axes(bounded: BoundedFields, data: CornerData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fans, the states and the open states, with a row for each sector."""
    turns = np.pad(data.turn_gradient, ((0, 0), (0, 1), (0, 1)))[:, None]
    turns[..., -1, -1] = 1
    fans = bounded.fans @ data.turn_gradient[:, None]
    states = np.vecmat(bounded.states, turns)
    open_states = turns.mT @ bounded.open_states
    return np.concatenate(fans), np.concatenate(states), np.concatenate(open_states)
