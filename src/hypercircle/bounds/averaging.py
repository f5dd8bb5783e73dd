"""The paper's pair: nodal averages in P1, and Marini's stress, in elasticity with the lifting of the jumps."""

from dataclasses import replace

import numpy as np

from hypercircle.bounds.displacements import Displacements
from hypercircle.bounds.pair import Pair, average
from hypercircle.bounds.prescribed import Prescribed
from hypercircle.bounds.stresses import Stresses
from hypercircle.discrete.iterate import Iterate
from hypercircle.discrete.solution import Solution
from hypercircle.discrete.system import System
from hypercircle.discrete.tractions import cell_stress
from hypercircle.problems.body import Body
from hypercircle.problems.materials import fluid
from hypercircle.problems.sampling import Projection


def averaged_pairs(solution: Solution) -> list[Pair]:
    """Collective."""
    body, iterates = solution.problem.body, solution.iterates
    space, stresses = Displacements(body, corrected=False), Stresses(body, admissible=False)
    all_moments = _lifted_moments(solution) if body.symmetric else [iterate.moments for iterate in iterates]
    pairs = []
    for iterate, moments in zip(iterates, all_moments, strict=True):
        prescribed = Prescribed(space, iterate.loading)
        pairs.append(
            Pair(iterate, space, stresses, prescribed, average(iterate, space, prescribed, linear=True), moments)
        )
    return pairs


def _lifted_moments(solution: Solution) -> list[np.ndarray]:
    """The lifting r has (grad r, grad v) = s(U, v), the load that the discrete stress leaves: a Laplace problem."""
    body = solution.problem.body
    laplace = [fluid(body.dim, incompressible=False)]
    lifted = Body(body.domain, laplace, np.zeros_like(body.material_of_cell), body.rim, symmetric=False)
    moments = []
    with System(lifted, solution.system.solver) as system:
        for iterate in solution.iterates:
            loading = iterate.loading
            F = loading.F or Projection.zero(len(body.stiff), body.dim + 1, body.dim**2)
            F = replace(F, nodal=F.nodal - cell_stress(body, loading, iterate.values, iterate.pressure)[:, None])
            values = replace(loading.values, nodal=np.zeros_like(loading.values.nodal))
            lifting = Iterate(lifted, replace(loading, F=F, values=values, strains=None, gravity=None))
            lifting.converge(system, solution.system.solver.rtol)
            moments.append(lifting.moments)
    return moments
