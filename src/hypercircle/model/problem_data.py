"""Everything that drives a problem, as data on sets of labels. It stays the same as the mesh is refined."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.model.selection import Labels

KINDS_OF_TERMS = ("f", "F", "fluxes", "pressures", "values", "strains", "ambients", "temperatures")


@dataclass(frozen=True)
class Term:
    """A datum on the cells or boundary facets with these labels. A value holds for the `dirichlet` components alone."""

    labels: Labels
    datum: Datum
    dirichlet: tuple[bool, ...] = ()
    given: str = ""  # what the user gave, if the datum holds measures, whose last digits depend on the ranks

    def covers(self, labels: np.ndarray) -> np.ndarray:
        """The indices of the `labels` that are among the term's."""
        return np.flatnonzero(np.isin(labels, list(self.labels)))


@dataclass(frozen=True)
class Conducted:
    """The temperature `factor` (T - `reference`) on the cells with these labels, where T solves a `heat` problem."""

    labels: Labels
    heat: str  # its name
    reference: float
    factor: float = 1.0

    def acts_on(self, labels: np.ndarray) -> np.ndarray:
        """A mask of the `labels` that are among the term's."""
        return np.isin(labels, list(self.labels))


@dataclass(frozen=True)
class Joint:
    """Where the `first` region meets the `second`, an adjoint is the rigid `motion` less on the first one's side."""

    first: Labels
    second: Labels
    moved: Labels  # the first, and any others that are on its side at the joint's rim
    motion: Datum


@dataclass(frozen=True)
class Springs:
    """Robin's condition on the facets with these labels, with K = diag(along_axes) + along_normal n n^T."""

    labels: Labels
    along_axes: tuple[float, ...]  # one for each component
    along_normal: float = 0.0


@dataclass(frozen=True)
class Supports:
    """Where and how u is held, whatever it is held at."""

    values: tuple[tuple[Labels, tuple[bool, ...]], ...]  # facets, with the components that have a value there
    rollers: Labels
    springs: tuple[Springs, ...]


@dataclass(frozen=True)
class ProblemData:
    """sigma = A(grad u - strains). On springs, (sigma - F) n = fluxes - pressures n - K (u - ambients)."""

    f: tuple[Term, ...] = ()
    F: tuple[Term, ...] = ()
    fluxes: tuple[Term, ...] = ()
    pressures: tuple[Term, ...] = ()
    values: tuple[Term, ...] = ()
    strains: tuple[Term, ...] = ()  # that cause no stress
    ambients: tuple[Term, ...] = ()
    # The supports of the problem itself, which its adjoints share.
    rollers: Labels = frozenset()  # u . n = 0, and no shear
    springs: tuple[Springs, ...] = ()  # no two on one facet
    temperatures: tuple[Term, ...] = ()  # which caused the `strains`, for plane strain's sigma_zz
    conducted: tuple[Conducted, ...] = ()  # their strains are known only once a step has solved for the heat
    joints: tuple[Joint, ...] = ()  # an adjoint has one at most, and a load none
    constants: tuple[float, ...] = ()  # what an adjoint's quantity has besides, under each elementary load

    def __add__(self, other: "ProblemData") -> "ProblemData":
        pairs = {field.name: (getattr(self, field.name), getattr(other, field.name)) for field in fields(self)}
        return ProblemData(**{name: a | b if name == "rollers" else a + b for name, (a, b) in pairs.items()})

    def times(self, factor: float) -> "ProblemData":
        """All that drives the problem, so many times as large."""
        if factor == 1:
            return self
        scaled: dict[str, Any] = {
            kind: tuple(replace(term, datum=term.datum.times(factor)) for term in getattr(self, kind))
            for kind in KINDS_OF_TERMS
        }
        conducted = tuple(replace(term, factor=factor * term.factor) for term in self.conducted)
        return replace(self, conducted=conducted, **scaled)

    def constant_under(self, load: int) -> float:
        """Of an adjoint's quantity, under the elementary load with this number."""
        return self.constants[load] if self.constants else 0.0

    @property
    def conducted_factors(self) -> dict[tuple[str, Labels], float]:
        """By heat problem and region, the sum of the factors on its temperature."""
        factors: dict[tuple[str, Labels], float] = {}
        for term in self.conducted:
            factors[term.heat, term.labels] = factors.get((term.heat, term.labels), 0.0) + term.factor
        return factors

    @property
    def supports(self) -> Supports:
        return Supports(tuple((term.labels, term.dirichlet) for term in self.values), self.rollers, self.springs)

    @property
    def spring_labels(self) -> Labels:
        return frozenset().union(*(springs.labels for springs in self.springs))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.f, *self.F, *self.fluxes, *self.pressures, *self.values, *self.strains, *self.ambients)

    @property
    def is_zero(self) -> bool:
        return not self.conducted and all(term.datum.is_zero for term in self.terms)

    @property
    def has_values(self) -> bool:
        """Whether any that is prescribed is not zero."""
        return not all(term.datum.is_zero for term in self.values)

    @property
    def loads(self) -> "ProblemData":
        """The data of l(w), the work on a test function."""
        return ProblemData(f=self.f, F=self.F, fluxes=self.fluxes, pressures=self.pressures)

    @property
    def fingerprint(self) -> list[Any]:
        """As checkpoints of format 1 store it. The first six kinds always stand, and the later ones only if used."""

        def listed(terms: tuple[Term, ...]) -> list[Any]:
            return [(sorted(t.labels), t.given or t.datum.fingerprint, t.dirichlet) for t in terms]

        later = {
            "ambients": listed(self.ambients),
            "rollers": sorted(self.rollers),
            "springs": [(sorted(s.labels), s.along_axes, s.along_normal) for s in self.springs],
            "temperatures": listed(self.temperatures),
            "conducted": [(sorted(term.labels), term.heat, term.reference) for term in self.conducted],
        }
        kinds = self.f, self.F, self.fluxes, self.pressures, self.values, self.strains
        return [*map(listed, kinds), *(item for item in later.items() if item[1])]


def sampled_sum(terms: Sequence[Term], labels: np.ndarray, points: np.ndarray, entries: int) -> np.ndarray:
    """[..., entry]: the sum of the terms that have the `labels[...]`, at `points[..., axis]`."""
    total = np.zeros((*labels.shape, entries))
    for term in terms:
        is_covered = np.isin(labels, list(term.labels))
        total[is_covered] += term.datum(points[is_covered]).reshape(-1, entries)
    # A root that ends at a point has no value just beyond it.
    return np.nan_to_num(total, posinf=0, neginf=0)
