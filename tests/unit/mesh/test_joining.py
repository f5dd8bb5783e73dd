"""Parts with nodes of their own: tied, touching, or twice in one place."""

import re
from itertools import product

import meshio
import numpy as np
import pytest
from mesh_files import everywhere, outcome

import hypercircle as hc
from hypercircle.cli import main
from hypercircle.mesh.readers.abaqus_elements import classify
from hypercircle.mesh.readers.abaqus_files import read_abaqus
from hypercircle.mesh.readers.reading import read_mesh

pytestmark = pytest.mark.filterwarnings("ignore::hypercircle.HypercircleWarning")

SURFACES = "*SURFACE,NAME=east\nleft,{}\n*SURFACE,NAME=west\nright,{}\n"
TIE = "*TIE,NAME=glue\nwest,east\n"
TIED_INTERACTION = "*SURFACE INTERACTION,NAME=I\n*SURFACE BEHAVIOR,PRESSURE-OVERCLOSURE=TIED"


def block(name, element, first, lower, counts, widths=1.0):
    """A box with one element along x, and `counts` across. Its numbers start at `first`."""
    kind = classify(element).kind
    cells = np.array(list(product(*map(range, [1, *counts]))))
    places = (cells[:, None] + np.array(kind.nodes)) / [1, *counts] * widths + lower
    points, nodes = np.unique(places.reshape(-1, kind.dim).round(12), axis=0, return_inverse=True)
    lines = ["*NODE", *(",".join(map(str, [k, *point])) for k, point in enumerate(points.tolist(), first))]
    rows = enumerate((first + nodes).reshape(len(cells), -1).tolist(), first)
    lines += [f"*ELEMENT,TYPE={element},ELSET={name}", *(",".join(map(str, [k, *row])) for k, row in rows), ""]
    return "\n".join(lines)


def two_blocks(folder, ending, element="C3D8", count=2, start=1.0, other=None, name="deck.inp"):
    """They fill (0, 2) x (0, 1) x (0, 1), but for a gap before `start`."""
    dim = classify(element).dim
    left = block("left", element, 1, 0, [2] * (dim - 1))
    right = block(
        "right", other or element, 1001, np.eye(dim)[0] * start, [count] * (dim - 1), 1 + np.eye(dim)[0] * (1 - start)
    )
    (folder / name).write_text(left + right + SURFACES.format(*{2: ("S2", "S4"), 3: ("S4", "S6")}[dim]) + ending)
    return folder / name


def heat(path, keywords=None):
    """What flows from x = 2 to x = 0: a half if the blocks are one."""
    hot = hc.Where("x > 2 - 1e-9")
    conditions = [(hc.Where("x < 1e-9"), hc.Value(0)), (hot, hc.Value(1))]
    domain = read_mesh(path, **keywords or {})
    problem = hc.Poisson(domain, boundary=conditions, quantities=[hc.Reaction("heat", on=hot)])
    return round(hc.solve(problem, max_steps=1).values["heat"], 8)


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        (TIE, {}),
        (TIE, {"element": "C3D20", "start": 1.005}),
        (TIE, {"element": "C3D20", "other": "C3D8"}),
        (TIE, {"element": "CPS8", "start": 0.995}),
        ("*TIE,NAME=glue,POSITION TOLERANCE=0.06\nwest,east", {"start": 1.05}),
        ("*NSET,NSET=n,ELSET=right\n*SURFACE,NAME=nodes,TYPE=NODE\nn\n*TIE,NAME=glue\nnodes,east", {}),
        ("*CONTACT PAIR,INTERACTION=i,TIED\nwest,east", {}),
        ("*CONTACT PAIR,INTERACTION=i\nwest,east\n" + TIED_INTERACTION, {}),
    ],
)
def test_tied_faces_with_matching_nodes_are_joined(tmp_path, ending, options):
    path = two_blocks(tmp_path, ending, **options)
    assert heat(path) == 0.5
    found = outcome(read_mesh, path)
    # The slave's nodes move, and the master's stay.
    assert found["regions"] == {"left": 1, "right": 1}
    move = abs(options.get("start", 1) - 1)
    words = f"Nodes moved by up to {move:.2g}." if move else "No node moved."
    assert any('to "east"). ' + words in text for text in found["warnings"])


@pytest.mark.parametrize(
    "tie",
    [
        "*SURFACE,NAME=quarter\n1001,S6\n*TIE,NAME=glue\nquarter,east",
        "*NSET,NSET=few\n1001,1002,1004,1005\n*TIE,NAME=glue,TIED NSET=few\nwest,east",
    ],
)
def test_a_tie_joins_its_own_faces_alone(tmp_path, tie):
    path = two_blocks(tmp_path, tie)
    assert 0.25 < heat(path) < 0.5 and "solved as a crack" in outcome(read_mesh, path)["warnings"][-1]


@pytest.mark.parametrize("element", ["C3D8", "CPS4"])
@pytest.mark.parametrize("start", [1, 1.005])
def test_faces_that_do_not_match_are_refused_with_their_parts(tmp_path, element, start):
    path = two_blocks(tmp_path, TIE, element, count=3, start=start)
    refusal = outcome(read_mesh, path)["refusal"]
    assert '("west" to "east") between "right" and "left", whose nodes do not match near (1' in refusal
    assert outcome(read_mesh, path, regions="left")["volume"] == 1
    untied = outcome(read_mesh, two_blocks(tmp_path, "", element, count=3, start=start), join_tolerance=0.01)
    assert '"left" and "right", whose nodes do not match' in untied["refusal"]


