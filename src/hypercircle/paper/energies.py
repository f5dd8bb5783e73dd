"""The primal and the dual energy of any pair, and the gap. `defects` stands for the indicator functionals."""

import ufl
from ufl import dot, grad, inner

from hypercircle.discretisation.problem import Problem
from hypercircle.paper.assembly import integrate
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.fields import Field
from hypercircle.paper.interpolation import cell_means
from hypercircle.runtime.errors import InputError


def primal_energy(problem: Problem, v: Field, *, discrete: bool = False) -> float:
    """I(v) = (C strain v, strain v) / 2 - (f, v) - (F, grad v) - (g, v) on the Neumann boundary.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field.
        discrete: Gives I_h, which has the loads' means, and in elasticity adds s_h(v, v) / 2.
    """
    data = data_of(problem)
    v, (f, F, g, _) = data.primal(v), data.loads(discrete)
    strain = data.law.strain(v)
    density = inner(data.law.stiffness(strain), strain) / 2 - inner(f, v) - inner(F, grad(v))
    (energy,) = integrate(data.domain, density * data.dx - inner(g, data.on_neumann(v)) * data.ds)
    return energy + stabilisation(problem, v) / 2 if discrete and data.discretisation.symmetric else energy


def dual_energy(problem: Problem, tau: Field, *, discrete: bool = False) -> float:
    """D(tau) = -(C^-1 tau, tau) / 2 + ((tau - F) n, u_D) on the Dirichlet boundary.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        tau: The stress, which need not be symmetric.
        discrete: Gives D_h, which has the data's means, and Pi_h tau in its first term.
    """
    data = data_of(problem)
    tau, (_, F, _, u_D) = data.dual(tau), data.loads(discrete)
    seen = cell_means(data.domain, tau) if discrete else tau
    work = inner(dot(tau - F, data.n), data.on_dirichlet(u_D)) * data.ds
    return integrate(data.domain, work - inner(data.law.compliance(seen), seen) / 2 * data.dx)[0]


def gap(problem: Problem, v: Field, tau: Field, *, discrete: bool = False) -> float:
    """eta^2 = |C^(1/2) (strain v - C^-1 tau)|^2 / 2.

    It equals I(v) - D(tau) for an admissible pair, and is the paper's extended gap for any other.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field.
        tau: The dual field, a stress.
        discrete: Takes Pi_h tau in place of tau.
    """
    data = data_of(problem)
    v, tau = data.primal(v), data.dual(tau)
    return integrate(data.domain, gap_form(data, v, cell_means(data.domain, tau) if discrete else tau))[0]


def stabilisation(problem: Problem, v: Field) -> float:
    """s_h(`v`, `v`) of an elastic `problem`: the sum of (2 mu / h_S) |[v]|^2 over the inner and Dirichlet facets S."""
    data = data_of(problem)
    if not data.discretisation.symmetric:
        raise InputError("Only elasticity penalises jumps. For Poisson and Stokes, `defects` measures them.")
    return integrate(data.domain, data.stabilisation(data.primal(v)))[0]


def gap_form(data: Data, v: Field, tau: Field) -> ufl.Form:
    misfit = data.law.strain(v) - data.law.compliance(tau)
    return inner(data.law.stiffness(misfit), misfit) / 2 * data.dx
