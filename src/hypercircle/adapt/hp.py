"""Chooses between more layers, a higher degree and finer cells, by what each is likely to gain and to cost.

All of this is a forecast from the last step's indicators, with figures found by trial. None of it enters the bound.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hypercircle.adapt.depths import InnermostCells
from hypercircle.degrees import DEGREES, HIGHEST, USUAL
from hypercircle.discretisation.model import Model
from hypercircle.mesh.geometry import FLAT_ASPECT_RATIO
from hypercircle.runtime.parallel import global_max, global_sum

# The forecast aims this much below the tolerance, since a near miss costs a whole step.
MARGIN = 1.1
# It looks no further than an error that is so many times smaller.
FURTHEST = 30.0
# Up to this multiple of the squared error that is aimed at, a new degree or new layers get their chance alone.
NEAR_MISS = 2.0
# The innermost cells keep this share of the next step's squared error.
INNERMOST_SHARE = 0.25
# At the usual degree, new layers hold this share of the squared error of the cells that they replace.
LEFT_IN_LAYERS = 0.07
# One degree more divides the error by these: that of innermost cells, that in the other layers, and that elsewhere.
GAIN_INNERMOST = 1.3
GAIN_IN_LAYERS = 2.2
GAIN_ELSEWHERE = 3.3
# The bending of a thin part gains more, since a low degree locks.
GAIN_IF_FLAT = 8.0
# Beyond this degree, the error in curved layers falls only with shorter cells along the edge.
USEFUL_IN_CURVED_LAYERS = 4
# In 3D, the error in layers falls like this power of the cells, whatever the degree: an edge's ends are singular too.
RATE_IN_LAYERS = 0.6
# New cells cost so many times their own work: Plaza's rule splits more than are marked, and it takes several steps.
COST_OF_GROWTH = 3.0
# Splitting a cell takes about this share off its squared error.
GAIN_OF_SPLITTING = 0.8
# The squared errors that new cells may share, over the largest of now. The goal is interpolated between them.
TRIAL_ERRORS = np.geomspace(1, 1e-10, 31)


class Errors(NamedTuple):
    """Squared, on the owned cells."""

    of_fields: np.ndarray
    of_shape: np.ndarray  # no degree and no layer lowers these

    @property
    def total(self) -> np.ndarray:
        return self.of_fields + self.of_shape


class Choice(NamedTuple):
    degree: int
    depths: np.ndarray | None  # [base cell, corner], if the mesh may have layers
    left: np.ndarray  # [owned cell]: the squared error that these two leave to each cell in its place
    share: float  # of those, which the cells to refine should hold. It may be zero.


class Limits(NamedTuple):
    degrees: range  # to choose from. The first is the last step's.
    unknowns: float
    share: float  # of the squared error, in the cells that one step refines


class Cost(NamedTuple):
    """Of reaching the goal at one degree. These compare in their order."""

    next_step_is_too_large: bool
    last_step_is_too_large: bool
    work: float


class Forecast:
    """Of the ways to an error that is `gain` times smaller. All of it is collective.

    The squared error has two parts: that of the innermost cells, which layers lower, and the *rest*.

    Args:
        model: The last step's.
        errors: On its mesh.
        innermost: Its cells at the singular edges, if those may get layers.
        gain: What the tolerances ask for.
        limits: What the settings allow.
    """

    def __init__(
        self, model: Model, errors: Errors, innermost: InnermostCells | None, gain: float, limits: Limits
    ) -> None:
        self._model = model
        self._comm = comm = model.domain.comm
        self._innermost = innermost
        self._limits = limits
        self._of_shape = errors.of_shape
        self._rest = errors.of_fields
        self._in_layers = np.zeros(len(self._rest), dtype=bool)
        of_innermost = 0.0
        if innermost:
            left_in_layers = LEFT_IN_LAYERS * (GAIN_INNERMOST / GAIN_IN_LAYERS) ** (2 * (limits.degrees[0] - USUAL))
            self._rest = errors.of_fields - (1 - left_in_layers) * innermost.errors
            self._in_layers = innermost.near
            of_innermost = global_sum(comm, innermost.errors.sum())
        goal = global_sum(comm, errors.total.sum()) / min(MARGIN * gain, FURTHEST) ** 2
        self._needs_layers = of_innermost > goal
        self._goal_of_rest = goal - min(INNERMOST_SHARE * goal, of_innermost)
        is_flat = model.domain.geometry.aspect_ratios[: len(self._rest)] > FLAT_ASPECT_RATIO
        self._gains = np.select([self._in_layers, is_flat], [GAIN_IN_LAYERS, GAIN_IF_FLAT], GAIN_ELSEWHERE)
        in_curved_layers = innermost.near_curves if innermost else self._in_layers
        self._useful_degrees = np.where(in_curved_layers, USEFUL_IN_CURVED_LAYERS, HIGHEST)

    def cheapest(self) -> Choice:
        """The next step on the way of the least cost."""
        _, choice = min(map(self._way_at, self._limits.degrees), key=itemgetter(0))
        return choice

    def _way_at(self, degree: int) -> tuple[Cost, Choice]:
        rise = degree - self._limits.degrees[0]
        useful_rises = np.clip(self._useful_degrees - self._limits.degrees[0], 0, rise)
        left = self._rest / self._gains ** (2 * useful_rises) + self._of_shape
        rest = global_sum(self._comm, left.sum())
        share = self._share_to_refine(rest, has_other_gains=rise > 0 or self._needs_layers)
        depths, counts = None, np.ones(len(left))
        if self._innermost:
            next_rest = max(rest * (1 - GAIN_OF_SPLITTING * share), self._goal_of_rest)
            next_innermost = next_rest * INNERMOST_SHARE / (1 - INNERMOST_SHARE)
            depths = self._innermost.depths_for(next_innermost * GAIN_INNERMOST ** (2 * rise))
            counts = self._innermost.cell_growth(depths)
        return self._cost(degree, left, counts), Choice(degree, depths, left / counts, share)

    def _share_to_refine(self, rest: float, has_other_gains: bool) -> float:
        if rest <= self._goal_of_rest * (NEAR_MISS if has_other_gains else 1):
            return 0.0
        return min((1 - self._goal_of_rest / rest) / GAIN_OF_SPLITTING, self._limits.share)

    def _cost(self, degree: int, left: np.ndarray, counts: np.ndarray) -> Cost:
        """Where each owned cell becomes `counts` in the layers, which have the squared error `left` together."""
        domain, most = self._model.domain, self._limits.unknowns
        rates = np.where(self._in_layers & (domain.dim == 3), RATE_IN_LAYERS, degree / domain.dim)
        growth = _growth(self._comm, left, counts, rates, self._goal_of_rest)
        growth_by_layers = global_sum(self._comm, counts.sum()) / domain.topology.cells.index_map.size_global
        unknowns = self._model.unknowns(degree) * growth_by_layers
        work = DEGREES[degree].work(domain.dim) * (1 + COST_OF_GROWTH * (growth - 1))
        return Cost(unknowns > most, unknowns * growth > most, work)


def share_for(gain: float) -> float:
    """Of the squared error: splitting the cells that hold it makes the error about `gain` times smaller."""
    return (1 - 1 / (MARGIN * gain) ** 2) / GAIN_OF_SPLITTING


def _growth(comm: MPI.Intracomm, errors: np.ndarray, counts: np.ndarray, rates: np.ndarray, goal: float) -> float:
    """How many times the cells it takes to bring the sum of the squared `errors` to the `goal`.

    Each of those is of `counts` cells. Splitting a cell into n divides its error by n^rate, and it takes the fewest if
    all the new ones share one error.
    """
    thresholds = (global_max(comm, errors) or 1.0) * TRIAL_ERRORS
    sums = []
    for threshold in thresholds:
        pieces = np.maximum(errors / counts / threshold, 1) ** (1 / (2 * rates + 1))
        sums.append([counts @ pieces, (errors / pieces ** (2 * rates)).sum()])
    cells, left = global_sum(comm, sums).T
    return float(np.interp(-goal, -left, cells) / cells[0])
