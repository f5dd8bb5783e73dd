"""Takes fields from one layered mesh to the next. They are not nested, but both lie in the first one's base."""

import numpy as np

from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.layers import layers_of
from hypercircle.mesh.lineage import Lineage
from hypercircle.mesh.simplices import lagrange
from hypercircle.runtime.parallel import sum_before

# So many cells' tables of the basis take some megabytes.
CELLS_AT_ONCE = 400


def transferred(domain: Domain, fields: np.ndarray, target: Lineage) -> np.ndarray:
    """The `domain`'s `fields[cell, node, k]` at the nodes of the `target`'s cells, whose ancestors are in its base.

    The owner of each base cell collects its children's fields, and answers for the cells that lie in it. Collective.
    """
    layers = layers_of(domain)
    owned = slice(domain.topology.cells.owned)
    first = sum_before(domain.comm, layers.base.topology.cells.owned)
    collecting = layers.route_to(layers.lineage.ancestors[owned])
    parents = collecting.send(layers.lineage.ancestors[owned]) - first
    by_parent = np.argsort(parents, kind="stable")
    to_children = np.linalg.inv(collecting.send(layers.lineage.weights[owned])[by_parent])
    of_children = collecting.send(fields[owned])[by_parent]
    counts = np.bincount(parents, minlength=layers.base.topology.cells.owned)
    starts = np.cumsum(counts) - counts

    asking = layers.route_to(target.ancestors)
    ancestors = asking.send(target.ancestors) - first
    weights = asking.send(target.weights)
    element = lagrange(domain.dim, degree_of(domain.dim, fields.shape[1]))
    values = np.empty((len(ancestors), *fields.shape[1:]))
    by_count = np.argsort(counts[ancestors], kind="stable")
    for start in range(0, len(by_count), CELLS_AT_ONCE):
        run = by_count[start : start + CELLS_AT_ONCE]
        first_candidates, candidate_counts = starts[ancestors[run], None], counts[ancestors[run], None]
        candidates = first_candidates + np.arange(candidate_counts.max()) % candidate_counts
        children, points = _located(element.nodes @ weights[run], candidates, to_children)
        basis = element.values(points.reshape(-1, domain.dim + 1)).reshape(*children.shape, -1)
        values[run] = np.vecmat(basis, of_children[children])
    return asking.reply(values)


def _located(points: np.ndarray, candidates: np.ndarray, to_children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `points[cell, node]` in a base cell: which of `candidates[cell]` holds each, and its coordinates there."""
    # [cell, candidate, corner, node]. A point lies in the child in which its least coordinate is greatest.
    coordinates = to_children[candidates].mT @ points.mT[:, None]
    best = coordinates.min(axis=2).argmax(axis=1)
    cells, nodes = np.indices(best.shape)
    return candidates[cells, best], coordinates[cells, best, :, nodes]
