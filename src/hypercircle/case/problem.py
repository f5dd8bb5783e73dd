"""From a case to the objects of the Python interface, which check the values."""

import warnings
from typing import Any

import numpy as np
from mpi4py import MPI

import hypercircle as hc
from hypercircle.case.case import Case
from hypercircle.case.keys import CONDITIONS, QUANTITIES, Table
from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.domain import Domain
from hypercircle.runtime.errors import HypercircleWarning

DIVISIONS = 8  # along a box's longest side, unless the case says otherwise
MOST_ELONGATION = 2.0  # of those divisions, beyond which a box gets more
MOST_DIVISIONS = 256  # of a whole box


def build_domain(case: Case, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Collective."""
    mesh = case.tables["mesh"]
    if "file" in mesh:
        options = {key: value for key, value in mesh.items() if key != "file"}
        return hc.read_mesh(case.path.parent / mesh["file"], comm=comm, **options)
    lower, upper = mesh["box"]
    if "cells" in mesh:
        return hc.box(lower, upper, mesh["cells"], comm)
    with np.errstate(all="ignore"):  # `box` refuses corners that make no sense
        sides = np.subtract(upper, lower)
        released = _in_proportion(sides)
        divisions = _near_cubes(sides, released)
    domain = hc.box(lower, upper, divisions, comm)
    if divisions != released:
        domain.as_in_format = lambda number: hc.box(lower, upper, released if number == 1 else divisions, comm)
    return domain


def build_problem(case: Case, domain: Domain) -> Problem:
    """Collective."""
    tables = case.tables
    keywords: dict[str, Any] = {"materials": []}
    for table in tables["material"]:
        values = {"lam" if key == "lambda" else key: value for key, value in table.items() if key != "region"}
        if "region" in table:
            keywords["materials"].append((table["region"], values))
        else:
            keywords |= values
    if "plane" in tables:
        keywords["plane"] = tables["plane"]
    if tables["exact"]:
        keywords["exact"] = hc.Exact(**tables["exact"])
    equation = {"poisson": hc.Poisson, "stokes": hc.Stokes, "elasticity": hc.Elasticity}[tables["equation"]]
    problem = equation(
        domain,
        loads=[hc.Load(**table) for table in tables["load"]],
        boundary=[(place_of(table), conditions_in(table)) for table in tables["boundary"]],
        quantities=[_quantity(table) for table in tables["quantity"]],
        **keywords,
    )
    if problem.source.is_zero:
        warnings.warn("All loads and prescribed values are zero, and so is the solution.", HypercircleWarning, 2)
    return problem


def solve_keywords(case: Case) -> dict[str, Any]:
    """The options for `solve`. Those that the case leaves out keep their defaults."""
    estimator = {"estimator" if key == "method" else key: value for key, value in case.tables["estimator"].items()}
    return {"degree": "auto", **case.tables["adapt"], **estimator, "solver": hc.Solver(**case.tables["solver"])}


def place_of(table: Table) -> Any:
    """The selector of the facets that a table is about, if any."""
    return hc.Where(table["where"]) if "where" in table else table.get("on")


def conditions_in(table: Table) -> list[Any]:
    """The conditions that a [[boundary]] table states."""
    return [
        getattr(hc, kind)(**{keyword: table[key] for key, keyword in keys.items() if keyword and key in table})
        for kind, keys in CONDITIONS.items()
        if table.keys() & keys
    ]


def _quantity(table: Table) -> Any:
    keywords = {key: value for key, value in table.items() if key not in ("type", "on", "where")}
    return getattr(hc, QUANTITIES[table["type"]][0])(on=place_of(table), **keywords)


def _in_proportion(sides: np.ndarray) -> list[int]:
    return np.fmax(np.fmin(np.rint(DIVISIONS * sides / sides.max()), DIVISIONS), 1).astype(int).tolist()


def _near_cubes(sides: np.ndarray, divisions: list[int]) -> list[int]:
    """These divisions, or more if they leave the cells of a slender box elongated."""
    sizes = sides / divisions
    if not (np.isfinite(sides).all() and sizes.max() > MOST_ELONGATION * sizes.min() > 0):
        return divisions
    shares = sides / sides.max()
    size = max(min(shares.min(), 1 / DIVISIONS), 1 / MOST_DIVISIONS, (np.sort(shares)[-2] / MOST_DIVISIONS) ** 0.5)
    return np.fmax(np.rint(shares / size), 1).astype(int).tolist()
