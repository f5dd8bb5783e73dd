"""Points and peaks within a step: a plan for each once v is known, and its finding once the pairs are measured."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.problem import Fits, Problem
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.methods.solution import Solution
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.superposition import superposed_primal
from hypercircle.points.estimates import PointEstimate
from hypercircle.points.extrapolation import NestedFits
from hypercircle.points.findings import Entries, Finding, Plan, Singular
from hypercircle.points.given_radius import GivenRadius
from hypercircle.points.peaks import peak_plan
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.spots import Spot
from hypercircle.runtime.parallel import anywhere


@dataclass(frozen=True)
class PointCertificate(Certificate):
    points: dict[str, Finding] = field(default_factory=dict)


def findings_of(certificate: Certificate) -> dict[str, Finding]:
    return certificate.points if isinstance(certificate, PointCertificate) else {}


def with_fits(solution: Solution, last_step: Mapping[str | None, Mapping[str, Entries]] | None = None) -> Solution:
    """The `solution` with the adjoints of its points' fits, in each load case. Collective.

    The `last_step` holds the quantities' entries, by load case. What it has as singular stays so.
    """
    problem = solution.problem
    if not problem.point_quantities:
        return solution
    primals = [solution.operator.primal(iterate) for iterate in solution.iterates[: problem.load_count]]
    adjoints = _Adjoints(problem.domain.comm, first_place=len(solution.iterates))
    fits = {}
    for case in problem.cases:
        primal = superposed_primal(primals, case.load_case.factors)
        before = (last_step or {}).get(case.load_case.name, {})
        plans = {name: _plan(case, each, primal, before.get(name, {})) for name, each in case.point_quantities.items()}
        places = {
            name: adjoints.place_of(name, data) for plan in plans.values() for name, data in plan.adjoints().items()
        }
        fits[case.load_case.name] = Fits(plans, places)
    return solution.extended(problem.with_adjoints(adjoints.data, solution.spaces.project.degree, fits))


class _Adjoints:
    """Those of all load cases. A fit that is linear, and over the same ball, has one for them all."""

    def __init__(self, comm: MPI.Intracomm, first_place: int) -> None:
        self._comm = comm
        self._first_place = first_place
        self._names: list[str] = []
        self.data: list[ProjectedData] = []

    def place_of(self, name: str, data: ProjectedData) -> int:
        """Among the step's solves. The `data` are added, unless another case has them already. Collective."""
        for index, (known_name, known) in enumerate(zip(self._names, self.data, strict=True)):
            if known_name == name and not anywhere(self._comm, _differ(known, data)):
                return self._first_place + index
        self._names.append(name)
        self.data.append(data)
        return self._first_place + len(self.data) - 1


def _differ(first: ProjectedData, second: ProjectedData) -> bool:
    """Of two adjoints of one quantity, which have the same kinds of data."""
    weights = (first.f, second.f), (first.strains, second.strains)
    in_the_solid = any(a and b and not np.array_equal(a.modes, b.modes) for a, b in weights)
    return in_the_solid or not np.array_equal(
        np.asarray(first.temperature_weight), np.asarray(second.temperature_weight)
    )


def with_points(certificate: Certificate, pairs: Reconstruction) -> Certificate:
    """From the certificate of the adjoints that `with_fits` has added, that of the user's quantities. Collective."""
    problem = pairs.solution.problem
    if not problem.fits.plans:
        return certificate
    points = {
        name: _signed(plan.finding(certificate, pairs), problem.point_quantities[name].measure.sign)
        for name, plan in problem.fits.plans.items()
    }
    proved = {name: finding.proved for name, finding in points.items() if certificate.guaranteed}

    def in_order(of_linear: Mapping[str, Any], of_points: Mapping[str, Any]) -> dict[str, Any]:
        both = {**of_linear, **of_points}
        return {quantity.name: both[quantity.name] for quantity in problem.quantities}

    of_user = replace(
        certificate,
        quantities=in_order(certificate.quantities, {name: each.interval for name, each in points.items()}),
        values=in_order(certificate.values, {name: each.value for name, each in points.items()}),
        estimated=in_order(
            certificate.estimated,
            {name: each.interval.half_width - (proved.get(name) or 0.0) for name, each in points.items()},
        ),
        estimates=frozenset(name for name, each in points.items() if each.proved is None),
        adjoint_indicators=in_order(dict.fromkeys(points, certificate.indicators), certificate.adjoint_indicators),
        # Times the norm, this is the size against which an interval round zero is judged.
        adjoint_norms=in_order(
            certificate.adjoint_norms,
            {name: each.entries["typical"] / (certificate.norm or 1) for name, each in points.items()},
        ),
    )
    return PointCertificate(**vars(of_user), points=points)


def _plan(problem: Problem, quantity: PointQuantity, primal: PrimalField, before: Entries) -> Plan:
    samplers = [FieldSampler(problem, quantity, piece, primal) for piece in quantity.own_pieces]
    if "exponent" in before:
        return Singular(samplers[0], np.array(before["at"]), before["radius"], before["exponent"])
    if quantity.at is None:
        return peak_plan(samplers, before)
    if quantity.stated.radius is not None:
        return GivenRadius(NestedFits(samplers[0], quantity.at), quantity.stated.radius)
    spot = Spot(NestedFits(samplers[0], quantity.at))
    return (
        Singular(samplers[0], quantity.at, spot.fits.smallest, spot.exponent)
        if spot.is_singular
        else PointEstimate(spot)
    )


def _signed(finding: Finding, sign: float) -> Finding:
    lower, upper = sorted(sign * end + 0.0 for end in finding.interval)
    finding = replace(finding, interval=Interval(lower, upper), value=sign * finding.value + 0.0)
    # As summary.json has a quantity with no value.
    return finding.noting(lower=None, upper=None, value=None, estimated=None) if math.isnan(finding.value) else finding
