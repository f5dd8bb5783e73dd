"""The squared gap as a quadratic form in one side's unknowns, with exact solves on overlapping patches."""

import numpy as np

from hypercircle import native
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.sides import Side
from hypercircle.parallel import total

# A larger patch, round the apex of a fan of cells, is left to its neighbours.
MOST_UNKNOWNS = 600
# Keeps a patch regular where single precision or a free pressure has made it singular.
DIAGONAL_SHIFT = 1e-6
LANES = 4  # as in lanes.h
# Patches are batched by size among so many neighbours, whose unknowns stay in the processor's cache.
WINDOW = 256
HARMLESS_BYTES = 2**27


class Patches:
    """The matrix over `unit`, which keeps its entries within single precision. All methods are collective."""

    def __init__(self, side: Side) -> None:
        self.side, body = side, side.body
        self._dofs = np.ascontiguousarray(side.dofs, dtype=np.int32)
        cells, self._n = self._dofs.shape
        self._triangle = self._n * (self._n + 1) // 2
        self._records = np.zeros((-(-cells // LANES), self._triangle + side.constraints * self._n, LANES), np.float32)
        self._products: dict[int, np.ndarray] = {}
        self.unit = side.unit
        for run, material in body.chunks(len(side.table(body.materials[0])) ** 2, ghosts=True):
            self._fill(Frame(body, run, material))
        self._factors: np.ndarray | None = None

    def apply(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The matrix times x, and x times that."""
        y, owned = np.zeros_like(x), self.side.body.skeleton.cells.owned
        native.call("apply_cells", owned, self._n, self.side.constraints, self._dofs, self._records, x, y)
        return self._completed(x, y)

    def precondition(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The sum of all patches' solutions, and the residual times that."""
        if self._factors is None:
            native.return_free_memory()
            self._factors = self._factorise()
        z = np.zeros_like(residual)
        arrays = self._sizes, self._unknowns, self._factors, residual, z
        native.call("solve_patches", len(self._sizes), MOST_UNKNOWNS, *arrays)
        return self._completed(residual, z)

    def drop_factors(self) -> None:
        """Free them if they are large. They come back when they are needed."""
        if self._factors is not None and self._factors.nbytes > HARMLESS_BYTES:
            self._factors = None

    def _completed(self, whole: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, float]:
        # Each cell and each patch has one owner, so the product counts everything once.
        product = total(self.side.body.comm, whole @ partial)
        return self.side.accumulate(partial), product

    def _fill(self, frame: Frame) -> None:
        side, table = self.side, self.side.table(frame.material)
        weights = side.weights(frame, penalised=True)
        first, second = np.triu_indices(weights.shape[1])
        if id(table) not in self._products:
            modes = table.reshape(len(table), -1, weights.shape[1]).transpose(2, 0, 1)
            products = modes[first] @ modes[second].swapaxes(1, 2)
            products = (products + products.swapaxes(1, 2)) / (1 + (first == second))[:, None, None]
            self._products[id(table)] = products.reshape(len(first), -1)
        metric = (weights @ weights.swapaxes(1, 2).copy())[:, first, second] * (frame.volumes / self.unit)[:, None]
        full, axes = metric @ self._products[id(table)], side.axes(frame)
        cells = np.arange(frame.cells.start, frame.cells.stop) if isinstance(frame.cells, slice) else frame.cells
        typical = np.empty(frame.count)
        sizes = frame.count, self._n, side.body.components, len(table), side.constraints
        arrays = cells, side.node_of.astype(np.int32), np.ascontiguousarray(frame.pull(axes)), full
        native.call("pack_cells", *sizes, *arrays, self._records, typical)
        if side.constraints:
            rows = side.penalties(frame, axes, typical * self.unit) / self.unit**0.5
            self._records[cells // LANES, self._triangle :, cells % LANES] = rows.reshape(frame.count, -1)

    def _factorise(self) -> np.ndarray:
        side, hubs = self.side, self.side.hubs
        near, hub_of = (np.ascontiguousarray(array, dtype=np.int32) for array in (side.near, hubs.of_cell))
        sizes = len(near), self._n, near.shape[1], MOST_UNKNOWNS
        members = np.full(hubs.owned, -1, dtype=np.int32), np.empty(hub_of.size, dtype=np.int32)
        starts, unknowns = np.zeros(hubs.owned + 1, dtype=np.int64), np.empty(hub_of.size * near.shape[1], np.int32)
        lists, marks = (*members, starts, unknowns), np.full(len(side.is_free), -1, np.int32)
        native.call(
            "list_patches", hubs.owned, hub_of.size, *sizes, hub_of, near, self._dofs, side.is_free, marks, *lists
        )

        counts = np.diff(starts)
        patches = np.append(np.lexsort((counts, np.arange(len(counts)) // WINDOW)), np.full(-len(counts) % LANES, -1))
        self._sizes = np.append(counts, 0)[patches].reshape(-1, LANES).max(axis=1)
        self._unknowns = np.zeros(LANES * self._sizes.sum(), dtype=np.int32)
        factors = np.empty(LANES * int(self._sizes @ (self._sizes + 1)) // 2, dtype=np.float32)
        marks[:] = -1
        cells, batches = (near, self._dofs, self._records), (patches, self._sizes, marks, self._unknowns, factors)
        native.call(
            "factor_patches", len(self._sizes), *sizes, side.constraints, DIAGONAL_SHIFT, *cells, *lists, *batches
        )
        return factors
