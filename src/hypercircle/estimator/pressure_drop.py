"""The pressure drop: the power P = |||u|||^2 over the flow Q through an opening.

With the potential energy J = P / 2 - l(u), the power is P = 2 J + 2 l(u). Each of J, l(u) and Q has its interval, so
the quotient has one too. Where all values are zero, u is a test function itself, so that l(u) = P and P = -2 J.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hypercircle.discretisation.adjoints import work_of_load
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate
from hypercircle.estimator.formulas import Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.quantities import PressureDrop
from hypercircle.model.selection import Labels
from hypercircle.pair.fields import PrimalField
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import global_max, global_sum

K = TypeVar("K")
T = TypeVar("T")

# Within this file, the name of l(u) for all the loads of a case.
WORK_OF_LOADS = ""
# A flow is nothing if it is zero to this share of the largest that the energy allows. A long capillary has 1e-6.
NO_FLOW = 1e-9
# An eddy that reaches an opening may add this share to the flow. Under a uniform pressure it does no work.
MOST_BACKFLOW = 0.05


def with_pressure_drops(certificate: Certificate, pairs: Reconstruction) -> Certificate:
    """From a `certificate` that has the flow in place of each pressure drop, that of the user's problem. Collective."""
    problem = pairs.solution.problem
    names = [quantity.name for quantity in problem.quantities if isinstance(quantity, PressureDrop)]
    if not names:
        return certificate
    certificate = _with_work_of_loads(certificate, problem.load_case.factors)
    for name in names:
        certificate = _with_pressure_drop(certificate, name, problem)
        (on,) = problem.adjoint_sources[name].pressures
        _require_all_the_flow(certificate, name, on.labels, pairs.pair.primal)
    return replace(
        certificate,
        quantities=_without_work(certificate.quantities),
        values=_without_work(certificate.values),
        estimated=_without_work(certificate.estimated),
        round_offs=_without_work(certificate.round_offs),
        adjoint_indicators=_without_work(certificate.adjoint_indicators),
        adjoint_norms=_without_work(certificate.adjoint_norms),
        shape_allowances=_without_work(certificate.shape_allowances),
    )


def quotient(power: Interval, flow: Interval) -> Interval:
    """Holds P / |Q| for each P >= 0 and Q in these intervals. It has no upper end if Q may be zero."""
    least_flow = max(flow.lower, -flow.upper, 0.0)
    greatest_flow = max(flow.upper, -flow.lower)
    lower = max(power.lower, 0.0) / greatest_flow if greatest_flow else 0.0
    return Interval(lower, power.upper / least_flow if least_flow else math.inf)


def _with_work_of_loads(certificate: Certificate, factors: np.ndarray) -> Certificate:
    """l(u) is the sum of each elementary load's, times its factor."""
    names = map(work_of_load, range(len(factors)))
    parts = {
        name: factor for name, factor in zip(names, factors.tolist(), strict=True) if name in certificate.quantities
    }
    if not parts:
        return certificate

    def with_sum(sizes: dict[Any, Any]) -> dict[Any, Any]:
        return sizes | {WORK_OF_LOADS: sum(abs(factor) * sizes.get(name, 0.0) for name, factor in parts.items())}

    centre = sum(factor * certificate.quantities[name].centre for name, factor in parts.items())
    half_width = sum(abs(factor) * certificate.quantities[name].half_width for name, factor in parts.items())
    return replace(
        certificate,
        quantities=certificate.quantities | {WORK_OF_LOADS: Interval(centre, centre).widened(half_width)},
        estimated=with_sum(certificate.estimated),
        adjoint_indicators=with_sum(certificate.adjoint_indicators),
        shape_allowances=with_sum(certificate.shape_allowances),
    )


