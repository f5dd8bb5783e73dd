"""The pairs of a problem and of its adjoints."""

from dataclasses import dataclass

from hypercircle.methods.solution import Solution
from hypercircle.pair.fields import Pair
from hypercircle.pair.output import PairOutput
from hypercircle.runtime.errors import InputError, suggest

ESTIMATORS = ("certified", "averaging")


@dataclass
class Reconstruction(PairOutput):
    """Its fields are those of the pair (v, tau) that the bound is about."""

    solution: Solution
    method: str  # one of the `ESTIMATORS`
    pairs: list[Pair]  # the problem's, and then each quantity's adjoint's

    @property
    def pair(self) -> Pair:
        return self.pairs[0]


def check_estimator(estimator: str) -> None:
    if estimator not in ESTIMATORS:
        hint = suggest(str(estimator), ESTIMATORS)
        raise InputError(f'The estimator\'s method must be "certified" or "averaging", not {estimator!r}.{hint}')
