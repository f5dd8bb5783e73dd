"""The report's materials, loads and reactions, as HTML."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hypercircle.adapt.rows import case_rows
from hypercircle.model.numbers import in_space
from hypercircle.report.markup import Marked, aside, section, table, table_of_columns
from hypercircle.report.units import Units
from hypercircle.results.rounding import format_bound
from hypercircle.results.verdict import Entries, factors_in_words, interval_of, known
from hypercircle.runtime.errors import position

TOTALS = ("force", "moment", "power")
# A total is shown to this share of the integral of its load's size. Further digits are the quadrature's and the mesh's.
RESOLUTION = 1e-4
# A support's own tractions are often far larger than the loads, and balance each other to many more digits.
WEIGHT_OF_REACTIONS = 1e-2
# However coarse the mesh, a reaction keeps the digits above this share of their sizes.
MOST_DOUBT = 0.01
# On a coarse mesh, curved cells miss up to about this share of a load. Any more is a fault.
MOST_IMBALANCE = 0.01

ABOUT_LOADS = "Totals are by quadrature."
ABOUT_REACTIONS = (
    "The reactions are what the supports exert. They are computed values with no bound, without the digits that the "
    'mesh leaves in doubt. For an interval, ask for a "reaction", which also counts a load on a spring or a film. '
    "Supports that touch and hold a direction in common count as one. "
    "The balance checks that the mesh carries the loads as stated, and not how the supports share them."
)
ABOUT_QUANTITIES = "A quantity's row gives the applied total along its own direction or about its own axis."


class Total(NamedTuple):
    """A force, a moment or a power."""

    value: np.ndarray
    size: float  # the integral of the size of what it sums

    def __str__(self) -> str:
        """Without the digits that mean nothing beside the `size`."""
        digits = -math.floor(math.log10(RESOLUTION * self.size)) if 0 < self.size < math.inf else 0
        rounded = (
            0.0 if abs(entry) < RESOLUTION * self.size else round(entry, digits) for entry in self.value.tolist()
        )
        texts = [f"{entry + 0.0:.6g}" for entry in rounded]  # adding zero turns -0 into 0
        return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def materials(summary: Entries, units: Units, heading: str = "") -> str:
    """It is empty for a summary that does not have them. The `heading` follows the section's own."""
    entries = summary.get("materials", [])
    if not any(entry["data"] for entry in entries):
        return ""
    rest = "all other cells" if len(entries) > 1 else "all cells"
    rows = [{**entry, "region": entry["region"] or rest} for entry in entries]
    if len(entries) > 1:
        sums = {
            key: sum(entry[key] for entry in entries) for key in ("volume", "mass") if all(key in e for e in entries)
        }
        rows.append({"region": "Total", "data": "", **sums})
    columns = {
        "Region": [row["region"] for row in rows],
        "Material": [row["data"] for row in rows],
        units.heading("Volume" if summary["dim"] == 3 else "Area", "volume"): [f"{row['volume']:.5g}" for row in rows],
        units.heading("Mass", "mass"): [f"{row['mass']:.5g}" if "mass" in row else "" for row in rows],
    }
    return section("Materials" + heading, [table_of_columns(columns, "loads materials")])


def balance(summary: Entries, step: Entries | None, units: Units, heading: str = "") -> str:
    """The applied loads, and the reactions of a `step`. The `heading` follows the section's own."""
    summary = {**summary, "loads": [_about_the_pivot(summary, load) for load in summary.get("loads", [])]}
    loads = summary["loads"]
    others = summary.get("loads_without_total", [])
    has_supports = bool(step and step.get("supports"))
    asked = _asked_reactions(summary, step) if step and loads and "load_cases" not in step else ""
    if not (loads or others):
        return ""
    parts = [
        _loads(loads, others, units),
        _combinations(summary.get("combinations", {})),
        _reactions(summary, step, units) if step and has_supports else "",
        asked,
        aside(
            ABOUT_LOADS * bool(loads),
            f"Moments are about {_pivot_in_words(summary)}." * (summary["equation"] != "poisson"),
            ABOUT_REACTIONS * has_supports,
            ABOUT_QUANTITIES * bool(asked),
        ),
    ]
    return section(("Loads and reactions" if has_supports or asked else "Loads") + heading, parts)


def _about_the_pivot(summary: Entries, entry: Entries) -> Entries:
    """The `entry` of a load or a support, with its moment M - p x F about the pivot p, if the summary has one."""
    if "pivot" not in summary or "moment" not in entry:
        return entry
    pivot, force = (in_space(np.array(vector, dtype=float)) for vector in (summary["pivot"], entry["force"]))
    of_force = np.cross(pivot, force)
    return {**entry, "moment": np.array(entry["moment"], dtype=float) - of_force[-len(entry["moment"]) :]}


def _pivot_in_words(summary: Entries) -> str:
    if "pivot" not in summary:
        return "the origin"
    return f"{position(summary['pivot'], digits=15)}, as the origin is far away"


