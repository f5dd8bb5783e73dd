import codecs
import random
from pathlib import Path

import pytest

from hypercircle.case.case import parse_case, read_case
from hypercircle.case.keys import TABLES, TOP
from hypercircle.case.text import MAX_BYTES
from hypercircle.runtime.errors import InputError

CASE = """\
equation = "elasticity"  # für Träger, 1,5 m
[mesh]
file = "pièces usinées/träger 1.msh"
[[material]]
region = ["steel", 2]
mu = 1.5
lambda = 2
[[load]]
f = [0, "-x"]
F = [[1, 0], [0, 1]]
[[boundary]]
on = "Wall"
value = [0, "free"]
[[boundary]]
where = "x > 0.5"
pressure = 1e6
[[quantity]]
name = "sag"
type = "mean"
direction = [0, 1]
[adapt]
max_dofs = 1000000
marking = "maximum"
[solver]
petsc = { ksp_monitor = "" }
"""
EXPECTED = {
    "equation": "elasticity",
    "mesh": {"file": "pièces usinées/träger 1.msh"},
    "material": [{"region": ("steel", 2), "mu": 1.5, "lambda": 2}],
    "load": [{"f": [0, "-x"], "F": [[1, 0], [0, 1]]}],
    "boundary": [{"on": "Wall", "value": [0, "free"]}, {"where": "x > 0.5", "pressure": 1e6}],
    "combination": [],
    "quantity": [{"name": "sag", "type": "mean", "direction": [0, 1]}],
    "adapt": {"max_dofs": 1_000_000, "marking": "maximum"},
    "estimator": {},
    "solver": {"petsc": {"ksp_monitor": ""}},
    "exact": {},
}


def edited(old, new):
    assert old in CASE
    return parse_case(CASE.replace(old, new, 1), Path("case.toml")).tables


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_editors_save_them(tmp_path, encoding, line_end):
    path = tmp_path / "mon étude.toml"
    path.write_bytes(CASE.replace("\n", line_end).encode(encoding))
    assert read_case(path).tables == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('equation = "elasticity"', 'Equation = "Elasticity"'),
        ("[mesh]", "[MESH]"),
        ("[[load]]", "[load]"),
        ('"free"', '"FREE"'),
        ("max_dofs = 1000000", "Max-Dofs = 1e6"),
        ("1000000", '"1e6"'),
        ("mu = 1.5", '\xa0\xa0mu\xa0= "3/2"'),
        ('"pièces usinées/träger 1.msh"', r"'pièces usinées\träger 1.msh'"),
    ],
)
def test_other_spellings_mean_the_same(old, new):
    tables = edited(old, new)
    assert tables == EXPECTED
    assert isinstance(tables["adapt"]["max_dofs"], int)


