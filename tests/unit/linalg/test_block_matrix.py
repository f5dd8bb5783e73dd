"""The matrix of blocks, against a dense one that NumPy sums from the same cells."""

import numpy as np
import pytest
from ranks import on_ranks

import hypercircle as hc
from hypercircle.fem.dofmap import DofMap
from hypercircle.linalg.block_matrix import BlockMatrix
from hypercircle.linalg.ordering import Ordering
from hypercircle.mesh.simplices import lagrange


def check_products(cells, components):
    domain = hc.box((0, 0), (1, 1), cells)
    comm, owned, random = domain.comm, domain.topology.cells.owned, np.random.default_rng(domain.comm.rank)
    dofmap, size = DofMap(domain.topology, lagrange(2, 2).nodes), 6 * components
    ordering, roots = Ordering(dofmap, 1, owned), random.normal(size=(owned, size + 1, size + 1))
    matrices, frames = roots @ roots.swapaxes(1, 2), random.normal(size=(owned, 6, components, components))
    matrix = BlockMatrix(ordering, components)
    matrix.add(np.arange(owned), np.zeros((owned, 6)), frames, matrices)
    matrix.assemble()
    scales = 1 + np.cos(np.arange(dofmap.global_count * components)) / 2
    matrix.scale(scales.reshape(-1, components)[ordering.numbers])

    picks = np.eye(dofmap.global_count)[ordering.numbers[ordering.of_cell]]
    changes = np.einsum("caij,can->cainj", frames, picks).reshape(owned, size, len(scales)) * scales
    dense = comm.allreduce((changes.swapaxes(1, 2) @ matrices[:, :size, :size] @ changes).sum(axis=0))
    vector = np.sin(np.arange(len(scales)))
    for operator in (matrix.as_shell(), matrix.as_petsc(one_triangle=False), matrix.as_petsc(one_triangle=True)):
        x, y = operator.createVecs()
        mine = slice(*x.getOwnershipRange())
        x.array[:] = vector[mine]
        operator.mult(x, y)
        assert np.allclose(y.array, (dense @ vector)[mine])
        operator.destroy()

    matrix.prepare_sweeps()
    iterate, residual = (rows[ordering.ghosts :].ravel() for rows in matrix.sweep_down(matrix.local(x)))
    assert np.allclose(residual, (vector - dense @ np.concatenate(comm.allgather(iterate)))[mine])
    return owned


@pytest.mark.parametrize("components", [1, 2, 3])
def test_products_and_residuals_are_those_of_the_dense_matrix(components):
    check_products(3, components)


def cells_of_checked_meshes():
    return [check_products(cells, 2) for cells in (1, 4)]


def test_products_and_residuals_are_right_on_three_ranks_of_which_one_is_empty():
    assert 0 in [cells[0] for cells in on_ranks(3, cells_of_checked_meshes)]
