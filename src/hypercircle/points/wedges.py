"""The exponents of a wedge: the lambda for which u = r^lambda s(theta) solves the equations without data.

Near a corner, or across an edge, every solution is a sum of such terms (Williams 1952; Kondratiev 1967), and the stress
of each goes as r^(lambda - 1). Write grad u = r^(lambda - 1) G(lambda, s), with G(lambda, s) = lambda s e_r^T +
s' e_theta^T, and r^(lambda - 1) p(theta) for a pressure. Then equilibrium on the arc is, for all w and q,

    integral of  G(-lambda, w) : (A(G(lambda, s)) - p I)  -  q (tr G(lambda, s) + softness p)  =  0.

Finite elements in theta make that a quadratic eigenproblem (Yosibash 2012).
"""

import math
from dataclasses import dataclass

import numpy as np

from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import lagrange

RIGHT_ANGLE = math.pi / 2
# Elements of this degree and width give the exponents below 2 to about six digits.
DEGREE = 8
WIDEST_ELEMENT = math.pi / 3
# A translation has the double exponent zero, which round-off splits by less than the first.
LEAST_EXPONENT, MOST_EXPONENT = 1e-4, 10.0
# Any number that is no exponent, and lies near those that matter.
SHIFT = 0.3 + 0.7j


@dataclass(frozen=True)
class Wedge:
    """Bonded sectors round the third axis. Sector j lies between the `angles` j and j + 1, from the first axis."""

    angles: np.ndarray
    moduli: np.ndarray
    laws: np.ndarray  # [sector, entry, entry]: from a gradient (component, axis) to its stress, over the modulus
    softnesses: np.ndarray  # the modulus over Lame's lambda if the sector has a pressure, and else infinite
    # [first or last face, component, component]: projectors onto what is prescribed. None if the sectors close up.
    supports: np.ndarray | None
    components: int


def exponents(wedge: Wedge, degree: int = DEGREE) -> np.ndarray:
    """The positive real parts, in rising order. Rigid rotations and uniform stresses are among them, at 1."""
    constant, linear, quadratic = _pencil(wedge, degree)
    # With lambda = SHIFT + 1 / z, the pencil becomes a linear eigenproblem for (x, z x).
    at_shift = constant + SHIFT * linear + SHIFT**2 * quadratic
    upper = np.hstack([np.zeros_like(constant), np.eye(len(constant))])
    lower = -np.linalg.solve(at_shift, np.hstack([quadratic, linear + 2 * SHIFT * quadratic]))
    z = np.linalg.eigvals(np.vstack([upper, lower]))
    real_parts = (SHIFT + 1 / z[np.abs(z) > 1 / MOST_EXPONENT]).real
    return np.sort(real_parts[real_parts > LEAST_EXPONENT])


def polar_axes(angles: np.ndarray | float, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """e_r and e_theta, as [..., axis]."""
    cosines, sines, zeros = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    radial = np.stack([cosines, sines, zeros], axis=-1)
    circumferential = np.stack([-sines, cosines, zeros], axis=-1)
    return radial[..., :dim], circumferential[..., :dim]


def rotations(angles: np.ndarray | float, components: int) -> np.ndarray:
    """[..., component, polar component]: about the third axis. A scalar stays as it is."""
    matrices = np.tile(np.eye(components), (*np.shape(angles), 1, 1))
    if components > 1:
        matrices[..., :2, :2] = np.stack(polar_axes(angles, 2), axis=-1)
    return matrices


def _pencil(wedge: Wedge, degree: int) -> np.ndarray:
    """The matrices of 1, lambda and lambda^2.

    The unknowns are the free polar components of s at the nodes, and then the pressures at Gauss's points.
    """
    counts = np.ceil(np.diff(wedge.angles) / WIDEST_ELEMENT).astype(int)
    sectors = np.repeat(np.arange(len(counts)), counts)
    widths = (np.diff(wedge.angles) / counts)[sectors]
    nodal_count = (len(sectors) * degree + 1) * wedge.components
    size = nodal_count + degree * int(np.isfinite(wedge.softnesses[sectors]).sum())
    pencil, first_pressure = np.zeros((3, size, size)), nodal_count
    for index, (sector, start, width) in enumerate(zip(sectors, np.cumsum(widths) - widths, widths, strict=True)):
        matrices = _element_pencil(wedge, degree, int(sector), start, width)
        nodal = index * degree * wedge.components + np.arange((degree + 1) * wedge.components)
        pressures = first_pressure + np.arange(matrices.shape[1] - len(nodal))
        unknowns = np.append(nodal, pressures)
        pencil[:, unknowns[:, None], unknowns] += wedge.moduli[sector] / wedge.moduli.max() * matrices
        first_pressure += len(pressures)
    free = _free_unknowns(wedge, nodal_count, size)
    return free.T @ pencil @ free


def _element_pencil(wedge: Wedge, degree: int, sector: int, start: float, width: float) -> np.ndarray:
    law, softness, components = wedge.laws[sector], wedge.softnesses[sector], wedge.components
    dim = len(law) // components
    element = lagrange(1, degree)
    points, weights = quadrature(1, 2 * degree - 1)
    in_order = np.argsort(element.nodes[:, 1])
    values, slopes = element.tabulate(points)
    values, slopes, weights = values[:, in_order], slopes[:, in_order, 0] / width, width * weights

    angles = start + width * points[:, 1]
    radial, circumferential = polar_axes(angles, dim)
    turns = rotations(angles, components)
    turn_slopes = (rotations(angles + RIGHT_ANGLE, components) - rotations(angles - RIGHT_ANGLE, components)) / 2
    along = _dyads(values, turns, radial)  # s e_r^T
    across = _dyads(slopes, turns, circumferential) + _dyads(values, turn_slopes, circumferential)  # s' e_theta^T

    def energies(tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, tests @ law @ trials.mT, 1)

    constant = energies(across, across)
    linear = energies(across, along) - energies(along, across)
    quadratic = -energies(along, along)
    if not np.isfinite(softness):
        return np.array([constant, linear, quadratic])
    of_across, of_along = (weights[:, None] * (dyads @ np.eye(dim).ravel()) for dyads in (across, along))
    return np.array(
        [
            np.block([[constant, -of_across.T], [-of_across, -softness * np.diag(weights)]]),
            np.block([[linear, of_along.T], [-of_along, np.zeros((degree, degree))]]),
            np.pad(quadratic, (0, degree)),
        ]
    )


def _dyads(shapes: np.ndarray, turns: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """[point, unknown, entry]: each node's shape, times each polar unit vector, times the direction's transpose."""
    dyads = np.einsum("pn,pik,pa->pnkia", shapes, turns, directions)
    return dyads.reshape(len(shapes), shapes.shape[1] * turns.shape[2], -1)


def _free_unknowns(wedge: Wedge, nodal_count: int, size: int) -> np.ndarray:
    """[unknown, free unknown]: a basis of the fields that obey the supports, or that close up."""
    first, last = slice(wedge.components), slice(nodal_count - wedge.components, nodal_count)
    basis, is_free = np.eye(size), np.ones(size, dtype=bool)
    if wedge.supports is None:
        basis[last, first] = np.eye(wedge.components)
        is_free[last] = False
    else:
        turns = rotations(wedge.angles[[0, -1]], wedge.components)
        for node, support in zip((first, last), turns.mT @ wedge.supports @ turns, strict=True):
            held, basis[node, node] = np.linalg.eigh(support)
            is_free[node] = held < 0.5  # a projector's eigenvalues are 0 and 1
    return basis[:, is_free]
