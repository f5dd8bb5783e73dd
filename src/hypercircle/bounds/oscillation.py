"""Bounds, cell by cell, the dual norm of the part of the loads that tau does not balance."""

from dataclasses import dataclass

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame
from hypercircle.mesh.simplex import squares
from hypercircle.parallel import total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading

# On the regular simplex, the root mean square of a field less its linear projection, in the cell or on one facet, is at
# most this many times that of its strain. They are Ritz values of high degree with a margin; a test computes them anew.
KORN_POINCARE = {2: 0.37, 3: 0.34}
KORN_TRACE = {2: 0.68, 3: 0.68}


@dataclass
class Oscillation:
    """On each cell, the work of a remainder on a field w is at most its entry times w's energy norm there."""

    whole: np.ndarray  # of all that tau does not balance
    beyond_linear: np.ndarray  # of f and g less their linear projections
    beyond_linear_F: np.ndarray
    doubt: np.ndarray  # an estimate, not a bound: of what the quadrature may have missed


def oscillation(body: Body, loading: Loading, admissible: bool) -> Oscillation:
    """`admissible` is that of the `Stresses`. Collective."""
    skeleton, rim, f, g = body.skeleton, body.rim, loading.f, loading.g
    unit = np.sqrt(skeleton.volumes / body.by_cell("weakest"))
    shares = ~rim.fixed.all(axis=1) * rim.areas / skeleton.volumes[rim.cells]
    rough_g, unsure_g = (np.bincount(rim.cells, sizes * shares, len(unit)) for sizes in (g.rough, g.defect))
    rough_F, unsure_F = (np.zeros(len(unit)),) * 2 if loading.F is None else (loading.F.rough, loading.F.defect)
    if admissible and body.symmetric:
        lengths = _korn_lengths(body, np.flatnonzero(f.rough + rough_g))
        inside, on_facets = KORN_POINCARE[body.dim] * lengths, KORN_TRACE[body.dim] * lengths
    else:
        inside = skeleton.diameters / np.pi
        on_facets = skeleton.diameters * np.sqrt(1 / np.pi**2 + 2 / (body.dim * np.pi))
    unbalanced = f.rough
    if not admissible:
        unbalanced = np.sqrt(f.rough**2 + squares(reference.linear_modes(body.dim)[1:] @ f.nodal))
    doubt = unit * (skeleton.diameters * (f.defect + unsure_g) + unsure_F)
    whole, beyond = (unit * (inside * sizes + on_facets * rough_g) for sizes in (unbalanced, f.rough))
    return Oscillation(whole + unit * rough_F, beyond, unit * rough_F, _with_drift(body, loading, doubt))


def _korn_lengths(body: Body, cells: np.ndarray) -> np.ndarray:
    """|J|^2 |J^-1| on these cells, and zero on the others."""
    stretches = np.linalg.svd(Frame(body, cells, body.materials[0]).forward, compute_uv=False)
    lengths = np.zeros(len(body.stiff))
    lengths[cells] = stretches[:, 0] ** 2 / stretches[:, -1]
    return lengths


def _with_drift(body: Body, loading: Loading, doubt: np.ndarray) -> np.ndarray:
    """Errors of one sign add up to a net force, which works on the whole body and not just on its cell."""
    skeleton, rim = body.skeleton, body.rim
    force = skeleton.integrate(loading.f.drift * skeleton.volumes[:, None])
    force = force + total(body.comm, (rim.areas * rim.owned) @ (loading.g.drift * ~rim.fixed))
    local, stiffness = skeleton.integrate(doubt**2), skeleton.integrate(skeleton.volumes * body.moduli)
    far = force @ force * (skeleton.extent / np.pi) ** 2 / stiffness
    return doubt * np.sqrt(1 + far / local) if local else doubt
