"""From a user's boundary conditions to data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hypercircle.expressions.datum import FREE, Datum
from hypercircle.mesh.domain import Domain
from hypercircle.model.conditions import (
    Condition,
    Convection,
    Flux,
    Force,
    Power,
    Pressure,
    Roller,
    Spring,
    Support,
    Value,
    case_of,
)
from hypercircle.model.faces import FLAT, Faces
from hypercircle.model.loads import affine_field, cross_matrix, spread_evenly
from hypercircle.model.numbers import finite, finite_array, in_space, is_list, point, positive
from hypercircle.model.problem_data import ProblemData, Springs, Term
from hypercircle.model.resultants import Part, Samples
from hypercircle.model.selection import Labels, Selection, describe, overlaps, pairs_of
from hypercircle.runtime.errors import InputError

Entries = Sequence[tuple[Any, Condition]]

# What a scalar problem, and then a vector problem, does not have, with the remedy.
_NOT_SCALAR: dict[type, str] = {
    Pressure: "pressure. Give a value or a flux",
    Force: "force. Give a power or a flux",
    Roller: "roller. A face without a condition is insulated, so give none",
    Spring: "spring. Give a film, with its `transfer` and `ambient`,",
}
_NOT_VECTOR: dict[type, str] = {
    Power: "power. Give a force or a flux",
    Convection: "convection, which `transfer` gives. Give a `spring`",
}


def conditions_of(boundary: Any) -> list[tuple[Any, Condition]]:
    """Each condition with its selector, which may have a list of them."""
    entries = []
    for selector, given in pairs_of(boundary, "boundary"):
        for condition in given if isinstance(given, list | tuple) and given else [given]:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"The condition on {describe(selector)} must be a Value, a Flux, a Pressure, a Force, a Power, "
                    "a Roller, a Spring or a Convection, as in Value(0)."
                )
            entries.append((selector, condition))
    return entries


def claims_of(selection: Selection, entries: Entries) -> list[Labels]:
    """The labels of each condition."""
    named = [selection.facets(selector) for selector, _ in entries]
    for earlier, later in overlaps(named):
        if remedy := _clash(entries[earlier][1], entries[later][1]):
            raise InputError(
                f"{describe(entries[earlier][0])} and {describe(entries[later][0])} claim the same facets. {remedy}"
            )

    def left_to(condition: Condition) -> Labels:
        """What "all" takes. A load leaves nothing to the loads of other cases, since those add to it."""
        rivals = (
            labels
            for (_, other), labels in zip(entries, named, strict=True)
            if isinstance(condition, Support) or isinstance(other, Support) or case_of(other) == case_of(condition)
        )
        return selection.all_boundary.difference(*filter(None, rivals))

    return [labels or left_to(condition) for (_, condition), labels in zip(entries, named, strict=True)]


def boundary_data(
    selection: Selection, shape: tuple[int, ...], entries: Entries
) -> tuple[list[Labels], list[ProblemData]]:
    """The labels and the data of each condition, for a solution of the given shape. Collective."""
    claims = claims_of(selection, entries)
    return claims, [
        _data(Part(selection.domain, labels, True), shape, condition, f"on {describe(selector)}")
        for (selector, condition), labels in zip(entries, claims, strict=True)
    ]


def combined(parts: Iterable[ProblemData]) -> ProblemData:
    """Their sum, with the springs that share a facet made one."""
    data = sum(parts, ProblemData())
    of_stiffness: dict[tuple[float, ...], set[int]] = {}
    for label in sorted(data.spring_labels):
        total = np.sum([(*s.along_axes, s.along_normal) for s in data.springs if label in s.labels], axis=0)
        of_stiffness.setdefault(tuple(total.tolist()), set()).add(label)
    return replace(data, springs=tuple(Springs(frozenset(labels), k[:-1], k[-1]) for k, labels in of_stiffness.items()))


def tilt_warnings(domain: Domain, values: Sequence[Term]) -> list[str]:
    """Free components make a symmetry plane only if its normal is an axis. Collective."""
    partial = [term for term in values if any(term.dirichlet) and not all(term.dirichlet)]
    if not partial:
        return []
    faces, warnings = Faces(domain), []
    for term in partial:
        chosen, dirichlet = np.isin(faces.labels, list(term.labels)), np.array(term.dirichlet)
        shares = [np.linalg.norm(faces.normals[:, axes], axis=1) for axes in (dirichlet, ~dirichlet)]
        place = faces.place(chosen & (np.minimum(*shares) > FLAT))
        if place and not faces.place(faces.curved(chosen)):
            warnings.append(
                f'{term.datum.name} has "free" components on a tilted plane, as near {place}. They are along the axes, '
                "so this is no symmetry plane and no slip wall. For one of those, use `roller`."
            )
    return warnings


def _clash(first: Condition, second: Condition) -> str | None:
    """The remedy, if the two cannot share a face."""
    if isinstance(first, Value) and isinstance(second, Value) and case_of(first) != case_of(second):
        if _free_components(first) == _free_components(second):
            return None
        return 'A support belongs to all load cases, so give both values the same "free" components.'
    if isinstance(first, Value | Roller) or isinstance(second, Value | Roller):
        if case_of(first) and case_of(second) and case_of(first) != case_of(second):
            return "A value holds its face in all load cases, so none can load it. Solve the two cases separately."
        return 'A value or a roller must have its face to itself. Drop one of the two, or use "all" for all the others.'
    if _stiffnesses(first) & _stiffnesses(second):
        return "They can have only one spring of a kind, or one film. Drop one of the two."
    return None


def _free_components(condition: Value) -> set[int]:
    _, dirichlet = _split_free(condition.value, shape=(1,))
    return {index for index, is_given in enumerate(dirichlet) if not is_given}


def _stiffnesses(condition: Condition) -> set[str]:
    if isinstance(condition, Spring):
        return {key for key, value in vars(condition).items() if value is not None}
    return {"stiffness"} if isinstance(condition, Convection) else set()


def _data(face: Part, shape: tuple[int, ...], condition: Condition, place: str) -> ProblemData:
    labels, dim = face.labels, face.domain.dim
    if missing := (_NOT_VECTOR if shape else _NOT_SCALAR).get(type(condition)):
        raise InputError(f"A {'vector' if shape else 'scalar'} problem has no {missing} {place}.")
    match condition:
        case Value():
            value, dirichlet = _split_free(condition.value, shape)
            return ProblemData(values=(Term(labels, Datum(value, shape, dim, f"The value {place}"), dirichlet),))
        case Flux():
            return ProblemData(fluxes=(Term(labels, Datum(condition.flux, shape, dim, f"The flux {place}")),))
        case Pressure():
            return ProblemData(pressures=(Term(labels, Datum(condition.pressure, (), dim, f"The pressure {place}")),))
        case Roller():
            _require_planes(face, place)
            return ProblemData(rollers=labels)
        case Convection():
            transfer = positive(f"transfer {place}", condition.transfer, or_zero=True)
            ambient = Term(labels, Datum(condition.ambient, (), dim, f"The ambient {place}"))
            return (
                ProblemData(springs=(Springs(labels, (transfer,)),), ambients=(ambient,)) if transfer else ProblemData()
            )
        case Spring():
            return _springs(labels, dim, condition, place)
    if not labels:
        raise InputError(f"The other conditions leave no facet for the total {place}. Name its face.")
    term = spread_evenly(face, condition.total) if isinstance(condition, Power) else _traction(face, condition, place)
    return ProblemData(fluxes=(term,))


def _split_free(value: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[bool, ...]]:
    if not shape or not isinstance(value, list | tuple):
        return value, (True,) * int(np.prod(shape))
    dirichlet = tuple(not (isinstance(entry, str) and entry.strip().casefold() == FREE) for entry in value)
    return [entry if is_given else 0.0 for entry, is_given in zip(value, dirichlet, strict=True)], dirichlet


def _require_planes(face: Part, place: str) -> None:
    """On a polygon of rollers, every corner is clamped however fine it is: Babuska's paradox."""
    faces = Faces(face.domain)
    if near := faces.place(faces.curved(np.isin(faces.labels, list(face.labels)))):
        planes = " If these facets are truly planes, give each a group of its own." * (face.domain.curved is None)
        raise InputError(
            f"The roller {place} lies on a curved face, as near {near}, where it has no error bound. "
            f"Use a stiff `normal_spring` with a soft `spring` there.{planes}"
        )


