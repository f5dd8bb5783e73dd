"""The user's choice of linear solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hypercircle.runtime.errors import InputError, is_number, require_type, suggest

METHODS = ("auto", "direct", "iterative")
# By dimension, "auto" factorises up to these sizes: Crouzeix-Raviart's system, and Galerkin's with its wider rows.
MOST_UNKNOWNS_FOR_DIRECT = {2: 20_000, 3: 4_000}
MOST_HIGH_ORDER_UNKNOWNS_FOR_DIRECT = {2: 10_000, 3: 1_500}
# Up to these sizes "auto" also factorises where the iteration is slow, as it is on thin plates.
MOST_UNKNOWNS_FOR_RESCUE = {2: 500_000, 3: 150_000}
# Slow means more iterations than these in one solve. Thin parts need more in any case.
PATIENCE = 200
PATIENCE_IF_THIN = 400
# A thin part's factors are as sparse as a plane problem's. Up to these sizes they take less time than an iteration.
MOST_THIN_UNKNOWNS_FOR_DIRECT = {2: 500_000, 3: 450_000}
MOST_THIN_SCALAR_UNKNOWNS_FOR_DIRECT = {2: 500_000, 3: 25_000}


class Shape(NamedTuple):
    """What the choice of a solver depends on, besides the size."""

    dim: int
    is_scalar: bool
    has_pressure: bool
    is_thin: bool  # many cells are flat
    is_sheet: bool  # most are so flat that P1 locks altogether, and no iteration finds the bending


class Strategy(NamedTuple):
    is_direct: bool  # whether to factorise at once
    patience: int | None  # otherwise after so many iterations, if ever
    with_stars: bool = False  # whether the smoother solves on the stars of vertices or edges


@dataclass(frozen=True)
class Solver:
    """How to solve the linear systems.

    Args:
        method: "direct", "iterative", or "auto", which factorises small systems and those that iterate slowly.
        rtol: The relative residual of the diagonally scaled system. Left out, the solver stops when more iterations
            would not lower the bound.
        petsc: PETSc's options without a prefix, such as {"ksp_monitor": ""}.
    """

    method: str = "auto"
    rtol: float | None = None
    petsc: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            hint = suggest(str(self.method), METHODS)
            raise InputError(
                f'The solver\'s method must be "auto", "direct" or "iterative", not {self.method!r}.{hint}'
            )
        if self.rtol is not None and not (is_number(self.rtol) and 0 < self.rtol < 1):
            raise InputError(f"The solver's rtol must lie between 0 and 1, not at {self.rtol!r}. Try 1e-8.")
        if not isinstance(self.petsc, Mapping | None):
            raise InputError('The solver\'s petsc options must be a table, such as {"ksp_monitor": ""}.')

    def for_crouzeix_raviart(self, dim: int, unknowns: int) -> Strategy:
        """For a system of so many `unknowns`, pressures included."""
        return self._strategy(unknowns, MOST_UNKNOWNS_FOR_DIRECT[dim], MOST_UNKNOWNS_FOR_RESCUE[dim], PATIENCE)

    def for_galerkin(self, shape: Shape, unknowns: int) -> Strategy:
        """For a v of so many `unknowns`."""
        most_direct: float = MOST_HIGH_ORDER_UNKNOWNS_FOR_DIRECT[shape.dim]
        if not shape.is_thin:
            strategy = self._strategy(unknowns, most_direct, MOST_UNKNOWNS_FOR_RESCUE[shape.dim], PATIENCE)
            return strategy._replace(with_stars=shape.has_pressure)
        if not self.petsc:  # a user's options are for the iteration
            most_direct = _most_thin_unknowns_for_direct(shape)
        return self._strategy(unknowns, most_direct, math.inf, PATIENCE_IF_THIN)._replace(with_stars=True)

    def _strategy(self, unknowns: int, most_direct: float, most_rescued: float, patience: int) -> Strategy:
        if self.method != "auto":
            return Strategy(is_direct=self.method == "direct", patience=None)
        may_rescue = not self.petsc and unknowns <= most_rescued
        return Strategy(is_direct=unknowns <= most_direct, patience=patience if may_rescue else None)


def _most_thin_unknowns_for_direct(shape: Shape) -> float:
    if shape.is_scalar:
        return MOST_THIN_SCALAR_UNKNOWNS_FOR_DIRECT[shape.dim]
    return math.inf if shape.is_sheet else MOST_THIN_UNKNOWNS_FOR_DIRECT[shape.dim]


def require_solver(solver: object) -> None:
    require_type(solver, Solver | None, "solver", 'a Solver, such as Solver(method="direct")')
