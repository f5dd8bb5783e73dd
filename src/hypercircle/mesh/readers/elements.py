"""Elements as files hold them, of any shape and order, and the conforming simplices that they split into."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from hypercircle.mesh.simplex import Lagrange

# The reference cells. Their corners are in the order on which Gmsh, VTK, Abaqus and Nastran agree.
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CORNERS: dict[str, list] = {
    "point": [()],
    "line": [(0,), (1,)],
    "triangle": [(0, 0), (1, 0), (0, 1)],
    "quadrilateral": SQUARE,
    "tetrahedron": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "pyramid": [*((x, y, 0) for x, y in SQUARE), (0, 0, 1)],
    "prism": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in SQUARE],
}
# Each word is a side, as the corners round it. The order is that of Abaqus's S1, S2, ...
SIDES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
# The further nodes of quadratic elements in the order of VTK and Abaqus, each as the corners whose mean it is.
MIDDLES = {
    "point": "",
    "line": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
}
SERENDIPITY = {"quadrilateral": 8, "pyramid": 13, "prism": 15, "hexahedron": 20}


@dataclass(frozen=True)
class ElementType:
    """A shape with the places of its nodes in the reference cell. The corners come first."""

    shape: str
    nodes: tuple[tuple[float, ...], ...]

    @property
    def dim(self) -> int:
        return len(self.nodes[0])

    @property
    def corner_count(self) -> int:
        return len(CORNERS[self.shape])

    @property
    def is_simplex(self) -> bool:
        return self.corner_count == self.dim + 1

    @property
    def order(self) -> int:
        return sum(not any(node[1:]) for node in self.nodes) - 1

    @property
    def is_serendipity(self) -> bool:
        return len(self.nodes) == SERENDIPITY.get(self.shape)

    @property
    def side_degree(self) -> int:
        """The total degree of the element's map on its sides, and in 2D on the element."""
        return self.order if self.is_simplex else 3 if self.is_serendipity else 2 * self.order

    @property
    def total_degree(self) -> int:
        """Of its shape functions, unless it is a pyramid, whose are rational."""
        return max(map(sum, _exponents(self)))

    @property
    def is_known(self) -> bool:
        """Whether `basis` can describe it. It cannot the incomplete elements above second order."""
        return len(_exponents(self)) == len(self.nodes)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """[point, node]: the shape functions."""
        values = np.linalg.solve(_polynomials(self, np.array(self.nodes)).T, _polynomials(self, points).T).T
        return np.where(np.abs(values - values.round()) < 1e-10, values.round(), values)


def element_type(shape: str, node_count: int, middles: str | None = None) -> ElementType:
    """The linear or quadratic element with that many nodes. `middles` gives another order than that of MIDDLES."""
    corners = np.array(CORNERS[shape], dtype=float)
    nodes = [*corners, *(corners[each].mean(axis=0) for each in indices(middles or MIDDLES[shape]))]
    return ElementType(shape, tuple(tuple(node.tolist()) for node in nodes[:node_count]))


def indices(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]


@cache
def sides(kind: ElementType) -> list[tuple[ElementType, list[int], list[int]]]:
    """For each side its linear element, the corners round it, and all the nodes that lie on it."""
    found, nodes = [], np.array(kind.nodes)
    for corners in indices(SIDES[kind.shape]):
        normal = np.linalg.svd(nodes[corners] - nodes[corners[0]])[2][-1]
        on_side = np.flatnonzero(np.abs((nodes - nodes[corners[0]]) @ normal) < 1e-9).tolist()
        shape = {2: "line", 3: "triangle", 4: "quadrilateral"}[len(corners)]
        found.append((element_type(shape, len(corners)), corners, on_side))
    return found


