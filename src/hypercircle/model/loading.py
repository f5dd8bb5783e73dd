"""What drives a model: loads, and the values that its supports prescribe, each in its load case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hypercircle.model.boundary import boundary_data, combined
from hypercircle.model.conditions import Condition, InLoadCase, Load, case_of, in_words, plain_name
from hypercircle.model.load_case import Factors, LoadCase, case_names, combinations_of
from hypercircle.model.loads import load_data
from hypercircle.model.material_assignment import MaterialAssignment
from hypercircle.model.problem_data import ProblemData
from hypercircle.model.selection import Labels, Selection, describe


class Entry(NamedTuple):
    """One load or boundary condition."""

    selector: Any
    stated: Load | Condition
    data: ProblemData


class StatedLoading(NamedTuple):
    """The arguments of `Problem` that make its `Loading`."""

    loads: Sequence[Load]
    conditions: Sequence[tuple[Any, Condition]]
    load_cases: Any
    combinations: Any


@dataclass(frozen=True)
class Loading:
    """It is stated on labels, so it stays the same as the mesh is refined.

    The *permanent* loads are those of no case. They act once in every case and in every combination.
    """

    loads: list[Entry]
    conditions: list[Entry]
    claims: Sequence[Labels]  # the facets of each condition
    boundary_labels: Labels
    names: list[str]  # of the load cases
    combinations: dict[str, Factors]

    @classmethod
    def of(
        cls,
        selection: Selection,
        shape: tuple[int, ...],
        is_symmetric: bool,
        materials: MaterialAssignment,
        stated: StatedLoading,
    ) -> "Loading":
        """Check what the user has `stated`, for a u of this `shape`. Collective."""
        regions = materials.regions(selection.all_cells)
        of_loads = [load_data(selection, shape, load, regions, is_symmetric) for load in stated.loads]
        claims, of_conditions = boundary_data(selection, shape, stated.conditions)
        loads = [Entry(load.region, load, data) for load, data in zip(stated.loads, of_loads, strict=True)]
        conditions = [Entry(*each, data) for each, data in zip(stated.conditions, of_conditions, strict=True)]
        in_cases = [entry.stated for entry in (*loads, *conditions) if isinstance(entry.stated, InLoadCase)]
        names = case_names([each.load_case for each in in_cases if each.load_case is not None], stated.load_cases)
        return cls(
            loads=[entry for entry in loads if entry.data.terms or entry.data.conducted],
            conditions=conditions,
            claims=claims,
            boundary_labels=selection.all_boundary,
            names=names,
            combinations=combinations_of(stated.combinations, names),
        )

    @property
    def entries(self) -> list[Entry]:
        return [*self.loads, *self.conditions]

    @cached_property
    def whole(self) -> ProblemData:
        """All entries together, whatever their cases. It says what the problem has, and is not solved for."""
        return combined(entry.data for entry in self.entries)

    @cached_property
    def elementary(self) -> dict[str | None, ProblemData]:
        """The loads to solve for: each case's own, and under None the permanent ones, unless those are zero."""
        if not self.names:
            return {None: self.whole}
        permanent = self._data_of(None)
        of_cases: dict[str | None, ProblemData] = {name: self._data_of(plain_name(name)) for name in self.names}
        return of_cases if permanent.is_zero else of_cases | {None: permanent}

    @cached_property
    def cases(self) -> list[LoadCase]:
        """The load cases, and then the combinations. Where no load names a case, there is one without a name."""
        sources = list(self.elementary.values())
        if not self.names:
            return [LoadCase(None, sources, np.ones(1))]
        all_factors = {name: {name: 1.0} for name in self.names} | self.combinations
        return [
            LoadCase(
                name, sources, np.array([1.0 if own is None else factors.get(own, 0.0) for own in self.elementary])
            )
            for name, factors in all_factors.items()
        ]

    def case_name(self, entry: Entry) -> str | None:
        """In the spelling that the results have."""
        return next((name for name in self.names if plain_name(name) == case_of(entry.stated)), None)

    def conditions_in_words(self) -> tuple[list[dict[str, str]], np.ndarray]:
        """The conditions, "free" first, and for each facet label the place of its own among them.

        Those that share a face count as one.
        """
        sharing: dict[int, tuple[int, ...]] = dict.fromkeys(self.boundary_labels, ())
        for index, labels in enumerate(self.claims):
            sharing.update({label: (*sharing[label], index) for label in labels})
        places: dict[tuple[int, ...], int] = {(): 0}
        described = [{"kind": "free", "on": "", "data": ""}]
        for members in sorted(set(sharing.values()) - {()}):
            places[members] = len(described)
            entries = [self.conditions[index] for index in members]
            (kind, data), *others = map(self._in_words, entries)
            on = " and ".join(dict.fromkeys(describe(entry.selector) for entry in entries))
            described.append({"kind": kind, "on": on, "data": ", ".join([data, *map(" = ".join, others)])})
        of_label = np.zeros(max(sharing) + 1, dtype=np.int32)
        of_label[list(sharing)] = [places[members] for members in sharing.values()]
        return described, of_label

    def _in_words(self, entry: Entry) -> tuple[str, str]:
        kind, data = in_words(entry.stated)
        case = self.case_name(entry)
        return kind, data if case is None else f'{data} in "{case}"'

    def _data_of(self, case: str | None) -> ProblemData:
        """Without the supports, which the model has."""
        data = sum((entry.data for entry in self.entries if case_of(entry.stated) == case), ProblemData())
        return replace(data, rollers=frozenset(), springs=())