def _total(entry: Entries, key: str) -> Total:
    """An earlier summary has no sizes, so the totals stand for them."""
    value = np.atleast_1d(np.array(entry[key], dtype=float))
    if "sizes" not in entry:
        return Total(value, float(np.abs(value).max()))
    return Total(value, entry["sizes"][1 if key == "moment" else 0])


def _sum(entries: Sequence[Entries], factors: Sequence[float], key: str) -> Total:
    totals = [_total(entry, key) for entry in entries]
    return Total(
        np.dot(factors, [each.value for each in totals]), float(np.abs(factors) @ [each.size for each in totals])
    )


def _loads(loads: Sequence[Entries], others: Sequence[Entries], units: Units) -> str:
    rows = [*loads, *others]
    has_cases = any("load_case" in load for load in rows)
    has_sum = len(loads) > 1 and not has_cases
    columns = {
        "Load": [f"{load['kind']} = {load['data']}" for load in rows] + ["Total"] * has_sum,
        "On": [load["on"] for load in rows] + [""] * has_sum,
        "Case": [load.get("load_case", "all" * has_cases) for load in rows] + [""] * has_sum,
    }
    for key in (key for key in TOTALS if loads and key in loads[0]):
        totals = [str(_total(load, key)) if key in load else "" for load in rows]
        columns[units.heading(key.capitalize(), key)] = (
            totals + [str(_sum(loads, np.ones(len(loads)).tolist(), key))] * has_sum
        )
    return table_of_columns(columns, "loads")


def _combinations(combinations: Mapping[str, Mapping[str, float]]) -> str:
    rows = [[name, factors_in_words(factors)] for name, factors in combinations.items()]
    return table(["Combination", "Factors, beside the loads of all cases"], rows, "loads") if rows else ""


def _reactions(summary: Entries, step: Entries, units: Units) -> str:
    keys = [key for key in TOTALS if key in next(iter(step["supports"].values()))]
    rows = [row for name, own in case_rows(step).items() for row in _case_reactions(summary, name, own, keys)]
    heads = ["Case", "Reaction on", *(units.heading(key.capitalize(), key) for key in keys), "Balance"]
    first = 0 if "load_cases" in step else 1
    return table(heads[first:], (row[first:] for row in rows), "loads reactions")


def _case_reactions(summary: Entries, case: str | None, row: Entries, keys: Sequence[str]) -> Iterator[list[object]]:
    """A row for each support, and one for the loads that they should cancel."""
    supports = {name: _about_the_pivot(summary, entry) for name, entry in row["supports"].items()}
    # Statics gives one support's reaction. How several share theirs is off by about the square of the relative bound.
    doubt = min(known(row["relative_bound"]) ** 2, MOST_DOUBT) * (len(supports) > 1)
    in_case = {None: 1.0} | summary.get("combinations", {}).get(case, {case: 1.0})
    loads = summary["loads"]
    factors = [in_case.get(load.get("load_case"), 0.0) for load in loads]
    columns, imbalances = [], []
    for key in keys:
        reactions = [_total(entry, key) for entry in supports.values()]
        applied = _sum(loads, factors, key) if loads else Total(np.zeros_like(reactions[0].value), 0.0)
        of_reactions = sum(each.size for each in reactions)
        size = applied.size + WEIGHT_OF_REACTIONS * of_reactions
        shares = [each._replace(size=max(size, doubt * of_reactions / RESOLUTION)) for each in reactions]
        columns.append([*map(str, shares), str(applied._replace(size=size))])
        left = applied.value + sum(each.value for each in reactions)
        imbalances.append(float(np.abs(left).max()) / (size or 1.0))
    *of_supports, of_loads = zip(*columns, strict=True)
    for index, (name, cells) in enumerate(zip(supports, of_supports, strict=True)):
        yield ["" if index else case, name, *cells, ""]
    yield ["", *(Marked(cell, "applied") for cell in ("applied loads", *of_loads)), _verdict(max(imbalances))]


def _verdict(imbalance: float) -> Marked:
    """The `imbalance` is a share of the loads' size."""
    if imbalance <= RESOLUTION:
        return Marked("balanced", "applied")
    share = f"{format_bound(100 * imbalance, 1)}%"
    return (
        Marked(f"balanced to {share}", "applied") if imbalance <= MOST_IMBALANCE else Marked(f"OFF by {share}", "over")
    )


def _asked_reactions(summary: Entries, step: Entries) -> str:
    """Those among the quantities."""
    loads = summary["loads"]
    rows = []
    for name, entry in summary.get("reactions", {}).items():
        is_torque = summary.get("quantities", {}).get(name, {}).get("kind") == "Torque"
        key = "moment" if is_torque else "force" if "force" in loads[0] else "power"
        applied = Total(np.array([known(entry["applied"])]), _sum(loads, [1.0] * len(loads), key).size)
        rows.append([name, entry["on"], interval_of(step["quantities"][name]), applied])
    return table(["Quantity", "On", "Lies in", "Applied"], rows, "loads") if rows else ""
