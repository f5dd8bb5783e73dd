"""How far a pair is from admissible, and random changes that keep it so."""

from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.fem import Function
from ufl import div, dot, inner, jump

from hypercircle.discretisation.problem import Problem
from hypercircle.paper.assembly import integrate
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.fields import Field, broken, cellwise, space
from hypercircle.paper.interpolation import interpolate_cr, interpolate_rt
from hypercircle.runtime.errors import InputError


class Defects(NamedTuple):
    """L2 norms, which all vanish for an admissible pair."""

    continuity: float  # of v's jumps; if discrete, of v less its CR interpolant
    dirichlet: float  # of v - u_D; if discrete, of its facet means
    conformity: float  # of the normal jumps of tau - F; if discrete, of tau - F_h less its RT interpolant
    neumann: float  # of (tau - F) n - g
    equilibrium: float  # of div(tau - F) + f
    divergence: float = 0.0  # of div v, where the material is incompressible
    symmetry: float = 0.0  # of skew tau, in elasticity; the extended identities allow it


def defects(problem: Problem, v: Field, tau: Field, *, discrete: bool = False) -> Defects:
    """What keeps (`v`, `tau`) out of the `problem`'s continuous or `discrete` admissible sets."""
    data = data_of(problem)
    domain, dx, ds, n = data.domain, data.dx, data.ds, data.n
    v, tau, (f, F, g, u_D) = data.primal(v), data.dual(tau), data.loads(discrete)
    if discrete:
        v_h = interpolate_cr(domain, v)
        parts = [(v - v_h, dx), (data.on_dirichlet(v_h - u_D), ds(degree=1))]
        parts.append((tau - F - interpolate_rt(domain, tau - F), dx))
    else:
        normal_jump = dot((tau - F)("+") - (tau - F)("-"), n("+"))
        parts = [(jump(v), data.dS), (data.on_dirichlet(v - u_D), ds), (normal_jump, data.dS)]
    parts += [(data.on_neumann(dot(tau - F, n) - g), ds), (div(tau - F) + f, dx)]
    if data.shape:
        parts += [(data.law.incompressible * div(v), dx), (data.law.skew(tau), dx)]
    squares = integrate(domain, *(inner(part, part) * measure for part, measure in parts))
    return Defects(*np.sqrt(np.abs(squares)).tolist())


def perturb(problem: Problem, v: Field, tau: Field, size: float = 1.0, seed: int = 0) -> tuple[Function, Function]:
    """A random discretely admissible pair, from one that is.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field of a discretely admissible pair.
        tau: Its stress.
        size: The order of the changes of grad_h v and tau.
        seed: The same one gives the same pair on the same number of ranks.
    """
    data = data_of(problem)
    if not isinstance(size, Real) or not np.isfinite(float(size)) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"size must be a finite number and seed a whole one from zero up, not {size!r} and {seed!r}.")
    domain, discretisation, dirichlet = data.domain, data.discretisation, data.discretisation.boundary.dirichlet
    random, h = np.random.default_rng([int(seed), discretisation.comm.rank]), discretisation.geometry.diameters
    changes = [_curl(data, random, float(size) * h, ~prescribed) for prescribed in dirichlet.T]
    change = ufl.as_matrix([list(row) for row in changes]) if data.shape else changes[0]
    stress = broken(domain, data.dual(tau) + change, 1, "stress")
    if discretisation.has_pressure:
        step = interpolate_cr(domain, _curl(data, random, float(size) * h**2, dirichlet.any(axis=1)))
    else:
        noise = random.uniform(-1, 1, (len(h), *data.shape))
        step = interpolate_cr(domain, cellwise(domain, (float(size) * h * noise.T).T))
    step.x.array[np.concatenate(data.dirichlet_dofs(step.function_space))] = 0
    step.x.array[:] += interpolate_cr(domain, data.primal(v)).x.array
    step.x.scatter_forward()
    return step, stress


def _curl(data: Data, random: np.random.Generator, sizes: np.ndarray, closed: np.ndarray) -> Field:
    """A random RT0 field without divergence, and without flux through the `closed` facets of the boundary."""
    V = space(data.domain, "Lagrange", 1, () if data.dim == 2 else (3,))
    potential = Function(V)
    nodal = potential.x.array.reshape(-1, V.dofmap.bs)
    nodal[V.dofmap.list] = sizes[:, None, None]
    nodal *= random.uniform(-1, 1, nodal.shape)
    nodal[data.facet_dofs(V, closed)] = 0
    potential.x.scatter_forward()
    return ufl.curl(potential)
