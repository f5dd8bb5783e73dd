"""The discrete dual problems, as mixed systems in RT0. They use nothing of the primal solve."""

from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from mpi4py import MPI
from ufl import div, dot, grad, inner

from hypercircle.discretisation.problem import Problem
from hypercircle.fem.functions import function_from
from hypercircle.paper.assembly import integrate, solve
from hypercircle.paper.data import Data, data_of
from hypercircle.paper.energies import dual_energy, stabilisation
from hypercircle.paper.fields import Field, cellwise, on_cells, space
from hypercircle.paper.interpolation import from_rows, raviart_thomas
from hypercircle.paper.laws import spherical
from hypercircle.paper.primal import inverse_marini
from hypercircle.runtime.parallel import global_sum


class DualSolution(NamedTuple):
    stress: Function  # in F_h + RT0
    mean: Function  # the multiplier of equilibrium, which is Pi_h of the primal solution
    rotation: Function | None  # in elasticity: the skew part of that solution's gradient
    lifting: Function | None  # in elasticity: r_h
    energy: float  # the maximum of the dual energy


def solve_dual(problem: Problem) -> DualSolution:
    """Maximise the `problem`'s D_h over the tau in F_h + RT0 that balance f_h and g_h, with a direct solver.

    In elasticity it is Pi_h tau - grad_h r_h that must be symmetric, so the lifting is an unknown too.
    The pressure of an enclosed incompressible part has mean zero.
    """
    data = data_of(problem)
    domain, discretisation, rows = data.domain, data.discretisation, data.discretisation.components
    W, known = _mixed_space(data), _known_part(data)
    zeros = [data.facet_dofs(W.sub(k), ~discretisation.boundary.dirichlet[:, k]) for k in range(rows)]
    if discretisation.symmetric:
        zeros += data.dirichlet_dofs(W.sub(rows + 2))
    parts = [part.collapse() for part in solve(_equations(data, W, known), zeros).split()]
    stress = from_rows(domain, parts[:rows], data.stress_shape)
    mean = function_from(space(domain, "DG", 0, data.shape), on_cells(parts[rows]), "mean")
    stress.x.array[:] += known.x.array
    _add_cellwise(stress, on_cells(data.loads(discrete=True).F))
    if discretisation.has_pressure:
        traces = on_cells(stress)[:, :, :: data.dim + 1].mean(axis=(1, 2))
        level = discretisation.pressure_modes.mean_where_sealed(traces * discretisation.geometry.volumes)
        _add_cellwise(stress, -level[:, None, None] * np.eye(data.dim).ravel())
    energy = dual_energy(problem, stress, discrete=True)
    if not discretisation.symmetric:
        return DualSolution(stress, mean, None, None, energy)
    gradients = on_cells(parts[-2]).reshape(-1, data.dim, data.dim)
    lifting = function_from(space(domain, "CR", 1, data.shape), on_cells(parts[-1]), "lifting")
    rotation = cellwise(domain, (gradients - gradients.swapaxes(1, 2)) / 2, "rotation")
    U = inverse_marini(problem, stress, mean, rotation, lifting)
    # The compliance acts on the stress less grad_h r_h, and the jumps' tractions have an energy of their own.
    lifted = inner(data.law.compliance(stress - grad(lifting) / 2) - grad(U), grad(lifting))
    energy += integrate(domain, lifted * data.dx)[0] + stabilisation(problem, U) / 2
    return DualSolution(stress, mean, rotation, lifting, energy)


def _equations(data: Data, W: dolfinx.fem.FunctionSpace, known: Function) -> ufl.Form:
    f_h, F_h, _, u_D = data.loads(discrete=True)
    law, dx = data.law, data.dx(degree=1)  # the midpoint rule applies Pi_h to each factor
    (unknown, u, *more), (tau, v, *more_tests) = _split(data, ufl.TrialFunctions(W)), _split(data, ufl.TestFunctions(W))
    T = unknown + known + F_h
    form = inner(u, div(tau)) * dx - inner(u_D, dot(tau, data.n)) * data.ds
    form += inner(div(unknown + known) + f_h, v) * dx
    if not data.discretisation.symmetric:
        return form + inner(law.compliance(T) + _anchor(data, T), tau) * dx
    (G, r), (H, w) = more, more_tests
    form += inner(G, tau) * dx + inner(law.compliance(T - grad(r)) + _anchor(data, T) - ufl.sym(G), H) * dx
    return form + inner(grad(r), grad(w)) * dx - data.stabilisation(u + G * data.offset, w)


def _mixed_space(data: Data) -> dolfinx.fem.FunctionSpace:
    """The rows of the stress and the mean; in elasticity also the displacement's gradient and the lifting."""
    mesh, cell = data.domain.mesh, data.domain.mesh.basix_cell()
    elements = [basix.ufl.element("RT", cell, 1)] * data.discretisation.components
    elements.append(basix.ufl.element("DG", cell, 0, shape=data.shape or None))
    if data.discretisation.symmetric:
        elements.append(basix.ufl.element("DG", cell, 0, shape=data.stress_shape))
        elements.append(basix.ufl.element("CR", cell, 1, shape=data.shape))
    return dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def _split(data: Data, parts: Any) -> list[Field]:
    if not data.shape:
        return list(parts)
    return [ufl.as_matrix([list(row) for row in parts[: data.dim]]), *parts[data.dim :]]


def _known_part(data: Data) -> Function:
    """An RT0 field with the fluxes g_h, so that the unknown part has none."""
    boundary, facets = data.discretisation.boundary, data.discretisation.topology.facets
    means = np.zeros((facets.count, data.discretisation.components, data.dim))
    g_h = data.projected.g.modes[:, 0] / boundary.areas[:, None]
    means[boundary.facets] = g_h[:, :, None] * boundary.normals[:, None]
    return raviart_thomas(data.domain, means.reshape(facets.count, *data.stress_shape))


def _anchor(data: Data, T: Field) -> Field:
    """Makes one cell of each sealed part compressible. As no volume can leave, that only sets its pressure to zero."""
    discretisation, cells = data.discretisation, data.discretisation.topology.cells
    if not data.shape:
        return ufl.zero(*data.stress_shape)
    chosen = np.zeros(cells.count, dtype=bool)
    if discretisation.has_pressure:
        numbers, parts = cells.global_indices() + 1, discretisation.pressure_modes.forest.part
        last = np.zeros(len(discretisation.pressure_modes.sealed))
        np.maximum.at(
            last, parts[discretisation.materials.has_pressure], numbers[discretisation.materials.has_pressure]
        )
        chosen = (
            discretisation.pressure_modes.on_cells(
                global_sum(discretisation.comm, last, MPI.MAX) * discretisation.pressure_modes.sealed
            )
            == numbers
        )
    return cellwise(data.domain, chosen / discretisation.materials.moduli) * spherical(T)


def _add_cellwise(stress: Function, values: np.ndarray) -> None:
    dofmap = stress.function_space.dofmap
    stress.x.array.reshape(-1, dofmap.bs)[dofmap.list] += values