def test_faces_that_match_only_in_part_are_refused(tmp_path):
    lower, upper = (
        block("right", "CPS4", 1001, (1, 0), [1], (1, 0.5)),
        block("right", "CPS4", 2001, (1, 0.5), [2], (1, 0.5)),
    )
    (tmp_path / "a.inp").write_text(
        block("left", "CPS4", 1, 0, [2]) + lower + upper + SURFACES.format("S2", "S4") + TIE
    )
    assert "do not match near (1, 0.625)" in outcome(read_mesh, tmp_path / "a.inp")["refusal"]


def test_a_tie_across_a_wide_gap_gets_a_warning_whose_remedy_works(tmp_path):
    path = two_blocks(tmp_path, TIE, start=1.05)
    assert "do not touch" in outcome(read_mesh, path)["warnings"][0]
    assert (heat(path), heat(path, {"join_tolerance": 0.06})) == (0, 0.5)


@pytest.mark.parametrize("finest", [8, 10, 25])
def test_a_gap_that_only_some_of_the_elements_could_close_is_not_half_joined(tmp_path, finest):
    text = ""
    for first, (low, count) in enumerate([(0, 1), (1, finest)]):
        text += block("left", "CPS4", 1 + 100 * first, (0, 2 * low), [count])
        text += block("right", "CPS4", 1001 + 100 * first, (1.05, 2 * low), [count])
    (tmp_path / "a.inp").write_text(
        text + SURFACES.format("S2", "S4") + "*TIE,NAME=t,POSITION TOLERANCE=.06\nwest,east"
    )
    (tmp_path / "b.inp").write_text(text)
    assert "too wide for the elements" in outcome(read_mesh, tmp_path / "a.inp")["refusal"]
    assert "too wide for the elements" in outcome(read_mesh, tmp_path / "b.inp", join_tolerance=0.06)["refusal"]


def test_a_tie_that_touches_in_part_counts_its_free_sides(tmp_path):
    left = block("left", "CPS4", 1, 0, [1]) + block("left", "CPS4", 101, (0, 2), [1])
    right = block("right", "CPS4", 1001, (1, 0), [1]) + block("right", "CPS4", 1101, (1.1, 2), [1])
    (tmp_path / "a.inp").write_text(left + right + SURFACES.format("S2", "S4") + TIE)
    assert "1 of the first one's 2 sides stay free" in outcome(read_mesh, tmp_path / "a.inp")["warnings"][0]


@pytest.mark.parametrize("card", ["*TIE,NAME=t,CYCLIC SYMMETRY", "*CONTACT PAIR,INTERACTION=i"])
def test_what_does_not_bond_is_not_joined(tmp_path, card):
    assert "touch without sharing nodes" in outcome(read_mesh, two_blocks(tmp_path, f"{card}\nwest,east"))["refusal"]


@pytest.mark.parametrize("suffix", [".inp", ".msh", ".xdmf", ".vtu"])
def test_the_tolerance_that_a_refusal_suggests_joins_touching_parts(tmp_path, suffix):
    deck = two_blocks(tmp_path, "")
    path = deck.with_suffix(suffix)
    if suffix != ".inp":
        mesh = read_abaqus(deck)
        cells = [("hexahedron", np.vstack([each.nodes for each in mesh.cells]))]
        meshio.Mesh(mesh.points, cells).write(path, "gmsh22" if suffix == ".msh" else None)
    tolerance = re.search(r"join_tolerance = (\S+)", outcome(read_mesh, path)["refusal"])[1]
    assert heat(path, {"join_tolerance": float(tolerance)}) == 0.5
    assert main(["convert", str(path), str(tmp_path / "one.xdmf"), "--join-tolerance", tolerance]) == 0
    assert heat(tmp_path / "one.xdmf") == 0.5


def test_a_wide_tolerance_does_not_join_a_thin_wall_to_itself(tmp_path):
    (tmp_path / "a.inp").write_text(block("wall", "C3D8", 1, 0, [2, 2], (0.01, 1, 1)))
    found = outcome(read_mesh, tmp_path / "a.inp", join_tolerance=0.5)
    assert found["volume"] == 0.01 and "none were joined" in found["warnings"][0]


def on_several_ranks(tied, touching, doubled):
    refusals = [outcome(read_mesh, path, **options)["refusal"] for path, options in doubled]
    return heat(tied), outcome(read_mesh, touching)["refusal"], refusals


@pytest.mark.parametrize("ranks", [1, 5])
def test_ranks_join_together_and_name_the_same_parts(tmp_path, ranks):
    """The doubled squares have four cells, so a rank has none."""
    part = f"*PART,NAME=P\n{block('plate', 'CPS4', 1, 0, [1])}*END PART\n"
    doubled = []
    for name, shift in (("same", ""), ("shifted", "0.5,0.25\n")):
        instances = f"*INSTANCE,NAME=one,PART=P\n*END INSTANCE\n*INSTANCE,NAME=two,PART=P\n{shift}*END INSTANCE"
        (tmp_path / f"{name}.inp").write_text(part + instances)
        doubled += [(tmp_path / f"{name}.inp", options) for options in ({}, {"join_tolerance": 1e-6})]
    tied, touching = two_blocks(tmp_path, TIE, "CPS4"), two_blocks(tmp_path, "", "CPS4", name="touching.inp")
    flow, touch, overlaps = everywhere(ranks, on_several_ranks, tied, touching, doubled)
    assert flow == 0.5 and '("left" and "right") touch' in touch
    assert all(re.search(r'\("(one|two).plate" and "(one|two).plate"\) overlap', refusal) for refusal in overlaps)
