"""Problems on Gmsh's meshes, by name: the race's, and those that are hard for an iterative solver."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import hypercircle as hc
from benchmarks.cad_problems import CUT, PROBLEMS
from benchmarks.with_hypercircle import on_mesh
from hypercircle.discretisation.problem import Problem

PLATE = "Box(1) = {0, 0, 0, 100, 100, 1};"
# A run of 10 mm bore, and a branch of 6 mm.
TEE = """Cylinder(1) = {0, 0, 0, 80, 0, 0, 5}; Cylinder(2) = {40, 0, 0, 0, 30, 0, 3};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }"""


def meshed(solid: str, **options: Any) -> hc.Domain:
    """Of a script for Gmsh's OpenCASCADE kernel. Collective."""
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(comm.bcast(scratch)) / "part.geo"
        if comm.rank == 0:
            script.write_text(f'SetFactory("OpenCASCADE");\n{solid}\n')
        comm.Barrier()
        return hc.read_mesh(script, **options)


def of_the_race(name: str) -> Problem:
    return on_mesh(PROBLEMS[name], meshed(PROBLEMS[name].solid))


def driven_flow(solid: str, outlets: str) -> Problem:
    """A pressure at x = 0 drives it between walls."""
    boundary = {hc.Where("x < 1e-6"): hc.Pressure(1), hc.Where(outlets): hc.Pressure(0), "all": hc.Value(0)}
    return hc.Stokes(meshed(solid), boundary=boundary)


def rubber_bracket() -> Problem:
    boundary = {hc.Where("y > 2.9999"): hc.Value(0), hc.Where("x > 2.9999"): hc.Flux((0, -1, 0))}
    return hc.Elasticity(meshed(PROBLEMS["bracket"].solid), young=1, poisson=0.4999, boundary=boundary)


def clamped_plate(thickness: float = 1, **arguments: Any) -> Problem:
    rim = hc.Where("min(x, y) < 1e-6 or max(x, y) > 100 - 1e-6")
    boundary = {hc.Where(f"z > {thickness} - 1e-6"): hc.Pressure(1), rim: hc.Value(0)}
    domain = meshed(f"Box(1) = {{0, 0, 0, 100, 100, {thickness}}};")
    return hc.Elasticity(domain, young=1e3, poisson=0.3, boundary=boundary, **arguments)


def heated_plate() -> Problem:
    return hc.Poisson(meshed(PLATE), f=1, boundary={hc.Where("x < 1e-6 or (y < 1e-6 and x < 50)"): hc.Value(0)})


MODELS: dict[str, Callable[[], Problem]] = {
    **{problem.title: partial(of_the_race, name) for name, problem in PROBLEMS.items()},
    "Pipe tee": partial(driven_flow, TEE, "x > 80 - 1e-6 or y > 30 - 1e-6"),
    "Duct, 30 × 1 × 1": partial(driven_flow, "Box(1) = {0, 0, 0, 30, 1, 1};", "x > 30 - 1e-6"),
    "Flow in a thin gap": partial(
        driven_flow, f"{PLATE} Cylinder(2) = {{50, 50, 0, 0, 0, 1, 15}}; {CUT}", "x > 100 - 1e-6"
    ),
    "Bracket, ν = 0.4999": rubber_bracket,
    "Clamped plate, 100 × 100 × 1": clamped_plate,
    "Heated plate, 100 × 100 × 1": heated_plate,
}
