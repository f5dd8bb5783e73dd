"""The half of tau in the tightening: changes of the tractions that leave every cell in balance.

A *hub* is a vertex in 2D and an edge in 3D. A *circulation* passes one force or couple through all facets round a hub,
so that it leaves each cell as it came in. A facet's own unknowns are its tractions without any resultant.
"""

import math
from dataclasses import replace

import numpy as np

from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.pair import Pair
from hypercircle.bounds.sides import Side
from hypercircle.bounds.stresses import Stresses
from hypercircle.mesh.skeleton import edge_corners, facet_corners
from hypercircle.problems.body import Cells
from hypercircle.problems.materials import Material

# Arrays that broadcast together: a slot of the cell, an unknown, and coefficients [cell, ..., component].
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class StressSide(Side):
    """The nodes are the cell's slots, and their vectors the outward tractions' moments.

    Where stresses are symmetric, a hub has a force at each of its ends and a couple about itself, and a facet has a
    pull along each of its edges. Otherwise a hub has one force, and a facet the differences between its slots.
    """

    def __init__(self, stresses: Stresses) -> None:
        self.body = body = stresses.body
        skeleton, dim, components = body.skeleton, body.dim, body.components
        self.hubs, self._fans = skeleton.vertices if dim == 2 else skeleton.edges, _Fans(dim)
        self.unit = skeleton.extent ** (2 - dim) / body.materials[0].modulus
        self._table = stresses.table[: dim * (dim + 1) * components]
        widths = (dim * (dim - 1) + 1, dim * (dim - 1) // 2) if body.symmetric else (components, (dim - 1) * components)
        self.blocks = list(zip((self.hubs, skeleton.facets), widths, strict=True))
        of_hubs, of_facets = (np.arange(entities.of_cell.shape[1] * width) for entities, width in self.blocks)
        self._of_hub, self._of_facet = of_hubs.reshape(-1, widths[0]), len(of_hubs) + of_facets.reshape(-1, widths[1])
        facets_of_hub = self._fans.facet.reshape(-1, 2)
        self.near = np.column_stack([self._of_hub, self._of_facet[facets_of_hub].reshape(len(facets_of_hub), -1)])

        patterns = [
            [np.broadcast_to(indices, values.shape[1:]) for indices in (slots, unknowns)]
            for slots, unknowns, values in self._terms(slice(0))
        ]
        self.value_of = np.concatenate([(slots * components + np.arange(components)).ravel() for slots, _ in patterns])
        self.unknown_of = np.concatenate([unknowns.ravel() for _, unknowns in patterns])
        self.dofs = self._number()
        self.is_free = self._find_free()

    def coefficients(self, cells: Cells) -> np.ndarray:
        return np.hstack(
            [values.reshape(len(values), math.prod(values.shape[1:])) for *_, values in self._terms(cells)]
        )

    def table(self, material: Material) -> np.ndarray:
        return self._table

    def weights(self, frame: Frame, penalised: bool) -> np.ndarray:
        return times(frame.stress_map, frame.material.root_compliance)

    def moved(self, pair: Pair, change: np.ndarray) -> Pair:
        body, skeleton = self.body, self.body.skeleton
        moments = np.empty_like(pair.moments)
        sum_by_value = np.eye(len(self._table))[self.value_of]
        for cells, _ in body.chunks(4 * len(self.value_of), ghosts=True):
            outward = (change[self.dofs[cells]].take(self.unknown_of, axis=1) * self.coefficients(cells)) @ sum_by_value
            slots = body.slots[cells]
            moments[slots] = outward.reshape(*slots.shape, -1) * skeleton.signs[cells][:, :, None, None]
        skeleton.facets.share(moments.reshape(-1, body.dim * body.components))
        return replace(pair, moments=pair.moments + moments)

    def _terms(self, cells: Cells) -> list[Terms]:
        body, fans, dim = self.body, self._fans, self.body.dim
        # Whether the facet lies ahead of the cell or behind it, on the way round the hub.
        turns = np.sign(body.skeleton.determinants[cells, None]) * fans.parity * (1 - 2 * self._is_reversed(cells))
        forces = np.broadcast_to(turns[:, :, None, None], (*turns.shape, dim - 1, body.components))
        if body.symmetric:
            at_ends = self._of_hub[fans.hub, :-1].reshape(-1, dim - 1, dim)
            return [(fans.slots[:, :-1, None], at_ends, forces), self._couples(cells), self._pulls(cells)]
        return [(fans.slots[:, :-1, None], self._of_hub[fans.hub, None], forces), self._differences(cells)]

    def _is_reversed(self, cells: Cells) -> np.ndarray:
        """[cell, fan]: whether the cell lists the hub's ends against the order that all cells agree on."""
        order = self.body.skeleton.corner_order[cells].reshape(-1, self.body.dim * (self.body.dim + 1))
        return order[:, self._fans.slots[:, 0]] > order[:, self._fans.slots[:, -2]]

    def _couples(self, cells: Cells) -> Terms:
        """A push on the corner off the hub, and the opposite one on that corner's foot on the hub."""
        skeleton, fans = self.body.skeleton, self._fans
        first, last, far = (skeleton.corners[cells].take(fans.corners[:, k], axis=1) for k in (0, -2, -1))
        arm, shares = far - first, np.ones((*far.shape[:2], self.body.dim))
        shares[..., 0] = -1
        if self.body.dim == 3:
            along = last - first
            foot = _dot(arm, along) / _dot(along, along)
            arm -= foot[..., None] * along
            shares[..., 0], shares[..., 1] = foot - 1, -foot
        inward = skeleton.gradients[cells].take(fans.facet, axis=1)
        pushes = inward * (skeleton.extent / np.sqrt(_dot(arm, arm) * _dot(inward, inward)))[..., None]
        return fans.slots[..., None], self._of_hub[fans.hub, -1, None, None], np.einsum("cfk,cfi->cfki", shares, pushes)

    def _pulls(self, cells: Cells) -> Terms:
        skeleton, dim = self.body.skeleton, self.body.dim
        slots = np.arange(dim + 1)[:, None, None] * dim + edge_corners(dim - 1)
        ends, corners = facet_corners(dim).ravel()[slots], skeleton.corners[cells]
        spans = corners.take(ends[..., ::-1], axis=1) - corners.take(ends, axis=1)
        spans *= (skeleton.signs[cells] / skeleton.extent)[:, :, None, None, None]
        return slots[..., None], self._of_facet[:, :, None, None], spans

    def _differences(self, cells: Cells) -> Terms:
        skeleton, dim, components = self.body.skeleton, self.body.dim, self.body.components
        differences = np.vstack([np.eye(dim - 1), -np.ones(dim - 1)])[skeleton.corner_order[cells]]
        differences *= skeleton.signs[cells][:, :, None, None]
        slots = np.arange(dim * (dim + 1)).reshape(-1, dim, 1, 1)
        values = np.broadcast_to(differences[..., None], (*differences.shape, components))
        return slots, self._of_facet.reshape(-1, 1, dim - 1, components), values

    def _number(self) -> np.ndarray:
        body, (hubs, hub_width), (facets, facet_width) = self.body, *self.blocks
        on_hub, on_facet = np.arange(hub_width, dtype=np.int32), np.arange(facet_width, dtype=np.int32)
        if body.symmetric and body.dim == 3:
            on_hub = np.where(self._is_reversed(slice(None))[:, ::2, None], on_hub[[3, 4, 5, 0, 1, 2, 6]], on_hub)
            on_facet = body.skeleton.corner_order
        of_hubs = hubs.of_cell[:, :, None] * hub_width + on_hub
        of_facets = hubs.count * hub_width + facets.of_cell[:, :, None] * facet_width + on_facet
        return np.hstack([of_hubs.reshape(-1, self._of_hub.size), of_facets.reshape(-1, self._of_facet.size)])

    def _find_free(self) -> np.ndarray:
        body, skeleton = self.body, self.body.skeleton
        is_free = np.ones(sum(entities.count * width for entities, width in self.blocks), dtype=bool)
        loaded = ~body.rim.fixed.all(axis=1)
        cells, sides, fixed = body.rim.cells[loaded], body.rim.sides[loaded], body.rim.fixed[loaded]
        slot_of_term, component_of_term = np.divmod(self.value_of, body.components)
        is_given = (slot_of_term // body.dim == sides[:, None]) & ~fixed[:, component_of_term]
        squares = self.coefficients(cells) ** 2
        changes_flux = (squares * is_given) @ self.sum_by_unknown > 1e-18 * (squares @ self.sum_by_unknown)
        is_free[self.dofs[cells][changes_flux]] = False
        if body.symmetric and body.dim == 3:
            # A pull along the hub is the sum of its facets' pulls, so one of the forces at its ends is spare.
            ends = skeleton.corners[:, edge_corners(3).T]
            spare = self.hubs.of_cell * self._of_hub.shape[1] + np.abs(ends[:, 0] - ends[:, 1]).argmax(axis=2)
            is_free[spare] = False
        return is_free


class _Fans:
    """A cell's pairs of a `hub` and a `facet` through it, hub by hub. The facet's `corners` on the hub come first."""

    def __init__(self, dim: int) -> None:
        hubs = np.arange(3)[:, None] if dim == 2 else edge_corners(3)
        self.hub, self.facet = np.nonzero((hubs[:, :, None] != np.arange(dim + 1)).all(axis=1))
        far = dim * (dim + 1) // 2 - hubs[self.hub].sum(axis=1) - self.facet
        self.corners = np.column_stack([hubs[self.hub], far])
        self.slots = self.facet[:, None] * dim + self.corners - (self.corners > self.facet[:, None])
        self.parity = np.rint(np.linalg.det(np.eye(dim + 1)[np.column_stack([self.corners, self.facet])]))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("cfi,cfi->cf", first, second)
