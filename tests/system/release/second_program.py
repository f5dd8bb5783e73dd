"""A user's program, which uses all that the second release (commit a0da3b0) added. It must keep running unchanged."""

import json
import sys
from math import pi, sqrt
from pathlib import Path
from runpy import run_module
from unittest.mock import patch

import dolfinx
import numpy as np
from mpi4py import MPI

import hypercircle as hc

DISC = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("plate", 3) = {1};
Physical Curve("rim", 7) = {1};
"""
CASE = """equation = "poisson"
[[load]]
f = -2
[[boundary]]
on = "all"
value = "x^2"
[[quantity]]
name = "mean"
type = "mean"
"""


def assert_exact(result, known):
    """For solutions that the first mesh holds."""
    for name, value in known.items():
        lower, upper = result.quantities[name]
        assert value - 1e-6 < lower <= value <= upper < value + 1e-6, (name, lower, upper)


def command(*words):
    """The exit code of `python -m hypercircle`."""
    with patch.object(sys, "argv", ["hypercircle", *map(str, words)]):
        try:
            run_module("hypercircle", run_name="__main__")
        except SystemExit as end:
            return end.code
    return 0


def square(cells=1):
    return hc.box((0, 0), (1, 1), cells)


def degrees(folder):
    """u = x^3"""
    boundary = {"xmin": hc.Value(0), "xmax": hc.Value(1)}
    problem = hc.Poisson(square(), f="-6 * x", boundary=boundary, quantities=[hc.Mean("mean")])
    for degree in (3, "auto"):
        result = hc.solve(problem, degree=degree)
        assert_exact(result, {"mean": 1 / 4})
        assert (result.history[0]["degree"], result.history[0]["unknowns"]) == (3, 16)
        assert [field.ufl_element().degree for field in (result.u, result.stress)] == [3, 2]
    pair = hc.reconstruct(hc.solve_discrete(problem, degree=3))
    assert hc.certify(hc.tighten(pair)).bound < 1e-9 < hc.solve(problem, degree=2, max_steps=1).bound


def disc(domain, on):
    """u = 1 - r^2, whose integral is pi / 2."""
    problem = hc.Poisson(domain, f=4, boundary={on: hc.Value(0)}, quantities=[hc.Integral("heat")])
    return hc.solve(problem, degree=3, max_steps=1)


def curved_cells(folder):
    (folder / "disc.geo").write_text(DISC)
    result = disc(hc.read_mesh(folder / "disc.geo", size=1), "rim")
    heat = result.quantities["heat"]
    assert result.guaranteed and pi / 2 - 0.01 < heat.lower <= pi / 2 <= heat.upper < pi / 2 + 0.01
    assert 0 < result.certificate.estimated["heat"] <= heat.half_width
    polygon = disc(hc.read_mesh(folder / "disc.geo", size=1, curved=False), "rim")
    assert polygon.quantities["heat"].upper < heat.lower and "faceted" in polygon.history[0]


def convert(folder):
    (folder / "disc.geo").write_text(DISC)
    assert command("convert", folder / "disc.geo", folder / "round.xdmf", "--size", 1) == 0
    assert command("convert", folder / "round.xdmf", folder / "flat.xdmf", "--straight") == 0
    assert command("convert", folder / "disc.geo", folder / "round.xdmf") == 2  # it overwrites nothing
    heat = disc(hc.read_mesh(folder / "round.xdmf", regions=["plate"]), "rim").quantities["heat"]
    assert disc(hc.read_mesh(folder / "flat.xdmf"), 7).quantities["heat"].upper < heat.lower <= pi / 2 <= heat.upper


def other_programs_meshes(folder):
    """The unit square, with u = x."""
    nodes = "*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
    sets = "*NSET, NSET=cold\n1, 4\n*NSET, NSET=hot\n2, 3\n"
    (folder / "plate.inp").write_text(f"{nodes}*ELEMENT, TYPE=CPS4, ELSET=plate\n1, 1, 2, 3, 4\n{sets}")
    boundary = {"cold": hc.Value(0), "hot": hc.Value(1)}
    quantities = [hc.Mean("mean", region="plate")]
    problem = hc.Poisson(hc.read_mesh(folder / "plate.inp"), boundary=boundary, quantities=quantities)
    assert_exact(hc.solve(problem), {"mean": 1 / 2})


def films_and_powers(folder):
    """The heats 2, 3 and 1 leave through a film at x = 1, so u = 20 + 6 / 4 there, and u' = -3 - 2 x."""
    problem = hc.Poisson(
        square(),
        loads=[hc.Load(power=2)],
        boundary={"xmin": hc.Power(3), "xmax": [hc.Convection(4, 20), hc.Flux(1)]},
        quantities=[hc.Mean("cool", on="xmax"), hc.Mean("hot", on="xmin"), hc.Reaction("lost", on="xmax")],
    )
    assert_exact(hc.solve(problem), {"cool": 21.5, "hot": 25.5, "lost": -5})
    assert np.allclose(sorted(load.power for load in problem.applied_loads if load.power), [1, 2, 3])
    assert not problem.warnings


