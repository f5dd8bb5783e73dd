"""The energy of a field w that carries what v misses of the prescribed values. It keeps volumes where it must."""

import numpy as np

from hypercircle.discretisation.discretisation import Cells, Discretisation
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.tables import displacement_table
from hypercircle.mesh.simplex import Lagrange, quadrature, squares
from hypercircle.mesh.topology import edge_corners, facet_corners
from hypercircle.quadrature.interpolation_error import STEEPNESS, interpolation_errors
from hypercircle.quadrature.projection import finite_values
from hypercircle.quadrature.subdivision import boxes
from hypercircle.reconstruction.affine_mapping import AffineMapping, times
from hypercircle.reconstruction.dirichlet import DirichletValues
from hypercircle.reconstruction.displacements import Displacements
from hypercircle.runtime.parallel import together

DEGREE = 4


def lifting_norms(space: Displacements, prescribed: DirichletValues) -> np.ndarray:
    """The energy norm of w on each cell. Collective."""
    discretisation, boundary, dim = space.discretisation, space.discretisation.boundary, space.discretisation.dim
    norms = np.zeros(discretisation.cell_count)
    inexact = [k for k, term in enumerate(prescribed.terms) if term.datum.degree is None or term.datum.degree > 2]
    if not inexact:
        return norms
    term_of_facet = np.full(discretisation.dirichlet.shape, -1)
    for index in inexact:
        rows = prescribed.terms[index].covers(boundary.labels)
        term_of_facet[boundary.facets[rows]] = np.where(boundary.dirichlet[rows], index, -1)
    touched = np.isin(prescribed.term, inexact).any(axis=1)[space.nodes[:, dim + 1 :]].any(axis=1)
    touched |= (term_of_facet >= 0).any(axis=1)[discretisation.topology.facets.of_cell].any(axis=1)
    with together(discretisation.comm):
        for run, material in discretisation.chunks(200):
            if len(cells := np.r_[run][touched[run]]):
                nodal = _missed_values(space, prescribed, inexact, term_of_facet, cells)
                norms[cells] = _energy_norms(space, AffineMapping(discretisation, cells, material), nodal)
    return norms


def _energy_norms(space: Displacements, mapping: AffineMapping, nodal: np.ndarray) -> np.ndarray:
    discretisation, material = space.discretisation, mapping.material
    local = np.concatenate([nodal, _flux_bubbles(space, nodal, mapping.cells)], axis=1) if space.corrected else nodal
    table = displacement_table(
        discretisation.dim,
        discretisation.components,
        DEGREE,
        space.corrected,
        space.corrected and material.has_pressure,
    )
    modes = mapping.pull(local).reshape(mapping.count, -1) @ table.gradient
    weighted = times(mapping.gradient_map, material.root_stiffness)
    return np.sqrt(squares(modes.reshape(mapping.count, -1, weighted.shape[1]) @ weighted) * mapping.volumes)


def _missed_values(
    space: Displacements, prescribed: DirichletValues, inexact: list[int], term_of_facet: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """[cell, quartic node, component]: the data less their quadratic interpolant, where they are prescribed."""
    discretisation, dim = space.discretisation, space.discretisation.dim
    quartic = Lagrange(dim, DEGREE)
    terms = np.full((len(cells), len(quartic.nodes), discretisation.components), -1)
    for edge, ends in enumerate(edge_corners(dim)):
        terms[:, _inside(quartic.nodes, ends)] = prescribed.term[space.nodes[cells, dim + 1 + edge], None]
    for facet, corners in enumerate(facet_corners(dim)):
        terms[:, _inside(quartic.nodes, corners)] = term_of_facet[
            discretisation.topology.facets.of_cell[cells, facet], None
        ]
    points = quartic.nodes @ discretisation.geometry.corners[cells]
    quadratic = Lagrange(dim, 2).tabulate(quartic.nodes)[0] @ prescribed.values[space.nodes[cells]]
    missed = np.zeros(terms.shape)
    for index in inexact:
        where = (terms == index).any(axis=2)
        exact = finite_values(prescribed.terms[index].datum, points[where])
        missed[where] += (exact - quadratic[where]) * (terms[where] == index)
    return missed


def _flux_bubbles(space: Displacements, nodal: np.ndarray, cells: Cells) -> np.ndarray:
    """[cell, facet, component]: bubbles that cancel the flux through each facet."""
    dim, facets = space.discretisation.dim, space.discretisation.topology.facets.of_cell[cells]
    points, weights = quadrature(dim - 1, DEGREE)
    quartic = Lagrange(dim, DEGREE)
    means = np.array([weights @ quartic.tabulate(points @ np.eye(dim + 1)[k])[0] for k in facet_corners(dim)]) @ nodal
    normals, directions = space.normals[facets], space.directions[facets]
    return -directions * ((means * normals).sum(axis=2) / (directions * normals).sum(axis=2))[..., None]


def _inside(nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Which nodes lie strictly inside the face that these vertices span."""
    return ((nodes > 1e-9) == np.isin(np.arange(nodes.shape[1]), corners)).all(axis=1)


# In a cell of good shape, a hat function's slope times a facet's width stays below this.
ROUND_CELL = 3.0


def dirichlet_remainder(discretisation: Discretisation, data: ProjectedData) -> np.ndarray:
    """Estimates the energy of what the quartic lifting misses of the prescribed values. Collective.

    A trace r has an extension whose energy is about |r| |grad r|, in the L2 norms of the facet.
    So a bump counts however narrow it is, and a ripple by its frequency. The result is a norm on each cell.
    """
    boundary, heights = discretisation.boundary, data.values.error
    with together(discretisation.comm):
        for term in data.source.values:
            if term.datum.degree is None or term.datum.degree > DEGREE:
                rows = np.intersect1d(term.covers(boundary.labels), np.flatnonzero(boundary.owned))
                heights[rows] += interpolation_errors(term.datum, boundary.points[rows], DEGREE)
    return remainder_norms(discretisation, heights)


def remainder_norms(discretisation: Discretisation, heights: np.ndarray) -> np.ndarray:
    """On each cell, the energy norm of smooth errors of the values with these `heights[exterior facet]`."""
    boundary, geometry = discretisation.boundary, discretisation.geometry
    slopes = squares(geometry.gradients[boundary.cells]) / (discretisation.dim + 1)
    # What enters a flat pressure cell at one end of a facet must squeeze through it to leave at the other.
    lower, upper = boxes(boundary.points)
    squeeze = np.maximum(
        1, discretisation.materials.has_pressure[boundary.cells] * squares(upper - lower) * slopes / ROUND_CELL**2
    )
    hats = (discretisation.materials.moduli * geometry.volumes)[boundary.cells] * slopes * squeeze
    return np.bincount(boundary.cells, STEEPNESS * heights * np.sqrt(hats), discretisation.cell_count)
