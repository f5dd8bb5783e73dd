"""A problem's data on one mesh of straight or curved cells, as Legendre modes on the reference simplices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import require_symmetry
from hypercircle.expressions.datum import Datum
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplices import Simplices, cell_simplices, facet_simplices
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.quadrature.modal_projection import Density, ModalProjection, project_modes
from hypercircle.runtime.parallel import global_max, global_sum, together


@dataclass
class ModalData:
    """Cell data are on the owned cells, and are None where the problem has none.

    The others are on all exterior facets.
    """

    source: ProblemData
    f: ModalProjection | None  # times the measure
    F: ModalProjection | None
    strains: ModalProjection | None
    g: ModalProjection  # times the measure; fluxes and pressures
    values: ModalProjection  # the prescribed part
    ambients: ModalProjection
    value_scale: float  # the size of the values next to the boundary, which tells a zero from its round-off

    def less_strains(self, cells: np.ndarray, rule: Rule, gradients: np.ndarray) -> np.ndarray:
        """The gradients less the strains that cause no stress."""
        return gradients if self.strains is None else gradients - rule.values(self.strains.modes[cells])


class Projector:
    """Projects data for a pair of one `degree`, on cells of that degree. Its methods are collective."""

    def __init__(self, discretisation: Discretisation, degree: int) -> None:
        self.discretisation, self.degree = discretisation, degree
        domain, boundary, dim = discretisation.domain, discretisation.boundary, discretisation.dim
        # Up to the degree of v, so that a load's work on v is exact.
        self.top = max(degree, dim) if discretisation.has_pressure else degree
        self.cells = cell_simplices(domain, np.arange(domain.topology.cells.owned), degree)
        self.facets = facet_simplices(domain, boundary.cells, boundary.sides, degree)

    def __call__(self, source: ProblemData) -> ModalData:
        discretisation, top = self.discretisation, self.top
        boundary, components, dim = discretisation.boundary, discretisation.components, discretisation.dim
        source = self._with_ambient_pressure_in_F(source)
        cells, facets = (
            (discretisation.domain.cell_labels[: len(self.cells)], self.cells),
            (boundary.labels, self.facets),
        )
        # The flux of the values is exact if their degree reaches that of the normal.
        value_degree = top if discretisation.domain.curved is None else max(top, (dim - 1) * (self.degree - 1))
        with together(discretisation.comm):
            f = summed(source.f, *cells, components, top, "measure") if _any(source.f) else None
            F = summed(source.F, *cells, components * dim, self.degree, "one") if _any(source.F) else None
            strains = summed(source.strains, *cells, components * dim, top - 1, "one") if _any(source.strains) else None
            g = summed(source.fluxes, *facets, components, top, "measure")
            pressures = summed(source.pressures, *facets, components, top, "normal")
            add(g, slice(None), replace(pressures, modes=-pressures.modes))
            values = summed(source.values, *facets, components, value_degree, "one")
            values.modes = values.modes @ boundary.projectors
            ambients = summed(source.ambients, *facets, components, top, "one")
            if F is not None and discretisation.symmetric:
                require_symmetry(F.modes.reshape(-1, dim, dim))
        centroids = discretisation.geometry.centroids
        inside = (term.datum(centroids[boundary.cells[term.covers(boundary.labels)]]) for term in source.values)
        scale = max([0.0, *(np.abs(sizes[np.isfinite(sizes)]).max(initial=0) for sizes in inside)])
        return ModalData(source, f, F, strains, g, values, ambients, global_max(discretisation.comm, np.array(scale)))

    def _with_ambient_pressure_in_F(self, source: ProblemData) -> ProblemData:
        """The same load.

        On curved tetrahedra tau holds no uniform pressure exactly, and a large one would swamp the gap.
        """
        discretisation = self.discretisation
        boundary, dim = discretisation.boundary, discretisation.dim
        is_needed = dim == 3 and discretisation.has_pressure and discretisation.domain.curved is not None
        if not (is_needed and source.pressures) or boundary.has_springs:
            return source
        areas, force = boundary.areas * boundary.owned * (boundary.openings > 0), 0.0
        for term in source.pressures:
            rows = term.covers(boundary.labels)
            force += np.nan_to_num(term.datum(boundary.points[rows].mean(axis=1)), posinf=0, neginf=0) @ areas[rows]
        force, area = global_sum(discretisation.comm, [force, areas.sum()])
        pressure = float(f"{force / area:.8e}") if area else 0.0
        stress = Datum((-pressure * np.eye(dim)).tolist(), (dim, dim), dim, "The ambient pressure")
        on_facets = everywhere(discretisation, boundary.labels, Datum(-pressure, (), dim, stress.name))
        in_cells = everywhere(discretisation, discretisation.domain.cell_labels, stress)
        return replace(source, F=(*source.F, in_cells), pressures=(*source.pressures, on_facets))


def everywhere(discretisation: Discretisation, labels: np.ndarray, datum: Datum) -> Term:
    """A term on all that has one of these labels, on any rank. Collective."""
    return Term(frozenset(range(1 + int(global_max(discretisation.comm, labels)))), datum)


def zero(count: int, entries: int) -> ModalProjection:
    return ModalProjection(np.zeros((count, 1, entries)), *np.zeros((3, count)))


def add(total: ModalProjection, rows: np.ndarray | slice, part: ModalProjection) -> None:
    total.modes = padded(total.modes, max(total.modes.shape[1], part.modes.shape[1]))
    total.modes[rows, : part.modes.shape[1]] += part.modes
    for sizes, more in (
        (total.remainder, part.remainder),
        (total.sampled_error, part.sampled_error),
        (total.enclosed_error, part.enclosed_error),
    ):
        sizes[rows] += more


def padded(modes: np.ndarray, count: int) -> np.ndarray:
    """The first `count` modes of `modes[simplex, mode, entry]`."""
    return np.pad(modes[:, :count], ((0, 0), (0, max(count - modes.shape[1], 0)), (0, 0)))


def position_modes(simplices: Simplices, origin: np.ndarray | float = 0.0) -> np.ndarray:
    """[simplex, mode, axis] of the map less an origin."""
    rule = cell_rule(simplices.dim, 2 * simplices.degree)
    return rule.modes(replace(simplices, corners=simplices.corners - origin).at(rule.points), simplices.degree)


def resultants(discretisation: Discretisation, simplices: Simplices, modes: np.ndarray) -> np.ndarray:
    """[simplex, rigid mode]: the force of a load with these modes, and its moment about the centre over the extent."""
    geometry = discretisation.geometry
    arms = position_modes(simplices, geometry.centre) / geometry.extent
    count = min(arms.shape[1], modes.shape[1])
    motions = discretisation.rigid_motions.modes(arms[:, :count])
    motions[:, 1:, :, : discretisation.components] = 0
    return np.einsum("sqim,sqi->sm", motions, modes[:, :count])


def _any(terms: Sequence[Term]) -> bool:
    return not all(term.datum.is_zero for term in terms)


def summed(
    terms: Sequence[Term], labels: np.ndarray, simplices: Simplices, entries: int, degree: int, density: Density
) -> ModalProjection:
    total = zero(len(labels), entries)
    for term in terms:
        rows = term.covers(labels)
        if len(rows) and not term.datum.is_zero:
            add(total, rows, project_modes(term.datum, simplices[rows], degree, density))
    return total
