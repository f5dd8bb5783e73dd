"""Lowers the gap by conjugate gradients inside the constraints, as one minimises Repin's (2008) majorant.

Changes of v and of tau are orthogonal, so they decouple. The result is repaired and measured before it replaces a pair.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hypercircle.discretisation.equilibration import balance_volumes
from hypercircle.discretisation.projected_data import ProjectedData, exactly
from hypercircle.mesh.simplex import squares
from hypercircle.methods.crouzeix_raviart.dual_minimisation import DualMinimisation
from hypercircle.methods.crouzeix_raviart.primal_minimisation import Minimisation, PrimalMinimisation
from hypercircle.methods.crouzeix_raviart.schwarz import AdditiveSchwarz
from hypercircle.methods.crouzeix_raviart.tractions import balance_forces
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns
from hypercircle.runtime import interruption
from hypercircle.runtime.errors import SolverError

# Up to so many sweeps come before a coarse correction is considered, and so many after the last one.
FIRST_SWEEPS = 7
MOST_SWEEPS = 40
MOST_CORRECTIONS = 2
# A coarse correction pays where smooth errors, which sweeps hardly reduce, hold this share of the squared gap.
STALLED = 0.4
# A sweep costs about a fiftieth of a step, and pays if it takes this share off the squared gap.
WORTHWHILE = 0.02
# The single precision of the matrices hides gains below this share of the first squared gap.
RESOLUTION = 1e-7
# A penalty of this share of lambda is lambda itself, but for round-off.
WHOLE_LAMBDA = 0.999

# Gives the pair that is built from the Crouzeix-Raviart solution for some data.
Solve = Callable[[ProjectedData], PairUnknowns]


class Descent:
    """Preconditioned conjugate gradients for v or for tau (Hestenes and Stiefel 1952)."""

    def __init__(self, patches: AdditiveSchwarz, residual: np.ndarray, gap: float) -> None:
        # In these units the steps are of order one, whatever the user's.
        self._scale = gap / patches.unit**0.5 or 1.0
        self._patches = patches
        self._residual = residual / (patches.unit * self._scale)
        self._direction = np.zeros_like(residual)
        self.change = np.zeros_like(residual)
        self._product = 1.0

    def sweep(self) -> float:
        """Take one step, and return what it takes off the squared gap. Collective."""
        search, product = self._patches.precondition(self._residual)
        self._direction *= product / self._product
        self._direction += search
        image, curvature = self._patches.apply(self._direction)
        if not (product > 0 and curvature > 0):
            return 0.0
        self.change += product / curvature * self._scale * self._direction
        self._residual -= product / curvature * image
        self._product = product
        return product**2 / curvature * self._patches.unit * self._scale**2


def tighten_pairs(pairs: list[PairUnknowns], sweeps: int | None, solve: Solve) -> list[PairUnknowns]:
    """Pairs with smaller gaps, after so many sweeps or else as much work as pays. Collective.

    A pair that is known to be a multiple of the first becomes that multiple of its result.
    """
    minimisations = PrimalMinimisation(pairs[0].displacements), DualMinimisation(pairs[0].stresses)
    patches = [AdditiveSchwarz(minimisation) for minimisation in minimisations]
    tightened: list[PairUnknowns] = []
    for pair in pairs:
        multiple = pair.iterate.multiple
        if multiple is not None:
            scaled = replace(pair, v=multiple * tightened[0].v, moments=multiple * tightened[0].moments)
            tightened.append(_repaired(scaled, pair, minimisations[0]))
            continue
        run = _Sweeps(pair, patches)
        gap = run.left**0.5
        run.advance(FIRST_SWEEPS if sweeps is None else sweeps, while_it_pays=sweeps is None)
        if sweeps is None:
            run = _with_coarse_corrections(run, solve)
            run.advance(MOST_SWEEPS, while_it_pays=True)
        candidate = _repaired(run.pair, pair, minimisations[0])
        tightened.append(candidate if candidate.gap() < gap else pair)
    return tightened


class _Sweeps:
    """Descends from one pair, in v and in tau. `left` follows the squared gap."""

    def __init__(self, start: PairUnknowns, patches: list[AdditiveSchwarz]) -> None:
        self._start = start
        self.patches = patches
        self._count = 0
        self.left, residuals = _downhill(start, [schwarz.minimisation for schwarz in patches])
        self._floor = RESOLUTION * self.left
        self._gain = np.inf
        self._descents = [Descent(*arguments, self.left**0.5) for arguments in zip(patches, residuals, strict=True)]

    @property
    def pair(self) -> PairUnknowns:
        pair = self._start
        for patches, descent in zip(self.patches, self._descents, strict=True):
            pair = patches.minimisation.moved(pair, descent.change)
        return pair

    @property
    def stalls(self) -> bool:
        """After k sweeps, smooth errors hold about k times the last gain."""
        return self.left > self._floor and self._count * self._gain > STALLED * self.left

    def advance(self, sweeps: int, while_it_pays: bool) -> None:
        for _ in range(sweeps):
            if self.left <= self._floor or self._gain <= WORTHWHILE * self.left * while_it_pays:
                return
            interruption.poll(self._start.discretisation.comm)
            self._gain = sum(descent.sweep() for descent in self._descents)
            self.left -= self._gain
            self._count += 1


def _with_coarse_corrections(run: _Sweeps, solve: Solve) -> _Sweeps:
    for _ in range(MOST_CORRECTIONS):
        if not run.stalls:
            break
        try:
            corrected = _Sweeps(coarsely_corrected(run.pair, solve), run.patches)
        except SolverError:
            break  # the pair in hand is admissible without it
        corrected.advance(FIRST_SWEEPS, while_it_pays=True)
        if corrected.left >= run.left:
            break
        run = corrected
    return run


def _downhill(pair: PairUnknowns, minimisations: list[Minimisation]) -> tuple[float, list[np.ndarray]]:
    """The squared gap, and minus half its gradient in each minimisation's unknowns."""
    discretisation = pair.discretisation
    squared = 0.0
    residuals = [np.zeros(len(minimisation.is_free)) for minimisation in minimisations]
    for batch in pair.batches:
        volumes = discretisation.geometry.volumes[batch.cells]
        mismatch = pair.mismatch(batch)
        squared += float(squares(mismatch) @ volumes)
        for minimisation, residual in zip(minimisations, residuals, strict=True):
            table = minimisation.table(batch.material)
            weights = minimisation.weights(batch, penalised=False).swapaxes(1, 2) * -volumes[:, None, None]
            pulled = mismatch[:, : table.shape[1] // mismatch.shape[2]] @ weights
            values = minimisation.on_unknowns(pulled.reshape(len(pulled), -1) @ table.T, batch)
            np.add.at(residual, minimisation.dofs[batch.cells].ravel(), values.ravel())
    return discretisation.comm.allreduce(squared), [
        minimisation.accumulate(residual) for minimisation, residual in zip(minimisations, residuals, strict=True)
    ]


def _repaired(pair: PairUnknowns, start: PairUnknowns, primal: PrimalMinimisation) -> PairUnknowns:
    """Makes a changed pair exactly admissible again, with the given tractions that its `start` has. Collective."""
    discretisation = pair.discretisation
    boundary = discretisation.boundary
    space = pair.displacements
    v = pair.v.copy()
    moments = pair.moments.copy()
    moments[boundary.facet_dofs] = np.where(
        boundary.dirichlet[:, None], moments[boundary.facet_dofs], start.moments[boundary.facet_dofs]
    )
    moments += balance_forces(discretisation, pair.iterate.loads, moments)
    # Where the penalty was weaker than the material, the volume must go back to what the pressure asks.
    too_weak = [
        material.has_pressure and primal.grad_div_penalty(material) * material.softness < WHOLE_LAMBDA
        for material in discretisation.materials.laws
    ]
    if any(too_weak):
        excess = (space.outflows(v) - pair.iterate.growth) * np.array(too_weak)[discretisation.materials.of_cell]
        space.add_fluxes(v, balance_volumes(discretisation, excess))
    return replace(pair, v=v, moments=moments)


def coarsely_corrected(pair: PairUnknowns, solve: Solve) -> PairUnknowns:
    """Corrects the smooth errors of v and of tau with one more Crouzeix-Raviart solve. Collective.

    With the mismatch tau - A(v) as its load F, the problem has the solution u - v, and its stress less F is
    sigma - tau. Its means on the cells hold the smooth part. The correction is rough, so sweeps must follow.
    """
    spaces = pair.displacements.spaces
    means = np.empty((spaces.owned, 1, spaces.components * spaces.dim))
    for batch in pair.batches:
        means[batch.cells, 0] = pair.mismatch(batch)[:, 0] @ batch.material.root_stiffness
    change = solve(replace(spaces.project.nothing(), F=exactly(means)))
    return replace(pair, v=pair.v + change.v, moments=pair.moments + change.moments)
