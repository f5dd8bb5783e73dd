"""What the paper's adaptive algorithm estimates with: nodal averages, oscillation and cell indicators."""

import numpy as np
import ufl
from dolfinx.fem import Function
from ufl import inner

from hypercircle.errors import InputError
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.paper.assembly import assembled, cell_integrals
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.energies import gap_form
from hypercircle.paper.fields import Field, cellwise, space
from hypercircle.parallel import together, total
from hypercircle.problems.problem import Problem
from hypercircle.problems.sampling import finite_values


def nodal_average(problem: Problem, u: Field) -> Function:
    """The continuous P1 function that is u_D at Dirichlet vertices, and the mean of u's values at each other one.

    Between materials, each cell's value counts by its modulus.
    """
    data = data_of(problem)
    body, rim, V = data.body, data.body.rim, space(data.domain, "Lagrange", 1, data.shape)
    weight = cellwise(data.domain, body.moduli / body.skeleton.volumes)
    at_vertices = data.dx(scheme="vertex", degree=1)
    average = assembled(V, weight * inner(data.primal(u, "u"), ufl.TestFunction(V)) * at_vertices)
    counts = np.bincount(V.dofmap.list.ravel(), np.repeat(body.moduli / (data.dim + 1), data.dim + 1))
    nodal = average.x.array.reshape(-1, body.components)
    # The owner of a vertex sees all the cells round it, and overwrites the ghosts below.
    nodal /= counts[:, None]
    nodes = V.dofmap.list[rim.cells[:, None], facet_corners(data.dim)[rim.sides]]
    with together(body.comm):
        for term in data.loading.source.values:
            facets, fixed = term.covers(rim.labels), np.flatnonzero(term.fixed)
            nodal[nodes[facets][..., None], fixed] = finite_values(term.datum, rim.points[facets])[..., fixed]
    average.x.scatter_forward()
    average.name = "u"
    return average


def oscillation(problem: Problem) -> float:
    """osc^2, the sum over the cells of (h_T / pi |f - f_h| + |F - F_h| + c_T |g - g_h|)^2 / (C's least eigenvalue).

    For Poisson and Stokes, the loads less their means do the work of at most osc |C^(1/2) grad e| on any e that
    vanishes on the Dirichlet boundary. In elasticity a Korn constant is missing from that.
    """
    data = data_of(problem)
    return total(data.body.comm, _oscillations(data).sum())


def indicators(problem: Problem, v: Field, tau: Field, jumps_of: Field | None = None) -> np.ndarray:
    """eta_T^2 + osc_T^2 on each owned cell. They are squares, as the paper marks by.

    For an elastic stress without the lifting, `jumps_of=u` adds each cell's share of s_h(u, u) in its place.
    """
    data = data_of(problem)
    form = gap_form(data, data.primal(v), data.dual(tau))
    if jumps_of is not None:
        if not data.body.symmetric:
            raise InputError("Only elasticity penalises jumps. For Poisson and Stokes, leave jumps_of out.")
        form += data.stabilisation(data.primal(jumps_of, "jumps_of"))
    return cell_integrals(data.domain, form)[0] + _oscillations(data)


def _oscillations(data: Data) -> np.ndarray:
    body, rim, skeleton = data.body, data.body.rim, data.body.skeleton
    f, F, g = (given - mean for given, mean in zip(data.loads(False)[:3], data.loads(True)[:3], strict=True))
    g = data.on_neumann(g)
    squares = cell_integrals(data.domain, inner(f, f) * data.dx, inner(F, F) * data.dx, inner(g, g) * data.ds)
    # Poincare's constant of a convex cell, and the trace constant that follows from it.
    neumann_areas = np.bincount(rim.cells, rim.areas * ~rim.fixed.all(axis=1), skeleton.cells.count)
    trace = np.sqrt((1 / np.pi**2 + 2 / (data.dim * np.pi)) * neumann_areas / skeleton.volumes)
    h, owned = skeleton.diameters, slice(skeleton.cells.owned)
    constants = np.array([h / np.pi, np.ones_like(h), h * trace])[:, owned]
    return (constants * np.sqrt(np.abs(squares))).sum(axis=0) ** 2 / body.by_cell("weakest")[owned]
