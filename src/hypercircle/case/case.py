"""A case file, read and checked as far as that is possible without its mesh."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from hypercircle.case.keys import CONDITIONS, QUANTITIES, Table, heading, read_tables
from hypercircle.case.syntax import parse_toml
from hypercircle.case.text import read_text
from hypercircle.model.selection import NO_POINTS
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import on_root


@dataclass(frozen=True)
class Case:
    path: Path
    text: str
    tables: Table


def read_case(path: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Case:
    """Collective. Only rank 0 opens the file."""
    return on_root(comm, lambda: parse_case(read_text(path), path))


def parse_case(text: str, path: Path, needs_mesh: bool = True) -> Case:
    try:
        tables = read_tables(parse_toml(text))
        _check_combinations(tables, needs_mesh)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Case(path, text, tables)


def _check_combinations(case: Table, needs_mesh: bool) -> None:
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
    elastic = [first_keys.pop(kind) for kind in ("Spring", "Convection")]
    _at_most_one(table, name, *first_keys.values())
    _at_most_one(table, name, "value", "roller", *elastic)


def _check_quantity(table: Table, name: str) -> None:
    _need(table, name, "name")
    _need(table, name, "type")
    _at_most_one(table, name, "on", "where", "region")
    for key in ("component", "direction", "at", "radius"):
        if key in table and key not in QUANTITIES[table["type"]][1]:
            raise InputError(f'{name} is of type "{table["type"]}", which takes no "{key}". Remove it.')


def _need(table: Table, name: str, *keys: str) -> None:
    if not table.keys() & keys:
        raise InputError(f"{name} needs the key " + " or ".join(f'"{key}"' for key in keys) + ". Add it.")


def _at_most_one(table: Table, name: str, *keys: str) -> None:
    if len(given := [f'"{key}"' for key in keys if key in table]) > 1:
        raise InputError(f"{name} has {' and '.join(given)}. Keep one of them.")
