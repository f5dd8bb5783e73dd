"""Six problems on CAD models, stated so that both Hypercircle and NGSolve can read them.

Data are functions of a library, which has sin, cos, sqrt and atan2, and of x, y and z. Solids have E = 1 and nu = 0.3.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from benchmarks.corner import corner_velocity

Field = Callable[[Any, Any, Any, Any], Any]

POISSON_RATIO = 0.3
MU, LAMBDA = 1 / 2.6, 0.3 / (1.3 * 0.4)
# The integral of the solution of -div grad u = 1, u = 0, from graded meshes of degree 5 to 8.
FICHERA_INTEGRAL = 0.397969
# The middle of a guaranteed interval of ±0.0007, from 407,000 unknowns at degree 5. That leaves an error of 1% open by
# 0.03%, for both sides alike. NGSolve's order 4 on graded meshes gives the upper bound -115.7881.
BRACKET_ENERGY = -115.7932
PLATE_WIDTH = 100.0  # over its thickness


@dataclass(frozen=True)
class Face:
    """The faces whose vertices all satisfy `where`, or else all the others. The `held` axes take `value`, or zero."""

    where: str | None
    held: str = ""
    value: Field | None = None
    traction: Field | None = None


@dataclass(frozen=True)
class CadProblem:
    title: str
    equation: str
    solid: str  # a script for Gmsh's OpenCASCADE kernel
    faces: tuple[Face, ...]
    target: float  # the true relative energy error at which times are compared
    exact: Field | None = None
    energy: float | None = None  # the exact potential energy, where the solution is not known
    # What an expert would mark for layers: formulas that hold at the middles of edges, and at their vertices.
    singular_edges: str | None = None
    singular_vertices: str = "False"


def step_flow(library: Any, x: Any, y: Any, z: Any) -> Any:
    return (*corner_velocity(library, x, y), 0)


def flow_round_a_sphere(library: Any, x: Any, y: Any, z: Any) -> Any:
    """Stokes' solution for a unit sphere in a unit stream along x."""
    inverse = 1 / library.sqrt(x * x + y * y + z * z)
    radial = 0.75 * (inverse**5 - inverse**3) * x
    return 1 - 0.75 * inverse - 0.25 * inverse**3 + radial * x, radial * y, radial * z


def kirsch_displacement(library: Any, x: Any, y: Any, z: Any) -> Any:
    """Round a unit hole under unit tension along x, in plane strain."""
    s, kappa = 1 / (x * x + y * y), 3 - 4 * POISSON_RATIO
    along, across = 2 * (s - s * s) * (x * x - 3 * y * y) * s, 2 * (s - s * s) * (3 * x * x - y * y) * s
    return (
        x * ((kappa + 1) * (1 + 2 * s) + along) / (8 * MU),
        y * (kappa - 3 + 2 * s * (1 - kappa) + across) / (8 * MU),
        0,
    )


def kirsch_traction(axis: int) -> Field:
    def traction(library: Any, x: Any, y: Any, z: Any) -> Any:
        s = 1 / (x * x + y * y)
        cos2, sin2 = (x * x - y * y) * s, 2 * x * y * s
        cos4, sin4 = cos2 * cos2 - sin2 * sin2, 2 * sin2 * cos2
        shear = -s * (sin2 / 2 + sin4) + 1.5 * s * s * sin4
        if axis == 0:
            return 1 - s * (1.5 * cos2 + cos4) + 1.5 * s * s * cos4, shear, 0
        return shear, -s * (cos2 / 2 - cos4) - 1.5 * s * s * cos4, 0

    return traction


def plate_load(library: Any, x: Any, y: Any, z: Any) -> Any:
    return 0, 0, -library.sin(math.pi * x / PLATE_WIDTH) * library.sin(math.pi * y / PLATE_WIDTH)


def plate_displacement(library: Any, x: Any, y: Any, z: Any) -> Any:
    """Navier's plate as a solid: one wave in x and y, times profiles in z."""
    along, down = (sum(float(c) * (2 * z - 1) ** k for k, c in enumerate(profile)) for profile in _plate_profiles())
    (sx, cx), (sy, cy) = (
        (library.sin(math.pi * t / PLATE_WIDTH), library.cos(math.pi * t / PLATE_WIDTH)) for t in (x, y)
    )
    return along * cx * sy, along * sx * cy, down * sx * sy


