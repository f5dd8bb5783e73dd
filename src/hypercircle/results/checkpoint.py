"""Saves the last finished step, and brings it back on any number of ranks. Every function is collective.

Each rank writes a file of its own, so a rank that fails leaves no other inside a collective write. The new files count
from the moment that the manifest, which lists them, is replaced. docs/results.md describes the format.
"""

import math
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.adapt.result import Restart
from hypercircle.mesh.curved import CurvedCells
from hypercircle.mesh.domain import Domain, build_domain, carry, separated
from hypercircle.mesh.layers import layered, layers_of
from hypercircle.mesh.lineage import Lineage
from hypercircle.mesh.simplex import polynomial_count
from hypercircle.mesh.transfer import transferred
from hypercircle.results.manifest import AFRESH, FORMAT, MANIFEST, damaged, load_manifest, manifest_text
from hypercircle.results.storage import replace_file, saving, write_durably
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import block_of, fetch, on_root, sum_before, together

BISECTED = 2  # in the array "marked"
PARTS = "part-*.bin"


def write_checkpoint(folder: Path, identity: Mapping[str, Any], domain: Domain, restart: Restart) -> None:
    """`identity` holds the fingerprints of the "problem" and of its first "mesh", and perhaps "begun_in_format"."""
    layers = layers_of(domain)
    has_layers = domain.layers is not None or restart.depths is not None
    restart = _on_base(domain, restart)
    regions, boundaries = domain.regions, domain.boundaries
    domain = layers.base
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
        "depths": layers.depths[:owned],
        "next_depths": (layers.depths if restart.depths is None else restart.depths)[:owned],
    }
    curved, curved_count = domain.curved, 0
    if curved is not None:
        rows = curved.cells < owned
        is_curved, curved_count = domain.is_curved[:owned], int(rows.sum())
        own = curved[rows]
        contents |= {"is_curved": is_curved, "offsets": own.offsets, "deviations": own.deviations, "tilts": own.tilts}
    sizes = {
        "format": FORMAT,
        "dim": domain.dim,
        "nodes": restart.fields.shape[1],
        "components": restart.fields.shape[2],
        "map_degree": 1 if curved is None else curved.degree,
        "has_layers": has_layers,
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
        "regions": [asdict(group) for group in regions],
        "boundaries": [asdict(group) for group in boundaries],
        "parts": parts,
        "history": restart.history,
        "next_degree": restart.degree,
    }
    try:
        with together(comm), saving("checkpoint", folder):
            folder.mkdir(exist_ok=True)
            write_durably(folder / name, arrays)
        with together(comm), saving("checkpoint", folder):
            if comm.rank == 0:
                replace_file(folder / MANIFEST, manifest_text(manifest))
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
    return on_root(comm, lambda: load_manifest(folder))


def read_checkpoint(folder: Path, identity: Mapping[str, Any], comm: MPI.Intracomm) -> tuple[Domain, Restart] | None:
    """What `write_checkpoint` was given for this identity, or None if there is no checkpoint."""
    manifest = read_manifest(folder, comm)
    if manifest is None:
        return None
    differences = {"problem": "the equation, a material, a load, a condition or a quantity", "mesh": "the first mesh"}
    for key, what in differences.items():
        if manifest[key] != identity[key]:
            raise InputError(f"The checkpoint in {folder} belongs to another problem: {what} differs. {AFRESH}")
    with together(comm), _reading(folder):
        for part in manifest["parts"][comm.rank :: comm.size]:
            _verify(folder / part["file"], part, manifest)
    with together(comm), _reading(folder):
        block = _read_block(folder, manifest, comm)
    curved = None
    if "is_curved" in block:
        cells = np.flatnonzero(block["is_curved"])
        rows = sum_before(comm, len(cells)) + np.arange(len(cells))
        offsets, deviations = (fetch(comm, block[name], rows) for name in ("offsets", "deviations"))
        tilts = fetch(comm, block["tilts"], rows) if "tilts" in block else np.zeros(len(cells))
        curved = CurvedCells(cells, manifest["map_degree"], offsets, deviations, tilts)
    labels, groups = (block["cell_labels"], block["facet_labels"]), (manifest["regions"], manifest["boundaries"])
    saved = build_domain(comm, block["points"], block["cells"], *labels, *groups, curved)
    # In format 1, bodies that touch in a point share it.
    domain, _ = separated(saved)
    marked, fields = (_in_order_of(domain, saved, block[name]) for name in ("marked", "fields"))
    marked = marked[: domain.topology.cells.owned]
    restart = Restart(manifest["history"], fields, marked > 0, marked == BISECTED, degree=manifest.get("next_degree"))
    if "depths" not in block:
        return domain, restart
    depths, next_depths = (_in_order_of(domain, saved, block[name]).astype(int) for name in ("depths", "next_depths"))
    return _with_layers(domain, depths, replace(restart, depths=next_depths))


def _on_base(domain: Domain, restart: Restart) -> Restart:
    """A checkpoint holds the base alone. Its fields are only a guess, so they can do without the layers' detail."""
    if domain.layers is None:
        return restart
    marked, bisected = domain.layers.marks_on_base(restart.marked, restart.bisected)
    fields = transferred(domain, restart.fields, Lineage.itself(domain.layers.base))
    return replace(restart, fields=fields, marked=marked, bisected=bisected)


def _in_order_of(domain: Domain, saved: Domain, block: np.ndarray) -> np.ndarray:
    """The rows of the `saved` mesh's `block`, for the `domain` that it was parted into."""
    rows = carry(saved.mesh, block)
    return rows if domain is saved else carry(domain.mesh, rows[: saved.topology.cells.owned])


def _with_layers(base: Domain, depths: np.ndarray, restart: Restart) -> tuple[Domain, Restart]:
    """The inverse of `_on_base`. Each slice has the mark of its base cell."""
    domain = layered(base, depths)
    if domain.layers is None:
        return domain, restart
    lineage, owned = domain.layers.lineage, domain.topology.cells.owned
    assert restart.bisected is not None
    marked, bisected = (lineage.inherit(base, mask)[:owned] for mask in (restart.marked, restart.bisected))
    fields = transferred(base, restart.fields, lineage)
    return domain, replace(restart, fields=fields, marked=marked, bisected=bisected)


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
    if sizes.get("has_layers"):
        layout["depths"] = layout["next_depths"] = "cells", "u1", (dim + 1,)
    return layout


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise damaged(folder, error) from None


def _verify(path: Path, part: Mapping[str, Any], manifest: Mapping[str, Any]) -> None:
    arrays = _layout(manifest).values()
    size = sum(part[counted] * math.prod(shape) * np.dtype(dtype).itemsize for counted, dtype, shape in arrays)
    if path.stat().st_size != size:
        raise ValueError(f"{path.name} is not of the size that {MANIFEST} gives")
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 24):
            checksum = zlib.crc32(chunk, checksum)
    if checksum != part["crc32"]:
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
