"""Material laws, as matrices that act on a gradient [component, direction] laid out flat.

Solids are stated in Mandel's notation: the orthonormal basis of the symmetric matrices, in Voigt's order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from hypercircle.expressions.datum import MOST_DIGITS, RESCALE
from hypercircle.model.numbers import finite, finite_array, is_list, positive
from hypercircle.runtime.errors import InputError

# From this ratio of lambda to mu on, a solid has a pressure unknown, and v one divergence on each cell.
STIFF_RATIO = 20.0

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
IN_PLANE, ZZ, ANTIPLANE = [0, 1, 5], 2, [3, 4]
MANDEL_WEIGHTS = np.sqrt([1, 1, 1, 2, 2, 2])

Spectrum = Sequence[tuple[float, np.ndarray]]  # a law's eigenvalues, each with the projection onto its space


@dataclass(frozen=True, eq=False)
class Material:
    """The stress is `stiffness` times the gradient, less the pressure if it `has_pressure` as an unknown."""

    parameters: tuple[float, ...]
    basis: np.ndarray  # [parameter, entry, entry]: the law is linear in its parameters
    stiffness: np.ndarray
    root_stiffness: np.ndarray  # takes a gradient to a vector whose square is the energy density
    root_compliance: np.ndarray  # the same for a stress
    modulus: float  # a typical eigenvalue of the law
    weakest: float  # its least one
    has_pressure: bool = False
    softness: float = 0.0  # 1 / lambda if it has a pressure, so zero if incompressible
    is_isotropic: bool = True
    density: float | None = None
    allowable: float | None = None  # the stress with which the report compares those at points and peaks
    thermal_strain: np.ndarray | None = None  # [dim, dim] for each degree; in plane strain the in-plane equivalent
    # In plane strain, sigma_zz = zz_by_stress : sigma + zz_by_temperature * temperature.
    zz_by_stress: np.ndarray | None = None
    zz_by_temperature: float = 0.0

    @property
    def stiffest(self) -> float:
        """The largest eigenvalue of `stiffness`."""
        return float(np.linalg.norm(self.stiffness, 2))

    def law(self, parameters: Any, gradient: Any) -> Any:
        """`stiffness` times a gradient in UFL, with parameters that may change from cell to cell."""
        rows, dim = gradient.ufl_shape
        stress: list[Any] = [0] * (rows * dim)
        for k, i, j in np.argwhere(self.basis).tolist():
            stress[i] += float(self.basis[k, i, j]) * parameters[k] * gradient[divmod(j, dim)]
        return ufl.as_matrix([stress[row * dim : (row + 1) * dim] for row in range(rows)])


def conductor(dim: int, conductivity: Any = 1.0) -> Material:
    """Fourier's law."""
    if is_list(conductivity):
        if np.array(conductivity, dtype=object).shape != (dim, dim):
            raise InputError(f"The conductivity must be a number or a matrix of {dim} rows of {dim} numbers.")
        kappa = finite_array("conductivity", conductivity, (dim, dim))
    else:
        kappa = positive("conductivity", conductivity) * np.eye(dim)
    kappa = _definite(kappa, "The conductivity matrix must be symmetric and positive definite. Check its entries.")
    material = _general(kappa, np.eye(dim), float(np.trace(kappa)) / dim)
    is_isotropic = bool((kappa == kappa[0, 0] * np.eye(dim)).all())
    # Fingerprints hold the entries as given, down to the sign of a zero.
    return replace(material, parameters=tuple(kappa.ravel().tolist()), is_isotropic=is_isotropic)


def fluid(dim: int, viscosity: Any = 1.0, density: Any = None, *, incompressible: bool = True) -> Material:
    """The stress nu grad u."""
    nu, identity, sphere = positive("viscosity", viscosity), np.eye(dim * dim), spherical(dim)
    spectrum = [(nu, identity - sphere), (math.inf if incompressible else nu, sphere)]
    material = _material((nu,), identity[None], spectrum, nu)
    return replace(material, has_pressure=incompressible, density=_density(density))


