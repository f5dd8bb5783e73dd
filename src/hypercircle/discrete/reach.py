"""How far the uncertain part of the data reaches. A small net force bends a slender body a long way.

The worst error pushes each place the way that it yields. So it is found as a power iteration finds the softest mode.
"""

from collections.abc import Callable

import numpy as np

from hypercircle.discrete.iterate import Iterate
from hypercircle.discrete.system import System
from hypercircle.discrete.tractions import broken_gradient, cell_stress, corner_values
from hypercircle.mesh.simplex import moments_of
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.parallel import total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading, sample
from hypercircle.problems.sampling import Projection
from hypercircle.problems.solvability import make_compatible, rigid_fit
from hypercircle.problems.source import Source

# Below this share of the data, their uncertain part is round-off.
NEGLIGIBLE = 1e-9
SAFETY = 1.5
MOST_SOLVES = 4
# The iteration ends once a solve raises the norm by less than this factor.
SETTLED = 1.2
OBLIQUE = np.array([1.0, -0.83, 0.69])

# From a field whose directions the error takes: the response's energy, the next field, and the most work done on it.
Trial = Callable[[System, Loading, np.ndarray], tuple[float, np.ndarray, float]]


def reach_of_doubt(system: System, loading: Loading) -> tuple[float, float]:
    """The largest energy norm that an error within the data's uncertainty causes, and the part due to mere estimates.

    Collective. It costs a few solves, and nothing where the data are polynomials or well resolved.
    """
    body, rim = system.body, system.body.rim
    is_free, is_held = ~rim.fixed.all(axis=1), rim.fixed.any(axis=1)
    norms = np.zeros((2, 2))
    sizes = _sizes(body, loading.f, body.skeleton.volumes) + _sizes(body, loading.g, rim.areas * is_free)
    unsure, estimated, whole = sizes
    if unsure > NEGLIGIBLE * whole:
        # A held scalar yields the same way everywhere, by the maximum principle.
        is_known = body.components == 1 and not body.floating
        start = np.ones((len(body.stiff), body.dim + 1, 1)) if is_known else _irregular(body, body.skeleton.corners)
        norm = _worst(_try_loads, system, loading, start, 1 if is_known else MOST_SOLVES)
        norms[0] = norm, norm * estimated / unsure
    unsure, estimated, whole = _sizes(body, loading.values, rim.areas * is_held)
    if body.has_pressure and unsure > NEGLIGIBLE * whole:
        norm = _worst(_try_values, system, loading, _irregular(body, rim.points.mean(axis=1))[:, :1], MOST_SOLVES)
        norms[1] = norm, norm * estimated / unsure
    reach, estimated_part = (SAFETY * np.hypot(*norms)).tolist()
    return reach, estimated_part


def _worst(trial: Trial, system: System, loading: Loading, field: np.ndarray, solves: int) -> float:
    norm = 0.0
    for _ in range(solves):
        energy, field, work = trial(system, loading, field)
        before, norm = norm, max(norm, energy**0.5, work / energy**0.5 if energy else 0.0)
        if norm <= SETTLED * before:
            break
    return norm


def _try_loads(system: System, loading: Loading, field: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The field is a displacement [cell, corner, component]."""
    body, skeleton, rim = system.body, system.body.skeleton, system.body.rim
    on_rim, is_free = (rim.cells[:, None], facet_corners(body.dim)[rim.sides]), ~rim.fixed[:, None]
    trial = sample(body, Source())
    trial.f.nodal[:] = loading.f.unsure[:, None, None] * _directions(field)
    trial.g.nodal[:] = loading.g.unsure[:, None, None] * _directions(field[on_rim] * is_free)
    energy, response = _respond(system, trial)
    moved = corner_values(body, response.values)
    if body.floating:
        modes = body.rigid_modes(skeleton.corners - body.centre)
        products = np.einsum("cvim,cvi->cm", modes, moments_of(moved, skeleton.volumes))
        moved -= modes @ rigid_fit(body, np.asarray(skeleton.integrate(products)))
    inside = np.linalg.norm(moved.mean(axis=1), axis=1) * loading.f.unsure * skeleton.volumes
    outside = np.linalg.norm((moved[on_rim] * is_free).mean(axis=1), axis=1) * loading.g.unsure * rim.areas
    return energy, moved, float(skeleton.integrate(inside + np.bincount(rim.cells, outside, len(inside))))


def _try_values(system: System, loading: Loading, field: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The field is a normal force [rim facet, 1]. Only an error of the flux works far from its place."""
    body, rim = system.body, system.body.rim
    outwards = loading.values.unsure[:, None] * rim.normals * rim.fixed
    trial = sample(body, Source())
    trial.values.nodal[:] = (_directions(field) * outwards)[:, None]
    energy, response = _respond(system, trial)
    works = (response.moments[rim.slots].sum(axis=1) * outwards).sum(axis=1, keepdims=True)
    return energy, works, total(body.comm, np.abs(works[rim.owned]).sum())


def _irregular(body: Body, points: np.ndarray) -> np.ndarray:
    """[..., component] of a field with no symmetry, and some part in every mode. It does not depend on the ranks."""
    offsets, phases = (points - body.centre) / body.skeleton.extent, np.arange(body.components)
    field = np.full((*points.shape[:-1], body.components), 0.3)
    for octave in range(5):
        waves = 3 * 4**octave * (offsets @ np.roll(OBLIQUE[: body.dim], octave))
        field += np.sin(waves[..., None] + phases + octave) / (1 + octave)
    return field


def _directions(field: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(field, axis=-1, keepdims=True)
    return field / np.where(lengths > 0, lengths, 1)


def _sizes(body: Body, datum: Projection, measures: np.ndarray) -> np.ndarray:
    """The integrals of what is uncertain, its estimated part, and the datum. Ghosts do no harm to their ratios."""
    unsure, estimated = total(body.comm, [datum.unsure @ measures, datum.defect @ measures])
    whole = unsure and total(body.comm, np.abs(datum.nodal).max(axis=(1, 2)) @ measures)
    return np.array([unsure, estimated, whole])


def _respond(system: System, loading: Loading) -> tuple[float, Iterate]:
    """The response to some data, after its squared energy norm."""
    body = system.body
    make_compatible(body, loading, is_adjoint=True)
    response = Iterate(body, loading)
    response.converge(system, rtol=1e-3)
    stress = cell_stress(body, loading, response.values, np.zeros_like(response.pressure))
    strain = broken_gradient(body, response.values) - (0 if loading.strains is None else loading.strains)
    density = np.einsum("ce,ce->c", stress, strain) + body.softness * response.pressure**2
    return abs(float(body.skeleton.integrate(density * body.skeleton.volumes))), response
