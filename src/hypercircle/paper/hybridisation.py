"""An iterative solver for the mixed systems: it assembles their form's residual, and corrects by hybridisation.

Let the fluxes jump, and give each facet a multiplier l that asks for their continuity (Arnold and Brezzi 1985). With
U = mean + G (x - x_T), the correction for the residual (rho_S, rho_T, rho_G, rho_r) has

    the mean of U on a side of S = l + that side's share of rho_S,       |T| div sigma = rho_T,
    Pi_h sigma = C (strain U + rho_G / |T|) + grad_h r,                  (grad_h r, grad_h w) = s_h(U, w) + rho_r(w).

So all but l and r follows cell by cell. The fluxes are continuous if (Pi_h sigma, grad_h w) + (div sigma, w) = 0 for
each Crouzeix-Raviart w. In that equation r cancels, and l has the Crouzeix-Raviart matrix, whose multigrid serves.
The data enter through the mixed form alone, so that form decides what the iteration converges to. All is collective.
"""

from typing import NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function

from hypercircle.fem.functions import function_from
from hypercircle.linalg.solver import Solver
from hypercircle.methods.crouzeix_raviart.averaging import laplacian_of
from hypercircle.methods.crouzeix_raviart.system import CrouzeixRaviartSystem
from hypercircle.methods.crouzeix_raviart.tractions import corners_from, gradients_from
from hypercircle.methods.system import STALLED, Residual
from hypercircle.paper.assembly import assembled
from hypercircle.paper.data import Data
from hypercircle.paper.fields import on_cells, space
from hypercircle.paper.mixed import held_at_zero, mixed_form
from hypercircle.runtime.errors import SolverError

DEFAULT_RTOL = 1e-10
# The first does nearly all. The others take off what its round-off leaves.
MOST_ROUNDS = 4
# A residual that stays above its goal for so long is round-off, if it is below this share of the first.
ROUND_OFF = 1e-7
# Where the cells' loads cancel, the first residual is round-off itself: up to this share of those loads.
CANCELLED = 1e-13


class MixedVector(NamedTuple):
    """Unknowns or a residual, on the owned and ghost cells. Without a symmetric strain, the last two are zero."""

    fluxes: np.ndarray  # [facet, component], along the facet's normal
    means: np.ndarray  # [cell, component]
    gradients: np.ndarray  # [cell, component, axis]
    lifting: np.ndarray  # [facet, component]


def solve_by_hybridisation(
    data: Data, W: dolfinx.fem.FunctionSpace, known: Function, solver: Solver
) -> tuple[Function, int]:
    """The root of the `mixed_form` in `W`, and the Krylov iterations for the multipliers."""
    discretisation = data.discretisation
    solution = Function(W)
    form = mixed_form(data, solution, known, anchored=False)
    numbering = _Numbering(data, W)
    zeros = np.concatenate(held_at_zero(data, W))
    rtol = solver.rtol or DEFAULT_RTOL
    norms: list[float] = []
    floor = 0.0
    iterations = 0
    with (
        CrouzeixRaviartSystem(discretisation, solver) as multipliers,
        CrouzeixRaviartSystem(laplacian_of(discretisation), solver) as liftings,
    ):
        for _ in range(MOST_ROUNDS):
            vector = -assembled(W, form).x.array
            vector[zeros] = 0
            rho = numbering.of_residual(vector)
            on_facets = _condensed(data, rho)
            norms.append(multipliers.norm_of(on_facets))
            floor = floor or CANCELLED * multipliers.norm_of(_uncancelled(data, rho))
            goal = max(rtol * norms[0], floor)
            multiplier, pressure, count = multipliers.correction(on_facets, goal)
            U = _shares_of_jumps(data, rho) + multiplier[discretisation.topology.facets.of_cell]
            lifting, lifting_count = _lifting(data, liftings, rho, U, goal)
            numbering.add(solution.x.array, _eliminated(data, rho, U, pressure, lifting))
            solution.x.scatter_forward()
            iterations += count
            if count == lifting_count == 0:
                break
    if norms[-1] > max(goal, ROUND_OFF * norms[0]):
        raise SolverError(STALLED)
    return solution, iterations


def _condensed(data: Data, rho: MixedVector) -> Residual:
    """The right side for the multipliers, and for the pressures where cells have one."""
    discretisation = data.discretisation
    U = _shares_of_jumps(data, rho)
    stress, dilatations = _stress(data, rho, U)
    forces = discretisation.topology.facets.sum_over_cells(_outflows(data, rho, stress))
    if discretisation.symmetric:
        forces += _jump_forces(data, U) + rho.lifting
    return Residual(-forces, dilatations * discretisation.geometry.volumes * discretisation.materials.has_pressure)


def _uncancelled(data: Data, rho: MixedVector) -> Residual:
    """The sizes of the cells' terms in that right side."""
    discretisation = data.discretisation
    stress, _ = _stress(data, rho, _shares_of_jumps(data, rho))
    sizes = discretisation.topology.facets.sum_over_cells(np.abs(_outflows(data, rho, stress)))
    return Residual(sizes, np.zeros(discretisation.cell_count))


def _lifting(
    data: Data, system: CrouzeixRaviartSystem, rho: MixedVector, U: np.ndarray, goal: float
) -> tuple[np.ndarray, int]:
    """r and its iterations. It is a stress times a length, so its `goal` gains the root of a modulus."""
    discretisation = data.discretisation
    if not discretisation.symmetric:
        return np.zeros_like(rho.lifting), 0
    softest = min(law.modulus for law in discretisation.materials.laws)
    residual = Residual(_jump_forces(data, U) + rho.lifting, np.zeros(discretisation.cell_count))
    lifting, _, iterations = system.correction(residual, goal * softest**0.5)
    return lifting, iterations


