"""The constants of Poincaré's, Korn's and the trace inequality, on each cell."""

import math
from functools import cache

import numpy as np

from hypercircle.degrees import KORN_OF_RIGID_MOTIONS
from hypercircle.fem.mappings import Mapping
from hypercircle.fem.rules import Rule
from hypercircle.mesh.geometry import AffineGeometry
from hypercircle.mesh.layers import Layers
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.pair.fields import DualField
from hypercircle.pair.spaces import Spaces

# A map's stretches are sampled at the Lagrange nodes of this degree, and raised by this factor.
LATTICE_DEGREE = 4
SAMPLING_MARGIN = 1.1
# Korn's inequality may absorb up to this share of itself. Beyond that, a curved cell's constant is an estimate.
MOST_ABSORBED = 0.8
# The rough part of a field's rotation is about its strain times a + b times the aspect ratio. That is Korn's constant
# of the block of material round a cell, and not that of the cell alone. A test computes it for a cube and for slabs.
KORN_OF_ROTATIONS = (3.0, 0.5)
# A divergence without mean on a cell is that of a field whose gradient is about this many times as large.
DIVERGENCE_FACTOR = 5.0


class DualNorms:
    """On each owned cell, the dual norm of a remainder that does no work on rigid motions, over its root mean square.

    The remainder holds the measure, and is a load in the cell (`inside`) or on one of its facets (`on_facets`).
    Only where the energy is that of symmetric strains does it take Korn's inequality. On a straight cell a load then
    counts by its direction: its root mean square is taken of `directions[cell]` times it.
    """

    def __init__(self, dual: DualField) -> None:
        self._spaces = spaces = dual.spaces
        self._dual = dual
        self.directions = np.tile(np.eye(spaces.components), (spaces.owned, 1, 1))
        self._is_known = np.zeros(spaces.owned, dtype=bool)
        self.inside = np.zeros(spaces.owned)
        self.on_facets = np.zeros(spaces.owned)
        self.is_proved = np.ones(spaces.owned, dtype=bool)

    def require(self, needed: np.ndarray) -> None:
        """Compute the figures of the cells in this mask."""
        spaces = self._spaces
        for batch in spaces.batches_of(np.flatnonzero(needed & ~self._is_known)):
            cells = batch.cells
            figures, self.is_proved[cells] = _figures(self._dual, spaces.discretisation.geometry, cells, batch.mapping)
            self.inside[cells], self.on_facets[cells] = figures / math.sqrt(batch.material.weakest)
            if self._dual.basis.symmetric and not batch.mapping.is_curved:
                inverses = batch.mapping.inverse_frame
                self.directions[cells] = inverses / np.linalg.matrix_norm(inverses, keepdims=True, ord=2)
        self._is_known |= needed


