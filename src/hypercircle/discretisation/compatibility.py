"""Makes projected data compatible with the null spaces, or refuses them. All of it is collective.

The user's own data may be off by the errors of the quadrature and of the shape alone, which for loads is
checked in `load_balance`. An adjoint's data are changed as much as it takes, which leaves its quantity as it is: u is
orthogonal to the free motions, and the pressure has mean zero.
"""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.joints import joint_sides
from hypercircle.discretisation.projected_data import (
    CELLS_AT_ONCE,
    DataProjector,
    ProjectedData,
    add,
    exactly,
    resultants,
    zero,
)
from hypercircle.discretisation.solvability import ROUND_OFF, quadrature_allowance, require_no_leak
from hypercircle.expressions.datum import Datum
from hypercircle.expressions.terms import constant, coordinate
from hypercircle.fem.mappings import trace
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.quadrature.modal_projection import project_modes
from hypercircle.runtime.parallel import together

# Data that balance on the true shape may miss by this many times the relative distance between the two boundaries.
SHAPE_MARGIN = 10.0
# That distance is sampled at the points of a rule of this degree.
SAMPLING_DEGREE = 8
# Values that vanish on the boundary still carry the round-off of this share of their size next to it.
NEARBY_SHARE = 1e-4


def make_compatible(project: DataProjector, data: ProjectedData, is_adjoint: bool) -> ProjectedData:
    """Balance the loads on the free motions, and the flow into sealed parts. Changes the `data`, and returns them."""
    discretisation = project.discretisation
    if discretisation.free_motions.exist:
        _balance_loads(project, data)
    if discretisation.has_pressure and discretisation.pressure_modes.sealed.any():
        if is_adjoint:
            _swell_by_the_inflow(project, data)
        else:
            _even_out_the_inflow(project, data)
    return data


def rigid_gram(project: DataProjector) -> np.ndarray:
    """[part, mode, mode]: the L2 products of the rigid motions."""
    discretisation = project.discretisation
    motions = discretisation.rigid_motions
    dim = discretisation.dim
    map_degree = project.cells.degree
    rule = cell_rule(dim, 2 * map_degree + dim * (map_degree - 1))
    products = np.empty((len(project.cells), motions.count, motions.count))
    for start in range(0, len(project.cells), CELLS_AT_ONCE):
        rows = slice(start, start + CELLS_AT_ONCE)
        cells = project.cells[rows]
        modes = motions.at(cells.at(rule.points))
        weighted = modes * (cells.measures(rule.points) * rule.weights)[..., None, None]
        products[rows] = np.einsum("cpim,cpin->cmn", weighted, modes, optimize=True)
    return discretisation.domain.forest.sum_by_part(products)


def growths(project: DataProjector, data: ProjectedData) -> np.ndarray:
    """[cell]: the integral of the imposed strain's trace, and zero on the ghosts. It is not collective."""
    if data.strains is None:
        return np.zeros(project.discretisation.cell_count)
    return _integrals(project, trace(data.strains.modes))


def shape_errors(project: DataProjector) -> np.ndarray:
    """[exterior facet]: how far the meshed facet lies from the true one, over the size of its cell."""
    domain = project.discretisation.domain
    boundary = project.discretisation.boundary
    if not project.is_curved:
        return np.zeros(len(boundary.cells))
    points = cell_rule(domain.dim - 1, SAMPLING_DEGREE).points
    distances = facet_simplices(domain, boundary.cells, boundary.sides).at(points) - project.facets.at(points)
    of_maps = np.linalg.norm(distances, axis=2).max(axis=1) / domain.geometry.diameters[boundary.cells]
    return of_maps + relative_deviations(project.discretisation)


def relative_deviations(discretisation: Discretisation) -> np.ndarray:
    """[exterior facet]: the same for its master map."""
    domain = discretisation.domain
    cells = discretisation.boundary.cells
    deviations = np.zeros(discretisation.cell_count)
    if domain.curved is not None:
        deviations[domain.curved.cells] = domain.curved.deviations
    return deviations[cells] / domain.geometry.diameters[cells]


def _balance_loads(project: DataProjector, data: ProjectedData) -> None:
    """Take the load's L2 projection onto the free motions off f, as the inertia of a body that it accelerates."""
    discretisation = project.discretisation
    forest = discretisation.domain.forest
    free_motions = discretisation.free_motions
    data.f = data.f or zero(len(project.cells), discretisation.components)
    net = forest.sum_by_part(resultants(discretisation, project.cells, data.f.modes))
    net += forest.sum_by_part(resultants(discretisation, project.facets, data.g.modes), discretisation.boundary.cells)
    amplitudes = free_motions.amplitudes(rigid_gram(project), -net)
    with together(discretisation.comm):
        for part, cells in free_motions.by_loose_part(forest.part[: len(project.cells)]):
            inertia = _rigid_motion(discretisation, amplitudes[part])
            add(data.f, cells, project_modes(inertia, project.cells[cells], project.f_degree, "measure"))


