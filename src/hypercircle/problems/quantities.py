"""Linear quantities of the solution. Each becomes the source of an adjoint problem, whose data define

Q(u) = (f, u) + (F, grad u) + (g, u) on the boundary - ((sigma - F) n, values) on the boundary + (sigma, strains).
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hypercircle.data.datum import Datum
from hypercircle.errors import InputError, is_number, position
from hypercircle.parallel import anywhere, first_of, total
from hypercircle.problems.body import Body
from hypercircle.problems.conditions import Flux, Load
from hypercircle.problems.selection import Labels, Selection, describe
from hypercircle.problems.source import Source, Term, make_source


@dataclass(frozen=True)
class Quantity:
    """With `rtol` or `atol`, the mesh is refined until the interval's half-width meets one of them."""

    name: str
    _: KW_ONLY
    on: Any = None
    region: Any = None
    direction: Any = None
    component: str | None = None
    rtol: float | None = None
    atol: float | None = None

    def _source(self, body: Body, selection: Selection) -> Source:
        raise NotImplementedError

    def _refuse(self, *keys: str, remedy: str = "Leave it out.") -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(f"its type takes no `{key}`. {remedy}")

    def _cells(self, body: Body, selection: Selection) -> tuple[Labels, float]:
        labels = (None if self.region is None else selection.cells(self.region)) or selection.all_cells
        inside = np.isin(body.domain.cell_labels, list(labels))
        return labels, float(body.skeleton.integrate(body.skeleton.volumes * inside))

    def _facets(self, body: Body, selection: Selection) -> tuple[Labels, float]:
        if self.on is None or self.region is not None:
            raise InputError("it needs a boundary, given by `on` or `where`, and then takes no `region`.")
        labels, rim = selection.facets(self.on) or selection.all_boundary, body.rim
        return labels, total(body.comm, rim.areas[rim.owned & np.isin(rim.labels, list(labels))].sum())

    def _direction(self, body: Body) -> np.ndarray:
        self._refuse("component", remedy="Give a `direction` in a vector problem.")
        if body.components == 1:
            self._refuse("direction", remedy="The solution is a scalar, so leave it out.")
            return np.ones(())
        entries = list(self.direction) if isinstance(self.direction, list | tuple | np.ndarray) else []
        if len(entries) != body.dim or not all(map(is_number, entries)) or not any(entries):
            example = [0] * (body.dim - 1) + [1]
            raise InputError(f"it needs a `direction` of {body.dim} numbers, not all zero, such as {example}.")
        return np.array(entries, dtype=float)

    def _weighted(self, body: Body, selection: Selection, is_mean: bool) -> Source:
        labels, measure = (self._cells if self.on is None else self._facets)(body, selection)
        terms = (_constant(body, labels, self._direction(body) / (measure if is_mean else 1)),)
        return Source(f=terms) if self.on is None else Source(fluxes=terms)


class Integral(Quantity):
    """The integral of u, or of u . direction, over a boundary (`on`), a `region` or the whole domain."""

    def _source(self, body: Body, selection: Selection) -> Source:
        return self._weighted(body, selection, is_mean=False)


class Mean(Quantity):
    """An `Integral` divided by the area or the volume."""

    def _source(self, body: Body, selection: Selection) -> Source:
        return self._weighted(body, selection, is_mean=True)


class Flow(Quantity):
    """The integral of u . n over a boundary, with n pointing outwards."""

    def _source(self, body: Body, selection: Selection) -> Source:
        if body.components == 1:
            raise InputError('a scalar u has no flow. For the flux through a wall with a value, use "reaction".')
        self._refuse("direction", "component", remedy="A flow is measured along the outward normal.")
        return Source(pressures=(_constant(body, self._facets(body, selection)[0], -np.ones(())),))


