"""Chooses boundary facets by a formula, and warns where the mesh makes the choice differ from what it describes."""

import warnings

import numpy as np

from hypercircle.data.datum import Datum
from hypercircle.errors import HypercircleWarning, position
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.simplex import MEASURES, corner_sum
from hypercircle.parallel import first_of, total


def facets_where(domain: Domain, condition: str) -> np.ndarray:
    """[cell, facet]: whether it is a boundary facet whose vertices all satisfy the condition. Collective."""
    skeleton, formula = domain.skeleton, Datum(condition, (), domain.dim, "where")
    cells, sides = np.nonzero(skeleton.on_boundary)
    points = skeleton.facet_points(cells, sides)
    centres = corner_sum(points) / domain.dim

    def holds(datum: Datum, places: np.ndarray) -> np.ndarray:
        return np.abs(datum(places)) > 0

    chosen, at_centre = holds(formula, points).all(axis=1), holds(formula, centres)
    in_one = np.any([holds(alternative, points).all(axis=1) for alternative in formula.alternatives()], axis=0)
    measure = total(domain.comm, skeleton.areas[cells, sides] @ (chosen & (cells < skeleton.cells.owned)))
    doubts = (
        (at_centre & ~chosen, "leaves out facets that its edge cuts", "Give the patch its own face in the geometry."),
        (chosen & ~in_one & ~at_centre, 'also takes facets that span its "or"', "Select each side by itself."),
    )
    for suspect, finding, remedy in doubts if measure else ():
        if place := first_of(domain.comm, position(centres[suspect][0]) if suspect.any() else None):
            size = f"{MEASURES[domain.dim - 1]} is {measure:.6g}"
            message = f'where "{condition}" {finding}, as near {place}. Its {size}. {remedy}'
            warnings.warn(message, HypercircleWarning, stacklevel=2)
    mask = np.zeros_like(skeleton.on_boundary)
    mask[cells, sides] = chosen
    return mask
