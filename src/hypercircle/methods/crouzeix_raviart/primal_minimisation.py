"""Minimising the gap over v, and what that shares with minimising it over tau: unknowns, tables and patches."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from hypercircle.discretisation.discretisation import Cells, Discretisation
from hypercircle.fem.mappings import times
from hypercircle.mesh.topology import Entities, edge_corners, facet_corners
from hypercircle.methods.crouzeix_raviart.displacements import Displacements
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns
from hypercircle.model.materials import Material
from hypercircle.pair.spaces import Batch, Spaces

# A grad-div penalty, this many times the modulus, keeps each cell's volume. What it lets through is repaired later.
PENALTY = 1e7
MOST_CONTRAST = 1e4


class Minimisation(ABC):
    """A cell's unknown j is entry `dofs[cell, j]` of a flat array. The unknowns give a vector at each of its nodes.

    Term t adds the unknown `unknown_of[t]`, times a coefficient, to the nodes' component `value_of[t]`.
    """

    spaces: Spaces
    discretisation: Discretisation
    blocks: list[tuple[Entities, int]]  # the flat array's sections: so many numbers on each entity
    dofs: np.ndarray
    value_of: np.ndarray
    unknown_of: np.ndarray
    is_free: np.ndarray
    stars: Entities  # the cells round each of them are a patch
    near: np.ndarray  # row k lists, in order, a cell's unknowns in its star k
    unit: float  # the order of the matrix's entries
    has_penalty: bool = False

    @abstractmethod
    def coefficients(self, cells: Cells) -> np.ndarray:
        """[cell, term]"""

    @abstractmethod
    def table(self, material: Material) -> np.ndarray:
        """[(node, component), (mode, entry)] in the reference cell. Only `has_pressure` of the material matters."""

    @abstractmethod
    def weights(self, batch: Batch, penalised: bool) -> np.ndarray:
        """[cell, reference entry, entry]: what a reference field adds to the mismatch, or to its unpenalised part."""

    @abstractmethod
    def moved(self, pair: PairUnknowns, change: np.ndarray) -> PairUnknowns:
        """The pair with a flat array added to v or to tau. Collective."""

    def penalty_rows(self, batch: Batch) -> np.ndarray:
        """[cell, unknown]. The square of a row's product with the unknowns is the penalty's energy."""
        raise NotImplementedError

    def on_unknowns(self, values: np.ndarray, batch: Batch) -> np.ndarray:
        """[cell, unknown] of a linear form, from its `values[cell, (node, component)]` in the reference cell."""
        if self.discretisation.components > 1:
            by_node = values.reshape(len(values), -1, self.discretisation.dim)
            values = (by_node @ batch.mapping.inverse_frame).reshape(values.shape)
        return (values.take(self.value_of, axis=1) * self.coefficients(batch.cells)) @ self.sum_by_unknown

    @cached_property
    def sum_by_unknown(self) -> np.ndarray:
        """The matrix [term, unknown]."""
        return np.eye(self.dofs.shape[1])[self.unknown_of]

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Sum a flat array over the ranks. Collective."""
        start = 0
        for entities, width in self.blocks:
            entities.accumulate(values[start : start + entities.count * width].reshape(-1, width))
            start += entities.count * width
        return values


class PrimalMinimisation(Minimisation):
    """Values and bubbles round a vertex. Pressure cells keep their volume, or pay for it by their lambda."""

    def __init__(self, space: Displacements) -> None:
        discretisation = space.discretisation
        dim = discretisation.dim
        components = discretisation.components
        self.space = space
        self.spaces = space.spaces
        self.discretisation = discretisation
        self.blocks = space.blocks
        self.stars = discretisation.topology.vertices
        self.has_penalty = space.spaces.keeps_volume
        self.unit = discretisation.materials.laws[0].modulus * discretisation.geometry.extent ** (dim - 2)
        self.dofs = space.nodes[:, :, None] * components + np.arange(components, dtype=np.int32)
        self.dofs = self.dofs.reshape(-1, space.nodes.shape[1] * components)
        self.value_of = self.unknown_of = np.arange(self.dofs.shape[1])
        self.is_free = np.ones(space.size, dtype=bool)
        space.nodal(self.is_free)[:] = ~space.is_prescribed
        faces = [face for face in (*np.arange(dim + 1)[:, None], *edge_corners(dim)) for _ in range(components)]
        if space.has_bubbles:
            self.unknown_of = np.append(self.unknown_of, len(faces) + np.repeat(np.arange(dim + 1), components))
            self.value_of = np.arange(len(self.unknown_of))
            self.dofs = np.column_stack(
                [self.dofs, discretisation.topology.facets.of_cell + space.node_count * components]
            )
            space.bubbles(self.is_free)[discretisation.boundary.facets] = discretisation.boundary.openings > 0
            faces += list(facet_corners(dim))
        self.near = np.array([[j for j, face in enumerate(faces) if star in face] for star in range(dim + 1)])

    def coefficients(self, cells: Cells) -> np.ndarray:
        facets = self.discretisation.topology.facets.of_cell[cells]
        coefficients = np.ones((len(facets), len(self.value_of)))
        if self.space.has_bubbles:
            directions = self.space.directions[facets].reshape(len(facets), -1)
            coefficients[:, -directions.shape[1] :] = directions
        return coefficients

    def table(self, material: Material) -> np.ndarray:
        return self.space.table(material).gradient

    def weights(self, batch: Batch, penalised: bool) -> np.ndarray:
        material = batch.material
        root = (
            material.stiffness / material.modulus**0.5
            if penalised and material.has_pressure
            else material.root_stiffness
        )
        return times(batch.mapping.affine().gradient(unit_fields(batch)), -root)

    def moved(self, pair: PairUnknowns, change: np.ndarray) -> PairUnknowns:
        return replace(pair, v=pair.v + change)

    def penalty_rows(self, batch: Batch) -> np.ndarray:
        roots = np.sqrt(self.grad_div_penalty(batch.material) * self.spaces.volumes[batch.cells])
        return self.on_unknowns(np.outer(roots, self.space.table(batch.material).divergence), batch)

    def grad_div_penalty(self, material: Material) -> float:
        """The lambda that a material has in the tightening."""
        stiffest = min(
            max(other.modulus for other in self.discretisation.materials.laws), MOST_CONTRAST * material.modulus
        )
        return material.has_pressure / max(material.softness, 1 / (PENALTY * stiffest))


def unit_fields(batch: Batch) -> np.ndarray:
    """[cell, k, entry]: the unit tensors, whose images are the rows of a map's matrix."""
    entries = len(batch.material.stiffness)
    return np.broadcast_to(np.eye(entries), (len(batch.cells), entries, entries))
