"""Projects data onto polynomials on the reference simplex, and says what the quadrature may have missed.

Each simplex goes one of three ways, as docs/method.md describes. Where the datum is smooth it takes rules. Where it
jumps or bends only along the border, its smooth branch takes them. Elsewhere the simplex is cut into pieces.
"""

from dataclasses import replace

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.batches import CUT_AT_ONCE, runs, straight_and_curved
from hypercircle.quadrature.branches import Branch, smooth_branches
from hypercircle.quadrature.integrand import Density, Integrand
from hypercircle.quadrature.piecewise import project_piecewise
from hypercircle.quadrature.projected import ModalProjection, Part, joined
from hypercircle.quadrature.smooth import project_smooth
from hypercircle.quadrature.subdivision import needs_cutting

# Each of a simplex's hundreds of pieces has a table of about modes² entries. So a run's simplices times that number
# stay below this.
TABLE_ENTRIES_AT_ONCE = 40 * CUT_AT_ONCE


def project_modes(datum: Datum, simplices: Simplices, degree: int, density: Density) -> ModalProjection:
    """The L² projection of a datum times a density, on the reference simplex.

    Args:
        datum: The function of the position.
        simplices: Cells or facets, straight or curved or both.
        degree: That of the polynomials.
        density: "one", "measure" for the simplices' `measures`, or for a scalar datum on facets "normal" for their
            `area_normals`.
    """
    integrand = Integrand(datum, density)
    parts: list[Part] = []
    for rows, alike in straight_and_curved(simplices):
        if alike.offsets is None and density != "one":
            parts.append((rows, _project_with_constant_density(integrand, alike, degree)))
        else:
            parts.append((rows, _project(integrand, alike, degree)))
    return joined(parts, len(simplices), 1, integrand.entries(simplices))


def _project_with_constant_density(integrand: Integrand, straight: Simplices, degree: int) -> ModalProjection:
    """On straight simplices the density can wait until the datum has been projected."""
    of_datum = _project(replace(integrand, density="one"), straight, degree)
    any_point = np.eye(straight.dim + 1)[:1]
    modes = integrand.times_density(of_datum.modes, straight, any_point)
    return of_datum.rescaled(modes, integrand.mean_density(straight))


def _project(integrand: Integrand, simplices: Simplices, degree: int) -> ModalProjection:
    """On simplices that are all straight or all curved."""
    if integrand.datum.is_mild_polynomial:
        return project_smooth(integrand, simplices, degree)
    is_sharp = needs_cutting(integrand.datum, simplices)
    smooth = np.flatnonzero(~is_sharp)
    sharp = np.flatnonzero(is_sharp)

    parts: list[Part] = [(smooth, project_smooth(integrand, simplices[smooth], degree))]
    for branch in smooth_branches(integrand.datum, simplices[sharp]):
        rows = sharp[branch.rows]
        parts.append((rows, _project_branch(integrand, branch, simplices[rows], degree)))
        is_sharp[rows] = False
    parts += _piecewise_parts(integrand, simplices, np.flatnonzero(is_sharp), degree)
    return joined(parts, len(simplices), polynomial_count(simplices.dim, degree), integrand.entries(simplices))


def _project_branch(integrand: Integrand, branch: Branch, simplices: Simplices, degree: int) -> ModalProjection:
    """The branch is wrong by at most a height h on a sliver of the share s: by h s in the mean, and h √s in L²."""
    projection = project_smooth(replace(integrand, datum=branch.datum), simplices, degree)
    heights = branch.differences * integrand.largest_density(simplices)
    projection.remainder += heights * np.sqrt(branch.slivers)
    projection.enclosed_error += heights * branch.slivers
    projection.sampled_error += heights * branch.sliver_errors
    return projection


def _piecewise_parts(integrand: Integrand, simplices: Simplices, rows: np.ndarray, degree: int) -> list[Part]:
    at_once = min(CUT_AT_ONCE, TABLE_ENTRIES_AT_ONCE // polynomial_count(simplices.dim, degree) ** 2)
    return [
        (rows[run], project_piecewise(integrand, simplices[rows[run]], degree))
        for run in runs(len(rows), at_once, simplices)
    ]
