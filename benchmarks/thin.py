"""A clamped plate's mean deflection to 1%, beside that of a plate ten times as thick."""

from pathlib import Path
from typing import Any

import hypercircle as hc
from benchmarks.gmsh_models import clamped_plate
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.sizes import warm_up


def deflection(thickness: float) -> dict[str, Any]:
    warm_up("Elasticity", 3)
    quantities = [hc.Mean("sag", direction=(0, 0, -1), rtol=0.01)]
    result, seconds = timed(lambda: hc.solve(clamped_plate(thickness, quantities=quantities), degree="auto"))
    sag = result.quantities["sag"]
    return {"seconds": seconds, "unknowns": result.history[-1]["unknowns"], "width": sag.half_width / sag.centre}


def study(quick: bool, images: Path) -> str:
    runs = {thickness: in_fresh_processes(1, deflection, thickness) for thickness in ([10] if quick else [10, 1])}
    rows = [
        [
            f"100 × 100 × {thickness}",
            f"{run['unknowns']:,}",
            f"±{run['width']:.2%}",
            f"{run['seconds']:.1f} s",
            f"{run['seconds'] / runs[10]['seconds']:.2f}",
        ]
        for thickness, run in runs.items()
    ]
    return table(
        ["Plate", "Unknowns", "Mean deflection", "Time, with meshing", "Over the thick plate's (target ≤ 3)"], rows
    )
