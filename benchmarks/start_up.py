"""A small 2D case from the command line, against importing DOLFINx and PETSc."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import table


def seconds(*arguments: str) -> float:
    # DOLFINx comes with its bytecode, and so does an installed Hypercircle. A checkout must be allowed to write it.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def study(quick: bool, images: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text(
            'equation = "elasticity"\n'
            "mesh = { box = [[0, 0], [4, 1]], cells = [8, 2] }\n"
            "material = [{ young = 1e3, poisson = 0.3 }]\n"
            'boundary = [{ on = "xmin", value = [0, 0] }, { on = "xmax", flux = [0, -1] }]\n'
        )
        commands = ["-c", "import dolfinx.fem.petsc"], ["-m", "hypercircle", "solve", str(case), "--no-report"]
        # The first round compiles the forms.
        rounds = [[seconds(*command) for command in commands] for _ in range(2 if quick else 22)][1:]
    bare, whole = map(statistics.median, zip(*rounds, strict=True))
    heading = ["Import of DOLFINx and PETSc", "A cantilever adapted to 5%, without the report", "Ratio (target ≤ 2)"]
    return table(heading, [[f"{bare:.2f} s", f"{whole:.2f} s", f"{whole / bare:.2f}"]])
