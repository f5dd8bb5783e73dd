import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from curved_domains import (
    annulus_sector,
    cylindrical,
    mapped_box,
    mapped_listing,
    shell_sector,
    true_measure,
    tube_sector,
)
from mesh_files import everywhere
from mpi4py import MPI

from hypercircle import Domain, InputError
from hypercircle.mesh.box import box
from hypercircle.mesh.hashing import mesh_hash
from hypercircle.mesh.listing import to_domain
from hypercircle.mesh.quality import measure_quality
from hypercircle.mesh.refinement import refine_domain
from hypercircle.mesh.simplex import Lagrange
from hypercircle.mesh.simplices import cell_simplices, facet_simplices

COMM = MPI.COMM_WORLD
RANKS = [1, pytest.param(3, marks=[pytest.mark.mpi, pytest.mark.slow])]


def all_cells(domain, degree=None):
    return cell_simplices(domain, np.arange(len(domain.cell_labels)), degree)


def refine(domain, marked=None, **options):
    marked = np.ones(len(domain.cell_labels), dtype=bool) if marked is None else marked
    return refine_domain(domain, marked[: domain.topology.cells.owned], np.zeros((len(marked), 1, 0)), **options)[0]


def on_side(domain, label):
    """Points of the master maps of the facets with that label."""
    facets = facet_simplices(domain, *np.nonzero(domain.facet_labels == label))
    return facets.at(Lagrange(domain.dim - 1, 5).nodes).reshape(-1, domain.dim)


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def widest_gap(domain):
    """Between the two cells of a facet, at a point that tells its corners apart."""
    topology, dim = domain.topology, domain.dim
    gaps = []
    for side in range(dim + 1):
        weights = np.insert(
            np.array([0.2, 0.8] if dim == 2 else [0.2, 0.3, 0.5])[topology.corner_order[:, side]], side, 0, 1
        )
        cells = all_cells(domain)
        places = np.einsum("cv,cvi->ci", weights, cells.corners)
        if cells.offsets is not None:
            places += np.einsum("cn,cni->ci", Lagrange(dim, cells.degree).values(weights), cells.offsets)
        gaps.append(places)
    places = np.stack(gaps, axis=1)
    means = topology.facets.sum_over_cells(places)[topology.facets.of_cell] / 2
    return largest((means - places)[~topology.on_boundary])


def least_jacobian(domain):
    """Over the chord cell's, for all degrees."""
    points, least = Lagrange(domain.dim, 7).nodes, 1
    for degree in (2, 3, None):
        ratios = np.linalg.det(all_cells(domain, degree).tangents(points)) / domain.geometry.determinants[:, None]
        least = min(least, ratios.min(initial=1))
    return COMM.allreduce(least, MPI.MIN)


def curved_count(domain):
    return COMM.allreduce(int(np.sum(domain.curved.cells < domain.topology.cells.owned)))


def adapt_round_parts():
    found = []
    for domain in (annulus_sector((1, 3)), tube_sector(), shell_sector()):
        before = true_measure(domain)
        for _ in range(4):
            distances = np.linalg.norm(domain.geometry.centroids - (1, 0.3, 0.2)[: domain.dim], axis=1)
            everyone = np.concatenate(COMM.allgather(distances))
            domain = refine(domain, distances <= np.quantile(everyone, 0.5 if domain.dim == 2 else 0.1))
        axes = 3 if len(found) == 2 else 2
        off_round = max(largest(np.linalg.norm(on_side(domain, r)[:, :axes], axis=1) - r) for r in (1, 2))
        off_plane = largest(on_side(domain, 3)[:, 1])
        found.append((before, true_measure(domain), off_round, off_plane, widest_gap(domain), least_jacobian(domain)))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("ranks", RANKS)
def test_refinement_follows_the_true_shape(ranks):
    volumes = 3 * np.pi / 4, 3 * np.pi / 4, 7 / 3 * np.pi / 2 * np.sqrt(0.5)
    for volume, found in zip(volumes, everywhere(ranks, adapt_round_parts), strict=True):
        before, after, off_round, off_plane, gap, jacobian = found
        assert before == pytest.approx(volume, rel=1e-7)
        assert after == pytest.approx(before, rel=1e-10)
        assert off_round < 1e-6
        assert off_plane == 0
        assert gap < 1e-14
        assert jacobian > 0.05


