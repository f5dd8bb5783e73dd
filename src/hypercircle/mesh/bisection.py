"""Bisects edges, with few others beside them. It serves where cells are dear: at high degrees, and under layers.

Plaza's rule splits the longest edge of every face that has a split edge. On a graded mesh that spreads far, so that a
few marked cells can double the mesh. Here the longest edge is split only if it is much longer than the other. Each cell
then bisects its edges from the longest down, so its faces are split as its neighbours split them.
"""

import dolfinx
import numpy as np

from hypercircle.mesh.distribution import create_mesh
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.topology import edge_corners, facet_edges
from hypercircle.runtime.parallel import anywhere, sum_before

# An edge can be split alone down to this share of its faces' longest. A test shows that the cells keep their shape.
LONG_ENOUGH = 0.7


def sparingly(domain: Domain, marked: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """A `Splitter` that keeps the cells' shape."""
    return _bisected(domain, _closure(domain, _in_any_cell(domain, marked)))


def alone(domain: Domain, marked: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """A `Splitter` that splits no other edges. Repeated often, it would flatten the cells."""
    return _bisected(domain, _in_any_cell(domain, marked))


def _in_any_cell(domain: Domain, flags: np.ndarray) -> np.ndarray:
    """[edge], from `flags[cell, edge]` of the owned cells. Collective."""
    edges = domain.topology.edges
    return edges.accumulate(np.bincount(edges.of_cell[: len(flags)][flags], minlength=edges.count).astype(float)) > 0


def _closure(domain: Domain, chosen: np.ndarray) -> np.ndarray:
    """[edge]: the `chosen` ones, and the others that keep the cells' shape. Collective."""
    owned = slice(domain.topology.cells.owned)
    of_faces = facet_edges(3) if domain.dim == 3 else np.arange(3)[None]
    # These are [cell, face, edge of the face].
    numbers = domain.topology.edges.of_cell[owned][:, of_faces]
    lengths = domain.geometry.edge_lengths[owned][:, of_faces]
    turns = _turns(domain)[owned][:, of_faces]
    is_short = lengths < LONG_ENOUGH * lengths.max(axis=2, keepdims=True)
    is_longest = turns == turns.min(axis=2, keepdims=True)
    while True:
        cells, faces, edges = np.nonzero(
            is_longest & ~chosen[numbers] & (is_short & chosen[numbers]).any(axis=2)[..., None]
        )
        if not anywhere(domain.comm, len(cells)):
            return chosen
        wanted = np.zeros(domain.geometry.edge_lengths[owned].shape, dtype=bool)
        wanted[cells, of_faces[faces, edges]] = True
        chosen = chosen | _in_any_cell(domain, wanted)


def _bisected(domain: Domain, chosen: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The chord cells with the `chosen` edges split, and the local parent of each cell as it was made. Collective."""
    topology = domain.topology
    vertices, edges, owned = topology.vertices, topology.edges, topology.cells.owned
    ends = edge_corners(domain.dim)

    # A rank's block has its own vertices, and then the midpoints of its own edges.
    places = np.empty((vertices.count, domain.dim))
    places[vertices.of_cell] = domain.geometry.corners
    midpoints = np.empty((edges.count, domain.dim))
    midpoints[edges.of_cell] = domain.geometry.corners[:, ends].mean(axis=2)
    points = np.vstack([places[: vertices.owned], midpoints[: edges.owned][chosen[: edges.owned]]])
    first = sum_before(domain.comm, len(points))
    of_vertices = vertices.share(first + np.arange(vertices.count))
    of_midpoints = edges.share(first + vertices.owned + np.cumsum(chosen) - 1)

    corners = of_vertices[vertices.of_cell[:owned]]
    cells, parents = corners, np.arange(owned)
    for of_turn in np.argsort(_turns(domain)[:owned], axis=1).T:
        edge = edges.of_cell[parents, of_turn[parents]]
        is_start, is_end = (cells == corners[parents, end][:, None] for end in ends[of_turn[parents]].T)
        is_split = chosen[edge] & is_start.any(axis=1) & is_end.any(axis=1)
        middle = of_midpoints[edge, None]
        second_halves = np.where(is_end, middle, cells)[is_split]
        cells = np.vstack([np.where(is_start & is_split[:, None], middle, cells), second_halves])
        parents = np.append(parents, parents[is_split])
    return create_mesh(domain.comm, points, cells, keep_balanced=True), parents


def _turns(domain: Domain) -> np.ndarray:
    """[cell, edge]: its place in the cell's order. Equally long ones go by their midpoints, as in every cell."""
    geometry = domain.geometry
    midpoints = geometry.corners[:, edge_corners(domain.dim)].sum(axis=2)
    return np.argsort(np.lexsort([*np.moveaxis(midpoints, 2, 0), -geometry.edge_lengths]), axis=1)
