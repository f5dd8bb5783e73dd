"""Estimates what round-off does to a pair."""

import numpy as np

from hypercircle.mesh.simplex import squares
from hypercircle.pair.fields import Pair

# A cell's coefficients of tau give about this many times their sum of squares, in its own units.
STRESS_WEIGHT = 10.0
# Coordinates lose digits beyond this distance from the origin, in extents of the part.
NEAR_THE_ORIGIN = 10.0


def noise_of(pair: Pair) -> float:
    """The energy norm of the last digits of v and tau, and of the coordinates that they rest on. Collective.

    A relative error e of v has the gradient e |v| / h, and one of tau the size e |tau|.
    """
    spaces = pair.spaces
    geometry = spaces.discretisation.geometry
    materials = spaces.discretisation.materials
    owned = slice(spaces.owned)
    volumes = geometry.volumes[owned]
    moduli = materials.moduli[owned]
    # A change of volume costs the whole lambda, where that is finite.
    lambdas = 1 / np.where(materials.softness[owned] > 0, materials.softness[owned], np.inf)
    squared_v = squares(pair.primal.values)[spaces.nodes.dofmap.of_cell[owned, 0]]
    of_v = squared_v * squares(geometry.gradients[owned]) * (moduli + lambdas)
    # A stress is J y^ DF^T / |T|, with J = 1 for a scalar.
    piola = geometry.diameters[owned] ** (1 if spaces.components == 1 else 2) / volumes
    of_tau = STRESS_WEIGHT * squares(pair.dual.coefficients) * piola**2 / moduli
    densities = pair.round_off.of_values**2 * of_v + pair.round_off.of_coefficients**2 * of_tau
    energy = spaces.discretisation.topology.integrate(densities * volumes)
    remoteness = max(np.abs(geometry.lower).max(), np.abs(geometry.upper).max()) / geometry.extent
    return max(1.0, remoteness / NEAR_THE_ORIGIN) * float(energy) ** 0.5
