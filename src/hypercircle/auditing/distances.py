"""What the distances of a given field u_h from a pair on the same cells prove about its error.

Its stress is s = A(u_h), with the force K u_h on springs. m = (A(v) + tau) / 2 is the hypercircle's centre. Where the
material is incompressible, the norms weigh div u_h with the shear modulus, since the dual norm does not see it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hypercircle.auditing.cellwise_field import CellwiseField
from hypercircle.estimator.cell_integrals import EXTRA_DEGREES
from hypercircle.estimator.certificate import Certificate
from hypercircle.estimator.formulas import Interval, hypercircle_radius
from hypercircle.estimator.noise import noise_of_values
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.pair.fields import Pair
from hypercircle.pair.spaces import Batch, compliances_of
from hypercircle.runtime.parallel import global_max, global_sum

# u_h counts as taking the prescribed values if it misses v's by less than this share of its largest value.
ROUND_OFF = 1e-13


class Products(NamedTuple):
    """In the energy norm and its dual: on each cell or spring, or summed."""

    to_centre: Any  # |||s - m|||*^2
    to_tau: Any  # |||s - tau|||*^2
    stress: Any  # |||s|||*^2
    own: Any  # |||u_h|||^2, with no imposed strain taken off
    cross: Any  # (u_h, v), likewise
    of_v: Any  # |||v|||^2, likewise


@dataclass(frozen=True)
class Distances:
    on_cells: np.ndarray  # |||s - m|||* on each owned cell
    to_centre: Interval  # |||s - m|||*, with the estimated error of its quadrature on curved cells
    to_tau: Interval  # |||s - tau|||*, likewise
    norm: float  # |||u_h|||; with imposed strains, the larger of that with and without them
    scale: float  # the multiple of u_h that is nearest to v
    scaled_share: float  # that multiple's distance from v, over |||v|||
    is_admissible: bool  # u_h equals v where values are prescribed, and no divergence is prescribed
    has_strains: bool
    noise: float  # the energy norm of the last digits of u_h

    @classmethod
    def of(cls, pair: Pair, values: np.ndarray) -> "Distances":
        """Of the field with these `values`, as `CellwiseField` has them, from the `pair`. Collective."""
        field = CellwiseField(pair.spaces, values)
        on_cells, errors = _integrate(pair, field)
        sums, errors = global_sum(pair.spaces.discretisation.comm, [on_cells.sum(axis=1), errors])
        total = Products(*sums.tolist())
        error = Products(*errors.tolist())
        has_strains = pair.data.strains is not None
        squared_cosine = total.cross**2 / (total.own * total.of_v) if total.own * total.of_v else 0.0
        return cls(
            on_cells=np.sqrt(Products(*on_cells).to_centre),
            to_centre=_root_of(total.to_centre, error.to_centre),
            to_tau=_root_of(total.to_tau, error.to_tau),
            norm=math.sqrt(max(total.stress, total.own) if has_strains else total.stress),
            scale=total.cross / total.own if total.own else 1.0,
            scaled_share=math.sqrt(max(1 - squared_cosine, 0)),
            is_admissible=_is_admissible(pair, field),
            has_strains=has_strains,
            noise=pair.round_off.of_values * noise_of_values(pair.spaces, values[: pair.spaces.owned, 0]),
        )


def radius(certificate: Certificate) -> float:
    """|||sigma - m|||* <= rho"""
    return hypercircle_radius(certificate.bound, certificate.gap)


def error_interval(distances: Distances, certificate: Certificate) -> Interval:
    """|||u - u_h||| lies within rho of |||s - m|||*, whatever u_h is.

    If u_h is admissible, then (u_h, tau) has a hypercircle of its own. With d = |||s - tau|||*, its error also lies in

        [sqrt(d^2 - (bound + osc)^2) - osc,  sqrt(d^2 + 2 osc^2) + osc],

    whose width falls with the square of the bound.
    """
    osc = certificate.oscillation
    missed_strain = _missed_strain(distances, certificate)
    lower, upper = distances.to_centre.widened(radius(certificate))
    if distances.is_admissible:
        near, far = distances.to_tau.widened(missed_strain)
        lower = max(lower, math.sqrt(max(max(near, 0) ** 2 - (certificate.bound + osc) ** 2, 0)) - osc)
        upper = min(upper, math.sqrt(far**2 + 2 * osc**2) + osc)
    lower, upper = Interval(lower, upper).widened(missed_strain + certificate.noise + distances.noise)
    return Interval(max(float(lower), 0.0), float(upper))


def indicator_radius(distances: Distances, certificate: Certificate) -> float:
    """Over any set of cells, by the triangle inequality,

        | |||u - u_h||| - |||s - m|||* |  <=  |||sigma - m|||*  <=  rho.

    As in `error_interval`, the missed strain, the quadrature's error and the noise come on top.
    """
    noise = certificate.noise + distances.noise
    return radius(certificate) + _missed_strain(distances, certificate) + distances.to_centre.half_width + noise


def _missed_strain(distances: Distances, certificate: Certificate) -> float:
    """A strain that the pair's projection missed moves s by osc at most."""
    return certificate.oscillation if distances.has_strains else 0.0


