"""The exterior facets of a mesh, and how the solution is held on them."""

from functools import cached_property

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.mesh.topology import facet_corners
from hypercircle.model.problem_data import Supports

# An exterior facet whose normal has a smaller free part than this lets nothing through.
LEAST_OPENING = 1e-9
# The same on a curved facet, whose normal is only near the true one.
LEAST_CURVED_OPENING = 0.05


class ExteriorFacets:
    """Those of the owned and ghost cells: facet `sides[k]` of cell `cells[k]` is `facets[k]`."""

    def __init__(self, domain: Domain) -> None:
        topology, geometry = domain.topology, domain.geometry
        self.cells, self.sides = where = np.nonzero(topology.on_boundary)
        self.facets, self.labels = topology.facets.of_cell[where], domain.facet_labels[where]
        self.areas, self.normals = geometry.areas[where], geometry.normals(*where)
        self.points = geometry.facet_points(*where)
        self.owned = self.cells < topology.cells.owned
        self.vertices = topology.vertices.of_cell[self.cells[:, None], facet_corners(domain.dim)[self.sides]]
        self.facet_dofs = self.facets[:, None] * domain.dim + topology.corner_order[where]


class BoundaryConditions(ExteriorFacets):
    """On each facet, `projectors` give the prescribed part of u, and springs may act on the rest.

    `dirichlet[facet, component]` says which components have a value. A roller's normal is not among them.
    """

    def __init__(self, domain: Domain, components: int, supports: Supports) -> None:
        super().__init__(domain)
        self._domain = domain
        self.has_springs = bool(supports.springs)
        self.dirichlet = np.zeros((len(self.cells), components), dtype=bool)
        for labels, is_prescribed in supports.values:
            self.dirichlet[np.isin(self.labels, list(labels))] = is_prescribed
        self._is_roller = np.isin(self.labels, list(supports.rollers))
        self._along_axes, self.along_normal = np.zeros(self.dirichlet.shape), np.zeros(len(self.cells))
        for spring in supports.springs:
            rows = np.isin(self.labels, list(spring.labels))
            self._along_axes[rows], self.along_normal[rows] = spring.along_axes, spring.along_normal
        self.sprung = np.flatnonzero(self._along_axes.any(axis=1) | (self.along_normal > 0))

    @cached_property
    def projectors(self) -> np.ndarray:
        """[facet, component, component]"""
        projectors = self.dirichlet[:, :, None] * np.eye(self.dirichlet.shape[1])
        if self._is_roller.any():
            normals = self.normals[self._is_roller]
            projectors[self._is_roller] = normals[:, :, None] * normals[:, None]
        return projectors

    @property
    def free_projectors(self) -> np.ndarray:
        """[facet, component, component]: onto the rest."""
        return np.eye(self.dirichlet.shape[1]) - self.projectors

    @property
    def has_free_part(self) -> np.ndarray:
        """For each facet. A projector's trace is its rank."""
        return np.rint(np.einsum("bii->b", self.free_projectors)) > 0

    def spring_matrices(self, rows: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """K[facet, point, component, component] on these facets, whose unit `normals[facet, point]` may vary."""
        matrices = self._along_axes[rows, None, :, None] * np.eye(self.dirichlet.shape[1])
        if self.dirichlet.shape[1] == 1:
            return matrices
        return matrices + self.along_normal[rows, None, None, None] * normals[..., None] * normals[..., None, :]

    @cached_property
    def supported(self) -> np.ndarray:
        """[facet, component, component]: projectors onto the tractions that values and springs can take."""
        supported, rows, identity = self.projectors.copy(), self.sprung, np.eye(self.dirichlet.shape[1])
        # By the springs' directions alone, since their sizes may differ by any factor.
        spans = (self._along_axes[rows, :, None] > 0) * identity
        if len(identity) > 1:
            spans = (
                spans
                + (self.along_normal[rows, None, None] > 0) * self.normals[rows, :, None] * self.normals[rows, None]
            )
        supported[rows] = spans @ np.linalg.pinv(spans, 1e-13, hermitian=True)
        return supported

    @cached_property
    def is_curved(self) -> np.ndarray:
        simplices = facet_simplices(self._domain, self.cells, self.sides)
        if simplices.offsets is None:
            return np.zeros(len(self.cells), dtype=bool)
        # A plane face with a curved rim has curved cells too, but one normal.
        heights = np.abs(simplices.offsets @ self.normals[:, :, None]).max(axis=(1, 2))
        return heights > 1e-10 * self._domain.geometry.diameters[self.cells] + 1e-14 * np.abs(self.points).max(
            axis=(1, 2)
        )

    @cached_property
    def has_turning_springs(self) -> np.ndarray:
        """Whether a facet's K has a null space that turns with its normal, which no polynomial traction avoids.

        A spring along an axis that is lost in the round-off of the normal one counts as such.
        """
        is_lost = (self._along_axes <= 1e-10 * self.along_normal[:, None]) & (self.along_normal[:, None] > 0)
        return (is_lost & (self.is_curved[:, None] | (self._along_axes > 0))).any(axis=1)

    @cached_property
    def openings(self) -> np.ndarray:
        """The `free_normals`, where they are large enough to let volume through."""
        least = np.where(self.is_curved, LEAST_CURVED_OPENING, LEAST_OPENING)
        return np.where(self.free_normals > least, self.free_normals, 0.0)

    @cached_property
    def free_normals(self) -> np.ndarray:
        """The length of the free part of each facet's normal."""
        normals, curved = self.normals.copy(), np.flatnonzero(self.is_curved)
        if len(curved):
            points, weights = quadrature(self._domain.dim - 1, 10)
            means = weights @ facet_simplices(self._domain, self.cells[curved], self.sides[curved]).area_normals(points)
            normals[curved] = means / np.linalg.norm(means, axis=1, keepdims=True)
        return np.asarray(np.linalg.norm(self.free_part(normals), axis=1))

    @property
    def held_normals(self) -> np.ndarray:
        """[facet, axis]: the part of each normal in which the value is prescribed."""
        return self.normals - self.free_part(self.normals)

    def free_part(self, vectors: np.ndarray) -> np.ndarray:
        """Of `vectors[facet, axis]`."""
        return vectors - np.einsum("bij,bj->bi", self.projectors, vectors)
