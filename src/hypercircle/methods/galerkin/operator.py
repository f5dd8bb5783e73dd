"""The best pair of any degree: one solve for v, and one for tau."""

import numpy as np

from hypercircle.degrees import Degree
from hypercircle.discretisation.model import Model
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.elements import stress_element
from hypercircle.linalg.solver import Shape, Solver, Strategy
from hypercircle.mesh.geometry import FLAT_ASPECT_RATIO
from hypercircle.mesh.layers import layers_of
from hypercircle.methods.galerkin.dual import DualEquations, DualSide
from hypercircle.methods.galerkin.facet_nodes import FacetNodes
from hypercircle.methods.galerkin.primal import GalerkinEquations, GalerkinIterate, PrimalSide
from hypercircle.methods.galerkin.system import CondensedSystem
from hypercircle.methods.operator import Iterate, Operator
from hypercircle.pair.fields import Pair, PrimalField, RoundOff
from hypercircle.pair.spaces import Spaces
from hypercircle.runtime.parallel import anywhere

# A batch holds about so many entries of cell matrices, so that they stay in the processor's cache.
ENTRIES_IN_A_BATCH = 1_300_000
# With fewer cells, Python's own time would show.
LEAST_BATCH = 16
# Gmsh's cells in a plate of 100 by 100 by 1 have an aspect ratio of about 13, and in one five times as wide of 60.
VERY_FLAT = 35.0
FLAT_SHARE_IF_THIN = 0.1
# With a pressure the smoother has its stars anyway, and copes with the few flat cells of a long duct.
FLAT_SHARE_IF_THIN_WITH_PRESSURE = 0.3
VERY_FLAT_SHARE_IN_A_SHEET = 0.5
# An iteration takes about this share of the memory of a thin part's factorisation.
MEMORY_WITHOUT_FACTORS = 0.3
# The bending of a thin part leaves a residual that is about so many times smaller than its error.
STRICTNESS_IF_THIN = 10.0
# So often is a stress corrected for the digits that it has lost. Each time gains some.
MOST_SETTLINGS = 3
# By trial, this times the square of the degree covers the gap of an exact solution.
RELATIVE_ROUND_OFF = 1e-14


