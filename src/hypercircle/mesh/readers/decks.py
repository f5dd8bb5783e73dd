"""Numbered nodes and elements with named sets, as the structural programs keep them, turned into `Contents`."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hypercircle.mesh.matching import distinct_rows
from hypercircle.mesh.readers.contents import Block, Contents, Tie
from hypercircle.mesh.readers.elements import ElementType, sides
from hypercircle.mesh.readers.middle_nodes import ABSENT, edges_of, fill_in_middles
from hypercircle.mesh.readers.outer_sides import without_neighbour
from hypercircle.runtime.decoding import decode
from hypercircle.runtime.errors import InputError

Key = str | int  # a set's name, or its number
Sets = dict[Key, list[np.ndarray]]
Elements = list[tuple[np.ndarray, Block]]  # with their numbers
Outer = dict[tuple[int, int], np.ndarray]  # see `without_neighbour`
# In the place of a side's index: all of an element's sides that lie on the boundary, and the face of a flat element.
FREE_SIDES, WHOLE = -1, -2
INSTANCE_STRIDE = 2**32  # between the numbers of one instance of a part and the next
DEEPEST_INCLUDE = 20
MOST_VALUES = 12  # a load with more is one that varies, and not several loads


class Unreadable(Exception):
    """The rest of a sentence that starts with the file's name."""


class TiedSets(NamedTuple):
    slave: str
    master: str
    tolerance: float | None
    nodes: np.ndarray | None  # the numbers of the slave's that are tied, unless all are


