"""hypercircle audit, on files that DOLFINx and CalculiX wrote.

The .frd files are CalculiX 2.23's, from `demos/audit/run_calculix.py ELEMENT FOLDER --size 40`.
"""

import json
import re
import runpy
import shutil
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from audit_cases import STRIP, WAVE, WEIGHT
from dolfinx import fem
from other_solvers import cell_integrals, interpolant, unit_box
from ranks import hypercircle
from report_page import Page

from hypercircle.cli import main

HERE, DEMO = Path(__file__).parent, Path(__file__).parents[3] / "demos" / "audit"


def wave(x):
    return ufl.sin(2 * x[0] + x[1])


def run(folder, case, result, *options):
    (folder / "case.toml").write_text(case)
    return main(["audit", str(folder / "case.toml"), str(result), *options])


def saved(folder):
    return json.loads((folder / "audit-results" / "summary.json").read_text())["audit"]


def write(path, u, *others):
    """The file has an earlier time too, at which all is zero."""
    mesh, earlier = u.function_space.mesh, fem.Function(u.function_space, name=u.name)
    if path.suffix == ".xdmf":
        with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for time, function in [(0, earlier), *((1, each) for each in (u, *others))]:
                file.write_function(function, time)
        return path
    with dolfinx.io.VTKFile(mesh.comm, path.with_suffix(".pvd"), "w") as file:
        file.write_function([u, *others])
    return next(path.parent.glob(f"{path.stem}*{path.suffix}"))


def wave_in(path, dim, degree, n=2):
    u = interpolant(unit_box(dim, n), degree, wave)
    mesh = u.function_space.mesh
    return write(path, u), cell_integrals(mesh, ufl.grad(u - wave(ufl.SpatialCoordinate(mesh))) ** 2).sum() ** 0.5


@pytest.mark.parametrize(
    ("suffix", "dim", "degree"), [(".vtu", 3, 2), (".pvtu", 2, 3), (".vtu", 3, 3), (".xdmf", 3, 1)]
)
def test_each_format_has_its_nodes_in_order(tmp_path, suffix, dim, degree):
    path, error = wave_in(tmp_path / f"u{suffix}", dim, degree, n=1 if dim + degree > 5 else 2)
    assert run(tmp_path, WAVE, path, "--no-report") == 0
    audit = saved(tmp_path)
    assert audit["guaranteed"] and 0.8 * error < audit["lower"] <= error <= audit["upper"] < 1.25 * error
    assert audit["degree"] == degree and audit["rounding"] < 1e-12


def two_materials(folder, suffix, n):
    """A case whose geometry alone knows the regions and the sides, and a result that is off by x / 10."""
    (folder / "halves.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 0.5, 1}; Rectangle(2) = {0.5, 0, 0, 0.5, 1}; Coherence;\n'
        'Physical Surface("left") = {1}; Physical Surface("right") = {2};\n'
        'Physical Curve("cold") = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};\n'
    )
    case = """
    equation = "poisson"
    mesh = { file = "halves.geo", size = 0.15 }
    material = [{ region = "left", conductivity = 1 }, { region = "right", conductivity = 3 }]
    boundary = [{ on = "cold", value = 0 }, { where = "x > 1 - 1e-9", flux = 3 }]
    quantity = [{ name = "<b>mean\\u001b[2J", type = "mean" }]
    """
    u = interpolant(unit_box(2, n), 1, lambda x: ufl.min_value(3 * x[0], 1 + x[0]) + 0.1 * x[0])
    u.name = "<i>T" if suffix == ".xdmf" else "T"  # DOLFINx does not escape a name in a .vtu
    return case, write(folder / f"u{suffix}", u)


def check_two_materials(audit):
    assert [audit["lower"], audit["upper"]] == pytest.approx([0.1 * 2**0.5] * 2)
    (compared,) = audit["part"]["quantities"].values()
    assert [compared[key] for key in ("value", "least", "most")] == pytest.approx([1.3, 0.05, 0.05])


@pytest.mark.parametrize(("suffix", "n"), [(".xdmf", 6), (".vtu", 2)])
def test_three_ranks_of_which_two_may_have_no_cells(tmp_path, suffix, n):
    case, path = two_materials(tmp_path, suffix, n)
    (tmp_path / "case.toml").write_text(case)
    done = hypercircle(3, "audit", tmp_path / "case.toml", path, "--no-report", timeout=90)
    assert done.returncode == 0 and done.stdout.count("Guaranteed") == 1, done.stdout + done.stderr
    check_two_materials(saved(tmp_path))


