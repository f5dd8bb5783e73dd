"""Counts, not times, on ever more ranks with about the same number of cells each, at degree 3 on a curved part."""

import pickle
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import hypercircle as hc
from benchmarks.cad_problems import CUT
from benchmarks.gmsh_models import meshed
from benchmarks.harness import in_fresh_processes, peak_bytes, table
from hypercircle.linalg.ordering import Ordering
from hypercircle.mesh import distribution, spanning_forest
from hypercircle.runtime import interruption, parallel

TALLY: Counter[str] = Counter()
CELLS: dict[str, int] = {}  # of this rank, when the mesh was last dealt out
KINDS = {
    "collective": "Collective calls",
    "directory": "Directory and forest",
    "neighbour": "Neighbour exchanges",
    "petsc": "PETSc's messages",
}
# A pipe with a bore through its side.
PART = f"Cylinder(1) = {{0, 0, 0, 4, 0, 0, 1}}; Cylinder(2) = {{2, -2, 0, 0, 4, 0, 0.4}}; {CUT}"
# By ranks, the size of Gmsh's cells that gives each about 1,500.
SIZES = {2: 0.3, 8: 0.171, 32: 0.1055}
SPARE_TAG = 1234  # of the messages by which DOLFINx finds the ranks that share a vertex


def note(kind: str, size: int) -> None:
    TALLY.update({f"{kind} calls": 1, f"{kind} bytes": size})


class CountingComm(MPI.Intracomm):
    """Counts what each collective call leaves on this rank."""

    __module__ = MPI.Intracomm.__module__  # by which petsc4py knows a communicator

    def Allreduce(self, source: Any, target: Any, op: MPI.Op = MPI.SUM) -> None:
        note("collective", target.nbytes)
        super().Allreduce(source, target, op)

    def allreduce(self, *arguments: Any) -> Any:
        return self._noted(super().allreduce(*arguments))

    def allgather(self, value: Any) -> Any:
        return self._noted(super().allgather(value))

    def exscan(self, value: Any) -> Any:
        return self._noted(super().exscan(value))

    def bcast(self, value: Any, root: int = 0) -> Any:
        return self._noted(super().bcast(value, root))

    def _noted(self, result: Any) -> Any:
        note("collective", len(pickle.dumps(result)))
        return result


def start_counting() -> None:
    """All of Hypercircle's own traffic passes through these places."""
    comm_of, poll, with_ghosts = dolfinx.mesh.Mesh.comm.fget, interruption.poll, distribution._with_ghosts
    announce, exchange = parallel._Channel.announce, parallel._Channel.exchange
    share = Ordering.share
    kinds = ["neighbour"]

    def counted_announce(channel: Any, outgoing: dict[int, int]) -> Any:
        incoming = announce(channel, outgoing)
        note(kinds[-1], 8 * len(incoming))
        return incoming

    def counted_exchange(channel: Any, rows: np.ndarray, outgoing: Any, incoming: dict[int, slice]) -> Any:
        arrived = exchange(channel, rows, outgoing, incoming)
        note(kinds[-1], sum(arrived[block].nbytes for rank, block in incoming.items() if rank != channel.comm.rank))
        return arrived

    def counted_share(ordering: Ordering, values: np.ndarray, accumulate: bool = False) -> np.ndarray:
        note("neighbour", values[: ordering.interface if accumulate else ordering.ghosts].nbytes)
        return share(ordering, values, accumulate)

    def counted_apart(function: Callable[..., Any]) -> Callable[..., Any]:
        """Its messages pass between a few ranks, but do the work of a gather, and so get a column of their own."""

        def counted(*arguments: Any) -> Any:
            kinds.append("directory")
            result = function(*arguments)
            kinds.pop()
            return result

        return counted

    def counted_with_ghosts(comm: MPI.Intracomm, cells: np.ndarray, owners: np.ndarray) -> Any:
        CELLS.update(before=len(cells), moved=int(np.count_nonzero(owners != comm.rank)))
        return with_ghosts(comm, cells, owners)

    dolfinx.mesh.Mesh.comm = property(lambda mesh: CountingComm(comm_of(mesh)))
    interruption.poll = lambda comm: poll(CountingComm(comm))
    parallel._Channel.announce, parallel._Channel.exchange = counted_announce, counted_exchange
    parallel.holders_of = counted_apart(parallel.holders_of)
    trees = spanning_forest._DistributedTrees
    trees.__init__, trees.drain = counted_apart(trees.__init__), counted_apart(trees.drain)
    distribution._with_ghosts = counted_with_ghosts
    Ordering.share = counted_share


