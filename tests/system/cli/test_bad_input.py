"""Every kind of bad input, through the command line on two ranks. One launch serves them all."""

import contextlib
import io
import os
import re

import pytest
from ranks import on_fresh_ranks

from hypercircle.cli import main


def msh(points, elements):
    """Version 2.2, from rows of a physical group and node numbers."""
    kinds = {2: 1, 3: 2}  # lines and triangles
    nodes = [" ".join(map(str, [number, *point, 0][:4])) for number, point in enumerate(points, start=1)]
    rows = [
        " ".join(map(str, [number, kinds[len(corners)], 2, group, group, *corners]))
        for number, (group, *corners) in enumerate(elements, start=1)
    ]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [str(len(nodes)), *nodes], "Elements": [str(len(rows)), *rows]}
    return "".join("\n".join([f"${name}", *lines, f"$End{name}\n"]) for name, lines in sections.items())


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(1, 1, 2, 3), (2, 1, 3, 4)]
FILES = {
    "halves.msh": msh(SQUARE, [(7, 1, 3), *HALVES]),
    "apart.msh": msh([*SQUARE, (3, 0), (4, 0), (3, 1)], [*HALVES, (1, 5, 6, 7)]),
    "degenerate.msh": msh([*SQUARE, (0.5, 0)], [*HALVES, (1, 1, 5, 2)]),
    "touching.msh": msh([*SQUARE, (0, 0), (1, 1)], [(1, 1, 2, 3), (1, 5, 6, 4)]),
    "warped.msh": msh([*SQUARE[:3], (0, 1, 0.5)], HALVES),
    "cut.msh": msh(SQUARE, HALVES)[:60],
    "broken.geo": "Point(1) = {0, 0;\n",
    "beams.inp": "*NODE\n1, 0\n2, 1\n*ELEMENT, TYPE=B31\n1, 1, 2\n",
}
BOX = "mesh = { box = [[0, 0], [1, 1]], cells = 1 }"
HELD = 'boundary = [{ on = "all", value = 0 }]'
STEEL = "material = [{ young = 1, poisson = 0.3 }]"


def case(*lines, equation="poisson"):
    return "\n".join([f'equation = "{equation}"', *lines])


def on_file(name, *lines):
    return case(f'mesh.file = "{name}"', *(lines or [HELD]))


def with_load(formula):
    return case(BOX, HELD, f'load = [{{ f = "{formula}" }}]')


def with_boundary(keys, *lines, equation="poisson"):
    return case(BOX, f"boundary = [{{ {keys} }}]", *lines, equation=equation)


