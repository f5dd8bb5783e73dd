"""Lowers the gap by conjugate gradients inside the constraints.

Changes of v and of tau are orthogonal, so they decouple. The result is repaired and measured before it replaces a pair.
"""

from dataclasses import replace

import numpy as np

from hypercircle import interruption
from hypercircle.bounds.circulations import StressSide
from hypercircle.bounds.coarse import coarsely_corrected
from hypercircle.bounds.pair import Pair, outflows
from hypercircle.bounds.patches import Patches
from hypercircle.bounds.sides import DisplacementSide, Side
from hypercircle.discrete.balance import balance_forces, balance_volumes
from hypercircle.discrete.system import System
from hypercircle.errors import SolverError
from hypercircle.mesh.simplex import squares

FIRST_SWEEPS, MOST_SWEEPS, MOST_CORRECTIONS = 7, 40, 2
# A coarse correction pays where smooth errors, which sweeps hardly reduce, hold this share of the squared gap.
STALLED = 0.4
# A sweep costs about a fiftieth of a step, and pays if it takes this share off the squared gap.
WORTHWHILE = 0.02
# The single precision of the matrices hides gains below this share of the first squared gap.
RESOLUTION = 1e-7


class Descent:
    """Preconditioned conjugate gradients on one side."""

    def __init__(self, patches: Patches, residual: np.ndarray, gap: float) -> None:
        # In these units the steps are of order one, whatever the user's.
        self._scale = gap / patches.unit**0.5 or 1.0
        self._patches, self._residual = patches, residual / (patches.unit * self._scale)
        self.change, self._direction = np.zeros_like(residual), np.zeros_like(residual)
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


def tighten_pairs(pairs: list[Pair], sweeps: int | None, system: System) -> list[Pair]:
    """Pairs with gaps no larger, after so many sweeps or else as much work as pays. Collective."""
    if sweeps == 0:
        return pairs
    sides = DisplacementSide(pairs[0].displacements, pairs[0].prescribed.term >= 0), StressSide(pairs[0].stresses)
    patches = [Patches(side) for side in sides]
    tightened: list[Pair] = []
    for pair in pairs:
        if (multiple := pair.iterate.multiple) is not None:
            scaled = replace(pair, v=multiple * tightened[0].v, moments=multiple * tightened[0].moments)
            tightened.append(_repaired(scaled, sides[0]))
            continue
        run = _Sweeps(pair, patches)
        gap = run.left**0.5
        run.advance(FIRST_SWEEPS if sweeps is None else sweeps, while_it_pays=sweeps is None)
        if sweeps is None:
            run = _with_coarse_corrections(run, system)
            run.advance(MOST_SWEEPS, while_it_pays=True)
        candidate = _repaired(run.pair, sides[0])
        tightened.append(candidate if candidate.gap() < gap else pair)
    return tightened


class _Sweeps:
    """Descends from one pair on both sides. `left` follows the squared gap."""

    def __init__(self, start: Pair, patches: list[Patches]) -> None:
        self._start, self.patches, self._count = start, patches, 0
        self.left, residuals = _downhill(start, [side.side for side in patches])
        self._floor, self._gain = RESOLUTION * self.left, np.inf
        self._descents = [Descent(*arguments, self.left**0.5) for arguments in zip(patches, residuals, strict=True)]

    @property
    def pair(self) -> Pair:
        pair = self._start
        for patches, descent in zip(self.patches, self._descents, strict=True):
            pair = patches.side.moved(pair, descent.change)
        return pair

    @property
    def stalls(self) -> bool:
        """After k sweeps, smooth errors hold about k times the last gain."""
        return self.left > self._floor and self._count * self._gain > STALLED * self.left

    def advance(self, sweeps: int, while_it_pays: bool) -> None:
        for _ in range(sweeps):
            if self.left <= self._floor or self._gain <= WORTHWHILE * self.left * while_it_pays:
                return
            interruption.poll(self._start.iterate.body.comm)
            self._gain = sum(descent.sweep() for descent in self._descents)
            self.left, self._count = self.left - self._gain, self._count + 1


def _with_coarse_corrections(run: _Sweeps, system: System) -> _Sweeps:
    for _ in range(MOST_CORRECTIONS):
        if not run.stalls:
            break
        try:
            corrected = _Sweeps(coarsely_corrected(run.pair, system), run.patches)
        except SolverError:
            break  # the pair in hand is admissible without it
        corrected.advance(FIRST_SWEEPS, while_it_pays=True)
        if corrected.left >= run.left:
            break
        run = corrected
    return run


def _downhill(pair: Pair, sides: list[Side]) -> tuple[float, list[np.ndarray]]:
    """The squared gap, and minus half its gradient on each side."""
    body, squared = pair.iterate.body, 0.0
    residuals = [np.zeros(len(side.is_free)) for side in sides]
    for frame in pair.frames():
        mismatch = pair.mismatch(frame)
        squared += float(squares(mismatch) @ frame.volumes)
        for side, residual in zip(sides, residuals, strict=True):
            table = side.table(frame.material)
            weights = side.weights(frame, penalised=False).swapaxes(1, 2) * -frame.volumes[:, None, None]
            pulled = mismatch[:, : table.shape[1] // mismatch.shape[2]] @ weights
            values = side.on_unknowns(pulled.reshape(frame.count, -1) @ table.T, frame)
            np.add.at(residual, side.dofs[frame.cells].ravel(), values.ravel())
    return body.comm.allreduce(squared), [
        side.accumulate(residual) for side, residual in zip(sides, residuals, strict=True)
    ]


def _repaired(pair: Pair, side: DisplacementSide) -> Pair:
    body, space = pair.iterate.body, pair.displacements
    v, moments, rim = pair.v.copy(), pair.moments.copy(), body.rim
    moments[rim.slots] = np.where(rim.fixed[:, None], moments[rim.slots], pair.iterate.moments[rim.slots])
    moments += balance_forces(body, pair.iterate.loading, moments)
    # Where the spring was weaker than the material, the volume must go back to what the pressure asks.
    too_weak = [material.stiff and side.spring(material) * material.softness < 0.999 for material in body.materials]
    if any(too_weak):
        excess = (outflows(space, v) - pair.iterate.growth) * np.array(too_weak)[body.material_of_cell]
        space.add_fluxes(v, balance_volumes(body, excess))
    return replace(pair, v=v, moments=moments)
