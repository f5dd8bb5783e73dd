"""A step's row in summary.json, as each of its load cases and heat cases sees it."""

from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]

# The keys of a row that a load case may lack, and those that are about the solid alone.
OF_THE_FIRST_CASE = ("error", "of_temperature")
OF_THE_SOLID = (*OF_THE_FIRST_CASE, "load_cases", "heat", "heats_rubber", "faceted", "warnings")


def case_rows(row: Row) -> dict[str | None, Row]:
    """By name, the row with that load case's or combination's own keys. Without any, it is the row under None."""
    cases = row.get("load_cases")
    if not cases:
        return {None: row}
    shared = {key: value for key, value in row.items() if key not in OF_THE_FIRST_CASE}
    return {name: {**shared, **own} for name, own in cases.items()}


def heat_rows(row: Row) -> dict[str, Row]:
    """The same for each heat case whose temperature is a load."""
    shared = {key: value for key, value in row.items() if key not in OF_THE_SOLID}
    return {name: {**shared, **own} for name, own in row.get("heat", {}).items()}


def last_quantities(row: Row | None) -> dict[str | None, Row]:
    """By load case, the quantities' entries in the last step's row, if there is one."""
    return {name: own["quantities"] for name, own in case_rows(row).items()} if row else {}
