"""Two Laplace problems in the Crouzeix-Raviart space: the Helmholtz decomposition and the lifting of the jumps."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl
from dolfinx.fem import Function

from hypercircle.discretisation.problem import Problem
from hypercircle.paper.assembly import DIRECT, solve
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.fields import Field, broken, space
from hypercircle.paper.interpolation import cell_means
from hypercircle.runtime.errors import InputError


def helmholtz(problem: Problem, field: Field) -> tuple[Function, Function]:
    """The orthogonal parts (tau, v) of Pi_h `field` = tau + grad_h v, for the `problem`'s boundaries.

    tau is in RT0, free of divergence and of flux through the Neumann boundary. v has zero Dirichlet means.
    """
    data = data_of(problem)
    means = cell_means(data.domain, data.dual(field, "The field"))
    potential = _potential(data, lambda v: ufl.inner(means, ufl.grad(v)) * data.dx, DIRECT)
    return broken(data.domain, means - ufl.grad(potential), 1, "stress"), potential


def lift_jumps(problem: Problem, u: Field, rtol: float | None = None) -> Function:
    """The lifting r_h of elasticity, with (grad_h r_h, grad_h v) = s_h(u, v) for all v with zero Dirichlet means.

    Args:
        problem: An `Elasticity`.
        u: The Crouzeix-Raviart function whose jumps are lifted.
        rtol: With one, r_h is the iterate of multigrid CG at that relative residual. Otherwise it is exact.
    """
    data = data_of(problem)
    if not data.discretisation.symmetric:
        raise InputError("Only elasticity penalises jumps. For Poisson and Stokes, call marini without a lifting.")
    if rtol is not None and not (isinstance(rtol, Real) and 0 < rtol < 1):
        raise InputError(f"rtol must lie between 0 and 1, not at {rtol!r}. Leave it out for the exact lifting.")
    u = data.primal(u, "u")
    inexact = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": rtol, "ksp_max_it": 500}
    return _potential(data, lambda v: data.stabilisation(u, v), DIRECT if rtol is None else inexact)


def _potential(data: Data, load: Callable[[Field], ufl.Form], options: dict[str, Any]) -> Function:
    V = space(data.domain, "CR", 1, data.shape)
    r, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(ufl.inner(ufl.grad(r), ufl.grad(v)) * data.dx - load(v), data.dirichlet_dofs(V), options)
