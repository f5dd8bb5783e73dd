"""What a user says about loads and boundaries.

A datum is a number, a formula, a function from `ufl.SpatialCoordinate` to a UFL expression, or a list of those.
A selector is a group's name or number, "all", a `Where`, or a list of those.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hypercircle.runtime.errors import InputError


@dataclass(frozen=True)
class Where:
    """Selects the boundary facets of the first mesh whose vertices all satisfy a `condition`, such as "x > 0.99"."""

    condition: str


@dataclass(frozen=True, kw_only=True)
class InLoadCase:
    """With the name of a `load_case`, it acts in that case alone. Without one, it acts in all."""

    load_case: str | None = None


@dataclass(frozen=True)
class Value(InLoadCase):
    """Prescribes u = `value`.

    The entry "free" leaves a component free of traction: (0, "free", "free") is a symmetry plane.
    The support holds in every load case. In the others than its own, the value is zero.
    """

    value: Any


@dataclass(frozen=True)
class Flux(InLoadCase):
    """Prescribes (sigma - F) n = `flux`: the traction, or the flux into the domain."""

    flux: Any


@dataclass(frozen=True)
class Pressure(InLoadCase):
    """Prescribes the traction -`pressure` n, with n pointing outwards."""

    pressure: Any


@dataclass(frozen=True, kw_only=True)
class Force(InLoadCase):
    """A total `force` that acts `at` a point, by default the face's centroid, and a `torque` (a number in 2D).

    They are spread over the face as the traction a + b x (x - centroid) that has them.
    """

    force: Any = None
    torque: Any = None
    at: Any = None


@dataclass(frozen=True)
class Power(InLoadCase):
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


Support = Value | Roller | Spring | Convection
SurfaceLoad = Flux | Pressure | Force | Power
Condition = Support | SurfaceLoad


@dataclass(frozen=True)
class Temperature:
    """The solution of a heat problem, as the `temperature` of a `Load`. Its error is in the solid's guarantee.

    Args:
        heat: A `Poisson` problem on the solid's mesh. It is solved at the solid's degree, and its quantities too.
        reference: The temperature of the state without stress, which is taken off.
        name: What the results call the heat problem.
        rtol: On the heat problem's own bound, as `solve` has it. By default only the solid's tolerances count.
        atol: On that bound itself.
        solver: For the heat problem; by default the solid's.
    """

    heat: Any
    _: KW_ONLY
    reference: float = 0.0
    name: str = "heat"
    rtol: float | None = None
    atol: float | None = None
    solver: Any = None


@dataclass(frozen=True, kw_only=True)
class Load(InLoadCase):
    """Loads on a region. They add up.

    Args:
        f: The source or the force per volume, in the shape of u. The load is (f, v) + (F, grad v).
        F: In the shape of grad u. It must be symmetric in elasticity.
        region: A selector of cells; by default all.
        gravity: An acceleration, which the density multiplies.
        spin: Radians in unit time, for the centrifugal load. It needs a density.
        axis: The direction about which it spins; by default z.
        at: A point on that axis; by default the origin.
        temperature: Above that of the state without stress: a datum, or a `Temperature`. It needs an expansion.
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


def case_of(entry: Condition | Load) -> str | None:
    """The name of its load case, in the form by which names are compared. It is None if it acts in all."""
    name = entry.load_case if isinstance(entry, InLoadCase) else None
    return None if name is None else plain_name(name)


def plain_name(name: Any) -> str:
    """Of a load case or a combination. Letter case and the spaces round it do not count."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"A load case or a combination needs a name, and {name!r:.60} is none. Give it some text.")
    return name.strip().casefold()


def in_words(entry: Condition | Load) -> tuple[str, str]:
    """The first of a case's keys for it, and what follows that key's "=" sign."""
    keys = {"stiffness": "spring", "normal": "normal_spring", "total": "power"}
    stated = {key: value for key, value in vars(entry).items() if key not in ("region", "load_case")}
    given = [(keys.get(key, key), value) for key, value in stated.items() if value is not None]
    (kind, data), *others = given or [("roller", "true")]
    return kind, ", ".join([datum_in_words(data), *(f"{key} = {datum_in_words(value)}" for key, value in others)])


def datum_in_words(data: Any) -> str:
    if isinstance(data, Temperature):
        return f'that of "{data.name}"' + f" less {datum_in_words(data.reference)}" * bool(data.reference)
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, list | tuple):
        return f"[{', '.join(map(datum_in_words, data))}]"
    if isinstance(data, int | float):
        return f"{data:g}" if float(f"{data:g}") == data else repr(data)
    return data if isinstance(data, str) else "a Python function"
