"""Refuses problems without one solution, and makes the data of the others compatible. All of it is collective."""

import numpy as np

from hypercircle.errors import InputError, position
from hypercircle.mesh.forest import Forest
from hypercircle.mesh.simplex import moments_of
from hypercircle.parallel import first_of, total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading
from hypercircle.problems.sampling import Projection

ROUND_OFF = 1e-9
# An imbalance of up to this many times the quadrature's estimated error is put down to the quadrature.
QUADRATURE_MARGIN = 10.0


def require_supports(body: Body) -> None:
    """Every connected part must be held, unless there is just one and nothing holds it at all."""
    forest, gram = body.domain.forest, body.support_gram
    if body.floating and forest.part_count == 1:
        return
    strengths = np.linalg.eigvalsh(gram)
    loose = np.flatnonzero(strengths[:, 0] <= 1e-13 * strengths[:, -1])
    if len(loose):
        subject = "The domain" if forest.part_count == 1 else f"The separate part at {_place(body, forest, loose[0])}"
        if body.components == 1:
            raise InputError(f"{subject} has no prescribed value, so a constant is left free. Give it a `value`.")
        raise InputError(
            f"{subject} is not held: the rigid motion {_free_motion(body, gram[loose[0]])} is left free. "
            "Prescribe more components with `value`."
        )


def require_clear_outlets(body: Body) -> None:
    """A slip plane that is tilted by round-off would be the only outlet of an enclosed flow, at an absurd pressure."""
    cells, sides, _ = body.outlets
    areas = body.stiff_forest.sum_by_part(body.skeleton.areas[cells, sides], cells)
    ajar = np.flatnonzero((body.outlet_sizes > 0) & (body.outlet_sizes < 1e-8 * areas))
    if len(ajar) and not body.stiff_forest.sum_by_part(body.softness)[ajar[0]]:
        raise InputError(
            f"The incompressible domain at {_place(body, body.stiff_forest, ajar[0])} is enclosed but for facets with "
            '"free" components that are almost, but not exactly, normal to an axis. Put their nodes in one plane.'
        )


def make_compatible(body: Body, loading: Loading, is_adjoint: bool) -> None:
    """Balance the loads of a floating body, and the flow into sealed parts.

    The user's own data may be off by the quadrature's error alone. An adjoint's data are changed as much as it takes,
    which leaves its quantity as it is, because u is orthogonal to the rigid modes and the pressure has mean zero.
    """
    if body.floating:
        _balance_loads(body, loading, is_adjoint)
    if body.has_pressure and body.sealed.any():
        _balance_inflow(body, loading, is_adjoint)


def rigid_fit(body: Body, work: np.ndarray) -> np.ndarray:
    """The coefficients of the rigid motion whose L2 products with the modes about the centre are `work`."""
    modes = body.rigid_modes(body.skeleton.corners - body.centre)
    gram = body.skeleton.integrate(np.einsum("cvim,cvin->cmn", moments_of(modes, body.skeleton.volumes), modes))
    return np.linalg.solve(gram, work)


def _balance_loads(body: Body, loading: Loading, is_adjoint: bool) -> None:
    skeleton, rim = body.skeleton, body.rim
    modes = body.rigid_modes(skeleton.corners - body.centre)
    inside, outside = loading.cell_moments(body), loading.rim_moments(body)[rim.owned]
    on_rim = np.einsum("bkim,bki->m", body.rigid_modes(rim.points[rim.owned] - body.centre), outside)
    work = skeleton.integrate(np.einsum("cvim,cvi->cm", modes, inside)) + total(body.comm, on_rim)
    gross = skeleton.integrate(np.abs(inside).sum(axis=(1, 2))) + total(body.comm, np.abs(outside).sum())
    allowed = skeleton.integrate(_allowance(loading.f) * skeleton.volumes)
    allowed += total(body.comm, (_allowance(loading.g) * rim.areas)[rim.owned].sum())
    force, moment = work[: body.components], work[body.components :]
    imbalance = np.abs(np.append(force, moment / skeleton.extent)).max()
    if not is_adjoint and imbalance > ROUND_OFF * gross + allowed:
        free = "a constant is" if body.components == 1 else "rigid motions are"
        net = f"they sum to {position(force)}" + (f", with the moment {position(moment)}" if len(moment) else "")
        raise InputError(
            f"No boundary has a value, so {free} left free, and the loads do not balance: {net}. "
            "Prescribe a `value` somewhere, or balance the loads. If one is far narrower than a cell, mesh it finer."
        )
    loading.f.nodal -= modes @ rigid_fit(body, work)


def _balance_inflow(body: Body, loading: Loading, is_adjoint: bool) -> None:
    rim, forest, values = body.rim, body.stiff_forest, loading.values
    outflows = np.einsum("b,bki,bi->b", rim.areas / body.dim, values.nodal, rim.normals)
    if is_adjoint:
        volumes = body.skeleton.volumes
        growth = np.bincount(rim.cells, outflows, len(volumes)) - loading.dilatation(body)
        swelling = np.outer(body.mean_where_sealed(growth) / body.dim, np.eye(body.dim))
        loading.strains = swelling if loading.strains is None else loading.strains + swelling
        return
    sizes = rim.areas * (np.abs(values.nodal).max(axis=(1, 2)) + 1e-4 * loading.value_scale)
    columns = np.column_stack([outflows, sizes, rim.areas * _allowance(values), rim.areas])
    net, gross, allowed, area = forest.sum_by_part(columns, rim.cells).T
    leaking = np.flatnonzero(body.sealed & (np.abs(net) > ROUND_OFF * gross + allowed))
    if len(leaking):
        part = leaking[0]
        raise InputError(
            f"The prescribed values give a net {'outflow' if net[part] > 0 else 'inflow'} of {abs(net[part]):.6g} "
            f"for the enclosed incompressible domain at {_place(body, forest, part)}. "
            "Make inflow and outflow equal, or leave an outlet without a `value`."
        )
    surplus = body.on_cells(body.sealed * net / np.where(body.sealed, area, 1))[rim.cells]
    values.nodal -= (surplus[:, None] * rim.normals * rim.fixed)[:, None]
    values.leeway += 2 * np.abs(surplus)


def _allowance(datum: Projection) -> np.ndarray:
    return QUADRATURE_MARGIN * datum.defect + datum.leeway


def _place(body: Body, forest: Forest, part: int) -> str | None:
    cells = np.flatnonzero(forest.part == part)
    return first_of(body.comm, position(body.skeleton.centroids[cells[0]]) if len(cells) else None)


def _free_motion(body: Body, gram: np.ndarray) -> str:
    sliding = np.flatnonzero(np.diag(gram)[: body.components] == 0)
    if len(sliding):
        return f"along {'xyz'[sliding[0]]}"
    axis = np.linalg.eigh(gram)[1][body.components :, 0]
    if body.dim == 2:
        return "of turning in the plane"
    return f"of turning about the direction {position(np.round(axis / axis[np.abs(axis).argmax()], 6))}"
