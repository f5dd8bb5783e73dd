"""Which pictures a report has, and their captions and legends.

Legends are HTML, so users' names never reach Matplotlib or VTK, which would read markup into them.
"""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

from hypercircle.model.quantities import has_no_value
from hypercircle.report.pictures.palette import condition_colour, region_colour
from hypercircle.report.text import Entries
from hypercircle.results.verdict import is_estimate, known, labelled_finding_of, points_of

MOST_PLOTS = 11  # of quantities; the verdict lists all of them
CONVERGENCE, POINTS = "Convergence", "Points and peaks"
ALL_ERROR = "The bound exceeds the solution's norm. So the true solution may be zero, and these pictures all error."
# Each field's picture, and its caption.
FIELDS = {
    "poisson": {"u": "The solution u.", "flux": "The size of the flux κ∇u."},
    "stokes": {"magnitude": "Speed.", "streamlines": "Streamlines, coloured by speed.", "pressure": "Pressure."},
    "elasticity": {"deformed": "Displacement.", "von_mises": "Von Mises stress."},
}


class Figure(NamedTuple):
    name: str  # what the renderer knows it by
    section: str
    caption: str  # plain text


def figures_of(summary: Entries, about: Entries | None) -> list[Figure]:
    """In the page's order. `about` is what fields.json holds."""
    figures = []
    if summary["steps"]:
        figures.append(Figure("bound", CONVERGENCE, "The bound, as a share of the solution's norm."))
        for index, (name, entry) in enumerate(list(summary["steps"][-1]["quantities"].items())[:MOST_PLOTS]):
            if not has_no_value(entry):
                kind = "estimate" if is_estimate(entry) else "interval"
                caption = f"The {kind} of “{name}”, and its best value, at each step."
                figures.append(Figure(f"quantity-{index}", CONVERGENCE, caption))
    if about:
        density = "The error's density: each cell's indicator over the root of its size. The scale is logarithmic."
        figures += [
            Figure("conditions", "Boundary conditions", ""),
            Figure("mesh", "Adapted mesh", f"The mesh of step {about['step']}, with {about['cells']:,} cells."),
            *(Figure(name, "Fields", caption) for name, caption in FIELDS[summary["equation"]].items()),
            *[Figure("wall_shear", "Fields", "The size of the shear stress on the walls.")] * ("wall_shear" in about),
            Figure("error", "Where the error sits", density),
        ]
        figures = [*_point_figures(summary), *figures]
    return figures


def _point_figures(summary: Entries) -> list[Figure]:
    points = points_of(summary["steps"])
    figures = [
        Figure(f"point-{index}", POINTS, f"{index + 1}: “{name}” {labelled_finding_of(entry)}.")
        for index, (name, entry) in enumerate(list(points.items())[:MOST_PLOTS])
    ]
    key = ", ".join(f"{number}: “{name}”" for number, name in enumerate(points, start=1))
    return [Figure("points", POINTS, f"{key}."), *figures] if points else []


def picture_sections(
    figures: Sequence[Figure], pictures: Mapping[str, Entries], summary: Entries, about: Entries | None, missing: str
) -> Iterator[str]:
    """HTML. `missing` says why there are no fields, if there are none."""
    for section, members in groupby(figures, key=lambda figure: figure.section):
        body = "\n".join(_figure(figure, pictures[figure.name], about) for figure in members)
        if section in (CONVERGENCE, POINTS):
            body = f'<div class="{"plots" if section == CONVERGENCE else "close-ups"}">\n{body}\n</div>'
        if section == "Fields" and about and _may_be_all_error(summary["steps"], about["step"]):
            body = _note(ALL_ERROR) + body
        if section != CONVERGENCE and about and about["step"] != len(summary["steps"]):
            body = _note(f"These fields are from step {about['step']}, and the verdict is not.") + body
        yield f"<section><h2>{section}</h2>\n{body}\n</section>"
    if missing:
        yield f"<section><h2>Fields</h2>\n{_note(missing)}\n</section>"


def _may_be_all_error(steps: Sequence[Entries], number: int) -> bool:
    """Of the step with this `number`, counted from 1. The fields may be from a step that the summary lacks."""
    return 1 <= number <= len(steps) and known(steps[number - 1]["relative_bound"]) >= 1


def _figure(figure: Figure, picture: Entries, about: Entries | None) -> str:
    if "failure" in picture:
        parts = [_note(f"This picture could not be drawn. {picture['failure']}")]
    else:
        images = (
            f'<div><img alt="{escape(figure.caption or figure.section)}" src="{image["uri"]}">'
            f"<span>{escape(image.get('label', ''))}</span></div>"
            for image in picture["images"]
        )
        parts = [f'<div class="views{" stacked" * picture.get("is_wide", False)}">', *images, "</div>"]
    if "scale" in picture:
        parts.append(_colour_bar(picture["scale"]))
    if figure.name == "conditions" and about:
        parts.append(_conditions(about["conditions"]))
    if figure.name == "mesh" and about and len(about["regions"]) > 1:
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


def _note(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'