def _rigid_motion(discretisation: Discretisation, amplitudes: np.ndarray) -> Datum:
    geometry = discretisation.geometry
    dim = discretisation.dim
    at_centre, *moved = discretisation.rigid_motions.modes(np.vstack([np.zeros(dim), np.eye(dim)])) @ amplitudes
    entries = [constant(value) for value in at_centre]
    for axis, slopes in enumerate((np.array(moved) - at_centre) / geometry.extent):
        offset = coordinate(axis) - constant(geometry.centre[axis])
        entries = [entry + constant(slope) * offset for entry, slope in zip(entries, slopes, strict=True)]
    return Datum(entries, (len(entries),), dim, "The inertia")


def _swell_by_the_inflow(project: DataProjector, data: ProjectedData) -> None:
    """Give each sealed part the uniform strain that makes up for what its values let through."""
    discretisation = project.discretisation
    dim = discretisation.dim
    owned = len(project.cells)
    volumes = _integrals(project, np.ones((owned, 1, 1)))
    excess = _outflows(project, data) + _outflows_at_joints(project, data) - growths(project, data)
    dilatation = discretisation.pressure_modes.mean_where_sealed(excess, volumes)[:owned]
    data.strains = data.strains or zero(owned, dim * dim)
    add(data.strains, slice(None), exactly(dilatation[:, None, None] * np.eye(dim).ravel() / dim))


def _even_out_the_inflow(project: DataProjector, data: ProjectedData) -> None:
    """Take a sealed part's net outflow off its values, evenly, and count that as their error. Refuse a large one."""
    discretisation = project.discretisation
    boundary = discretisation.boundary
    modes = discretisation.pressure_modes
    sum_by_part = modes.forest.sum_by_part
    values = data.values
    growth = growths(project, data)
    net = sum_by_part(_outflows(project, data) - growth)

    sizes = np.abs(values.modes).max(axis=2).sum(axis=1) + NEARBY_SHARE * data.value_scale
    errors = (ROUND_OFF + SHAPE_MARGIN * shape_errors(project)) * sizes + quadrature_allowance(values)
    allowed = sum_by_part(boundary.areas * errors, boundary.cells) + ROUND_OFF * sum_by_part(np.abs(growth))
    require_no_leak(discretisation, net, allowed)

    held_normals = boundary.held_normals
    areas = sum_by_part(_fluxes(project, held_normals[:, None]), boundary.cells)
    surplus = modes.on_cells(modes.sealed * net / np.where(modes.sealed, areas, 1))[boundary.cells]
    values.modes[:, 0] -= surplus[:, None] * held_normals
    # The true outflow may be zero, or else as far off on the other side.
    values.enclosed_error += 2 * np.abs(surplus)


def _outflows(project: DataProjector, data: ProjectedData) -> np.ndarray:
    """[cell]: what the values let out through its exterior facets."""
    discretisation = project.discretisation
    return np.bincount(discretisation.boundary.cells, _fluxes(project, data.values.modes), discretisation.cell_count)


def _outflows_at_joints(project: DataProjector, data: ProjectedData) -> np.ndarray:
    """[cell]: what an adjoint's jump lets out of it."""
    discretisation = project.discretisation
    outflows = np.zeros(discretisation.cell_count)
    for joint in data.source.joints:
        cells, sides = np.nonzero(joint_sides(discretisation.domain, joint))
        facets = facet_simplices(discretisation.domain, cells, sides, project.degree.geometry)
        rule = cell_rule(facets.dim, discretisation.dim * project.degree.geometry)
        fluxes = np.vecdot(joint.motion(facets.at(rule.points)), facets.area_normals(rule.points)) @ rule.weights
        np.subtract.at(outflows, cells, fluxes)
    return outflows


def _fluxes(project: DataProjector, modes: np.ndarray) -> np.ndarray:
    """[exterior facet] of a field with these `modes[facet, mode, axis]`."""
    dim = project.facets.dim
    rule = cell_rule(dim, degree_of(dim, modes.shape[1]) + dim * (project.facets.degree - 1))
    return (rule.values(modes) * project.facets.area_normals(rule.points)).sum(axis=2) @ rule.weights


def _integrals(project: DataProjector, modes: np.ndarray) -> np.ndarray:
    """[cell] of a scalar with these `modes[owned cell, mode, 1]`, and zero on the ghosts."""
    dim = project.cells.dim
    rule = cell_rule(dim, degree_of(dim, modes.shape[1]) + dim * (project.cells.degree - 1))
    integrals = np.zeros(project.discretisation.cell_count)
    for start in range(0, len(modes), CELLS_AT_ONCE):
        rows = slice(start, min(start + CELLS_AT_ONCE, len(modes)))
        integrals[rows] = (rule.values(modes[rows])[..., 0] * project.cells[rows].measures(rule.points)) @ rule.weights
    return integrals
