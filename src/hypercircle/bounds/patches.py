"""The squared gap as a quadratic form in one side's unknowns, with exact solves on overlapping patches."""

import numpy as np

from hypercircle import native
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.sides import Side
from hypercircle.parallel import total

# A larger patch, round the apex of a fan of cells, is left to its neighbours.
MOST_UNKNOWNS = 600
# Keeps a patch regular where a free pressure has made it singular.
DIAGONAL_SHIFT = 1e-9
CELL_LANES, LANES, RUN = 8, 4, 6  # as in cells.h and patches.c
# Patches are batched by size among so many neighbours, whose unknowns stay in the processor's cache.
WINDOW = 256


class Patches:
    """The matrix over `unit`, which keeps its entries within single precision. Making and using one is collective."""

    def __init__(self, side: Side) -> None:
        self.side, self.unit, body = side, side.unit, side.body
        kinds = sorted({material.stiff: material for material in body.materials}.items(), key=lambda kind: kind[0])
        tables = _stacked([side.table(material) for _, material in kinds], body.components * body.dim)
        _, modes, values, entries = tables.shape
        dofs, value_of, unknown_of = map(_indices, (side.dofs, side.value_of, side.unknown_of))
        sizes = dofs.shape[1], values // body.components, body.components, modes, entries, len(value_of)
        kind_of = (body.stiff * (len(kinds) > 1)).astype(np.uint8)
        arrays = dofs, value_of, unknown_of, kind_of, tables, _records(side)
        self._cells = *sizes, int(side.has_spring), len(kinds), *arrays
        self._factorise(_hubs(side, tables))

    def apply(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The matrix times x, and x times that."""
        y = np.zeros_like(x)
        native.call("apply_cells", self._cells, self.side.body.skeleton.cells.owned, x, y)
        return self._completed(x, y)

    def precondition(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The sum of all patches' solutions, and the residual times that."""
        z = np.zeros_like(residual)
        arrays = self._sizes, self._unknowns, self._factors, residual, z
        native.call("solve_patches", len(self._sizes), MOST_UNKNOWNS, *arrays)
        return self._completed(residual, z)

    def _completed(self, whole: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, float]:
        # Each cell and each patch has one owner, so the product counts everything once.
        product = total(self.side.body.comm, whole @ partial)
        return self.side.accumulate(partial), product

    def _factorise(self, hubs: native.Struct) -> None:
        side, owned, members = self.side, self.side.hubs.owned, self.side.hubs.of_cell.size
        starts, unknowns = np.zeros(owned + 1, dtype=np.int64), np.empty(members * side.near.shape[1], np.int32)
        structs = self._cells, hubs, (np.full(owned, -1, np.int32), np.empty(members, np.int32), starts, unknowns)
        marks = np.full(len(side.is_free), -1, np.int32)
        native.call("list_patches", *structs, owned, len(side.dofs), MOST_UNKNOWNS, side.is_free, marks)

        counts = np.diff(starts)
        patches = np.append(np.lexsort((counts, np.arange(owned) // WINDOW)), np.full(-owned % LANES, -1))
        self._sizes = np.append(counts, 0)[patches].reshape(-1, LANES).max(axis=1)
        self._unknowns = np.zeros(LANES * self._sizes.sum(), dtype=np.int32)
        self._factors = np.empty(LANES * int(self._sizes @ (self._sizes + 1)) // 2, dtype=np.float32)
        marks[:] = -1
        batches = patches, self._sizes, marks, self._unknowns, self._factors
        native.call("factor_patches", *structs, len(self._sizes), MOST_UNKNOWNS, DIAGONAL_SHIFT, *batches)


def _indices(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.int32)


def _stacked(tables: list[np.ndarray], entries: int) -> np.ndarray:
    """[kind, mode, value, entry], padded with zero modes."""
    width = max(table.shape[1] for table in tables)
    padded = np.array([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables], dtype=np.float32)
    return padded.reshape(*padded.shape[:2], -1, entries).swapaxes(1, 2).copy()


def _records(side: Side) -> np.ndarray:
    """As cells.h lays them out."""
    body, components = side.body, side.body.components
    length = len(side.value_of) + components**2 * (1 + body.dim**2) + side.has_spring * side.dofs.shape[1]
    records = np.zeros((-(-len(side.dofs) // CELL_LANES), length, CELL_LANES), dtype=np.float32)
    for run, material in body.chunks(2 * length, ghosts=True):
        frame, cells = Frame(body, run, material), np.r_[run]
        # The cell's size moves from the pull to the weights, so that both stay near one.
        sizes = body.skeleton.diameters[run, None, None] ** (components > 1)
        pull = frame.inverse * sizes if components > 1 else sizes
        weights = side.weights(frame, penalised=True) * (np.sqrt(frame.volumes / side.unit)[:, None, None] / sizes)
        parts = [side.coefficients(run), pull, weights]
        if side.has_spring:
            parts.append(side.spring_rows(frame) / side.unit**0.5)
        rows = np.concatenate([part.reshape(frame.count, -1) for part in parts], axis=1, dtype=np.float32)
        records[cells // CELL_LANES, :, cells % CELL_LANES] = rows
    return records


def _hubs(side: Side, tables: np.ndarray) -> native.Struct:
    """As patches.c lays them out."""
    components, near_terms, products = side.body.components, [], []
    first, second = np.triu_indices(tables.shape[3])
    for near in side.near:
        terms = np.flatnonzero(np.isin(side.unknown_of, near))
        nodes = np.unique(side.value_of[terms] // components)
        values = (nodes[:, None] * components + np.arange(components)).ravel()
        places = np.searchsorted(values, side.value_of[terms]), np.searchsorted(near, side.unknown_of[terms])
        near_terms.append(np.column_stack([terms, *places]))
        modes = tables[:, :, values].transpose(0, 3, 2, 1).astype(float)
        whole = modes[:, first] @ modes[:, second].swapaxes(2, 3) / (1 + (first == second))[:, None, None]
        rows, columns = np.triu_indices(len(values))
        half = (whole[..., rows, columns] + whole[..., columns, rows]) / (1 + (rows == columns))
        half = np.pad(half, ((0, 0), (0, 0), (0, -len(rows) % (RUN * LANES))))
        products.append(half.reshape(len(tables), len(first), -1, RUN * LANES).swapaxes(1, 2))
    arrays = *map(_indices, (side.hubs.of_cell, side.near, np.array(near_terms))), np.stack(products, axis=1).copy()
    return *side.near.shape, len(terms), len(nodes), *arrays
