import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_fresh_ranks
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hypercircle.mesh import distribution, spanning_forest
from hypercircle.mesh.box import box
from hypercircle.runtime import parallel
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.workers import worker_environment

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def communicate():
    comm = MPI.COMM_WORLD
    rank = comm.rank
    # Rank 1 holds nothing.
    own = np.array([[0, 1, 2], [], [3, 4]][rank], dtype=np.int64)
    rows = np.column_stack([own, 10 * own]).astype(float)
    try:
        with parallel.together(comm):
            if rank > 0:
                raise InputError(f"rank {rank}")
    except InputError as error:
        failure = str(error)
    arrived, senders = parallel.deliver(comm, own % 2, rows)
    return {
        "failure": failure,
        "first": (parallel.first_of(comm, rank or None), parallel.first_of(comm, None)),
        "root": parallel.on_root(comm, lambda: rank + 5),
        "reduced": (parallel.global_sum(comm, rows.sum(axis=0)).tolist(), parallel.global_max(comm, own)),
        "anywhere": (parallel.anywhere(comm, own > 3), parallel.anywhere(comm, own > 4)),
        "union": parallel.global_union(comm, own // 2 * 3).tolist(),
        "block": parallel.block_of(comm, 2),
        "arrived": (arrived[:, 1].tolist(), senders.tolist()),
        "fetched": parallel.fetch(comm, rows, np.array([[4, 0, 4], [3, 1], []][rank], dtype=np.int64))[:, 1].tolist(),
    }


def test_communication_with_an_empty_rank():
    found = on_fresh_ranks(3, communicate)
    for each in found:
        assert (each["failure"], each["first"], each["root"]) == ("rank 1", (1, None), 5)
        assert (each["reduced"], each["anywhere"]) == (([10, 100], 4), (True, False))
        assert each["union"] == [0, 3, 6]
    assert [each["block"] for each in found] == [(0, 0), (0, 1), (1, 2)]
    assert [each["arrived"] for each in found] == [([0, 20, 40], [0, 0, 2]), ([10, 30], [0, 2]), ([], [])]
    assert [each["fetched"] for each in found] == [[40, 0, 40], [30, 10], []]


def exchange_at_random(comm):
    """Rounds in quick succession, so that some ranks run ahead. Every rank can draw what the others hold."""
    for seed in range(100):
        random = np.random.default_rng(seed)
        starts = np.cumsum([0, *random.choice([0, 1, 7, 40], comm.size - 1), 1])
        rows = random.random((starts[-1], seed % 3))
        indices = [random.integers(len(rows), size=random.integers(6)) for _ in range(comm.size)][comm.rank]
        fetched = parallel.fetch(comm, rows[starts[comm.rank] : starts[comm.rank + 1]], indices)
        assert np.array_equal(fetched, rows[indices])


def span_random_graphs(comm):
    """Five ranks in groups of two make three levels."""
    spanning_forest.RANKS_A_GROUP = 2
    for seed in range(20):
        random = np.random.default_rng(seed)
        holders = np.sort(random.choice(random.permutation(comm.size)[1:], 30))
        links = np.column_stack([random.integers(30, size=(2 * seed, 2)), random.integers(4, size=2 * seed)])
        count, parts = connected_components(coo_array((np.ones(len(links)), links.T[:2]), (30, 30)), directed=False)
        excess = random.random(30)
        excess -= (np.bincount(parts, excess) / np.bincount(parts))[parts]
        own, own_links = holders == comm.rank, links[holders[links[:, 0]] == comm.rank]
        trees = spanning_forest._DistributedTrees(comm, own.sum(), own_links, span=2)
        assert (trees.part_count, trees.part.tolist()) == (count, parts[own].tolist())
        flows = trees.drain(excess[own, None])[:, 0]
        carried = np.bincount(own_links[:, 0], flows, 30) - np.bincount(own_links[:, 1], flows, 30)
        assert parallel.global_sum(comm, carried) == pytest.approx(excess, abs=1e-12)


def rebalance_strips(comm):
    """Strips of a square, of which the first is too wide. Its surplus must pass through the others."""
    mesh = box((0, 0), (1, 1), 100, comm=MPI.COMM_SELF).mesh
    cells = mesh.geometry.dofmaps[0].astype(np.int64)
    x = mesh.geometry.x[cells, 0].mean(axis=1)

    def owners_after(*cuts):
        return distribution._nearby_owners(comm, cells[np.searchsorted(cuts, x) == comm.rank])

    owners = owners_after(0.24, 0.42, 0.6, 0.8)
    loads = parallel.global_sum(comm, np.bincount(owners, minlength=5))
    assert loads == pytest.approx(4000, abs=20)
    # The first two borders must shift by four and by two columns of 200 cells.
    assert parallel.global_sum(comm, np.sum(owners != comm.rank)) == pytest.approx(1200, abs=40)
    assert (owners_after(0.2, 0.4, 0.6, 0.8) == comm.rank).all()
    # Far from even, or with an empty rank, a fresh partition is due.
    assert owners_after(0.6, 0.7, 0.8, 0.9) is None and owners_after(0.25, 0.5, 0.5, 0.75) is None


def check_all():
    checks = exchange_at_random, span_random_graphs, rebalance_strips
    return len([check(MPI.COMM_WORLD) for check in checks])


def test_fetching_spanning_and_rebalancing_on_five_ranks():
    assert on_fresh_ranks(5, check_all) == [3] * 5


def ask_a_child():
    code = "from mpi4py import MPI; print(MPI.Is_initialized()); MPI.Init(); print(MPI.COMM_WORLD.size); MPI.Finalize()"
    return subprocess.check_output([sys.executable, "-c", code], env=worker_environment(), text=True).split()


def test_the_child_of_a_rank_is_no_rank():
    assert on_fresh_ranks(2, ask_a_child) == [["False", "1"]] * 2
