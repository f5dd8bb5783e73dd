"""The constants of Poincaré's, Korn's and the trace inequality, on each cell."""

import math
from functools import cache

import numpy as np

from hypercircle.degrees import KORN_OF_RIGID_MOTIONS
from hypercircle.fem.mappings import Mapping
from hypercircle.fem.rules import Rule
from hypercircle.mesh.simplices import lagrange
from hypercircle.pair.spaces import Batch, Spaces

# A map's stretches are sampled at the Lagrange nodes of this degree, and raised by this factor.
LATTICE_DEGREE = 4
SAMPLING_MARGIN = 1.1
# Korn's inequality may absorb up to this share of itself. Beyond that, a curved cell's constant is an estimate.
MOST_ABSORBED = 0.8
# A divergence without mean on a cell is that of a field whose gradient is about this many times as large.
DIVERGENCE_FACTOR = 5.0


class DualNorms:
    """On each owned cell, the dual norm of a remainder that does no work on rigid motions, over its root mean square.

    The remainder holds the measure, and is a load in the cell (`inside`) or on one of its facets (`on_facets`).
    Only where the energy is that of `symmetric` strains does it take Korn's inequality.
    """

    def __init__(self, spaces: Spaces, symmetric: bool) -> None:
        self._spaces = spaces
        self._symmetric = symmetric
        self._is_known = np.zeros(spaces.owned, dtype=bool)
        self.inside = np.zeros(spaces.owned)
        self.on_facets = np.zeros(spaces.owned)
        self.is_proved = np.ones(spaces.owned, dtype=bool)

    def require(self, needed: np.ndarray) -> None:
        """Compute the figures of the cells in this mask."""
        for batch in self._spaces.batches_of(np.flatnonzero(needed & ~self._is_known)):
            if not self._symmetric:
                constants = poincare_constants(self._spaces.dim)
                lengths = self._poincare_lengths(batch)
            elif batch.mapping.is_curved:
                constants = KORN_OF_RIGID_MOTIONS[self._spaces.dim]
                lengths, self.is_proved[batch.cells] = _curved_korn_lengths(batch.mapping)
            else:
                constants = self._spaces.project.degree.korn(self._spaces.dim)
                lengths = self._korn_lengths(batch)
            figures = np.outer(constants, lengths) / math.sqrt(batch.material.weakest)
            self.inside[batch.cells], self.on_facets[batch.cells] = figures
        self._is_known |= needed

    def _poincare_lengths(self, batch: Batch) -> np.ndarray:
        """h / |T|^(1/2). On a curved cell, the largest |DF| / measure^(1/2), as the reference cell has h = 1."""
        if batch.mapping.is_curved:
            jacobians = batch.mapping.at(_lattice(batch.mapping.dim))
            return _largest(_stretch(jacobians.DF) / np.sqrt(jacobians.measures))
        return self._spaces.discretisation.geometry.diameters[batch.cells] / np.sqrt(self._spaces.volumes[batch.cells])

    def _korn_lengths(self, batch: Batch) -> np.ndarray:
        """|J|^2 |J^-1| / |T|^(1/2). On the reference cell J^T z has the strain J^T eps(z) J."""
        stretches = np.linalg.svd(batch.mapping.chord, compute_uv=False)
        return stretches[:, 0] ** 2 / stretches[:, -1] / np.sqrt(self._spaces.volumes[batch.cells])


def poincare_constants(dim: int) -> tuple[float, float]:
    """In a convex cell (Payne and Weinberger 1960; Bebendorf 2003), and on a simplex's facet, which follows from it."""
    return 1 / math.pi, math.sqrt(1 / math.pi**2 + 2 / (dim * math.pi))


def largest_measures(spaces: Spaces) -> np.ndarray:
    """On each owned cell, what turns a mean square on the reference cell into a bound on the integral."""
    measures = spaces.volumes[: spaces.owned].copy()
    for batch in spaces.batches:
        if batch.mapping.is_curved:
            measures[batch.cells] = _largest(batch.mapping.at(_lattice(spaces.dim)).measures)
    return measures


def _curved_korn_lengths(mapping: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """max(|DF|^2 / measure^(1/2)) max |DF^-1| / (1 - C max |Gamma|), and whether that is proved.

    On the reference cell, z' = DF^T z has the strain DF^T eps(z) DF + Gamma z', with the Christoffel symbols
    Gamma = DF^-1 D^2 F. Korn's inequality, with the constant C, absorbs the second term while it is small.
    """
    jacobians = mapping.at(_lattice(mapping.dim))
    christoffel = jacobians.invDF @ jacobians.hessians.reshape(*jacobians.measures.shape, mapping.dim, -1)
    absorbed = KORN_OF_RIGID_MOTIONS[mapping.dim].in_cell * _largest(np.linalg.norm(christoffel, axis=(2, 3)))
    lengths = _largest(_stretch(jacobians.DF) ** 2 / np.sqrt(jacobians.measures)) * _largest(_stretch(jacobians.invDF))
    return lengths / (1 - np.minimum(absorbed, MOST_ABSORBED)), absorbed < MOST_ABSORBED


def _stretch(matrices: np.ndarray) -> np.ndarray:
    """[cell, point]: |M^T M|_F^(1/2), which bounds the spectral norm of M."""
    return np.linalg.norm(matrices.swapaxes(2, 3) @ matrices, axis=(2, 3)) ** 0.5


def _largest(samples: np.ndarray) -> np.ndarray:
    return SAMPLING_MARGIN * samples.max(axis=1)


@cache
def _lattice(dim: int) -> Rule:
    return Rule(lagrange(dim, LATTICE_DEGREE).nodes)
