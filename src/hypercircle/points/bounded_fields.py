"""The fields with a bounded stress that fit the loads at a corner. If none does, the stress grows as log r.

In each sector, the most general one has

    grad u = G + omega (R log r + H(theta)),    sigma = S + omega A(H(theta)),

with constant G and S. R is the rotation about the edge, which has no stress in a solid; elsewhere omega = 0. The *fan*
H starts from zero at the sector's first ray. Compatibility and equilibrium give its derivative:

    H' = -e_r e_r^T + a e_theta^T,   with the a for which A(H') e_theta = 0.

For an isotropic solid that is the term r^2 theta of Airy's function. The material law, the bonds between the sectors
and the faces' conditions are linear equations for each G and S, for omega, and for u at the corner, which springs feel.
"""

from dataclasses import dataclass

import numpy as np

from hypercircle.points.corner_data import CornerData, CornerLoads
from hypercircle.points.wedges import polar_axes

# A fan is tabulated on so many intervals, each integrated by Simpson's rule.
FAN_INTERVALS = 60
# In a fan, this softness stands for an incompressible material.
LEAST_SOFTNESS = 1e-8
# Equations count as dependent below this singular value, plus the corner's false kink and this share of its tilt.
DEPENDENT, LIKELY_TILT = 1e-4, 0.1
# As multiples of that threshold: the misfit, and the part of a kernel's vector, that are no more than its noise.
LEFT_BY_DEPENDENCE, KERNEL_NOISE = 2.0, 10.0
# The loads are sampled again so many times further from the corner. Twice their change is their uncertainty.
FURTHER = 16.0


@dataclass(frozen=True)
class BoundedFields:
    """In each corner's own frame. A *state* holds a sector's S, and then omega times its modulus."""

    fans: np.ndarray  # [corner, sector, angle, entry]: A(H) over the modulus
    states: np.ndarray  # [corner, sector, entry]: of the field that comes nearest to the loads and the computed u
    # [corner, sector, entry, k]: an orthonormal basis of what the loads leave open of a state, filled up with zeros
    open_states: np.ndarray
    # These are stresses, by corner.
    misfits: np.ndarray  # what the nearest field misses of the loads
    uncertainties: np.ndarray  # of the loads
    # By corner: whether a field fits only if u, or its slope along the edge, happens to have certain values.
    is_conditional: np.ndarray


def bounded_fields(data: CornerData, u: np.ndarray) -> BoundedFields:
    """`u[corner, component]` is the computed one, in the mesh's axes."""
    equations = _Equations(data)
    matrices, sides = equations.of(data.loads())
    changes = equations.of(data.loads(FURTHER))[1] - sides
    thresholds = DEPENDENT + data.corners.false_kinks + LIKELY_TILT * data.corners.tilts

    solutions, kernels = _least_squares(matrices, sides, thresholds)
    misfits = np.linalg.norm(np.matvec(matrices, solutions) - sides, axis=1)
    # Equations that are only nearly dependent leave this much of loads that do fit.
    misfits -= LEFT_BY_DEPENDENCE * thresholds * np.linalg.norm(sides, axis=1)

    # Of those solutions, take the one with the computed u.
    missed = equations.spring_rates[:, None] * np.matvec(data.turn, u) - np.matvec(equations.u, solutions)
    solutions += np.matvec(kernels, _least_squares(equations.u @ kernels, missed, thresholds)[0])

    # What is open of a sector's state is the range of the kernel there. A stiff sector's strain is small even where its
    # stress is not.
    least_lengths = KERNEL_NOISE * thresholds[:, None] * data.moduli.min(axis=1, keepdims=True) / data.moduli
    basis, lengths, _ = np.linalg.svd(equations.states @ kernels[:, None], full_matrices=False)
    return BoundedFields(
        fans=equations.fan_stresses,
        states=np.matvec(equations.states, solutions[:, None]) * data.moduli[..., None],
        open_states=basis * (lengths > least_lengths[..., None])[:, :, None],
        misfits=misfits.clip(min=0) * data.moduli.min(axis=1),
        uncertainties=2 * np.linalg.norm(changes, axis=1) * data.moduli.min(axis=1),
        is_conditional=equations.restricts_motion(kernels, thresholds),
    )


