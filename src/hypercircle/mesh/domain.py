"""A distributed simplicial mesh with its regions and boundaries."""

import copy
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from hypercircle.mesh.checks import check_cells, check_curved, faceting_in_words, warn_of_pinches
from hypercircle.mesh.contacts import check_contacts
from hypercircle.mesh.curved import CurvedCells, fetch_curved, negligible_offset, offsets_of, really_curved, with_tilts
from hypercircle.mesh.distribution import create_mesh
from hypercircle.mesh.faceting import faceted_places
from hypercircle.mesh.geometry import AffineGeometry
from hypercircle.mesh.groups import Group
from hypercircle.mesh.pinches import pinched_edges, separate_vertices
from hypercircle.mesh.simplex import CELL_TYPES, Lagrange
from hypercircle.mesh.spanning_forest import DualSpanningForest
from hypercircle.mesh.topology import MeshTopology
from hypercircle.runtime.errors import InputError, require_type
from hypercircle.runtime.parallel import anywhere, fetch, global_union

if TYPE_CHECKING:
    from hypercircle.mesh.layers import Layers


class Domain:
    """Triangles or tetrahedra, tagged and spread over the ranks. Making one is collective.

    >>> domain = Domain(mesh, cell_tags, facet_tags, boundaries={"wall": 1})

    `domain.mesh` is a copy of `mesh` with a wider ghost layer, and with straight cells. The curves of a mesh of higher
    degree are kept beside it, and are solved on.

    Args:
        mesh: A DOLFINx mesh.
        cell_tags: Their values number the regions.
        facet_tags: Their values number the boundaries.
        regions: {name: value} for the cells' tags.
        boundaries: The same for the facets' tags.
    """

    mesh: dolfinx.mesh.Mesh
    regions: tuple[Group, ...]
    boundaries: tuple[Group, ...]
    cell_labels: np.ndarray  # one for each owned or ghost cell
    facet_labels: np.ndarray  # [cell, i] is the label of the facet opposite the cell's vertex i
    curved: CurvedCells | None = None  # None on all ranks or on none
    layers: "Layers | None" = None  # if they were laid over another mesh, on all ranks
    # Collective: the first mesh from which checkpoints of an earlier format started, if it may differ.
    as_in_format: "Callable[[int], Domain] | None" = None
    has_pinched_edges = False  # bodies share edges that only a new vertex can part, so refinement looks again
    _checksum: int  # of this rank's coordinates

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int] | None = None,
    ) -> None:
        require_type(mesh, dolfinx.mesh.Mesh, "A Domain's mesh", "a DOLFINx mesh (for a file, use read_mesh)")
        topology, geometry = mesh.topology, mesh.geometry
        dim = topology.dim
        if dim not in (2, 3) or geometry.dim != dim or topology.cell_name() != CELL_TYPES[dim].name:
            raise InputError("The mesh must consist of triangles in the plane, or of tetrahedra.")
        nodes = geometry.dofmaps[0][:, : dim + 1]
        topology.create_connectivity(dim, dim - 1)
        owned = topology.index_map(dim).size_local
        cell_labels, cell_groups = _labels_of_tags(mesh, cell_tags, dim, regions or {})
        facet_labels, facet_groups = _labels_of_tags(mesh, facet_tags, dim - 1, boundaries or {})
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[:owned]
        node_map = geometry.index_map()
        cells = node_map.local_to_global(nodes[:owned].ravel()).reshape(-1, dim + 1)
        points = geometry.x[: node_map.size_local, :dim].astype(np.float64)
        labels = cell_labels[:owned], facet_labels[facets]
        check_cells(mesh.comm, points, cells)
        domain = build_domain(mesh.comm, points, cells, *labels, cell_groups, facet_groups, _maps_of(mesh))
        vars(self).update(vars(first_mesh(domain, np.finfo(geometry.x.dtype).eps)))

    @property
    def comm(self) -> MPI.Intracomm:
        return self.mesh.comm

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim

    @property
    def is_curved(self) -> np.ndarray:
        """A mask over the owned and ghost cells."""
        mask = np.zeros(len(self.cell_labels), dtype=bool)
        if self.curved is not None:
            mask[self.curved.cells] = True
        return mask

    @cached_property
    def topology(self) -> MeshTopology:
        """The connectivity as arrays. Collective on first use."""
        return MeshTopology(self.mesh)

    @cached_property
    def geometry(self) -> AffineGeometry:
        """The chord cells as arrays. Collective on first use."""
        return AffineGeometry(self.mesh)

    @cached_property
    def forest(self) -> DualSpanningForest:
        """A spanning tree of each connected part. Collective on first use."""
        return DualSpanningForest(self.topology, self.geometry, np.ones(len(self.cell_labels), dtype=bool))

    @cached_property
    def facet_warning(self) -> str | None:
        """Words for the verdict if the first mesh looks like a curve with flat facets. Collective on first use."""
        straight = np.ones(self.facet_labels.shape, dtype=bool)
        if self.curved is not None:
            on_facet = Lagrange(self.dim, self.curved.degree).nodes < 1e-9
            straight[self.curved.cells] = ~(self.curved.offsets.any(axis=2) @ on_facet)
        return faceting_in_words(self.comm, faceted_places(self.topology, self.geometry, self.cell_labels, straight))

    def straightened(self) -> "Domain":
        """The same domain with its chord cells for cells."""
        straight = copy.copy(self)
        if self.curved is not None:
            straight.curved = None
            straight.layers = None
            vars(straight).pop("facet_warning", None)
        return straight

    def require_unmoved(self) -> None:
        """The checks of the cells, and all that is cached, are those of the first coordinates. Collective."""
        if anywhere(self.comm, zlib.crc32(self.mesh.geometry.x.data) != self._checksum):
            raise InputError(
                "The nodes of the Domain's mesh have been moved. Move or scale your DOLFINx mesh before you make a "
                "Domain of it, or scale the geometry in Gmsh."
            )


