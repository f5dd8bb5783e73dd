"""The examples and the tables of docs/case-file.md."""

import inspect
import json
import math
import re
from dataclasses import fields
from pathlib import Path

import pytest

import hypercircle as hc
from hypercircle.adapt.settings import Settings
from hypercircle.case.keys import CONDITIONS, IN_LOAD_CASES, MATERIALS, QUANTITIES, TABLES, heading
from hypercircle.cli import main
from hypercircle.expressions.datum import Datum
from hypercircle.expressions.functions import FUNCTIONS

PAGE = (Path(__file__).parents[3] / "docs" / "case-file.md").read_text()
EXAMPLES = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
TRUE_VALUES = [{"average": 4 / math.pi**2}, {"sinking": 5e-6, "support": 1e6, "stress": -1e6}, {"rate": 0.5}]


@pytest.mark.parametrize(
    ("text", "values"), list(zip(EXAMPLES, TRUE_VALUES, strict=True)), ids=["heat", "block", "flow"]
)
def test_examples_hold_their_true_values(tmp_path, text, values):
    (tmp_path / "case.toml").write_text(text)
    assert main(["solve", str(tmp_path / "case.toml"), "--no-report"]) == 0
    last = json.loads((tmp_path / "results" / "summary.json").read_text())["steps"][-1]
    assert last["guaranteed"] and ("error" in last) == ("[exact]" in text)
    for name, value in values.items():
        lower, upper, round_off = (
            last["quantities"][name]["lower"],
            last["quantities"][name]["upper"],
            1e-9 * abs(value),
        )
        assert lower - round_off <= value <= upper + round_off and upper - lower < 0.05 * abs(value)


def test_formula_examples():
    examples = re.findall(r"(?m)^\| `(.*)` \| (-?\d+) \|$", PAGE)
    assert len(examples) == 4
    assert all(Datum(formula, (), 2, "f")([3, 4]) == int(value) for formula, value in examples)


def test_every_key_and_function_is_described():
    for name, keys in TABLES.items():
        section = PAGE.split(f"### `{heading(name)}`")[1].split("\n##")[0]
        first_column = " ".join(re.findall(r"(?m)^\| (.*?) \|", section))
        assert set(re.findall(r"`(\w+)`", first_column)) == set(keys)
        assert set(re.findall(r'`"(\w+)"`', first_column)) == (set(QUANTITIES) if name == "quantity" else set())
    assert [name for name in FUNCTIONS if not re.search(f"`{name}[`(]", PAGE)] == []


def names(kind):
    return {field.name for field in fields(kind)}


def test_a_case_has_the_options_that_python_has():
    assert {*TABLES["adapt"], "estimator", "sweeps", "solver"} == names(Settings)
    assert set(TABLES["solver"]) == names(hc.Solver) and set(TABLES["load"]) == names(hc.Load)
    assert set(TABLES["mesh"]) - {"file", "box", "cells"} <= set(inspect.signature(hc.read_mesh).parameters)
    for kind in (hc.Poisson, hc.Stokes, hc.Elasticity):
        assert {key.replace("lambda", "lam") for key in MATERIALS[kind.equation]} == set(kind.material_keys)
    for kind, keys in CONDITIONS.items():
        in_case = {"load_case"} if kind in IN_LOAD_CASES else set()
        assert set(keys.values()) - {""} | in_case == names(getattr(hc, kind))
    assert {"on", "where", "load_case"}.union(*CONDITIONS.values()) == set(TABLES["boundary"])


def test_the_documented_defaults_are_the_settings():
    for key in ("max_dofs", "max_steps", "marking", "theta"):
        documented = re.search(rf"(?m)^\| `{key}` \| (.*?) \|", PAGE)[1]
        assert re.sub('[`",]', "", documented) == str(getattr(Settings(), key))
