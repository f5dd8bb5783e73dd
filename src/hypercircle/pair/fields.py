"""A kinematically admissible v with a statically admissible tau, on the whole mesh.

Their gap is Ladevèze and Leguillon's (1983) error in the constitutive relation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.compatibility import rigid_gram
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.pair.cell_fields import Displacement, Stress, StressBasis, UncorrectedDisplacement
from hypercircle.pair.nodes import Rows
from hypercircle.pair.spaces import Batch, Spaces


@dataclass
class PrimalField:
    """v. It is continuous, interpolates the prescribed values, and gives each cell with a pressure its net flux.

    The adjoint of a force between two regions is continuous but for the jump that its data prescribe.
    """

    spaces: Spaces
    data: ProjectedData
    values: np.ndarray  # [node, component]
    pressure: np.ndarray  # [cell]
    varying_pressure: np.ndarray  # [owned cell, mode]: what the pressure has beside its mean
    # [cell, node, component]: what each cell has beside the `values`, if v jumps across a joint.
    offsets: np.ndarray | None = None

    def nodal(self, cells: np.ndarray) -> np.ndarray:
        """[cell, node, component]"""
        nodal = self.values.take(self.spaces.nodes.dofmap.of_cell[cells], axis=0)
        return nodal if self.offsets is None else nodal + self.offsets[cells]

    def trace(self, rows: Rows = slice(None)) -> np.ndarray:
        """[exterior facet, point, component] on the `facet_rule`."""
        nodes = self.spaces.nodes
        trace = nodes.trace(self.values, rows)
        if self.offsets is None:
            return trace
        boundary = self.spaces.discretisation.boundary
        on_facets = boundary.cells[rows, None], nodes.element.on_facet[boundary.sides[rows]]
        return trace + nodes.traces(rows) @ self.offsets[on_facets]

    def on(self, batch: Batch, exact: bool = True) -> Displacement:
        """In these cells. Unless `exact`, the divergence is left as the nodal values give it."""
        spaces = self.spaces
        is_corrected = exact and spaces.is_corrected(batch)
        kind = UncorrectedDisplacement if is_corrected and batch.is_in_curved_layers else Displacement
        v = kind(spaces.element, batch.mapping, self.nodal(batch.cells))
        if is_corrected:
            strains = None if self.data.strains is None else self.data.strains.modes[batch.cells]
            # div v = -p / lambda. The mean of that is in the cell's net flux.
            compression = None
            if batch.material.softness:
                compliances = batch.material.softness * spaces.volumes[batch.cells, None]
                compression = compliances * self.varying_pressure[batch.cells]
                compression[:, 0] = 0
            v.set_divergence(spaces.element.top, strains, compression)
        return v

    def strain(self, batch: Batch, rule: Rule, gradients: np.ndarray) -> np.ndarray:
        """grad v - E, from the `gradients[cell, point]`."""
        return self.data.less_strains(batch.cells, rule, gradients)

    def without_free_motion(self) -> "PrimalField":
        """The field less its L2 projection onto the free motions. Collective."""
        spaces = self.spaces
        discretisation = spaces.discretisation
        if not discretisation.free_motions.exist:
            return self
        motions = discretisation.rigid_motions
        rule = cell_rule(spaces.dim, 2 * spaces.element.top + 2, split=spaces.keeps_volume)
        products = np.empty((spaces.owned, motions.count))
        for batch in spaces.batches:
            jacobians = batch.mapping.at(rule)
            weighted = self.on(batch).at(jacobians)[0] * (jacobians.measures * rule.weights)[..., None]
            modes = motions.at(batch.mapping.simplices.at(rule.points))
            products[batch.cells] = np.einsum("cpi,cpim->cm", weighted, modes)
        resultants = discretisation.domain.forest.sum_by_part(products)
        amplitudes = discretisation.free_motions.amplitudes(rigid_gram(spaces.project), resultants)
        motion = np.matvec(motions.at(spaces.nodes.positions), amplitudes[spaces.nodes.parts])
        return replace(self, values=self.values - spaces.nodes.free_part(motion))


@dataclass
class DualField:
    """tau = y + F. The normal components of y are continuous, div y = -f, and y n = g where the boundary is free."""

    spaces: Spaces
    data: ProjectedData
    basis: StressBasis
    is_split: bool  # whether y is a polynomial only on each piece of the barycentric split
    coefficients: np.ndarray  # [owned cell, function] of y
    tractions: np.ndarray  # [exterior facet, mode, component] of y n, times the measure
    f: np.ndarray  # [owned cell, mode, component]: the part of the data's f that y balances
    g: np.ndarray  # the same on the exterior facets
    balanced_degree: int  # what those two leave of the loads does no work on polynomials up to this degree

    def on(self, batch: Batch, exact: bool = True) -> Stress:
        """y in these cells. Unless `exact`, it is only nearly symmetric on curved ones.

        In curved layers it stays so. Its symmetric part is then tau's, and the rest counts as an unbalanced load.
        """
        y = Stress(self.basis, batch.mapping, self.coefficients.take(batch.cells, axis=0))
        if exact and not batch.is_in_curved_layers:
            y.symmetrise()
        return y

    def with_F(self, batch: Batch, rule: Rule, y: np.ndarray) -> np.ndarray:
        """tau, from `y[cell, point, entry]`."""
        return y if self.data.F is None else y + rule.values(self.data.F.modes[batch.cells])

    @cached_property
    def modes(self) -> np.ndarray:
        """[owned cell, mode, entry] of the finished tau's Legendre modes, up to degree k - 1."""
        spaces = self.spaces
        rule = spaces.model_rule(self.is_split)
        count = polynomial_count(spaces.dim, spaces.degree - 1)
        modes = np.empty((spaces.owned, count, spaces.components, spaces.dim))
        for batch in spaces.batches:
            stress = self.with_F(batch, rule, self.on(batch, exact=False).at(batch.mapping.at(rule)))
            modes[batch.cells] = rule.modes(stress, spaces.degree - 1).reshape(-1, *modes.shape[1:])
        if self.basis.symmetric:
            modes = (modes + modes.swapaxes(2, 3)) / 2
        return modes.reshape(spaces.owned, count, spaces.components * spaces.dim)

    @property
    def spring_tractions(self) -> np.ndarray:
        """[sprung facet, point, component]: g - y n, times the measure. It is what tau leaves to the springs."""
        return self.spaces.facet_rule.values((self.g - self.tractions)[self.spaces.discretisation.boundary.sprung])


class RoundOff(NamedTuple):
    """Estimates of the relative errors that a method's arithmetic leaves."""

    of_values: float  # of v at its nodes
    of_coefficients: float  # of tau in its basis


@dataclass
class Pair:
    """What a method makes, and what the estimator measures."""

    primal: PrimalField
    dual: DualField
    round_off: RoundOff
    objection: str | None  # a warning, if it is not admissible after all
    iterations: int = field(default=0, kw_only=True)  # of a linear solver for tau, where that has one of its own

    @property
    def spaces(self) -> Spaces:
        return self.primal.spaces

    @property
    def data(self) -> ProjectedData:
        return self.primal.data

    def is_split(self, batch: Batch) -> bool:
        """Whether a rule on these cells must follow their barycentric split."""
        return self.dual.is_split or self.spaces.is_corrected(batch)


def spring_tractions(spaces: Spaces, data: ProjectedData, trace: np.ndarray) -> np.ndarray:
    """K (u - ambient) times the measure, for u's `trace[sprung facet, point, component]`."""
    ambients = spaces.facet_rule.values(data.ambients.modes[spaces.discretisation.boundary.sprung])
    return np.matvec(spaces.springs, trace - ambients)
