"""Turns the measurements of admissible pairs into the bound, the intervals, the indicators and the verdict."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hypercircle.estimator.formulas import Interval as Interval
from hypercircle.estimator.formulas import Residuals, energy_bracket, error_bound, hypercircle_radius, quantity_interval
from hypercircle.estimator.measurements import Measurements, PairMeasurements
from hypercircle.runtime.errors import about_load_case, position
from hypercircle.runtime.parallel import first_of, global_max, global_sum

# The data count as resolved while the sampled error of their quadrature is below this share of the bound.
RESOLVED_SHARE = 0.1
# Intervals are widened by this share of the terms that they are summed from.
ROUND_OFF = 1e-12
# A pressure works on the last digits of the volumes too, which the energy norm hardly sees.
NOISE_MARGIN = 30.0
# In the indicators, a squared oscillation weighs at most this much beside a squared gap.
MOST_OSCILLATION_WEIGHT = 4.0


class Norm(NamedTuple):
    """Over the whole domain."""

    total: float
    estimated: float  # that part of it

    @property
    def proved(self) -> float:
        return self.total - self.estimated


class TemperatureError(NamedTuple):
    """What a conducted temperature adds to a solid's error.

    Its proof takes the error to be smooth, which it hardly is. So an estimate goes by the local figures.
    """

    bound: float  # its part of the solid's
    local_indicators: np.ndarray  # the solid's own, plus the energy of the temperature's error on that very cell
    local_products: dict[str, np.ndarray]  # by quantity, each field's indicators times its own adjoint's


@dataclass(frozen=True)
class Certificate:
    """If `guaranteed`, the pair's error is at most `bound`, and each interval but the `estimates` holds."""

    gap: float
    oscillation: float
    bound: float
    norm: float  # |||v|||; with imposed strains, the larger of that with and without them
    guaranteed: bool
    warnings: tuple[str, ...]
    energy: Interval | None  # None where it is infinite
    quantities: dict[str, Interval]
    indicators: np.ndarray  # each owned cell's share of the bound, adding up in squares
    adjoint_indicators: dict[str, np.ndarray]  # the same for each quantity's adjoint
    resolved: bool  # whether the quadrature resolves the data
    noise: float  # a bound this small is round-off
    adjoint_norms: dict[str, float]
    # By quantity, the part of the half-width that is estimated and not proved. Unless `guaranteed`, that is all of it.
    estimated: dict[str, float] = field(default_factory=dict)
    # By quantity, and under None for the energy: what each owned cell adds to the half-width for the true shape.
    shape_allowances: dict[str | None, np.ndarray] = field(default_factory=dict)

    # By quantity, the best computed value. It is NaN where there is none.
    values: dict[str, float] = field(default_factory=dict)
    # The peaks and points whose intervals no proof covers, even if the step is `guaranteed`.
    estimates: frozenset[str] = frozenset()
    estimated_energy: float = 0.0  # as `estimated`, of the energy's half-width
    # [owned cell, corner]: the share of each squared indicator that is gap, by where in the cell that lies.
    gap_shares: np.ndarray | float = 0.0
    estimated_bound: float = 0.0  # as `estimated`, of the bound
    round_offs: dict[str, float] = field(default_factory=dict)  # by quantity, that part of the half-width
    # Of the hypercircles: by quantity that of its adjoint, and under None the pair's own.
    radii: dict[str | None, Norm] = field(default_factory=dict)
    temperature_error: TemperatureError | None = None
    heat: dict[str, "Certificate"] = field(default_factory=dict)  # by name, those of the problem's heat problems
    # By name, if the problem has load cases. All else is then the first one's, but for `guaranteed` and its reasons.
    load_cases: dict[str, "Certificate"] = field(default_factory=dict)

    def of_case(self, name: str | None) -> "Certificate":
        """Of a load case or a combination. None stands for the only one of a problem that names none."""
        return self if name is None else self.load_cases[name]

    @property
    def local_indicators(self) -> np.ndarray:
        """They estimate the error on each owned cell itself."""
        return self.temperature_error.local_indicators if self.temperature_error else self.indicators

    def local_products(self, name: str) -> np.ndarray:
        """On each owned cell, the problem's error times that of this quantity's adjoint."""
        if self.temperature_error:
            return self.temperature_error.local_products[name]
        return self.indicators * self.adjoint_indicators[name]

    def doubted(self, *reasons: str) -> "Certificate":
        """The same without its guarantee, if there are `reasons` for that."""
        if not reasons:
            return self
        return replace(
            self,
            guaranteed=False,
            warnings=tuple(dict.fromkeys((*self.warnings, *reasons))),
            estimated={name: interval.half_width for name, interval in self.quantities.items()},
            estimated_bound=self.bound,
            estimated_energy=self.energy.half_width if self.energy else self.estimated_energy,
        )

    def guarantees(self, name: str) -> bool:
        """Whether the interval of the quantity with this name is guaranteed."""
        return name in self.quantities and self.guaranteed and name not in self.estimates

    @property
    def relative_bound(self) -> float:
        return self.bound / self.norm if self.norm else math.inf if self.bound else 0.0


