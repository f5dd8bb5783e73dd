"""DOLFINx's spaces and functions, from arrays over the cells."""

import basix.ufl
import dolfinx
import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import barycentric


def space(domain: Domain, family: str, degree: int, shape: tuple[int, ...] = ()) -> dolfinx.fem.FunctionSpace:
    """Of one of Basix's families, with values of this `shape`, on the chord cells. Collective."""
    element = basix.ufl.element(family, domain.mesh.basix_cell(), degree, shape=shape or None)
    return dolfinx.fem.functionspace(domain.mesh, element)


def nodes_of(V: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """[node, corner]: the barycentric coordinates of a cell's nodes."""
    return barycentric(V.element.basix_element.points)


def function_from(V: dolfinx.fem.FunctionSpace, local: np.ndarray, name: str) -> dolfinx.fem.Function:
    """The function with the values `local[cell, node]` on the first cells, which must include the owned ones.

    Collective.
    """
    function = dolfinx.fem.Function(V, name=name)
    dofs = V.dofmap.list[: len(local)]
    function.x.array.reshape(-1, V.dofmap.bs)[dofs] = local.reshape(*dofs.shape, V.dofmap.bs)
    function.x.scatter_forward()
    return function
