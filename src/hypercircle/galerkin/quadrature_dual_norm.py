"""Estimates the dual norm of the quadrature's error in modal data, by a power iteration."""

from dataclasses import replace

import numpy as np

from hypercircle.crouzeix_raviart.quadrature_dual_norm import (
    MOST_SOLVES,
    SAFETY,
    SETTLED,
    directions_of,
    irregular_field,
)
from hypercircle.discretisation.compatibility import make_compatible
from hypercircle.discretisation.modal_data import ModalData, zero
from hypercircle.galerkin.primal import PrimalField, PrimalSolver
from hypercircle.model.problem_data import ProblemData
from hypercircle.quadrature.modal_projection import ModalProjection
from hypercircle.runtime.parallel import global_sum

# Below this share of the data, the quadrature's error matters only through its work on the adjoint, which is counted
# apart.
NEGLIGIBLE = 1e-8


def quadrature_dual_norm(solver: PrimalSolver, data: ModalData) -> tuple[float, float]:
    """The largest energy norm that an error of the quadrature causes, and the part that no enclosure backs.

    Collective.
    """
    spaces = solver.spaces
    discretisation, owned = spaces.discretisation, len(spaces.project.cells)
    boundary, f = discretisation.boundary, data.f or zero(owned, spaces.components)
    # Of the values, only an error of the flux works far from its place.
    through = boundary.areas * (boundary.openings == 0) * discretisation.has_pressure
    loads, fluxes = _sizes(f, np.ones(owned)) + _sizes(data.g, np.ones(len(through))), _sizes(data.values, through)
    (error, sampled, whole), of_fluxes = global_sum(discretisation.comm, [loads, fluxes])
    empty, norms = spaces.project(ProblemData()) if max(error, of_fluxes[0]) else data, np.zeros((2, 2))
    start = irregular_field(discretisation, discretisation.geometry.centroids)
    if error > NEGLIGIBLE * whole:
        # A supported scalar yields the same way everywhere, by the maximum principle.
        is_known = spaces.components == 1 and not discretisation.free_motions.exist
        moved = np.ones_like(start) if is_known else start
        for _ in range(1 if is_known else MOST_SOLVES):
            directions = directions_of(moved)
            trial = replace(
                empty, f=_error_along(f, directions[:owned]), g=_error_along(data.g, directions[boundary.cells])
            )
            response, before = _respond(solver, trial), norms[0, 0]
            moved, norms[0, 0] = response.values[spaces.nodes.dofmap.of_cell].mean(axis=1), max(before, response.norm())
            if norms[0, 0] <= SETTLED * before:
                break
        norms[0, 1] = norms[0, 0] * sampled / error
    error, sampled, whole = of_fluxes
    if error > NEGLIGIBLE * whole:
        suction = start[:, 0]
        for _ in range(MOST_SOLVES):
            outwards = boundary.normals * (np.sign(suction[boundary.cells]) * (through > 0))[:, None]
            response, before = (
                _respond(solver, replace(empty, values=_error_along(data.values, outwards), strains=None)),
                norms[1, 0],
            )
            suction, norms[1, 0] = -discretisation.topology.cells.share(response.pressure), max(before, response.norm())
            if norms[1, 0] <= SETTLED * before:
                break
        norms[1, 1] = norms[1, 0] * sampled / error
    dual_norm, sampled_part = (SAFETY * np.hypot(*norms)).tolist()
    return dual_norm, sampled_part


def _sizes(datum: ModalProjection, weights: np.ndarray) -> np.ndarray:
    """The sums of the quadrature's error, its sampled part, and the datum. Ghosts do no harm to their ratios."""
    return (
        np.array(
            [datum.sampled_error + datum.enclosed_error, datum.sampled_error, np.abs(datum.modes).max(axis=(1, 2))]
        )
        @ weights
    )


def _error_along(datum: ModalProjection, directions: np.ndarray) -> ModalProjection:
    return replace(
        zero(len(directions), 0), modes=((datum.sampled_error + datum.enclosed_error)[:, None] * directions)[:, None]
    )


def _respond(solver: PrimalSolver, data: ModalData) -> PrimalField:
    make_compatible(solver.spaces.project, data, is_adjoint=True)
    return solver.solve(data, rtol=1e-2)
