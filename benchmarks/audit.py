"""What an audit to +-10% costs, beside what DOLFINx took to compute the solution."""

from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import locate_entities_boundary

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.models import FICHERA_INTEGRAL, L_SHAPE_INTEGRAL, fichera_mesh, l_shape_mesh, unit_load
from benchmarks.plain_dolfinx import CG
from benchmarks.true_errors import integral
from hypercircle.linalg.options import BOOMER_AMG

# The mesh, the exact integral of u, and by degree the divisions that give 200,000 unknowns.
CASES: dict[str, Any] = {
    "L-shape": (l_shape_mesh, L_SHAPE_INTEGRAL, {1: 260, 2: 130}),
    "Fichera's corner": (fichera_mesh, FICHERA_INTEGRAL, {2: 15}),
}


def solved(mesh: Any, degree: int) -> fem.Function:
    space, dim = fem.functionspace(mesh, ("P", degree)), mesh.topology.dim
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = locate_entities_boundary(mesh, dim - 1, lambda x: np.full(x.shape[1], True))
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, walls), space)
    a, options = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, CG | BOOMER_AMG | {"ksp_rtol": 1e-6}
    return LinearProblem(a, v * ufl.dx, bcs=[held], petsc_options_prefix="audited", petsc_options=options).solve()


def measure(name: str, degree: int, n: int) -> dict[str, float]:
    """Both times start from the mesh, so that of the audit includes making the domain and the problem."""
    make_mesh, exact, _ = CASES[name]
    hc.audit(unit_load(small := make_mesh(2)), solved(small, degree), max_steps=2)  # compiles the forms
    mesh = make_mesh(n)
    u, theirs = timed(lambda: solved(mesh, degree))
    audit, ours = timed(lambda: hc.audit(unit_load(mesh), u))
    error = (exact + integral((ufl.grad(u) ** 2 - 2 * u) * ufl.dx)) ** 0.5
    unknowns, steps = u.function_space.dofmap.index_map.size_global, len(audit.reference.history)
    return {
        "unknowns": unknowns,
        "theirs": theirs,
        "ours": ours,
        "steps": steps,
        "error": error,
        **audit.error._asdict(),
    }


def study(quick: bool, _: Path) -> str:
    rows = []
    for name, (_mesh, _exact, sizes) in CASES.items():
        for degree, n in sizes.items():
            found = in_fresh_processes(1, measure, name, degree, n // 3 if quick else n)
            seconds = [f"{found[key]:.2f}" for key in ("theirs", "ours")]
            errors = f"{found['error']:.3g}", f"[{found['lower']:.3g}, {found['upper']:.3g}]"
            ratio = f"{found['ours'] / found['theirs']:.1f}"
            rows.append([name, f"P{degree}", f"{found['unknowns']:,}", *seconds, ratio, found["steps"], *errors])
    heading = ["Problem", "Element", "Unknowns", "DOLFINx, s", "Audit, s", "Ratio", "Steps", "True error", "Interval"]
    return table(heading, rows)
