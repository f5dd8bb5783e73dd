"""The tables and keys that a case file may hold."""

from collections.abc import Mapping
from typing import Any

from hypercircle.case import values as kinds
from hypercircle.case.values import Reader, choice, integer, nested, number, selector, shown
from hypercircle.results.heading import checked_units
from hypercircle.runtime.errors import InputError, suggest

Table = dict[str, Any]

_NUMBERS = nested(number, 1)

MATERIALS: dict[str, dict[str, Reader]] = {
    "poisson": {"conductivity": nested(number, 2)},
    "stokes": {"viscosity": number, "density": number},
    "elasticity": {
        **dict.fromkeys(("young", "poisson", "shear", "expansion"), _NUMBERS),
        **dict.fromkeys(("mu", "lambda", "density", "allowable"), number),
        **dict.fromkeys(("stiffness", "axes"), nested(number, 2)),
    },
}
# Each type of quantity, with its class in Python and the keys that not all types take.
QUANTITIES = {
    "mean": ("Mean", {"direction"}),
    "integral": ("Integral", {"direction"}),
    "flow": ("Flow", set()),
    "pressure_drop": ("PressureDrop", set()),
    "reaction": ("Reaction", {"direction", "between"}),
    "torque": ("Torque", {"direction", "at", "between"}),
    "mean_stress": ("MeanStress", {"component", "direction"}),
    "point": ("Point", {"direction", "at", "radius"}),
    "point_stress": ("PointStress", {"component", "direction", "at", "radius"}),
    "peak": ("Peak", {"direction", "radius"}),
    "peak_stress": ("PeakStress", {"component", "direction", "radius"}),
}
# Each class of condition in Python, with its keys in a case and their keywords there.
CONDITIONS = {
    "Value": {"value": "value"},
    "Flux": {"flux": "flux"},
    "Pressure": {"pressure": "pressure"},
    "Force": {"force": "force", "torque": "torque", "at": "at"},
    "Power": {"power": "total"},
    "Roller": {"roller": ""},
    "Spring": {"spring": "stiffness", "normal_spring": "normal"},
    "Convection": {"transfer": "transfer", "ambient": "ambient"},
}
LOADS = ("Flux", "Pressure", "Force", "Power")
IN_LOAD_CASES = ("Value", *LOADS)
REPEATED = ("material", "load", "boundary", "combination", "quantity")

_DATUM = nested(kinds.formula, 2)
_PLACE: dict[str, Reader] = {"on": selector, "where": kinds.condition}
_TOLERANCES: dict[str, Reader] = {"rtol": number, "atol": number}
_CONDUCTED: dict[str, Reader] = {"from": kinds.path, "reference": number}


def _temperature(value: Any) -> Any:
    """A formula, or the table that names a heat case."""
    if isinstance(value, str) and value.strip().lower().endswith(".toml"):
        raise InputError(f"A heat case is named in a table: write {{ from = {shown(value)}, reference = 20 }}.")
    if not isinstance(value, dict):
        return kinds.formula(value)
    table = _read_values(_known_keys(value, _CONDUCTED, "in it"), _CONDUCTED, "in it")
    if "from" not in table:
        raise InputError('It must name its heat case, as in { from = "heat.toml", reference = 20 }.')
    return table


