"""The gap, the norm and the cells' part of the duality products. The adjoint's symbols bear a ~.

They are exact on straight cells. On curved ones the integrands are rational, so a second rule estimates the first
one's error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hypercircle.estimator.integrals import Integrals
from hypercircle.fem.mappings import Jacobians, times, trace
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.pair.cell_fields import Displacement, Stress, UncorrectedDisplacement
from hypercircle.pair.fields import Pair
from hypercircle.pair.spaces import Batch
from hypercircle.quadrature.projected import ModalProjection

# On curved cells, by dimension: by how much the rule, and the one that checks it, exceed twice the degree.
EXTRA_DEGREES = {2: (8, 6), 3: (4, 2)}


class Samples(NamedTuple):
    """A pair at the points of a rule, as [cell, point, entry]. A weighted field's square is its energy density."""

    pair: Pair
    v: np.ndarray | None  # only where some pair has a load f
    gradient: np.ndarray
    strain: np.ndarray  # grad v - E
    tau: np.ndarray
    weighted_strain: np.ndarray  # A^(1/2) (grad v - E)
    mismatch: np.ndarray  # A^(-1/2) r, with r = tau - A (grad v - E)
    missed_divergence: np.ndarray | None  # by v, where it is to keep the volume


class Work(NamedTuple):
    """Of one pair's data on another's field, on each cell. `DualityProducts` describes the remainders."""

    value: np.ndarray
    remainder: np.ndarray
    estimated_remainder: np.ndarray


def cell_integrals(pairs: Sequence[Pair], load_count: int, batch: Batch) -> Integrals:
    """On the cells of a `batch`. The first of the `pairs` are those of so many loads."""
    fields = [(pair, pair.primal.on(batch), pair.dual.on(batch)) for pair in pairs]
    fine, *coarser = (_by_rule(fields, load_count, batch, rule) for rule in measuring_rules(pairs, batch))
    for check in coarser:
        fine.estimated_remainder += np.abs(fine.stiffness - check.stiffness)
        fine.estimated_remainder += np.abs(fine.mismatch - check.mismatch)
        fine.estimated_remainder += np.abs(fine.loads - check.loads)
        largest = fine.squared_gap + np.abs(fine.squared_gap - check.squared_gap)
        fine.gap_error = np.sqrt(largest) - np.sqrt(fine.squared_gap)
    return fine


def measuring_rules(pairs: Sequence[Pair], batch: Batch) -> list[Rule]:
    """One that is exact on straight cells. On curved ones, a fine rule and a coarser one."""
    spaces = pairs[0].spaces
    split = any(pair.is_split(batch) for pair in pairs)
    if batch.mapping.is_curved:
        return [cell_rule(spaces.dim, 2 * spaces.degree + extra, split) for extra in EXTRA_DEGREES[spaces.dim]]
    # Under constant data, tau has no higher degree than grad v: see `loaded` in `stress_element`. Else it has v's.
    degree = spaces.element.top if any(pair.data.varies_in_cells for pair in pairs) else spaces.element.top - 1
    return [cell_rule(spaces.dim, 2 * degree, split)]


def _by_rule(
    fields: Sequence[tuple[Pair, Displacement, Stress]], load_count: int, batch: Batch, rule: Rule
) -> Integrals:
    jacobians = batch.mapping.at(rule)
    needs_values = any(pair.data.f is not None for pair, _, _ in fields)
    samples = [sample(*of_pair, batch, jacobians, needs_values) for of_pair in fields]
    result = Integrals.zeros(len(batch.cells), load_count, len(samples), batch.mapping.dim)
    _add_norms(result, samples, batch, jacobians)
    _add_products(result, samples, batch, jacobians)
    _add_work(result, samples, batch, jacobians)
    return result


def sample(pair: Pair, v: Displacement, y: Stress, batch: Batch, jacobians: Jacobians, needs_values: bool) -> Samples:
    values, gradient = v.at(jacobians) if needs_values else (None, v.gradient(jacobians))
    strain = pair.primal.strain(batch, jacobians.rule, gradient)
    tau = pair.dual.with_F(batch, jacobians.rule, y.at(jacobians))
    weighted_strain = times(strain, batch.material.root_stiffness)
    mismatch = times(tau, batch.material.root_compliance)
    mismatch -= weighted_strain
    missed_divergence = None
    if isinstance(v, UncorrectedDisplacement):
        missed_divergence = v.misses(jacobians)
    elif pair.spaces.is_corrected(batch) and not batch.material.softness:
        missed_divergence = trace(strain)
    return Samples(pair, values, gradient, strain, tau, weighted_strain, mismatch, missed_divergence)


