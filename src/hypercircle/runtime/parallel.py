"""Communication that DOLFINx does not offer. Every function is collective."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")


def first_of(comm: MPI.Intracomm, value: T | None) -> T | None:
    """The value of the lowest rank that has one."""
    source = comm.allreduce(comm.size if value is None else comm.rank, MPI.MIN)
    return None if source == comm.size else comm.bcast(value, root=source)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks what any rank raises in the block, which must hold no collective call."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    source = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if source < comm.size:
        shared = comm.bcast(failure, root=source)
        raise failure if failure is not None and source == comm.rank else shared


def all_arrive(comm: MPI.Intracomm, patience: float) -> bool:
    """Whether all ranks get here within so many seconds, after a failure that may have been this rank's alone.

    The communicator must serve nothing else, and nothing more if the answer is no.
    """
    for _ in range(2):  # a latecomer passes the first barrier even though another rank has given up at it
        everyone, deadline = comm.Ibarrier(), time.monotonic() + patience
        while not everyone.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
    return True


def on_root(comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its result or its exception."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result, root=0)


def root_first(comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and then on the others. Each gets its own result, or any rank's exception."""
    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if is_my_turn:
                result = task()
    return result


def global_sum(comm: MPI.Intracomm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over the ranks, as floats."""
    reduced = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, reduced, op)
    return reduced if reduced.ndim else float(reduced)


def global_max(comm: MPI.Intracomm, values: np.ndarray) -> float:
    """The largest of all ranks' non-negative values, or zero if there are none."""
    return global_sum(comm, np.max(values, initial=0.0), MPI.MAX)


def anywhere(comm: MPI.Intracomm, flags: Any) -> bool:
    """Whether any entry is true on any rank."""
    return global_sum(comm, np.any(flags)) > 0


def block_of(comm: MPI.Intracomm, count: int) -> tuple[int, int]:
    """The start and the end of this rank's share of `count` rows. It needs no communication."""
    return count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size


def sum_before(comm: MPI.Intracomm, count: int) -> int:
    """The sum of the lower ranks' counts."""
    return comm.exscan(int(count)) or 0


def global_union(comm: MPI.Intracomm, values: np.ndarray) -> np.ndarray:
    """The distinct values of all ranks, in order. For few distinct values, such as labels."""
    return comm.allreduce(np.unique(values), np.union1d)


class Route:
    """The way of row k to the rank `destinations[k]`, and back. Only ranks that exchange rows talk to each other.

    Rows arrive in the order of their senders, `senders` names the sender of each, and `blocks` has a slice for each
    sender. The communicator must outlive the route.
    """

    def __init__(self, comm: MPI.Intracomm, destinations: np.ndarray) -> None:
        self._channel = _Channel.of(comm)
        self._order = np.argsort(destinations, kind="stable")
        ordered = np.asarray(destinations, dtype=np.int64)[self._order]
        starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        counts = dict(zip(ordered[starts].tolist(), np.diff(starts, append=len(ordered)).tolist(), strict=True))
        arrivals = self._channel.announce(counts)
        self._outgoing, self._incoming = _slices(counts), _slices(arrivals)
        self.senders = np.repeat(np.array(list(arrivals), dtype=np.int64), list(arrivals.values()))
        self.blocks = list(self._incoming.values())

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive here."""
        return self._channel.exchange(rows.take(self._order, axis=0), self._outgoing, self._incoming)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that arrived. Return the answers to this rank's rows, in their order."""
        return self._channel.exchange(rows, self._incoming, self._outgoing).take(self._places, axis=0)

    @cached_property
    def _places(self) -> np.ndarray:
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places))
        return places


def _slices(counts: dict[int, int]) -> dict[int, slice]:
    ends = accumulate(counts.values())
    return {rank: slice(end - count, end) for (rank, count), end in zip(counts.items(), ends, strict=True)}


