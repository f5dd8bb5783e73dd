"""What each degree of a pair needs. Elements, rules and files follow from its row."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple


class Korn(NamedTuple):
    """On the regular simplex: the root mean square of a field less a projection, over that of its strain, at most.

    They are Ritz values of high degree with a margin, and not proved. A test computes them anew.
    """

    in_cell: float
    on_facet: float


@dataclass(frozen=True)
class Degree:
    fields: int  # k: v has this degree, and the tractions of tau have k - 1
    geometry: int  # of the maps of curved cells, or 1 for their chords. It is at most k, so that v holds rigid motions.
    korn_2d: Korn  # for the projection of degree k - 1
    korn_3d: Korn
    # The time and the memory that a cell takes, over those at degree 3. They steer the choice of a degree.
    work_2d: float
    work_3d: float
    data: int | None = None  # of the projections of f, F and the prescribed values, if it is below that of v

    def korn(self, dim: int) -> Korn:
        return self.korn_2d if dim == 2 else self.korn_3d

    def work(self, dim: int) -> float:
        return self.work_2d if dim == 2 else self.work_3d


# The maps stop at cubics, since higher ones would cost far more to make admissible. Refinement lowers what they miss.
DEGREES = {
    2: Degree(fields=2, geometry=2, korn_2d=Korn(0.37, 0.68), korn_3d=Korn(0.34, 0.68), work_2d=0.5, work_3d=0.3),
    3: Degree(fields=3, geometry=3, korn_2d=Korn(0.245, 0.49), korn_3d=Korn(0.228, 0.535), work_2d=1.0, work_3d=1.0),
    4: Degree(fields=4, geometry=3, korn_2d=Korn(0.165, 0.4), korn_3d=Korn(0.158, 0.42), work_2d=1.7, work_3d=3.2),
    5: Degree(fields=5, geometry=3, korn_2d=Korn(0.132, 0.345), korn_3d=Korn(0.127, 0.37), work_2d=2.8, work_3d=9.5),
}
LOWEST, HIGHEST = min(DEGREES), max(DEGREES)
USUAL = 3  # the lowest whose cells follow a round shape as well as any
AUTO = '"auto"'  # as users write it

# The cheapest pair lives on the chord cells, and balances linear loads. Crouzeix-Raviart's is of this kind.
ON_CHORDS = replace(DEGREES[2], geometry=1, data=1)

# An audit must keep the other solver's cells, and a curved quadratic brick has maps of degree 4.
ON_QUARTIC_CELLS = replace(DEGREES[4], geometry=4)

# By dimension, for the projection onto the rigid motions. Curved cells take these at any degree.
KORN_OF_RIGID_MOTIONS = {2: Korn(0.42, 1.03), 3: Korn(0.39, 0.81)}


def is_degree(value: object) -> bool:
    return isinstance(value, Real) and value in DEGREES


def in_words(*others: str) -> str:
    """The degrees and these `others`, as in: 2, 3 or "auto"."""
    *first, last = *map(str, DEGREES), *others
    return f"{', '.join(first)} or {last}"
