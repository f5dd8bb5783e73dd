"""The pictures of the mesh and the fields. Each public method draws the one of its name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib import colormaps, colors

from hypercircle.report.pictures.canvas import Canvas, Layer, Window
from hypercircle.report.pictures.palette import condition_colour, region_colour
from hypercircle.report.pictures.streamlines import streamlines
from hypercircle.report.pictures.surfaces import Surfaces, box_distances
from hypercircle.results.verdict import Entries, has_interval

Picture = dict[str, Any]

INK, MESH_INK = "#1c2530", "#33404f"
# A scale may leave out this share of the area, or a singular corner would leave all else in one colour.
LEFT_OUT = 0.002
# They need the whole volume at once, which takes about a kilobyte a cell.
MOST_CELLS_FOR_STREAMLINES = 2_000_000
# In 2D they lie this share of the extent above the fluid, which would otherwise hide them.
STREAMLINE_HEIGHT = 0.01
# A field has sharp peaks if its bulk spans less than this share of its range.
PEAKED = 0.8
PALE = "#f0f2f5"  # of a body that is only a backdrop
# A close-up reaches so many radii of the fit from its point, but no less or more than these shares of the extent.
RADII, LEAST_REACH, MOST_REACH = 5, 1e-3, 0.15
# By equation, what the close-up of u shows, and that of a stress: the array, its colours and its name.
CLOSE_UPS = {
    "poisson": {"u": ("u", "plasma", "The solution"), "stress": ("flux", "viridis", "The size of the flux")},
    "stokes": {"u": ("magnitude", "viridis", "Speed"), "stress": ("pressure", "coolwarm", "Pressure")},
    "elasticity": {"u": ("magnitude", "viridis", "Displacement"), "stress": ("von_mises", "turbo", "Von Mises stress")},
}
# These have close-ups of their own.
CRITERION_TITLES = {
    "max_principal": "The greatest principal stress",
    "min_principal": "The least principal stress",
    "tresca": "Tresca's stress",
}


class Scenes:
    def __init__(self, folder: Path) -> None:
        self._surfaces = surfaces = Surfaces(folder)
        self._is_flat, self._canvas = surfaces.dim == 2, Canvas(surfaces.dim, surfaces.axis)
        self._cut_label = f"Cut at {'xyz'[surfaces.axis]} = {surfaces.centre[surfaces.axis]:.4g}"
        if self._is_flat:
            self._outline = surfaces.outline
        else:
            edges = {"boundary_edges": False, "non_manifold_edges": False, "manifold_edges": False, "clear_data": True}
            self._outline = surfaces.skin.coarse.clean().extract_feature_edges(35, **edges)

    def conditions(self) -> Picture:
        skin, shoot = self._surfaces.skin.coarse, self._canvas.shoot
        palette = [condition_colour(index) for index in range(len(self._surfaces.about["conditions"]))]
        if self._is_flat:
            lines = _painted(self._outline, self._outline["condition"], palette)
            return _picture(shoot([(skin, {"color": PALE}), (self._outline, {**lines, "line_width": 9})]))
        style = _painted(skin, skin["condition"], palette)
        front = shoot([(skin, style), self._edges()], "From the front")
        if self._surfaces.about["equation"] == "stokes":  # a body in a flow is hidden from all sides
            return _picture(
                front, shoot([(skin, {**style, "culling": "front"}), self._edges()], "With the near walls left out")
            )
        return _picture(front, shoot([(skin, style), self._edges()], "From behind and below", from_behind=True))

    def mesh(self) -> Picture:
        numbers = np.unique([0, *(region["number"] for region in self._surfaces.about["regions"])])
        palette = [region_colour(number, numbers.tolist()) for number in numbers]

        def shoot(surface: pv.PolyData, edges: pv.PolyData, label: str) -> dict[str, Any]:
            style = _painted(surface, np.searchsorted(numbers, surface["region"]), palette)
            if not edges.n_cells:
                return self._canvas.shoot([(surface, {**style, "show_edges": True, "edge_color": MESH_INK})], label)
            # Lifted towards the eye, or the surface would hide parts of them.
            lines = edges.translate(1e-3 * self._canvas.towards_eye)
            return self._canvas.shoot([(surface, style), (lines, {"color": MESH_INK})], label)

        surfaces = self._surfaces
        skin = shoot(surfaces.skin.coarse, surfaces.skin_edges, "" if self._is_flat else "Surface")
        if self._is_flat:
            return _picture(skin)
        return _picture(skin, shoot(surfaces.cut_cells, surfaces.cut_edges, self._cut_label))

    def u(self) -> Picture:
        return self._field("u", "plasma", fine=True)

    def magnitude(self) -> Picture:
        # The outside of a flow is mostly wall, where nothing moves.
        return self._field("magnitude", "viridis", fine=True, outside=False)

    def streamlines(self) -> Picture:
        surfaces = self._surfaces
        if surfaces.about["cells"] > MOST_CELLS_FOR_STREAMLINES:
            return _picture(remark="The mesh is too large for them. ParaView draws them from solution.pvtu.")
        lines = streamlines(surfaces.pieces("solution"), surfaces.dim, surfaces.about["cells"])
        if not lines.n_cells:
            return _picture(remark="The fluid is at rest.")
        fastest = surfaces.ranges["magnitude"][1]
        style = {"scalars": "magnitude", "cmap": "viridis", "clim": (0, fastest), "line_width": 2}
        walls = {"color": PALE} | ({} if self._is_flat else {"opacity": 0.3})
        lifted = lines.translate((0, 0, STREAMLINE_HEIGHT * self._is_flat))
        image = self._canvas.shoot([(surfaces.skin.coarse, walls), (lifted, style), self._edges()])
        return _picture(image, scale=_scale("viridis", np.linspace(0, fastest, 5)))

    def wall_shear(self) -> Picture:
        boundary = self._outline if self._is_flat else self._surfaces.skin.coarse
        walls = boundary.remove_cells(boundary["wall"] == 0)
        if not walls.n_cells:
            return _picture(remark="The flow has no wall.")
        most = float(walls["wall_shear"].max())
        _, high = _bulk([walls], "wall_shear")
        if not 0 < high < PEAKED * most:
            high = most or 1.0
        style = {"scalars": "wall_shear", "cmap": "turbo", "clim": (0, high)}
        shoot = self._canvas.shoot
        if self._is_flat:
            images = [shoot([(self._surfaces.skin.coarse, {"color": PALE}), (walls, style | {"line_width": 9})])]
        else:
            inside = shoot([(walls, style | {"culling": "front"}), self._edges()], "With the near walls left out")
            images = [shoot([(walls, style), self._edges()], "From the front"), inside]
        remark = f"The computed values reach {most:.4g}." + " The scale leaves out the peaks." * (high < most)
        return _picture(*images, scale=_scale("turbo", np.linspace(0, high, 5)), remark=remark)

    def flux(self) -> Picture:
        return self._field("flux", "viridis")

    def pressure(self) -> Picture:
        return self._field("pressure", "coolwarm")

    def von_mises(self, points: Sequence[Entries] = ()) -> Picture:
        peaks = [entry for entry in points if entry.get("peak") and has_interval(entry) and _is_von_mises(entry)]
        # Until an interval is narrow, its upper end would leave the whole part in one colour.
        ends = [
            min(entry["upper"], max(1.5 * entry["lower"], self._surfaces.ranges["von_mises"][1])) for entry in peaks
        ]
        return self._field("von_mises", "turbo", peak=max(ends, default=None))

    def points(self, points: Sequence[Entries]) -> Picture:
        skin, marks = self._surfaces.skin.coarse, self._marks(points)
        layers: list[Layer] = [(skin, {"color": "#e6e9ed", "opacity": 1 if self._is_flat else 0.55}), self._edges()]
        return _picture(self._canvas.shoot(layers, marks=marks))

    def close_up(self, points: Sequence[Entries], index: int) -> Picture:
        surfaces, entry, mark = self._surfaces, points[index], self._marks(points)[index]
        name, colour_map, subject = CLOSE_UPS[surfaces.about["equation"]][entry["field"]]
        if entry.get("component") in CRITERION_TITLES:
            name, subject = entry["component"], CRITERION_TITLES[entry["component"]]
        reach = float(np.clip(RADII * entry["radius"] / surfaces.extent, LEAST_REACH, MOST_REACH))
        surface, lines, towards, is_cut = surfaces.near(mark[1], 2 * reach)
        in_sight = box_distances(surface.points.reshape(-1, 3, 3), mark[1]) <= 1.2 * reach
        values = surface[name].reshape(-1, 3)[in_sight]
        low, high = _spread(float(values.min()), float(values.max()))
        style = {"scalars": name, "cmap": colour_map, "clim": (low, high)}
        edges = {"show_edges": not lines.n_cells and not is_cut, "edge_color": MESH_INK}
        layers: list[Layer] = [(surface, style | edges), (lines.translate(0.02 * reach * towards), {"color": MESH_INK})]
        image = self._canvas.shoot(layers, marks=[mark], window=Window(mark[1], reach, towards))
        remark = f"{subject}{' on a cut' * is_cut}, in a square of side {2 * reach * surfaces.extent:.2g}."
        return _picture(image, scale=_scale(colour_map, np.linspace(low, high, 3)), remark=remark)

    def deformed(self) -> Picture:
        surfaces = self._surfaces
        largest = surfaces.ranges["magnitude"][1]
        factor = float(f"{0.06 * surfaces.extent / largest:.0e}") if largest else 1.0
        moved = surfaces.skin.fine.warp_by_vector("u", factor / surfaces.extent)
        style = {"scalars": "magnitude", "cmap": "viridis", "clim": (0, largest or 1)}
        outline = self._outline.translate((0, 0, 0.01 * self._is_flat))
        image = self._canvas.shoot([(moved, style), (outline, {"color": "#7a8694", "line_width": 2})])
        remark = f"It is drawn {factor:g} times as large; the lines show the shape at rest."
        return _picture(image, scale=_scale("viridis", np.linspace(0, largest or 1, 5)), remark=remark)

    def error(self) -> Picture:
        shown = (
            [self._surfaces.skin.coarse] if self._is_flat else [self._surfaces.skin.coarse, self._surfaces.cut.coarse]
        )
        densities = np.concatenate([surface["error"] for surface in shown])
        if not (high := densities.max()) > 0:
            return _picture(remark="It is zero on all cells that a picture would show.")
        low = min(max(np.quantile(densities, 0.01), high / 1e3), high / 3)
        style = {"scalars": "error", "cmap": "YlOrRd", "clim": (low, high), "log_scale": True}
        images = self._views(shown, style)
        return _picture(*images, scale=_scale("YlOrRd", np.geomspace(low, high, 5), digits=2))

    def _field(
        self, name: str, colour_map: str, fine: bool = False, outside: bool = True, peak: float | None = None
    ) -> Picture:
        surfaces = self._surfaces
        shown = [layers[fine] for layers in ([surfaces.skin] if self._is_flat else [surfaces.skin, surfaces.cut])]
        least, most = low, high = surfaces.ranges[name]
        remark = f"The computed values run from {least:.4g} to {most:.4g}."
        if not fine:
            bulk_low, bulk_high = _bulk(shown, name)
            if 0 < bulk_high - bulk_low < PEAKED * (most - least):
                low, high = bulk_low, bulk_high
        if peak is not None:
            high = max(high, peak)
            remark += " The scale reaches the peak's interval."
        if high < most or (low > least and peak is None):
            remark += " The scale leaves out the peaks." if peak is None else " It leaves out higher ones."
        low = 0.0 if 0 < low < 0.05 * high else low
        low, high = _spread(low, high)
        images = self._views(shown, {"scalars": name, "cmap": colour_map, "clim": (low, high)}, outside)
        return _picture(*images, scale=_scale(colour_map, np.linspace(low, high, 5)), remark=remark)

    def _views(self, shown: list[pv.PolyData], style: dict[str, Any], outside: bool = True) -> list[dict[str, Any]]:
        views = list(zip(shown, [""] if self._is_flat else ["Surface", self._cut_label], strict=True))
        views = views if outside else views[-1:]
        return [self._canvas.shoot([(surface, style), self._edges()], label) for surface, label in views]

    def _marks(self, points: Sequence[Entries]) -> list[tuple[str, np.ndarray]]:
        return [(str(number), self._surfaces.scaled(entry["at"])) for number, entry in enumerate(points, start=1)]

    def _edges(self) -> Layer:
        return self._outline, {"color": INK, "line_width": 1.5}


def _is_von_mises(peak: Entries) -> bool:
    """In summaries without values, every peak is."""
    return peak.get("component") == "von_mises" or "value" not in peak


def _picture(*images: dict[str, Any], **entries: Any) -> Picture:
    return {"images": images, "is_wide": any(image["aspect"] > 3.2 for image in images), **entries}


def _spread(low: float, high: float) -> tuple[float, float]:
    """A constant's round-off is not worth the colours."""
    return (low - (abs(low) or 1), high + (abs(high) or 1)) if high - low <= 1e-9 * abs(high) else (low, high)


