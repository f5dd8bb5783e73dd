"""Where the cells of one mesh lie in those of a coarser one."""

from typing import NamedTuple

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.topology import facet_corners
from hypercircle.runtime.parallel import fetch

# Refinement halves edges, so the weights that some rounds of it give are multiples of this.
FINEST_SHARE = 2.0**-35


class Lineage(NamedTuple):
    """Arrays over the finer mesh's owned and ghost cells."""

    ancestors: np.ndarray  # [cell]: the global index of the coarser cell that holds it
    weights: np.ndarray  # [cell, corner, its ancestor's corner]: barycentric coordinates

    @classmethod
    def itself(cls, domain: Domain) -> "Lineage":
        """Each cell is its own ancestor."""
        cells = domain.topology.cells
        return cls(cells.global_indices(), np.tile(np.eye(domain.dim + 1), (cells.count, 1, 1)))

    @classmethod
    def from_field(cls, field: np.ndarray) -> "Lineage":
        """The inverse of `as_field`, after refinement and without its round-off."""
        return cls(np.rint(field[:, 0, 0]).astype(np.int64), np.rint(field[:, :, 1:] / FINEST_SHARE) * FINEST_SHARE)

    def as_field(self) -> np.ndarray:
        """[cell, corner, k] of a field that is linear on each cell, as refinement carries it along."""
        ancestors = np.broadcast_to(self.ancestors[:, None, None], (*self.weights.shape[:2], 1))
        return np.concatenate([ancestors, self.weights], axis=2)

    def inherit(self, coarser: Domain, rows: np.ndarray) -> np.ndarray:
        """[cell, ...]: its ancestor's row, of `rows` for the `coarser` mesh's cells. Collective."""
        return fetch(coarser.comm, rows[: coarser.topology.cells.owned], self.ancestors)

    def volume_shares(self) -> np.ndarray:
        """[cell]: of its ancestor's, in reference coordinates."""
        return np.abs(np.linalg.det(self.weights))

    def facet_shares(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The same for these facets, each of which lies in a facet of the ancestor."""
        dim = self.weights.shape[1] - 1
        at_corners = np.take_along_axis(self.weights[cells], facet_corners(dim)[sides, :, None], axis=1)
        # The cell's height over it, as a share of the ancestor's, is the weight that the facet lacks.
        heights = np.vecdot(self.weights[cells, sides], ~at_corners.any(axis=1))
        return self.volume_shares()[cells] / heights

    def through(self, coarser: Domain, earlier: "Lineage") -> "Lineage":
        """Further back, where the `coarser` mesh has the `earlier` lineage. Collective."""
        return Lineage(self.inherit(coarser, earlier.ancestors), self.weights @ self.inherit(coarser, earlier.weights))


def facet_labels_of_children(of_parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[child, facet], from its parent's, and the `weights[child, corner, the parent's corner]` that place it there."""
    labels = np.zeros_like(of_parents)
    is_off_facet = weights > 0
    cells, parent_facets = np.nonzero((is_off_facet.sum(axis=1) == 1) & (of_parents > 0))
    facets = is_off_facet[cells, :, parent_facets].argmax(axis=1)
    labels[cells, facets] = of_parents[cells, parent_facets]
    return labels
