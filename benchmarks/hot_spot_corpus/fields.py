"""Exact solutions as UFL expressions, and what the quantities make of them, by NumPy alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from benchmarks.hot_spot_corpus.shapes import Shape
from hypercircle.expressions.datum import Datum

Expression = Callable[[Any], Any]
Reading = Callable[[np.ndarray], np.ndarray]  # from points [point, axis] to a number at each


@dataclass(frozen=True)
class Law:
    """With unit conductivity, viscosity or shear modulus. A plane solid is in plane strain."""

    equation: str
    dim: int
    poisson: float = 0.5

    @property
    def material(self) -> dict[str, float]:
        return {"young": 2 + 2 * self.poisson, "poisson": self.poisson} if self.equation == "elasticity" else {}

    def stress(self, u: Any, pressure: Any) -> Any:
        """For a compressible solid, the pressure is minus lambda times the divergence."""
        if self.equation == "poisson":
            return ufl.grad(u)
        viscous = ufl.grad(u) if self.equation == "stokes" else 2 * ufl.sym(ufl.grad(u))
        return viscous - pressure * ufl.Identity(self.dim)

    def point_source(self, x: Any, place: np.ndarray, force: np.ndarray) -> tuple[Any, Any]:
        """u and the pressure: Newton's potential, or Kelvin's solution, which at 0.5 is Stokes' too."""
        offset, force = x - ufl.as_vector(place.tolist()), ufl.as_vector(force.tolist())
        squared, along = ufl.dot(offset, offset), ufl.dot(force, offset)
        potential = -ufl.ln(squared) / 2 if self.dim == 2 else 1 / ufl.sqrt(squared)
        if self.equation == "poisson":
            return force[0] * potential, 0
        decay = along / squared ** (self.dim / 2)
        return (3 - 4 * self.poisson) * potential * force + decay * offset, 4 * self.poisson * decay

    def in_space(self, stresses: np.ndarray) -> np.ndarray:
        """[point, 3, 3] of a solid."""
        whole = np.zeros((len(stresses), 3, 3))
        whole[:, : self.dim, : self.dim] = stresses
        if self.dim == 2:
            whole[:, 2, 2] = self.poisson * np.trace(stresses, axis1=1, axis2=2)
        return whole


def evaluator(expression: Expression, shape: tuple[int, ...], dim: int) -> Reading:
    return Datum(expression, shape, dim, "The closed form")


def criterion(name: str, stresses: np.ndarray) -> np.ndarray:
    least, middle, greatest = np.linalg.eigvalsh(stresses).T
    differences = (greatest - middle) ** 2 + (middle - least) ** 2 + (greatest - least) ** 2
    values = {
        "von_mises": np.sqrt(differences / 2),
        "tresca": greatest - least,
        "max_principal": greatest,
        "min_principal": least,
    }
    return values[name]


def highest(reading: Reading, shape: Shape, face: int | None, random: np.random.Generator) -> float:
    """On one face, or else in the whole shape, by ever finer random samples round the highest ones."""

    def search(place: Reading, parameters: int, is_cut: bool) -> float:
        def heights(shares: np.ndarray) -> np.ndarray:
            points = place(shares)
            return np.where(
                shape.covers(points) if is_cut else True, np.nan_to_num(reading(points), nan=-np.inf), -np.inf
            )

        shares = random.uniform(-0.02, 1.02, (20_000, parameters)).clip(0, 1)
        for reach in 0.05 * 0.5 ** np.arange(18):
            best = shares[np.argsort(heights(shares))[-20:]]
            shares = np.vstack([best, *(best + random.normal(0, reach, (30, *best.shape))).clip(0, 1)])
        return float(heights(shares).max())

    found = [
        search(lambda shares, each=each: shape.on_face(each, shares), 2, each > len(shape.sides))
        for each in (shape.faces if face is None else [face])
    ]
    return max(found if face else [*found, search(shape.in_box, 3, True)])
