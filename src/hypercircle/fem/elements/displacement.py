"""The element of v: Lagrange's, with facet bubbles where it needs a node inside each facet."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hypercircle.fem import reference
from hypercircle.mesh.simplices import lagrange


@dataclass(frozen=True, eq=False)
class DisplacementElement:
    """A nodal basis, with `components` values at each node. `displacement_element` makes one."""

    dim: int
    components: int
    degree: int  # it holds all polynomials up to this degree
    top: int  # the highest degree of its functions, which with bubbles is above `degree`
    nodes: np.ndarray  # [node, corner]
    coefficients: np.ndarray  # [node of Lagrange's element of the degree `top`, node]

    @cached_property
    def on_facet(self) -> np.ndarray:
        """[facet, k]: the nodes on each facet, with those on its border."""
        return np.array([np.flatnonzero(is_on) for is_on in self._is_on_facet])

    @cached_property
    def inside_facet(self) -> np.ndarray:
        """[facet, k]: the nodes that lie on that facet alone."""
        is_on_one = self._is_on_facet.sum(axis=0) == 1
        return np.array([np.flatnonzero(is_on & is_on_one) for is_on in self._is_on_facet])

    def values(self, points: np.ndarray) -> np.ndarray:
        """[point, node]: the scalar basis at `points[point, corner]`."""
        return lagrange(self.dim, self.top).values(points) @ self.coefficients

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """[node, point, axis]: the gradients of the scalar basis at `points[point, corner]`."""
        _, along_edges = lagrange(self.dim, self.top).tabulate(points)
        slopes = along_edges @ reference.gradients(self.dim)[1:]
        return np.tensordot(self.coefficients, slopes, (0, 1))

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """[(node, component), point, (component, axis)]: those of the vector basis at `points[point, corner]`."""
        table = np.einsum("npa,ij->nipja", self.slopes(points), np.eye(self.components))
        return table.reshape(len(self.nodes) * self.components, len(points), -1)

    @property
    def _is_on_facet(self) -> np.ndarray:
        """[facet, node]. Facet i is where the coordinate of vertex i vanishes."""
        return self.nodes.T < reference.ZERO_COORDINATE


@cache
def displacement_element(dim: int, components: int, degree: int, facet_nodes: bool) -> DisplacementElement:
    """The basis that is dual to the values at the nodes: with any spanning functions p, it is p V⁻¹, V = p(nodes).

    Args:
        dim: The simplex's dimension.
        components: The values at each node.
        degree: That of Lagrange's element.
        facet_nodes: Whether each facet needs a node inside it. Below the degree `dim` that takes a bubble.
    """
    top = max(degree, dim) if facet_nodes else degree
    plain = lagrange(dim, degree)
    full = lagrange(dim, top)
    nodes = plain.nodes
    spanning = plain.values(full.nodes)
    if top > degree:
        facet_centroids = (1 - np.eye(dim + 1)) / dim
        nodes = np.vstack([nodes, facet_centroids])
        spanning = np.column_stack([spanning, reference.facet_bubbles(full.nodes)])
    vandermonde = full.values(nodes) @ spanning
    return DisplacementElement(dim, components, degree, top, nodes, spanning @ np.linalg.inv(vandermonde))
