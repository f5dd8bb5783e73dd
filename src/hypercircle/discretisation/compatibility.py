"""Makes modal data compatible with the null spaces, or refuses them. All of it is collective.

The user's own data may be off by the errors of the quadrature and of the shape alone, which for loads is
checked in `load_balance`. An adjoint's data are changed as much as it takes, which leaves its quantity as it is: u is
orthogonal to the free motions, and the pressure has mean zero.
"""

from dataclasses import replace

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.modal_data import ModalData, Projector, add, resultants, zero
from hypercircle.discretisation.solvability import ROUND_OFF, quadrature_allowance, require_no_leak
from hypercircle.expressions.datum import Datum
from hypercircle.expressions.terms import constant, coordinate
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.model.problem_data import ProblemData
from hypercircle.quadrature.modal_projection import project_modes

# Data that balance on the true shape may miss by this many times the relative distance between the two boundaries.
SHAPE_MARGIN = 10.0
CELLS_AT_ONCE = 1000


def compatible_data(project: Projector, source: ProblemData, is_adjoint: bool) -> ModalData:
    data = project(source)
    make_compatible(project, data, is_adjoint)
    return data


def make_compatible(project: Projector, data: ModalData, is_adjoint: bool) -> None:
    discretisation = project.discretisation
    if discretisation.free_motions.exist:
        _balance_loads(project, data)
    if discretisation.has_pressure and discretisation.pressure_modes.sealed.any():
        _balance_inflow(project, data, is_adjoint)


def rigid_gram(project: Projector) -> np.ndarray:
    """[part, mode, mode]: the L2 products of the rigid motions."""
    discretisation, dim = project.discretisation, project.discretisation.dim
    rule = cell_rule(dim, 2 if discretisation.domain.curved is None else (dim + 2) * project.degree - dim)
    motions = discretisation.rigid_motions
    products = np.empty((len(project.cells), motions.count, motions.count))
    for start in range(0, len(project.cells), CELLS_AT_ONCE):
        rows = slice(start, start + CELLS_AT_ONCE)
        cells = project.cells[rows]
        modes = motions.at(cells.at(rule.points))
        weighted = modes * (cells.measures(rule.points) * rule.weights)[..., None, None]
        products[rows] = np.einsum("cpim,cpin->cmn", weighted, modes, optimize=True)
    return discretisation.domain.forest.sum_by_part(products)


def shape_errors(project: Projector) -> np.ndarray:
    """[exterior facet]: how far the meshed facet lies from the true one, over the size of its cell."""
    discretisation = project.discretisation
    domain, boundary = discretisation.domain, discretisation.boundary
    if domain.curved is None:
        return np.zeros(len(boundary.cells))
    points = cell_rule(domain.dim - 1, 8).points
    distances = facet_simplices(domain, boundary.cells, boundary.sides).at(points) - project.facets.at(points)
    of_maps = np.linalg.norm(distances, axis=2).max(axis=1) / domain.geometry.diameters[boundary.cells]
    return of_maps + relative_deviations(project)


def relative_deviations(project: Projector) -> np.ndarray:
    """[exterior facet]: the same for its master map."""
    discretisation = project.discretisation
    domain, cells = discretisation.domain, discretisation.boundary.cells
    deviations = np.zeros(discretisation.cell_count)
    if domain.curved is not None:
        deviations[domain.curved.cells] = domain.curved.deviations
    return deviations[cells] / domain.geometry.diameters[cells]


def _balance_loads(project: Projector, data: ModalData) -> None:
    """Take the load's L2 projection onto the free motions off f, as the inertia of a body that it accelerates."""
    discretisation = project.discretisation
    forest, boundary, free_motions = discretisation.domain.forest, discretisation.boundary, discretisation.free_motions
    data.f = f = data.f or zero(len(project.cells), discretisation.components)
    net = forest.sum_by_part(resultants(discretisation, project.cells, f.modes))
    net += forest.sum_by_part(resultants(discretisation, project.facets, data.g.modes), boundary.cells)
    amplitudes = free_motions.amplitudes(rigid_gram(project), -net)
    for part, cells in free_motions.by_loose_part(forest.part[: len(project.cells)]):
        inertia = _rigid_motion(discretisation, amplitudes[part])
        add(f, cells, project_modes(inertia, project.cells[cells], project.top, "measure"))


def _rigid_motion(discretisation: Discretisation, amplitudes: np.ndarray) -> Datum:
    geometry, dim = discretisation.geometry, discretisation.dim
    at_centre, *moved = discretisation.rigid_motions.modes(np.vstack([np.zeros(dim), np.eye(dim)])) @ amplitudes
    entries = [constant(value) for value in at_centre]
    for axis, slopes in enumerate((np.array(moved) - at_centre) / geometry.extent):
        offset = coordinate(axis) - constant(geometry.centre[axis])
        entries = [entry + constant(slope) * offset for entry, slope in zip(entries, slopes, strict=True)]
    return Datum(entries, (len(entries),), dim, "The inertia")


def _balance_inflow(project: Projector, data: ModalData, is_adjoint: bool) -> None:
    discretisation, values = project.discretisation, data.values
    boundary, modes, dim, owned = (
        discretisation.boundary,
        discretisation.pressure_modes,
        discretisation.dim,
        len(project.cells),
    )
    rule = cell_rule(dim - 1, 4 * project.degree)
    normals = project.facets.area_normals(rule.points)
    outflows = (rule.values(values.modes) * normals).sum(axis=2) @ rule.weights
    volumes, growth, inner = *np.zeros((2, discretisation.cell_count)), cell_rule(dim, (dim + 1) * project.degree)
    measures = project.cells.measures(inner.points) * inner.weights
    volumes[:owned] = measures.sum(axis=1)
    if data.strains is not None:
        growth[:owned] = (
            inner.values(data.strains.modes[..., :: dim + 1].sum(axis=2, keepdims=True))[..., 0] * measures
        ).sum(axis=1)
    excess = np.bincount(boundary.cells, outflows, len(growth)) - growth
    if is_adjoint:
        swelling = modes.mean_where_sealed(excess, volumes)[:owned, None, None] * np.eye(dim).ravel() / dim
        data.strains = data.strains or zero(owned, dim * dim)
        add(data.strains, slice(None), replace(zero(owned, 1), modes=swelling))
        return
    sizes = boundary.areas * (np.abs(values.modes).max(axis=2).sum(axis=1) + 1e-4 * data.value_scale)
    allowed = (ROUND_OFF + SHAPE_MARGIN * shape_errors(project)) * sizes + boundary.areas * quadrature_allowance(values)
    held = boundary.normals - boundary.free_part(boundary.normals)
    areas = np.einsum("bi,bi->b", (normals * rule.weights[:, None]).sum(axis=1), held)
    net, (allowed, area) = (
        modes.forest.sum_by_part(excess),
        modes.forest.sum_by_part(np.column_stack([allowed, areas]), boundary.cells).T,
    )
    require_no_leak(discretisation, net, allowed + ROUND_OFF * modes.forest.sum_by_part(np.abs(growth)))
    surplus = modes.on_cells(modes.sealed * net / np.where(modes.sealed, area, 1))[boundary.cells]
    values.modes[:, 0] -= surplus[:, None] * held
    values.enclosed_error += 2 * np.abs(surplus)
