"""The corpus. Each family makes a case from a random generator."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy.optimize import brentq, newton

import hypercircle as hc
from benchmarks.hot_spot_corpus import shapes
from benchmarks.hot_spot_corpus.fields import Expression, Law, Reading, criterion, evaluator, highest
from benchmarks.hot_spot_corpus.shapes import Shape

NAME = "q"
CRITERIA = ("von_mises", "tresca", "max_principal", "min_principal")
EQUATIONS = {"poisson": hc.Poisson, "stokes": hc.Stokes, "elasticity": hc.Elasticity}
# By dimension: the range of the relative tolerances, and of the first mesh's size.
TOLERANCES, SIZES = {2: (1e-4, 0.1), 3: (5e-3, 0.1)}, {2: (0.15, 0.7), 3: (0.4, 0.8)}


@dataclass(frozen=True)
class Case:
    """Its quantity has a `value`, or is singular with an `exponent`, or else depends on the direction."""

    problem: Any
    value: float | None = None
    exponent: float | None = None


def point_sources(random: np.random.Generator, dim: int) -> Case:
    """Forces just outside the body. The nearer they are, the narrower are their loads on it."""
    law, shape = _law(random, dim), _shape(random, dim)
    sources = [_source_outside(random, shape) for _ in range(random.integers(1, 4))]
    slopes = random.normal(size=(dim, dim))
    slopes -= np.trace(slopes) * np.eye(dim) / dim

    def solution(x: Any) -> tuple[Any, Any]:
        u, pressure = ufl.as_matrix(slopes.tolist()) * x, 0
        u = u[0] if law.equation == "poisson" else u
        for place, force in sources:
            own_u, own_pressure = law.point_source(x, place, force)
            u, pressure = u + own_u, pressure + own_pressure
        return u, pressure

    return _manufactured(random, law, shape, solution, has_load=False)


def bumps(random: np.random.Generator, dim: int) -> Case:
    """A wave and a bell under a volume load, with their peaks inside."""
    law = Law(str(random.choice(["poisson", "elasticity"])), dim, random.uniform(0, 0.45))
    shape = _shape(random, dim)
    centre, width = _inside(random, shape), _log_uniform(random, 0.02 if dim == 2 else 0.2, 0.6)
    waves, phases, heights = random.normal(0, 1.5, (dim, dim)), random.uniform(0, 7, dim), random.normal(0, 3, dim)

    def solution(x: Any) -> tuple[Any, Any]:
        offset = (x - ufl.as_vector(centre.tolist())) / width
        bell, arguments = width * ufl.exp(-ufl.dot(offset, offset)), ufl.as_matrix(waves.tolist()) * x
        u = ufl.as_vector([ufl.sin(arguments[k] + phases[k]) + heights[k] * bell for k in range(dim)])
        lame = 2 * law.poisson / (1 - 2 * law.poisson)
        return (u[0], 0) if law.equation == "poisson" else (u, -lame * ufl.div(u))

    return _manufactured(random, law, shape, solution, has_load=True)


def holes(random: np.random.Generator, dim: int) -> Case:
    """Kirsch's hole under a far tension, with Lamé's pressure in it (Timoshenko and Goodier 1970)."""
    law, shape = _law(random, dim, "elasticity"), shapes.ring_sector(random, _height(random, dim))
    bore = shape.distance(np.zeros(2))
    kappa, tension, inside = 3 - 4 * law.poisson, random.normal(), random.normal()

    def solution(x: Any) -> tuple[Any, Any]:
        squared = x[0] ** 2 + x[1] ** 2
        cosine, sine, share = (x[0] ** 2 - x[1] ** 2) / squared, 2 * x[0] * x[1] / squared, bore**2 / squared
        # Both are over the radius.
        radial = tension / 4 * ((kappa - 1) / 2 + share + (1 + (kappa + 1) * share - share**2) * cosine)
        radial += inside * share / 2
        hoop = -tension / 4 * (1 + (kappa - 1) * share + share**2) * sine
        u = ufl.as_vector([radial * x[0] - hoop * x[1], radial * x[1] + hoop * x[0], 0][:dim])
        return u, -law.poisson * tension * (1 - 2 * share * cosine)

    return _manufactured(random, law, shape, solution, has_load=False)


def inclusions(random: np.random.Generator, dim: int) -> Case:
    """A round inclusion of another conductivity, in a uniform far field."""
    radius, ratio = random.uniform(0.05, 0.6), _log_uniform(random, 1e-3, 1e3)
    domain = shapes.meshed(
        f'SetFactory("OpenCASCADE"); Rectangle(1) = {{-1, -1, 0, 2, 2}}; Disk(2) = {{0, 0, 0, {radius!r}}}; Coherence;'
    )
    dipole = radius**2 * (1 - ratio) / (1 + ratio)
    angle, distance = random.uniform(0, 7), radius * random.choice([1, random.uniform(1, 1.5)])
    at = distance * np.array([np.cos(angle), np.sin(angle)])
    outside = next(group.number for group in domain.regions if group.number != 2)
    if random.random() < 0.5:
        value = at[0] * (1 + dipole / distance**2)
        quantity = hc.Point(NAME, at=at.tolist(), **_tolerance(random, 2, value, radius))
    else:
        value = 1 - dipole * np.cos(2 * angle) / distance**2
        quantity = hc.PointStress(
            NAME, at=at.tolist(), component="x", region=outside, **_tolerance(random, 2, value, 1)
        )
    boundary = {"all": hc.Value(f"x * (1 + {dipole!r} / (x^2 + y^2))")}
    return Case(
        hc.Poisson(
            domain, materials={2: {"conductivity": ratio}}, conductivity=1, boundary=boundary, quantities=[quantity]
        ),
        value,
    )


def strip_loads(random: np.random.Generator, dim: int) -> Case:
    """A uniform pressure on a strip of a half plane, y < 0 (Johnson 1985, section 2.5), and a tension along it."""
    law = Law("elasticity", 2, random.uniform(0, 0.45))
    left, right = np.sort([random.uniform(-0.8, -0.05), random.uniform(0.05, 0.8)]).tolist()
    tension = random.normal(0, 0.5)

    def stress(x: Any) -> Any:
        angles = [ufl.atan2(x[0] - end, -x[1] + 1e-300) for end in (left, right)]
        mean = -(angles[0] - angles[1]) / np.pi
        half = (ufl.sin(2 * angles[0]) - ufl.sin(2 * angles[1])) / (2 * np.pi)
        shear = (ufl.cos(2 * angles[1]) - ufl.cos(2 * angles[0])) / (2 * np.pi)
        return ufl.as_matrix([[mean + half + tension, shear], [shear, mean - half]])

    is_formula = random.random() < 0.5
    top = [(1, 0), (-1, 0)] if is_formula else [(1, 0), (right, 0), (left, 0), (-1, 0)]
    shape = shapes.polygon([(-1, -1), (1, -1), *top])
    boundary: dict[int, Any] = {face: _traction(stress, shape, face) for face in (1, 2, shape.faces[-1])}
    boundary |= {3: hc.Pressure(f"(x > {left!r}) * (x < {right!r})")} if is_formula else {4: hc.Pressure(1)}
    name, value = str(random.choice(CRITERIA)), None
    if random.random() < 0.25:
        quantity = hc.PointStress(NAME, at=(left, 0), component=name)
    else:
        exact = evaluator(stress, (2, 2), 2)
        value = _peak(lambda points: criterion(name, law.in_space(exact(points))), name, shape, None, random)
        # It may be a limit at an end of the strip, along one ray.
        rays = 1e-9 * np.exp(-1j * np.linspace(0, np.pi, 10_001))
        points = np.concatenate([np.column_stack([end + rays.real, rays.imag]) for end in (left, right)])
        value = (min if name == "min_principal" else max)(value, *criterion(name, law.in_space(exact(points))))
        quantity = hc.PeakStress(NAME, component=name, atol=_log_uniform(random, 3e-3, 0.05))
    return Case(_problem(random, law, shape, boundary, quantity), value)


def blunt_corners(random: np.random.Generator, dim: int) -> Case:
    """A convex corner under one pressure on both faces. Its stress in the plane tends to that, however slowly."""
    law, pressure = _law(random, dim, "elasticity"), random.normal()
    shape = shapes.wedge(random, _height(random, dim), np.radians(180 - _log_uniform(random, 0.3, 80)))
    boundary = {(1, 6): hc.Pressure(pressure), 2: hc.Value((0,) * dim), 5: hc.Flux(random.normal(size=dim).tolist())}
    direction = [*random.normal(size=2), 0][:dim]
    quantity = hc.PointStress(
        NAME, at=_on_the_axis(random, shape), direction=direction, atol=_log_uniform(random, 1e-3, 0.1)
    )
    return Case(_problem(random, law, shape, boundary, quantity), -pressure)


def singular_corners(random: np.random.Generator, dim: int) -> Case:
    """A notch, the end of a support or a jump of a shear load at the origin. The loads are of no special kind."""
    kind = random.choice(["notch", "support", "jump"])
    law = Law(str(random.choice(["poisson", "elasticity"])), dim, random.uniform(0.1, 0.45))
    opening = np.radians({"notch": random.uniform(185, 350), "support": random.uniform(95, 180), "jump": 180}[kind])
    shape = shapes.wedge(random, _height(random, dim), opening)

    def load() -> Any:
        return hc.Flux(random.normal() if law.equation == "poisson" else random.normal(size=dim).tolist())

    held = hc.Value(0 if law.equation == "poisson" else (0,) * dim)
    boundary = {1: held, 3: load()} if kind == "support" else {3: held, 4: load(), 1: load()}
    if kind == "jump":
        exponent = 1.0
    elif law.equation == "poisson":
        exponent = np.pi / opening / (1 if kind == "notch" else 2)
    else:
        exponent = notch_exponent(opening) if kind == "notch" else clamp_exponent(opening, 3 - 4 * law.poisson)
        if dim == 3 and kind == "support":
            exponent = min(exponent, np.pi / opening / 2)
    keywords = {"component": "x" if law.equation == "poisson" else str(random.choice(CRITERIA))}
    keywords |= {"rtol": _log_uniform(random, *TOLERANCES[dim])}
    # In 3D the last face touches other singular edges of a support.
    if random.random() < 0.5 or (dim == 3 and kind == "support"):
        quantity = hc.PointStress(NAME, at=_on_the_axis(random, shape), **keywords)
    else:
        quantity = hc.PeakStress(NAME, on=6, **keywords)
    return Case(_problem(random, law, shape, boundary, quantity), exponent=exponent)


def notch_exponent(opening: float) -> float:
    """Of two free faces (Williams 1952)."""
    return brentq(lambda exponent: np.sin(exponent * opening) + exponent * np.sin(opening), 0.5, np.pi / opening)


def clamp_exponent(opening: float, kappa: float) -> float:
    """Of a clamped and a free face, from the same source. It may be complex."""

    def determinant(z: complex) -> complex:
        return 4 * kappa * cmath.sin(z * opening) ** 2 + 4 * (z * np.sin(opening)) ** 2 - (kappa + 1) ** 2

    roots = [newton(determinant, start + 0.05j, maxiter=200, disp=False) for start in np.linspace(0.3, 0.95, 8)]
    return min(root.real for root in roots if root.real > 0 and abs(determinant(root)) < 1e-6)


# Each with its dimension and its number of cases.
FAMILIES: dict[str, tuple[Callable[[np.random.Generator, int], Case], int, int]] = {
    "Forces outside, 2D": (point_sources, 2, 90),
    "Bumps, 2D": (bumps, 2, 50),
    "Holes, 2D": (holes, 2, 30),
    "Inclusions, 2D": (inclusions, 2, 15),
    "Strip loads, 2D": (strip_loads, 2, 20),
    "Blunt corners, 2D": (blunt_corners, 2, 10),
    "Singular corners, 2D": (singular_corners, 2, 35),
    "Forces outside, 3D": (point_sources, 3, 35),
    "Bumps, 3D": (bumps, 3, 15),
    "Holes, 3D": (holes, 3, 15),
    "Blunt edges, 3D": (blunt_corners, 3, 5),
    "Singular edges, 3D": (singular_corners, 3, 15),
}


def case(family: str, seed: int) -> Case:
    make, dim, _ = FAMILIES[family]
    return make(np.random.default_rng([list(FAMILIES).index(family), seed]), dim)


def _manufactured(random: np.random.Generator, law: Law, shape: Shape, solution: Expression, has_load: bool) -> Case:
    """A quantity of any kind, with the exact values on some faces and the exact tractions on the others."""

    def u(x: Any) -> Any:
        return solution(x)[0]

    def stress(x: Any) -> Any:
        return law.stress(*solution(x))

    # One face takes each, so that nothing floats and the pressure has its level.
    is_held = random.permutation([True, False, *(random.random(len(shape.faces) - 2) < 0.3)])
    boundary = {
        face: hc.Value(u) if held else _traction(stress, shape, face)
        for face, held in zip(shape.faces, is_held, strict=True)
    }
    of_u, is_peak = random.random() < 0.3, random.random() < 0.4
    keywords, reading, size = _reading(random, law, u if of_u else stress, of_u, is_peak)
    face = int(random.choice(shape.faces)) if random.random() < 0.5 else None
    if is_peak:
        value = _peak(reading, keywords.get("component"), shape, face, random)
        kind, keywords, scale = hc.Peak if of_u else hc.PeakStress, keywords | {"on": face}, 1.0
    else:
        at = _inside(random, shape, face)
        value, scale = float(reading(at[None])[0]), float(np.linalg.norm(size(at[None])))
        kind, keywords = hc.Point if of_u else hc.PointStress, keywords | {"at": at.tolist()}
    quantity = kind(NAME, **keywords, **_tolerance(random, law.dim, value, scale))
    loads = {"f": lambda x: -ufl.div(stress(x))} if has_load else {}
    return Case(_problem(random, law, shape, boundary, quantity, **loads), value)


def _reading(
    random: np.random.Generator, law: Law, field: Expression, of_u: bool, is_peak: bool
) -> tuple[dict[str, Any], Reading, Reading]:
    """A quantity's keywords, its value at any points, and the whole field there."""
    is_scalar = law.equation == "poisson"
    exact = evaluator(field, (law.dim,) * (2 - of_u - is_scalar), law.dim)
    direction = random.normal(size=law.dim)
    unit = direction / np.linalg.norm(direction)
    if of_u and is_scalar:
        return {}, exact, exact
    if of_u and is_peak and random.random() < 0.5:
        return {}, lambda points: np.linalg.norm(exact(points), axis=1), exact
    if of_u or is_scalar:
        return {"direction": (unit if of_u else direction).tolist()}, lambda points: exact(points) @ unit, exact
    if law.equation == "stokes" or random.random() < 0.3:
        return {"direction": direction.tolist()}, lambda points: exact(points) @ unit @ unit, exact
    name = str(random.choice(CRITERIA))
    return {"component": name}, lambda points: criterion(name, law.in_space(exact(points))), exact


