"""The report's first page and its record of the run, as HTML. All that comes from a file goes through `escape`."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from html import escape
from typing import Any

from hypercircle.report.markup import Marked, aside, section, table, table_of_columns
from hypercircle.report.units import Units
from hypercircle.results.governing import governing_step
from hypercircle.results.rounding import format_bound, format_share
from hypercircle.results.verdict import (
    ESTIMATES,
    by_proof,
    cautions,
    early_end_of,
    ends_of,
    error_in_words,
    estimated_part,
    has_inertia,
    has_interval,
    interval_of,
    is_over_allowable,
    known,
    margin_of,
    place_of,
    reynolds_of,
    size_key,
    small_print,
    small_print_of_estimates,
    title_of,
    value_of,
)

Entries = Mapping[str, Any]

SUBJECTS = {"poisson": "Poisson problem", "stokes": "Stokes flow", "elasticity": "Linear elasticity"}
OUTCOMES = {
    "converged": "The tolerances are met.",
    "limit": "A limit came before the tolerances were met.",
    "interrupted": "The run was stopped before the tolerances were met.",
    "running": "The run has not finished.",
}
ROUND_OFF = 1e-9  # of the value
COVER = (
    "A guarantee covers the distance to the exact solution of these equations, up to round-off; not the model, or an "
    "incompressible pressure. The error's bound is for the meshed shape, whose cells may be curved, and the intervals "
    "allow for the true one. A stress read from the pictures has no bound: ask for it at a point."
)
ROUNDING = "Intervals and bounds are rounded outwards."
MARGINS = (
    "A margin is the allowable stress over the largest size in the interval, less one. For a peak over several "
    "materials, the least allowable counts."
)
BY_CASE = "The governing case, in bold, has the interval that reaches furthest. The error is the relative bound."
COLUMNS_IN_A_TABLE = 3  # of quantities, which fit the width of a page


def facts(summary: Entries, subject: str, units: Units) -> str:
    """What stands under the title."""
    date = datetime.fromisoformat(summary["date"]).strftime("%Y-%m-%d %H:%M UTC%z") if "date" in summary else ""
    columns = {
        "Analysis": [subject if summary.get("title") else ""],
        "Date": [date],
        "Units": [", ".join(f"{kind} {label}" for kind, label in units.given.items()) or "those of the case"],
    }
    return table_of_columns(columns, "heading")


def signatures(summary: Entries) -> str:
    rows = [["Prepared by", summary.get("author", ""), "", ""], ["Checked by", "", "", ""]]
    return table(["", "Name", "Date", "Signature"], rows, "signatures")


def verdict(summary: Entries, units: Units) -> str:
    """What the last step has shown."""
    outcome = OUTCOMES[summary["status"]]
    if not summary["steps"]:
        return f'<section class="verdict doubtful"><h2>{outcome}</h2><p>No step has been finished.</p></section>'
    step = governing_step(summary["steps"][-1], summary.get("quantities"))
    labels = _unit_labels(summary, units)
    guaranteed = step["guaranteed"] is True
    is_sound = summary["status"] == "converged" and not step.get("faceted") and not has_inertia(step)
    is_sound &= not any(map(is_over_allowable, step["quantities"].values()))
    tone = "doubtful" if not guaranteed else "sound" if is_sound else "unfinished"
    if summary["status"] == "limit":
        outcome = early_end_of(step) or outcome
    covered, estimates = by_proof(step)
    warnings = [*cautions({**step, "quantities": covered}), *step["warnings"], *summary.get("warnings", ())]
    parts = [
        f'<p class="badge">{title_of(step)}</p><h2>{outcome}</h2>',
        _answers(covered, guaranteed, labels),
        _error(step),
        f"<p>The Reynolds number is {reynolds_of(step)}.</p>" if reynolds_of(step) else "",
        *map(_warning, warnings),
        aside(*small_print(step), _about_margins(covered), COVER, ROUNDING),
    ]
    sections = [_panel(tone, parts), _estimates(step, estimates, labels)]
    if "load_cases" in step:
        sections.append(_by_load_case(step, labels))
    return "\n".join(sections)


def heat_verdict(name: str, heat: Entries, row: Entries, units: Units) -> str:
    """Of a `heat` case, as the summary has it, and its `row` in the last step."""
    step = governing_step(row)
    covered, estimates = by_proof(step)
    labels = _unit_labels(heat, units)
    parts = [
        f"<p>{title_of(step)}. Its error is a part of the solid's bound, and of each of the solid's intervals.</p>",
        _answers(covered, step["guaranteed"] is True, labels),
        _error(step),
        *map(_warning, cautions({"quantities": covered})),
        _estimates(step, estimates, labels),
    ]
    return section(f"The heat case “{name}”", parts)


def _unit_labels(summary: Entries, units: Units) -> dict[str, str]:
    """By quantity."""
    stated = summary.get("quantities", {})
    return {name: units.of_quantity(summary["equation"], entry["kind"]) for name, entry in stated.items()}


def _error(step: Entries) -> str:
    error = f"The error in the energy norm is <strong>{error_in_words(step)}</strong>."
    if "load_cases" in step:
        return f"<p>{error}</p>"
    verb = "lies" if step["guaranteed"] is True else "is estimated"
    energy = f"{verb} in <span>{interval_of(step['energy'])}</span>" if step["energy"] else "is infinite"
    return f"<p>{error}\nThe potential energy {energy}.</p>"


def _estimates(step: Entries, estimates: Entries, labels: Mapping[str, str]) -> str:
    if not estimates:
        return ""
    warnings = cautions({"quantities": estimates, "load_cases": step.get("load_cases", {})})
    small = aside(*small_print_of_estimates(step), _about_margins(estimates))
    return estimates_panel([_answers(estimates, False, labels), *map(_warning, warnings), small])


def _about_margins(quantities: Entries) -> str:
    return MARGINS * any("allowable" in entry for entry in quantities.values())


def _by_load_case(step: Entries, labels: Mapping[str, str]) -> str:
    """Of a governing step: a row for each case, and a column for each quantity."""
    cases = step["load_cases"]
    errors = [_share(own["relative_bound"]) + " (estimate)" * (not own["guaranteed"]) for own in cases.values()]
    columns = []
    for name, governing in step["quantities"].items():
        head = f"{name} [{labels[name]}]" if labels.get(name) else name
        cells = [
            Marked(interval_of(own["quantities"][name]), "governs" if case == governing["case"] else "interval")
            for case, own in cases.items()
        ]
        columns.append([head + " (estimate)" * (governing["guaranteed"] is not True), *cells])
    tables = []
    for start in range(0, max(len(columns), 1), COLUMNS_IN_A_TABLE):
        leading = [["Case", *cases]]
        if start == 0:
            leading.append(["Error", *(Marked(error, "interval") for error in errors)])
        heads, *rows = zip(*leading, *columns[start : start + COLUMNS_IN_A_TABLE], strict=True)
        tables.append(table(heads, rows, "cases"))
    return section("By load case", [*tables, aside(BY_CASE)])


def estimates_panel(parts: Sequence[str]) -> str:
    return _panel("estimates", [f'<p class="badge">Estimated</p><h2>{ESTIMATES}</h2>', *parts])


def _panel(tone: str, parts: Sequence[str]) -> str:
    return f'<section class="verdict {tone}">\n' + "\n".join(parts) + "\n</section>"


def _warning(text: str) -> str:
    return f'<p class="warning"><strong>Warning.</strong> {escape(text)}</p>'


def _answers(quantities: Entries, guaranteed: bool, labels: Mapping[str, str]) -> str:
    entries = quantities.values()
    columns = {
        "Quantity": list(quantities),
        "Lies in" if guaranteed else "Estimated in": list(map(interval_of, entries)),
        "Unit": [labels.get(name, "") for name in quantities],
        "Best value": list(map(value_of, entries)),
        "Half-width": [_half_width(entry) if has_interval(entry) else "" for entry in entries],
        "Of that, estimated": [estimated_part(entry) if guaranteed else "" for entry in entries],
        "Exponent": [f"{entry['exponent']:.4g}" if "exponent" in entry else "" for entry in entries],
        "At": list(map(place_of, entries)),
        "Governing case": [entry["case"] or "" for entry in entries],
        "Allowable": [f"{entry['allowable']:g}" if "allowable" in entry else "" for entry in entries],
        "Margin": [
            Marked(margin_of(entry), "over") if is_over_allowable(entry) else margin_of(entry) for entry in entries
        ],
    }
    return table_of_columns(columns, "answers")


def history(steps: Sequence[Entries]) -> str:
    """A row for each step, with the largest relative bound of its load cases."""
    steps = list(map(governing_step, steps))
    size = size_key(steps)
    measured = all("error" in step for step in steps)
    heads = [
        "Step",
        "Cells",
        "Degree",
        "Layers",
        "Unknowns",
        "Iterations",
        "Bound",
        "Relative",
        *["True error"] * measured,
    ]
    rows = [
        [
            str(number),
            *(
                f"{n:,}"
                for n in (step["cells"], step.get("degree", 2), step.get("layers", 0), step[size], step["iterations"])
            ),
            _bound(step["bound"]),
            format_share(step["relative_bound"]),
            *([f"{known(step['error']['total']):.3g}"] if measured else []),
            "yes" if step["guaranteed"] else "no",
            f"{sum(step['seconds'].values()):.2f}",
        ]
        for number, step in enumerate(steps, start=1)
    ]
    return table([*heads, "Guaranteed", "Seconds"], rows, "numbers") if rows else ""


def record(summary: Entries) -> str:
    """All that it takes to repeat the run."""
    case = summary["case"]
    versions = [["ranks", summary["ranks"]], ["mesh hash", summary["mesh_hash"]], *summary["versions"].items()]
    steps = f"<section><h2>Steps</h2>\n{history(summary['steps'])}</section>\n" if summary["steps"] else ""
    text = f"<pre>{escape(case)}</pre>" if case else "<p>The problem was set up in Python.</p>"
    text += "".join(
        f"<p>{escape(name)}</p><pre>{escape(heat)}</pre>" for name, heat in summary.get("heat_cases", {}).items()
    )
    return f"{steps}<section><h2>Case and versions</h2>\n{text}\n{table([], versions, 'facts')}</section>"


def _bound(number: float | None) -> str:
    return format_bound(known(number))


def _share(relative_bound: float | None) -> str:
    return "round-off" if known(relative_bound) < ROUND_OFF else format_share(relative_bound)


def _half_width(ends: Entries) -> str:
    """As a share of the value, unless that may be zero."""
    lower, upper = ends_of(ends)
    if upper - lower < ROUND_OFF * abs(upper + lower):
        return "round-off"
    if lower <= 0 <= upper or math.isinf(upper - lower):
        return f"±{format_bound((upper - lower) / 2, 2)}"
    return f"±{format_bound(100 * (upper - lower) / abs(upper + lower), 2)}%"
