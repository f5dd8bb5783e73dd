"""Estimates what round-off does to a field, in the energy norm. All of it is collective."""

import math

import numpy as np

from hypercircle.mesh.simplex import squares
from hypercircle.pair.fields import Pair
from hypercircle.pair.spaces import Spaces

# A cell's coefficients of tau give about this many times their sum of squares, in its own units.
STRESS_WEIGHT = 10.0
# Coordinates lose digits beyond this distance from the origin, in extents of the part.
NEAR_THE_ORIGIN = 10.0


def noise_of(pair: Pair) -> float:
    """Of the last digits of v and tau, and of the coordinates that they rest on."""
    spaces = pair.spaces
    at_a_vertex = pair.primal.values[spaces.nodes.dofmap.of_cell[: spaces.owned, 0]]
    of_v = pair.round_off.of_values * noise_of_values(spaces, at_a_vertex)
    of_tau = pair.round_off.of_coefficients * _noise_of_stresses(spaces, pair.dual.coefficients)
    return math.hypot(of_v, of_tau)


def noise_of_values(spaces: Spaces, values: np.ndarray) -> float:
    """Of a relative error of one in a field that is about `values[owned cell]`. That has the gradient |v| / h."""
    materials = spaces.discretisation.materials
    owned = slice(spaces.owned)
    # A change of volume costs the whole lambda, where that is finite.
    lambdas = 1 / np.where(materials.softness[owned] > 0, materials.softness[owned], np.inf)
    squared_gradients = squares(values) * squares(spaces.discretisation.geometry.gradients[owned])
    return _norm(spaces, (materials.moduli[owned] + lambdas) * squared_gradients)


def _noise_of_stresses(spaces: Spaces, coefficients: np.ndarray) -> float:
    """The same for a stress. It is J y^ DF^T / |T|, with J = 1 for a scalar."""
    geometry = spaces.discretisation.geometry
    owned = slice(spaces.owned)
    piola = geometry.diameters[owned] ** (1 if spaces.components == 1 else 2) / geometry.volumes[owned]
    squared_stresses = STRESS_WEIGHT * squares(coefficients) * piola**2
    return _norm(spaces, squared_stresses / spaces.discretisation.materials.moduli[owned])


def _norm(spaces: Spaces, densities: np.ndarray) -> float:
    geometry = spaces.discretisation.geometry
    energy = spaces.discretisation.topology.integrate(densities * geometry.volumes[: spaces.owned])
    remoteness = geometry.largest_coordinate / geometry.extent
    return max(1.0, remoteness / NEAR_THE_ORIGIN) * math.sqrt(energy)
