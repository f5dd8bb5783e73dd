"""A whole job in one run, against its parts: load cases and combinations, and heat before stress.

Each time is that of the command `hypercircle solve --no-report` on one rank, with its meshing and its fields.
"""

import json
import subprocess
import sys
import tempfile
import time
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import ROOT, table

STEEL = "[[material]]\nyoung = 210e3\npoisson = 0.3\ndensity = 7.85e-9\nexpansion = 12e-6\n"
SHAFT = """SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 40, 0, 0, 20};
Cylinder(2) = {40, 0, 0, 80, 0, 0, 14};
Cylinder(3) = {40, 0, 0, 4, 0, 0, 18};
Torus(4) = {0, 0, 0, 18, 4};
Rotate {{0, 1, 0}, {0, 0, 0}, Pi / 2} { Volume{4}; }
Translate {44, 0, 0} { Volume{4}; }
BooleanDifference(5) = {Volume{3}; Delete;}{Volume{4}; Delete;};
BooleanUnion(6) = {Volume{1}; Delete;}{Volume{2, 5}; Delete;};
"""
PIPE = """SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 120, 40};
Cylinder(2) = {0, 0, 0, 0, 0, 120, 25};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
"""
BORE, OUTSIDE = 'where = "hypot(x, y) < 25.01"', 'where = "hypot(x, y) > 39.99"'
HEAT = f'equation = "poisson"\n[[boundary]]\n{BORE}\nvalue = 120\n[[boundary]]\n{OUTSIDE}\nvalue = 20\n'
TEMPERATURES = {
    "formula": '"100 * log(40 / hypot(x, y)) / log(40 / 25)"',
    "conducted": '{ from = "heat.toml", reference = 20 }',
}
# What each row of the pipe asks for.
OF_THE_PIPE = {
    "The bound, to 2%": "[adapt]\nrtol = 0.02\n",
    "Its growth, to 0.1%": (
        '[[quantity]]\nname = "q"\ntype = "mean"\nwhere = "z > 119.9"\ndirection = [0, 0, 1]\nrtol = 1e-3\n'
    ),
    "The stress in its bore, to 1%": (
        '[[quantity]]\nname = "q"\ntype = "point_stress"\nat = [25, 0, 60]\ncomponent = "von_mises"\nrtol = 0.01\n'
    ),
}


class Job(NamedTuple):
    mesh: str  # the keys of [mesh]
    clamp: str  # a [[boundary]]'s place
    end: str  # the same where the loads act
    asked: str = ""  # beside the end's displacement


class Run(NamedTuple):
    seconds: float
    unknowns: int


JOBS = {
    "Bracket": Job(f'file = "{ROOT}/demos/bracket/bracket.geo"\nsize = 14', 'on = "bolts"', 'on = "tip"'),
    "Stepped shaft": Job('file = "shaft.geo"', 'where = "x < 0.01"', 'where = "x > 119.99"'),
    "The same, with its fillet's peak to 5%": Job(
        'file = "shaft.geo"',
        'where = "x < 0.01"',
        'where = "x > 119.99"',
        '[[quantity]]\nname = "fillet"\ntype = "peak_stress"\nwhere = "39.9 < x < 44.1"\nrtol = 0.05\n',
    ),
}


def clamped(mesh: str, clamp: str) -> str:
    """The start of a case."""
    return f'equation = "elasticity"\n[mesh]\n{mesh}\n{STEEL}[[boundary]]\n{clamp}\nvalue = [0, 0, 0]\n'


def six_loads(end: str) -> dict[str, str]:
    on_end = {
        "pull": "force = [3000, 0, 0]",
        "side": "force = [0, 400, 0]",
        "down": "force = [0, 0, -600]",
        "twist": "torque = [20e3, 0, 0]",
        "tilt": "torque = [0, 15e3, 0]",
    }
    shock = {"shock": "[[load]]\ngravity = [0, 0, -500e3]\n"}
    return {name: f"[[boundary]]\n{end}\n{load}\n" for name, load in on_end.items()} | shock