def _root_of(square: float, error: float) -> Interval:
    return Interval(math.sqrt(max(square - error, 0)), math.sqrt(square + error))


def _is_admissible(pair: Pair, field: CellwiseField) -> bool:
    spaces = pair.spaces
    discretisation = spaces.discretisation
    if any(law.has_pressure and not law.softness for law in discretisation.materials.laws):
        return False
    # A polynomial that vanishes at the points of a rule of twice its degree is zero.
    rule = cell_rule(spaces.dim - 1, 2 * max(spaces.element.top, field.degree))
    misses = field.trace(rule) - CellwiseField.of(pair.primal, spaces.element.top).trace(rule)
    miss = global_max(discretisation.comm, np.abs(misses @ discretisation.boundary.projectors))
    return miss <= ROUND_OFF * global_max(discretisation.comm, np.abs(field.values))


def _integrate(pair: Pair, field: CellwiseField) -> tuple[np.ndarray, np.ndarray]:
    """The `Products` as [product, owned cell], and this rank's estimate of their quadrature's error."""
    spaces = pair.spaces
    boundary = spaces.discretisation.boundary
    on_cells = np.zeros((len(Products._fields), spaces.owned))
    errors = np.zeros(len(on_cells))
    for batch in spaces.batches:
        fine, *coarser = _in_cells(pair, field, batch)
        on_cells[:, batch.cells] = fine
        for coarse in coarser:
            errors += np.abs(fine - coarse).sum(axis=1)
    if len(boundary.sprung):
        is_owned = boundary.owned[boundary.sprung]
        fine, coarse = (each[:, is_owned] for each in _in_springs(pair, field))
        np.add.at(on_cells.T, boundary.cells[boundary.sprung[is_owned]], fine.T)
        errors += np.abs(fine - coarse).sum(axis=1)
    return on_cells, errors


def _in_cells(pair: Pair, field: CellwiseField, batch: Batch) -> list[np.ndarray]:
    """[product, cell] by a rule that is exact on straight cells. On curved ones, a coarser rule follows."""
    spaces = pair.spaces
    material = batch.material
    top = max(spaces.element.top, field.degree)
    if batch.mapping.is_curved:
        degrees = [2 * top + extra for extra in EXTRA_DEGREES[spaces.dim]]
    else:
        degrees = [2 * top if pair.data.varies_in_cells else 2 * (top - 1)]
    u_h = field.on(batch)
    v = pair.primal.on(batch)
    y = pair.dual.on(batch)
    by_rule = []
    for degree in degrees:
        rule = cell_rule(spaces.dim, degree, pair.is_split(batch))
        jacobians = batch.mapping.at(rule)
        gradient = u_h.gradient(jacobians)
        products = _products(
            jacobians.integrate,
            u_h=gradient @ material.root_stiffness,
            v=v.gradient(jacobians) @ material.root_stiffness,
            s=pair.primal.strain(batch, rule, gradient) @ material.root_stiffness,
            tau=pair.dual.with_F(batch, rule, y.at(jacobians)) @ material.root_compliance,
        )
        by_rule.append(products)
    return by_rule


def _in_springs(pair: Pair, field: CellwiseField) -> list[np.ndarray]:
    """[product, sprung facet] by a fine rule and a coarser one. Forces count by the stretches that give them."""
    spaces = pair.spaces
    sprung = spaces.discretisation.boundary.sprung
    v = CellwiseField.of(pair.primal, spaces.element.top)
    by_rule = []
    for extra in EXTRA_DEGREES[2]:
        rule = cell_rule(spaces.dim - 1, 2 * max(spaces.element.top, field.degree) + extra)
        K = spaces.springs_at(rule)
        u_h = field.trace(rule)[sprung]
        forces = rule.values((pair.dual.g - pair.dual.tractions)[sprung])
        products = _products(
            partial(_spring_products, rule, K),
            u_h=u_h,
            v=v.trace(rule)[sprung],
            s=u_h - rule.values(pair.data.ambients.modes[sprung]),
            tau=np.matvec(compliances_of(K), forces),
        )
        by_rule.append(products)
    return by_rule


def _spring_products(rule: Rule, K: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return rule.products(first, np.matvec(K, second))


def _products(
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray],
    u_h: np.ndarray,
    v: np.ndarray,
    s: np.ndarray,
    tau: np.ndarray,
) -> np.ndarray:
    """The `Products`, of fields that are so weighted that `inner` gives energies. s - A(v) is u_h - v."""
    to_tau = s - tau
    to_centre = (u_h - v + to_tau) / 2
    return np.array(
        Products(
            to_centre=inner(to_centre, to_centre),
            to_tau=inner(to_tau, to_tau),
            stress=inner(s, s),
            own=inner(u_h, u_h),
            cross=inner(u_h, v),
            of_v=inner(v, v),
        )
    )
