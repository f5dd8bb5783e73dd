"""A weak-scaling study: a few adaptive steps on a clamped cube, with equal cells for each rank.

mpirun -n 8 python scaling.py solve FOLDER --cells 20000
python scaling.py table FOLDER
"""

import argparse
import json
from pathlib import Path


def solve(folder: Path, cells: int, steps: int) -> None:
    from mpi4py import MPI

    import hypercircle as hc

    ranks = MPI.COMM_WORLD.size
    cube = hc.box((0, 0, 0), (1, 1, 1), max(1, round((cells * ranks / 6) ** (1 / 3))))
    problem = hc.Elasticity(cube, young=1, poisson=0.3, f=(0, 0, -1), boundary={"xmin": hc.Value((0, 0, 0))})
    solver = hc.Solver(method="iterative")
    hc.run(problem, folder / str(ranks), report=False, rtol=1e-9, max_steps=steps, max_dofs=2**31 - 1, solver=solver)


def table(folder: Path) -> None:
    """The last step of each run. Earlier ones include the compilation of forms."""
    summaries = [json.loads(path.read_bytes()) for path in folder.glob("*/summary.json")]
    print("| Ranks | Unknowns | Iterations | Imbalance | Relative bound | Seconds | Efficiency |\n" + "|---" * 7 + "|")
    first_cost = None
    for summary in sorted((each for each in summaries if each["steps"]), key=lambda each: each["ranks"]):
        ranks, step = summary["ranks"], summary["steps"][-1]
        seconds = sum(step["seconds"].values())
        cost = seconds * ranks / step["dofs"]
        first_cost = first_cost or cost
        print(
            f"| {ranks} | {step['dofs']:,} | {step['iterations']} | {step['imbalance']:.2f} "
            f"| {step['relative_bound']:.3g} | {seconds:.2f} | {first_cost / cost:.2f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["solve", "table"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=int, default=20_000, help="of the first mesh, for each rank")
    parser.add_argument("--steps", type=int, default=3)
    options = parser.parse_args()
    if options.action == "solve":
        solve(options.folder, options.cells, options.steps)
    else:
        table(options.folder)
