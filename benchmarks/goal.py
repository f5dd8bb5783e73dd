"""The unknowns that a local quantity needs, when the mesh is refined for it and when for the energy."""

from pathlib import Path

import numpy as np

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table
from benchmarks.models import l_shape_mesh, unit_load


def unknowns_for(width: float, for_quantity: bool) -> float:
    """Interpolated between the steps. The quantity is the mean flux in a small square, far from the L's corner."""
    square = "x > -0.75 and x < -0.625 and y > 0.625 and y < 0.75"
    flux = hc.Functional("flux", F=[f"64 if {square} else 0", 0], rtol=width if for_quantity else None)
    points = []

    def record(step: hc.Result) -> None:
        interval = step.quantities["flux"]
        points.append((interval.half_width / abs(interval.centre), step.history[-1]["unknowns"]))
        if points[-1][0] <= width:
            step.status = "converged"

    hc.solve(
        unit_load(l_shape_mesh(8), quantities=[flux]),
        rtol=None if for_quantity else 0,
        degree=3,
        layers=False,
        on_step=record,
    )
    widths, unknowns = np.log(points[::-1]).T
    return float(np.exp(np.interp(np.log(width), widths, unknowns)))


def study(quick: bool, images: Path) -> str:
    rows = []
    for width in [1e-3] if quick else [1e-3, 1e-4, 1e-5]:
        goal, energy = (in_fresh_processes(1, unknowns_for, width, for_quantity) for for_quantity in (True, False))
        rows.append([f"{width:g}", f"{goal:,.0f}", f"{energy:,.0f}", f"{energy / goal:.1f}"])
    return table(["Relative half-width", "Refined for the quantity", "Refined for the energy", "Ratio"], rows)
