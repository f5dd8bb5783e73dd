"""Estimates the dual norm of the quadrature's error in the data. A small net force bends a slender part a long way.

The worst error pushes each place the way that it yields. So it is found as a power iteration finds the softest mode.
"""

from collections.abc import Callable

import numpy as np

from hypercircle.crouzeix_raviart.iterate import Iterate
from hypercircle.crouzeix_raviart.system import System
from hypercircle.crouzeix_raviart.tractions import broken_gradient, cell_stress, corner_values
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import ProjectedData, sample
from hypercircle.discretisation.solvability import make_compatible
from hypercircle.mesh.simplex import moments_of
from hypercircle.mesh.topology import facet_corners
from hypercircle.model.problem_data import ProblemData
from hypercircle.quadrature.projection import Projection
from hypercircle.runtime.parallel import global_sum

# Below this share of the data, the quadrature's error is round-off.
NEGLIGIBLE = 1e-9
SAFETY = 1.5
MOST_SOLVES = 4
# The iteration ends once a solve raises the norm by less than this factor.
SETTLED = 1.2
OBLIQUE = np.array([1.0, -0.83, 0.69])

# From a field whose directions the error takes: the response's energy, the next field, and the most work done on it.
Trial = Callable[[System, ProjectedData, np.ndarray], tuple[float, np.ndarray, float]]


def quadrature_dual_norm(system: System, data: ProjectedData) -> tuple[float, float]:
    """The largest energy norm that an error of the quadrature causes, and the part that no enclosure backs.

    Collective. It costs a few solves, and nothing where the data are polynomials or well resolved.
    """
    discretisation, boundary = system.discretisation, system.discretisation.boundary
    is_free, is_dirichlet = ~boundary.dirichlet.all(axis=1), boundary.dirichlet.any(axis=1)
    norms = np.zeros((2, 2))
    sizes = _sizes(discretisation, data.f, discretisation.geometry.volumes) + _sizes(
        discretisation, data.g, boundary.areas * is_free
    )
    error, sampled, whole = sizes
    if error > NEGLIGIBLE * whole:
        # A supported scalar yields the same way everywhere, by the maximum principle.
        is_known = discretisation.components == 1 and not discretisation.free_motions.exist
        start = (
            np.ones((discretisation.cell_count, discretisation.dim + 1, 1))
            if is_known
            else irregular_field(discretisation, discretisation.geometry.corners)
        )
        norm = _worst(_try_loads, system, data, start, 1 if is_known else MOST_SOLVES)
        norms[0] = norm, norm * sampled / error
    error, sampled, whole = _sizes(discretisation, data.values, boundary.areas * is_dirichlet)
    if discretisation.has_pressure and error > NEGLIGIBLE * whole:
        norm = _worst(
            _try_values, system, data, irregular_field(discretisation, boundary.points.mean(axis=1))[:, :1], MOST_SOLVES
        )
        norms[1] = norm, norm * sampled / error
    dual_norm, sampled_part = (SAFETY * np.hypot(*norms)).tolist()
    return dual_norm, sampled_part


def _worst(trial: Trial, system: System, data: ProjectedData, field: np.ndarray, solves: int) -> float:
    norm = 0.0
    for _ in range(solves):
        energy, field, work = trial(system, data, field)
        before, norm = norm, max(norm, energy**0.5, work / energy**0.5 if energy else 0.0)
        if norm <= SETTLED * before:
            break
    return norm


def _try_loads(system: System, data: ProjectedData, field: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The field is a displacement [cell, corner, component]."""
    discretisation, topology = system.discretisation, system.discretisation.topology
    geometry, boundary = system.discretisation.geometry, system.discretisation.boundary
    on_boundary = (boundary.cells[:, None], facet_corners(discretisation.dim)[boundary.sides])
    is_free = ~boundary.dirichlet[:, None]
    trial = sample(discretisation, ProblemData())
    trial.f.nodal[:] = data.f.error[:, None, None] * directions_of(field)
    trial.g.nodal[:] = data.g.error[:, None, None] * directions_of(field[on_boundary] * is_free)
    energy, response = _respond(system, trial)
    moved = corner_values(discretisation, response.values)
    if discretisation.free_motions.exist:
        motions = discretisation.free_motions
        moved -= motions.fit(motions.resultants(moments_of(moved, geometry.volumes)))
    inside = np.linalg.norm(moved.mean(axis=1), axis=1) * data.f.error * geometry.volumes
    outside = np.linalg.norm((moved[on_boundary] * is_free).mean(axis=1), axis=1) * data.g.error * boundary.areas
    return energy, moved, float(topology.integrate(inside + np.bincount(boundary.cells, outside, len(inside))))


def _try_values(system: System, data: ProjectedData, field: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The field is a normal force [exterior facet, 1]. Only an error of the flux works far from its place."""
    discretisation, boundary = system.discretisation, system.discretisation.boundary
    outwards = data.values.error[:, None] * boundary.normals * boundary.dirichlet
    trial = sample(discretisation, ProblemData())
    trial.values.nodal[:] = (directions_of(field) * outwards)[:, None]
    energy, response = _respond(system, trial)
    works = (response.moments[boundary.facet_dofs].sum(axis=1) * outwards).sum(axis=1, keepdims=True)
    return energy, works, global_sum(discretisation.comm, np.abs(works[boundary.owned]).sum())


def irregular_field(discretisation: Discretisation, points: np.ndarray) -> np.ndarray:
    """[..., component] of a field with no symmetry, and some part in every mode. It does not depend on the ranks."""
    offsets = (points - discretisation.geometry.centre) / discretisation.geometry.extent
    phases = np.arange(discretisation.components)
    field = np.full((*points.shape[:-1], discretisation.components), 0.3)
    for octave in range(5):
        waves = 3 * 4**octave * (offsets @ np.roll(OBLIQUE[: discretisation.dim], octave))
        field += np.sin(waves[..., None] + phases + octave) / (1 + octave)
    return field


def directions_of(field: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(field, axis=-1, keepdims=True)
    return field / np.where(lengths > 0, lengths, 1)


def _sizes(discretisation: Discretisation, datum: Projection, measures: np.ndarray) -> np.ndarray:
    """The integrals of the quadrature's error, its sampled part, and the datum. Ghosts do no harm to their ratios."""
    error, sampled = global_sum(discretisation.comm, [datum.error @ measures, datum.sampled_error @ measures])
    whole = error and global_sum(discretisation.comm, np.abs(datum.nodal).max(axis=(1, 2)) @ measures)
    return np.array([error, sampled, whole])


def _respond(system: System, data: ProjectedData) -> tuple[float, Iterate]:
    """The response to some data, after its squared energy norm."""
    discretisation = system.discretisation
    make_compatible(discretisation, data, is_adjoint=True)
    response = Iterate(discretisation, data)
    response.converge(system, rtol=1e-3)
    stress = cell_stress(discretisation, data, response.values, np.zeros_like(response.pressure))
    strain = broken_gradient(discretisation, response.values) - (0 if data.strains is None else data.strains)
    density = np.einsum("ce,ce->c", stress, strain) + discretisation.materials.softness * response.pressure**2
    return abs(float(discretisation.topology.integrate(density * discretisation.geometry.volumes))), response
