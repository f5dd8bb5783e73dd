"""Bounds, cell by cell, the dual norm of the part of the loads that tau does not balance."""

from dataclasses import dataclass

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.tables import piece_forces
from hypercircle.mesh.simplex import corner_sum, moments_of, squares
from hypercircle.parallel import total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading

# On the regular simplex, the root mean square of a field less its linear projection, in the cell or on one facet, is at
# most this many times that of its strain. They are Ritz values of high degree with a margin; a test computes them anew.
KORN_POINCARE = {2: 0.3, 3: 0.3}
KORN_TRACE = {2: 0.6, 3: 0.6}


@dataclass
class Oscillation:
    """On each cell, the work of a remainder on a field w is at most its entry times w's energy norm there."""

    whole: np.ndarray  # of all that tau does not balance
    beyond_linear: np.ndarray  # of f and g less their linear projections
    beyond_linear_F: np.ndarray
    doubt: np.ndarray  # an estimate, not a bound: of what the quadrature may have missed


def oscillation(body: Body, loading: Loading, symmetric: bool) -> Oscillation:
    """`symmetric` says whether tau is the Johnson-Mercier stress. Collective."""
    skeleton, rim, dim, f, g = body.skeleton, body.rim, body.dim, loading.f, loading.g
    unit = np.sqrt(skeleton.volumes / body.by_cell("weakest"))
    is_free = ~rim.fixed.all(axis=1)
    rough_g, unsure_g = (
        np.bincount(rim.cells, sizes * is_free * rim.areas, len(unit)) for sizes in (g.rough, g.defect)
    )
    slopes = f.nodal - corner_sum(f.nodal)[:, None] / (dim + 1)
    if symmetric:
        varying = np.flatnonzero((f.rough > 0) | (rough_g > 0) | (f.nodal != f.nodal[:, :1]).any(axis=(1, 2)))
        forward = Frame(body, varying, body.materials[0]).forward
        stretches = np.sqrt(np.abs(np.linalg.eigvalsh(forward @ forward.swapaxes(1, 2))))
        lengths = np.zeros(len(unit))
        lengths[varying] = stretches[:, -1] ** 2 / stretches[:, 0]
        inside, on_facets = KORN_POINCARE[dim] * lengths, KORN_TRACE[dim] * lengths * rough_g / skeleton.volumes
        on_pieces = (dim + 1) * piece_forces(dim) @ moments_of(slopes, np.ones(len(unit)))
        # Both have the same linear projection, which leaves Pythagoras.
        unbalanced = f.rough + np.sqrt(np.abs(squares(on_pieces) / (dim + 1) - _mean_square(slopes)))
    else:
        inside = skeleton.diameters / np.pi
        by_facet = g.rough * is_free * rim.areas * np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi))
        on_facets = skeleton.diameters * np.bincount(rim.cells, by_facet, len(unit)) / skeleton.volumes
        unbalanced = np.sqrt(f.rough**2 + _mean_square(slopes))
    rough_F, unsure_F = (np.zeros(len(unit)),) * 2 if loading.F is None else (loading.F.rough, loading.F.defect)
    doubt = unit * (skeleton.diameters * (f.defect + unsure_g / skeleton.volumes) + unsure_F)
    whole, beyond = (unit * (inside * sizes + on_facets) for sizes in (unbalanced, f.rough))
    return Oscillation(whole + unit * rough_F, beyond, unit * rough_F, _with_drift(body, loading, doubt))


def _mean_square(nodal: np.ndarray) -> np.ndarray:
    return squares(reference.linear_modes(nodal.shape[1] - 1) @ nodal)


def _with_drift(body: Body, loading: Loading, doubt: np.ndarray) -> np.ndarray:
    """Errors of one sign add up to a net force, which works on the whole body and not just on its cell."""
    skeleton, rim = body.skeleton, body.rim
    force = skeleton.integrate(loading.f.drift * skeleton.volumes[:, None])
    force = force + total(body.comm, (rim.areas * rim.owned) @ (loading.g.drift * ~rim.fixed))
    local, stiffness = skeleton.integrate(doubt**2), skeleton.integrate(skeleton.volumes * body.moduli)
    far = force @ force * (skeleton.extent / np.pi) ** 2 / stiffness
    return doubt * np.sqrt(1 + far / local) if local else doubt