def _peak(reading: Reading, name: str | None, shape: Shape, face: int | None, random: np.random.Generator) -> float:
    sign = -1 if name == "min_principal" else 1
    return sign * highest(lambda points: sign * reading(points), shape, face, random)


def _problem(random: np.random.Generator, law: Law, shape: Shape, boundary: Any, quantity: Any, **loads: Any) -> Any:
    domain = shape.domain(random.uniform(*SIZES[law.dim]))
    return EQUATIONS[law.equation](domain, **law.material, **loads, boundary=boundary, quantities=[quantity])


def _traction(stress: Expression, shape: Shape, face: int) -> hc.Flux:
    return hc.Flux(lambda x: ufl.dot(stress(x), shape.normal(face)(x)))


def _law(random: np.random.Generator, dim: int, equation: str | None = None) -> Law:
    equation = equation or str(random.choice(list(EQUATIONS), p=[0.3, 0.15, 0.55]))
    poisson = random.choice([random.uniform(0, 0.45), 0.499, 0.5], p=[0.8, 0.1, 0.1])
    return Law(equation, dim, float(poisson) if equation == "elasticity" else 0.5)


def _shape(random: np.random.Generator, dim: int) -> Shape:
    makers = [shapes.convex_polygon, shapes.ring_sector, shapes.notched_plate, shapes.wedge]
    return makers[random.choice(4, p=[0.35, 0.25, 0.25, 0.15])](random, _height(random, dim))


