"""What a method must offer. Nothing that uses an `Operator` knows which method it has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, Self

import numpy as np

from hypercircle.discretisation.model import Model
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.mappings import Jacobians
from hypercircle.linalg.solver import Solver
from hypercircle.methods.system import Equations, System
from hypercircle.pair.fields import Pair, PrimalField
from hypercircle.pair.spaces import Batch, Spaces


@dataclass
class Iterate(ABC):
    """A method's solution for one load, however far its solver was from converged."""

    data: ProjectedData
    values: np.ndarray  # [the method's node, component]
    pressure: np.ndarray  # [cell]; zero where the material has none
    iterations: int = field(default=0, init=False)
    multiple: float | None = field(default=None, init=False)  # of an earlier iterate, if it is one
    original: int = field(default=0, init=False)  # the place of that one among the step's

    @abstractmethod
    def facet_means(self) -> np.ndarray:
        """[cell, facet, component]"""

    @abstractmethod
    def nodal_values(self) -> np.ndarray:
        """[cell, node, component], at the nodes of Lagrange's element of the method's degree."""

    def nodal_pressures(self) -> np.ndarray:
        """[cell, node or 1], at the same nodes. Collective."""
        return self.pressure[:, None]

    @abstractmethod
    def gradient(self, batch: Batch, jacobians: Jacobians) -> np.ndarray:
        """[cell, point or 1, entry]"""

    @abstractmethod
    def norm(self) -> float:
        """Roughly, the energy norm. Collective."""


class PrimalEquations(Equations, Protocol):
    def repaired(self) -> Iterate:
        """With what the last `residual` has left carried off along the spanning trees. Collective."""


class Operator(ABC):
    """A model's matrices and solvers. They are set up at first need, and serve any load until `release`.

    >>> with operator_for(problem) as operator:
    ...     iterates = [operator.solve(data) for data in loads]
    ...     pairs = operator.pairs(iterates)

    Making one is collective, and so are its methods.
    """

    estimators: ClassVar[tuple[str, ...]]  # the kinds of pair that it can make
    refuses_other_guesses: ClassVar[bool]  # those of another mesh or problem. Otherwise it starts from zero.

    def __init__(self, model: Model, spaces: Spaces, solver: Solver) -> None:
        self.model = model
        self.spaces = spaces
        self.solver = solver
        self.solves = 0
        self.hides_errors = False  # whether its matrix has lost so many digits that the residual is no guide

    def solve(self, data: ProjectedData, guess: np.ndarray | None = None, rtol: float | None = None) -> Iterate:
        """Raises `SolverError` if the linear solver does not converge.

        Args:
            data: The load, from `Model.project`. One from `DataProjector.of_field` needs `make_compatible` first.
            guess: [cell, node, k] at the Lagrange nodes of any degree: the components, and then any pressure.
                It may jump between cells, and miss the prescribed values.
            rtol: The residual to reach, as a share of that of no guess. With None, what the bound needs.
        """
        self.solves += 1
        system = self._system()
        baseline = None
        if rtol is not None and guess is not None:
            baseline = system.norm_of(self._equations(data, None).residual())
        equations = self._equations(data, guess)
        iterations = system.converge(equations, rtol, baseline)
        if self.hides_errors and rtol is None:
            iterations += system.polish(equations)
        iterate = equations.repaired()
        iterate.iterations = iterations
        return iterate

    def imitate(self, data: ProjectedData, other: Iterate, multiple: float) -> Iterate:
        """In place of a solve, for `data` that are a `multiple` of the `other`'s."""
        equations = self._equations(data, None)
        equations.values[:] = multiple * other.values
        equations.pressure[:] = multiple * other.pressure
        equations.residual()
        iterate = equations.repaired()
        iterate.multiple = multiple
        return iterate

    @property
    @abstractmethod
    def size(self) -> int:
        """The unknowns of all ranks."""

    def memory_growth(self, growth: float) -> float:
        """The memory of a step with `growth` times the unknowns, over that of this one."""
        return growth

    @abstractmethod
    def primal(self, iterate: Iterate) -> PrimalField:
        """An admissible v from one of its iterates, without the work for tau."""

    @abstractmethod
    def pairs(self, iterates: list[Iterate], estimator: str = "certified") -> list[Pair]:
        """One for each of its `iterates`, of a kind among the `estimators`. A multiple follows its original."""

    def tighten(self, pairs: list[Pair], sweeps: int | None) -> list[Pair]:
        """Its own `pairs` with smaller gaps, after so many `sweeps` or as many as pay. The best ones stay."""
        return pairs

    @abstractmethod
    def release(self) -> None:
        """Free the matrices. A later solve sets them up again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    @abstractmethod
    def _system(self) -> System: ...

    @abstractmethod
    def _equations(self, data: ProjectedData, guess: np.ndarray | None) -> PrimalEquations: ...
