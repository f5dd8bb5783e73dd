"""The sum of c_i times the pair of each load i. It is admissible for the same sum of their data. None is collective.

Each function takes the factors c_i, and gives back the very thing that it got if one is 1 and the others are 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData, add, zero
from hypercircle.model.load_case import superposed_sources
from hypercircle.pair.fields import Pair, PrimalField
from hypercircle.quadrature.projected import ModalProjection


def superposed_pair(pairs: Sequence[Pair], factors: np.ndarray) -> Pair:
    """Of pairs that one operator has made, with one basis for their stresses."""
    if (only := only_load(factors)) is not None:
        return pairs[only]
    primal = superposed_primal([pair.primal for pair in pairs], factors)
    duals = [pair.dual for pair in pairs]
    arrays = {name: weighted_sum(duals, factors, attrgetter(name)) for name in ("coefficients", "tractions", "f", "g")}
    dual = replace(duals[0], data=primal.data, **arrays)
    return replace(pairs[0], primal=primal, dual=dual, iterations=max(pair.iterations for pair in pairs))


def superposed_primal(primals: Sequence[PrimalField], factors: np.ndarray) -> PrimalField:
    if (only := only_load(factors)) is not None:
        return primals[only]
    names = "values", "pressure", "varying_pressure"
    arrays = {name: weighted_sum(primals, factors, attrgetter(name)) for name in names}
    return replace(primals[0], data=_superposed_data([primal.data for primal in primals], factors), **arrays)


def only_load(factors: np.ndarray) -> int | None:
    """The place of the one load that these factors leave, if they leave it as it is."""
    used = np.flatnonzero(factors)
    return int(used[0]) if len(used) == 1 and factors[used[0]] == 1 else None


def weighted_sum(items: Sequence[Any], factors: np.ndarray, array_of: Callable[[Any], np.ndarray]) -> Any:
    """Of the first of the `items`, as many as there are `factors`."""
    return sum(factor * array_of(item) for item, factor in zip(items, factors, strict=False))


def _superposed_data(data: Sequence[ProjectedData], factors: np.ndarray) -> ProjectedData:
    def summed(kind: str) -> Any:
        return _superposed_projection([getattr(each, kind) for each in data], factors)

    heated = [factor * each.conducted for each, factor in zip(data, factors, strict=True) if each.conducted is not None]
    return ProjectedData(
        source=superposed_sources([each.source for each in data], factors),
        f=summed("f"),
        F=summed("F"),
        strains=summed("strains"),
        g=summed("g"),
        values=summed("values"),
        ambients=summed("ambients"),
        value_scale=float(np.abs(factors) @ [each.value_scale for each in data]),
        conducted=np.sum(heated, axis=0) if heated else None,
    )


def _superposed_projection(parts: Sequence[ModalProjection | None], factors: np.ndarray) -> ModalProjection | None:
    total = None
    for part, factor in zip(parts, factors, strict=True):
        if part is not None:
            total = total or zero(len(part.modes), part.modes.shape[2])
            add(total, slice(None), part.rescaled(factor * part.modes, abs(factor)))
    return total
