"""A problem's data on one mesh of straight or curved cells, as Legendre modes on the reference simplices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypercircle.degrees import Degree
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.resting_pressure import with_resting_pressure_in_F
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.mesh.simplices import Simplices, cell_simplices, facet_simplices, lagrange
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.quadrature.integrand import Density
from hypercircle.quadrature.modal_projection import project_modes
from hypercircle.quadrature.projected import ModalProjection
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_max, together

# A skew part of F below this share of its largest entry is round-off.
SYMMETRY_TOLERANCE = 1e-11
# So many curved cells take a few megabytes at the points of a rule.
CELLS_AT_ONCE = 1000


@dataclass
class ProjectedData:
    """One load on an operator: a problem's, an adjoint's or a finite element field.

    Cell data are on the owned cells, and are None where there are none. The others are on all exterior facets.
    """

    source: ProblemData
    f: ModalProjection | None  # times the measure
    F: ModalProjection | None
    strains: ModalProjection | None
    g: ModalProjection  # times the measure; fluxes and pressures
    values: ModalProjection  # the prescribed part
    ambients: ModalProjection
    value_scale: float = 0.0  # the size of the values next to the boundary, which tells a zero from its round-off
    # [owned or ghost cell, mode, 1] of the conducted temperature, whose strain is among the `strains`.
    conducted: np.ndarray | None = None
    # [owned cell, mode, 1]: an adjoint's quantity also holds the integral of this weight times that temperature.
    temperature_weight: np.ndarray | None = None
    works_on_error: bool = False  # whether an adjoint's quantity is the work of its loads on u - v, and not on u

    @property
    def varies_in_cells(self) -> bool:
        """Whether f, F or a strain is more than a constant on any cell of this rank."""
        return any(datum.modes.shape[1] > 1 for datum in (self.f, self.F, self.strains) if datum is not None)

    def less_strains(self, cells: np.ndarray, rule: Rule, gradients: np.ndarray) -> np.ndarray:
        """grad v - E: the `gradients[cell, point]` less the imposed strains, which cause no stress."""
        return gradients if self.strains is None else gradients - rule.values(self.strains.modes[cells])


class DataProjector:
    """Projects data for a pair of one degree. Its methods are collective, unless they say otherwise."""

    def __init__(self, discretisation: Discretisation, degree: Degree) -> None:
        domain = discretisation.domain
        boundary = discretisation.boundary
        self.discretisation = discretisation
        self.degree = degree
        self.cells = cell_simplices(domain, np.arange(domain.topology.cells.owned), degree.geometry)
        self.facets = facet_simplices(domain, boundary.cells, boundary.sides, degree.geometry)
        # Whether a cell is curved on any rank.
        self.is_curved = domain.curved is not None and degree.geometry > 1
        # The degree of v with its facet bubbles. Up to that, a load's work on v is exact.
        self.top = max(degree.fields, domain.dim) if discretisation.has_pressure else degree.fields
        self.f_degree = degree.data or self.top
        self.F_degree = degree.data or degree.fields
        self.strain_degree = self.top - 1
        # The flux of the values is exact if their degree reaches that of the normal.
        normal_degree = (domain.dim - 1) * (degree.geometry - 1) if self.is_curved else 0
        self.value_degree = degree.data or max(self.top, normal_degree)

    def __call__(self, source: ProblemData) -> ProjectedData:
        """Project the `source`. `compatibility.make_compatible` is still to come."""
        discretisation = self.discretisation
        components = discretisation.components
        dim = discretisation.dim
        if dim == 3 and discretisation.has_pressure and self.is_curved and not discretisation.boundary.has_springs:
            source = with_resting_pressure_in_F(discretisation, source)
        with together(discretisation.comm):
            f = self._in_cells(source.f, components, self.f_degree, "measure")
            F = self._in_cells(source.F, components * dim, self.F_degree, "one")
            strains = self._in_cells(source.strains, components * dim, self.strain_degree, "one")
            g = self._on_facets(source.fluxes, self.top, "measure")
            pressures = self._on_facets(source.pressures, self.top, "normal")
            add(g, slice(None), replace(pressures, modes=-pressures.modes))
            values = self._on_facets(source.values, self.value_degree, "one")
            values.modes = values.modes @ discretisation.boundary.projectors
            ambients = self._on_facets(source.ambients, self.top, "one")
            if F is not None and discretisation.symmetric:
                _require_symmetry(F.modes.reshape(-1, dim, dim))
        return ProjectedData(source, f, F, strains, g, values, ambients, self._value_scale(source))

    def nothing(self) -> ProjectedData:
        """Data that are all zero, to put projections into. It is not collective."""
        g, values, ambients = (zero(len(self.facets), self.discretisation.components) for _ in range(3))
        return ProjectedData(ProblemData(), None, None, None, g, values, ambients)

    def of_field(self, nodal: np.ndarray) -> ProjectedData:
        """The data whose f is a finite element field. It is not collective.

        Args:
            nodal: [cell, node, component] at the Lagrange nodes of any degree. It may jump between cells.
        """
        dim = self.discretisation.dim
        field_degree = degree_of(dim, nodal.shape[1])
        measure_degree = dim * (self.cells.degree - 1)
        rule = cell_rule(dim, 2 * max(field_degree + measure_degree, self.f_degree))
        basis = lagrange(dim, field_degree).values(rule.points)
        owned = nodal[: len(self.cells)]
        f = exactly(np.empty((len(owned), polynomial_count(dim, self.f_degree), nodal.shape[2])))
        for start in range(0, len(owned), CELLS_AT_ONCE):
            rows = slice(start, start + CELLS_AT_ONCE)
            density = basis @ owned[rows] * self.cells[rows].measures(rule.points)[..., None]
            f.modes[rows] = rule.modes(density, self.f_degree)
            f.remainder[rows] = rule.beyond(density, self.f_degree)
        return replace(self.nothing(), f=f)

    def _in_cells(self, terms: Sequence[Term], entries: int, degree: int, density: Density) -> ModalProjection | None:
        if all(term.datum.is_zero for term in terms):
            return None
        labels = self.discretisation.domain.cell_labels[: len(self.cells)]
        return summed(terms, labels, self.cells, entries, degree, density)

    def _on_facets(self, terms: Sequence[Term], degree: int, density: Density) -> ModalProjection:
        discretisation = self.discretisation
        return summed(terms, discretisation.boundary.labels, self.facets, discretisation.components, degree, density)

    def _value_scale(self, source: ProblemData) -> float:
        boundary = self.discretisation.boundary
        centroids = self.discretisation.geometry.centroids
        largest = 0.0
        for term in source.values:
            sizes = np.abs(term.datum(centroids[boundary.cells[term.covers(boundary.labels)]]))
            largest = max(largest, sizes[np.isfinite(sizes)].max(initial=0))
        return global_max(self.discretisation.comm, np.array(largest))


def exactly(modes: np.ndarray) -> ModalProjection:
    """The projection of the polynomials with these `modes[simplex, mode, entry]`, which has no error."""
    return ModalProjection(modes, *np.zeros((3, len(modes))))


def zero(count: int, entries: int) -> ModalProjection:
    return ModalProjection.zero(count, 1, entries)


def add(total: ModalProjection, rows: np.ndarray | slice, part: ModalProjection) -> None:
    """Add a `part` to these `rows` of the `total`. Remainders and errors add up, by the triangle inequality."""
    total.modes = padded(total.modes, max(total.modes.shape[1], part.modes.shape[1]))
    total.modes[rows, : part.modes.shape[1]] += part.modes
    total.remainder[rows] += part.remainder
    total.sampled_error[rows] += part.sampled_error
    total.enclosed_error[rows] += part.enclosed_error


def padded(modes: np.ndarray, count: int) -> np.ndarray:
    """The first `count` modes of `modes[simplex, mode, entry]`, in a new array."""
    return np.pad(modes[:, :count], ((0, 0), (0, max(count - modes.shape[1], 0)), (0, 0)))


def difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two arrays [simplex, mode, entry], whose counts of modes may differ."""
    count = max(first.shape[1], second.shape[1])
    return padded(first, count) - padded(second, count)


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
    motions[:, 1:, :, : discretisation.components] = 0  # a translation has the constant mode alone
    return np.einsum("sqim,sqi->sm", motions, modes[:, :count])


def summed(
    terms: Sequence[Term], labels: np.ndarray, simplices: Simplices, entries: int, degree: int, density: Density
) -> ModalProjection:
    """The projection of the sum of the `terms`, on `simplices` that have these `labels`. See `project_modes`."""
    total = zero(len(labels), entries)
    for term in terms:
        rows = term.covers(labels)
        if len(rows) and not term.datum.is_zero:
            add(total, rows, project_modes(term.datum, simplices[rows], degree, density))
    return total


def _require_symmetry(matrices: np.ndarray) -> None:
    skew = np.abs(matrices - matrices.swapaxes(1, 2)).max(initial=0)
    if skew > SYMMETRY_TOLERANCE * np.abs(matrices).max(initial=0):
        raise InputError(
            "The load F must be symmetric in elasticity. Give the same entry above and below its diagonal."
        )
