"""A page's pictures as HTML, with their captions and legends.

Legends are HTML, so users' names never reach Matplotlib or VTK, which would read markup into them.
"""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from hypercircle.adapt.rows import case_rows
from hypercircle.report.frame import read_about
from hypercircle.report.markup import note, section
from hypercircle.report.pictures.palette import condition_colour, region_colour
from hypercircle.report.pictures.renderer import Request, draw
from hypercircle.results.verdict import Entries, known

# The layouts of a section's pictures, by their classes in the style sheet. Small ones show the surface alone.
PLOTS, CLOSE_UPS, SMALL = "plots", "close-ups", "small"
ALL_ERROR = "The bound exceeds the solution's norm. So the true solution may be zero, and these pictures all error."


class Figure(NamedTuple):
    scene: str  # the renderer's function
    section: str
    caption: str  # plain text
    folder: str | None = "."  # of its fields, within "fields". A plot has none.
    arguments: Mapping[str, Any] = {}
    layout: str = ""
    case: str | None = None  # the load case whose fields it shows, if the problem has any


def drawn_sections(
    figures: Sequence[Figure], directory: Path, summary: Entries, about: Entries | None, missing: str
) -> Iterator[str]:
    """HTML, for the results in this `directory`. `missing` says why there are no fields, if there are none."""
    fields = directory / "fields"
    requests = [
        Request(each.scene, None if each.folder is None else fields / each.folder, each.arguments, each.layout == SMALL)
        for each in figures
    ]
    drawn = zip(figures, draw(requests), strict=True)
    for heading, group in groupby(drawn, key=lambda pair: pair[0].section):
        members = list(group)
        first = members[0][0]
        body = "\n".join(_figure(figure, picture, fields) for figure, picture in members)
        notes = _notes(first, summary["steps"], about) if about and first.folder else []
        yield section(heading, [*map(note, notes), f'<div class="{first.layout}">\n{body}\n</div>'])
    if missing:
        yield section("Fields", [note(missing)])


def _notes(figure: Figure, steps: Sequence[Entries], about: Entries) -> list[str]:
    """On a section of fields that starts with this `figure`. They may be from a step that the summary lacks."""
    number = about["step"]
    notes = [f"These fields are from step {number}, and the verdict is not."] * (number != len(steps))
    if (figure.case or figure.section == "Fields") and 1 <= number <= len(steps):
        row = case_rows(steps[number - 1]).get(figure.case)
        notes += [ALL_ERROR] * bool(row and known(row["relative_bound"]) >= 1)
    return notes


def _figure(figure: Figure, picture: Entries, fields: Path) -> str:
    if "failure" in picture:
        parts = [note(f"This picture could not be drawn. {picture['failure']}")]
    else:
        images = (
            f'<div><img alt="{escape(figure.caption or figure.section)}" src="{image["uri"]}">'
            f"<span>{escape(image.get('label', ''))}</span></div>"
            for image in picture["images"]
        )
        parts = [f'<div class="views{" stacked" * picture.get("is_wide", False)}">', *images, "</div>"]
    if "scale" in picture:
        parts.append(_colour_bar(picture["scale"]))
    about = read_about(fields / (figure.folder or "."))[0] if figure.scene in ("conditions", "mesh") else None
    if figure.scene == "conditions" and about:
        parts.append(_conditions(about["conditions"]))
    if figure.scene == "mesh" and about and len(about["regions"]) > 1:
        parts.append(_regions(about["regions"]))
    caption = f"{figure.caption} {picture.get('remark', '')}".strip()
    return "<figure>\n" + "\n".join(parts) + f"\n<figcaption>{escape(caption)}</figcaption></figure>"


def _colour_bar(scale: Entries) -> str:
    bar = f'<div style="background: linear-gradient(to right, {", ".join(scale["colours"])})"></div>'
    ticks = "".join(f"<span>{escape(tick)}</span>" for tick in scale["ticks"])
    return f'<div class="scale">{bar}<p>{ticks}</p></div>'


def _conditions(conditions: Sequence[Entries]) -> str:
    rows = [
        (condition_colour(k), entry["on"], f"{entry['kind']} = {entry['data']}") for k, entry in enumerate(conditions)
    ]
    return _legend([*rows[1:], (rows[0][0], "any other boundary", "free: no flux or traction")])


def _regions(regions: Sequence[Entries]) -> str:
    numbers = [region["number"] for region in regions]
    return _legend([(region_colour(r["number"], numbers), r["name"], f"region {r['number']}") for r in regions])


def _legend(rows: Sequence[tuple[str, str, str]]) -> str:
    line = '<tr><td><span class="swatch" style="background: {}"></span>{}</td><td>{}</td></tr>\n'
    lines = (line.format(colour, escape(name), escape(text)) for colour, name, text in rows)
    return f'<table class="legend">\n{"".join(lines)}</table>'
