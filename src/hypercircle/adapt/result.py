"""What an adaptive run gives back."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from hypercircle.adapt.reynolds import reynolds_number
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.inertia import inertia_warnings
from hypercircle.points.stages import findings_of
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


@dataclass
class Result:
    """The last finished step. The fields are DOLFINx functions, and collective on first use.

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
    def problem(self) -> Problem:
        """The problem on the last mesh."""
        return self.reconstruction.solution.problem.stated

    @property
    def restart(self) -> Restart:
        fields = self.reconstruction.solution.fields
        return Restart(self.history, fields, self.marked, self.bisected, self.depths, self.next_degree)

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


def history_row(reconstruction: Reconstruction, certificate: Certificate) -> dict[str, Any]:
    """Collective."""
    solution = reconstruction.solution
    cells, comm = solution.problem.domain.topology.cells, solution.problem.domain.comm
    degree = solution.spaces.degree
    layers = solution.problem.domain.layers
    points = {name: finding.entries for name, finding in findings_of(certificate).items()}
    faceted = _facet_warning(reconstruction)
    # Within its bound of zero, v may be all error, as in a fluid at rest.
    reynolds = reynolds_number(reconstruction.pair.primal) if certificate.relative_bound < 1 else None
    return {
        "cells": cells.index_map.size_global,
        "dofs": solution.problem.dofs,
        "degree": degree,
        "layers": layers.most if layers else 0,
        "unknowns": solution.problem.model.unknowns(degree),
        "iterations": solution.iterations,
        "dual_iterations": reconstruction.pair.iterations,
        "imbalance": global_sum(comm, cells.owned, MPI.MAX) * comm.size / cells.index_map.size_global,
        "gap": certificate.gap,
        "oscillation": certificate.oscillation,
        "bound": certificate.bound,
        "estimated": certificate.estimated_bound,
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
        "warnings": [*certificate.warnings, *inertia_warnings(reynolds)],
        **({} if reynolds is None else {"reynolds": reynolds}),
        **({"faceted": faceted} if faceted else {}),
    }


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