def twenty_combinations(names: list[str]) -> str:
    """Each three of the six, with a leading load, an accompanying one, and one that is reversed."""
    return "".join(
        f'[[combination]]\nname = "{a}, {b}, {c}"\nfactors = {{ {a} = 1.5, {b} = 1.05, {c} = -0.9 }}\n'
        for a, b, c in combinations(names, 3)
    )


def solved(folder: Path, text: str, quick: bool) -> Run:
    (folder / "case.toml").write_text(text + ("max_steps = 1\n" if quick and "[adapt]" in text else ""))
    with tempfile.TemporaryDirectory() as results:
        command = [
            sys.executable,
            "-m",
            "hypercircle",
            "solve",
            str(folder / "case.toml"),
            "-o",
            results,
            "--no-report",
        ]
        start = time.perf_counter()
        code = subprocess.run(command, stdout=sys.stderr, check=False).returncode
        seconds = time.perf_counter() - start
        if code and not quick:
            raise SystemExit(f"A run ended with the code {code}.")
        return Run(seconds, json.loads(Path(results, "summary.json").read_text())["steps"][-1]["unknowns"])


def load_case_row(name: str, folder: Path, quick: bool) -> list[str]:
    job = JOBS[name]
    start = clamped(job.mesh, job.clamp)
    directions = {"x": [1, 0, 0], "y": [0, 1, 0], "z": [0, 0, 1]}
    moves = (
        f'[[quantity]]\nname = "{axis}"\ntype = "mean"\n{job.end}\ndirection = {d}\n' for axis, d in directions.items()
    )
    asked = f"{''.join(moves)}{job.asked}[adapt]\nrtol = 0.05\n"
    loads = six_loads(job.end)
    separate = [solved(folder, start + load + asked, quick) for load in loads.values()]
    cases = "".join(f'{load}load_case = "{case}"\n' for case, load in loads.items())
    whole = solved(folder, start + cases + twenty_combinations(list(loads)) + asked, quick)
    seconds, sizes = sum(run.seconds for run in separate), [run.unknowns for run in separate]
    return [
        name,
        f"{seconds:.0f} s",
        f"{min(sizes):,} to {max(sizes):,}",
        f"{whole.seconds:.0f} s",
        f"{whole.unknowns:,}",
        f"{whole.seconds / seconds:.2f}",
    ]


def heat_row(name: str, folder: Path, quick: bool) -> list[str]:
    start = clamped('file = "pipe.geo"', 'where = "z < 0.01"')
    alone, coupled = (
        solved(folder, f"{start}[[load]]\ntemperature = {temperature}\n{OF_THE_PIPE[name]}", quick)
        for temperature in TEMPERATURES.values()
    )
    figures = [text for run in (alone, coupled) for text in (f"{run.seconds:.1f} s", f"{run.unknowns:,}")]
    return [name, *figures, f"{coupled.seconds / alone.seconds:.2f}"]


def write_files(folder: Path) -> None:
    for name, text in (("shaft.geo", SHAFT), ("pipe.geo", PIPE), ("heat.toml", HEAT)):
        (folder / name).write_text(text)


def study(quick: bool, _: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_files(folder)
        of_cases = [load_case_row(name, folder, quick) for name in list(JOBS)[: 1 if quick else None]]
        of_heat = [heat_row(name, folder, quick) for name in list(OF_THE_PIPE)[: 1 if quick else None]]
    cases = ["Part", "Six separate runs", "Their unknowns", "One run, with 20 combinations", "Its unknowns"]
    heat = ["The pipe is refined for", "With the formula", "Unknowns", "With the heat case", "Unknowns"]
    return f"{table([*cases, 'Ratio (target ≤ 0.5)'], of_cases)}\n\n{table([*heat, 'Ratio (target ≤ 1.6)'], of_heat)}"
