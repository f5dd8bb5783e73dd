"""Measures Galerkin pairs.

On curved cells the integrands are rational, so a second rule estimates the first one's error.
"""

import numpy as np

from hypercircle.discretisation.modal_data import padded
from hypercircle.estimator.crouzeix_raviart_pairs import small_cells_near
from hypercircle.estimator.formulas import DualityProducts
from hypercircle.estimator.galerkin_lifting import Lifting
from hypercircle.estimator.galerkin_oscillation import (
    DIVERGENCE_FACTOR,
    DualNorms,
    load_oscillation,
    strain_oscillation,
)
from hypercircle.estimator.measurements import Allowance, Measurements, PairMeasurements, QuadratureError
from hypercircle.estimator.shape import shape_allowances
from hypercircle.fem.mappings import Jacobians
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.galerkin.dual import DualField
from hypercircle.galerkin.fields import Displacement, Stress
from hypercircle.galerkin.primal import PrimalField, spring_tractions
from hypercircle.galerkin.solution import GalerkinPairs
from hypercircle.galerkin.spaces import Batch, Spaces
from hypercircle.mesh.simplex import squares
from hypercircle.reconstruction.dirichlet import jump_warning
from hypercircle.runtime.errors import position
from hypercircle.runtime.parallel import first_of, global_sum

# On curved cells, by dimension: by how much the rule, and the one that checks it, exceed twice the degree.
EXTRA_DEGREES = {2: (8, 6), 3: (4, 2)}
# Columns of a cell's integrals: the fields of `DualityProducts`, and then squared norms.
STIFFNESS, MISMATCH, LOADS, REACTION, REMAINDER, ESTIMATED, MAGNITUDE, GAP, NORM, FREE_NORM, DIVERGENCE = range(11)


def measure_galerkin(pairs: GalerkinPairs) -> Measurements:
    """Collective."""
    solution, spaces = pairs.solution, pairs.solution.spaces
    discretisation, owned = spaces.discretisation, len(spaces.project.cells)
    boundary, fields = discretisation.boundary, list(zip(solution.primals, pairs.duals, strict=True))
    integrals, gap_errors = np.zeros((len(fields), discretisation.cell_count, 11)), np.zeros((len(fields), owned))
    for batch in spaces.batches:
        exact = [(primal.on(batch), dual.on(batch)) for primal, dual in fields]
        first, *others = (_cell_integrals(batch, rule, fields, exact) for rule in measuring_rules(spaces, batch))
        for second in others:
            difference = np.abs(first - second)
            first[..., ESTIMATED] += difference[..., : LOADS + 1].sum(axis=2)
            gap_errors[:, batch.cells] = np.sqrt(first[..., GAP] + difference[..., GAP]) - np.sqrt(first[..., GAP])
        integrals[:, batch.cells] = first
    for row, pair in zip(integrals, fields, strict=True):
        np.add.at(row, boundary.cells, _facet_integrals(*fields[0], *pair))

    liftings, warnings = [Lifting(primal) for primal in solution.primals], []
    counted, jump = np.ones(owned, dtype=bool), jump_warning(discretisation, liftings[0].jumping)
    if jump:
        counted = ~small_cells_near(discretisation, liftings[0].jumping)[:owned]
        warnings.append(jump)
    turning = boundary.points[boundary.has_turning_springs].mean(axis=1)
    if place := first_of(discretisation.comm, position(turning[0]) if len(turning) else None):
        warnings.append(
            f"No proof covers a spring along the normal alone on a curved face, as near {place}. "
            "For a guarantee, add a `spring` of about the material's modulus over the part's size."
        )
    norms, shapes, measured = DualNorms(spaces), shape_allowances(pairs), []
    for index, (primal, dual) in enumerate(fields):
        sums, lifting, (dual_norm, sampled_dual_norm) = (
            integrals[index, :owned],
            liftings[index],
            solution.dual_norms[index],
        )
        loads, strains = load_oscillation(dual, norms), strain_oscillation(primal)
        totals = global_sum(discretisation.comm, sums.sum(axis=0))
        totals[LOADS] += primal.data.source.constant
        beyond_lift = (
            lifting.remainders + lifting.misfits + DIVERGENCE_FACTOR * np.sqrt(sums[:, DIVERGENCE])
        ) * counted
        # A missed strain counts in the stress, and once more in v.
        measured.append(
            PairMeasurements(
                gap=Allowance(np.sqrt(sums[:, GAP]) * counted, gap_errors[index] * counted),
                norm=np.sqrt(sums[:, NORM if totals[NORM] >= totals[FREE_NORM] or index else FREE_NORM]),
                load=Allowance(loads.proved + strains.proved, loads.estimated + strains.estimated),
                lift=Allowance(lifting.norms * counted + 2 * strains.proved, beyond_lift + 2 * strains.estimated),
                products=DualityProducts(*totals[: MAGNITUDE + 1].tolist()),
                noise=_noise(primal, dual),
                quadrature=QuadratureError(
                    loads.sampled + strains.sampled + lifting.remainders * counted,
                    dual_norm,
                    sampled_dual_norm,
                    loads.estimated * spaces.volumes[:owned] ** 0.5 / discretisation.geometry.diameters[:owned]
                    + beyond_lift,
                ),
                shape_allowance=shapes[index],
            )
        )
    adjoints = {quantity.name: pair for quantity, pair in zip(solution.problem.quantities, measured[1:], strict=True)}
    return Measurements(
        discretisation.comm, discretisation.geometry.centroids[:owned], measured[0], adjoints, tuple(warnings), not jump
    )