TOP: dict[str, Reader] = {
    "equation": choice(*MATERIALS),
    "plane": choice("strain", "stress"),
    "title": kinds.text,
    "author": kinds.text,
    "units": checked_units,
}
TABLES: dict[str, dict[str, Reader]] = {
    "mesh": {
        "file": kinds.path,
        "box": kinds.corners,
        "cells": nested(integer, 1),
        "size": number,
        "regions": selector,
        "curved": kinds.truth,
        "join_tolerance": number,
    },
    "material": {"region": selector, **{key: read for keys in MATERIALS.values() for key, read in keys.items()}},
    "load": {
        "f": _DATUM,
        "F": _DATUM,
        "region": selector,
        "gravity": _DATUM,
        "spin": number,
        "axis": _NUMBERS,
        "at": _NUMBERS,
        "temperature": _temperature,
        "power": number,
        "load_case": kinds.name,
    },
    "boundary": {
        **_PLACE,
        "value": nested(kinds.formula_or_free, 1),
        "flux": _DATUM,
        "pressure": kinds.formula,
        **dict.fromkeys(("force", "torque", "at", "spring"), _NUMBERS),
        **dict.fromkeys(("power", "normal_spring", "transfer"), number),
        "roller": kinds.truth,
        "ambient": kinds.formula,
        "load_case": kinds.name,
    },
    "combination": {"name": kinds.name, "factors": kinds.factors},
    "quantity": {
        "name": kinds.text,
        "type": choice(*QUANTITIES),
        **_PLACE,
        "region": selector,
        "between": kinds.two_selectors,
        "direction": _NUMBERS,
        "at": _NUMBERS,
        "radius": number,
        "component": lambda value: kinds.text(value).strip().casefold(),
        **_TOLERANCES,
    },
    "adapt": {
        **_TOLERANCES,
        "max_dofs": integer,
        "max_steps": integer,
        "max_seconds": number,
        "max_memory": number,
        "marking": choice("dorfler", "maximum", "uniform"),
        "theta": number,
        "degree": kinds.degree,
        "layers": kinds.truth,
    },
    "estimator": {"method": choice("certified", "averaging"), "sweeps": integer},
    "solver": {"method": choice("auto", "direct", "iterative"), "rtol": number, "petsc": kinds.options},
    "exact": {"u": _DATUM, "p": kinds.formula},
}
# What other programs and textbooks call our keys.
_OTHER_NAMES = {
    "e": ("young",),
    "nu": ("poisson", "viscosity"),
    "k": ("conductivity",),
    "kappa": ("conductivity",),
    "traction": ("flux",),
    "neumann": ("flux",),
    "dirichlet": ("value",),
    "displacement": ("value",),
    "velocity": ("value",),
    "tolerance": ("rtol",),
    "rho": ("density",),
    "alpha": ("expansion",),
    "moment": ("torque",),
    "symmetry": ("roller",),
    "slip": ("roller",),
    "convection": ("transfer",),
    "film": ("transfer",),
    "point": ("at",),
    "position": ("at",),
    "case": ("load_case",),
    "loadcase": ("load_case",),
    "file": ("from",),
    "yield": ("allowable",),
}


def read_tables(raw: Table) -> Table:
    """The case with its keys in their usual letter case and its values checked. Every table is present."""
    top = _known_keys(raw, {**TOP, **TABLES}, "at the top of the file")
    if "equation" not in top:
        raise InputError('It names no equation. Start it with equation = "poisson", "stokes" or "elasticity".')
    case = _read_values({key: top[key] for key in TOP if key in top}, TOP, "at the top of the file")
    for name in TABLES:
        given = top.get(name, [] if name in REPEATED else {})
        tables = given if isinstance(given, list) and name in REPEATED else [given]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError(f'"{name}" must be a table. Write the line {heading(name)}, and its keys below it.')
        read = [_read_table(name, index, table, case["equation"]) for index, table in enumerate(tables)]
        case[name] = read if name in REPEATED else read[0]
    return case


def heading(name: str, index: int | None = None) -> str:
    """How a message refers to a table."""
    if name not in REPEATED:
        return f"[{name}]"
    return f"[[{name}]]" if index is None else f"[[{name}]] number {index + 1}"


def _read_table(name: str, index: int, raw: Table, equation: str) -> Table:
    readers, place = TABLES[name], f"in {heading(name, index)}"
    if name == "material":
        readers = {"region": selector, **MATERIALS[equation]}
    return _read_values(_known_keys(raw, readers, place), readers, place)


def _known_keys(raw: Table, known: Mapping[str, Any], place: str) -> Table:
    table = {}
    for written, value in raw.items():
        # Letter case tells f from F, and matters nowhere else.
        key = written if written in known else written.strip().casefold().replace("-", "_")
        if key not in known:
            raise InputError(f"The key {shown(written)} is not known {place}.{_advice(key, known)}")
        if key in table:
            raise InputError(f'The key "{key}" is given twice {place}, in different spellings. Remove one.')
        table[key] = value
    return table


def _advice(key: str, known: Mapping[str, Any]) -> str:
    listed = f" The keys here are {', '.join(known)}."
    if key in TOP:
        return " Move it to the top of the file, above the first table."
    if hint := next((f' Did you mean "{ours}"?' for ours in _OTHER_NAMES.get(key, ()) if ours in known), ""):
        return hint
    owners = [f'equation = "{equation}"' for equation, keys in MATERIALS.items() if key in keys]
    homes = [heading(name) for name, keys in TABLES.items() if key in keys]
    home = f" It belongs in {' or '.join(homes)}{', with ' * bool(owners)}{' or '.join(owners)}." if homes else ""
    return suggest(key, known) + home + listed


def _read_values(table: Table, readers: Mapping[str, Reader], place: str) -> Table:
    values = {}
    for key, value in table.items():
        try:
            values[key] = readers[key](value)
        except InputError as error:
            raise InputError(f'Cannot use "{key}" {place}. {error}') from None
    return values
