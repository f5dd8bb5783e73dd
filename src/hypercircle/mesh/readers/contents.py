"""What a mesh file holds, whatever its format, and the `Listing` of simplices that this comes to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hypercircle.mesh.readers.elements import ElementType, master_nodes, split

# Gives the places of nodes by their indices.
Locator = Callable[[np.ndarray], np.ndarray]


@dataclass
class Block:
    """Elements of one type."""

    kind: ElementType
    nodes: np.ndarray  # [element, node]: indices of points
    groups: np.ndarray | None = None  # the number of each element's group


@dataclass
class Tie:
    """Two faces that a deck bonds. The slave's nodes follow the master's."""

    names: tuple[str, str]  # of the slave and of the master
    slave: list[Block]
    master: list[Block]
    tolerance: float | None  # how far apart they may be

    def __str__(self) -> str:
        return '"{}" to "{}"'.format(*self.names)


@dataclass
class Contents:
    """The elements of a file. An element is in `tagged` once for each of its groups."""

    points: np.ndarray
    cells: list[Block]
    tagged: list[Block] = field(default_factory=list)  # cells and facets
    region_names: dict[int, str] = field(default_factory=dict)
    boundary_names: dict[int, str] = field(default_factory=dict)
    shapes: dict[str, Any] | None = None  # the fields of a `CellShapes`, if the elements do not give them
    warnings: list[str] = field(default_factory=list)  # each the rest of a sentence that starts with the file's name
    faces: list[dict[str, Any]] = field(default_factory=list)  # of a geometry
    is_straightened: bool = False  # whether the file has shapes that were not read
    ties: list[Tie] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return self.cells[0].kind.dim


def simplices(contents: Contents, locate: Locator, curved: bool) -> dict[str, Any]:
    """The fields of a `Listing`, with those of its `shapes`. It is collective if `locate` is."""
    cells, tagged, shapes = merged(contents.cells), merged(contents.tagged), contents.shapes
    dim, orders = cells[0].kind.dim, {block.kind.order for block in cells}
    # Neighbours of different orders need not fit.
    if curved and shapes is None and orders != {1} and len(orders) == 1 and all(each.kind.is_known for each in cells):
        shapes = _shapes(cells, locate)
    shapes = shapes if curved else None
    return {
        "points": contents.points,
        "cells": _rows(cells, dim, locate, tagged=False),
        "cell_tags": _rows(tagged, dim, locate, tagged=True),
        "facet_tags": _rows(tagged, dim - 1, None, tagged=True),
        "region_names": contents.region_names,
        "boundary_names": contents.boundary_names,
        "curved": contents.is_straightened or (orders != {1} and shapes is None),
        "shapes": shapes,
    }


def merged(blocks: list[Block]) -> list[Block]:
    """One block of each kind."""
    alike: dict[ElementType, list[Block]] = {}
    for block in blocks:
        alike.setdefault(block.kind, []).append(block)
    joined = []
    for kind, same in alike.items():
        groups = [block.groups for block in same if block.groups is not None]
        nodes = np.concatenate([block.nodes for block in same])
        joined.append(Block(kind, nodes, np.concatenate(groups) if groups else None))
    return joined


def pieces(block: Block, locate: Locator | None) -> tuple[np.ndarray, np.ndarray]:
    """As `split` gives them."""
    is_free = locate is not None and block.kind.shape == "quadrilateral"
    return split(block.kind, block.nodes, locate(block.nodes[:, :4]) if locate and is_free else None)


def _rows(blocks: Iterable[Block], dim: int, locate: Locator | None, tagged: bool) -> np.ndarray:
    rows = [np.empty((0, dim + 1 + tagged), dtype=np.int64)]
    for block in blocks:
        if block.kind.dim == dim:
            parents, local = pieces(block, locate)
            groups = [block.groups[parents]] if tagged and block.groups is not None else []
            rows.append(np.column_stack([block.nodes[parents[:, None], local], *groups]))
    return np.concatenate(rows).astype(np.int64)


def _shapes(blocks: list[Block], locate: Locator) -> dict[str, Any]:
    dim, degree = blocks[0].kind.dim, max(block.kind.side_degree for block in blocks)
    corners, nodes = [], []
    for block in blocks:
        parents, local = pieces(block, locate)
        corners.append(block.nodes[parents[:, None], local])
        nodes.append(master_nodes(block.kind, locate(block.nodes)[..., :dim], parents, local, degree))
    count = sum(map(len, corners))
    return {
        "corners": np.concatenate(corners),
        "nodes": np.concatenate(nodes),
        "degree": degree,
        "deviations": np.zeros(count),
    }