def in_base_cells(dual: DualField, layers: Layers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `DualNorms` has them, the figures of each owned cell's base cell, and whether they are proved. Collective.

    On a curved one they are not, since each slice interpolates the master map by itself.
    """
    spaces = dual.spaces
    base, owned = layers.base, slice(spaces.owned)
    degree = spaces.project.degree.geometry
    is_curved = base.is_curved & (degree > 1)
    figures = np.zeros((len(is_curved), 2))
    for is_of_kind, map_degree in ((~is_curved, 1), (is_curved, degree)):
        cells = np.flatnonzero(is_of_kind & layers.depths.any(axis=1))
        if len(cells):
            mapping = Mapping(cell_simplices(base, cells, map_degree), spaces.components)
            figures[cells] = _figures(dual, base.geometry, cells, mapping)[0].T
    weakest = spaces.discretisation.materials.by_cell("weakest")[owned]
    inside, on_facets = layers.lineage.inherit(base, figures)[owned].T / np.sqrt(weakest)
    return inside, on_facets, ~layers.lineage.inherit(base, is_curved)[owned]


def rotation_factors(spaces: Spaces) -> np.ndarray:
    """[owned cell]: `KORN_OF_ROTATIONS` for its base cell, if it lies in curved layers, and else zero. Collective."""
    factors = np.zeros(spaces.owned)
    if (layers := spaces.discretisation.domain.layers) is not None:
        aspect_ratios = layers.lineage.inherit(layers.base, layers.base.geometry.aspect_ratios)
        a, b = KORN_OF_ROTATIONS
        for batch in spaces.batches:
            factors[batch.cells] = batch.is_in_curved_layers * (a + b * aspect_ratios[batch.cells])
    return factors


def divergence_factors(spaces: Spaces) -> np.ndarray:
    """[owned cell]: `DIVERGENCE_FACTOR`. In curved layers it grows with the aspect ratio, like Korn's. Collective."""
    return np.maximum(rotation_factors(spaces), DIVERGENCE_FACTOR)


def _figures(
    dual: DualField, geometry: AffineGeometry, cells: np.ndarray, mapping: Mapping
) -> tuple[np.ndarray, np.ndarray | bool]:
    """[inside or on a facet, cell], for a law whose least eigenvalue is one, and whether they are proved."""
    spaces = dual.spaces
    if not dual.basis.symmetric:
        lengths = _poincare_lengths(mapping, geometry.diameters[cells], geometry.volumes[cells])
        return np.outer(poincare_constants(spaces.dim, dual.balanced_degree), lengths), True
    if not mapping.is_curved:
        return np.outer(spaces.project.degree.korn(spaces.dim), _korn_lengths(mapping, geometry.volumes[cells])), True
    lengths, is_proved = _curved_korn_lengths(mapping)
    return np.outer(KORN_OF_RIGID_MOTIONS[spaces.dim], lengths), is_proved


def _poincare_lengths(mapping: Mapping, diameters: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """h / |T|^(1/2). On a curved cell, the largest |DF| / measure^(1/2), as the reference cell has h = 1."""
    if mapping.is_curved:
        jacobians = mapping.at(lattice(mapping.dim))
        return _largest(_stretch(jacobians.DF) / np.sqrt(jacobians.measures))
    return diameters / np.sqrt(volumes)


def _korn_lengths(mapping: Mapping, volumes: np.ndarray) -> np.ndarray:
    """|J|^2 |J^-1| / |T|^(1/2). On the reference cell J^T z has the strain J^T eps(z) J."""
    stretches = np.linalg.svd(mapping.chord, compute_uv=False)
    return stretches[:, 0] ** 2 / stretches[:, -1] / np.sqrt(volumes)


def poincare_constants(dim: int, degree: int) -> tuple[float, float]:
    """Over a simplex's diameter: in it and on a facet, for a field less its projection onto polynomials of a `degree`.

    The orthogonal polynomials of degree n are the eigenfunctions of sum over the edges of d/de lambda_i lambda_j d/de,
    with the eigenvalue n (n + dim) (Braess and Schwab 2000). That operator's energy is at most (h |grad z| / 2)^2.
    For the rest w, the mean of w^2 on the facet opposite x_0 is the cell's of w^2 + (2 / dim) w (x - x_0) . grad w.
    There z may stand for the last w, since w is orthogonal to the difference. docs/method.md has both steps.
    """
    n = degree + 1
    inside = 1 / (2 * math.sqrt(n * (n + dim)))
    return inside, math.sqrt(inside**2 + 2 * inside / dim)


def largest_measures(spaces: Spaces) -> np.ndarray:
    """On each owned cell, what turns a mean square on the reference cell into a bound on the integral."""
    measures = spaces.volumes[: spaces.owned].copy()
    for batch in spaces.batches:
        if batch.mapping.is_curved:
            measures[batch.cells] = _largest(batch.mapping.at(lattice(spaces.dim)).measures)
    return measures


def _curved_korn_lengths(mapping: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """max(|DF|^2 / measure^(1/2)) max |DF^-1| / (1 - C max |Gamma|), and whether that is proved.

    On the reference cell, z' = DF^T z has the strain DF^T eps(z) DF + Gamma z', with the Christoffel symbols
    Gamma = DF^-1 D^2 F. Korn's inequality, with the constant C, absorbs the second term while it is small.
    """
    jacobians = mapping.at(lattice(mapping.dim))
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
def lattice(dim: int) -> Rule:
    """The points at which a map's stretches are sampled."""
    return Rule(lagrange(dim, LATTICE_DEGREE).nodes)
