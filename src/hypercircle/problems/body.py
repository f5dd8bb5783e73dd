"""A problem without its loads, as arrays on one mesh: materials, supports, and the motions that cost no energy."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.forest import Forest
from hypercircle.mesh.skeleton import facet_corners
from hypercircle.problems.materials import Material
from hypercircle.problems.source import Term

Cells = slice | np.ndarray
VALUES_IN_A_CHUNK = 300_000
# A boundary facet whose normal has a smaller free part than this lets nothing through.
LEAST_OPENING = 1e-9


class Rim:
    """The boundary facets of the owned and ghost cells: facet `sides[k]` of cell `cells[k]` is `facets[k]`."""

    def __init__(self, domain: Domain, components: int, supports: Sequence[Term]) -> None:
        skeleton = domain.skeleton
        self.cells, self.sides = where = np.nonzero(skeleton.on_boundary)
        self.facets, self.labels = skeleton.facets.of_cell[where], domain.facet_labels[where]
        self.areas, self.normals, self.points = (
            skeleton.areas[where],
            skeleton.normals(*where),
            skeleton.facet_points(*where),
        )
        self.owned = self.cells < skeleton.cells.owned
        self.vertices = skeleton.vertices.of_cell[self.cells[:, None], facet_corners(domain.dim)[self.sides]]
        self.slots = self.facets[:, None] * domain.dim + skeleton.corner_order[where]
        self.fixed = np.zeros((len(self.cells), components), dtype=bool)
        for support in supports:
            self.fixed[support.covers(self.labels)] = support.fixed


class Body:
    """Making one is collective, and so is the first use of each cached property.

    A linear traction is stored as its moments against the facet's barycentric coordinates, one to a *slot*.
    """

    def __init__(
        self, domain: Domain, materials: Sequence[Material], material_of_cell: np.ndarray, rim: Rim, symmetric: bool
    ) -> None:
        self.domain, self.materials, self.material_of_cell = domain, materials, material_of_cell
        self.rim, self.symmetric = rim, symmetric
        self.skeleton, self.comm, self.dim = domain.skeleton, domain.comm, domain.dim
        self.components = rim.fixed.shape[1]
        self.has_pressure = any(material.stiff for material in materials)
        self.moduli, self.stiff, self.softness = map(self.by_cell, ("modulus", "stiff", "softness"))
        self.centre = (self.skeleton.lower + self.skeleton.upper) / 2

    def by_cell(self, attribute: str) -> np.ndarray:
        return np.array([getattr(material, attribute) for material in self.materials])[self.material_of_cell]

    def chunks(self, width: int, ghosts: bool = False) -> Iterator[tuple[Cells, Material]]:
        """Runs of cells of one material, so short that `width` values a cell stay in the processor's cache."""
        count = self.skeleton.cells.count if ghosts else self.skeleton.cells.owned
        step = max(64, VALUES_IN_A_CHUNK // width)
        for index, material in enumerate(self.materials):
            members = np.flatnonzero(self.material_of_cell[:count] == index)
            for start in range(0, len(members), step):
                run = members[start : start + step]
                yield (slice(run[0], run[-1] + 1) if run[-1] - run[0] < len(run) else run), material

    def rigid_modes(self, offsets: np.ndarray) -> np.ndarray:
        """[..., component, mode]: the translations and, if strains are symmetric, the rotations about offset zero."""
        planes = ([(0, 1)] if self.dim == 2 else [(1, 2), (2, 0), (0, 1)]) if self.symmetric else []
        modes = np.zeros((*offsets.shape[:-1], self.components, self.components + len(planes)))
        modes[..., : self.components] = np.eye(self.components)
        for mode, (first, second) in enumerate(planes, start=self.components):
            modes[..., first, mode], modes[..., second, mode] = -offsets[..., second], offsets[..., first]
        return modes

    @cached_property
    def slots(self) -> np.ndarray:
        """[cell, facet, corner of the facet]"""
        return self.skeleton.facets.of_cell[:, :, None] * self.dim + self.skeleton.corner_order

    @cached_property
    def fixed(self) -> np.ndarray:
        """[facet, component]: whether a value is prescribed."""
        fixed = np.zeros((self.skeleton.facets.count, self.components), dtype=bool)
        fixed[self.rim.facets] = self.rim.fixed
        return fixed

    @cached_property
    def support_modes(self) -> np.ndarray:
        """[rim facet, corner, component, mode]: the rigid modes on the fixed components, with lengths in extents."""
        offsets = (self.rim.points - self.centre) / self.skeleton.extent
        return self.rigid_modes(offsets) * self.rim.fixed[:, None, :, None]

    @cached_property
    def support_gram(self) -> np.ndarray:
        """[part, mode, mode], which is regular if the supports hold the part."""
        products = np.einsum("b,bkim,bkin->bmn", self.rim.areas, self.support_modes, self.support_modes)
        return self.domain.forest.sum_by_part(products, self.rim.cells)

    @property
    def floating(self) -> bool:
        """Whether no value is prescribed anywhere."""
        return not self.support_gram.any()

    @cached_property
    def stiff_forest(self) -> Forest:
        everywhere = all(material.stiff for material in self.materials)
        return self.domain.forest if everywhere else Forest(self.skeleton, self.stiff)

    @cached_property
    def openings(self) -> np.ndarray:
        """For each rim facet, the length of the free part of its normal."""
        lengths = np.linalg.norm(self.rim.normals * ~self.rim.fixed, axis=1)
        return np.where(lengths > LEAST_OPENING, lengths, 0.0)

    @cached_property
    def outlets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells, sides and sizes of the facets through which volume can leave the stiff cells."""
        skeleton, facets = self.skeleton, self.skeleton.facets
        stiff_sides = facets.sum_over_cells(np.broadcast_to(self.stiff[:, None], facets.of_cell.shape))
        shares = (stiff_sides == 1).astype(float)
        shares[self.rim.facets] *= self.openings**2
        cells, sides = np.nonzero((shares > 0)[facets.of_cell] & self.stiff[:, None])
        return cells, sides, shares[facets.of_cell[cells, sides]] * skeleton.areas[cells, sides]

    @cached_property
    def outlet_sizes(self) -> np.ndarray:
        """For each part of `stiff_forest`. A part with size zero is *closed*."""
        cells, _, sizes = self.outlets
        return self.stiff_forest.sum_by_part(sizes, cells)

    @cached_property
    def sealed(self) -> np.ndarray:
        """For each part of `stiff_forest`, whether it is closed and incompressible. Its pressure has mean zero."""
        return (self.outlet_sizes == 0) & (self.stiff_forest.sum_by_part(self.softness) == 0)

    def on_cells(self, by_stiff_part: np.ndarray) -> np.ndarray:
        """Each stiff part's number on its cells, and zero on the other cells."""
        return np.append(by_stiff_part, 0)[self.stiff_forest.part]

    def mean_where_sealed(self, integrals: np.ndarray) -> np.ndarray:
        """On each cell of a sealed part, the mean over that part of a field with these cell integrals."""
        forest = self.stiff_forest
        return self.on_cells(self.sealed * forest.sum_by_part(integrals) / forest.sum_by_part(self.skeleton.volumes))
