"""The energy of a field w that carries what v misses of the prescribed values. It keeps the volume of stiff cells."""

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.displacements import Displacements
from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.prescribed import Prescribed
from hypercircle.bounds.tables import displacement_table
from hypercircle.mesh.simplex import quadrature, squares
from hypercircle.mesh.skeleton import edge_corners, facet_corners
from hypercircle.parallel import together
from hypercircle.problems.body import Cells
from hypercircle.problems.sampling import finite_values

DEGREE = 4


def lifting_norms(space: Displacements, prescribed: Prescribed) -> np.ndarray:
    """The energy norm of w on each cell. Collective."""
    body, rim, dim = space.body, space.body.rim, space.body.dim
    norms = np.zeros(len(body.stiff))
    curved = [k for k, term in enumerate(prescribed.terms) if term.datum.degree is None or term.datum.degree > 2]
    if not curved:
        return norms
    term_of_facet = np.full(body.fixed.shape, -1)
    for index in curved:
        rows = prescribed.terms[index].covers(rim.labels)
        term_of_facet[rim.facets[rows]] = np.where(rim.fixed[rows], index, -1)
    touched = np.isin(prescribed.term, curved).any(axis=1)[space.nodes[:, dim + 1 :]].any(axis=1)
    touched |= (term_of_facet >= 0).any(axis=1)[body.skeleton.facets.of_cell].any(axis=1)
    with together(body.comm):
        for run, material in body.chunks(200):
            if len(cells := np.r_[run][touched[run]]):
                nodal = _missed_values(space, prescribed, curved, term_of_facet, cells)
                norms[cells] = _energy_norms(space, Frame(body, cells, material), nodal)
    return norms


def _energy_norms(space: Displacements, frame: Frame, nodal: np.ndarray) -> np.ndarray:
    body, material = space.body, frame.material
    local = np.concatenate([nodal, _flux_bubbles(space, nodal, frame.cells)], axis=1) if space.corrected else nodal
    table = displacement_table(body.dim, body.components, DEGREE, space.corrected, space.corrected and material.stiff)
    modes = frame.pull(local).reshape(frame.count, -1) @ table.gradient
    weighted = times(frame.gradient_map, material.root_stiffness)
    return np.sqrt(squares(modes.reshape(frame.count, -1, weighted.shape[1]) @ weighted) * frame.volumes)


def _missed_values(
    space: Displacements, prescribed: Prescribed, curved: list[int], term_of_facet: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """[cell, quartic node, component]: the data less their quadratic interpolant, where they are prescribed."""
    body, dim = space.body, space.body.dim
    quartic = reference.Lagrange(dim, DEGREE)
    terms = np.full((len(cells), len(quartic.nodes), body.components), -1)
    for edge, ends in enumerate(edge_corners(dim)):
        terms[:, _inside(quartic.nodes, ends)] = prescribed.term[space.nodes[cells, dim + 1 + edge], None]
    for facet, corners in enumerate(facet_corners(dim)):
        terms[:, _inside(quartic.nodes, corners)] = term_of_facet[body.skeleton.facets.of_cell[cells, facet], None]
    points = quartic.nodes @ body.skeleton.corners[cells]
    quadratic = reference.Lagrange(dim, 2).tabulate(quartic.nodes)[0] @ prescribed.values[space.nodes[cells]]
    missed = np.zeros(terms.shape)
    for index in curved:
        where = (terms == index).any(axis=2)
        exact = finite_values(prescribed.terms[index].datum, points[where])
        missed[where] += (exact - quadratic[where]) * (terms[where] == index)
    return missed


def _flux_bubbles(space: Displacements, nodal: np.ndarray, cells: Cells) -> np.ndarray:
    """[cell, facet, component]: bubbles that cancel the flux through each facet."""
    dim, facets = space.body.dim, space.body.skeleton.facets.of_cell[cells]
    points, weights = quadrature(dim - 1, DEGREE)
    quartic = reference.Lagrange(dim, DEGREE)
    means = np.array([weights @ quartic.tabulate(points @ np.eye(dim + 1)[k])[0] for k in facet_corners(dim)]) @ nodal
    normals, directions = space.normals[facets], space.directions[facets]
    return -directions * ((means * normals).sum(axis=2) / (directions * normals).sum(axis=2))[..., None]


def _inside(nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Which nodes lie strictly inside the face that these vertices span."""
    return ((nodes > 1e-9) == np.isin(np.arange(nodes.shape[1]), corners)).all(axis=1)
