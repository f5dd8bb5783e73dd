"""Plaza refinement that keeps the labels and the ghost layer, follows the master maps, and rebalances."""

from collections.abc import Callable
from dataclasses import replace

import dolfinx
import numpy as np

from hypercircle.mesh.blending import straighten_interior
from hypercircle.mesh.curved import CurvedCells, degree_of, fetch_curved, offsets_of, restrict
from hypercircle.mesh.distribution import partitioner
from hypercircle.mesh.domain import Domain, carry, labelled, separated
from hypercircle.mesh.geometry import barycentric_gradients
from hypercircle.mesh.lineage import facet_labels_of_children
from hypercircle.mesh.simplices import lagrange
from hypercircle.mesh.validity import least_interpolated, least_jacobians
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import anywhere, fetch, global_sum

# A rank's own indices are 32 bits wide. A cell has at most 8 children, with 36 traction values each.
MOST_CELLS_A_RANK = 2**31 // (8 * 36)
LEAST_JACOBIAN = 0.05  # over the chord cell's
MOST_EXTRA_SPLITS = 10
EQUALLY_LONG = 1e-6  # so that round-off does not choose between edges

# Splits the chord cells at `marked[owned cell, edge]`. It gives the mesh and each cell's local parent, as made.
Splitter = Callable[[Domain, np.ndarray], tuple[dolfinx.mesh.Mesh, np.ndarray]]


def refine_domain(
    domain: Domain, marked: np.ndarray, fields: np.ndarray, keep_maps: bool = False, bisected: np.ndarray | None = None
) -> tuple[Domain, np.ndarray]:
    """Split every edge of the `marked` cells, a mask over the owned ones, and of new cells that would invert.

    Of those among them that are `bisected`, only the longest edge is split, which in 3D costs far fewer cells.
    `fields[cell, node, component]` holds the values at the nodes of `Lagrange` of any degree, and comes back on the new
    cells. With `keep_maps`, each master map stays its parent's, so that the fields are the same functions in space.
    Otherwise the interior is straightened, and they are nearly so. Collective.
    """
    return refine_edges(domain, edges_to_split(domain, marked, bisected), fields, keep_maps)


def edges_to_split(domain: Domain, marked: np.ndarray, bisected: np.ndarray | None) -> np.ndarray:
    """[owned cell, edge], for the masks of `refine_domain`."""
    geometry, owned = domain.geometry, slice(len(marked))
    edges = np.broadcast_to(marked[:, None], geometry.edge_lengths[owned].shape)
    if bisected is None:
        return edges
    is_longest = geometry.edge_lengths[owned] >= (1 - EQUALLY_LONG) * geometry.diameters[owned, None]
    return edges & (is_longest | ~bisected[:, None])


def refine_edges(
    domain: Domain, edges: np.ndarray, fields: np.ndarray, keep_maps: bool = False, splitter: Splitter | None = None
) -> tuple[Domain, np.ndarray]:
    """As `refine_domain`, for the mask `edges[owned cell, edge]`, and `by_plaza` or another `splitter`. Collective."""
    domain.require_unmoved()
    refined, fields = _refined(domain, edges, fields, keep_maps, splitter or by_plaza)
    if domain.has_pinched_edges and (parted := separated(refined)[0]) is not refined:
        refined, fields = parted, carry(parted.mesh, fields[: refined.topology.cells.owned])
    refined.facet_warning = domain.facet_warning
    return refined, fields


def by_plaza(domain: Domain, marked: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """A `Splitter`."""
    edges = np.zeros(domain.topology.edges.count, dtype=bool)
    edges[domain.topology.edges.of_cell[: len(marked)][marked]] = True
    mesh, parents, _ = dolfinx.mesh.refine(
        domain.mesh,
        np.flatnonzero(edges).astype(np.int32),
        partitioner(domain.comm, keep_balanced=True),
        dolfinx.mesh.RefinementOption.parent_cell,
    )
    return mesh, parents


def _refined(
    domain: Domain, edges: np.ndarray, fields: np.ndarray, keep_maps: bool, splitter: Splitter
) -> tuple[Domain, np.ndarray]:
    refined, curved, fields = _split(domain, domain.curved, edges, fields, splitter)
    if curved is None:
        return refined, fields
    # Until the vertices move, cells are split in their ancestors' chord cells, where they cannot degenerate.
    for _ in range(MOST_EXTRA_SPLITS):
        assert curved is not None
        if not anywhere(domain.comm, inverting := _would_invert(refined, curved)):
            moved = _moved(refined, curved)
            return (moved, fields) if keep_maps else _straightened(moved, fields)
        refined, curved, fields = _split(refined, curved, inverting[:, None], fields, splitter)
    raise InputError("A curved cell is too distorted to be refined. Make the first mesh finer where it is curved.")


def _split(
    domain: Domain, curved: CurvedCells | None, marked: np.ndarray, fields: np.ndarray, splitter: Splitter
) -> tuple[Domain, CurvedCells | None, np.ndarray]:
    """The children of the chord cells, with the parents' offsets, which need not vanish at their vertices.

    `marked[owned cell, edge or 1]` says which edges to split.
    """
    topology, geometry, comm, dim = domain.topology, domain.geometry, domain.comm, domain.dim
    owned = topology.cells.owned
    if global_sum(comm, np.count_nonzero(marked.any(axis=1)) > MOST_CELLS_A_RANK):
        raise InputError("The next mesh would overflow a rank's 32-bit indices. Use more ranks, or lower max_dofs.")
    mesh, parents = splitter(domain, np.broadcast_to(marked, topology.edges.of_cell[:owned].shape))
    first = topology.cells.index_map.local_range[0]
    parents = fetch(comm, parents.astype(np.int64) + first, np.asarray(mesh.topology.original_cell_index))
    distinct, parent = np.unique(parents, return_inverse=True)

    def inherit(rows: np.ndarray) -> np.ndarray:
        return fetch(comm, rows[:owned], distinct)[parent]

    # A child's corners are its parent's corners and midpoints, so their barycentric coordinates are 0, 1/2 or 1.
    offsets = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0]] - inherit(geometry.centroids)[:, None]
    weights = np.rint(2 * (offsets @ inherit(geometry.gradients).transpose(0, 2, 1) + 1 / (dim + 1))) / 2
    facet_labels = facet_labels_of_children(inherit(domain.facet_labels), weights)
    refined = labelled(mesh, inherit(domain.cell_labels), facet_labels, domain.regions, domain.boundaries)
    if curved is not None:
        whole = fetch_curved(comm, curved, owned, parents)
        curved = replace(whole, offsets=restrict(whole.offsets, weights[whole.cells]))
    return refined, curved, restrict(inherit(fields), weights)


