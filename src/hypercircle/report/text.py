"""The report's words and tables, as HTML. All that comes from a file goes through `escape`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from hypercircle.results.rounding import format_bound, format_share
from hypercircle.results.verdict import (
    ESTIMATES,
    by_proof,
    cautions,
    early_end_of,
    ends_of,
    estimated_of_bound,
    estimated_part,
    has_inertia,
    has_interval,
    interval_of,
    known,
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
BALANCE = (
    "The reactions of all supports together cancel the applied loads. Totals are by quadrature, moments are about the "
    "origin, and a reaction's row gives the applied total along its own direction or about its own axis."
)


def verdict(summary: Entries) -> str:
    """What the last step has shown."""
    outcome = OUTCOMES[summary["status"]]
    if not summary["steps"]:
        return f'<section class="verdict doubtful"><h2>{outcome}</h2><p>No step has been finished.</p></section>'
    step = summary["steps"][-1]
    guaranteed = step["guaranteed"] is True
    is_sound = summary["status"] == "converged" and not step.get("faceted") and not has_inertia(step)
    tone = "doubtful" if not guaranteed else "sound" if is_sound else "unfinished"
    if summary["status"] == "limit":
        outcome = early_end_of(step) or outcome
    covered, estimates = by_proof(step)
    warnings = [*cautions({**step, "quantities": covered}), *step["warnings"], *summary.get("warnings", ())]
    aside = [*small_print(step), COVER, "Intervals and bounds are rounded outwards. Units are those of the case."]
    size = f"{_bound(step['bound'])}, or {format_share(step['relative_bound'])} of the solution's norm"
    size += estimated_of_bound(step)
    verb = "lies" if guaranteed else "is estimated"
    energy = f"{verb} in <span>{interval_of(step['energy'])}</span>" if step["energy"] else "is infinite"
    parts = [
        f'<p class="badge">{title_of(step)}</p><h2>{outcome}</h2>',
        _answers(covered, guaranteed),
        f"<p>The error in the energy norm is <strong>{'at most' if guaranteed else 'about'} {size}</strong>.",
        f"The potential energy {energy}.</p>",
        f"<p>The Reynolds number is {reynolds_of(step)}.</p>" if reynolds_of(step) else "",
        *map(_warning, warnings),
        f'<p class="aside">{" ".join(aside)}</p>',
    ]
    sections = [_panel(tone, parts)]
    if estimates:
        aside = small_print_of_estimates(step)
        notes = [*map(_warning, cautions({"quantities": estimates})), f'<p class="aside">{" ".join(aside)}</p>']
        sections.append(estimates_panel([_answers(estimates, guaranteed=False), *notes]))
    return "\n".join(sections)


def estimates_panel(parts: Sequence[str]) -> str:
    return _panel("estimates", [f'<p class="badge">Estimated</p><h2>{ESTIMATES}</h2>', *parts])


def _panel(tone: str, parts: Sequence[str]) -> str:
    return f'<section class="verdict {tone}">\n' + "\n".join(parts) + "\n</section>"


def _warning(text: str) -> str:
    return f'<p class="warning"><strong>Warning.</strong> {escape(text)}</p>'


def _answers(quantities: Entries, guaranteed: bool) -> str:
    columns = {
        "Quantity": list(quantities),
        "Lies in" if guaranteed else "Estimated in": list(map(interval_of, quantities.values())),
        "Best value": list(map(value_of, quantities.values())),
        "Half-width": [_half_width(entry) if has_interval(entry) else "" for entry in quantities.values()],
        "Of that, estimated": [estimated_part(entry) if guaranteed else "" for entry in quantities.values()],
        "Exponent": [f"{entry['exponent']:.4g}" if "exponent" in entry else "" for entry in quantities.values()],
        "At": list(map(place_of, quantities.values())),
    }
    columns = {head: cells for head, cells in columns.items() if any(cells)}
    return table(list(columns), zip(*columns.values(), strict=True), "answers") if columns else ""


def balance(summary: Entries) -> str:
    """The applied loads, and the reactions that were asked for."""
    loads, reactions = summary.get("loads", []), summary.get("reactions", {}) if summary["steps"] else {}
    if not loads:
        return ""
    keys = [key for key in ("force", "moment", "power") if key in loads[0]]
    totals = {key: np.array([load[key] for load in loads], dtype=float).reshape(len(loads), -1) for key in keys}
    sizes = {key: np.abs(values).max() for key, values in totals.items()}
    names = [*([f"{load['kind']} = {load['data']}", load["on"]] for load in loads), *[["Total", ""]] * (len(loads) > 1)]
    columns = [[_figures(row, sizes[key]) for row in (*totals[key], totals[key].sum(axis=0))] for key in keys]
    rows = [[*name, *cells] for name, *cells in zip(names, *columns, strict=False)]
    tables = [table(["Load", "On", *map(str.capitalize, keys)], rows, "loads")]
    if reactions:
        found = summary["steps"][-1]["quantities"]
        rows = [
            [name, entry["on"], interval_of(found[name]), _figures([known(entry["applied"])], sizes[keys[0]])]
            for name, entry in reactions.items()
        ]
        tables.append(table(["Reaction", "On", "Lies in", "Applied"], rows, "loads"))
    heading = "Loads and reactions" if reactions else "Loads"
    aside = (
        BALANCE if reactions else "Totals are by quadrature." + " Moments are about the origin." * ("moment" in keys)
    )
    return "\n".join([f"<section><h2>{heading}</h2>", *tables, f'<p class="aside">{aside}</p></section>'])


def history(steps: Sequence[Entries]) -> str:
    """A row for each step."""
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
    facts = [["ranks", summary["ranks"]], ["mesh hash", summary["mesh_hash"]], *summary["versions"].items()]
    steps = f"<section><h2>Steps</h2>\n{history(summary['steps'])}</section>\n" if summary["steps"] else ""
    text = f"<pre>{escape(case)}</pre>" if case else "<p>The problem was set up in Python.</p>"
    return f"{steps}<section><h2>Case and versions</h2>\n{text}\n{table([], facts, 'facts')}</section>"


def table(heads: Sequence[str], rows: Iterable[Iterable[Any]], kind: str) -> str:
    lines = ["".join(f"<th>{escape(head)}</th>" for head in heads)] if heads else []
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return f'<table class="{kind}">\n' + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _figures(values: Iterable[float], size: float) -> str:
    """One number or a vector, without the round-off of totals of that size."""
    texts = [f"{0.0 if abs(value) < ROUND_OFF * size else value:.6g}" for value in values]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def _bound(number: float | None) -> str:
    return format_bound(known(number))


def _half_width(ends: Entries) -> str:
    """As a share of the value, unless that may be zero."""
    lower, upper = ends_of(ends)
    if upper - lower < ROUND_OFF * abs(upper + lower):
        return "round-off"
    if lower <= 0 <= upper or math.isinf(upper - lower):
        return f"±{format_bound((upper - lower) / 2, 2)}"
    return f"±{format_bound(100 * (upper - lower) / abs(upper + lower), 2)}%"
