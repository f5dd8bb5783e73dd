"""The Galerkin solve for v: the least potential energy among the continuous fields of degree k."""

from dataclasses import dataclass

import numpy as np

from hypercircle.degrees import USUAL
from hypercircle.discretisation.compatibility import growths
from hypercircle.discretisation.equilibration import balance_volumes
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.mappings import Jacobians
from hypercircle.fem.rules import cell_rule, means_on_facets
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplex import legendre, polynomial_count
from hypercircle.mesh.simplices import lagrange
from hypercircle.methods.galerkin.primal_cells import Condensation, CondensedCells, PrimalCells
from hypercircle.methods.galerkin.system import CondensedSystem
from hypercircle.methods.operator import Iterate
from hypercircle.methods.system import Residual
from hypercircle.pair.dirichlet import FacetBubbles, joint_offsets, prescribed_values
from hypercircle.pair.fields import PrimalField, spring_tractions
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.runtime.parallel import global_sum

# All of these steer the solver's effort, by trial. None of them enters the bound.
FIRST_REDUCTION = 1e-2
FIRST_REDUCTION_WITH_PRESSURE = 3e-3
# The solver's error and the repair of the volumes stay below these shares of the error that is to be expected.
# Then they add about half a per cent to the gap.
SOLVER_SHARE = 0.4
REPAIR_SHARE = 0.4
# The error is about this share of what the decay of the strain's modes foretells.
FORECAST_SHARE = 0.3
# In that forecast, a correction of the divergence counts with this many times the modulus.
# Above the usual degree even the best v has large corrections, which tell less of its error.
CORRECTION_WEIGHT = 40.0
CORRECTION_WEIGHT_AT_HIGH_DEGREE = 2.0


@dataclass
class GalerkinIterate(Iterate):
    """It is v itself."""

    primal: PrimalField

    def facet_means(self) -> np.ndarray:
        spaces = self.primal.spaces
        means = means_on_facets(spaces.dim, spaces.element.top, spaces.element.values)
        return means @ self.values[spaces.nodes.dofmap.of_cell]

    def nodal_values(self) -> np.ndarray:
        spaces = self.primal.spaces
        # Any bubbles' nodes come last.
        return self.values[spaces.nodes.dofmap.of_cell[:, : polynomial_count(spaces.dim, spaces.degree)]]

    def nodal_pressures(self) -> np.ndarray:
        spaces = self.primal.spaces
        modes = legendre(lagrange(spaces.dim, spaces.degree).nodes, spaces.element.top - 1)
        varying = np.empty((len(self.pressure), len(modes)))
        varying[: spaces.owned] = self.primal.varying_pressure @ modes.T
        return self.pressure[:, None] + spaces.discretisation.topology.cells.share(varying)

    def gradient(self, batch: Batch, jacobians: Jacobians) -> np.ndarray:
        return self.primal.on(batch).gradient(jacobians)

    def norm(self) -> float:
        spaces = self.primal.spaces
        boundary = spaces.discretisation.boundary
        energy = 0.0
        for batch in spaces.batches:
            jacobians = batch.mapping.at(spaces.model_rule(split=spaces.is_corrected(batch)))
            strain = self.primal.strain(batch, jacobians.rule, self.gradient(batch, jacobians))
            weighted = strain @ batch.material.root_stiffness
            energy += jacobians.integrate(weighted, weighted).sum()
        trace = spaces.nodes.trace(self.values, boundary.sprung)
        in_springs = spaces.facet_rule.products(spring_tractions(spaces, self.data, trace), trace)
        energy += in_springs @ boundary.owned[boundary.sprung]
        return abs(float(global_sum(spaces.discretisation.comm, energy))) ** 0.5


