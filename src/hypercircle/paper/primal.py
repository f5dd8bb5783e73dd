"""The discrete primal problem, and Marini's formulas between its solution and the dual one."""

from dataclasses import replace

import ufl
from dolfinx.fem import Function

from hypercircle.discretisation.problem import Problem
from hypercircle.discretisation.projected_data import exactly
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.methods.choice import crouzeix_raviart_operator
from hypercircle.methods.solution import Solution
from hypercircle.paper.data import data_of
from hypercircle.paper.fields import Field, broken, cellwise, checked
from hypercircle.paper.interpolation import cell_means, interpolate_cr
from hypercircle.runtime.errors import InputError


def solve_primal(problem: Problem, solver: Solver | None = None) -> tuple[Function, Function | None]:
    """The Crouzeix-Raviart minimiser of I_h, and its pressure if it has one.

    The loads are the means f_h, F_h and g_h. `solve_discrete` differs: in elasticity it keeps the whole of f and g,
    and it gives a constant f in an incompressible material to the pressure.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        solver: By default a direct one.
    """
    data = data_of(problem).projected
    require_solver(solver)
    problem.domain.require_unmoved()
    solver = solver or Solver("direct", rtol=1e-13)
    f_h = data.f and exactly(data.f.modes[:, :1])
    g_h = exactly(data.g.modes[:, :1])
    # Without its formula, no part of f is taken for gravity.
    means = replace(data, f=f_h, g=g_h, source=replace(data.source, f=()))
    with crouzeix_raviart_operator(problem, solver) as operator:
        solution = Solution(problem, operator, [operator.solve(means, rtol=solver.rtol)], dual_norms=[])
    return solution.u, solution.p if problem.discretisation.has_pressure else None


def marini(problem: Problem, u: Field, p: Field | None = None, lifting: Field | None = None) -> Function:
    """The stress C strain_h(u) - p I + grad_h r_h - f_h (x) (x - x_T) / d.

    For the u and p of `solve_primal` it solves the dual problem.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        u: A Crouzeix-Raviart function.
        p: Its pressure, if it has one.
        lifting: In elasticity, the r_h of `lift_jumps`. Without it, the normal components jump.
    """
    data = data_of(problem)
    law, u, f_h = data.law, data.primal(u, "u"), data.loads(discrete=True).f
    strain = law.strain(u)
    stress = law.stiffness(strain)
    if data.discretisation.has_pressure:
        if p is None:
            raise InputError("This material's stress needs the pressure. Pass the p that solve_primal returns.")
        with_pressure = law.shear * strain - checked(data.domain, p, "p", ()) * ufl.Identity(data.dim)
        stress = ufl.conditional(
            cellwise(data.domain, data.discretisation.materials.has_pressure) > 0.5, with_pressure, stress
        )
    if lifting is not None:
        stress += ufl.grad(data.primal(lifting, "lifting"))
    return broken(data.domain, stress - ufl.outer(f_h, data.offset) / data.dim, 1, "stress")


def inverse_marini(
    problem: Problem, stress: Field, mean: Field, rotation: Field | None = None, lifting: Field | None = None
) -> Function:
    """The field mean + (C^-1 (Pi_h stress - grad_h r_h) + rotation) (x - x_T), from the parts of `solve_dual`.

    It is the whole discrete primal solution.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        stress: The discrete dual solution.
        mean: The cell means of the primal one.
        rotation: Its rotation on each cell, in elasticity alone.
        lifting: r_h, in elasticity alone.
    """
    data = data_of(problem)
    elastic = cell_means(data.domain, data.dual(stress, "stress"))
    if data.discretisation.symmetric:
        if rotation is None or lifting is None:
            raise InputError("An elastic stress does not fix the rotation. Pass solve_dual's rotation and lifting too.")
        elastic -= ufl.grad(data.primal(lifting, "lifting"))
    gradient = data.law.compliance(elastic)
    if data.discretisation.symmetric:
        gradient += data.dual(rotation, "rotation")
    return interpolate_cr(data.domain, data.primal(mean, "mean") + ufl.dot(gradient, data.offset))
