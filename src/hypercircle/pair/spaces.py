"""The space of v on one mesh, and the batches of cells and the facets' rule on which a pair is worked on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hypercircle.discretisation.projected_data import DataProjector
from hypercircle.fem.elements import displacement_element
from hypercircle.fem.mappings import Mapping
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.layers import are_flat_slices
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.model.materials import Material
from hypercircle.pair.nodes import LagrangeNodes, Rows

# A curved facet's normal is of degree 2 (k - 1) at most, and its measure is no polynomial. The rule has this to spare.
CURVED_FACET_DEGREES = 4
# In a spring's matrix with a unit diagonal, a smaller eigenvalue is round-off.
LEAST_SPRING = 1e-13
# A cell's matrices span a power of its aspect ratio: the second for a scalar, else the fourth, and with a pressure the
# sixth. Up to these ratios, that leaves them some digits.
HARMLESS_FOR_A_SCALAR = 1e6
HARMLESS_FOR_A_VECTOR = 1500.0
HARMLESS_WITH_A_PRESSURE = 300.0


@dataclass(frozen=True, eq=False)
class Batch:
    """Cells of one material that are worked on alike. They are all straight, or all curved."""

    cells: np.ndarray
    material: Material
    mapping: Mapping
    loses_digits: bool = False  # they are so flat that their matrices need more care
    is_in_curved_layers: bool = False  # they are flat slices of curved cells, where a correction would cost too much


class Spaces:
    """v is continuous and of degree k. The tractions of tau have the degree k - 1. Making one is collective.

    Args:
        project: Has the mesh and the degree.
        batch_size: So many cells are worked on at once. Their arrays should fit the processor's cache.
        keeps_volume: Whether v has the divergence that the material asks for, in the cells that have a pressure.
    """

    def __init__(self, project: DataProjector, batch_size: int, keeps_volume: bool = True) -> None:
        self.project = project
        self.batch_size = batch_size
        self.discretisation = project.discretisation
        self.dim = self.discretisation.dim
        self.components = self.discretisation.components
        self.owned = len(project.cells)
        self.degree = project.degree.fields
        self.keeps_volume = keeps_volume and self.discretisation.has_pressure
        self.element = displacement_element(self.dim, self.components, self.degree, self.keeps_volume)
        self.facet_degree = 2 * project.top + CURVED_FACET_DEGREES * project.is_curved
        self.facet_rule = cell_rule(self.dim - 1, self.facet_degree)
        self.nodes = LagrangeNodes(project, self.element, self.facet_degree)

    @cached_property
    def batches(self) -> list[Batch]:
        """The owned cells."""
        return self.batches_of(np.arange(self.owned))

    def batches_of(self, cells: np.ndarray, size: int | None = None) -> list[Batch]:
        """These `cells`, up to `size` or else `batch_size` at a time. Curved ones must be owned."""
        domain = self.discretisation.domain
        materials = self.discretisation.materials
        is_curved = domain.is_curved[cells] & self.project.is_curved
        harmless = HARMLESS_FOR_A_SCALAR if self.components == 1 else HARMLESS_FOR_A_VECTOR
        harmless_ratios = np.where(materials.has_pressure[cells], HARMLESS_WITH_A_PRESSURE, harmless)
        loses_digits = domain.geometry.aspect_ratios[cells] > harmless_ratios
        is_in_curved_layers = is_curved & are_flat_slices(domain)[cells]
        shape = len(materials.laws), 2, 2, 2
        kinds = np.ravel_multi_index((materials.of_cell[cells], is_curved, loses_digits, is_in_curved_layers), shape)
        batches = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            law, are_curved, *flags = map(int, np.unravel_index(kind, shape))
            members = cells[kinds == kind]
            for run in np.array_split(members, math.ceil(len(members) / (size or self.batch_size))):
                simplices = self.project.cells[run] if are_curved else cell_simplices(domain, run, 1)
                batches.append(Batch(run, materials.laws[law], Mapping(simplices, self.components), *map(bool, flags)))
        return batches

    def is_corrected(self, batch: Batch) -> bool:
        """Whether v has fields on the barycentric split of these cells, which set its divergence."""
        return self.keeps_volume and batch.material.has_pressure

    def model_rule(self, split: bool) -> Rule:
        """For matrices, on the cell or on its `split`. It is exact on straight cells.

        On curved ones its error costs sharpness, never the bound.
        """
        return cell_rule(self.dim, max(2 * self.degree - 1, 2 * self.element.top - 2), split)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Of the owned cells, and then of the ghosts' chord cells."""
        if not self.project.is_curved:
            return self.discretisation.geometry.volumes
        volumes = self.discretisation.geometry.volumes.copy()
        rule = cell_rule(self.dim, self.dim * (self.project.degree.geometry - 1))
        for batch in self.batches:
            if batch.mapping.is_curved:
                volumes[batch.cells] = batch.mapping.at(rule).measures @ rule.weights
        return volumes

    def on_cells(self, of_facets: np.ndarray) -> np.ndarray:
        """[owned cell]: the sum of `of_facets[exterior facet]` over its own."""
        return np.bincount(self.discretisation.boundary.cells, of_facets, self.owned)[: self.owned]

    def area_normals(self, rule: Rule, rows: Rows = slice(None)) -> np.ndarray:
        """[exterior facet among these `rows`, point of the `rule`, axis]"""
        normals = self.project.facets[rows].area_normals(rule.points)
        return np.broadcast_to(normals, (len(normals), len(rule), self.dim))

    @cached_property
    def springs(self) -> np.ndarray:
        """`springs_at` the `facet_rule`."""
        return self.springs_at(self.facet_rule)

    def springs_at(self, rule: Rule) -> np.ndarray:
        """[sprung facet, point of the `rule`, component, component]: K times the measure."""
        boundary = self.discretisation.boundary
        normals = self.area_normals(rule, boundary.sprung)
        measures = np.linalg.norm(normals, axis=2, keepdims=True)
        return boundary.spring_matrices(boundary.sprung, normals / measures) * measures[..., None]

    @cached_property
    def spring_compliances(self) -> np.ndarray:
        """The inverses of `springs`."""
        return compliances_of(self.springs)


def compliances_of(springs: np.ndarray) -> np.ndarray:
    """The inverses of the matrices `springs[...]` on their ranges. Scaling keeps a soft axis beside a stiff one."""
    roots = np.sqrt(np.einsum("...ii->...i", springs))
    scales = (roots > 0) / np.where(roots > 0, roots, 1)
    scales = scales[..., None] * scales[..., None, :]
    return np.linalg.pinv(springs * scales, LEAST_SPRING, hermitian=True) * scales
