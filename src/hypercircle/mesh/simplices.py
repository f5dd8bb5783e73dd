"""Cells or facets, straight or curved, as the places on which data are integrated."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import Lagrange, polynomial_count
from hypercircle.mesh.topology import facet_corners

NEWTON_STEPS = 12


@dataclass(frozen=True)
class Simplices:
    """Each is its corners' affine map plus a polynomial with the `offsets` at the Lagrange nodes of `degree`."""

    corners: np.ndarray  # [simplex, corner, axis]
    offsets: np.ndarray | None = None  # [simplex, node, axis], or None if all are straight
    degree: int = 1
    outward: np.ndarray | None = None  # for facets, [simplex, axis]: any vector to the outer side of the chord

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, rows: slice | np.ndarray) -> "Simplices":
        offsets, outward = (None if array is None else array[rows] for array in (self.offsets, self.outward))
        return Simplices(self.corners[rows], offsets, self.degree, outward)

    @property
    def dim(self) -> int:
        return self.corners.shape[1] - 1

    def at(self, points: np.ndarray) -> np.ndarray:
        """[simplex, point, axis]: the images of barycentric `points[point, corner]`."""
        places = points @ self.corners
        return (
            places if self.offsets is None else places + lagrange(self.dim, self.degree).values(points) @ self.offsets
        )

    def tangents(self, points: np.ndarray) -> np.ndarray:
        """[simplex, point or 1, k, axis]: the derivatives along the edges from corner 0 to corner k + 1."""
        spans = (self.corners[:, 1:] - self.corners[:, :1])[:, None]
        if self.offsets is None:
            return spans
        slopes = lagrange(self.dim, self.degree).tabulate(points)[1].swapaxes(1, 2)
        bends = slopes.reshape(-1, slopes.shape[2]) @ self.offsets
        return spans + bends.reshape(len(self), len(points), *spans.shape[2:])

    def measures(self, points: np.ndarray) -> np.ndarray:
        """[simplex, point or 1]: the density whose mean over the points of a rule is the length, area or volume."""
        tangents = self.tangents(points)
        if self.dim < self.corners.shape[2]:
            return np.linalg.norm(_normals(tangents), axis=2)
        return np.abs((_normals(tangents[..., 1:, :]) * tangents[..., 0, :]).sum(axis=2)) / self.dim

    def area_normals(self, points: np.ndarray) -> np.ndarray:
        """[facet, point or 1, axis]: the outward unit normal times `measures`."""
        return self.outward_from(self.tangents(points))

    def outward_from(self, tangents: np.ndarray) -> np.ndarray:
        """The `area_normals` where the facets have these `tangents`."""
        chords = _normals(self.corners[:, 1:] - self.corners[:, :1])
        return _normals(tangents) * np.sign((chords * self.outward).sum(axis=1))[:, None, None]

    def each_at(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point of each, `weights[simplex, corner]`: its image, and the slopes [simplex, corner, axis] there.

        A slope is the derivative along the edge from corner 0 to that corner.
        """
        places = np.vecmat(weights, self.corners)
        slopes = self.corners - self.corners[:, :1]
        if self.offsets is not None and len(self):
            values, derivatives = lagrange(self.dim, self.degree).tabulate(weights)
            places += np.vecmat(values, self.offsets)
            slopes[:, 1:] += derivatives.mT @ self.offsets
        return places, slopes

    def nearest(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the place of the point in each simplex that holds it, and else of a place near it."""
        weights = np.full((len(self), self.dim + 1), 1 / (self.dim + 1))
        for _ in range(2 if self.offsets is None else NEWTON_STEPS):
            places, slopes = self.each_at(weights)
            steps = np.vecmat(point - places, np.linalg.pinv(slopes[:, 1:]))
            weights = (weights + np.column_stack([-steps.sum(axis=1), steps])).clip(min=0)
            weights /= weights.sum(axis=1, keepdims=True)
        return weights, self.each_at(weights)[0]


def cell_simplices(domain: Domain, cells: np.ndarray, degree: int | None = None) -> Simplices:
    """These cells with maps of that degree, or else with their master maps: the true shape."""
    corners, curved = domain.geometry.corners[cells], domain.curved
    if curved is None or degree == 1 or not (is_curved := np.isin(cells, curved.cells)).any():
        return Simplices(corners)
    degree = degree or curved.degree
    offsets = np.zeros((len(cells), polynomial_count(domain.dim, degree), domain.dim))
    offsets[is_curved] = curved.interpolated(degree, np.searchsorted(curved.cells, cells[is_curved]))
    return Simplices(corners, offsets, degree)


def facet_simplices(domain: Domain, cells: np.ndarray, sides: np.ndarray, degree: int | None = None) -> Simplices:
    """Facet `sides[k]` of cell `cells[k]`, with its corners in the cell's order. `degree` is as for the cells."""
    whole, geometry = cell_simplices(domain, cells, degree), domain.geometry
    offsets = whole.offsets
    if offsets is not None:
        offsets = offsets[np.arange(len(cells))[:, None], facet_nodes(domain.dim, whole.degree)[sides]]
    return Simplices(geometry.facet_points(cells, sides), offsets, whole.degree, -geometry.gradients[cells, sides])


@cache
def lagrange(dim: int, degree: int) -> Lagrange:
    return Lagrange(dim, degree)


@cache
def facet_nodes(dim: int, degree: int) -> np.ndarray:
    """[facet, node of Lagrange(dim - 1, degree)]: its number among the cell's nodes."""
    on_facets = lagrange(dim - 1, degree).nodes @ np.eye(dim + 1)[facet_corners(dim)]
    return np.abs(on_facets[:, :, None] - lagrange(dim, degree).nodes).sum(axis=3).argmin(axis=2)


def _normals(tangents: np.ndarray) -> np.ndarray:
    """Of the simplices that `tangents[..., k, axis]` span, with their measures as lengths."""
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * (1, -1)
    return np.cross(tangents[..., 0, :], tangents[..., 1, :]) / 2
