"""The two halves of a pair in the tightening: what may change, on which patches, under which constraints."""

from abc import ABC, abstractmethod

import numpy as np

from hypercircle.bounds.displacements import Displacements
from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.stresses import Stresses
from hypercircle.mesh.skeleton import Entities, edge_corners, facet_corners
from hypercircle.problems.body import Body
from hypercircle.problems.materials import Material

# A constraint is a spring this much stiffer than the material. What it lets through is repaired afterwards.
PENALTY = 1e7
MOST_CONTRAST = 1e4


class Side(ABC):
    """A cell's unknown j is entry `dofs[cell, j]` of a flat array, and stands for a vector at the node `node_of[j]`."""

    body: Body
    blocks: list[tuple[Entities, int]]  # the flat array's sections: so many numbers on each entity
    dofs: np.ndarray
    node_of: np.ndarray
    is_free: np.ndarray
    hubs: Entities  # each is the centre of a patch
    near: np.ndarray  # row k lists a cell's unknowns in the patch of its hub k
    constraints: int  # on each cell
    unit: float  # the order of the matrix's entries

    @abstractmethod
    def axes(self, frame: Frame) -> np.ndarray:
        """[cell, unknown, component]: the vector that an unknown stands for."""

    @abstractmethod
    def table(self, material: Material) -> np.ndarray:
        """[(node, component), (mode, entry)] in the reference cell."""

    @abstractmethod
    def weights(self, frame: Frame, penalised: bool) -> np.ndarray:
        """[cell, reference entry, entry]: what a reference field adds to the mismatch, or to its unpenalised part."""

    @abstractmethod
    def penalties(self, frame: Frame, axes: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """[cell, constraint, unknown], for cell matrices whose diagonal entries are about `typical`."""

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Sum a flat array over the ranks. Collective."""
        start = 0
        for entities, width in self.blocks:
            entities.accumulate(values[start : start + entities.count * width].reshape(-1, width))
            start += entities.count * width
        return values


class DisplacementSide(Side):
    """Values and bubbles round a vertex. Stiff cells keep their volume, or pay for it by their lambda."""

    def __init__(self, space: Displacements, is_prescribed: np.ndarray) -> None:
        self.space, self.body, self.blocks = space, space.body, space.blocks
        body, dim, components = self.body, self.body.dim, self.body.components
        self.hubs, self.constraints = body.skeleton.vertices, int(space.corrected)
        self._nodal = space.nodes.shape[1]
        self.unit = body.materials[0].modulus * body.skeleton.extent ** (dim - 2)
        self.dofs = _by_component(space.nodes, components)
        self.node_of = np.repeat(np.arange(self._nodal), components)
        self.is_free = np.ones(space.size, dtype=bool)
        space.nodal(self.is_free)[:] = ~is_prescribed
        faces = [*np.arange(dim + 1)[:, None], *edge_corners(dim)]
        if space.has_bubbles:
            self.dofs = np.column_stack([self.dofs, body.skeleton.facets.of_cell + space.node_count * components])
            self.node_of = np.append(self.node_of, self._nodal + np.arange(dim + 1))
            space.bubbles(self.is_free)[body.rim.facets] = body.openings > 0
            faces += list(facet_corners(dim))
        self.near = np.array(
            [[j for j, node in enumerate(self.node_of) if hub in faces[node]] for hub in range(dim + 1)]
        )

    def axes(self, frame: Frame) -> np.ndarray:
        units = np.tile(np.eye(self.body.components), (self._nodal, 1))
        axes = np.empty((frame.count, len(self.node_of), self.body.components))
        axes[:, : len(units)] = units
        if self.space.has_bubbles:
            axes[:, len(units) :] = self.space.directions[self.body.skeleton.facets.of_cell[frame.cells]]
        return axes

    def table(self, material: Material) -> np.ndarray:
        return self.space.table(material).gradient

    def weights(self, frame: Frame, penalised: bool) -> np.ndarray:
        material = frame.material
        root = material.stiffness / material.modulus**0.5 if penalised and material.stiff else material.root_stiffness
        return times(frame.gradient_map, -root)

    def penalties(self, frame: Frame, axes: np.ndarray, typical: np.ndarray) -> np.ndarray:
        divergence = self.space.table(frame.material).divergence.reshape(-1, self.body.components)[self.node_of]
        rows = np.einsum("cji,ji->cj", frame.pull(axes), divergence)
        return (rows * np.sqrt(self.spring(frame.material) * frame.volumes)[:, None])[:, None]

    def spring(self, material: Material) -> float:
        """The lambda that a material has in the tightening."""
        stiffest = min(max(other.modulus for other in self.body.materials), MOST_CONTRAST * material.modulus)
        return material.stiff / max(material.softness, 1 / (PENALTY * stiffest))


class StressSide(Side):
    """Linear tractions round a vertex (2D) or an edge (3D). Each cell keeps its force and, if it must, its moment."""

    def __init__(self, stresses: Stresses) -> None:
        self.stresses, self.body = stresses, stresses.body
        body, dim, components = self.body, self.body.dim, self.body.components
        self.blocks = [(body.skeleton.facets, dim * components)]
        self.hubs = body.skeleton.vertices if dim == 2 else body.skeleton.edges
        self.constraints = body.rigid_modes(np.zeros(dim)).shape[-1]
        self.dofs = _by_component(body.slots.reshape(-1, dim * (dim + 1)), components)
        self.node_of = np.repeat(np.arange(dim * (dim + 1)), components)
        is_free = np.ones((body.skeleton.facets.count, dim, components), dtype=bool)
        is_free[body.rim.facets] = body.rim.fixed[:, None]
        self.is_free = is_free.ravel()
        hubs = np.arange(3)[:, None] if dim == 2 else edge_corners(3)
        self.near = np.array([np.flatnonzero(~np.isin(self.node_of // dim, hub)) for hub in hubs])
        self.unit = body.skeleton.extent ** (2 - dim) / body.materials[0].modulus
        self._table = stresses.table[: len(self.node_of)]

    def axes(self, frame: Frame) -> np.ndarray:
        units = np.tile(np.eye(self.body.components), (len(self.node_of) // self.body.components, 1))
        return self.body.skeleton.signs[frame.cells][:, self.node_of // self.body.dim, None] * units

    def table(self, material: Material) -> np.ndarray:
        return self._table

    def weights(self, frame: Frame, penalised: bool) -> np.ndarray:
        return times(frame.stress_map, frame.material.root_compliance)

    def penalties(self, frame: Frame, axes: np.ndarray, typical: np.ndarray) -> np.ndarray:
        body, skeleton, cells = self.body, self.body.skeleton, frame.cells
        arms = (skeleton.corners[cells] - skeleton.centroids[cells, None]) / skeleton.diameters[cells, None, None]
        modes = body.rigid_modes(arms)[:, facet_corners(body.dim).ravel()].reshape(frame.count, -1, self.constraints)
        contrast = min(frame.material.modulus / min(other.modulus for other in body.materials), MOST_CONTRAST)
        scale = skeleton.signs[cells][:, self.node_of // body.dim] * np.sqrt(PENALTY * contrast * typical)[:, None]
        return modes.swapaxes(1, 2) * scale[:, None]


def _by_component(nodes: np.ndarray, components: int) -> np.ndarray:
    return (nodes[:, :, None] * components + np.arange(components, dtype=np.int32)).reshape(
        -1, nodes.shape[1] * components
    )