@dataclass
class Deck:
    """What a reader has collected. Sets hold the file's numbers."""

    nodes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # numbers, and places [node, axis]
    elements: Elements = field(default_factory=list)  # with their nodes' numbers
    element_sets: Sets = field(default_factory=lambda: defaultdict(list))
    node_sets: Sets = field(default_factory=lambda: defaultdict(list))
    surfaces: Sets = field(default_factory=lambda: defaultdict(list))  # rows of an element and the index of its side
    names: dict[int, str] = field(default_factory=dict)  # of the sets that have a number
    ties: list[TiedSets] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # the loads, supports and materials
    remarks: list[str] = field(default_factory=list)  # the reader's own warnings
    # The types, by dimension, of the elements that are more than a shape: shells, beams, springs and the like.
    structural: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    # The sets that the file implies and does not name, each with its load's value if it has one.
    offered: dict[str, str | None] = field(default_factory=dict)

    def add_elements(self, kind: ElementType, numbers: np.ndarray, nodes: np.ndarray) -> None:
        if len(numbers):
            self.elements.append((numbers, Block(kind, nodes)))

    def offer_region(self, name: str, elements: list[np.ndarray]) -> None:
        if not self._is_taken(name):
            self.element_sets[name] = elements
            self.offered[name] = None

    def offer_loaded_faces(self, name: str, value: str, sides: list[np.ndarray]) -> None:
        while self._is_taken(name):
            name += "_"
        self.surfaces[name] = sides
        self.offered[name] = value

    def contents(self, with_offered: bool = True) -> Contents:
        dim = max((block.kind.dim for _, block in self.elements), default=0)
        if dim < 2 or not self.nodes:
            others = listed(name for names in self.structural.values() for name in names)
            found = f", only {others}" if others else ""
            raise Unreadable(f"has no solid or plane elements{found}. Mesh the part's volume, and export all of it.")
        points, elements = self._indexed()
        cells = [block for _, block in elements if block.kind.dim == dim]
        contents = Contents(points, cells, warnings=self._remarks(points, cells, [block for _, block in elements]))
        # The offered sets come last, so that they change no other group's number.
        keys = [key for key in self._keys() if key not in self.offered]
        keys += self.offered if with_offered else []
        facets = self._add_groups(contents, keys, elements)
        for slave, master, tolerance, nodes in self.ties:
            tied = facets.get(slave, []) if nodes is None else self._among(facets.get(slave, []), nodes)
            contents.ties.append(Tie((slave, master), tied, facets.get(master, []), tolerance))
        return contents

    def _among(self, facets: list[Block], nodes: np.ndarray) -> list[Block]:
        """Those whose corners all have one of these numbers."""
        named = np.flatnonzero(np.isin(self._node_numbers, nodes))
        are_among = (np.isin(block.nodes[:, : block.kind.corner_count], named).all(axis=1) for block in facets)
        return _filled(Block(block.kind, block.nodes[chosen]) for block, chosen in zip(facets, are_among, strict=True))

    def _keys(self) -> list[Key]:
        return list(dict.fromkeys([*self.element_sets, *self.surfaces, *self.node_sets]))

    def _is_taken(self, name: str) -> bool:
        return any(str(other).casefold() == name.casefold() for other in (*self._keys(), *self.names.values()))

    def _add_groups(self, contents: Contents, keys: list[Key], elements: Elements) -> dict[Key, list[Block]]:
        """Make a region, a boundary or both of each set. Returns the facets of each."""
        dim, cells = contents.dim, contents.cells
        last = max((key for key in keys if isinstance(key, int)), default=0)
        outer = without_neighbour(cells) if self.node_sets or self.surfaces else {}
        facets_of, idle, idle_surfaces, flat = {}, [], [], []
        for key in keys:
            number = key if isinstance(key, int) else (last := last + 1)
            name = self.names.get(key, "") if isinstance(key, int) else key
            faces = self._faces(key, elements)
            members = self._members(key, elements) + faces
            facets = [block for block in members if block.kind.dim == dim - 1]
            facets += self._sides(key, elements, dim, outer)
            facets_of[key] = facets = facets or self._covered(key, cells, outer)
            regions = [block for block in members if block.kind.dim == dim]
            for blocks, names in ((regions, contents.region_names), (facets, contents.boundary_names)):
                contents.tagged += [Block(each.kind, each.nodes, np.full(len(each.nodes), number)) for each in blocks]
                names |= {number: name} if blocks and name else {}
            if key in self.node_sets and not facets and not members:
                idle.append(name or str(number))
            elif key in self.surfaces and not facets and not members:
                idle_surfaces.append(name)
            if any(block.kind.dim == dim for block in faces):
                flat.append(name)
        if idle:
            contents.warnings.append(f"has node sets that cover no boundary facet, and are left out: {listed(idle)}.")
        if idle_surfaces:
            contents.warnings.append(f"has surfaces that lie on no cell, and are left out: {listed(idle_surfaces)}.")
        if flat:
            contents.warnings.append(f"has surfaces on the faces of plane cells, which are regions: {listed(flat)}.")
        return facets_of

    def _indexed(self) -> tuple[np.ndarray, Elements]:
        """The points, and the elements with indices of those. A node's last definition holds."""
        numbers = np.concatenate([numbers for numbers, _ in self.nodes])[::-1]
        self._node_numbers, latest = np.unique(numbers, return_index=True)
        points = np.concatenate([places for _, places in self.nodes])[::-1][latest]
        every = np.sort(np.concatenate([numbers for numbers, _ in self.elements]))
        if len(twice := every[1:][np.diff(every) == 0] % INSTANCE_STRIDE):
            raise Unreadable(f"has two elements with the number {twice[0]}. Renumber them, and export it again.")
        elements = [(numbers, self._with_indices(numbers, block)) for numbers, block in self.elements]
        if any((block.nodes == ABSENT).any() for _, block in elements):
            points = fill_in_middles(points, [block for _, block in elements])
        return points, elements

    def _with_indices(self, numbers: np.ndarray, block: Block) -> Block:
        """A zero for the node in the middle of an edge leaves that node out."""
        is_known = np.isin(block.nodes, self._node_numbers)
        is_on_edge = np.isin(np.arange(block.nodes.shape[1]), list(edges_of(block.kind)))
        is_left_out = is_on_edge & (block.nodes % INSTANCE_STRIDE == 0)
        if len(faulty := numbers[~(is_known | is_left_out).all(axis=1)]):
            raise Unreadable(
                f"has an element, number {faulty[0] % INSTANCE_STRIDE}, with a node that it does not list. "
                "Export the whole mesh."
            )
        return Block(block.kind, np.where(is_known, np.searchsorted(self._node_numbers, block.nodes), ABSENT))

    def _remarks(self, points: np.ndarray, cells: list[Block], blocks: list[Block]) -> list[str]:
        remarks, dim = list(self.remarks), cells[0].kind.dim
        used = np.zeros(len(points), dtype=bool)
        for block in cells:
            used[block.nodes] = True
        if dim == 2 and (shells := listed(self.structural.get(2, []))):
            if points.shape[1] == 3 and np.ptp(points[used, 2]) > 1e-10 * np.ptp(points[used], axis=0).max():
                raise Unreadable(f"has shell elements ({shells}), which cannot be solved on. Mesh the wall's volume.")
            remarks.append(f"has shell elements ({shells}). They are solved as plane cells: no bending, no thickness.")
        lower = listed(name for k, names in self.structural.items() if k < dim for name in names)
        if lower or any(
            block.kind.dim and not used[block.nodes[:, : block.kind.corner_count]].all() for block in blocks
        ):
            remarks.append(
                f"has shells, beams or other elements beside its cells{f' ({lower})' if lower else ''}. "
                "They add no stiffness and conduct nothing here."
            )
        if repeats := _repeated(cells):
            remarks.append(f"has elements on the same nodes as others, {repeats} in all. Their space counts once here.")
        if self.ignored:
            remarks.append(f"is read for its mesh alone. Its {listed(self.ignored)} are ignored: the case states all.")
        loaded = [f"{name} ({value})" if value else name for name, value in self.offered.items() if value is not None]
        if loaded:
            remarks.append(f"has loaded faces, which a case can select, here with their values: {listed(loaded)}.")
        return remarks

    def _members(self, key: Key, elements: Elements) -> list[Block]:
        return _selected(elements, np.concatenate(self.element_sets[key])) if self.element_sets.get(key) else []

    def _faces(self, key: Key, elements: Elements) -> list[Block]:
        """The flat elements that a surface takes whole. A mesher may give one that marks a facet no label."""
        if not self.surfaces.get(key):
            return []
        wanted, side_of = np.concatenate(self.surfaces[key]).T
        dim = max(block.kind.dim for _, block in elements)
        markers = [(numbers, block) for numbers, block in elements if block.kind.dim < dim]
        return _selected(elements, wanted[side_of == WHOLE]) + _selected(markers, wanted[side_of == FREE_SIDES])

    def _sides(self, key: Key, elements: Elements, dim: int, outer: Outer) -> list[Block]:
        """The sides of cells that a surface names."""
        if not self.surfaces.get(key):
            return []
        wanted, side_of = np.concatenate(self.surfaces[key]).T
        facets = []
        for index, (numbers, block) in enumerate(each for each in elements if each[1].kind.dim == dim):
            if key not in self.offered and np.isin(numbers, wanted[side_of >= len(sides(block.kind))]).any():
                raise Unreadable(f'has a side in the surface "{key}" that its {block.kind.shape} lacks. Correct it.')
            free = np.isin(numbers, wanted[side_of == FREE_SIDES])
            for side, (kind, corners, _) in enumerate(sides(block.kind)):
                chosen = np.isin(numbers, wanted[side_of == side]) | free & outer[index, side]
                facets.append(Block(kind, block.nodes[chosen][:, corners]))
        return _filled(facets)

    def _covered(self, key: Key, cells: list[Block], outer: Outer) -> list[Block]:
        """The sides on the boundary whose nodes are all in a set; their corners, if the set has only corners."""
        if not self.node_sets.get(key):
            return []
        # The last entry stands for the middle nodes that were filled in, which no set can name.
        is_named = np.append(np.isin(self._node_numbers, np.concatenate(self.node_sets[key])), False)
        middles = (block.nodes[:, block.kind.corner_count :] for block in cells)
        has_middles = any(is_named.take(nodes, mode="clip").any() for nodes in middles)
        is_named[-1] = True
        facets = []
        for index, block in enumerate(cells):
            for side, (kind, corners, on_side) in enumerate(sides(block.kind)):
                nodes = block.nodes[outer[index, side]]
                chosen = is_named.take(nodes[:, on_side if has_middles else corners], mode="clip").all(axis=1)
                facets.append(Block(kind, nodes[chosen][:, corners]))
        return _filled(facets)