def one_step(equation: str, size: float) -> dict[str, float]:
    """Solve, certify, mark and refine, for a wave without divergence that is its own load."""
    comm = MPI.COMM_WORLD
    wave = ["sin(y) + cos(z)", "sin(z)", "sin(x)"]
    domain = meshed(PART, size=size)
    arguments = {"f": wave, "boundary": {"all": hc.Value(wave)}, "exact": hc.Exact(wave)}
    start_counting()
    PETSc.Log.begin()
    with PETSc.Log.Event("step") as event:
        if equation == "Stokes":
            problem: hc.Stokes | hc.Elasticity = hc.Stokes(domain, **arguments)
        else:
            problem = hc.Elasticity(domain, mu=1, lam=2, **arguments)
        result = hc.solve(problem, max_steps=1, degree="auto")
        finer, _ = hc.refine(problem, hc.mark(result.indicators, theta=0.1), result.reconstruction.solution)
    log = event.getPerfInfo()
    TALLY.update({"petsc calls": int(log["numMessages"]), "petsc bytes": int(log["messageLength"])})
    cells = finer.domain.topology.cells
    row = result.history[0]
    counts = dict(TALLY, memory=peak_bytes(), cells=cells.owned, reductions=int(log["numReductions"]))
    sharers = domain.topology.vertices.index_map.index_to_dest_ranks(SPARE_TAG)
    counts["neighbours"] = len(np.unique(sharers.array))
    most = {key: comm.allreduce(counts[key], MPI.MAX) for key in sorted(counts)}
    most["imbalance"] = most["cells"] * comm.size / cells.index_map.size_global
    surplus = max(0.0, CELLS["before"] - cells.index_map.size_global / comm.size)
    return most | {
        "moved": comm.allreduce(CELLS["moved"]) / cells.index_map.size_global,
        "surplus": comm.allreduce(surplus) / cells.index_map.size_global,
        **{key: row[key] for key in ("unknowns", "iterations", "dual_iterations")},
        "sharpness": row["bound"] / row["error"]["total"],
    }


def study(quick: bool, images: Path) -> str:
    rows = []
    messages = []
    for equation in ["Stokes"] if quick else ["Stokes", "Elasticity"]:
        for ranks, size in ({2: 1.0} if quick else SIZES).items():
            run = in_fresh_processes(ranks, one_step, equation, size)
            on_two = run if ranks == 2 else in_fresh_processes(2, one_step, equation, size)
            iterations = (f"{each['iterations']}, {each['dual_iterations']}" for each in (run, on_two))
            step = f"{run['unknowns']:,}", *iterations, f"{run['sharpness']:.2f}"
            balance = f"{run['imbalance']:.2f}", f"{run['moved']:.1%} ({run['surplus']:.1%})"
            traffic = [f"{run[f'{kind} calls']:,}, {run[f'{kind} bytes'] / 1e3:,.0f} kB" for kind in KINDS]
            rows.append([equation, ranks, *step, *balance, f"{run['memory'] / 1e6:.0f} MB"])
            messages.append([equation, ranks, run["neighbours"], *traffic, run["reductions"]])
    of_step = ["Unknowns", "Iterations for v and τ", "On two ranks", "Bound / error"]
    of_balance = ["Imbalance after refining", "Cells moved (surplus)", "Largest rank"]
    of_traffic = ["Neighbours", *KINDS.values(), "PETSc's reductions"]
    first = table(["Equation", "Ranks", *of_step, *of_balance], rows)
    return first + "\n\n" + table(["Equation", "Ranks", *of_traffic], messages)
