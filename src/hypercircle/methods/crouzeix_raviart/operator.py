"""The pair of degree 2 on the chord cells, from one Crouzeix-Raviart solve."""

from functools import cached_property
from typing import cast

import numpy as np

from hypercircle.degrees import ON_CHORDS
from hypercircle.discretisation.model import Model
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.linalg.solver import Solver
from hypercircle.methods.crouzeix_raviart.averaging import averaged_pairs
from hypercircle.methods.crouzeix_raviart.construction import admissible_pair
from hypercircle.methods.crouzeix_raviart.displacements import Displacements
from hypercircle.methods.crouzeix_raviart.iterate import CrouzeixRaviartEquations, CrouzeixRaviartIterate
from hypercircle.methods.crouzeix_raviart.loads import LinearLoads
from hypercircle.methods.crouzeix_raviart.stresses import Stresses
from hypercircle.methods.crouzeix_raviart.system import CrouzeixRaviartSystem
from hypercircle.methods.crouzeix_raviart.tightening import tighten_pairs
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns, ReconstructedPair
from hypercircle.methods.operator import Iterate, Operator
from hypercircle.pair.fields import Pair, PrimalField
from hypercircle.pair.spaces import Spaces

# A batch's fields have about so many values, so that they stay in the processor's cache.
VALUES_IN_A_BATCH = 150_000
# About how many of them a cell has, by dimension and components.
VALUES_IN_A_CELL = {(2, 1): 12, (2, 2): 48, (3, 1): 24, (3, 3): 360}


class CrouzeixRaviartOperator(Operator):
    estimators = ("certified", "averaging")
    refuses_other_guesses = True

    def __init__(self, model: Model, solver: Solver) -> None:
        batch_size = VALUES_IN_A_BATCH // VALUES_IN_A_CELL[model.domain.dim, model.components]
        super().__init__(model, Spaces(model.projector(ON_CHORDS), batch_size), solver)
        self._matrix = CrouzeixRaviartSystem(model.discretisation, solver)

    @property
    def size(self) -> int:
        return self.model.dofs

    def primal(self, iterate: Iterate) -> PrimalField:
        return self._built(iterate).primal()

    def pairs(self, iterates: list[Iterate], estimator: str = "certified") -> list[Pair]:
        if estimator == "averaging":
            return averaged_pairs(self.spaces, [_own(iterate) for iterate in iterates], self.solver)
        return [self._built(iterate).as_pair() for iterate in iterates]

    def tighten(self, pairs: list[Pair], sweeps: int | None) -> list[Pair]:
        if sweeps == 0:
            return pairs
        starts = [cast(ReconstructedPair, pair).unknowns for pair in pairs]
        return [unknowns.as_pair() for unknowns in tighten_pairs(starts, sweeps, self._corrected)]

    def release(self) -> None:
        self._matrix.release()

    def _system(self) -> CrouzeixRaviartSystem:
        return self._matrix

    def _equations(self, data: ProjectedData, guess: np.ndarray | None) -> CrouzeixRaviartEquations:
        discretisation = self.model.discretisation
        return CrouzeixRaviartEquations(discretisation, LinearLoads.of(discretisation, data), guess)

    @cached_property
    def _displacements(self) -> Displacements:
        return Displacements(self.spaces)

    def _built(self, iterate: Iterate) -> PairUnknowns:
        return admissible_pair(_own(iterate), self._displacements, Stresses(self.spaces, admissible=True))

    def _corrected(self, data: ProjectedData) -> PairUnknowns:
        return self._built(self.solve(data))


def _own(iterate: Iterate) -> CrouzeixRaviartIterate:
    assert isinstance(iterate, CrouzeixRaviartIterate)
    return iterate
