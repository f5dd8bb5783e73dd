"""One Crouzeix-Raviart field, however far from converged, with the balanced tractions and fluxes that it yields."""

import numpy as np

from hypercircle.discrete.balance import balance_forces, balance_volumes
from hypercircle.discrete.system import System
from hypercircle.discrete.tractions import broken_gradient, corner_values, tractions
from hypercircle.errors import SolverError
from hypercircle.mesh.simplex import corner_sum, squares
from hypercircle.parallel import total
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading

MOST_ROUNDS = 12
FIRST_REDUCTION = 3e-4
ROUND_OFF = 2e-15


class Iterate:
    """All methods are collective. `guess[cell, vertex]` holds the components and then the pressure."""

    moments: np.ndarray  # [slot, component] of tractions that balance every cell
    flux_change: np.ndarray  # to add to each facet's flux, so that stiff cells change volume by `growth`
    reach: float = 0.0  # the energy norm of what the uncertain part of the data may cause
    estimated_reach: float = 0.0  # the part of that from errors that are estimated, not enclosed
    multiple: float | None = None  # of the problem's own iterate, if this adjoint is one

    def __init__(self, body: Body, loading: Loading, guess: np.ndarray | None = None) -> None:
        self.body, self.loading, self.iterations = body, loading, 0
        facets, rim = body.skeleton.facets, body.rim
        self.values, self.pressure = np.zeros((facets.count, body.components)), np.zeros(len(body.stiff))
        if guess is not None:
            means = (corner_sum(guess)[:, None] - guess)[..., : body.components] / body.dim
            self.values = facets.sum_over_cells(means * np.where(body.skeleton.on_boundary, 1, 0.5)[..., None])
            self.pressure = guess[:, 0, -1] * body.stiff if body.has_pressure else self.pressure
        self.values[rim.facets] = np.where(rim.fixed, loading.values.nodal.mean(axis=1), self.values[rim.facets])

    @property
    def as_guess(self) -> np.ndarray:
        corners = corner_values(self.body, self.values)
        pressure = np.broadcast_to(self.pressure[:, None, None], (*corners.shape[:2], int(self.body.has_pressure)))
        return np.concatenate([corners, pressure], axis=2)

    @property
    def growth(self) -> np.ndarray:
        """The change of volume that the pressure asks of each stiff cell."""
        return self.loading.dilatation(self.body) - self.body.skeleton.volumes * self.body.softness * self.pressure

    def converge(self, system: System, rtol: float | None) -> None:
        """Solve to a relative residual or, without one, until the repair is small beside the gap to be expected."""
        residual = self._residual()
        norm = system.residual_norm(*residual)
        if rtol is not None:
            goal = rtol * system.residual_norm(*Iterate(self.body, self.loading)._residual())
        for round_ in range(MOST_ROUNDS):
            forces = corner_sum(np.abs(self._mean_moments).reshape(-1, self.body.dim, self.body.components))
            floor = ROUND_OFF * (
                system.solution_norm(self.values, self.pressure) + system.residual_norm(forces, self.growth)
            )
            if rtol is None:
                # A first guess is rough, so its repair says little of the smooth residual that iterating leaves.
                wanted, repair = (self._affordable_repair(), self._repair()) if round_ else (FIRST_REDUCTION, 1.0)
                if repair <= wanted:
                    return
                goal = 0.3 * norm * wanted / repair
            if norm <= max(goal, floor):
                break
            # One round cannot be trusted to gain more digits than these.
            tolerance = max(goal, floor, 1e-10 * norm)
            self.iterations += system.correct(self.values, self.pressure, residual, tolerance)
            residual, before = self._residual(), norm
            norm = system.residual_norm(*residual)
            if norm > 0.5 * before and norm > 2 * tolerance:
                if norm > 1e5 * floor:
                    raise SolverError(
                        "The linear solver stalled. Check the shape of the cells, the materials and its options."
                    )
                break
        self._repair()

    def imitate(self, other: "Iterate", multiple: float) -> None:
        """Become a multiple of another iterate, in place of a solve."""
        self.values, self.pressure, self.multiple = multiple * other.values, multiple * other.pressure, multiple
        self._residual()
        self._repair()

    def _residual(self) -> tuple[np.ndarray, np.ndarray]:
        body = self.body
        self._excess = np.zeros(len(self.pressure))
        if body.has_pressure:
            outflows = broken_gradient(body, self.values)[:, :: body.dim + 1].sum(axis=1) * body.skeleton.volumes
            self._level_pressure(outflows - self.growth)
            self._excess = (outflows - self.growth) * body.stiff
            self._excess -= body.skeleton.volumes * body.mean_where_sealed(self._excess)
        self._mean_moments, forces = tractions(body, self.loading, self.values, self.pressure)
        return _without_resultant(body, forces) if body.floating else forces, self._excess

    def _level_pressure(self, excess: np.ndarray) -> None:
        """Set the constant in each closed part, which the Krylov method hardly sees."""
        body, forest, volumes = self.body, self.body.stiff_forest, self.body.skeleton.volumes
        yields = (body.outlet_sizes == 0) & ~body.sealed
        compliance = np.where(yields, forest.sum_by_part(volumes * body.softness), 1)
        self.pressure -= body.on_cells(yields * forest.sum_by_part(excess) / compliance)
        self.pressure -= body.mean_where_sealed(volumes * self.pressure)

    def _repair(self) -> float:
        """Balance the tractions and the fluxes, and return the rough energy norm of what that changes."""
        body, skeleton = self.body, self.body.skeleton
        change = balance_forces(body, self.loading, self._mean_moments)
        self.moments = self._mean_moments + change
        on_cells = corner_sum(squares(change.reshape(-1, body.dim * body.components))[skeleton.facets.of_cell])
        energy = on_cells * skeleton.diameters**2 / body.moduli
        self.flux_change = np.zeros(skeleton.facets.count)
        if body.has_pressure:
            self.flux_change = balance_volumes(body, self._excess)
            energy += 10 * body.moduli * squares(self.flux_change[skeleton.facets.of_cell])
        return float(skeleton.integrate(energy / skeleton.volumes)) ** 0.5

    def _affordable_repair(self) -> float:
        """The field's jumps measure its error. The tightened gap is of second order, so about that share of them."""
        body, skeleton = self.body, self.body.skeleton
        corners = corner_values(body, self.values)
        weights = np.broadcast_to(body.moduli[:, None, None], (*corners.shape[:2], 1))
        sums = skeleton.vertices.sum_over_cells(np.concatenate([corners * weights, weights], axis=2))
        smooth = (sums[:, :-1] / sums[:, -1:])[skeleton.vertices.of_cell]
        sizes = [squares(field.swapaxes(1, 2) @ skeleton.gradients) for field in (corners - smooth, corners)]
        jumps, whole = np.sqrt(skeleton.integrate(np.column_stack(sizes) * (body.moduli * skeleton.volumes)[:, None]))
        if body.symmetric:
            # Rotations, which rule the gradient of a slender body, store no energy.
            strains = broken_gradient(body, self.values).reshape(-1, body.dim, body.dim)
            stored = skeleton.integrate(squares(strains + strains.swapaxes(1, 2)) * body.moduli * skeleton.volumes)
            whole = stored**0.5 / 2
        return 0.2 * jumps * float(np.clip(jumps / whole, 1e-3, 0.1)) if whole else 0.0


def _without_resultant(body: Body, forces: np.ndarray) -> np.ndarray:
    """On a floating body no solve can remove the net force and moment that round-off leaves in a residual."""
    skeleton, owned = body.skeleton, body.skeleton.facets.owned
    centres = np.empty((skeleton.facets.count, body.dim))
    centres[skeleton.facets.of_cell] = (corner_sum(skeleton.corners)[:, None] - skeleton.corners) / body.dim
    modes = body.rigid_modes((centres - body.centre) / skeleton.extent)
    gram = total(body.comm, np.einsum("fim,fin->mn", modes[:owned], modes[:owned]))
    for _ in range(2):  # the first pass leaves round-off of its own, which may be all that there is
        forces = forces - modes @ np.linalg.solve(gram, total(body.comm, np.tensordot(forces[:owned], modes[:owned])))
    return forces
