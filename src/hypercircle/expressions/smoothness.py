"""Where a datum may jump, bend or be steep, and the smooth branches between those places.

A feature narrower than a box needs one of these in some term. That shows however large the rest of the datum is.
The tests of each operation are in runtime/native/intervals.c.
"""

import numpy as np

from hypercircle.expressions.enclosure import IntervalTape
from hypercircle.expressions.terms import CONDITIONS, ONE, ZERO, Term, apply, choose, constant

JUMP, BEND, STEEP = 1, 2, 4
EVERY_KIND = JUMP | BEND | STEEP
# The flat tail of a bell or a ramp varies by less than this, even times the datum's largest factor.
FAINT = 1e-15
# These take one of two branches, by the sign of a scalar: their switch.
SWITCHED = ("less", "at_most", "abs", "min", "max")


def sharpness(tape: IntervalTape, lower: np.ndarray, upper: np.ndarray, kinds: int, factor: float) -> np.ndarray:
    """For each box, those of the kinds JUMP, BEND and STEEP that cannot be ruled out, as bits."""
    return tape.sharpness(lower, upper, kinds, FAINT / factor)


def largest_factor(term: Term, factors: list[float]) -> float:
    """The most that one constant in a term can magnify, by multiplying or dividing. A rule for `Tape.run`."""
    size = abs(term.number) if term.is_constant else 0.0
    return max(size, 1 / size) if size else max([1.0, *factors])


def seam_of(term: Term) -> Term | None:
    """A scalar that vanishes wherever the operation jumps, if it can."""
    match term.operation:
        case "less" | "at_most" | "equal":
            return switch_of(term)
        case "choose" if term.operands[0].operation not in (*CONDITIONS, "choose"):
            return term.operands[0]
        case "divide" if not term.operands[1].is_constant:
            return term.operands[1]
        case "atan2" | "power" if term.operation == "atan2" or term.number < 0:
            return term.operands[0]
        case "tan":
            return apply("cos", term.operands[0])
    return None


def switch_of(term: Term) -> Term:
    if term.operation == "abs":
        return term.operands[0]
    a, b = term.operands
    # Squares compare as distances do, and are smooth at the centre too.
    if (first := _square(a)) and (second := _square(b)):
        return second - first
    return b - a


def decided(signs: dict[bytes, int], term: Term, operands: list[Term]) -> Term:
    """A rule for `Tape.run` that takes the branch of each term whose switch has a known sign."""
    if term.key in signs:
        is_positive = bool(signs[term.key] > 0)
        if term.operation == "abs":
            return operands[0] if is_positive else -operands[0]
        if term.operation in ("min", "max"):
            return operands[is_positive == (term.operation == "max")]
        return ONE if is_positive else ZERO
    match term.operation:
        case "constant" | "coordinate":
            return term
        case "add":
            return operands[0] + operands[1]
        case "multiply":
            return operands[0] * operands[1]
        case "power":
            return operands[0] ** constant(term.number)
        case "choose":
            return choose(*operands)
    return apply(term.operation, *operands)


def _square(term: Term) -> Term | None:
    """The square of a root, or of a constant that is not negative."""
    if term.operation == "sqrt" or (term.operation == "power" and term.number == 0.5):
        return term.operands[0]
    return term * term if term.is_constant and term.number >= 0 else None
