"""Bounds, cell by cell, what a Galerkin pair misses of the data: the loads and the imposed strains."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.discretisation.modal_data import padded, zero
from hypercircle.estimator.oscillation import KORN_POINCARE, KORN_TRACE
from hypercircle.fem.mappings import Mapping
from hypercircle.fem.rules import Rule
from hypercircle.galerkin.dual import DualField
from hypercircle.galerkin.primal import PrimalField
from hypercircle.galerkin.spaces import Spaces
from hypercircle.mesh.simplex import squares
from hypercircle.mesh.simplices import lagrange
from hypercircle.quadrature.modal_projection import ModalProjection

# On the regular simplex, for each dimension and degree k: the root mean square of a field less its projection of degree
# k - 1, in the cell and on one facet, is at most so many times that of its strain. Under None stand the figures for a
# field less its rigid motion. They are Ritz values of high degree with a margin; a test computes them anew.
KORN_CONSTANTS: dict[tuple[int, int | None], tuple[float, float]] = {
    **{(dim, 2): (KORN_POINCARE[dim], KORN_TRACE[dim]) for dim in (2, 3)},
    (2, 3): (0.245, 0.49),
    (3, 3): (0.228, 0.535),
    (2, None): (0.42, 1.03),
    (3, None): (0.39, 0.81),
}
# A map's stretches are sampled on a lattice, and raised by this factor.
SAMPLING_MARGIN = 1.1
# A divergence without mean on a cell is that of a field whose gradient is about this many times as large.
DIVERGENCE_FACTOR = 5.0


class DualNorms:
    """On each owned cell, the dual norm of a remainder that does no work on rigid motions, over its root mean square.

    The remainder holds the measure, and is a load in the cell (`inside`) or on one of its facets (`on_facets`).
    """

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, owned = spaces, len(spaces.project.cells)
        self.inside, self.on_facets, self.is_proved = np.zeros(owned), np.zeros(owned), np.ones(owned, dtype=bool)
        self._known = np.zeros(owned, dtype=bool)

    def require(self, needed: np.ndarray) -> None:
        """Compute the figures of these cells."""
        spaces, dim = self._spaces, self._spaces.dim
        discretisation = spaces.discretisation
        # Payne and Weinberger (1960), and the trace inequality that follows from it.
        poincare = np.array([[1 / np.pi], [np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi))]])
        for batch in spaces.batches_of(np.flatnonzero(needed & ~self._known)):
            cells = batch.cells
            if batch.mapping.is_curved:
                lengths, self.is_proved[cells] = _curved_lengths(batch.mapping, discretisation.symmetric, poincare)
            elif discretisation.symmetric:
                stretches = np.linalg.svd(batch.mapping.chord, compute_uv=False)
                lengths = np.outer(
                    KORN_CONSTANTS[dim, spaces.degree],
                    stretches[:, 0] ** 2 / stretches[:, -1] / spaces.volumes[cells] ** 0.5,
                )
            else:
                lengths = poincare * discretisation.geometry.diameters[cells] / spaces.volumes[cells] ** 0.5
            self.inside[cells], self.on_facets[cells] = lengths / batch.material.weakest**0.5
        self._known |= needed


def _curved_lengths(mapping: Mapping, symmetric: bool, poincare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the reference cell, z' = DF^T z has the strain DF^T eps(z) DF plus the Christoffel symbols times z'.

    Korn's inequality absorbs the second term while it is small. Beyond that, the figure is an estimate.
    """
    dim, jacobians = mapping.dim, mapping.at(_lattice(mapping.dim))

    def stretch(matrices: np.ndarray) -> np.ndarray:
        return np.linalg.norm(matrices.swapaxes(2, 3) @ matrices, axis=(2, 3)) ** 0.5

    def most(values: np.ndarray) -> np.ndarray:
        return SAMPLING_MARGIN * values.max(axis=1)

    forward, roots = stretch(jacobians.DF), np.sqrt(jacobians.measures)
    if not symmetric:
        return poincare * most(forward / roots), np.ones(mapping.count, dtype=bool)
    christoffel = jacobians.invDF @ jacobians.hessians.reshape(*roots.shape, dim, -1)
    absorbed = KORN_CONSTANTS[dim, None][0] * most(np.linalg.norm(christoffel, axis=(2, 3)))
    lengths = most(forward**2 / roots) * most(stretch(jacobians.invDF)) / (1 - np.minimum(absorbed, 0.8))
    return np.outer(KORN_CONSTANTS[dim, None], lengths), absorbed < 0.8