def _least_squares(matrices: np.ndarray, sides: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least solutions, and bases [corner, unknown, k] of the kernels of high matrices, filled up with zeros.

    Singular values below the `thresholds` count as zero.
    """
    left, sizes, right = np.linalg.svd(matrices, full_matrices=False)
    is_independent = sizes > thresholds[:, None]
    solutions = np.vecmat(np.vecmat(sides, left) / np.where(is_independent, sizes, np.inf), right)
    return solutions, right.mT * ~is_independent[:, None]


class _Equations:
    """Each unknown, and each equation, is a strain. An attribute that names unknowns is the matrix that picks them."""

    def __init__(self, data: CornerData) -> None:
        self._data = data
        sectors, components, dim = data.moduli.shape[1], data.components, data.dim
        entries = components * dim
        unknowns = np.eye(2 * sectors * entries + 1 + components)
        gradients, stresses, self.omega, self.u = np.split(unknowns, np.cumsum([sectors * entries] * 2 + [1]))
        self.gradients = gradients.reshape(sectors, entries, -1)
        self.stresses = stresses.reshape(sectors, entries, -1)  # over the modulus
        self.states = np.concatenate([self.stresses, np.tile(self.omega, (sectors, 1, 1))], axis=1)
        # u counts times this, which makes it the strain that the springs cause.
        self.spring_rates = np.abs(data.springs).max(axis=(1, 2, 3), initial=0) / data.moduli.max(axis=1)
        self._fan_gradients, self.fan_stresses = _fans(data)

    def of(self, loads: CornerLoads) -> tuple[np.ndarray, np.ndarray]:
        """The matrices [corner, equation, unknown], and their right sides."""
        data, sectors = self._data, len(self.gradients)
        blocks = [self._law(sector, loads) for sector in range(sectors)]
        for sector in range(sectors if data.corners.is_interior else sectors - 1):
            blocks += self._bond(sector, (sector + 1) % sectors, loads)
        for face in range(data.supports.shape[1]):
            blocks += self._face(face, loads)
        count = len(data.corners)
        # Rows of zeros make each matrix at least as high as wide.
        blocks.append((np.zeros((1 + data.components, self.u.shape[1])), np.zeros(1 + data.components)))
        if not data.discretisation.symmetric:
            blocks.append((self.omega, np.zeros(1)))
        matrices = [np.broadcast_to(matrix, (count, *matrix.shape[-2:])) for matrix, _ in blocks]
        sides = [np.broadcast_to(side, matrix.shape[:2]) for (_, side), matrix in zip(blocks, matrices, strict=True)]
        return np.concatenate(matrices, axis=1), np.concatenate(sides, axis=1)

    def restricts_motion(self, kernels: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Whether the equations fix more of u, and of its slope along the edge, than the supports do."""
        data = self._data
        along_edge = self.gradients[0].reshape(data.components, data.dim, -1)[:, 2:].reshape(-1, self.u.shape[1])
        lengths = np.linalg.svd(np.vstack([self.u, along_edge]) @ kernels, compute_uv=False)
        free_components = (np.linalg.eigvalsh(data.supports.sum(axis=1)) < thresholds[:, None] ** 2).sum(axis=1)
        return (lengths > thresholds[:, None]).sum(axis=1) < (data.dim - 1) * free_components

    def _law(self, sector: int, loads: CornerLoads) -> tuple[np.ndarray, np.ndarray]:
        """The strain, less the compliance times the stress, is the strain that causes no stress."""
        data, strain = self._data, self.gradients[sector]
        if data.discretisation.symmetric:
            square = strain.reshape(data.dim, data.dim, -1)
            strain = (square + square.swapaxes(0, 1)).reshape(strain.shape) / 2
        return strain - data.compliances[:, sector] @ self.stresses[sector], loads.strains[:, sector]

    def _bond(self, before: int, after: int, loads: CornerLoads) -> list[tuple[np.ndarray, np.ndarray]]:
        """u and (sigma - F) n are continuous."""
        moduli = self._data.moduli
        stiffer = np.maximum(moduli[:, before], moduli[:, after])[:, None]
        slopes, tractions, of_F = self._on_ray(before, is_last=True, loads=loads)
        next_slopes, next_tractions, next_of_F = self._on_ray(after, is_last=False, loads=loads)
        jumps = (slopes - next_slopes).reshape(len(moduli), -1, slopes.shape[-1])
        return [(jumps, np.zeros(1)), ((tractions - next_tractions) / stiffer[..., None], (of_F - next_of_F) / stiffer)]

    def _face(self, face: int, loads: CornerLoads) -> list[tuple[np.ndarray, np.ndarray]]:
        """P u is given, and so is the rest of (sigma - F) n + K u."""
        data, is_last = self._data, face == 1
        sector, outwards = (-1, 1.0) if is_last else (0, -1.0)
        held, moduli = data.supports[:, face], data.moduli[:, sector, None]
        free = np.eye(data.components) - held
        slopes, tractions, of_F = self._on_ray(sector, is_last, loads)
        rates = np.where(self.spring_rates > 0, self.spring_rates, 1)[:, None, None]
        forces = outwards * tractions + data.springs[:, face] @ self.u / rates
        given = loads.tractions[:, face] + outwards * of_F
        blocks = [
            (free @ forces / moduli[..., None], np.matvec(free, given) / moduli),
            (held @ self.u, self.spring_rates[:, None] * np.matvec(held, loads.values[:, face])),
        ]
        for direction in range(data.dim - 1):
            given_slopes = np.matvec(held, loads.slopes[:, face, :, direction])
            blocks.append((held @ slopes[:, direction], given_slopes))
        if data.discretisation.symmetric:
            # The rotation moves the face by omega r log r along its normal.
            normals = polar_axes(data.corners.angles[:, sector], data.dim)[1]
            blocks.append((np.matvec(held, normals)[..., None] * self.omega, np.zeros(1)))
        return blocks

    def _on_ray(self, sector: int, is_last: bool, loads: CornerLoads) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On a sector's first or last ray: u's slopes along it and along the edge, sigma e_theta, and F e_theta."""
        data, end = self._data, -1 if is_last else 0
        shape = len(data.corners), data.components, data.dim, -1
        angles = (data.corners.angles[:, 1:] if is_last else data.corners.angles[:, :-1])[:, sector]
        radial, circumferential = polar_axes(angles, data.dim)
        directions = np.stack([radial, np.broadcast_to(np.eye(data.dim)[-1], radial.shape)][: data.dim - 1], axis=1)
        gradients = self.gradients[sector] + self._fan_gradients[:, sector, end, :, None] * self.omega
        stresses = self.stresses[sector] + self.fan_stresses[:, sector, end, :, None] * self.omega
        stresses = stresses * data.moduli[:, sector, None, None]
        return (
            np.einsum("niax,nda->ndix", gradients.reshape(shape), directions),
            np.einsum("niax,na->nix", stresses.reshape(shape), circumferential),
            np.matvec(loads.F[:, sector].reshape(shape[:3]), circumferential),
        )


def _fans(data: CornerData) -> tuple[np.ndarray, np.ndarray]:
    """H and A(H) over the modulus, as [corner, sector, angle, entry], at even steps from the first ray to the last."""
    dim, angles, laws = data.dim, data.corners.angles, data.stiffnesses
    if not data.discretisation.symmetric:
        none = np.zeros((*laws.shape[:2], FAN_INTERVALS + 1, laws.shape[2]))
        return none, none
    laws = laws + np.outer(np.eye(dim), np.eye(dim)) / data.softnesses.clip(min=LEAST_SOFTNESS)[..., None, None]
    samples = np.linspace(angles[:, :-1], angles[:, 1:], 2 * FAN_INTERVALS + 1, axis=-1)
    radial, circumferential = polar_axes(samples, dim)
    flat_shape = (*samples.shape, dim * dim)
    stretch = -(radial[..., None] * radial[..., None, :]).reshape(flat_shape)
    # The matrix that takes a to a e_theta^T. Its transpose takes a stress to its traction.
    dyad = (np.eye(dim)[:, None] * circumferential[..., None, :, None]).reshape(*flat_shape, dim)
    tractions = dyad.mT @ laws[:, :, None]
    a = np.linalg.solve(tractions @ dyad, -tractions @ stretch[..., None])
    slopes = stretch + (dyad @ a)[..., 0]
    means = (slopes[:, :, :-1:2] + 4 * slopes[:, :, 1::2] + slopes[:, :, 2::2]) / 6
    steps = means * (np.diff(angles, axis=1) / FAN_INTERVALS)[..., None, None]
    gradients = np.pad(np.cumsum(steps, axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
    return gradients, gradients @ laws
