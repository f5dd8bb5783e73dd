"""Checks the quantities at points, and finds the cells in which they are taken."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.model.measures import CRITERIA, Measure, along, as_3_by_3, component, length
from hypercircle.model.numbers import finite_array, is_list, positive
from hypercircle.model.problem_data import ProblemData
from hypercircle.model.quantities import Peak, PeakStress, PointStress, Pointwise, Quantity
from hypercircle.model.selection import Labels, Selection, describe
from hypercircle.quadrature.geometry import bounding_boxes
from hypercircle.runtime.errors import InputError, is_number, position
from hypercircle.runtime.parallel import global_union

# As shares of the mesh's extent: points this close are the same, and so far may one lie outside a straight or a curved
# cell, since coordinates are typed with few digits.
SAME_POINT, OUTSIDE_STRAIGHT, OUTSIDE_CURVED = 1e-7, 1e-4, 1e-3
# A ball with a radius of so many extents weighs the whole part evenly. A larger one has the wrong unit.
LARGEST_RADIUS = 10.0
STRESSES = PointStress | PeakStress


@dataclass(frozen=True)
class PointQuantity:
    """A quantity at a point or at a peak. It stays the same as the mesh is refined."""

    stated: Pointwise
    measure: Measure
    pieces: tuple[Labels, ...]  # of the whole domain. The stress may jump across their borders, so a fit stays in one.
    own_pieces: tuple[int, ...]  # those in which it is taken; a point has one
    at: np.ndarray | None = None  # None for a peak
    cells: Labels = frozenset()  # where a peak is sought
    facets: Labels | None = None

    @property
    def is_stress(self) -> bool:
        return isinstance(self.stated, STRESSES)

    @property
    def component(self) -> str | None:
        """The name of its criterion, if it has one."""
        return next((name for name, criterion in CRITERIA.items() if criterion is self.measure), None)


def point_quantity_of(
    quantity: Pointwise, discretisation: Discretisation, selection: Selection, own: ProblemData
) -> PointQuantity:
    """Collective."""
    domain, pieces = discretisation.domain, _pieces(discretisation, own)
    _check_radius(quantity.radius, domain.geometry.extent)
    region = (None if quantity.region is None else selection.cells(quantity.region)) or selection.all_cells
    is_stress = isinstance(quantity, STRESSES)
    measure_of = _measure_of_stress if is_stress else _measure_of_u
    if isinstance(quantity, Peak | PeakStress):
        _refuse(quantity, "at", remedy=f'For a given place, use "{"point_stress" if is_stress else "point"}".')
        facets = None if quantity.on is None else selection.facets(quantity.on) or selection.all_boundary
        if quantity.on is not None:
            _refuse(quantity, "region", remedy="Give a boundary or a region, not both.")
        own_pieces = tuple(index for index, piece in enumerate(pieces) if piece & region)
        return PointQuantity(
            quantity, measure_of(quantity, discretisation), pieces, own_pieces, cells=region, facets=facets
        )
    _refuse(quantity, "on", remedy="Give its place as `at`, also on the surface.")
    if quantity.at is None:
        raise InputError(
            f"it needs `at`, the point's {domain.dim} coordinates. For a small region or face, use a mean."
        )
    measure = measure_of(quantity, discretisation)
    at, labels = _locate(domain, finite_array("`at`", quantity.at, (domain.dim,)), region, quantity.region)
    touched = [index for index, piece in enumerate(pieces) if piece & labels]
    if len(touched) > 1 and is_stress:
        names = " and ".join(str(group) for group in domain.regions if labels.intersection(group.labels))
        raise InputError(
            f"{position(at)} lies on the interface {f'of {names}' if names else 'of two regions'}, where the stress "
            "jumps with the material or the load. Name one side with `region`, or move the point off the interface."
        )
    return PointQuantity(quantity, measure, pieces, (touched[0],), at)


def _check_radius(radius: Any, extent: float) -> None:
    if radius is None:
        return
    if not SAME_POINT * extent <= positive("radius", radius) <= LARGEST_RADIUS * extent:
        raise InputError(
            f"The radius {radius:g} is {'huge' if radius > extent else 'tiny'} beside the part, which measures "
            f"{extent:.3g} across. Check its unit, or leave it out."
        )


def _pieces(discretisation: Discretisation, own: ProblemData) -> tuple[Labels, ...]:
    """The labels that share their material, and their loads on gradients."""
    laws = len(discretisation.materials.laws)
    codes = global_union(
        discretisation.comm, discretisation.domain.cell_labels * laws + discretisation.materials.of_cell
    )
    pieces: dict[tuple[Any, ...], set[int]] = {}
    regions = [term.labels for term in (*own.F, *own.strains)] + [term.labels for term in own.conducted]
    for label, law in (divmod(code, laws) for code in codes.tolist()):
        pieces.setdefault((law, *(label in region for region in regions)), set()).add(label)
    return tuple(map(frozenset, pieces.values()))


def _refuse(quantity: Pointwise, *keys: str, remedy: str) -> None:
    if key := next((key for key in keys if getattr(quantity, key) is not None), None):
        raise InputError(f"its type takes no `{key}`. {remedy}")


def direction_of(direction: Any, dim: int) -> np.ndarray:
    entries = list(direction) if is_list(direction) else []
    if len(entries) != dim or not all(map(is_number, entries)) or not any(entries):
        raise InputError(f"it needs a `direction` of {dim} numbers, not all zero, such as {[0] * (dim - 1) + [1]}.")
    return np.array(entries, dtype=float)


def _measure_of_u(quantity: Pointwise, discretisation: Discretisation) -> Measure:
    _refuse(quantity, "component", remedy='Give a `direction` in a vector problem, or use "point_stress".')
    if discretisation.components == 1:
        _refuse(quantity, "direction", remedy="The solution is a scalar, so leave it out.")
        return component(np.ones(1))
    if quantity.direction is None and isinstance(quantity, Peak):
        return length(discretisation.dim)
    return component(direction_of(quantity.direction, discretisation.dim))


def _measure_of_stress(quantity: Pointwise, discretisation: Discretisation) -> Measure:
    measures: dict[str, Measure] = {
        name: component(as_3_by_3(factors)) for name, factors in stress_components(discretisation).items()
    }
    if discretisation.symmetric:
        if discretisation.materials.laws[0].zz_by_stress is not None:
            measures["zz"] = component(np.eye(9)[-1])
        measures |= CRITERIA
    if quantity.direction is not None:
        return component(as_3_by_3(stress_along(quantity, discretisation)))
    if quantity.component is None and isinstance(quantity, PeakStress):
        if not discretisation.symmetric:
            raise InputError("von Mises' stress is for solids. Give a `component` or a `direction`.")
        return CRITERIA["von_mises"]
    return measures[component_name(quantity, list(measures))]


def stress_components(discretisation: Discretisation) -> dict[str, np.ndarray]:
    """By name, the factors [component, axis] that pick each one."""
    axes = "xyz"[: discretisation.dim]
    names = list(axes) if discretisation.components == 1 else [row + column for row in axes for column in axes]
    units = np.eye(len(names)).reshape(len(names), -1, discretisation.dim)
    return dict(zip(names, (units + units.mT) / 2 if discretisation.symmetric else units, strict=True))


def component_name(quantity: Quantity, names: list[str]) -> str:
    name = quantity.component.lower().replace(" ", "_") if isinstance(quantity.component, str) else None
    if name is None or name not in names:
        given = "" if quantity.component is None else f"{quantity.component!r} is none of its components here, so "
        raise InputError(f"{given}it needs a `component`, one of {', '.join(names)}, or else a `direction`.")
    return name


def stress_along(quantity: Quantity, discretisation: Discretisation) -> np.ndarray:
    """The factors [component, axis] of the stress along its `direction`."""
    if quantity.component is not None:
        raise InputError("it has a `component` and a `direction`. Give one of the two.")
    return along(direction_of(quantity.direction, discretisation.dim), discretisation.components > 1)


def _locate(domain: Domain, point: np.ndarray, region: Labels, region_name: Any) -> tuple[np.ndarray, Labels]:
    """The point, moved onto the surface if it lies just outside, and the labels of the region's cells that hold it."""
    extent, owned = domain.geometry.extent, domain.topology.cells.owned
    cells = np.flatnonzero(np.isin(domain.cell_labels[:owned], list(region)))
    lower, upper = bounding_boxes(cell_simplices(domain, cells))
    cells = cells[np.maximum(lower - point, point - upper).max(axis=1) <= OUTSIDE_CURVED * extent]
    nearest = cell_simplices(domain, cells).nearest(point)[1]
    distances = np.linalg.norm(nearest - point, axis=1)
    distances[distances > extent * np.where(domain.is_curved[cells], OUTSIDE_CURVED, OUTSIDE_STRAIGHT)] = np.inf
    best = (distances.min(), nearest[distances.argmin()].tolist()) if len(cells) else (np.inf, [])
    distance, place = domain.comm.allreduce(best, MPI.MIN)
    if distance == np.inf:
        body = "the body" if region_name is None else f"the region {describe(region_name)}"
        box = f"{position(domain.geometry.lower)} to {position(domain.geometry.upper)}"
        facets = " Straight cells cut across a round surface, so choose a node there." * bool(domain.facet_warning)
        raise InputError(
            f"{position(point)} lies outside {body}. Check `at` and its unit: the mesh reaches from {box}.{facets}"
        )
    labels = global_union(domain.comm, domain.cell_labels[cells[distances <= distance + SAME_POINT * extent]])
    return point if distance <= 1e-12 * extent else np.array(place), frozenset(labels.tolist())
