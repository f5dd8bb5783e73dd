"""From a user's loads on cells to data."""

from collections.abc import Sequence

import numpy as np

from hypercircle.expressions.datum import MOST_DIGITS, Datum
from hypercircle.expressions.terms import constant, coordinate
from hypercircle.model.conditions import Load, Temperature
from hypercircle.model.materials import Material
from hypercircle.model.numbers import finite, finite_array, is_list, point
from hypercircle.model.problem_data import Conducted, ProblemData, Term
from hypercircle.model.resultants import Part
from hypercircle.model.selection import Labels, Selection
from hypercircle.runtime.errors import InputError

Regions = Sequence[tuple[Labels, Material]]


def load_data(
    selection: Selection, shape: tuple[int, ...], load: Load, regions: Regions = (), is_solid: bool = False
) -> ProblemData:
    """Check and resolve a load, for a solution of the given shape. Collective."""
    if not isinstance(load, Load):
        raise InputError(f"{load!r:.60} is no load. Write Load(f=..., F=..., region=...).")
    _require_fitting(load, bool(shape), is_solid)
    dim = selection.domain.dim
    labels = (None if load.region is None else selection.cells(load.region)) or selection.all_cells
    regions = [(own & labels, material) for own, material in regions if own & labels]
    data = ProblemData()
    if load.f is not None:
        data += ProblemData(f=(Term(labels, Datum(load.f, shape, dim, "The load f")),))
    if load.F is not None:
        data += ProblemData(F=(Term(labels, Datum(load.F, (*shape, dim), dim, "The load F")),))
    if load.power is not None:
        data += ProblemData(f=(spread_evenly(Part(selection.domain, labels, False), load.power),))
    if load.gravity is not None:
        data += _inertia(regions, Datum(load.gravity, shape, dim, "gravity"))
    if load.spin is not None:
        data += _inertia(regions, _centrifugal_acceleration(load, dim))
    if load.temperature is not None:
        data += _thermal_load(regions, labels, load.temperature, dim)
    return data


def spread_evenly(part: Part, total: object) -> Term:
    power = finite("power", total)
    return Term(part.labels, Datum(power / part.measure(), (), part.domain.dim, "The power"), given=f"power {power!r}")


def affine_field(value: np.ndarray, slope: np.ndarray, origin: np.ndarray, dim: int, name: str) -> Datum:
    """value + slope (x - origin), of which the first `dim` coordinates count."""
    offsets = [coordinate(axis) - constant(origin[axis]) for axis in range(dim)]
    rows = [sum((constant(slope[i, j]) * offsets[j] for j in range(dim)), constant(value[i])) for i in range(dim)]
    return Datum(rows, (dim,), dim, name)


def cross_matrix(axis: np.ndarray) -> np.ndarray:
    """The matrix that takes x to axis x x."""
    return np.cross(np.eye(3), axis)


def _require_fitting(load: Load, is_vector: bool, is_solid: bool) -> None:
    if load.spin is None and (load.axis is not None or load.at is not None):
        raise InputError(
            "A load's `axis` and `at` go with `spin`. A force acts on a face: give it as a boundary's `force`."
        )
    if load.power is not None and is_vector:
        raise InputError("`power` is for scalar problems. Give a force for each volume as `f`.")
    if not is_vector and (load.gravity is not None or load.spin is not None):
        raise InputError("A scalar problem has no `gravity` or `spin`. Give its source as `f` or `power`.")
    if load.temperature is not None and not is_solid:
        raise InputError("`temperature` is for thermal strain, in elasticity. Prescribe u with a boundary's `value`.")


def _centrifugal_acceleration(load: Load, dim: int) -> Datum:
    if load.axis is None:
        axis = np.eye(3)[2]
    elif is_list(load.axis) and len(load.axis) == 3:
        axis = finite_array("axis", load.axis, (3,))
    else:
        axis = point("axis", load.axis, dim)
    if np.abs(axis).max() < 10.0**-MOST_DIGITS or (dim == 2 and axis[2] and axis[:2].any()):
        raise InputError("The `axis` of a spin must not be zero, and in 2D it must lie in the plane or along z.")
    turn = cross_matrix(finite("spin", load.spin) * axis / np.linalg.norm(axis))
    return affine_field(np.zeros(3), -turn @ turn, point("at", load.at, dim), dim, "spin")


def _inertia(regions: Regions, acceleration: Datum) -> ProblemData:
    of_density: dict[float, Labels] = {}
    for labels, material in regions:
        if material.density is None:
            raise InputError(f"`{acceleration.name}` needs a `density` in each material on which it acts. Add it.")
        of_density[material.density] = labels.union(of_density.get(material.density, ()))
    return ProblemData(f=tuple(Term(labels, acceleration.times(rho)) for rho, labels in of_density.items()))


def _thermal_load(regions: Regions, labels: Labels, given: object, dim: int) -> ProblemData:
    expansions = [(own, material.thermal_strain) for own, material in regions if material.thermal_strain is not None]
    if len(expansions) < len(regions):
        raise InputError("`temperature` needs an `expansion` in each material on which it acts. Add it; it may be 0.")
    if isinstance(given, Temperature):
        return ProblemData(conducted=(Conducted(labels, given.name, finite("reference", given.reference)),))
    temperature = Datum(given, (), dim, "The temperature")
    return ProblemData(
        strains=tuple(Term(own, temperature.times(expansion)) for own, expansion in expansions),
        temperatures=tuple(Term(own, temperature) for own, _ in expansions),
    )
