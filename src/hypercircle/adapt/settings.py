"""The choices of an adaptive run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hypercircle import degrees
from hypercircle.adapt.marking import check_marking
from hypercircle.discretisation.problem import Problem
from hypercircle.linalg.solver import Solver, require_solver
from hypercircle.methods.choice import is_crouzeix_raviart
from hypercircle.methods.reconstruction import check_estimator
from hypercircle.runtime.errors import InputError, is_number, require_type, suggest


@dataclass(frozen=True)
class Settings:
    """`solve` describes them."""

    rtol: float | None = None
    atol: float | None = None
    max_dofs: int = 2_000_000
    max_steps: int = 50
    max_seconds: float | None = None
    marking: str = "dorfler"
    theta: float = 0.5
    degree: int | str = 2
    estimator: str = "certified"
    sweeps: int | None = None
    solver: Solver | None = None
    max_memory: float | None = None
    layers: bool | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls)]
        for key in keywords:
            if key not in known:
                raise InputError(f'There is no option "{key}".{suggest(key, known)} There are {", ".join(known)}.')
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            self._require(name, "a number from zero up", lambda value: value >= 0, optional=True)
        for name in ("max_seconds", "max_memory"):
            self._require(name, "a positive number", lambda value: value > 0, optional=True)
        for name in ("max_dofs", "max_steps"):
            self._require(name, "a whole number from 1 up", lambda value: value >= 1 and value % 1 == 0)
        self._require("sweeps", "a whole number from 0 up", lambda value: value >= 0 and value % 1 == 0, optional=True)
        check_marking(self.marking, self.theta)
        check_estimator(self.estimator)
        if self.sweeps and self.estimator != "certified":
            raise InputError('Only the "certified" method has sweeps. Use that method, or leave the sweeps out.')
        if self.degree != "auto" and not degrees.is_degree(self.degree):
            raise InputError(f"degree must be {degrees.in_words(degrees.AUTO)}, not {self.degree!r:.60}.")
        if self.degree not in (degrees.LOWEST, "auto") and self.estimator != "certified":
            raise InputError(
                f'Only the "certified" method has the degree {self.degree}. Use that method, or leave the degree out.'
            )
        require_type(self.layers, bool | np.bool_ | None, "layers", "True or False")
        if self.layers and self.estimator != "certified":
            raise InputError('Only the "certified" method has layers. Use that method, or leave the layers out.')
        if self.layers and self.marking == "uniform":
            raise InputError('The marking "uniform" lays no layers. Choose another, or leave the layers out.')
        require_solver(self.solver)

    def degree_for(self, problem: Problem, history: Sequence[Mapping[str, Any]]) -> int:
        """The degree of a run that starts, or goes on, from this problem's mesh. Collective."""
        if self.degree != "auto":
            return int(self.degree)
        # These options are about the Crouzeix-Raviart way.
        if self.estimator != "certified" or (self.sweeps is not None and is_crouzeix_raviart(problem, degrees.LOWEST)):
            return degrees.LOWEST
        if history and history[-1].get("degree", degrees.LOWEST) >= degrees.USUAL:
            return history[-1]["degree"]
        return degrees.USUAL if problem.model.unknowns(degrees.USUAL) <= self.max_dofs else degrees.LOWEST

    def lays_layers(self, degree: int) -> bool:
        """In a run at this `degree`. The lowest gains little from them, so it has them only on request."""
        if self.layers is not None:
            return bool(self.layers)
        return degree > degrees.LOWEST and self.marking != "uniform"

    def degrees_after(self, degree: int) -> range:
        """Those that a step may have after one of this `degree`, which is the first of them."""
        may_rise = self.degree == "auto" and degree >= degrees.USUAL and self.marking != "uniform"
        return range(degree, 1 + (degrees.HIGHEST if may_rise else degree))

    def _require(self, name: str, wanted: str, holds: Any, optional: bool = False) -> None:
        value = getattr(self, name)
        if not (is_number(value) and holds(value)) and not (optional and value is None):
            raise InputError(f"{name} must be {wanted}, not {value!r:.60}.")
