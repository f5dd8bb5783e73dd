"""What the pages of a run and of an audit share: the HTML round their sections, and what they know of the fields."""

import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from hypercircle.results import fields
from hypercircle.results.storage import replace_file

PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<header><p>Hypercircle report</p><h1>{title}</h1></header>
{sections}
</body>
</html>
"""


def write_page(directory: Path, title: str, sections: Sequence[str]) -> None:
    """Write report.html. The title is plain text, and the sections are HTML."""
    style = Path(__file__).with_name("report.css").read_text()
    page = PAGE.format(title=escape(title), style=style, sections="\n".join(sections))
    try:
        replace_file(directory / "report.html", page)
    except OSError as error:
        raise OSError(f"report.html could not be written to {directory}: {error.strerror or error}.") from error


def read_about(folder: Path) -> tuple[dict[str, Any] | None, str]:
    """The contents of fields.json, or else why the fields cannot be drawn."""
    try:
        about = json.loads((folder / "fields.json").read_bytes())
        if about["format"] != fields.FORMAT:
            return None, f"The fields have format {about['format']}. Upgrade Hypercircle to draw them."
        about["conditions"] = [{key: str(c[key]) for key in ("kind", "on", "data")} for c in about["conditions"]]
        about["regions"] = [{"number": int(r["number"]), "name": str(r["name"] or "")} for r in about["regions"]]
        about |= {key: list(map(str, about[key])) for key in ("load_cases", "heat") if key in about}
        about["step"], about["cells"] = int(about["step"]), int(about["cells"])
    except FileNotFoundError:
        return (
            None,
            "There are no fields to draw: a run writes them when it ends, unless a signal or a failure ends it.",
        )
    except (OSError, ValueError, TypeError, KeyError):
        return None, "The fields are damaged. Solve with --resume to write them again."
    return about, ""