@cache
def _plate_profiles(degree: int = 6) -> np.ndarray:
    """The powers' coefficients in 2 z - 1, by Ritz's method.

    The next degree would add less than 1e-12 of the strain.
    """
    points, weights = legendre.leggauss(degree + 1)
    powers, wave = np.arange(degree + 1), math.pi / PLATE_WIDTH
    values, slopes = points[:, None] ** powers, 2 * powers * (points[:, None] + 1e-30) ** np.maximum(powers - 1, 0)
    stretch, thinning, shear = (
        np.hstack([-wave * values, 0 * values]),
        np.hstack([0 * values, slopes]),
        np.hstack([slopes, wave * values]),
    )
    terms = [(LAMBDA, 2 * stretch + thinning), (8 * MU, stretch), (2 * MU, thinning), (2 * MU, shear)]
    # Least squares on the root of the energy keeps the digits that a thin plate would cost.
    root = np.linalg.qr(np.vstack([np.sqrt(modulus * weights / 2)[:, None] * strain for modulus, strain in terms]), "r")
    load = np.append(np.zeros(degree + 1), -np.ones(degree + 1))
    return np.linalg.solve(root, np.linalg.solve(root.T, load)).reshape(2, -1)


CUT = "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"
PROBLEMS = {
    "fichera": CadProblem(
        "Fichera's corner",
        "poisson",
        f"Box(1) = {{-1, -1, -1, 2, 2, 2}}; Box(2) = {{0, 0, 0, 1, 1, 1}}; {CUT}",
        (Face(None, "x"),),
        0.01,
        energy=-FICHERA_INTEGRAL / 2,
        singular_edges="min(x, y, z) > -1e-9 and sorted([x, y, z])[1] < 1e-9",
        singular_vertices="hypot(x, y, z) < 1e-9",
    ),
    "bracket": CadProblem(
        "Angle bracket",
        "elasticity",
        f"Box(1) = {{0, 0, 0, 3, 3, 1}}; Box(2) = {{1, 1, 0, 2, 2, 1}}; {CUT}",
        (Face("y > 2.9999", "xyz"), Face("x > 2.9999", traction=lambda *_: (0, -1, 0))),
        0.01,
        energy=BRACKET_ENERGY,
        singular_edges="hypot(x - 1, y - 1) < 1e-9 or y > 2.9999",
        singular_vertices="True",
    ),
    "step": CadProblem(
        "Flow over a step",
        "stokes",
        f"Box(1) = {{-1, -1, 0, 2, 2, 1}}; Box(2) = {{0, -1, 0, 1, 1, 1}}; {CUT}",
        (Face("z < 1e-9", "z"), Face("z > 1 - 1e-9", "z"), Face(None, "xyz", step_flow)),
        0.01,
        step_flow,
        singular_edges="hypot(x, y) < 1e-9",
    ),
    "hole": CadProblem(
        "Holed plate",
        "elasticity",
        f"Box(1) = {{0, 0, 0, 5, 5, 1}}; Cylinder(2) = {{0, 0, 0, 0, 0, 1, 1}}; {CUT}",
        (
            *(Face(f"{axis} < 1e-9", axis) for axis in "xyz"),
            Face("z > 1 - 1e-9", "z"),
            *(Face(f"{axis} > 5 - 1e-9", traction=kirsch_traction(k)) for k, axis in enumerate("xy")),
        ),
        0.001,
        kirsch_displacement,
    ),
    "plate": CadProblem(
        "Thin plate",
        "elasticity",
        "Box(1) = {0, 0, 0, 100, 100, 1};",
        (
            *(Face(side, "yz") for side in ("x < 1e-9", "x > 100 - 1e-9")),
            *(Face(side, "xz") for side in ("y < 1e-9", "y > 100 - 1e-9")),
            Face("z > 1 - 1e-9", traction=plate_load),
        ),
        0.001,
        plate_displacement,
    ),
    "sphere": CadProblem(
        "Flow round a sphere",
        "stokes",
        f"Box(1) = {{-2, 0, 0, 4, 2, 2}}; Sphere(2) = {{0, 0, 0, 1}}; {CUT}",
        (
            Face("hypot(x, y, z) < 1.0001", "xyz"),
            Face("y < 1e-9", "y"),
            Face("z < 1e-9", "z"),
            Face(None, "xyz", flow_round_a_sphere),
        ),
        0.001,
        flow_round_a_sphere,
    ),
}