def certificate_of(measurements: Measurements) -> Certificate:
    """Collective."""
    own = _Totals.of(measurements.comm, measurements.pair)
    adjoints = {name: _Totals.of(measurements.comm, pair) for name, pair in measurements.adjoints.items()}
    pairs: dict[str | None, _Totals] = {None: own} | adjoints
    unresolved = [totals for totals in pairs.values() if not totals.is_resolved]
    warnings = measurements.warnings
    if unresolved:
        warnings += (_unresolved_warning(measurements, unresolved[0].measured),)
    intervals = {name: _interval(own, adjoint) for name, adjoint in adjoints.items()}
    indicators = _indicators(own)
    return Certificate(
        gap=own.residuals.gap,
        oscillation=own.residuals.oscillation,
        bound=error_bound(own.residuals),
        norm=own.norm,
        guaranteed=not warnings,
        warnings=warnings,
        energy=_energy(own) if measurements.has_finite_energy else None,
        quantities=intervals,
        values={name: interval.centre for name, interval in intervals.items()},
        indicators=indicators,
        gap_shares=own.measured.gap_at_corners / np.where(indicators > 0, indicators, 1)[:, None] ** 2,
        adjoint_indicators={name: _indicators(adjoint) for name, adjoint in adjoints.items()},
        resolved=not unresolved,
        noise=own.measured.noise,
        adjoint_norms={name: adjoint.norm for name, adjoint in adjoints.items()},
        estimated={
            name: intervals[name].half_width if warnings else _estimated_part(own, adjoint)
            for name, adjoint in adjoints.items()
        },
        round_offs={name: _round_off(own, adjoint) for name, adjoint in adjoints.items()},
        radii={name: _radius(totals) for name, totals in pairs.items()},
        estimated_bound=error_bound(own.residuals) - (0.0 if warnings else error_bound(own.proved)),
        estimated_energy=_energy(own).half_width if warnings else _estimated_energy(own),
        shape_allowances={
            name: allowance
            for name, totals in pairs.items()
            if (allowance := totals.measured.shape_allowance) is not None
        },
    )


def with_load_cases(certificate: Certificate, load_cases: dict[str, Certificate]) -> Certificate:
    """The `certificate` of one of these `load_cases`, as that of all. A warning that not all have names the first."""
    warned: dict[str, list[str]] = {}
    for name, own in load_cases.items():
        for warning in own.warnings:
            warned.setdefault(warning, []).append(name)
    warnings = tuple(
        warning if len(names) == len(load_cases) else about_load_case(names[0], warning)
        for warning, names in warned.items()
    )
    return replace(certificate, guaranteed=not warnings, warnings=warnings, load_cases=load_cases)


