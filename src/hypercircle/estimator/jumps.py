"""Where the prescribed values jump. The solution has infinite energy there, so no bound exists."""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.compatibility import SHAPE_MARGIN, shape_errors
from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.elements import displacement_element
from hypercircle.model.problem_data import Term
from hypercircle.pair.dirichlet import sampled_values
from hypercircle.pair.nodes import LagrangeNodes
from hypercircle.pair.spaces import Spaces
from hypercircle.quadrature.jumps import jumps_on
from hypercircle.runtime.errors import position
from hypercircle.runtime.parallel import first_of, global_max, together

# Values count as equal if they differ by less than these shares: of the largest one, and of their size nearby.
SAME = 1e-9
ROUND_OFF = 1e-13
# A facet's value differs from the mean at a node by at least about this share of a jump there.
SHARE_OF_A_JUMP = 1 / 4
# A facet's range understates the values' slope across its border by up to about this factor.
SLOPE_MARGIN = 3.0
# Values that differ by more than this share of their range on a facet jump, however coarse the mesh.
MOST_SLACK = 0.05
# These powers of their coordinates move the nodes along their edges, to irrational places that all cells agree on.
WARPS = (2**-0.5, 3**0.5)
# A power below one would magnify the round-off of a zero coordinate, so only so many digits are kept.
COORDINATE_DIGITS = 12
# The lifting's degree exceeds that of v by this much.
LIFTING_DEGREES = 2
# Round a jump, cells below this share of the domain are left out of the estimate, in so many layers.
JUMP_CELL_SIZE = 0.02
JUMP_LAYERS = 8


class BoundaryValues(NamedTuple):
    """The prescribed values at the nodes of v or, if v cannot hold them, at those of the lifting."""

    nodes: LagrangeNodes
    samples: np.ndarray  # [exterior facet, node on it, component]: each facet's own
    misfits: np.ndarray  # [exterior facet]: how far those are from what its neighbours prescribe at the same nodes
    jumping: np.ndarray  # [exterior facet]: whether the values jump on it or at its border


def boundary_values(spaces: Spaces, data: ProjectedData) -> BoundaryValues | None:
    """None if they are all zero. It needs no solution. Collective."""
    terms = [term for term in data.source.values if not term.datum.is_zero]
    if not terms:
        return None
    discretisation = spaces.discretisation
    boundary = discretisation.boundary
    nodes = _nodes_for(spaces, terms)
    samples = sampled_values(nodes, data)
    largest = max(global_max(discretisation.comm, np.abs(array)) for array in (samples, data.values.modes))
    least_jump = SAME * largest + ROUND_OFF * data.value_scale
    misfits = _misfits(nodes, samples)
    allowed = SHARE_OF_A_JUMP * least_jump + _slack(nodes, samples)
    jumping = (misfits > allowed).any(axis=1)
    if spaces.dim == 3 and nodes is not spaces.nodes:
        # Two conditions can agree at the nodes of their common edge, and part between them.
        for power in WARPS:
            warped = nodes.points.round(COORDINATE_DIGITS) ** power
            between = sampled_values(nodes, data, warped / warped.sum(axis=1, keepdims=True))
            jumping |= (_misfits(nodes, between) > allowed).any(axis=1)
    with together(discretisation.comm):
        for term in terms:
            rows = term.covers(boundary.labels)
            jumping[rows] |= jumps_on(term.datum, spaces.project.facets[rows], least_jump)
    return BoundaryValues(nodes, samples, misfits.max(axis=1), jumping)


def jump_warning(discretisation: Discretisation, jumping: np.ndarray) -> str | None:
    """What to tell the user if any exterior facet is `jumping`. Collective."""
    points = discretisation.boundary.points[jumping]
    place = first_of(discretisation.comm, position(points[0].mean(axis=0)) if len(points) else None)
    return place and (
        "The prescribed values jump, so the solution has infinite energy and no bound exists. The estimate leaves "
        "out the small cells at the jump. For a guarantee, make the values continuous on the mesh: a round inlet "
        f"needs curved cells for that, or else a pressure. One jump is near {place}."
    )


def small_cells_near(discretisation: Discretisation, jumping: np.ndarray) -> np.ndarray:
    """A mask of the small cells within a few layers of these facets. Refining them would go on for ever. Collective."""
    geometry = discretisation.geometry
    vertices = discretisation.topology.vertices
    near = np.bincount(discretisation.boundary.cells, jumping, discretisation.cell_count) > 0
    for _ in range(JUMP_LAYERS):
        touched = vertices.sum_over_cells(np.broadcast_to(near[:, None], vertices.of_cell.shape)) > 0
        near = touched[vertices.of_cell].any(axis=1)
    return near & (geometry.diameters < JUMP_CELL_SIZE * geometry.extent)


def _nodes_for(spaces: Spaces, terms: list[Term]) -> LagrangeNodes:
    # On curved cells v holds the linear functions alone.
    exact_degree = 1 if spaces.project.is_curved else spaces.degree
    if all(term.datum.degree is not None and term.datum.degree <= exact_degree for term in terms):
        return spaces.nodes
    element = displacement_element(spaces.dim, spaces.components, spaces.degree + LIFTING_DEGREES, True)
    return LagrangeNodes(spaces.project, element, spaces.facet_degree)


def _misfits(nodes: LagrangeNodes, samples: np.ndarray) -> np.ndarray:
    """[exterior facet, node]: how far its own samples are from those that all facets at that node come to."""
    differences = samples - nodes.merged(samples)[nodes.on_boundary]
    return np.abs(differences @ nodes.discretisation.boundary.projectors).max(axis=2)


def _slack(nodes: LagrangeNodes, samples: np.ndarray) -> np.ndarray:
    """[exterior facet, node]: values that meet on a curved edge agree only up to their slope times its distance."""
    shares = np.minimum(SLOPE_MARGIN * SHAPE_MARGIN * shape_errors(nodes.project), MOST_SLACK)
    slack = np.zeros(nodes.dofmap.count)
    np.maximum.at(slack, nodes.on_boundary, (shares * np.ptp(samples, axis=1).max(axis=1))[:, None])
    return nodes.dofmap.share(slack)[nodes.on_boundary]
