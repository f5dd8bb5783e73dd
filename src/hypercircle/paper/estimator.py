"""What the paper's adaptive algorithm estimates with: nodal averages, oscillation and cell indicators."""

import numpy as np
import ufl
from dolfinx.fem import Function
from ufl import inner

from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.topology import facet_corners
from hypercircle.paper.assembly import assembled, cell_integrals
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.energies import gap_form
from hypercircle.paper.fields import Field, cellwise, space
from hypercircle.quadrature.integrand import finite_values
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_sum, together


def nodal_average(problem: Problem, u: Field) -> Function:
    """The continuous P1 function that is the `problem`'s u_D at Dirichlet vertices, and the mean of `u` at the others.

    Between materials, each cell's value counts by its modulus.
    """
    data = data_of(problem)
    discretisation, boundary = data.discretisation, data.discretisation.boundary
    V = space(data.domain, "Lagrange", 1, data.shape)
    weight = cellwise(data.domain, discretisation.materials.moduli / discretisation.geometry.volumes)
    at_vertices = data.dx(scheme="vertex", degree=1)
    average = assembled(V, weight * inner(data.primal(u, "u"), ufl.TestFunction(V)) * at_vertices)
    counts = np.bincount(
        V.dofmap.list.ravel(), np.repeat(discretisation.materials.moduli / (data.dim + 1), data.dim + 1)
    )
    nodal = average.x.array.reshape(-1, discretisation.components)
    # The owner of a vertex sees all the cells round it, and overwrites the ghosts below.
    nodal /= counts[:, None]
    nodes = V.dofmap.list[boundary.cells[:, None], facet_corners(data.dim)[boundary.sides]]
    with together(discretisation.comm):
        for term in data.projected.source.values:
            facets, dirichlet = term.covers(boundary.labels), np.flatnonzero(term.dirichlet)
            nodal[nodes[facets][..., None], dirichlet] = finite_values(term.datum, boundary.points[facets])[
                ..., dirichlet
            ]
    average.x.scatter_forward()
    average.name = "u"
    return average


def oscillation(problem: Problem) -> float:
    """osc^2, the sum over the cells of (h_T / pi |f - f_h| + |F - F_h| + c_T |g - g_h|)^2 / (C's least eigenvalue).

    For Poisson and Stokes, the `problem`'s loads less their means do the work of at most osc |C^(1/2) grad e| on any e
    that vanishes on the Dirichlet boundary. In elasticity a Korn constant is missing from that.
    """
    data = data_of(problem)
    return global_sum(data.discretisation.comm, _oscillations(data).sum())


def indicators(problem: Problem, v: Field, tau: Field, jumps_of: Field | None = None) -> np.ndarray:
    """eta_T^2 + osc_T^2 on each owned cell. They are squares, as the paper marks by.

    Args:
        problem: A `Poisson`, `Stokes` or `Elasticity`.
        v: The primal field.
        tau: The dual field, a stress.
        jumps_of: For an elastic stress without the lifting: the u of which each cell's share of s_h(u, u) is added in
            its place.
    """
    data = data_of(problem)
    form = gap_form(data, data.primal(v), data.dual(tau))
    if jumps_of is not None:
        if not data.discretisation.symmetric:
            raise InputError("Only elasticity penalises jumps. For Poisson and Stokes, leave jumps_of out.")
        form += data.stabilisation(data.primal(jumps_of, "jumps_of"))
    return cell_integrals(data.domain, form)[0] + _oscillations(data)


def _oscillations(data: Data) -> np.ndarray:
    discretisation, boundary, topology = data.discretisation, data.discretisation.boundary, data.discretisation.topology
    geometry = data.discretisation.geometry
    f, F, g = (given - mean for given, mean in zip(data.loads(False)[:3], data.loads(True)[:3], strict=True))
    g = data.on_neumann(g)
    squares = cell_integrals(data.domain, inner(f, f) * data.dx, inner(F, F) * data.dx, inner(g, g) * data.ds)
    # Poincare's constant of a convex cell, and the trace constant that follows from it.
    neumann_areas = np.bincount(boundary.cells, boundary.areas * ~boundary.dirichlet.all(axis=1), topology.cells.count)
    trace = np.sqrt((1 / np.pi**2 + 2 / (data.dim * np.pi)) * neumann_areas / geometry.volumes)
    h, owned = geometry.diameters, slice(topology.cells.owned)
    constants = np.array([h / np.pi, np.ones_like(h), h * trace])[:, owned]
    return (constants * np.sqrt(np.abs(squares))).sum(axis=0) ** 2 / discretisation.materials.by_cell("weakest")[owned]
