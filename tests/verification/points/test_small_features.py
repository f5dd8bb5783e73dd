"""Holes far smaller than the first mesh's cells, kinks that the shape has not, and the two sides of a crack."""

from dataclasses import replace

import numpy as np
import pytest
from curved_domains import cylindrical, mapped_box
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from hypercircle.mesh.curved import with_tilts
from hypercircle.results.verdict import OUT_OF_REACH, early_end_of

QUARTER_PLATE = """
a = {radius};
Point(1) = {{0, 0, 0, 0.3}}; Point(2) = {{a, 0, 0, 0.3}}; Point(3) = {{1, 0, 0, 0.3}};
Point(4) = {{1, 1, 0, 0.3}}; Point(5) = {{0, 1, 0, 0.3}}; Point(6) = {{0, a, 0, 0.3}};
Line(1) = {{2, 3}}; Line(2) = {{3, 4}}; Line(3) = {{4, 5}}; Line(4) = {{5, 6}}; Circle(5) = {{6, 1, 2}};
Curve Loop(1) = {{1:5}}; Plane Surface(1) = {{1}}; Physical Surface("plate") = {{1}};
"""
INCLUSION = """
Line(6) = {1, 2}; Line(7) = {6, 1};
Curve Loop(2) = {6, -5, 7}; Plane Surface(2) = {2}; Physical Surface("inclusion") = {2};
"""
HEAT_ALONG_Y = {hc.Where("y < 1e-9"): hc.Value(0), hc.Where("y > 0.999"): hc.Flux(1)}
# The mesh parts two squares that meet in (1, 1).
TOUCHING = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 1, 0, 1, 1};
BooleanFragments{Surface{1, 2}; Delete;}{}
"""


def quarter_plate(folder, radius, more=""):
    (folder / "part.geo").write_text(QUARTER_PLATE.format(radius=radius) + more)
    return hc.read_mesh(folder / "part.geo")


def assert_always_holds(result, name, exact):
    for step in result.history:
        entry = step["quantities"][name]
        assert "unsettled" in entry or entry["lower"] <= exact <= entry["upper"], entry
    assert "unsettled" not in entry


@pytest.mark.slow
@pytest.mark.parametrize("radius", [5e-4, 1e-4])
def test_a_tiny_hole_among_needles_doubles_the_flux(tmp_path, radius):
    """Round the smaller one, the cells get so small that round-off flattens them."""
    needles = quarter_plate(tmp_path, radius).as_in_format(2)
    quantities = [hc.PointStress("flux", at=(radius, 0), component="y")]
    result = hc.solve(hc.Poisson(needles, boundary=HEAT_ALONG_Y, quantities=quantities), degree=3)
    assert result.status == "converged"
    assert_always_holds(result, "flux", 2)


@pytest.mark.slow
def test_a_tiny_inclusion_gets_no_needles(tmp_path):
    """Maxwell's uniform flux in it is 2 k / (k + 1)."""
    domain = quarter_plate(tmp_path, 1e-4, INCLUSION)
    quantities = [hc.PeakStress("flux", component="y")]
    materials = {"plate": {"conductivity": 1}, "inclusion": {"conductivity": 100}}
    problem = hc.Poisson(domain, materials=materials, boundary=HEAT_ALONG_Y, quantities=quantities)
    result = hc.solve(problem, degree=3, max_dofs=10_000)
    assert result.status == "converged"
    assert_always_holds(result, "flux", 200 / 101)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [2, 4, 8])
@pytest.mark.parametrize("quantity", [hc.PointStress("hoop", at=(1, 0)), hc.PeakStress("hoop")], ids=["point", "peak"])
def test_a_tolerance_below_the_kinks_of_quadratic_cells_ends_the_run(cells, quantity):
    """Lamé's hoop stress is 5. Smaller cells would only follow the kinks' own singularities."""
    domain = mapped_box(cylindrical, (1, 0), (2, np.pi / 2), (2, cells), degree=2)
    domain.curved = with_tilts(replace(domain.curved, deviations=0 * domain.curved.deviations), domain.geometry)
    boundary = {"xmin": hc.Pressure(3), ("ymin", "ymax"): hc.Roller()}
    quantities = [replace(quantity, component="max_principal", rtol=1e-5)]
    problem = hc.Elasticity(domain, young=1, poisson=0.3, boundary=boundary, quantities=quantities)
    with pytest.warns(hc.HypercircleWarning, match="kinks that the shape has not"):
        result = hc.solve(problem, degree=3, max_dofs=50_000)
    assert_always_holds(result, "hoop", 5)
    assert early_end_of(result.history[-1]) == OUT_OF_REACH


def where_bodies_touch(path, upper_value):
    """u is y in the lower square, and upper_value - (y - 1) in the upper one."""
    boundary = {hc.Where("y < 1e-9"): hc.Value(0), hc.Where("y > 1.999"): hc.Value(upper_value - 1)}
    boundary[hc.Where("abs(y - 1) < 1e-9")] = hc.Flux(1)
    quantities = [hc.Point("point", at=(1, 1)), hc.Peak("peak", on=hc.Where("abs(x - 1) < 1e-9"), rtol=0.01)]
    with pytest.warns(hc.HypercircleWarning, match="meet in a node"):
        domain = hc.read_mesh(path, size=2, comm=MPI.COMM_WORLD)
    return hc.solve(hc.Poisson(domain, boundary=boundary, quantities=quantities), degree=2).history[-1]["quantities"]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
def test_two_sides_of_a_point_are_not_averaged(tmp_path, ranks):
    (tmp_path / "part.geo").write_text(TOUCHING)
    found = on_ranks(ranks, where_bodies_touch, tmp_path / "part.geo", 3)[0]
    assert found["point"]["depends_on_direction"]
    assert found["peak"]["value"] == pytest.approx(3)


def test_two_sides_that_agree_have_their_value(tmp_path):
    (tmp_path / "part.geo").write_text(TOUCHING)
    assert where_bodies_touch(tmp_path / "part.geo", 1)["point"]["value"] == pytest.approx(1)
