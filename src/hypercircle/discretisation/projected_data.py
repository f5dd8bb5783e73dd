"""A problem's data on one mesh: each datum projected onto linear functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.simplex import moments_of
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.quadrature.projection import Projection, project
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import anywhere, global_max, global_sum, together


@dataclass
class ProjectedData:
    source: ProblemData
    f: Projection  # on the cells
    F: Projection | None
    g: Projection  # on the exterior facets
    values: Projection  # on the exterior facets; zero in free components
    strains: np.ndarray | None  # [cell, entry]
    value_scale: float  # the size of the values next to the boundary, which tells a zero from its round-off
    gravity: np.ndarray | None = None  # a constant f that a hydrostatic pressure balances

    @cached_property
    def f_varies(self) -> bool:
        """Whether f has a slope on any cell of this rank."""
        return bool((self.f.nodal != self.f.nodal[:, :1]).any())

    def cell_moments(self, discretisation: Discretisation, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """[cell, vertex, component]: the integrals of f against the barycentric coordinates."""
        return moments_of(self.f.nodal[cells], discretisation.geometry.volumes[cells])

    def boundary_moments(self, discretisation: Discretisation) -> np.ndarray:
        """[exterior facet, corner, component]: the same for g."""
        return moments_of(self.g.nodal, discretisation.boundary.areas)

    def dilatation(self, discretisation: Discretisation) -> np.ndarray | float:
        """The change of volume that causes no stress, on each cell."""
        return (
            0.0
            if self.strains is None
            else self.strains[:, :: discretisation.dim + 1].sum(axis=1) * discretisation.geometry.volumes
        )


def sample(discretisation: Discretisation, source: ProblemData) -> ProjectedData:
    """Collective."""
    dim, components, boundary = discretisation.dim, discretisation.components, discretisation.boundary
    cells = (discretisation.domain.cell_labels, discretisation.geometry.corners)
    facets = (boundary.labels, boundary.points)
    with together(discretisation.comm):
        f = _sum(source.f, *cells, components)
        F = _sum(source.F, *cells, components * dim) if source.F else None
        strains = _sum(source.strains, *cells, components * dim).nodal[:, 0].copy() if source.strains else None
        g, values = _sum(source.fluxes, *facets, components), _sum(source.values, *facets, components)
        if source.pressures:
            p = _sum(source.pressures, *facets, 1)
            pushed = Projection(-p.nodal * boundary.normals[:, None], p.remainder, p.sampled_error, p.enclosed_error)
            g.add(np.arange(len(boundary.cells)), pushed)
        values.nodal *= boundary.dirichlet[:, None]
        if F is not None and discretisation.symmetric:
            require_symmetry(F.nodal.reshape(-1, dim, dim))
    inside = (
        term.datum(discretisation.geometry.centroids[boundary.cells[term.covers(boundary.labels)]])
        for term in source.values
    )
    scale = max([0.0, *(np.abs(sizes[np.isfinite(sizes)]).max(initial=0) for sizes in inside)])
    return ProjectedData(
        source,
        f,
        F,
        g,
        values,
        strains,
        global_max(discretisation.comm, np.array(scale)),
        _gravity(discretisation, source),
    )


def _gravity(discretisation: Discretisation, source: ProblemData) -> np.ndarray | None:
    labels = discretisation.domain.cell_labels
    uniform = [
        t
        for t in source.f
        if t.datum.degree == 0 and not anywhere(discretisation.comm, len(t.covers(labels)) < len(labels))
    ]
    if not uniform or not all(material.has_pressure for material in discretisation.materials.laws):
        return None
    return np.sum([term.datum(discretisation.geometry.centre) for term in uniform], axis=0)


def multiple_of(discretisation: Discretisation, adjoint: ProjectedData, own: ProjectedData) -> float | None:
    """The ratio of an adjoint's loads to the problem's, if they have one, as for the sag under a load. Collective."""
    if any(data.source.F or data.strains is not None for data in (adjoint, own)):
        return None
    if not all(term.datum.is_zero for data in (adjoint, own) for term in data.source.values):
        return None
    free = ~discretisation.boundary.dirichlet[:, None]
    a, b = (
        np.append(data.cell_moments(discretisation), data.boundary_moments(discretisation) * free)
        for data in (adjoint, own)
    )
    aa, ab, bb = global_sum(discretisation.comm, [a @ a, a @ b, b @ b])
    return float(ab / bb) if bb > 0 and abs(ab) >= (1 - 1e-13) * aa**0.5 * bb**0.5 else None


def _sum(terms: Sequence[Term], labels: np.ndarray, corners: np.ndarray, entries: int) -> Projection:
    result = Projection.zero(len(labels), corners.shape[1], entries)
    for term in terms:
        rows = term.covers(labels)
        if len(rows) and not term.datum.is_zero:
            result.add(rows, project(term.datum, corners[rows]))
    return result


def require_symmetry(matrices: np.ndarray) -> None:
    if np.abs(matrices - matrices.swapaxes(1, 2)).max(initial=0) > 1e-11 * np.abs(matrices).max(initial=0):
        raise InputError(
            "The load F must be symmetric in elasticity. Give the same entry above and below its diagonal."
        )
