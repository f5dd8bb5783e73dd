"""What a flow's fields and report have besides: the walls' shear, streamlines and the Reynolds number."""

import numpy as np
import pytest
import pyvista as pv
from curved_domains import annulus_sector
from ranks import on_ranks
from report_page import Page

import hypercircle as hc
from hypercircle.report.pictures.streamlines import streamlines
from hypercircle.results.fields import write_fields

NU = 0.7


def write_couette_flow(folder, cells):
    """The inner cylinder turns, so u = (4 / r - r) / 3 along the angle, and the shear is 8 nu / (3 r^2)."""
    turning = hc.Value([f"{sign} * (4 / (x^2 + y^2) - 1) / 3" for sign in ("-y", "x")])
    problem = hc.Stokes(annulus_sector(cells), viscosity=NU, boundary={"all": turning})
    write_fields(hc.solve(problem, degree=3, max_steps=1), folder)
    return problem.domain.topology.cells.owned


def check_shear(folder, tolerance):
    boundary = pv.read(folder / "fields" / "boundary.pvtu")
    x, y, _ = boundary.cell_centers().points.T
    assert np.array_equal(boundary["wall"], np.minimum(x, y) > 1e-9)
    walls = boundary.extract_cells(boundary["wall"] == 1)
    x, y, z = walls.points.T
    r = np.hypot(x, y)
    # The fluid holds the inner wall back, and drags the outer one along.
    expected = np.sign(r - 1.5) * 8 * NU / (3 * r**3) * np.array([-y, x, z])
    assert walls["wall_shear"] == pytest.approx(expected.T, abs=tolerance)
    assert not boundary.extract_cells(boundary["wall"] == 0)["wall_shear"].any()


def test_the_shear_on_a_moving_wall_is_that_of_the_true_stress(tmp_path):
    write_couette_flow(tmp_path, (8, 12))
    check_shear(tmp_path, 0.02)


def test_the_shear_is_written_by_three_ranks_of_which_one_is_empty(tmp_path):
    assert 0 in on_ranks(3, write_couette_flow, tmp_path, (3, 3))
    check_shear(tmp_path, 0.3)


def test_the_streamlines_of_a_turning_flow_are_circles(tmp_path):
    write_couette_flow(tmp_path, (4, 6))
    piece = pv.read(tmp_path / "fields" / "solution.pvtu")
    lines = streamlines([piece], 2, piece.n_cells)
    radii = [np.linalg.norm(line.points, axis=1) for line in lines.cell]
    assert len(radii) > 20 and max(map(np.ptp, radii)) < 0.03
    assert np.ptp(np.arctan2(lines.points[:, 1], lines.points[:, 0])) > 1.5


def test_the_page_of_a_fast_flow_limits_its_guarantee(tmp_path):
    boundary = {"xmin": hc.Pressure(120), ("ymin", "ymax"): hc.Value(0)}
    problem = hc.Stokes(hc.box((0, 0), (10, 1), 2), density=21_500, boundary=boundary)
    with pytest.warns(hc.HypercircleWarning, match="cannot hold"):
        hc.run(problem, tmp_path)
    page = Page(tmp_path)
    for words in ("Guaranteed for a flow without inertia", "number is about 43,000", "cannot hold", "Streamlines"):
        assert words in page.text
    assert "shear stress on the walls. The computed values reach 6." in page.text
    assert "could not be drawn" not in page.text and "all error" not in page.text


def test_still_water_has_no_reynolds_number_and_its_pictures_are_called_error(tmp_path):
    tank = hc.box((0, 0), (100, 100), 4)
    problem = hc.Stokes(tank, viscosity=1e-3, density=1e3, f=(0, -9810), boundary={"all": hc.Value(0)})
    with pytest.warns(hc.HypercircleWarning, match="round-off"):
        hc.run(problem, tmp_path, degree=3, max_steps=1)
    page = Page(tmp_path)
    assert "these pictures all error" in page.text and "Reynolds" not in page.text
