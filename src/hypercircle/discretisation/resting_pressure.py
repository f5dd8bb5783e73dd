"""Moves the pressure of the body at rest, p = p_0 + f . (x - centre), from the other loads into F.

As (-p I, grad w) = (grad p, w) - <p n, w>, the load stays the same. On curved tetrahedra y holds no uniform pressure
exactly, so the atmosphere or the weight of water would swamp a slow flow's gap. But tau = y + F holds it, and the gap
does not see it there. All of it is collective.
"""

from dataclasses import replace

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.expressions import terms
from hypercircle.expressions.datum import Datum
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.model.selection import Labels
from hypercircle.runtime.parallel import anywhere, global_max, global_sum

NAME = "The pressure at rest"


def with_resting_pressure_in_F(discretisation: Discretisation, source: ProblemData) -> ProblemData:
    dim = discretisation.dim
    weight = _uniform_weight(discretisation, source)
    if not (source.pressures or weight.any()):
        return source
    pressure = terms.constant(_ambient_pressure(discretisation, source, weight))
    for axis, centre in enumerate(discretisation.geometry.centre):
        pressure += terms.constant(weight[axis]) * (terms.coordinate(axis) - terms.constant(centre))
    stress = Datum([[-pressure if i == j else 0 for j in range(dim)] for i in range(dim)], (dim, dim), dim, NAME)
    in_cells = Term(_all_of(discretisation, discretisation.domain.cell_labels), stress)
    return replace(
        source,
        f=() if weight.any() else source.f,
        F=(*source.F, in_cells),
        pressures=_less(discretisation, source.pressures, pressure),
    )


def _uniform_weight(discretisation: Discretisation, source: ProblemData) -> np.ndarray:
    """The f of a supported fluid, if it is the same everywhere. Otherwise zero."""
    nothing = np.zeros(discretisation.dim)
    if discretisation.symmetric or len(source.f) != 1 or discretisation.free_motions.exist:
        return nothing
    (term,) = source.f
    is_spared = ~np.isin(discretisation.domain.cell_labels, list(term.labels))
    if term.datum.degree != 0 or anywhere(discretisation.comm, is_spared):
        return nothing
    return term.datum(discretisation.geometry.centre)


def _ambient_pressure(discretisation: Discretisation, source: ProblemData, weight: np.ndarray) -> float:
    """p_0, such that p has the openings' mean pressure. To nine digits, so that it does not depend on the ranks."""
    boundary = discretisation.boundary
    areas = boundary.areas * boundary.owned * (boundary.openings > 0)
    centres = boundary.points.mean(axis=1)
    pressures = -(centres - discretisation.geometry.centre) @ weight
    for term in source.pressures:
        rows = term.covers(boundary.labels)
        pressures[rows] += np.nan_to_num(term.datum(centres[rows]), posinf=0, neginf=0)
    force, area = global_sum(discretisation.comm, [pressures @ areas, areas.sum()])
    return float(f"{force / area:.8e}") if area else 0.0


def _less(discretisation: Discretisation, pressures: tuple[Term, ...], resting: terms.Term) -> tuple[Term, ...]:
    """The two cancel within one datum. Apart, each would leave a remainder of its own size."""
    dim = discretisation.dim
    left = _all_of(discretisation, discretisation.boundary.labels)
    differences = []
    for term in pressures:
        difference = Datum(term.datum.as_term() - resting, (), dim, term.datum.name)
        differences += [Term(term.labels & left, difference), replace(term, labels=term.labels - left)]
        left -= term.labels
    return *differences, Term(left, Datum(-resting, (), dim, NAME))


def _all_of(discretisation: Discretisation, labels: np.ndarray) -> Labels:
    """They include these `labels` of every rank."""
    return frozenset(range(1 + int(global_max(discretisation.comm, labels))))
