"""Bounds, cell by cell, what a pair misses of the data: the loads, and the imposed strains."""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.projected_data import difference
from hypercircle.estimator.inequalities import DIVERGENCE_FACTOR, SAMPLING_MARGIN, DualNorms, largest_measures
from hypercircle.mesh.simplex import squares
from hypercircle.pair.fields import DualField, PrimalField
from hypercircle.pair.spaces import LEAST_SPRING
from hypercircle.quadrature.projected import ModalProjection


class Oscillation(NamedTuple):
    """Norms on the owned cells."""

    proved: np.ndarray
    estimated: np.ndarray  # the quadrature's error, and what has no proved constant
    sampled: np.ndarray  # the part of that which no enclosure backs


def load_oscillation(dual: DualField, norms: DualNorms) -> Oscillation:
    """The dual norm of the loads that tau does not balance, which are f - f_h, g - g_h and F - F_h.

    On a cell that is at most (C |f - f_h| + C_S |g - g_h| + |F - F_h|) over the root of the law's least eigenvalue,
    with the constants of the `norms`. An error e of the quadrature counts as h |e|, and its net force elsewhere.
    """
    spaces = dual.spaces
    data = dual.data
    discretisation = spaces.discretisation
    free = discretisation.boundary.free_projectors
    has_free_part = discretisation.boundary.has_free_part

    on_facets = spaces.on_cells((_unbalanced(data.g, dual.g, free) + _off_springs(dual)) * has_free_part)
    inside = np.zeros(spaces.owned) if data.f is None else _unbalanced(data.f, dual.f)
    norms.require(inside + on_facets > 0)
    unbalanced = norms.inside * inside + norms.on_facets * on_facets

    # From a root mean square on the reference cell to a dual norm. The errors of f and g hold the measure.
    measures = spaces.volumes[: spaces.owned] if data.F is None else largest_measures(spaces)
    of_stress = np.sqrt(measures / discretisation.materials.by_cell("weakest")[: spaces.owned])
    of_force = of_stress * discretisation.geometry.diameters[: spaces.owned] / spaces.volumes[: spaces.owned]

    proved = unbalanced * norms.is_proved
    sampled = of_force * spaces.on_cells(data.g.sampled_error * has_free_part)
    enclosed = of_force * spaces.on_cells(data.g.enclosed_error * has_free_part)
    if data.f is not None:
        sampled += of_force * data.f.sampled_error
        enclosed += of_force * data.f.enclosed_error
    if data.F is not None:
        proved += of_stress * data.F.remainder
        sampled += of_stress * data.F.sampled_error
        enclosed += of_stress * data.F.enclosed_error
    return Oscillation(proved, unbalanced * ~norms.is_proved + sampled + enclosed, sampled)


def strain_oscillation(primal: PrimalField) -> Oscillation:
    """The energy norm of what the projection misses of the imposed strains E, and of the springs' ambient values a.

    That is at most |E - E_h| times the root of the law's largest eigenvalue, plus |a - a_h| times that of tr K.
    In a cell with a pressure, v would have to make up the trace of E - E_h, and its cost is only estimated.
    """
    spaces = primal.spaces
    data = primal.data
    materials = spaces.discretisation.materials
    boundary = spaces.discretisation.boundary
    has_pressure = materials.has_pressure[: spaces.owned]
    remainder, sampled, enclosed = np.zeros((3, spaces.owned))
    if data.strains is not None:
        of_strain = np.sqrt(largest_measures(spaces) * materials.by_cell("stiffest")[: spaces.owned])
        of_strain *= np.where(has_pressure, DIVERGENCE_FACTOR, 1)
        remainder += of_strain * data.strains.remainder
        sampled += of_strain * data.strains.sampled_error
        enclosed += of_strain * data.strains.enclosed_error
    if boundary.has_springs:
        of_ambient = np.zeros(len(boundary.cells))
        of_ambient[boundary.sprung] = np.sqrt(SAMPLING_MARGIN * np.einsum("bpii->bp", spaces.springs).max(axis=1))
        remainder += spaces.on_cells(of_ambient * data.ambients.remainder)
        sampled += spaces.on_cells(of_ambient * data.ambients.sampled_error)
        enclosed += spaces.on_cells(of_ambient * data.ambients.enclosed_error)
    return Oscillation(remainder * ~has_pressure, remainder * has_pressure + sampled + enclosed, sampled)


def _unbalanced(load: ModalProjection, balanced: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """The root mean square of a load less the `balanced` modes, in the `free` components. Modes are orthonormal."""
    modes = difference(load.modes, balanced)
    return np.sqrt(load.remainder**2 + squares(modes if free is None else modes @ free))


def _off_springs(dual: DualField) -> np.ndarray:
    """[exterior facet]: the root mean square of the tractions that tau leaves to springs, and that those cannot give.

    That happens where a spring acts along a turning normal alone. The gap sees only the range of K.
    """
    spaces = dual.spaces
    boundary = spaces.discretisation.boundary
    sizes = np.zeros(len(boundary.cells))
    if boundary.has_springs and (turning := boundary.has_turning_springs[boundary.sprung]).any():
        K = spaces.springs[turning]
        tractions = dual.spring_tractions[turning]
        tractions -= np.matvec(K @ np.linalg.pinv(K, LEAST_SPRING, hermitian=True), tractions)
        sizes[boundary.sprung[turning]] = np.sqrt(spaces.facet_rule.products(tractions, tractions))
    return sizes
