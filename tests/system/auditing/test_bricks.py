"""Audits of bricks, prisms and quadrilaterals.

The .frd files are CalculiX 2.23's, from `demos/audit/run_calculix.py ELEMENT FOLDER --size 20`, or 15 for C3D20.
"""

import json
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from audit_cases import STRIP, WAVE, WEIGHT
from dolfinx import fem
from mpi4py import MPI
from other_solvers import galerkin, interpolant
from ranks import hypercircle

from hypercircle.cli import main

HERE = Path(__file__).parent
HEAT = """
equation = "poisson"
load = [{ f = 1 }]
boundary = [{ where = "x < 1e-9", value = 0 }]
quantity = [{ name = "out", type = "reaction", where = "x < 1e-9" }]
"""


def warped_box(shape, cells=2):
    """The unit box, with its inner nodes moved so that no element is a parallelepiped."""
    kind = dolfinx.mesh.CellType[shape]
    if shape == "quadrilateral":
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, kind)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += 0.08 * (4 * x * (1 - x)).prod(axis=1, keepdims=True) * [1, -0.7, 0.5][: x.shape[1]]
    return mesh


def written(folder, u):
    with dolfinx.io.VTKFile(MPI.COMM_SELF, folder / "u.pvd", "w") as file:
        file.write_function(u)
    return next(folder.glob("u*.vtu"))


def audited(folder, case, result, ranks=1):
    (folder / "case.toml").write_text(case)
    arguments = "audit", str(folder / "case.toml"), str(result), "--no-report"
    assert (main(list(arguments)) if ranks == 1 else hypercircle(ranks, *arguments).returncode) == 0
    return json.loads((folder / "audit-results" / "summary.json").read_text())["audit"]


def energy_error(u, exact):
    error = u - exact(ufl.SpatialCoordinate(u.function_space.mesh))
    return fem.assemble_scalar(fem.form(ufl.grad(error) ** 2 * ufl.dx(degree=12))) ** 0.5


@pytest.mark.parametrize(
    ("shape", "order"), [("quadrilateral", 1), ("quadrilateral", 2), ("hexahedron", 1), ("hexahedron", 2)]
)
def test_the_error_on_warped_elements_is_enclosed(tmp_path, shape, order):
    def wave(x):
        return ufl.sin(2 * x[0] + x[1])

    u = interpolant(warped_box(shape), order, wave)
    audit, error = audited(tmp_path, WAVE, written(tmp_path, u)), energy_error(u, wave)
    assert audit["guaranteed"] and 0.8 * error < audit["lower"] <= error <= audit["upper"] < 1.25 * error
    assert (audit["degree"], audit["cells"]) == (order, 2**u.function_space.mesh.topology.dim)


@pytest.mark.parametrize(("cells", "ranks"), [(2, 1), (2, 3), (1, 3)])
def test_a_galerkin_solution_on_bricks_has_no_residual_and_its_own_reaction(tmp_path, cells, ranks):
    """On the simplices of their split it would have a residual, and miss the heat that leaves."""
    space = fem.functionspace(warped_box("hexahedron", cells), basix.ufl.element("P", "hexahedron", 1))
    w, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(degree=8)
    u = galerkin(ufl.inner(ufl.grad(w), ufl.grad(z)) * dx, z * dx, lambda x: x[0] < 1e-9)
    audit, error = audited(tmp_path, HEAT, written(tmp_path, u), ranks), energy_error(u, lambda x: x[0] - x[0] ** 2 / 2)
    assert audit["lower"] <= error * (1 + 1e-6) and error <= audit["upper"] * (1 + 1e-6) < 1.25 * error
    assert "residual" not in audit["findings"] and abs(audit["quantities"]["out"]["value"]) == pytest.approx(
        1, rel=1e-4
    )


@pytest.mark.parametrize("element", ["C3D8", "C3D20", "C3D6", "C3D15"])
def test_calculix(tmp_path, element):
    """The error's square is l(u) - 2 l(u_h) + |||u_h|||^2. The last two would agree if CalculiX integrated exactly."""
    audit = audited(tmp_path, STRIP, HERE / f"{element}.frd")
    work = {key: WEIGHT * value for key, value in audit["quantities"]["volume"].items()}
    assert work["value"] == pytest.approx(audit["norm"] ** 2, rel=0.25 if element == "C3D6" else 0.05)
    least, most = (work[end] + audit["norm"] ** 2 - work["value"] for end in ("least", "most"))
    assert least <= audit["upper"] ** 2 and audit["lower"] ** 2 <= most
    assert audit["guaranteed"] and audit["degree"] == 1 + (element in ("C3D20", "C3D15"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [({14: [0, 1, 2, 3, 4]}, "pyramid with 5 nodes"), ({12: [0, 1, 2, 3, 4, 4, 4, 4]}, "collapsed elements")],
)
def test_elements_without_a_polynomial_solution_are_refused(tmp_path, capsys, cells, message):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1.0]])
    grid = pyvista.UnstructuredGrid({np.uint8(kind): np.array([nodes]) for kind, nodes in cells.items()}, points)
    grid["u"] = points[:, 0]
    grid.save(tmp_path / "u.vtu")
    (tmp_path / "case.toml").write_text(HEAT)
    assert main(["audit", str(tmp_path / "case.toml"), str(tmp_path / "u.vtu")]) == 2
    assert message in capsys.readouterr().err