def text_of(path: Path) -> str:
    return decode(path.read_bytes()) + "\n"


def included(name: str, chain: tuple[Path, ...]) -> Path:
    """The file that the last of a chain of files includes. It lies beside the first, or else beside the last."""
    name = name.strip().strip("\"'").replace("\\", "/")
    path = next((path for path in (chain[0].parent / name, chain[-1].parent / name) if path.is_file()), None)
    if path is None:
        raise InputError(f'{chain[-1]} includes "{name}", which does not exist. Put it beside {chain[0].name}.')
    if len(chain) > DEEPEST_INCLUDE or any(path.samefile(other) for other in chain):
        raise InputError(f'{chain[-1]} includes "{name}", which includes itself. Remove that line.')
    return path


def _repeated(cells: list[Block]) -> int:
    """How many cells have all the corners of an earlier one."""
    by_shape: dict[str, list[np.ndarray]] = defaultdict(list)
    for block in cells:
        by_shape[block.kind.shape].append(np.sort(block.nodes[:, : block.kind.corner_count], axis=1))
    return sum(len(rows) - len(distinct_rows(rows)[0]) for rows in map(np.concatenate, by_shape.values()))


def _selected(elements: Elements, wanted: np.ndarray) -> list[Block]:
    return _filled(Block(block.kind, block.nodes[np.isin(numbers, wanted)]) for numbers, block in elements)


def _filled(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if len(block.nodes)]


def listed(names: Iterable[str], most: int = 12) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")
