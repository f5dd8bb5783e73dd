"""Deals cells to ranks, with a ghost layer of every cell that shares a vertex with an owned one.

Vertex patches need that layer; DOLFINx by itself ghosts only across facets.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from hypercircle.mesh.rebalancing import diffused_owners
from hypercircle.runtime.parallel import deliver, global_sum

# Above the first the borders between ranks shift. Where that cannot meet the second, the mesh is partitioned afresh.
IGNORED_IMBALANCE, TOLERATED_IMBALANCE = 1.03, 1.05
# Graph partitioners fail or stall on a handful of cells a rank.
FEWEST_CELLS_A_RANK = 8


def create_mesh(
    comm: MPI.Intracomm, points: np.ndarray, cells: np.ndarray, keep_balanced: bool = False
) -> dolfinx.mesh.Mesh:
    """A balanced mesh of simplices. The ranks hold consecutive blocks of `points`, which `cells` index.

    `keep_balanced` is as for the `partitioner`. Collective.
    """
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    points = np.ascontiguousarray(points, dtype=np.float64)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner(comm, keep_balanced))


def partitioner(comm: MPI.Intracomm, keep_balanced: bool) -> Callable[..., Any] | None:
    """A cell partitioner for DOLFINx. With `keep_balanced`, no more cells move than an even mesh needs."""
    if comm.size == 1:
        return None

    def partition(_: MPI.Intracomm, parts: int, cell_types: list[Any], flat_cells: list[np.ndarray]) -> Any:
        cells = flat_cells[0].reshape(-1, dolfinx.cpp.mesh.cell_num_vertices(cell_types[0]))
        used = min(parts, max(1, int(global_sum(comm, len(cells))) // FEWEST_CELLS_A_RANK))
        if used == 1:
            owners = np.zeros(len(cells), dtype=np.int64)
        elif not keep_balanced or (owners := _nearby_owners(comm, cells)) is None:
            by_graph = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
            owners = by_graph(comm, used, cell_types, [flat_cells[0].copy()]).array.astype(np.int64)
        return _with_ghosts(comm, cells, owners)

    return partition


def _nearby_owners(comm: MPI.Intracomm, cells: np.ndarray) -> Any:
    """Owners that are even enough and close to the present ones, or None if there are none such."""
    present, fair = np.full(len(cells), comm.rank), global_sum(comm, len(cells)) / comm.size
    imbalance = global_sum(comm, len(cells), MPI.MAX) / fair
    if imbalance > IGNORED_IMBALANCE:
        border, across = np.divmod(_shared_vertices(comm, cells, present), comm.size)
        diffused = diffused_owners(comm, cells, border[across != comm.rank], across[across != comm.rank])
        if diffused is not None:
            # The cells that one neighbour took may have cut another off from its share.
            load = deliver(comm, *np.unique(diffused, return_counts=True))[0].sum()
            if global_sum(comm, load, MPI.MAX) / fair <= min(imbalance, TOLERATED_IMBALANCE):
                return diffused
    return present if imbalance <= TOLERATED_IMBALANCE else None


def _shared_vertices(comm: MPI.Intracomm, cells: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The pairs (vertex, rank), as vertex * ranks + rank, for those vertices of `cells` at which several ranks meet."""
    size = comm.size
    block = int(global_sum(comm, cells.max(initial=0), MPI.MAX)) // size + 1
    # The rank that keeps a vertex's block collects its pairs.
    pairs = _distinct(cells * size + owners[:, None])
    collected, senders = deliver(comm, pairs // size // block, pairs)
    known = _distinct(collected)
    _, rank_counts = np.unique(known // size, return_counts=True)
    shared = known[np.repeat(rank_counts > 1, rank_counts)]
    asked, answer = _matches(collected // size, shared // size)
    return _distinct(deliver(comm, senders[asked], shared[answer])[0])


def _with_ghosts(comm: MPI.Intracomm, cells: np.ndarray, owners: np.ndarray) -> Any:
    """For each cell its owner, then the owners of the cells that share a vertex with it."""
    size, shared = comm.size, _shared_vertices(comm, cells, owners)
    corners = np.flatnonzero(np.isin(cells.ravel(), shared // size))
    corner, answer = _matches(cells.ravel()[corners], shared // size)
    ghosts = _distinct(corners[corner] // cells.shape[1] * size + shared[answer] % size)
    ghosts = ghosts[ghosts % size != owners[ghosts // size]]

    ranks = np.insert(owners, ghosts // size + 1, ghosts % size)
    offsets = np.concatenate([[0], np.cumsum(1 + np.bincount(ghosts // size, minlength=len(cells)))])
    return dolfinx.cpp.graph.AdjacencyList_int32(ranks.astype(np.int32), offsets.astype(np.int32))


def _distinct(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _matches(queries: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All index pairs (i, j) with queries[i] == ordered[j]."""
    starts = np.searchsorted(ordered, queries, side="left")
    counts = np.searchsorted(ordered, queries, side="right") - starts
    which = np.repeat(np.arange(len(queries)), counts)
    return which, starts[which] + np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
