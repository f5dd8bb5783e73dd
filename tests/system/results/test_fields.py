"""The fields as PyVista reads them back."""

import json
import subprocess
import sys

import dolfinx
import numpy as np
import pytest
import pyvista as pv
from manufactured import distorted_box, make
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from hypercircle.results import fields

ONCE = {"max_steps": 1, "solver": hc.Solver(method="direct")}
GRADIENT = np.array([[0.3, -0.2, 0.1], [0.5, 0.4, 0.0], [-0.1, 0.2, -0.6]])


def read(folder, name):
    return pv.read(folder / "fields" / f"{name}.pvtu")


def write_strained_box(folder, dim, cells, piece=100):
    """A linear displacement, which the pair reproduces."""
    fields.CELLS_IN_A_PIECE, before = piece, fields.CELLS_IN_A_PIECE
    u = [" + ".join(f"{GRADIENT[i, j]} * {'xyz'[j]}" for j in range(dim)) for i in range(dim)]
    boundary = {"xmax": hc.Value(u), "all": hc.Value(u)}
    problem = hc.Elasticity(distorted_box(dim, cells, halves=cells > 1), mu=1.5, lam=2, boundary=boundary)
    try:
        fields.write_fields(hc.solve(problem, **ONCE), folder)
    finally:
        fields.CELLS_IN_A_PIECE = before
    return problem.domain.topology.cells.owned


def check_strained_box(folder, dim, count):
    gradient = np.zeros((3, 3))
    gradient[:dim, :dim] = GRADIENT[:dim, :dim]
    stress = 1.5 * (gradient + gradient.T) + 2 * np.trace(gradient) * np.eye(3)  # in 2D, that of plane strain
    principal = np.linalg.eigvalsh(stress)
    for name in ("solution", "stress", "boundary"):
        grid = read(folder, name)
        assert np.allclose(grid["u"], grid.points @ gradient.T, atol=1e-9)
        if name != "solution":
            assert np.allclose(grid["stress"], stress.ravel(), atol=1e-8)
            assert np.allclose(grid["pressure"], -np.trace(stress[:dim, :dim]) / dim)
            assert np.allclose(grid["von_mises"], np.sqrt(np.sum((principal - np.roll(principal, 1)) ** 2) / 2))
        if name != "boundary":
            sizes = grid.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
            assert grid.n_cells == count and sizes.sum() == pytest.approx(1)
            assert np.allclose(sizes, grid["volume"])
    boundary = read(folder, "boundary")
    corners = boundary.points[boundary.cell_connectivity.reshape(boundary.n_cells, -1)[:, :dim]]
    spans = corners[:, 1:] - corners[:, :1]
    normals = np.cross(spans[:, 0], spans[:, 1] if dim == 3 else (0, 0, 1)) / (dim - 1)
    # By the divergence theorem, this counts each facet once and facing outwards.
    assert np.sum(normals * (corners.mean(axis=1) - 0.5)) == pytest.approx(dim)
    assert np.array_equal(boundary["condition"], np.where(corners[:, :, 0].min(axis=1) > 0.999, 1, 2))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_linear_solution_is_read_back(tmp_path, dim):
    check_strained_box(tmp_path, dim, write_strained_box(tmp_path, dim, 4))
    grid = read(tmp_path, "solution")
    assert np.array_equal(grid["region"], 1 + (grid.cell_centers().points[:, 0] > 0.5))
    about = json.loads((tmp_path / "fields" / "fields.json").read_text())
    assert about["format"] == 1 and about["regions"] == [{"number": 1, "name": "left"}, {"number": 2, "name": "right"}]
    assert [(entry["kind"], entry["on"]) for entry in about["conditions"]][:2] == [("free", ""), ("value", '"xmax"')]


def write_on_three_ranks(folder):
    owned = [write_strained_box(folder / name, *size) for name, size in (("cube", (3, 4)), ("square", (2, 1)))]
    original = fields.write_piece

    def fail_on_one_rank(path, piece):
        if MPI.COMM_WORLD.rank == 1:
            raise OSError("the disk is full")
        original(path, piece)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="the disk is full"):
        patch.setattr(fields, "write_piece", fail_on_one_rank)
        write_strained_box(folder / "cube", 3, 2)
    return owned


def test_three_ranks_then_a_failure_then_one_rank(tmp_path):
    in_cube, in_square = zip(*on_ranks(3, write_on_three_ranks, tmp_path), strict=True)
    assert min(in_cube) > 0 and min(in_square) == 0
    check_strained_box(tmp_path / "square", 2, 2)
    check_strained_box(tmp_path / "cube", 3, 384)
    write_strained_box(tmp_path / "cube", 3, 2)
    check_strained_box(tmp_path / "cube", 3, 48)
    assert [path.name for path in (tmp_path / "cube").iterdir()] == ["fields"]
    assert len(list((tmp_path / "cube" / "fields" / "pieces").iterdir())) == 3


@pytest.mark.parametrize(("kind", "dim"), [("poisson", 2), ("poisson", 3), ("stokes", 2), ("stokes", 3)])
def test_vtk_interpolates_as_dolfinx_does(tmp_path, kind, dim):
    result = hc.solve(make(kind, distorted_box(dim, 2), "quadratic"), **ONCE)
    fields.write_fields(result, tmp_path)
    points = np.pad(np.random.default_rng(1).uniform(0.01, 0.99, (50, dim)), ((0, 0), (0, 3 - dim)))
    mesh, geometry = result.problem.domain.mesh, dolfinx.geometry
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim), points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    cells = cells.array[cells.offsets[:-1]]
    u, stress = (pv.PolyData(points).sample(read(tmp_path, name), tolerance=1e-12) for name in ("solution", "stress"))
    written_u = u["u"][:, None] if kind == "poisson" else u["u"][:, :dim]
    written_stress = stress["stress"].reshape(50, -1, 3)[:, :dim, :dim].reshape(50, -1)
    assert np.allclose(written_u, result.u.eval(points, cells), atol=2e-4)  # VTK locates points only so well
    assert np.allclose(written_stress, result.stress.eval(points, cells), atol=1e-6)
    assert np.allclose(u["indicator"], result.indicators[cells])
    assert ("pressure" in stress.array_names, "von_mises" in stress.array_names) == (kind == "stokes", False)


@pytest.mark.parametrize(("plane", "ratio"), [("stress", 0.3), ("strain", 0.3), ("strain", 0.49), ("strain", 0.5)])
def test_von_mises_stress_of_a_pulled_strip(tmp_path, plane, ratio):
    boundary = {"xmin": hc.Value((0, "free")), "ymin": hc.Value(("free", 0)), "xmax": hc.Flux((7, 0))}
    problem = hc.Elasticity(hc.box((0, 0), (2, 1), 2), young=10, poisson=ratio, plane=plane, boundary=boundary)
    fields.write_fields(hc.solve(problem, **ONCE), tmp_path)
    expected = 7 if plane == "stress" else 7 * np.sqrt(1 - ratio + ratio**2)
    assert np.allclose(read(tmp_path, "stress")["von_mises"], expected)


def test_writing_loads_no_graphics_library():
    script = "import sys, hypercircle.report.page; print({'vtkmodules', 'pyvista', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
