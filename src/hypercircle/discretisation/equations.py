"""The three kinds of problem. `Problem` describes their keywords."""

from typing import Any

from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.domain import Domain
from hypercircle.model.materials import Material, conductor, fluid, solid
from hypercircle.runtime.errors import InputError


class Poisson(Problem):
    """-div(kappa grad u - F) = f, where `conductivity` is kappa: a number (1 by default) or a matrix.

    >>> Poisson(domain, f=1, boundary={"all": Value(0)})
    """

    equation = "poisson"
    is_vector = False
    material_keys = ("conductivity",)

    def _material(self, dim: int, **keywords: Any) -> Material:
        return conductor(dim, **keywords)


class Stokes(Problem):
    """-div(nu grad u - p I - F) = f and div u = 0, where `viscosity` is nu (1 by default).

    >>> Stokes(domain, viscosity=1e-3, boundary={"xmin": Value(("y * (1 - y)", 0)), ("ymin", "ymax"): Value((0, 0))})
    """

    equation = "stokes"
    material_keys = ("viscosity", "density")

    def _material(self, dim: int, **keywords: Any) -> Material:
        return fluid(dim, **keywords)


class Elasticity(Problem):
    """-div(2 mu eps(u) + lam div(u) I - F) = f, given by `young` and `poisson` or by `mu` and `lam`.

    >>> Elasticity(domain, young=210e9, poisson=0.3, f=(0, -77e3), boundary={"xmin": Value((0, 0))})

    Args:
        domain: The mesh, with its groups.
        plane: In 2D, "strain" (the default) or "stress".
        **arguments: Those of `Problem`. The material also takes `shear` or `stiffness` with `axes` if it is
            anisotropic, and `density`, `expansion` and `allowable`.
    """

    equation = "elasticity"
    is_symmetric = True
    material_keys = ("young", "poisson", "mu", "lam", "shear", "stiffness", "axes", "density", "expansion", "allowable")

    def __init__(self, domain: Domain, *, plane: str | None = None, **arguments: Any) -> None:
        if plane not in (None, "strain", "stress"):
            raise InputError(f'plane must be "strain" or "stress", not {plane!r}.')
        if plane is not None and getattr(domain, "dim", 2) != 2:
            raise InputError("plane applies to 2D meshes, and this one is 3D. Leave it out.")
        self.plane = plane or "strain"
        super().__init__(domain, **arguments)

    def _material(self, dim: int, **keywords: Any) -> Material:
        return solid(dim, self.plane == "stress", **keywords)
