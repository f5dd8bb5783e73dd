"""A symmetric matrix A = L + D + Lᵀ of small dense blocks, of which each rank holds the part that its own cells give.

Only L and D are stored, and a sweep of Gauss and Seidel reads them once, its residual included. Reading the matrix is
what an iteration costs at high degree. The study `block_matrix` in benchmarks/ times this against PETSc's formats.
The loops are in runtime/native/blocks.c.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from hypercircle.fem.cholesky import factorise, packed
from hypercircle.linalg.ordering import Ordering
from hypercircle.runtime import native
from hypercircle.runtime.errors import InputError
from hypercircle.runtime.parallel import anywhere

# What `pass_blocks` does with some rows: add their part of A x, or relax them in rising or in falling order.
PRODUCT = 0
DOWN = 1
UP = -1
# So many entries of blocks fit the processor's cache.
ENTRIES_AT_ONCE = 50_000


class Entries(NamedTuple):
    """Some blocks, with their rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    blocks: np.ndarray

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.blocks.swapaxes(1, 2))

    def selected(self, kept: np.ndarray | slice) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.blocks[kept])

    def renumbered(self, numbers: np.ndarray) -> "Entries":
        """With the `numbers[row]`, and without the rows and columns whose number is negative."""
        rows = numbers[self.rows]
        columns = numbers[self.columns]
        return Entries(rows, columns, self.blocks).selected((rows >= 0) & (columns >= 0))

    def as_lower_triangle(self) -> "Entries":
        """The same symmetric matrix, with each block left of the diagonal, and by rising rows."""
        rows = np.maximum(self.rows, self.columns)
        order = np.argsort(rows, kind="stable")
        lower = Entries(rows, np.minimum(self.rows, self.columns), self.blocks).selected(order)
        was_upper = (self.rows < self.columns)[order]
        lower.blocks[was_upper] = lower.blocks[was_upper].swapaxes(1, 2)
        return lower


