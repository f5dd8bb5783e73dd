"""Whether an operation may jump, or bend sharply, somewhere in the ranges of its operands."""

from typing import Any

import numpy as np

from hypercircle.data.enclosure import Interval
from hypercircle.data.terms import Term

# A root or a quotient counts as sharp where its argument varies by this factor, as it does near its zero.
STEEP = 8.0


def may_jump(term: Term, operands: list[Interval], result: Interval) -> Any:
    if term.operation in ("less", "at_most", "equal"):
        return result[0] != result[1]
    if term.operation == "choose":
        return (operands[0][0] <= 0) & (operands[0][1] >= 0) & (operands[0][0] != operands[0][1])
    if term.operation == "atan2":
        return result[1] - result[0] >= 1
    # A quotient such as x / abs(x) jumps where its divisor vanishes.
    divisor = operands[1] if term.operation == "divide" else operands[0] if _is_power(term, negative=True) else None
    return False if divisor is None else (divisor[0] <= 0) & (divisor[1] >= 0)


def may_bend(term: Term, operands: list[Interval]) -> Any:
    if term.operation == "abs":
        return (operands[0][0] < 0) & (operands[0][1] > 0)
    if term.operation in ("min", "max"):
        return (operands[0][0] < operands[1][1]) & (operands[1][0] < operands[0][1])
    if term.operation in ("asin", "acos"):
        return _nears_zero((1 - operands[0][1], 1 - operands[0][0])) | _nears_zero(
            (1 + operands[0][0], 1 + operands[0][1])
        )
    if term.operation in ("sqrt", "log", "general_power") or _is_power(term, negative=False):
        return _nears_zero(operands[0])
    return term.operation == "divide" and _nears_zero(operands[1])


def _is_power(term: Term, negative: bool) -> bool:
    """A power that is no polynomial, or with `negative` one that divides."""
    return term.operation == "power" and (term.number < 0 or not (negative or float(term.number).is_integer()))


def _nears_zero(a: Interval) -> Any:
    return (np.minimum(np.abs(a[0]), np.abs(a[1])) * STEEP < np.maximum(np.abs(a[0]), np.abs(a[1]))) | (a[0] * a[1] < 0)
