"""A load, a boundary value or an exact solution: a tensor that depends on the position."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl

from hypercircle.expressions import calculus, smoothness
from hypercircle.expressions.enclosure import IntervalTape
from hypercircle.expressions.formula import parse_formula
from hypercircle.expressions.from_ufl import coordinates, terms_of
from hypercircle.expressions.pointwise import POINTWISE, power
from hypercircle.expressions.terms import CONDITIONS, ZERO, Tape, Term, alternatives, constant
from hypercircle.expressions.to_ufl import expression_of
from hypercircle.runtime.errors import InputError

FREE = "free"
# Norms square their fields. Sizes up to this power of ten, and down to its inverse, leave room for that and for sums.
MOST_DIGITS = 140
RESCALE = "Check the numbers, or choose units that bring them nearer to 1."

_CHUNK = 16_384  # points at a time, so that intermediate values stay in the cache


class Datum:
    """A function of `dim` coordinates with values of the given shape. No call is collective.

    `value` is a number, a formula, a function from `ufl.SpatialCoordinate` to a UFL expression, or nested lists of
    those. A plain zero fits any shape. Messages call the datum by `name`.

    >>> Datum([0, "x^2"], (2,), 2, "f of the load")([3.0, 0.0])
    array([0., 9.])
    """

    def __init__(self, value: Any, shape: tuple[int, ...], dim: int, name: str) -> None:
        self.shape, self.dim, self.name = tuple(shape), dim, name
        is_zero = isinstance(value, Real) and not isinstance(value, bool) and value == 0
        try:
            self._tape = Tape([ZERO] * math.prod(shape) if is_zero else self._terms(value, self.shape))
        except InputError as error:
            raise InputError(f"{name} cannot be used. {error}") from error.__cause__

    @cached_property
    def degree(self) -> int | None:
        """The polynomial degree as written, or None if the datum is no polynomial."""
        highest = max(self._tape.run(calculus.degree))
        return int(highest) if math.isfinite(highest) else None

    @property
    def is_mild_polynomial(self) -> bool:
        """Whether it is a polynomial of so low a degree that it is sharp nowhere."""
        return self.degree is not None and self.degree <= calculus.MILD_DEGREE

    @property
    def is_zero(self) -> bool:
        return all(term.equals(0) for term in self._tape.outputs)

    @cached_property
    def axes(self) -> np.ndarray:
        """A mask of the coordinates that it depends on."""
        named = [term.number for term in self._tape.steps if term.operation == "coordinate"]
        return np.isin(np.arange(self.dim), named)

    @property
    def fingerprint(self) -> str:
        """The same for data that are written alike, in any run and on any rank."""
        keys = [str(self.shape).encode(), *(term.key for term in self._tape.outputs)]
        return hashlib.blake2b(b"".join(keys), digest_size=16).hexdigest()

    def __call__(self, points: Any) -> np.ndarray:
        """The values [..., *shape] at points [..., dim]. They are NaN or infinite where the datum is."""
        points = np.asarray(points, dtype=np.float64)
        rows = points.reshape(-1, points.shape[-1])
        values = np.empty((len(rows), len(self._tape.outputs)))
        with np.errstate(all="ignore"):
            for chunk in _chunks(len(rows)):
                for index, column in enumerate(self._tape.run(partial(_value, rows[chunk].T.copy()))):
                    values[chunk, index] = column
        return values.reshape((*points.shape[:-1], *self.shape))

    def enclose(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds [n, *shape] from below and above on the values in n boxes, up to round-off. They are never NaN."""
        low, high = self._intervals.ranges(lower, upper).reshape(2, len(lower), *self.shape)
        return low, high

    def sharpness(self, lower: np.ndarray, upper: np.ndarray, kinds: int) -> np.ndarray:
        """For n boxes, the bits of those kinds of sharpness that the datum may have in them."""
        return smoothness.sharpness(
            self._intervals, lower, upper, 0 if self.is_mild_polynomial else kinds, self._factor
        )

    def alternatives(self) -> list["Datum"]:
        """The conditions that a scalar joins by "or"."""
        return [Datum(term, (), self.dim, self.name) for term in alternatives(self._tape.outputs[0])]

    @cached_property
    def switches(self) -> "Datum":
        """The scalars whose signs decide the datum's comparisons, absolute values, minima and maxima, as one vector."""
        return Datum(
            [smoothness.switch_of(term) for term in self._switched], (len(self._switched),), self.dim, self.name
        )

    def as_term(self) -> Term:
        """Of a scalar."""
        return self._tape.outputs[0]

    def entry(self, index: int) -> "Datum":
        """Of a vector."""
        return Datum(self._tape.outputs[index], (), self.dim, self.name)

    def times(self, factor: np.ndarray | float) -> "Datum":
        """The product with a constant. At least one of the two must be a scalar."""
        products = [term * constant(entry) for term in self._tape.outputs for entry in np.ravel(factor)]
        shape = self.shape or np.shape(factor)
        return Datum(np.array(products, dtype=object).reshape(shape), shape, self.dim, self.name)

    def distinct(self) -> "Datum":
        """A vector without its repeated entries."""
        terms = list({term.key: term for term in self._tape.outputs}.values())
        return Datum(terms, (len(terms),), self.dim, self.name)

    def rests_on(self, flags: np.ndarray) -> np.ndarray:
        """[n, switch]: whether a switch's own formula holds another one of those with `flags[n, switch]`."""
        column_of = {term.key: column for column, term in enumerate(self._switched)}
        found, nowhere = np.zeros_like(flags), np.zeros(len(flags), dtype=bool)

        def holds_a_flag(term: Term, operands: list[np.ndarray]) -> np.ndarray:
            below = reduce(np.logical_or, operands, nowhere)
            if (column := column_of.get(term.key)) is None:
                return below
            found[:, column] = below
            return below | flags[:, column]

        self._tape.run(holds_a_flag)
        return found

    def branch(self, signs: Sequence[int]) -> "Datum":
        """The datum where its `switches` have these signs. A zero leaves one open."""
        known = {term.key: sign for term, sign in zip(self._switched, signs, strict=True) if sign}
        terms = np.array(self._tape.run(partial(smoothness.decided, known)), dtype=object)
        return Datum(terms.reshape(self.shape), self.shape, self.dim, self.name)

    @cached_property
    def seams(self) -> list["Seam"]:
        """One for each operation that can jump."""
        levels = ((term, smoothness.seam_of(term)) for term in self._tape.steps)
        return [Seam(self, term, Datum(level, (), self.dim, self.name)) for term, level in levels if level]

    def gradient(self) -> "Datum":
        """The derivatives, of shape (*shape, dim). Jumps contribute nothing."""
        return self._gradient

    def expression(self, x: Any) -> Any:
        """The datum as a UFL expression in the `SpatialCoordinate` x."""
        return expression_of(self._tape, self.shape, x)

    @cached_property
    def _switched(self) -> list[Term]:
        return [term for term in self._tape.steps if term.operation in smoothness.SWITCHED]

    @cached_property
    def _intervals(self) -> IntervalTape:
        return IntervalTape(self._tape, self.dim)

    @cached_property
    def _factor(self) -> float:
        return max(self._tape.run(smoothness.largest_factor))

    @cached_property
    def _gradient(self) -> "Datum":
        by_axis = [self._tape.run(partial(calculus.derivative, axis)) for axis in range(self.dim)]
        shape = (*self.shape, self.dim)
        return Datum(np.array(by_axis, dtype=object).T.reshape(shape), shape, self.dim, f"{self.name} (its gradient)")

    def _terms(self, value: Any, shape: tuple[int, ...]) -> list[Term]:
        if isinstance(value, Datum):
            self._require(value.shape, shape)
            return list(value._tape.outputs)
        if callable(value) and not isinstance(value, ufl.core.expr.Expr):
            value = _call(value, self.dim)
        if isinstance(value, ufl.core.expr.Expr):
            self._require(value.ufl_shape, shape)
            return terms_of(value, self.dim)
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple):
            self._require((len(value),), shape[:1], inner=shape != self.shape)
            return [term for entry in value for term in self._terms(entry, shape[1:])]
        term = _scalar(value, self.dim)
        self._require((), shape, inner=shape != self.shape)
        return [term]

    def _require(self, found: tuple[int, ...], wanted: tuple[int, ...], inner: bool = False) -> None:
        if tuple(found) != wanted:
            subject = "one of its entries" if inner else "it"
            where = f" on this {self.dim}D mesh" if self.shape else ""
            hint = " Decimals take a point, not a comma." if found and wanted and found[0] > wanted[0] else ""
            raise InputError(f"It must be {_describe(self.shape)}{where}, but {subject} is {_describe(found)}.{hint}")


