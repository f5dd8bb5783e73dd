"""Schwarz's method and the networks on the cells, against dense matrices that NumPy sums from the same cells."""

import numpy as np
import pytest
from ranks import on_ranks

import hypercircle as hc
from hypercircle.fem.dofmap import DofMap
from hypercircle.linalg.block_matrix import BlockMatrix
from hypercircle.linalg.cell_graph import Network, NetworkSolver
from hypercircle.linalg.ordering import Ordering
from hypercircle.linalg.patch_smoother import PatchSmoother
from hypercircle.mesh.simplices import lagrange


def random_matrix(dofmap, components):
    """With a unit diagonal, and the same as a dense one in the distributed numbers."""
    owned, width = dofmap.topology.cells.owned, dofmap.of_cell.shape[1]
    size = width * components
    roots = np.random.default_rng(dofmap.comm.rank).normal(size=(owned, size, 2 * size))
    matrices = roots @ roots.swapaxes(1, 2)
    matrix = BlockMatrix(Ordering(dofmap, 1, owned), components)
    frames = np.broadcast_to(np.eye(components), (owned, width, components, components))
    matrix.add(np.arange(owned), np.zeros((owned, width)), frames, matrices)
    matrix.assemble()
    matrix.scale(np.einsum("gii->gi", matrix.diagonal) ** -0.5)

    rows = unknowns_of(matrix.ordering.numbers[matrix.ordering.of_cell], components).reshape(owned, size)
    dense = np.zeros((dofmap.global_count * components,) * 2)
    np.add.at(dense, (rows[:, :, None], rows[:, None]), matrices)
    dense = dofmap.comm.allreduce(dense)
    return matrix, dense / np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))


def unknowns_of(numbers, components):
    return (numbers[..., None] * components + np.arange(components)).ravel()


def solved_in_turn(dense, rhs, patches):
    x = np.zeros(len(dense))
    for patch in patches:
        x[patch] += np.linalg.solve(dense[np.ix_(patch, patch)], (rhs - dense @ x)[patch])
    return x


def check_sweep(cells, components):
    """Each rank solves on the stars of its cells' vertices in turn. The ranks' results are averaged, or summed."""
    topology = hc.box((0, 0), (1, 1), cells).topology
    comm, dofmap = topology.comm, DofMap(topology, lagrange(2, 3).nodes)
    matrix, dense = random_matrix(dofmap, components)
    vertices, _, members = dofmap.stars(1)
    is_own = np.isin(vertices.of_cell, vertices.of_cell[: topology.cells.owned])
    groups = dofmap.of_cell[:, members][is_own]
    smoother = PatchSmoother.on(matrix, np.repeat(vertices.of_cell[is_own], groups.shape[1]), groups.ravel())

    rhs = np.sin(np.arange(len(dense)))
    numbers = np.zeros(smoother.overlap.count, dtype=int)
    has_row = smoother.overlap.places >= 0
    numbers[smoother.overlap.places[has_row]] = matrix.ordering.number_of_group[has_row]
    patches = [unknowns_of(numbers[rows], components) for rows in np.split(smoother.rows, smoother.starts[1:-1])]
    own = unknowns_of(matrix.ordering.numbers, components)
    own_rhs = rhs[own].reshape(-1, components)
    counts = np.bincount(own, minlength=len(dense))
    mean = comm.allreduce(solved_in_turn(dense, rhs, patches) * counts) / comm.allreduce(counts)
    assert smoother.sweep(own_rhs).ravel() == pytest.approx(mean[own], abs=1e-3)
    total = comm.allreduce(solved_in_turn(dense, rhs, patches + patches[-2::-1]))
    assert smoother.symmetric_sweep(own_rhs).ravel() == pytest.approx(total[own], abs=1e-3)
    assert len(smoother.offsets) == len(np.unique(vertices.of_cell[is_own]))
    return topology.cells.owned


@pytest.mark.parametrize("components", [1, 2, 3])
def test_a_sweep_solves_on_each_patch_in_turn(components):
    check_sweep(3, components)


def check_network(cells):
    """The left facets lead to ground, and the cells on the right are not active."""
    domain = hc.box((0, 0), (1, 1), cells)
    topology, x = domain.topology, domain.geometry.centroids[:, 0]
    is_active = x < 0.8
    is_left = domain.geometry.corners[..., 0].sum(axis=1, keepdims=True) == domain.geometry.corners[..., 0]
    sums = topology.facets.sum_over_cells(
        np.dstack([is_active[:, None] + 0 * is_left, is_left, 1 + x[:, None] + 0 * is_left])
    )
    network = Network(topology, ((sums[:, 0] == 2) | (sums[:, 1] > 0)) * sums[:, 2], 0.1 * x, is_active)
    solver = NetworkSolver(network, cycles=20)
    potentials = solver.potentials(np.sin(5 * x))
    solver.destroy()
    given_off = topology.outflows(network.flows(potentials[:, None]))[:, 0] + 0.1 * x * potentials
    assert given_off == pytest.approx(np.sin(5 * x) * is_active, abs=1e-8)
    return topology.cells.owned


def test_at_a_networks_potentials_each_cell_gives_off_its_source():
    check_network(6)


def cells_of_checked_meshes():
    return [(check_sweep(cells, 2), check_network(cells)) for cells in (3, 6)]


def test_sweeps_and_networks_are_right_on_three_ranks_of_which_one_is_empty():
    assert (0, 0) in [cells[0] for cells in on_ranks(3, cells_of_checked_meshes)]
