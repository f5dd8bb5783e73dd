"""Refuses loads that do work on a free motion, by more than the quadrature and the shape explain. It is collective.

The loads are integrated on the master maps, which stand for the true shape, and each component is judged by its own
errors. Otherwise the error of a large load, such as the pressure in a tube, would hide a small one that drives the
motion, such as the tube's weight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.compatibility import SHAPE_MARGIN, relative_deviations
from hypercircle.discretisation.projected_data import DataProjector, resultants, summed
from hypercircle.discretisation.solvability import ROUND_OFF, quadrature_allowance, require_no_work
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplices import Simplices, cell_simplices, facet_simplices
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.runtime.parallel import together


class _Load(NamedTuple):
    """On each cell, on each exterior facet, or summed over each part."""

    resultants: np.ndarray  # [row, rigid mode]
    sizes: np.ndarray  # [row, component]: about the integral of its absolute value
    errors: np.ndarray  # [row, component]


def require_balanced_loads(project: DataProjector, source: ProblemData) -> None:
    discretisation = project.discretisation
    if not discretisation.free_motions.exist:
        return
    domain, boundary = discretisation.domain, discretisation.boundary
    true_cells = cell_simplices(domain, np.arange(len(project.cells)))
    loads = _on_parts(project, source, true_cells, facet_simplices(domain, boundary.cells, boundary.sides))
    # [component, mode]: no lever arm is longer than the extent, which is the modes' unit of length.
    reaches = np.abs(discretisation.rigid_motions.modes(np.ones(domain.dim)))
    allowed = ROUND_OFF * loads.sizes.sum(axis=1, keepdims=True) + loads.errors @ reaches
    if domain.curved is not None:
        # A file's curved cells have no known deviation from the shape that is meant. Coarser maps show how much it is.
        allowed += np.abs(loads.resultants - _on_parts(project, source, project.cells, project.facets).resultants)
    require_no_work(discretisation, loads.resultants, allowed)


def _on_parts(project: DataProjector, source: ProblemData, cells: Simplices, facets: Simplices) -> _Load:
    """All loads together, with the errors of the quadrature and of the master maps."""
    discretisation = project.discretisation
    domain, boundary = discretisation.domain, discretisation.boundary
    with together(domain.comm):
        body = _by_component(project, source.f, domain.cell_labels[: len(cells)], cells)
        flux = _by_component(project, source.fluxes, boundary.labels, facets)
        pressure = _of_pressures(project, source.pressures, facets)
    in_all_cells = np.zeros((discretisation.cell_count, discretisation.components))
    in_all_cells[: len(cells)] = body.sizes
    # A pressure turns with its facet, so all of it counts in each component.
    at_the_boundary = in_all_cells[boundary.cells] + flux.sizes + pressure.sizes.sum(axis=1, keepdims=True)
    by_shape = SHAPE_MARGIN * relative_deviations(discretisation)[:, None] * at_the_boundary
    surface = _Load(
        flux.resultants + pressure.resultants, flux.sizes + pressure.sizes, flux.errors + pressure.errors + by_shape
    )
    sum_by_part, pairs = domain.forest.sum_by_part, zip(body, surface, strict=True)
    return _Load(*(sum_by_part(in_cells) + sum_by_part(on_facets, boundary.cells) for in_cells, on_facets in pairs))


def _by_component(project: DataProjector, terms: Sequence[Term], labels: np.ndarray, simplices: Simplices) -> _Load:
    discretisation = project.discretisation
    work = np.zeros((len(labels), discretisation.rigid_motions.count))
    sizes, errors = np.zeros((2, len(labels), discretisation.components))
    for component, direction in enumerate(np.eye(discretisation.components)):
        own = [replace(term, datum=term.datum.entry(component)) for term in terms]
        if not all(term.datum.is_zero for term in own):
            load = summed(own, labels, simplices, 1, project.degree.geometry, "measure")
            work += resultants(discretisation, simplices, load.modes * direction)
            sizes[:, component] = np.abs(load.modes).sum(axis=(1, 2))
            errors[:, component] = quadrature_allowance(load)
    return _Load(work, sizes, errors)


def _of_pressures(project: DataProjector, terms: Sequence[Term], facets: Simplices) -> _Load:
    discretisation = project.discretisation
    load = summed(terms, discretisation.boundary.labels, facets, discretisation.components, project.top, "normal")
    errors = quadrature_allowance(load)[:, None]
    if terms:  # their error is along the normal
        normals = facets.area_normals(cell_rule(facets.dim, project.top).points)
        errors = errors * np.abs(normals / np.linalg.norm(normals, axis=2, keepdims=True)).max(axis=1)
    return _Load(resultants(discretisation, facets, -load.modes), np.abs(load.modes).sum(axis=1), errors)
