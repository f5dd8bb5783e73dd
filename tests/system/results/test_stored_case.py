"""A case's results in format 1, with formulas, quantities and fields. Every later version must open them."""

import json
import shutil
from pathlib import Path

import pytest
from report_page import Page

from hypercircle.cli import main


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format-1-case", tmp_path / "case")


def steps(folder):
    return json.loads((folder / "stored" / "summary.json").read_text())["steps"]


def test_the_report_is_drawn_from_them(folder):
    assert main(["report", str(folder / "stored")]) == 0
    page = Page(folder / "stored")
    assert page.has_pictures(7) and "[-3.0010, -2.9990]" in page.text


def test_the_run_goes_on_from_them(folder):
    [first] = steps(folder)
    assert main(["solve", str(folder / "case.toml"), "-o", str(folder / "stored"), "--resume", "--no-report"]) == 0
    kept, *_, last = steps(folder)
    assert kept == first
    assert last["quantities"]["pull"]["lower"] <= -3 <= last["quantities"]["pull"]["upper"]  # the load's resultant