def measuring_rules(spaces: Spaces, batch: Batch) -> list[Rule]:
    """One that is exact on straight cells. On curved ones, a fine rule and a coarser one."""
    split = spaces.discretisation.symmetric or batch.material.has_pressure
    if not batch.mapping.is_curved:
        return [cell_rule(spaces.dim, 2 * spaces.element.top, split)]
    return [cell_rule(spaces.dim, 2 * spaces.degree + extra, split) for extra in EXTRA_DEGREES[spaces.dim]]


class _Fields:
    """A pair at the points of a rule. Weighted fields have the energy density as their square."""

    def __init__(
        self, batch: Batch, jacobians: Jacobians, primal: PrimalField, dual: DualField, v: Displacement, tau: Stress
    ) -> None:
        self.batch, self.jacobians, self.data, self.spaces = batch, jacobians, primal.data, primal.spaces
        self.values, self.gradient = v.at(jacobians)
        self.strain, self.stress = (
            primal.strain(batch, jacobians.rule, self.gradient),
            dual.with_F(batch, jacobians.rule, tau.at(jacobians)),
        )
        self.weighted_strain = _times(self.strain, batch.material.root_stiffness)
        self.mismatch = _times(self.stress, batch.material.root_compliance) - self.weighted_strain

    def work_of(self, other: "_Fields") -> np.ndarray:
        """[cell, column]: the work on this pair of the other's data, and what their projection may miss."""
        rule, cells, data, top = self.jacobians.rule, self.batch.cells, other.data, self.spaces.element.top
        work, measures = np.zeros((len(cells), 11)), self.jacobians.measures[..., None]
        kinds = [
            (data.f, self.values, top, True),
            (data.F, self.gradient, self.spaces.degree, True),
            (data.strains, self.stress, top - 1, False),
        ]
        for datum, field, degree, is_load in kinds:
            if datum is None:
                continue
            field = field if datum is data.f else field * measures
            if is_load:
                work[:, LOADS] += rule.products(rule.values(datum.modes[cells]), field)
            # What a projection leaves is orthogonal to its polynomials.
            if datum.remainder[cells].any():
                work[:, REMAINDER] += datum.remainder[cells] * rule.beyond(field, degree)
            if (errors := datum.sampled_error[cells] + datum.enclosed_error[cells]).any():
                work[:, ESTIMATED] += errors * np.sqrt(rule.products(field, field))
        work[:, MAGNITUDE] = np.abs(work[:, LOADS])
        return work


def _cell_integrals(
    batch: Batch, rule: Rule, fields: list[tuple[PrimalField, DualField]], exact: list[tuple[Displacement, Stress]]
) -> np.ndarray:
    """[pair, cell, column]"""
    jacobians, rows, own = batch.mapping.at(rule), [], None
    for pair, on_batch in zip(fields, exact, strict=True):
        other = _Fields(batch, jacobians, *pair, *on_batch)
        own = own or other
        row = 2 * own.work_of(own) if other is own else own.work_of(other) + other.work_of(own)
        row[:, NORM] = jacobians.integrate(other.weighted_strain, other.weighted_strain)
        row[:, GAP] = jacobians.integrate(other.mismatch, other.mismatch)
        row[:, STIFFNESS] = (
            row[:, NORM] if other is own else jacobians.integrate(own.weighted_strain, other.weighted_strain)
        )
        row[:, MISMATCH] = row[:, GAP] if other is own else jacobians.integrate(own.mismatch, other.mismatch)
        row[:, MAGNITUDE] += np.abs(row[:, STIFFNESS])
        if other is own and own.data.strains is not None:
            row[:, FREE_NORM] = jacobians.integrate(_times(own.gradient, batch.material.stiffness), own.gradient)
        if batch.material.has_pressure and not batch.material.softness:
            divergence = other.strain[..., :: batch.mapping.dim + 1].sum(axis=2, keepdims=True)
            row[:, DIVERGENCE] = batch.material.modulus * jacobians.integrate(divergence, divergence)
        rows.append(row)
    return np.array(rows)


