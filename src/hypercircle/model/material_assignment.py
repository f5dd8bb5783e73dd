"""Which material each cell has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hypercircle.mesh.domain import Domain
from hypercircle.model.materials import Material
from hypercircle.model.selection import Labels, Selection, describe
from hypercircle.runtime.errors import InputError, position
from hypercircle.runtime.parallel import first_of


@dataclass(frozen=True)
class MaterialAssignment:
    """A cell with the label k has the law `laws[of_label[k]]`."""

    laws: list[Material]
    of_label: np.ndarray
    stated: list[tuple[Any, Mapping[str, Any]]]  # each law's selector, or None for all other cells, and its keywords

    def regions(self, labels: Labels) -> list[tuple[Labels, Material]]:
        """Each law, after those of the `labels` that have it."""
        return [
            (frozenset(label for label in labels if self.of_label[label] == index), law)
            for index, law in enumerate(self.laws)
        ]


def assign_materials(
    selection: Selection,
    regional: Sequence[tuple[Any, Any]],
    default: Mapping[str, Any],
    law_of: Callable[[Any], Material],
) -> MaterialAssignment:
    """Collective.

    Args:
        selection: Of the domain's groups.
        regional: Pairs of a region's selector and the keywords of its material.
        default: The keywords for all other cells.
        law_of: Makes a material from its keywords, or raises `InputError`.
    """
    entries = list(regional)
    claims = selection.partition([selector for selector, _ in entries])
    rest = selection.all_cells.difference(*claims)
    if default or not entries:
        entries = [*entries, (None, default)]
        claims = [*claims, rest]
    elif rest:
        _refuse_bare_cells(selection.domain, rest)
    laws: list[Material] = []
    stated = []
    of_label = np.zeros(max(selection.all_cells) + 1, dtype=np.int32)
    for (selector, keywords), labels in zip(entries, claims, strict=True):
        try:
            law = law_of(keywords)
        except InputError as error:
            where = "" if selector is None else f"The material of {describe(selector)}: "
            raise InputError(f"{where}{error}") from None
        if labels:
            of_label[list(labels)] = len(laws)
            laws.append(law)
            stated.append((selector, keywords))
    return MaterialAssignment(laws, of_label, stated)


def _refuse_bare_cells(domain: Domain, labels: Labels) -> None:
    bare = domain.geometry.centroids[np.isin(domain.cell_labels, list(labels))]
    place = first_of(domain.comm, position(bare[0]) if len(bare) else None)
    names = ", ".join(str(group) for group in domain.regions if labels.intersection(group.labels))
    raise InputError(
        f"The cells {f'of {names} ' if names else ''}near {place} have no material. "
        "Give them one, or add a material without a region for all other cells."
    )