class GalerkinOperator(Operator):
    """Its solvers leave an error that is `strictness` times smaller than the bound needs."""

    estimators = ("certified",)
    refuses_other_guesses = False

    def __init__(self, model: Model, degree: Degree, solver: Solver, strictness: float = 1.0) -> None:
        super().__init__(model, galerkin_spaces(model, degree), solver)
        self._strictness = strictness
        # Both sides go by the unknowns of v, so that they make the same choice.
        self._unknowns = self.spaces.nodes.dofmap.global_count * model.components
        self._shape = _shape_of(model)
        comm = model.domain.comm
        self._has_very_flat_cells = anywhere(comm, model.domain.geometry.aspect_ratios > VERY_FLAT)
        self.hides_errors = anywhere(comm, [b.loses_digits and b.material.has_pressure for b in self.spaces.batches])
        self._strategy = solver.for_galerkin(self._shape, self._unknowns)
        self._primal_side: PrimalSide | None = None
        self._dual_side: DualSide | None = None

    @property
    def size(self) -> int:
        return self.model.unknowns(self.spaces.degree)

    def memory_growth(self, growth: float) -> float:
        will_factorise = self.solver.for_galerkin(self._shape, int(growth * self._unknowns)).is_direct
        turns_to_iteration = self._shape.is_thin and self._strategy.is_direct and not will_factorise
        return growth * (MEMORY_WITHOUT_FACTORS if turns_to_iteration else 1.0)

    def primal(self, iterate: Iterate) -> PrimalField:
        assert isinstance(iterate, GalerkinIterate)
        return iterate.primal

    def pairs(self, iterates: list[Iterate], estimator: str = "certified") -> list[Pair]:
        side = self._dual()
        error = RELATIVE_ROUND_OFF * self.spaces.degree**2
        originals = {iterate.original for iterate in iterates if iterate.multiple is not None}
        unknowns: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # of those
        pairs = []
        for place, iterate in enumerate(iterates):
            primal = self.primal(iterate)
            equations = DualEquations(side, primal)
            iterations = 0
            if iterate.multiple is not None and iterate.original in unknowns:
                equations.values, equations.pressure = (iterate.multiple * each for each in unknowns[iterate.original])
                equations.residual()
            else:
                iterations = side.system.converge(equations, self.solver.rtol)
            if place in originals:
                unknowns[place] = equations.values, equations.pressure
            if self.hides_errors or (self._has_very_flat_cells and equations.shortfall(0.0) > 1):
                iterations += _regain_digits(side.system, equations)
            pairs.append(
                Pair(primal, equations.repaired(), RoundOff(error, error), objection=None, iterations=iterations)
            )
        return pairs

    def release(self) -> None:
        self._strategy = self._learnt_strategy()
        for side in (self._primal_side, self._dual_side):
            if side:
                side.system.release()
        self._primal_side = None
        self._dual_side = None

    def _system(self) -> CondensedSystem:
        return self._primal().system

    def _equations(self, data: ProjectedData, guess: np.ndarray | None) -> GalerkinEquations:
        return GalerkinEquations(self._primal(), data, guess)

    def _primal(self) -> PrimalSide:
        if self._primal_side is None:
            strictness = self._strictness * (STRICTNESS_IF_THIN if self._shape.is_thin else 1.0)
            system = CondensedSystem(self.spaces, self.spaces.nodes, self.solver, self._strategy, strictness)
            self._primal_side = PrimalSide.assembled(self.spaces, system)
        return self._primal_side

    def _dual(self) -> DualSide:
        if self._dual_side is None:
            nodes = FacetNodes(self.spaces)
            system = CondensedSystem(self.spaces, nodes, self.solver, self._learnt_strategy(), self._strictness)
            self._dual_side = DualSide.assembled(self.spaces, nodes, system)
        return self._dual_side

    def _learnt_strategy(self) -> Strategy:
        """Once v has needed a factorisation, so will tau."""
        if self._primal_side and self._primal_side.system.is_direct:
            return self._strategy._replace(is_direct=True)
        return self._strategy


def galerkin_spaces(model: Model, degree: Degree) -> Spaces:
    """In batches that suit the cell matrices. Collective."""
    functions = stress_element(model.domain.dim, model.components, degree.fields, model.is_symmetric).count
    return Spaces(model.projector(degree), max(LEAST_BATCH, ENTRIES_IN_A_BATCH // functions**2))


def _regain_digits(system: CondensedSystem, equations: DualEquations) -> int:
    """Of the stress in very flat cells. Returns the iterations that it took. Collective."""
    iterations = 0
    for _ in range(MOST_SETTLINGS):
        equations.settle()
        count = system.converge(equations, rtol=None)
        iterations += count
        if not count:
            break
    return iterations


def _shape_of(model: Model) -> Shape:
    """Layers do not make a part thin. Collective."""
    base = layers_of(model.domain).base
    topology = base.topology
    counts = topology.integrate(base.geometry.aspect_ratios[:, None] > [FLAT_ASPECT_RATIO, VERY_FLAT])
    flat, very_flat = np.divide(counts, topology.cells.index_map.size_global)
    has_pressure = model.discretisation.has_pressure
    return Shape(
        dim=model.domain.dim,
        is_scalar=model.components == 1,
        has_pressure=has_pressure,
        is_thin=flat > (FLAT_SHARE_IF_THIN_WITH_PRESSURE if has_pressure else FLAT_SHARE_IF_THIN),
        is_sheet=very_flat > VERY_FLAT_SHARE_IN_A_SHEET,
    )
