"""The integrals of pairs that the bound and the intervals are made of."""

from dataclasses import dataclass, field

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.oscillation import Oscillation, oscillation
from hypercircle.bounds.pair import Pair
from hypercircle.mesh.simplex import linear_fit, quadrature, squares
from hypercircle.parallel import total


@dataclass
class Measures:
    """Of one pair, here marked ~, and of its products with the problem's own pair. For that pair they are squares."""

    oscillation: Oscillation
    gaps: np.ndarray  # squared, on each owned cell
    energies: np.ndarray  # |||v~|||^2 on each owned cell
    sums: dict[str, float] = field(default_factory=dict)  # over all ranks; see `_cell_sums` and `_rim_sums`


def measure(pairs: list[Pair]) -> list[Measures]:
    """The first pair is the problem's own. Collective."""
    body = pairs[0].iterate.body
    owned = body.skeleton.cells.owned
    results = [
        Measures(oscillation(body, pair.iterate.loading, pair.stresses.admissible), np.zeros(owned), np.zeros(owned))
        for pair in pairs
    ]
    sums = np.zeros((len(pairs), 5))
    for frame in pairs[0].frames():
        own = None
        for pair, result, row in zip(pairs, results, sums, strict=True):
            fields = _Fields(pair, frame, result.oscillation)
            own = own or fields
            result.gaps[frame.cells] = squares(fields.mismatch) * frame.volumes
            result.energies[frame.cells] = squares(fields.strain) * frame.volumes
            row += _cell_sums(own, fields)
    for pair, result, row in zip(pairs, results, sums, strict=True):
        *terms, reaction = _rim_sums(pairs[0], pair)
        row[2:] += terms
        names = "stiffness", "mismatch", "loads", "remainder", "magnitude", "reaction"
        result.sums = dict(zip(names, total(body.comm, [*row, reaction]).tolist(), strict=True))
    return results


class _Fields:
    def __init__(self, pair: Pair, frame: Frame, oscillation: Oscillation) -> None:
        self.pair, self.frame, self.oscillation, self.loading = pair, frame, oscillation, pair.iterate.loading
        self.strain = pair.weighted_strain(frame)
        self.mismatch = pair.mismatch(frame, self.strain)
        self.moments = pair.displacements.moments(pair.v, frame)

    def work_of(self, other: "_Fields") -> tuple[float, float, float]:
        """The work on this v of the other's linear loads in the cells, a bound on that of the rest, and a magnitude."""
        frame, cells, linear = self.frame, self.frame.cells, self.frame.body.dim + 1
        work = np.einsum("cvi,cvi->c", other.loading.f.nodal[cells], self.moments)
        if other.loading.F is not None:
            gradient = self.pair.displacements.gradient(self.pair.v, frame, np.eye(self.strain.shape[2]))[:, :linear]
            F = reference.linear_modes(linear - 1) @ other.loading.F.nodal[cells]
            work += np.einsum("cqe,cqe->c", F, gradient) * frame.volumes
        # The rest is orthogonal to linear functions, so it works on the higher modes alone.
        rest, remainder = other.oscillation, 0.0
        for sizes, first in ((rest.beyond_linear, 1), (rest.beyond_linear_F, linear), (rest.unsure, 0)):
            if sizes[cells].any():
                remainder += float(sizes[cells] @ np.sqrt(squares(self.strain[:, first:]) * frame.volumes))
        if rest.unsure[cells].any():
            values = np.sqrt(squares(self.moments) * linear * frame.material.modulus / frame.volumes)
            remainder += float(rest.unsure[cells] @ (values / frame.body.skeleton.diameters[cells]))
        return work.sum(), remainder, np.abs(work).sum()


def _cell_sums(own: _Fields, other: _Fields) -> np.ndarray:
    """a(v, v~), (r, r~)*, the linear loads' l~(v) + l(v~), a bound on the other loads', and the size of the terms."""
    volumes = own.frame.volumes
    stiffness = np.einsum("cqe,cqe->c", own.strain, other.strain) * volumes
    shared = min(own.mismatch.shape[1], other.mismatch.shape[1])
    mismatch = np.einsum("cqe,cqe->c", own.mismatch[:, :shared], other.mismatch[:, :shared]) @ volumes
    work = 2 * np.array(own.work_of(own)) if other is own else np.add(own.work_of(other), other.work_of(own))
    return np.array([stiffness.sum(), mismatch, work[0], work[1], work[2] + np.abs(stiffness).sum()])


def _rim_sums(own: Pair, other: Pair) -> tuple[float, float, float, float]:
    """The boundary's part of the last three cell sums, and the other's reactions times what v misses of its values."""
    body, loading = own.iterate.body, own.iterate.loading
    rim, trace = body.rim, _linear_trace(own)
    loads = other.iterate.loading.rim_moments(body) * np.where(rim.fixed[:, None], loading.values.nodal, trace)
    loads += loading.rim_moments(body) * _linear_trace(other) * ~rim.fixed[:, None]
    reaction = other.moments[rim.slots] * (loading.values.nodal - trace) * rim.fixed[:, None]
    pulls = np.abs(other.iterate.loading.rim_moments(body)) + np.abs(other.moments[rim.slots])
    pulls *= rim.fixed[:, None] * rim.owned[:, None, None]
    unsure = pulls.sum(axis=(1, 2)) @ loading.values.unsure
    magnitude = np.abs(loads[rim.owned]).sum() + np.abs(pulls * loading.values.nodal).sum()
    return loads[rim.owned].sum(), unsure, magnitude, reaction[rim.owned].sum()


def _linear_trace(pair: Pair) -> np.ndarray:
    """[rim facet, corner, component] of the projection of v onto linear functions."""
    space, rim, dim = pair.displacements, pair.iterate.body.rim, pair.iterate.body.dim
    points, weights = quadrature(dim - 1, 3)
    fit = linear_fit(points, weights) @ reference.Lagrange(dim - 1, 2).tabulate(points)[0]
    trace = fit @ space.nodal(pair.v)[pair.prescribed.rim_nodes]
    if space.has_bubbles:
        trace += (space.bubbles(pair.v)[rim.facets, None] * space.directions[rim.facets])[:, None]
    return trace
