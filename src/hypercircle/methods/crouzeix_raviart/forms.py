"""The bilinear forms of the method of Crouzeix and Raviart (1973), in UFL."""

from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.functions import space
from hypercircle.runtime.form_cache import compiled_form


def material_parameters(discretisation: Discretisation) -> dolfinx.fem.Function:
    table = discretisation.materials.by_cell("parameters")
    parameters = dolfinx.fem.Function(space(discretisation.domain, "DG", 0, table.shape[1:]))
    parameters.x.array.reshape(table.shape)[parameters.function_space.dofmap.list[:, 0]] = table
    return parameters


def energy_form(discretisation: Discretisation, V: dolfinx.fem.FunctionSpace, parameters: dolfinx.fem.Function) -> Any:
    """(A grad_h u, grad_h v)"""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(discretisation.materials.laws[0].law(parameters, ufl.grad(u)), ufl.grad(v)) * ufl.dx


def stiffness_form(
    discretisation: Discretisation, V: dolfinx.fem.FunctionSpace, parameters: dolfinx.fem.Function
) -> Any:
    """The energy form, and where strains are symmetric the sum of (2 mu / h_S) ([u], [v]) over the facets S.

    That penalty restores Korn's inequality (Hansbo and Larson 2003). On the boundary the jump counts in the prescribed
    components alone.
    """
    mesh, boundary = discretisation.domain.mesh, discretisation.boundary
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = energy_form(discretisation, V, parameters)
    if not discretisation.symmetric:
        return form
    h = ufl.FacetArea(mesh) if discretisation.dim == 2 else ufl.MaxFacetEdgeLength(mesh)
    two_mu = parameters[0]
    # The jumps have mean zero, so a midpoint rule would not see them.
    form += 1 / (ufl.avg(1 / two_mu) * h("+")) * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS(degree=2)
    facets = np.column_stack([boundary.cells, boundary.sides]).astype(np.int32)
    dirichlet = [(k, facets[boundary.owned & boundary.dirichlet[:, k]].ravel()) for k in range(discretisation.dim)]
    ds = ufl.Measure("ds", mesh, subdomain_data=dirichlet, metadata={"quadrature_degree": 2})
    return sum((two_mu / h * u[k] * v[k] * ds(k) for k in range(discretisation.dim)), form)


def divergence_form(V: dolfinx.fem.FunctionSpace, Q: dolfinx.fem.FunctionSpace) -> Any:
    return -ufl.div(ufl.TrialFunction(V)) * ufl.TestFunction(Q) * ufl.dx


def assemble(ufl_form: Any, kind: str = "aij", skip_zeros: bool = False) -> PETSc.Mat:
    form = compiled_form(ufl_form)
    matrix = dolfinx.fem.petsc.create_matrix(form, kind=kind)
    if skip_zeros:
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix
