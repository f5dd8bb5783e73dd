"""Adaptive finite elements with guaranteed error bounds, on FEniCSx.

>>> import hypercircle as hc
>>> problem = hc.Poisson(hc.box((0, 0), (1, 1), 4), f=1, boundary={"all": hc.Value(0)})
>>> hc.solve(problem, rtol=0.01).guaranteed
True

The names here are the public interface. They load at first use, so that the command line starts without DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hypercircle.runtime.requirements import require_dolfinx

if TYPE_CHECKING:
    from hypercircle.adapt.loop import solve as solve
    from hypercircle.adapt.marking import mark as mark
    from hypercircle.adapt.result import Result as Result
    from hypercircle.adapt.stages import certify as certify
    from hypercircle.adapt.stages import reconstruct as reconstruct
    from hypercircle.adapt.stages import refine as refine
    from hypercircle.adapt.stages import solve_discrete as solve_discrete
    from hypercircle.adapt.stages import tighten as tighten
    from hypercircle.adapt.stages import true_error as true_error
    from hypercircle.auditing.enclosure import audit as audit
    from hypercircle.discretisation.equations import Elasticity as Elasticity
    from hypercircle.discretisation.equations import Poisson as Poisson
    from hypercircle.discretisation.equations import Stokes as Stokes
    from hypercircle.linalg.solver import Solver as Solver
    from hypercircle.mesh.box import box as box
    from hypercircle.mesh.domain import Domain as Domain
    from hypercircle.mesh.readers.reading import read_mesh as read_mesh
    from hypercircle.model.conditions import Convection as Convection
    from hypercircle.model.conditions import Exact as Exact
    from hypercircle.model.conditions import Flux as Flux
    from hypercircle.model.conditions import Force as Force
    from hypercircle.model.conditions import Load as Load
    from hypercircle.model.conditions import Power as Power
    from hypercircle.model.conditions import Pressure as Pressure
    from hypercircle.model.conditions import Roller as Roller
    from hypercircle.model.conditions import Spring as Spring
    from hypercircle.model.conditions import Temperature as Temperature
    from hypercircle.model.conditions import Value as Value
    from hypercircle.model.conditions import Where as Where
    from hypercircle.model.quantities import Flow as Flow
    from hypercircle.model.quantities import Functional as Functional
    from hypercircle.model.quantities import Integral as Integral
    from hypercircle.model.quantities import Mean as Mean
    from hypercircle.model.quantities import MeanStress as MeanStress
    from hypercircle.model.quantities import Peak as Peak
    from hypercircle.model.quantities import PeakStress as PeakStress
    from hypercircle.model.quantities import Point as Point
    from hypercircle.model.quantities import PointStress as PointStress
    from hypercircle.model.quantities import PressureDrop as PressureDrop
    from hypercircle.model.quantities import Reaction as Reaction
    from hypercircle.model.quantities import Torque as Torque
    from hypercircle.runs import run as run
    from hypercircle.runtime.errors import HypercircleWarning as HypercircleWarning
    from hypercircle.runtime.errors import InputError as InputError
    from hypercircle.runtime.errors import SolverError as SolverError

__version__ = "0.1.0"

_MODULES = {
    "adapt.loop": ["solve"],
    "adapt.stages": ["certify", "reconstruct", "refine", "solve_discrete", "tighten", "true_error"],
    "adapt.marking": ["mark"],
    "adapt.result": ["Result"],
    "runtime.errors": ["HypercircleWarning", "InputError", "SolverError"],
    "auditing.enclosure": ["audit"],
    "runs": ["run"],
    "mesh.box": ["box"],
    "mesh.domain": ["Domain"],
    "mesh.readers.reading": ["read_mesh"],
    "model.conditions": [
        "Convection",
        "Exact",
        "Flux",
        "Force",
        "Load",
        "Power",
        "Pressure",
        "Roller",
        "Spring",
        "Temperature",
        "Value",
        "Where",
    ],
    "discretisation.equations": ["Elasticity", "Poisson", "Stokes"],
    "model.quantities": [
        "Flow",
        "Functional",
        "Integral",
        "Mean",
        "MeanStress",
        "Peak",
        "PeakStress",
        "Point",
        "PointStress",
        "PressureDrop",
        "Reaction",
        "Torque",
    ],
    "linalg.solver": ["Solver"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            require_dolfinx()
            globals()[name] = getattr(importlib.import_module(f"hypercircle.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'hypercircle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