def test_only_a_layer_stays_curved_and_its_interpolants_converge_at_full_order():
    domain, errors = annulus_sector(region_of=lambda centroids: 1 + (centroids[:, 0] > 1.5)), []
    points = Lagrange(2, 5).nodes
    for level in range(1, 4):
        domain = refine(domain)
        assert curved_count(domain) == 4 * 4 * 2**level
        errors.append([largest(all_cells(domain, q).at(points) - all_cells(domain).at(points)) for q in (1, 2, 3)])
    assert np.log2(np.divide(*errors[-2:])) == pytest.approx([2, 3, 4], abs=0.15)
    inner = cell_simplices(domain, np.flatnonzero(domain.cell_labels == 1))
    assert np.linalg.norm(inner.at(points), axis=2).max() == pytest.approx(1.5, abs=1e-7)


def test_cells_on_plane_faces_become_straight():
    domain = refine(refine(tube_sector()))
    radii = np.linalg.norm(domain.geometry.corners[domain.curved.cells, :, :2], axis=2)
    assert np.all(np.sum(np.abs(np.abs(radii - 1.5) - 0.5) < 1e-6, axis=1) >= 2)


def test_a_round_patch_on_a_plane_face_stays_round():
    domain = tube_sector((2, 3, 1))
    inner = np.linalg.norm(domain.geometry.corners[..., :2], axis=2).max(axis=1) < 1.6
    domain.facet_labels[(domain.facet_labels == 5) & ~inner[:, None]] = 9
    assert true_measure(refine(domain), "zmin") == pytest.approx(np.pi / 4 * 1.25, rel=1e-7)


@pytest.mark.parametrize("make", [annulus_sector, tube_sector])
def test_a_thin_wall_never_inverts(make):
    domain = make((1, 2, 1)[: 2 if make is annulus_sector else 3], radii=(1, 1.03))
    for _ in range(2):
        domain = refine(domain, np.arange(len(domain.cell_labels)) % 5 == 0)
        assert least_jacobian(domain) > 0
        # With an inverted cell, the volumes would add up to more.
        assert true_measure(domain) == pytest.approx(np.pi / 4 * (1.03**2 - 1), rel=1e-5)
        assert widest_gap(domain) < 1e-14


def test_cells_that_would_invert_are_split_further():
    """The midpoint of a thin arch's diagonal lies above the chord of its top."""
    domain = mapped_box(lambda at: at + at[..., :1] * (1 - at[..., :1]) * (0, 0.5), (0, 0), (1, 0.05), 1)
    for cell in range(2):
        refined = refine(domain, np.arange(2) == cell)
        assert least_jacobian(refined) > 0
        assert true_measure(refined) == pytest.approx(0.05)


@pytest.mark.parametrize("degree", [0, 2, 3])
def test_fields_of_any_degree_are_restricted(degree):
    def field(domain):
        return ((Lagrange(3, degree).nodes @ domain.geometry.corners) @ [[1, 2], [-3, 1], [2, 0.5]]) ** degree

    domain = box((0, 0, 0), (1, 2, 1), 2)
    refined, carried = refine_domain(domain, np.arange(48) % 7 == 0, field(domain))
    assert carried == pytest.approx(field(refined), abs=1e-11)


def test_kept_maps_are_the_parents():
    domain, nodes = annulus_sector(degree=2), Lagrange(2, 2).nodes
    refined, places = refine_domain(domain, np.arange(16) < 5, all_cells(domain).at(nodes), keep_maps=True)
    assert places == pytest.approx(all_cells(refined).at(nodes), abs=1e-14)


def error_of_carried_positions(domain):
    """In the second of two refinements, and how far straightening shifts the nodes there."""
    nodes = Lagrange(domain.dim, 3).nodes
    domain = refine(domain)
    marked = np.ones(domain.topology.cells.owned, dtype=bool)
    refined, carried = refine_domain(domain, marked, all_cells(domain).at(nodes))
    kept = refine(domain, keep_maps=True)
    places = all_cells(refined).at(nodes)
    return largest(carried - places), largest(all_cells(kept).at(nodes) - places)


