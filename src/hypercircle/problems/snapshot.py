"""Keeps a problem's arguments as they were given, whatever the user changes afterwards."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from typing import Any

import numpy as np
import ufl

from hypercircle.data.datum import Datum
from hypercircle.problems.conditions import Flux, Load, Pressure, Value
from hypercircle.problems.quantities import Quantity


def snapshot(given: Any) -> Any:
    """A copy in which each function keeps the answer of its first call, since it may read a loop's variable."""
    if isinstance(given, list | tuple):
        return (list if isinstance(given, list) else tuple)(map(snapshot, given))
    if isinstance(given, Mapping):
        return {key: snapshot(value) for key, value in given.items()}
    if isinstance(given, Value | Flux | Pressure | Load | Quantity):
        return replace(given, **{field.name: snapshot(getattr(given, field.name)) for field in fields(given)})
    if isinstance(given, np.ndarray):
        return given.copy()
    if callable(given) and not isinstance(given, ufl.core.expr.Expr | Datum | type):
        return cache(given)
    return given