def _would_invert(unmoved: Domain, curved: CurvedCells) -> np.ndarray:
    """A mask over the owned cells."""
    mesh, dim = unmoved.mesh, unmoved.dim
    inverting = np.zeros(len(unmoved.cell_labels), dtype=bool)
    inverting[curved.cells] = would_invert(mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][curved.cells]], curved)
    return inverting[: mesh.topology.index_map(dim).size_local]


def would_invert(before: np.ndarray, curved: CurvedCells) -> np.ndarray:
    """[curved cell]: whether its chord cell or its interpolants would be inverted, or nearly so.

    The cells have the corners `before`, from which their offsets are yet to move them. Their master maps are sound.
    """
    corners, offsets = before + curved.offsets[:, : before.shape[1]], offsets_of(curved.offsets, curved.degree)
    least = least_interpolated(corners, offsets, curved.degree, LEAST_JACOBIAN)
    thin = np.flatnonzero(~(least >= LEAST_JACOBIAN))
    # Splitting does not help where the master map itself is as bad.
    of_master = least_jacobians(corners[thin], offsets[thin], curved.degree, 2 * LEAST_JACOBIAN)
    inverting = np.zeros(len(before), dtype=bool)
    inverting[thin] = ~((least[thin] >= of_master / 2) & (of_master > 0))
    growth = barycentric_gradients(corners)[0] / barycentric_gradients(before)[0]
    shrunk = np.flatnonzero(growth < LEAST_JACOBIAN)
    of_master = least_jacobians(before[shrunk], curved.offsets[shrunk], curved.degree, 2 * LEAST_JACOBIAN)
    inverting[shrunk] |= growth[shrunk] <= np.maximum(of_master / 2, 0)
    return inverting


def _moved(unmoved: Domain, curved: CurvedCells) -> Domain:
    """The domain with its vertices on the master maps. It takes over the mesh."""
    geometry, dim = unmoved.mesh.geometry, unmoved.dim
    shifts = dolfinx.la.vector(geometry.index_map(), dim)
    shifts.array.reshape(-1, dim)[geometry.dofmaps[0][curved.cells]] = curved.offsets[:, : dim + 1]
    shifts.scatter_forward()
    geometry.x[:, :dim] += shifts.array.reshape(-1, dim)
    domain = labelled(unmoved.mesh, unmoved.cell_labels, unmoved.facet_labels, unmoved.regions, unmoved.boundaries)
    domain.curved = replace(curved, offsets=offsets_of(curved.offsets, curved.degree))
    return domain


def _straightened(domain: Domain, fields: np.ndarray) -> tuple[Domain, np.ndarray]:
    """The domain with its interior straightened, and the `fields` at its shifted nodes: u + grad u . shift.

    The shifts are of order h^2. Without that term, they would be most of the error of a guess of a higher order.
    """
    before = domain.curved
    assert before is not None
    after = domain.curved = straighten_interior(domain, before)
    shifts = -before.offsets
    if after is not None:
        shifts[np.searchsorted(before.cells, after.cells)] += after.offsets
    element = lagrange(domain.dim, degree_of(domain.dim, fields.shape[1]))
    node_shifts = lagrange(domain.dim, before.degree).values(element.nodes) @ shifts
    reference_shifts = node_shifts @ domain.geometry.gradients[before.cells, 1:].swapaxes(1, 2)
    _, basis_gradients = element.tabulate(element.nodes)
    basis_changes = np.einsum("cpk,pnk->cpn", reference_shifts, basis_gradients)  # [cell, node, basis function]
    fields[before.cells] += basis_changes @ fields[before.cells]
    return domain, fields
