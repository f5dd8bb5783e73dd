"""The solutions of the discrete dual problems. They take nothing from the primal solution."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.fem import Function
from ufl import grad, inner

from hypercircle.discretisation.problem import Problem
from hypercircle.fem.functions import function_from
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.paper.assembly import integrate, solve
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.energies import dual_energy, stabilisation
from hypercircle.paper.fields import cellwise, on_cells, space
from hypercircle.paper.hybridisation import solve_by_hybridisation
from hypercircle.paper.interpolation import from_rows
from hypercircle.paper.mixed import held_at_zero, known_part, mixed_form, mixed_space
from hypercircle.paper.primal import inverse_marini


class DualParts(NamedTuple):
    stress: Function  # in F_h + RT0
    mean: Function  # the multiplier of equilibrium, which is Pi_h of the primal solution
    rotation: Function | None  # in elasticity: the skew part of that solution's gradient
    lifting: Function | None  # in elasticity: r_h
    energy: float  # the maximum of the dual energy


class DualSolution(DualParts):
    """The `iterations` are not among its five items, which programs unpack."""

    iterations: int = 0  # of the Krylov method, or none for a factorisation of the mixed system


def solve_dual(problem: Problem, solver: Solver | None = None) -> DualSolution:
    """Maximise D_h over the tau in F_h + RT0 that balance f_h and g_h.

    In elasticity it is Pi_h tau - grad_h r_h that must be symmetric, so the lifting is an unknown too.
    The pressure of an enclosed incompressible part has mean zero.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        solver: By default, a small system is factorised, and a large one iterated to a relative residual of 1e-10.
    """
    data = data_of(problem)
    require_solver(solver)
    solver = solver or Solver()
    W = mixed_space(data)
    known = known_part(data)
    if solver.for_crouzeix_raviart(data.dim, problem.dofs).is_direct:
        mixed = solve(mixed_form(data, ufl.TrialFunction(W), known, anchored=True), held_at_zero(data, W))
        iterations = 0
    else:
        mixed, iterations = solve_by_hybridisation(data, W, known, solver)
    solution = _from_mixed(problem, data, mixed, known)
    solution.iterations = iterations
    return solution


def _from_mixed(problem: Problem, data: Data, mixed: Function, known: Function) -> DualSolution:
    domain = data.domain
    discretisation = data.discretisation
    rows = discretisation.components
    parts = [part.collapse() for part in mixed.split()]
    stress = from_rows(domain, parts[:rows], data.stress_shape)
    mean = function_from(space(domain, "DG", 0, data.shape), on_cells(parts[rows]), "mean")
    stress.x.array[:] += known.x.array
    _add_cellwise(stress, on_cells(data.loads(discrete=True).F))
    if discretisation.has_pressure:
        traces = on_cells(stress)[:, :, :: data.dim + 1].mean(axis=(1, 2))
        level = discretisation.pressure_modes.mean_where_sealed(traces * discretisation.geometry.volumes)
        _add_cellwise(stress, -level[:, None, None] * np.eye(data.dim).ravel())
    energy = dual_energy(problem, stress, discrete=True)
    if not discretisation.symmetric:
        return DualSolution(stress, mean, None, None, energy)
    gradients = on_cells(parts[-2]).reshape(-1, data.dim, data.dim)
    lifting = function_from(space(domain, "CR", 1, data.shape), on_cells(parts[-1]), "lifting")
    rotation = cellwise(domain, (gradients - gradients.swapaxes(1, 2)) / 2, "rotation")
    U = inverse_marini(problem, stress, mean, rotation, lifting)
    # The compliance acts on the stress less grad_h r_h, and the jumps' tractions have an energy of their own.
    lifted = inner(data.law.compliance(stress - grad(lifting) / 2) - grad(U), grad(lifting))
    energy += integrate(domain, lifted * data.dx)[0] + stabilisation(problem, U) / 2
    return DualSolution(stress, mean, rotation, lifting, energy)


def _add_cellwise(stress: Function, values: np.ndarray) -> None:
    dofmap = stress.function_space.dofmap
    stress.x.array.reshape(-1, dofmap.bs)[dofmap.list] += values