class _Channel:
    """A duplicate of a communicator, on which our messages cannot meet those of its owner."""

    _ROWS_TAG = 2

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self._round = comm.Dup(), 0

    @staticmethod
    @cache
    def _key() -> int:
        return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.comm.Free())

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Any:
        if comm.Get_attr(cls._key()) is None:
            comm.Set_attr(cls._key(), cls(comm))
        return comm.Get_attr(cls._key())

    def announce(self, outgoing: dict[int, int]) -> dict[int, int]:
        """Tell some ranks a count each, and learn who told this rank which.

        The non-blocking consensus of Hoefler, Siebert and Lumsdaine (2010). MPI_Dist_graph_create would do the same,
        but can deadlock in Open MPI 5.0.
        """
        # A rank may be one round ahead of another, and no more.
        comm, tag = self.comm, self._round % 2
        self._round += 1
        counts = np.array(list(outgoing.values()), dtype=np.int64)
        sends = [comm.Issend(counts[k : k + 1], rank, tag) for k, rank in enumerate(outgoing)]
        incoming, count, status, barrier = {}, np.empty(1, dtype=np.int64), MPI.Status(), None
        while barrier is None or not barrier.Test():
            if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
                comm.Recv(count, status.source, tag)
                incoming[status.source] = int(count[0])
            elif barrier is None and MPI.Request.Testall(sends):
                barrier = comm.Ibarrier()
            else:
                os.sched_yield()
        return dict(sorted(incoming.items()))

    def exchange(self, rows: np.ndarray, outgoing: dict[int, slice], incoming: dict[int, slice]) -> np.ndarray:
        """Send a slice of the rows to each of some ranks, and receive likewise."""
        rows, count = np.ascontiguousarray(rows), max((block.stop for block in incoming.values()), default=0)
        arrived = np.empty((count, *rows.shape[1:]), dtype=rows.dtype)
        requests = [self.comm.Irecv(arrived[block], rank, self._ROWS_TAG) for rank, block in incoming.items()]
        requests += [self.comm.Isend(rows[block], rank, self._ROWS_TAG) for rank, block in outgoing.items()]
        MPI.Request.Waitall(requests)
        return arrived


def deliver(comm: MPI.Intracomm, destinations: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Send each row to its rank. Return the rows that arrive and their senders, in the senders' order."""
    route = Route(comm, destinations)
    return route.send(rows), route.senders


def holders_of(comm: MPI.Intracomm, count: int, indices: np.ndarray) -> np.ndarray:
    """The rank of each index into an array that the ranks hold in consecutive blocks, this one `count` rows.

    No rank learns all the blocks. Each keeps the directory of an equal share of the indices: the assumed partition of
    Baker, Falgout and Yang (2006).
    """
    first, share = sum_before(comm, count), int(global_sum(comm, count)) // comm.size + 1
    keepers = np.arange(first // share, (first + count - 1) // share + 1 if count else 0)
    directory = np.column_stack(deliver(comm, keepers, np.full(len(keepers), first)))
    askers = Route(comm, np.unique(indices // share)).senders
    starts, ranks = deliver(comm, np.repeat(askers, len(directory)), np.tile(directory, (len(askers), 1)))[0].T
    return ranks[np.searchsorted(starts, indices, side="right") - 1]


class Lookup:
    """Fetches the same rows of several arrays, which the ranks hold in consecutive blocks, this one of `count` rows."""

    def __init__(self, comm: MPI.Intracomm, count: int, indices: np.ndarray) -> None:
        first = sum_before(comm, count)
        is_own = (first <= indices) & (indices < first + count)
        self._own, self._foreign = np.where(is_own, indices - first, 0), np.flatnonzero(~is_own)
        wanted = indices[self._foreign].astype(np.int64)
        self._route = Route(comm, holders_of(comm, count, wanted))
        self._asked = self._route.send(wanted) - first

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        result = rows.take(self._own, axis=0) if len(rows) else np.empty((len(self._own), *rows.shape[1:]), rows.dtype)
        result[self._foreign] = self._route.reply(rows[self._asked])
        return result


def fetch(comm: MPI.Intracomm, rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Rows by global index, of an array that the ranks hold in consecutive blocks."""
    return rows[indices] if comm.size == 1 else Lookup(comm, len(rows), indices.astype(np.int64)).fetch(rows)


def locator(comm: MPI.Intracomm, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`fetch` from these rows, for indices of any shape."""
    return lambda indices: fetch(comm, rows, indices.ravel()).reshape(*indices.shape, *rows.shape[1:])