def _painted(mesh: pv.PolyData, indices: np.ndarray, palette: list[str]) -> dict[str, Any]:
    """The style that gives each cell the colour of its index."""
    mesh.cell_data["paint"] = np.rint(255 * colors.to_rgba_array(palette)[indices, :3]).astype(np.uint8)
    return {"scalars": "paint", "rgb": True}


def _bulk(surfaces: list[pv.PolyData], name: str) -> list[float]:
    """The least and the largest value on nearly all of the area."""
    values = np.concatenate([surface[name] for surface in surfaces])
    weights = np.concatenate([np.repeat(_sizes(surface), surface.n_points // surface.n_cells) for surface in surfaces])
    return np.quantile(values, [LEFT_OUT, 1 - LEFT_OUT], weights=weights, method="inverted_cdf").tolist()


def _sizes(surface: pv.PolyData) -> np.ndarray:
    """Of its lines or triangles."""
    sizes = surface.compute_cell_sizes(volume=False)
    return np.asarray(sizes["Length"] + sizes["Area"], dtype=float)


def _scale(colour_map: str, ticks: np.ndarray, digits: int = 3) -> dict[str, list[str]]:
    ticks = np.where(np.abs(ticks) < 1e-9 * np.abs(ticks).max(), 0.0, ticks)
    while len({f"{tick:.{digits}g}" for tick in ticks}) < len(ticks) and digits < 12:
        digits += 1
    stops = [colors.to_hex(colour) for colour in colormaps[colour_map](np.linspace(0, 1, 17))]
    return {"colours": stops, "ticks": [f"{tick:.{digits}g}" for tick in ticks]}
