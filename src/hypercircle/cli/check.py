"""hypercircle check CASE_OR_MESH"""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hypercircle.adapt.settings import Settings
from hypercircle.case.case import read_case
from hypercircle.case.problem import build_domain, build_problem, solve_keywords
from hypercircle.cli.assignments import Assignment, applying_to, on_boundaries, on_regions
from hypercircle.cli.terminal import Terminal
from hypercircle.degrees import USUAL
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.jumps import boundary_values, jump_warning
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.groups import Group
from hypercircle.mesh.quality import Extent, Quality, measure_quality
from hypercircle.mesh.readers.reading import SUFFIXES, faces_of, read_mesh
from hypercircle.mesh.simplex import MEASURES
from hypercircle.methods.choice import operator_for
from hypercircle.model.selection import Labels, Selection
from hypercircle.report.faces import draw_faces
from hypercircle.results.verdict import factors_in_words
from hypercircle.runtime.errors import InputError, about_heat, position

# Files that are surely meant as meshes, for which the mesh reader has the better advice.
OTHER_MESHES = (".stl", ".vtk", ".h5", ".xml")
# A face's centre comes from a quadrature, whose zeros are up to this share of the part's size.
CENTRE_ROUND_OFF = 1e-9


def execute(options: Namespace, terminal: Terminal) -> int:
    terminal.progress("preparing the mesh")
    if options.file.suffix.lower() in (*SUFFIXES, *OTHER_MESHES):
        domain = read_mesh(options.file)
        _describe(terminal, domain, None)
        _show_faces(terminal, domain, options.file)
        terminal.say("\nThe mesh is valid.")
        return 0
    case = read_case(options.file)
    settings = Settings(**solve_keywords(case))
    domain = build_domain(case)
    try:
        problem = build_problem(case, domain)
    except InputError:
        _show_faces(terminal, domain, options.file)  # a wrong guess of a face is when they are needed most
        raise
    _describe(terminal, problem.domain, case.tables)
    _list_load_cases(terminal, problem)
    _show_faces(terminal, domain, options.file)
    for warning in filter(None, (_jump_warning(problem, settings), *_heat_warnings(problem), domain.facet_warning)):
        terminal.warn(warning)
    terminal.say(f"\nThe case is valid: {problem.equation}, with {problem.dofs:,} unknowns on the first mesh.")
    return 0


def _jump_warning(problem: Problem, settings: Settings) -> str | None:
    """The same test as the first step's, which needs no solve."""
    spaces = operator_for(problem, settings.degree_for(problem, []), estimator=settings.estimator).spaces
    loads = problem.projected_data(spaces.project.degree)[: problem.load_count]
    jumping = [values.jumping for data in loads if (values := boundary_values(spaces, data))]
    return jump_warning(problem.discretisation, np.any(jumping, axis=0)) if jumping else None


def _heat_warnings(problem: Problem) -> Iterator[str]:
    for name, heat in problem.heat.items():
        if warning := _jump_warning(heat, Settings(degree=USUAL)):
            yield about_heat(name, warning)


def _list_load_cases(terminal: Terminal, problem: Problem) -> None:
    loading = problem.loading
    if loading.names:
        terminal.say()
        rows = [[name, factors_in_words(factors)] for name, factors in loading.combinations.items()]
        terminal.table([["Load cases", ", ".join(loading.names)], *rows])


def _show_faces(terminal: Terminal, domain: Domain, file: Path) -> None:
    """List and draw the faces of a CAD part."""
    if not (faces := faces_of(domain)):
        return
    round_off = CENTRE_ROUND_OFF * domain.geometry.extent
    rows = []
    for face in faces:
        centre = position(coordinate * (abs(coordinate) > round_off) for coordinate in face["centre"])
        rows.append([str(face["number"]), face["kind"], centre, _figure(face["size"]), _figure(face["radius"])])
    terminal.say()
    terminal.table([["Face", "kind", "centre", MEASURES[domain.dim - 1], "radius"], *rows])
    terminal.say()
    terminal.progress("drawing the faces")
    terminal.say(draw_faces(domain, file.with_name(f"{file.stem}-faces.png")))


def _figure(value: float | None) -> str:
    return f"{value:.6g}" if value else ""


def _describe(terminal: Terminal, domain: Domain, tables: dict[str, Any] | None) -> None:
    quality, selection, dim = measure_quality(domain), Selection(domain), domain.dim
    terminal.table(_overview(quality, dim))
    last = ["extent", "applies" if tables else ""]
    materials, conditions = (on_regions(tables, selection), on_boundaries(tables, selection)) if tables else ([], [])
    terminal.say()
    rows = _rows(quality.regions, quality.cells, selection.all_cells, materials)
    terminal.table([["Region", "number", "cells", MEASURES[dim], *last], *rows])
    terminal.say()
    rows = _rows(quality.boundaries, quality.boundary, selection.all_boundary, conditions)
    terminal.table([["Boundary", "number", "facets", MEASURES[dim - 1], *last], *rows])


def _overview(quality: Quality, dim: int) -> list[list[str]]:
    shape = "triangles" if dim == 2 else "tetrahedra"
    parts = f"{quality.parts} connected part{'s' * (quality.parts > 1)}"
    worst = f"{quality.worst_aspect:.3g} at worst, near {position(quality.worst_at)}"
    return [
        ["Mesh", f"{dim}D, {quality.cells.count:,} {shape}, {quality.vertices:,} vertices, {parts}"],
        ["Cell size", f"{quality.smallest_cell:.3g} to {quality.largest_cell:.3g}"],
        ["Aspect ratio", f"{quality.mean_aspect:.3g} on average and {worst}; 1 is ideal"],
    ]


def _rows(
    groups: dict[Group, Extent], whole: Extent, present: Labels, assignments: list[Assignment]
) -> list[list[str]]:
    """A row for everything, one for each group, and one for what lies in no group."""
    rows = [["(all)", "", *_figures(whole), "" if groups else applying_to(present, assignments)]]
    for group, extent in groups.items():
        note = applying_to(present.intersection(group.labels), assignments)
        if extent.interior:
            note = f"{extent.interior:,} interior facets, so it takes no condition"
        rows.append([group.name or "", "" if group.number is None else str(group.number), *_figures(extent), note])
    rest = present.difference(*(group.labels for group in groups))
    if groups and rest:
        rows.append(["(in no group)", "", "", "", "", applying_to(rest, assignments)])
    return rows


def _figures(extent: Extent) -> list[str]:
    box = f"{position(extent.lower)} to {position(extent.upper)}" if extent.count else ""
    return [f"{extent.count:,}", f"{extent.measure:.6g}", box]
