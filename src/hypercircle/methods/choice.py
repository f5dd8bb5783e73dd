"""The one place that chooses between the methods."""

from hypercircle.degrees import DEGREES, ON_CHORDS, Degree
from hypercircle.discretisation.problem import Problem
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.methods.crouzeix_raviart.operator import CrouzeixRaviartOperator
from hypercircle.methods.galerkin.operator import GalerkinOperator
from hypercircle.methods.operator import Operator
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_max

# An estimate at a point sums products of the cells' own gaps. A solver's error that is small beside the whole gap can
# still be most of those: where the problem's gap is small the adjoint's is large, and the other way round.
STRICTNESS_AT_POINTS = 20.0
# By dimension and by trial, that will do while the mean cell has up to so many times the volume of the smallest.
HARMLESS_GRADING = {2: 1.0, 3: 3e4}


def operator_for(
    problem: Problem, degree: int = 2, solver: Solver | None = None, estimator: str = "certified"
) -> Operator:
    """The cheapest operator of the `problem`'s model for the `estimator`'s pairs of this `degree`. Collective."""
    if estimator == "certified" and not is_crouzeix_raviart(problem, degree):
        return galerkin_operator(problem, DEGREES[degree], solver)
    return crouzeix_raviart_operator(problem, solver)


def crouzeix_raviart_operator(problem: Problem, solver: Solver | None = None) -> Operator:
    """The same for Crouzeix-Raviart, even on the chords of curved cells. Collective."""
    if obstacle := beyond_crouzeix_raviart(problem):
        raise InputError(
            f'The method "averaging" takes no {obstacle}, since it rests on a Crouzeix-Raviart solution. '
            'Set the estimator\'s method to "certified", which is the default.'
        )
    return CrouzeixRaviartOperator(problem.model, solver or Solver())


def galerkin_operator(problem: Problem, degree: Degree, solver: Solver | None = None) -> Operator:
    """The same for the best pair, even where Crouzeix-Raviart would be cheaper. Collective."""
    return GalerkinOperator(problem.model, degree, solver or Solver(), _strictness(problem))


def heat_operator(solid: Problem, name: str, of_solid: Operator) -> Operator:
    """For the `solid`'s heat problem with this `name`. It has the same cells, and so the same degree. Collective."""
    heat = solid.heat[name]
    solver = solid.temperatures[name].solver
    require_solver(solver)
    strictness = max(_strictness(solid), _strictness(heat))
    return GalerkinOperator(heat.model, of_solid.spaces.project.degree, solver or of_solid.solver, strictness)


def is_crouzeix_raviart(problem: Problem, degree: int) -> bool:
    """Whether the certified pair of this `degree` comes from a Crouzeix-Raviart solution."""
    return degree == ON_CHORDS.fields and problem.domain.curved is None and not beyond_crouzeix_raviart(problem)


def beyond_crouzeix_raviart(problem: Problem) -> str | None:
    """In words, the first thing of the problem's that the method does not take."""
    data = problem.loading.whole
    adjoints = problem.adjoint_sources.values()
    features = {
        "`roller`": data.rollers,
        "spring" if problem.is_vector else "film": data.springs,
        "`temperature`": data.strains or data.conducted,
        "points or peaks": problem.point_quantities,
        "load cases": problem.loading.names,
        "torque on a moving wall": any(any(adjoint.constants) for adjoint in adjoints),
        "force between regions": any(adjoint.joints for adjoint in adjoints),
        "anisotropic solid": problem.is_symmetric and not all(law.is_isotropic for law in problem.materials),
    }
    return next((words for words, is_used in features.items() if is_used), None)


def _strictness(problem: Problem) -> float:
    """The more the mesh is graded, the less the energy norm sees of an error in its smallest cells. Collective."""
    if not problem.point_quantities:
        return 1.0
    topology = problem.domain.topology
    volumes = problem.domain.geometry.volumes
    mean = topology.integrate(volumes) / topology.cells.index_map.size_global
    grading = global_max(topology.comm, mean / volumes) / HARMLESS_GRADING[topology.dim]
    return STRICTNESS_AT_POINTS * max(grading, 1.0) ** 0.5
