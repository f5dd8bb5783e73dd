"""Layers and sparing bisection on whole meshes. Each check runs on one rank and on three, of which two may be empty."""

import numpy as np
import pytest
from curved_domains import true_measure, tube_sector
from manufactured import distorted_box
from ranks import on_ranks

import hypercircle as hc
from hypercircle.mesh.bisection import alone, sparingly
from hypercircle.mesh.layers import layered
from hypercircle.mesh.lineage import Lineage
from hypercircle.mesh.refinement import by_plaza, refine_edges
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.mesh.transfer import transferred


def along_the_last_axis(domain, count):
    """Depths on the edge through the origin. They are one less in its far half."""
    corners = domain.geometry.corners
    is_on_edge = np.abs(corners[..., :2]).sum(axis=2) < 1e-12
    return is_on_edge * (count - (corners[..., 2:].sum(axis=2) > 0.4))


def outer_area(domain):
    """It would count the facets that do not meet a neighbour's."""
    return domain.topology.integrate(domain.geometry.areas * domain.topology.on_boundary).sum()


def measures_of_a_layered_box(dim, cells):
    base = distorted_box(dim, cells, halves=cells > 1)
    domain = layered(base, along_the_last_axis(base, 4))
    left = domain.topology.integrate(domain.geometry.volumes * (domain.cell_labels == 1))
    sides = [true_measure(domain, name) for name in ("xmin", "ymin", "ymax")]
    is_empty = base.topology.cells.owned == 0
    return [true_measure(domain), outer_area(domain) / (2 * dim), *sides], left, domain.layers.most, is_empty


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_keep_the_volume_the_boundary_and_the_groups(dim):
    measures, left, most, _ = measures_of_a_layered_box(dim, 2)
    assert measures == pytest.approx([1] * 5) and left == pytest.approx(0.5) and most == 4


@pytest.mark.parametrize(("dim", "cells"), [(2, 1), (3, 1), (3, 4)])
def test_layers_fit_across_ranks(dim, cells):
    results = on_ranks(3, measures_of_a_layered_box, dim, cells)
    assert all(measures == pytest.approx([1] * 5) for measures, *_ in results)
    assert any(is_empty for *_, is_empty in results) == (cells == 1)


def sorted_centroids():
    base = distorted_box(3, 4)
    domain = layered(base, along_the_last_axis(base, 3))
    own = domain.geometry.centroids[: domain.topology.cells.owned]
    return np.unique(np.vstack(domain.comm.allgather(own)).round(12), axis=0)


def test_the_layered_mesh_is_the_same_on_any_number_of_ranks():
    assert on_ranks(3, sorted_centroids)[0] == pytest.approx(sorted_centroids())


def layered_tube():
    base = tube_sector((2, 4, 2))
    corners = base.geometry.corners
    is_on_rim = (np.abs(np.hypot(corners[..., 0], corners[..., 1]) - 1) < 1e-9) & (corners[..., 2] == 0)
    domain = layered(base, 3 * is_on_rim)
    return (
        true_measure(domain),
        true_measure(domain, "xmin"),
        domain.comm.allreduce(domain.geometry.aspect_ratios.max(), max),
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_layers_follow_a_curved_edge(ranks):
    volume, bore, flattest = layered_tube() if ranks == 1 else on_ranks(ranks, layered_tube)[0]
    assert [volume, bore] == pytest.approx([3 * np.pi / 4, np.pi / 2], rel=1e-8) and flattest > 40


def with_a_kink(domain):
    """A cubic, plus a function that is linear only on each cell of a mesh with two layers at the last axis."""
    x = cell_simplices(domain, np.arange(len(domain.cell_labels))).at(lagrange(3, 3).nodes)
    return (x[..., 0] ** 3 - x[..., 1] * x[..., 2] + np.maximum(x[..., :2].max(axis=2) - 0.09, 0))[..., None]


def miss_of_a_transfer(cells):
    """Kuhn's cells have the kinks of max(x, y) in their faces."""
    base = hc.box((0, 0, 0), (1, 1, 1), (1, 1, cells))
    is_on_edge = np.abs(base.geometry.corners[..., :2]).sum(axis=2) == 0
    before, after = layered(base, 2 * is_on_edge), layered(base, 5 * is_on_edge)
    moved = transferred(before, with_a_kink(before), after.layers.lineage)
    on_base = transferred(before, with_a_kink(before), Lineage.itself(base))
    return max(np.abs(moved - with_a_kink(after)).max(initial=0), np.abs(on_base - with_a_kink(base)).max(initial=0))


def test_a_transfer_finds_the_slice_that_holds_each_node():
    assert miss_of_a_transfer(2) < 1e-12


@pytest.mark.parametrize("cells", [1, 6])
def test_a_transfer_finds_the_slices_of_other_ranks(cells):
    assert max(on_ranks(3, miss_of_a_transfer, cells)) < 1e-12


def towards_a_point(dim, cells, splitter, rounds):
    domain = distorted_box(dim, cells)
    for _ in range(rounds):
        geometry = domain.geometry
        is_near = np.linalg.norm(geometry.centroids - 0.37, axis=1) < 0.7 * geometry.diameters
        edges = np.broadcast_to(is_near[:, None], geometry.edge_lengths.shape)[: domain.topology.cells.owned]
        domain, _ = refine_edges(domain, edges, np.zeros((len(is_near), dim + 1, 1)), splitter=splitter)
    return domain


@pytest.mark.parametrize("dim", [2, 3])
def test_sparing_bisection_makes_fewer_cells_than_plazas_and_they_keep_their_shape(dim):
    sparing, plazas = (towards_a_point(dim, 3, splitter, rounds=9) for splitter in (sparingly, by_plaza))
    assert len(sparing.cell_labels) < len(plazas.cell_labels)
    assert sparing.geometry.diameters.min() < 2.0**-9
    assert sparing.geometry.aspect_ratios.max() < 2.5 * plazas.geometry.aspect_ratios.max()


def measures_of_a_bisected_box(cells, keeps_shape):
    domain = towards_a_point(3, cells, sparingly if keeps_shape else alone, rounds=2)
    return [
        true_measure(domain),
        outer_area(domain) / 6,
        true_measure(domain, "zmin"),
    ], domain.topology.cells.index_map.size_global


@pytest.mark.parametrize(("cells", "keeps_shape"), [(1, True), (4, True), (4, False)])
def test_bisection_fits_across_ranks_and_does_not_depend_on_them(cells, keeps_shape):
    measures, count = on_ranks(3, measures_of_a_bisected_box, cells, keeps_shape)[0]
    assert measures == pytest.approx([1] * 3)
    assert count == measures_of_a_bisected_box(cells, keeps_shape)[1]
