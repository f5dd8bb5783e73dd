"""The order in which a rank holds the rows of a `BlockMatrix`, and the exchange of those that ranks have in common."""

import dolfinx
import numpy as np

from hypercircle.fem.dofmap import DofMap
from hypercircle.runtime.parallel import sum_before

# DOLFINx asks for a tag for the messages by which an index map finds its neighbours.
MESSAGE_TAG = 1302


class Ordering:
    """A rank's groups of nodes: the ghosts that its cells touch, its own that other ranks touch, and then the rest.

    The first two kinds are the *interface*. A distributed vector holds the last two. All of it is collective.

    Args:
        dofmap: The nodes.
        group: So many consecutive rows of the dofmap form a group, as the nodes of one facet do.
        owned_cells: The number of this rank's own cells, which alone count.

    Attributes:
        ghosts: The place at which the first kind ends.
        interface: That at which the second ends.
        count: That at which the third ends.
        groups: [place]: the dofmap's group there.
        places: [group of the dofmap]: its place, or -1 if it has none.
        of_cell: [owned cell, k]: the places of each cell's groups.
        nodes: The dofmap's rows, in this order.
        owned_nodes: Those without the ghosts.
        number_of_group: [group of the dofmap]: its number in the distributed vector.
        numbers: The same by place.
        groups_of_ghosts: [ghost cell, k]: the dofmap's groups.
        owners_of_ghosts: [ghost cell]: its rank.
    """

    def __init__(self, dofmap: DofMap, group: int, owned_cells: int) -> None:
        self.comm = dofmap.comm
        self.group = group
        groups_of_cell = dofmap.of_cell[:owned_cells, ::group] // group
        ghosts, shared, inner = _three_kinds(dofmap, group, groups_of_cell)
        self.groups = np.concatenate([ghosts, shared, inner])
        self.ghosts = len(ghosts)
        self.interface = len(ghosts) + len(shared)
        self.count = len(self.groups)
        self.places = np.full(dofmap.count // group, -1, dtype=np.int32)
        self.places[self.groups] = np.arange(self.count)
        self.of_cell = self.places[groups_of_cell]
        self.nodes = (self.groups[:, None] * group + np.arange(group)).ravel()
        self.owned_nodes = self.nodes[self.ghosts * group :]
        self.number_of_group = self._from_owners(dofmap, self._consecutive_numbers(self.count - self.ghosts))
        self.numbers = self.number_of_group[self.groups]
        self.groups_of_ghosts = dofmap.of_cell[owned_cells:, ::group] // group
        self.owners_of_ghosts = dofmap.topology.cells.index_map.owners
        self._interface_map = self._map_interface(dofmap) if self.comm.size > 1 else None
        self._buffers: dict[int, dolfinx.la.Vector] = {}  # by their width

    def places_of(self, numbers: np.ndarray) -> np.ndarray:
        """Of the groups with these `numbers`, which must have places. It is not collective."""
        order = np.argsort(self.numbers)
        return order[np.searchsorted(self.numbers, numbers, sorter=order)]

    def numbers_among(self, owned: np.ndarray) -> np.ndarray:
        """[place]: as `numbers`, in a vector that holds only each rank's `owned` places."""
        numbers = np.zeros((self.count, 1))
        numbers[owned, 0] = self._consecutive_numbers(len(owned))
        return self.share(numbers)[:, 0].astype(np.int64)

    def share(self, values: np.ndarray, accumulate: bool = False) -> np.ndarray:
        """Give the ghosts their owners' rows, and return the array.

        Args:
            values: [place, k]. Only the interface's rows are needed.
            accumulate: Whether to sum each row over the ranks first.
        """
        if self._interface_map is None:
            return values
        width = values.shape[1]
        if width not in self._buffers:
            self._buffers[width] = dolfinx.la.vector(self._interface_map, width)
        buffer = self._buffers[width]
        # DOLFINx holds the ghosts last.
        rows = buffer.array.reshape(-1, width)
        shared = self.interface - self.ghosts
        rows[:shared] = values[self.ghosts : self.interface]
        rows[shared:] = values[: self.ghosts]
        if accumulate:
            buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        buffer.scatter_forward()
        values[self.ghosts : self.interface] = rows[:shared]
        values[: self.ghosts] = rows[shared:]
        return values

    def _map_interface(self, dofmap: DofMap) -> dolfinx.common.IndexMap:
        """The index map of the interface alone."""
        shared = self.interface - self.ghosts
        ghosts = self.groups[: self.ghosts]
        ghost_numbers = self._from_owners(dofmap, self._consecutive_numbers(shared))[ghosts]
        ghost_owners = self._from_owners(dofmap, np.full(shared, self.comm.rank))[ghosts]
        return dolfinx.common.IndexMap(self.comm, shared, ghost_numbers, ghost_owners.astype(np.int32), MESSAGE_TAG)

    def _consecutive_numbers(self, count: int) -> np.ndarray:
        """So many numbers, which follow those of the ranks before."""
        return sum_before(self.comm, count) + np.arange(count)

    def _from_owners(self, dofmap: DofMap, integers: np.ndarray) -> np.ndarray:
        """[group]: what its owner says, where each rank gives `integers` for its first so many own groups."""
        by_group = np.zeros(len(self.places))
        by_group[self.groups[self.ghosts :][: len(integers)]] = integers
        by_node = dofmap.share(np.repeat(by_group, self.group))
        return by_node[:: self.group].astype(np.int64)


def _three_kinds(dofmap: DofMap, group: int, groups_of_cell: np.ndarray) -> list[np.ndarray]:
    """The ghost, shared and inner groups. Each kind is in the order in which the cells come to its groups.

    Neighbours then lie near each other in memory.
    """
    touches = groups_of_cell.ravel()
    never = len(touches)
    first_touch = np.full(dofmap.count // group, never)
    # Backwards, since the last of repeated assignments holds.
    first_touch[touches[::-1]] = np.arange(len(touches))[::-1]

    is_owned = np.zeros(len(first_touch), dtype=bool)
    is_owned[dofmap.owned[::group] // group] = True
    is_ghost = (first_touch < never) & ~is_owned
    is_ghost_somewhere = dofmap.accumulate(np.repeat(is_ghost.astype(float), group))[::group] > 0
    kinds = []
    for is_of_kind in (is_ghost, is_owned & is_ghost_somewhere, is_owned & ~is_ghost_somewhere):
        groups = np.flatnonzero(is_of_kind)
        kinds.append(groups[np.argsort(first_touch[groups])])
    return kinds
