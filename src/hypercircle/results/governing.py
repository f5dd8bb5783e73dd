"""The load case that governs each quantity, and its margin against the allowable stress."""

import math
from collections.abc import Mapping
from typing import Any

from hypercircle.adapt.rows import case_rows
from hypercircle.results.verdict import Entries, ends_of, has_interval, is_estimate, known


def governing_step(step: Entries, quantities: Mapping[str, Entries] | None = None) -> dict[str, Any]:
    """The `step`, with the worst that any of its load cases has.

    Each quantity has the entries of its governing case, that one's name as `case`, and any `allowable` that the
    summary's `quantities` give it, with its `margin`. The bound and the relative bound are each the
    largest, and the step's `case` is that of the second.
    """
    rows = case_rows(step)
    worst = max(rows, key=lambda name: known(rows[name]["relative_bound"]))
    governing = {
        name: _governing(
            {case: row["quantities"][name] for case, row in rows.items()}, (quantities or {}).get(name, {})
        )
        for name in step.get("quantities", {})
    }
    largest = max(rows.values(), key=lambda row: known(row["bound"]))
    of_bound = {key: largest[key] for key in ("bound", "estimated") if key in largest}
    return {**step, **of_bound, "relative_bound": rows[worst]["relative_bound"], "case": worst, "quantities": governing}


def unsafe_size(entry: Entries) -> float:
    """The largest size in a quantity's interval, or how far that of a peak reaches in the peak's direction.

    It is infinite if there is no interval to go by.
    """
    if not has_interval(entry):
        return math.inf
    lower, upper = ends_of(entry)
    if entry.get("peak"):
        return -lower if entry.get("component") == "min_principal" else upper
    return max(-lower, upper)


def _severity(entry: Entries) -> tuple[float, bool, float]:
    """Of the cases without an interval, a singular one comes first, and then the one with the largest value."""
    return unsafe_size(entry), bool(entry.get("singular")), abs(known(entry.get("value"), 0.0))


def _governing(entries: Mapping[str | None, Entries], stated: Entries) -> dict[str, Any]:
    case = max(entries, key=lambda name: _severity(entries[name]))
    entry = {**entries[case], "case": case}
    if any(map(is_estimate, entries.values())):
        entry["guaranteed"] = False  # which case governs is then an estimate too
    if allowable := stated.get("allowable"):
        entry["allowable"] = allowable
        entry["lacks_allowable"] = "lacks_allowable" in stated
        entry["margin"] = None if entry["lacks_allowable"] else _margin(allowable, unsafe_size(entry))
    return entry


def _margin(allowable: float, size: float) -> float | None:
    if math.isinf(size):
        return None
    return allowable / size - 1 if size > 0 else math.inf
