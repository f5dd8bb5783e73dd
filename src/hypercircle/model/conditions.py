"""What a user says about loads and boundaries.

A datum is a number, a formula, a function from `ufl.SpatialCoordinate` to a UFL expression, or a list of those.
A selector is a group's name or number, "all", a `Where`, or a list of those.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Where:
    """Selects the boundary facets of the first mesh whose vertices all satisfy a `condition`, such as "x > 0.99"."""

    condition: str


@dataclass(frozen=True)
class Value:
    """Prescribes u = `value`.

    The entry "free" leaves a component free of traction: (0, "free", "free") is a symmetry plane.
    """

    value: Any


@dataclass(frozen=True)
class Flux:
    """Prescribes (sigma - F) n = `flux`: the traction, or the flux into the domain."""

    flux: Any


@dataclass(frozen=True)
class Pressure:
    """Prescribes the traction -`pressure` n, with n pointing outwards."""

    pressure: Any


@dataclass(frozen=True, kw_only=True)
class Force:
    """A total `force` that acts `at` a point, by default the face's centroid, and a `torque` (a number in 2D).

    They are spread over the face as the traction a + b x (x - centroid) that has them.
    """

    force: Any = None
    torque: Any = None
    at: Any = None


@dataclass(frozen=True)
class Power:
    """The `total` that enters through a face of a scalar problem, spread evenly."""

    total: Any


@dataclass(frozen=True)
class Roller:
    """No motion along the normal of a plane face, and no shear. For Stokes it is a slip wall."""


@dataclass(frozen=True, kw_only=True)
class Spring:
    """The traction -stiffness u - normal (u . n) n.

    Args:
        stiffness: For each area: a number, or one for each axis.
        normal: The same along the normal alone.
    """

    stiffness: Any = None
    normal: Any = None


@dataclass(frozen=True)
class Convection:
    """A film, through which the flux `transfer` (`ambient` - u) enters."""

    transfer: Any
    ambient: Any = 0


Condition = Value | Flux | Pressure | Force | Power | Roller | Spring | Convection


@dataclass(frozen=True, kw_only=True)
class Load:
    """Loads on a region. They add up.

    Args:
        f: The source or the force per volume, in the shape of u. The load is (f, v) + (F, grad v).
        F: In the shape of grad u. It must be symmetric in elasticity.
        region: A selector of cells; by default all.
        gravity: An acceleration, which the density multiplies.
        spin: Radians in unit time, for the centrifugal load. It needs a density.
        axis: The direction about which it spins; by default z.
        at: A point on that axis; by default the origin.
        temperature: Above that of the state without stress. It needs an expansion.
        power: The total of a uniform source, in a scalar problem.
    """

    f: Any = None
    F: Any = None
    region: Any = None
    gravity: Any = None
    spin: Any = None
    axis: Any = None
    at: Any = None
    temperature: Any = None
    power: Any = None


@dataclass(frozen=True)
class Exact:
    """A known solution `u`, and perhaps its pressure `p`, against which each step measures its true error."""

    u: Any
    p: Any = None


def in_words(entry: Condition | Load) -> tuple[str, str]:
    """The first of a case's keys for it, and what follows that key's "=" sign."""
    keys = {"stiffness": "spring", "normal": "normal_spring", "total": "power"}
    given = [(keys.get(key, key), value) for key, value in vars(entry).items() if value is not None and key != "region"]
    (kind, data), *others = given or [("roller", "true")]
    return kind, ", ".join([_datum_in_words(data), *(f"{key} = {_datum_in_words(value)}" for key, value in others)])


def _datum_in_words(data: Any) -> str:
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, list | tuple):
        return f"[{', '.join(map(_datum_in_words, data))}]"
    if isinstance(data, int | float):
        return f"{data:g}" if float(f"{data:g}") == data else repr(data)
    return data if isinstance(data, str) else "a Python function"
