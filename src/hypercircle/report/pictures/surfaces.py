"""What can be seen of the saved fields: surfaces and one cut. The volume is read a piece at a time, and let go."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyvista as pv

from hypercircle.model.measures import all_criteria
from hypercircle.report.pictures.subdivision import Pattern, degree_of, edges, faces, filling, sampled

# By dimension. In a mesh with more cells, detail finer than a pixel is dropped as it is read.
MANY_CELLS = {2: 200_000, 3: 5_000_000}
PIXELS = 1000  # along the domain's diagonal
# Curved cells are drawn in about this many triangles, with so many to an edge at the least and at the most.
TRIANGLES, FEWEST_DIVISIONS, MOST_DIVISIONS = 100_000, 2, 6


class Layers(NamedTuple):
    """One surface twice."""

    coarse: pv.PolyData  # with all fields
    fine: pv.PolyData  # in smaller triangles, which show the curvature of u


class Surfaces:
    """Lengths are in diagonals of the domain, from its centre, so that single precision serves any unit and place."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.about = json.loads((folder / "fields.json").read_bytes())
        lower, upper = np.array(self.about["box"])
        self.dim, self.extent = len(lower), float(np.linalg.norm(upper - lower))
        self.centre = np.pad((lower + upper) / 2, (0, 3 - self.dim))
        self.ranges: dict[str, tuple[float, float]] = {}  # of each point field, over the whole domain
        self._curved_divisions = 0
        if self.about.get("curved"):
            visible = self.about["cells"] if self.dim == 2 else 10 * self.about["cells"] ** (2 / 3)
            self._curved_divisions = int(np.clip(np.sqrt(TRIANGLES / visible), FEWEST_DIVISIONS, MOST_DIVISIONS))
        # The cells' edges on `skin` and on `cut_cells`, unless they are those of the triangles there.
        self.skin_edges = self.cut_edges = pv.PolyData()
        if self.dim == 2:
            self.axis = 2
            coarse, self.skin_edges = self._with_edges("stress", 0)
            self.skin = Layers(coarse, self._whole("solution", 2))
            self.outline = self._whole("boundary", 1)
            return
        coarse, self.skin_edges = self._with_edges("boundary", 1)
        self.skin = Layers(coarse, self._whole("boundary", 2))
        # Across the thinnest direction, which shows most; off centre by a hair, to miss the facets that lie there.
        sizes = (upper - lower) / self.extent
        self.axis = min((1, 2, 0), key=lambda axis: round(sizes[axis], 3))
        self._normal = np.eye(3)[self.axis] * (-1 if self.axis == 1 else 1)  # towards the half that is taken away
        self._level = -1e-4 * sizes[self.axis]
        self._plane = {"normal": self._normal, "origin": self._normal * self._level}
        cells, lines, sections = [], [], []
        for piece in self._crossed("stress"):
            divisions = self._divisions(piece, 3)
            cells.append(self._separate(piece, faces(divisions)))
            lines += [self._separate(piece, edges(3, divisions))] if divisions > 1 else []
            sections.append(self._section(piece))
        self.cut_cells = _joined([*cells, self._far_cells(self.skin.coarse)])
        self.cut_edges = _joined([*lines, self._far_cells(self.skin_edges)])
        self.cut = Layers(
            _joined([*sections, self._far_half(self.skin.coarse)]),
            _joined([*map(self._section, self._crossed("solution")), self._far_half(self.skin.fine)]),
        )

    def scaled(self, point: Sequence[float]) -> np.ndarray:
        return (np.pad(point, (0, 3 - len(point))) - self.centre) / self.extent

    def near(self, point: np.ndarray, reach: float) -> tuple[pv.PolyData, pv.PolyData, np.ndarray, bool]:
        """What lies within reach of a point, its cells' edges, the side to look from, and whether it is a cut.

        That is the surface, if the point is on it or near it, and otherwise a cut through the point.
        """
        if self.dim == 2:
            return self.skin.coarse, self.skin_edges, np.eye(3)[2], False
        triangles = self.skin.coarse.points.reshape(-1, 3, 3).astype(float)
        distances = box_distances(triangles, point)
        if (is_near := distances <= reach / 30).any():
            normals = np.cross(*(triangles[is_near, k] - triangles[is_near, 0] for k in (1, 2)))
            # Each face counts once, however many triangles it has there.
            normals = np.unique((normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)).round(), axis=0)
            towards = normals.sum(axis=0) if normals.sum(axis=0).any() else normals[0]
            lines = self.skin_edges
            if lines.n_cells:
                lines = lines.remove_cells(box_distances(lines.points.reshape(-1, 2, 3), point) > reach)
            return self.skin.coarse.remove_cells(distances > reach), lines, towards / np.linalg.norm(towards), False
        sections = []
        for piece in self.pieces("stress"):
            nodes = piece.points[piece.cell_connectivity].reshape(piece.n_cells, -1, 3)
            if len(near := np.flatnonzero(box_distances(nodes, point) <= reach)):
                cells = piece.extract_cells(near, pass_cell_ids=False, pass_point_ids=False)
                sections.append(self._section(cells, point - 1e-3 * reach * self._normal))
        return _joined(sections), pv.PolyData(), self._normal, True

    def pieces(self, grid: str) -> Iterator[pv.UnstructuredGrid]:
        """Of the saved grid with this name, scaled, and with the arrays that pictures show."""
        for entry in ElementTree.parse(self._folder / f"{grid}.pvtu").iter("Piece"):
            piece = pv.read(self._folder / entry.attrib["Source"])
            if not piece.n_cells:
                raise ValueError(f"{entry.attrib['Source']} is damaged. Solve with --resume to write it again.")
            piece.points = (piece.points - self.centre) / self.extent
            _derive(piece)
            for name, values in piece.point_data.items():
                low, high = self.ranges.get(name, (np.inf, -np.inf))
                self.ranges[name] = min(low, float(values.min())), max(high, float(values.max()))
            yield piece

    def _divisions(self, piece: pv.UnstructuredGrid, dim: int, lowered: int = 0) -> int:
        """Of an edge: enough for curved cells, or else for a field of the cells' degree, less `lowered`."""
        return self._curved_divisions or degree_of(dim, len(piece.cell_connectivity) // piece.n_cells) - lowered

    def _whole(self, grid: str, dim: int) -> pv.PolyData:
        return _joined(
            [self._separate(piece, filling(dim, self._divisions(piece, dim))) for piece in self.pieces(grid)]
        )

    def _with_edges(self, grid: str, lowered: int) -> tuple[pv.PolyData, pv.PolyData]:
        triangles, lines = [], []
        for piece in self.pieces(grid):
            divisions = self._divisions(piece, 2, lowered)
            triangles.append(self._separate(piece, filling(2, divisions)))
            lines += [self._separate(piece, edges(2, divisions))] if divisions > 1 else []
        return _joined(triangles), _joined(lines)

    def _crossed(self, grid: str) -> Iterator[pv.UnstructuredGrid]:
        for piece in self.pieces(grid):
            is_near = (piece.points @ self._normal > self._level)[piece.cell_connectivity].reshape(piece.n_cells, -1)
            crossed = np.flatnonzero(is_near.any(axis=1) & ~is_near.all(axis=1))
            if len(crossed):
                yield piece.extract_cells(crossed, pass_cell_ids=False, pass_point_ids=False)

    def _section(self, cells: pv.UnstructuredGrid, origin: np.ndarray | None = None) -> pv.PolyData:
        # Shrunk by a hair, or VTK would merge the cells' nodes, and with them the two sides of a jump.
        straight = _subdivided(cells, filling(3, self._divisions(cells, 3)))
        plane = self._plane if origin is None else {**self._plane, "origin": origin}
        section = straight.shrink(0.99999).slice(**plane, generate_triangles=True)
        return self._separate(section.cast_to_unstructured_grid(), filling(2, 1)) if section.n_cells else section

    def _far_half(self, surface: pv.PolyData) -> pv.PolyData:
        half = surface.shrink(0.99999).clip(**self._plane).triangulate()
        return self._separate(half.cast_to_unstructured_grid(), filling(2, 1)) if half.n_cells else half

    def _far_cells(self, surface: pv.PolyData) -> pv.PolyData:
        if not surface.n_cells:
            return surface
        return surface.remove_cells(surface.cell_centers().points @ self._normal > self._level)

    def _separate(self, grid: pv.UnstructuredGrid, pattern: Pattern) -> pv.PolyData:
        """The lines or triangles that `pattern` lays in each cell, each with nodes of its own."""
        is_large = self.about["cells"] > MANY_CELLS[self.dim]
        # Rounding also makes neighbours agree on the points that they share.
        steps = PIXELS if is_large else 2**26
        corners = np.rint(sampled(grid, pattern, grid.points) * steps) / steps
        shown = (corners != np.roll(corners, 1, axis=1)).any(axis=2).all(axis=1) if is_large else slice(None)
        corners = corners[shown]
        cells = pv.CellArray.from_regular_cells(np.arange(corners.size // 3).reshape(corners.shape[:2]), deep=True)
        kind = "lines" if pattern.shape[1] == 2 else "faces"
        separate = pv.PolyData(corners.reshape(-1, 3).astype(np.float32), **{kind: cells})
        _copy_fields(grid, pattern, shown, separate)
        return separate


def box_distances(nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From the box round each cell's `nodes[cell, node, axis]`."""
    return np.linalg.norm(np.maximum(nodes.min(axis=1) - point, point - nodes.max(axis=1)).clip(min=0), axis=1)


def _subdivided(grid: pv.UnstructuredGrid, pattern: Pattern) -> pv.UnstructuredGrid:
    points = sampled(grid, pattern, grid.points).reshape(-1, 3)
    straight = pv.UnstructuredGrid({pv.CellType.TETRA: np.arange(len(points)).reshape(-1, 4)}, points)
    _copy_fields(grid, pattern, slice(None), straight)
    return straight


def _copy_fields(grid: pv.UnstructuredGrid, pattern: Pattern, shown: np.ndarray | slice, target: pv.DataSet) -> None:
    for name, values in grid.point_data.items():
        target.point_data[name] = sampled(grid, pattern, values)[shown].reshape(-1, *values.shape[1:])
    for name, values in grid.cell_data.items():
        target.cell_data[name] = np.repeat(values, len(pattern), axis=0)[shown]


def _derive(piece: pv.UnstructuredGrid) -> None:
    """Replace the saved arrays by those that pictures show."""
    u, stress = piece.point_data["u"], piece.point_data.pop("stress", None)
    if u.ndim == 2:
        piece.point_data["magnitude"] = np.linalg.norm(u, axis=1)
    elif stress is not None:
        piece.point_data["flux"] = np.linalg.norm(stress, axis=1)
    if "von_mises" in piece.point_data and "max_principal" not in piece.point_data:  # as earlier releases wrote it
        piece.point_data.update(all_criteria(stress))
    if "wall_shear" in piece.point_data:
        piece.point_data["wall_shear"] = np.linalg.norm(piece.point_data["wall_shear"], axis=1)
    piece.cell_data["error"] = piece.cell_data.pop("indicator") / np.sqrt(piece.cell_data.pop("volume"))


def _joined(parts: Sequence[pv.PolyData]) -> pv.PolyData:
    first, *others = [part for part in parts if part.n_cells] or [pv.PolyData()]
    for part in (first, *others):
        part.set_active_scalars(None)  # VTK would join the active arrays whatever their names
    return first.append_polydata(*others) if others else first
