"""The stress that the loads cause and the computed field cannot show, since no polynomial on its cells holds them.

A traction g - P g causes a stress of about its largest value, and a volume load f - P f one of h times that. Formulas
are cut into their smooth pieces, so that a load is seen however narrow it is.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.expressions.smoothness import JUMP
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplex import legendre, polynomial_count
from hypercircle.mesh.simplices import Simplices
from hypercircle.model.problem_data import Term
from hypercircle.points.fits import POINCARE, Fit
from hypercircle.points.load_jumps import CutFacets
from hypercircle.points.sampling import FieldSampler
from hypercircle.quadrature.batches import CUT_AT_ONCE, runs
from hypercircle.quadrature.geometry import bounding_boxes, centres, shrunk
from hypercircle.quadrature.range_search import range_search, sample_ranges
from hypercircle.quadrature.subdivision import needs_cutting, smooth_pieces
from hypercircle.runtime.parallel import global_max

# A narrow shear load on a half plane causes twice its own size along the surface (Johnson 1985, section 2.5).
STRESS_BY_TRACTION = 2.0
# The rule sees so many degrees beyond the polynomial's square, so that its points come near the remainder's extremes.
EXTRA_DEGREE = 6


def unresolved_loads(sampler: FieldSampler, cells: np.ndarray) -> np.ndarray:
    """On each of these owned cells: how far the sampler's field may be off for that reason."""
    project, source, geometry = sampler.spaces.project, sampler.problem.source, sampler.domain.geometry
    labels, simplices, degree = sampler.domain.cell_labels[cells], project.cells[cells], sampler.spaces.degree - 1
    widths = POINCARE * geometry.diameters[cells]
    stresses = (
        widths * _remainders(source.f, labels, simplices, degree)
        + _remainders(source.F, labels, simplices, degree)
        + sampler.material.stiffest * _remainders(source.strains, labels, simplices, degree)
        + sampler.material.stiffest * _conducted_remainders(sampler, cells)
        + _on_the_surface(sampler, cells)
    )
    errors = stresses if sampler.quantity.is_stress else stresses * widths / sampler.material.weakest
    return sampler.measure.size_of_unit * errors


def jump_in_ball(sampler: FieldSampler, fit: Fit) -> float:
    """The jump of the stress where a formula makes F or the temperature jump, perhaps between two cells. Collective."""
    source, jump = sampler.problem.source, 0.0
    box = fit.centre[None] - fit.radius, fit.centre[None] + fit.radius
    for terms, factor in ((source.F, 1.0), (source.strains, sampler.material.stiffest)):
        for term in terms:
            if term.labels & sampler.quantity.pieces[sampler.piece] and term.datum.sharpness(*box, JUMP)[0]:
                values = _values(term.datum, fit.points)
                at_centre = _values(term.datum, fit.centre)
                jump += factor * global_max(sampler.domain.comm, np.linalg.norm(values - at_centre, axis=2))
    return jump * sampler.measure.size_of_unit * sampler.quantity.is_stress


def has_jump_inside(sampler: FieldSampler, cells: np.ndarray) -> np.ndarray:
    """Whether a formula may make F or the temperature jump within each of these cells."""
    source, found = sampler.problem.source, np.zeros(len(cells), dtype=bool)
    for term in (*source.F, *source.strains):
        rows = term.covers(sampler.domain.cell_labels[cells])
        found[rows] |= (
            term.datum.sharpness(*bounding_boxes(shrunk(sampler.spaces.project.cells[cells[rows]])), JUMP) > 0
        )
    return found


def _conducted_remainders(sampler: FieldSampler, cells: np.ndarray) -> np.ndarray | float:
    """[cell]: the largest strain of the conducted temperature's modes of the degree of v."""
    conducted, expansion = sampler.primal.data.conducted, sampler.material.thermal_strain
    if conducted is None or expansion is None:
        return 0.0
    dim, degree = sampler.domain.dim, sampler.spaces.degree
    highest = conducted[cells]
    highest[:, : polynomial_count(dim, degree - 1)] = 0
    values = cell_rule(dim, 2 * (degree - 1) + EXTRA_DEGREE).values(highest)
    return np.linalg.norm(expansion) * np.abs(values).max(axis=(1, 2))


