"""The folder of fields for ParaView. Each rank writes its own cells."""

import json
import shutil
from pathlib import Path

import numpy as np

from hypercircle.adapt.result import Result
from hypercircle.results.field_pieces import FieldPieces
from hypercircle.results.storage import write_durably
from hypercircle.results.vtk_files import write_index, write_piece
from hypercircle.runtime.parallel import on_root, sum_before, together

FORMAT = 1
# Short pieces bound the memory of the writer, and of the report that reads them one at a time.
CELLS_IN_A_PIECE = 100_000


def write_fields(result: Result, directory: Path) -> None:
    """Replace the folder "fields" in `directory` as a whole. Collective."""
    problem = result.problem
    comm, topology, geometry = problem.domain.comm, problem.domain.topology, problem.domain.geometry
    conditions, condition_of_label = problem.loading.conditions_in_words()
    pieces = FieldPieces(result, condition_of_label)
    cells, facets = np.arange(topology.cells.owned), np.argwhere(topology.on_boundary[: topology.cells.owned])
    grids = {
        "solution": (pieces.solution, cells),
        "stress": (pieces.stress, cells),
        "boundary": (pieces.boundary, facets),
    }
    draft = directory / ".fields.new"
    on_root(comm, lambda: _start(draft))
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
            "step": len(result.history),
            "equation": problem.equation,
            "cells": topology.cells.index_map.size_global,
            "box": [geometry.lower.tolist(), geometry.upper.tolist()],
            "regions": [{"number": group.number, "name": group.name} for group in problem.domain.regions],
            "conditions": conditions,
        }
        if problem.domain.curved is not None:
            about["curved"] = True
        if problem.equation == "stokes":
            about["wall_shear"] = True
        write_durably(draft / "fields.json", [json.dumps(about, indent=1).encode(), b"\n"])
        _swap(draft, directory / "fields")

    on_root(comm, finish)


def _source(name: str, number: int) -> str:
    return f"pieces/{name}-{number}.vtu"


def _start(draft: Path) -> None:
    _remove(draft)
    (draft / "pieces").mkdir(parents=True)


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
