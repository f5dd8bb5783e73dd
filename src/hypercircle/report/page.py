"""report.html: one page that works offline, made from the saved results alone."""

from pathlib import Path

from hypercircle.adapt.rows import heat_rows
from hypercircle.report.audit import write_audit_report
from hypercircle.report.balance import balance, materials
from hypercircle.report.figures import drawn_sections
from hypercircle.report.frame import read_about, write_page
from hypercircle.report.gallery import figures_of
from hypercircle.report.text import SUBJECTS, facts, heat_verdict, record, signatures, verdict
from hypercircle.report.units import Units
from hypercircle.results.summary import read_summary
from hypercircle.results.verdict import Entries
from hypercircle.runtime.errors import InputError


def write_report(directory: Path) -> None:
    """Write report.html into a folder of results. A picture that fails leaves a note in its place. For one rank."""
    summary = read_summary(directory)
    if "audit" in summary:
        return write_audit_report(directory)
    about, missing = read_about(directory / "fields")
    try:
        subject = f"{SUBJECTS[summary['equation']]} in {summary['dim']}D"
        title = str(summary.get("title") or subject)
        opening, closing, figures = _opening(summary, subject), record(summary), figures_of(summary, about)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError(f"{directory / 'summary.json'} is damaged. Solve with --resume to write it again.") from None
    write_page(directory, title, [*opening, *drawn_sections(figures, directory, summary, about, missing), closing])


def _opening(summary: Entries, subject: str) -> list[str]:
    """The first page, and then the tables of the model."""
    units = Units(summary.get("units"), summary["dim"])
    step = summary["steps"][-1] if summary["steps"] else None
    first_page = facts(summary, subject, units) + verdict(summary, units) + signatures(summary)
    sections = [
        f'<div class="first-page">\n{first_page}\n</div>',
        materials(summary, units),
        balance(summary, step, units),
    ]
    for name, row in heat_rows(step).items() if step else ():
        heat = {"equation": "poisson", "dim": summary["dim"], **summary["heat"][name]}
        of_heat = f" of “{name}”"
        sections += [
            heat_verdict(name, heat, row, units),
            materials(heat, units, of_heat),
            balance(heat, row, units, of_heat),
        ]
    return sections
