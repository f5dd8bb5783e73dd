"""Bounds, cell by cell, the dual norm of the part of the loads that tau does not balance."""

from dataclasses import dataclass

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem import reference
from hypercircle.mesh.simplex import squares
from hypercircle.quadrature.projection import Projection
from hypercircle.reconstruction.affine_mapping import AffineMapping

# On the regular simplex, the root mean square of a field less its linear projection, in the cell or on one facet, is at
# most this many times that of its strain. They are Ritz values of high degree with a margin; a test computes them anew.
KORN_POINCARE = {2: 0.37, 3: 0.34}
KORN_TRACE = {2: 0.68, 3: 0.68}


@dataclass
class Oscillation:
    """On each cell, the work of a remainder on a field w is at most its entry times w's energy norm there."""

    unbalanced: np.ndarray  # of all that tau does not balance
    beyond_linear: np.ndarray  # of f and g less their linear projections
    beyond_linear_F: np.ndarray
    quadrature_error: np.ndarray  # estimated: of what the quadrature may have missed, without its net force
    sampled_error: np.ndarray  # the part of that which no enclosure backs


def oscillation(discretisation: Discretisation, data: ProjectedData, admissible: bool) -> Oscillation:
    """`admissible` is that of the `Stresses`.

    The constants are those of Payne and Weinberger (1960), proved in 3D by Bebendorf (2003), or else Korn's.
    """
    geometry, boundary, f, g = discretisation.geometry, discretisation.boundary, data.f, data.g
    F = data.F or Projection.zero(discretisation.cell_count, 0, 0)
    unit = np.sqrt(geometry.volumes / discretisation.materials.by_cell("weakest"))
    shares = ~boundary.dirichlet.all(axis=1) * boundary.areas / geometry.volumes[boundary.cells]
    rough_g, error_g, defect_g = (
        np.bincount(boundary.cells, s * shares, len(unit)) for s in (g.remainder, g.error, g.sampled_error)
    )
    if admissible and discretisation.symmetric:
        lengths = _korn_lengths(discretisation, np.flatnonzero(f.remainder + rough_g))
        inside, on_facets = KORN_POINCARE[discretisation.dim] * lengths, KORN_TRACE[discretisation.dim] * lengths
    else:
        inside = geometry.diameters / np.pi
        on_facets = geometry.diameters * np.sqrt(1 / np.pi**2 + 2 / (discretisation.dim * np.pi))
    unbalanced = f.remainder
    if not admissible:
        unbalanced = np.sqrt(f.remainder**2 + squares(reference.linear_modes(discretisation.dim)[1:] @ f.nodal))
    error = unit * (geometry.diameters * (f.error + error_g) + F.error)
    sampled = unit * (geometry.diameters * (f.sampled_error + defect_g) + F.sampled_error)
    whole, beyond = (unit * (inside * sizes + on_facets * rough_g) for sizes in (unbalanced, f.remainder))
    return Oscillation(whole + unit * F.remainder, beyond, unit * F.remainder, error, sampled)


def _korn_lengths(discretisation: Discretisation, cells: np.ndarray) -> np.ndarray:
    """|J|^2 |J^-1| on these cells, and zero on the others."""
    stretches = np.linalg.svd(
        AffineMapping(discretisation, cells, discretisation.materials.laws[0]).forward, compute_uv=False
    )
    lengths = np.zeros(discretisation.cell_count)
    lengths[cells] = stretches[:, 0] ** 2 / stretches[:, -1]
    return lengths
