"""What a step's load cases, combinations and heat problems still ask for, each by itself and all together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hypercircle.adapt.hp import Errors
from hypercircle.adapt.rows import Row, case_rows, heat_rows
from hypercircle.adapt.settings import Settings
from hypercircle.adapt.stopping import Shortfalls, StoppingCriteria, gain_needed
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate
from hypercircle.model.quantities import has_no_value
from hypercircle.runtime.errors import about_heat, about_load_case

Name = TypeVar("Name")


@dataclass(frozen=True)
class Demand:
    """That of one load case, or of one heat problem."""

    criteria: StoppingCriteria
    certificate: Certificate
    shortfalls: Shortfalls
    pursued: Shortfalls  # those for which there is hope
    advice: list[str]
    lacks_a_value: bool  # at a point or a peak

    @property
    def is_open(self) -> bool:
        """Whether it asks for another step."""
        return bool(self.pursued) or not self.certificate.resolved


class Tolerances:
    """Those of one run, for all its load cases and heat problems."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._criteria = StoppingCriteria(problem, settings)
        self._of_heat = {
            name: StoppingCriteria(
                problem.heat[name], replace(settings, rtol=own.rtol, atol=own.atol), default_rtol=None
            )
            for name, own in problem.temperatures.items()
        }

    def are_met(self, row: Row) -> bool:
        largest = _largest_values(row)
        of_cases = [self._criteria.shortfalls(own, largest=largest) for own in case_rows(row).values()]
        of_heat = [self._of_heat[name].shortfalls(own) for name, own in heat_rows(row).items()]
        return not any(of_cases + of_heat)

    def demands(self, row: Row, certificate: Certificate, history: Sequence[Row]) -> list[Demand]:
        """Of the step with this `row`, which the `history` does not have yet. Collective."""
        largest = _largest_values(row)
        demands = []
        for name, rows in _histories(map(case_rows, (*history, row))).items():
            demand = _demand(self._criteria, rows, certificate.of_case(name), largest)
            demands.append(replace(demand, advice=[about_load_case(name, text) for text in demand.advice]))
        for heat, rows in _histories(map(heat_rows, (*history, row))).items():
            demand = _demand(self._of_heat[heat], rows, certificate.heat[heat], largest={})
            demands.append(replace(demand, advice=[about_heat(heat, text) for text in demand.advice]))
        return demands


class JointDemand:
    """The `demands` that are open, as one. If none is, the first stands for them. All of it is collective."""

    def __init__(self, demands: Sequence[Demand]) -> None:
        self._open = [demand for demand in demands if demand.is_open] or [demands[0]]
        self._by_errors = [each for each in self._open if each.criteria.goes_by_errors(each.certificate, each.pursued)]
        self._errors = [each.criteria.errors(each.certificate, each.pursued) for each in self._by_errors]

    @property
    def goes_by_errors(self) -> bool:
        """Whether the cells' errors have a say, beside what the points and peaks ask for."""
        return bool(self._by_errors)

    @property
    def is_smooth(self) -> bool:
        """Otherwise a solution without a bound, or data that no polynomial resolves, call for finer cells."""
        return all(each.pursued and each.certificate.resolved and each.certificate.energy for each in self._open)

    @cached_property
    def gain(self) -> float:
        """By what factor the pairs' errors must fall."""
        return max(gain_needed(each.certificate, each.pursued) for each in self._by_errors)

    @property
    def errors(self) -> Errors:
        return Errors(*np.sum(self._errors, axis=0))

    @property
    def errors_at_corners(self) -> np.ndarray:
        """[owned cell, corner]: the part of the fields' errors that is gap, by where in the cell it lies."""
        pairs = zip(self._errors, self._by_errors, strict=True)
        return np.sum([errors.of_fields[:, None] * each.certificate.gap_shares for errors, each in pairs], axis=0)

    @property
    def is_mostly_gap(self) -> np.ndarray:
        """[owned cell]. Otherwise most of its fields' error is the oscillation of the data."""
        return self.errors_at_corners.sum(axis=1) >= self.errors.of_fields / 2

    def parts(self) -> list[tuple[np.ndarray, float]]:
        """For each demand that goes by errors: its share of the `errors` on each cell, and its own `gain`."""
        total = self.errors.total
        pairs = zip(self._errors, self._by_errors, strict=True)
        return [
            (errors.total / np.where(total > 0, total, 1), gain_needed(each.certificate, each.pursued))
            for errors, each in pairs
        ]

    def for_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells that the points and peaks want split, and those that they want bisected."""
        split, bisected = np.any([each.criteria.for_points(each.certificate, each.pursued) for each in self._open], 0)
        return split, bisected


def _histories(steps: Iterable[Mapping[Name, Row]]) -> dict[Name, list[Row]]:
    """From each step's rows by name, each name's rows by step."""
    histories: dict[Name, list[Row]] = {}
    for rows in steps:
        for name, row in rows.items():
            histories.setdefault(name, []).append(row)
    return histories


def _demand(
    criteria: StoppingCriteria, rows: Sequence[Row], certificate: Certificate, largest: Mapping[str, float]
) -> Demand:
    """Of the last of these `rows`."""
    *history, row = rows
    shortfalls = criteria.shortfalls(row, certificate, largest)
    hopeless = criteria.hopeless(certificate, history)
    return Demand(
        criteria,
        certificate,
        shortfalls,
        pursued={quantity: size for quantity, size in shortfalls.items() if quantity not in hopeless},
        advice=criteria.advice(certificate, history, shortfalls, largest),
        lacks_a_value=any(map(has_no_value, row["quantities"].values())),
    )


def _largest_values(row: Row) -> dict[str, float]:
    """By quantity, the largest size that it surely has in any load case."""

    def least_size(entry: Mapping[str, Any]) -> float:
        return 0.0 if has_no_value(entry) else max(entry["lower"], -entry["upper"], 0.0)

    rows = case_rows(row).values()
    return {name: max(least_size(own["quantities"][name]) for own in rows) for name in row["quantities"]}
