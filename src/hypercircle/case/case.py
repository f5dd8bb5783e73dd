"""A case file, read and checked as far as that is possible without its mesh."""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

from hypercircle.case.heat import heat_paths, require_heat_case, require_no_cycle
from hypercircle.case.keys import (
    CONDITIONS,
    IN_LOAD_CASES,
    LOADS,
    QUANTITIES,
    Table,
    heading,
    read_tables,
)
from hypercircle.case.syntax import parse_toml, repeated_headings
from hypercircle.case.text import read_text
from hypercircle.model.load_case import case_names, combinations_of
from hypercircle.model.selection import NO_POINTS
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import on_root


@dataclass(frozen=True)
class Case:
    path: Path
    text: str
    tables: Table
    load_cases: list[str] = field(default_factory=list)  # their names
    # Those that it takes temperatures from, by its names for them.
    heat: dict[str, "Case"] = field(default_factory=dict)


def read_case(path: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Case:
    """Collective. Only rank 0 opens the file."""
    return on_root(comm, lambda: with_heat_cases(parse_case(read_text(path), path)))


def with_heat_cases(case: Case) -> Case:
    """It reads their files. For one rank."""

    @cache
    def read(path: Path) -> Case:
        return case if path == case.path else parse_case(read_text(path), path, needs_mesh=False)

    require_no_cycle([case.path], lambda path: read(path).tables)
    heat = {name: read(path) for name, path in heat_paths(case.tables, case.path).items()}
    for each in heat.values():
        require_heat_case(each.tables, each.path, case.tables, case.path)
    return replace(case, heat=heat)


def parse_case(text: str, path: Path, needs_mesh: bool = True) -> Case:
    try:
        tables = read_tables(parse_toml(text))
        _check_tables(tables, needs_mesh)
        load_cases = _load_cases(tables, repeated_headings(text))
        combinations_of([(table["name"], table["factors"]) for table in tables["combination"]], load_cases)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Case(path, text, tables, load_cases)


def _load_cases(case: Table, headings: list[str]) -> list[str]:
    """Their names, in the order in which the tables with these `headings` give them. Inline tables come last."""
    left = {name: list(case[name]) for name in ("load", "boundary")}
    in_order = [left[name].pop(0) for name in headings if left.get(name)]
    tables = [*in_order, *left["load"], *left["boundary"]]
    return case_names([table["load_case"] for table in tables if "load_case" in table], order=None)


def _check_tables(case: Table, needs_mesh: bool) -> None:
    if "plane" in case and case["equation"] != "elasticity":
        raise InputError('"plane" is for elasticity. Remove it.')
    if needs_mesh or case["mesh"]:
        _check_mesh(case["mesh"])
    if sum("region" not in table for table in case["material"]) > 1:
        raise InputError('Several [[material]] tables have no "region". Only one can stand for all other cells.')
    for index, table in enumerate(case["material"]):
        if not table.keys() - {"region"}:
            raise InputError(f"{heading('material', index)} gives no material values. Add them, or remove the table.")
    for index, table in enumerate(case["load"]):
        _need(table, heading("load", index), "f", "F", "gravity", "spin", "temperature", "power")
    for index, table in enumerate(case["boundary"]):
        _check_boundary(table, heading("boundary", index))
    for index, table in enumerate(case["combination"]):
        _need(table, heading("combination", index), "name")
        _need(table, heading("combination", index), "factors")
    for index, table in enumerate(case["quantity"]):
        _check_quantity(table, heading("quantity", index))
    if case["exact"]:
        _need(case["exact"], "[exact]", "u")


def _check_mesh(table: Table) -> None:
    _need(table, "[mesh]", "file", "box")
    _at_most_one(table, "[mesh]", "file", "box")
    for key, partner in (("cells", "box"), ("size", "file"), ("regions", "file"), ("join_tolerance", "file")):
        if key in table and partner not in table:
            raise InputError(f'"{key}" in [mesh] goes with "{partner}". Remove it.')


def _check_boundary(table: Table, name: str) -> None:
    if "at" in table and not ("force" in table and table.keys() & {"on", "where"}):
        raise InputError(f'In {name}, "at" only tells where the "force" on a face acts. {NO_POINTS}')
    _need(table, name, "on", "where")
    _at_most_one(table, name, "on", "where")
    if table.get("roller") is False:
        del table["roller"]
    if "ambient" in table:
        _need(table, name, "transfer")
    _need(table, name, *(key for keys in CONDITIONS.values() for key in keys if key not in ("at", "ambient")))
    first_keys = {kind: next((key for key in keys if key in table), "") for kind, keys in CONDITIONS.items()}
    _at_most_one(table, name, "value", "roller", first_keys["Spring"], first_keys["Convection"])
    for kind in LOADS:
        _at_most_one(table, name, "value", "roller", first_keys[kind])
    if "load_case" in table and ("ambient" in table or not any(first_keys[kind] for kind in IN_LOAD_CASES)):
        raise InputError(
            f'{name} has a "load_case", but a roller, a spring or a film belongs to all cases, with its ambient. '
            "Remove that key, or give the case's load a table of its own."
        )


def _check_quantity(table: Table, name: str) -> None:
    _need(table, name, "name")
    _need(table, name, "type")
    _at_most_one(table, name, "on", "where", "region", "between")
    for key in ("component", "direction", "at", "radius", "between"):
        if key in table and key not in QUANTITIES[table["type"]][1]:
            raise InputError(f'{name} is of type "{table["type"]}", which takes no "{key}". Remove it.')


def _need(table: Table, name: str, *keys: str) -> None:
    if not table.keys() & keys:
        raise InputError(f"{name} needs the key " + " or ".join(f'"{key}"' for key in keys) + ". Add it.")


def _at_most_one(table: Table, name: str, *keys: str) -> None:
    if len(given := [f'"{key}"' for key in keys if key in table]) > 1:
        raise InputError(f"{name} has {' and '.join(given)}. Keep one of them.")
