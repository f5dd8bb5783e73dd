"""What a Galerkin pair misses of the prescribed values."""

import numpy as np

from hypercircle.discretisation.compatibility import SHAPE_MARGIN, shape_errors
from hypercircle.estimator.dirichlet_lifting import remainder_norms
from hypercircle.estimator.galerkin_oscillation import DIVERGENCE_FACTOR
from hypercircle.fem.elements import displacement_element
from hypercircle.fem.rules import cell_rule
from hypercircle.galerkin.dirichlet import FacetBubbles, sampled_values
from hypercircle.galerkin.fields import Displacement
from hypercircle.galerkin.primal import PrimalField
from hypercircle.galerkin.spaces import LagrangeNodes
from hypercircle.quadrature.interpolation_error import STEEPNESS, interpolation_errors
from hypercircle.quadrature.jumps import jumps_on
from hypercircle.reconstruction.dirichlet import ROUND_OFF, SAME
from hypercircle.runtime.parallel import global_max, together

# Values that differ by more than this share of their range on a facet jump, however coarse the mesh.
MOST_SLACK = 0.05


class Lifting:
    """A field w of degree k + 2 that carries what v misses of the prescribed values. Making one is collective.

    It changes no volume in the cells that have a pressure. `norms` is its energy norm on each owned cell. `remainders`
    estimates that of what it misses in turn, and `misfits` that of the differences between values on a curved edge.
    `jumping` marks the exterior facets on or beside which the values jump.
    """

    def __init__(self, primal: PrimalField) -> None:
        self._primal, spaces, data = primal, primal.spaces, primal.data
        discretisation, owned = spaces.discretisation, len(spaces.project.cells)
        boundary, facets = discretisation.boundary, spaces.project.facets
        terms = [term for term in data.source.values if not term.datum.is_zero]
        self.norms, self.remainders, self.misfits = np.zeros((3, owned))
        self.jumping = np.zeros(len(boundary.cells), dtype=bool)
        if not terms:
            return
        exact_degree, nodes = spaces.degree if discretisation.domain.curved is None else 1, spaces.nodes
        if is_missed := any(term.datum.degree is None or term.datum.degree > exact_degree for term in terms):
            nodes = LagrangeNodes(spaces, displacement_element(spaces.dim, spaces.components, spaces.degree + 2, True))
        own = sampled_values(nodes, data)
        scale = max(global_max(discretisation.comm, np.abs(array)) for array in (own, data.values.modes))
        least = SAME * scale + ROUND_OFF * data.value_scale
        # Values that meet on a curved edge agree only up to their slope times the mesh's distance from that edge.
        slack, shares = (
            np.zeros(nodes.dofmap.count),
            np.minimum(3 * SHAPE_MARGIN * shape_errors(spaces.project), MOST_SLACK),
        )
        np.maximum.at(slack, nodes.on_boundary, (shares * np.ptp(own, axis=1).max(axis=1))[:, None])
        differences = np.abs((own - nodes.merged(own)[nodes.on_boundary]) @ boundary.projectors).max(axis=2)
        self.jumping = (differences > least / 4 + nodes.dofmap.share(slack)[nodes.on_boundary]).any(axis=1)
        heights = data.values.sampled_error + data.values.enclosed_error
        with together(discretisation.comm):
            for term in terms if is_missed else ():
                rows = term.covers(boundary.labels)
                self.jumping[rows] |= jumps_on(term.datum, facets[rows], least)
                rows, degree = rows[boundary.owned[rows]], term.datum.degree
                if degree is None or degree * facets.degree > nodes.element.degree:
                    heights[rows] += interpolation_errors(term.datum, facets[rows], nodes.element.degree)
        self.remainders = remainder_norms(discretisation, heights)[:owned]
        self.misfits = remainder_norms(discretisation, differences.max(axis=1) * ~self.jumping / STEEPNESS)[:owned]
        if is_missed:
            self.norms = self._norms(nodes, own)

    def _norms(self, nodes: LagrangeNodes, own: np.ndarray) -> np.ndarray:
        spaces, primal = self._primal.spaces, self._primal
        discretisation, owned = spaces.discretisation, len(spaces.project.cells)
        topology, boundary = discretisation.topology, discretisation.boundary
        traces = np.array([spaces.element.values(nodes.points[on]) for on in nodes.element.on_facet])[boundary.sides]
        w = nodes.merged(own - traces @ primal.values[spaces.nodes.dofmap.of_cell[boundary.cells]])
        batches = spaces.batches_of(np.flatnonzero(w.any(axis=1)[nodes.dofmap.of_cell[:owned]].any(axis=1)))
        if discretisation.has_pressure:
            bubbles = FacetBubbles(nodes, batches)
            bubbles.add(w, -bubbles.facet_fluxes(w, batches))
        energies = np.zeros(discretisation.cell_count)
        for batch in batches:
            field, has_pressure = (
                Displacement(nodes.element, batch.mapping, w[nodes.dofmap.of_cell[batch.cells]]),
                batch.material.has_pressure,
            )
            if has_pressure:
                field.set_divergence()
            jacobians = batch.mapping.at(
                cell_rule(spaces.dim, 2 * spaces.degree + 2 + 2 * batch.mapping.is_curved, has_pressure)
            )
            gradient = field.at(jacobians, values=False)[1]
            strain = gradient @ (
                batch.material.stiffness / batch.material.modulus**0.5
                if has_pressure
                else batch.material.root_stiffness
            )
            energies[batch.cells] = jacobians.integrate(strain, strain)
            if has_pressure:
                left = gradient[..., :: spaces.dim + 1].sum(axis=2, keepdims=True)
                self.remainders[batch.cells] += DIVERGENCE_FACTOR * np.sqrt(
                    batch.material.modulus * jacobians.integrate(left, left)
                )
        trace = nodes.trace(w, boundary.sprung)
        stored = spaces.facet_rule.products(np.einsum("bpij,bpj->bpi", spaces.springs, trace), trace)
        return np.sqrt(energies + np.bincount(boundary.cells[boundary.sprung], stored, topology.cells.count))[:owned]
