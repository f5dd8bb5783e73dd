"""`check` on a CAD part."""

import re
import sys

import numpy as np
import pytest
from mesh_files import gmsh_session
from PIL import Image

import hypercircle as hc
from hypercircle.cli import main
from hypercircle.report import faces


@pytest.mark.slow
def test_a_parts_faces_are_listed_and_drawn_beside_the_users_own_picture(tmp_path, capsys):
    with gmsh_session() as gmsh:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addCylinder(0, 0, 0, 0, 0, 4, 3))], [(3, occ.addBox(-1, -1, 1, 2, 2, 2))])
        occ.synchronize()
        gmsh.write(str(tmp_path / "drum.step"))
    (tmp_path / "drum-faces.png").write_text("the user's")
    assert main(["check", str(tmp_path / "drum.step")]) == 0
    said = capsys.readouterr().out
    area, radius = re.search(r"(?m)^\d+ +cylinder +\(0, 0, 2\) +(\S+) +(\S+)$", said).groups()
    assert (float(area), float(radius)) == pytest.approx((24 * np.pi, 3), rel=1e-5)
    assert re.search(r"drum-faces-2.png. Hidden in every view: (\d+, ){5}\d+\.", said)  # the sides of the cavity
    assert (tmp_path / "drum-faces.png").read_text() == "the user's"
    assert np.mean(np.asarray(Image.open(tmp_path / "drum-faces-2.png").convert("L")) < 250) > 0.2


def test_a_failure_to_draw_is_only_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr(faces, "COMMAND", [sys.executable, "-c", "raise SystemExit('no driver')"])
    said = faces.draw_faces(hc.box((0, 0), (1, 1), 1), tmp_path / "faces.png")
    assert said == "note: The faces could not be drawn (no driver)." and not list(tmp_path.iterdir())
