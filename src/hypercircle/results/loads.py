"""What summary.json says of a problem's loads, and of the reactions that should balance them."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hypercircle.discretisation.problem import Problem
from hypercircle.model.numbers import in_space, point
from hypercircle.model.quantities import Reaction, Torque
from hypercircle.model.resultants import AppliedLoad
from hypercircle.model.selection import describe


def loads_and_reactions(problem: Problem) -> dict[str, Any]:
    """Collective."""
    loads = [load for load in problem.applied_loads if load.force is not None or load.power is not None]
    return {
        "loads": [{key: value for key, value in asdict(load).items() if value is not None} for load in loads],
        "reactions": {
            quantity.name: {
                "on": describe(quantity.on),
                "applied": sum(_share(load, quantity, problem.domain.dim) for load in loads),
            }
            for quantity in problem.quantities
            if isinstance(quantity, Reaction | Torque) and quantity.between is None
        },
    }


def _share(load: AppliedLoad, quantity: Reaction | Torque, dim: int) -> float:
    """The load's force along the reaction's direction, its moment about the torque's axis, or its power."""
    if load.force is None or load.moment is None:
        return load.power or 0.0
    force = in_space(np.array(load.force))
    direction = np.eye(3)[2] if quantity.direction is None else point("direction", quantity.direction, dim)
    if isinstance(quantity, Reaction):
        return float(force @ direction)
    moment = np.append(np.zeros(3 - len(load.moment)), load.moment)
    return float((moment - np.cross(point("at", quantity.at, dim), force)) @ direction)
