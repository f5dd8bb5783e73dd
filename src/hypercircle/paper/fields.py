"""Functions from arrays and from expressions, and the check of a user's field."""

from typing import Any
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function

from hypercircle.fem import functions
from hypercircle.fem.functions import function_from
from hypercircle.mesh.domain import Domain
from hypercircle.runtime.errors import InputError

Field = Any  # a DOLFINx function or a UFL expression

_SPACES: WeakKeyDictionary[Domain, dict[Any, dolfinx.fem.FunctionSpace]] = WeakKeyDictionary()


def space(domain: Domain, family: str, degree: int, shape: tuple[int, ...] = ()) -> dolfinx.fem.FunctionSpace:
    """Made once for each domain, since numbering the unknowns takes longer than most integrals."""
    known, key = _SPACES.setdefault(domain, {}), (family, degree, shape)
    if key not in known:
        known[key] = functions.space(domain, family, degree, shape)
    return known[key]


def cellwise(domain: Domain, values: np.ndarray, name: str = "data") -> Function:
    """The function that is `values[cell]` on each cell."""
    return function_from(space(domain, "DG", 0, values.shape[1:]), values, name)


def on_cells(function: Function) -> np.ndarray:
    """[owned or ghost cell, node, entry]"""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def broken(domain: Domain, field: Field, degree: int, name: str) -> Function:
    """A field that is a polynomial of this degree on each cell, as a function."""
    V = space(domain, "DG", degree, field.ufl_shape)
    function = Function(V, name=name)
    function.interpolate(dolfinx.fem.Expression(field, V.element.interpolation_points, comm=domain.comm))
    function.x.scatter_forward()
    return function


def checked(domain: Domain, field: Field, name: str, shape: tuple[int, ...] | None = None) -> Field:
    """The field, if it lives on this domain and has this shape."""
    if not isinstance(domain, Domain):
        raise InputError(f"A Domain is needed here, not a {type(domain).__name__}. Pass problem.domain.")
    if not isinstance(field, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(field):
        raise InputError(f"{name} must be a DOLFINx function or a UFL expression without test and trial functions.")
    if shape is not None and field.ufl_shape != shape:
        raise InputError(f"{name} has the shape {field.ufl_shape}, but needs {shape}. Check the arguments' order.")
    meshes = ufl.domain.extract_domains(field)
    if any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
        raise InputError(f"{name} lives on another mesh. Build it on problem.domain.mesh, anew after each refinement.")
    # UFL can neither differentiate nor integrate plain numbers, which know no mesh.
    return field if meshes else field + dolfinx.fem.Constant(domain.mesh, np.zeros(field.ufl_shape))
