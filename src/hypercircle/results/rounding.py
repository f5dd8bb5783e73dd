"""Intervals and bounds as text. They are rounded outwards, so that what is printed is still guaranteed."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

LEAST_DIGITS, MOST_DIGITS = 4, 10  # further ones are round-off


def format_interval(lower: float, upper: float) -> str:
    """The interval, with enough digits to show two of its width.

    >>> format_interval(2.03149, 2.04851)
    '[2.031, 2.049]'
    """
    digits = _digits(lower, upper)
    return f"[{_rounded(lower, digits, ROUND_FLOOR)}, {_rounded(upper, digits, ROUND_CEILING)}]"


def format_value(value: float, lower: float, upper: float) -> str:
    """A value, rounded to the nearest with the digits of its interval.

    >>> format_value(2.04049, 2.03149, 2.04851)
    '2.040'
    """
    return _rounded(value, _digits(lower, upper), ROUND_HALF_EVEN)


def format_bound(bound: float, digits: int = 3) -> str:
    """An upper bound, rounded up.

    >>> format_bound(0.012301)
    '0.0124'
    """
    return _rounded(bound, digits, ROUND_CEILING)


def format_share(relative_bound: float | None) -> str:
    """A relative bound in percent, rounded up. None is a saved one that was not finite."""
    return (
        format_bound(100 * relative_bound) + "%" if relative_bound is not None and relative_bound < 1 else "over 100%"
    )


def _digits(lower: float, upper: float) -> int:
    size, width = max(abs(lower), abs(upper)), abs(upper - lower)
    if not (math.isfinite(width) and size > 0):
        return LEAST_DIGITS
    shared = Decimal(size).adjusted() - Decimal(width).adjusted() if width else math.inf
    return int(min(max(shared + 2, LEAST_DIGITS), MOST_DIGITS))


def _rounded(number: float, digits: int, direction: str) -> str:
    if not math.isfinite(number) or number == 0:
        return f"{number + 0.0:g}"
    # The shortest text that reads back as this float, so that 0.1 is not rounded up to 0.1001.
    rounded = Context(prec=digits, rounding=direction).plus(Decimal(repr(float(number))))
    exponent = rounded.adjusted()
    if -3 <= exponent < digits:
        return f"{rounded:.{digits - 1 - exponent}f}"
    return f"{rounded:.{digits - 1}e}".replace("e+", "e")


def digits_to_resolve(size: float, step: float, least: int) -> int:
    """The significant digits that a coordinate of this `size` needs to show a `step`, as on a far part."""
    return max(math.ceil(math.log10(size / step)) + 1, least) if size > step > 0 else least
