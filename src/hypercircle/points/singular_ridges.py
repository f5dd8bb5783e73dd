"""The *ridges* of a mesh whose exponents are below one: edges in 3D, and vertices in 2D. It needs no solution."""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.lineage import Lineage
from hypercircle.mesh.topology import edge_corners
from hypercircle.model.problem_data import ProblemData
from hypercircle.points.corner_data import CornerData
from hypercircle.points.corners import find_corners
from hypercircle.points.singularities import alike_wedges
from hypercircle.points.wedges import Wedge, exponents

# A weaker singularity, as at the kinks of a faceted hole, is better served by the cells that refinement gives it.
MOST_EXPONENT = 0.9
# Here wedges share their exponents if they are so many times less alike than a hot spot asks for: within 5°.
COARSENESS = 50.0
# Elements of this degree give three digits, and leave a translation an exponent below the least one that counts.
WEDGE_DEGREE = 4
LEAST_EXPONENT = 0.01


class SingularRidges(NamedTuple):
    """The least exponent at each vertex and edge of the owned and ghost cells. It is infinite if none is singular."""

    at_vertices: np.ndarray  # [cell, corner]
    along_edges: np.ndarray  # [cell, edge]

    def on_finer(self, coarser: Domain, lineage: Lineage) -> "SingularRidges":
        """From these, which are the `coarser` mesh's. Collective."""
        ends = edge_corners(coarser.dim)
        # An entity's code has a bit for each of the coarser cell's corners that span it.
        bits = 2 ** np.arange(coarser.dim + 1)
        by_code = np.full((len(self.at_vertices), 2 * bits[-1]), np.inf)
        by_code[:, bits] = self.at_vertices
        by_code[:, bits[ends].sum(axis=1)] = self.along_edges
        by_code = lineage.inherit(coarser, by_code)
        of_vertices = (lineage.weights > 0) @ bits
        of_edges = np.bitwise_or.reduce(of_vertices[:, ends], axis=2)
        return SingularRidges(*(np.take_along_axis(by_code, codes, axis=1) for codes in (of_vertices, of_edges)))


def singular_ridges(discretisation: Discretisation, source: ProblemData) -> SingularRidges:
    """Collective."""
    topology = discretisation.topology
    vertices, edges = topology.vertices, topology.edges
    is_known = np.zeros(vertices.count, dtype=bool)
    is_known[vertices.of_cell[: topology.cells.owned]] = True
    edge_keys = np.empty(edges.count, dtype=np.int64)
    edge_keys[edges.of_cell] = _keys(vertices.of_cell[:, edge_corners(topology.dim)], vertices.count)
    by_key = np.argsort(edge_keys)

    at_vertices = np.full(vertices.count, np.inf)
    along_edges = np.full(edges.count, np.inf)
    for corners in find_corners(discretisation, discretisation.materials.of_cell, is_known):
        data = CornerData(discretisation, source, corners)
        representatives, kinds = alike_wedges(data, COARSENESS)
        least = np.array([_singular_exponent(data.wedge(corner)) for corner in representatives])[kinds]
        np.minimum.at(at_vertices, corners.vertices, least[:, None])
        if topology.dim == 3:
            keys = _keys(corners.vertices, vertices.count)
            along_edges[by_key[np.searchsorted(edge_keys, keys, sorter=by_key)]] = least
    return SingularRidges(vertices.share(at_vertices)[vertices.of_cell], edges.share(along_edges)[edges.of_cell])


def _singular_exponent(wedge: Wedge) -> float:
    spectrum = exponents(wedge, WEDGE_DEGREE)
    return float(spectrum[(spectrum > LEAST_EXPONENT) & (spectrum < MOST_EXPONENT)].min(initial=np.inf))


def _keys(ends: np.ndarray, vertex_count: int) -> np.ndarray:
    """One number for each pair of vertices `ends[..., end]`, in either order."""
    return ends.min(axis=-1).astype(np.int64) * vertex_count + ends.max(axis=-1)
