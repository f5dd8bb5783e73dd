"""The plane cases of docs/verification.md, against their published values."""

import dolfinx.fem.petsc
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


@pytest.mark.parametrize("name", sorted(BENCHMARKS.keys() - {"cook_membrane", "nafems_le10", "spherical_cavity"}))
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


def test_each_case_is_on_the_page():
    assert {case.stem for case in CASES.glob("*.toml")} == BENCHMARKS.keys()
    assert all(f"/{name}.toml)" in PAGE.read_text() for name in BENCHMARKS)
