"""A given solution's values at points and peaks, as a post-processor shows them: averaged over the cells that meet."""

import numpy as np
from mpi4py import MPI

from hypercircle.auditing.cellwise_field import CellwiseField
from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.problem import Problem
from hypercircle.fem.dofmap import DofMap
from hypercircle.fem.rules import Rule
from hypercircle.model.measures import Component
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.spaces import Batch
from hypercircle.points.balls import Neighbourhood
from hypercircle.points.sampling import Field, FieldSampler
from hypercircle.runtime.parallel import global_sum

ROUND_OFF = 1e-12  # of a barycentric coordinate, and of what a measure sees of a unit pressure


def value_at_point(
    problem: Problem, quantity: PointQuantity, primal: PrimalField, u: CellwiseField, dofmap: DofMap
) -> float | None:
    """None if it needs the solver's pressure. Collective."""
    samplers = [FieldSampler(problem, quantity, piece, primal) for piece in quantity.own_pieces]
    if quantity.is_stress and any(map(_sees_unknown_pressure, samplers)):
        return None
    if quantity.at is not None:
        sample = Neighbourhood(problem.domain, samplers[0].cells, quantity.at).at_centre(_field(samplers[0], u))
        return quantity.measure.sign * float(quantity.measure(sample))
    return quantity.measure.sign * max(_peak(sampler, u, dofmap) for sampler in samplers)


def _sees_unknown_pressure(sampler: FieldSampler) -> bool:
    measure = sampler.measure
    material = sampler.material
    if not material.has_pressure or material.softness:
        return False
    pressure = np.eye(sampler.domain.dim).ravel() @ sampler.embedding
    seen = measure(pressure) if isinstance(measure, Component) else measure.size(pressure)
    return abs(float(seen)) > ROUND_OFF


def _field(sampler: FieldSampler, u: CellwiseField) -> Field:
    """u_h, or its stress A(u_h)."""
    root = sampler.material.root_stiffness

    def on_batch(batch: Batch, rule: Rule) -> np.ndarray:
        values, gradients = u.on(batch).at(batch.mapping.at(rule))
        return sampler.primal.strain(batch, rule, gradients) @ root @ root.T if sampler.quantity.is_stress else values

    return sampler.field(on_batch)


def _peak(sampler: FieldSampler, u: CellwiseField, dofmap: DofMap) -> float:
    """The highest value at a node, of the mean over the sampler's cells that meet there."""
    domain = sampler.domain
    nodes = u.element.nodes
    owned = domain.topology.cells.owned
    # The last entry counts the cells.
    samples = np.zeros((owned, len(nodes), sampler.entries + 1))
    samples[sampler.cells, :, :-1] = _field(sampler, u)(sampler.cells, Rule(nodes))
    samples[sampler.cells, :, -1] = 1
    sums = dofmap.share(dofmap.sum_over_cells(samples))
    sums = sums[dofmap.of_cell[:owned][_is_searched(sampler, nodes)]]
    means = sums[:, :-1] / sums[:, -1:]
    return global_sum(domain.comm, sampler.measure(means).max(initial=-np.inf), MPI.MAX)


def _is_searched(sampler: FieldSampler, nodes: np.ndarray) -> np.ndarray:
    """[owned cell, node]: whether it lies in the peak's region, and on its boundary if it has one."""
    domain = sampler.domain
    quantity = sampler.quantity
    owned = domain.topology.cells.owned
    labels = quantity.cells & quantity.pieces[sampler.piece]
    is_searched = np.isin(domain.cell_labels[:owned], list(labels))[:, None] & np.ones(len(nodes), bool)
    if quantity.facets is not None:
        is_chosen = domain.topology.on_boundary & np.isin(domain.facet_labels, list(quantity.facets))
        is_on_side = nodes.T < ROUND_OFF  # [side, node]
        is_searched &= is_chosen[:owned] @ is_on_side
    return is_searched
