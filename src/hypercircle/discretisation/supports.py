"""The supports whose reactions can be told apart."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.model.conditions import Support
from hypercircle.model.loading import Loading
from hypercircle.model.selection import Labels, describe
from hypercircle.runtime.parallel import anywhere

# Of a sum of projectors, a smaller eigenvalue is round-off.
NO_HOLD = 1e-9


class SupportGroup(NamedTuple):
    names: tuple[str, ...]  # its selectors, in words
    labels: Labels


def support_groups(discretisation: Discretisation, loading: Loading) -> list[SupportGroup]:
    """Each support of the `loading`. Those that share a face count as one. Collective.

    So do those that touch and hold a direction in common, since how they share their reaction has no bound.
    """
    groups = [
        SupportGroup((describe(entry.selector),), labels)
        for entry, labels in zip(loading.conditions, loading.claims, strict=True)
        if isinstance(entry.stated, Support) and labels
    ]
    holds = [_holds(discretisation, group.labels) for group in groups]
    owners = list(range(len(groups)))
    for first, second in combinations(range(len(groups)), 2):
        if groups[first].labels & groups[second].labels or _touch(discretisation, holds[first], holds[second]):
            kept, merged = sorted((owners[first], owners[second]))
            owners = [kept if owner == merged else owner for owner in owners]
    members = [
        [group for group, own in zip(groups, owners, strict=True) if own == owner] for owner in sorted(set(owners))
    ]
    return [_merged(each) for each in members]


class _Holds(NamedTuple):
    vertices: np.ndarray
    sums: np.ndarray  # [vertex, component, component] of the projectors of its facets


def _holds(discretisation: Discretisation, labels: Labels) -> _Holds:
    boundary = discretisation.boundary
    rows = np.isin(boundary.labels, list(labels))
    vertices, places = np.unique(boundary.vertices[rows], return_inverse=True)
    sums = np.zeros((len(vertices), *boundary.projectors.shape[1:]))
    np.add.at(sums, places.reshape(-1, discretisation.dim), boundary.projectors[rows, None])
    return _Holds(vertices, sums)


def _touch(discretisation: Discretisation, first: _Holds, second: _Holds) -> bool:
    """Whether at some vertex the two hold fewer directions together than each by itself adds up to."""

    def ranks(sums: np.ndarray) -> np.ndarray:
        return (np.linalg.eigvalsh(sums) > NO_HOLD).sum(axis=1)

    _, in_first, in_second = np.intersect1d(first.vertices, second.vertices, return_indices=True)
    ours, theirs = first.sums[in_first], second.sums[in_second]
    return anywhere(discretisation.comm, ranks(ours + theirs) < ranks(ours) + ranks(theirs))


def _merged(groups: list[SupportGroup]) -> SupportGroup:
    names = dict.fromkeys(name for group in groups for name in group.names)
    return SupportGroup(tuple(names), frozenset().union(*(group.labels for group in groups)))
