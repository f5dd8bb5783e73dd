"""Ten STEP parts adapted to 3% with a case file's defaults, on one rank, and their first steps on three.

PART_SECONDS is the time that each gets.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import hypercircle as hc
from benchmarks.harness import ROOT, idle_bytes, in_fresh_processes, peak_bytes, table, timed

sys.path.append(str(ROOT / "tests" / "support"))
from cad_parts import PARTS, write_part


def loaded(name: str, path: str, **meshing: Any) -> hc.Elasticity:
    part = PARTS[name]
    boundary = {hc.Where(part.clamped): hc.Value(0), hc.Where(part.loaded): hc.Flux(part.traction)}
    return hc.Elasticity(hc.read_mesh(path, **meshing), young=210e3, poisson=0.3, boundary=boundary)


def adapted(name: str, path: str, steps: int) -> dict[str, Any]:
    """A cell that inverts is an error, so a run that ends has had none."""
    limits = {"max_steps": steps, "max_seconds": float(os.environ.get("PART_SECONDS", 900))}
    at_start = idle_bytes()
    result, seconds = timed(lambda: hc.solve(loaded(name, path), rtol=0.03, degree="auto", **limits))
    assert result.guaranteed
    run = {"steps": len(result.history), "seconds": seconds, "status": result.status, "bytes": peak_bytes() - at_start}
    return result.history[-1] | run


def row_of(name: str, path: str) -> list[object]:
    one = in_fresh_processes(1, adapted, name, path, 50)
    three = in_fresh_processes(3, adapted, name, path, 2)["energy"]
    overlap = three["lower"] <= one["energy"]["upper"] and one["energy"]["lower"] <= three["upper"]
    row = [
        name,
        one["steps"],
        one["degree"],
        one["layers"],
        f"{one['unknowns']:,}",
        f"{one['relative_bound']:.2%}" + ("" if one["status"] == "converged" else ", at a limit"),
        f"{one['seconds']:.0f} s",
        f"{one['bytes'] / 1e9:.1f} GB",
        "yes" if overlap else "NO",
    ]
    print(row, file=sys.stderr, flush=True)
    return row


def study(quick: bool, images: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row_of(name, str(write_part(name, scratch))) for name in list(PARTS)[: 1 if quick else None]]
    heading = ["Part", "Steps", "Degree", "Layers", "Unknowns", "Bound", "Time on one rank, with meshing", "Memory"]
    return table([*heading, "Two steps on three ranks agree on the energy"], rows)
