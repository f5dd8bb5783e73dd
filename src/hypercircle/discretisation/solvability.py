"""Refuses problems without a solution. All of it is collective."""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplices import facet_simplices
from hypercircle.mesh.spanning_forest import DualSpanningForest
from hypercircle.quadrature.projected import ModalProjection
from hypercircle.runtime.errors import InputError, position
from hypercircle.runtime.parallel import first_of, global_sum

ROUND_OFF = 1e-9
# An imbalance of up to this many times the quadrature's estimated error is put down to the quadrature.
QUADRATURE_MARGIN = 10.0
# Beyond these ratios of moduli, the stiffness of a soft part is lost in the round-off of a stiff one that it carries.
MOST_CONTRAST, MOST_CONTRAST_OF_SOLIDS = 1e12, 1e14
# Shares of the strongest hold, as `FreeMotions` has it. A motion is held beyond the first, and free below the second,
# where the supports stray from it by the round-off of their normals alone.
WEAKEST_HOLD, ROUND_OFF_HOLD = 1e-13, 1e-20
HOLD_IT = "Prescribe more components with `value`, or add a `roller` or a `spring`"


def require_clear_supports(discretisation: Discretisation) -> None:
    """Each rigid motion must be either held or free. One that is all but free would be set by round-off."""
    free_motions = discretisation.free_motions
    holds = np.maximum(free_motions.holds, _holds_of_curved_facets(discretisation))
    unclear = np.argwhere((free_motions.holds <= WEAKEST_HOLD) & (holds > ROUND_OFF_HOLD))
    if len(unclear):
        part, axis = unclear[0]
        raise InputError(
            f"{_subject(discretisation, part)} is barely held: the rigid motion "
            f"{_motion_in_words(discretisation, free_motions.axes[part, :, axis])} is all but free. {HOLD_IT}."
        )


def floating_warnings(discretisation: Discretisation) -> list[str]:
    """Among several parts, one without any support is most often one that was meant to be joined to another."""
    floating = np.flatnonzero(discretisation.free_motions.is_floating)
    if discretisation.domain.forest.part_count == 1 or not len(floating):
        return []
    return [
        f"{_subject(discretisation, floating[0])} has no support and shares no facet with the rest, so it is solved "
        "as a free body. If it belongs to the rest, join them in the mesh."
    ]


def require_moderate_contrast(discretisation: Discretisation) -> None:
    """A part may be far stiffer than its neighbours only if it has a support of its own."""
    limit = MOST_CONTRAST_OF_SOLIDS if discretisation.symmetric else MOST_CONTRAST
    boundary, moduli = discretisation.boundary, sorted({law.modulus for law in discretisation.materials.laws})
    supported = boundary.supported.any(axis=(1, 2))
    for soft in (modulus for modulus in moduli if modulus * limit * (1 + ROUND_OFF) < moduli[-1]):
        cell_moduli = discretisation.materials.moduli
        forest = DualSpanningForest(discretisation.topology, discretisation.geometry, cell_moduli > soft)
        inside = cell_moduli[boundary.cells] > soft
        supports = forest.sum_by_part(1.0 * supported[inside], boundary.cells[inside])
        stiff_cells = forest.sum_by_part(1.0 * (cell_moduli > soft * limit * (1 + ROUND_OFF)))
        carried = np.flatnonzero((supports == 0) & (stiff_cells > 0))
        if len(carried) and global_sum(discretisation.comm, supported.sum()):
            raise InputError(
                f"The part at {_place(discretisation, forest, carried[0])} is over {limit:g} times as stiff as the "
                "material that carries it, and that contrast is lost in round-off. Check the units, or lower the "
                "contrast to 1e8, at which the part is as good as rigid."
            )


def require_clear_outlets(discretisation: Discretisation) -> None:
    """A slip plane that is tilted by round-off would be the only outlet of an enclosed flow, at an absurd pressure."""
    cells, sides, _ = discretisation.pressure_modes.outlets
    areas = discretisation.pressure_modes.forest.sum_by_part(discretisation.geometry.areas[cells, sides], cells)
    ajar = np.flatnonzero(
        (discretisation.pressure_modes.outlet_sizes > 0) & (discretisation.pressure_modes.outlet_sizes < 1e-8 * areas)
    )
    if len(ajar) and not discretisation.pressure_modes.forest.sum_by_part(discretisation.materials.softness)[ajar[0]]:
        place = _place(discretisation, discretisation.pressure_modes.forest, ajar[0])
        raise InputError(
            f"The incompressible domain at {place} is enclosed but for facets with "
            '"free" components that are almost, but not exactly, normal to an axis. Put their nodes in one plane.'
        )
    boundary, modes = discretisation.boundary, discretisation.pressure_modes
    leaks = boundary.points[(boundary.free_normals > 1e-6) & (modes.on_cells(modes.sealed)[boundary.cells] > 0)]
    if place := first_of(discretisation.comm, position(leaks[0].mean(axis=0)) if len(leaks) else None):
        raise InputError(
            f'The incompressible domain is enclosed but for a gently curved wall with "free" components, near {place}. '
            "That is no slip wall. Prescribe all components there, or make the wall plane and give it a `roller`."
        )


