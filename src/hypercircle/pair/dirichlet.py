"""Prescribed values and jumps at the nodes of v, and the bubbles that set the flux through a facet."""

from itertools import product

import numpy as np

from hypercircle.discretisation.joints import joint_sides, nodes_on
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.rules import cell_rule, facet_rule
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.pair.nodes import LagrangeNodes
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.quadrature.integrand import finite_values
from hypercircle.runtime.parallel import together


class FacetBubbles:
    """The nodes inside each facet, which move along its normal or that normal's free part. Making one is collective.

    They serve the facets of the `batches`' cells, and those of their like on other ranks.
    """

    def __init__(self, nodes: LagrangeNodes, batches: list[Batch]) -> None:
        facets = nodes.discretisation.topology.facets
        self._nodes = nodes
        self._batches = batches
        self.fluxes = self._nodal_fluxes()
        self._unit_moves = self._moves_of_unit_flux()
        self._inside = np.empty((facets.count, nodes.element.inside_facet.shape[1]), dtype=np.int32)
        self._inside[facets.of_cell] = nodes.dofmap.of_cell[:, nodes.element.inside_facet]

    def outflows(self, values: np.ndarray) -> np.ndarray:
        """The net flux of a field out of each owned cell, and zero for each ghost."""
        of_cell = self._nodes.dofmap.of_cell
        nodal = values[of_cell[: len(self.fluxes)]]
        outflows = np.einsum("cni,cni->c", self.fluxes, nodal - nodal[:, :1])
        return np.pad(outflows, (0, len(of_cell) - len(outflows)))

    def facet_fluxes(self, values: np.ndarray) -> np.ndarray:
        """The flux through each facet, of a field that vanishes outside the batches. Collective."""
        nodes = self._nodes
        topology = nodes.discretisation.topology
        fluxes = np.zeros(topology.signs.shape)
        for batch, side in product(self._batches, range(topology.dim + 1)):
            rule = facet_rule(topology.dim, nodes.element.top + batch.mapping.cofactor_degree, side)
            trace = rule.table(nodes.element.values) @ values[nodes.dofmap.of_cell[batch.cells]]
            fluxes[batch.cells, side] = (trace * batch.mapping.at(rule).area_normals(side)).sum(axis=2) @ rule.weights
        shares = np.where(topology.on_boundary, 1, 0.5)
        return topology.facets.sum_over_cells(topology.cells.share(fluxes) * topology.signs * shares)

    def add(self, values: np.ndarray, fluxes: np.ndarray) -> None:
        """Raise the flux of the field with these `values` through each facet. Collective."""
        values[self._inside] += (fluxes[:, None] * self._unit_moves)[:, None]
        self._nodes.dofmap.share(values)

    def _nodal_fluxes(self) -> np.ndarray:
        """[owned cell, node, axis]: the integral of grad phi_n, which is what a unit value there lets out."""
        element = self._nodes.element
        fluxes = np.zeros((len(self._nodes.project.cells), len(element.nodes), element.dim))
        for batch in self._batches:
            rule = cell_rule(element.dim, element.top - 1 + batch.mapping.cofactor_degree)
            jacobians = batch.mapping.at(rule)
            cofactors = jacobians.invDF * (jacobians.measures * rule.weights)[..., None, None]
            slopes = rule.table(element.slopes).reshape(len(element.nodes), -1)
            fluxes[batch.cells] = slopes @ cofactors.reshape(len(cofactors), -1, element.dim)
        return fluxes

    def _moves_of_unit_flux(self) -> np.ndarray:
        """[facet, axis]: the move of its inner nodes that raises the flux along its normal by one."""
        discretisation = self._nodes.discretisation
        topology = discretisation.topology
        boundary = discretisation.boundary
        owned = len(self.fluxes)
        directions = np.empty((topology.facets.count, topology.dim))
        directions[topology.facets.of_cell] = discretisation.geometry.area_normals() * topology.signs[:, :, None]
        free = boundary.free_part(boundary.normals)
        directions[boundary.facets] = np.where(boundary.openings[:, None] > 0, free, boundary.held_normals)

        gains = np.zeros(topology.signs.shape)
        inside = self.fluxes[:, self._nodes.element.inside_facet]
        gains[:owned] = np.einsum("cfni,cfi->cf", inside, directions[topology.facets.of_cell[:owned]])
        gains = topology.cells.share(gains) * topology.signs
        # Those of a facet's cells that are in a batch agree on its gain.
        total, count = topology.facets.sum_over_cells(np.stack([gains, gains != 0], axis=2)).T
        return directions * (count / np.where(count > 0, total, 1))[:, None]


def sampled_values(nodes: LagrangeNodes, data: ProjectedData, points: np.ndarray | None = None) -> np.ndarray:
    """[exterior facet, node on it, component]: each facet's own values. Collective.

    They are taken at the nodes, or else at the barycentric `points[node, corner]`, which lie on the same facets.
    """
    points = nodes.points if points is None else points
    discretisation = nodes.discretisation
    boundary = discretisation.boundary
    values = np.zeros((*nodes.on_boundary.shape, discretisation.components))
    with together(discretisation.comm):
        for term in data.source.values:
            rows = term.covers(boundary.labels)
            if len(rows) and not term.datum.is_zero:
                cells = cell_simplices(discretisation.domain, boundary.cells[rows], nodes.project.degree.geometry)
                on_facets = np.arange(len(rows))[:, None], nodes.element.on_facet[boundary.sides[rows]]
                values[rows] = finite_values(term.datum, cells.at(points)[on_facets])
    return values


def joint_offsets(spaces: Spaces, data: ProjectedData) -> np.ndarray | None:
    """[cell, node, component]: a field that is minus a joint's motion on its first side, and zero at all other nodes.

    v holds the rigid motions, so that jump is exact. It is None if the `data` have no joint. Collective.
    """
    if not data.source.joints:
        return None
    (joint,) = data.source.joints
    nodes = spaces.nodes
    domain = spaces.discretisation.domain
    is_on_joint = nodes_on(joint_sides(domain, joint), nodes.dofmap, spaces.element)
    jumps = -joint.motion(nodes.positions).reshape(-1, spaces.components) * is_on_joint[:, None]
    return jumps[nodes.dofmap.of_cell] * np.isin(domain.cell_labels, list(joint.moved))[:, None, None]


def prescribed_values(spaces: Spaces, data: ProjectedData, bubbles: FacetBubbles | None = None) -> np.ndarray:
    """[node, component]: the interpolant of the values. With `bubbles`, it has their flux where that is prescribed.

    Collective.
    """
    nodes = spaces.nodes
    boundary = spaces.discretisation.boundary
    rule = spaces.facet_rule
    values = nodes.merged(sampled_values(nodes, data))
    if bubbles:
        missed = (rule.values(data.values.modes) - nodes.trace(values)) @ boundary.projectors
        fluxes = np.zeros(spaces.discretisation.topology.facets.count)
        fluxes[boundary.facets] = rule.products(missed, spaces.area_normals(rule)) * (boundary.openings == 0)
        bubbles.add(values, fluxes)
    return values
