"""Measures admissible pairs, whichever method made them. This is where each term of the bound is put together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.cell_integrals import cell_integrals
from hypercircle.estimator.facet_integrals import facet_integrals
from hypercircle.estimator.inequalities import DualNorms, divergence_factors
from hypercircle.estimator.integrals import Integrals
from hypercircle.estimator.jumps import jump_warning, small_cells_near
from hypercircle.estimator.lifting import Lifting, lifting_of
from hypercircle.estimator.measurements import Allowance, Measurements, PairMeasurements, QuadratureError
from hypercircle.estimator.noise import noise_of
from hypercircle.estimator.oscillation import load_oscillation, oscillation_in_layers, strain_oscillation
from hypercircle.estimator.shape import shape_allowances
from hypercircle.estimator.superposition import LoadTable
from hypercircle.methods.quadrature_dual_norm import DualNorm
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.pair.fields import Pair
from hypercircle.runtime.errors import position
from hypercircle.runtime.parallel import first_of


def measure(reconstruction: Reconstruction) -> Measurements:
    """All that `certificate_of` needs of the problem's pair and of the adjoints'. Collective."""
    return MeasuredPairs(reconstruction).in_case(reconstruction.solution.problem)


class MeasuredPairs:
    """All pairs of a step, measured once for all its load cases. Making one is collective."""

    def __init__(self, reconstruction: Reconstruction) -> None:
        pairs = reconstruction.pairs
        load_count = reconstruction.solution.problem.load_count
        self._discretisation = discretisation = pairs[0].spaces.discretisation
        liftings = [lifting_of(pair.primal) for pair in pairs]
        self._jumping = np.array([lifting.jumping for lifting in liftings[:load_count]])  # [load, exterior facet]
        self._objections = pairs[0].objection, _spring_warning(discretisation)

        dual_norms = DualNorms(pairs[0].dual)
        integrals = _integrals(pairs, load_count)
        alone = [
            _measure_pair(
                pair, integrals, place, liftings[place], reconstruction.solution.dual_norms[place], dual_norms
            )
            for place, pair in enumerate(pairs)
        ]
        constants = np.array([[pair.data.source.constant_under(load) for pair in pairs] for load in range(load_count)])
        self._table = LoadTable.of(
            discretisation.comm, alone, integrals, constants, shape_allowances(pairs, load_count)
        )

    def in_case(self, problem: Problem) -> Measurements:
        """For the load case of this `problem`, and its adjoints. Collective."""
        return self.with_adjoints(problem.load_case.factors, problem.adjoint_places)

    def with_adjoints(self, factors: np.ndarray, places: Mapping[str, int]) -> Measurements:
        """For the loads with these `factors`, and the adjoints at these `places`. Collective."""
        discretisation = self._discretisation
        owned = discretisation.topology.cells.owned
        own = self._table.own(factors)
        adjoints = {name: self._table.adjoint(factors, place) for name, place in places.items()}
        jumping = self._jumping[factors != 0].any(axis=0)
        if jump := jump_warning(discretisation, jumping):
            counted = ~small_cells_near(discretisation, jumping)[:owned]
            own = _only_on(counted, own)
            adjoints = {name: _only_on(counted, adjoint) for name, adjoint in adjoints.items()}
        return Measurements(
            comm=discretisation.comm,
            centroids=discretisation.geometry.centroids[:owned],
            pair=own,
            adjoints=adjoints,
            warnings=tuple(warning for warning in (*self._objections, jump) if warning),
            has_finite_energy=not jump,
        )


def _measure_pair(
    pair: Pair,
    integrals: Integrals,
    place: int,
    lifting: Lifting,
    quadrature_dual_norm: DualNorm,
    dual_norms: DualNorms,
) -> PairMeasurements:
    """The gap, load and lift on each cell. `certificate_of` sums them, and adds the quadrature's dual norm to load.

    What is missed of an imposed strain acts as a load in its part that is a gradient, and as a lifting in the rest.
    """
    spaces = pair.spaces
    discretisation = spaces.discretisation
    loads = load_oscillation(pair.dual, dual_norms)
    strains = strain_oscillation(pair.primal)
    missed_divergence = divergence_factors(spaces) * np.sqrt(integrals.squared_divergence[:, place])
    beyond_lifting = lifting.remainders + lifting.misfits + missed_divergence
    # An error e of a load has the dual norm h e / |T|^(1/2) on its cell. This undoes the cell's size.
    net_forces = (
        loads.estimated * np.sqrt(spaces.volumes[: spaces.owned]) / discretisation.geometry.diameters[: spaces.owned]
    )
    return PairMeasurements(
        gap=Allowance(np.sqrt(integrals.squared_gap[:, place]), integrals.gap_error[:, place]),
        norm=np.sqrt(integrals.squared_norm[:, place]),
        load=Allowance(loads.proved + strains.proved, loads.estimated + strains.estimated),
        lift=Allowance(lifting.norms + 2 * strains.proved, beyond_lifting + 2 * strains.estimated),
        noise=noise_of(pair),
        quadrature=QuadratureError(
            sampled=loads.sampled + strains.sampled + lifting.sampled_remainders,
            dual_norm=quadrature_dual_norm.whole,
            sampled_dual_norm=quadrature_dual_norm.sampled,
            sizes=net_forces + beyond_lifting,
        ),
        load_in_layers=oscillation_in_layers(pair.dual),
        gap_at_corners=integrals.gap_at_corners[:, place],
    )


def _integrals(pairs: Sequence[Pair], load_count: int) -> Integrals:
    """On the owned cells, with their exterior facets."""
    spaces = pairs[0].spaces
    boundary = spaces.discretisation.boundary
    totals = Integrals.zeros(spaces.owned, load_count, len(pairs), spaces.dim)
    for batch in spaces.batches:
        totals.put(batch.cells, cell_integrals(pairs, load_count, batch))
    totals.add(boundary.cells[boundary.owned], facet_integrals(pairs, load_count), boundary.owned)
    return totals


def _only_on(counted: np.ndarray, pair: PairMeasurements) -> PairMeasurements:
    """Round a jump of the values, the gap and the lifting count only on the `counted` cells."""
    quadrature = pair.quadrature
    return replace(
        pair,
        gap=Allowance(pair.gap.proved * counted, pair.gap.estimated * counted),
        lift=Allowance(pair.lift.proved * counted, pair.lift.estimated * counted),
        quadrature=replace(quadrature, sampled=quadrature.sampled * counted, sizes=quadrature.sizes * counted),
    )


def _spring_warning(discretisation: Discretisation) -> str | None:
    boundary = discretisation.boundary
    if not boundary.has_springs:
        return None
    turning = boundary.points[boundary.has_turning_springs].mean(axis=1)
    place = first_of(discretisation.comm, position(turning[0]) if len(turning) else None)
    return place and (
        f"No proof covers a spring along the normal alone on a curved face, as near {place}. "
        "For a guarantee, add a `spring` of about the material's modulus over the part's size."
    )
