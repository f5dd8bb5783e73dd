"""Reads a nodal field of an XDMF file, at one of its times, with the mesh of that time."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from hypercircle.auditing.request import Request, Step
from hypercircle.mesh.readers import xdmf_files as xdmf
from hypercircle.mesh.readers.contents import Contents
from hypercircle.runtime.parallel import block_of, on_root, together


class _Attribute(NamedTuple):
    grid: int  # its index among all grids
    array: xdmf.Array
    time: float | None


class _Choice(NamedTuple):
    name: str
    step: Step
    array: xdmf.Array
    width: int  # the number of components
    mesh: xdmf.Survey


def read_xdmf_result(comm: MPI.Intracomm, path: Path, request: Request) -> tuple[Contents, str, Step, np.ndarray]:
    """This rank's share of the mesh, the field's name, its step, and its values [point, component]. Collective."""
    choice = on_root(comm, lambda: _choose(path, request))
    contents = xdmf.read_surveyed(comm, path, choice.mesh, curved=True)
    with together(comm), xdmf.reading(path):
        values = choice.array.rows(*block_of(comm, choice.mesh.geometry.count), choice.width)
    return contents, choice.name, choice.step, values


def _choose(path: Path, request: Request) -> _Choice:
    root = xdmf.parse_xml(path)
    with xdmf.reading(path):
        series = _nodal_series(path, root)
        widths = {name: _width(path, root, attributes[-1]) for name, attributes in series.items()}
        name = request.chosen_field(path, widths, xdmf.survey_of(path, root).dim)
        steps = [Step(number, time=each.time) for number, each in enumerate(series[name], start=1)]
        step = request.chosen_step(path, name, steps)
        attribute = series[name][step.number - 1]
        mesh = xdmf.survey_of(path, root, near=attribute.grid)
        width = _width(path, root, attribute)
        if width != widths[name] or attribute.array.row_count(width) != mesh.geometry.count:
            raise ValueError("a field has other points than the mesh")
        return _Choice(name=name, step=step, array=attribute.array, width=width, mesh=mesh)


def _nodal_series(path: Path, root: ElementTree.Element) -> dict[str, list[_Attribute]]:
    """By name, the attributes at the nodes, in the file's order."""
    series: dict[str, list[_Attribute]] = {}
    for index, grid in enumerate(xdmf.all_grids(root)):
        time = next((float(each.attrib["value"]) for each in grid.iterfind("time[@value]")), None)
        for each in grid.iterfind("attribute"):
            if each.get("center", "node").lower() == "node":
                attribute = _Attribute(grid=index, array=xdmf.array_of(path, each), time=time)
                series.setdefault(each.get("name", ""), []).append(attribute)
    return series


def _width(path: Path, root: ElementTree.Element, attribute: _Attribute) -> int:
    """How many numbers it has for each point of its mesh."""
    count = xdmf.points_of(path, xdmf.mesh_grid(path, root, attribute.grid)).count
    return attribute.array.describe()[0] // max(count, 1)