def _springs(labels: Labels, dim: int, spring: Spring, place: str) -> ProblemData:
    if spring.stiffness is None and spring.normal is None:
        raise InputError(f"The spring {place} needs a `stiffness` or a `normal` one.")
    name, given = f"The spring {place}", 0 if spring.stiffness is None else spring.stiffness
    along_axes = finite_array(name, given if is_list(given) else [given] * dim, (dim,))
    positive(name, along_axes.min(), or_zero=True)
    normal = 0.0 if spring.normal is None else positive(f"The normal spring {place}", spring.normal, or_zero=True)
    return ProblemData(
        springs=(Springs(labels, tuple(along_axes.tolist()), normal),) if normal or along_axes.any() else ()
    )


def _traction(face: Part, load: Force, place: str) -> Term:
    """The traction a + b x (x - centroid) with the given force and moment."""
    dim = face.domain.dim
    if load.force is None and (load.torque is None or load.at is not None):
        raise InputError(f"The load {place} needs a `force` or a `torque`, and `at` goes with a `force`.")
    force = point(f"The force {place}", load.force, dim)
    if dim == 2 and load.torque is not None:
        torque = np.array([0, 0, finite(f"In 2D, the torque {place}", load.torque)])
    else:
        torque = point(f"The torque {place}", load.torque, dim)
    at = None if load.at is None else point(f"`at` {place}", load.at, dim)
    area = face.measure()
    centroid = face.integrate(lambda samples: in_space(samples.points), 1) / area

    def squares(samples: Samples) -> np.ndarray:
        arms = in_space(samples.points) - centroid
        return arms[:, :, None] * arms[:, None]

    second_moments = face.integrate(squares, 2)
    inertia = np.trace(second_moments) * np.eye(3) - second_moments
    moment = torque if at is None else torque + np.cross(at - centroid, force)
    turn = moment / inertia[2, 2] if dim == 2 else np.linalg.solve(inertia, moment)
    datum = affine_field(force / area, cross_matrix(turn), centroid, dim, f"The force {place}")
    return Term(
        face.labels, datum, given=f"force {force.tolist()} {torque.tolist()} {at if at is None else at.tolist()}"
    )
