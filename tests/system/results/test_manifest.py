"""Every entry of a checkpoint's manifest, damaged in turn."""

import copy
import json
import shutil
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import pytest
from ranks import on_fresh_ranks

from hypercircle.case.case import read_case
from hypercircle.case.problem import build_domain, build_problem
from hypercircle.cli import main
from hypercircle.results.resuming import identify, resume_from
from hypercircle.runs import run
from hypercircle.runtime.errors import InputError

HERE = Path(__file__).parent
MISSING = object()
WRONG_TYPE = [[]]
# A step of format 1 lacks these, and may stand in a history of format 2.
OPTIONAL = {"degree", "unknowns", "estimated"}


def entries(value, path=()):
    """Each entry at any depth, after its path."""
    inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, entry in inner:
        yield (*path, key), entry
        yield from entries(entry, (*path, key))


def changed(manifest, path, value):
    manifest = copy.deepcopy(manifest)
    parent = reduce(getitem, path[:-1], manifest)
    if value is MISSING:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return manifest


def is_number(value):
    return type(value) in (int, float)


def problem_of(folder):
    case = read_case(folder / "case.toml")
    return build_problem(case, build_domain(case))


def accepted_damage(problem, checkpoint, damage):
    """The paths at which a value of `damage(path, entry)` is not refused."""
    file, identity, accepted = checkpoint / "manifest.json", identify(problem), []
    manifest = json.loads(file.read_text())
    for path, entry in entries(manifest):
        for value in damage(path, entry):
            file.write_text(json.dumps(changed(manifest, path, value)))
            try:
                resume_from(checkpoint, problem, identity)
                accepted.append(path)
            except InputError as error:
                assert "The checkpoint in" in str(error)
    file.write_text(json.dumps(manifest, indent=2))
    assert resume_from(checkpoint, problem, identity).restart.history == manifest["history"]
    return accepted


def test_todays_manifest_is_refused_for_any_change_but_the_loss_of_its_checksum(tmp_path):
    problem = problem_of(HERE / "format-1-case")
    run(problem, tmp_path, report=False, max_steps=2, rtol=1e-6)

    def damage(_, entry):
        return [MISSING, WRONG_TYPE, *([entry + 1, entry - 1] if is_number(entry) else [])]

    assert accepted_damage(problem, tmp_path / "checkpoint", damage) == [("crc32",)]


@pytest.mark.parametrize("name", ["format-1-case", "format-2-ellipse"])
def test_a_manifest_without_a_checksum_is_refused_for_all_but_another_figure_of_a_past_step(tmp_path, name):
    folder = shutil.copytree(HERE / name, tmp_path / name)
    problem = problem_of(folder)
    if problem.domain.as_in_format:
        problem.domain.as_in_format = cache(problem.domain.as_in_format)  # or Gmsh would run for each entry

    def damage(path, entry):
        is_empty_part = path[0] == "parts" and isinstance(entry, dict) and not entry["cells"]
        values = [WRONG_TYPE] if path[-1] in OPTIONAL or is_empty_part else [WRONG_TYPE, MISSING]
        if is_number(entry) and (path[0] != "history" or path[-1] == "cells"):
            values += [entry + 1, entry - 1]
        return values

    assert accepted_damage(problem, folder / "stored" / "checkpoint", damage) == []


def resume(folder):
    return main(["solve", str(folder / "case.toml"), "-o", str(folder / "stored"), "--resume", "--no-report"])


def test_all_ranks_refuse_it_with_exit_code_2(tmp_path, capfd):
    folder = shutil.copytree(HERE / "format-1-case", tmp_path / "case")
    file = folder / "stored" / "checkpoint" / "manifest.json"
    file.write_text(json.dumps(changed(json.loads(file.read_text()), ("history", 0, "bound"), MISSING)))
    assert resume(folder) == 2 and "history.0.bound is missing" in capfd.readouterr().err
    assert on_fresh_ranks(2, resume, folder) == [2, 2]
