"""Sorts the tests into tiers. `pytest -m "not slow and not mpi"` is the quick one."""

import inspect
import re
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# Folders, files and tests that are slow without saying so themselves.
SLOW = (
    "system/",
    "paper/",
    "unit/mesh/test_gmsh_files.py",
    "verification/adapt/test_loop.py",
    "verification/guarantee/test_admissibility.py",
    "verification/guarantee/test_guarantee.py",
    "verification/guarantee/test_intervals.py",
    "verification/guarantee/test_korn_constants.py",
    "verification/guarantee/test_limits.py",
    "verification/guarantee/test_narrow_bumps.py",
)

# Long runs that repeat, at a larger size or in 3D, what shorter tests check. They run with --extended.
EXTENDED = re.compile(
    "|".join(
        [
            r"paper/test_paper_demos.py::test_(cook|l_shape|taylor_green_in_3d)",
            r"system/benchmarks/.*closed_forms",
            r"system/demos/.*(tutorial|\[duct)",
            r"verification/adapt/.*(second_order\[fichera|same_gap_and_marks\[2)",
            r"verification/auditing/.*when_they_are_refined\[elasticity-3",
            r"verification/crouzeix_raviart/.*does_not_stall",
            r".*degree 4",
            r"verification/guarantee/.*aliased_ripple.*degree 2",
            r"verification/points/.*(corner_of_a_pad|(Bumps|Forces outside), 3D)",
        ]
    )
)


def pytest_addoption(parser):
    parser.addoption("--extended", action="store_true", help="also run the longest tests, which CI leaves out")


@pytest.fixture(params=[2, 3, 4, 5], ids="degree {}".format)
def degree(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        name = f"{item.path.relative_to(TESTS).as_posix()}::{item.name}"
        if EXTENDED.match(name) and not config.getoption("extended"):
            item.add_marker(pytest.mark.skip(reason="runs with --extended"))
        if name.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
        if starts_ranks(item.function, set()):
            item.add_marker(pytest.mark.mpi)


def starts_ranks(function, seen):
    """Whether it starts ranks, or names a helper or a fixture of the tests that leads there."""
    function = inspect.unwrap(function)
    if not inspect.isfunction(function) or function in seen or TESTS not in Path(function.__code__.co_filename).parents:
        return False
    if function.__module__ == "ranks":
        return True
    seen.add(function)
    named = (function.__globals__.get(name) for name in names_in(function.__code__))
    return any(callable(helper) and starts_ranks(helper, seen) for helper in named)


def names_in(code):
    yield from code.co_names + code.co_varnames[: code.co_argcount]
    for constant in filter(inspect.iscode, code.co_consts):
        yield from names_in(constant)
