"""Cells of any degree, as VTK and the report's pictures read them back."""

import numpy as np
import pytest
import pyvista as pv

from hypercircle.report.pictures.subdivision import degree_of, filling, interpolation
from hypercircle.results.vtk_files import Piece, vtk_nodes, write_piece

CORNERS = np.array([[0.1, 0.2, 0.0], [1.0, 0.1, 0.2], [0.3, 0.9, 0.1], [0.2, 0.4, 1.1]])
# By dimension and degree. Those up to degree 3 are part of the stored format.
TYPES = {1: {2: 21, 3: 68}, 2: {1: 5, 2: 22, 3: 69}, 3: {1: 10, 2: 24, 3: 71}}


def polynomial(points, degree):
    return (0.5 + points @ (1.0, -2.0, 3.0)) ** degree


def cell_read_back(folder, dim, degree):
    points = vtk_nodes(dim, degree) @ CORNERS[: dim + 1]
    piece = Piece(dim, points, np.arange(len(points))[None], {"u": polynomial(points, degree)}, {})
    write_piece(folder / "cell.vtu", piece)
    return pv.read(folder / "cell.vtu")


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_evaluates_a_polynomial_of_the_cells_degree_exactly(tmp_path, dim, degree):
    grid = cell_read_back(tmp_path, dim, degree)
    weights = np.empty(grid.n_points)
    for barycentric in np.random.default_rng(0).dirichlet(np.ones(dim + 1), 5):
        grid.GetCell(0).InterpolateFunctions(np.pad(barycentric[1:], (0, 3 - dim)), weights)
        point = barycentric @ CORNERS[: dim + 1]
        assert weights @ grid.points == pytest.approx(point)
        assert weights @ grid["u"] == pytest.approx(polynomial(point, degree))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_up_to_degree_3_keep_their_released_types(tmp_path, dim):
    assert {degree: cell_read_back(tmp_path, dim, degree).celltypes[0] for degree in TYPES[dim]} == TYPES[dim]


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_pictures_sample_a_cell_of_any_degree(tmp_path, dim, degree):
    grid = cell_read_back(tmp_path, dim, degree)
    pattern = filling(dim, 3)
    points = pattern.reshape(-1, dim + 1) @ CORNERS[: dim + 1]
    assert degree_of(dim, grid.n_points) == degree
    assert interpolation(pattern, grid.GetCell(0)) @ grid["u"] == pytest.approx(polynomial(points, degree))
