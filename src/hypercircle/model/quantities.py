"""The quantities of the solution for which a user may ask."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar


@dataclass(frozen=True)
class Quantity:
    """A number to enclose. Each kind says which of `on`, `region`, `direction` and `component` it takes.

    Args:
        name: What the results call it.
        on: A selector of the boundary that it is about.
        region: A selector of the cells that it is about. With neither, it is about the whole domain.
        direction: A list of numbers. Except for a stress, it is for vector problems alone.
        component: Of a stress, such as "xy".
        rtol: The mesh is refined until the interval's half-width is this share of the value.
        atol: Or until it is this small. A quantity that is zero needs it.
    """

    stored_name: ClassVar[str]  # its kind, as checkpoints know it

    name: str
    _: KW_ONLY
    on: Any = None
    region: Any = None
    direction: Any = None
    component: str | None = None
    rtol: float | None = None
    atol: float | None = None

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """As checkpoints of format 1 store it."""
        return self.stored_name, self.name, str(self.on), str(self.region), str(self.direction), self.component


class Integral(Quantity):
    """The integral of u, or of u . `direction`, over a boundary (`on`), a `region` or the whole domain."""

    stored_name = "Integral"


class Mean(Quantity):
    """An `Integral` divided by the area or the volume."""

    stored_name = "Mean"


class Flow(Quantity):
    """The integral of u . n over a boundary (`on`), with n pointing outwards."""

    stored_name = "Flow"


class PressureDrop(Quantity):
    """For Stokes: the dissipated power over the size of the `Flow` through the one inlet, or the one outlet (`on`)."""

    stored_name = "PressureDrop"


@dataclass(frozen=True, kw_only=True)
class Resultant(Quantity):
    """Of the tractions on a support or, `between` two regions, of those that the second exerts on the first."""

    between: Any = None

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        return (*super().fingerprint, *([] if self.between is None else [str(list(self.between))]))


class Reaction(Resultant):
    """The integral of (sigma - F) n . `direction` over a support (`on`), or a joint. The drag is its negative."""

    stored_name = "Reaction"


class MeanStress(Quantity):
    """The mean over a `region` of one `component` of the stress, such as "xy" (or "x" for Poisson's flux).

    With a `direction` in its place, it is the normal stress, or the flux, along that.
    """

    stored_name = "MeanStress"


@dataclass(frozen=True, kw_only=True)
class Torque(Resultant):
    """The moment of a `Reaction`'s tractions about `direction` (left out in 2D) through `at`, by default the origin.

    For Stokes it is that of the true, symmetric stress.
    """

    stored_name = "Torque"

    at: Any = None

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        return (*super().fingerprint, str(self.at))


@dataclass(frozen=True, kw_only=True)
class Functional(Quantity):
    """(`f`, u) + (`F`, grad u) over `region`, plus (`g`, u) over the boundary `on`."""

    stored_name = "Functional"

    f: Any = None
    F: Any = None
    g: Any = None


@dataclass(frozen=True, kw_only=True)
class Pointwise(Quantity):
    """The limit of polynomial fits over a shrinking ball.

    Args:
        at: The ball's centre. A peak finds its own, and takes none.
        radius: With one, the quantity is the fit over that ball.
    """

    at: Any = None
    radius: float | None = None

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        return (*super().fingerprint, str(self.at), self.radius)


class Point(Pointwise):
    """u, or u . `direction`, at the point `at`."""

    stored_name = "Point"


class PointStress(Pointwise):
    """The stress at the point `at`. On an interface, `region` names the side.

    Give a `direction` for the normal stress along it, or a `component`: one such as "xy", or for a solid "von_mises",
    "max_principal", "min_principal" or "tresca".
    """

    stored_name = "PointStress"


class Peak(Pointwise):
    """The highest u on a boundary (`on`), in a `region` or anywhere: of a vector its length, or u . `direction`.

    It is an estimate.
    """

    stored_name = "Peak"


class PeakStress(Pointwise):
    """The highest stress on a boundary (`on`), in a `region` or anywhere. It is an estimate.

    It takes what `PointStress` does, and by default "von_mises". Of "min_principal" it is the lowest.
    """

    stored_name = "PeakStress"


def has_no_value(entries: Mapping[str, Any]) -> bool:
    """Whether the quantity with these entries in summary.json is singular, or depends on the direction."""
    return bool(entries.get("singular") or entries.get("depends_on_direction"))
