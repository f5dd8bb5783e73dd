"""The limit of the stress at a corner where it is bounded.

The loads fix a part of that limit, or all of it, however slowly the fits approach it. A fit gives the rest: of the
bounded fields that fit the loads, take the one whose own fit is nearest in the energy norm. On a free edge, for
example, that reads the strain along the edge, which converges quickly.
"""

from dataclasses import replace

import numpy as np

from hypercircle.points.fits import Fit
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.singularities import Sectors

# The energy norm does not see the pressure of an incompressible material, so that counts with this weight.
PRESSURE_WEIGHT = 1e-3
# The limit is taken in so many directions. It is then right to this share of its fan's size.
DIRECTIONS, TABLE_ERROR = 721, 2e-5
FILLER = 1e-9  # a singular value below this share comes from the zeros that fill up a basis
# Edges that meet at a vertex ask the same of a stress if their conditions differ by less than this.
SAME_CONDITION = 0.03


class CornerLimit:
    """In one sector. Its limits are affine in the fitted sample, and have a row for each direction of its fan."""

    def __init__(self, sampler: FieldSampler, sector: Sectors) -> None:
        self._sampler, self._sector = sampler, sector
        self.is_directional = bool(sector.is_directional[0])
        self._state, self._open_states = sector.states[0], sector.open_states[0]
        self._fan = sector.fans_across(np.linspace(0, 1, DIRECTIONS)[None])[0] * self.is_directional
        self.uncertainty = float(sector.uncertainties[0]) + TABLE_ERROR * self.fan_size

    @property
    def is_known(self) -> bool:
        """Whether the loads alone fix it."""
        return not self._open_states.any()

    @property
    def is_fan_known(self) -> bool:
        """Whether the loads alone fix how the stress depends on the direction. Springs do not."""
        return bool(np.linalg.norm(self._open_states[-1]) < SAME_CONDITION)

    @property
    def fan_size(self) -> float:
        """How much the stress changes with the direction, going by the computed u."""
        return abs(float(self._state[-1])) * float(np.linalg.norm(np.ptp(self._fan, axis=0)))

    def direction_towards(self, point: np.ndarray) -> int:
        """The row of the sector's first or last ray, whichever is nearer."""
        sector = self._sector
        along, across = sector.frames[0, :2] @ (point - sector.places[0])
        first, last = along * np.cos(sector.angles[0]) + across * np.sin(sector.angles[0])
        return 0 if first > last else len(self._fan) - 1

    def limits(self, fit: Fit, sample: np.ndarray) -> np.ndarray:
        """[direction, entry]: the limiting samples. Collective."""
        fitted = self._sampler.in_plane(sample)
        of_state, response = self._response(fit)
        state = self._state + response @ (fitted - of_state @ self._state)
        return sample + (state[:-1] + state[-1] * self._fan - fitted) @ self._sampler.embedding

    def sensitivity(self, fit: Fit, direction: int) -> np.ndarray:
        """The derivative of one direction's limit by the fitted stress, both in the solver's entries. Collective."""
        response = self._response(fit)[1]
        return response[:-1] + np.outer(self._fan[direction], response[-1])

    def _response(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The matrices from a state to its fit, and from a change of the fit to the nearest change of the state."""
        material, points = self._sampler.material, fit.points
        entries = self._fan.shape[1]
        fans = self._sector.fans_at(points.reshape(1, -1, points.shape[2])).reshape(*points.shape[:2], entries)
        of_state = np.column_stack([np.eye(entries), fit.of_values(fans * self.is_directional)])
        norm = material.root_compliance * material.modulus**0.5 + PRESSURE_WEIGHT * material.has_pressure * np.eye(
            entries
        )
        return of_state, self._open_states @ np.linalg.pinv(norm @ of_state @ self._open_states, FILLER) @ norm


def common_limit(sectors: Sectors, negligible: float) -> Sectors | None:
    """Where edges without fans meet: a sector with the uniform stresses that all allow, if there are any."""
    stresses, bases = sectors.states[:, :-1], sectors.open_states[:, :-1]
    conditions = np.eye(stresses.shape[1]) - bases @ bases.mT
    matrix, side = np.concatenate(conditions), np.matvec(conditions, stresses).ravel()
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    is_fixed = sizes > SAME_CONDITION
    stress = (side @ left)[is_fixed] / sizes[is_fixed] @ right[is_fixed]
    allowed = negligible + sectors.uncertainties.sum() + SAME_CONDITION * np.linalg.norm(side)
    if np.linalg.norm(matrix @ stress - side) > allowed:
        return None
    open_states = np.pad(right.T * ~is_fixed, (0, 1))
    return replace(sectors[:1], states=np.append(stress, 0)[None], open_states=open_states[None])
