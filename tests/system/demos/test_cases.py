"""The 3D cases of demos/, cut short, and docs/tutorial.md as it stands."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from ranks import hypercircle, launch
from report_page import Page

ROOT = Path(__file__).parents[3]


def last_step(folder):
    return json.loads((folder / "results" / "summary.json").read_text())["steps"][-1]


# The values are the centres of the narrower intervals that more steps give.
@pytest.mark.parametrize(
    ("demo", "ranks", "name", "value", "spread", "pictures"),
    [
        ("bracket", 2, "sag", 0.0988, 0.06, 0),
        ("step", 1, "flow rate", 0.003236, 0.06, 12),
        ("duct", 1, "drag", 9.75, 0.2, 0),
    ],
)
def test_the_first_step_of_a_demo_encloses_its_answer(tmp_path, demo, ranks, name, value, spread, pictures):
    shutil.copy(ROOT / "demos" / demo / f"{demo}.geo", tmp_path)
    case = (ROOT / "demos" / demo / "case.toml").read_text().replace("[adapt]", "[adapt]\nmax_steps = 1")
    (tmp_path / "case.toml").write_text(case)
    done = hypercircle(ranks, "solve", tmp_path / "case.toml", *["--no-report"] * (not pictures))
    assert done.returncode == 3, done.stdout + done.stderr
    step = last_step(tmp_path)
    lower, upper, *_ = step["quantities"][name].values()
    assert step["guaranteed"] and step["iterations"] > 1
    assert (1 - spread) * value < lower < value < upper < (1 + spread) * value
    assert not pictures or Page(tmp_path / "results").has_pictures(pictures)


def test_the_tutorial(tmp_path):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL)
    (tmp_path / "lever.geo").write_text(dict(blocks)["geo"])
    for name, text in zip(("heat", "case"), (text for language, text in blocks if language == "toml"), strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    printed = ""
    for words in (shlex.split(text) for language, text in blocks if language == "sh"):
        if words[0] == "mpirun":
            done = launch(words[2], *words[3:], cwd=tmp_path)
        else:
            done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        printed += done.stdout
    assert re.search(r" 8 +\d+ +320 +\(100, 0, -8\) to \(100, 20, 8\)", printed)
    assert re.search(r"9 +cylinder +\(.*\) +1130\.97 +9", printed)
    cases = last_step(tmp_path)["load_cases"]
    for name, entry in cases["ultimate"]["quantities"].items():
        shown = re.search(rf"{name} +in \[(.*?), (.*?)\]", dict(blocks)["text"]).groups()
        assert entry["lower"] < float(shown[1]) and float(shown[0]) < entry["upper"]
    # The lever is softer than a beam that is clamped at the hub's rim, and stiffer than one clamped at the axis.
    deflection, fillets = cases["push"]["quantities"].values()
    per_cubed_length = 800 / (3 * 210e3 * 20 * 16**3 / 12)
    assert per_cubed_length * 83.9**3 < deflection["lower"] < deflection["upper"] < per_cubed_length * 100**3
    nominal = 800 * (100 - 21.4) / (20 * 16**2 / 6)
    assert nominal < fillets["lower"] < fillets["upper"] < 1.4 * nominal
    page = Page(tmp_path / "results")
    assert "could not be drawn" not in page.text and re.search(r"margin (\S+) on 235", printed)[1] in page.text
