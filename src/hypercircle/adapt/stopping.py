"""Which tolerances hold, and where refining serves the others."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hypercircle.adapt.hp import Errors
from hypercircle.adapt.marking import mark
from hypercircle.adapt.settings import Settings
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.model.quantities import has_no_value
from hypercircle.points.findings import allowed_half_width
from hypercircle.points.stages import findings_of
from hypercircle.runtime.parallel import anywhere, global_sum

Shortfalls = Mapping[str | None, float]

DEFAULT_RTOL = 0.05
# An interval round zero is suspect, and then hopeless, below these shares of the largest value its quantity could have.
SUSPECT, HOPELESS = 1e-2, 1e-7
# Up to this multiple of a certificate's noise, a bound may be round-off.
NO_BOUND = 100.0
# In marking, a shape's error that is a quarter of a half-width weighs as much as the rest.
SHAPE_WEIGHT = 8.0
# The energy's bracket has no tolerance, and must not draw the cells away from the bound.
ENERGY_SHAPE_WEIGHT = 0.5
# On curved cells, at most this share of a tolerance goes to what is only estimated.
MOST_ESTIMATED = 0.25
# An interval has stalled if it is hardly narrower than it was with so many times fewer unknowns.
STALLED_GROWTH = 3.0
# With this share of round-off, an interval has nothing left to gain.
MOST_ROUND_OFF = 0.9


def _has_no_energy(certificate: Certificate) -> bool:
    """Whether the solution is a constant or a rigid motion, but for round-off and the linear solver's last digits."""
    noise, bound = certificate.noise, certificate.bound
    return certificate.norm <= max(noise, bound) and bound <= NO_BOUND * noise


def _inexact(certificate: Certificate, shortfalls: Shortfalls) -> dict[str | None, float]:
    """The shortfalls that are due to the pairs' errors, and not to a point's cells alone."""
    points = findings_of(certificate)
    return {name: size for name, size in shortfalls.items() if name not in points or points[name].shares is not None}


def gain_needed(certificate: Certificate, shortfalls: Shortfalls) -> float:
    """By what factor the pairs' errors must fall. A quantity's is a product of two of them."""
    inexact = _inexact(certificate, shortfalls)
    return max((size if name is None else math.sqrt(size) for name, size in inexact.items()), default=1.0)