CASES = {
    "missing mesh": (on_file("halfs.msh"), 'does not exist. Did you mean "halves.msh"'),
    "degenerate cell": (on_file("degenerate.msh"), r"degenerate cell near \(0.5, 0\).*Mesh the geometry again"),
    "touching parts": (on_file("touching.msh"), r"without sharing nodes.*near \(.*join them"),
    "beams": (on_file("beams.inp"), "no solid or plane elements, only B31"),
    "varying z": (on_file("warped.msh"), r"\bz\b"),
    "damaged mesh": (on_file("cut.msh"), "cut.msh.*Gmsh"),
    "damaged geometry": (on_file("broken.geo"), "broken.geo.*Gmsh"),
    "unknown key": (case(BOX, HELD, "adapt.max_dof = 1"), 'Did you mean "max_dofs"'),
    "unknown boundary": (with_boundary('on = "xmim", value = 0'), 'no boundary "xmim". Did you mean "xmin"'),
    "unknown region": (on_file("halves.msh", HELD, "load = [{ f = 1, region = 3 }]"), "no region 3. It has: 1, 2"),
    "decimal comma": (case(BOX, HELD, "adapt.rtol = 0,05"), "decimal comma.*write 0.3"),
    "decimal comma in a formula": (with_load("1,5*x"), "decimal comma. Write 1.5"),
    "decimal comma in a list": (
        with_boundary('on = "all", value = [0,5, 0]', equation="stokes"),
        "may hold a decimal comma",
    ),
    "decimal comma in a tight list": (with_boundary('on = "all", value = [0,5,0]', equation="stokes"), "not a comma"),
    "code as a formula": (with_load("__import__('os').mkdir('ran')"), "has no meaning"),
    "z in 2D": (with_load("z"), "there is no z"),
    "option out of range": (case(BOX, HELD, "adapt.theta = 7"), "theta"),
    "point value": (case(BOX, HELD, 'quantity = [{ name = "a", type = "point" }]'), "small region or face"),
    "free constant": (case(BOX, "load = [{ f = 1 }]"), "constant is left free.*Prescribe"),
    "free part": (
        on_file("apart.msh", 'boundary = [{ where = "x < 2", value = 0 }]', "load = [{ f = 1 }]"),
        r"separate part at \(3\.3",
    ),
    "free rigid motion": (
        with_boundary('on = "xmin", value = [0, "free"]', STEEL, "load = [{ f = [0, 1] }]", equation="elasticity"),
        "rigid motion along y.*Prescribe",
    ),
    "net inflow": (with_boundary('on = "all", value = ["-x", 0]', equation="stokes"), "net inflow of 1 .*outlet"),
    "no material": (on_file("halves.msh", HELD, "material = [{ region = 1, conductivity = 1 }]"), "have no material"),
    "no elastic material": (case(BOX, HELD, equation="elasticity"), "needs young and poisson"),
    "impossible material": (case(BOX, HELD, STEEL.replace("0.3", "0.6"), equation="elasticity"), "at most at 0.5"),
    "interior facets": (on_file("halves.msh", "boundary = [{ on = 7, value = 0 }]"), "interior facets.*Choose"),
    "condition on nothing": (with_boundary('where = "x > 2", value = 0'), "selects nothing.*margin"),
    "two conditions": (with_boundary('on = 1, value = 0 }, { where = "x == 0", flux = 1'), "same facets"),
    "infinite number": (with_boundary('on = "all", value = inf'), "not finite"),
    "undefined on one rank": (with_load("sqrt(1.3 - x - y)"), "not finite"),
    "long formula": (with_load("x+" * 6000 + "x"), "limit is 10,000"),
    "deep formula": (with_load("(" * 99 + "x" + ")" * 99), "more than 50 deep"),
    "large case": (case(BOX, HELD, "#" * 1_000_000), "larger than 1,000,000 bytes"),
    "large box": (case(BOX.replace("cells = 1", "cells = 1e6"), HELD), "limit is .* fewer cells"),
    "control characters": (with_boundary(r'on = "\u001b[2J", value = 0'), r'"\\x1b\[2J"'),
}
COMMANDS = {
    "missing case": (["solve", "absent.toml"], "absent.toml does not exist"),
    "check of a bad case": (["check", "net inflow.toml"], "net inflow"),
    "check of a bad mesh": (["check", "degenerate.msh"], "degenerate cell"),
    "output is a file": (["solve", "good.toml", "-o", "cut.msh"], "Choose another folder"),
    "no results": (["report", "."], "summary.json is missing"),
    "conversion to a mesh": (["convert", "halves.msh", "cut.msh"], "End it with .xdmf"),
    "conversion of a bad mesh": (["convert", "cut.msh", "cut.xdmf"], "cut.msh.*Gmsh"),
    "unknown equation": (["new", "stoke", "flow"], 'Did you mean "stokes"'),
    "unknown command": (["slove"], 'Did you mean "solve"'),
    "unknown option": (["solve", "good.toml", "--fast"], "--fast.*--help"),
    "no command": ([], "COMMAND.*--help"),
    **{name: (["solve", f"{name}.toml"], message) for name, (_, message) in CASES.items()},
}


def run_all(folder):
    os.chdir(folder)
    outcomes = {}
    for name, (arguments, _) in COMMANDS.items():
        with contextlib.redirect_stderr(io.StringIO()) as errors:
            outcomes[name] = main(arguments), errors.getvalue()
    return outcomes


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    files = {**FILES, "good.toml": with_load("1"), **{f"{name}.toml": text for name, (text, _) in CASES.items()}}
    for name, text in files.items():
        (folder / name).write_text(text)
    results = on_fresh_ranks(2, run_all, folder)
    assert {path.name for path in folder.iterdir()} == set(files)
    return results


@pytest.mark.parametrize("name", COMMANDS)
def test_exit_code_2_and_one_message(outcomes, name):
    (code, message), other_rank = (by_name[name] for by_name in outcomes)
    assert code == 2 and other_rank == (2, "")
    assert message.startswith("error: ") and message.count("error: ") == 1 and "Traceback" not in message
    assert re.search(COMMANDS[name][1], message)
