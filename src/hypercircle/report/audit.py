"""The verdict of an audit in words, and its page. Both are made from the saved results alone."""

from html import escape
from pathlib import Path

from hypercircle.auditing.request import Step
from hypercircle.report.figures import Figure, drawn_sections
from hypercircle.report.frame import read_about, write_page
from hypercircle.report.markup import table
from hypercircle.report.text import SUBJECTS, Entries, estimates_panel, record
from hypercircle.results.rounding import format_bound, format_interval
from hypercircle.results.summary import read_summary
from hypercircle.results.verdict import has_interval, interval_of, is_estimate

OUTCOMES = {
    "converged": "The audit's tolerances are met.",
    "limit": "Not all of the audit's tolerances are met: a limit came first, or a point has no value.",
}
COVERED_HEADINGS = ["Quantity", "Its value", "The exact one lies in", "It is off by"]
ESTIMATED_HEADINGS = ["Quantity", "Its value", "The exact one is estimated in", "It is off by about"]
SHAPES = {
    False: "The shape is that of the result's own mesh, so the error leaves out how far that is from the real part.",
    True: "The error is for the shape of the result's own mesh. The rows for the real part count the shape too.",
}
NOTABLE_SHARE = 0.01  # of a half-width
PICTURES = [
    Figure(
        "error",
        "Where its error sits",
        "The density of the audited solution's error, on our refined copy of its mesh. The scale is logarithmic.",
    ),
    Figure("conditions", "Boundary conditions", "What the case prescribes. Compare it with the other solver's model."),
]


def subject(audit: Entries) -> str:
    """What was audited. Earlier audits recorded no step."""
    step = f" in {Step(**audit['step'])}" if audit.get("step") else ""
    return f'"{audit["field"]}" of {audit["file"]}{step}'


def heading(audit: Entries) -> str:
    return "Guaranteed" if audit["guaranteed"] else "Estimated, and NOT guaranteed"


def error_in_words(audit: Entries) -> str:
    lower, upper, norm = audit["lower"], audit["upper"], audit["norm"]
    shares = f": {_between(100 * lower / norm, 100 * upper / norm, '%')} of its norm" if norm else ""
    verb = "lies" if audit["guaranteed"] else "is estimated"
    return f"Its error in the energy norm {verb} in {format_interval(lower, upper)}{shares}."


def quantity_tables(summary: Entries) -> tuple[list[list[str]], list[list[str]]]:
    """The rows that share the audit's guarantee, and those of the estimates. Each has headings, or is empty."""
    covered: list[list[str]] = []
    estimates: list[list[str]] = []
    for title, name, entry in _quantities(summary["audit"]):
        # An earlier audit's entries do not say which are points, but its steps do.
        is_point = "at" in summary["steps"][-1]["quantities"][name]
        (estimates if is_point and not entry.get("guaranteed") else covered).append(_row(title, entry))
    return (
        [COVERED_HEADINGS, *covered] if covered else [],
        [ESTIMATED_HEADINGS, *estimates] if estimates else [],
    )


def remarks(audit: Entries) -> list[str]:
    """What the reader should know of any audit."""
    rounding = f"The rounding of the file's numbers alone would give an error of about {audit['rounding']:.2g}."
    is_missing = any(entry["value"] is None for entry in audit["quantities"].values())
    missing = ["A value is unknown where it needs the other solver's pressure."] * is_missing
    names = [title for title, _, entry in _quantities(audit) if _is_partly_estimated(entry) and not is_estimate(entry)]
    estimated = [f"Of these intervals, a part is estimated and not proved: {', '.join(names)}."] * bool(names)
    displaced = ["The displacement was subtracted from the file's points."] * bool(audit.get("displaced"))
    return [SHAPES[bool(audit["part"])], *displaced, rounding, *missing, *estimated]


def write_audit_report(directory: Path) -> None:
    """Write report.html into an audit's folder. A picture that fails leaves a note in its place. For one rank."""
    summary = read_summary(directory)
    audit, (about, missing) = summary["audit"], read_about(directory / "fields")
    rows, estimates = quantity_tables(summary)
    figures = PICTURES if about else []
    tone = "doubtful" if not audit["guaranteed"] else "sound" if summary["status"] == "converged" else "unfinished"
    audited = f"The field {subject(audit)} has degree {audit['degree']} on {audit['cells']:,} cells."
    warnings = [*audit["findings"].values(), *summary["steps"][-1]["warnings"]]
    verdict = [
        f'<section class="verdict {tone}"><p class="badge">{heading(audit)}</p>',
        f"<h2>{escape(error_in_words(audit))}</h2>",
        f"<p>{escape(audited)} {escape(OUTCOMES[summary['status']])}</p>",
        table(rows[0], rows[1:], "answers") if rows else "",
        *(f'<p class="warning">{escape(text)}</p>' for text in warnings),
        f'<p class="aside">{escape(" ".join(remarks(audit)))} The steps below are our own.</p></section>',
        estimates_panel([table(estimates[0], estimates[1:], "answers")]) if estimates else "",
    ]
    sections = [*verdict, *drawn_sections(figures, directory, summary, about, missing), record(summary)]
    title = f"Audit: {SUBJECTS[summary['equation']]} in {summary['dim']}D"
    write_page(directory, title, sections)


def _quantities(audit: Entries) -> list[tuple[str, str, Entries]]:
    """The title, the name and the entries of those on the result's own shape, and then of those on the real part."""
    on_part = audit["part"]["quantities"] if audit["part"] else {}
    own = [(name, name, entry) for name, entry in audit["quantities"].items()]
    return own + [(f"{name} (real part)", name, entry) for name, entry in on_part.items()]


def _is_partly_estimated(entry: Entries) -> bool:
    figures = entry["lower"], entry["upper"], entry["estimated"]
    return None not in figures and entry["estimated"] > NOTABLE_SHARE * (entry["upper"] - entry["lower"]) / 2


def _row(name: str, entry: Entries) -> list[str]:
    value, ends = entry["value"], (entry["lower"], entry["upper"])
    exact = "none: it is singular" if None in ends and not entry.get("depends_on_direction") else interval_of(entry)
    if value is None or None in ends or not has_interval(entry):
        return [name, "unknown" if value is None else f"{value:.6g}", exact, ""]
    off = _between(entry["least"], entry["most"])
    if ends[0] * ends[1] > 0:
        # As shares of the exact value, which are extreme at the interval's ends.
        least, most = sorted(100 * abs(value / end - 1) for end in ends)
        off += f", or {_between(least if entry['least'] else 0, most, '%')}"
    return [name, f"{value:.6g}", exact, off]


def _between(least: float, most: float, unit: str = "") -> str:
    """Rounded outwards."""
    start = f"{format_bound(-least).removeprefix('-')}{unit} to" if least else "at most"
    return f"{start} {format_bound(most)}{unit}"
