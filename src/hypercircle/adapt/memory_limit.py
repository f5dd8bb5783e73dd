"""Stops a run before a step that would not fit the memory, or after one that did not."""

from typing import Any

from mpi4py import MPI

from hypercircle.runtime.memory import MemoryWatch, Need, Usage
from hypercircle.runtime.parallel import global_sum

Row = dict[str, Any]
GIGABYTE = 1e9
# Up to this growth, the last step's memory foretells the next one's.
FORESEEN_GROWTH = 8.0
# For the work of one cell at degree 3: what the real parts take, curved and in layers, with some to spare.
MOST_BYTES_A_CELL = 2e5
RAN_OUT = "The memory ran out in the next step, which is dropped."


class MemoryLimit:
    """Made before a run's first step. Its methods are collective, and most note their findings in a step's row."""

    def __init__(self, comm: MPI.Intracomm, gigabytes: float | None = None) -> None:
        self._comm = comm
        self._watch = MemoryWatch(comm, stated=None if gigabytes is None else GIGABYTE * gigabytes)

    def allows(self, row: Row, growth: float, work: float) -> bool:
        """Whether a step fits that has `growth` times the `work` of the row's, which has just been taken.

        The work is the number of cells at degree 3 that would take as much.
        """
        taken = self._watch.taken()
        need = self._need(taken, growth, work)
        row["memory"] = {
            "resident": global_sum(self._comm, taken.resident),
            "reserved": global_sum(self._comm, taken.reserved),
            "next_share": need.share,
        }
        if need.share > 1:
            sizes = f"{_gigabytes(need.total)} of memory, and {need.limit} {_gigabytes(need.allowed)}"
            note_lack_of_memory(row, f"The next step would need about {sizes}.")
        return need.share <= 1

    def would_allow(self, growth: float, work: float) -> bool:
        """The same, without a note."""
        return self._need(self._watch.taken(), growth, work).share <= 1

    def allows_after_restart(self, row: Row, growth: float, work: float) -> bool:
        """The same for a row of an earlier run, which may have had other ranks and other limits."""
        totals = row.get("memory", {})
        each = Usage(*(totals.get(kind, 0) / self._comm.size for kind in Usage._fields))
        return self._need(each, growth, work).share <= 1

    def _need(self, taken: Usage, growth: float, work: float) -> Need:
        """A small step's memory is mostly tables, which do not grow. So it foretells little of a far larger one's."""
        at_most = 1 + MOST_BYTES_A_CELL * work * growth / max(global_sum(self._comm, taken.resident), 1)
        return self._watch.need(taken, min(growth, max(at_most, FORESEEN_GROWTH)))


def note_lack_of_memory(row: Row, warning: str) -> None:
    row["out_of_memory"] = True
    row["warnings"].append(warning)


def without_lack_of_memory(row: Row) -> Row:
    """The row of a step that a run has gone on from after all."""
    if not row.get("out_of_memory"):
        return row
    others = {key: value for key, value in row.items() if key != "out_of_memory"}
    return others | {"warnings": row["warnings"][:-1]}


def _gigabytes(size: float) -> str:
    return f"{size / GIGABYTE:.3g} GB"
