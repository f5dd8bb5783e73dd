"""Points and peaks within a step: a plan for each once v is known, and its finding once the pairs are measured."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.methods.solution import Solution
from hypercircle.pair.fields import PrimalField
from hypercircle.points.estimates import PointEstimate
from hypercircle.points.extrapolation import NestedFits
from hypercircle.points.findings import Finding, Plan, Singular
from hypercircle.points.given_radius import GivenRadius
from hypercircle.points.peaks import peak_plan
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.spots import Spot

Entries = Mapping[str, Any]


@dataclass(frozen=True)
class PointCertificate(Certificate):
    points: dict[str, Finding] = field(default_factory=dict)


def findings_of(certificate: Certificate) -> dict[str, Finding]:
    return certificate.points if isinstance(certificate, PointCertificate) else {}


def with_fits(solution: Solution, last_step: Mapping[str, Entries] | None = None) -> Solution:
    """The `solution` with the adjoints of its points' fits. Its problem has linear quantities alone. Collective.

    What the `last_step`'s quantities have as singular stays so.
    """
    problem = solution.problem
    if not problem.point_quantities:
        return solution
    primal = solution.operator.primal(solution.iterates[0])
    plans = {
        name: _plan(problem, quantity, primal, (last_step or {}).get(name, {}))
        for name, quantity in problem.point_quantities.items()
    }
    adjoints = {name: data for plan in plans.values() for name, data in plan.adjoints().items()}
    return solution.extended(problem.with_adjoints(adjoints, primal.spaces.project.degree, plans))


def with_points(certificate: Certificate, pairs: Reconstruction) -> Certificate:
    """From the certificate of `with_fits`' problem, that of the user's. Collective."""
    problem = pairs.solution.problem
    if not problem.plans:
        return certificate
    points = {
        name: _signed(plan.finding(certificate, pairs), problem.stated.point_quantities[name].measure.sign)
        for name, plan in problem.plans.items()
    }
    proved = {name: finding.proved for name, finding in points.items() if certificate.guaranteed}

    def in_order(of_linear: Mapping[str, Any], of_points: Mapping[str, Any]) -> dict[str, Any]:
        both = {**of_linear, **of_points}
        return {quantity.name: both[quantity.name] for quantity in problem.stated.quantities}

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
        return peak_plan(samplers)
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
