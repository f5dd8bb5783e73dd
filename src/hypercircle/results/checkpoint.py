"""Saves the last finished step, and brings it back on any number of ranks. Every function is collective.

Each rank writes a file of its own, so a rank that fails leaves no other inside a collective write. The new files count
from the moment that the manifest, which lists them, is replaced. docs/results.md describes the format.
"""

import json
import math
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.adapt.result import Restart
from hypercircle.mesh.curved import CurvedCells
from hypercircle.mesh.domain import Domain, build_domain, carry, separated
from hypercircle.mesh.groups import Group
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.results.storage import replace_file, saving, write_durably
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import block_of, fetch, on_root, together

FORMAT = 3
BISECTED = 2  # in the array "marked"
MANIFEST = "manifest.json"
PARTS = "part-*.bin"
AFRESH = "Leave out --resume to start afresh; the earlier results are then moved aside."


def write_checkpoint(folder: Path, identity: Mapping[str, Any], domain: Domain, restart: Restart) -> None:
    """`identity` holds the fingerprints of the "problem" and of its first "mesh", and perhaps "begun_in_format"."""
    comm, geometry = domain.comm, domain.mesh.geometry
    owned, nodes = domain.mesh.topology.index_map(domain.dim).size_local, geometry.index_map()
    cells = geometry.dofmaps[0][:owned]
    contents = {
        "points": geometry.x[: nodes.size_local, : domain.dim],
        "cells": nodes.local_to_global(cells.ravel()).reshape(cells.shape),
        "cell_labels": domain.cell_labels[:owned],
        "facet_labels": domain.facet_labels[:owned],
        "marked": restart.marked if restart.bisected is None else np.where(restart.bisected, BISECTED, restart.marked),
        "fields": restart.fields[:owned],
    }
    curved, curved_count = domain.curved, 0
    if curved is not None:
        rows = curved.cells < owned
        is_curved, curved_count = np.isin(np.arange(owned), curved.cells), int(rows.sum())
        own = curved[rows]
        contents |= {"is_curved": is_curved, "offsets": own.offsets, "deviations": own.deviations, "tilts": own.tilts}
    sizes = {
        "format": FORMAT,
        "dim": domain.dim,
        "nodes": restart.fields.shape[1],
        "components": restart.fields.shape[2],
        "map_degree": 1 if curved is None else curved.degree,
    }
    arrays = [np.ascontiguousarray(contents[name], dtype).ravel() for name, (_, dtype, _) in _layout(sizes).items()]
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(array.data, checksum)
    name = f"part-{comm.bcast(uuid.uuid4().hex[:8])}-{comm.rank}.bin"
    counts = {"points": nodes.size_local, "cells": owned, "curved": curved_count}
    parts = comm.gather({"file": name, **counts, "crc32": checksum})
    manifest = {
        **sizes,
        **identity,
        "regions": [asdict(group) for group in domain.regions],
        "boundaries": [asdict(group) for group in domain.boundaries],
        "parts": parts,
        "history": restart.history,
    }
    try:
        with together(comm), saving("checkpoint", folder):
            folder.mkdir(exist_ok=True)
            write_durably(folder / name, arrays)
        with together(comm), saving("checkpoint", folder):
            if comm.rank == 0:
                replace_file(folder / MANIFEST, json.dumps(manifest, default=lambda value: value.tolist()) + "\n")
    except OSError:
        with suppress(OSError):
            (folder / name).unlink()
        raise
    if parts is not None:
        for path in set(folder.glob(PARTS)) - {folder / part["file"] for part in parts}:
            with suppress(OSError):
                path.unlink()


def read_manifest(folder: Path, comm: MPI.Intracomm) -> dict[str, Any] | None:
    """The manifest in today's format, or None if there is no checkpoint."""
    return on_root(comm, lambda: _read_manifest(folder))


