"""Which of a case's tables apply to which cells and facets, in words."""

from typing import Any

from hypercircle.case.keys import MATERIALS, Table
from hypercircle.case.problem import conditions_in, place_of
from hypercircle.model.boundary import claims_of
from hypercircle.model.selection import Labels, Selection

Assignment = tuple[Labels, str]


def on_regions(case: Table, selection: Selection) -> list[Assignment]:
    """The materials, the loads and the quantities over cells."""

    def cells(table: Table) -> Labels:
        regions = table.get("between") or [table.get("region")]
        selected = (None if region is None else selection.cells(region) for region in regions)
        return frozenset().union(*(labels or selection.all_cells for labels in selected))

    regional = [table for table in case["material"] if "region" in table]
    claims = selection.partition([table["region"] for table in regional])
    others = next((table for table in case["material"] if "region" not in table), None)
    others = others or {next(iter(MATERIALS[case["equation"]])): 1}
    return [
        *zip(claims, map(_settings, regional), strict=True),
        (selection.all_cells.difference(*claims), _settings(others)),
        *((cells(table), _settings(table)) for table in case["load"]),
        *((cells(table), _quantity(table)) for table in case["quantity"] if place_of(table) is None),
    ]


def on_boundaries(case: Table, selection: Selection) -> list[Assignment]:
    """The conditions and the quantities over facets."""
    # The conditions of one table claim the same facets, so its first one stands for them.
    claims = claims_of(selection, [(place_of(table), conditions_in(table)[0]) for table in case["boundary"]])
    quantities = [table for table in case["quantity"] if place_of(table) is not None]
    return [
        *zip(claims, map(_settings, case["boundary"]), strict=True),
        (selection.all_boundary.difference(*claims), "free"),
        *((selection.facets(place_of(table)) or selection.all_boundary, _quantity(table)) for table in quantities),
    ]


def applying_to(labels: Labels, assignments: list[Assignment]) -> str:
    return "; ".join(text + " (in part)" * (not labels <= claim) for claim, text in assignments if claim & labels)


def _settings(table: Table) -> str:
    return ", ".join(f"{key} = {_text(value)}" for key, value in table.items() if key not in ("region", "on", "where"))


def _quantity(table: Table) -> str:
    return f'{table["type"]} "{table["name"]}"' + (f" at {_text(table['at'])}" if "at" in table else "")


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return f"{{ {_settings(value)} }}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:g}" if float(f"{value:g}") == value else repr(value)
