"""The cheaper cases of docs/verification.md, against their published values."""

import dolfinx.fem.petsc
import dolfinx.io.gmsh
import gmsh
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from tools.verification_page import BENCHMARKS, CASES, PAGE, agrees, solved

pytestmark = pytest.mark.slow


def interval_of(name):
    result = solved(name)
    assert (result.status, result.guaranteed) == ("converged", True)
    [interval] = result.quantities.values()
    return interval


@pytest.mark.parametrize(
    "name", sorted(BENCHMARKS.keys() - {"cook_membrane", "nafems_le10", "nafems_le11", "spherical_cavity"})
)
def test_the_interval_agrees_with_the_published_value(name):
    assert agrees(BENCHMARKS[name], interval_of(name))


def test_cooks_membrane_agrees_with_quartic_elements():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    points = mesh.geometry.x[:, :2]
    along, across = (points**3 / (points**3 + (1 - points) ** 3)).T
    points[:] = np.column_stack([48 * along, 44 * along + across * (44 - 28 * along)])
    V = dolfinx.fem.functionspace(mesh, ("P", 4, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    stress = 3 / 4 * ufl.sym(ufl.grad(u)) + 3 / 8 * ufl.div(u) * ufl.Identity(2)
    clamp = dolfinx.fem.dirichletbc(np.zeros(2), dolfinx.fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    solution = dolfinx.fem.petsc.LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        ufl.conditional(x[0] > 48 - 1e-9, 1 / 16, 0) * v[1] * ufl.ds,
        bcs=[clamp],
        petsc_options_prefix="cook",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    middle = np.linalg.norm(V.tabulate_dof_coordinates() - (48, 52, 0), axis=1).argmin()
    interval = interval_of("cook_membrane")
    assert interval.lower < solution.x.array[2 * middle + 1] < interval.upper


def section_of_le11():
    """In the plane of r and z, with cubic cells."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
    occ, half = gmsh.model.occ, 0.5**0.5
    places = [(1, 0), (1.4, 0), (0.7 * 3**0.5, 0.7), (1, 1.39), (1, 1.79), (half, 1.79), (half, half)]
    centre, *corners = (occ.addPoint(r, z, 0) for r, z in [(0, 0), *places])
    ends = enumerate(zip(corners, corners[1:] + corners[:1], strict=True))
    curves = [occ.addCircleArc(a, centre, b) if place in (1, 6) else occ.addLine(a, b) for place, (a, b) in ends]
    section = occ.addPlaneSurface([occ.addCurveLoop(curves)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [section])
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)
    mesh = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2).mesh
    gmsh.finalize()
    return mesh


def test_le11_agrees_with_the_axisymmetric_equations():
    """Its stress has a kink at A, which the estimate must allow for."""
    mesh = section_of_le11()
    V = dolfinx.fem.functionspace(mesh, ("P", 4, (2,)))
    u, v, (r, z) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)

    def strain(w):
        plane = ufl.sym(ufl.grad(w))
        return ufl.as_matrix([[plane[0, 0], plane[0, 1], 0], [plane[1, 0], plane[1, 1], 0], [0, 0, w[0] / r]])

    def law(e):
        return 210e3 / 1.3 * (e + 0.3 / 0.4 * ufl.tr(e) * ufl.Identity(3))

    thermal, dx = 2.3e-4 * (r + z) * ufl.Identity(3), ufl.dx(degree=10)
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] < 1e-9) | (x[1] > 1.789999))
    solution = dolfinx.fem.petsc.LinearProblem(
        ufl.inner(law(strain(u)), strain(v)) * r * dx,
        ufl.inner(law(thermal), strain(v)) * r * dx,
        bcs=[dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V.sub(1), 1, ends), V.sub(1))],
        petsc_options_prefix="le11",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    W = dolfinx.fem.functionspace(mesh, ("DG", 1))
    axial = dolfinx.fem.Function(W)
    axial.interpolate(dolfinx.fem.Expression(law(strain(solution) - thermal)[1, 1], W.element.interpolation_points))
    at_a = axial.x.array[np.linalg.norm(W.tabulate_dof_coordinates() - (1, 0, 0), axis=1) < 1e-8].mean()
    interval = interval_of("nafems_le11")
    assert interval.lower < at_a < interval.upper and agrees(BENCHMARKS["nafems_le11"], interval)


def test_each_case_is_on_the_page():
    assert {case.stem for case in CASES.glob("*.toml")} == BENCHMARKS.keys()
    assert all(f"/{name}.toml)" in PAGE.read_text() for name in BENCHMARKS)
