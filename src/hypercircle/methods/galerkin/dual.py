"""The solve for tau: the least complementary energy, by the hybridised mixed method (Arnold and Brezzi 1985).

Each cell balances its load, for any displacements on its facets. The equations for those say that neighbours agree on
their tractions. What an iterate leaves of that is repaired.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.equilibration import balance_tractions
from hypercircle.discretisation.joints import joint_sides
from hypercircle.discretisation.projected_data import padded, position_modes, zero
from hypercircle.fem.elements import StressElement, skew_tensors, stress_element
from hypercircle.fem.mappings import times, trace
from hypercircle.fem.rules import facet_rule
from hypercircle.mesh.simplex import polynomial_count, squares
from hypercircle.mesh.simplices import Simplices
from hypercircle.methods.galerkin.dual_cells import DualCells
from hypercircle.methods.galerkin.facet_nodes import FacetNodes
from hypercircle.methods.galerkin.system import CondensedSystem
from hypercircle.methods.system import Residual
from hypercircle.pair.cell_fields import Stress
from hypercircle.pair.fields import DualField, PrimalField, spring_tractions
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.runtime.parallel import global_sum

# By trial, this mostly does.
FIRST_REDUCTION = 2e-2
# The repair's norm stays below this share of the gap, to which it adds in squares.
REPAIR_SHARE = 0.2
# On a curved cell the repair has a skew part. By trial, taking that off costs about so many times its norm.
SKEW_WEIGHT = 20.0
# A turn whose square the free components see less than this share of is left to the held ones.
LEAST_SEEN = 1e-6


@dataclass
class DualSide:
    """What all loads share."""

    spaces: Spaces
    element: StressElement
    nodes: FacetNodes
    system: CondensedSystem
    cells: list[DualCells]

    @classmethod
    def assembled(cls, spaces: Spaces, nodes: FacetNodes, system: CondensedSystem) -> "DualSide":
        """Fill the empty `system` with the cells' stiffnesses. Collective."""
        element = stress_element(spaces.dim, spaces.components, spaces.degree, spaces.discretisation.symmetric)
        all_cells = [DualCells(spaces, element, batch) for batch in spaces.batches]
        for cells in all_cells:
            matrices, frames, couplings, compliances = cells.condense()
            system.add(cells.batch, matrices, frames)
            if couplings is not None and compliances is not None:
                system.add_pressures(cells.batch, couplings, compliances)
        return cls(spaces, element, nodes, system, all_cells)


class Repair(NamedTuple):
    change: np.ndarray  # [owned cell, node, component] of the moments of each cell's outward tractions
    tractions: np.ndarray  # as `DualField` has them
    spring_energy: float  # roughly, of the change on this rank's springs


