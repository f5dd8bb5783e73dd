"""Load cases and their combinations, as sums of the elementary loads, which alone are solved for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hypercircle.model.conditions import plain_name
from hypercircle.model.numbers import finite
from hypercircle.model.problem_data import ProblemData
from hypercircle.model.selection import pairs_of
from hypercircle.runtime.errors import InputError, require_type, suggest

Factors = dict[str, float]  # by load case


@dataclass(frozen=True, eq=False)
class LoadCase:
    """A load case or a combination. It is stated on labels, so it stays the same as the mesh is refined."""

    name: str | None  # None where no load names a case
    elementary: Sequence[ProblemData]
    factors: np.ndarray  # of each of those

    @cached_property
    def source(self) -> ProblemData:
        """All its data together."""
        return superposed_sources(self.elementary, self.factors)


def superposed_sources(sources: Sequence[ProblemData], factors: np.ndarray) -> ProblemData:
    return sum((source.times(factor) for source, factor in zip(sources, factors, strict=True) if factor), ProblemData())


def case_names(mentioned: Sequence[str], order: Any) -> list[str]:
    """Each of the `mentioned` names once, in the user's `order` if there is one."""
    spellings: dict[str, str] = {}
    for name in mentioned:
        spellings.setdefault(plain_name(name), name.strip())
    if order is None:
        return list(spellings.values())
    require_type(order, list | tuple, "load_cases", "a list of their names")
    if sorted(map(plain_name, order)) != sorted(spellings):
        raise InputError(f"load_cases must list each case once. {_known(list(spellings.values()))}")
    return [name.strip() for name in order]


def combinations_of(given: Any, cases: Sequence[str]) -> dict[str, Factors]:
    """The user's combinations, checked, and with the `cases`' own spellings."""
    combinations: dict[str, Factors] = {}
    for name, factors in pairs_of(given, "combinations"):
        if plain_name(name) in map(plain_name, (*cases, *combinations)):
            raise InputError(f'The combination "{name}" has the name of a load case or of another one. Rename it.')
        combinations[name.strip()] = _factors(f'The combination "{name}"', factors, cases)
    return combinations


def _factors(subject: str, given: Any, cases: Sequence[str]) -> Factors:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{subject} needs a factor for at least one load case. {_known(cases)}")
    spellings = {plain_name(name): name for name in cases}
    factors: Factors = {}
    for name, factor in given.items():
        case = spellings.get(plain_name(name))
        if case is None:
            raise InputError(f'{subject} names "{name}", which is no load case.{suggest(name, cases)} {_known(cases)}')
        if case in factors:
            raise InputError(f'{subject} has two factors for "{case}". Remove one.')
        factors[case] = finite(f'{subject}: the factor of "{name}"', factor)
    return factors


def _known(cases: Sequence[str]) -> str:
    if not cases:
        return "There is none: give a load its `load_case`."
    return "The load cases are " + ", ".join(f'"{name}"' for name in cases) + "."