def rollers_springs_and_forces(folder):
    """The stress 6 along x stretches the springs by 6 / (1 + 2), and the plate by 6 / 4."""
    problem = hc.Elasticity(
        square(),
        young=4,
        poisson=0,
        boundary={"xmin": hc.Spring(stiffness=(1, 5), normal=2), "ymin": hc.Roller(), "xmax": hc.Force(force=(6, 0))},
        quantities=[hc.Mean("end", on="xmax", direction=(1, 0)), hc.Reaction("bed", on="xmin", direction=(1, 0))],
    )
    assert_exact(hc.solve(problem), {"end": 3.5, "bed": -6})
    [pull] = [load for load in problem.applied_loads if load.force]
    assert np.allclose([*pull.force, *pull.moment], [6, 0, -3])


def torques(folder):
    """A force of 2, a quarter below the axis, and a torque of 1 bend a beam with the moment 2 / 4 + 1."""
    problem = hc.Elasticity(
        square(),
        young=4,
        poisson=0,
        boundary={"xmin": hc.Value((0, 0)), "xmax": hc.Force(force=(2, 0), torque=1, at=(1, 0.25))},
        quantities=[hc.Torque("middle", on="xmin", at=(0, 0.5)), hc.Torque("origin", on="xmin")],
    )
    assert_exact(hc.solve(problem), {"middle": -1.5, "origin": -0.5})


def gravity_and_spin(folder):
    """A bar of density 2 is pulled by 2 * 5, and by 2 * 3^2 * (x + 1) as it spins about x = -1."""
    problem = hc.Elasticity(
        hc.box((0, 0, 0), (1, 1, 1), 1),
        young=4,
        poisson=0,
        density=2,
        loads=[hc.Load(gravity=(5, 0, 0)), hc.Load(spin=3, axis=(0, 1, 0), at=(-1, 0, 0.5))],
        boundary={"xmin": hc.Value((0, 0, 0))},
        quantities=[
            hc.Reaction("root", on="xmin", direction=(1, 0, 0)),
            hc.Torque("moment", on="xmin", direction=(0, 0, 1)),
        ],
    )
    assert_exact(hc.solve(problem, max_steps=1), {"root": -37, "moment": 37 / 2})
    assert np.allclose([load.force for load in problem.applied_loads if load.force], [(10, 0, 0), (27, 0, 0)])


def temperature(folder):
    """Held along x, a plate has the stress -E alpha T, and grows by (1 + nu) alpha T along y."""
    problem = hc.Elasticity(
        square(),
        young=4,
        poisson=0.25,
        expansion=0.5,
        plane="stress",
        loads=[hc.Load(temperature=3)],
        boundary={("xmin", "xmax", "ymin"): hc.Roller()},
        quantities=[hc.MeanStress("stress", component="xx"), hc.Mean("growth", on="ymax", direction=(0, 1))],
    )
    assert_exact(hc.solve(problem), {"stress": -6, "growth": 1.875})


def anisotropy(folder):
    """The material's second axis lies along x, so a unit pull stretches it by 1 / 2."""
    for material in (
        {"young": (8, 2), "poisson": 0.25, "shear": 1},
        {"stiffness": [[8, 0, 0], [0, 2, 0], [0, 0, 1]]},
    ):
        problem = hc.Elasticity(
            square(),
            **material,
            axes=[(0, 1), (-1, 0)],
            plane="stress",
            boundary={("xmin", "ymin"): hc.Roller(), "xmax": hc.Flux((1, 0))},
            quantities=[hc.Mean("end", on="xmax", direction=(1, 0))],
        )
        assert_exact(hc.solve(problem), {"end": 1 / 2})


