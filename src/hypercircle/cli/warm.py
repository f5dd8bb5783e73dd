"""hypercircle warm"""

import compileall
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

import hypercircle as hc
from hypercircle.cli.terminal import Terminal
from hypercircle.degrees import HIGHEST
from hypercircle.discretisation.problem import Problem
from hypercircle.fem.elements.stress import LEAST_DEGREE_TO_KEEP, stress_element
from hypercircle.runtime.library_cache import UnwritableCache, default_cache
from hypercircle.runtime.parallel import on_root


def execute(options: Namespace, terminal: Terminal) -> int:
    on_root(MPI.COMM_WORLD, lambda: _warm(terminal))
    terminal.say(f"The compiled code is in {default_cache()}")
    return 0


def _warm(terminal: Terminal) -> None:
    """Solving a tiny problem of each kind compiles whatever a large one needs."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UnwritableCache)
        try:
            for dim in (2, 3):
                terminal.say(f"Compiling for {dim}D")
                for problem, method in product(_tiny_problems(dim), ("direct", "iterative")):
                    hc.solve(problem, max_steps=1, solver=hc.Solver(method))
            for degree in range(LEAST_DEGREE_TO_KEEP, HIGHEST + 1):
                stress_element(3, 3, degree, symmetric=True)  # the only ones that are kept on disk
        except UnwritableCache as warning:
            raise OSError(str(warning)) from None
    compileall.compile_dir(Path(hc.__file__).parent, quiet=2)
    with suppress(ImportError):
        import matplotlib.font_manager  # noqa: F401  (its first import lists the fonts for the report)


def _tiny_problems(dim: int) -> Iterator[Problem]:
    domain = hc.box((0,) * dim, (1,) * dim, 2, comm=MPI.COMM_SELF)
    held: dict[str, Any] = {"f": [1] * dim, "boundary": {"ymin": hc.Value([0] * dim)}}
    yield hc.Poisson(domain, f=1, boundary={"ymin": hc.Value(0)})
    yield hc.Stokes(domain, **held)
    for lam in (1, 1e6):  # a nearly incompressible solid has a pressure
        yield hc.Elasticity(domain, mu=1, lam=lam, **held)
