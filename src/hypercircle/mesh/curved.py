"""Curved cells: each keeps a polynomial *master map* of high degree, which stands for the true shape.

A cell of degree q interpolates its master map by moments on its edges, facets and interior. That depends on each
entity's own part of the map alone, so neighbours fit, and the distance between the two maps has mean zero where it can.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import count, permutations

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.geometry import AffineGeometry
from hypercircle.mesh.simplex import Lagrange, moment_interpolation, polynomial_count
from hypercircle.runtime.parallel import anywhere, fetch, sum_before

# A master map's tangent is off by up to this multiple of its deviation over its width: by Markov's inequality, twice
# the square of its degree.
TILT_BY_DEVIATION = 72.0
# A user's cell of degree q whose edge turns by 2 t is off by up to this multiple of t^q, as measured on ellipses.
TILT_BY_TURN = 0.6
# A facet is flattened once it bulges by four negligible offsets. That turns it by half of so many over its width.
TILT_BY_LOSS = 32.0
MOST_TILT = np.radians(15)  # beyond it a cell does not follow its shape at all


@dataclass(frozen=True)
class CurvedCells:
    """The owned and ghost cells whose master map is not affine. A rank may have none.

    The master maps are continuous across facets. A map is stored as what it adds to the chord cell's affine map.
    """

    cells: np.ndarray  # in rising order
    degree: int  # of the master maps, the same on all ranks
    offsets: np.ndarray  # [curved cell, node of Lagrange(dim, degree), axis], zero at the vertices
    deviations: np.ndarray  # [curved cell]: how far the master map may lie from the true surface
    tilts: np.ndarray  # [curved cell]: the angle by which its normals may be off, as judged on the first mesh

    def __getitem__(self, rows: np.ndarray) -> "CurvedCells":
        return CurvedCells(self.cells[rows], self.degree, self.offsets[rows], self.deviations[rows], self.tilts[rows])

    def interpolated(self, degree: int, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """[curved cell, node of Lagrange(dim, degree), axis]: the offsets of the cells of that degree."""
        return moment_interpolation(self.offsets.shape[2], self.degree, degree) @ self.offsets[rows]


def negligible_offset(geometry: AffineGeometry) -> float:
    """Offsets below this are the round-off of a mesher or of the coordinates."""
    return 1e-11 * geometry.extent + 1e-14 * float(np.abs(geometry.centre).max())


def offsets_of(nodes: np.ndarray, degree: int) -> np.ndarray:
    """What maps with these `nodes[cell, node, axis]` add to the affine maps through their vertices."""
    dim = nodes.shape[2]
    spans = nodes - nodes[:, :1]
    return spans - _lagrange(dim, degree).nodes @ spans[:, : dim + 1]


def really_curved(comm: MPI.Intracomm, candidates: CurvedCells, negligible: float) -> CurvedCells | None:
    """Without the negligible offsets and the cells that have no others. Collective."""
    offsets = np.where(np.abs(candidates.offsets) <= negligible, 0.0, candidates.offsets)
    rows = offsets.any(axis=(1, 2))
    if not anywhere(comm, rows):
        return None
    return replace(candidates, offsets=offsets)[rows]


def with_tilts(curved: CurvedCells, geometry: AffineGeometry) -> CurvedCells:
    """A first mesh's cells, with the kinks that their own error can explain. Smaller cells keep their parents' maps."""
    by_deviation = TILT_BY_DEVIATION * curved.deviations / geometry.edge_lengths[curved.cells].min(axis=1)
    by_turn = TILT_BY_TURN * half_turns(curved, geometry)[0].max(axis=1) ** curved.degree
    return replace(curved, tilts=np.where(curved.deviations > 0, by_deviation, by_turn).clip(max=MOST_TILT))


def present_tilts(curved: CurvedCells, geometry: AffineGeometry) -> np.ndarray:
    """[curved cell]: its tilt, and that of the negligible offsets which it may have lost. It counts in tiny cells."""
    by_loss = TILT_BY_LOSS * negligible_offset(geometry) / geometry.edge_lengths[curved.cells].min(axis=1)
    return (curved.tilts + by_loss).clip(max=MOST_TILT)


def half_turns(curved: CurvedCells, geometry: AffineGeometry) -> tuple[np.ndarray, np.ndarray]:
    """[curved cell, end of an edge]: the angle between the edge and its chord there, and the chord's length."""
    dim, corners = geometry.dim, geometry.corners[curved.cells]
    slopes = _lagrange(dim, curved.degree).tabulate(np.eye(dim + 1))[1]
    slopes = np.pad(slopes, ((0, 0), (0, 0), (1, 0)))  # [vertex, node, k]: along the edge from vertex 0 to vertex k
    starts, ends = np.array(list(permutations(range(dim + 1), 2))).T
    chords = corners[:, ends] - corners[:, starts]
    tangents = chords + (slopes[starts, :, ends] - slopes[starts, :, starts]) @ curved.offsets
    lengths = np.linalg.norm(chords, axis=2)
    cosines = np.vecdot(chords, tangents) / lengths / np.linalg.norm(tangents, axis=2)
    return np.arccos(cosines.clip(max=1)), lengths


def fetch_curved(comm: MPI.Intracomm, curved: CurvedCells, owned: int, indices: np.ndarray) -> CurvedCells:
    """The maps of the cells with these global indices, where each rank has a block of `owned` cells. Collective."""
    held = int(np.searchsorted(curved.cells, owned))
    rows = np.full(owned, -1)
    rows[curved.cells[:held]] = sum_before(comm, held) + np.arange(held)
    rows = fetch(comm, rows, indices)
    cells = np.flatnonzero(rows >= 0)
    distinct, places = np.unique(rows[cells], return_inverse=True)
    arrays = curved.offsets, curved.deviations, curved.tilts
    return CurvedCells(cells, curved.degree, *(fetch(comm, array[:held], distinct)[places] for array in arrays))


def degree_of(dim: int, node_count: int) -> int:
    """Of the Lagrange element with so many nodes."""
    return next(degree for degree in count() if polynomial_count(dim, degree) >= node_count)


def restrict(nodal: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Polynomials `nodal[cell, node, component]` on the simplices with the barycentric `corners[cell, corner]`.

    Few of those simplices should differ, as where they come from a pattern.
    """
    dim = corners.shape[1] - 1
    degree = degree_of(dim, nodal.shape[1])
    if degree <= 1:
        return corners @ nodal if degree else nodal
    entries = np.ascontiguousarray(corners, dtype=float).reshape(len(corners), (dim + 1) ** 2)
    keys = entries.view(f"V{entries.itemsize * entries.shape[1]}").ravel()
    order = np.argsort(keys)
    restricted = np.empty(nodal.shape)
    for rows in np.split(order, np.unique(keys[order], return_index=True)[1])[1:]:
        restricted[rows] = _restriction(dim, degree, tuple(entries[rows[0]].tolist())) @ nodal[rows]
    return restricted


@lru_cache(maxsize=1024)
def _restriction(dim: int, degree: int, corners: tuple[float, ...]) -> np.ndarray:
    element = _lagrange(dim, degree)
    matrix = element.values(element.nodes @ np.reshape(corners, (dim + 1, dim + 1)))
    # Exact zeros and ones keep plane faces plane, and unsplit cells as they are.
    return np.where(np.abs(matrix - np.rint(matrix)) > 1e-12, matrix, np.rint(matrix))


_lagrange = cache(Lagrange)
