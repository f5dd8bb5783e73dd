"""The kinds of value in a case file. Each function checks one, and returns it as the Python interface takes it."""

import math
from collections.abc import Callable
from typing import Any

from hypercircle import degrees
from hypercircle.expressions.datum import FREE
from hypercircle.expressions.formula import parse_formula
from hypercircle.runtime.errors import InputError, suggest

Reader = Callable[[Any], Any]


def shown(value: Any) -> str:
    """A value, much as the file has it."""
    if isinstance(value, list | dict):
        return "a table" if isinstance(value, dict) else "a list" if value else "an empty list"
    if isinstance(value, int) and abs(value) > 1e308:
        return "a huge number"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    text = text if len(text) <= 60 else text[:60] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def number(value: Any) -> float:
    """A finite number, or a formula without coordinates."""
    if isinstance(value, str):
        term = parse_formula(value)
        if not term.is_constant:
            raise InputError(f"It must be a constant, but {shown(value)} depends on the position. Give a number.")
        value = term.number
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"It must be a number, not {shown(value)}.")
    if isinstance(value, int) and abs(value) > 1e308 or not math.isfinite(value):
        raise InputError("It is not finite. Give a number below 1e308.")
    return float(value)


def integer(value: Any) -> int:
    """A whole number, which may be written as 1e6."""
    if not (result := number(value)).is_integer():
        raise InputError(f"It must be a whole number, not {shown(value)}.")
    return int(result)


def truth(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"It must be true or false, without quotes, not {shown(value)}.")
    return value


def degree(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().casefold() == "auto":
        return "auto"
    if value not in (*degrees.DEGREES, *map(str, degrees.DEGREES)):
        raise InputError(f"It must be {degrees.in_words(degrees.AUTO)}, not {shown(value)}.")
    return int(value)


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"It must be some text in quotes, not {shown(value)}.")
    return value


def name(value: Any) -> str:
    """Of a load case or a combination. Those are often numbered, and a key of `factors` is text even then."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else text(value)


def factors(value: Any) -> dict[str, float]:
    if not isinstance(value, dict) or any(isinstance(each, dict) for each in value.values()):
        raise InputError(
            'It must give each load case a factor, as in { lift = 1.5, "side wind" = -0.9 }. '
            "A name with a space or a dot takes quotes."
        )
    return {case: number(factor) for case, factor in value.items()}


def path(value: Any) -> str:
    if any(letter < " " for letter in text(value)):
        raise InputError("In double quotes, a backslash starts an escape. Write the path with forward slashes.")
    return str(value).replace("\\", "/")


def choice(*options: str) -> Reader:
    def read(value: Any) -> str:
        word = value.strip().casefold() if isinstance(value, str) else ""
        if word not in options:
            listed = ", ".join(f'"{option}"' for option in options)
            raise InputError(f"It must be one of {listed}, not {shown(value)}.{suggest(word, options)}")
        return word

    return read


def nested(entry: Reader, depth: int) -> Reader:
    """An entry, or lists of entries up to that depth. Whoever knows the mesh checks their lengths."""

    def read(value: Any) -> Any:
        return [nested(entry, depth - 1)(each) for each in value] if isinstance(value, list) and depth else entry(value)

    return read


def formula(value: Any) -> float | str:
    """A number or a formula. Its syntax is checked here, before any time goes into the mesh."""
    if not isinstance(value, str):
        return number(value)
    parse_formula(value)
    return value


def formula_or_free(value: Any) -> float | str:
    return FREE if isinstance(value, str) and value.strip().casefold() == FREE else formula(value)


def condition(value: Any) -> str:
    parse_formula(text(value))
    return str(value)


def selector(value: Any) -> str | int | tuple[str | int, ...]:
    """A group's name or number, or a list of them."""

    def key(entry: Any) -> str | int:
        if isinstance(entry, str):
            return text(entry)
        if isinstance(entry, bool) or not isinstance(entry, int | float):
            raise InputError(f"It must be a name, a number or a list of them, not {shown(entry)}.")
        return integer(entry)

    return tuple(map(key, value)) if isinstance(value, list) and value else key(value)


def two_selectors(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError('It must name two regions, as in ["arm", "base"].')
    return tuple(map(selector, value))


def corners(value: Any) -> list[list[float]]:
    is_pair = isinstance(value, list) and len(value) == 2 and all(isinstance(corner, list) for corner in value)
    if not is_pair or len(value[0]) != len(value[1]) or len(value[0]) not in (2, 3):
        raise InputError("It must be two corners with 2 or 3 coordinates each, as in [[0, 0], [2.5, 1]].")
    return [[number(coordinate) for coordinate in corner] for corner in value]


def options(value: Any) -> dict[str, str | int | float | bool]:
    if not isinstance(value, dict) or not all(isinstance(each, str | int | float) for each in value.values()):
        raise InputError('It must be a table of texts and numbers, as in { ksp_monitor = "", ksp_max_it = 500 }.')
    return value
