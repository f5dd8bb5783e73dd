"""The fit over a ball of the user's radius.

At a given point its interval is proved. The measure f is convex, with the gradient g at the computed fit s. Take an
orthonormal basis of the changes that f sees, with g along the first, and an adjoint for each. Their intervals make a
box that holds the exact fit t. Then g . t <= f(t), and f(t) is at most the largest value at a corner of that box.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.estimator.certificate import Certificate, Interval
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.measures import Component
from hypercircle.points.balls import cells_at
from hypercircle.points.error_budget import MESH_SHARE, MeshError
from hypercircle.points.extrapolation import NestedFits
from hypercircle.points.findings import Finding, entries_of, no_cells, tolerance
from hypercircle.points.fits import Fit
from hypercircle.points.sampling import FieldSampler
from hypercircle.runtime.parallel import global_max, global_sum

# Of the tolerance, for what the projection leaves of the weight.
PROJECTION_SHARE = 0.35
# Where that is too much, the cells with this share of the largest part of it are split.
LARGE_PART = 0.25
UNSEEN = 1e-9  # a change of the stress whose size in the gauge is below this


class GivenRadius:
    """The plan. Until the mesh resolves the ball, the smallest one that it does resolve stands in."""

    def __init__(self, fits: NestedFits, radius: float) -> None:
        self.sampler = sampler = fits.sampler
        self.fit = fits.over(radius) if fits.resolves(radius) else fits[0]
        self.is_resolved = fits.resolves(radius) and self.fit.is_quadratic
        self._sample = self.fit.of(sampler.of_v)
        thermal_correction, self._thermal_error = _thermal_correction(sampler, self.fit)
        self._sample[-1] += thermal_correction
        self.height = float(sampler.measure(self._sample))
        self._gradient = sampler.measure.gradient(self._sample)
        # A peak's place is not proved, so its one adjoint serves for an estimate.
        self._is_proved = self.is_resolved and sampler.quantity.at is not None
        is_linear = isinstance(sampler.measure, Component) or not self._is_proved
        self._changes = self._gradient[None] / np.linalg.norm(self._gradient) if is_linear else self._basis()
        name = sampler.quantity.stated.name
        self._names = [name, *(f"{name}\0{k}" for k in range(1, len(self._changes)))]

    def adjoints(self) -> dict[str, ProjectedData]:
        return {
            name: self.fit.adjoint(self.sampler.embedding @ change, self.sampler.by_temperature @ change)
            for name, change in zip(self._names, self._changes, strict=True)
        }

    def finding(self, certificate: Certificate, pairs: Reconstruction) -> Finding:
        sampler, measure, comm = self.sampler, self.sampler.measure, self.sampler.domain.comm
        computed = self._changes @ (sampler.in_plane(self._sample) @ sampler.embedding)
        box = np.array([certificate.quantities[name] for name in self._names]) - computed[:, None]
        value = float(measure(self._sample + box.mean(axis=1) @ self._changes))
        slope = float(self._gradient @ self._changes[0])
        mesh_error = MeshError.of(sampler, certificate)
        if self._is_proved:
            lower = self.height + slope * box[0, 0]
            upper = measure(self._sample + np.array(list(product(*box))) @ self._changes).max()
            interval = Interval(float(lower), float(upper))
        else:
            interval = Interval(value, value).widened(slope * (mesh_error.total + mesh_error.round_off))

        allowed, split = tolerance(sampler, value), no_cells(sampler)
        errors = slope * self.fit.projection_errors(certificate.local_indicators)
        errors += np.linalg.norm(measure.gauge[:, -1]) * self._thermal_error
        allowance = global_sum(comm, errors.sum())
        if allowance > PROJECTION_SHARE * allowed:
            split[self.fit.cells] = errors >= LARGE_PART * global_max(comm, errors)
        needs_accuracy = interval.half_width > MESH_SHARE * allowed or allowance <= PROJECTION_SHARE * allowed
        widened = interval.widened(allowance)
        finding = Finding(
            Interval(max(widened.lower, measure.least), widened.upper),
            value,
            entries_of(sampler, self.fit.centre, self.fit.radius),
            split,
            shares=self._shares(certificate, mesh_error) if needs_accuracy else None,
        )
        if not self.is_resolved:
            places = [self.fit.centre.tolist()]
            return replace(finding, cells_to_split=cells_at(sampler.domain, places), shares=None).noting(
                unsettled=places
            )
        if self._is_proved:
            estimated = slope * certificate.estimated[self._names[0]]
            return replace(finding, proved=max(min(interval.half_width - estimated, finding.interval.half_width), 0.0))
        return finding

    def _basis(self) -> np.ndarray:
        """[change, entry]: orthonormal, and spanning what the gauge sees of the solver's entries and of heat."""
        gauge = self.sampler.measure.gauge
        possible = np.vstack([self.sampler.embedding, np.sign(self.sampler.by_temperature)])
        _, sizes, directions = np.linalg.svd(possible @ np.linalg.pinv(gauge) @ gauge, full_matrices=False)
        span = directions[sizes > UNSEEN]
        turn = np.linalg.qr(np.column_stack([span @ self._gradient, np.eye(len(span))])).Q
        basis = turn.T @ span
        basis[0] *= math.copysign(1, basis[0] @ self._gradient)
        return basis

    def _shares(self, certificate: Certificate, mesh_error: MeshError) -> np.ndarray | None:
        """A proved half-width is a product of two errors over all cells, so each cell counts by its share of either."""
        if not self._is_proved:
            return mesh_error.shares
        name, comm = self._names[0], self.sampler.domain.comm
        squared = [certificate.indicators**2, certificate.adjoint_indicators[name] ** 2]
        shares = np.mean([each / (global_sum(comm, each.sum()) or 1.0) for each in squared], axis=0)
        return shares + certificate.shape_allowances.get(name, 0.0) / (certificate.quantities[name].half_width or 1.0)


def _thermal_correction(sampler: FieldSampler, fit: Fit) -> tuple[float, np.ndarray]:
    """What the fit's rule misses of the thermal part of plane strain's sigma_zz, which no adjoint sees.

    The second result estimates the error that is left, on each cell of the fit. Collective.
    """
    correction, errors = 0.0, np.zeros(len(fit.cells))
    factor = sampler.material.zz_by_temperature * sampler.quantity.is_stress
    for term in sampler.problem.source.temperatures if factor else ():
        if term.labels & sampler.quantity.pieces[sampler.piece]:
            accurate, own_errors = fit.of_datum(term.datum)
            by_rule = fit.of_values(np.nan_to_num(term.datum(fit.points))[..., None])[0]
            correction += factor * (accurate - by_rule)
            errors += abs(factor) * own_errors
    return correction, errors