class BlockMatrix:
    """Its vectors are arrays [place in the ordering, size], whose ghosts' rows equal their owners'.

    First `add` the cells' matrices, and then `assemble`. All but `add` is collective.

    Args:
        ordering: The groups of nodes, each of which is one row of blocks.
        components: The unknowns at each node.
    """

    def __init__(self, ordering: Ordering, components: int) -> None:
        self.ordering = ordering
        self.size = ordering.group * components  # of a block
        self._components = components
        self._starts, self._columns, self._slots = _sparsity(ordering)
        self._blocks = np.zeros((len(self._columns), self.size, self.size))  # L
        self.diagonal = np.zeros((ordering.count, self.size, self.size))  # D

    def add(self, cells: np.ndarray, places: np.ndarray, frames: np.ndarray, matrices: np.ndarray) -> None:
        """Add Qᵀ K Q for each cell's matrix K, where Q is block diagonal.

        Args:
            cells: Some owned cells.
            places: [cell, node]: where each node lies within its group.
            frames: [cell, node, component, component]: the blocks of Q.
            matrices: [cell, row, column], whose leading parts on (node, component) are K.
        """
        of_cell = self.ordering.of_cell[cells]
        cell_count, groups_in_a_cell = of_cell.shape
        native.call(
            "add_blocks",
            self._components,
            cell_count,
            groups_in_a_cell,
            self.ordering.group,
            matrices.shape[1],
            of_cell,
            self._slots[cells],
            np.ascontiguousarray(places, dtype=np.int32),
            np.ascontiguousarray(frames),
            np.ascontiguousarray(matrices),
            self.diagonal,
            self._blocks,
        )

    def assemble(self) -> None:
        """End the adding. The diagonal blocks are now whole on every rank."""
        self.ordering.share(self.diagonal.reshape(len(self.diagonal), self.size**2), accumulate=True)
        del self._slots

    def scale(self, scale: np.ndarray) -> None:
        """Replace A by S A S, where S is diagonal and holds the vector `scale`."""
        native.call("scale_blocks", self.size, len(scale), self._starts, self._columns, scale, self._blocks)
        self.diagonal *= scale[:, :, None]
        self.diagonal *= scale[:, None]

    def local(self, vector: PETSc.Vec) -> np.ndarray:
        """A distributed `vector` as one of this matrix's, with the ghosts."""
        values = np.empty((self.ordering.count, self.size))
        values[self.ordering.ghosts :] = vector.array_r.reshape(-1, self.size)
        return self.ordering.share(values)

    @property
    def lower(self) -> native.Struct:
        """L, as the kernels take it."""
        return self.size, self._starts, self._columns, self._blocks

    def entries_among(self, rows: np.ndarray) -> Entries:
        """Those of L between any two of these `rows`. It is not collective."""
        numbers = np.full(self.ordering.count, -1, dtype=np.int32)
        numbers[rows] = rows
        return Entries(self._rows_of_blocks(self.ordering.count), self._columns, self._blocks).renumbered(numbers)

    def times(self, x: np.ndarray) -> np.ndarray:
        """A `x`"""
        product = np.zeros_like(x)
        self._pass(self._inner_rows, PRODUCT, x, x, product)
        self._complete_on_interface(x, product)
        return product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`y` = A `x`, as PETSc calls it."""
        y.array_w[:] = self.times(self.local(x))[self.ordering.ghosts :].ravel()

    def prepare_sweeps(self) -> None:
        """Invert the diagonal blocks.

        The ranks relax the interface all at once, by Jacobi's method. Half of its couplings go to the diagonal, which
        keeps that stable: with E = diag(Σ_j |a_ij|) / 2 over the other blocks, 2 (D + E) - A is definite there.
        """
        interface = self.ordering.interface
        added = self._interface_couplings()[:, :, None] * np.eye(self.size) / 2
        self._inverses = _inverted(self.diagonal)
        self._inverses[:interface] = _inverted(self.diagonal[:interface] + added)

    def sweep_down(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One sweep from zero for the right side `rhs`: x = (D + L)⁻¹ rhs, and its residual rhs - A x.

        On the inner rows that residual is -Lᵀ x, which the sweep collects on its way.
        """
        interface = slice(self.ordering.interface)
        x = np.empty_like(rhs)
        x[interface] = _times(self._inverses[interface], rhs[interface])
        product = np.zeros_like(rhs)
        self._pass(self._inner_rows, DOWN, rhs, x, product)
        self._complete_on_interface(x, product)
        residual = -product
        residual[interface] += rhs[interface]
        return x, residual

    def sweep_up(self, rhs: np.ndarray, x: np.ndarray) -> None:
        """The same sweep backwards, in place: `x` += (D + Lᵀ)⁻¹ (`rhs` - A x)."""
        interface = slice(self.ordering.interface)
        product = np.zeros_like(rhs)
        self._pass(self._inner_rows, UP, rhs, x, product)
        self._complete_on_interface(x, product)
        x[interface] += _times(self._inverses[interface], rhs[interface] - product[interface])

    def as_shell(self) -> PETSc.Mat:
        """A matrix of PETSc's that has no entries, and calls `mult`."""
        sizes = self._local_and_global_size(self.ordering.count - self.ordering.ghosts)
        return PETSc.Mat().createPython((sizes, sizes), self, comm=self.ordering.comm).setUp()

    def as_petsc(self, one_triangle: bool, chosen: np.ndarray | None = None) -> PETSc.Mat:
        """A copy in a format of PETSc's.

        Args:
            one_triangle: Whether it is SBAIJ, the upper triangle in blocks. Otherwise it is AIJ, without the zeros.
            chosen: A mask of the rows and columns to copy, on which the ranks agree. By default, all.
        """
        ordering = self.ordering
        owned = np.arange(ordering.ghosts, ordering.count)
        L = Entries(self._rows_of_blocks(ordering.count), self._columns, self._blocks)
        numbers = ordering.numbers.astype(PETSc.IntType)
        if chosen is not None:
            owned = owned[chosen[owned]]
            L = L.selected(chosen[L.rows] & chosen[L.columns])
            numbers = ordering.numbers_among(owned).astype(PETSc.IntType)
        off_diagonal = _off_diagonal_entries(L, numbers, one_triangle)
        matrix = self._preallocated(owned, off_diagonal, one_triangle)
        for rows, columns, blocks in [Entries(owned, owned, self.diagonal[owned]), *off_diagonal]:
            if len(blocks):
                values = blocks.reshape(len(blocks), -1)
                matrix.setValuesBlockedRCV(numbers[rows, None], numbers[columns, None], values, addv=True)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    @property
    def _inner_rows(self) -> range:
        return range(self.ordering.interface, self.ordering.count)

    def _pass(self, rows: range, task: int, rhs: np.ndarray, x: np.ndarray, product: np.ndarray) -> None:
        """A PRODUCT ignores `rhs`, and adds to `product`. A sweep overwrites `x`, and adds Lᵀ x to `product`."""
        diagonal = self.diagonal if task == PRODUCT else self._inverses
        native.call("pass_blocks", self.lower, rows.start, rows.stop, task, diagonal, rhs, x, product)

    def _complete_on_interface(self, x: np.ndarray, product: np.ndarray) -> None:
        """After a pass over the inner rows, make the interface's rows of `product` those of A x."""
        ordering = self.ordering
        if ordering.interface:
            self._pass(range(ordering.interface), PRODUCT, x, x, product)
            # A diagonal block is whole on every rank, so it counts on its owner alone.
            ghosts = slice(ordering.ghosts)
            product[ghosts] -= _times(self.diagonal[ghosts], x[ghosts])
        ordering.share(product, accumulate=True)

    def _rows_of_blocks(self, row_count: int) -> np.ndarray:
        """The row of each block of L, in its first so many rows."""
        return np.repeat(np.arange(row_count, dtype=np.int32), np.diff(self._starts[: row_count + 1]))

    def _interface_couplings(self) -> np.ndarray:
        """[place, size]: Σ_j |a_ij| over the blocks between two groups of the interface, and over the ranks."""
        rows = self._rows_of_blocks(self.ordering.interface)
        columns = self._columns[: len(rows)]
        magnitudes = np.abs(self._blocks[: len(rows)])
        sums = np.zeros((self.ordering.interface, self.size))
        np.add.at(sums, rows, magnitudes.sum(axis=2))
        np.add.at(sums, columns, magnitudes.sum(axis=1))
        return self.ordering.share(sums, accumulate=True)

    def _local_and_global_size(self, owned_rows: int) -> tuple[int, int]:
        local_size = owned_rows * self.size
        return local_size, self.ordering.comm.allreduce(local_size)

    def _preallocated(self, owned: np.ndarray, off_diagonal: list[Entries], one_triangle: bool) -> PETSc.Mat:
        """An empty matrix of these `owned` rows, with room for the diagonal and these entries."""
        comm = self.ordering.comm
        local_size, global_size = self._local_and_global_size(len(owned))
        in_own_columns, in_other_columns = _blocks_in_each_row(self.ordering, off_diagonal)[owned].T
        entry_count = (in_own_columns + in_other_columns).sum() * self.size**2
        if anywhere(comm, max(global_size, entry_count) > np.iinfo(PETSc.IntType).max):
            raise InputError(
                "The matrix overflows PETSc's indices. Use more ranks or a 64-bit PETSc, or lower max_dofs."
            )
        room = [
            np.minimum(in_own_columns, local_size // self.size),
            np.minimum(in_other_columns, (global_size - local_size) // self.size),
        ]
        if not one_triangle:
            # AIJ counts single rows and entries.
            room = [np.repeat(blocks * self.size, self.size) for blocks in room]

        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(local_size, global_size)] * 2, self.size)
        matrix.setType("sbaij" if one_triangle else "aij")
        matrix.setPreallocationNNZ([counts.astype(PETSc.IntType) for counts in room])
        # A rank without rows would choose otherwise, and then wait alone in the assembly.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if not one_triangle:
            matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        return matrix


