"""Finds a mesh's corners: the vertices in 2D, and the edges in 3D, in which faces of the boundary or interfaces meet.

The angles are those of the master maps, which follow the CAD model. An angle that differs from a multiple of 90° by no
more than the maps' own error is that multiple, so that a smooth face has no kink, and meets a symmetry plane squarely.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.curved import present_tilts
from hypercircle.mesh.simplices import Simplices, facet_simplices
from hypercircle.mesh.topology import facet_corners, facet_edges
from hypercircle.model.numbers import in_space
from hypercircle.points.wedges import RIGHT_ANGLE
from hypercircle.quadrature.geometry import edges_of

# A face's normal is never trusted beyond this, since files round their coordinates.
LEAST_TILT = np.radians(0.025)
# Tells the two sides of an interface or of a crack apart. No valid cell has so small an angle.
NUDGE = 1e-3
INTERIOR = -1


@dataclass(frozen=True)
class Rows:
    """Arrays with a row for each of the same things."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Corners(Rows):
    """Corners with equally many sectors, each of one piece. All lie on the boundary, or none does.

    Sector j lies between the rays j and j + 1. The first and the last ray lie in the boundary, or are the same.
    """

    places: np.ndarray  # [corner, axis]
    vertices: np.ndarray  # [corner, end]: the mesh's, of which a 2D corner has one
    departures: np.ndarray  # [corner, end, axis]: the unit vectors in which an edge leaves its vertices
    frames: np.ndarray  # [corner, k, axis]: along the first ray, across it, and along the edge
    angles: np.ndarray  # [corner, ray]
    meshed_angles: np.ndarray  # the same with the master maps' errors
    tilts: np.ndarray  # [corner]: the most that those errors can be
    cells: np.ndarray  # [corner, sector]: one of its cells
    faces: np.ndarray  # [corner, first or last]: its row among the exterior facets, or INTERIOR

    @property
    def is_interior(self) -> bool:
        return bool((self.faces == INTERIOR).any())

    @property
    def is_straight(self) -> np.ndarray:
        """Whether each sector is a half plane."""
        return np.isclose(np.diff(self.angles, axis=1), np.pi, rtol=0, atol=1e-9).all(axis=1)

    @property
    def false_kinks(self) -> np.ndarray:
        """[corner]: the angle that the mesh has and the shape has not."""
        return np.abs(self.meshed_angles - self.angles).max(axis=1)


@dataclass(frozen=True)
class _Faces(Rows):
    """A row for each corner of each facet that bounds a piece, as seen from its cell in that piece."""

    ridges: np.ndarray  # the number of the vertex in 2D, or of the edge in 3D
    vertices: np.ndarray
    departures: np.ndarray
    cells: np.ndarray
    exterior_rows: np.ndarray
    places: np.ndarray
    tangents: np.ndarray  # [face, 3]: along the edge, or the z axis
    rays: np.ndarray  # [face, 3]: from the corner into the face
    opens: np.ndarray  # whether its cell lies anticlockwise from the ray, about the tangent
    tilts: np.ndarray


def find_corners(
    discretisation: Discretisation, piece_of_cell: np.ndarray, wanted: np.ndarray, near: np.ndarray | None = None
) -> list[Corners]:
    """The corners with a `wanted` vertex, a mask over the vertices of owned cells. Flat ones count too. Collective.

    An edge is taken at its middle, or else at its point that is nearest to `near`.
    """
    faces = _faces(discretisation, piece_of_cell, wanted, near)
    faces = faces[np.lexsort([faces.exterior_rows == INTERIOR, ~faces.opens, faces.ridges])]
    _, firsts, corner_of_face, counts = np.unique(
        faces.ridges, return_index=True, return_inverse=True, return_counts=True
    )
    first = faces[firsts][corner_of_face]
    across = np.cross(first.tangents, first.rays)
    nudges = np.where(faces.opens, NUDGE, -NUDGE)
    nudged = (np.arctan2(np.vecdot(faces.rays, across), np.vecdot(faces.rays, first.rays)) + nudges) % (2 * np.pi)
    order = np.lexsort([nudged, faces.ridges])
    faces, angles = faces[order], (nudged - nudges)[order]

    # Round a corner, the faces now open and close the sectors in turn.
    exterior_counts = np.bincount(corner_of_face, faces.exterior_rows != INTERIOR, len(counts))
    groups = []
    for count, exterior_count in np.unique(np.column_stack([counts, exterior_counts]), axis=0).astype(int):
        rows = firsts[(counts == count) & (exterior_counts == exterior_count), None] + np.arange(count)
        # More faces belong to bodies that touch along an edge, which refinement parts.
        if exterior_count <= 2:
            groups.append(_corners(faces[rows], angles[rows], discretisation.dim))
    return groups