def _eliminated(data: Data, rho: MixedVector, U: np.ndarray, pressure: np.ndarray, lifting: np.ndarray) -> MixedVector:
    """The whole correction. Where the two cells of a facet still differ on its flux, it takes their mean."""
    discretisation = data.discretisation
    topology = discretisation.topology
    boundary = discretisation.boundary
    stress, _ = _stress(data, rho, U)
    stress += gradients_from(discretisation, lifting[topology.facets.of_cell])
    if discretisation.has_pressure:
        stress -= pressure[:, None, None] * np.eye(data.dim)
    fluxes = topology.facets.sum_over_cells(_outflows(data, rho, stress) * _sides(data))
    fluxes[boundary.facets] *= boundary.dirichlet
    return MixedVector(fluxes, U.mean(axis=1), gradients_from(discretisation, U), lifting)


def _sides(data: Data) -> np.ndarray:
    """[cell, facet, 1]: the sign of the facet's normal, over its number of cells."""
    topology = data.discretisation.topology
    return (topology.signs * np.where(topology.on_boundary, 1, 0.5))[..., None]


def _shares_of_jumps(data: Data, rho: MixedVector) -> np.ndarray:
    """[cell, facet, component]: the facet means of U for l = 0."""
    return _sides(data) * rho.fluxes[data.discretisation.topology.facets.of_cell]


def _stress(data: Data, rho: MixedVector, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C (strain U + rho_G / |T|) without any pressure, and the trace of that strain."""
    materials = data.discretisation.materials
    imposed = rho.gradients / data.discretisation.geometry.volumes[:, None, None]
    strain = gradients_from(data.discretisation, U) + imposed
    _, components, dim = strain.shape
    stress = materials.stresses(strain.reshape(-1, components * dim)).reshape(strain.shape)
    if data.discretisation.symmetric:
        # The paper's C takes a skew part for shear.
        stress += materials.moduli[:, None, None] * (imposed - imposed.swapaxes(1, 2)) / 2
    return stress, np.trace(strain, axis1=1, axis2=2)


def _outflows(data: Data, rho: MixedVector, stress: np.ndarray) -> np.ndarray:
    """[cell, facet, component] of the RT0 field with the mean `stress` and the net outflow rho_T."""
    return data.discretisation.geometry.area_normals() @ stress.swapaxes(1, 2) + rho.means[:, None] / (data.dim + 1)


def _jump_forces(data: Data, U: np.ndarray) -> np.ndarray:
    """[facet, component]: s_h(U, w) without u_D, for the linear fields with the means `U[cell, facet]`."""
    field = function_from(space(data.domain, "DG", 1, data.shape), corners_from(U), "U")
    V = space(data.domain, "CR", 1, data.shape)
    facets = data.discretisation.topology.facets
    forces = np.empty((facets.count, data.dim))
    forces[facets.of_cell] = on_cells(assembled(V, data.jump_products(field, ufl.TestFunction(V))))
    return forces


class _Numbering:
    """Where the parts of a `MixedVector` lie in a vector of the mixed space `W`."""

    def __init__(self, data: Data, W: dolfinx.fem.FunctionSpace) -> None:
        rows = data.discretisation.components
        self._data = data
        self._fluxes = self._by_facet(np.stack([W.sub(k).dofmap.list for k in range(rows)], axis=2))
        self._means = W.sub(rows).dofmap.list
        self._coefficients = self._of_unit_fluxes()[:, None]
        if data.discretisation.symmetric:
            self._gradients = W.sub(rows + 1).dofmap.list.reshape(-1, rows, rows)
            self._lifting = self._by_facet(W.sub(rows + 2).dofmap.list.reshape(-1, rows + 1, rows))

    def of_residual(self, vector: np.ndarray) -> MixedVector:
        fluxes = self._coefficients * vector[self._fluxes]
        means = vector[self._means]
        if self._data.discretisation.symmetric:
            return MixedVector(fluxes, means, vector[self._gradients], vector[self._lifting])
        return MixedVector(fluxes, means, np.zeros((*means.shape, self._data.dim)), np.zeros_like(fluxes))

    def add(self, vector: np.ndarray, change: MixedVector) -> None:
        vector[self._fluxes] += self._coefficients * change.fluxes
        vector[self._means] += change.means
        if self._data.discretisation.symmetric:
            vector[self._gradients] += change.gradients
            vector[self._lifting] += change.lifting

    def _by_facet(self, of_cells: np.ndarray) -> np.ndarray:
        facets = self._data.discretisation.topology.facets
        of_facets = np.empty((facets.count, *of_cells.shape[2:]), dtype=of_cells.dtype)
        of_facets[facets.of_cell] = of_cells
        return of_facets

    def _of_unit_fluxes(self) -> np.ndarray:
        """[facet]: the coefficient of DOLFINx's RT0 basis that gives the flux one along the facet's normal."""
        domain = self._data.domain
        geometry = domain.geometry
        means = geometry.area_normals() * (domain.topology.signs / geometry.areas**2)[..., None]
        row = Function(space(domain, "RT", 1))
        row.interpolate(function_from(space(domain, "CR", 1, (domain.dim,)), means, "row"))
        return self._by_facet(on_cells(row))[:, 0]
