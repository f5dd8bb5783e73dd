"""The numbering of nodes, against their coordinates."""

import numpy as np
import pytest
from ranks import on_ranks

import hypercircle as hc
from hypercircle.fem.dofmap import DofMap
from hypercircle.mesh.simplices import lagrange


def check_numbering(dim, cells, degree):
    domain, nodes = hc.box([0] * dim, [1] * dim, cells), lagrange(dim, degree).nodes
    dofmap, comm, owned = DofMap(domain.topology, nodes), domain.comm, domain.topology.cells.owned
    places = (nodes @ domain.geometry.corners @ [1, np.pi, np.e][:dim]).round(9)
    everywhere = np.concatenate(comm.allgather(places[:owned].ravel()))
    numbers = np.zeros(dofmap.count)
    numbers[dofmap.owned] = (comm.exscan(len(dofmap.owned)) or 0) + np.arange(len(dofmap.owned))
    numbers = np.concatenate(comm.allgather(dofmap.share(numbers)[dofmap.of_cell[:owned]].ravel()))
    distinct, counts = np.unique(everywhere, return_counts=True)
    assert len(distinct) == dofmap.global_count == len(set(zip(everywhere, numbers, strict=True)))
    assert np.array_equal(np.unique(numbers), np.arange(len(distinct)))
    sums = dofmap.sum_over_cells(np.ones((owned, len(nodes), 1)))
    assert np.array_equal(sums[dofmap.of_cell, 0], counts[np.searchsorted(distinct, places)])
    return owned


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("dim", [2, 3])
def test_each_place_has_one_number(dim, degree):
    check_numbering(dim, 2, degree)


def cells_of_numbered_meshes():
    return [check_numbering(*case) for case in ((2, 1, 3), (2, 4, 4), (3, 2, 5))]


def test_each_place_has_one_number_on_three_ranks_of_which_one_is_empty():
    assert 0 in [cells[0] for cells in on_ranks(3, cells_of_numbered_meshes)]