def _with_pressure_drop(certificate: Certificate, name: str, problem: Problem) -> Certificate:
    if certificate.energy is None:
        raise InputError(
            f'The quantity "{name}": the prescribed velocity jumps, so the dissipated power and the pressure drop are '
            "infinite. Give the inlet a `pressure`, or a profile that falls to zero at the walls. "
            "A round profile needs curved cells for that."
        )
    energy = certificate.energy
    flow = certificate.quantities[name]
    cancels = np.count_nonzero(problem.load_case.factors) > 1 and abs(flow.centre) <= certificate.round_offs[name]
    if cancels or max(-flow.lower, flow.upper) <= NO_FLOW * _largest_flow(certificate, problem):
        raise InputError(
            f'The quantity "{name}": no net flow passes its `on`, so there is no pressure drop. Name the inlet or the '
            "outlet alone, and check that something drives the flow."
        )
    work = certificate.quantities.get(WORK_OF_LOADS, Interval(0.0, 0.0))
    if problem.source.has_values:
        power = Interval(2 * (energy.lower + work.lower), 2 * (energy.upper + work.upper))
    else:
        power = Interval(-2 * energy.upper, -2 * energy.lower)
    interval = quotient(power, flow)
    value = math.nan
    estimated = 0.0
    round_off = 0.0
    indicators = certificate.adjoint_indicators[name]
    shape_allowances = {}
    if math.isfinite(interval.upper):
        value = max(power.centre, 0.0) / abs(flow.centre)
        # What is left of the width without the estimated parts of the three intervals.
        of_power = 2 * (certificate.estimated_energy + certificate.estimated.get(WORK_OF_LOADS, 0.0))
        proved = quotient(power.widened(-of_power), flow.widened(-certificate.estimated[name]))
        estimated = interval.half_width - proved.half_width
        round_off = value * certificate.round_offs[name] / abs(flow.centre)  # the flow's, which is a part of all
        indicators = _indicators(certificate, name, value)
        shape_allowances = _shape_allowances(certificate, name, value)
    adjoint_norm = certificate.norm / abs(flow.centre) if flow.centre else 0.0
    return replace(
        certificate,
        quantities=certificate.quantities | {name: interval},
        values=certificate.values | {name: value},
        estimated=certificate.estimated | {name: estimated},
        round_offs=certificate.round_offs | {name: round_off},
        adjoint_indicators=certificate.adjoint_indicators | {name: indicators},
        adjoint_norms=certificate.adjoint_norms | {name: adjoint_norm},
        shape_allowances=certificate.shape_allowances | shape_allowances,
    )


def _require_all_the_flow(certificate: Certificate, name: str, on: Labels, primal: PrimalField) -> None:
    """The power is the sum of each opening's pressure times its flow. Over a part of the flow, it is no pressure."""
    drop = certificate.quantities[name]
    if not math.isfinite(drop.upper):
        return
    flow, through_faces, through_facets = _flows(primal, on)
    # A missed share of the flow changes the drop by that share, so one within the drop's own uncertainty passes.
    uncertainty = drop.half_width / drop.centre + certificate.relative_bound**2 + NO_FLOW
    if through_faces > (1 + uncertainty) * flow:
        raise InputError(
            f'The quantity "{name}": only {flow / through_faces:.2%} of the flow passes its `on`, so the power over '
            "that is no drop of pressure. Name all the inlets, or all the outlets."
        )
    if through_facets > (1 + MOST_BACKFLOW + certificate.relative_bound) * flow:
        raise InputError(
            f'The quantity "{name}": fluid both enters and leaves through one opening, so the power over the net flow '
            "is no drop of pressure. Under gravity, give each opening its hydrostatic `pressure`, or leave gravity out."
        )


def _flows(primal: PrimalField, on: Labels) -> tuple[float, float, float]:
    """Of v: the net flow through `on`, and all that passes, by the net flow of each face and by that of each facet."""
    spaces = primal.spaces
    comm = spaces.discretisation.comm
    boundary = spaces.discretisation.boundary
    rule = spaces.facet_rule
    outflows = rule.products(spaces.nodes.trace(primal.values), spaces.area_normals(rule)) * boundary.owned
    label_count = 1 + max(int(global_max(comm, boundary.labels)), *on)
    of_faces = global_sum(comm, np.bincount(boundary.labels, outflows, label_count).astype(float))
    # All that passes is counted twice, on its way in and on its way out.
    through_faces = np.abs(of_faces).sum() / 2
    through_facets = global_sum(comm, np.abs(outflows).sum()) / 2
    return abs(of_faces[list(on)].sum()), through_faces, through_facets


def _largest_flow(certificate: Certificate, problem: Problem) -> float:
    """Roughly. A speed U over a length L has the flow U L^(d-1), and the energy nu U^2 L^(d-2)."""
    discretisation = problem.discretisation
    viscosity = min(law.modulus for law in discretisation.materials.laws)
    return certificate.norm * math.sqrt(discretisation.geometry.extent**discretisation.dim / viscosity)


def _indicators(certificate: Certificate, name: str, value: float) -> np.ndarray:
    """Each of the three widths is the problem's error times another. These are those, weighted as in the quotient."""
    of_power = np.hypot(certificate.indicators, 2 * certificate.adjoint_indicators.get(WORK_OF_LOADS, 0.0))
    return np.hypot(of_power, value * certificate.adjoint_indicators[name]) / abs(certificate.quantities[name].centre)


def _shape_allowances(certificate: Certificate, name: str, value: float) -> dict[str | None, np.ndarray]:
    """To first order, what those of the three intervals add to the quotient's half-width."""
    allowances = certificate.shape_allowances
    if name not in allowances:
        return {}
    of_power = 2 * (allowances[None] + allowances.get(WORK_OF_LOADS, 0.0))
    return {name: (of_power + value * allowances[name]) / abs(certificate.quantities[name].centre)}


def _without_work(by_name: dict[K, T]) -> dict[K, T]:
    """Those adjoints alone have blank names."""
    return {name: entry for name, entry in by_name.items() if str(name).strip()}