def require_no_work(discretisation: Discretisation, resultants: np.ndarray, errors: np.ndarray) -> None:
    """Fredholm's alternative: loads with these `resultants[part, mode]` must do no work on a free motion.

    Each resultant may be off by its entry in `errors`.
    """
    work = discretisation.free_motions.free_part(resultants)
    allowed = np.einsum("pmn,pn->pm", np.abs(discretisation.free_motions.projectors), errors)
    # The projectors' own round-off shows in the motions that are held.
    allowed += ROUND_OFF * np.abs(resultants).max(axis=1, keepdims=True)
    driven = np.flatnonzero((np.abs(work) > allowed).any(axis=1))
    if not len(driven):
        return
    part, subject = driven[0], _subject(discretisation, driven[0])
    force, moment = np.split(resultants[part], [discretisation.components])
    if discretisation.free_motions.is_floating[part]:
        free = "a constant is" if discretisation.components == 1 else "rigid motions are"
        net = position(force)
        if len(moment):
            net += f", with the moment {position(moment * discretisation.geometry.extent)}"
        cause = f"{subject} has no prescribed value, so {free} left free, and the loads do not balance: they sum to"
        fault = f"{cause} {net}. Prescribe a `value` on it"
    else:
        motion = _motion_in_words(discretisation, _driven_motion(discretisation, part, work[part], allowed[part]))
        fault = f"{subject} is not held: the rigid motion {motion} is left free, and the loads do work on it. {HOLD_IT}"
    raise InputError(f"{fault}, or balance the loads. If one is far narrower than a cell, mesh it finer.")


def require_no_leak(discretisation: Discretisation, net: np.ndarray, allowed: np.ndarray) -> None:
    """`net` is what the values let out of each part with a pressure, beyond any thermal growth."""
    forest = discretisation.pressure_modes.forest
    leaking = np.flatnonzero(discretisation.pressure_modes.sealed & (np.abs(net) > allowed))
    if len(leaking):
        part = leaking[0]
        raise InputError(
            f"The prescribed values give a net {'outflow' if net[part] > 0 else 'inflow'} of {abs(net[part]):.6g} "
            f"for the enclosed incompressible domain at {_place(discretisation, forest, part)}. "
            "Make inflow and outflow equal, or leave an outlet without a `value`."
        )


def quadrature_allowance(datum: ModalProjection) -> np.ndarray:
    """The imbalance that the quadrature of a datum may explain."""
    return QUADRATURE_MARGIN * datum.sampled_error + datum.enclosed_error


def _place(discretisation: Discretisation, forest: DualSpanningForest, part: int) -> str | None:
    cells = np.flatnonzero(forest.part == part)
    return first_of(discretisation.comm, position(discretisation.geometry.centroids[cells[0]]) if len(cells) else None)


def _subject(discretisation: Discretisation, part: int) -> str:
    forest = discretisation.domain.forest
    return "The domain" if forest.part_count == 1 else f"The separate part at {_place(discretisation, forest, part)}"


def _holds_of_curved_facets(discretisation: Discretisation) -> np.ndarray:
    """[part, axis], as shares of the supported area. A curved facet can resist a motion that its chord does not."""
    domain, boundary = discretisation.domain, discretisation.boundary
    is_supported = boundary.supported.any(axis=(1, 2))
    rows = np.flatnonzero(boundary.is_curved & is_supported)
    cells, rule = boundary.cells[rows], cell_rule(domain.dim - 1, 4)
    facets = facet_simplices(domain, cells, boundary.sides[rows])
    axes = discretisation.free_motions.axes[domain.forest.part[cells], None]
    motions = discretisation.rigid_motions.at(facets.at(rule.points)) @ axes
    resisted = np.square(boundary.supported[rows, None] @ motions).sum(axis=2)
    if discretisation.components > 1:
        normals = facets.area_normals(rule.points) / boundary.areas[rows, None, None]
        resisted += (boundary.along_normal[rows, None, None] > 0) * np.square(
            (normals[..., None] * motions).sum(axis=2)
        )
    holds = domain.forest.sum_by_part(boundary.areas[rows, None] * (rule.weights @ resisted), cells)
    areas = domain.forest.sum_by_part(boundary.areas * is_supported, boundary.cells)
    return holds / np.where(areas > 0, areas, 1)[:, None]


def _driven_motion(discretisation: Discretisation, part: int, work: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """A free motion on which the loads do `work[mode]`: a translation if there is one, since that is simplest."""
    components = discretisation.components
    # A translation is free if the projector keeps all of it.
    kept, directions = np.linalg.eigh(discretisation.free_motions.projectors[part, :components, :components])
    sliding = directions[:, kept > 1 - ROUND_OFF]
    force = sliding @ sliding.T @ work[:components]
    return np.pad(force, (0, len(work) - components)) if (np.abs(force) > allowed[:components]).any() else work


def _motion_in_words(discretisation: Discretisation, amplitudes: np.ndarray) -> str:
    shift, turn = np.split(np.round(amplitudes / np.abs(amplitudes).max(), 6), [discretisation.components])
    if turn.any() and discretisation.dim == 2:
        return "of turning in the plane"
    direction = turn if turn.any() else shift
    in_words = f"the direction {position(direction / direction[np.abs(direction).argmax()])}"
    if turn.any():
        return f"of turning about {in_words}"
    return f"along {'xyz'[np.abs(shift).argmax()] if np.count_nonzero(shift) == 1 else in_words}"
