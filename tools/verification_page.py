"""Solves the cases of demos/verification, and rewrites the table of docs/verification.md.

./run python tools/verification_page.py
"""

import math
import re
import time
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import hypercircle as hc
from hypercircle.case.case import read_case
from hypercircle.case.problem import build_domain, build_problem, solve_keywords
from hypercircle.results.rounding import format_interval

ROOT = Path(__file__).parents[1]
CASES, PAGE = ROOT / "demos" / "verification", ROOT / "docs" / "verification.md"


class Benchmark(NamedTuple):
    title: str
    value: float
    rounding: float  # half a unit of the last published digit, or zero for a closed form
    source: str


# Von Mises' stress at the cavity's equator, from its meridional and its hoop stress at Poisson's ratio 0.3.
MERIDIONAL, HOOP = (27 - 15 * 0.3) / 11, (15 * 0.3 - 3) / 11
ELASTICITY = "Timoshenko and Goodier (1970)"
BENCHMARKS = {
    "nafems_le1": Benchmark("NAFEMS LE1", 92.7, 0.05, "NAFEMS (1990)"),
    "nafems_le10": Benchmark("NAFEMS LE10", -5.38, 0.005, "NAFEMS (1990)"),
    "nafems_le11": Benchmark("NAFEMS LE11", -105, 0.5, "NAFEMS (1990)"),
    "nafems_t4": Benchmark("NAFEMS T4", 18.3, 0.05, "NAFEMS (1990)"),
    "kirsch_hole": Benchmark("Kirsch's hole", 3, 0, ELASTICITY),
    "spherical_cavity": Benchmark(
        "Spherical cavity", math.sqrt(MERIDIONAL**2 - MERIDIONAL * HOOP + HOOP**2), 0, ELASTICITY
    ),
    "lame_tube": Benchmark("Lamé's tube", (3**2 + 1) / (3**2 - 1), 0, ELASTICITY),
    "square_bar": Benchmark("Square bar in torsion", 0.1406, 0.00005, ELASTICITY),
    "cook_membrane": Benchmark("Cook's membrane", 23.9, 0.05, "Bergan and Felippa (1985)"),
    "cylinder_drag": Benchmark("Cylinder in a channel", 132.358, 0.0005, "Hulsen, Fattal and Kupferman (2005)"),
}


def solved(name):
    case = read_case(CASES / f"{name}.toml")
    return hc.solve(build_problem(case, build_domain(case, MPI.COMM_WORLD)), **solve_keywords(case))


def agrees(benchmark, interval):
    return interval.lower - benchmark.rounding <= benchmark.value <= interval.upper + benchmark.rounding


def row(name):
    benchmark, start = BENCHMARKS[name], time.perf_counter()
    result = solved(name)
    seconds, [(quantity, interval)] = time.perf_counter() - start, result.quantities.items()
    if not (result.status == "converged" and result.guaranteed):
        raise SystemExit(f"{name} did not reach its tolerance in a guaranteed step.")
    cells = [
        f"[{benchmark.title}](../demos/verification/{name}.toml)",
        quantity,
        f"{benchmark.value:.6g}",
        benchmark.source,
        format_interval(*interval),
        "guaranteed" if result.guarantees(quantity) else "estimate",
        "yes" if agrees(benchmark, interval) else "no",
        f"{result.history[-1]['unknowns']:,}",
        f"{seconds:.1f}",
    ]
    return f"| {' | '.join(cells)} |\n"


def main():
    head = (
        "| Benchmark | Quantity | Published | Source | Interval | Kind | Agree | Unknowns | Seconds |\n"
        + "|---" * 9
        + "|\n"
    )
    table = head + "".join(map(row, BENCHMARKS))
    PAGE.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: table, PAGE.read_text(), count=1))
    print(table, end="")


if __name__ == "__main__":
    main()
