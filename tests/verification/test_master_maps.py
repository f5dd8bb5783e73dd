"""The first mesh of a geometry, against closed forms and OpenCASCADE's own integrals."""

import math

import numpy as np
import pytest
from cad_parts import OPENCASCADE, MasterMaps, volume_and_area, write_part
from mpi4py import MPI

from hypercircle.mesh.curved import moment_interpolation
from hypercircle.mesh.readers.reading import read_listing
from hypercircle.mesh.simplex import Lagrange

pytestmark = pytest.mark.slow

RING = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


def listing_of(folder, script, **options):
    (folder / "part.geo").write_text(script + "\n")
    return read_listing(MPI.COMM_SELF, folder / "part.geo", **options)[0]


def difference(dim, first, second):
    kind = "Volume" if dim == 3 else "Surface"
    return f"{OPENCASCADE}{first}; {second}; BooleanDifference{{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}}"


def from_sphere(x):
    return np.linalg.norm(x, axis=-1) - 1


def from_torus(x):
    return np.hypot(np.hypot(x[..., 0], x[..., 1]) - 3, x[..., 2]) - 1


def from_cone(x):
    return np.minimum(np.abs(x[..., 2]), np.abs(2 * np.hypot(x[..., 0], x[..., 1]) + x[..., 2] - 2) / 5**0.5)


def from_ellipsoid(x):
    return from_sphere(x / (2, 1, 1.5)) / np.linalg.norm(x / (4, 1, 2.25), axis=-1)


@pytest.mark.parametrize(
    ("script", "distance", "volume", "deviation"),
    [
        ("Disk(1) = {0, 0, 0, 1};", from_sphere, math.pi, 1e-10),
        ("Sphere(1) = {0, 0, 0, 1};", from_sphere, 4 / 3 * math.pi, 2e-7),
        ("Torus(1) = {0, 0, 0, 3, 1};", from_torus, 6 * math.pi**2, 1e-5),
        ("Cone(1) = {0, 0, 0, 0, 0, 2, 1, 0};", from_cone, 2 / 3 * math.pi, 1e-3),
        ("Sphere(1) = {0, 0, 0, 1}; Dilate{{0, 0, 0}, {2, 1, 1.5}}{Volume{1};}", from_ellipsoid, 4 * math.pi, 1e-4),
    ],
    ids=["disc", "ball", "torus", "cone", "spline"],
)
def test_the_maps_are_valid_continuous_and_as_close_as_they_say(tmp_path, script, distance, volume, deviation):
    maps = MasterMaps(listing_of(tmp_path, OPENCASCADE + script))
    places, deviations = maps.boundary()
    assert np.all(np.abs(distance(places)).max(axis=1) <= deviations + 1e-13)
    assert deviations.max() < deviation
    assert maps.volume() == pytest.approx(volume, rel=1e-7)
    assert maps.least_margin() > 0.14
    assert maps.largest_jump() < 1e-12
    assert len(maps.cells) < 1500


def test_the_cubic_interpolant_has_optimal_order_inside_the_cells(tmp_path):
    errors = []
    for size in (0.4, 0.2):
        maps = MasterMaps(listing_of(tmp_path, OPENCASCADE + "Sphere(1) = {0, 0, 0, 1};", size=size))
        cubic = Lagrange(3, 3).values(maps.basis.nodes) @ moment_interpolation(3, maps.degree, 3) @ maps.nodes
        misses = np.abs(cubic - maps.nodes).max(axis=(1, 2))
        errors.append(misses[misses > 1e-12].mean())
    assert math.log2(errors[0] / errors[1]) > 3.5


