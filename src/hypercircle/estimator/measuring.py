"""Measures admissible pairs, whichever method made them. This is where each term of the bound is put together."""

from collections.abc import Sequence

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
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
from hypercircle.methods.quadrature_dual_norm import DualNorm
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.pair.fields import Pair
from hypercircle.runtime.errors import position
from hypercircle.runtime.parallel import first_of, global_sum


def measure(reconstruction: Reconstruction) -> Measurements:
    """All that `certificate_of` needs of the problem's pair and of the adjoints'. Collective."""
    pairs = reconstruction.pairs
    spaces = pairs[0].spaces
    discretisation = spaces.discretisation
    liftings = [lifting_of(pair.primal) for pair in pairs]
    jump = jump_warning(discretisation, liftings[0].jumping)
    counted = np.ones(spaces.owned, dtype=bool)
    if jump:
        counted = ~small_cells_near(discretisation, liftings[0].jumping)[: spaces.owned]
    warnings = pairs[0].objection, jump, _spring_warning(discretisation)

    dual_norms = DualNorms(pairs[0].dual)
    integrals = _integrals(pairs)
    shapes = shape_allowances(pairs)
    own, *adjoints = (
        _measure_pair(
            pair,
            integrals=integrals[index],
            lifting=liftings[index],
            quadrature_dual_norm=reconstruction.solution.dual_norms[index],
            shape_allowance=shapes[index],
            dual_norms=dual_norms,
            counted=counted,
            is_own=index == 0,
        )
        for index, pair in enumerate(pairs)
    )
    names = reconstruction.solution.problem.adjoint_names
    return Measurements(
        comm=discretisation.comm,
        centroids=discretisation.geometry.centroids[: spaces.owned],
        pair=own,
        adjoints=dict(zip(names, adjoints, strict=True)),
        warnings=tuple(warning for warning in warnings if warning),
        has_finite_energy=not jump,
    )


def _measure_pair(
    pair: Pair,
    integrals: Integrals,
    lifting: Lifting,
    quadrature_dual_norm: DualNorm,
    shape_allowance: np.ndarray | None,
    dual_norms: DualNorms,
    counted: np.ndarray,
    is_own: bool,
) -> PairMeasurements:
    """The gap, load and lift on each cell. `certificate_of` sums them, and adds the quadrature's dual norm to load.

    What is missed of an imposed strain acts as a load in its part that is a gradient, and as a lifting in the rest.
    Round a jump of the values, the gap and the lifting count only on the `counted` cells.
    """
    spaces = pair.spaces
    discretisation = spaces.discretisation
    loads = load_oscillation(pair.dual, dual_norms)
    strains = strain_oscillation(pair.primal)
    missed_divergence = divergence_factors(spaces) * np.sqrt(integrals.squared_divergence)
    beyond_lifting = (lifting.remainders + lifting.misfits + missed_divergence) * counted
    # An error e of a load has the dual norm h e / |T|^(1/2) on its cell. This undoes the cell's size.
    net_forces = (
        loads.estimated * np.sqrt(spaces.volumes[: spaces.owned]) / discretisation.geometry.diameters[: spaces.owned]
    )
    return PairMeasurements(
        gap=Allowance(np.sqrt(integrals.squared_gap) * counted, integrals.gap_error * counted),
        norm=np.sqrt(_squared_norm(discretisation, integrals) if is_own else integrals.squared_norm),
        load=Allowance(loads.proved + strains.proved, loads.estimated + strains.estimated),
        lift=Allowance(lifting.norms * counted + 2 * strains.proved, beyond_lifting + 2 * strains.estimated),
        products=integrals.products(discretisation.comm, pair.data.source.constant),
        noise=noise_of(pair),
        quadrature=QuadratureError(
            sampled=loads.sampled + strains.sampled + lifting.sampled_remainders * counted,
            dual_norm=quadrature_dual_norm.whole,
            sampled_dual_norm=quadrature_dual_norm.sampled,
            sizes=net_forces + beyond_lifting,
        ),
        shape_allowance=shape_allowance,
        load_in_layers=oscillation_in_layers(pair.dual),
        gap_at_corners=integrals.gap_at_corners,
    )


def _integrals(pairs: Sequence[Pair]) -> list[Integrals]:
    """Of each pair with the first, on the owned cells with their exterior facets."""
    spaces = pairs[0].spaces
    totals = [Integrals.zeros(spaces.owned, spaces.dim) for _ in pairs]
    for batch in spaces.batches:
        for total, part in zip(totals, cell_integrals(pairs, batch), strict=True):
            total.put(batch.cells, part)
    boundary = spaces.discretisation.boundary
    for total, pair in zip(totals, pairs, strict=True):
        total.add(boundary.cells[boundary.owned], facet_integrals(pairs[0], pair), boundary.owned)
    return totals


def _squared_norm(discretisation: Discretisation, integrals: Integrals) -> np.ndarray:
    """What a relative tolerance refers to. A body that expands freely has no stress, so the larger one counts."""
    elastic, whole = global_sum(discretisation.comm, [integrals.squared_norm.sum(), integrals.squared_free_norm.sum()])
    return integrals.squared_norm if elastic >= whole else integrals.squared_free_norm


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
