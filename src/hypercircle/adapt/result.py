"""What an adaptive run gives back."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from hypercircle.adapt.reactions import support_reactions
from hypercircle.adapt.reynolds import reynolds_number
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.estimator.temperature import thermal_energy
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.inertia import inertia_warnings
from hypercircle.points.stages import findings_of
from hypercircle.runtime.errors import about_heat
from hypercircle.runtime.parallel import global_sum

FOR_THE_FACETS = (
    'The method "averaging" works on straight cells, so its figures are for their facets, not for the round part. '
    'For that, use the method "certified".'
)


@dataclass(frozen=True)
class Restart:
    """All that a run needs to go on from its last mesh."""

    history: list[dict[str, Any]]
    fields: np.ndarray  # [owned or ghost cell, node, k], the last solution
    marked: np.ndarray  # a mask over the owned cells
    bisected: np.ndarray | None = None  # those of the marked cells of which the longest edge alone is to be split
    depths: np.ndarray | None = None  # [base cell, corner]: the next mesh's layers, unless they stay as they are
    degree: int | None = None  # the next step's, if it is to rise


class Answer:
    """The fields of a step, and what is proved of them. They are DOLFINx functions, and collective on first use."""

    reconstruction: Reconstruction
    certificate: Certificate

    @property
    def problem(self) -> Problem:
        """The problem on the last mesh."""
        return self.reconstruction.solution.problem.stated

    @property
    def u(self) -> dolfinx.fem.Function:
        return self.reconstruction.u

    @property
    def stress(self) -> dolfinx.fem.Function:
        return self.reconstruction.stress

    @property
    def pressure(self) -> dolfinx.fem.Function | None:
        return self.reconstruction.pressure

    @property
    def bound(self) -> float:
        return self.certificate.bound

    @property
    def relative_bound(self) -> float:
        return self.certificate.relative_bound

    @property
    def guaranteed(self) -> bool:
        return self.certificate.guaranteed

    @property
    def indicators(self) -> np.ndarray:
        """One for each owned cell."""
        return self.certificate.indicators

    @property
    def quantities(self) -> dict[str, Interval]:
        return self.certificate.quantities

    @property
    def values(self) -> dict[str, float]:
        """Each quantity's best computed value. It is NaN at a point that has none."""
        return self.certificate.values

    def guarantees(self, name: str) -> bool:
        """Whether that quantity's interval is guaranteed. That of a peak, or of a point with no radius, never is."""
        return self.certificate.guarantees(name)

    @property
    def energy(self) -> Interval | None:
        return self.certificate.energy


@dataclass
class PartialResult(Answer):
    """That of one load case or combination, or of a heat problem."""

    reconstruction: Reconstruction
    certificate: Certificate


@dataclass
class Result(Answer):
    """The last finished step. With load cases, its own fields and figures are those of the first.

    Args:
        status: "running", "converged", "limit" or "interrupted".
        history: A row for each step, as in summary.json.
        reconstruction: The step's pairs.
        certificate: What they prove.
        marked: A mask over the owned cells, of those that a next step would refine.
        bisected: Those of them of which the longest edge alone would be split.
        depths: The layers that a next step would have, if they may change.
        next_degree: Its degree, if that would rise.
    """

    status: str
    history: list[dict[str, Any]]
    reconstruction: Reconstruction
    certificate: Certificate
    marked: np.ndarray
    bisected: np.ndarray | None = None
    depths: np.ndarray | None = None
    next_degree: int | None = None

    @property
    def restart(self) -> Restart:
        fields = self.reconstruction.solution.fields
        return Restart(self.history, fields, self.marked, self.bisected, self.depths, self.next_degree)

    @property
    def load_cases(self) -> dict[str, PartialResult]:
        """By name, each load case and then each combination. It is empty if no load names a case."""
        return {
            case.name: PartialResult(self.reconstruction.in_case(case), self.certificate.load_cases[case.name])
            for case in self.problem.loading.cases
            if case.name is not None
        }

    @property
    def heat(self) -> dict[str, PartialResult]:
        """By name, each heat problem whose temperature is a load."""
        heat = self.reconstruction.heat
        return {name: PartialResult(pairs, self.certificate.heat[name]) for name, pairs in heat.items()}


