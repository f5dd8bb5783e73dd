"""A quarter of a thick tube between the radii 1 and 2, in plane strain or between two rollers, with closed forms.

They are in Timoshenko and Goodier's Theory of Elasticity: Lamé's tube, the rotating cylinder, and the heated one.
"""

from math import log, pi
from typing import NamedTuple

import numpy as np
from curved_domains import annulus_sector, tube_sector

import hypercircle as hc

YOUNG, POISSON, DENSITY, EXPANSION = 200.0, 0.3, 3.0, 0.01
HOT, COLD = 120.0, 20.0  # inside and outside; the second is also that of no stress


class Radial(NamedTuple):
    """u_r = a r + b / r + c r^3 + d r log r, under the temperature t log(2 / r)."""

    a: float
    b: float
    c: float = 0.0
    d: float = 0.0
    t: float = 0.0
    poisson: float = POISSON

    def u(self, r):
        return self.a * r + self.b / r + self.c * r**3 + self.d * r * np.log(r)

    def stresses(self, r):
        """Radial, hoop and axial."""
        radial = self.a - self.b / r**2 + 3 * self.c * r**2 + self.d * (np.log(r) + 1)
        strains = np.array([radial, self.u(r) / r, 0 * r]) - EXPANSION * self.t * np.log(2 / r)
        mu = YOUNG / (2 + 2 * self.poisson)
        return 2 * mu * (strains + self.poisson / (1 - 2 * self.poisson) * strains.sum(axis=0))

    def von_mises(self, r):
        stresses = self.stresses(r)
        return np.sqrt(np.square(stresses - np.roll(stresses, 1, axis=0)).sum(axis=0) / 2)

    def formula(self, dim):
        r = "hypot(x, y)"
        over_r = f"({self.a} + {self.b} / {r}^2 + {self.c} * {r}^2 + {self.d} * log({r}))"
        return [f"x * {over_r}", f"y * {over_r}", 0][:dim]

    def quantities(self):
        """Of those that `linear_quantities` asks for."""
        r, weights = np.polynomial.legendre.leggauss(30)
        r, weights = 1.5 + r / 2, weights / 2
        radial, hoop, _ = self.stresses(r)
        return {
            "growth": -pi / 2 * self.u(1.0),
            "hoop force": -weights @ hoop,
            "hoop moment": -weights @ (r * hoop),
            "mean xx": weights @ (r * (radial + hoop) / 2) / 1.5,
        }


def solution(pressure=0.0, spin_factor=0.0, heat_factor=0.0, poisson=POISSON):
    """Under this pressure inside, so many times the load of a spin of one, and so many times the conducted heat."""
    modulus = YOUNG * (1 - poisson) / (1 + poisson) / (1 - 2 * poisson)
    t = heat_factor * (HOT - COLD) / log(2)
    d = -(1 + poisson) / (1 - poisson) * EXPANSION * t / 2
    particular = Radial(0, 0, -spin_factor * DENSITY / 8 / modulus, d, t, poisson)
    ends = np.array([1.0, 2.0])
    columns = [Radial(*unit, poisson=poisson).stresses(ends)[0] for unit in np.eye(2)]
    a, b = np.linalg.solve(np.transpose(columns), [-pressure, 0] - particular.stresses(ends)[0])
    return particular._replace(a=float(a), b=float(b))


def domain_of(dim, **options):
    return annulus_sector((1, 3), **options) if dim == 2 else tube_sector((1, 3, 1), **options)


def linear_quantities(dim, **tolerance):
    axis = {"direction": (0, 0, 1)} if dim == 3 else {}
    return [
        hc.Flow("growth", on="xmin", **tolerance),
        hc.Reaction("hoop force", on="ymin", direction=(0, 1, 0)[:dim]),
        hc.Torque("hoop moment", on="ymin", **axis),
        hc.MeanStress("mean xx", component="xx"),
    ]


def tube(domain, boundary=(), poisson=POISSON, **arguments):
    rollers = ("ymin", "ymax", "zmin", "zmax")[: 2 * domain.dim - 2]
    material = {"young": YOUNG, "poisson": poisson, "density": DENSITY, "expansion": EXPANSION}
    return hc.Elasticity(domain, boundary=[(rollers, hc.Roller()), *boundary], **material, **arguments)


def conduction(domain, film=False, **arguments):
    """With a `film` outside, whose ambient gives the same temperatures."""
    outside = hc.Convection(4, COLD - (HOT - COLD) / log(2) / 2 * 5 / 4) if film else hc.Value(COLD)
    exact = hc.Exact(f"{COLD} + {HOT - COLD} * log(2 / hypot(x, y)) / log(2)")
    boundary = {"xmin": hc.Value(HOT), "xmax": outside}
    return hc.Poisson(domain, conductivity=5, boundary=boundary, exact=exact, **arguments)
