"""Estimates the dual norm of the quadrature's error in the data. A small net force bends a slender part a long way.

The worst error pushes each place the way that it yields. So it is found as a power iteration finds the softest mode.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.compatibility import make_compatible
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import ProjectedData, exactly, zero
from hypercircle.mesh.simplex import corner_sum
from hypercircle.methods.operator import Iterate, Operator
from hypercircle.quadrature.projected import ModalProjection
from hypercircle.runtime.parallel import global_sum

# Below this share of the data, the quadrature's error is round-off.
NEGLIGIBLE = 1e-9
# The iteration approaches the norm from below, so its result is raised by this factor.
SAFETY = 1.5
MOST_SOLVES = 4
# It ends once a solve raises the norm by less than this factor.
SETTLED = 1.2
# A soft mode is the first that the solver finds, so it needs no smaller residual.
SOLVER_RTOL = 1e-2
# The first directions are waves along this line, which is parallel to no axis or diagonal, at so many scales.
OBLIQUE = np.array([1.0, -0.83, 0.69])
OCTAVES = 5


class DualNorm(NamedTuple):
    whole: float
    sampled: float  # the part from errors that no enclosure backs


class Response(NamedTuple):
    """To an error that takes the directions of some field."""

    norm: float  # in the energy norm
    field: np.ndarray  # whose directions the next error takes
    most_work: float  # that this next error does on the response


def quadrature_dual_norm(operator: Operator, data: ProjectedData) -> DualNorm:
    """The largest energy norm that an error of the quadrature in these `data` causes. Collective.

    It costs a few solves, and nothing where the data are polynomials or well resolved.
    """
    of_loads = _of_loads(operator, data)
    of_values = _of_values(operator, data)
    return DualNorm(*(SAFETY * np.hypot(of_loads, of_values)).tolist())


def worst_norm(respond: Callable[[np.ndarray], Response], field: np.ndarray, solves: int) -> float:
    """The power iteration, from a first `field`. Both a response's norm and its work over that are lower bounds."""
    worst = 0.0
    for _ in range(solves):
        norm, field, most_work = respond(field)
        before = worst
        worst = max(worst, norm, most_work / norm if norm else 0.0)
        if worst <= SETTLED * before:
            break
    return worst


def _of_loads(operator: Operator, data: ProjectedData) -> DualNorm:
    discretisation = operator.spaces.discretisation
    f = data.f or zero(operator.spaces.owned, discretisation.components)
    has_free_part = discretisation.boundary.has_free_part
    error, sampled, whole = global_sum(discretisation.comm, _sizes(f, 1.0) + _sizes(data.g, has_free_part))
    if error <= NEGLIGIBLE * whole:
        return DualNorm(0.0, 0.0)
    respond = partial(_respond_to_loads, operator, f.error, data.g.error)
    corners = discretisation.geometry.corners
    if discretisation.components == 1 and not discretisation.free_motions.exist:
        # A supported scalar yields the same way everywhere, by the maximum principle.
        norm = worst_norm(respond, np.ones((*corners.shape[:2], 1)), solves=1)
    else:
        norm = worst_norm(respond, _irregular_field(discretisation, corners), MOST_SOLVES)
    return DualNorm(norm, norm * sampled / error)


def _of_values(operator: Operator, data: ProjectedData) -> DualNorm:
    """Only an error of the flux into cells with a pressure works far from its place."""
    discretisation = operator.spaces.discretisation
    boundary = discretisation.boundary
    if not discretisation.has_pressure:
        return DualNorm(0.0, 0.0)
    is_wall = boundary.openings == 0
    error, sampled, whole = global_sum(discretisation.comm, _sizes(data.values, boundary.areas * is_wall))
    if error <= NEGLIGIBLE * whole:
        return DualNorm(0.0, 0.0)
    respond = partial(_respond_to_values, operator, data.values.error * is_wall)
    norm = worst_norm(respond, _irregular_field(discretisation, boundary.points.mean(axis=1))[:, :1], MOST_SOLVES)
    return DualNorm(norm, norm * sampled / error)


def _respond_to_loads(operator: Operator, of_f: np.ndarray, of_g: np.ndarray, field: np.ndarray) -> Response:
    """The errors are net forces on the owned cells and exterior facets. `field[cell, vertex]` is linear."""
    discretisation = operator.spaces.discretisation
    in_cells, on_facets = _means(discretisation, field)
    f = exactly((of_f[:, None] * _directions(in_cells))[:, None])
    g = exactly((of_g[:, None] * _directions(on_facets))[:, None])
    response = _solve(operator, replace(operator.spaces.project.nothing(), f=f, g=g))

    facet_means = response.facet_means()
    moved = corner_sum(facet_means)[:, None] - discretisation.dim * facet_means
    if discretisation.free_motions.exist:
        moved = discretisation.free_motions.without_motion(moved)
    in_cells, on_facets = (np.linalg.norm(means, axis=1) for means in _means(discretisation, moved))
    work = of_f @ in_cells + (of_g * discretisation.boundary.owned) @ on_facets
    return Response(response.norm(), moved, global_sum(discretisation.comm, work))


def _respond_to_values(operator: Operator, errors: np.ndarray, suction: np.ndarray) -> Response:
    """The errors are of the normal value on each exterior facet. They take the sign of `suction[facet, 1]`."""
    discretisation = operator.spaces.discretisation
    boundary = discretisation.boundary
    values = exactly((errors[:, None] * np.sign(suction) * boundary.held_normals)[:, None])
    response = _solve(operator, replace(operator.spaces.project.nothing(), values=values))
    suction = -response.pressure[boundary.cells]
    work = (errors * boundary.areas * boundary.owned) @ np.abs(suction)
    return Response(response.norm(), suction[:, None], global_sum(discretisation.comm, work))


def _solve(operator: Operator, data: ProjectedData) -> Iterate:
    return operator.solve(make_compatible(operator.spaces.project, data, is_adjoint=True), rtol=SOLVER_RTOL)


def _means(discretisation: Discretisation, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a linear field: on the owned cells, and of its free part on the exterior facets."""
    boundary = discretisation.boundary
    sums = corner_sum(field)
    on_facets = (sums[boundary.cells] - field[boundary.cells, boundary.sides]) / discretisation.dim
    return sums[: discretisation.topology.cells.owned] / (discretisation.dim + 1), boundary.free_part(on_facets)


def _irregular_field(discretisation: Discretisation, points: np.ndarray) -> np.ndarray:
    """[..., component] of a field with no symmetry, and some part in every mode. It does not depend on the ranks.

    Its figures are arbitrary.
    """
    offsets = (points - discretisation.geometry.centre) / discretisation.geometry.extent
    phases = np.arange(discretisation.components)
    field = np.full((*points.shape[:-1], discretisation.components), 0.3)
    for octave in range(OCTAVES):
        waves = 3 * 4**octave * (offsets @ np.roll(OBLIQUE[: discretisation.dim], octave))
        field += np.sin(waves[..., None] + phases + octave) / (1 + octave)
    return field


def _directions(field: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(field, axis=-1, keepdims=True)
    return field / np.where(lengths > 0, lengths, 1)


def _sizes(datum: ModalProjection, weights: np.ndarray | float) -> np.ndarray:
    """The sums of the quadrature's error, its sampled part, and the datum. Ghosts do no harm to their ratios."""
    return (np.array([datum.error, datum.sampled_error, np.abs(datum.modes).max(axis=(1, 2))]) * weights).sum(axis=1)
