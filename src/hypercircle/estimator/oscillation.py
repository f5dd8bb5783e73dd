"""Bounds, cell by cell, what a pair misses of the data: the loads, and the imposed strains."""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.projected_data import difference
from hypercircle.estimator.inequalities import (
    DIVERGENCE_FACTOR,
    SAMPLING_MARGIN,
    DualNorms,
    in_base_cells,
    largest_measures,
    rotation_factors,
)
from hypercircle.estimator.measurements import Allowance
from hypercircle.fem.elements import skew_tensors
from hypercircle.fem.mappings import times
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.layers import are_slices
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
    In layers, f and g are left to `oscillation_in_layers`.
    """
    spaces = dual.spaces
    data = dual.data
    discretisation = spaces.discretisation
    has_free_part = discretisation.boundary.has_free_part

    inside, of_facets = _unbalanced_loads(dual)
    is_whole = ~are_slices(discretisation.domain)[: spaces.owned]
    norms.require(is_whole & (inside + spaces.on_cells(of_facets) > 0))
    if dual.basis.symmetric:
        inside, of_facets = _unbalanced_loads(dual, norms.directions)
    unbalanced = (norms.inside * inside + norms.on_facets * spaces.on_cells(of_facets)) * is_whole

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


def oscillation_in_layers(dual: DualField) -> Allowance:
    """The dual norm of f - f_h, g - g_h and skew y in the sliced base cells, shared among their slices. Collective.

    A flat cell's own constants are those of a free beam or plate. But the remainder does no work on polynomials in the
    whole base cell either, so that cell's constants apply to all its slices together. With the base cell's mean
    squares, and n - 1 exterior facets, the squared dual norm is at most n (C^2 |f - f_h|^2 + C_S^2 sum |g - g_h|^2).
    A slice with the share s of the base cell, or of its facet, has s times its measure, and weighs s in the mean.
    """
    spaces = dual.spaces
    layers = spaces.discretisation.domain.layers
    if layers is None:
        return Allowance(np.zeros(spaces.owned))
    boundary = spaces.discretisation.boundary
    shares = layers.lineage.volume_shares()
    facet_shares = layers.lineage.facet_shares(boundary.cells, boundary.sides)
    inside, of_facets = _unbalanced_loads(dual)
    C, C_S, is_proved = in_base_cells(dual, layers)
    owned = slice(spaces.owned)
    terms = 1 + layers.lineage.inherit(layers.base, layers.base.topology.on_boundary.sum(axis=1))[owned]
    squared = (C * inside) ** 2 / shares[owned] + C_S**2 * spaces.on_cells(of_facets**2 / facet_shares)
    norms = np.sqrt(terms * squared) * are_slices(spaces.discretisation.domain)[owned]
    return Allowance(norms * is_proved, norms * ~is_proved + _of_skew_parts(dual))


def _of_skew_parts(dual: DualField) -> np.ndarray:
    """[owned cell]: estimates the dual norm of (skew y, grad z), which curved layers leave. Collective.

    skew y does hardly any work on a slice's polynomials of degree k - 1. So Korn's inequality applies locally.
    """
    spaces = dual.spaces
    norms = np.zeros(spaces.owned)
    if not dual.basis.symmetric:
        return norms
    rule = cell_rule(spaces.dim, 2 * spaces.degree + 2, split=True)
    for batch in spaces.batches:
        if batch.is_in_curved_layers:
            jacobians = batch.mapping.at(rule)
            # Each of these tensors has the squared norm 2.
            skew = times(dual.on(batch).at(jacobians), skew_tensors(spaces.dim).reshape(-1, spaces.dim**2).T)
            norms[batch.cells] = np.sqrt(jacobians.integrate(skew, skew) / 2 / batch.material.weakest)
    return rotation_factors(spaces) * norms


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


def _unbalanced_loads(dual: DualField, directions: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the root mean squares of f - f_h on the owned cells, and of g - g_h on the exterior facets.

    With `directions[owned cell]`, which lengthen no vector, they are those of that matrix times the loads.
    """
    data = dual.data
    spaces = dual.spaces
    boundary = spaces.discretisation.boundary
    of_f, of_g = None, boundary.free_projectors.copy()
    if directions is not None:
        of_f = directions.mT
        of_g[boundary.owned] = of_g[boundary.owned] @ of_f[boundary.cells[boundary.owned]]
    inside = np.zeros(spaces.owned) if data.f is None else _unbalanced(data.f, dual.f, of_f)
    on_facets = _unbalanced(data.g, dual.g, of_g) + _off_springs(dual)
    return inside, on_facets * boundary.has_free_part


def _unbalanced(load: ModalProjection, balanced: np.ndarray, matrices: np.ndarray | None) -> np.ndarray:
    """The root mean square of a load less the `balanced` modes, whose own count times the `matrices`.

    Modes are orthonormal.
    """
    modes = difference(load.modes, balanced)
    return np.sqrt(load.remainder**2 + squares(modes if matrices is None else modes @ matrices))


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
