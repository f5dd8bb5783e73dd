"""The projection onto cellwise constants, and the interpolants that commute with it."""

import basix
import dolfinx
import numpy as np
from dolfinx.fem import Function

from hypercircle.fem.functions import function_from
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.topology import facet_corners
from hypercircle.paper.assembly import degree_of
from hypercircle.paper.fields import Field, cellwise, checked, on_cells, space
from hypercircle.runtime.errors import InputError

CELLS_IN_A_CHUNK = 10_000


def cell_means(domain: Domain, field: Field) -> Function:
    """Pi_h: the mean of a `field` of any shape on each cell of the `domain`."""
    field = checked(domain, field, "The field")
    return cellwise(domain, _means(domain, field, np.arange(domain.dim + 1)[None])[:, 0], "mean")


def interpolate_cr(domain: Domain, v: Field) -> Function:
    """The Crouzeix-Raviart function on the `domain` with the facet means of `v`, so that grad_h I v = Pi_h grad v.

    Where v jumps, it takes the mean of the two sides.
    """
    v = checked(domain, v, "v")
    means = _facet_means(domain, v)[domain.topology.facets.of_cell]
    return function_from(space(domain, "CR", 1, v.ufl_shape), means, "u")


def interpolate_rt(domain: Domain, tau: Field) -> Function:
    """The Raviart-Thomas field on the `domain` with the facet fluxes of `tau`, so that div I tau = Pi_h div tau.

    It is taken row by row. Like every stress here, it is returned as a discontinuous P1 function.
    """
    tau = checked(domain, tau, "tau")
    if tau.ufl_shape[-1:] != (domain.dim,):
        raise InputError(f"tau has the shape {tau.ufl_shape}. Pass a vector or rows with {domain.dim} entries.")
    return raviart_thomas(domain, _facet_means(domain, tau))


def raviart_thomas(domain: Domain, means: np.ndarray) -> Function:
    """The RT0 field whose normal components are those of `means[facet]`."""
    dim, shape = domain.dim, means.shape[1:]
    by_row = means.reshape(len(means), int(np.prod(shape[:-1])), dim)[domain.topology.facets.of_cell]
    rows = []
    for k in range(by_row.shape[2]):
        row = Function(space(domain, "RT", 1))
        row.interpolate(function_from(space(domain, "CR", 1, (dim,)), by_row[:, :, k], "row"))
        rows.append(row)
    return from_rows(domain, rows, shape)


def from_rows(domain: Domain, rows: list[Function], shape: tuple[int, ...]) -> Function:
    """The stress with these RT0 rows."""
    linear, corners = Function(space(domain, "DG", 1, (domain.dim,))), []
    for row in rows:
        row.x.scatter_forward()
        linear.interpolate(row)
        corners.append(on_cells(linear))
    return function_from(space(domain, "DG", 1, shape), np.stack(corners, axis=2), "stress")


def _facet_means(domain: Domain, field: Field) -> np.ndarray:
    facets = domain.topology.facets
    sums = facets.sum_over_cells(_means(domain, field, facet_corners(domain.dim)))
    return (sums.T / facets.sum_over_cells(np.ones(facets.of_cell.shape))).T


def _means(domain: Domain, field: Field, simplices: np.ndarray) -> np.ndarray:
    """[owned or ghost cell, simplex, ...] over the parts of each cell that have the corners `simplices[simplex]`."""
    kind = {2: basix.CellType.interval, 3: basix.CellType.triangle, 4: basix.CellType.tetrahedron}[simplices.shape[1]]
    points, weights = basix.make_quadrature(kind, degree_of(domain, field))
    corners = basix.geometry(domain.mesh.basix_cell())[simplices]
    places = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    expression = dolfinx.fem.Expression(field, places.reshape(-1, domain.dim), comm=domain.comm)
    cells = np.arange(domain.topology.cells.count, dtype=np.int32)
    means = np.empty((len(cells), len(simplices), *field.ufl_shape))
    for start in range(0, len(cells), CELLS_IN_A_CHUNK):
        chunk = cells[start : start + CELLS_IN_A_CHUNK]
        values = expression.eval(domain.mesh, chunk).reshape(len(chunk), *places.shape[:2], *field.ufl_shape)
        means[chunk] = np.tensordot(weights / weights.sum(), values, (0, 2))
    return means
