"""A problem's data in UFL: as given, and as the means that the discrete problems are loaded with."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl

from hypercircle.degrees import ON_CHORDS
from hypercircle.discretisation.problem import Problem
from hypercircle.fem.functions import function_from
from hypercircle.mesh.topology import facet_corners
from hypercircle.methods.choice import beyond_crouzeix_raviart
from hypercircle.methods.crouzeix_raviart.loads import LinearLoads
from hypercircle.model.problem_data import Term
from hypercircle.paper.fields import Field, cellwise, checked, space
from hypercircle.paper.laws import law_of
from hypercircle.runtime.errors import InputError


class Loads(NamedTuple):
    f: Field
    F: Field
    g: Field
    u_D: Field


class Data:
    """What the forms are written in. Numbers sit in functions, so that problems of one kind share their forms."""

    def __init__(self, problem: Problem) -> None:
        problem.require_one_load("The paper's method")
        self.domain, self.discretisation = problem.domain, problem.discretisation
        self.projected = problem.projected_data(ON_CHORDS)[0]
        self._linear = LinearLoads.of(self.discretisation, self.projected)
        self.dim, self.shape = self.discretisation.dim, problem.shape
        self.stress_shape = (*problem.shape, self.discretisation.dim)
        self.law, mesh = law_of(self.discretisation), self.domain.mesh
        self.x, self.n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        self.dx, self.ds, self.dS = (ufl.Measure(kind, mesh) for kind in ("dx", "ds", "dS"))

    def primal(self, v: Field, name: str = "v") -> Field:
        return checked(self.domain, v, name, self.shape)

    def dual(self, tau: Field, name: str = "tau") -> Field:
        return checked(self.domain, tau, name, self.stress_shape)

    def loads(self, discrete: bool) -> Loads:
        return self._means if discrete else self._given

    @cached_property
    def offset(self) -> Field:
        """x - x_T, from each cell's centroid."""
        geometry = self.discretisation.geometry
        return function_from(
            space(self.domain, "DG", 1, (self.dim,)), geometry.corners - geometry.centroids[:, None], "offset"
        )

    def on_dirichlet(self, w: Field) -> Field:
        """On the boundary, the components of w that are prescribed."""
        return ufl.elem_mult(self._fixed, w) if self.shape else self._fixed * w

    def on_neumann(self, w: Field) -> Field:
        return w - self.on_dirichlet(w)

    def stabilisation(self, U: Field, v: Field | None = None) -> ufl.Form:
        """s_h(U, v), or s_h(U, U). On the Dirichlet boundary, the jump of U is U less the linear projection of u_D."""
        misfit = U - self._linear_values
        return self._jumps(U, U if v is None else v, misfit, misfit if v is None else v)

    def jump_products(self, U: Field, v: Field) -> ufl.Form:
        """The bilinear part of s_h(U, v), for which u_D is zero."""
        return self._jumps(U, v, U, v)

    def _jumps(self, U: Field, v: Field, outer_U: Field, outer_v: Field) -> ufl.Form:
        mesh = self.domain.mesh
        two_mu = self.law.shear
        h = ufl.FacetArea(mesh) if self.dim == 2 else ufl.MaxFacetEdgeLength(mesh)
        inside = ufl.inner(ufl.jump(U), ufl.jump(v)) / (ufl.avg(1 / two_mu) * h("+"))
        return inside * self.dS + two_mu / h * ufl.inner(self.on_dirichlet(outer_U), outer_v) * self.ds

    def facet_dofs(self, V: dolfinx.fem.FunctionSpace, chosen: np.ndarray) -> np.ndarray:
        """The unknowns of a scalar space, or of a row of a stress, on the `chosen` exterior facets."""
        self.domain.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return dolfinx.fem.locate_dofs_topological(
            V, self.dim - 1, np.sort(self.discretisation.boundary.facets[chosen])
        )

    def dirichlet_dofs(self, V: dolfinx.fem.FunctionSpace) -> list[np.ndarray]:
        return [
            self.facet_dofs(V.sub(k) if self.shape else V, dirichlet)
            for k, dirichlet in enumerate(self.discretisation.boundary.dirichlet.T)
        ]

    @cached_property
    def _means(self) -> Loads:
        linear = self._linear
        cells = len(self.domain.cell_labels)
        f = linear.f_moments.sum(axis=1) / self.domain.geometry.volumes[:, None]
        F = np.zeros((cells, *self.stress_shape)) if linear.mean_F is None else linear.mean_F
        g = linear.g_moments.sum(axis=1) / self.discretisation.boundary.areas[:, None]
        return Loads(
            cellwise(self.domain, f.reshape(cells, *self.shape)),
            cellwise(self.domain, F.reshape(cells, *self.stress_shape)),
            self._facetwise(g, self.shape),
            self._facetwise(linear.values.mean(axis=1), self.shape),
        )

    @cached_property
    def _given(self) -> Loads:
        source = self.projected.source

        def on_cells(term: Term) -> Field:
            return cellwise(self.domain, np.isin(self.domain.cell_labels, list(term.labels)))

        def on_facets(term: Term) -> Field:
            return self._facetwise(np.isin(self.discretisation.boundary.labels, list(term.labels))[:, None], ())

        g = self._sum(source.fluxes, on_facets, self.shape)
        if source.pressures:
            g -= self._sum(source.pressures, on_facets, ()) * self.n
        f, F = self._sum(source.f, on_cells, self.shape), self._sum(source.F, on_cells, self.stress_shape)
        return Loads(f, F, g, self._sum(source.values, on_facets, self.shape))

    def _sum(self, terms: Sequence[Term], indicator: Callable[[Term], Field], shape: tuple[int, ...]) -> Field:
        result = zero = dolfinx.fem.Constant(self.domain.mesh, np.zeros(shape))
        for term in terms:
            if not term.datum.is_zero:
                # Not a product with the indicator: a datum need not be finite where it does not apply.
                result = result + ufl.conditional(indicator(term) > 0.5, term.datum.expression(self.x), zero)
        return result

    @cached_property
    def _fixed(self) -> Field:
        return self._facetwise(self.discretisation.boundary.dirichlet, self.shape)

    @cached_property
    def _linear_values(self) -> Field:
        boundary, dim = self.discretisation.boundary, self.dim
        table = np.zeros((len(self.domain.cell_labels), dim + 1, dim + 1, dim))
        table[boundary.cells[:, None], facet_corners(dim)[boundary.sides], boundary.sides[:, None]] = (
            self._linear.values
        )
        return self._of_this_facet(function_from(space(self.domain, "DG", 1, (dim + 1, dim)), table, "u_D"), self.shape)

    def _facetwise(self, values: np.ndarray, shape: tuple[int, ...]) -> Field:
        """The field that is `values[facet]` on each exterior facet. A cell holds a row for each of its facets."""
        boundary = self.discretisation.boundary
        table = np.zeros((len(self.domain.cell_labels), self.dim + 1, values.shape[1]))
        table[boundary.cells, boundary.sides] = values
        return self._of_this_facet(cellwise(self.domain, table), shape)

    def _of_this_facet(self, rows: Any, shape: tuple[int, ...]) -> Field:
        # Facet i + 1 of the reference simplex has the normal -e_i.
        normal, entries = ufl.classes.ReferenceNormal(self.domain.mesh), slice(None) if shape else 0
        row = rows[0, entries]
        for axis in range(self.dim):
            row = ufl.conditional(normal[axis] < -0.5, rows[axis + 1, entries], row)
        return row


_KNOWN: WeakKeyDictionary[Problem, Data] = WeakKeyDictionary()


def data_of(problem: Problem) -> Data:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Poisson, Stokes or Elasticity, not a {type(problem).__name__}.")
    if problem.discretisation.free_motions.exist:
        raise InputError("The paper's identities need a Dirichlet boundary that holds each part. Prescribe a Value.")
    if obstacle := beyond_crouzeix_raviart(problem):
        raise InputError(f"The paper's method takes no {obstacle}. Use solve(problem) for that.")
    if problem not in _KNOWN:
        _KNOWN[problem] = Data(problem)
    return _KNOWN[problem]
