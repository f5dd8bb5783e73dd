"""An off-screen PyVista window that frames what it is given."""

import base64
import io
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyvista as pv
from PIL import Image, ImageDraw, ImageFont

LARGEST = np.array([1150, 700])  # pixels
SMALL = 0.6  # of that, for the pictures that stand side by side
MARGIN = 1.06
CLOSE_UP, TRIAD = 520, 170  # pixels; the second is a strip on the left for the axes
MARK_INK, MARK_RADIUS = "#d6007f", 11
# For each axis of the cut: where the camera is, and which way is up.
CAMERAS = {0: ((1, 0.6, 0.5), (0, 0, 1)), 1: ((0.6, -1, 0.5), (0, 0, 1)), 2: ((0.6, 0.5, 1), (0, 1, 0))}

Layer = tuple[pv.DataSet, dict[str, Any]]  # a mesh, and keywords of `Plotter.add_mesh`


class Window(NamedTuple):
    """A square round a point, to which a picture keeps."""

    centre: np.ndarray
    half_width: float
    towards_eye: np.ndarray


class Canvas:
    """One window serves all pictures, since opening it costs more than drawing."""

    def __init__(self, dim: int, axis: int) -> None:
        self._dim = dim
        self.is_small = False
        eye, self._up = CAMERAS[axis] if dim == 3 else ((0, 0, 1), (0, 1, 0))
        self.towards_eye = np.array(eye) / np.linalg.norm(eye)
        self._plotter = pv.Plotter(off_screen=True, lighting="none")
        self._plotter.set_background("white")
        self._plotter.enable_parallel_projection()
        for position, intensity in (((0.6, 0.7, 1), 0.85), ((-1, 0.1, 0.8), 0.3)):
            self._plotter.add_light(pv.Light(position=position, light_type="camera light", intensity=intensity))
        if dim == 3:
            self._plotter.add_axes(color="#5b6775", line_width=3)

    def shoot(
        self,
        layers: Sequence[Layer],
        label: str = "",
        from_behind: bool = False,
        marks: Sequence[tuple[str, np.ndarray]] = (),
        window: Window | None = None,
    ) -> dict[str, Any]:
        """The image as a data URI, with its label and the ratio of its width to its height.

        Each of the `marks` gets a ring with its text, even where the part hides it.
        """
        plotter, layers = self._plotter, [layer for layer in layers if layer[0].n_cells]
        plotter.clear_actors()
        for mesh, style in layers:
            shading = {"ambient": 0.5, "diffuse": 0.62} if self._dim == 3 else {"lighting": False}
            plotter.add_mesh(mesh, show_scalar_bar=False, reset_camera=False, render=False, **shading, **style)
        towards = self.towards_eye * (-1 if from_behind else 1) if window is None else window.towards_eye
        up = self._up if abs(towards @ self._up) < 0.95 else np.roll(self._up, -1)
        right = np.cross(up, towards) / np.linalg.norm(np.cross(up, towards))
        basis = np.array([right, np.cross(towards, right)])
        if window is None:
            middle, scale, size = self._framing([mesh.points @ basis.T for mesh, _ in layers], 45 * bool(marks))
        else:
            middle, scale, size = basis @ window.centre, CLOSE_UP / 2 / window.half_width, np.full(2, CLOSE_UP)
        self._aim(middle @ basis, towards, basis[1], scale, size)
        plotter.render()
        picture, image = Image.fromarray(plotter.screenshot(return_img=True)), io.BytesIO()
        _mark(picture, [(text, size / 2 + (1, -1) * (basis @ place - middle) * scale) for text, place in marks])
        picture.save(image, "WEBP", quality=90, method=2)
        uri = "data:image/webp;base64," + base64.b64encode(image.getvalue()).decode()
        return {"uri": uri, "label": label, "aspect": float(size[0] / size[1])}

    @property
    def _shrinking(self) -> float:
        return SMALL if self.is_small else 1.0

    @property
    def _triad(self) -> int:
        return int(self._shrinking * TRIAD)

    def _framing(self, clouds: Sequence[np.ndarray], border: int) -> tuple[np.ndarray, float, np.ndarray]:
        """For points in the picture's plane: its middle, the pixels to a unit of length, and its size in pixels."""
        low = np.min([points.min(axis=0) for points in clouds], axis=0)
        high = np.max([points.max(axis=0) for points in clouds], axis=0)
        scale, triad = (self._shrinking * LARGEST / (MARGIN * (high - low))).min(), self._triad * (self._dim == 3)
        size = np.maximum(MARGIN * scale * (high - low) + (triad, 0) + 2 * border, max(triad, 40)).astype(int)
        return (low + high) / 2 - (triad / 2 / scale, 0), scale, size

    def _aim(self, focus: np.ndarray, towards: np.ndarray, up: np.ndarray, scale: float, size: np.ndarray) -> None:
        self._plotter.render_window.SetSize(*size.tolist())  # setting `window_size` would draw
        camera = self._plotter.camera
        camera.position, camera.focal_point, camera.up = focus + 3 * towards, focus, up
        camera.parallel_scale = size[1] / 2 / scale
        camera.clipping_range = 1, 5
        if self._dim == 3:
            self._plotter.renderer.axes_widget.SetViewport(0, 0, *(self._triad / size).tolist())


canvas_for = cache(Canvas)


def _mark(picture: Image.Image, marks: Sequence[tuple[str, np.ndarray]]) -> None:
    """Marks that fall on one another share their ring."""
    pen, texts = ImageDraw.Draw(picture), dict[tuple[float, float], list[str]]()
    for text, (x, y) in marks:
        texts.setdefault(next((at for at in texts if math.dist(at, (x, y)) < MARK_RADIUS), (x, y)), []).append(text)
    for (x, y), shared in texts.items():
        for colour, radius, width in (("white", MARK_RADIUS + 2, 8), (MARK_INK, MARK_RADIUS, 4)):
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), outline=colour, width=width)
        side = 1 if x < 0.8 * picture.width else -1
        style: dict[str, Any] = {"anchor": "ls" if side > 0 else "rs", "stroke_width": 3, "stroke_fill": "white"}
        corner = x + side * (MARK_RADIUS + 3), y - MARK_RADIUS
        pen.text(corner, ", ".join(shared), MARK_INK, ImageFont.load_default(30), **style)