class StoppingCriteria:
    """The tolerances of one problem in one run. If it has none at all, the `default_rtol` is that of its bound."""

    def __init__(self, problem: Problem, settings: Settings, default_rtol: float | None = DEFAULT_RTOL) -> None:
        self._comm, self._settings = problem.domain.comm, settings
        self._quantities = [quantity for quantity in problem.quantities if quantity.rtol or quantity.atol]
        self._rtol, self._atol = settings.rtol, settings.atol
        if self._rtol is None and self._atol is None and not self._quantities:
            self._rtol = default_rtol
        self._on_curved_cells = (
            set()
            if problem.domain.curved is None
            else {each.name for each in self._quantities} - {*problem.point_quantities}
        )
        # A point's interval says little until its fit has settled, so each has a tolerance.
        self._quantities += [
            each.stated for each in problem.point_quantities.values() if not (each.stated.rtol or each.stated.atol)
        ]

    def shortfalls(
        self,
        row: Mapping[str, Any],
        certificate: Certificate | None = None,
        largest: Mapping[str, float] | None = None,
    ) -> dict[str | None, float]:
        """Error over tolerance for each quantity, and under None for the bound, whose tolerance does not hold.

        A point with no value has none. A load case may leave a quantity at zero, where no rtol can be met. So while
        its interval holds zero, its tolerance refers to the `largest` size that it has in any case.
        """
        needs: dict[str | None, tuple[float, float]] = {}
        if (self._rtol is not None or self._atol is not None) and not (certificate and self._is_zero(certificate)):
            allowed = max((self._rtol or 0) * row["norm"], self._atol or 0)
            needs[None] = row["bound"], allowed if self._rtol or self._atol else -1.0
        # With no strain, the shape changes a quantity only through its measures, and that estimate needs no margin.
        needs_margin = row["guaranteed"] and not (certificate and _has_no_energy(certificate))
        for quantity in self._quantities:
            entry = row["quantities"][quantity.name]
            if not has_no_value(entry):
                interval = Interval(*(entry[end] for end in Interval._fields))
                # A pressure drop has no upper end while its flow may be zero.
                centre = interval.centre if math.isfinite(interval.upper) else 0.0
                if largest and interval.lower <= 0 <= interval.upper:
                    centre = max(abs(centre), largest[quantity.name])
                allowed = allowed_half_width(quantity, centre, entry.get("typical"))
                estimated = entry.get("estimated", 0) * (needs_margin and quantity.name in self._on_curved_cells)
                error = max(interval.half_width, estimated / MOST_ESTIMATED, 2 * allowed * ("unsettled" in entry))
                needs[quantity.name] = error, allowed
        return {
            name: min(error / allowed, 1e3) if allowed > 0 else 1e3
            for name, (error, allowed) in needs.items()
            if not error <= allowed
        }

    def hopeless(self, certificate: Certificate, history: Sequence[Mapping[str, Any]]) -> list[str | None]:
        """The tolerances that no refinement will meet, named as in `shortfalls`."""
        stalled = [None] if self._has_stalled(certificate, history) else []
        blocked = [name for name, finding in findings_of(certificate).items() if finding.obstacle]
        held = *self._held_by_shape(certificate, history), *self._held_by_round_off(certificate)
        return [*self._near_zero(certificate, HOPELESS), *held, *blocked, *stalled]

    def _is_zero(self, certificate: Certificate) -> bool:
        """Whether the solution has no energy, which counts as meeting an rtol."""
        return bool(self._rtol) and _has_no_energy(certificate)

    def _has_stalled(self, certificate: Certificate, history: Sequence[Mapping[str, Any]]) -> bool:
        is_level = len(history) > 1 and certificate.bound > 0.9 * history[-2]["bound"]
        return bool(self._rtol or self._atol) and is_level and certificate.bound <= NO_BOUND * certificate.noise

    def _held_by_shape(self, certificate: Certificate, history: Sequence[Mapping[str, Any]]) -> list[str]:
        """The quantities that the first mesh's own distance from the true shape keeps wide. Collective."""
        coarser = [row for row in history if row["dofs"] <= history[-1]["dofs"] / STALLED_GROWTH]
        held = []
        for name in (each.name for each in self._quantities if coarser and each.name in certificate.shape_allowances):
            width, before = 2 * certificate.quantities[name].half_width, coarser[-1]["quantities"][name]
            is_level = not has_no_value(before) and width > 0.8 * (before["upper"] - before["lower"])
            if is_level and self._shape_allowance(certificate, name) > width / 5:
                held.append(name)
        return held

    def _held_by_round_off(self, certificate: Certificate) -> list[str]:
        """The quantities whose interval is nearly all round-off, which finer cells would only widen."""
        names = (each.name for each in self._quantities if each.name not in findings_of(certificate))
        return [
            name
            for name in names
            if certificate.round_offs.get(name, 0.0) > MOST_ROUND_OFF * certificate.quantities[name].half_width
        ]

    def _near_zero(self, certificate: Certificate, share: float) -> list[str]:
        """The quantities with only a relative tolerance whose interval holds zero and is narrow. Collective."""
        return [
            quantity.name
            for quantity in self._quantities
            if quantity.rtol
            and not quantity.atol
            and certificate.quantities[quantity.name].lower <= 0 <= certificate.quantities[quantity.name].upper
            and self._is_narrow(certificate, quantity.name, share)
        ]

    def _is_narrow(self, certificate: Certificate, name: str, share: float) -> bool:
        """Beside the largest value that the energies allow. With no energy, all is round-off but the shape's part."""
        half_width = certificate.quantities[name].half_width
        if _has_no_energy(certificate):
            return self._shape_allowance(certificate, name) <= half_width / 2
        return half_width <= share * certificate.norm * certificate.adjoint_norms[name]

    def _shape_allowance(self, certificate: Certificate, name: str) -> float:
        """Collective."""
        return global_sum(self._comm, np.sum(certificate.shape_allowances.get(name, 0.0)))

    def advice(
        self,
        certificate: Certificate,
        history: Sequence[Mapping[str, Any]],
        shortfalls: Shortfalls,
        largest: Mapping[str, float],
    ) -> list[str]:
        """Warnings of tolerances that may never be met. `largest` is as for the `shortfalls`."""
        near_zero = [name for name in self._near_zero(certificate, SUSPECT) if not largest.get(name)]
        suspects = [f'The quantity "{name}" may be zero, by symmetry' for name in near_zero]
        has_fallen = bool(history) and certificate.bound < history[0]["bound"] / 10
        is_all_error = certificate.relative_bound > 0.99 and certificate.gap > certificate.oscillation
        if None in shortfalls and self._rtol and not self._atol and has_fallen and is_all_error:
            suspects.append("The solution may be zero, under loads that a pressure balances")
        advice = [f"{suspect} perhaps, and then no rtol can be met. It needs an `atol`." for suspect in suspects]
        advice += [
            f'The first mesh is too far from the true shape for the tolerance of "{name}". Give it a smaller `size`.'
            for name in self._held_by_shape(certificate, history)
            if name in shortfalls
        ]
        advice += [
            f'"{name}" {finding.obstacle}'
            for name, finding in findings_of(certificate).items()
            if finding.obstacle and name in shortfalls
        ]
        offsets = "If the pressure, the values or the coordinates have a large offset, subtract it."
        advice += [
            f'Round-off keeps "{name}" wider than its tolerance. Ask for a wider one, or try degree 2. {offsets}'
            for name in self._held_by_round_off(certificate)
            if name in shortfalls and name not in near_zero
        ]
        if certificate.bound and self._is_zero(certificate):
            advice.append(f"The solution has no energy beyond round-off, so rtol does not apply. {offsets}")
        elif None in shortfalls and self._has_stalled(certificate, history):
            advice.append(f"Round-off keeps the bound above the tolerance. Ask for a wider one. {offsets}")
        return advice

    def marked(self, certificate: Certificate, shortfalls: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
        """The cells to refine for these alone, and those of them for which a bisection will do. Collective."""
        split, bisected = self.for_points(certificate, shortfalls)
        if self.goes_by_errors(certificate, shortfalls):
            indicators = np.sqrt(self.errors(certificate, shortfalls).total)
            split |= mark(indicators, self._settings.marking, self._settings.theta, self._comm)
        return split | bisected, bisected & ~split

    def goes_by_errors(self, certificate: Certificate, shortfalls: Shortfalls) -> bool:
        """Whether the cells' errors have a say, beside what the points and peaks ask for. Collective."""
        is_idle = not anywhere(self._comm, self.for_points(certificate, shortfalls))
        is_uniform = self._settings.marking == "uniform"
        return bool(_inexact(certificate, shortfalls)) or is_idle or not certificate.resolved or is_uniform

    def errors(self, certificate: Certificate, shortfalls: Shortfalls) -> Errors:
        """A proved half-width is a product of two errors, so each cell counts by its share of either. Collective."""
        shortfalls = _inexact(certificate, shortfalls)
        own, findings = self._shares(certificate.indicators), findings_of(certificate)
        of_fields, of_shape = np.zeros((2, len(own)))
        is_exact = certificate.resolved and _has_no_energy(certificate)  # then that product is round-off
        for name in shortfalls if certificate.resolved else [None, *certificate.quantities]:
            weight = shortfalls.get(name, 1.0)
            if name in findings and certificate.resolved and (shares := findings[name].shares) is not None:
                of_fields += weight * 2 * shares
                continue
            of_shape += weight * self._shape_shares(certificate, name)
            if name is None:
                of_fields += weight * 2 * own
            elif not (name in certificate.shape_allowances and is_exact):
                of_fields += weight * (own + self._shares(certificate.adjoint_indicators[name]))
        return Errors(of_fields if shortfalls or not certificate.resolved else own, of_shape)

    def for_points(self, certificate: Certificate, shortfalls: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
        """The cells that they want split, and those that they want bisected."""
        split, bisected = np.zeros((2, len(certificate.indicators)), dtype=bool)
        for name, finding in findings_of(certificate).items():
            if name in shortfalls:
                split |= finding.cells_to_split
                bisected |= finding.cells_to_bisect
        return split, bisected

    def _shape_shares(self, certificate: Certificate, name: str | None) -> np.ndarray | float:
        """The shape's error is only estimated, so it weighs enough to stay a small part of the interval."""
        interval = certificate.energy if name is None else certificate.quantities[name]
        if name not in certificate.shape_allowances or interval is None or not interval.half_width:
            return 0.0
        return (
            (ENERGY_SHAPE_WEIGHT if name is None else SHAPE_WEIGHT)
            * certificate.shape_allowances[name]
            / interval.half_width
        )

    def _shares(self, indicators: np.ndarray) -> np.ndarray:
        return indicators**2 / (global_sum(self._comm, indicators @ indicators) or 1.0)
