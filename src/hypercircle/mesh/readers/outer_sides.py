"""The sides of a file's elements that have no neighbour, and which of them face each other. One rank holds them all."""

from dataclasses import dataclass, fields
from itertools import combinations

import numpy as np

from hypercircle.mesh.matching import distinct_rows
from hypercircle.mesh.readers.contents import Block, Contents
from hypercircle.mesh.readers.elements import sides

MOST_CORNERS = 4  # of a side
NEIGHBOURS = 8  # the nearest sides, by their centres, among which a side's partner is sought
OPPOSED = -0.7  # the cosine between the normals of two sides that face each other


def side_keys(corners: np.ndarray) -> np.ndarray:
    """Rows that are equal for sides with the same corners, in whatever order and however often each is listed."""
    rows = np.sort(corners[:, np.resize(np.arange(corners.shape[1]), MOST_CORNERS)], axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return np.sort(rows, axis=1)


def without_neighbour(cells: list[Block]) -> dict[tuple[int, int], np.ndarray]:
    """For each block and each of its sides, which elements have no neighbour there."""
    keys = {
        (index, side): side_keys(block.nodes[:, corners])
        for index, block in enumerate(cells)
        for side, (_, corners, _) in enumerate(sides(block.kind))
    }
    _, places = distinct_rows(np.concatenate(list(keys.values())))
    ends = np.cumsum([len(rows) for rows in keys.values()])
    return dict(zip(keys, np.split(np.bincount(places)[places] == 1, ends[:-1]), strict=True))


@dataclass(frozen=True)
class OuterSides:
    """A side with fewer corners or nodes than the others lists some of them twice. Places have three coordinates."""

    corners: np.ndarray  # [side, corner]: indices of points, round the side
    nodes: np.ndarray  # [side, node]: all that shape it
    corner_places: np.ndarray
    node_places: np.ndarray
    normals: np.ndarray  # of unit length, outward
    sizes: np.ndarray  # the shortest distance between two corners of its element

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, chosen: np.ndarray) -> "OuterSides":
        return OuterSides(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @property
    def centres(self) -> np.ndarray:
        return (self.corner_places.min(axis=1) + self.corner_places.max(axis=1)) / 2

    def among(self, facets: list[Block]) -> np.ndarray:
        """Which of them are these facets."""
        theirs = [side_keys(block.nodes[:, : block.kind.corner_count]) for block in facets]
        _, places = distinct_rows(np.concatenate([side_keys(self.corners), *theirs]))
        return np.isin(places[: len(self)], places[len(self) :])


def outer_sides(contents: Contents) -> OuterSides:
    cells = contents.cells
    points = np.pad(contents.points, [(0, 0), (0, 3 - contents.points.shape[1])])
    # Cells of mixed orders are straightened, so their corners alone count.
    has_one_order = len({block.kind.order for block in cells}) == 1
    width = max(len(on_side) for block in cells for _, _, on_side in sides(block.kind))
    corners, nodes, inner_places, sizes = [], [], [], []
    for (index, side), is_outer in without_neighbour(cells).items():
        kind, elements = cells[index].kind, cells[index].nodes[is_outer]
        _, ring, on_side = sides(kind)[side]
        corners.append(elements[:, np.resize(ring, MOST_CORNERS)])
        nodes.append(elements[:, np.resize(on_side if has_one_order else ring, width)])
        places = points[elements[:, : kind.corner_count]]
        inner_places.append(places.mean(axis=1))
        sizes.append(_shortest_distances(places))
    corner_places = points[np.concatenate(corners)]
    normals = _normals(corner_places, cells[0].kind.dim)
    normals *= np.sign(np.vecdot(normals, corner_places.mean(axis=1) - np.concatenate(inner_places)))[:, None]
    all_nodes = np.concatenate(nodes)
    return OuterSides(
        np.concatenate(corners), all_nodes, corner_places, points[all_nodes], normals, np.concatenate(sizes)
    )


@dataclass(frozen=True)
class Matches:
    """Sides of two sets that have their nodes at the same places."""

    own: np.ndarray  # indices in the first set
    other: np.ndarray  # and in the second
    links: np.ndarray  # rows of a node of an own side, and of the other's node there


def matches(own: OuterSides, others: OuterSides, reaches: np.ndarray) -> Matches:
    """The pairs that face each other, and whose nodes are all within the own side's reach of the other's."""
    first, second = _facing(own, others)
    is_near = np.abs(own.centres[first] - others.centres[second]).max(axis=1) <= reaches[first]
    first, second = first[is_near], second[is_near]
    distances = np.linalg.norm(own.node_places[first, :, None] - others.node_places[second, None], axis=3)
    hausdorff = np.maximum(distances.min(axis=2).max(axis=1), distances.min(axis=1).max(axis=1))
    is_match = hausdorff <= reaches[first]
    partners = np.take_along_axis(others.nodes[second], distances.argmin(axis=2), axis=1)
    links = np.column_stack([own.nodes[first][is_match].ravel(), partners[is_match].ravel()])
    return Matches(first[is_match], second[is_match], links)


def contacts(own: OuterSides, others: OuterSides, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs in which the own side's middle lies on the other side, to within the own side's reach."""
    first, second = _facing(own, others)
    middles = own.corner_places[first].mean(axis=1)
    rings, normals = others.corner_places[second], others.normals[second]
    spokes = rings - middles[:, None]
    is_level = np.abs(np.vecdot(spokes.mean(axis=1), normals)) <= reaches[first]
    is_segment = others.corners[second, 0] == others.corners[second, 2]
    along = rings[:, 1] - rings[:, 0]
    is_between_ends = np.vecdot(spokes[:, 0], along) * np.vecdot(spokes[:, 1], along) < 0
    # Seen from a point inside a convex polygon, all its edges run the same way round.
    turns = np.vecdot(np.cross(spokes, np.roll(spokes, -1, axis=1)), normals[:, None])
    is_within_edges = (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    is_on = is_level & np.where(is_segment, is_between_ends, is_within_edges)
    return first[is_on], second[is_on]


def _facing(own: OuterSides, others: OuterSides) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of indices of sides that are near each other, with opposed normals."""
    from scipy.spatial import KDTree  # few meshes need it, and it loads slowly

    count = min(NEIGHBOURS, len(others))
    first = np.repeat(np.arange(len(own)), count)
    second = KDTree(others.centres).query(own.centres, count)[1].ravel() if len(first) else first
    is_opposed = np.vecdot(own.normals[first], others.normals[second]) < OPPOSED
    return first[is_opposed], second[is_opposed]


def _normals(rings: np.ndarray, dim: int) -> np.ndarray:
    """Of unit length and either sign. A collapsed side has none."""
    if dim == 2:
        normals = np.cross(rings[:, 1] - rings[:, 0], (0, 0, 1))
    else:
        normals = np.cross(rings[:, 2] - rings[:, 0], rings[:, 3] - rings[:, 1])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)


def _shortest_distances(places: np.ndarray) -> np.ndarray:
    """Between the distinct corners of each element, given as `places[element, corner, axis]`."""
    one, other = np.array(list(combinations(range(places.shape[1]), 2))).T
    distances = np.linalg.norm(places[:, one] - places[:, other], axis=2)
    return np.where(distances > 0, distances, np.inf).min(axis=1)
