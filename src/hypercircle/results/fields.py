"""The folder of fields for ParaView. Each rank writes its own cells."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hypercircle.adapt.result import Answer, Result
from hypercircle.results.field_pieces import FieldPieces
from hypercircle.results.storage import write_durably
from hypercircle.results.vtk_files import write_index, write_piece
from hypercircle.runtime.parallel import global_max, on_root, sum_before, together

FORMAT = 1
# Short pieces bound the memory of the writer, and of the report that reads them one at a time.
CELLS_IN_A_PIECE = 100_000
STRESS_ROUND_OFF = 1e-9  # of the softest modulus, times u over the extent


def case_folder(number: int) -> str:
    """Within "fields", that of a load case or a combination, counted from 1."""
    return "." if number == 1 else f"cases/{number}"


def heat_folder(number: int) -> str:
    """The same for a heat case."""
    return f"heat/{number}"


def write_fields(result: Result, directory: Path) -> None:
    """Replace the folder "fields" in `directory` as a whole. Collective.

    It holds the first load case's. The other cases, and the heat cases, have folders of the same kind inside it.
    """
    comm, step = result.problem.domain.comm, len(result.history)
    draft = directory / ".fields.new"
    on_root(comm, lambda: _remove(draft))
    cases, heat = result.load_cases, result.heat
    case_folders = {name: case_folder(number) for number, name in enumerate(cases, start=1)}
    heat_folders = {name: heat_folder(number) for number, name in enumerate(heat, start=1)}
    inside = {key: folders for key, folders in (("load_cases", case_folders), ("heat", heat_folders)) if folders}
    _write_folder(draft, result, {"step": step, **inside})
    for answers, folders in ((cases, case_folders), (heat, heat_folders)):
        for name, folder in folders.items():
            answer = answers.pop(name)  # so that its fields do not stay in memory
            if folder != ".":
                _write_folder(draft / folder, answer, {"step": step})
    on_root(comm, lambda: _swap(draft, directory / "fields"))


def _write_folder(draft: Path, answer: Answer, entries: Mapping[str, Any]) -> None:
    """Its fields.json has these `entries` too."""
    problem = answer.problem
    comm, topology, geometry = problem.domain.comm, problem.domain.topology, problem.domain.geometry
    conditions, condition_of_label = problem.loading.conditions_in_words()
    pieces = FieldPieces(answer, condition_of_label)
    cells, facets = np.arange(topology.cells.owned), np.argwhere(topology.on_boundary[: topology.cells.owned])
    grids = {
        "solution": (pieces.solution, cells),
        "stress": (pieces.stress, cells),
        "boundary": (pieces.boundary, facets),
    }
    stress_round_off = _stress_round_off(answer)
    on_root(comm, lambda: (draft / "pieces").mkdir(parents=True))
    counts = {}
    for name, (piece_of, members) in grids.items():
        starts = range(0, len(members), CELLS_IN_A_PIECE)
        first = sum_before(comm, len(starts))
        counts[name] = comm.allreduce(len(starts))
        with together(comm):
            for number, start in enumerate(starts, start=first):
                write_piece(draft / _source(name, number), piece_of(members[start : start + CELLS_IN_A_PIECE]))

    def finish() -> None:
        for name, (piece_of, members) in grids.items():
            sources = [_source(name, number) for number in range(counts[name])]
            write_index(draft / f"{name}.pvtu", piece_of(members[:0]), sources)
        about = {
            "format": FORMAT,
            **entries,
            "equation": problem.equation,
            "cells": topology.cells.index_map.size_global,
            "box": [geometry.lower.tolist(), geometry.upper.tolist()],
            "regions": [{"number": group.number, "name": group.name} for group in problem.domain.regions],
            "conditions": conditions,
            "stress_round_off": stress_round_off,
        }
        if problem.domain.curved is not None:
            about["curved"] = True
        if problem.equation == "stokes":
            about["wall_shear"] = True
        write_durably(draft / "fields.json", [json.dumps(about, indent=1).encode(), b"\n"])

    on_root(comm, finish)


def _stress_round_off(answer: Answer) -> float:
    """A body that moves or expands freely has no other stress. Collective."""
    problem = answer.problem
    largest_u = global_max(problem.domain.comm, np.abs(answer.u.x.array))
    return STRESS_ROUND_OFF * min(law.modulus for law in problem.materials) * largest_u / problem.domain.geometry.extent


def _source(name: str, number: int) -> str:
    return f"pieces/{name}-{number}.vtu"


def _swap(draft: Path, target: Path) -> None:
    """A kill leaves the old folder, the new one or none."""
    old = target.with_name(".fields.old")
    _remove(old)
    if target.exists():
        target.rename(old)
    draft.rename(target)
    # The user's own files, such as a ParaView state, stay.
    for entry in old.iterdir() if old.exists() else ():
        if not (target / entry.name).exists() and not entry.name.startswith(".nfs"):
            entry.rename(target / entry.name)
    # A viewer that has the old files open keeps NFS from removing them, which is no reason to fail.
    shutil.rmtree(old, ignore_errors=True)


def _remove(folder: Path) -> None:
    if folder.exists():
        shutil.rmtree(folder)
