"""The glyphs of a solid's loads and supports, spread evenly over the faces that have them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyvista as pv

# In diagonals of the domain: the longest arrow, a support's cone, and about how far apart they stand.
ARROW, CONE, SPACING = 0.085, 0.022, 0.055
BODY_SPACING = 0.2  # of the arrows of a load on the volume
FEWEST, MOST = 4, 30  # glyphs on one face
CANDIDATES = 3000  # random places, among which they are chosen
SHORTEST = 0.15  # of the longest; a weaker load gets no arrow there
LEAST_PUSH = 1e-3  # of the longest; an arrow with less towards the surface lies along it


class Places(NamedTuple):
    points: np.ndarray
    normals: np.ndarray  # outward
    vectors: np.ndarray  # of a load


def load_arrows(boundary: pv.PolyData) -> Iterator[pv.PolyData]:
    """For each condition that has a traction. Its longest arrow stands for its own largest value."""
    is_loaded = _corners(boundary, boundary["traction"]).any(axis=(1, 2))
    for condition in np.unique(boundary["condition"][is_loaded]):
        yield _arrows(_places(boundary, is_loaded & (boundary["condition"] == condition), "traction", SPACING))


def body_arrows(boundary: pv.PolyData) -> Iterator[pv.PolyData]:
    """Of the force on the volume, where it meets the surface."""
    is_loaded = _corners(boundary, boundary["body_force"]).any(axis=(1, 2))
    if is_loaded.any():
        yield _arrows(_places(boundary, is_loaded, "body_force", BODY_SPACING))


def support_cones(boundary: pv.PolyData) -> Iterator[pv.PolyData]:
    """For each condition that is a support. They point at its face."""
    is_held = boundary["support"] > 0
    for condition in np.unique(boundary["condition"][is_held]):
        points, normals, _ = _places(boundary, is_held & (boundary["condition"] == condition), "traction", SPACING)
        cone = pv.Cone(center=(-0.5, 0, 0), height=1, radius=0.42, resolution=12)
        yield _glyphs(points, -CONE * normals, cone)


def _arrows(places: Places) -> pv.PolyData:
    """One that pushes ends at the surface, and any other starts there. So none lies inside the body."""
    sizes = np.linalg.norm(places.vectors, axis=1)
    is_shown = sizes >= SHORTEST * sizes.max()
    points, normals, vectors = (each[is_shown] for each in places)
    vectors = ARROW * vectors / (sizes.max() or 1.0)
    pushes = np.vecdot(vectors, normals) < -LEAST_PUSH * ARROW
    arrow = pv.Arrow(tip_length=0.3, tip_radius=0.09, shaft_radius=0.028, tip_resolution=12, shaft_resolution=8)
    return _glyphs(points - vectors * pushes[:, None], vectors, arrow)


def _glyphs(points: np.ndarray, vectors: np.ndarray, shape: pv.PolyData) -> pv.PolyData:
    cloud = pv.PolyData(points)
    cloud["vectors"] = vectors
    glyphs = cloud.glyph(orient="vectors", scale="vectors", geom=shape)
    glyphs.clear_data()
    return glyphs


def _corners(boundary: pv.PolyData, values: np.ndarray) -> np.ndarray:
    """[line or triangle, corner, axis]. Each has points of its own."""
    return np.asarray(values, dtype=float).reshape(boundary.n_cells, -1, 3)


def _places(boundary: pv.PolyData, chosen: np.ndarray, load: str, spacing: float) -> Places:
    """Of seeded random places on the `chosen` cells, each next one that is farthest from those before it."""
    corners = _corners(boundary, boundary.points)[chosen]
    spans = corners[:, 1:] - corners[:, :1]
    dim = spans.shape[1]
    normals = np.cross(spans[:, 0], spans[:, 1] if dim == 2 else (0, 0, 1)) / dim
    measures = np.linalg.norm(normals, axis=1)
    random = np.random.default_rng(0)
    cells = random.choice(len(corners), CANDIDATES, p=measures / measures.sum())
    weights = random.dirichlet(np.ones(dim + 1), CANDIDATES)
    points = np.vecmat(weights, corners[cells])

    picked = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())]
    distances = np.full(CANDIDATES, np.inf)
    for _ in range(int(np.clip(measures.sum() / spacing**dim, FEWEST, MOST))):
        distances = np.minimum(distances, np.linalg.norm(points - points[picked[-1]], axis=1))
        picked.append(int(distances.argmax()))
    cells = cells[picked]
    vectors = np.vecmat(weights[picked], _corners(boundary, boundary[load])[chosen][cells])
    return Places(points[picked], normals[cells] / measures[cells, None], vectors)