@dataclass(frozen=True)
class _Totals:
    """One pair's measurements, summed over all cells."""

    measured: PairMeasurements
    residuals: Residuals  # with every allowance
    proved: Residuals  # without the estimated ones
    norm: float
    sampled_error: float
    error_sizes: float
    shape_allowance: float

    @classmethod
    def of(cls, comm: MPI.Intracomm, pair: PairMeasurements) -> "_Totals":
        """Collective."""
        allowances, quadrature = (pair.gap, pair.load, pair.load_in_layers, pair.lift), pair.quadrature
        norms = [*(a.total for a in allowances), *(a.proved for a in allowances), pair.norm, quadrature.sampled]
        summands = [
            *map(np.square, norms),
            quadrature.sizes,
            0 if pair.shape_allowance is None else pair.shape_allowance,
        ]
        *squared, sizes, shape = global_sum(comm, [np.sum(summand, dtype=float) for summand in summands]).tolist()
        *totals, norm, sampled = map(math.sqrt, squared)
        gap, load, in_layers, lift = totals[:4]
        residuals = Residuals(gap, load + in_layers + quadrature.dual_norm, lift)
        gap, load, in_layers, lift = totals[4:]
        proved = Residuals(gap, load + in_layers, lift)
        return cls(pair, residuals, proved, norm, sampled + quadrature.sampled_dual_norm, sizes, shape)

    @property
    def is_resolved(self) -> bool:
        return self.sampled_error <= RESOLVED_SHARE * error_bound(self.residuals) + self.measured.noise


def _interval(own: _Totals, adjoint: _Totals) -> Interval:
    interval = quantity_interval(own.residuals, adjoint.residuals, adjoint.measured.products)
    return interval.widened(_round_off(own, adjoint) + adjoint.shape_allowance)


def _round_off(own: _Totals, adjoint: _Totals) -> float:
    noise = own.norm * adjoint.measured.noise + adjoint.norm * own.measured.noise
    return ROUND_OFF * adjoint.measured.products.magnitude + NOISE_MARGIN * noise


def _radius(totals: _Totals) -> Norm:
    whole, proved = (hypercircle_radius(error_bound(each), each.gap) for each in (totals.residuals, totals.proved))
    return Norm(whole, estimated=whole - proved)


def _energy(own: _Totals) -> Interval:
    products = own.measured.products
    round_off = ROUND_OFF * products.magnitude + own.norm * own.measured.noise
    return energy_bracket(own.residuals, products).widened(round_off + own.shape_allowance)


def _estimated_part(own: _Totals, adjoint: _Totals) -> float:
    """How much narrower the interval would be without the estimated allowances."""
    # Centred on zero, the difference of the half-widths keeps its digits.
    products = replace(adjoint.measured.products, stiffness=0.0, mismatch=0.0, loads=0.0, reaction=0.0)
    whole = quantity_interval(own.residuals, adjoint.residuals, products)
    proved = quantity_interval(own.proved, adjoint.proved, replace(products, estimated_remainder=0.0))
    return whole.half_width - proved.half_width + adjoint.shape_allowance


def _estimated_energy(own: _Totals) -> float:
    """The same for the energy's bracket."""
    products = replace(own.measured.products, stiffness=0.0, loads=0.0, reaction=0.0)
    whole = energy_bracket(own.residuals, products)
    proved = energy_bracket(own.proved, replace(products, estimated_remainder=0.0))
    return whole.half_width - proved.half_width + own.shape_allowance


def _indicators(totals: _Totals) -> np.ndarray:
    """The cells' gaps and oscillations, weighed so that their squares add up to about the bound's."""
    pair, residuals, quadrature = totals.measured, totals.residuals, totals.measured.quadrature
    oscillations = (pair.load.total + pair.load_in_layers.total) ** 2 + pair.lift.total**2
    if totals.error_sizes:
        oscillations = oscillations + quadrature.dual_norm**2 * quadrature.sizes / totals.error_sizes
    excess = error_bound(residuals) ** 2 - residuals.gap**2
    weight = min(excess / residuals.oscillation**2, MOST_OSCILLATION_WEIGHT) if residuals.oscillation else 0.0
    unresolved = 0.0 if totals.is_resolved else (quadrature.sampled / RESOLVED_SHARE) ** 2
    return np.sqrt(pair.gap.total**2 + weight * oscillations + unresolved)


def _unresolved_warning(measurements: Measurements, pair: PairMeasurements) -> str:
    """Collective."""
    comm, errors = measurements.comm, np.broadcast_to(pair.quadrature.sampled, pair.norm.shape)
    is_worst = errors == global_max(comm, errors)
    place = first_of(comm, position(measurements.centroids[is_worst.argmax()]) if is_worst.any() else None)
    return (
        "The quadrature does not resolve the data on this mesh, so the bound is only an estimate until it is "
        f"refined there. The worst cell is near {place}."
    )