def labelled(
    mesh: dolfinx.mesh.Mesh,
    cell_labels: np.ndarray,
    facet_labels: np.ndarray,
    regions: Sequence[Group],
    boundaries: Sequence[Group],
) -> Domain:
    """Wrap a mesh that already has the vertex ghost layer."""
    domain = Domain.__new__(Domain)
    domain.mesh, domain.regions, domain.boundaries = mesh, tuple(regions), tuple(boundaries)
    domain.cell_labels, domain.facet_labels = cell_labels.astype(np.int32), facet_labels.astype(np.int32)
    domain._checksum = zlib.crc32(mesh.geometry.x.data)
    return domain


def build_domain(
    comm: MPI.Intracomm,
    points: np.ndarray,
    cells: np.ndarray,
    cell_labels: np.ndarray,
    facet_labels: np.ndarray,
    regions: Sequence[Group],
    boundaries: Sequence[Group],
    curved: CurvedCells | None = None,
) -> Domain:
    """Distribute arrays of which each rank holds a consecutive block, perhaps an empty one. Collective.

    `cells` holds global indices of `points`. `carry` brings other cell data of this layout along.
    """
    mesh = create_mesh(comm, points, cells)
    labels = carry(mesh, np.column_stack([cell_labels, facet_labels]).astype(np.int32))
    domain = labelled(mesh, labels[:, 0], labels[:, 1:], regions, boundaries)
    if curved is not None:
        domain.curved = fetch_curved(comm, curved, len(cells), np.asarray(mesh.topology.original_cell_index))
    return domain


def first_mesh(domain: Domain, precision: float = 0.0, can_join: bool = False) -> Domain:
    """Check and tidy a user's mesh, whose coordinates have that relative `precision`. Collective."""
    geometry = domain.geometry
    if domain.curved is not None:
        round_off = 4 * precision * geometry.largest_coordinate
        domain.curved = really_curved(domain.comm, domain.curved, max(negligible_offset(geometry), round_off))
    if domain.curved is not None:
        check_curved(domain.topology, geometry, domain.curved)
        domain.curved = with_tilts(domain.curved, geometry)
    check_contacts(domain, can_join)
    domain, places = separated(domain)
    warn_of_pinches(domain.comm, places)
    return domain


