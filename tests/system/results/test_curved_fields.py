"""Fields of either degree on curved cells, as VTK and the report read them."""

from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import pyvista as pv
from curved_domains import annulus_sector, tube_sector
from ranks import on_ranks

import hypercircle as hc
from hypercircle.mesh.simplex import barycentric
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.report.pictures.surfaces import Surfaces
from hypercircle.results.fields import write_fields


def function_of(domain, family, degree, shape, values_at):
    """It takes `values_at` the true places of its nodes."""
    space = dolfinx.fem.functionspace(domain.mesh, (family, degree, shape))
    cells = np.arange(len(domain.cell_labels))
    places = cell_simplices(domain, cells).at(barycentric(space.element.interpolation_points))
    function = dolfinx.fem.Function(space)
    function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values_at(places)
    return function


def write_positions(folder, dim, degree, curved=True):
    """u is the position itself, the pressure is x, and the stress is -x I."""
    domain = annulus_sector((1, 5)) if dim == 2 else tube_sector((1, 5, 1))
    domain = domain if curved else domain.straightened()
    result = SimpleNamespace(
        problem=hc.Elasticity(domain, young=1, poisson=0.3, boundary={"ymin": hc.Value((0,) * dim)}),
        history=[{}],
        load_cases={},
        heat={},
        reconstruction=SimpleNamespace(pair=SimpleNamespace(data=SimpleNamespace(conducted=None))),
        indicators=np.ones(domain.topology.cells.owned),
        u=function_of(domain, "Lagrange", degree, (dim,), lambda at: at),
        stress=function_of(domain, "DG", degree - 1, (dim, dim), lambda at: -at[..., :1] * np.eye(dim).ravel()),
        pressure=function_of(domain, "DG", degree - 1, (), lambda at: at[..., :1]),
    )
    write_fields(result, folder)


def inside(grid, field):
    """A point array at one point of each cell, by VTK's own shape functions."""
    weights = [0.0] * grid.GetCell(0).GetNumberOfPoints()
    grid.GetCell(0).InterpolateFunctions((0.2, 0.3, 0.15), weights)
    return np.einsum("n,cn...->c...", weights, field[grid.cell_connectivity.reshape(grid.n_cells, -1)])


def check_positions(folder, dim, degree):
    tolerance = {2: 5e-3, 3: 2e-4}[degree]
    grids = {name: pv.read(folder / "fields" / f"{name}.pvtu") for name in ("solution", "stress", "boundary")}
    for name, grid in grids.items():
        assert grid["u"] == pytest.approx(grid.points, abs=5e-3 if name == "stress" else tolerance)
        if name != "solution":
            # A linear pressure follows the chords, from which the middle nodes are up to 0.08 away.
            assert grid["pressure"] == pytest.approx(grid.points[:, 0], abs=0.09 if degree == 2 else 2e-3)
            assert grid["stress"][:, 0] == pytest.approx(-grid["pressure"])
        if name != "boundary":
            assert grid["volume"].sum() == pytest.approx(3 * np.pi / 4, rel=1e-4)
        # The radius is linear in a cell's reference coordinates, so this checks the order of the nodes too.
        radii = np.linalg.norm(grid.points[:, :2], axis=1)
        corners = radii[grid.cell_connectivity.reshape(grid.n_cells, -1)[:, : dim + (name != "boundary")]]
        linear = corners[:, 0] + (corners[:, 1:] - corners[:, :1]) @ (0.2, 0.3, 0.15)[: corners.shape[1] - 1]
        found = np.linalg.norm(inside(grid, grid.points)[:, :2], axis=1)
        assert found == pytest.approx(linear, abs=5e-3 if name == "stress" else tolerance)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_cells_are_written_and_drawn_round(tmp_path, dim, degree):
    write_positions(tmp_path, dim, degree)
    check_positions(tmp_path, dim, degree)
    seen = Surfaces(tmp_path / "fields")
    area = 3 * np.pi / 4 if dim == 2 else 3 * np.pi + 2
    for layer in seen.skin:
        assert layer.area * seen.extent**2 == pytest.approx(area, rel=1e-3)
    ends = (seen.skin_edges.points * seen.extent + seen.centre).reshape(-1, 2, 3)
    assert np.linalg.norm(ends.mean(axis=1)[:, :2], axis=1).min() == pytest.approx(1, abs=1e-3)
    if dim == 3:
        cut = seen.cut.fine
        assert cut.area * seen.extent**2 == pytest.approx(area - 1.5 * np.pi / 2 - 1, rel=1e-3)
        assert cut["u"] == pytest.approx(cut.points * seen.extent + seen.centre, abs=5e-3)


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_straight_cells_keep_their_nodes_equally_spaced(tmp_path, degree):
    write_positions(tmp_path, 3, degree, curved=False)
    grid = pv.read(tmp_path / "fields" / "solution.pvtu")
    corners = grid.points[grid.cell_connectivity.reshape(grid.n_cells, -1)[:, :4]]
    assert inside(grid, grid.points) == pytest.approx((0.35, 0.2, 0.3, 0.15) @ corners, abs=1e-12)
    assert grid["u"] == pytest.approx(grid.points, abs=1e-12)
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0


@pytest.mark.slow
@pytest.mark.mpi
def test_three_ranks_write_curved_cells(tmp_path):
    on_ranks(3, write_positions, tmp_path, 2, 3)
    check_positions(tmp_path, 2, 3)
