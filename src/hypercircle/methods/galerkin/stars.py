"""The patches of nodes on which a smoother solves, where single nodes will not do.

Keeping the volume within each cell acts like a strong grad-div term. Its kernel has a basis on the stars of the
vertices for v (Schöberl 1999), and on those of the edges for tau, as in H(div) (Arnold, Falk and Winther 2000).
A flat cell ties the ends of its short edges together. So those vertices form a *cluster*, whose stars are merged.
"""

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.geometry import FLAT_ASPECT_RATIO
from hypercircle.mesh.layers import are_flat_slices
from hypercircle.mesh.topology import edge_corners
from hypercircle.pair.nodes import Nodes
from hypercircle.runtime import native

# An edge is short below this share of its cell's longest.
SHORT = 0.3
# With four, a plate takes a fifth fewer iterations but no less time, and the factors take half as much memory again.
LARGEST_CLUSTER = 2


def patches_of(nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a patch and a group of `nodes` in it, which may repeat. They cover the owned cells.

    A group that needs no star is a patch by itself.
    """
    domain = nodes.discretisation.domain
    topology = domain.topology
    dofmap = nodes.dofmap
    is_flat = (domain.geometry.aspect_ratios > FLAT_ASPECT_RATIO) & ~are_flat_slices(domain)
    entities, corners, members = dofmap.stars(nodes.star_corners)
    members = members[:, :: nodes.block]

    # Only the stars of the owned cells' entities are wholly known here.
    is_known = np.zeros(entities.count, dtype=bool)
    is_known[entities.of_cell[: topology.cells.owned]] = True
    is_needed = np.zeros(entities.count, dtype=bool)
    is_needed[entities.of_cell[is_flat | nodes.discretisation.materials.has_pressure]] = True
    cells, sides = np.nonzero((is_known & is_needed)[entities.of_cell])

    # A patch is named by the clusters at its entity's corners.
    clusters = _clusters(domain, is_flat)[topology.vertices.of_cell[cells[:, None], corners[sides]]]
    names = clusters.min(axis=1).astype(np.int64) * topology.vertices.count + clusters.max(axis=1)
    distinct, stars = np.unique(names, return_inverse=True)
    groups = dofmap.of_cell[cells[:, None], members[sides]] // nodes.block

    is_single = np.zeros(dofmap.count // nodes.block, dtype=bool)
    is_single[dofmap.of_cell[: topology.cells.owned, :: nodes.block] // nodes.block] = True
    is_single[groups] = False
    singles = np.flatnonzero(is_single)
    patches = np.append(np.repeat(stars, groups.shape[1]), len(distinct) + np.arange(len(singles)))
    return patches, np.append(groups, singles)


def _clusters(domain: Domain, is_flat: np.ndarray) -> np.ndarray:
    """[vertex]: one of its cluster's. The shortest edges of the flat cells join first."""
    geometry = domain.geometry
    vertices = domain.topology.vertices
    shares = geometry.edge_lengths / geometry.diameters[:, None]
    cells, edges = np.nonzero((shares < SHORT) & is_flat[:, None])
    ends = vertices.of_cell[cells[:, None], edge_corners(domain.dim)[edges]]
    ends = ends[np.argsort(shares[cells, edges], kind="stable")]
    clusters = np.empty(vertices.count, dtype=np.int32)
    native.call("join_clusters", vertices.count, len(ends), ends, LARGEST_CLUSTER, clusters)
    return clusters