@dataclass
class PrimalSide:
    """What all loads share."""

    spaces: Spaces
    system: CondensedSystem
    cells: list[PrimalCells]
    bubbles: FacetBubbles | None  # where any cell has a pressure

    @classmethod
    def assembled(cls, spaces: Spaces, system: CondensedSystem) -> "PrimalSide":
        """Fill the empty `system`: A from the cells, B p = -(p, div v) and C = |T| / lambda. Collective."""
        all_cells = []
        condensation = Condensation.empty(spaces) if spaces.keeps_volume else None
        for batch in spaces.batches:
            if condensation and batch.material.has_pressure:
                cells: PrimalCells = CondensedCells(spaces, batch, condensation)
            else:
                cells = PrimalCells(spaces, batch)
            system.add(batch, cells.matrices(), cells.frames)
            all_cells.append(cells)
        if not spaces.discretisation.has_pressure:
            return cls(spaces, system, all_cells, None)
        bubbles = FacetBubbles(spaces.nodes, spaces.batches)
        for batch in spaces.batches:
            compliances = spaces.volumes[batch.cells] * batch.material.softness
            system.add_pressures(batch, -bubbles.fluxes[batch.cells], compliances)
        return cls(spaces, system, all_cells, bubbles)


class GalerkinEquations:
    """(A (grad v - E), grad w) - (p, div w) + <K (v - ambient), w> = l(w), and div v = tr E - p / lambda.

    `Equations` describes the members. Making one is collective.
    """

    def __init__(self, side: PrimalSide, data: ProjectedData, guess: np.ndarray | None) -> None:
        spaces = side.spaces
        self._side = side
        self._spaces = spaces
        self._data = data
        self._offsets = joint_offsets(spaces, data)
        self._cell_loads = [cells.loads(data, self._offsets) for cells in side.cells]
        self._facet_loads = spaces.nodes.work(spaces.facet_rule.values(data.g.modes))
        self._growths = self._growths_of(side.bubbles) if side.bubbles else 0.0
        self.values = prescribed_values(spaces, data, side.bubbles)
        self.pressure = np.zeros(spaces.discretisation.cell_count)
        self.first_reduction = FIRST_REDUCTION_WITH_PRESSURE if side.bubbles else FIRST_REDUCTION
        self._repair: np.ndarray | None = None
        if guess is not None:
            self._start_from(guess)

    def residual(self) -> Residual:
        spaces = self._spaces
        nodes = spaces.nodes
        discretisation = spaces.discretisation
        self._repair = None
        forces = np.empty((spaces.owned, len(nodes.points), spaces.components))
        for cells, loads in zip(self._side.cells, self._cell_loads, strict=True):
            pulled = loads.on_nodes - cells.forces(self.values)
            forces[cells.batch.cells] = (
                pulled.reshape(len(pulled), *forces.shape[1:]) @ cells.batch.mapping.inverse_frame
            )
        excess = np.zeros(discretisation.cell_count)
        if bubbles := self._side.bubbles:
            discretisation.pressure_modes.level(self.pressure, self._excess(bubbles), spaces.volumes)
            forces += bubbles.fluxes * self.pressure[: spaces.owned, None, None]
            excess = self._excess(bubbles)
        total = nodes.dofmap.sum_over_cells(forces) + self._facet_loads
        if discretisation.boundary.has_springs:
            sprung = discretisation.boundary.sprung
            total -= nodes.work(spring_tractions(spaces, self._data, self._field().trace(sprung)), sprung)
        return Residual(total, excess)

    def shortfall(self, solver_error: float) -> float:
        error = self._expected_error()
        repair = self._norm_of_repair(self._side.bubbles) if self._side.bubbles else 0.0
        return max(solver_error / SOLVER_SHARE, repair / REPAIR_SHARE) / error if error else np.inf

    def repaired(self) -> GalerkinIterate:
        """Give each cell the net flux that its pressure asks for, which makes v admissible."""
        field = self._field()
        if bubbles := self._side.bubbles:
            bubbles.add(self.values, self._repaired_fluxes(bubbles))
        for cells, loads in zip(self._side.cells, self._cell_loads, strict=True):
            if isinstance(cells, CondensedCells):
                field.varying_pressure[cells.batch.cells] = cells.varying_pressure(loads, self.values)
        field = field.without_free_motion()
        return GalerkinIterate(self._data, field.values, field.pressure, field)

    def _start_from(self, guess: np.ndarray) -> None:
        """Take the mean of the cells' values at each node."""
        spaces = self._spaces
        nodes = spaces.nodes
        degree = degree_of(spaces.dim, guess.shape[1])
        element = lagrange(spaces.dim, degree)
        nodal = element.values(nodes.points) @ guess[: spaces.owned, :, : spaces.components]
        counts = nodes.dofmap.sum_over_cells(np.ones((*nodal.shape[:2], 1)))
        self.values += nodes.free_part(nodes.dofmap.sum_over_cells(nodal) / counts)
        if self._side.bubbles:
            rule = cell_rule(spaces.dim, degree)
            means = guess[:, :, -1] @ (rule.weights @ element.values(rule.points))
            self.pressure = means * spaces.discretisation.materials.has_pressure

    def _field(self) -> PrimalField:
        """v as it stands, with no varying pressure yet."""
        spaces = self._spaces
        modes = polynomial_count(spaces.dim, spaces.element.top - 1) if self._side.bubbles else 0
        varying_pressure = np.zeros((spaces.owned, modes))
        return PrimalField(spaces, self._data, self.values, self.pressure, varying_pressure, self._offsets)

    def _growths_of(self, bubbles: FacetBubbles) -> np.ndarray:
        """[cell]: the net flux that the imposed strain asks of the `values`, beside that of any offsets."""
        wanted = growths(self._spaces.project, self._data)
        if self._offsets is not None:
            owned = slice(self._spaces.owned)
            wanted[owned] -= np.einsum("cni,cni->c", bubbles.fluxes, self._offsets[owned])
        return wanted

    def _excess(self, bubbles: FacetBubbles) -> np.ndarray:
        """[cell]: the integral of div v - tr E + p / lambda."""
        materials = self._spaces.discretisation.materials
        compression = self._spaces.volumes * materials.softness * self.pressure
        return (bubbles.outflows(self.values) - self._growths + compression) * materials.has_pressure

    def _repaired_fluxes(self, bubbles: FacetBubbles) -> np.ndarray:
        """[facet]: the change that takes the `_excess` off."""
        if self._repair is None:
            excess = self._excess(bubbles)
            spreading = self._side.system.spreading
            spread = spreading.fluxes(excess) if spreading else None
            self._repair = balance_volumes(self._spaces.discretisation, excess, spread)
        return self._repair

    def _norm_of_repair(self, bubbles: FacetBubbles) -> float:
        """In the energy of the cell matrices. That has the corrections of the divergence, which flat cells magnify."""
        spaces = self._spaces
        change = np.zeros_like(self.values)
        bubbles.add(change, self._repaired_fluxes(bubbles))
        energy = 0.0
        for cells in self._side.cells:
            pulled = cells.batch.mapping.pull(change[spaces.nodes.dofmap.of_cell[cells.batch.cells]])
            energy += np.vdot(cells.forces(change), pulled)
        return abs(float(global_sum(spaces.discretisation.comm, energy))) ** 0.5

    def _expected_error(self) -> float:
        """On each cell, the strain's modes of the next degree, if they fall as those up to the highest did.

        The correction of the divergence is an error of its own.
        """
        spaces = self._spaces
        field = self._field()
        rule = spaces.model_rule(split=False)
        strain_degree = spaces.degree - 1
        weight = CORRECTION_WEIGHT if spaces.degree <= USUAL else CORRECTION_WEIGHT_AT_HIGH_DEGREE
        squared = 0.0
        for batch in spaces.batches:
            material = batch.material
            strain = field.strain(batch, rule, field.on(batch, exact=False).gradient(batch.mapping.at(rule)))
            modes = rule.modes(strain, strain_degree)
            energies = np.einsum("cqe,cqe->cq", modes @ material.stiffness, modes) * spaces.volumes[batch.cells, None]
            highest = energies[:, polynomial_count(spaces.dim, strain_degree - 1) :].sum(axis=1)
            whole = energies.sum(axis=1)
            decay = np.abs(highest / np.where(whole > 0, whole, 1)) ** (1 / strain_degree)
            squared += highest @ decay
            if material.has_pressure:
                squared += weight * material.modulus * field.on(batch).squared_correction().sum()
        return FORECAST_SHARE * abs(float(global_sum(spaces.discretisation.comm, squared))) ** 0.5
