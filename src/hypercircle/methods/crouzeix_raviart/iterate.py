"""One Crouzeix-Raviart field, however far from converged, with the balanced tractions and fluxes that it yields."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.equilibration import balance_volumes, flux_energies
from hypercircle.fem.mappings import Jacobians, trace
from hypercircle.fem.rules import means_on_facets
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplex import corner_sum, squares
from hypercircle.mesh.simplices import lagrange
from hypercircle.methods.crouzeix_raviart.loads import LinearLoads
from hypercircle.methods.crouzeix_raviart.tractions import (
    balance_forces,
    broken_gradient,
    cell_stress,
    corner_values,
    nodal_averages,
    tractions,
)
from hypercircle.methods.operator import Iterate
from hypercircle.methods.system import Residual
from hypercircle.pair.spaces import Batch

# These steer the solver's effort, by trial. None of them enters the bound.
# A first guess is rough, so its repair says little of the smooth residual that iterating leaves.
FIRST_REDUCTION = 9e-5
# The repair stays below this share of the gap that is to be expected.
REPAIR_SHARE = 0.2
# That gap is the field's jumps times their relative size, taken within these limits.
RELATIVE_JUMPS = 1e-3, 0.1


@dataclass
class CrouzeixRaviartIterate(Iterate):
    """Its `values` are the means on the facets."""

    discretisation: Discretisation
    loads: LinearLoads
    moments: np.ndarray  # [facet dof, component] of tractions that balance every cell
    flux_change: np.ndarray  # to add to each facet's flux, so that pressure cells change their volume by `growth`

    @property
    def growth(self) -> np.ndarray:
        return _growth(self.discretisation, self.loads, self.pressure)

    def facet_means(self) -> np.ndarray:
        return self.values[self.discretisation.topology.facets.of_cell]

    def nodal_values(self) -> np.ndarray:
        return corner_values(self.discretisation, self.values)

    def gradient(self, batch: Batch, jacobians: Jacobians) -> np.ndarray:
        return broken_gradient(self.discretisation, self.values, batch.cells)[:, None]

    def norm(self) -> float:
        discretisation = self.discretisation
        strain = broken_gradient(discretisation, self.values)
        if self.loads.strains is not None:
            strain -= self.loads.strains
        stress = cell_stress(discretisation, self.loads, self.values, np.zeros_like(self.pressure))
        density = np.einsum("ce,ce->c", stress, strain) + discretisation.materials.softness * self.pressure**2
        return abs(float(discretisation.topology.integrate(density * discretisation.geometry.volumes))) ** 0.5


class Repair(NamedTuple):
    moments: np.ndarray  # [facet dof, component]: the change of the neighbours' mean tractions
    fluxes: np.ndarray  # [facet]: that of the fluxes


class CrouzeixRaviartEquations:
    """Those of `forms.stiffness_form`, without the matrix. `Equations` describes the members.

    Making one is collective.
    """

    first_reduction = FIRST_REDUCTION

    def __init__(self, discretisation: Discretisation, loads: LinearLoads, guess: np.ndarray | None = None) -> None:
        self._discretisation = discretisation
        self._loads = loads
        self._repair: Repair | None = None
        self.values = np.zeros((discretisation.topology.facets.count, discretisation.components))
        self.pressure = np.zeros(discretisation.cell_count)
        if guess is not None:
            self._start_from(guess)
        boundary = discretisation.boundary
        prescribed = loads.values.mean(axis=1)
        self.values[boundary.facets] = np.where(boundary.dirichlet, prescribed, self.values[boundary.facets])

    def residual(self) -> Residual:
        discretisation = self._discretisation
        self._repair = None
        self._excess = np.zeros(discretisation.cell_count)
        if discretisation.has_pressure:
            volumes = discretisation.geometry.volumes
            outflows = trace(broken_gradient(discretisation, self.values))[:, 0] * volumes
            growth = _growth(discretisation, self._loads, self.pressure)
            discretisation.pressure_modes.level(self.pressure, outflows - growth, volumes)
            growth = _growth(discretisation, self._loads, self.pressure)
            self._excess = (outflows - growth) * discretisation.materials.has_pressure
        self._mean_moments, forces = tractions(discretisation, self._loads, self.values, self.pressure)
        return Residual(forces, self._excess)

    def shortfall(self, solver_error: float) -> float:
        """The repair's rough energy norm over what is allowed."""
        discretisation = self._discretisation
        geometry = discretisation.geometry
        self._repair = repair = self._repair or self._find_repair()
        of_facets = squares(repair.moments.reshape(-1, discretisation.dim * discretisation.components))
        squared_forces = corner_sum(of_facets[discretisation.topology.facets.of_cell])
        energies = squared_forces * geometry.diameters**2 / (discretisation.materials.moduli * geometry.volumes)
        if discretisation.has_pressure:
            energies += flux_energies(discretisation, repair.fluxes)
        size = float(discretisation.topology.integrate(energies)) ** 0.5
        gap = self._expected_gap()
        return size / (REPAIR_SHARE * gap) if gap else np.inf

    def repaired(self) -> CrouzeixRaviartIterate:
        repair = self._repair or self._find_repair()
        return CrouzeixRaviartIterate(
            self._loads.data,
            self.values,
            self.pressure,
            self._discretisation,
            self._loads,
            moments=self._mean_moments + repair.moments,
            flux_change=repair.fluxes,
        )

    def _start_from(self, guess: np.ndarray) -> None:
        """Take the mean of each facet's two sides."""
        discretisation = self._discretisation
        topology = discretisation.topology
        dim = discretisation.dim
        degree = degree_of(dim, guess.shape[1])
        to_means = means_on_facets(dim, degree, lagrange(dim, degree).values)
        means = np.tensordot(guess[..., : discretisation.components], to_means, (1, 1)).swapaxes(1, 2)
        self.values = topology.facets.sum_over_cells(means * np.where(topology.on_boundary, 1, 0.5)[..., None])
        if discretisation.has_pressure:
            self.pressure = guess[:, :, -1].mean(axis=1) * discretisation.materials.has_pressure

    def _find_repair(self) -> Repair:
        discretisation = self._discretisation
        moments = balance_forces(discretisation, self._loads, self._mean_moments)
        if not discretisation.has_pressure:
            return Repair(moments, np.zeros(discretisation.topology.facets.count))
        return Repair(moments, balance_volumes(discretisation, self._excess))

    def _expected_gap(self) -> float:
        """The field's jumps measure its error. The tightened gap is of second order, so about that share of them."""
        discretisation = self._discretisation
        vertices = discretisation.topology.vertices
        weights = discretisation.materials.moduli * discretisation.geometry.volumes
        corners = corner_values(discretisation, self.values)
        averaged = nodal_averages(discretisation, vertices, corners)[vertices.of_cell]
        of_jumps = (corners - averaged).swapaxes(1, 2) @ discretisation.geometry.gradients
        strains = broken_gradient(discretisation, self.values).reshape(of_jumps.shape)
        if discretisation.symmetric:
            # Rotations, which rule the gradient of a slender part, store no energy.
            strains = (strains + strains.swapaxes(1, 2)) / 2
        energies = np.column_stack([squares(of_jumps), squares(strains)]) * weights[:, None]
        jumps, whole = np.sqrt(discretisation.topology.integrate(energies))
        return jumps * float(np.clip(jumps / whole, *RELATIVE_JUMPS)) if whole else 0.0


def _growth(discretisation: Discretisation, loads: LinearLoads, pressure: np.ndarray) -> np.ndarray:
    """The change of volume that the material asks of each cell with a pressure: |T| (tr E - p / lambda)."""
    dilatation = 0.0 if loads.strains is None else trace(loads.strains)[:, 0]
    return discretisation.geometry.volumes * (dilatation - discretisation.materials.softness * pressure)
