"""The joint of two regions, across which the adjoint of their force jumps by a rigid motion.

That adjoint has a finite energy unless something ties the joint's two sides together at its rim: a support that holds
the motion's direction, or a third region that is bonded to both. All of it is collective.
"""

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.expressions.datum import Datum
from hypercircle.fem.dofmap import DofMap
from hypercircle.fem.elements import DisplacementElement, displacement_element
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.mesh.topology import facet_corners
from hypercircle.model.problem_data import Joint
from hypercircle.model.selection import Labels, Selection, describe
from hypercircle.runtime.errors import InputError, position
from hypercircle.runtime.parallel import anywhere, first_of, global_max, global_union

# A support holds a motion if it sees more than this share of it.
ROUND_OFF = 1e-11


def joint_of(between: object, motion: Datum, discretisation: Discretisation, selection: Selection) -> Joint:
    """For the user's two regions. Raises `InputError` where the force on the first has no bound."""
    if not isinstance(between, list | tuple) or len(between) != 2:
        raise InputError('`between` must name two regions, as in ["arm", "base"].')
    first, second = (selection.cells(region) or selection.all_cells for region in between)
    names = " and ".join(map(describe, between))
    if first & second:
        raise InputError(f"{names} have cells in common. Name two regions that only share a face.")
    domain = discretisation.domain
    sides = _sides_between(domain, first, second)
    if not anywhere(domain.comm, sides):
        raise InputError(f"{names} share no face, so neither acts on the other. Name two regions that are bonded.")
    moved = _bonded_at_the_rim(domain, sides, first, second)
    if moved & second:
        raise InputError(
            f"a third region is bonded to both {names} at the rim of their joint. The stress may be singular there, "
            'so the force through this joint alone has no bound. Put that region on one side, as in [["arm", "weld"], '
            '"base"].'
        )
    if place := _held_at_the_rim(discretisation, sides, motion):
        raise InputError(
            f"the joint of {names} meets a support that holds this direction, at {place}. How the two share their "
            "force there has no bound. Move the support off the joint's rim, or make it a `spring`."
        )
    return Joint(first, second, moved, motion)


def joint_sides(domain: Domain, joint: Joint) -> np.ndarray:
    """[cell, facet]: whether a cell of the first region meets the second there."""
    return _sides_between(domain, joint.first, joint.second)


def nodes_on(sides: np.ndarray, dofmap: DofMap, element: DisplacementElement) -> np.ndarray:
    """[node]: whether it lies on one of the `sides[cell, facet]`."""
    cells, facets = np.nonzero(sides)
    is_on = np.zeros(dofmap.count)
    is_on[dofmap.of_cell[cells[:, None], element.on_facet[facets]]] = 1
    return dofmap.share(is_on) > 0


def labels_beyond(domain: Domain) -> np.ndarray:
    """[cell, facet]: the label of the cell on its other side, or -1 on the boundary."""
    facets = domain.topology.facets
    own = np.broadcast_to(domain.cell_labels[:, None] + 1, facets.of_cell.shape)
    return np.rint(facets.sum_over_cells(own)[facets.of_cell] - own - 1).astype(int)


def _sides_between(domain: Domain, first: Labels, second: Labels) -> np.ndarray:
    return np.isin(domain.cell_labels, list(first))[:, None] & np.isin(labels_beyond(domain), list(second))


def _bonded_at_the_rim(domain: Domain, sides: np.ndarray, first: Labels, second: Labels) -> Labels:
    """The `first` region, and all that hold on to it beside the joint, through other facets than the joint's."""
    vertices = domain.topology.vertices
    corners = facet_corners(domain.dim)
    # Facet i holds every vertex of its cell but the i-th.
    is_joined = vertices.sum_over_cells(sides @ (1.0 - np.eye(domain.dim + 1))) > 0
    beyond = labels_beyond(domain)
    is_beside = is_joined[vertices.of_cell[:, corners]].any(axis=2) & ~sides & (beyond >= 0)
    # Each pair of labels is packed into one number, so that the ranks can join their sets.
    count = 1 + int(global_max(domain.comm, domain.cell_labels))
    codes = global_union(domain.comm, np.unique((domain.cell_labels[:, None] * count + beyond)[is_beside]))
    bonds = [divmod(code, count) for code in codes.tolist()]
    moved = first
    while more := {other for own, other in bonds if own in moved - second} - moved:
        moved |= more
    return moved


def _held_at_the_rim(discretisation: Discretisation, sides: np.ndarray, motion: Datum) -> str | None:
    """A place on the joint at which a support holds the `motion`. The middles of curved edges count too."""
    boundary = discretisation.boundary
    element = displacement_element(discretisation.dim, 1, 2, False)
    dofmap = DofMap(discretisation.topology, element.nodes)
    on_facets = np.arange(len(boundary.cells))[:, None], element.on_facet[boundary.sides]
    is_on_rim = nodes_on(sides, dofmap, element)[dofmap.of_cell[boundary.cells][on_facets]]
    places = cell_simplices(discretisation.domain, boundary.cells).at(element.nodes)[on_facets]
    motions = motion(places).reshape(*places.shape[:2], discretisation.components)
    tolerance = ROUND_OFF * global_max(discretisation.comm, np.abs(motions))
    held = places[is_on_rim & (np.abs(motions @ boundary.projectors).max(axis=2) > tolerance)]
    return first_of(discretisation.comm, position(held[0]) if len(held) else None)