def _on_the_surface(sampler: FieldSampler, cells: np.ndarray) -> np.ndarray:
    discretisation, source, degree = sampler.spaces.discretisation, sampler.problem.source, sampler.spaces.degree - 1
    boundary = discretisation.boundary
    rows = np.flatnonzero(np.isin(boundary.cells, cells))
    # A clean jump is a corner, which is judged as one.
    rows = rows[~CutFacets(discretisation, source, rows).is_cut]
    labels, facets, normals = boundary.labels[rows], sampler.spaces.project.facets[rows], boundary.normals[rows]
    springs = np.abs(boundary.spring_matrices(rows, normals[:, None])).max(axis=(1, 2, 3))
    tractions = _remainders((*source.fluxes, *source.pressures), labels, facets, degree)
    tractions += springs * _remainders(source.ambients, labels, facets, degree)

    def along_facet(gradients: np.ndarray, own_rows: np.ndarray) -> np.ndarray:
        gradients = gradients.reshape(*gradients.shape[:2], discretisation.components, discretisation.dim)
        own = normals[own_rows, None, None]
        return (gradients - np.vecdot(gradients, own)[..., None] * own).reshape(*gradients.shape[:2], -1)

    slopes = [Term(term.labels, term.datum.gradient()) for term in source.values]
    tractions += sampler.material.stiffest * _remainders(slopes, labels, facets, degree, along_facet)
    stresses = np.zeros(len(cells))
    np.maximum.at(stresses, np.searchsorted(cells, boundary.cells[rows]), STRESS_BY_TRACTION * tractions)
    return stresses


Restriction = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of values [simplex, point, entry], given the rows


def _remainders(
    terms: Sequence[Term],
    labels: np.ndarray,
    simplices: Simplices,
    degree: int,
    restricted: Restriction = lambda values, _: values,
) -> np.ndarray:
    """[simplex]: the sum over the terms of their largest distance from a polynomial of that degree."""
    total = np.zeros(len(simplices))
    for term in terms:
        if term.datum.degree is not None and term.datum.degree <= degree:
            continue
        covered = term.covers(labels)
        for run in runs(len(covered), 4 * CUT_AT_ONCE, simplices):
            total[covered[run]] += _remainder(term.datum, simplices, covered[run], degree, restricted)
    return total


def _remainder(
    datum: Datum, simplices: Simplices, rows: np.ndarray, degree: int, restricted: Restriction
) -> np.ndarray:
    simplices, rule = simplices[rows], cell_rule(simplices.dim, 2 * degree + EXTRA_DEGREE)
    samples = _values(datum, simplices.at(rule.points))
    values = restricted(samples, rows)
    modes = rule.modes(values, degree)
    largest = np.linalg.norm(values - rule.values(modes), axis=2).max(axis=1)

    is_sharp = needs_cutting(datum, simplices)
    if not datum.is_mild_polynomial and not is_sharp.all():
        largest[~is_sharp] += range_search(datum, simplices[~is_sharp], *sample_ranges(samples[~is_sharp]))[1]
    if is_sharp.any():
        pieces = smooth_pieces(datum, simplices[is_sharp])
        origins = np.flatnonzero(is_sharp)[pieces.origins]
        values = restricted(_values(datum, centres(pieces.of(simplices[is_sharp]))[:, None]), rows[origins])[:, 0]
        polynomials = np.vecmat(legendre(pieces.weights.mean(axis=1), degree), modes[origins])
        np.maximum.at(largest, origins, np.linalg.norm(values - polynomials, axis=1))
    return largest


def _values(datum: Datum, points: np.ndarray) -> np.ndarray:
    """[..., entry]. The slope of a root has no value at its end."""
    values = datum(points).reshape(*points.shape[:-1], int(np.prod(datum.shape)))
    return np.nan_to_num(values, posinf=0, neginf=0)