class DualEquations:
    """The sum of the two cells' tractions on a facet is g - K (l - ambient), tested with its displacements l.

    `Equations` describes the members. They start from the `primal` field's traces and pressure.
    Making one is collective.
    """

    first_reduction = FIRST_REDUCTION

    def __init__(self, side: DualSide, primal: PrimalField) -> None:
        self._side = side
        self._spaces = side.spaces
        self._primal = primal
        self._field = _empty_field(side, primal)
        self._loads = [cells.load(self._field) for cells in side.cells]
        # [owned cell, node, component] of the cells' own outward tractions.
        self._moments = np.empty((side.spaces.owned, len(side.nodes.points), side.spaces.components))
        self._repair: Repair | None = None
        self._shortfall = np.inf  # of that repair
        self._settled: np.ndarray | float = 0.0  # the displacements that `settle` has put by
        self._jumps = _jumps(side.nodes, primal)
        self._traces = _traces(side.nodes, primal, self._jumps)
        self.values = _first_displacements(side.nodes, primal, self._traces)
        self.pressure = primal.pressure.copy()
        for cells, load in zip(side.cells, self._loads, strict=True):
            self.pressure[cells.batch.cells] -= load.pressure
        side.spaces.discretisation.topology.cells.share(self.pressure)

    def residual(self) -> Residual:
        nodes = self._side.nodes
        boundary = self._spaces.discretisation.boundary
        field = self._field
        self._repair = None
        excess = np.zeros(len(self.pressure))
        for cells, load in zip(self._side.cells, self._loads, strict=True):
            rows = cells.batch.cells
            displacements = self.values[nodes.dofmap.of_cell[rows]]
            if self._jumps is not None:
                displacements += self._jumps[rows]
            coefficients, excess[rows] = cells.solve(load, displacements, self.pressure[rows])
            field.coefficients[rows] = coefficients
            pulled = (coefficients @ self._side.element.tractions).reshape(displacements.shape)
            self._moments[rows] = cells.batch.mapping.push(pulled)
        forces = -nodes.dofmap.sum_over_cells(self._moments)
        forces[nodes.on_boundary] += nodes.moments_of_modes @ field.g
        if boundary.has_springs:
            stretched = nodes.trace(self._settled + self.values, boundary.sprung)
            forces -= nodes.work(spring_tractions(self._spaces, field.data, stretched), boundary.sprung)
        return Residual(forces, excess)

    def settle(self) -> None:
        """Take the stress so far as given, so that the unknowns start from zero and stand for a correction of it.

        A flat cell's stress loses digits on its way from the displacements, and the repair magnifies that. A small
        correction loses as many of its own, which does no harm: iterative refinement (Wilkinson 1963).
        """
        nodes = self._side.nodes
        self.residual()
        self._settled = self._settled + self.values
        departures = self._settled - self._traces
        self._loads = [
            cells.correction(self._field, self._primal, departures[nodes.dofmap.of_cell[cells.batch.cells]])
            for cells in self._side.cells
        ]
        self.values = np.zeros_like(self.values)
        self.pressure = np.zeros_like(self.pressure)
        self._jumps = None  # a correction has none
        self.first_reduction = 1.0

    def shortfall(self, solver_error: float) -> float:
        """The repair's norm over what is allowed."""
        if self._repair is None:
            self._repair = self._find_repair()
            self._shortfall = self._shortfall_of(self._repair)
        return self._shortfall

    def repaired(self) -> DualField:
        """An admissible tau, from the last `residual`."""
        repair = self._repair or self._find_repair()
        for batch in self._spaces.batches:
            self._field.coefficients[batch.cells] += self._extended(repair, batch)
        self._field.tractions = repair.tractions
        return self._field

    def _shortfall_of(self, repair: Repair) -> float:
        squared_repair = repair.spring_energy
        squared_gap = 0.0
        for cells in self._side.cells:
            batch = cells.batch
            material = batch.material
            jacobians = batch.mapping.at(cells.rule)
            change = Stress(self._side.element, batch.mapping, self._extended(repair, batch)).at(jacobians)
            change = times(change, self._weighted_skew @ material.root_compliance)
            stress = self._field.with_F(batch, cells.rule, self._field.on(batch, exact=False).at(jacobians))
            strain = self._primal.strain(batch, cells.rule, self._primal.on(batch, exact=False).gradient(jacobians))
            mismatch = (stress - strain @ material.stiffness) @ material.root_compliance
            if material.has_pressure:
                # Without its correction, v's divergence would count too much.
                mismatch[..., :: self._spaces.dim + 1] -= trace(mismatch) / self._spaces.dim
            squared_repair += jacobians.integrate(change, change).sum()
            squared_gap += jacobians.integrate(mismatch, mismatch).sum()
        size, gap = np.sqrt(global_sum(self._spaces.discretisation.comm, [squared_repair, squared_gap]))
        return float(size / (REPAIR_SHARE * gap)) if gap else np.inf

    @cached_property
    def _weighted_skew(self) -> np.ndarray:
        """[entry, entry]: multiplies the skew part of a stress by the `SKEW_WEIGHT`, if it is to have none."""
        spaces = self._spaces
        identity = np.eye(spaces.components * spaces.dim)
        if not self._side.element.symmetric:
            return identity
        skew = skew_tensors(spaces.dim).reshape(-1, len(identity))
        onto_skew = skew.T @ skew / 2  # each of those tensors has the squared norm 2
        return identity + (SKEW_WEIGHT - 1) * onto_skew

    def _extended(self, repair: Repair, batch: Batch) -> np.ndarray:
        """[cell, function] of a stress without divergence that has the repair's tractions."""
        pulled = batch.mapping.pull(repair.change[batch.cells]).reshape(len(batch.cells), -1)
        return pulled @ self._side.element.extension(batch.mapping.is_curved)

    def _find_repair(self) -> Repair:
        """One traction for each facet that takes the given values and balances each cell."""
        spaces = self._spaces
        nodes = self._side.nodes
        discretisation = spaces.discretisation
        boundary = discretisation.boundary
        rows = nodes.dofmap.of_cell[: spaces.owned]
        signs = np.repeat(discretisation.topology.signs[: spaces.owned], nodes.block, axis=1)[..., None]
        tractions = self._mean_tractions(signs)

        # Each cell's own tractions balance it, so only their change can upset it.
        change = tractions[rows] * signs - self._moments
        excess = np.zeros((discretisation.cell_count, discretisation.rigid_motions.count))
        excess[: spaces.owned] = discretisation.rigid_motions.resultants_of(nodes.positions[rows], change)
        by_facet = nodes.positions.reshape(-1, nodes.block, spaces.dim)
        spreading = self._side.system.spreading
        spread = spreading.resultants(by_facet.mean(axis=1), excess) if spreading else None
        flows = balance_tractions(discretisation, by_facet, excess, spread).reshape(tractions.shape)
        tractions += flows

        stiffnesses = np.einsum("bpii->bp", spaces.springs) @ spaces.facet_rule.weights
        in_springs = nodes.block * squares(flows[nodes.on_boundary[boundary.sprung]]) / stiffnesses
        return Repair(
            change=tractions[rows] * signs - self._moments,
            tractions=nodes.of_modes.T @ tractions[nodes.on_boundary],
            spring_energy=in_springs @ boundary.owned[boundary.sprung],
        )

    def _mean_tractions(self, signs: np.ndarray) -> np.ndarray:
        """[node, component] of moments along each facet's normal. Where nothing supports the boundary, they are g's."""
        nodes = self._side.nodes
        discretisation = self._spaces.discretisation
        # A wrong traction costs least in the stiffer cell, so the softer one has the say.
        moduli = discretisation.materials.moduli[: self._spaces.owned, None, None]
        sums = nodes.dofmap.sum_over_cells(np.concatenate([self._moments * signs, np.ones(signs.shape)], 2) / moduli)
        tractions = sums[:, :-1] / sums[:, -1:]
        given = nodes.moments_of_modes @ self._field.g
        reactions = (tractions[nodes.on_boundary] - given) @ discretisation.boundary.supported
        tractions[nodes.on_boundary] = given + reactions
        return tractions


