"""The Crouzeix-Raviart matrix, which DOLFINx assembles from the forms."""

from functools import cached_property

import dolfinx
import numpy as np
from petsc4py import PETSc

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.dofmap import DofMap
from hypercircle.fem.functions import space
from hypercircle.linalg.krylov import Krylov
from hypercircle.linalg.preconditioners import PressureBlocks
from hypercircle.linalg.solver import Solver
from hypercircle.mesh.simplex import corner_sum
from hypercircle.methods.crouzeix_raviart.auxiliary_space import continuous_p1
from hypercircle.methods.crouzeix_raviart.forms import assemble, divergence_form, material_parameters, stiffness_form
from hypercircle.methods.darcy import inverse_schur
from hypercircle.methods.system import Layout, System
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import anywhere


class CrouzeixRaviartSystem(System):
    """Its nodes are the facets."""

    def __init__(self, discretisation: Discretisation, solver: Solver) -> None:
        topology = discretisation.topology
        pressures = topology.cells.index_map.size_global * discretisation.has_pressure
        self._unknowns = topology.facets.index_map.size_global * discretisation.components + pressures
        self._options = dict(solver.petsc or {})
        strategy = solver.for_crouzeix_raviart(discretisation.dim, self._unknowns)
        super().__init__(discretisation, discretisation.geometry.volumes, strategy)

    @property
    def layout(self) -> Layout:
        """It takes the matrix's diagonal."""
        self._solver()
        return self._layout

    @cached_property
    def dofmap(self) -> DofMap:
        dim = self.discretisation.dim
        return DofMap(self.discretisation.topology, (1 - np.eye(dim + 1)) / dim)

    def _set_up(self) -> Krylov:
        discretisation = self.discretisation
        facets = discretisation.topology.facets
        require_indices(discretisation, self._unknowns)
        V = space(discretisation.domain, "CR", 1, (discretisation.components,))
        rows = _entity_of_dof(V, facets.of_cell)[: facets.owned]
        parameters = material_parameters(discretisation)
        A, scale = self._scaled_stiffness(V, parameters, rows)
        self._layout = Layout(rows, np.zeros(0, dtype=np.int32), scale)
        pressure = self._scaled_pressure_blocks(V) if discretisation.has_pressure else None
        auxiliary = None
        if not self.is_direct:
            auxiliary = continuous_p1(discretisation, parameters, rows, scale.reshape(-1, discretisation.components))
        return Krylov(A, pressure, auxiliary, discretisation.free_motions.exist, self._options)

    def _scaled_stiffness(
        self, V: dolfinx.fem.FunctionSpace, parameters: dolfinx.fem.Function, rows: np.ndarray
    ) -> tuple[PETSc.Mat, np.ndarray]:
        """A with a unit diagonal, and the scale that gives it that."""
        discretisation = self.discretisation
        form = stiffness_form(discretisation, V, parameters)
        # Elasticity couples all components, which suits blocks. Stokes couples none, so most entries would be zeros.
        whole = assemble(form, "baij") if discretisation.symmetric else assemble(form, skip_zeros=True)
        vector = whole.getDiagonal()
        # A scale of zero clears the rows and columns of the prescribed unknowns.
        vector.array[:] = scale = ~discretisation.dirichlet[rows].ravel() / np.sqrt(vector.array)
        whole.diagonalScale(vector, vector)
        vector.set(1.0)
        whole.setDiagonal(vector)
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A = whole.convert("sbaij" if discretisation.symmetric and not self.is_direct else "aij", PETSc.Mat())
        vector.destroy()
        whole.destroy()
        return A, scale

    def _scaled_pressure_blocks(self, V: dolfinx.fem.FunctionSpace) -> PressureBlocks:
        """B and the diagonal of C = |T| / lambda. They add the pressures to the layout."""
        discretisation = self.discretisation
        materials = discretisation.materials
        Q = space(discretisation.domain, "DG", 0)
        cells = _entity_of_dof(Q, discretisation.topology.cells.of_cell)[: discretisation.topology.cells.owned]
        volumes = discretisation.geometry.volumes[cells]
        C = volumes * materials.softness[cells]
        # By the inf-sup condition, the pressure's mass matrix stands for B A^-1 B^T.
        schur = volumes / materials.moduli[cells] + C
        B = assemble(divergence_form(V, Q))
        right, left = B.createVecs()
        right.array[:] = self._layout.scale
        left.array[:] = materials.has_pressure[cells] / np.sqrt(schur)
        B.diagonalScale(left, right)
        self._layout = Layout(self._layout.nodes, cells, np.append(right.array, left.array))
        right.destroy()
        left.destroy()
        return PressureBlocks(B, np.where(materials.has_pressure[cells], C / schur, 1.0), inverse_schur(self))

    def _free_part(self, values: np.ndarray) -> np.ndarray:
        return values * ~self.discretisation.dirichlet

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        discretisation = self.discretisation
        facets = discretisation.topology.facets
        corners = discretisation.geometry.corners
        centres = np.empty((facets.count, discretisation.dim))
        centres[facets.of_cell] = (corner_sum(corners)[:, None] - corners) / discretisation.dim
        parts = np.empty(facets.count, dtype=int)
        parts[facets.of_cell] = discretisation.domain.forest.part[:, None]
        return centres, parts


def require_indices(discretisation: Discretisation, unknowns: int) -> None:
    """Refuse a system whose rows, or whose entries on one rank, PETSc's integers cannot count."""
    limit = int(np.iinfo(PETSc.IntType).max)
    dim = discretisation.dim
    facets_coupled = 2 * dim**2 + 2 * dim + 1 if discretisation.symmetric else 2 * dim + 1
    if unknowns > limit:
        raise InputError(f"{unknowns:,} unknowns overflow PETSc's indices. Use a 64-bit PETSc, or lower max_dofs.")
    if anywhere(
        discretisation.comm,
        discretisation.topology.facets.owned * facets_coupled * discretisation.components**2 > limit,
    ):
        raise InputError("One rank's part of the matrix overflows PETSc's indices. Use more ranks, or lower max_dofs.")


def _entity_of_dof(V: dolfinx.fem.FunctionSpace, entities_of_cell: np.ndarray) -> np.ndarray:
    entities = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int32)
    entities[V.dofmap.list] = entities_of_cell
    return entities
