"""What the experiments share: their options, the paper's adaptive algorithm, and tables."""

import argparse
import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

import hypercircle as hc
from hypercircle import paper

COMM = MPI.COMM_WORLD
HERE = Path(__file__).parent
LEAST_SIZE = 20_000


class Step(NamedTuple):
    problem: Any
    u: Any  # the Crouzeix-Raviart solution
    v: Any  # its nodal average
    stress: Any  # Marini's


def unknowns(text):
    if not LEAST_SIZE <= float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"a rate needs two meshes, so give at least {LEAST_SIZE:,}.")
    return float(text)


def options(name, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2, help="the paper has 2, the default")
    parser.add_argument("--quick", action="store_true", help="stop at coarse meshes")
    parser.add_argument("--size", type=unknowns, metavar="N", help="solve on meshes of up to N unknowns, such as 1e6")
    parser.add_argument("--output", type=Path, help=f"the folder to write to; by default results/{name}-2d or -3d")
    arguments = parser.parse_args()
    arguments.output = arguments.output or Path("results", f"{name}-{arguments.dim}d")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}. Choose another --output.")
    return arguments


def solve(problem):
    """The paper factorises every system. In 3D only small ones allow that."""
    direct = problem.domain.dim == 2 or problem.dofs < 10_000
    u, p = paper.solve_primal(problem, None if direct else hc.Solver("iterative", rtol=1e-11))
    lifting = paper.lift_jumps(problem, u, None if direct else 1e-8) if isinstance(problem, hc.Elasticity) else None
    return u, paper.marini(problem, u, p, lifting)


def steps(problem, marking, most_dofs):
    """Solve, estimate, mark and refine. "maximum" marks the cells with half the largest eta_T^2 or more."""
    while problem.dofs <= most_dofs:
        u, stress = solve(problem)
        v = paper.nodal_average(problem, u)
        yield Step(problem, u, v, stress)
        problem, _ = hc.refine(problem, hc.mark(paper.indicators(problem, v, stress), marking, theta=0.5))


def rate(rows, column):
    """The s of N^-s that fits the last sixteenfold growth of N best, or the last two rows if that has fewer."""
    dofs, values = np.array([(row["dofs"], row[column]) for row in rows]).T
    late = dofs >= min(dofs[-1] / 16.5, dofs[-2])
    return -np.polyfit(np.log(dofs[late]), np.log(values[late]), 1)[0]


def write_table(path, rows):
    """Write a list of dictionaries as CSV, and print it."""
    if COMM.rank == 0:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
        print(f"\n{path}")
        for line in (rows[0], *(row.values() for row in rows)):
            cells = (f"{entry:.6g}" if isinstance(entry, float) else str(entry) for entry in line)
            print(*(cell.rjust(max(len(key), 11)) for cell, key in zip(cells, rows[0], strict=True)), flush=True)