FILE = 'file = "pièces usinées/träger 1.msh"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[adapt]", "[adpat]", 'Did you mean "adapt"'),
        ("pressure", "presure", r'in \[\[boundary\]\] number 2. Did you mean "pressure"'),
        ("pressure", "traction", 'Did you mean "flux"'),
        ("mu =", "E =", 'Did you mean "young"'),
        ("mu =", "viscosity =", 'with equation = "stokes"'),
        ("mu =", "max_steps =", r"belongs in \[adapt\]"),
        ("mu = 1.5", 'plane = "stress"', "top of the file"),
        ("mu = 1.5", "mu = 1.5\nMu = 2", "given twice"),
        ("mu = 1.5", "mu = 1.5\nmu = 2", "Line 7 .*\nGive each key"),
        ('"elasticity"', '"elastic"', 'Did you mean "elasticity"'),
        ('equation = "elasticity"', "", "names no equation"),
        ("1.5", "1,5", "Line 6 .*\n.*decimal comma"),
        ("1.5", '"1,5"', "decimal comma"),
        ("1.5", "[1,5]", "must be a number, not a list"),
        ("1.5", ".5", "digit on both sides"),
        ("1.5", "1.5 GPa", "leave out units"),
        ("1.5", "true", "must be a number, not true"),
        ("1.5", "nan", "not finite"),
        ("1.5", "9" * 400, "not finite"),
        ("1.5", "9" * 5000, "thousands of digits"),
        ("1.5", "0x" + "f" * 5000, "not finite"),
        ('"sag"', "0x" + "f" * 5000, "text in quotes"),
        ("1.5", '"1 + x"', "must be a constant"),
        ("1000000", "1,000,000", "thousands comma"),
        ("1000000", "200.000", "two readings"),
        ("1000000", "2.5", "whole number"),
        ("equation", "```toml\nequation", "backticks"),
        ('"Wall"', "Wall", "in quotes"),
        ('"Wall"', "“Wall”", "straight quotes"),
        ('"Wall"', "[]", "not an empty list"),
        ('"-x"', '"-x^"', r'"f" in \[\[load\]\] number 1. In the formula'),
        ('"-x"', '"free"', "boundary value"),
        (FILE, r'file = "C:\meshes\a.msh"', "forward slashes"),
        (FILE, r'file = "meshes\new.msh"', "forward slashes"),
        (FILE, "box = [[-0,5, 0], [0,5, 1]]", "decimal comma"),
        ('[0, "-x"]', "[0, -9,81]", "decimal comma"),
        (FILE, "box = [[0,0], [1,5,1]]", "two corners"),
        (FILE, "box = [[0, 0], [1, 1]]\nsize = 0.1", 'goes with "file"'),
        (FILE, "", 'needs the key "file" or "box"'),
        ("[adapt]", "[[adapt]]", r"Write the line \[adapt\]"),
        ("pressure = 1e6", "pressure = 1\nvalue = [0, 0]", '"value" and "pressure". Keep one'),
        ("pressure = 1e6", "roller = true\nspring = 1", '"roller" and "spring". Keep one'),
        ("pressure = 1e6", "roller = true\nload_case = 'a'", "load_case"),
        ("pressure = 1e6", 'roller = "yes"', "true or false"),
        ("pressure = 1e6", "roller = false", 'needs the key "value"'),
        ("pressure = 1e6", "ambient = 20", 'needs the key "transfer"'),
        ("pressure = 1e6", "force = [0, -9,81]", "decimal comma"),
        ('on = "Wall"', "at = [0, 0]", "A point or an edge .* small face"),
        ('where = "x > 0.5"\npressure = 1e6', "at = [0, 0]\nforce = [0, 1]", "small face"),
        ("max_dofs = 1000000", "degree = 6", '2, 3, 4, 5 or "auto"'),
        ('on = "Wall"', "", 'needs the key "on" or "where"'),
        ('type = "mean"', 'type = "mean"\nat = [0, 0]', 'takes no "at"'),
        ('type = "mean"', 'type = "flow"', 'takes no "direction"'),
        ("1.5", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("mu =", "a." * 400_000 + "b =", "nested too deeply"),
        ("1.5", '"""' + '\\"' * 400_000, "not valid TOML"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals(old, new, message):
    with pytest.raises(InputError, match=f"^case.toml: .*{message}".replace(".*", "(?s:.*)")) as refusal:
        edited(old, new)
    assert len(str(refusal.value)) < 500


def test_files_that_are_no_case(tmp_path):
    (tmp_path / "large.toml").write_text("#" * (MAX_BYTES + 1))
    (tmp_path / "binary.toml").write_bytes(codecs.BOM_UTF32_LE + bytes(range(256)))
    messages = {
        "large.toml": "limit for a case file",
        "binary.toml": "not a text file",
        "larg.toml": 'Did you mean "large.toml"',
        ".": "not a file",
        "a" * 300: "cannot be read",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            read_case(tmp_path / name)


def test_fuzzed_cases_are_read_or_refused():
    rng = random.Random(0)
    keys = [*TOP, *TABLES, *(key for table in TABLES.values() for key in table)]
    values = ["0", "-1e400", "inf", "true", '""', '"x"', '"all"', "[]", "[[]]", "[[[1]]]", "[1, {}]", "{}", "{a = [1]}"]
    values += ["1979-05-27", "07:32:00", "[[0, 0], [1, 1]]", '"\\u0000"']
    accepted = 0
    for _ in range(3000):
        lines = CASE.splitlines()
        for _ in range(rng.randint(1, 2)):
            index = rng.randrange(len(lines))
            line, cut = lines[index], rng.randrange(len(lines[index]) + 1)
            edits = [
                rng.choice(lines),
                f"{rng.choice(keys)} = {rng.choice(values)}",
                f"{line.partition('=')[0]} = {rng.choice(values)}",
                line[:cut] + rng.choice("[]{}\"'\\=,.#\n\x7f\u2028é") + line[cut + rng.randrange(2) :],
                "",
            ]
            lines[index] = rng.choice(edits)
        try:
            accepted += parse_case("\n".join(lines), Path("case.toml")).tables["equation"] == "elasticity"
        except InputError as error:
            assert str(error).startswith("case.toml: ")
    assert 100 < accepted < 1500
