"""What a problem may leave undetermined: the rigid motions of a body, and the constant in its pressure.

The first use of each cached property is collective.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hypercircle.discretisation.boundary_conditions import BoundaryConditions
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import corner_sum, moments_of
from hypercircle.mesh.spanning_forest import DualSpanningForest
from hypercircle.runtime.parallel import global_sum

# A rigid motion is free if the supports hold it with less than this share of their hold on another: see `FreeMotions`.
# A first mesh with a share anywhere near it is refused, so refinement cannot change which motions are free.
NO_HOLD = 1e-16


class RigidMotions:
    """The fields without strain: the translations and, if strains are `symmetric`, the rotations."""

    def __init__(self, domain: Domain, boundary: BoundaryConditions, symmetric: bool) -> None:
        self._domain, self._boundary = domain, boundary
        self._planes = ([(0, 1)] if domain.dim == 2 else [(1, 2), (2, 0), (0, 1)]) if symmetric else []
        self.count = boundary.dirichlet.shape[1] + len(self._planes)

    def modes(self, offsets: np.ndarray) -> np.ndarray:
        """[..., component, mode], with the rotations about offset zero."""
        components = self._boundary.dirichlet.shape[1]
        modes = np.zeros((*offsets.shape[:-1], components, components + len(self._planes)))
        modes[..., :components] = np.eye(components)
        for mode, (first, second) in enumerate(self._planes, start=components):
            modes[..., first, mode], modes[..., second, mode] = -offsets[..., second], offsets[..., first]
        return modes

    def at(self, points: np.ndarray) -> np.ndarray:
        """The `modes` about the domain's centre, with lengths in its extent."""
        geometry = self._domain.geometry
        return self.modes((points - geometry.centre) / geometry.extent)

    def resultants_of(self, points: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """[cell, mode]: the work on the modes of `forces[cell, k]` at `points[cell, k]`."""
        geometry, force = self._domain.geometry, corner_sum(forces)
        if not self._planes:
            return force
        # About the centroid first: the forces are large and cancel, while their sum is small.
        centroids = geometry.centroids[: len(points)]
        moment = corner_sum(cross(points - centroids[:, None], forces)) + cross(centroids - geometry.centre, force)
        return np.column_stack([force, moment / geometry.extent])


class FreeMotions:
    """The rigid motions of each connected part that its supports do not resist. Making one is collective.

    A motion m is given by its amplitudes of the rigid modes. Its *hold* is the sum of |S| |P m|^2 over the corners of
    the exterior facets S, where P projects onto the directions that values and springs support.
    """

    def __init__(self, domain: Domain, boundary: BoundaryConditions, motions: RigidMotions) -> None:
        self._domain, self._motions = domain, motions
        forest = domain.forest
        resisted = boundary.supported[:, None] @ motions.at(boundary.points)
        gram = forest.sum_by_part(np.einsum("b,bkim,bkin->bmn", boundary.areas, resisted, resisted), boundary.cells)
        # [part, mode, axis]: orthonormal motions, from the least held to the most.
        self.axes = np.linalg.eigh(gram)[1]
        # The small eigenvalues are lost in the round-off of the matrix's sums, so each axis is measured anew.
        of_axes = resisted @ self.axes[forest.part[boundary.cells], None]
        holds = forest.sum_by_part(np.einsum("b,bkia,bkia->ba", boundary.areas, of_axes, of_axes), boundary.cells)
        strongest = holds.max(axis=1, keepdims=True)
        self.holds = holds / np.where(strongest > 0, strongest, 1)  # [part, axis], as shares of the strongest
        is_free = self.holds < NO_HOLD
        self.projectors = (self.axes * is_free[:, None]) @ self.axes.swapaxes(1, 2)  # [part, mode, mode]
        self.loose_parts = np.flatnonzero(is_free.any(axis=1))
        self.is_floating = is_free.all(axis=1)  # for each part, whether nothing holds it at all

    @property
    def exist(self) -> bool:
        return len(self.loose_parts) > 0

    def by_loose_part(self, parts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each of these `parts` that has a free motion, with its places among them. It is not collective."""
        return ((part, np.flatnonzero(parts == part)) for part in np.intersect1d(self.loose_parts, parts))

    def free_part(self, resultants: np.ndarray) -> np.ndarray:
        """Of `resultants[part, mode]`: the work on the free motions. It is not collective."""
        return np.einsum("pmn,pn->pm", self.projectors, resultants)

    def amplitudes(self, gram: np.ndarray, resultants: np.ndarray) -> np.ndarray:
        """[part, mode] of a field's projection onto the free motions. It is not collective.

        `gram[part]` holds the modes' inner products with each other, and `resultants[part]` those with the field.
        """
        loose, amplitudes = self.loose_parts, np.zeros_like(resultants)
        free, gram = self.projectors[loose], gram[loose]
        # Any definite block on the held motions makes the matrix regular, and leaves the free ones as they are.
        regular = free @ gram @ free + (np.eye(self._motions.count) - free) * np.einsum("pmm->p", gram)[:, None, None]
        amplitudes[loose] = (free @ np.linalg.solve(regular, free @ resultants[loose, :, None]))[..., 0]
        return amplitudes

    def without_motion(self, corner_values: np.ndarray) -> np.ndarray:
        """A linear field `corner_values[cell, vertex, component]` less its L2 projection onto these. Collective."""
        geometry = self._domain.geometry
        forest = self._domain.forest
        modes = self._motions.at(geometry.corners)
        moments = moments_of(modes, geometry.volumes)
        gram = forest.sum_by_part(np.einsum("cvim,cvin->cmn", moments, modes))
        resultants = forest.sum_by_part(np.einsum("cvim,cvi->cm", moments, corner_values))
        return corner_values - np.einsum("cvim,cm->cvi", modes, self.amplitudes(gram, resultants)[forest.part])

    def without_work(self, points: np.ndarray, parts: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """The nearest `forces[point, component]` that do no work on a free motion. Collective.

        No solve can remove the work that round-off leaves in a residual. Each point is on one rank.
        """
        comm, forces = self._domain.comm, forces.copy()
        groups = [(part, rows, self._motions.at(points[rows])) for part, rows in self.by_loose_part(parts)]
        gram = np.zeros_like(self.projectors)
        for part, _, modes in groups:
            gram[part] = np.tensordot(modes, modes, ((0, 1), (0, 1)))
        gram = global_sum(comm, gram)
        for _ in range(2):  # the first pass leaves round-off of its own, which may be all that there is
            work = np.zeros(gram.shape[:2])
            for part, rows, modes in groups:
                work[part] = np.tensordot(forces[rows], modes)
            amplitudes = self.amplitudes(gram, global_sum(comm, work))
            for part, rows, modes in groups:
                forces[rows] -= modes @ amplitudes[part]
        return forces


class PressureModes:
    """The connected parts of the cells that have a pressure, and whether volume can leave each."""

    def __init__(
        self,
        domain: Domain,
        boundary: BoundaryConditions,
        has_pressure: np.ndarray,
        softness: np.ndarray,
        everywhere: bool,
    ) -> None:
        self._domain, self._boundary = domain, boundary
        self._has_pressure, self._softness, self._everywhere = has_pressure, softness, everywhere

    @cached_property
    def forest(self) -> DualSpanningForest:
        domain = self._domain
        if self._everywhere:
            return domain.forest
        return DualSpanningForest(domain.topology, domain.geometry, self._has_pressure)

    @cached_property
    def outlets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells, sides and sizes of the facets through which volume can leave the parts."""
        facets, inside = self._domain.topology.facets, self._has_pressure[:, None]
        shares = (facets.sum_over_cells(np.broadcast_to(inside, facets.of_cell.shape)) == 1).astype(float)
        shares[self._boundary.facets] *= self._boundary.openings**2
        cells, sides = np.nonzero((shares > 0)[facets.of_cell] & inside)
        return cells, sides, shares[facets.of_cell[cells, sides]] * self._domain.geometry.areas[cells, sides]

    @cached_property
    def outlet_sizes(self) -> np.ndarray:
        """For each part. One with size zero is *closed*."""
        cells, _, sizes = self.outlets
        return self.forest.sum_by_part(sizes, cells)

    @cached_property
    def sealed(self) -> np.ndarray:
        """For each part, whether it is closed and incompressible. Its pressure has mean zero."""
        return (self.outlet_sizes == 0) & (self.forest.sum_by_part(self._softness) == 0)

    def on_cells(self, by_part: np.ndarray) -> np.ndarray:
        """Each part's number on its cells, and zero on the other cells."""
        return np.append(by_part, 0)[self.forest.part]

    def mean_where_sealed(self, integrals: np.ndarray, volumes: np.ndarray | None = None) -> np.ndarray:
        """On each cell of a sealed part, the mean over that part of a field with these cell integrals. Collective.

        The `volumes` are the chord cells', unless others are given.
        """
        sizes = self.forest.sum_by_part(self._domain.geometry.volumes if volumes is None else volumes)
        return self.on_cells(self.sealed * self.forest.sum_by_part(integrals) / sizes)

    def level(self, pressure: np.ndarray, excess: np.ndarray, volumes: np.ndarray) -> None:
        """Set the constant in each closed part, which a Krylov method hardly sees, from the cells' excess.

        Collective.
        """
        yields = (self.outlet_sizes == 0) & ~self.sealed
        compliance = np.where(yields, self.forest.sum_by_part(volumes * self._softness), 1)
        pressure -= self.on_cells(yields * self.forest.sum_by_part(excess) / compliance)
        pressure -= self.mean_where_sealed(volumes * pressure, volumes)


def cross(arms: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The moment, which in the plane has one component."""
    if arms.shape[-1] == 3:
        return np.cross(arms, forces)
    return arms[..., :1] * forces[..., 1:] - arms[..., 1:] * forces[..., :1]
