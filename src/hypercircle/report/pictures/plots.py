"""The convergence plots."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from hypercircle.results.verdict import has_interval, is_estimate, size_key

Steps = Sequence[dict[str, Any]]

BLUE, ORANGE = "#2f6fb7", "#e8862d"


def bound(steps: Steps) -> dict[str, Any]:
    axes = _axes(steps, "error, % of the norm")
    dofs, shares = _column(steps, size_key(steps)), 100 * _column(steps, "relative_bound")
    axes.plot(dofs, shares, color=BLUE, label="bound")
    _mark_steps(axes, dofs, shares, _column(steps, "guaranteed") > 0)
    if all("error" in step for step in steps):
        errors = _column([step["error"] for step in steps], "total") / _column(steps, "norm")
        axes.plot(dofs, 100 * errors, "x--", color=ORANGE, label="true error")
    if (shares > 0).any():
        axes.set_yscale("log")
        _label_plainly(axes.yaxis, *axes.get_ylim())
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(frameon=False)
    return _picture(axes)


def quantity(steps: Steps, name: str) -> dict[str, Any]:
    entries = [step["quantities"][name] for step in steps]
    is_shown = np.array(list(map(has_interval, entries)))
    lower, upper = (np.where(is_shown, _column(entries, end), np.nan) for end in ("lower", "upper"))
    is_sure = (_column(steps, "guaranteed") > 0) & ~np.array(list(map(is_estimate, entries)))
    axes, dofs = _axes(steps, "value"), _column(steps, size_key(steps))
    axes.fill_between(dofs, lower, upper, color=BLUE, alpha=0.15, linewidth=0)
    axes.vlines(dofs, lower, upper, color=BLUE, linewidth=1)
    for ends in (lower, upper):
        _mark_steps(axes, dofs, ends, is_sure)
    axes.plot(dofs, np.array([entry.get("value") for entry in entries], dtype=float), ".-", color=ORANGE, linewidth=1)
    # The first intervals can be so wide that the last would shrink to a point.
    centre, reach = (lower[-1] + upper[-1]) / 2, 25 * (upper[-1] - lower[-1])
    bottom, top = axes.get_ylim()
    if reach < 1e-7 * abs(centre):  # all that is left is round-off
        axes.set_ylim(sorted([0.99 * centre, 1.01 * centre]))
    elif reach > 0:
        axes.set_ylim(max(bottom, centre - reach), min(top, centre + reach))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
    return _picture(axes)


def _column(rows: Steps, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)


def _axes(steps: Steps, label: str) -> Any:
    axes = Figure(figsize=(5.2, 3.5), layout="constrained").subplots()
    limits = steps[0][size_key(steps)] / 1.25, steps[-1][size_key(steps)] * 1.25
    axes.set(xscale="log", xlim=limits, xlabel="unknowns", ylabel=label)
    _label_plainly(axes.xaxis, *limits)
    axes.grid(color="#e3e7eb")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _label_plainly(axis: Any, low: float, high: float) -> None:
    """Round numbers on a logarithmic axis, however few decades it spans."""
    multiples = (1,) if high > 100 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=multiples) if high > 2.5 * low else ticker.MaxNLocator(4))
    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 100 else f"{value:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _mark_steps(axes: Any, dofs: np.ndarray, values: np.ndarray, sure: np.ndarray) -> None:
    axes.plot(dofs[sure], values[sure], "o", color=BLUE, markersize=4)
    if not sure.all():
        axes.plot(dofs[~sure], values[~sure], "o", color=BLUE, markersize=5, mfc="white", label="not guaranteed")


def _picture(axes: Any) -> dict[str, Any]:
    image = io.BytesIO()
    axes.figure.savefig(image, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return {"images": [{"uri": "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()}]}
