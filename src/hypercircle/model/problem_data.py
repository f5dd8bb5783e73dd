"""Everything that drives a problem, as data on sets of labels. It stays the same as the mesh is refined."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.model.selection import Labels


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
    constant: float = 0.0  # what an adjoint's quantity has besides

    def __add__(self, other: "ProblemData") -> "ProblemData":
        pairs = {field.name: (getattr(self, field.name), getattr(other, field.name)) for field in fields(self)}
        return ProblemData(**{name: a | b if name == "rollers" else a + b for name, (a, b) in pairs.items()})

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
        return all(term.datum.is_zero for term in self.terms)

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
        }
        kinds = self.f, self.F, self.fluxes, self.pressures, self.values, self.strains
        return [*map(listed, kinds), *(item for item in later.items() if item[1])]