def separated(domain: Domain) -> tuple[Domain, np.ndarray]:
    """Give bodies that meet in a vertex or an edge alone vertices of their own, and say where they meet. Collective.

    If the domain that comes back is a new one, `carry` brings the owned cells' data to it.
    """
    owned, places = domain.topology.cells.owned, np.empty((0, domain.dim))
    if found := separate_vertices(domain.topology, domain.geometry):
        points, cells, places = found
        labels = domain.cell_labels[:owned], domain.facet_labels[:owned]
        domain = build_domain(domain.comm, points, cells, *labels, domain.regions, domain.boundaries, domain.curved)
    on_edges = pinched_edges(domain.topology, domain.geometry)
    domain.has_pinched_edges = anywhere(domain.comm, len(on_edges))
    return domain, np.vstack([places, on_edges])


def carry(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """A row for each owned or ghost cell, from a row for each cell that the mesh was made of. Collective."""
    return fetch(mesh.comm, rows, np.asarray(mesh.topology.original_cell_index))


def with_boundary(domain: Domain, name: str, chosen: np.ndarray) -> Domain:
    """The same domain with one more group: the facets of each cell that are `chosen`. Collective."""
    used = global_union(domain.comm, domain.facet_labels[chosen])
    top = domain.comm.allreduce(int(domain.facet_labels.max(initial=0)), MPI.MAX)
    first = 1 + max([top, *(label for group in domain.boundaries for label in group.labels)])
    twins = {int(label): first + index for index, label in enumerate(used)}
    extended = copy.copy(domain)
    extended.layers = None  # its base would lack the group
    extended.facet_labels = domain.facet_labels.copy()
    extended.facet_labels[chosen] = first + np.searchsorted(used, domain.facet_labels[chosen])
    groups = [
        replace(group, labels=(*group.labels, *(twins[label] for label in group.labels if label in twins)))
        for group in domain.boundaries
    ]
    extended.boundaries = (*groups, Group(None, name, tuple(twins.values())))
    return extended


def _maps_of(mesh: dolfinx.mesh.Mesh) -> CurvedCells | None:
    """The owned cells of a mesh of higher degree, as their own master maps."""
    dim, geometry, given = mesh.topology.dim, mesh.geometry, mesh.geometry.cmaps[0]
    if given.degree == 1:
        return None
    owned = mesh.topology.index_map(dim).size_local
    element = basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dim], given.degree, basix.LagrangeVariant(given.variant)
    )
    to_equispaced = element.tabulate(0, Lagrange(dim, given.degree).element.points)[0, ..., 0]
    nodes = geometry.x[:, :dim][geometry.dofmaps[0][:owned]].astype(np.float64)
    offsets = offsets_of(to_equispaced @ (nodes - nodes[:, :1]), given.degree)
    return CurvedCells(np.arange(owned), given.degree, offsets, deviations=np.zeros(owned), tilts=np.zeros(owned))


def _labels_of_tags(
    mesh: dolfinx.mesh.Mesh, tags: Any, dim: int, names: Mapping[str, int]
) -> tuple[np.ndarray, list[Group]]:
    index_map = mesh.topology.index_map(dim)
    labels = dolfinx.la.vector(index_map)
    numbers: list[int] = []
    # DOLFINx's reader of Gmsh files describes the groups of all dimensions in one table.
    names = {name: getattr(tag, "tag", tag) for name, tag in names.items() if getattr(tag, "dim", dim) == dim}
    if tags is not None:
        require_type(tags, dolfinx.mesh.MeshTags, "Tags", "those of dolfinx.mesh.meshtags")
        if tags.dim != dim:
            raise InputError(f"Tags of dimension {tags.dim} stand where {dim} is due. Pass cell tags, then facet tags.")
        numbers = global_union(mesh.comm, tags.values).tolist()
        # A tag may sit on a ghost alone, so average over the ranks that know it.
        votes = dolfinx.la.vector(index_map)
        labels.array[tags.indices], votes.array[tags.indices] = np.searchsorted(numbers, tags.values) + 1, 1
        for vector in (labels, votes):
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            vector.scatter_forward()
        labels.array[:] /= np.maximum(votes.array, 1)
    for name, number in names.items():
        if number not in numbers:
            raise InputError(f'"{name}" names the tag {number}, which nothing carries. The tags are {numbers}.')
    named = [(number, name) for name, number in names.items()]
    unnamed = [(number, None) for number in numbers if number not in names.values()]
    groups = [Group(number, name, (numbers.index(number) + 1,)) for number, name in (*named, *unnamed)]
    return np.rint(labels.array).astype(np.int32), groups
