"""What summary.json says of a problem beside its steps: its loads, its materials and its quantities."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.problem import Problem
from hypercircle.model.conditions import datum_in_words
from hypercircle.model.numbers import in_space, point
from hypercircle.model.quantities import Reaction, Torque
from hypercircle.model.resultants import AppliedLoad, Part, pivot_of
from hypercircle.model.selection import Selection, describe
from hypercircle.runtime.parallel import global_union


def problem_entries(problem: Problem) -> dict[str, Any]:
    """Collective."""
    loading = problem.loading
    heat = {name: problem_entries(heat) for name, heat in problem.heat.items()}
    return {
        **_loads_and_reactions(problem),
        "materials": _materials(problem),
        "quantities": {
            quantity.name: {
                "kind": quantity.stored_name,
                **_allowable(problem, problem.point_quantities.get(quantity.name)),
            }
            for quantity in problem.quantities
        },
        **({"load_cases": loading.names, "combinations": loading.combinations} if loading.names else {}),
        **({"heat": heat} if heat else {}),
    }


def _loads_and_reactions(problem: Problem) -> dict[str, Any]:
    loads, others = [], []
    for load, entry in zip(problem.applied_loads, problem.loading.entries, strict=True):
        if load.force is not None or load.power is not None:
            loads.append(load)
        elif not entry.data.is_zero:
            others.append(load)
    of_first_case = [load for load in loads if load.load_case in (None, problem.load_case.name)]
    pivot = pivot_of(problem.domain.geometry)
    return {
        **({"pivot": pivot.tolist()} if pivot.any() else {}),
        "loads": list(map(_entries, loads)),
        "loads_without_total": list(map(_entries, others)),
        "reactions": {
            quantity.name: {
                "on": describe(quantity.on),
                "applied": sum(_share(load, quantity, problem.domain.dim) for load in of_first_case),
            }
            for quantity in problem.quantities
            if isinstance(quantity, Reaction | Torque) and quantity.between is None
        },
    }


def _entries(load: AppliedLoad) -> dict[str, Any]:
    return {key: value for key, value in asdict(load).items() if value is not None}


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


def _materials(problem: Problem) -> list[dict[str, Any]]:
    materials = problem.model.materials
    regions = materials.regions(Selection(problem.domain).all_cells)
    entries = []
    for (labels, law), (selector, keywords) in zip(regions, materials.stated, strict=True):
        volume = Part(problem.domain, labels, is_boundary=False).measure()
        words = {"lambda" if key == "lam" else key: value for key, value in keywords.items() if value is not None}
        entries.append(
            {
                "region": None if selector is None else describe(selector),
                "data": ", ".join(f"{key} = {datum_in_words(value)}" for key, value in words.items()),
                "volume": volume,
                **({} if law.density is None else {"mass": law.density * volume}),
            }
        )
    return entries


def _allowable(problem: Problem, quantity: PointQuantity | None) -> dict[str, float]:
    """Of a stress at a point or a peak: the least among the materials in which it is sought. Collective.

    The peak of one component has none, since its other sign may be far larger.
    """
    if quantity is None or not quantity.is_stress or (quantity.at is None and quantity.component is None):
        return {}
    labels = {label for piece in quantity.own_pieces for label in quantity.pieces[piece]}
    if quantity.facets is not None:
        boundary = problem.discretisation.boundary
        beneath = problem.domain.cell_labels[boundary.cells[np.isin(boundary.labels, list(quantity.facets))]]
        labels &= set(global_union(problem.domain.comm, np.unique(beneath)).tolist())
    laws = (law for own, law in problem.model.materials.regions(frozenset(labels)) if own)
    allowables = [law.allowable for law in laws]
    given = [allowable for allowable in allowables if allowable is not None]
    if not given:
        return {}
    return {"allowable": min(given), **({"lacks_allowable": True} if None in allowables else {})}
