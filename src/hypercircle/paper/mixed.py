"""The mixed systems in RT0, as UFL forms. docs/paper.md states the elastic one."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from mpi4py import MPI
from ufl import div, dot, grad, inner

from hypercircle.paper.data import Data
from hypercircle.paper.fields import Field, cellwise
from hypercircle.paper.interpolation import raviart_thomas
from hypercircle.paper.laws import spherical
from hypercircle.runtime.parallel import global_sum


def mixed_space(data: Data) -> dolfinx.fem.FunctionSpace:
    """The rows of the stress and the mean; in elasticity also the displacement's gradient and the lifting."""
    mesh = data.domain.mesh
    cell = mesh.basix_cell()
    elements = [basix.ufl.element("RT", cell, 1)] * data.discretisation.components
    elements.append(basix.ufl.element("DG", cell, 0, shape=data.shape or None))
    if data.discretisation.symmetric:
        elements.append(basix.ufl.element("DG", cell, 0, shape=data.stress_shape))
        elements.append(basix.ufl.element("CR", cell, 1, shape=data.shape))
    return dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def mixed_form(data: Data, unknowns: Field, known: Function, anchored: bool) -> ufl.Form:
    """Its root is the solution.

    Args:
        data: The problem's.
        unknowns: A trial function of the `mixed_space`, or a function in it.
        known: The `known_part` of the stress.
        anchored: Whether to fix the pressure of each sealed part, as a factorisation needs it.
    """
    f_h, F_h, _, u_D = data.loads(discrete=True)
    law = data.law
    dx = data.dx(degree=1)  # the midpoint rule applies Pi_h to each factor
    unknown, u, *more = _split(data, unknowns)
    tau, v, *more_tests = _split(data, ufl.TestFunction(unknowns.ufl_function_space()))
    T = unknown + known + F_h
    anchor = _anchor(data, T, anchored)
    form = inner(u, div(tau)) * dx - inner(u_D, dot(tau, data.n)) * data.ds
    form += inner(div(unknown + known) + f_h, v) * dx
    if not data.discretisation.symmetric:
        return form + inner(law.compliance(T) + anchor, tau) * dx
    G, r = more
    H, w = more_tests
    form += inner(G, tau) * dx + inner(law.compliance(T - grad(r)) + anchor - ufl.sym(G), H) * dx
    return form + inner(grad(r), grad(w)) * dx - data.stabilisation(u + G * data.offset, w)


def held_at_zero(data: Data, W: dolfinx.fem.FunctionSpace) -> list[np.ndarray]:
    """The unknowns of the mixed space `W` that are zero: fluxes where g is given, and the lifting where u_D is."""
    discretisation = data.discretisation
    rows = discretisation.components
    zeros = [data.facet_dofs(W.sub(k), ~discretisation.boundary.dirichlet[:, k]) for k in range(rows)]
    if discretisation.symmetric:
        zeros += data.dirichlet_dofs(W.sub(rows + 2))
    return zeros


def known_part(data: Data) -> Function:
    """An RT0 field with the fluxes g_h, so that the unknown part has none."""
    boundary = data.discretisation.boundary
    facets = data.discretisation.topology.facets
    means = np.zeros((facets.count, data.discretisation.components, data.dim))
    g_h = data.projected.g.modes[:, 0] / boundary.areas[:, None]
    means[boundary.facets] = g_h[:, :, None] * boundary.normals[:, None]
    return raviart_thomas(data.domain, means.reshape(facets.count, *data.stress_shape))


def _split(data: Data, mixed: Any) -> list[Field]:
    parts = ufl.split(mixed)
    if not data.shape:
        return list(parts)
    return [ufl.as_matrix([list(row) for row in parts[: data.dim]]), *parts[data.dim :]]


def _anchor(data: Data, T: Field, anchored: bool) -> Field:
    """Makes one cell of each sealed part compressible. As no volume can leave, that only sets its pressure to zero."""
    discretisation = data.discretisation
    if not data.shape:
        return ufl.zero(*data.stress_shape)
    chosen = np.zeros(discretisation.cell_count, dtype=bool)
    if anchored and discretisation.has_pressure:
        modes = discretisation.pressure_modes
        has_pressure = discretisation.materials.has_pressure
        numbers = discretisation.topology.cells.global_indices() + 1
        last = np.zeros(len(modes.sealed))
        np.maximum.at(last, modes.forest.part[has_pressure], numbers[has_pressure])
        chosen = modes.on_cells(global_sum(discretisation.comm, last, MPI.MAX) * modes.sealed) == numbers
    return cellwise(data.domain, chosen / discretisation.materials.moduli) * spherical(T)