def _empty_field(side: DualSide, primal: PrimalField) -> DualField:
    """It has the loads that it is to balance, but no coefficients or tractions yet."""
    spaces = side.spaces
    data = primal.data
    free = spaces.discretisation.boundary.free_projectors
    return DualField(
        spaces,
        data,
        basis=side.element,
        is_split=side.element.symmetric,
        coefficients=np.empty((spaces.owned, side.element.count)),
        tractions=np.empty(0),
        f=_truncated(spaces, spaces.project.cells, (data.f or zero(spaces.owned, spaces.components)).modes),
        g=_truncated(spaces, spaces.project.facets, data.g.modes, free),
        balanced_degree=spaces.degree - 1,
    )


def _to_facets(nodes: FacetNodes, spaces: Spaces) -> np.ndarray:
    """[a cell's facet node, its node of v]: the projection on each facet."""
    rules = [facet_rule(spaces.dim, spaces.facet_degree, side) for side in range(spaces.dim + 1)]
    return np.vstack([nodes.projection @ rule.table(spaces.element.values) for rule in rules])


def _jumps(nodes: FacetNodes, primal: PrimalField) -> np.ndarray | None:
    """[cell, node, component]: by how much the cells on a joint's first side move more than its facets. Collective."""
    if primal.offsets is None:
        return None
    (joint,) = primal.data.source.joints
    is_on_joint = np.repeat(joint_sides(primal.spaces.discretisation.domain, joint), nodes.block, axis=1)
    return _to_facets(nodes, primal.spaces) @ primal.offsets * is_on_joint[..., None]


def _traces(nodes: FacetNodes, primal: PrimalField, jumps: np.ndarray | None) -> np.ndarray:
    """[node, component]: the projection of v on each facet, and on a joint that of its second side. Collective."""
    spaces = primal.spaces
    of_cells = _to_facets(nodes, spaces) @ primal.nodal(np.arange(spaces.discretisation.cell_count))
    traces = np.empty((nodes.dofmap.count, spaces.components))
    traces[nodes.dofmap.of_cell] = of_cells if jumps is None else of_cells - jumps
    return nodes.dofmap.share(traces)


def _first_displacements(nodes: FacetNodes, primal: PrimalField, traces: np.ndarray) -> np.ndarray:
    """The `traces`, with the projection of the values where they are prescribed. Collective."""
    traces = traces.copy()
    free = primal.spaces.discretisation.boundary.free_projectors
    prescribed = nodes.of_modes @ padded(primal.data.values.modes, nodes.block)
    traces[nodes.on_boundary] = traces[nodes.on_boundary] @ free + prescribed
    return nodes.dofmap.share(traces)


def _truncated(spaces: Spaces, simplices: Simplices, modes: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """A load's modes up to degree k - 1, with its force and its moment.

    On a curved simplex a rotation has higher modes, so cutting those off loses some moment. The least change of the
    kept modes in their `free` components brings it back.
    """
    count = polynomial_count(simplices.dim, spaces.degree - 1)
    kept = padded(modes, count)
    if simplices.offsets is None or not spaces.discretisation.symmetric or modes.shape[1] <= count:
        return kept
    arms = position_modes(simplices, simplices.corners[:, :1])
    arms = padded(arms, max(arms.shape[1], count))
    rotations = spaces.discretisation.rigid_motions.modes(arms)[..., spaces.components :]
    if free is not None:
        rotations = free[:, None] @ rotations
    lost = np.einsum("sqim,sqi->sm", rotations[:, count:], padded(modes, arms.shape[1])[:, count:])
    levers = rotations[:, 1:count]
    sizes, axes = np.linalg.eigh(np.einsum("sqim,sqin->smn", levers, levers))
    is_seen = sizes > LEAST_SEEN * squares(arms[:, 1:count])[:, None]
    amplitudes = np.matvec(axes, np.vecmat(lost, axes) / np.where(is_seen, sizes, np.inf))
    kept[:, 1:] += np.einsum("sqim,sm->sqi", levers, amplitudes)
    return kept
