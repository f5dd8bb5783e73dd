"""The total error of a pair, and the terms by which it differs from the gap."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl import div, dot, grad, inner, tr

from hypercircle.discretisation.problem import Problem
from hypercircle.paper.assembly import cell_integrals, integrate
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.fields import Field
from hypercircle.paper.interpolation import cell_means
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_sum


class Errors(NamedTuple):
    primal: float  # |C^(1/2) strain(v - u)|^2 / 2
    dual: float  # |C^(-1/2) (tau - sigma)|^2 / 2, which sees the deviator alone where the material is incompressible
    pressure: float | None  # what `dual` misses of |tau - sigma|^2 / (2 nu) there; None if the pressure is unknown

    @property
    def total(self) -> float:
        """rho^2"""
        return self.primal + self.dual


class ExtendedTerms(NamedTuple):
    """For a continuous v and a tau that balances the loads' means, rho^2 - eta^2 is their sum.

    If tau balances the loads themselves, leave `oscillation` out. Here e = u - v.
    """

    skew: float  # (skew tau, grad e) in elasticity
    divergence: float  # (tr(sigma - tau), div v) / d where the material is incompressible
    oscillation: float  # the work of f - f_h, F - F_h and g - g_h on e
    boundary: float  # ((sigma - tau) n, e) on the Dirichlet boundary, where v may miss u_D


def total_error(
    problem: Problem, v: Field, tau: Field, against: tuple[Field, Field] | None = None, *, discrete: bool = False
) -> Errors:
    """The distance of (v, tau) from another pair. The pressure of an enclosed part counts up to a constant.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field.
        tau: The dual field, a stress.
        against: The exact pair (u, stress); by default the problem's `exact` solution and its stress.
        discrete: Compares the stresses' cell means. It needs a discrete solution to be against.
    """
    data = data_of(problem)
    if discrete and against is None:
        raise InputError("The discrete error is against the discrete solution. Pass against=(u, marini(...)).")
    law, discretisation, (u, sigma) = data.law, data.discretisation, _solution(problem, data, against)
    strain, stress = law.strain(data.primal(v) - u), data.dual(tau) - sigma
    if discrete:
        stress = cell_means(data.domain, stress)
    densities = [inner(law.stiffness(strain), strain) / 2, inner(law.compliance(stress), stress) / 2]
    if not data.shape:
        primal, dual = integrate(data.domain, *(density * data.dx for density in densities))
        return Errors(primal, dual, 0.0)
    pressure, weight = tr(stress) / data.dim, law.incompressible * data.dim / (2 * law.shear)
    densities += [weight * pressure**2, weight * pressure, weight]
    by_cell = cell_integrals(data.domain, *(density * data.dx for density in densities))
    level = 0.0
    if discretisation.has_pressure:
        moments, weights = (discretisation.pressure_modes.forest.sum_by_part(row) for row in by_cell[3:])
        level = float(
            np.sum(moments[discretisation.pressure_modes.sealed] ** 2 / weights[discretisation.pressure_modes.sealed])
        )
    primal, dual, unseen = global_sum(discretisation.comm, by_cell[:3].sum(axis=1)).tolist()
    return Errors(primal, dual, None if _lacks_pressure(problem, against) else max(unseen - level, 0.0))


def extended_terms(problem: Problem, v: Field, tau: Field, against: tuple[Field, Field] | None = None) -> ExtendedTerms:
    """The terms of the extended identities.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field.
        tau: The dual field, a stress.
        against: The exact pair (u, stress); by default the problem's `exact` solution and its stress.
    """
    data = data_of(problem)
    law, dx, ds, (u, sigma) = data.law, data.dx, data.ds, _solution(problem, data, against)
    if _lacks_pressure(problem, against):
        raise InputError("These terms need the exact pressure. Give the problem exact=Exact(u, p).")
    v, tau = data.primal(v), data.dual(tau)
    e = u - v
    f, F, g = (given - mean for given, mean in zip(data.loads(False)[:3], data.loads(True)[:3], strict=True))
    on_boundary = data.on_neumann(g) - data.on_dirichlet(dot(F, data.n))
    oscillation = (inner(f, e) + inner(F, grad(e))) * dx + inner(on_boundary, e) * ds
    boundary = inner(dot(sigma - tau, data.n), data.on_dirichlet(e)) * ds
    if not data.shape:
        return ExtendedTerms(0.0, 0.0, *integrate(data.domain, oscillation, boundary))
    skew = inner(law.skew(tau), grad(e)) * dx
    divergence = law.incompressible * tr(sigma - tau) / data.dim * div(v) * dx
    return ExtendedTerms(*integrate(data.domain, skew, divergence, oscillation, boundary))


def _solution(problem: Problem, data: Data, against: tuple[Field, Field] | None) -> tuple[Field, Field]:
    if against is not None:
        if not isinstance(against, tuple | list) or len(against) != 2:
            raise InputError("against must be a pair of fields: against=(u, stress).")
        return data.primal(against[0], "The first field of against"), data.dual(against[1], "Its second field")
    if problem.exact_u is None:
        raise InputError("The error needs a known solution. Give the problem exact=Exact(u), or pass against=(u, T).")
    u = problem.exact_u.expression(data.x)
    stress = data.law.stiffness(data.law.strain(u))
    if data.shape and problem.exact_p is not None:
        stress -= data.law.incompressible * problem.exact_p.expression(data.x) * ufl.Identity(data.dim)
    return u, stress


def _lacks_pressure(problem: Problem, against: tuple[Field, Field] | None) -> bool:
    incompressible = any(material.has_pressure and not material.softness for material in problem.materials)
    return incompressible and against is None and problem.exact_p is None
