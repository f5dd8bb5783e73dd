"""Random plane shapes of a size near one, and prisms over them."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from matplotlib.path import Path as Outline

import hypercircle as hc


@dataclass(frozen=True)
class Line:
    start: np.ndarray
    end: np.ndarray

    def at(self, shares: np.ndarray) -> np.ndarray:
        return self.start + np.multiply.outer(shares, self.end - self.start)

    def normal(self, x: Any) -> list[Any]:
        """To the right, which is outwards."""
        along = (self.end - self.start) / np.linalg.norm(self.end - self.start)
        return [float(along[1]), float(-along[0])]


@dataclass(frozen=True)
class Arc:
    """Of an ellipse round the origin whose longer axis is x, between two values of its parameter."""

    axes: tuple[float, float]
    first: float
    last: float

    def at(self, shares: np.ndarray) -> np.ndarray:
        angles = self.first + np.asarray(shares) * (self.last - self.first)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1) * self.axes

    def normal(self, x: Any) -> list[Any]:
        slopes = [x[axis] / self.axes[axis] ** 2 for axis in range(2)]
        length = ufl.sqrt(slopes[0] ** 2 + slopes[1] ** 2) * float(np.sign(self.last - self.first))
        return [slope / length for slope in slopes]


@dataclass(frozen=True)
class Shape:
    """Its sides run anticlockwise. Side k is the face k + 1, and a prism's bottom and top follow."""

    sides: Sequence[Line | Arc]
    height: float = 0.0

    @property
    def dim(self) -> int:
        return 3 if self.height else 2

    @property
    def faces(self) -> range:
        return range(1, 1 + len(self.sides) + 2 * (self.dim == 3))

    def on_face(self, face: int, shares: np.ndarray) -> np.ndarray:
        """[point, axis] for `shares[point, 2]` in the unit square. On a prism's end they may lie outside."""
        if face <= len(self.sides):
            return np.column_stack([self.sides[face - 1].at(shares[:, 0]), self.height * shares[:, 1]])[:, : self.dim]
        return self.in_box(np.column_stack([shares, np.full(len(shares), face - len(self.sides) - 1)]))

    def in_box(self, shares: np.ndarray) -> np.ndarray:
        corners = self._outline()
        plane = corners.min(axis=0) + shares[:, :2] * np.ptp(corners, axis=0)
        return np.column_stack([plane, self.height * shares[:, -1]])[:, : self.dim]

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether their x and y lie in the plane shape."""
        return Outline(self._outline()).contains_points(points[:, :2])

    def distance(self, point: np.ndarray) -> float:
        """From the sides, in the plane."""
        return float(np.linalg.norm(self._outline() - point[:2], axis=1).min())

    def normal(self, face: int) -> Callable[[Any], Any]:
        if face <= len(self.sides):
            return lambda x: ufl.as_vector([*self.sides[face - 1].normal(x), 0][: self.dim])
        return lambda x: ufl.as_vector([0, 0, 1 if face == self.faces[-1] else -1])

    def domain(self, size: float) -> hc.Domain:
        count = len(self.sides)
        lines = ["Point(100) = {0, 0, 0};", "Point(101) = {1, 0, 0};"]
        for number, side in enumerate(self.sides, start=1):
            x, y = side.at(np.array(0.0)).tolist()
            lines.append(f"Point({number}) = {{{x!r}, {y!r}, 0, {size!r}}};")
        for number, side in enumerate(self.sides, start=1):
            kind, between = ("Line", "") if isinstance(side, Line) else ("Ellipse", "100, 101, ")
            if isinstance(side, Arc) and side.axes[0] == side.axes[1]:
                kind, between = "Circle", "100, "
            lines.append(f"{kind}({number}) = {{{number}, {between}{number % count + 1}}};")
        lines += [f"Curve Loop(1) = {{1:{count}}};", "Plane Surface(1) = {1};"]
        if any(isinstance(side, Arc) for side in self.sides):
            lines.append("Mesh.MeshSizeFromCurvature = 8;")
        if self.dim == 2:
            lines += [f"Physical Curve({face}) = {{{face}}};" for face in self.faces] + ["Physical Surface(1) = {1};"]
        else:
            lines += [
                f"made[] = Extrude {{0, 0, {self.height!r}}} {{ Surface{{1}}; }};",
                "Physical Volume(1) = {made[1]};",
            ]
            surfaces = [*(f"made[{side + 2}]" for side in range(count)), "1", "made[0]"]
            lines += [
                f"Physical Surface({face}) = {{{each}}};" for face, each in zip(self.faces, surfaces, strict=True)
            ]
        return meshed("\n".join(lines))

    def _outline(self) -> np.ndarray:
        return np.concatenate([side.at(np.linspace(0, 1, 400)) for side in self.sides])


def meshed(script: str) -> hc.Domain:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part.geo").write_text(script + "\n")
        return hc.read_mesh(Path(folder, "part.geo"))


def polygon(corners: Any, height: float = 0.0) -> Shape:
    corners = np.array(corners, dtype=float)
    return Shape([Line(*ends) for ends in zip(corners, np.roll(corners, -1, axis=0), strict=True)], height)


def convex_polygon(random: np.random.Generator, height: float) -> Shape:
    count = int(random.integers(3, 7))
    angles = (np.arange(count) + random.uniform(-0.25, 0.25, count)) * 2 * np.pi / count + random.uniform(0, 7)
    return polygon(np.column_stack([np.cos(angles), random.uniform(0.4, 1) * np.sin(angles)]), height)


def wedge(random: np.random.Generator, height: float, opening: float | None = None) -> Shape:
    """A fan round the origin, by default a re-entrant one. Its first and its last side meet there."""
    angles = np.linspace(0, opening or random.uniform(1.05, 1.9) * np.pi, 5) + random.uniform(0, 7)
    radii = random.uniform(0.7, 1, (5, 1))
    return polygon([(0, 0), *(radii * np.column_stack([np.cos(angles), np.sin(angles)]))], height)


def ring_sector(random: np.random.Generator, height: float) -> Shape:
    """The last side is the bore."""
    bore, angle = random.uniform(0.15, 0.7), random.uniform(0.3, 0.8) * np.pi
    inner, outer = Arc((bore, bore), angle, 0.0), Arc((1.0, 1.0), 0.0, angle)
    zero, one = np.array(0.0), np.array(1.0)
    return Shape([Line(inner.at(one), outer.at(zero)), outer, Line(outer.at(one), inner.at(zero)), inner], height)


def notched_plate(random: np.random.Generator, height: float) -> Shape:
    """A quarter of a plate with an elliptical hole, which is the last side."""
    long = random.uniform(0.2, 0.5)
    short = long * random.uniform(0.5 if height else 0.15, 0.95)
    width = random.uniform(0.7, 1.2)
    corners = np.array([(long, 0), (1, 0), (1, width), (0, width), (0, short)])
    return Shape([*map(Line, corners[:-1], corners[1:]), Arc((long, short), np.pi / 2, 0.0)], height)