def _corners(faces: _Faces, angles: np.ndarray, dim: int) -> Corners:
    """From faces and their angles, as [corner, face]."""
    rays, tangents = faces.rays[:, 0], faces.tangents[:, 0]
    meshed = np.column_stack([angles[:, ::2], angles[:, -1]])
    tilts = 2 * faces.tilts.max(axis=1)
    openings = np.diff(meshed, axis=1)
    squared_up = RIGHT_ANGLE * np.maximum(np.rint(openings / RIGHT_ANGLE), 1)
    openings = np.where(np.abs(openings - squared_up) <= tilts[:, None], squared_up, openings)
    true_angles = np.pad(np.cumsum(openings, axis=1), ((0, 0), (1, 0)))
    true_angles[faces.exterior_rows[:, 0] == INTERIOR, -1] = 2 * np.pi
    return Corners(
        places=faces.places[:, 0],
        vertices=faces.vertices[:, 0],
        departures=faces.departures[:, 0],
        frames=np.stack([rays, np.cross(tangents, rays), tangents], axis=1)[:, :dim, :dim],
        angles=true_angles,
        meshed_angles=meshed,
        tilts=tilts,
        cells=faces.cells[:, ::2],
        faces=faces.exterior_rows[:, [0, -1]],
    )


def _faces(
    discretisation: Discretisation, piece_of_cell: np.ndarray, wanted: np.ndarray, near: np.ndarray | None
) -> _Faces:
    domain, topology, dim = discretisation.domain, discretisation.topology, discretisation.dim
    own_piece = np.broadcast_to(piece_of_cell[:, None], topology.on_boundary.shape)
    is_interface = topology.facets.sum_over_cells(own_piece)[topology.facets.of_cell] != 2 * own_piece
    cells, sides = np.nonzero(topology.on_boundary | is_interface)
    # A facet's ridge k lies opposite its corner k.
    cells, sides, opposite = np.repeat(cells, dim), np.repeat(sides, dim), np.tile(np.arange(dim), len(cells))
    ends = facet_corners(dim)[sides[:, None], facet_corners(dim - 1)[opposite]]
    vertices = topology.vertices.of_cell[cells[:, None], ends]
    ridges = vertices[:, 0] if dim == 2 else topology.edges.of_cell[cells, facet_edges(3)[sides, opposite]]
    kept = wanted[vertices].any(axis=1)
    cells, sides, opposite, vertices, ridges = (array[kept] for array in (cells, sides, opposite, vertices, ridges))

    facets = facet_simplices(domain, cells, sides)
    on_ridge = np.eye(dim)[facet_corners(dim - 1)[opposite]]  # [face, end, corner of the facet]
    weights = on_ridge.mean(axis=1)
    if dim == 3 and near is not None:
        along_edge = edges_of(facets)[3 * np.arange(len(cells)) + opposite].nearest(near)[0]
        weights = np.vecmat(along_edge, on_ridge)
    places, slopes = facets.each_at(weights)
    inwards = in_space(np.vecmat(np.eye(dim)[opposite] - weights, slopes))
    departures = np.zeros((*vertices.shape, dim))
    if dim == 2:
        tangents = np.tile([0.0, 0.0, 1.0], (len(cells), 1))
    else:
        # All faces round an edge take it in the same direction.
        signs = np.sign(vertices[:, 1:] - vertices[:, :1])
        tangents = unit(signs * np.vecmat(on_ridge[:, 1] - on_ridge[:, 0], slopes))
        for end in range(2):
            way = on_ridge[:, 1 - end] - on_ridge[:, end]
            departures[:, end] = unit(np.vecmat(way, facets.each_at(on_ridge[:, end])[1]))
    rays = unit(inwards - np.vecdot(inwards, tangents)[:, None] * tangents)
    opens = np.vecdot(np.cross(tangents, rays), in_space(outward_normals(facets, slopes))) < 0

    boundary = discretisation.boundary
    exterior_rows = np.full(topology.on_boundary.shape, INTERIOR)
    exterior_rows[boundary.cells, boundary.sides] = np.arange(len(boundary.cells))
    tilts = np.full(discretisation.cell_count, LEAST_TILT)
    if domain.curved is not None:
        tilts[domain.curved.cells] += present_tilts(domain.curved, domain.geometry)
    rows = exterior_rows[cells, sides]
    return _Faces(ridges, vertices, departures, cells, rows, places, tangents, rays, opens, tilts[cells])


def outward_normals(facets: Simplices, slopes: np.ndarray) -> np.ndarray:
    """[facet, axis]: the unit normals where the facets have the `slopes` of `Simplices.each_at`."""
    return unit(facets.outward_from(slopes[:, None, 1:])[:, 0])


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
