"""A problem without its loads, as arrays on one mesh: materials, boundary conditions and null spaces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hypercircle.discretisation.boundary_conditions import BoundaryConditions
from hypercircle.discretisation.null_spaces import FreeMotions, PressureModes, RigidMotions
from hypercircle.mesh.domain import Domain
from hypercircle.model.materials import Material

Cells = slice | np.ndarray


class CellMaterials:
    """Cell k has the law `laws[of_cell[k]]`. The other arrays hold that law's figures for each cell."""

    def __init__(self, laws: Sequence[Material], of_cell: np.ndarray) -> None:
        self.laws, self.of_cell = laws, of_cell
        self.moduli, self.has_pressure, self.softness = map(self.by_cell, ("modulus", "has_pressure", "softness"))

    def by_cell(self, attribute: str) -> np.ndarray:
        return np.array([getattr(law, attribute) for law in self.laws])[self.of_cell]

    def stresses(self, strains: np.ndarray) -> np.ndarray:
        """[cell, entry] for these `strains[cell, entry]`, without any pressure."""
        stresses = np.empty_like(strains)
        for index, law in enumerate(self.laws):
            cells = self.of_cell == index if len(self.laws) > 1 else slice(None)
            stresses[cells] = strains[cells] @ law.stiffness
        return stresses


class Discretisation:
    """`symmetric` says whether the strain is the symmetric gradient or the whole one."""

    def __init__(self, domain: Domain, materials: CellMaterials, boundary: BoundaryConditions, symmetric: bool) -> None:
        self.domain, self.materials, self.boundary, self.symmetric = domain, materials, boundary, symmetric
        self.topology, self.geometry, self.comm, self.dim = domain.topology, domain.geometry, domain.comm, domain.dim
        self.components, self.cell_count = boundary.dirichlet.shape[1], self.topology.cells.count
        with_pressure = [law.has_pressure for law in materials.laws]
        self.has_pressure = any(with_pressure)
        self.rigid_motions = RigidMotions(domain, boundary, symmetric)
        self.pressure_modes = PressureModes(
            domain, boundary, materials.has_pressure, materials.softness, all(with_pressure)
        )

    @cached_property
    def free_motions(self) -> FreeMotions:
        """Collective on first use."""
        return FreeMotions(self.domain, self.boundary, self.rigid_motions)

    @cached_property
    def dirichlet(self) -> np.ndarray:
        """[facet, component], over all facets: whether a value is prescribed."""
        dirichlet = np.zeros((self.topology.facets.count, self.components), dtype=bool)
        dirichlet[self.boundary.facets] = self.boundary.dirichlet
        return dirichlet
