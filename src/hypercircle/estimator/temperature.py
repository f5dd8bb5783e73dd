"""What the error of a conducted temperature adds to a solid's certificate. All of it is collective.

The solid is loaded with T_h, which leaves out the strain e = alpha theta, for theta = T - T_h. That strain moves the
solid by w and adds the stress s = C(eps(w) - e). As s does no work on w,

    |||w|||^2 + |||s|||*^2  =  integral of e : C e  <=  Theta^2,    with  Theta = C_F (B_T + 3 osc_T),

for the heat problem's bound B_T and oscillation osc_T, and Friedrichs' constant with the weight alpha : C alpha.
docs/method.md derives this, and the terms below.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate, Norm, TemperatureError
from hypercircle.estimator.formulas import Interval
from hypercircle.estimator.friedrichs import LIFTING_FACTOR, friedrichs_constant, local_constant
from hypercircle.estimator.inequalities import DIVERGENCE_FACTOR
from hypercircle.mesh.layers import layers_of
from hypercircle.model.materials import Material
from hypercircle.model.selection import Labels
from hypercircle.runtime.errors import about_heat
from hypercircle.runtime.parallel import global_sum

INCOMPRESSIBLE = (
    "No proof covers a conducted temperature in an incompressible material, whose pressure has no bound. "
    "For a guarantee, give it a Poisson's ratio such as 0.49."
)


@dataclass(frozen=True)
class HeatError:
    """Of one heat problem, over the cells on which its temperature acts."""

    name: str
    certificate: Certificate  # its quantities are the integrals of theta alpha : m~, named by that pair's place
    constant: float  # C_F
    local_constants: np.ndarray  # [owned cell]: the like for an error that has no mean there, as most of it has not
    is_incompressible: bool  # whether any of those cells is, so that the true C_F is infinite

    @classmethod
    def of(cls, solid: Problem, name: str, labels: Labels, certificate: Certificate, map_degree: int) -> "HeatError":
        heat = solid.heat[name]
        laws = solid.model.materials
        weights = np.zeros(len(laws.of_label))  # by label
        weights[list(labels)] = np.array([thermal_energy(law) for law in laws.laws])[laws.of_label[list(labels)]]
        # Layers would only make the network's solve harder.
        base = heat.on_refined(layers_of(heat.domain).base) if heat.domain.layers else heat
        constant = friedrichs_constant(base.discretisation, weights[base.domain.cell_labels], map_degree)
        ratios = weights[heat.domain.cell_labels] / heat.discretisation.materials.by_cell("weakest")
        local_constants = local_constant(heat.domain.dim) * heat.domain.geometry.diameters * np.sqrt(ratios)
        is_incompressible = any(_expands_incompressibly(law) for own, law in laws.regions(labels) if own)
        return cls(name, certificate, constant, local_constants[: len(certificate.indicators)], is_incompressible)

    @property
    def theta(self) -> Norm:
        """Theta, for a factor of one.

        C_F applies to theta - w, for the lifting w of what T_h misses of the prescribed values, and |||w||| <= osc_T.
        """
        bound, oscillation = self.certificate.bound, self.certificate.oscillation
        of_lifting = 1 + LIFTING_FACTOR
        estimated = self.certificate.estimated_bound  # which is at least the oscillation's estimated part
        return Norm(
            total=self.constant * (bound + of_lifting * oscillation),
            estimated=self.constant * (estimated + of_lifting * min(estimated, oscillation)),
        )


def thermal_energy(material: Material) -> float:
    """alpha : C alpha. Where that is infinite, an estimate of what a change of volume costs stands in."""
    if material.thermal_strain is None:
        return 0.0
    weighted = material.root_stiffness @ material.thermal_strain.ravel()
    return float(weighted @ weighted) * (DIVERGENCE_FACTOR**2 if _expands_incompressibly(material) else 1)


def with_temperature_errors(
    certificate: Certificate, problem: Problem, errors: Mapping[tuple[str, Labels], HeatError]
) -> Certificate:
    """From the `certificate` for the computed temperatures, that of the `problem`'s load case for the true ones."""
    terms = [(errors[key], factor) for key, factor in problem.source.conducted_factors.items()]
    if not terms:
        return certificate
    theta = Norm(*np.sum([abs(factor) * np.array(error.theta) for error, factor in terms], axis=0).tolist())
    with_terms = _with_energy(_with_intervals(certificate, problem, terms, theta), problem, terms, theta)
    with_marks = _with_indicators(_with_bound(with_terms, terms, theta), problem, terms, theta)
    warnings = [about_heat(error.name, text) for error, _ in terms for text in error.certificate.warnings]
    warnings += [INCOMPRESSIBLE] * any(error.is_incompressible for error, _ in terms)
    resolved = certificate.resolved and all(error.certificate.resolved for error, _ in terms)
    return replace(with_marks, resolved=resolved).doubted(*certificate.warnings, *warnings)


Terms = Sequence[tuple[HeatError, float]]  # each with its factor in the load case


