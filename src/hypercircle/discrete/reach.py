"""How far the uncertain part of the data reaches. A small net force bends a slender body a long way."""

from itertools import product

import numpy as np

from hypercircle.discrete.iterate import Iterate
from hypercircle.discrete.system import System
from hypercircle.discrete.tractions import broken_gradient, cell_stress
from hypercircle.parallel import total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading, sample
from hypercircle.problems.sampling import Projection
from hypercircle.problems.solvability import make_compatible
from hypercircle.problems.source import Source

# Below this share of the data, their uncertain part is round-off.
NEGLIGIBLE = 1e-9
SAFETY = 1.5
OBLIQUE = np.array([1.0, 0.83, 0.69])


def reach_of_doubt(system: System, loading: Loading) -> float:
    """The energy norm of the response, if all that is uncertain errs to one side. Collective.

    It costs a solve or two for each component, and nothing where the data are polynomials or well resolved.
    """
    body, rim = system.body, system.body.rim
    is_free, is_held = ~rim.fixed.all(axis=1), rim.fixed.any(axis=1)
    loads = _sizes(body, loading.f, body.skeleton.volumes) + _sizes(body, loading.g, rim.areas * is_free)
    values = _sizes(body, loading.values, rim.areas * is_held)
    trials = []
    if loads[0] > NEGLIGIBLE * loads[1]:
        for direction, signs in product(np.eye(body.components), _sign_patterns(body)):
            trials.append(sample(body, Source()))
            trials[-1].f.nodal[:] = (loading.f.unsure * signs)[:, None, None] * direction
            trials[-1].g.nodal[:] = (loading.g.unsure * signs[rim.cells])[:, None, None] * direction
    if body.has_pressure and values[0] > NEGLIGIBLE * values[1]:
        trials.append(sample(body, Source()))
        trials[-1].values.nodal[:] = (loading.values.unsure[:, None] * rim.normals * rim.fixed)[:, None]
    return SAFETY * sum(_energy(system, trial) for trial in trials) ** 0.5


def _sign_patterns(body: Body) -> list[np.ndarray]:
    """An even load merely moves a floating body, and a pressure may take it up. So there the halves also pull apart."""
    offsets = body.skeleton.centroids - body.centre
    halves = np.sign(offsets @ OBLIQUE[: body.dim])
    return [np.ones(len(offsets)), halves][: 1 + (body.floating or body.has_pressure)]


def _sizes(body: Body, datum: Projection, measures: np.ndarray) -> np.ndarray:
    """The integrals of what is uncertain, and of the whole. Ghosts count too, which does no harm to a ratio."""
    unsure = total(body.comm, datum.unsure @ measures)
    return np.array([unsure, unsure and total(body.comm, np.abs(datum.nodal).max(axis=(1, 2)) @ measures)])


def _energy(system: System, loading: Loading) -> float:
    body = system.body
    make_compatible(body, loading, is_adjoint=True)
    response = Iterate(body, loading)
    response.converge(system, rtol=1e-3)
    stress = cell_stress(body, loading, response.values, np.zeros_like(response.pressure))
    strain = broken_gradient(body, response.values) - (0 if loading.strains is None else loading.strains)
    density = np.einsum("ce,ce->c", stress, strain) + body.softness * response.pressure**2
    return abs(float(body.skeleton.integrate(density * body.skeleton.volumes)))