@pytest.mark.parametrize("make", [annulus_sector, tube_sector])
def test_fields_follow_the_nodes_that_straightening_shifts(make):
    error, shift = error_of_carried_positions(make(degree=3))
    assert shift > 1e-4
    assert error < shift / 8


def outer_ring():
    listing = mapped_listing(cylindrical, (1, 0), (2, 1), (2, 3), region_of=lambda at: 1 + (at[:, 0] > 1.5))
    listing.curved, listing.shapes.nodes = True, np.pad(listing.shapes.nodes, ((0, 0), (0, 0), (0, 1)))
    with warnings.catch_warnings(action="error"):
        domain = to_domain(COMM, listing, 2, "The ring")
    sheared = mapped_box(lambda points: points @ [[1, 0.3], [0.1, 2]], (0, 0), (1, 1), 2)
    return true_measure(domain), true_measure(domain.straightened()), sheared.curved


@pytest.mark.parametrize("ranks", RANKS)
def test_a_listing_keeps_the_curves_of_its_chosen_regions_and_no_affine_maps(ranks):
    assert everywhere(ranks, outer_ring) == (pytest.approx(0.875), pytest.approx(0.875 * 3 * np.sin(1 / 3)), None)


def dolfinx_mesh(mapping, dim, degree, variant):
    plain = box((1, 0, 0)[:dim], (2, 1, 1)[:dim], (2, 3, 2)[:dim], MPI.COMM_SELF).mesh
    element = basix.ufl.element("P", plain.basix_cell(), degree, lagrange_variant=variant, shape=(dim,))
    nodes = np.column_stack([1 - element.basix_element.points.sum(axis=1), element.basix_element.points])
    places = (nodes @ plain.geometry.x[plain.geometry.dofmaps[0]][..., :dim]).reshape(-1, dim)
    _, first, cells = np.unique(places.round(9), axis=0, return_index=True, return_inverse=True)
    own = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        COMM, cells.reshape(-1, len(nodes))[own], ufl.Mesh(element), mapping(places[first])[own]
    )


def bent(points):
    """A cubic map that keeps volumes."""
    return points + np.eye(points.shape[1])[0] * points[:, 1:2] ** 3 / 2


def from_dolfinx():
    found = []
    for dim, degree, variant in [(2, 3, "gll_warped"), (3, 3, "equispaced"), (3, 4, "gll_isaac")]:
        domain = Domain(dolfinx_mesh(bent, dim, degree, basix.LagrangeVariant[variant]))
        points = Lagrange(dim, 5).nodes
        places, corners = all_cells(domain).at(points), domain.geometry.corners.copy()
        for array in (places, corners):
            array[..., 0] -= array[..., 1] ** 3 / 2
        found.append(largest(places - points @ corners))
    return found


@pytest.mark.parametrize("ranks", RANKS)
def test_a_dolfinx_mesh_of_any_degree_keeps_its_maps(ranks):
    assert max(everywhere(ranks, from_dolfinx)) < 1e-13


def test_an_inverted_curved_cell_is_refused_with_its_place():
    def dented(points):
        return points + (0, 0.2) * np.isclose(points, (1.25, 0)).all(axis=1, keepdims=True)

    with pytest.raises(InputError, match=r"inverted in a curved cell near \(1.16.*finer"):
        Domain(dolfinx_mesh(dented, 2, 2, basix.LagrangeVariant.equispaced))


def test_the_hash_tells_shapes_with_the_same_vertices_apart():
    def arch(height):
        return mapped_box(lambda at: at + height * at[..., ::-1] * (1 - at[..., ::-1]) * (0, 1), (0, 0), (1, 1), 1)

    hashes = [mesh_hash(each) for each in (arch(0.1), arch(0.1001), arch(-0.1), arch(0.1).straightened())]
    assert len(set(hashes)) == 4
    assert hashes[-1] == mesh_hash(box((0, 0), (1, 1), 1))


def test_the_quality_has_the_true_measures():
    quality = measure_quality(tube_sector(angle=2))
    areas = {group.name: extent.measure for group, extent in quality.boundaries.items()}
    assert areas == pytest.approx({"xmin": 2, "xmax": 4, "ymin": 1, "ymax": 1, "zmin": 3, "zmax": 3})
    assert (quality.cells.measure, quality.cells.upper[1]) == (pytest.approx(3), pytest.approx(2, abs=2e-3))
