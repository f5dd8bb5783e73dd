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


def cell_integrals(pairs: Sequence[Pair], batch: Batch) -> list[Integrals]:
    """Of each of the `pairs` with the first, which is the problem's own, on the cells of a `batch`."""
    fields = [(pair, pair.primal.on(batch), pair.dual.on(batch)) for pair in pairs]
    fine, *coarser = (_by_rule(fields, batch, rule) for rule in measuring_rules(pairs, batch))
    for coarse in coarser:
        for integrals, check in zip(fine, coarse, strict=True):
            integrals.estimated_remainder += np.abs(integrals.stiffness - check.stiffness)
            integrals.estimated_remainder += np.abs(integrals.mismatch - check.mismatch)
            integrals.estimated_remainder += np.abs(integrals.loads - check.loads)
            largest = integrals.squared_gap + np.abs(integrals.squared_gap - check.squared_gap)
            integrals.gap_error = np.sqrt(largest) - np.sqrt(integrals.squared_gap)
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


def _by_rule(fields: Sequence[tuple[Pair, Displacement, Stress]], batch: Batch, rule: Rule) -> list[Integrals]:
    jacobians = batch.mapping.at(rule)
    needs_values = any(pair.data.f is not None for pair, _, _ in fields)
    samples = (_sample(*of_pair, batch, jacobians, needs_values) for of_pair in fields)
    own = next(samples)
    return [_products(own, own, batch, jacobians), *(_products(own, other, batch, jacobians) for other in samples)]


def _sample(pair: Pair, v: Displacement, y: Stress, batch: Batch, jacobians: Jacobians, needs_values: bool) -> Samples:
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


def _products(own: Samples, other: Samples, batch: Batch, jacobians: Jacobians) -> Integrals:
    material = batch.material
    integrate = jacobians.integrate
    result = Integrals.zeros(len(batch.cells), batch.mapping.dim)
    densities = np.vecdot(other.mismatch, other.mismatch) * jacobians.measures * jacobians.rule.weights
    result.squared_gap = densities.sum(axis=1)
    result.gap_at_corners = densities @ jacobians.rule.points
    result.squared_norm = integrate(other.weighted_strain, other.weighted_strain)
    if other is own:
        result.stiffness = result.squared_norm
        result.mismatch = result.squared_gap
        _add_work(result, own.pair, own, batch, jacobians, count=2)
        if own.pair.data.strains is not None:
            result.squared_free_norm = integrate(times(own.gradient, material.stiffness), own.gradient)
    else:
        result.stiffness = integrate(own.weighted_strain, other.weighted_strain)  # (A(v), grad v~ - E~)
        result.mismatch = integrate(own.mismatch, other.mismatch)  # (r, r~)*
        _add_work(result, other.pair, own, batch, jacobians)  # l~(v)
        _add_work(result, own.pair, other, batch, jacobians)  # l(v~)
    result.magnitude += np.abs(result.stiffness)
    if (divergence := other.missed_divergence) is not None:
        result.squared_divergence = material.modulus * integrate(divergence, divergence)
    return result


def _add_work(
    result: Integrals, loaded: Pair, field: Samples, batch: Batch, jacobians: Jacobians, count: int = 1
) -> None:
    """Add (f, v) + (F, grad v), `count` times, for the `loaded` pair's data and the `field`'s v.

    Add also what the projections of those data, and of the strains in (E, tau), may miss.
    """
    data = loaded.data
    project = loaded.spaces.project
    rule = jacobians.rule
    cells = batch.cells
    measures = jacobians.measures[..., None]

    def work(datum: ModalProjection, values: np.ndarray) -> np.ndarray:
        return count * rule.products(rule.values(datum.modes[cells]), values)

    def add_remainders(datum: ModalProjection, values: np.ndarray, degree: int) -> None:
        """By Cauchy-Schwarz. What a projection leaves is orthogonal to its polynomials, but its error is not."""
        if datum.remainder[cells].any():
            result.remainder += count * datum.remainder[cells] * rule.beyond(values, degree)
        errors = datum.sampled_error[cells] + datum.enclosed_error[cells]
        if errors.any():
            result.estimated_remainder += count * errors * np.sqrt(rule.products(values, values))

    loads = np.zeros(len(cells))
    if data.f is not None and field.v is not None:  # it holds the measure
        loads += work(data.f, field.v)
        add_remainders(data.f, field.v, project.f_degree)
    if data.F is not None:
        loads += work(data.F, field.gradient * measures)
        add_remainders(data.F, field.gradient * measures, project.F_degree)
    if data.strains is not None:
        add_remainders(data.strains, field.tau * measures, project.strain_degree)
    result.loads += loads
    result.magnitude += np.abs(loads)
