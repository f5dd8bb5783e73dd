"""The peak stress in the fillet of a whole shaft and in the bend of a sheet, with a case file's defaults."""

import math
from pathlib import Path
from typing import Any

from benchmarks.harness import in_fresh_processes, table, timed

# The diameters are 30 and 20, and the fillet's radius is 2. The profile turns about z.
SHAFT = """SetFactory("OpenCASCADE");
Point(1) = {0, 0, -45}; Point(2) = {15, 0, -45}; Point(3) = {15, 0, 0}; Point(4) = {12, 0, 0};
Point(5) = {10, 0, 2}; Point(6) = {10, 0, 40}; Point(7) = {0, 0, 40}; Point(8) = {12, 0, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Circle(4) = {4, 8, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 1};
Curve Loop(1) = {1:7}; Plane Surface(1) = {1};
Extrude{{0, 0, 1}, {0, 0, 0}, 2 * Pi}{Surface{1};}
Recursive Delete{Surface{1}; Point{8};}"""
# 2 thick and 40 wide, with legs of 100 and 50, and an inner radius of 3.
SHEET = """SetFactory("OpenCASCADE");
Cylinder(1) = {5, 0, 5, 0, 40, 0, 5}; Cylinder(2) = {5, 0, 5, 0, 40, 0, 3}; Box(3) = {0, 0, 0, 5, 40, 5};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanIntersection(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};
Box(6) = {5, 0, 0, 95, 40, 2}; Box(7) = {0, 0, 5, 2, 40, 45};
BooleanUnion(8) = {Volume{5}; Delete;}{Volume{6, 7}; Delete;};"""
# For the shaft, each load has a nominal stress of 100 at the thin end's rim. The known peaks are from the axisymmetric
# equations, at order 8.
SHAFT_LOADS = {
    "Shaft in tension": ({"force": (0, 0, 100 * math.pi * 10**2)}, 191.83),
    "Shaft in torsion": ({"torque": (0, 0, 100 * math.pi * 10**3 / 2)}, 239.00),
    "Shaft in bending": ({"torque": (100 * math.pi * 10**3 / 4, 0, 0)}, None),
}
SHEET_CASE = "Bent sheet"


def peak(name: str, max_steps: int) -> dict[str, Any]:
    import hypercircle as hc
    from benchmarks.hot_spot_corpus.shapes import meshed

    if name == SHEET_CASE:
        domain, rtol = meshed(SHEET), 0.05
        held, loaded, load = "z > 49.99", "x > 99.99", hc.Force(force=(0, 0, -50))
        zone = "hypot(x - 5, z - 5) < 3.01"
    else:
        domain, rtol = meshed(SHAFT), 0.02
        held, loaded, load = "z < -44.99", "z > 39.99", hc.Force(**SHAFT_LOADS[name][0])
        zone = "abs(z - 1) < 1.01 and hypot(x, y) < 12.01"
    boundary = {hc.Where(held): hc.Value((0, 0, 0)), hc.Where(loaded): load}
    quantities = [hc.PeakStress("peak", on=hc.Where(zone), rtol=rtol)]
    problem = hc.Elasticity(domain, young=210e3, poisson=0.3, boundary=boundary, quantities=quantities)
    result, seconds = timed(lambda: hc.solve(problem, degree="auto", max_steps=max_steps))
    last = result.history[-1]
    return {
        **last["quantities"]["peak"],
        "rtol": rtol,
        "unknowns": last["unknowns"],
        "steps": len(result.history),
        "seconds": seconds,
    }


def study(quick: bool, _: Path) -> str:
    from hypercircle.results.rounding import format_interval

    rows = []
    for name in [*SHAFT_LOADS, SHEET_CASE]:
        run = in_fresh_processes(2, peak, name, 1 if quick else 50)
        known = SHAFT_LOADS[name][1] if name in SHAFT_LOADS else None
        found = f"{run['value']:.2f}", format_interval(run["lower"], run["upper"])
        costs = run["steps"], f"{run['unknowns']:,}", f"{run['seconds']:.0f} s"
        rows.append([name, f"{run['rtol']:.0%}", "" if known is None else f"{known:.2f}", *found, *costs])
    return table(["Part", "Tolerance", "Known", "Best value", "Interval", "Steps", "Unknowns", "Time"], rows)
