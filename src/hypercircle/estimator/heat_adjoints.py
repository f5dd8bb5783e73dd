"""How each quantity of a solid depends on the temperature, as the load of an adjoint of the heat problem.

An error theta of the temperature changes the quantity by the integral of theta alpha : sigma~, where sigma~ is the
stress of its own adjoint. The centre m~ of that adjoint's hypercircle stands in for it here. The energy changes by
minus the same with the load's own stress, so each load has a weight too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.projected_data import DataProjector, ProjectedData
from hypercircle.estimator.cell_integrals import EXTRA_DEGREES, sample
from hypercircle.fem.mappings import times
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.model.selection import Labels
from hypercircle.pair.fields import Pair
from hypercircle.quadrature.projected import ModalProjection


def temperature_weights(pairs: Sequence[Pair]) -> list[ModalProjection]:
    """For each of a solid's `pairs`, the projection of alpha : m~ times the measure. It is not collective.

    m~ = (tau~ + A(v~)) / 2 is taken as tau~ - r~ / 2, which has the pressure where A(v~) has none.
    A fit of plane strain's sigma_zz has the temperature in it, and adds its own weight.
    """
    spaces = pairs[0].spaces
    weights = [ModalProjection.zero(spaces.owned, polynomial_count(spaces.dim, spaces.degree), 1) for _ in pairs]
    for batch in spaces.batches:
        if batch.material.thermal_strain is None:
            continue
        alpha = batch.material.thermal_strain.reshape(-1, 1)
        extra_degree = max(EXTRA_DEGREES[spaces.dim]) * batch.mapping.is_curved
        rule = cell_rule(spaces.dim, 2 * spaces.element.top + extra_degree, split=True)
        jacobians = batch.mapping.at(rule)
        for pair, weight in zip(pairs, weights, strict=True):
            samples = sample(pair, pair.primal.on(batch), pair.dual.on(batch), batch, jacobians, needs_values=False)
            density = times(samples.tau, alpha) - times(samples.mismatch, batch.material.root_stiffness @ alpha) / 2
            if pair.data.temperature_weight is not None:
                density += rule.values(pair.data.temperature_weight[batch.cells])
            density *= jacobians.measures[..., None]
            weight.modes[batch.cells] = rule.modes(density, spaces.degree)
            weight.remainder[batch.cells] = rule.beyond(density, spaces.degree)
    return weights


def heat_adjoint(project: DataProjector, weight: ModalProjection, labels: Labels) -> ProjectedData:
    """The heat problem's data for the integral of its error times the `weight`, over the cells with these `labels`."""
    is_heated = np.isin(project.discretisation.domain.cell_labels[: len(project.cells)], list(labels))
    f = weight.rescaled(weight.modes * is_heated[:, None, None], is_heated)
    return replace(project.nothing(), f=f, works_on_error=True)
