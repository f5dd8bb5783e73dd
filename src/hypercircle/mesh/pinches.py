"""Finds where bodies meet in a vertex or an edge alone. A solution may jump there, so each needs vertices of its own.

Every function is collective.
"""

import numpy as np

from hypercircle.mesh.geometry import AffineGeometry
from hypercircle.mesh.topology import MeshTopology, facet_corners, facet_edges
from hypercircle.runtime.parallel import anywhere, sum_before


def separate_vertices(topology: MeshTopology, geometry: AffineGeometry) -> tuple[np.ndarray, ...] | None:
    """Points and owned cells as for `build_domain`, in which all cells round a vertex hang together through facets.

    The places of the added points come third. It is None if the mesh needs none.
    """
    vertices, comm = topology.vertices, topology.comm
    corners, fans = _fans(topology)
    vertex = vertices.of_cell.ravel()[corners]
    first_fan = np.full(vertices.owned, len(corners))
    np.minimum.at(first_fan, vertex, fans)
    in_later_fan = fans != first_fan[vertex]
    if not anywhere(comm, in_later_fan):
        return None
    later_fans, added = np.unique(fans[in_later_fan], return_inverse=True)
    points = np.empty((vertices.count, topology.dim))
    points[vertices.of_cell] = geometry.corners
    places = points[vertex[later_fans]]
    numbers = vertices.of_cell.astype(np.int64)
    numbers.ravel()[corners[in_later_fan]] = vertices.owned + added
    # Each corner of a cell is numbered by the owner of its vertex.
    numbers = (numbers + sum_before(comm, vertices.owned + len(places))) * (vertices.of_cell < vertices.owned)
    cells = topology.cells.accumulate(numbers)[: topology.cells.owned]
    return np.vstack([points[: vertices.owned], places]), cells, places


def pinched_edges(topology: MeshTopology, geometry: AffineGeometry) -> np.ndarray:
    """The midpoints of the owned edges on which more than two facets of the boundary meet."""
    if topology.dim == 2:
        return np.empty((0, 2))
    cells, sides = np.nonzero(topology.on_boundary)
    edges = topology.edges.of_cell[cells[:, None], facet_edges(3)[sides]].ravel()
    distinct, first, counts = np.unique(edges, return_index=True, return_counts=True)
    corners = geometry.facet_points(cells, sides)
    midpoints = (corners.sum(axis=1, keepdims=True) - corners).reshape(-1, 3) / 2
    return midpoints[first[(counts > 2) & (distinct < topology.edges.owned)]]


def _fans(topology: MeshTopology) -> tuple[np.ndarray, np.ndarray]:
    """The cells' corners at owned vertices of the boundary, and for each the first that facets connect it to."""
    vertices, dim = topology.vertices, topology.dim
    cells, sides = np.nonzero(topology.on_boundary)
    is_chosen = np.zeros(vertices.count, dtype=bool)
    is_chosen[vertices.of_cell[cells[:, None], facet_corners(dim)[sides]]] = True
    is_chosen[vertices.owned :] = False
    corners = np.flatnonzero(is_chosen[vertices.of_cell])
    cells, local = np.divmod(corners, dim + 1)
    facets = topology.facets.of_cell[cells[:, None], facet_corners(dim)[local]].astype(np.int64)
    keys = (facets * vertices.count + vertices.of_cell[cells, local, None]).ravel()
    order = np.argsort(keys)
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    tails, heads = order[twice] // dim, order[twice + 1] // dim
    fans = np.arange(len(corners))
    while (apart := fans[tails] != fans[heads]).any():
        for one, other in ((tails[apart], heads[apart]), (heads[apart], tails[apart])):
            np.minimum.at(fans, one, fans[other])
        fans = fans[fans]
    return corners, fans
