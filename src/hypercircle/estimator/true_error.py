"""The error against a known solution, integrated from the fields."""

from typing import NamedTuple

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.fem.mappings import times, trace
from hypercircle.fem.rules import cell_rule
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.pair.fields import Pair, spring_tractions
from hypercircle.pair.spaces import Batch
from hypercircle.quadrature.integrand import finite_values
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_sum, together

# By dimension: by how much the rule exceeds the degree of the square of grad v.
RULE_DEGREE = {2: 8, 3: 6}


class SquaredErrors(NamedTuple):
    of_v: float  # |||u - v|||^2
    of_tau: float  # |||sigma - tau|||*^2
    of_iterate: float  # the first of these for the method's own solution, cell by cell
    of_pressure: float = 0.0  # in L2, of tau's


def true_error(reconstruction: Reconstruction) -> dict[str, float]:
    """The energy errors against the problem's `exact` solution. Collective.

    "total" is the pair's, "u" that of v alone, and "discrete" that of the method's own solution: the broken one of a
    Crouzeix-Raviart field, and else v's again. With an exact pressure, "pressure" is the L2 error of tau's.
    """
    problem = reconstruction.solution.problem
    if problem.exact_u is None:
        raise InputError("The true error needs a known solution. Give the problem exact=Exact(u).")
    exact_p = problem.exact_p if problem.shape else None
    gradient = problem.exact_u.gradient()
    spurious = reconstruction.spurious_stress
    with together(problem.domain.comm):
        parts = [
            _in_cells(reconstruction, each, gradient, exact_p, spurious) for each in reconstruction.pair.spaces.batches
        ]
        parts.append(_in_springs(reconstruction.pair, problem.exact_u))
    sums = SquaredErrors(*global_sum(problem.domain.comm, np.sum(parts, axis=0)).tolist())
    errors = {"total": (sums.of_v + sums.of_tau) ** 0.5, "u": sums.of_v**0.5, "discrete": sums.of_iterate**0.5}
    return errors if exact_p is None else {**errors, "pressure": sums.of_pressure**0.5}


def _in_cells(
    reconstruction: Reconstruction, batch: Batch, exact_gradient: Datum, exact_p: Datum | None, spurious: np.ndarray
) -> SquaredErrors:
    pair = reconstruction.pair
    spaces = pair.spaces
    material = batch.material
    rule = cell_rule(spaces.dim, RULE_DEGREE[spaces.dim] + 2 * (spaces.degree - 1), pair.is_split(batch))
    jacobians = batch.mapping.at(rule)
    places = batch.mapping.simplices.at(rule.points)

    def squared(error: np.ndarray) -> float:
        return float(jacobians.integrate(error, error).sum())

    gradient = finite_values(exact_gradient, places)
    strain = gradient.copy()
    for term in pair.data.source.strains:
        rows = term.covers(spaces.discretisation.domain.cell_labels[batch.cells])
        strain[rows] -= finite_values(term.datum, places[rows])
    problem = reconstruction.solution.problem
    for conducted in pair.data.source.conducted:
        exact = problem.heat[conducted.heat].exact_u
        if exact is not None and material.thermal_strain is not None:
            is_heated = conducted.acts_on(problem.domain.cell_labels[batch.cells])
            temperature = conducted.factor * (finite_values(exact, places[is_heated]) - conducted.reference)
            strain[is_heated] -= temperature * material.thermal_strain.ravel()
    tau = pair.dual.with_F(batch, rule, pair.dual.on(batch).at(jacobians))
    of_iterate = reconstruction.solution.superposed(lambda iterate: iterate.gradient(batch, jacobians))
    errors = SquaredErrors(
        of_v=squared(times(gradient - pair.primal.on(batch).gradient(jacobians), material.root_stiffness)),
        of_tau=squared(times(strain, material.root_stiffness) - times(tau, material.root_compliance)),
        of_iterate=squared(times(gradient - of_iterate, material.root_stiffness)),
    )
    if exact_p is None:
        return errors
    pressure = -trace(tau - spurious[batch.cells, None]) / spaces.dim
    return errors._replace(of_pressure=squared(finite_values(exact_p, places) - pressure))


def _in_springs(pair: Pair, exact_u: Datum) -> SquaredErrors:
    spaces = pair.spaces
    rule = spaces.facet_rule
    boundary = spaces.discretisation.boundary
    rows = boundary.sprung
    if not len(rows):
        return SquaredErrors(0.0, 0.0, 0.0)
    u = finite_values(exact_u, spaces.project.facets[rows].at(rule.points))
    stretch = u - spaces.nodes.trace(pair.primal.values, rows)
    traction = pair.dual.spring_tractions - spring_tractions(spaces, pair.data, u)
    of_v = rule.products(stretch, np.matvec(spaces.springs, stretch)) @ boundary.owned[rows]
    of_tau = rule.products(traction, np.matvec(spaces.spring_compliances, traction)) @ boundary.owned[rows]
    return SquaredErrors(of_v, of_tau, of_iterate=of_v)
