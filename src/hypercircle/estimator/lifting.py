"""The Dirichlet lifting: a field w of degree k + 2 that carries what v misses of the prescribed values."""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.estimator.inequalities import divergence_factors
from hypercircle.estimator.jumps import BoundaryValues, boundary_values
from hypercircle.fem.mappings import trace
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplex import squares
from hypercircle.pair.cell_fields import Displacement
from hypercircle.pair.dirichlet import FacetBubbles
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.nodes import LagrangeNodes
from hypercircle.pair.spaces import Batch, Spaces
from hypercircle.quadrature.geometry import boxes
from hypercircle.quadrature.interpolation_error import STEEPNESS, interpolation_errors
from hypercircle.runtime.parallel import together

# In a cell of good shape, a hat function's slope times a facet's width stays below this.
ROUND_CELL = 3.0
# On curved cells the integrands are rational, and the rule has this many degrees to spare.
CURVED_DEGREES = 2


class Lifting(NamedTuple):
    """Energy norms on each owned cell."""

    norms: np.ndarray  # of w
    remainders: np.ndarray  # estimated: of what w misses in turn
    sampled_remainders: np.ndarray  # the part of those that no enclosure backs
    misfits: np.ndarray  # estimated: of the differences between values that meet on a curved edge
    jumping: np.ndarray  # [exterior facet]: whether the values jump on it or at its border


def lifting_of(primal: PrimalField) -> Lifting:
    """Collective."""
    spaces = primal.spaces
    discretisation = spaces.discretisation
    values = boundary_values(spaces, primal.data)
    if values is None:
        nothing = np.zeros(spaces.owned)
        return Lifting(nothing, nothing, nothing, nothing, np.zeros(len(discretisation.boundary.cells), dtype=bool))
    norms, divergences = np.zeros((2, spaces.owned))
    if values.nodes is not spaces.nodes:
        norms, divergences = _energy_norms(spaces, values.nodes, _missed_values(primal, values))
    heights = _sampled_heights(primal, values.nodes.element.degree)
    sampled = extension_norms(discretisation, heights)
    enclosed = extension_norms(discretisation, primal.data.values.enclosed_error)
    # A misfit has the shape of a hat function, which is less steep than an interpolation's error.
    misfits = extension_norms(discretisation, values.misfits * ~values.jumping / STEEPNESS)
    remainders = sampled + enclosed + divergence_factors(spaces) * divergences
    return Lifting(norms, remainders, sampled, misfits, values.jumping)


def extension_norms(discretisation: Discretisation, heights: np.ndarray) -> np.ndarray:
    """On each owned cell, estimates the energy norm of smooth errors of the values with these `heights[facet]`.

    Each is taken for `STEEPNESS` times a hat function of its height. Collective.
    """
    boundary = discretisation.boundary
    geometry = discretisation.geometry
    materials = discretisation.materials
    cells = boundary.cells
    squared_slopes = squares(geometry.gradients[cells]) / (discretisation.dim + 1)
    # What enters a flat pressure cell at one end of a facet must squeeze through it to leave at the other.
    lower, upper = boxes(boundary.points)
    squeeze = np.maximum(1, materials.has_pressure[cells] * squares(upper - lower) * squared_slopes / ROUND_CELL**2)
    if layers := discretisation.domain.layers:
        # Layers make no channel. The flow has the room of their base cell.
        squeeze = np.minimum(squeeze, layers.lineage.inherit(layers.base, layers.base.geometry.flatness)[cells])
    hats = np.sqrt(materials.moduli[cells] * geometry.volumes[cells] * squared_slopes * squeeze)
    norms = np.bincount(cells, STEEPNESS * heights * hats, discretisation.cell_count)
    return norms[: discretisation.topology.cells.owned]


def _missed_values(primal: PrimalField, values: BoundaryValues) -> np.ndarray:
    """[node of w, component]: u_D - v where values are prescribed, and zero elsewhere."""
    spaces = primal.spaces
    nodes = values.nodes
    boundary = spaces.discretisation.boundary
    tables = np.array([spaces.element.values(nodes.points[on_facet]) for on_facet in nodes.element.on_facet])
    v = tables[boundary.sides] @ primal.values[spaces.nodes.dofmap.of_cell[boundary.cells]]
    return nodes.merged(values.samples - v)


def _energy_norms(spaces: Spaces, nodes: LagrangeNodes, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each owned cell: |||w|||, and the root of the modulus times the norm of a divergence that is left.

    Where v keeps volumes, bubbles first cancel the flux of w through each facet, and a correction its divergence.
    Curved layers go without the correction.
    """
    boundary = spaces.discretisation.boundary
    is_moved = w.any(axis=1)[nodes.dofmap.of_cell[: spaces.owned]].any(axis=1)
    batches = spaces.batches_of(np.flatnonzero(is_moved))
    if spaces.keeps_volume:
        bubbles = FacetBubbles(nodes, batches)
        bubbles.add(w, -bubbles.facet_fluxes(w))
    energies, divergences = np.zeros((2, spaces.owned))
    for batch in batches:
        field = Displacement(nodes.element, batch.mapping, w[nodes.dofmap.of_cell[batch.cells]])
        energies[batch.cells], divergences[batch.cells] = _cell_energies(spaces, batch, field, nodes.element.degree)
    if boundary.has_springs:
        stretch = nodes.trace(w, boundary.sprung)
        in_springs = np.zeros(len(boundary.cells))
        in_springs[boundary.sprung] = spaces.facet_rule.products(np.matvec(spaces.springs, stretch), stretch)
        energies += spaces.on_cells(in_springs)
    return np.sqrt(energies), np.sqrt(divergences)


def _cell_energies(spaces: Spaces, batch: Batch, w: Displacement, degree: int) -> tuple[np.ndarray, np.ndarray | float]:
    material = batch.material
    is_corrected = spaces.is_corrected(batch)
    rule = cell_rule(spaces.dim, 2 * (degree - 1) + CURVED_DEGREES * batch.mapping.is_curved, split=is_corrected)
    jacobians = batch.mapping.at(rule)
    if not is_corrected:
        strain = w.gradient(jacobians) @ material.root_stiffness
        return jacobians.integrate(strain, strain), 0.0
    if not batch.is_in_curved_layers:
        w.set_divergence(spaces.element.top)
    gradient = w.gradient(jacobians)
    # Without lambda, which would magnify the little divergence that a curved cell leaves.
    strain = gradient @ material.stiffness / material.modulus**0.5
    divergence = trace(gradient)
    return jacobians.integrate(strain, strain), material.modulus * jacobians.integrate(divergence, divergence)


def _sampled_heights(primal: PrimalField, degree: int) -> np.ndarray:
    """[exterior facet]: the sampled error of the values' modes, and what an interpolant of this `degree` misses."""
    discretisation = primal.spaces.discretisation
    boundary = discretisation.boundary
    heights = primal.data.values.sampled_error.copy()
    with together(discretisation.comm):
        for term in primal.data.source.values:
            rows = term.covers(boundary.labels)
            rows = rows[boundary.owned[rows]]
            heights[rows] += interpolation_errors(term.datum, primal.spaces.project.facets[rows], degree)
    return heights