class Reaction(Quantity):
    """The integral of (sigma - F) n . direction over a boundary with a value. The drag is its negative."""

    def _source(self, body: Body, selection: Selection) -> Source:
        labels, direction, rim = self._facets(body, selection)[0], self._direction(body), body.rim
        chosen, held = np.isin(rim.labels, list(labels)), rim.fixed & (direction != 0)
        if anywhere(body.comm, chosen & ~held.any(axis=1)):
            raise InputError(
                f"{describe(self.on)} has facets with no prescribed value in that direction, where the flux is "
                "given and no reaction arises. Choose a boundary with a `value`."
            )
        reached = np.zeros((body.skeleton.vertices.count, body.components))
        np.add.at(reached, rim.vertices[chosen], held[chosen, None])
        touching = (reached[rim.vertices] * (held & ~chosen[:, None])[:, None]).any(axis=2)
        place = first_of(body.comm, position(rim.points[touching][0]) if touching.any() else None)
        if place:
            raise InputError(
                f"{describe(self.on)} touches another boundary with the same component prescribed, at {place}, "
                "so the reaction on it alone has no bound. Take the reaction on the touching boundaries together."
            )
        return Source(values=(_constant(body, labels, -direction, (True,) * body.components),))


class MeanStress(Quantity):
    """The mean of one `component` of the stress, such as "xy" (or "x" for Poisson's flux), over a region."""

    def _source(self, body: Body, selection: Selection) -> Source:
        if self.on is not None:
            raise InputError('a stress on a surface has no bound. Use a thin `region`, or a "reaction".')
        self._refuse("direction", remedy="Give a `component`.")
        axes = "xyz"[: body.dim]
        names = list(axes) if body.components == 1 else [row + column for row in axes for column in axes]
        if not isinstance(self.component, str) or self.component.lower() not in names:
            raise InputError(f"it needs a `component`, one of {', '.join(names)}.")
        strain = np.eye(len(names))[names.index(self.component.lower())].reshape(body.components, body.dim)
        labels, volume = self._cells(body, selection)
        return Source(
            strains=(_constant(body, labels, ((strain + strain.T) / 2 if body.symmetric else strain) / volume),)
        )


@dataclass(frozen=True, kw_only=True)
class Functional(Quantity):
    """(f, u) + (F, grad u) over `region`, plus (g, u) over the boundary `on`."""

    f: Any = None
    F: Any = None
    g: Any = None

    def _source(self, body: Body, selection: Selection) -> Source:
        self._refuse("direction", "component")
        if (self.g is None) != (self.on is None) or all(datum is None for datum in (self.f, self.F, self.g)):
            raise InputError("it needs f, F or g, and g goes together with `on`.")
        shape = () if body.components == 1 else (body.dim,)
        boundary = [] if self.g is None else [(self.on, Flux(self.g))]
        source = make_source(selection, shape, [Load(f=self.f, F=self.F, region=self.region)], boundary)
        for term in source.fluxes:
            if term.datum.degree not in (0, 1) and anywhere(body.comm, body.rim.fixed[term.covers(body.rim.labels)]):
                raise InputError("where a value is prescribed, g must be linear. Leave those facets out of `on`.")
        return source


def adjoint_sources(quantities: tuple[Quantity, ...], body: Body, selection: Selection) -> dict[str, Source]:
    """Check the quantities, and give each one's source by its name. Collective."""
    sources = {}
    for quantity in quantities:
        name = quantity.name
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Each quantity needs a name, and {name!r} is none. Give it some text.")
        if name in sources:
            raise InputError(f'Each quantity needs a name of its own, but two are called "{name}". Rename one.')
        try:
            for key, tolerance in (("rtol", quantity.rtol), ("atol", quantity.atol)):
                if tolerance is not None and not (is_number(tolerance) and tolerance > 0):
                    raise InputError(f"{key} must be a positive number, not {tolerance!r}.")
            sources[name] = quantity._source(body, selection)
        except InputError as error:
            raise InputError(f'The quantity "{name}": {error}') from None
    return sources


def _constant(body: Body, labels: Labels, value: np.ndarray, fixed: tuple[bool, ...] = ()) -> Term:
    return Term(labels, Datum(value.tolist(), np.shape(value), body.dim, "A quantity's weight"), fixed)