def history_row(reconstruction: Reconstruction, certificate: Certificate) -> dict[str, Any]:
    """Collective."""
    solution = reconstruction.solution
    cells, comm = solution.problem.domain.topology.cells, solution.problem.domain.comm
    degree = solution.spaces.degree
    layers = solution.problem.domain.layers
    faceted = _facet_warning(reconstruction)
    reynolds = _largest_reynolds_number(reconstruction, certificate)
    reactions = support_reactions(reconstruction, certificate)
    load_cases = {name: _figures(own, reactions[name]) for name, own in certificate.load_cases.items()}
    heat = {
        name: _figures(own, support_reactions(reconstruction.heat[name], own)[None])
        for name, own in certificate.heat.items()
    }
    of_heat = [about_heat(name, text) for name, own in certificate.heat.items() for text in own.warnings]
    return {
        "cells": cells.index_map.size_global,
        "dofs": solution.problem.dofs,
        "degree": degree,
        "layers": layers.most if layers else 0,
        "unknowns": solution.problem.model.unknowns(degree),
        "iterations": solution.iterations,
        "dual_iterations": reconstruction.pair.iterations,
        "imbalance": global_sum(comm, cells.owned, MPI.MAX) * comm.size / cells.index_map.size_global,
        **_figures(certificate, reactions[solution.problem.load_case.name]),
        "warnings": list(dict.fromkeys([*certificate.warnings, *of_heat, *inertia_warnings(reynolds)])),
        **({} if reynolds is None else {"reynolds": reynolds}),
        **({"faceted": faceted} if faceted else {}),
        **({"load_cases": load_cases} if load_cases else {}),
        **({"heat": heat} if heat else {}),
        **({"heats_rubber": True} if _heats_rubber(solution.problem) else {}),
    }


def _figures(certificate: Certificate, reactions: dict[str, Any]) -> dict[str, Any]:
    """The keys of a row that each load case has too."""
    points = {name: finding.entries for name, finding in findings_of(certificate).items()}
    return {
        "gap": certificate.gap,
        "oscillation": certificate.oscillation,
        "bound": certificate.bound,
        "estimated": certificate.estimated_bound,
        **({"of_temperature": certificate.temperature_error.bound} if certificate.temperature_error else {}),
        "relative_bound": certificate.relative_bound,
        "guaranteed": certificate.guaranteed,
        "norm": certificate.norm,
        "energy": certificate.energy and certificate.energy._asdict(),
        "quantities": {
            name: {
                **interval._asdict(),
                "estimated": certificate.estimated[name],
                "value": certificate.values[name],
                "guaranteed": certificate.guarantees(name),
                **points.get(name, {}),
            }
            for name, interval in certificate.quantities.items()
        },
        "supports": reactions,
    }


def _heats_rubber(problem: Problem) -> bool:
    """Whether a conducted temperature acts on a material that is nearly incompressible, but not quite."""
    regions = (problem.model.materials.regions(term.labels) for term in problem.loading.whole.conducted)
    return any(labels and law.softness and thermal_energy(law) for of_term in regions for labels, law in of_term)


def _largest_reynolds_number(reconstruction: Reconstruction, certificate: Certificate) -> float | None:
    """Of all load cases. Within its bound of zero, v may be all error, as in a fluid at rest. Collective."""
    problem = reconstruction.solution.problem
    cases = [case for case in problem.loading.cases if certificate.of_case(case.name).relative_bound < 1]
    if problem.equation != "stokes" or not cases:
        return None
    numbers = [reynolds_number(reconstruction.in_case(case).pair.primal) for case in cases]
    return max((number for number in numbers if number is not None), default=None)


def _facet_warning(reconstruction: Reconstruction) -> str | None:
    """Words for the verdict, if the step is about flat facets in place of a round part. Collective."""
    domain = reconstruction.solution.problem.domain
    is_on_chords = domain.curved is not None and not reconstruction.solution.spaces.project.is_curved
    return FOR_THE_FACETS if is_on_chords else domain.facet_warning


def contradictions(row: dict[str, Any], certificate: Certificate) -> list[str]:
    """A warning if the measured error is above a guaranteed bound, by more than its own quadrature explains."""
    if certificate.guaranteed and "error" in row and row["error"]["total"] > 1.1 * row["bound"] + 1e-8 * row["norm"]:
        return ["The error against the exact solution is above the bound. Check that it solves this problem."]
    return []
