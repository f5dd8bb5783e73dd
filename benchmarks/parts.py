"""Ten STEP parts adapted to 3% with a case file's defaults, on one rank, and their first steps on three.

PART_SECONDS is the time that each gets.
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import hypercircle as hc
from benchmarks.harness import ROOT, in_fresh_processes, table, timed

sys.path.append(str(ROOT / "tests" / "support"))
from cad_parts import PARTS, write_part


def loaded(name: str, path: str, **meshing: Any) -> hc.Elasticity:
    part = PARTS[name]
    boundary = {hc.Where(part.clamped): hc.Value(0), hc.Where(part.loaded): hc.Flux(part.traction)}
    return hc.Elasticity(hc.read_mesh(path, **meshing), young=210e3, poisson=0.3, boundary=boundary)


def adapted(name: str, path: str, steps: int) -> dict[str, Any]:
    """A cell that inverts is an error, so a run that ends has had none."""
    limits = {"max_steps": steps, "max_seconds": float(os.environ.get("PART_SECONDS", 600))}
    result, seconds = timed(lambda: hc.solve(loaded(name, path), rtol=0.03, degree="auto", **limits))
    assert result.guaranteed
    return {**result.history[-1], "steps": len(result.history), "seconds": seconds, "status": result.status}


def study(quick: bool, images: Path) -> str:
    rows, names = [], list(PARTS)[: 1 if quick else None]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        paths = {name: str(write_part(name, scratch)) for name in names}
        serial = list(pool.map(lambda name: in_fresh_processes(1, adapted, name, paths[name], 50), names))
        for name, one in zip(names, serial, strict=True):
            three = in_fresh_processes(3, adapted, name, paths[name], 2)["energy"]
            overlap = three["lower"] <= one["energy"]["upper"] and one["energy"]["lower"] <= three["upper"]
            bound = f"{one['relative_bound']:.2%}" + ("" if one["status"] == "converged" else ", at a limit")
            rows.append(
                [
                    name,
                    one["steps"],
                    one["degree"],
                    one["layers"],
                    f"{one['unknowns']:,}",
                    bound,
                    f"{one['seconds']:.0f} s",
                    "yes" if overlap else "NO",
                ]
            )
            print(rows[-1], file=sys.stderr, flush=True)
    heading = ["Part", "Steps", "Degree", "Layers", "Unknowns", "Bound", "Time on one rank, with meshing"]
    return table([*heading, "Two steps on three ranks agree on the energy"], rows)