def read_checkpoint(folder: Path, identity: Mapping[str, Any], comm: MPI.Intracomm) -> tuple[Domain, Restart] | None:
    """What `write_checkpoint` was given for this identity, or None if there is no checkpoint."""
    manifest = read_manifest(folder, comm)
    if manifest is None:
        return None
    differences = {"problem": "the equation, a material, a load, a condition or a quantity", "mesh": "the first mesh"}
    for key, what in differences.items():
        if manifest.get(key) != identity[key]:
            raise InputError(f"The checkpoint in {folder} belongs to another problem: {what} differs. {AFRESH}")
    with together(comm):
        try:
            for part in manifest["parts"][comm.rank :: comm.size]:
                _verify(folder / part["file"], part["crc32"])
            block = _read_block(folder, manifest, comm)
            history = list(manifest["history"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"The checkpoint in {folder} is damaged ({error}). {AFRESH}") from None
    curved = None
    if "is_curved" in block:
        cells = np.flatnonzero(block["is_curved"])
        rows = (comm.exscan(len(cells)) or 0) + np.arange(len(cells))
        offsets, deviations = (fetch(comm, block[name], rows) for name in ("offsets", "deviations"))
        tilts = fetch(comm, block["tilts"], rows) if "tilts" in block else np.zeros(len(cells))
        curved = CurvedCells(cells, manifest["map_degree"], offsets, deviations, tilts)
    labels, groups = (block["cell_labels"], block["facet_labels"]), (manifest["regions"], manifest["boundaries"])
    saved = build_domain(comm, block["points"], block["cells"], *labels, *groups, curved)
    marked, fields = (carry(saved.mesh, block[name]) for name in ("marked", "fields"))
    # In format 1, bodies that touch in a point share it.
    if (domain := separated(saved)[0]) is not saved:
        marked, fields = (carry(domain.mesh, rows[: saved.topology.cells.owned]) for rows in (marked, fields))
    marked = marked[: domain.topology.cells.owned]
    return domain, Restart(history, fields, marked > 0, marked == BISECTED)


def _layout(sizes: Mapping[str, Any]) -> dict[str, tuple[str, str, tuple[int, ...]]]:
    """The arrays of a part, in order: what they have a row for, their types and the shapes of their rows."""
    dim, degree = sizes["dim"], sizes["map_degree"]
    layout: dict[str, tuple[str, str, tuple[int, ...]]] = {
        "points": ("points", "<f8", (dim,)),
        "cells": ("cells", "<i8", (dim + 1,)),
        "cell_labels": ("cells", "<i4", ()),
        "facet_labels": ("cells", "<i4", (dim + 1,)),
        "marked": ("cells", "u1", ()),
        "fields": ("cells", "<f8", (sizes["nodes"], sizes["components"])),
    }
    if degree > 1:
        layout["is_curved"] = "cells", "u1", ()
        layout["offsets"] = "curved", "<f8", (polynomial_count(dim, degree), dim)
        layout["deviations"] = "curved", "<f8", ()
    if degree > 1 and sizes["format"] > 2:
        layout["tilts"] = "curved", "<f8", ()
    return layout


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["format"]
        if version == 1:
            manifest |= {"nodes": manifest["dim"] + 1, "map_degree": 1, "begun_in_format": 1}
        if version == 2:
            manifest["begun_in_format"] = 1 if manifest.get("as_released") else 2
        if version in (1, 2, FORMAT):
            for kind in ("regions", "boundaries"):
                manifest[kind] = [Group(each["number"], each["name"], tuple(each["labels"])) for each in manifest[kind]]
            return manifest
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The checkpoint in {folder} is damaged ({error}). {AFRESH}") from None
    raise InputError(
        f"The checkpoint in {folder} has format {version}, and this Hypercircle reads up to {FORMAT}. Upgrade it."
    )


def _verify(path: Path, expected: int) -> None:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 24):
            checksum = zlib.crc32(chunk, checksum)
    if checksum != expected:
        raise ValueError(f"{path.name} is not as it was written")


def _read_block(folder: Path, manifest: Mapping[str, Any], comm: MPI.Intracomm) -> dict[str, np.ndarray]:
    """This rank's block of each array, from the parts that hold it."""
    parts, block = manifest["parts"], {}
    offsets = np.zeros(len(parts), dtype=np.int64)
    for name, (counted, dtype, shape) in _layout(manifest).items():
        counts = np.array([part[counted] for part in parts], dtype=np.int64)
        starts = np.cumsum(counts) - counts
        first, last = block_of(comm, int(counts.sum()))
        lows, highs = np.clip(first - starts, 0, counts), np.clip(last - starts, 0, counts)
        width = math.prod(shape)
        row_bytes = width * np.dtype(dtype).itemsize
        pieces = [
            np.fromfile(
                folder / parts[k]["file"], dtype, (highs[k] - lows[k]) * width, offset=offsets[k] + lows[k] * row_bytes
            )
            for k in np.flatnonzero(highs > lows)
        ]
        block[name] = np.concatenate([np.empty(0, dtype), *pieces]).reshape(last - first, *shape)
        offsets += counts * row_bytes
    return block
