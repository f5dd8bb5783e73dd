"""Lowers the gap by conjugate gradients inside the constraints. Changes of v and of tau are orthogonal, so they decouple.

Nothing here needs to be trusted: the result is repaired and measured before it replaces a pair.
"""

from dataclasses import replace

import numpy as np

from hypercircle import interruption
from hypercircle.bounds.pair import Pair, outflows
from hypercircle.bounds.patches import Patches
from hypercircle.bounds.sides import DisplacementSide, Side, StressSide
from hypercircle.discrete.balance import balance_forces, balance_volumes
from hypercircle.mesh.simplex import squares

MOST_SWEEPS = 60
# A sweep costs about a hundredth of a step, and pays if it takes this share off the squared gap.
WORTHWHILE = 0.01
# The single precision of the matrices hides gains below this share of the first squared gap.
RESOLUTION = 1e-7


class Descent:
    """Preconditioned conjugate gradients on one side."""

    def __init__(self, patches: Patches, residual: np.ndarray) -> None:
        self._patches, self._residual = patches, residual / patches.unit
        self.change, self._direction = np.zeros_like(residual), np.zeros_like(residual)
        self._product, self.gain = 1.0, np.inf

    def sweep(self) -> float:
        """Take one step, and return what it takes off the squared gap. Collective."""
        search, product = self._patches.precondition(self._residual)
        self._direction *= product / self._product
        self._direction += search
        image, curvature = self._patches.apply(self._direction)
        self.gain = 0.0
        if product > 0 and curvature > 0:
            self.change += product / curvature * self._direction
            self._residual -= product / curvature * image
            self._product, self.gain = product, product**2 / curvature * self._patches.unit
        return self.gain


def tighten_pairs(pairs: list[Pair], sweeps: int | None) -> list[Pair]:
    """Pairs with gaps no larger, after so many sweeps or else as many as pay. They share their spaces. Collective."""
    if sweeps == 0:
        return pairs
    first = pairs[0]
    sides = DisplacementSide(first.displacements, first.prescribed.term >= 0), StressSide(first.stresses)
    patches = [Patches(side) for side in sides]
    descended = [_descend(pair, patches, sweeps) for pair in pairs]
    del patches
    tightened = []
    for pair, (gap, changes) in zip(pairs, descended, strict=True):
        candidate = _repaired(pair, sides[0], *changes)
        tightened.append(candidate if candidate.gap() < gap else pair)
    return tightened


def _descend(pair: Pair, patches: list[Patches], sweeps: int | None) -> tuple[float, list[np.ndarray]]:
    start, residuals = _downhill(pair, [side.side for side in patches])
    descents = [Descent(*arguments) for arguments in zip(patches, residuals, strict=True)]
    left = start
    for _ in range(MOST_SWEEPS if sweeps is None else sweeps):
        interruption.poll(pair.iterate.body.comm)
        least = WORTHWHILE / 2 * left if sweeps is None else 0.0
        gains = [descent.sweep() for descent in descents if descent.gain > least]
        left -= sum(gains)
        if not gains or left <= RESOLUTION * start:
            break
    return start**0.5, [descent.change for descent in descents]


def _downhill(pair: Pair, sides: list[Side]) -> tuple[float, list[np.ndarray]]:
    """The squared gap, and minus half its gradient on each side."""
    body, squared = pair.iterate.body, 0.0
    residuals = [np.zeros(len(side.is_free)) for side in sides]
    for frame in pair.frames():
        mismatch = pair.mismatch(frame)
        squared += squares(mismatch) @ frame.volumes
        for side, residual in zip(sides, residuals, strict=True):
            table = side.table(frame.material)
            weights = side.weights(frame, penalised=False).swapaxes(1, 2) * -frame.volumes[:, None, None]
            pulled = mismatch[:, : table.shape[1] // mismatch.shape[2]] @ weights
            at_nodes = (pulled.reshape(frame.count, -1) @ table.T).reshape(frame.count, -1, body.components)
            if body.components > 1:
                at_nodes = at_nodes @ frame.inverse
            values = np.einsum("cji,cji->cj", at_nodes.take(side.node_of, axis=1), side.axes(frame))
            np.add.at(residual, side.dofs[frame.cells].ravel(), values.ravel())
    return body.comm.allreduce(squared), [
        side.accumulate(residual) for side, residual in zip(sides, residuals, strict=True)
    ]


def _repaired(pair: Pair, side: DisplacementSide, v_change: np.ndarray, moment_change: np.ndarray) -> Pair:
    body, space = pair.iterate.body, pair.displacements
    v, moments = pair.v + v_change, pair.moments + moment_change.reshape(pair.moments.shape)
    moments += balance_forces(body, pair.iterate.loading, moments)
    # Where the spring was weaker than the material, the volume must go back to what the pressure asks.
    too_weak = [material.stiff and side.spring(material) * material.softness < 0.999 for material in body.materials]
    if any(too_weak):
        excess = (outflows(space, v) - pair.iterate.growth) * np.array(too_weak)[body.material_of_cell]
        space.add_fluxes(v, balance_volumes(body, excess))
    return replace(pair, v=v, moments=moments)
