"""Integrals over the true shape of regions and faces: measures, centroids, and the totals of loads. All collective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.geometry import AffineGeometry
from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import cell_simplices, facet_simplices
from hypercircle.model.conditions import Condition, Load, in_words
from hypercircle.model.numbers import in_space
from hypercircle.model.problem_data import ProblemData, Term
from hypercircle.model.selection import Labels, describe
from hypercircle.runtime.parallel import global_sum

CURVED_DEGREE = 14  # what a curved map adds to the degree of a rule
SMOOTH_DEGREE = 8  # stands for the degree of a datum that is no polynomial
POINTS_IN_A_CHUNK = 100_000
# Beyond so many extents, a moment about the origin is mostly the force times that distance, and hides any torque.
FAR_FROM_THE_ORIGIN = 3.0
# The parts of a row of `Totals`.
FORCE, MOMENT, SIZES = slice(0, 3), slice(3, 6), slice(6, 8)


class Samples(NamedTuple):
    """The points of a rule, in one list."""

    points: np.ndarray
    cells: np.ndarray
    normals: np.ndarray  # outward and of unit length; zero in a cell


@dataclass(frozen=True)
class Part:
    """The cells, or the boundary facets, with these labels."""

    domain: Domain
    labels: Labels
    is_boundary: bool

    def integrate(self, integrand: Callable[[Samples], np.ndarray], degree: int) -> np.ndarray:
        """The integral of `integrand(samples)[point, ...]`, which is exact up to that degree on straight simplices."""
        # The geometry is collective on first use, so ranks without any of the part must ask for it too.
        nowhere = self.domain.geometry.centroids[:0]
        total = integrand(Samples(nowhere, np.zeros(0, dtype=int), nowhere)).sum(axis=0)
        for samples, weights in self._rules(degree):
            total = total + np.tensordot(weights, integrand(samples), 1)
        return np.asarray(global_sum(self.domain.comm, total))

    def measure(self) -> float:
        return float(self.integrate(lambda samples: np.ones(len(samples.points)), 0))

    def _rules(self, degree: int) -> Iterator[tuple[Samples, np.ndarray]]:
        domain, owned, labels = self.domain, self.domain.topology.cells.owned, list(self.labels)
        if self.is_boundary:
            cells, sides = np.nonzero((domain.topology.on_boundary & np.isin(domain.facet_labels, labels))[:owned])
        else:
            cells = np.flatnonzero(np.isin(domain.cell_labels[:owned], labels))
        is_curved = domain.is_curved[cells]
        for members, extra in ((np.flatnonzero(~is_curved), 0), (np.flatnonzero(is_curved), CURVED_DEGREE)):
            points, weights = quadrature(domain.dim - self.is_boundary, degree + extra)
            step = POINTS_IN_A_CHUNK // len(points)
            for rows in (members[start : start + step] for start in range(0, len(members), step)):
                if self.is_boundary:
                    simplices = facet_simplices(domain, cells[rows], sides[rows])
                else:
                    simplices = cell_simplices(domain, cells[rows])
                places, measures = simplices.at(points), simplices.measures(points)
                normals = np.zeros_like(places)
                if self.is_boundary:
                    normals += simplices.area_normals(points) / measures[..., None]
                places, normals = places.reshape(-1, domain.dim), normals.reshape(-1, domain.dim)
                yield Samples(places, np.repeat(cells[rows], len(points)), normals), (measures * weights).ravel()


@dataclass(frozen=True)
class AppliedLoad:
    """A load or a condition in words, with its totals by quadrature. They are None where it gives no force or power."""

    kind: str
    on: str
    data: str
    force: tuple[float, ...] | None = None
    moment: tuple[float, ...] | None = None  # about the origin; one number in 2D
    power: float | None = None
    load_case: str | None = None
    # The integrals of the size of the force or the power, and of the moment about `pivot_of` the part.
    # They tell a total from its round-off.
    sizes: tuple[float, ...] | None = None


class Totals(NamedTuple):
    """Of a load: its force and its moment about the origin, each in space, and the integrals of their sizes.

    A power stands in place of the force's first entry.
    """

    row: np.ndarray

    def entries(self, shape: tuple[int, ...], has_moment: bool = True) -> dict[str, Any]:
        """As `AppliedLoad` has them, for a u of this `shape`."""
        force, moment, sizes = (tuple(self.row[part].tolist()) for part in (FORCE, MOMENT, SIZES))
        if not shape:
            return {"power": force[0], "sizes": sizes[:1]}
        if not has_moment:
            return {"force": force[: shape[0]], "sizes": sizes[:1]}
        return {"force": force[: shape[0]], "moment": moment if shape == (3,) else moment[2:], "sizes": sizes}


def pivot_of(geometry: AffineGeometry) -> np.ndarray:
    """The origin or, for a part far from it, a point with round coordinates near the part."""
    if np.linalg.norm(geometry.centre) <= FAR_FROM_THE_ORIGIN * geometry.extent:
        return np.zeros(geometry.dim)
    return np.round(geometry.centre, -math.floor(math.log10(geometry.extent))) + 0.0


def force_and_moment(points: np.ndarray, loads: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """[..., entry of `Totals`]: the densities for the `loads[..., component]` at the `points[..., axis]`."""
    forces, arms = in_space(loads), in_space(points)
    sizes = np.linalg.norm(forces, axis=-1, keepdims=True)
    moment_sizes = sizes * np.linalg.norm(points - pivot, axis=-1, keepdims=True)
    return np.concatenate([forces, np.cross(arms, forces), sizes, moment_sizes], axis=-1)


def applied_load(
    domain: Domain, shape: tuple[int, ...], selector: Any, entry: Condition | Load, data: ProblemData
) -> AppliedLoad:
    kind, words = in_words(entry)
    on = describe("all" if selector is None else selector)
    totals = [
        *(_totals(Part(domain, term.labels, False), term) for term in data.f),
        *(_totals(Part(domain, term.labels, True), term) for term in data.fluxes),
        *(_totals(Part(domain, term.labels, True), term, is_pressure=True) for term in data.pressures),
    ]
    return AppliedLoad(kind, on, words, **(Totals(np.sum(totals, axis=0)).entries(shape) if totals else {}))


def _totals(part: Part, term: Term, is_pressure: bool = False) -> np.ndarray:
    pivot = pivot_of(part.domain.geometry)

    def density(samples: Samples) -> np.ndarray:
        values = term.datum(samples.points)
        if is_pressure:
            values = -values[:, None] * samples.normals
        return force_and_moment(samples.points, values if values.ndim == 2 else values[:, None], pivot)

    degree = term.datum.degree
    return part.integrate(density, 1 + (SMOOTH_DEGREE if degree is None else min(degree, SMOOTH_DEGREE)))
