"""The pair of Gazca-Orozco and Kaltenbach: nodal averages in P1, and Marini's (1985) stress.

In elasticity that stress takes the lifting of the jumps.
"""

from dataclasses import replace

import numpy as np

from hypercircle.discretisation.discretisation import CellMaterials, Discretisation
from hypercircle.linalg.solver import Solver
from hypercircle.methods.crouzeix_raviart.construction import oswald_interpolant
from hypercircle.methods.crouzeix_raviart.displacements import Displacements
from hypercircle.methods.crouzeix_raviart.iterate import CrouzeixRaviartEquations, CrouzeixRaviartIterate
from hypercircle.methods.crouzeix_raviart.stresses import Stresses
from hypercircle.methods.crouzeix_raviart.system import CrouzeixRaviartSystem
from hypercircle.methods.crouzeix_raviart.tractions import cell_stress
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns
from hypercircle.model.materials import fluid
from hypercircle.pair.fields import Pair
from hypercircle.pair.spaces import Spaces

NO_BOUND = 'The "averaging" estimate is no bound for this equation, and can be too small. Use the method "certified".'


def averaged_pairs(spaces: Spaces, iterates: list[CrouzeixRaviartIterate], solver: Solver) -> list[Pair]:
    """Only a scalar's is admissible: this v does not keep volumes, and this tau is not symmetric. Collective."""
    discretisation = spaces.discretisation
    spaces = Spaces(spaces.project, spaces.batch_size, keeps_volume=False)
    displacements = Displacements(spaces)
    stresses = Stresses(spaces, admissible=False)
    all_moments = [iterate.moments for iterate in iterates]
    if discretisation.symmetric:
        all_moments = _lifted_moments(discretisation, iterates, solver)
    pairs: list[Pair] = []
    for iterate, moments in zip(iterates, all_moments, strict=True):
        v = oswald_interpolant(iterate, displacements, linear=True)
        unknowns = PairUnknowns(iterate, displacements, stresses, v, moments)
        pairs.append(unknowns.as_pair(objection=NO_BOUND if spaces.components > 1 else None))
    return pairs


def laplacian_of(discretisation: Discretisation) -> Discretisation:
    """That of (grad r, grad v) for vectors, with the same supports."""
    laws = [fluid(discretisation.dim, incompressible=False)]
    materials = CellMaterials(laws, np.zeros_like(discretisation.materials.of_cell))
    return Discretisation(discretisation.domain, materials, discretisation.boundary, symmetric=False)


def _lifted_moments(
    discretisation: Discretisation, iterates: list[CrouzeixRaviartIterate], solver: Solver
) -> list[np.ndarray]:
    """The lifting r has (grad r, grad v) = s(U, v), the load that the discrete stress leaves: a Laplace problem."""
    laplace = laplacian_of(discretisation)
    moments = []
    with CrouzeixRaviartSystem(laplace, solver) as system:
        for iterate in iterates:
            loads = iterate.loads
            stress = cell_stress(discretisation, loads, iterate.values, iterate.pressure)
            F = -stress if loads.mean_F is None else loads.mean_F - stress
            loads = replace(loads, mean_F=F, values=np.zeros_like(loads.values), strains=None, gravity=None)
            equations = CrouzeixRaviartEquations(laplace, loads)
            system.converge(equations, solver.rtol)
            moments.append(equations.repaired().moments)
    return moments
