"""The integrals of pairs that the bound and the intervals are made of."""

from dataclasses import astuple, dataclass

import numpy as np

from hypercircle.estimator.formulas import DualityProducts
from hypercircle.estimator.oscillation import Oscillation, oscillation
from hypercircle.fem import reference
from hypercircle.mesh.simplex import Lagrange, linear_fit, quadrature, squares
from hypercircle.reconstruction.affine_mapping import AffineMapping
from hypercircle.reconstruction.pair import AdmissiblePair, energies
from hypercircle.runtime.parallel import global_sum


@dataclass(frozen=True)
class Integrals:
    oscillation: Oscillation
    gaps: np.ndarray  # on each owned cell
    norms: np.ndarray  # of v, on each owned cell
    products: DualityProducts  # with the problem's own pair


def integrate(pairs: list[AdmissiblePair]) -> list[Integrals]:
    """In one pass over the cells. The first pair is the problem's own. Collective."""
    discretisation = pairs[0].discretisation
    oscillations = [oscillation(discretisation, pair.data, pair.stresses.admissible) for pair in pairs]
    gaps, norms = np.zeros((2, len(pairs), discretisation.topology.cells.owned))
    parts = [[_boundary_products(pairs[0], pair)] for pair in pairs]
    for mapping in pairs[0].mappings():
        own = None
        for index, pair in enumerate(pairs):
            fields = _Fields(pair, mapping, oscillations[index])
            own = own or fields
            gaps[index, mapping.cells] = energies(fields.mismatch, mapping)
            norms[index, mapping.cells] = energies(fields.strain, mapping)
            parts[index].append(_cell_products(own, fields))
    sums = global_sum(discretisation.comm, [np.sum([astuple(part) for part in own], axis=0) for own in parts])
    products = [DualityProducts(*row) for row in sums.tolist()]
    return [Integrals(*row) for row in zip(oscillations, np.sqrt(gaps), np.sqrt(norms), products, strict=True)]


class _Fields:
    def __init__(self, pair: AdmissiblePair, mapping: AffineMapping, oscillation: Oscillation) -> None:
        self.pair, self.mapping, self.oscillation, self.data = pair, mapping, oscillation, pair.data
        self.strain = pair.weighted_strain(mapping)
        self.mismatch = pair.mismatch(mapping, self.strain)
        self.moments = pair.displacements.moments(pair.v, mapping)

    def work_of(self, other: "_Fields") -> np.ndarray:
        """The work on this v of the other's loads in the cells: `loads` and the last three of `DualityProducts`."""
        mapping, cells, linear = self.mapping, self.mapping.cells, self.mapping.discretisation.dim + 1
        work = np.einsum("cvi,cvi->c", other.data.f.nodal[cells], self.moments)
        if other.data.F is not None:
            gradient = self.pair.displacements.gradient(self.pair.v, mapping, np.eye(self.strain.shape[2]))[:, :linear]
            F = reference.linear_modes(linear - 1) @ other.data.F.nodal[cells]
            work += np.einsum("cqe,cqe->c", F, gradient) * mapping.volumes
        # The rest is orthogonal to linear functions, so it works on the higher modes alone.
        rest = other.oscillation
        remainder = self._most_work(rest.beyond_linear, 1) + self._most_work(rest.beyond_linear_F, linear)
        estimated = self._most_work(rest.quadrature_error, 0)
        if rest.quadrature_error[cells].any():
            # The quadrature's error has a net force too, which works on the values of v.
            values = np.sqrt(squares(self.moments) * linear * mapping.material.modulus / mapping.volumes)
            estimated += rest.quadrature_error[cells] @ (values / mapping.discretisation.geometry.diameters[cells])
        return np.array([work.sum(), remainder, estimated, np.abs(work).sum()])

    def _most_work(self, dual_norms: np.ndarray, first_mode: int) -> float:
        """Of loads with these norms on the cells, which do no work on the strain's modes before the first."""
        dual_norms = dual_norms[self.mapping.cells]
        if not dual_norms.any():
            return 0.0
        return float(dual_norms @ np.sqrt(energies(self.strain[:, first_mode:], self.mapping)))


def _cell_products(own: _Fields, other: _Fields) -> DualityProducts:
    """The part of one run of cells."""
    volumes = own.mapping.volumes
    stiffness = np.einsum("cqe,cqe->c", own.strain, other.strain) * volumes
    shared = min(own.mismatch.shape[1], other.mismatch.shape[1])
    mismatch = np.einsum("cqe,cqe->c", own.mismatch[:, :shared], other.mismatch[:, :shared]) @ volumes
    work = 2 * own.work_of(own) if other is own else own.work_of(other) + other.work_of(own)
    loads, remainder, estimated, magnitude = work
    return DualityProducts(
        stiffness=stiffness.sum(),
        mismatch=mismatch,
        loads=loads,
        reaction=0.0,
        remainder=remainder,
        estimated_remainder=estimated,
        magnitude=magnitude + np.abs(stiffness).sum(),
    )


def _boundary_products(own: AdmissiblePair, other: AdmissiblePair) -> DualityProducts:
    """The part of this rank's exterior facets."""
    discretisation, data = own.discretisation, own.data
    boundary, trace = discretisation.boundary, _linear_trace(own)
    loads = other.data.boundary_moments(discretisation) * np.where(
        boundary.dirichlet[:, None], data.values.nodal, trace
    )
    loads += data.boundary_moments(discretisation) * _linear_trace(other) * ~boundary.dirichlet[:, None]
    reaction = other.moments[boundary.facet_dofs] * (data.values.nodal - trace) * boundary.dirichlet[:, None]
    pulls = np.abs(other.data.boundary_moments(discretisation)) + np.abs(other.moments[boundary.facet_dofs])
    pulls *= boundary.dirichlet[:, None] * boundary.owned[:, None, None]
    return DualityProducts(
        stiffness=0.0,
        mismatch=0.0,
        loads=loads[boundary.owned].sum(),
        reaction=reaction[boundary.owned].sum(),
        estimated_remainder=pulls.sum(axis=(1, 2)) @ data.values.error,
        magnitude=np.abs(loads[boundary.owned]).sum() + np.abs(pulls * data.values.nodal).sum(),
    )


def _linear_trace(pair: AdmissiblePair) -> np.ndarray:
    """[exterior facet, corner, component] of the projection of v onto linear functions."""
    space, boundary, dim = pair.displacements, pair.discretisation.boundary, pair.discretisation.dim
    points, weights = quadrature(dim - 1, 3)
    fit = linear_fit(points, weights) @ Lagrange(dim - 1, 2).tabulate(points)[0]
    trace = fit @ space.nodal(pair.v)[pair.prescribed.boundary_nodes]
    if space.has_bubbles:
        trace += (space.bubbles(pair.v)[boundary.facets, None] * space.directions[boundary.facets])[:, None]
    return trace