def test_groups_come_from_the_cases_mesh_and_names_stay_text(tmp_path, capsys):
    assert run(tmp_path, *two_materials(tmp_path, ".xdmf", 4)) == 0
    check_two_materials(saved(tmp_path))
    written = Page(tmp_path / "audit-results").text
    assert main(["report", str(tmp_path / "audit-results")]) == 0
    page = Page(tmp_path / "audit-results")
    assert page.text == written
    assert page.has_pictures(2) and "<b>mean" in page.text and "<i>T" in page.text and not {"b", "i"} & set(page.tags)
    assert "\x1b" not in capsys.readouterr().out


@pytest.mark.parametrize("element", ["C3D4", "C3D10"])
def test_calculix(tmp_path, element):
    """For a Galerkin solution, the error's square is the load's work on u, less that on u_h, which is its norm's."""
    assert run(tmp_path, STRIP, HERE / f"{element}.frd", "--no-report") == 0
    audit = saved(tmp_path)
    work = {key: WEIGHT * value for key, value in audit["quantities"]["volume"].items()}
    assert work["value"] == pytest.approx(audit["norm"] ** 2, rel=0.01)  # CalculiX has four points a cell
    assert work["least"] <= audit["upper"] ** 2 and audit["lower"] ** 2 <= work["most"]
    assert audit["guaranteed"] and list(audit["findings"]) == ["model"] * (element == "C3D4")
    assert 1e-5 < audit["rounding"] / audit["norm"] < 3e-3


def test_calculix_in_other_units(tmp_path):
    assert run(tmp_path, STRIP.replace("210e3", "210e9"), HERE / "C3D10.frd", "--no-report") == 0
    assert saved(tmp_path)["scale"] == pytest.approx(1e-6, rel=0.01) and "units" in saved(tmp_path)["findings"]["model"]


def test_rounding_is_not_blamed_on_the_mesh(tmp_path):
    u = interpolant(unit_box(2, 8), 2, lambda x: 300 + x[0] * x[1] / 7)
    u.x.array[:] = [float(f"{value:.5e}") for value in u.x.array]
    case = 'equation = "poisson"\nboundary = [{ where = "x > -1", value = "300 + x * y / 7" }]'
    assert run(tmp_path, case, write(tmp_path / "u.vtu", u), "--no-report") == 0
    audit = saved(tmp_path)
    assert audit["rounding"] == pytest.approx(audit["upper"], rel=0.3) and list(audit["findings"]) == ["rounding"]


def test_bad_results_are_refused_and_nothing_is_written(tmp_path, capsys):
    u, other = (interpolant(mesh, 1, wave) for mesh in [unit_box(2, 2)] * 2)
    u.name, other.name = "heat", "salt"
    several, whole = write(tmp_path / "two.xdmf", u, other), (HERE / "C3D4.frd").read_text()
    (tmp_path / "cut.frd").write_text(whole[:-200])
    for case, result, options, message in [
        (
            WAVE,
            several,
            [],
            'Choose the solution with --field. Its fields at the nodes are: "heat" (1 component), "salt"',
        ),
        (WAVE, several, ["--field", "haet"], 'Did you mean "heat"?'),
        (WAVE, several, ["--field", "heat", "--rtol", "-1"], "rtol must be"),
        (WAVE + "mesh = { box = [[0, 0], [1000, 1000]] }", several, ["--field", "heat"], "same place and units"),
        (WAVE, HERE / "C3D4.frd", [], "no scalar field that could be the solution. Save that at the nodes. Its"),
        (STRIP, tmp_path / "cut.frd", [], "cut short"),
        (STRIP, tmp_path / "cat.frd", [], 'Did you mean "cut.frd"?'),
        (STRIP, tmp_path / "case.toml", [], "is not a .vtu"),
    ]:
        assert run(tmp_path, case, result, *options) == 2
        assert message in capsys.readouterr().err and not (tmp_path / "audit-results").exists()


def test_the_demo_with_calculix(tmp_path, capsys):
    shutil.copy(DEMO / "plate.geo", tmp_path)
    case = (DEMO / "case.toml").read_text().replace("rtol = 0.005", "") + "[adapt]\nmax_steps = 1"
    assert run(tmp_path, case, HERE / "C3D10.frd", "--no-report", "--rtol", "0.5") == 0
    assert re.search(r"estimated and not proved: .*weight \(real part\)", capsys.readouterr().out)
    weight = saved(tmp_path)["part"]["quantities"]["weight"]
    assert weight["lower"] <= WEIGHT * 10 * (3000 - 64 * np.pi) <= weight["upper"]


def test_the_demo_of_three_lines(capsys):
    names = runpy.run_path(str(DEMO / "plain_script.py"))
    # The error's square is the integral of u, from its Fourier series, less that of u_h.
    error = (0.0351442537 - cell_integrals(names["mesh"], names["u"]).sum()) ** 0.5
    lower, upper = (float(word.strip(",)")) for word in capsys.readouterr().out.replace("=", " ").split()[-3::2])
    assert 0.8 * error < lower <= error <= upper < 1.25 * error
