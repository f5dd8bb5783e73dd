"""All that an operator depends on: the mesh, the equation, the materials and where the solution is held."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from hypercircle.degrees import Degree
from hypercircle.discretisation.boundary_conditions import BoundaryConditions
from hypercircle.discretisation.compatibility import make_compatible
from hypercircle.discretisation.conducted import Temperatures, conducted_modes, thermal_strains
from hypercircle.discretisation.discretisation import CellMaterials, Discretisation
from hypercircle.discretisation.projected_data import DataProjector, ProjectedData, add
from hypercircle.mesh.domain import Domain
from hypercircle.model.material_assignment import MaterialAssignment
from hypercircle.model.problem_data import ProblemData, Supports


@dataclass(frozen=True, eq=False)
class Model:
    """It knows no load. `dataclasses.replace` with a refined `domain` gives the same model there."""

    domain: Domain
    equation: str
    shape: tuple[int, ...]  # of u
    is_symmetric: bool  # whether the strain is the symmetric gradient
    materials: MaterialAssignment
    supports: Supports
    _projectors: dict[Degree, DataProjector] = field(default_factory=dict, init=False, repr=False)

    @property
    def components(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def discretisation(self) -> Discretisation:
        materials = CellMaterials(self.materials.laws, self.materials.of_label[self.domain.cell_labels])
        boundary = BoundaryConditions(self.domain, self.components, self.supports)
        return Discretisation(self.domain, materials, boundary, self.is_symmetric)

    def projector(self, degree: Degree) -> DataProjector:
        if degree not in self._projectors:
            self._projectors[degree] = DataProjector(self.discretisation, degree)
        return self._projectors[degree]

    def project(
        self, source: ProblemData, degree: Degree, is_adjoint: bool = False, temperatures: Temperatures | None = None
    ) -> ProjectedData:
        """Data that an operator of this model can solve for. Collective.

        Args:
            source: A load's data, or a quantity's. What drives a free motion is balanced by inertia.
            degree: That of the operator.
            is_adjoint: Whether to balance an inflow into a sealed part too. Otherwise that raises `InputError`.
            temperatures: Those of the heat problems. Without them, the conducted temperatures are left out.
        """
        project = self.projector(degree)
        data = project(source)
        if source.conducted and temperatures:
            data.conducted = conducted_modes(self.discretisation, source.conducted, temperatures)
            strains = thermal_strains(self.discretisation, data.conducted, project.strain_degree)
            if data.strains is not None:
                add(strains, slice(None), data.strains)
            data.strains = strains
        return make_compatible(project, data, is_adjoint)

    @property
    def dofs(self) -> int:
        """The Crouzeix-Raviart unknowns of all ranks. A fluid's pressures count too."""
        topology = self.domain.topology
        pressures = topology.cells.index_map.size_global if self.equation == "stokes" else 0
        return topology.facets.index_map.size_global * self.components + pressures

    def unknowns(self, degree: int) -> int:
        """The nodal values of a v of that degree, on all ranks. Collective."""
        topology = self.domain.topology
        faces = [topology.facets] if topology.dim == 3 else []
        by_dimension = [topology.vertices, topology.edges, *faces, topology.cells]
        nodes = sum(each.index_map.size_global * math.comb(degree - 1, dim) for dim, each in enumerate(by_dimension))
        return nodes * self.components