def points_and_peaks(folder):
    """Under its weight, a hanging bar has the stress 1 - x, and u = x - x^2 / 2."""
    quantities = [
        hc.Point("u", at=(0.5, 0.5), direction=(1, 0)),
        hc.Point("fit", at=(0.5, 0.5), direction=(1, 0), radius=0.5),
        hc.PointStress("xx", at=(0.25, 0.5), component="xx", region="all"),
        hc.PointStress("mises", at=(0.25, 0.5), component="von_mises"),
        hc.PeakStress("peak", rtol=0.01),
        hc.PeakStress("on top", on="ymax", rtol=0.01),
    ]
    boundary = {("xmin", "ymin"): hc.Roller()}
    problem = hc.Elasticity(square(2), young=1, poisson=0, f=(1, 0), boundary=boundary, quantities=quantities)
    result = hc.solve(problem)
    known = {"u": 3 / 8, "fit": 3 / 8, "xx": 3 / 4, "mises": 3 / 4, "peak": 1, "on top": 1}
    assert result.status == "converged"
    for name, value in known.items():
        assert np.allclose(result.quantities[name], value, rtol=0.02), (name, result.quantities[name])
    entry = result.history[-1]["quantities"]["on top"]
    assert np.allclose(entry["at"], (0, 1), atol=0.02) and not entry.get("singular")


def interpolated_parabola():
    """x^2 in linear elements of the width h = 1/2. Its error is h / sqrt(3), and its mean is too high by h^2 / 6."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)), name="T")
    u.interpolate(lambda x: x[0] ** 2)
    return u


def audit_of_a_function(folder):
    u = interpolated_parabola()
    domain = hc.Domain(u.function_space.mesh)
    problem = hc.Poisson(domain, f=-2, boundary={"all": hc.Value("x^2")}, quantities=[hc.Mean("mean")])
    audit = hc.audit(problem, u, rtol=0.01, atol=1e-9, max_dofs=1000, max_steps=3, solver=hc.Solver("direct"))
    error, norm = 1 / sqrt(12), sqrt(5 / 4)
    assert audit.guaranteed and audit.status == "converged" and audit.error.lower <= error <= audit.error.upper
    assert np.allclose([*audit.error, audit.norm, *audit.relative_error], [error, error, norm, *[error / norm] * 2])
    assert np.allclose(audit.indicators, error / sqrt(8)) and audit.radius < 1e-9 and hc.mark(audit.indicators).any()
    mean = audit.quantities["mean"]
    assert np.allclose([mean.value, *mean.exact, *mean.error], [3 / 8, 1 / 3, 1 / 3, 1 / 24, 1 / 24])
    assert not audit.findings and np.allclose([audit.scale, audit.value_miss, audit.rounding], [1, 0, 0])
    assert isinstance(audit.reference, hc.Result)
    u.x.array[:] /= 1000
    assert {"model", "values"} <= set(hc.audit(problem, u).findings)


def audit_of_a_file(folder):
    u = interpolated_parabola()
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, folder / "result.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(u)
    (folder / "case.toml").write_text(CASE)
    options = "--field", "T", "--rtol", 0.01, "-o", folder / "out", "--no-report"
    assert command("audit", folder / "case.toml", folder / "result.xdmf", *options) == 0
    audit = json.loads((folder / "out" / "summary.json").read_text())["audit"]
    assert audit["guaranteed"] and audit["lower"] <= 1 / sqrt(12) <= audit["upper"] < 1.01 * audit["lower"]
    assert [audit[key] for key in ("field", "degree", "cells", "part", "findings")] == ["T", 1, 8, None, {}]
    assert np.allclose([audit[key] for key in ("norm", "scale", "value_miss", "rounding")], [sqrt(5 / 4), 1, 0, 0])
    mean = [audit["quantities"]["mean"][key] for key in ("value", "lower", "upper", "estimated", "least", "most")]
    assert np.allclose(mean, [3 / 8, 1 / 3, 1 / 3, 0, 1 / 24, 1 / 24])


PARTS = [
    degrees,
    curved_cells,
    convert,
    other_programs_meshes,
    films_and_powers,
    rollers_springs_and_forces,
    torques,
    gravity_and_spin,
    temperature,
    anisotropy,
    points_and_peaks,
    audit_of_a_function,
    audit_of_a_file,
]

if __name__ == "__main__":
    for part in PARTS:
        part(Path(sys.argv[1]))