def largest_measures(spaces: Spaces, is_needed: bool) -> np.ndarray:
    """On each owned cell, what turns a mean square on the reference cell into a bound on the integral."""
    measures = spaces.volumes[: len(spaces.project.cells)].copy()
    for batch in spaces.batches if is_needed else ():
        if batch.mapping.is_curved:
            measures[batch.cells] = SAMPLING_MARGIN * batch.mapping.at(_lattice(spaces.dim)).measures.max(axis=1)
    return measures


@cache
def _lattice(dim: int) -> Rule:
    return Rule(lagrange(dim, 4).nodes)


@dataclass
class LoadOscillation:
    """Norms on the owned cells."""

    proved: np.ndarray
    estimated: np.ndarray  # the quadrature's error, and what has no proved constant
    sampled: np.ndarray  # the part of that which no enclosure backs


def load_oscillation(dual: DualField, norms: DualNorms) -> LoadOscillation:
    """Of the loads that tau does not balance."""
    spaces, data = dual.spaces, dual.data
    discretisation, owned = spaces.discretisation, len(spaces.project.cells)
    boundary, f, F = discretisation.boundary, data.f or zero(owned, spaces.components), data.F or zero(owned, 1)
    free = np.eye(spaces.components) - boundary.projectors

    def on_cells(of_facets: np.ndarray) -> np.ndarray:
        return np.bincount(boundary.cells, of_facets * (np.einsum("bii->b", free) > 0.5), discretisation.cell_count)[
            :owned
        ]

    inside, outside = _left_over(f, dual.f, None), on_cells(_left_over(data.g, dual.g, free) + _off_springs(dual))
    norms.require(inside + outside > 0)
    unbalanced = norms.inside * inside + norms.on_facets * outside
    unit = np.sqrt(largest_measures(spaces, data.F is not None) / discretisation.materials.by_cell("weakest")[:owned])
    lever = discretisation.geometry.diameters[:owned] / spaces.volumes[:owned]
    sampled, enclosed = (
        unit * (lever * (getattr(f, kind) + on_cells(getattr(data.g, kind))) + getattr(F, kind))
        for kind in ("sampled_error", "enclosed_error")
    )
    return LoadOscillation(
        unbalanced * norms.is_proved + unit * F.remainder, unbalanced * ~norms.is_proved + sampled + enclosed, sampled
    )


def _left_over(load: ModalProjection, balanced: np.ndarray, free: np.ndarray | None) -> np.ndarray:
    count = max(load.modes.shape[1], balanced.shape[1])
    difference = padded(load.modes, count) - padded(balanced, count)
    return np.sqrt(load.remainder**2 + squares(difference if free is None else difference @ free))


def _off_springs(dual: DualField) -> np.ndarray:
    """[exterior facet]: the tractions that springs along a turning normal cannot give, but tau has."""
    spaces, boundary = dual.spaces, dual.spaces.discretisation.boundary
    rule, sizes, rows = spaces.facet_rule, np.zeros(len(boundary.cells)), boundary.sprung
    if (turning := boundary.has_turning_springs[rows]).any():
        forces, matrices = rule.values((dual.g - dual.tractions)[rows[turning]]), spaces.springs[turning]
        forces -= np.einsum("bpij,bpj->bpi", matrices @ np.linalg.pinv(matrices, 1e-13, hermitian=True), forces)
        sizes[rows[turning]] = np.sqrt(rule.products(forces, forces))
    return sizes


def strain_oscillation(primal: PrimalField) -> LoadOscillation:
    """The energy norm of what the projection misses of the imposed strains and of the springs' ambient values."""
    spaces, data = primal.spaces, primal.data
    discretisation, owned = spaces.discretisation, len(spaces.project.cells)
    boundary, materials, strains = discretisation.boundary, discretisation.materials, data.strains or zero(owned, 1)
    largest = np.array([np.linalg.eigvalsh(law.stiffness)[-1] for law in materials.laws])[materials.of_cell[:owned]]
    has_pressure = materials.has_pressure[:owned]
    unit = np.sqrt(largest_measures(spaces, data.strains is not None) * largest) * np.where(
        has_pressure, DIVERGENCE_FACTOR, 1
    )
    stiffness = np.zeros(len(boundary.cells))
    stiffness[boundary.sprung] = np.sqrt(SAMPLING_MARGIN * np.einsum("bpii->bp", spaces.springs).max(axis=1))
    rough, defect, leeway = (
        unit * getattr(strains, kind)
        + np.bincount(boundary.cells, stiffness * getattr(data.ambients, kind), discretisation.cell_count)[:owned]
        for kind in ("remainder", "sampled_error", "enclosed_error")
    )
    return LoadOscillation(rough * ~has_pressure, rough * has_pressure + defect + leeway, defect)
