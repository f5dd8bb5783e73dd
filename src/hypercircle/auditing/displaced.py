"""Finds out whether a result's points are at x or, as Elmer writes them, at x + u. Every function is collective.

No file says which. But a solver's solution satisfies its discrete equations on the part's own shape, and misses them on
the other by about as much as the part is strained. If the case has a mesh, its bounding box may tell too.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hypercircle.auditing.enclosure import misfit_of
from hypercircle.auditing.given import GivenSolution
from hypercircle.auditing.result_files import ResultFile
from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.domain import Domain
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import global_sum

# All three are misfits, as `misfit_of` measures them.
EXACT_FIT = 1e-9  # leaves no room for a better one
FAIR_FIT = 1e-2  # speaks for the undisplaced shape, where the other one does not even suit the case
CLEARLY_BETTER = 0.1  # the undisplaced shape's over the other one's
SAME_BOX = 1e-2  # the same for the distance of their bounding boxes from that of the case's mesh


@dataclass(frozen=True)
class Reading:
    """The case's problem on one of the two shapes, and the solution there."""

    problem: Problem
    given: GivenSolution
    is_displaced: bool  # whether the file's points were taken for x + u


@dataclass(frozen=True)
class _Trial:
    """One reading or its refusal. Its warnings are held back until it is chosen."""

    outcome: Reading | InputError
    misfit: float
    warned: list[warnings.WarningMessage]


def reading_of(result: ResultFile, build: Callable[[Domain], Problem], is_displaced: bool) -> Reading:
    domain, given = result.placed(is_displaced)
    return Reading(build(domain), given, is_displaced)


def likelier_reading(result: ResultFile, build: Callable[[Domain], Problem], model: Domain | None) -> Reading:
    """The points are taken as they are written, unless the other shape is clearly the case's `model`, or suits it."""
    chosen = _likelier_trial(result, build, model)
    for each in chosen.warned:
        warnings.warn(each.message, stacklevel=2)
    if isinstance(chosen.outcome, InputError):
        raise chosen.outcome
    if chosen.outcome.is_displaced:
        warnings.warn(
            f"{result.path} has its points at x + u, since it fits the case on that reading alone. "
            "The displacement is subtracted from them. To take them as they are, add --no-displaced.",
            HypercircleWarning,
            stacklevel=2,
        )
    return chosen.outcome


def _likelier_trial(result: ResultFile, build: Callable[[Domain], Problem], model: Domain | None) -> _Trial:
    if model is not None and _box_miss(result, model, True) < SAME_BOX * _box_miss(result, model, False):
        return _try(result, build, is_displaced=True)
    as_written = _try(result, build, is_displaced=False)
    if as_written.misfit > EXACT_FIT:
        moved_back = _try(result, build, is_displaced=True)
        limit = FAIR_FIT if isinstance(as_written.outcome, InputError) else CLEARLY_BETTER * as_written.misfit
        if moved_back.misfit < limit:
            return moved_back
    return as_written


def _box_miss(result: ResultFile, model: Domain, is_displaced: bool) -> float:
    """How far the bounding box of the result's points is from the model's."""
    dim = min(model.dim, result.contents.dim)
    points = result.contents.points[:, :dim] - is_displaced * result.values[:, :dim]
    lower = global_sum(result.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    upper = global_sum(result.comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    return float(np.abs([lower - model.geometry.lower[:dim], upper - model.geometry.upper[:dim]]).max())


def _try(result: ResultFile, build: Callable[[Domain], Problem], is_displaced: bool) -> _Trial:
    with warnings.catch_warnings(record=True) as warned:
        try:
            reading = reading_of(result, build, is_displaced)
            return _Trial(reading, misfit_of(reading.problem, reading.given), warned)
        except InputError as refusal:
            return _Trial(refusal, math.inf, warned)
