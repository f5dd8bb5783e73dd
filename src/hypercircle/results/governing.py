"""The load case that governs each quantity, and its margin against the allowable stress."""

import math
from collections.abc import Mapping
from typing import Any

from hypercircle.adapt.rows import case_rows
from hypercircle.results.verdict import Entries, ends_of, has_interval, is_estimate, known

# These of a step's keys are taken from the case with the largest relative bound.
OF_THE_BOUND = ("bound", "relative_bound", "estimated", "norm")


def governing_step(step: Entries, quantities: Mapping[str, Entries] | None = None) -> dict[str, Any]:
    """The `step`, with the worst that any of its load cases has.

    Each quantity has the entries of its governing case, that one's name as `case`, and any `allowable` that the
    summary's `quantities` give it, with its `margin`. The bound has its case's name as `case`.
    """
    rows = case_rows(step)
    worst = max(rows, key=lambda name: known(rows[name]["relative_bound"]))
    governing = {
        name: _governing(
            {case: row["quantities"][name] for case, row in rows.items()}, (quantities or {}).get(name, {})
        )
        for name in step.get("quantities", {})
    }
    of_bound = {key: rows[worst][key] for key in OF_THE_BOUND if key in rows[worst]}
    return {**step, **of_bound, "case": worst, "quantities": governing}


def unsafe_size(entry: Entries) -> float:
    """The largest size in a quantity's interval. It is infinite if there is no interval to go by."""
    return max(map(abs, ends_of(entry))) if has_interval(entry) else math.inf


def _severity(entry: Entries) -> tuple[float, bool, float]:
    """Of the cases without an interval, a singular one comes first, and then the one with the largest value."""
    return unsafe_size(entry), bool(entry.get("singular")), abs(known(entry.get("value"), 0.0))


def _governing(entries: Mapping[str | None, Entries], stated: Entries) -> dict[str, Any]:
    case = max(entries, key=lambda name: _severity(entries[name]))
    entry = {**entries[case], "case": case}
    if any(map(is_estimate, entries.values())):
        entry["guaranteed"] = False  # which case governs is then an estimate too
    if allowable := stated.get("allowable"):
        size = unsafe_size(entry)
        entry["allowable"] = allowable
        entry["margin"] = None if math.isinf(size) else allowable / size - 1 if size else math.inf
    return entry
