"""The squared gap as a quadratic form in the unknowns of v or of tau, and its additive Schwarz preconditioner.

The patches are the stars of vertices or edges, as in Arnold, Falk and Winther (2000).
"""

import numpy as np

from hypercircle.methods.crouzeix_raviart.primal_minimisation import Minimisation
from hypercircle.runtime import native
from hypercircle.runtime.parallel import global_sum

# A larger patch, round the apex of a fan of cells, is left to its neighbours.
MOST_UNKNOWNS = 600
# Keeps a patch regular where a free pressure has made it singular.
DIAGONAL_SHIFT = 1e-9
CELL_LANES, LANES, RUN = 8, 4, 6  # as in cells.h and patches.c
# Patches are batched by size among so many neighbours, whose unknowns stay in the processor's cache.
WINDOW = 256
# So many entries of the cells' records do too.
VALUES_AT_ONCE = 150_000


class AdditiveSchwarz:
    """The matrix over `unit`, which keeps its entries within single precision. Making and using one is collective."""

    def __init__(self, minimisation: Minimisation) -> None:
        self.minimisation, self.unit, discretisation = minimisation, minimisation.unit, minimisation.discretisation
        kinds = sorted(
            {material.has_pressure: material for material in discretisation.materials.laws}.items(),
            key=lambda kind: kind[0],
        )
        tables = _stacked(
            [minimisation.table(material) for _, material in kinds], discretisation.components * discretisation.dim
        )
        _, modes, values, entries = tables.shape
        dofs, value_of, unknown_of = map(_indices, (minimisation.dofs, minimisation.value_of, minimisation.unknown_of))
        sizes = (
            dofs.shape[1],
            values // discretisation.components,
            discretisation.components,
            modes,
            entries,
            len(value_of),
        )
        kind_of = (discretisation.materials.has_pressure * (len(kinds) > 1)).astype(np.uint8)
        arrays = dofs, value_of, unknown_of, kind_of, tables, _records(minimisation)
        self._cells = *sizes, int(minimisation.has_penalty), len(kinds), *arrays
        self._factorise(_stars(minimisation, tables))

    def apply(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The matrix times x, and x times that."""
        y = np.zeros_like(x)
        native.call("apply_cells", self._cells, self.minimisation.discretisation.topology.cells.owned, x, y)
        return self._completed(x, y)

    def precondition(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The sum of all patches' solutions, and the residual times that."""
        z = np.zeros_like(residual)
        arrays = self._sizes, self._unknowns, self._factors, residual, z
        native.call("solve_patches", len(self._sizes), MOST_UNKNOWNS, *arrays)
        return self._completed(residual, z)

    def _completed(self, whole: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, float]:
        # Each cell and each patch has one owner, so the product counts everything once.
        product = global_sum(self.minimisation.discretisation.comm, whole @ partial)
        return self.minimisation.accumulate(partial), product

    def _factorise(self, stars: native.Struct) -> None:
        minimisation, owned, members = (
            self.minimisation,
            self.minimisation.stars.owned,
            self.minimisation.stars.of_cell.size,
        )
        starts, unknowns = np.zeros(owned + 1, dtype=np.int64), np.empty(members * minimisation.near.shape[1], np.int32)
        structs = self._cells, stars, (np.full(owned, -1, np.int32), np.empty(members, np.int32), starts, unknowns)
        marks = np.full(len(minimisation.is_free), -1, np.int32)
        native.call("list_patches", *structs, owned, len(minimisation.dofs), MOST_UNKNOWNS, minimisation.is_free, marks)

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


def _records(minimisation: Minimisation) -> np.ndarray:
    """As cells.h lays them out."""
    discretisation, components = minimisation.discretisation, minimisation.discretisation.components
    length = (
        len(minimisation.value_of)
        + components**2 * (1 + discretisation.dim**2)
        + minimisation.has_penalty * minimisation.dofs.shape[1]
    )
    records = np.zeros((-(-len(minimisation.dofs) // CELL_LANES), length, CELL_LANES), dtype=np.float32)
    for batch in minimisation.spaces.batches_of(np.arange(discretisation.cell_count), VALUES_AT_ONCE // length):
        cells = batch.cells
        # The cell's size moves from the pull to the weights, so that both stay near one.
        sizes = discretisation.geometry.diameters[cells, None, None] ** (components > 1)
        pull = batch.mapping.inverse_frame * sizes if components > 1 else sizes
        weights = minimisation.weights(batch, penalised=True)
        weights *= np.sqrt(discretisation.geometry.volumes[cells] / minimisation.unit)[:, None, None] / sizes
        parts = [minimisation.coefficients(cells), pull, weights]
        if minimisation.has_penalty:
            parts.append(minimisation.penalty_rows(batch) / minimisation.unit**0.5)
        rows = np.concatenate([part.reshape(len(cells), -1) for part in parts], axis=1, dtype=np.float32)
        records[cells // CELL_LANES, :, cells % CELL_LANES] = rows
    return records


def _stars(minimisation: Minimisation, tables: np.ndarray) -> native.Struct:
    """As patches.c lays them out."""
    components, near_terms, products = minimisation.discretisation.components, [], []
    first, second = np.triu_indices(tables.shape[3])
    for near in minimisation.near:
        terms = np.flatnonzero(np.isin(minimisation.unknown_of, near))
        nodes = np.unique(minimisation.value_of[terms] // components)
        values = (nodes[:, None] * components + np.arange(components)).ravel()
        places = (
            np.searchsorted(values, minimisation.value_of[terms]),
            np.searchsorted(near, minimisation.unknown_of[terms]),
        )
        near_terms.append(np.column_stack([terms, *places]))
        modes = tables[:, :, values].transpose(0, 3, 2, 1).astype(float)
        whole = modes[:, first] @ modes[:, second].swapaxes(2, 3) / (1 + (first == second))[:, None, None]
        rows, columns = np.triu_indices(len(values))
        half = (whole[..., rows, columns] + whole[..., columns, rows]) / (1 + (rows == columns))
        half = np.pad(half, ((0, 0), (0, 0), (0, -len(rows) % (RUN * LANES))))
        products.append(half.reshape(len(tables), len(first), -1, RUN * LANES).swapaxes(1, 2))
    arrays = (
        *map(_indices, (minimisation.stars.of_cell, minimisation.near, np.array(near_terms))),
        np.stack(products, axis=1).copy(),
    )
    return *minimisation.near.shape, len(terms), len(nodes), *arrays
