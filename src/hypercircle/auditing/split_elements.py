"""Bricks, prisms and quadrilaterals with their solution, as simplices.

An element's shape functions are polynomials on its reference cell. So on each simplex of that cell's split, its map and
its solution are polynomials of the same total degree, and Lagrange's element of that degree holds them exactly.
"""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hypercircle.auditing.given import ElementSpace, Rounding
from hypercircle.mesh.curved import degree_of, offsets_of
from hypercircle.mesh.listing import CellShapes
from hypercircle.mesh.readers.contents import Block, Locator, pieces
from hypercircle.mesh.readers.elements import CORNERS
from hypercircle.mesh.simplices import lagrange
from hypercircle.runtime.parallel import anywhere, global_max, global_sum

# Rounding the nodes moves a place between them by up to so many units of the last digit. It is no round number,
# so that two cells agree on which side of it a shared node lies.
ROUNDED_PLACES = math.pi
# So does double precision, as a share of the largest coordinate.
ROUND_OFF = 1e-13


class SplitElements(NamedTuple):
    """The simplices of this rank's elements."""

    corners: np.ndarray  # [simplex, corner]: the numbers of points
    space: ElementSpace

    @classmethod
    def of(cls, comm: MPI.Intracomm, blocks: list[Block], locate: Locator) -> "SplitElements":
        """From `blocks` of one order, each of another kind. Collective."""
        dim, order = blocks[0].kind.dim, blocks[0].kind.order
        degree = max(block.kind.total_degree for block in blocks)
        # The middle nodes are then among Lagrange's.
        degree += degree % order
        width = max(len(block.kind.nodes) for block in blocks)
        corners, points, bases = [], [], []
        for block in blocks:
            parents, local = pieces(block, locate)
            patterns, pattern_of = np.unique(local, axis=0, return_inverse=True)
            nodes = lagrange(dim, degree).nodes @ np.array(CORNERS[block.kind.shape])[patterns]
            basis = block.kind.basis(nodes.reshape(-1, dim)).reshape(*nodes.shape[:2], len(block.kind.nodes))
            # A smaller element repeats its first node, with no weight.
            spare = width - len(block.kind.nodes)
            corners.append(block.nodes[parents[:, None], local])
            points.append(np.hstack([block.nodes, np.repeat(block.nodes[:, :1], spare, axis=1)])[parents])
            bases.append(np.pad(basis, ((0, 0), (0, 0), (0, spare)))[pattern_of])
        count = int(global_sum(comm, sum(len(block.nodes) for block in blocks)))
        return cls(np.concatenate(corners), ElementSpace(np.concatenate(points), np.concatenate(bases), order, count))

    def nodal(self, locate: Locator) -> np.ndarray:
        """[simplex, node of `Lagrange`, k], of the field whose values at the points `locate` gives."""
        at_points = locate(self.space.points)
        # The shape functions sum to one, so a constant stays exact.
        nodal = at_points[:, :1] + self.space.basis @ (at_points - at_points[:, :1])
        nodal[:, : self.corners.shape[1]] = locate(self.corners)
        return nodal

    def places(self, comm: MPI.Intracomm, locate: Locator, rounding: Rounding) -> np.ndarray:
        """The same for the maps, at the least degree that holds them but for the points' `rounding`. Collective."""
        dim = self.corners.shape[1] - 1
        places = self.nodal(locate)[..., :dim]
        corners = places[:, : dim + 1]
        largest = np.array(global_max(comm, np.abs(corners)))
        tolerance = max(ROUNDED_PLACES * float(rounding.spacings(largest)), ROUND_OFF * float(largest))
        full = lagrange(dim, self.space.degree(dim))
        offsets = offsets_of(places, self.space.degree(dim))
        for degree in range(1, self.space.degree(dim) + 1):
            element = lagrange(dim, degree)
            fewer = full.values(element.nodes) @ offsets
            if not anywhere(comm, np.abs(element.values(full.nodes) @ fewer - offsets) > tolerance):
                break
        # What is straight but for the rounding costs less as such.
        fewer[np.abs(fewer).max(axis=2) <= tolerance] = 0
        places = element.nodes @ corners + fewer
        places[:, : dim + 1] = corners
        return places

    def shapes(self, places: np.ndarray) -> CellShapes | None:
        """For a `Listing`, from the `places`."""
        degree = degree_of(places.shape[2], places.shape[1])
        return CellShapes(self.corners, places, degree, np.zeros(len(places))) if degree > 1 else None
