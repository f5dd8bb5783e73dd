"""Adaptive finite elements with guaranteed error bounds, on FEniCSx.

>>> import hypercircle as hc
>>> problem = hc.Poisson(hc.box((0, 0), (1, 1), 4), f=1, boundary={"all": hc.Value(0)})
>>> hc.solve(problem, rtol=0.01).guaranteed
True

The names here are the public interface. They load at first use, so that the command line starts without DOLFINx.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from hypercircle.errors import MISSING_DOLFINX

if TYPE_CHECKING:
    from hypercircle.adapt.loop import solve as solve
    from hypercircle.adapt.marking import mark as mark
    from hypercircle.adapt.refining import refine as refine
    from hypercircle.adapt.result import Result as Result
    from hypercircle.bounds.certificate import certify as certify
    from hypercircle.bounds.reconstruction import reconstruct as reconstruct
    from hypercircle.bounds.reconstruction import tighten as tighten
    from hypercircle.bounds.true_error import true_error as true_error
    from hypercircle.discrete.solution import solve_discrete as solve_discrete
    from hypercircle.errors import HypercircleWarning as HypercircleWarning
    from hypercircle.errors import InputError as InputError
    from hypercircle.errors import SolverError as SolverError
    from hypercircle.io.run import run as run
    from hypercircle.mesh.box import box as box
    from hypercircle.mesh.domain import Domain as Domain
    from hypercircle.mesh.reading import read_mesh as read_mesh
    from hypercircle.problems.conditions import Exact as Exact
    from hypercircle.problems.conditions import Flux as Flux
    from hypercircle.problems.conditions import Load as Load
    from hypercircle.problems.conditions import Pressure as Pressure
    from hypercircle.problems.conditions import Value as Value
    from hypercircle.problems.conditions import Where as Where
    from hypercircle.problems.equations import Elasticity as Elasticity
    from hypercircle.problems.equations import Poisson as Poisson
    from hypercircle.problems.equations import Stokes as Stokes
    from hypercircle.problems.quantities import Flow as Flow
    from hypercircle.problems.quantities import Functional as Functional
    from hypercircle.problems.quantities import Integral as Integral
    from hypercircle.problems.quantities import Mean as Mean
    from hypercircle.problems.quantities import MeanStress as MeanStress
    from hypercircle.problems.quantities import Reaction as Reaction
    from hypercircle.solvers.solver import Solver as Solver

__version__ = "0.1.0"

_MODULES = {
    "adapt.loop": ["solve"],
    "adapt.marking": ["mark"],
    "adapt.refining": ["refine"],
    "adapt.result": ["Result"],
    "bounds.certificate": ["certify"],
    "bounds.reconstruction": ["reconstruct", "tighten"],
    "bounds.true_error": ["true_error"],
    "discrete.solution": ["solve_discrete"],
    "errors": ["HypercircleWarning", "InputError", "SolverError"],
    "io.run": ["run"],
    "mesh.box": ["box"],
    "mesh.domain": ["Domain"],
    "mesh.reading": ["read_mesh"],
    "problems.conditions": ["Exact", "Flux", "Load", "Pressure", "Value", "Where"],
    "problems.equations": ["Elasticity", "Poisson", "Stokes"],
    "problems.quantities": ["Flow", "Functional", "Integral", "Mean", "MeanStress", "Reaction"],
    "solvers.solver": ["Solver"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            if importlib.util.find_spec("dolfinx") is None:
                raise ImportError(MISSING_DOLFINX)
            globals()[name] = getattr(importlib.import_module(f"hypercircle.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'hypercircle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
