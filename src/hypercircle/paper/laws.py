"""The material laws C and their inverses, in UFL."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from hypercircle.paper.fields import Field, cellwise
from hypercircle.problems.body import Body
from hypercircle.problems.materials import Material


class Conduction:
    """Poisson's law: C is the conductivity."""

    def __init__(self, body: Body) -> None:
        kappa = np.array([material.stiffness for material in body.materials])
        self._kappa = cellwise(body.domain, kappa[body.material_of_cell])
        self._inverse = cellwise(body.domain, np.linalg.inv(kappa)[body.material_of_cell])

    def strain(self, v: Field) -> Field:
        return ufl.grad(v)

    def stiffness(self, A: Field) -> Field:
        return self._kappa * A

    def compliance(self, B: Field) -> Field:
        return self._inverse * B


class Deformation:
    """C A = shear dev A + bulk (tr A / d) I on all matrices, symmetric or not.

    An incompressible material has no compliance to pressure, and its C weighs the trace as it does the deviator. So
    Stokes has C = nu and the compliance dev / nu. It differs from elasticity in numbers alone, and shares its forms.
    """

    def __init__(self, body: Body) -> None:
        table = np.array([_moduli(material, body.dim) for material in body.materials])[body.material_of_cell]
        self.shear, self._bulk, self.incompressible = cellwise(body.domain, table)
        self._symmetric = dolfinx.fem.Constant(body.domain.mesh, float(body.symmetric))

    def strain(self, v: Field) -> Field:
        """The symmetric gradient in elasticity, and the whole one for Stokes."""
        return ufl.grad(v) - self.skew(ufl.grad(v))

    def skew(self, A: Field) -> Field:
        """The part of a matrix that the strain lacks."""
        return self._symmetric * ufl.skew(A)

    def stiffness(self, A: Field) -> Field:
        return self.shear * ufl.dev(A) + self._bulk * spherical(A)

    def compliance(self, B: Field) -> Field:
        return ufl.dev(B) / self.shear + (1 - self.incompressible) / self._bulk * spherical(B)


def spherical(A: Field) -> Field:
    dim = A.ufl_shape[0]
    return ufl.tr(A) / dim * ufl.Identity(dim)


def law_of(body: Body) -> Any:
    return Conduction(body) if body.components == 1 else Deformation(body)


def _moduli(material: Material, dim: int) -> tuple[float, float, bool]:
    shear = material.parameters[0]
    if material.stiff and not material.softness:
        return shear, shear, True
    return shear, shear + dim * (1 / material.softness if material.stiff else material.parameters[1]), False
