"""The search for the nearest piece of a surface that the ranks share."""

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_ranks

from hypercircle.auditing.nearest import nearest_labels

PIECES = 40


def wrong_labels(dim):
    """The pieces cover the x axis, one unit each. The last rank has none, and the first has no points."""
    comm = MPI.COMM_WORLD
    labels = np.array_split(np.arange(PIECES), max(comm.size - 1, 1))[comm.rank : comm.rank + 1]
    labels = np.concatenate([np.zeros(0, dtype=int), *labels])
    shape = np.array([[0, 0, 0], [1, 0, 0], [0.5, 0, 1e-3]])[:dim, :dim]
    pieces = shape + labels[:, None, None] * np.eye(dim)[0]
    random = np.random.default_rng(comm.rank)
    points = np.zeros((200 * (comm.rank > 0 or comm.size == 1), dim))
    points[:, 0] = random.uniform(-3, PIECES + 3, len(points))
    points[:, 1] = 10 ** random.uniform(-4, 1, len(points))
    found = nearest_labels(comm, pieces, labels, points, extent=PIECES)
    return int((found != np.floor(points[:, 0]).clip(0, PIECES - 1)).sum())


@pytest.mark.parametrize("dim", [2, 3])
def test_each_point_finds_its_piece_however_far_that_is(dim):
    assert wrong_labels(dim) == 0


@pytest.mark.parametrize("dim", [2, 3])
def test_the_pieces_are_found_on_other_ranks(dim):
    assert on_ranks(3, wrong_labels, dim) == [0, 0, 0]
