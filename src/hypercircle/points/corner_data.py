"""The materials, supports and loads at corners, in each corner's own frame.

Arrays run over [corner, sector] or over [corner, first or last face]. A gradient or a stress is flat: (component,
axis).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hypercircle.discretisation.conducted import expansions, temperatures_at
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.model.materials import Material
from hypercircle.model.problem_data import ProblemData, Term, sampled_sum
from hypercircle.points.corners import Corners
from hypercircle.points.wedges import Wedge, polar_axes, rotations

# Loads count as they are so far from the corner: this share of its coordinates and the extent, and beyond the distance
# of its master maps from the true shape by this factor.
NEAREST, BEYOND_DEVIATION = 1e-9, 10.0


@dataclass(frozen=True)
class CornerLoads:
    strains: np.ndarray  # in the sectors, which cause no stress
    F: np.ndarray
    tractions: np.ndarray  # on the faces: g, plus the springs' pull towards their ambient values
    values: np.ndarray
    slopes: np.ndarray  # [corner, face, component, along the ray or the edge] of the values


class CornerData:
    """An interior corner has no faces, so its `supports` and `springs` are empty."""

    def __init__(
        self, discretisation: Discretisation, source: ProblemData, corners: Corners, conducted: np.ndarray | None = None
    ) -> None:
        self._conducted = conducted
        self.corners, self.discretisation, self._source = corners, discretisation, source
        self.dim, self.components = discretisation.dim, discretisation.components
        self._faces = corners.faces[:, :0] if corners.is_interior else corners.faces
        self._outer_rays = [0, -1][: self._faces.shape[1]]

        frames = corners.frames
        # [corner, own component, the mesh's], and the same for the entries of a gradient
        self.turn = frames if self.components > 1 else np.ones((len(corners), 1, 1))
        entries = self.components * self.dim
        self.turn_gradient = np.einsum("nij,nab->niajb", self.turn, frames).reshape(-1, entries, entries)

        materials = discretisation.materials
        laws = materials.of_cell[corners.cells]
        self.moduli = materials.moduli[corners.cells]
        # These three are in units of the sector's modulus, as a `Wedge` has them.
        self.softnesses = np.where(materials.has_pressure, materials.softness * materials.moduli, np.inf)[corners.cells]
        self.stiffnesses = self._turned(np.array([law.stiffness / law.modulus for law in materials.laws])[laws])
        self.compliances = self._turned(np.array([_compliance(law) for law in materials.laws])[laws])

        self._rays, self._normals = self._meshed_faces()
        self._turn_on_faces = self._turns_on_faces()
        self._springs = self._spring_matrices()
        self.supports = self._turned_on_faces(discretisation.boundary.projectors[self._faces])
        self.springs = self._turned_on_faces(self._springs)

    def wedge(self, corner: int) -> Wedge:
        supports = None if self.corners.is_interior else self.supports[corner]
        materials = self.moduli[corner], self.stiffnesses[corner], self.softnesses[corner]
        return Wedge(self.corners.angles[corner], *materials, supports, self.components)

    def loads(self, remoteness: float = 1.0) -> CornerLoads:
        """As seen from each sector and face, at this multiple of the least distance from the corner."""
        corners, source, components = self.corners, self._source, self.components
        entries, distances = components * self.dim, remoteness * self._least_distances()[:, None, None]

        bisectors = polar_axes((corners.angles[:, 1:] + corners.angles[:, :-1]) / 2, self.dim)[0] @ corners.frames
        inside = corners.places[:, None] + distances * bisectors
        cell_labels = self.discretisation.domain.cell_labels[corners.cells]

        def in_sectors(terms: Sequence[Term]) -> np.ndarray:
            return np.matvec(self.turn_gradient[:, None], sampled_sum(terms, cell_labels, inside, entries))

        on_faces = corners.places[:, None] + distances * self._rays
        labels = self.discretisation.boundary.labels[self._faces]
        tractions = sampled_sum(source.fluxes, labels, on_faces, components)
        if source.pressures:
            tractions -= sampled_sum(source.pressures, labels, on_faces, 1) * self._normals
        tractions += np.matvec(self._springs, sampled_sum(source.ambients, labels, on_faces, components))

        values = sampled_sum(source.values, labels, on_faces, components)
        gradient_terms = [Term(term.labels, term.datum.gradient()) for term in source.values]
        gradients = sampled_sum(gradient_terms, labels, on_faces, entries).reshape(*values.shape, self.dim)
        edges = np.broadcast_to(corners.frames[:, None, -1], self._rays.shape)
        directions = np.stack([self._rays, edges][: self.dim - 1], axis=-1)
        return CornerLoads(
            strains=in_sectors(source.strains) + self._conducted_strains,
            F=in_sectors(source.F),
            tractions=np.matvec(self._turn_on_faces, tractions),
            values=np.matvec(self._turn_on_faces, values),
            slopes=self._turn_on_faces @ gradients @ directions,
        )

    @cached_property
    def _conducted_strains(self) -> np.ndarray | float:
        """In each sector, at the corner itself."""
        if self._conducted is None:
            return 0.0
        cells = self.corners.cells
        places = np.repeat(self.corners.places, cells.shape[1], axis=0)
        temperatures = temperatures_at(self.discretisation, self._conducted, cells.ravel(), places)
        strains = temperatures.reshape(*cells.shape, 1) * expansions(self.discretisation)[cells]
        return np.matvec(self.turn_gradient[:, None], strains)

    def _least_distances(self) -> np.ndarray:
        discretisation, curved = self.discretisation, self.discretisation.domain.curved
        deviations = np.zeros(discretisation.cell_count)
        if curved is not None:
            deviations[curved.cells] = curved.deviations
        sizes = discretisation.geometry.extent + np.abs(self.corners.places).max(axis=1)
        return NEAREST * sizes + BEYOND_DEVIATION * deviations[self.corners.cells].max(axis=1)

    def _meshed_faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The faces' rays and outward normals, as [corner, face, the mesh's axis]."""
        rays, across = polar_axes(self.corners.meshed_angles[:, self._outer_rays], self.dim)
        outwards = np.array([[-1.0], [1.0]])[: len(self._outer_rays)]
        return rays @ self.corners.frames, outwards * across @ self.corners.frames

    def _turns_on_faces(self) -> np.ndarray:
        """[corner, face, own component, the mesh's]. A face takes its data along as it is turned to its true angle."""
        corrections = (self.corners.angles - self.corners.meshed_angles)[:, self._outer_rays]
        return rotations(corrections, self.components) @ self.turn[:, None]

    def _spring_matrices(self) -> np.ndarray:
        matrices = self.discretisation.boundary.spring_matrices(
            self._faces.ravel(), self._normals.reshape(-1, 1, self.dim)
        )
        return matrices.reshape(*self._faces.shape, self.components, self.components)

    def _turned(self, laws: np.ndarray) -> np.ndarray:
        return self.turn_gradient[:, None] @ laws @ self.turn_gradient[:, None].mT

    def _turned_on_faces(self, matrices: np.ndarray) -> np.ndarray:
        return self._turn_on_faces @ matrices @ self._turn_on_faces.mT


def _compliance(material: Material) -> np.ndarray:
    return material.modulus * material.root_compliance @ material.root_compliance.T