def _facet_integrals(primal: PrimalField, dual: DualField, other: PrimalField, other_dual: DualField) -> np.ndarray:
    """[exterior facet, column], of the problem's pair and another."""
    spaces, data, other_data = primal.spaces, primal.data, other.data
    boundary, rule = spaces.discretisation.boundary, spaces.facet_rule
    rows, traces = np.zeros((len(boundary.cells), 11)), [spaces.nodes.trace(field.values) for field in (primal, other)]

    def size(field: np.ndarray) -> np.ndarray:
        return np.sqrt(rule.products(field, field))

    for load, trace in zip((other_data.g, data.g), traces, strict=True):
        work = rule.products(rule.values(load.modes), trace)
        rows[:, LOADS] += work
        rows[:, MAGNITUDE] += np.abs(work)
        rows[:, ESTIMATED] += (load.sampled_error + load.enclosed_error) * size(trace)
    count = max(other_data.g.modes.shape[1], other_dual.tractions.shape[1])
    reactions = rule.values(padded(other_dual.tractions, count) - padded(other_data.g.modes, count))
    missed = rule.values(data.values.modes) - traces[0] @ boundary.projectors
    rows[:, REACTION] = rule.products(reactions, missed)
    rows[:, REMAINDER] = other_data.g.remainder * (data.values.remainder + size(missed))
    rows[:, ESTIMATED] += size(reactions) * sum(
        datum.sampled_error + datum.enclosed_error for datum in (data.values, data.ambients)
    )
    rows[:, MAGNITUDE] += size(reactions) * size(rule.values(data.values.modes))

    sprung = boundary.sprung
    if len(sprung):
        pulls = [
            spring_tractions(spaces, field.data, trace[sprung])
            for field, trace in zip((primal, other), traces, strict=True)
        ]
        own, mismatch = (
            rule.values((field.g - field.tractions)[sprung]) - pull
            for field, pull in zip((dual, other_dual), pulls, strict=True)
        )
        yielded = np.einsum("bpij,bpj->bpi", spaces.spring_compliances, mismatch)
        ambient = rule.values(other_data.ambients.modes[sprung])
        stretch = traces[1][sprung] - ambient
        rows[sprung, STIFFNESS], rows[sprung, NORM] = (rule.products(pull, stretch) for pull in pulls)
        rows[sprung, MISMATCH], rows[sprung, GAP] = rule.products(own, yielded), rule.products(mismatch, yielded)
        rows[sprung, MAGNITUDE] += size(pulls[0]) * (size(stretch) + size(ambient))
        rows[sprung, REMAINDER] += (
            data.ambients.remainder * other_data.g.remainder + other_data.ambients.remainder * data.g.remainder
        )[sprung]
        if other is not primal:
            rows[sprung, LOADS] -= rule.products(rule.values(data.g.modes[sprung]), ambient)
    rows[:, [GAP, NORM]] = np.abs(rows[:, [GAP, NORM]])
    return rows


def _noise(primal: PrimalField, dual: DualField) -> float:
    """The energy norm of the last digits of v and tau, and of the coordinates that they rest on. Collective."""
    spaces, discretisation = primal.spaces, primal.spaces.discretisation
    geometry, materials, owned = discretisation.geometry, discretisation.materials, len(spaces.project.cells)
    moduli = (materials.moduli + (materials.softness > 0) / np.where(materials.softness > 0, materials.softness, 1))[
        :owned
    ]
    of_v = squares(primal.values)[spaces.nodes.dofmap.of_cell[:owned, 0]] * squares(geometry.gradients[:owned])
    of_tau = (
        squares(dual.coefficients)
        * (geometry.diameters ** (1 + (spaces.components > 1)) / geometry.volumes)[:owned] ** 2
    )
    energy = discretisation.topology.integrate(
        (of_v * moduli + 10 * of_tau / materials.moduli[:owned]) * geometry.volumes[:owned]
    )
    remoteness = max(np.abs(geometry.lower).max(), np.abs(geometry.upper).max()) / geometry.extent
    return 1e-14 * spaces.degree**2 * max(1.0, remoteness / 10) * float(energy) ** 0.5


def _times(fields: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (fields.reshape(-1, len(matrix)) @ matrix).reshape(fields.shape)