def _height(random: np.random.Generator, dim: int) -> float:
    return random.uniform(0.25, 1) if dim == 3 else 0.0


def _inside(random: np.random.Generator, shape: Shape, face: int | None = None) -> np.ndarray:
    """A point of the body, or of one face. One in five of those lies on its rim."""
    while True:
        shares = random.random((1, 3))
        if face is not None and face <= len(shape.sides):
            if random.random() < 0.2:
                shares[0, random.integers(shape.dim - 1)] = 0
            return shape.on_face(face, shares[:, :2])[0]
        point = shape.in_box(shares) if face is None else shape.on_face(face, shares[:, :2])
        if shape.covers(point)[0]:
            return point[0]


def _on_the_axis(random: np.random.Generator, shape: Shape) -> list[float]:
    return [0, 0, shape.height * random.uniform(0.2, 0.8)][: shape.dim]


def _source_outside(random: np.random.Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """A place, and a force that causes a stress of about one on the nearest side."""
    while True:
        side, share = shape.sides[random.integers(len(shape.sides))], random.uniform(0.1, 0.9)
        foot, ahead = side.at(np.array([share, share + 1e-6]))
        distance = _log_uniform(random, 5e-3 if shape.dim == 2 else 0.1, 0.5)
        place = foot + distance * (ahead - foot)[::-1] * (1, -1) / np.linalg.norm(ahead - foot)
        if not shape.covers(place[None])[0] and shape.distance(place) > 0.9 * distance:
            place = np.append(place, shape.height * random.random())[: shape.dim]
            return place, random.normal(size=shape.dim) * distance ** (shape.dim - 1)


def _tolerance(random: np.random.Generator, dim: int, value: float, scale: float) -> dict[str, float]:
    """A value that is small by luck gets an absolute one."""
    share = _log_uniform(random, *TOLERANCES[dim])
    return {"rtol": share} if abs(value) > 0.3 * scale else {"atol": 0.3 * scale * share}


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
