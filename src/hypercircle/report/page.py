"""report.html: one page that works offline, made from the saved results alone."""

from pathlib import Path

from hypercircle.report.audit import write_audit_report
from hypercircle.report.figures import figures_of, picture_sections
from hypercircle.report.frame import read_about, write_page
from hypercircle.report.pictures.renderer import draw
from hypercircle.report.text import SUBJECTS, balance, record, verdict
from hypercircle.results.summary import read_summary
from hypercircle.runtime.errors import InputError


def write_report(directory: Path) -> None:
    """Write report.html into a folder of results. A picture that fails leaves a note in its place. For one rank."""
    summary = read_summary(directory)
    if "audit" in summary:
        return write_audit_report(directory)
    about, missing = read_about(directory / "fields")
    try:
        title = f"{SUBJECTS[summary['equation']]} in {summary['dim']}D"
        opening, closing, figures = verdict(summary) + balance(summary), record(summary), figures_of(summary, about)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{directory / 'summary.json'} is damaged. Solve with --resume to write it again.") from None
    pictures = draw([figure.name for figure in figures], summary["steps"], directory / "fields")
    sections = [opening, *picture_sections(figures, pictures, summary, about, missing), closing]
    write_page(directory, title, sections)
