"""The pictures of the mesh and the fields. Each public method draws the one of its name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyvista as pv
from matplotlib import colormaps, colors

from hypercircle.report.pictures.arrows import body_arrows, load_arrows, support_cones
from hypercircle.report.pictures.canvas import Layer, Window, canvas_for
from hypercircle.report.pictures.palette import FREE, condition_colour, region_colour
from hypercircle.report.pictures.streamlines import streamlines
from hypercircle.report.pictures.surfaces import Surfaces, box_distances
from hypercircle.results.rounding import digits_to_resolve
from hypercircle.results.verdict import Entries, ends_of, has_interval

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
# Until a peak's interval is narrow, its far end would leave the whole part in one colour. So the scale goes only to
# this multiple of its near end.
MOST_REACH_OF_A_PEAK = 1.5
ROUND_OFF = 1e-9  # of a field's largest size
LOAD_INK, BODY_INK, SUPPORT_INK = "#c4161c", "#6b2fa0", "#1c2530"
PALE = "#f0f2f5"  # of a body that is only a backdrop
# A close-up reaches so many radii of the fit from its point, but no less or more than these shares of the extent.
RADII, LEAST_REACH, MOST_REACH = 5, 1e-3, 0.15
# By equation, what the close-up of u shows, and that of a stress: the array, its colours and its name.
CLOSE_UPS = {
    "poisson": {"u": ("u", "plasma", "The solution"), "stress": ("flux", "viridis", "The size of the flux")},
    "stokes": {"u": ("magnitude", "viridis", "Speed"), "stress": ("pressure", "coolwarm", "Pressure")},
    "elasticity": {"u": ("magnitude", "viridis", "Displacement"), "stress": ("von_mises", "turbo", "Von Mises stress")},
}
PRINCIPAL_COLOURS = {"max_principal": "YlOrRd", "min_principal": "YlGnBu_r"}  # the more severe, the darker
# These have close-ups of their own.
CRITERION_TITLES = {
    "max_principal": "The greatest principal stress",
    "min_principal": "The least principal stress",
    "tresca": "Tresca's stress",
}


class _Peak(NamedTuple):
    end: float  # the far one of its interval
    shown: float  # how far the scale goes for its sake
    sign: int  # -1 if it is the lowest value
    name: str


class Scenes:
    def __init__(self, folder: Path) -> None:
        self._surfaces = surfaces = Surfaces(folder)
        self._is_flat, self._canvas = surfaces.dim == 2, canvas_for(surfaces.dim, surfaces.axis)
        self._is_small = False
        cut = surfaces.centre[surfaces.axis]
        digits = digits_to_resolve(abs(cut), surfaces.extent / 100, least=4)
        self._cut_label = f"Cut at {'xyz'[surfaces.axis]} = {cut:.{digits}g}"
        if self._is_flat:
            self._outline = surfaces.outline
        else:
            edges = {"boundary_edges": False, "non_manifold_edges": False, "manifold_edges": False, "clear_data": True}
            self._outline = surfaces.skin.coarse.clean().extract_feature_edges(35, **edges)

    def sized(self, is_small: bool) -> "Scenes":
        """The same scenes. Small ones have fewer pixels, and show the surface alone."""
        self._is_small = self._canvas.is_small = is_small
        return self

    def conditions(self, with_loads: bool = True) -> Picture:
        skin, shoot = self._surfaces.skin.coarse, self._canvas.shoot
        palette = [condition_colour(index) for index in range(len(self._surfaces.about["conditions"]))]
        glyphs, remark = self._glyphs(with_loads)
        if self._is_flat:
            lines = _painted(self._outline, self._outline["condition"], palette)
            layers: list[Layer] = [(skin, {"color": PALE}), (self._outline, {**lines, "line_width": 9})]
            return _picture(shoot([*layers, *glyphs]), remark=remark)
        style = _painted(skin, skin["condition"], palette)
        if self._surfaces.about["equation"] == "stokes":  # a body in a flow is hidden from all sides
            inside = shoot([(skin, {**style, "culling": "front"}), self._edges()], "With the near walls left out")
            return _picture(shoot([(skin, style), self._edges()], "From the front"), inside)
        return _picture(*self._from_both_sides([(skin, style), self._edges(), *glyphs]), remark=remark)

    def loads(self) -> Picture:
        """Those of one load case, on a plain body."""
        glyphs, remark = self._glyphs(with_loads=True)
        if all(style["color"] == SUPPORT_INK for _, style in glyphs):
            remark = f"None is a force, so there are no arrows. {remark}"
        layers: list[Layer] = [(self._surfaces.skin.coarse, {"color": FREE}), self._edges(), *glyphs]
        images = [self._canvas.shoot(layers)] if self._is_flat else self._from_both_sides(layers)
        return _picture(*images, remark=remark)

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

    def von_mises(self, peaks: Sequence[Entries] = ()) -> Picture:
        return self._criterion("von_mises", "turbo", peaks)

    def max_principal(self, peaks: Sequence[Entries] = ()) -> Picture:
        return self._criterion("max_principal", PRINCIPAL_COLOURS["max_principal"], peaks)

    def min_principal(self, peaks: Sequence[Entries] = ()) -> Picture:
        return self._criterion("min_principal", PRINCIPAL_COLOURS["min_principal"], peaks)

    def points(self, points: Sequence[Entries]) -> Picture:
        skin, marks = self._surfaces.skin.coarse, self._marks(points)
        layers: list[Layer] = [(skin, {"color": "#e6e9ed", "opacity": 1 if self._is_flat else 0.55}), self._edges()]
        return _picture(self._canvas.shoot(layers, marks=marks))

    def close_up(self, points: Sequence[Entries], index: int) -> Picture:
        surfaces, entry, mark = self._surfaces, points[index], self._marks(points)[index]
        name, colour_map, subject = CLOSE_UPS[surfaces.about["equation"]][entry["field"]]
        if entry.get("component") in CRITERION_TITLES:
            name, subject = entry["component"], CRITERION_TITLES[entry["component"]]
            colour_map = PRINCIPAL_COLOURS.get(name, colour_map)
        reach = float(np.clip(RADII * entry["radius"] / surfaces.extent, LEAST_REACH, MOST_REACH))
        surface, lines, towards, is_cut = surfaces.near(mark[1], 2 * reach)
        in_sight = box_distances(surface.points.reshape(-1, 3, 3), mark[1]) <= 1.2 * reach
        values = surface[name].reshape(-1, 3)[in_sight]
        low, high = _spread(*_without(self._round_off(name), float(values.min()), float(values.max())))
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
        remark = f"It is drawn {factor:g} times as large. Any grey lines show the shape at rest."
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

    def _criterion(self, name: str, colour_map: str, peaks: Sequence[Entries]) -> Picture:
        """Its scale goes on to the far end of its `peaks`' intervals, as far as the field leaves room for that."""
        sign = -1 if name == "min_principal" else 1
        own = [entry for entry in peaks if has_interval(entry) and _criterion_of(entry) == name]
        if not own:
            return self._field(name, colour_map)
        # Times the sign, the peak is the highest value.
        highest = max(own, key=lambda entry: max(sign * end for end in ends_of(entry)))
        near, far = sorted(sign * end for end in ends_of(highest))
        computed = max(sign * end for end in self._surfaces.ranges[name])
        shown = min(far, max(MOST_REACH_OF_A_PEAK * near, computed))
        return self._field(name, colour_map, peak=_Peak(sign * far, sign * shown, sign, highest["name"]))

    def _field(
        self, name: str, colour_map: str, fine: bool = False, outside: bool = True, peak: _Peak | None = None
    ) -> Picture:
        surfaces = self._surfaces
        shown = [layers[fine] for layers in ([surfaces.skin] if self._is_flat else [surfaces.skin, surfaces.cut])]
        round_off = self._round_off(name)
        least, most = low, high = _without(round_off, *surfaces.ranges[name])
        if least == most == 0:
            return _picture(*self._views(shown, {"color": FREE}, outside), remark="It is zero, but for round-off.")
        if not fine:
            bulk_low, bulk_high = _bulk(shown, name)
            if 0 < bulk_high - bulk_low < PEAKED * (most - least):
                low, high = _without(round_off, bulk_low, bulk_high)
        if peak:
            low, high = (low, max(high, peak.shown)) if peak.sign > 0 else (min(low, peak.shown), high)
        low = 0.0 if 0 < low < 0.05 * high else low
        low, high = _spread(low, high)
        images = self._views(shown, {"scalars": name, "cmap": colour_map, "clim": (low, high)}, outside)
        remark = _range_in_words((least, most), (low, high), peak)
        return _picture(*images, scale=_scale(colour_map, np.linspace(low, high, 5)), remark=remark)

    def _round_off(self, name: str) -> float:
        """Of the field with this name. A principal stress may be nothing beside the others."""
        ranges = self._surfaces.ranges
        alike = (
            [each for each in ("von_mises", *CRITERION_TITLES) if each in ranges] if name in CRITERION_TITLES else []
        )
        of_stress = 0.0 if name in ("u", "magnitude") else self._surfaces.about.get("stress_round_off", 0.0)
        return max(of_stress, ROUND_OFF * max(abs(end) for each in (name, *alike) for end in ranges[each]))

    def _views(self, shown: list[pv.PolyData], style: dict[str, Any], outside: bool = True) -> list[dict[str, Any]]:
        views = list(zip(shown, [""] if self._is_flat else ["Surface", self._cut_label], strict=True))
        if not outside:
            views = views[-1:]
        elif self._is_small:
            views = views[:1]
        return [self._canvas.shoot([(surface, style), self._edges()], label) for surface, label in views]

    def _from_both_sides(self, layers: Sequence[Layer]) -> list[dict[str, Any]]:
        shoot = self._canvas.shoot
        return [shoot(layers, "From the front"), shoot(layers, "From behind and below", from_behind=True)]

    def _glyphs(self, with_loads: bool) -> tuple[list[Layer], str]:
        """Of a solid's supports and loads, with the words for those that there are. Earlier fields have none."""
        boundary = self._outline if self._is_flat else self._surfaces.skin.coarse
        if "support" not in boundary.cell_data:
            return [], ""
        kinds = [(support_cones, SUPPORT_INK, "Cones mark the supports.")]
        if with_loads:
            kinds.append((load_arrows, LOAD_INK, "Red arrows are the loads on faces, each face to its own scale."))
            kinds.append((body_arrows, BODY_INK, "Purple arrows are the force on the volume."))
        layers: list[Layer] = []
        remarks = []
        for glyphs_of, colour, words in kinds:
            own = list(glyphs_of(boundary))
            layers += [(glyphs, {"color": colour}) for glyphs in own]
            remarks += [words] * bool(own)
        return layers, " ".join(remarks)

    def _marks(self, points: Sequence[Entries]) -> list[tuple[str, np.ndarray]]:
        return [(str(number), self._surfaces.scaled(entry["at"])) for number, entry in enumerate(points, start=1)]

    def _edges(self) -> Layer:
        return self._outline, {"color": INK, "line_width": 1.5}


def _criterion_of(peak: Entries) -> str | None:
    """In summaries without values, every peak is von Mises'."""
    return peak.get("component") if "value" in peak else "von_mises"


def _without(round_off: float, low: float, high: float) -> tuple[float, float]:
    return 0.0 if abs(low) < round_off else low, 0.0 if abs(high) < round_off else high


def _range_in_words(values: tuple[float, float], scale: tuple[float, float], peak: _Peak | None) -> str:
    """What the `scale` shows of the computed `values`, and of a `peak`'s interval."""
    least, most = values
    low, high = scale
    sentences = [f"The computed values run from {least:.4g} to {most:.4g}."]
    if left_out := ["lowest"] * (low > least) + ["highest"] * (high < most):
        sentences.append(f"The scale leaves out the {' and the '.join(left_out)}.")
    if peak and peak.sign * peak.end <= max(peak.sign * low, peak.sign * high):
        sentences.append(f"The interval of “{peak.name}” ends within the scale.")
    elif peak:
        sentences.append(f"The interval of “{peak.name}” goes on beyond the scale, to {peak.end:.4g}.")
    return " ".join(sentences)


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
