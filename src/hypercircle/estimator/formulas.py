"""The guarantee as functions of plain numbers. docs/method.md derives them.

The pair (v, tau) has the mismatch r = tau - A(v), whose norm is the gap eta. The adjoint's symbols bear a ~.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Interval(NamedTuple):
    lower: float
    upper: float

    @property
    def centre(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    def widened(self, allowance: float) -> "Interval":
        return Interval(self.lower - allowance, self.upper + allowance)


@dataclass(frozen=True)
class Residuals:
    """How far a pair is from solving its problem, in the energy norm and its dual."""

    gap: float  # eta = |||tau - A(v)|||*
    load: float = 0.0  # bounds the dual norm of the loads that tau does not balance
    lift: float = 0.0  # bounds the norm of a field that carries what v misses of the prescribed values

    @property
    def oscillation(self) -> float:
        """osc^2 = load^2 + lift^2"""
        return math.hypot(self.load, self.lift)


@dataclass(frozen=True)
class DualityProducts:
    """Integrals over the whole domain of the problem's pair with an adjoint's or, for the energy, with itself."""

    stiffness: float  # (A(v), grad v~ - E~)
    mismatch: float  # (r, r~)*
    loads: float  # l~(v) + l(v~), of the projected data, plus what else a quantity has that is known
    reaction: float  # <(tau~ - F~) n - g~, u_D - v>
    remainder: float = 0.0  # bounds what the projection of the data leaves out of `loads` and `reaction`
    estimated_remainder: float = 0.0  # estimates what the quadrature missed of any of the four
    magnitude: float = 0.0  # the sum of the terms' absolute values, which scales their round-off


def error_bound(pair: Residuals) -> float:
    """sqrt(|||u - v|||^2 + |||sigma - tau|||*^2) <= sqrt((eta + osc)^2 + osc^2).

    Without oscillation it is an equality: the hypercircle of Prager and Synge (1947).
    """
    return math.hypot(pair.gap + pair.oscillation, pair.oscillation)


def hypercircle_radius(bound: float, gap: float) -> float:
    """|||sigma - (tau + A(v)) / 2|||* <= sqrt(bound^2 / 2 - eta^2 / 4), by the parallelogram law."""
    return math.sqrt(bound**2 / 2 - gap**2 / 4)


def quantity_interval(pair: Residuals, adjoint: Residuals, products: DualityProducts) -> Interval:
    """Q(u) lies in

        l~(v) + l(v~) - (A(v), grad v~ - E~) - <(tau~ - F~) n - g~, u_D - v> + (r, r~)* / 2
            +- (eta eta~ / 2 + osc eta~ + (eta + osc) osc~ + remainder).

    It is Cauchy-Schwarz between the two pairs' hypercircles, as in Synge (1957).
    """
    centre = products.loads - products.stiffness - products.reaction + products.mismatch / 2
    radius = (
        pair.gap * adjoint.gap / 2
        + pair.oscillation * adjoint.gap
        + (pair.gap + pair.oscillation) * adjoint.oscillation
        + products.remainder
        + products.estimated_remainder
    )
    return Interval(centre, centre).widened(radius)


def energy_bracket(pair: Residuals, products: DualityProducts) -> Interval:
    """With I = |||v|||^2 / 2 - l(v) + <(tau - F) n, u_D - v>, the energy |||u|||^2 / 2 - l(u) lies in

        [I - (eta + load)^2 / 2,  I + lift (eta + load + lift / 2)]  +- remainder / 2.

    Without oscillation the ends are the complementary and the potential energy (Synge 1957).
    The `products` are the pair's with itself, so they count the loads and their remainder twice.
    """
    energy = (products.stiffness - products.loads) / 2 + products.reaction
    slope = pair.gap + pair.load
    bracket = Interval(energy - slope**2 / 2, energy + pair.lift * (slope + pair.lift / 2))
    return bracket.widened((products.remainder + products.estimated_remainder) / 2)
