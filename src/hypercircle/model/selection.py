"""Turns selectors into sets of the mesh's labels."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.mesh.domain import Domain, with_boundary
from hypercircle.mesh.groups import find_groups
from hypercircle.mesh.simplex import MEASURES
from hypercircle.model.conditions import Where
from hypercircle.model.faces import Faces
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_sum, global_union

Labels = frozenset[int]

NO_POINTS = (
    "A point or an edge can bear no support or load, since the solution is infinite there: "
    "give it a small face in the geometry."
)
LOOSE_FACES = (
    " If its faces are joined to no body, put `BooleanFragments{Surface{:}; Delete;}{Volume{:}; Delete;}` before the "
    "Physical groups of the script."
)


def pairs_of(table: Any, name: str) -> list[tuple[Any, Any]]:
    """The entries of a dictionary or of a list of pairs."""
    entries = list(table.items()) if isinstance(table, Mapping) else table or []
    if not isinstance(entries, list | tuple) or any(not isinstance(e, list | tuple) or len(e) != 2 for e in entries):
        raise InputError(f"{name} must be a dictionary, or a list of pairs, whose keys select parts of the mesh.")
    return [(selector, value) for selector, value in entries]


def describe(selector: Any) -> str:
    keys = (f'"{_key(key)}"' if isinstance(key, str | Where) else str(key) for key in _members(selector))
    return ", ".join(keys)


def overlaps(claims: Sequence[Labels | None]) -> Iterator[tuple[int, int]]:
    """The places of each two that share a label, or that are both None, for "all"."""
    for (earlier, first), (later, second) in combinations(enumerate(claims), 2):
        if (first is None and second is None) or (first and second and first & second):
            yield earlier, later


def with_selections(domain: Domain, selectors: Sequence[Any]) -> tuple[Domain, dict[str, list[str]]]:
    """The domain with a group for each `Where` that it has none for yet, and their warnings by name. Collective."""
    warnings = {}
    for where in (key for selector in selectors for key in _members(selector) if isinstance(key, Where)):
        if all(group.name != _key(where) for group in domain.boundaries):
            chosen, warnings[_key(where)] = facets_where(domain, where.condition)
            domain = with_boundary(domain, _key(where), chosen)
    return domain, warnings


class Selection:
    """Resolves selectors on one domain. Making one is collective."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        outside = domain.topology.on_boundary
        self.all_cells = self._present(domain.cell_labels)
        self.all_boundary = self._present(domain.facet_labels[outside])
        self._interior = self._present(domain.facet_labels[~outside])

    def cells(self, selector: Any) -> Labels | None:
        """The labels of a region, or None for "all"."""
        if any(isinstance(key, Where) for key in _members(selector)):
            raise InputError("`where` selects boundary facets, not cells. Name a region of the mesh instead.")
        return self._labels(selector, "region")

    def facets(self, selector: Any) -> Labels | None:
        """The labels of a boundary, or None for "all"."""
        return self._labels(selector, "boundary")

    def partition(self, selectors: Sequence[Any]) -> list[Labels]:
        """The cells of each material's selector, where "all" takes what the others leave."""
        claims = [self.cells(selector) for selector in selectors]
        for earlier, later in overlaps(claims):
            raise InputError(
                f"{describe(selectors[earlier])} and {describe(selectors[later])} claim the same cells, "
                'which can have only one material. Drop one of the two, or use "all" for all the others.'
            )
        rest = self.all_cells.difference(*(claim for claim in claims if claim))
        return [rest if claim is None else claim for claim in claims]

    def _labels(self, selector: Any, kind: str) -> Labels | None:
        is_region = kind == "region"
        groups = self.domain.regions if is_region else self.domain.boundaries
        if not _members(selector):
            raise InputError(f"An empty list selects no {kind}. Give at least one name or number.")
        found: set[int] = set()
        whole = False
        for key in _members(selector):
            try:
                matches = find_groups(groups, _key(key), kind)
            except InputError as error:
                # Groups of lower dimension are not read, so to the mesh their names are unknown.
                is_unknown = not is_region and str(error).startswith("The mesh has no")
                raise InputError(f"{error} {NO_POINTS}" if is_unknown else str(error)) from None
            labels = {label for group in matches for label in group.labels}
            if not is_region and labels & self._interior:
                raise InputError(
                    f"The boundary {describe(key)} has interior facets, where nothing can be prescribed or measured. "
                    "Choose an outer boundary, or solve on the regions of one side alone with `regions`."
                )
            labels &= self.all_cells if is_region else self.all_boundary
            if matches and not labels:
                remedy = (
                    f"All vertices of a boundary facet must satisfy it, so leave a margin, as in x > 0.999. {NO_POINTS}"
                    if isinstance(key, Where)
                    else "Check that it belongs to the regions being solved." + LOOSE_FACES * (not is_region)
                )
                raise InputError(f"The {kind} {describe(key)} selects nothing. {remedy}")
            found |= labels
            whole |= not matches
        return None if whole else frozenset(found)

    def _present(self, labels: np.ndarray) -> Labels:
        return frozenset(global_union(self.domain.comm, np.flatnonzero(np.bincount(labels))).tolist())


def _members(selector: Any) -> list[Any]:
    return list(selector) if isinstance(selector, list | tuple) else [selector]


def _key(key: Any) -> Any:
    return f"where {key.condition}" if isinstance(key, Where) else key


def facets_where(domain: Domain, condition: str) -> tuple[np.ndarray, list[str]]:
    """[cell, facet]: whether it is a boundary facet whose vertices all satisfy the condition. Collective.

    The warnings tell where that is not the patch which the condition describes.
    """
    formula, faces = Datum(condition, (), domain.dim, "where"), Faces(domain)
    points, centres = faces.simplices.corners, faces.centres

    def holds(datum: Datum, places: np.ndarray) -> np.ndarray:
        return np.abs(datum(places)) > 0

    chosen, at_centre = holds(formula, points).all(axis=1), holds(formula, centres)
    in_one = np.any([holds(alternative, points).all(axis=1) for alternative in formula.alternatives()], axis=0)
    measure = global_sum(domain.comm, faces.areas @ (chosen & faces.owned))
    # The chords of a faceted bore lie inside it, and so may the centre of a facet of the face in which it ends.
    is_cut = at_centre & ~chosen & ~faces.ends_faceted_curve(chosen)
    findings = (
        (is_cut, "leaves out facets that its edge cuts", "Give the patch its own face in the geometry."),
        (chosen & ~in_one & ~at_centre, 'also takes facets that span its "or"', "Select each side by itself."),
    )
    warnings = []
    for suspect, finding, remedy in findings if measure else ():
        if place := faces.place(suspect):
            size = f"{MEASURES[domain.dim - 1]} is {measure:.6g}"
            warnings.append(f'where "{condition}" {finding}, as near {place}. Its {size}. {remedy}')
    mask = np.zeros_like(domain.topology.on_boundary)
    mask[faces.cells, faces.sides] = chosen
    return mask, warnings
