"""Minimising the gap over tau, by changes of the tractions that leave every cell in balance.

A star is the set of cells round a *ridge*: a vertex in 2D and an edge in 3D. A *circulation* passes one force or couple
through all facets round a ridge, so that it leaves each cell as it came in. Without symmetry it is the curl of a
potential there (Hiptmair 1997). A facet's own unknowns are its tractions without any resultant.
"""

import math
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.discretisation import Cells
from hypercircle.fem.mappings import times
from hypercircle.mesh.topology import edge_corners, facet_corners
from hypercircle.methods.crouzeix_raviart.primal_minimisation import Minimisation, unit_fields
from hypercircle.methods.crouzeix_raviart.stresses import Stresses
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns
from hypercircle.model.materials import Material
from hypercircle.pair.spaces import Batch

# So many terms' coefficients stay in the processor's cache.
VALUES_AT_ONCE = 75_000
# An unknown with a smaller share of its squared coefficients in the given tractions leaves those alone.
SQUARED_ROUND_OFF = 1e-18
# An edge's unknowns are the forces at its two ends, and then its couple. This is their order from the other end.
ENDS_SWAPPED = [3, 4, 5, 0, 1, 2, 6]
# Arrays that broadcast together: a facet dof of the cell, an unknown, and coefficients [cell, ..., component].
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class DualMinimisation(Minimisation):
    """The nodes are the cell's facet dofs, and their vectors the outward tractions' moments.

    Where stresses are symmetric, a ridge has a force at each of its ends and a couple about itself, and a facet has a
    pull along each of its edges. Otherwise a ridge has one force, and a facet the differences between its dofs.
    """

    def __init__(self, stresses: Stresses) -> None:
        self.spaces = stresses.spaces
        self.discretisation = discretisation = stresses.discretisation
        topology, geometry, dim = discretisation.topology, discretisation.geometry, discretisation.dim
        components = discretisation.components
        self.stars = topology.vertices if dim == 2 else topology.edges
        self._fans = _Fans(dim)
        self.unit = geometry.extent ** (2 - dim) / discretisation.materials.laws[0].modulus
        tractions = dim * (dim + 1) * components
        self._table = stresses.basis().modes[:tractions].reshape(tractions, -1)
        widths = (
            (dim * (dim - 1) + 1, dim * (dim - 1) // 2)
            if discretisation.symmetric
            else (components, (dim - 1) * components)
        )
        self.blocks = list(zip((self.stars, topology.facets), widths, strict=True))
        of_stars, of_facets = (np.arange(entities.of_cell.shape[1] * width) for entities, width in self.blocks)
        self._of_star = of_stars.reshape(-1, widths[0])
        self._of_facet = len(of_stars) + of_facets.reshape(-1, widths[1])
        facets_of_star = self._fans.facet.reshape(-1, 2)
        self.near = np.column_stack([self._of_star, self._of_facet[facets_of_star].reshape(len(facets_of_star), -1)])

        patterns = [
            [np.broadcast_to(indices, values.shape[1:]) for indices in (facet_dofs, unknowns)]
            for facet_dofs, unknowns, values in self._terms(slice(0))
        ]
        self.value_of = np.concatenate(
            [(facet_dofs * components + np.arange(components)).ravel() for facet_dofs, _ in patterns]
        )
        self.unknown_of = np.concatenate([unknowns.ravel() for _, unknowns in patterns])
        self.dofs = self._number()
        self.is_free = self._find_free()

    def coefficients(self, cells: Cells) -> np.ndarray:
        return np.hstack(
            [values.reshape(len(values), math.prod(values.shape[1:])) for *_, values in self._terms(cells)]
        )

    def table(self, material: Material) -> np.ndarray:
        return self._table

    def weights(self, batch: Batch, penalised: bool) -> np.ndarray:
        return times(batch.mapping.affine().stress(unit_fields(batch)), batch.material.root_compliance)

    def moved(self, pair: PairUnknowns, change: np.ndarray) -> PairUnknowns:
        discretisation, topology = self.discretisation, self.discretisation.topology
        moments = np.empty_like(pair.moments)
        sum_by_value = np.eye(len(self._table))[self.value_of]
        step = VALUES_AT_ONCE // len(self.value_of)
        for start in range(0, discretisation.cell_count, step):
            cells = slice(start, start + step)
            outward = (change[self.dofs[cells]].take(self.unknown_of, axis=1) * self.coefficients(cells)) @ sum_by_value
            facet_dofs = discretisation.topology.facet_dofs[cells]
            moments[facet_dofs] = outward.reshape(*facet_dofs.shape, -1) * topology.signs[cells][:, :, None, None]
        topology.facets.share(moments.reshape(-1, discretisation.dim * discretisation.components))
        return replace(pair, moments=pair.moments + moments)

    def _terms(self, cells: Cells) -> list[Terms]:
        discretisation, fans, dim = self.discretisation, self._fans, self.discretisation.dim
        # Whether the facet lies ahead of the cell or behind it, on the way round the ridge.
        turns = (
            np.sign(discretisation.geometry.determinants[cells, None])
            * fans.parity
            * (1 - 2 * self._is_reversed(cells))
        )
        forces = np.broadcast_to(turns[:, :, None, None], (*turns.shape, dim - 1, discretisation.components))
        if discretisation.symmetric:
            at_ends = self._of_star[fans.star, :-1].reshape(-1, dim - 1, dim)
            return [(fans.facet_dofs[:, :-1, None], at_ends, forces), self._couples(cells), self._pulls(cells)]
        return [(fans.facet_dofs[:, :-1, None], self._of_star[fans.star, None], forces), self._differences(cells)]

    def _is_reversed(self, cells: Cells) -> np.ndarray:
        """[cell, fan]: whether the cell lists the ridge's ends against the order that all cells agree on."""
        order = self.discretisation.topology.corner_order[cells].reshape(
            -1, self.discretisation.dim * (self.discretisation.dim + 1)
        )
        return order[:, self._fans.facet_dofs[:, 0]] > order[:, self._fans.facet_dofs[:, -2]]

    def _couples(self, cells: Cells) -> Terms:
        """A push on the corner off the ridge, and the opposite one on that corner's foot on the ridge."""
        geometry, fans = self.discretisation.geometry, self._fans
        first, last, far = (geometry.corners[cells].take(fans.corners[:, k], axis=1) for k in (0, -2, -1))
        arm, shares = far - first, np.ones((*far.shape[:2], self.discretisation.dim))
        shares[..., 0] = -1
        if self.discretisation.dim == 3:
            along = last - first
            foot = _dot(arm, along) / _dot(along, along)
            arm -= foot[..., None] * along
            shares[..., 0], shares[..., 1] = foot - 1, -foot
        inward = geometry.gradients[cells].take(fans.facet, axis=1)
        pushes = inward * (geometry.extent / np.sqrt(_dot(arm, arm) * _dot(inward, inward)))[..., None]
        return (
            fans.facet_dofs[..., None],
            self._of_star[fans.star, -1, None, None],
            np.einsum("cfk,cfi->cfki", shares, pushes),
        )

    def _pulls(self, cells: Cells) -> Terms:
        topology, geometry, dim = self.discretisation.topology, self.discretisation.geometry, self.discretisation.dim
        facet_dofs = np.arange(dim + 1)[:, None, None] * dim + edge_corners(dim - 1)
        ends, corners = facet_corners(dim).ravel()[facet_dofs], geometry.corners[cells]
        spans = corners.take(ends[..., ::-1], axis=1) - corners.take(ends, axis=1)
        spans *= (topology.signs[cells] / geometry.extent)[:, :, None, None, None]
        return facet_dofs[..., None], self._of_facet[:, :, None, None], spans

    def _differences(self, cells: Cells) -> Terms:
        topology, dim = self.discretisation.topology, self.discretisation.dim
        components = self.discretisation.components
        differences = np.vstack([np.eye(dim - 1), -np.ones(dim - 1)])[topology.corner_order[cells]]
        differences *= topology.signs[cells][:, :, None, None]
        facet_dofs = np.arange(dim * (dim + 1)).reshape(-1, dim, 1, 1)
        values = np.broadcast_to(differences[..., None], (*differences.shape, components))
        return facet_dofs, self._of_facet.reshape(-1, 1, dim - 1, components), values

    def _number(self) -> np.ndarray:
        discretisation, (stars, star_width), (facets, facet_width) = self.discretisation, *self.blocks
        on_star, on_facet = np.arange(star_width, dtype=np.int32), np.arange(facet_width, dtype=np.int32)
        if discretisation.symmetric and discretisation.dim == 3:
            on_star = np.where(self._is_reversed(slice(None))[:, ::2, None], on_star[ENDS_SWAPPED], on_star)
            on_facet = discretisation.topology.corner_order
        of_stars = stars.of_cell[:, :, None] * star_width + on_star
        of_facets = stars.count * star_width + facets.of_cell[:, :, None] * facet_width + on_facet
        return np.hstack([of_stars.reshape(-1, self._of_star.size), of_facets.reshape(-1, self._of_facet.size)])

    def _find_free(self) -> np.ndarray:
        discretisation, geometry = self.discretisation, self.discretisation.geometry
        is_free = np.ones(sum(entities.count * width for entities, width in self.blocks), dtype=bool)
        loaded = ~discretisation.boundary.dirichlet.all(axis=1)
        cells, local_facets = discretisation.boundary.cells[loaded], discretisation.boundary.sides[loaded]
        dirichlet = discretisation.boundary.dirichlet[loaded]
        dof_of_term, component_of_term = np.divmod(self.value_of, discretisation.components)
        is_given = (dof_of_term // discretisation.dim == local_facets[:, None]) & ~dirichlet[:, component_of_term]
        squares = self.coefficients(cells) ** 2
        changes_flux = (squares * is_given) @ self.sum_by_unknown > SQUARED_ROUND_OFF * (squares @ self.sum_by_unknown)
        is_free[self.dofs[cells][changes_flux]] = False
        if discretisation.symmetric and discretisation.dim == 3:
            # A pull along the ridge is the sum of its facets' pulls, so one of the forces at its ends is spare.
            ends = geometry.corners[:, edge_corners(3).T]
            spare = self.stars.of_cell * self._of_star.shape[1] + np.abs(ends[:, 0] - ends[:, 1]).argmax(axis=2)
            is_free[spare] = False
        return is_free


class _Fans:
    """A cell's pairs of a `star` and a `facet` in it, star by star. The facet's `corners` on the ridge come first."""

    def __init__(self, dim: int) -> None:
        stars = np.arange(3)[:, None] if dim == 2 else edge_corners(3)
        self.star, self.facet = np.nonzero((stars[:, :, None] != np.arange(dim + 1)).all(axis=1))
        far = dim * (dim + 1) // 2 - stars[self.star].sum(axis=1) - self.facet
        self.corners = np.column_stack([stars[self.star], far])
        self.facet_dofs = self.facet[:, None] * dim + self.corners - (self.corners > self.facet[:, None])
        self.parity = np.rint(np.linalg.det(np.eye(dim + 1)[np.column_stack([self.corners, self.facet])]))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("cfi,cfi->cf", first, second)
