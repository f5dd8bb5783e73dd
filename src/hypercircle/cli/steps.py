"""The table with a row for each step of a run, and the verdict under it."""

import time
from collections.abc import Mapping
from typing import Any

from hypercircle.adapt.rows import heat_rows
from hypercircle.cli.terminal import Terminal, one_line
from hypercircle.results.governing import governing_step
from hypercircle.results.rounding import format_bound, format_share
from hypercircle.results.verdict import (
    ESTIMATES,
    by_proof,
    cautions,
    error_in_words,
    estimated_part,
    finding_of,
    labelled_finding_of,
    margin_of,
    reynolds_of,
    small_print,
    small_print_of_estimates,
    title_of,
    under_case,
)

Step = Mapping[str, Any]

LONG_STEP = 10.0  # seconds, after which a log lists the stages too
_WIDTHS = {
    "step": 4,
    "cells": 11,
    "dofs": 11,
    "degree": 6,
    "layers": 6,
    "unknowns": 11,
    "iterations": 10,
    "bound": 8,
    "relative": 9,
    "guaranteed": 10,
}


class StepTable:
    """Its methods are the callbacks of `solve`."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._has_heading = False
        self._start = self._last_row = time.monotonic()
        self._last_duration = 0.0

    def on_stage(self, text: str) -> None:
        now = time.monotonic()
        line = f"{'':4}  {text} ... ({now - self._start:.0f} s into the run)"
        if self._terminal.is_interactive:
            self._terminal.progress(line)
        elif max(self._last_duration, now - self._last_row) > LONG_STEP:
            self._terminal.say(line)

    def on_step(self, result: Any) -> None:
        step, now = governing_step(result.history[-1]), time.monotonic()
        self._last_duration, self._last_row = now - self._last_row, now
        cells = _cells(len(result.history), step)
        if not self._has_heading:
            self._has_heading = True
            self._terminal.say(_row({name: name for name in cells}))
        self._terminal.say(_row(cells))
        for name, entry in step.get("quantities", {}).items():
            self._terminal.say(f"{'':4}  {one_line(f'{name} {labelled_finding_of(entry)}')}")
        for heat, row in heat_rows(step).items():
            for name, entry in row["quantities"].items():
                self._terminal.say(f"{'':4}  {one_line(f'{name} of {heat}')} {labelled_finding_of(entry)}")
        for warning in step.get("warnings", ()):
            self._terminal.warn(warning)


def print_verdict(terminal: Terminal, step: Step, quantities: Mapping[str, Step] | None = None) -> None:
    """What the last `step` has shown. The summary's `quantities` have the allowable stresses."""
    for name, row in heat_rows(step).items():
        terminal.say(one_line(f'The heat case "{name}"'))
        _print_findings(terminal, governing_step(row))
        terminal.say()
    if "load_cases" in step:
        _print_load_cases(terminal, step["load_cases"])
        terminal.say("\nThe worst of all load cases and combinations")
    elif "heat" in step:
        terminal.say("The solid, with the temperature's error")
    _print_findings(terminal, governing_step(step, quantities))


def _print_load_cases(terminal: Terminal, cases: Mapping[str, Step]) -> None:
    rows = []
    for case, own in cases.items():
        label = "" if own["guaranteed"] else " (an estimate)"
        rows.append([case, "error", format_share(own["relative_bound"]) + label])
        rows += [["", name, labelled_finding_of(entry)] for name, entry in own["quantities"].items()]
    terminal.table(rows)


def _print_findings(terminal: Terminal, step: Step) -> None:
    """Of a governing step."""
    guaranteed = step["guaranteed"]
    terminal.say(f"{title_of(step)}:")
    rows = [["  error", error_in_words(step)]]
    energy = [("energy", step["energy"])] if step.get("energy") and "load_cases" not in step else []
    covered, estimates = by_proof(step)
    for name, entry in [*energy, *covered.items()]:
        share = estimated_part(entry) if guaranteed else ""
        rows.append([f"  {name}", _finding(entry) + f"; {share} of the width is estimated" * bool(share)])
    terminal.table(rows)
    if reynolds := reynolds_of(step):
        terminal.say(f"The Reynolds number is {reynolds}.")
    for text in small_print(step):
        terminal.say(text)
    if estimates:
        terminal.say(f"{ESTIMATES}:")
        terminal.table([[f"  {name}", _finding(entry)] for name, entry in estimates.items()])
    for text in (*small_print_of_estimates(step), *cautions(step)):
        terminal.say(one_line(text))


def _finding(entry: Step) -> str:
    margin = margin_of(entry)
    return finding_of(entry) + under_case(entry) + (f"; margin {margin} on {entry['allowable']:g}" if margin else "")


def _cells(number: int, step: Step) -> dict[str, str]:
    error = {"error": f"{step['error']['total']:.3g}"} if step.get("error") else {}
    return {
        "step": str(number),
        "cells": f"{step['cells']:,}",
        "dofs": f"{step['dofs']:,}",
        "degree": str(step["degree"]),
        "layers": str(step["layers"]),
        "unknowns": f"{step['unknowns']:,}",
        "iterations": str(step["iterations"]),
        "bound": format_bound(step["bound"]),
        "relative": format_share(step["relative_bound"]),
        "guaranteed": "yes" if step["guaranteed"] else "no",
        **error,
        "seconds": f"{sum(step['seconds'].values()):.2f}",
    }


def _row(cells: Mapping[str, str]) -> str:
    return "  ".join(text.rjust(_WIDTHS.get(name, 8)) for name, text in cells.items())
