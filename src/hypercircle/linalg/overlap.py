"""A rank's part of a block matrix, extended into its ghost cells, as an overlapping Schwarz method needs it."""

from dataclasses import dataclass

import numpy as np

from hypercircle.linalg.block_matrix import BlockMatrix, Entries
from hypercircle.runtime import native
from hypercircle.runtime.parallel import Route


@dataclass(frozen=True)
class Overlap:
    """The rows of the `matrix`, and then some *outer* ones that only ghost cells touch. `overlap_of` makes one.

    On the rows that were asked for, the matrix's own blocks and the `others` add up to those of all ranks.
    """

    matrix: BlockMatrix
    places: np.ndarray  # [group of the dofmap]: its row, or -1 if it has none
    others: Entries  # what the ghost cells add left of the diagonal, by rising rows. Places may repeat.
    outer_diagonal: np.ndarray
    starts: np.ndarray  # of the rows of the `others`
    route: Route  # to the ranks that hold the outer rows
    asked: np.ndarray  # the rows that other ranks ask of this one, along that route

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @property
    def for_kernels(self) -> tuple[native.Argument, ...]:
        """The own blocks, the others, and the two parts of the diagonal with the length of the first."""
        others = self.matrix.size, self.starts, self.others.columns, self.others.blocks
        return self.matrix.lower, others, (self.matrix.ordering.count, self.matrix.diagonal, self.outer_diagonal)

    def extended(self, vector: np.ndarray) -> np.ndarray:
        """A `vector` of the matrix's, with the outer rows. Collective."""
        return np.concatenate([vector, self.route.reply(vector[self.asked])])

    def summed(self, extended: np.ndarray) -> np.ndarray:
        """The transpose of that: a vector of the matrix's, with each row's sum over the ranks. Collective."""
        ordering = self.matrix.ordering
        vector = extended[: ordering.count].copy()
        np.add.at(vector, self.asked, self.route.send(extended[ordering.count :]))
        return ordering.share(vector, accumulate=True)


def overlap_of(matrix: BlockMatrix, groups: np.ndarray) -> Overlap:
    """Of an assembled `matrix`, on these of the dofmap's `groups`. All cells round each must be known here.

    Collective.
    """
    ordering = matrix.ordering
    is_wanted = np.zeros(len(ordering.places), dtype=bool)
    is_wanted[groups] = True
    outer = np.flatnonzero(is_wanted & (ordering.places < 0))
    places = ordering.places.copy()
    places[outer] = ordering.count + np.arange(len(outer))

    # Each ghost cell's owner is asked for the blocks between the wanted groups of that cell and of its others.
    cells, members = np.nonzero(is_wanted[ordering.groups_of_ghosts])
    owners, wanted = np.unique([ordering.owners_of_ghosts[cells], ordering.groups_of_ghosts[cells, members]], axis=1)
    others = _blocks_from(matrix, owners, ordering.number_of_group[wanted], places[wanted])

    # Any of those owners holds an outer row's diagonal block, and its part of a vector.
    holders = np.empty(len(places), dtype=np.int64)
    holders[wanted] = owners
    route = Route(ordering.comm, holders[outer])
    asked = ordering.places_of(route.send(ordering.number_of_group[outer]))
    starts = np.searchsorted(others.rows, np.arange(ordering.count + len(outer) + 1))
    return Overlap(matrix, places, others, route.reply(matrix.diagonal[asked]), starts, route, asked)


def _blocks_from(matrix: BlockMatrix, ranks: np.ndarray, numbers: np.ndarray, rows: np.ndarray) -> Entries:
    """The blocks that each of some `ranks` has between the groups with these `numbers`, which are these `rows` here."""
    ordering = matrix.ordering
    questions = Route(ordering.comm, ranks)
    asked = ordering.places_of(questions.send(numbers))
    their_rows = questions.send(rows)
    candidates = matrix.entries_among(asked)

    answers = [candidates.selected(slice(0))]
    for of_one_rank in questions.blocks:
        translation = np.full(ordering.count, -1, dtype=np.int32)
        translation[asked[of_one_rank]] = their_rows[of_one_rank]
        answers.append(candidates.renumbered(translation))
    askers = [questions.senders[of_one_rank.start] for of_one_rank in questions.blocks]
    back = Route(ordering.comm, np.repeat(askers, [len(answer.rows) for answer in answers[1:]]))
    arrived = Entries(*(back.send(np.concatenate(parts)) for parts in zip(*answers, strict=True)))
    return arrived.as_lower_triangle()