@dataclass
class Seam:
    """The place where one term of a datum may jump."""

    datum: Datum
    term: Term
    level: Datum  # vanishes there

    @cached_property
    def step(self) -> Datum | None:
        """For a comparison, what the datum's entries gain when it turns true."""
        if self.term.operation not in CONDITIONS:
            return None
        true, false = (self.datum._tape.run(partial(smoothness.decided, {self.term.key: sign})) for sign in (1, -1))
        return Datum([a - b for a, b in zip(true, false, strict=True)], (len(true),), self.datum.dim, self.datum.name)


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"a {' by '.join(map(str, shape))} matrix (a list of rows)"
    return f"a list of {shape[0]} component{'s' * (shape[0] != 1)}" if shape else "a single number or formula"


def _call(function: Any, dim: int) -> Any:
    try:
        return function(coordinates(dim))
    except Exception as error:
        raise InputError(
            f"Its function raised {type(error).__name__}: {error}. It is given a {dim}D ufl.SpatialCoordinate, "
            "so use ufl.sin, ufl.conditional and their like in place of NumPy, math and if."
        ) from error


def _scalar(value: Any, dim: int) -> Term:
    if isinstance(value, Term):
        return value
    if isinstance(value, str):
        return parse_formula(value, dim)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{value!r:.60} is not a number, a formula or a function of the coordinates.")
    try:
        return constant(float(value))
    except OverflowError:
        raise InputError("The number is not finite in double precision. Keep it below 1e308.") from None


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def _value(axes: np.ndarray, term: Term, operands: list[Any]) -> Any:
    if term.operation == "coordinate":
        return axes[int(term.number)]
    if term.operation == "power":
        return power(operands[0], term.number)
    return np.float64(term.number) if term.is_constant else POINTWISE[term.operation](*operands)
