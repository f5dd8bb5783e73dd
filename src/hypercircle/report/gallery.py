"""Which pictures a run's report has, in which order, and their captions."""

from collections.abc import Iterator, Sequence
from typing import Any

from hypercircle.adapt.rows import case_rows
from hypercircle.model.quantities import has_no_value
from hypercircle.report.figures import CLOSE_UPS, PLOTS, SMALL, Figure
from hypercircle.results.fields import case_folder, heat_folder
from hypercircle.results.governing import governing_step
from hypercircle.results.verdict import (
    Entries,
    factors_in_words,
    is_estimate,
    labelled_finding_of,
    points_of,
    under_case,
)

MOST_PLOTS = 11  # of quantities; the verdict lists all of them
CONVERGENCE, POINTS = "Convergence", "Points and peaks"
ERROR_DENSITY = "The error's density{}: each cell's indicator over the root of its size. The scale is logarithmic."
# Each field's picture, and its caption.
FIELDS = {
    "poisson": {"u": "The solution u.", "flux": "The size of the flux κ∇u."},
    "stokes": {"magnitude": "Speed.", "streamlines": "Streamlines, coloured by speed.", "pressure": "Pressure."},
    "elasticity": {
        "deformed": "Displacement.",
        "von_mises": "Von Mises stress.",
        "max_principal": "The greatest principal stress.",
        "min_principal": "The least principal stress.",
    },
}
WALL_SHEAR = {"wall_shear": "The size of the shear stress on the walls."}
HEAT_FIELDS = {"u": "The temperature.", "flux": "The size of the heat flux."}
# These scales reach the peaks of their own criterion.
CRITERIA = ("von_mises", "max_principal", "min_principal")


def figures_of(summary: Entries, about: Entries | None) -> list[Figure]:
    """In the page's order. `about` is what fields.json holds."""
    steps = summary["steps"]
    if not about:
        return list(_plots(steps))
    step = steps[-1] if steps else {}
    is_solid = summary["equation"] == "elasticity"
    has_cases = "load_cases" in about
    conditions = Figure("conditions", "Supports and loads" if is_solid else "Boundary conditions", "")
    return [
        conditions._replace(arguments={"with_loads": not has_cases}),
        *(_cases(summary, step, about) if has_cases else _fields(summary["equation"], step, about)),
        *_heat(about),
        *_points(step, about),
        *_plots(steps),
        Figure("mesh", "Adapted mesh", f"The mesh of step {about['step']}, with {about['cells']:,} cells."),
        _error(step, about),
    ]


def _error(step: Entries, about: Entries) -> Figure:
    """Of the load case with the largest relative bound."""
    worst = governing_step(step) if step else {"case": None}
    folder = _case_folders(about).get(worst["case"], ".")
    return Figure("error", "Where the error sits", ERROR_DENSITY.format(under_case(worst)), folder)


def _case_folders(about: Entries) -> dict[str | None, str]:
    return {name: case_folder(number) for number, name in enumerate(about.get("load_cases", ()), start=1)}


def _fields(equation: str, row: Entries, about: Entries, section: str = "Fields", **options: Any) -> Iterator[Figure]:
    """Of the load case with this `row`. The `options` are further fields of each `Figure`."""
    captions = FIELDS[equation] | (WALL_SHEAR if "wall_shear" in about else {})
    peaks = [{**entry, "name": name} for name, entry in points_of(row).items() if entry.get("peak")]
    for scene, caption in captions.items():
        arguments: dict[str, Any] = {"peaks": peaks} if scene in CRITERIA else {}
        yield Figure(scene, section, caption, arguments=arguments, **options)


def _cases(summary: Entries, step: Entries, about: Entries) -> Iterator[Figure]:
    """Those that govern a quantity or the bound are drawn large, with their cuts."""
    rows = case_rows(step) if step else {}
    worst = governing_step(step) if step else {"quantities": {}}
    governing = {entry["case"] for entry in worst["quantities"].values()} or {worst.get("case")}
    for number, name in enumerate(about["load_cases"], start=1):
        factors = summary.get("combinations", {}).get(name)
        section = f"Combination “{name}”: {factors_in_words(factors)}" if factors else f"Load case “{name}”"
        options: dict[str, Any] = {
            "folder": case_folder(number),
            "layout": "" if name in governing else SMALL,
            "case": name,
        }
        if summary["equation"] == "elasticity" and not factors:
            yield Figure("loads", section, "Its loads.", **options)
        yield from _fields(summary["equation"], rows.get(name, {}), about, section, **options)


def _heat(about: Entries) -> Iterator[Figure]:
    for number, name in enumerate(about.get("heat", ()), start=1):
        section, folder = f"Fields of “{name}”", heat_folder(number)
        yield Figure("conditions", section, "", folder)
        yield from (Figure(scene, section, text, folder) for scene, text in HEAT_FIELDS.items())


def _points(step: Entries, about: Entries) -> Iterator[Figure]:
    """Each in its governing case."""
    points = points_of(governing_step(step)) if step else {}
    entries = list(points.values())
    folders = _case_folders(about)
    if points:
        key = ", ".join(f"{number}: “{name}”" for number, name in enumerate(points, start=1))
        yield Figure("points", POINTS, f"{key}.", arguments={"points": entries}, layout=CLOSE_UPS)
    for index, (name, entry) in enumerate(list(points.items())[:MOST_PLOTS]):
        caption = f"{index + 1}: “{name}” {labelled_finding_of(entry)}."
        arguments = {"points": entries, "index": index}
        yield Figure("close_up", POINTS, caption, folders.get(entry["case"], "."), arguments, CLOSE_UPS)


def _plots(steps: Sequence[Entries]) -> Iterator[Figure]:
    """Each of the case that governs in the end."""
    if not steps:
        return
    worst = governing_step(steps[-1])

    def rows_of(case: str | None) -> list[Entries]:
        return [{key: value for key, value in case_rows(step)[case].items() if key != "load_cases"} for step in steps]

    caption = f"The bound, as a share of the solution's norm{under_case(worst)}."
    yield Figure("bound", CONVERGENCE, caption, None, {"steps": rows_of(worst["case"])}, PLOTS)
    for name, entry in list(worst["quantities"].items())[:MOST_PLOTS]:
        if not has_no_value(entry):
            kind = "estimate" if is_estimate(entry) else "interval"
            caption = f"The {kind} of “{name}”{under_case(entry)}, and its best value, at each step."
            yield Figure("quantity", CONVERGENCE, caption, None, {"steps": rows_of(entry["case"]), "name": name}, PLOTS)
