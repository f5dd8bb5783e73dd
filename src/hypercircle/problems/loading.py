"""A source on one mesh: each datum projected onto linear functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hypercircle.errors import InputError
from hypercircle.mesh.simplex import moments_of
from hypercircle.parallel import anywhere, largest, together, total
from hypercircle.problems.body import Body
from hypercircle.problems.sampling import Projection, project
from hypercircle.problems.source import Source, Term


@dataclass
class Loading:
    source: Source
    f: Projection  # on the cells
    F: Projection | None
    g: Projection  # on the rim
    values: Projection  # on the rim; zero in free components
    strains: np.ndarray | None  # [cell, entry]
    value_scale: float  # the size of the values next to the boundary, which tells a zero from its round-off
    gravity: np.ndarray | None = None  # a constant f that a hydrostatic pressure balances

    @cached_property
    def f_varies(self) -> bool:
        """Whether f has a slope on any cell of this rank."""
        return bool((self.f.nodal != self.f.nodal[:, :1]).any())

    def cell_moments(self, body: Body, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """[cell, vertex, component]: the integrals of f against the barycentric coordinates."""
        return moments_of(self.f.nodal[cells], body.skeleton.volumes[cells])

    def rim_moments(self, body: Body) -> np.ndarray:
        """[rim facet, corner, component]: the same for g."""
        return moments_of(self.g.nodal, body.rim.areas)

    def dilatation(self, body: Body) -> np.ndarray | float:
        """The change of volume that causes no stress, on each cell."""
        return 0.0 if self.strains is None else self.strains[:, :: body.dim + 1].sum(axis=1) * body.skeleton.volumes


def sample(body: Body, source: Source) -> Loading:
    """Collective."""
    dim, components, rim = body.dim, body.components, body.rim
    cells, facets = (body.domain.cell_labels, body.skeleton.corners), (rim.labels, rim.points)
    with together(body.comm):
        f = _sum(source.f, *cells, components)
        F = _sum(source.F, *cells, components * dim) if source.F else None
        strains = _sum(source.strains, *cells, components * dim).nodal[:, 0].copy() if source.strains else None
        g, values = _sum(source.fluxes, *facets, components), _sum(source.values, *facets, components)
        if source.pressures:
            p = _sum(source.pressures, *facets, 1)
            pushed = Projection(-p.nodal * rim.normals[:, None], p.rough, p.defect, p.leeway)
            g.add(np.arange(len(rim.cells)), pushed)
        values.nodal *= rim.fixed[:, None]
        if F is not None and body.symmetric:
            _require_symmetry(F.nodal.reshape(-1, dim, dim))
    inside = (term.datum(body.skeleton.centroids[rim.cells[term.covers(rim.labels)]]) for term in source.values)
    scale = max([0.0, *(np.abs(sizes[np.isfinite(sizes)]).max(initial=0) for sizes in inside)])
    return Loading(source, f, F, g, values, strains, largest(body.comm, np.array(scale)), _gravity(body, source))


def _gravity(body: Body, source: Source) -> np.ndarray | None:
    labels = body.domain.cell_labels
    uniform = [
        t for t in source.f if t.datum.degree == 0 and not anywhere(body.comm, len(t.covers(labels)) < len(labels))
    ]
    if not uniform or not all(material.stiff for material in body.materials):
        return None
    return np.sum([term.datum(body.centre) for term in uniform], axis=0)


def multiple_of(body: Body, adjoint: Loading, own: Loading) -> float | None:
    """The ratio of an adjoint's loads to the problem's, if they have one, as for the sag under a load. Collective."""
    if any(loading.source.F or loading.strains is not None for loading in (adjoint, own)):
        return None
    if not all(term.datum.is_zero for loading in (adjoint, own) for term in loading.source.values):
        return None
    free = ~body.rim.fixed[:, None]
    a, b = (np.append(loading.cell_moments(body), loading.rim_moments(body) * free) for loading in (adjoint, own))
    aa, ab, bb = total(body.comm, [a @ a, a @ b, b @ b])
    return float(ab / bb) if bb > 0 and abs(ab) >= (1 - 1e-13) * aa**0.5 * bb**0.5 else None


def _sum(terms: Sequence[Term], labels: np.ndarray, corners: np.ndarray, entries: int) -> Projection:
    result = Projection.zero(len(labels), corners.shape[1], entries)
    for term in terms:
        rows = term.covers(labels)
        if len(rows) and not term.datum.is_zero:
            result.add(rows, project(term.datum, corners[rows]))
    return result


def _require_symmetry(matrices: np.ndarray) -> None:
    if np.abs(matrices - matrices.swapaxes(1, 2)).max(initial=0) > 1e-11 * np.abs(matrices).max(initial=0):
        raise InputError(
            "The load F must be symmetric in elasticity. Give the same entry above and below its diagonal."
        )
