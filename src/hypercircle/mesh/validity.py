"""Whether curved cells are inverted. Nothing here is collective."""

import math
from functools import cache
from itertools import product

import numpy as np

from hypercircle.degrees import DEGREES
from hypercircle.mesh.curved import moment_interpolation
from hypercircle.mesh.geometry import barycentric_gradients
from hypercircle.mesh.simplex import Lagrange

SOLVED_DEGREES = {degree.geometry for degree in DEGREES.values()}
LATTICE = {2: 20, 3: 12}  # divisions of an edge
CHUNK = 512


def least_jacobians(corners: np.ndarray, offsets: np.ndarray, degree: int, enough: float) -> np.ndarray:
    """The least Jacobian determinant of each cell's map over that of its chord cell, or `enough` if that is less.

    Most cells are cleared by the Bernstein coefficients of the offsets' gradient G, which bound its norm, since
    det(I + G) >= 1 - sqrt(dim) |G| for |G| < 1. The others are sampled on a dense lattice.
    """
    dim = corners.shape[2]
    least = np.full(len(corners), float(enough))
    gradients = barycentric_gradients(corners)[1][:, 1:]
    for start in range(0, len(corners), CHUNK):
        rows = np.arange(start, min(start + CHUNK, len(corners)))
        # In reference coordinates the gradient is similar to G, and its norm does not mind a stretched cell.
        reference = offsets[rows] @ gradients[rows].swapaxes(1, 2)
        slopes = _slopes(_bernstein_slopes(dim, degree), reference)
        norms = np.sqrt(np.einsum("pkci,pkci->pc", slopes, slopes).max(axis=0))
        doubtful = ~(1 - math.sqrt(dim) * norms >= enough)
        if doubtful.any():
            jacobians = _slopes(_lattice_slopes(dim, degree), reference[doubtful]) + np.eye(dim)[:, None]
            least[rows[doubtful]] = np.minimum(_determinants(jacobians).min(axis=0), enough)
    return least


def least_interpolated(corners: np.ndarray, offsets: np.ndarray, degree: int, enough: float) -> np.ndarray:
    """The same for the cells that are solved on, which interpolate the master maps."""
    least = np.full(len(corners), float(enough))
    for lower in {min(solved, degree) for solved in SOLVED_DEGREES}:
        interpolated = moment_interpolation(corners.shape[2], degree, lower) @ offsets
        least = np.minimum(least, least_jacobians(corners, interpolated, lower, enough))
    return least


def least_of_all(corners: np.ndarray, offsets: np.ndarray, degree: int, enough: float) -> np.ndarray:
    """The same for the master maps and their interpolants together."""
    least = least_interpolated(corners, offsets, degree, enough)
    return least if degree in SOLVED_DEGREES else np.minimum(least, least_jacobians(corners, offsets, degree, enough))


def _slopes(table: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """[point, k, cell, axis], from `table[point, k, node]`."""
    return np.tensordot(table, offsets, (2, 1))


def _determinants(matrices: np.ndarray) -> np.ndarray:
    """Of `matrices[point, row, cell, column]`."""
    if matrices.shape[1] == 2:
        return matrices[:, 0, :, 0] * matrices[:, 1, :, 1] - matrices[:, 0, :, 1] * matrices[:, 1, :, 0]
    return np.einsum("pci,pci->pc", matrices[:, 0], np.cross(matrices[:, 1], matrices[:, 2]))


def _multi_indices(dim: int, degree: int) -> np.ndarray:
    return np.array(
        [(degree - sum(rest), *rest) for rest in product(range(degree + 1), repeat=dim) if sum(rest) <= degree]
    )


@cache
def _lattice_slopes(dim: int, degree: int) -> np.ndarray:
    return Lagrange(dim, degree).tabulate(_multi_indices(dim, LATTICE[dim]) / LATTICE[dim])[1].swapaxes(1, 2).copy()


@cache
def _bernstein_slopes(dim: int, degree: int) -> np.ndarray:
    """[coefficient, k, node]: the Bernstein form of the nodal polynomials' derivatives."""
    powers = _multi_indices(dim, degree - 1)
    points = powers / (degree - 1)
    multinomials = math.factorial(degree - 1) / np.vectorize(math.factorial)(powers).prod(axis=1)
    bernstein = (points[:, None] ** powers).prod(axis=2) * multinomials
    return np.tensordot(np.linalg.inv(bernstein), Lagrange(dim, degree).tabulate(points)[1].swapaxes(1, 2), 1)
