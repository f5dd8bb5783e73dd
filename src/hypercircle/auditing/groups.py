"""Gives another solver's mesh the regions and boundaries of a case's own mesh of the same part. All is collective."""

import copy
import warnings

import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from hypercircle.auditing.nearest import in_space, nearest_labels
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import MEASURES
from hypercircle.mesh.simplices import cell_simplices, facet_simplices, lagrange
from hypercircle.model.resultants import Part
from hypercircle.quadrature.geometry import centres
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import Route, anywhere, global_union

MOST_DISTANCE = 0.05  # between the two meshes' boxes, over the extent
BULGE = 3  # times that with curved cells: a box holds the vertices alone, between which the curves may bulge
MOST_OUTSIDE = 0.02  # of the extent: how far outside the model a cell's middle is looked for
MOST_CHANGE = 0.03  # of a group's measure, beyond which the user is told
DIVISIONS = 5  # of a curved facet's edges
FLAT = 1e-9  # of a facet's measure: a smaller piece of it is degenerate


def with_groups_of(domain: Domain, model: Domain, name: str) -> Domain:
    """Each cell and each exterior facet takes the label of the model's that is nearest to its middle."""
    _require_same_box(domain, model, name)
    named = copy.copy(domain)
    named.regions = model.regions
    named.boundaries = model.boundaries
    named.cell_labels = _cell_labels(domain, model)
    named.facet_labels = _facet_labels(domain, model)
    _warn_of_changed_groups(named, model, name)
    return named


def _require_same_box(domain: Domain, model: Domain, name: str) -> None:
    box = np.array([domain.geometry.lower, domain.geometry.upper])
    model_box = np.array([model.geometry.lower, model.geometry.upper])
    is_straight = domain.curved is None and model.curved is None
    reach = (MOST_DISTANCE if is_straight else BULGE * MOST_DISTANCE) * model.geometry.extent
    if domain.dim != model.dim or np.abs(box - model_box).max() > reach:
        raise InputError(
            f"{name} reaches from {_in_words(box)}, and the case's mesh from {_in_words(model_box)}. "
            "They must be the same part, in the same place and units."
        )


def _in_words(box: np.ndarray) -> str:
    return " to ".join(f"({', '.join(f'{x:.4g}' for x in corner)})" for corner in box)


def _warn_of_changed_groups(named: Domain, model: Domain, name: str) -> None:
    for is_boundary, groups in ((False, model.regions), (True, model.boundaries)):
        for group in groups:
            own = Part(named, frozenset(group.labels), is_boundary).measure()
            wanted = Part(model, frozenset(group.labels), is_boundary).measure()
            if abs(own - wanted) > MOST_CHANGE * wanted:
                measure = MEASURES[named.dim - is_boundary]
                message = f"{group} has the {measure} {wanted:.4g} in the case's mesh, and {own:.4g} in {name}."
                warnings.warn(f"{message} Check that the two are the same part.", HypercircleWarning, stacklevel=3)


def _cell_labels(domain: Domain, model: Domain) -> np.ndarray:
    comm = domain.comm
    count = len(domain.cell_labels)
    labels = global_union(comm, model.cell_labels)
    if len(labels) == 1:
        return np.full(count, labels[0], dtype=np.int32)
    middles = centres(cell_simplices(domain, np.arange(count)))
    owned = np.arange(model.topology.cells.owned, dtype=np.int32)
    padding = MOST_OUTSIDE * model.geometry.extent
    found = dolfinx.geometry.determine_point_ownership(model.mesh, in_space(middles), padding, owned)
    owners = np.asarray(found.src_owner)
    if anywhere(comm, owners < 0):
        raise InputError("The result has cells that lie outside the case's mesh. They must be the same part.")
    # Points arrive at their owners in the order of their senders, as the rows of a route do.
    return Route(comm, owners).reply(model.cell_labels[np.asarray(found.dest_cells, dtype=int)])


def _facet_labels(domain: Domain, model: Domain) -> np.ndarray:
    pieces, labels = _flat_pieces(model)
    outside = np.nonzero(domain.topology.on_boundary)
    middles = centres(facet_simplices(domain, *outside))
    facet_labels = np.zeros_like(domain.facet_labels)
    facet_labels[outside] = nearest_labels(domain.comm, pieces, labels, middles, model.geometry.extent)
    return facet_labels


def _flat_pieces(model: Domain) -> tuple[np.ndarray, np.ndarray]:
    """This rank's part of the surface as [piece, corner, axis], and each piece's label."""
    dim = model.dim
    cells, sides = np.nonzero(model.topology.on_boundary[: model.topology.cells.owned])
    nodes = lagrange(dim - 1, 1 if model.curved is None else DIVISIONS).nodes
    pattern = _simplices_between(nodes)
    pieces = facet_simplices(model, cells, sides).at(nodes)[:, pattern].reshape(-1, dim, dim)
    labels = np.repeat(model.facet_labels[cells, sides], len(pattern))
    return pieces, labels


def _simplices_between(nodes: np.ndarray) -> np.ndarray:
    """[piece, corner]: divides a facet at these barycentric nodes."""
    if nodes.shape[1] == 2:
        order = np.argsort(nodes[:, 1])
        pattern = np.column_stack([order[:-1], order[1:]])
    else:
        pattern = Delaunay(nodes[:, 1:]).simplices
    return pattern[np.abs(np.linalg.det(nodes[pattern])) > FLAT]