def split(kind: ElementType, nodes: np.ndarray, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The element that each simplex comes from, and which of that element's corners it has.

    Each element and each of its sides is a cone from its lowest-numbered corner, so neighbours agree without talking
    (Dompierre, Labbé, Vallet and Camarero, 8th International Meshing Roundtable, 1999). A quadrilateral that is a
    cell has no neighbour to agree with: given the `places` of its nodes, it avoids a poor diagonal.
    """
    corners, elements = nodes[:, : kind.corner_count], np.arange(len(nodes))
    if kind.is_simplex:
        return elements, np.broadcast_to(np.arange(kind.dim + 1), corners.shape)
    apex = corners.argmin(axis=1)
    if kind.dim == 2:
        pieces = _halves(np.arange(4), apex if places is None else _better_diagonal(places, apex))
    else:
        pieces = []
        for side in map(np.array, indices(SIDES[kind.shape])):
            halves = _halves(side, corners[:, side].argmin(axis=1)) if len(side) == 4 else [side + 0 * apex[:, None]]
            pieces += [np.column_stack([apex, half]) for half in halves]
    local, parents = np.stack(pieces, axis=1).reshape(-1, kind.dim + 1), np.repeat(elements, len(pieces))
    # A corner comes twice in the cones over the apex's own sides, and where an element is collapsed to another shape.
    proper = np.diff(np.sort(corners[parents[:, None], local], axis=1), axis=1).all(axis=1)
    return parents[proper], local[proper]


def master_nodes(
    kind: ElementType, places: np.ndarray, parents: np.ndarray, local: np.ndarray, degree: int
) -> np.ndarray:
    """[simplex, node of Lagrange(dim, degree), axis]: where the elements' maps put the nodes of their simplices."""
    nodes = np.empty((len(parents), len(_lagrange_nodes(kind.dim, degree)), places.shape[2]))
    codes = local @ 8 ** np.arange(kind.dim + 1)
    for code in np.unique(codes):
        rows = np.flatnonzero(codes == code)
        points = _lagrange_nodes(kind.dim, degree) @ np.array(CORNERS[kind.shape])[local[rows[0]]]
        origins = places[parents[rows], :1]
        nodes[rows] = origins + kind.basis(points) @ (places[parents[rows]] - origins)
    return nodes


@cache
def _lagrange_nodes(dim: int, degree: int) -> np.ndarray:
    return Lagrange(dim, degree).nodes


def _halves(ring: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    return [ring[(start[:, None] + steps) % 4] for steps in ((0, 1, 2), (0, 2, 3))]


def _better_diagonal(places: np.ndarray, start: np.ndarray) -> np.ndarray:
    ahead = np.roll(places[:, :4, :2], -1, axis=1) - places[:, :4, :2]
    behind = np.roll(ahead, 1, axis=1)
    areas = behind[..., 0] * ahead[..., 1] - behind[..., 1] * ahead[..., 0]  # of the triangle at each corner
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    smaller, rows = np.minimum(areas[:, :2], areas[:, 2:]), np.arange(len(start))
    return start + (smaller[rows, (start + 1) % 2] < 0.6 * smaller[rows, start % 2])


def _exponents(kind: ElementType) -> list[tuple[int, ...]]:
    def belongs(powers: tuple[int, ...]) -> bool:
        if kind.is_simplex:
            return sum(powers) <= kind.order
        if kind.is_serendipity and powers.count(2) > 1:
            return False
        if kind.shape == "prism":
            return sum(powers[:2]) <= kind.order and not (kind.is_serendipity and powers == (1, 1, 2))
        return kind.shape != "pyramid" or max(powers[:2]) + powers[2] <= kind.order

    return [powers for powers in product(range(kind.order + 1), repeat=kind.dim) if belongs(powers)]


def _polynomials(kind: ElementType, points: np.ndarray) -> np.ndarray:
    """[point, function] of a basis. A pyramid's is rational (Bergot, Cohen and Duruflé, J. Sci. Comput. 42, 2010)."""
    powers, points, factor = np.array(_exponents(kind)), points.astype(float), np.ones(1)
    if kind.shape == "pyramid":
        width = 1 - points[:, 2:]
        points[:, :2] /= np.maximum(width, 1e-14)
        factor = width ** powers[:, :2].max(axis=1)
    return factor * legvander(2 * points - 1, kind.order)[:, np.arange(kind.dim), powers].prod(axis=2)
