"""From a mesh as a file lists it to a `Domain`. Every function is collective."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.checks import check_cells
from hypercircle.mesh.curved import CurvedCells, offsets_of
from hypercircle.mesh.domain import Domain, build_domain, first_mesh
from hypercircle.mesh.groups import Group, find_groups
from hypercircle.mesh.matching import distinct_rows, look_up, send_home
from hypercircle.mesh.simplex import Lagrange
from hypercircle.mesh.topology import facet_corners
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import anywhere, fetch, global_sum, global_union, sum_before


@dataclass
class CellShapes:
    """The master maps of the cells that are curved, and perhaps of others. Each rank holds any share of the rows."""

    corners: np.ndarray  # [cell, corner]: numbers of points, in any order
    nodes: np.ndarray  # [cell, node, axis]: the places of the nodes of Lagrange(dim, degree), for corners in that order
    degree: int
    deviations: np.ndarray  # [cell]: how far the map may lie from the true surface


@dataclass
class Listing:
    """Each rank holds a consecutive block of `points` and any share of the other rows.

    A row of tags holds the vertices of a cell or a facet, then the number of a group. Rows may come twice.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ndarray
    region_names: Mapping[int, str] = field(default_factory=dict)
    boundary_names: Mapping[int, str] = field(default_factory=dict)
    curved: bool = False
    shapes: CellShapes | None = None  # None on all ranks or on none


def to_domain(comm: MPI.Intracomm, listing: Listing, only: Any, name: str, can_join: bool = False) -> Domain:
    """The checked domain of the regions that `only` selects, or of all cells if it is None.

    `can_join` says that `join_tolerance` would merge the nodes of the file's parts.
    """
    dim = listing.cells.shape[1] - 1
    count = int(global_sum(comm, len(listing.points)))
    vertex_rows = listing.cells, listing.cell_tags[:, :-1], listing.facet_tags[:, :-1]
    if anywhere(comm, [np.any((rows < 0) | (rows >= count)) for rows in vertex_rows]):
        raise InputError(f"{name} has a cell or a facet with a node that it does not list. Save the mesh again.")
    cells, _ = distinct_rows(send_home(comm, np.sort(listing.cells, axis=1), count))
    tagged, labels, regions = _label(comm, listing.cell_tags, listing.region_names, count)
    cell_labels, _ = look_up(comm, tagged, labels, cells, count)
    if only is not None:
        kept = _select(regions, only, cell_labels)
        cells, cell_labels = cells[kept], cell_labels[kept]
    if not anywhere(comm, len(cells)):
        raise InputError(f"{name} has no cells{'' if only is None else ' in these regions'}. Check its groups.")

    tagged, labels, boundaries = _label(comm, listing.facet_tags, listing.boundary_names, count)
    facet_labels, stray = look_up(comm, tagged, labels, cells[:, facet_corners(dim)].reshape(-1, dim), count)
    points = _flatten(comm, listing.points, cells, name) if dim == 2 else listing.points
    check_cells(comm, points, cells)
    curved = None if listing.shapes is None else _maps_of(comm, listing.shapes, cells, count)
    facet_labels = facet_labels.reshape(-1, dim + 1)
    domain = build_domain(comm, points, cells, cell_labels, facet_labels, regions, boundaries, curved)
    domain = first_mesh(domain, can_join=can_join)

    if listing.curved and listing.shapes is None:
        _warn(f"{name} has cells of higher order. They are straightened, and the bound is for the straightened mesh.")
    if only is None and (strays := set(global_union(comm, labels[stray]).tolist())):
        groups = ", ".join(str(group) for group in boundaries if strays.intersection(group.labels))
        _warn(f"{name} has facets in {groups} that belong to no cell. They are left out.")
    return domain


