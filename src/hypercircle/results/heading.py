"""What stands at the head of a report: its title, its author, its date, and the labels of its units."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from hypercircle.runtime.errors import InputError, require_type, suggest

UNITS = ("length", "force", "stress", "mass", "time", "temperature", "power")


def heading_entries(title: Any, author: Any, units: Any) -> dict[str, Any]:
    """As summary.json has them, for a run that starts now."""
    require_type(title, str | None, "title", "some text")
    require_type(author, str | None, "author", "some text")
    given = {"title": title, "author": author, "units": None if units is None else checked_units(units)}
    date = datetime.now().astimezone().isoformat(timespec="seconds")
    return {key: value for key, value in given.items() if value} | {"date": date}


def checked_units(units: Any) -> dict[str, str]:
    if not isinstance(units, Mapping) or not all(isinstance(label, str) and label.strip() for label in units.values()):
        raise InputError('units must be a table of labels, as in { length = "mm", force = "N" }.')
    labels = {str(kind).strip().casefold(): label.strip() for kind, label in units.items()}
    for kind in labels:
        if kind not in UNITS:
            raise InputError(f'units has no "{kind}".{suggest(kind, UNITS)} It has {", ".join(UNITS)}.')
    return labels
