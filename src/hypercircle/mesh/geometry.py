"""The straight simplices that a mesh's vertices span, over its owned and ghost cells."""

from functools import cached_property

import dolfinx
import numpy as np
from mpi4py import MPI

from hypercircle.mesh.topology import edge_corners, facet_corners
from hypercircle.runtime.parallel import global_sum

# The aspect ratio of a cell of good shape is below this. A regular tetrahedron has 1.2.
ROUND = 3.0
# Beyond this one a cell is flat. Gmsh's seldom pass 5.
FLAT_ASPECT_RATIO = 7.0


class AffineGeometry:
    """For a curved cell these are the figures of its chord cell. Making one is collective."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.dim = dim = mesh.topology.dim
        points = mesh.geometry.x[:, :dim]
        self.corners = points[mesh.geometry.dofmaps[0]]
        self.centroids = np.einsum("cvi->ci", self.corners) / (dim + 1)
        self.determinants, self.gradients = barycentric_gradients(self.corners)
        self.volumes = np.abs(self.determinants) / (2 if dim == 2 else 6)
        self.areas = dim * self.volumes[:, None] * np.sqrt(np.einsum("cvi,cvi->cv", self.gradients, self.gradients))
        # The whole mesh's bounding box.
        self.lower = global_sum(mesh.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = global_sum(mesh.comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        self.centre, self.extent = (self.lower + self.upper) / 2, float(np.linalg.norm(self.upper - self.lower))
        self.largest_coordinate = float(np.abs([self.lower, self.upper]).max())  # round-off is a share of it

    @cached_property
    def edge_lengths(self) -> np.ndarray:
        spans = (self.corners[:, a] - self.corners[:, b] for a, b in edge_corners(self.dim))
        return np.sqrt(np.stack([np.einsum("ci,ci->c", span, span) for span in spans], axis=1))

    @cached_property
    def diameters(self) -> np.ndarray:
        return self.edge_lengths.max(axis=1)

    @cached_property
    def aspect_ratios(self) -> np.ndarray:
        """[cell]: its width over its least height."""
        # A barycentric coordinate's slope is one over the cell's height at that vertex.
        return self.diameters * np.linalg.norm(self.gradients, axis=2).max(axis=1)

    @cached_property
    def flatness(self) -> np.ndarray:
        """[cell]: roughly, how many times the energy of a round cell it takes to pass a force or a flux through it."""
        return np.maximum(self.aspect_ratios / ROUND, 1) ** 2

    def area_normals(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Each facet's outward normal times its area."""
        return self.gradients[cells] * (-self.dim * self.volumes[cells, None, None])

    def normals(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The outward unit normal of facet `facets[k]` of cell `cells[k]`."""
        gradients = self.gradients[cells, facets]
        return -gradients / np.linalg.norm(gradients, axis=1, keepdims=True)

    def facet_points(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The corners of facet `facets[k]` of cell `cells[k]`."""
        return self.corners[cells[:, None], facet_corners(self.dim)[facets]]


def barycentric_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spans = corners[:, 1:] - corners[:, :1]
    gradients = np.empty_like(corners)
    if corners.shape[2] == 2:
        gradients[:, 1], gradients[:, 2] = spans[:, 1, ::-1] * (1, -1), spans[:, 0, ::-1] * (-1, 1)
    else:
        for k in range(3):
            gradients[:, k + 1] = np.cross(spans[:, (k + 1) % 3], spans[:, (k + 2) % 3])
    determinants = np.einsum("ci,ci->c", spans[:, 0], gradients[:, 1])
    gradients[:, 0] = -np.einsum("cvi->ci", gradients[:, 1:])
    # Degenerate cells are reported by the mesh's checks, which need these figures to find them.
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients /= determinants[:, None, None]
    return determinants, gradients