def _maps_of(comm: MPI.Intracomm, shapes: CellShapes, cells: np.ndarray, point_count: int) -> CurvedCells:
    """The master maps of those `cells` that have one, for their corners in rising order."""
    dim = cells.shape[1] - 1
    lattice = Lagrange(dim, shapes.degree).nodes
    corners = np.asarray(shapes.corners, dtype=np.int64).reshape(-1, dim + 1)
    orders, kinds = distinct_rows(np.argsort(corners, axis=1))
    nodes = np.empty((len(corners), len(lattice), dim))
    for kind, order in enumerate(orders):
        renumbered = np.abs(lattice[:, None] - lattice[:, order]).sum(axis=2).argmin(axis=1)
        nodes[kinds == kind] = shapes.nodes[kinds == kind][:, renumbered, :dim]
    numbers = sum_before(comm, len(corners)) + np.arange(len(corners))
    keys = send_home(comm, np.column_stack([np.sort(corners, axis=1), numbers + 1]), point_count)
    rows = look_up(comm, keys[:, :-1], keys[:, -1], cells, point_count)[0] - 1
    mapped = np.flatnonzero(rows >= 0)
    offsets = offsets_of(fetch(comm, nodes, rows[mapped]), shapes.degree)
    deviations = fetch(comm, np.asarray(shapes.deviations, float), rows[mapped])
    return CurvedCells(mapped, shapes.degree, offsets, deviations, tilts=np.zeros(len(mapped)))


def _label(
    comm: MPI.Intracomm, tags: np.ndarray, names: Mapping[int, str], point_count: int
) -> tuple[np.ndarray, np.ndarray, list[Group]]:
    """The tagged entities that are at home here, their labels and the groups. A label is a set of groups."""
    tags = send_home(comm, np.column_stack([np.sort(tags[:, :-1], axis=1), tags[:, -1]]), point_count)
    entities, places = distinct_rows(tags[:, :-1])
    pairs, _ = distinct_rows(np.column_stack([tags[:, -1], places]))
    numbers, starts = np.unique(pairs[:, 0], return_index=True)
    sets: list[tuple[int, ...]] = [()]
    own = np.zeros(len(entities), dtype=np.int64)
    for number, members in zip(numbers.tolist(), np.split(pairs[:, 1], starts)[1:], strict=True):
        before, which = np.unique(own[members], return_inverse=True)
        own[members] = len(sets) + which
        sets += [(*sets[index], number) for index in before]
    used = comm.allreduce({sets[index] for index in np.unique(own)}, set.union)
    label_of = {numbers: label for label, numbers in enumerate(sorted(used), start=1)}
    labels_of: dict[int, list[int]] = {}
    for group_numbers, label in label_of.items():
        for number in group_numbers:
            labels_of.setdefault(number, []).append(label)
    groups = [Group(number, names.get(number) or None, tuple(labels_of[number])) for number in sorted(labels_of)]
    return entities, np.array([label_of.get(each, 0) for each in sets], dtype=np.int32)[own], groups


def _select(regions: list[Group], only: Any, cell_labels: np.ndarray) -> np.ndarray:
    kept = np.zeros(len(cell_labels), dtype=bool)
    for key in only if isinstance(only, list | tuple) else [only]:
        groups = find_groups(regions, key, "region")
        kept |= np.isin(cell_labels, [label for group in groups for label in group.labels]) if groups else True
    return kept


def _flatten(comm: MPI.Intracomm, points: np.ndarray, cells: np.ndarray, name: str) -> np.ndarray:
    if points.shape[1] == 3:
        used = fetch(comm, points, np.unique(cells))
        lower = global_sum(comm, used.min(axis=0, initial=np.inf), MPI.MIN)
        upper = global_sum(comm, used.max(axis=0, initial=-np.inf), MPI.MAX)
        tolerance = 1e-10 * np.max(upper - lower)
        if upper[2] - lower[2] > tolerance:
            raise InputError(
                f"{name} has only triangles, and their z varies from {lower[2]:.6g} to {upper[2]:.6g}. "
                "A 2D mesh must lie in a plane of constant z. For a solid, mesh its volume and, "
                "in Gmsh, put that in a Physical Volume so that it is saved."
            )
        if abs(upper[2]) > tolerance:
            _warn(f"{name} lies in the plane z = {upper[2]:.6g}. It is solved in x and y, and z is 0 in formulas.")
    return points[:, :2]


def _warn(message: str) -> None:
    warnings.warn(message, HypercircleWarning, stacklevel=4)
