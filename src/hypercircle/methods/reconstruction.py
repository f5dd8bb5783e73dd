"""The pairs of a problem and of its adjoints."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hypercircle.methods.solution import Solution
from hypercircle.model.load_case import LoadCase
from hypercircle.pair.fields import Pair
from hypercircle.pair.output import PairOutput
from hypercircle.pair.superposition import superposed_pair, weighted_sum
from hypercircle.runtime.errors import InputError, suggest

ESTIMATORS = ("certified", "averaging")


@dataclass
class Reconstruction(PairOutput):
    """Its fields are those of the pair (v, tau) that the bound is about."""

    solution: Solution
    method: str  # one of the `ESTIMATORS`
    pairs: list[Pair]  # the elementary loads', and then each quantity's adjoint's
    heat: dict[str, "Reconstruction"] = field(default_factory=dict)  # of the problem's heat problems

    @cached_property
    def pair(self) -> Pair:
        """That of the problem's load case."""
        problem = self.solution.problem
        return superposed_pair(self.pairs[: problem.load_count], problem.load_case.factors)

    @property
    def stress_modes(self) -> np.ndarray:
        """Each load's are found once, for all load cases."""
        return weighted_sum(self.pairs, self.solution.problem.load_case.factors, lambda pair: pair.dual.modes)

    def in_case(self, load_case: LoadCase) -> "Reconstruction":
        """The same pairs, with the fields of another of the problem's load cases."""
        if load_case is self.solution.problem.load_case:
            return self
        return replace(self, solution=replace(self.solution, problem=self.solution.problem.in_case(load_case)))


def check_estimator(estimator: str) -> None:
    if estimator not in ESTIMATORS:
        hint = suggest(str(estimator), ESTIMATORS)
        raise InputError(f'The estimator\'s method must be "certified" or "averaging", not {estimator!r}.{hint}')
