"""Checks the heat problems whose temperatures load a solid."""

from collections.abc import Sequence
from typing import Any

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.hashing import mesh_hash
from hypercircle.model.conditions import Load, Temperature
from hypercircle.runtime.errors import InputError, about_heat


def temperatures_of(loads: Sequence[Load], domain: Domain) -> dict[str, Temperature]:
    """By name, the first of the `loads`' temperatures from each heat problem. Collective."""
    found: dict[str, Temperature] = {}
    for load in loads:
        if not isinstance(load, Load) or not isinstance(given := load.temperature, Temperature):
            continue
        if not isinstance(given.name, str) or not given.name.strip():
            raise InputError(f"A heat problem needs a name, and {given.name!r:.60} is none. Give it some text.")
        first = found.setdefault(given.name, given)
        if first.heat is not given.heat:
            raise InputError(f'Two heat problems are called "{given.name}". Give each `Temperature` its own `name`.')
        if (first.rtol, first.atol, first.solver) != (given.rtol, given.atol, given.solver):
            raise InputError(about_heat(given.name, "Its loads differ in rtol, atol or solver. Give them the same."))
    for name, given in found.items():
        if fault := _fault(given.heat, domain):
            raise InputError(about_heat(name, fault))
    return found


def _fault(heat: Any, domain: Domain) -> str | None:
    if getattr(heat, "equation", None) != "poisson" or isinstance(heat, type):
        return "It must be a Poisson problem, whose solution is the temperature. State it as one."
    if heat.domain.mesh is not domain.mesh and mesh_hash(heat.domain) != mesh_hash(domain):
        return "It is on another mesh than the solid. State both on the same one."
    if heat.loading.names:
        return "It has load cases, and so more than one temperature. Give each of those a heat case of its own."
    if heat.discretisation.free_motions.exist:
        return (
            "Nothing fixes the level of its temperature, so the thermal strain is unknown. "
            "Give each connected part a `value` or a film."
        )
    return None
