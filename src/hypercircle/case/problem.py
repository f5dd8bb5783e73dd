"""From a case to the objects of the Python interface, which check the values."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

import hypercircle as hc
from hypercircle.adapt.settings import Settings
from hypercircle.case.case import Case
from hypercircle.case.keys import CONDITIONS, IN_LOAD_CASES, QUANTITIES, Table
from hypercircle.discretisation.problem import Problem
from hypercircle.mesh.domain import Domain
from hypercircle.model.conditions import Temperature
from hypercircle.runtime.errors import HypercircleWarning, InputError, about_heat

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
    heat = {name: _heat_problem(name, each, domain) for name, each in case.heat.items()}
    problem = equation(
        domain,
        loads=[_load(table, heat) for table in tables["load"]],
        combinations=[(table["name"], table["factors"]) for table in tables["combination"]],
        load_cases=case.load_cases,
        boundary=[(place_of(table), conditions_in(table)) for table in tables["boundary"]],
        quantities=[_quantity(table) for table in tables["quantity"]],
        **keywords,
    )
    if problem.loading.whole.is_zero:
        warnings.warn("All loads and prescribed values are zero, and so is the solution.", HypercircleWarning, 2)
    return problem


def run_keywords(case: Case) -> dict[str, Any]:
    """Those of `run` that go into the summary and the report."""
    heading = {key: case.tables.get(key) for key in ("title", "author", "units")}
    return {"case_text": case.text, "heat_texts": {name: heat.text for name, heat in case.heat.items()}, **heading}


def solve_keywords(case: Case) -> dict[str, Any]:
    """The options for `solve`. Those that the case leaves out keep their defaults."""
    estimator = {"estimator" if key == "method" else key: value for key, value in case.tables["estimator"].items()}
    return {"degree": "auto", **case.tables["adapt"], **estimator, "solver": hc.Solver(**case.tables["solver"])}


def place_of(table: Table) -> Any:
    """The selector of the facets that a table is about, if any."""
    return hc.Where(table["where"]) if "where" in table else table.get("on")


def conditions_in(table: Table) -> list[Any]:
    """The conditions that a [[boundary]] table states."""
    conditions = []
    for kind, keys in CONDITIONS.items():
        if table.keys() & keys:
            keywords = {keyword: table[key] for key, keyword in keys.items() if keyword and key in table}
            in_case = {"load_case": table.get("load_case")} if kind in IN_LOAD_CASES else {}
            conditions.append(getattr(hc, kind)(**keywords, **in_case))
    return conditions


def _heat_problem(name: str, case: Case, domain: Domain) -> Temperature:
    """With its own tolerances and its own solver, if it has any. Collective."""
    try:
        problem = build_problem(case, domain)
        settings = Settings(**solve_keywords(case))
    except InputError as error:
        raise InputError(about_heat(name, str(error))) from None
    solver = settings.solver if case.tables["solver"] else None
    return Temperature(problem, name=name, rtol=settings.rtol, atol=settings.atol, solver=solver)


def _load(table: Table, heat: Mapping[str, Temperature]) -> Any:
    if isinstance(given := table.get("temperature"), dict):
        table = table | {"temperature": replace(heat[given["from"]], reference=given.get("reference", 0.0))}
    return hc.Load(**table)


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