def _sparsity(ordering: Ordering) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L in compressed rows: their starts, and the columns. Then [cell, a, b]: the slot in L of two groups' block."""
    cells, width = ordering.of_cell.shape
    starts = np.empty(ordering.count + 1, dtype=np.int64)
    room_for_columns = np.empty(cells * width * width // 2, dtype=np.int32)
    slots = np.empty((cells, width, width), dtype=np.int32)
    native.call("couple_nodes", ordering.count, cells, width, ordering.of_cell, starts, room_for_columns, slots)
    return starts, room_for_columns[: starts[-1]].copy(), slots


def _off_diagonal_entries(L: Entries, numbers: np.ndarray, one_triangle: bool) -> list[Entries]:
    """Those of L and of Lᵀ, or only those among them that the distributed `numbers` put above the diagonal."""
    if not one_triangle:
        return [L, L.transposed()]
    is_upper = numbers[L.rows] < numbers[L.columns]
    return [L.selected(is_upper), L.selected(~is_upper).transposed()]


def _blocks_in_each_row(ordering: Ordering, off_diagonal: list[Entries]) -> np.ndarray:
    """[row, 2]: upper bounds on its blocks in its owner's columns, with the diagonal one, and in the others."""
    counts = np.zeros((ordering.count, 2))
    for rows, columns, _ in off_diagonal:
        # Which of a ghost row's columns are its owner's is not known here, so they count as both kinds.
        is_ghost_row = rows < ordering.ghosts
        is_own_column = columns >= ordering.ghosts
        counts[:, 0] += np.bincount(rows, is_own_column | is_ghost_row, ordering.count)
        counts[:, 1] += np.bincount(rows, ~is_own_column | is_ghost_row, ordering.count)
    return ordering.share(counts, accumulate=True) + (1, 0)


def _times(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each block times its vector."""
    return np.einsum("gij,gj->gi", blocks, vectors)


def _inverted(blocks: np.ndarray) -> np.ndarray:
    inverses = np.empty_like(blocks)
    at_once = ENTRIES_AT_ONCE // blocks.shape[1] ** 2
    for start in range(0, len(blocks), at_once):
        run = slice(start, start + at_once)
        inverses[run] = factorise(packed(blocks[run])).inverses()
    return inverses