def test_a_script_of_the_built_in_kernel_may_mesh_itself_at_second_order(tmp_path):
    script = (
        RING + "Extrude {{0, 1, 0}, {0, 0, 0}, Pi / 2} {Surface{1};}\nMesh.ElementOrder = 2; Mesh.ScalingFactor = 2;"
    )
    maps = MasterMaps(listing_of(tmp_path, script + "Mesh 3;"))
    assert maps.volume() == pytest.approx(8 * 7 / 6 * math.pi, rel=1e-9)
    places = maps.boundary()[0]
    on_planes = np.abs(places).max(axis=1).min(axis=1) < 1e-3
    assert on_planes.any() and np.abs(places[on_planes]).max(axis=1).min(axis=1).max() < 1e-14


@pytest.mark.parametrize(
    ("script", "volume", "most_cells"),
    [
        (
            difference(3, "Box(1) = {0, 0, 0, 100, 100, 1}", "Cylinder(2) = {50, 50, 0, 0, 0, 1, 10}"),
            1e4 - 100 * math.pi,
            1000,
        ),
        (difference(3, *(f"Cylinder({k}) = {{0, 0, 0, 0, 0, 40, {51 - k}}}" for k in (1, 2))), 3960 * math.pi, 4000),
        (
            difference(2, "Disk(1) = {0, 0, 0, 1}", "Disk(2) = {0, 0, 0, 0.98}") + "\nMesh.MeshSizeMin = 1;",
            0.0396 * math.pi,
            400,
        ),
    ],
    ids=["plate", "tube", "ring"],
)
def test_thin_walls_get_the_cells_that_they_need(tmp_path, script, volume, most_cells):
    maps = MasterMaps(listing_of(tmp_path, script))
    assert maps.volume() == pytest.approx(volume, rel=1e-8)
    assert maps.least_margin() > 0.19 and len(maps.cells) < most_cells


def test_a_cell_at_a_cusp_is_bent_less_and_says_so(tmp_path):
    maps = MasterMaps(listing_of(tmp_path, difference(2, "Rectangle(1) = {0, 0, 0, 1, 1}", "Disk(2) = {0, 0, 0, 1}")))
    places, deviations = maps.boundary()
    distances = np.minimum(np.abs(from_sphere(places)), 1 - places.max(axis=-1)).max(axis=1)
    assert maps.least_margin() > 0.14
    assert 1e-8 < distances.max() < 1e-4 and np.all(distances <= deviations + 1e-13)


def test_an_interface_is_curved_and_the_mesh_is_the_same_each_time(tmp_path):
    script = OPENCASCADE + "Box(1) = {-2, -2, -2, 4, 4, 4}; Sphere(2) = {0, 0, 0, 1}; Coherence;"
    first, second = (listing_of(tmp_path, script) for _ in range(2))
    assert np.array_equal(first.shapes.nodes, second.shapes.nodes) and np.array_equal(first.cells, second.cells)
    maps = MasterMaps(first)
    assert maps.volume() == pytest.approx(64, rel=1e-12)
    maps.nodes = maps.nodes[np.all(from_sphere(maps.nodes[:, :4]) < 1e-9, axis=1)]
    assert maps.volume() == pytest.approx(4 / 3 * math.pi, rel=1e-7)


def test_a_part_with_no_curve_has_straight_cells_and_few_of_them(tmp_path):
    script = OPENCASCADE + "Wedge(1) = {0, 0, 0, 3, 2, 1};"
    curved, straight = (listing_of(tmp_path, script, curved=each) for each in (True, False))
    assert curved.shapes is None
    assert len(curved.cells) < len(straight.cells) / 2


@pytest.mark.parametrize(("name", "tolerance"), [("angle", 1e-8), ("stud", 1e-7), ("tee", 1e-5)])
def test_a_step_part_has_its_volume_and_area_and_no_inverted_cell(tmp_path, name, tolerance):
    path = write_part(name, tmp_path)
    maps = MasterMaps(read_listing(MPI.COMM_SELF, path)[0])
    assert (maps.volume(), maps.area()) == pytest.approx(volume_and_area(path), rel=tolerance)
    assert maps.least_margin() > 0.19
    assert maps.largest_jump() < 1e-11