def _add_norms(result: Integrals, samples: Sequence[Samples], batch: Batch, jacobians: Jacobians) -> None:
    for place, each in enumerate(samples):
        densities = np.vecdot(each.mismatch, each.mismatch) * jacobians.measures * jacobians.rule.weights
        result.squared_gap[:, place] = densities.sum(axis=1)
        result.gap_at_corners[:, place] = densities @ jacobians.rule.points
        result.squared_norm[:, place] = jacobians.integrate(each.weighted_strain, each.weighted_strain)
        if (divergence := each.missed_divergence) is not None:
            result.squared_divergence[:, place] = batch.material.modulus * jacobians.integrate(divergence, divergence)


def _add_products(result: Integrals, samples: Sequence[Samples], batch: Batch, jacobians: Jacobians) -> None:
    """(A(v), grad v~ - E~) and (r, r~)*"""
    loads = samples[: result.stiffness.shape[1]]
    strains = [each.weighted_strain for each in samples]
    mismatches = [each.mismatch for each in samples]
    result.stiffness += _gram(jacobians, strains[: len(loads)], strains)
    result.mismatch += _gram(jacobians, mismatches[: len(loads)], mismatches)
    result.magnitude += np.abs(result.stiffness)
    if any(load.pair.data.strains is not None for load in loads):
        gradients = [load.gradient for load in loads]
        stresses = [times(gradient, batch.material.stiffness) for gradient in gradients]
        result.free_stiffness += _gram(jacobians, stresses, gradients)


def _gram(jacobians: Jacobians, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> np.ndarray:
    """[cell, row, column]: the integrals of the inner products of these fields."""
    cells = jacobians.mapping.count
    weights = (jacobians.measures * jacobians.rule.weights)[:, None, :, None]
    weighted = (np.stack(rows, axis=1) * weights).reshape(cells, len(rows), -1)
    return np.stack([np.vecdot(weighted, column.reshape(cells, 1, -1)) for column in columns], axis=2)


def _add_work(result: Integrals, samples: Sequence[Samples], batch: Batch, jacobians: Jacobians) -> None:
    """l(v~) + l~(v), with what the projections of the data may miss of that."""
    load_count = result.loads.shape[1]
    work = np.zeros((len(Work._fields), len(batch.cells), len(samples), len(samples)))  # of a pair's data on a field
    for row, loaded in enumerate(each.pair for each in samples):
        data = loaded.data
        if not data.works_on_error and any(datum is not None for datum in (data.f, data.F, data.strains)):
            for column, field in enumerate(samples if row < load_count else samples[:load_count]):
                work[..., row, column] = _work(loaded, field, batch, jacobians)
    for each in (Work(*work[..., :load_count, :]), Work(*work[..., :load_count].mT)):
        result.loads += each.value
        result.magnitude += np.abs(each.value)
        result.remainder += each.remainder
        result.estimated_remainder += each.estimated_remainder


def _work(loaded: Pair, field: Samples, batch: Batch, jacobians: Jacobians) -> Work:
    """(f, v) + (F, grad v), for the `loaded` pair's data and the `field`'s v.

    The remainders are what the projections of those data, and of the strains in (E, tau), may miss.
    """
    data = loaded.data
    project = loaded.spaces.project
    rule = jacobians.rule
    cells = batch.cells
    measures = jacobians.measures[..., None]
    work = Work(*np.zeros((len(Work._fields), len(cells))))

    def add_value(datum: ModalProjection, values: np.ndarray) -> None:
        work.value[:] += rule.products(rule.values(datum.modes[cells]), values)

    def add_remainders(datum: ModalProjection, values: np.ndarray, degree: int) -> None:
        """By Cauchy-Schwarz. What a projection leaves is orthogonal to its polynomials, but its error is not."""
        if datum.remainder[cells].any():
            work.remainder[:] += datum.remainder[cells] * rule.beyond(values, degree)
        errors = datum.sampled_error[cells] + datum.enclosed_error[cells]
        if errors.any():
            work.estimated_remainder[:] += errors * np.sqrt(rule.products(values, values))

    if data.f is not None and field.v is not None:  # it holds the measure
        add_value(data.f, field.v)
        add_remainders(data.f, field.v, project.f_degree)
    if data.F is not None:
        add_value(data.F, field.gradient * measures)
        add_remainders(data.F, field.gradient * measures, project.F_degree)
    if data.strains is not None:
        add_remainders(data.strains, field.tau * measures, project.strain_degree)
    return work