def solid(
    dim: int,
    plane_stress: bool,
    young: Any = None,
    poisson: Any = None,
    mu: Any = None,
    lam: Any = None,
    *,
    shear: Any = None,
    stiffness: Any = None,
    axes: Any = None,
    density: Any = None,
    expansion: Any = None,
    allowable: Any = None,
) -> Material:
    """Hooke's law: isotropic, orthotropic or general."""
    rotation = _rotation(dim, axes)
    if stiffness is None and shear is None and not is_list(young):
        mu, lam = _lame_parameters(young, poisson, mu, lam)
        volumetric = _mandel(3) @ spherical(3) @ _mandel(3).T
        compliance = (np.eye(6) - volumetric) / (2 * mu) + volumetric / (2 * mu + 3 * lam)
        material = _isotropic(dim, plane_stress, mu, lam)
    else:
        others = (mu, lam) if stiffness is None else (mu, lam, young, poisson, shear)
        if any(value is not None for value in others):
            raise InputError(
                "Give one law: young and poisson (with shear, if orthotropic), mu and lambda, or stiffness."
            )
        own = (
            _orthotropic(plane_stress, young, poisson, shear) if stiffness is None else _voigt(plane_stress, stiffness)
        )
        compliance = rotation @ own @ rotation.T
        material = _anisotropic(dim, plane_stress, compliance)
    strains = _mandel(dim)
    thermal = rotation @ _expansion(plane_stress, 0.0 if expansion is None else expansion)
    if dim == 2 and not plane_stress:
        # The stress sigma_zz undoes the strain along z. Compliances stay finite for an incompressible solid.
        by_stress, by_temperature = -compliance[ZZ] / compliance[ZZ, ZZ], -thermal[ZZ] / compliance[ZZ, ZZ]
        thermal = thermal + compliance[ZZ] * by_temperature
        material = replace(material, zz_by_stress=(by_stress @ strains).reshape(2, 2), zz_by_temperature=by_temperature)
    thermal_strain = None if expansion is None else (thermal @ strains).reshape(dim, dim)
    limit = None if allowable is None else positive("allowable", allowable)
    return replace(material, density=_density(density), thermal_strain=thermal_strain, allowable=limit)


def spherical(dim: int) -> np.ndarray:
    """The projection onto multiples of the identity."""
    return np.outer(np.eye(dim), np.eye(dim)) / dim


def _material(parameters: tuple[float, ...], basis: np.ndarray, spectrum: Spectrum, modulus: float) -> Material:
    skew = np.round(np.eye(basis.shape[1]) - sum(space for _, space in spectrum), 12)
    # An admissible field has no part in a space of infinite stiffness, so any finite weight serves there.
    root_stiffness = np.sum([(value if value < math.inf else modulus) ** 0.5 * space for value, space in spectrum], 0)
    # Marini's stress is not symmetric, and its skew part counts towards the gap.
    root_compliance = skew / modulus**0.5 + sum(space / value**0.5 for value, space in spectrum)
    stiffness, weakest = np.tensordot(parameters, basis, 1), min(value for value, _ in spectrum)
    return Material(parameters, basis, stiffness, root_stiffness, root_compliance, modulus, weakest)


def _general(law: np.ndarray, strains: np.ndarray, modulus: float) -> Material:
    """The material with this definite matrix in the orthonormal basis `strains[k, entry]`."""
    values, vectors = np.linalg.eigh(law)
    spectrum = [(float(value), np.outer(mode, mode)) for value, mode in zip(values, vectors.T @ strains, strict=True)]
    matrix = strains.T @ law @ strains
    return _material(tuple(matrix.ravel().tolist()), np.eye(matrix.size).reshape(-1, *matrix.shape), spectrum, modulus)


def _isotropic(dim: int, plane_stress: bool, mu: float, lam: float) -> Material:
    if plane_stress:
        lam = 2 * mu / (1 + 2 * mu / lam) if lam else 0.0
    has_pressure, identity, sphere = lam > STIFF_RATIO * mu, np.eye(dim * dim), spherical(dim)
    symmetric = (identity + identity.reshape(dim, dim, -1).swapaxes(0, 1).reshape(dim * dim, -1)) / 2
    spectrum = [(2 * mu, symmetric - sphere), (2 * mu + dim * lam, sphere)]
    material = _material((2 * mu, 0.0 if has_pressure else lam), np.array([symmetric, dim * sphere]), spectrum, 2 * mu)
    return replace(material, has_pressure=has_pressure, softness=1 / lam if has_pressure else 0.0)


def _anisotropic(dim: int, plane_stress: bool, compliance: np.ndarray) -> Material:
    entries = list(range(6)) if dim == 3 else IN_PLANE
    if dim == 2 and np.abs(compliance[np.ix_([*IN_PLANE, ZZ], ANTIPLANE)]).max() > 1e-12 * compliance.max():
        raise InputError("The stiffness couples the plane to shear along z, which no plane model holds. Solve in 3D.")
    if dim == 2 and not plane_stress:
        compliance = compliance - np.outer(compliance[ZZ], compliance[ZZ]) / compliance[ZZ, ZZ]
    law = np.linalg.inv(compliance[np.ix_(entries, entries)])
    law = (law + law.T) / 2
    return replace(_general(law, _mandel(dim)[entries], float(np.median(np.linalg.eigvalsh(law)))), is_isotropic=False)


