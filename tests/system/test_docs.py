"""The manual's Python examples run, its links lead somewhere, and it names what exists."""

import pkgutil
import re
from pathlib import Path

import pytest
from ranks import on_ranks

import hypercircle as hc
from benchmarks.__main__ import STUDIES, page_of

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "src" / "hypercircle"
PAGES = [ROOT / "README.md", ROOT / "benchmarks" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples():
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL), {}
    for block in blocks:
        exec(block, names)
    return len(blocks), names["certificate"].relative_bound


def test_the_python_examples_run_on_two_ranks():
    for blocks, relative_bound in on_ranks(2, run_examples):
        assert blocks == 4
        assert 0 < relative_bound < 0.01


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_every_public_name_is_in_the_manual():
    described = {name for page in PAGES for name in re.findall(r"\bhc\.(\w+)", page.read_text())}
    assert described == set(hc.__all__)


def test_the_proof_names_functions_that_exist():
    names = re.findall(
        rf"`((?:{'|'.join(path.stem for path in SOURCE.glob('[a-z]*'))})\.(?!py`)[\w.]+)`",
        "".join((ROOT / "docs" / page).read_text() for page in ("method.md", "points.md", "architecture.md")),
    )
    assert len(names) > 50
    for name in set(names):
        assert pkgutil.resolve_name(f"hypercircle.{name}")


def test_the_map_of_the_bounds_terms_leads_to_functions_that_exist():
    places = re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", (ROOT / "docs" / "architecture.md").read_text())
    assert len(places) > 15
    for file, names in places:
        text = (SOURCE / (file if "/" in file else f"estimator/{file}")).read_text()
        assert all(re.search(rf"(def|class) {name}\b", text) for name in re.findall(r"\w+", names)), (file, names)


def test_each_benchmark_has_its_place_on_its_page():
    assert [page_of(study).read_text().count(f"<!-- {study} -->") for study in STUDIES] == [1] * len(STUDIES)
