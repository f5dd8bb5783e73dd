"""Another solver's Lagrange field, on the cells of one of our pairs."""

import numpy as np

from hypercircle.fem.elements import displacement_element
from hypercircle.fem.rules import Rule
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplices import lagrange
from hypercircle.mesh.topology import facet_corners
from hypercircle.pair.cell_fields import Displacement
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.spaces import Batch, Spaces


class CellwiseField:
    """The field with `values[owned or ghost cell, node, component]` at the nodes of `Lagrange`."""

    def __init__(self, spaces: Spaces, values: np.ndarray) -> None:
        self.spaces = spaces
        self.values = values
        self.degree = degree_of(spaces.dim, values.shape[1])
        self.element = displacement_element(spaces.dim, spaces.components, self.degree, False)

    @classmethod
    def of(cls, primal: PrimalField, degree: int) -> "CellwiseField":
        """The interpolant of v of that `degree`. From the element's `top` degree on, its trace is v's."""
        spaces = primal.spaces
        table = spaces.element.values(lagrange(spaces.dim, degree).nodes)
        return cls(spaces, table @ primal.values[spaces.nodes.dofmap.of_cell])

    def on(self, batch: Batch) -> Displacement:
        return Displacement(self.element, batch.mapping, self.values[batch.cells])

    def trace(self, rule: Rule) -> np.ndarray:
        """[exterior facet, point of the `rule`, component]"""
        boundary = self.spaces.discretisation.boundary
        corners = np.eye(self.spaces.dim + 1)
        tables = [self.element.values(rule.points @ corners[ends]) for ends in facet_corners(self.spaces.dim)]
        return np.array(tables)[boundary.sides] @ self.values[boundary.cells]
