"""The exterior facets' part of the duality products, with the springs' part of the gap. Adjoints' symbols bear a ~."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.projected_data import difference
from hypercircle.estimator.integrals import Integrals
from hypercircle.fem.rules import Rule
from hypercircle.pair.fields import Pair, spring_tractions

Entry = tuple[slice | np.ndarray, int, int]  # of a product: its facets, its load and its other pair


class _Traces(NamedTuple):
    """A pair on the exterior facets, as [facet, point, component]. Tractions hold the measure."""

    pair: Pair
    v: np.ndarray
    g: np.ndarray
    reactions: np.ndarray  # y n - g
    values: np.ndarray  # u_D
    missed: np.ndarray  # u_D - v, where that is prescribed


def facet_integrals(pairs: Sequence[Pair], load_count: int) -> Integrals:
    """On each exterior facet. The first of the `pairs` are those of so many loads."""
    spaces = pairs[0].spaces
    boundary = spaces.discretisation.boundary
    traces = [_traces(pair) for pair in pairs]
    result = Integrals.zeros(len(boundary.cells), load_count, len(pairs), spaces.dim)
    for (load, own), (place, other) in product(enumerate(traces[:load_count]), enumerate(traces)):
        entry = slice(None), load, place
        _add_work(result, entry, other, own.v)
        _add_work(result, entry, own, other.v)
        _add_reaction(result, entry, own, other)
        if boundary.has_springs:
            _add_springs(result, (boundary.sprung, load, place), own, other, is_adjoint=place >= load_count)
    return result


def _traces(pair: Pair) -> _Traces:
    rule = pair.spaces.facet_rule
    data = pair.data
    v = pair.primal.trace()
    values = rule.values(data.values.modes)
    return _Traces(
        pair,
        v,
        g=rule.values(data.g.modes),
        reactions=rule.values(difference(pair.dual.tractions, data.g.modes)),
        values=values,
        missed=values - v @ pair.spaces.discretisation.boundary.projectors,
    )


def _add_work(result: Integrals, entry: Entry, loaded: _Traces, v: np.ndarray) -> None:
    """<g, v>. The projection of g has the degree of v, so only the quadrature can have missed some of it."""
    rule = loaded.pair.spaces.facet_rule
    work = rule.products(loaded.g, v)
    result.loads[entry] += work
    result.magnitude[entry] += np.abs(work)
    result.estimated_remainder[entry] += loaded.pair.data.g.error * _size(rule, v)


def _add_reaction(result: Integrals, entry: Entry, own: _Traces, other: _Traces) -> None:
    """<y~ n - g~, u_D - v>. Its second term turns the <g~, v> of the loads into <g~, u_D>.

    The projection of u_D has at least the degree of y~ n, and of g~, which must be linear where values are prescribed.
    """
    rule = own.pair.spaces.facet_rule
    data = own.pair.data
    reaction_sizes = _size(rule, other.reactions)
    result.reaction[entry] += rule.products(other.reactions, own.missed)
    result.remainder[entry] += other.pair.data.g.remainder * (data.values.remainder + _size(rule, own.missed))
    result.estimated_remainder[entry] += reaction_sizes * (data.values.error + data.ambients.error)
    result.magnitude[entry] += reaction_sizes * _size(rule, own.values)


def _add_springs(result: Integrals, entry: Entry, own: _Traces, other: _Traces, is_adjoint: bool) -> None:
    """A spring's strain is v - a, for the ambient value a. Its mismatch is r = g - y n - K (v - a)."""
    spaces = own.pair.spaces
    rule = spaces.facet_rule
    rows, _, place = entry
    data, other_data = own.pair.data, other.pair.data
    pull = spring_tractions(spaces, data, own.v[rows])
    other_pull = spring_tractions(spaces, other_data, other.v[rows])
    other_ambient = rule.values(other_data.ambients.modes[rows])
    other_stretch = other.v[rows] - other_ambient
    result.stiffness[entry] = rule.products(pull, other_stretch)  # <K (v - a), v~ - a~>
    result.squared_norm[rows, place] = np.abs(rule.products(other_pull, other_stretch))
    result.magnitude[entry] += _size(rule, pull) * (_size(rule, other_stretch) + _size(rule, other_ambient))

    mismatch = own.pair.dual.spring_tractions - pull
    other_mismatch = other.pair.dual.spring_tractions - other_pull
    yielded = np.matvec(spaces.spring_compliances, other_mismatch)
    result.mismatch[entry] = rule.products(mismatch, yielded)  # <r, K^-1 r~>
    result.squared_gap[rows, place] = np.abs(rule.products(other_mismatch, yielded))

    # A quantity's a~ stands for a value: its reaction is -<y n, a~>, of which this is the given part.
    if is_adjoint:
        result.loads[entry] -= rule.products(own.g[rows], other_ambient)
    result.remainder[entry] += (data.ambients.remainder * other_data.g.remainder)[rows]
    result.remainder[entry] += (other_data.ambients.remainder * data.g.remainder)[rows]


def _size(rule: Rule, field: np.ndarray) -> np.ndarray:
    """The root mean square on each facet."""
    return np.sqrt(rule.products(field, field))
