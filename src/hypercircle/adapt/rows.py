"""A step's row in summary.json, as each of its load cases and heat cases sees it."""

from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]


def case_rows(row: Row) -> dict[str | None, Row]:
    """By name, the row with that load case's or combination's own keys. Without any, it is the row under None."""
    cases = row.get("load_cases")
    return {name: {**row, **own} for name, own in cases.items()} if cases else {None: row}


def heat_rows(row: Row) -> dict[str, Row]:
    """The same for each heat case whose temperature is a load."""
    shared = {
        key: value
        for key, value in row.items()
        if key not in ("load_cases", "heat", "heats_rubber", "faceted", "error")
    }
    return {name: {**shared, **own} for name, own in row.get("heat", {}).items()}


def last_quantities(row: Row | None) -> dict[str | None, Row]:
    """By load case, the quantities' entries in the last step's row, if there is one."""
    return {name: own["quantities"] for name, own in case_rows(row).items()} if row else {}
