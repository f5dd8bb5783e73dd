"""Bounds, cell by cell, the dual norm of the part of the loads that tau does not balance."""

from dataclasses import dataclass

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame
from hypercircle.mesh.simplex import squares
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading
from hypercircle.problems.sampling import Projection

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
    unsure: np.ndarray  # of what the quadrature may have missed, without its net force
    doubt: np.ndarray  # the part of that which is an estimate, not a bound


def oscillation(body: Body, loading: Loading, admissible: bool) -> Oscillation:
    """`admissible` is that of the `Stresses`."""
    skeleton, rim, f, g = body.skeleton, body.rim, loading.f, loading.g
    F = loading.F or Projection.zero(len(body.stiff), 0, 0)
    unit = np.sqrt(skeleton.volumes / body.by_cell("weakest"))
    shares = ~rim.fixed.all(axis=1) * rim.areas / skeleton.volumes[rim.cells]
    rough_g, unsure_g, defect_g = (np.bincount(rim.cells, s * shares, len(unit)) for s in (g.rough, g.unsure, g.defect))
    if admissible and body.symmetric:
        lengths = _korn_lengths(body, np.flatnonzero(f.rough + rough_g))
        inside, on_facets = KORN_POINCARE[body.dim] * lengths, KORN_TRACE[body.dim] * lengths
    else:
        inside = skeleton.diameters / np.pi
        on_facets = skeleton.diameters * np.sqrt(1 / np.pi**2 + 2 / (body.dim * np.pi))
    unbalanced = f.rough
    if not admissible:
        unbalanced = np.sqrt(f.rough**2 + squares(reference.linear_modes(body.dim)[1:] @ f.nodal))
    unsure = unit * (skeleton.diameters * (f.unsure + unsure_g) + F.unsure)
    doubt = unit * (skeleton.diameters * (f.defect + defect_g) + F.defect)
    whole, beyond = (unit * (inside * sizes + on_facets * rough_g) for sizes in (unbalanced, f.rough))
    return Oscillation(whole + unit * F.rough, beyond, unit * F.rough, unsure, doubt)


def _korn_lengths(body: Body, cells: np.ndarray) -> np.ndarray:
    """|J|^2 |J^-1| on these cells, and zero on the others."""
    stretches = np.linalg.svd(Frame(body, cells, body.materials[0]).forward, compute_uv=False)
    lengths = np.zeros(len(body.stiff))
    lengths[cells] = stretches[:, 0] ** 2 / stretches[:, -1]
    return lengths