class _Change(NamedTuple):
    """Encloses (e, sigma) = (e, m) + (e, sigma - m), for an exact stress sigma and its hypercircle's centre m.

    The heat problem's adjoints enclose the first term. The second is at most Theta times the radius round m.
    """

    centre: float
    half_width: float
    estimated: float  # these three are parts of the half-width
    round_off: float
    of_shape: np.ndarray | float  # on each owned cell

    @classmethod
    def of(cls, factors: Mapping[int, float], radius: Norm, terms: Terms, theta: Norm) -> "_Change":
        """For the stress of the solid's pairs with these `factors`, by their places."""
        parts = [
            (error.certificate, str(place), of_heat * of_pair)
            for error, of_heat in terms
            for place, of_pair in factors.items()
            if of_pair
        ]
        product = theta.total * radius.total
        estimated_product = product - theta.proved * radius.proved
        return cls(
            centre=sum(factor * heat.quantities[key].centre for heat, key, factor in parts),
            half_width=product + sum(abs(factor) * heat.quantities[key].half_width for heat, key, factor in parts),
            estimated=estimated_product + sum(abs(factor) * heat.estimated[key] for heat, key, factor in parts),
            round_off=sum(abs(factor) * heat.round_offs[key] for heat, key, factor in parts),
            of_shape=sum(abs(factor) * heat.shape_allowances.get(key, 0.0) for heat, key, factor in parts),
        )


def _with_bound(certificate: Certificate, terms: Terms, theta: Norm) -> Certificate:
    noise = sum(abs(factor) * error.constant * error.certificate.noise for error, factor in terms)
    return replace(
        certificate,
        bound=certificate.bound + theta.total,
        estimated_bound=certificate.estimated_bound + theta.estimated,
        noise=certificate.noise + noise,
    )


def _with_energy(certificate: Certificate, problem: Problem, terms: Terms, theta: Norm) -> Certificate:
    """It changes by -(e, sigma) + |||s|||*^2 / 2."""
    if certificate.energy is None:
        return certificate
    change = _Change.of(dict(enumerate(problem.load_case.factors.tolist())), certificate.radii[None], terms, theta)
    lower, upper = certificate.energy.widened(change.half_width)
    return replace(
        certificate,
        energy=Interval(lower - change.centre, upper - change.centre + theta.total**2 / 2),
        estimated_energy=certificate.estimated_energy + change.estimated + (theta.total**2 - theta.proved**2) / 4,
    )


def _with_intervals(certificate: Certificate, problem: Problem, terms: Terms, theta: Norm) -> Certificate:
    """A quantity changes by (e, sigma~), for its adjoint's stress."""
    quantities, estimated = dict(certificate.quantities), dict(certificate.estimated)
    round_offs, shape_allowances = dict(certificate.round_offs), dict(certificate.shape_allowances)
    for name, place in problem.adjoint_places.items():
        change = _Change.of({place: 1.0}, certificate.radii[name], terms, theta)
        centre = quantities[name].centre + change.centre
        quantities[name] = Interval(centre, centre).widened(quantities[name].half_width + change.half_width)
        estimated[name] += change.estimated
        round_offs[name] += change.round_off
        if name in shape_allowances:
            shape_allowances[name] = shape_allowances[name] + change.of_shape
    return replace(
        certificate,
        quantities=quantities,
        values={name: interval.centre for name, interval in quantities.items()},
        estimated=estimated,
        round_offs=round_offs,
        shape_allowances=shape_allowances,
    )


def _with_indicators(certificate: Certificate, problem: Problem, terms: Terms, theta: Norm) -> Certificate:
    """Of a `certificate` whose bound has Theta. The cells are then refined for whichever field needs it."""
    squared = certificate.indicators**2
    at_corners = squared[:, None] * certificate.gap_shares
    local = certificate.indicators.copy()
    products = {name: certificate.indicators * each for name, each in certificate.adjoint_indicators.items()}
    adjoint_indicators = dict(certificate.adjoint_indicators)
    # The solid's own part and each temperature's get the shares of the squared bound that they have of the bound.
    weight = certificate.bound / (certificate.bound - theta.total) if certificate.bound > theta.total else 0.0
    squared, at_corners = weight * squared, weight * at_corners
    for error, factor in terms:
        heat = error.certificate
        total = global_sum(problem.domain.comm, heat.indicators @ heat.indicators)
        own = certificate.bound * abs(factor) * error.theta.total * heat.indicators**2 / (total or 1.0)
        squared += own
        at_corners += own[:, None] * heat.gap_shares
        local += abs(factor) * error.local_constants * heat.indicators
        for name, place in problem.adjoint_places.items():
            of_adjoint = abs(factor) * heat.adjoint_indicators[str(place)]
            products[name] += heat.indicators * of_adjoint
            # A half-width is the bound times the adjoint's error, so this one counts by its own bound's share.
            share = heat.bound / (certificate.bound or 1.0)
            adjoint_indicators[name] = np.hypot(adjoint_indicators[name], share * of_adjoint)
    return replace(
        certificate,
        indicators=np.sqrt(squared),
        gap_shares=at_corners / np.where(squared > 0, squared, 1)[:, None],
        adjoint_indicators=adjoint_indicators,
        temperature_error=TemperatureError(theta.total, local, products),
    )


def _expands_incompressibly(material: Material) -> bool:
    """Whether it is incompressible, and yet heat changes its volume."""
    swells = material.thermal_strain is not None and bool(np.trace(material.thermal_strain))
    return swells and material.has_pressure and not material.softness
