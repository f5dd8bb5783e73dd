"""The exterior facets' part of the duality products, with the springs' part of the gap. Adjoints' symbols bear a ~."""

import numpy as np

from hypercircle.discretisation.projected_data import difference
from hypercircle.estimator.integrals import Integrals
from hypercircle.fem.rules import Rule
from hypercircle.pair.fields import Pair, spring_tractions


def facet_integrals(own: Pair, other: Pair) -> Integrals:
    """On each exterior facet, of the problem's `own` pair with the `other`."""
    nodes = own.spaces.nodes
    v = nodes.trace(own.primal.values)
    other_v = v if other is own else nodes.trace(other.primal.values)
    result = Integrals.zeros(len(v), own.spaces.dim)
    _add_work(result, other, v)
    _add_work(result, own, other_v)
    _add_reaction(result, own, other, v)
    if own.spaces.discretisation.boundary.has_springs:
        _add_springs(result, own, other, v, other_v)
    return result


def _add_work(result: Integrals, loaded: Pair, v: np.ndarray) -> None:
    """<g, v>. The projection of g has the degree of v, so only the quadrature can have missed some of it."""
    rule = loaded.spaces.facet_rule
    g = loaded.data.g
    work = rule.products(rule.values(g.modes), v)
    result.loads += work
    result.magnitude += np.abs(work)
    result.estimated_remainder += g.error * _size(rule, v)


def _add_reaction(result: Integrals, own: Pair, other: Pair, v: np.ndarray) -> None:
    """<y~ n - g~, u_D - v>. Its second term turns the <g~, v> of the loads into <g~, u_D>.

    The projection of u_D has at least the degree of y~ n, and of g~, which must be linear where values are prescribed.
    """
    rule = own.spaces.facet_rule
    data = own.data
    reactions = rule.values(difference(other.dual.tractions, other.data.g.modes))
    values = rule.values(data.values.modes)
    missed = values - v @ own.spaces.discretisation.boundary.projectors
    reaction_sizes = _size(rule, reactions)
    result.reaction += rule.products(reactions, missed)
    result.remainder += other.data.g.remainder * (data.values.remainder + _size(rule, missed))
    result.estimated_remainder += reaction_sizes * (data.values.error + data.ambients.error)
    result.magnitude += reaction_sizes * _size(rule, values)


def _add_springs(result: Integrals, own: Pair, other: Pair, v: np.ndarray, other_v: np.ndarray) -> None:
    """A spring's strain is v - a, for the ambient value a. Its mismatch is r = g - y n - K (v - a)."""
    spaces = own.spaces
    rule = spaces.facet_rule
    rows = spaces.discretisation.boundary.sprung
    pull = spring_tractions(spaces, own.data, v[rows])
    other_pull = spring_tractions(spaces, other.data, other_v[rows])
    other_ambient = rule.values(other.data.ambients.modes[rows])
    other_stretch = other_v[rows] - other_ambient
    result.stiffness[rows] = rule.products(pull, other_stretch)  # <K (v - a), v~ - a~>
    result.squared_norm[rows] = np.abs(rule.products(other_pull, other_stretch))
    result.magnitude[rows] += _size(rule, pull) * (_size(rule, other_stretch) + _size(rule, other_ambient))

    mismatch = own.dual.spring_tractions - pull
    other_mismatch = other.dual.spring_tractions - other_pull
    yielded = np.matvec(spaces.spring_compliances, other_mismatch)
    result.mismatch[rows] = rule.products(mismatch, yielded)  # <r, K^-1 r~>
    result.squared_gap[rows] = np.abs(rule.products(other_mismatch, yielded))

    # A quantity's a~ stands for a value: its reaction is -<y n, a~>, of which this is the given part.
    if other is not own:
        result.loads[rows] -= rule.products(rule.values(own.data.g.modes[rows]), other_ambient)
    result.remainder[rows] += (own.data.ambients.remainder * other.data.g.remainder)[rows]
    result.remainder[rows] += (other.data.ambients.remainder * own.data.g.remainder)[rows]


def _size(rule: Rule, field: np.ndarray) -> np.ndarray:
    """The root mean square on each facet."""
    return np.sqrt(rule.products(field, field))
