"""What drives a model: loads, and the values that its supports prescribe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hypercircle.model.boundary import boundary_data, combined
from hypercircle.model.conditions import Condition, Load, in_words
from hypercircle.model.loads import load_data
from hypercircle.model.material_assignment import MaterialAssignment
from hypercircle.model.problem_data import ProblemData
from hypercircle.model.selection import Labels, Selection, describe


class Entry(NamedTuple):
    """One load or boundary condition."""

    selector: Any
    stated: Load | Condition
    data: ProblemData


@dataclass(frozen=True)
class LoadCase:
    """It is stated on labels, so it stays the same as the mesh is refined."""

    source: ProblemData  # all entries together
    loads: list[Entry]
    conditions: list[Entry]
    claims: Sequence[Labels]  # the facets of each condition
    boundary_labels: Labels

    @classmethod
    def of(
        cls,
        selection: Selection,
        shape: tuple[int, ...],
        is_symmetric: bool,
        materials: MaterialAssignment,
        loads: Sequence[Load],
        conditions: Sequence[tuple[Any, Condition]],
    ) -> "LoadCase":
        """Check the user's `loads` and `conditions`, for a u of this `shape`. Collective."""
        regions = materials.regions(selection.all_cells)
        of_loads = [load_data(selection, shape, load, regions, is_symmetric) for load in loads]
        claims, of_conditions = boundary_data(selection, shape, conditions)
        return cls(
            combined([*of_loads, *of_conditions]),
            [Entry(load.region, load, data) for load, data in zip(loads, of_loads, strict=True) if data.terms],
            [Entry(*stated, data) for stated, data in zip(conditions, of_conditions, strict=True)],
            claims,
            selection.all_boundary,
        )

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
            (kind, data), *others = (in_words(entry.stated) for entry in entries)
            on = " and ".join(dict.fromkeys(describe(entry.selector) for entry in entries))
            described.append({"kind": kind, "on": on, "data": ", ".join([data, *map(" = ".join, others)])})
        of_label = np.zeros(max(sharing) + 1, dtype=np.int32)
        of_label[list(sharing)] = [places[members] for members in sharing.values()]
        return described, of_label