def _orthotropic(plane_stress: bool, young: Any, poisson: Any, shear: Any) -> np.ndarray:
    """The compliance in the material's axes, after Jones, Mechanics of Composite Materials, section 2.3."""
    if not is_list(young) or poisson is None or shear is None:
        raise InputError(
            "An orthotropic material needs young = [Ex, Ey, Ez], poisson = [xy, xz, yz] and shear = [xy, xz, yz]. "
            "In plane stress, [Ex, Ey] and one number for each of the others will do."
        )
    if plane_stress and len(young) == 2:
        # What lies out of the plane has no effect, so any definite completion serves.
        young, poisson, shear = [*young, young[0]], [_single(poisson), 0, 0], [_single(shear)] * 3
    moduli, shears = (finite_array(name, value, (3,)) for name, value in (("young", young), ("shear", shear)))
    for name, values in (("young", moduli), ("shear", shears)):
        positive(name, values.min())
    compliance = np.diag(1 / np.append(moduli, 2 * shears[::-1]))
    for (i, j), ratio in zip(((0, 1), (0, 2), (1, 2)), finite_array("poisson", poisson, (3,)), strict=True):
        compliance[i, j] = compliance[j, i] = -ratio / moduli[i]
    return _definite(
        compliance,
        "The orthotropic law is not positive definite: poisson is too large for these young. "
        "The ratio xy is the contraction along y under a pull along x, and its square must be below Ex / Ey.",
    )


def _voigt(plane_stress: bool, stiffness: Any) -> np.ndarray:
    """The compliance of a stiffness that acts on engineering strains."""
    if plane_stress and is_list(stiffness) and len(stiffness) == 3:
        in_plane = finite_array("stiffness", stiffness, (3, 3))
        matrix = np.abs(in_plane).max() * np.eye(6)
        matrix[np.ix_(IN_PLANE, IN_PLANE)] = in_plane
    else:
        matrix = finite_array("stiffness", stiffness, (6, 6))
    refusal = (
        "The stiffness must be symmetric and positive definite. Check its entries and their order, xx yy zz yz xz xy."
    )
    return np.linalg.inv(_definite(matrix * np.outer(MANDEL_WEIGHTS, MANDEL_WEIGHTS), refusal))


def _expansion(plane_stress: bool, expansion: Any) -> np.ndarray:
    if not is_list(expansion):
        expansion = [expansion] * 3
    elif plane_stress and len(expansion) == 2:
        expansion = [*expansion, 0]
    return np.append(finite_array("expansion", expansion, (3,)), np.zeros(3))


def _rotation(dim: int, axes: Any) -> np.ndarray:
    """The matrix that takes a strain from the material's axes to the mesh's."""
    if axes is None:
        return np.eye(6)
    pair = np.pad(finite_array("axes", axes, (2, dim)), ((0, 0), (0, 3 - dim)))
    lengths = np.linalg.norm(pair, axis=1)
    if not lengths.all() or abs(pair[0] @ pair[1]) > 1e-3 * lengths.prod():
        raise InputError("axes must be two vectors at a right angle, neither of them zero. Check their entries.")
    first, third = pair[0] / lengths[0], np.cross(*(pair / lengths[:, None]))
    third /= np.linalg.norm(third)
    frame = np.column_stack([first, np.cross(third, first), third])
    return _mandel(3) @ np.kron(frame, frame) @ _mandel(3).T


def _mandel(dim: int) -> np.ndarray:
    """[Mandel's entry, entry of a dim by dim matrix]"""
    basis = np.zeros((6, 3, 3))
    for k, (i, j) in enumerate(VOIGT):
        basis[k, i, j] = basis[k, j, i] = 1 / MANDEL_WEIGHTS[k]
    return basis[:, :dim, :dim].reshape(6, -1)


def _definite(matrix: np.ndarray, refusal: str) -> np.ndarray:
    values = np.linalg.eigvalsh(matrix)
    if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max() or values[0] <= 1e-14 * abs(values[-1]):
        raise InputError(refusal)
    if values[0] < 10.0**-MOST_DIGITS:
        raise InputError(
            f"The material's matrix has the eigenvalue {values[0]:.3g}, whose square underflows. {RESCALE}"
        )
    return (matrix + matrix.T) / 2


def _single(value: Any) -> Any:
    return value[0] if is_list(value) and len(value) == 1 else value


def _density(density: Any) -> float | None:
    return None if density is None else positive("density", density, or_zero=True)


def _lame_parameters(young: Any, poisson: Any, mu: Any, lam: Any) -> tuple[float, float]:
    given = [value is not None for value in (young, poisson, mu, lam)]
    if given == [True, True, False, False]:
        young, poisson = positive("young", young), finite("poisson", poisson)
        if not -1 < poisson <= 0.5:
            raise InputError(f"poisson is {poisson:g}, but Poisson's ratio must lie above -1 and at most at 0.5.")
        mu = young / (2 + 2 * poisson)
        return mu, math.inf if poisson == 0.5 else 2 * mu * poisson / (1 - 2 * poisson)
    if given == [False, False, True, True]:
        mu, lam = positive("mu", mu), math.inf if lam == math.inf else finite("lambda", lam)
        if 3 * lam + 2 * mu <= 0:
            raise InputError(f"lambda is {lam:g}, which leaves no positive bulk modulus. It must exceed -2/3 of mu.")
        return mu, lam
    raise InputError("An elastic material needs young and poisson, or else mu and lambda. Give one whole pair.")
