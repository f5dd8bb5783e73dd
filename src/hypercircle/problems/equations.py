"""The three equations. `Problem` describes the arguments that they share."""

from typing import Any

from hypercircle.errors import InputError
from hypercircle.mesh.domain import Domain
from hypercircle.problems.materials import Material, conductor, fluid, solid
from hypercircle.problems.problem import Problem


class Poisson(Problem):
    """-div(kappa grad u - F) = f, where `conductivity` is kappa: a number (1 by default) or a matrix.

    >>> Poisson(domain, f=1, boundary={"all": Value(0)})
    """

    equation = "poisson"
    is_vector = False
    material_keys = ("conductivity",)

    def _material(self, **keywords: Any) -> Material:
        return conductor(self.domain.dim, **keywords)


class Stokes(Problem):
    """-div(nu grad u - p I - F) = f and div u = 0, where `viscosity` is nu (1 by default).

    >>> Stokes(domain, viscosity=1e-3, boundary={"xmin": Value(("y * (1 - y)", 0)), ("ymin", "ymax"): Value((0, 0))})
    """

    equation = "stokes"
    material_keys = ("viscosity",)

    def _material(self, **keywords: Any) -> Material:
        return fluid(self.domain.dim, **keywords)

    @property
    def dofs(self) -> int:
        """The Crouzeix-Raviart unknowns and the pressures of all ranks."""
        return super().dofs + self.domain.skeleton.cells.index_map.size_global


class Elasticity(Problem):
    """-div(2 mu eps(u) + lam div(u) I - F) = f, given by `young` and `poisson` or by `mu` and `lam`.

    >>> Elasticity(domain, young=210e9, poisson=0.3, f=(0, -77e3), boundary={"xmin": Value((0, 0))})

    In 2D, `plane` is "strain" (the default) or "stress".
    """

    equation = "elasticity"
    is_symmetric = True
    material_keys = ("young", "poisson", "mu", "lam")

    def __init__(self, domain: Domain, *, plane: str | None = None, **arguments: Any) -> None:
        if plane not in (None, "strain", "stress"):
            raise InputError(f'plane must be "strain" or "stress", not {plane!r}.')
        if plane is not None and getattr(domain, "dim", 2) != 2:
            raise InputError("plane applies to 2D meshes, and this one is 3D. Leave it out.")
        self.plane = plane or "strain"
        super().__init__(domain, **arguments)

    def _material(self, **keywords: Any) -> Material:
        return solid(self.domain.dim, self.plane == "stress", **keywords)
