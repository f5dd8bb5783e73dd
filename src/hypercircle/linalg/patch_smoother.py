"""Schwarz's multiplicative method on small overlapping patches of a block matrix's rows.

A stiff constraint leaves a kernel that no single row can move. Patches that hold a basis of that kernel still smooth
(Schöberl 1999). The loops are in runtime/native/block_patches.c.
"""

from dataclasses import dataclass

import numpy as np

from hypercircle.fem.cholesky import factorise
from hypercircle.linalg.block_matrix import BlockMatrix
from hypercircle.linalg.overlap import Overlap, overlap_of
from hypercircle.runtime import native

# Added to the unit diagonal, so that a factor's least singular value is well above the error of rounding it.
SHIFT = 1e-5
# So many entries of the patches' matrices fit the processor's cache.
ENTRIES_AT_ONCE = 60_000


@dataclass(frozen=True)
class PatchSmoother:
    """Each rank sweeps over its own patches, which reach into its ghost cells."""

    overlap: Overlap
    starts: np.ndarray  # [patch]: of its rows
    rows: np.ndarray
    offsets: np.ndarray  # [patch]: of its factor
    factors: np.ndarray  # in 16 bits, which is enough to steer an iteration
    shares: np.ndarray  # [row of the interface, 1]: one over the number of ranks that relax it

    @classmethod
    def on(cls, matrix: BlockMatrix, patches: np.ndarray, groups: np.ndarray) -> "PatchSmoother":
        """The patch `patches[k]` holds the dofmap's group `groups[k]`. Collective.

        The `matrix` must be scaled, so that its diagonal entries are about one, and below four.
        """
        ordering = matrix.ordering
        overlap = overlap_of(matrix, groups)
        starts, rows = _in_sweeping_order(patches, overlap.places[groups], overlap.count)
        offsets, factors = _factorised(overlap, starts, rows)
        is_relaxed = np.bincount(rows, minlength=ordering.count)[: ordering.interface, None] > 0
        ranks = ordering.share(is_relaxed.astype(float), accumulate=True)
        return cls(overlap, starts, rows, offsets, factors, 1 / np.maximum(ranks, 1))

    def sweep(self, rhs: np.ndarray) -> np.ndarray:
        """From zero. Each rank keeps the result on its own cells, and on the interface the ranks take the mean.

        That is the restricted form of Cai and Sarkis (1999), which is near one sweep over all patches. Collective.
        """
        ordering = self.overlap.matrix.ordering
        x = self._own_sweep(rhs, and_back=False)[: ordering.count]
        x[: ordering.interface] *= self.shares
        return ordering.share(x, accumulate=True)

    def symmetric_sweep(self, rhs: np.ndarray) -> np.ndarray:
        """From zero, there and back. The ranks' whole results add up, so the map is definite. Collective."""
        return self.overlap.summed(self._own_sweep(rhs, and_back=True))

    def _own_sweep(self, rhs: np.ndarray, and_back: bool) -> np.ndarray:
        extended = self.overlap.extended(rhs)
        x = np.zeros_like(extended)
        widest = int(np.diff(self.starts).max(initial=0))
        patches = len(self.offsets), self.starts, self.rows, self.offsets, self.factors, widest
        native.call("sweep_patches", *self.overlap.for_kernels, *patches, int(and_back), extended, x)
        return x


def _in_sweeping_order(patches: np.ndarray, rows: np.ndarray, row_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The patches' starts, and their distinct rows in rising order. Patches follow their last rows through memory."""
    last_rows = np.zeros(patches.max(initial=-1) + 1, dtype=np.int64)
    np.maximum.at(last_rows, patches, rows)
    turns = np.argsort(np.argsort(last_rows, kind="stable"))
    keys = np.sort(turns[patches] * row_count + rows)
    turns, rows = np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(row_count, 1))
    starts = np.flatnonzero(np.diff(turns, prepend=-1))
    return np.append(starts, len(rows)), rows.astype(np.int32)


def _factorised(overlap: Overlap, starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each patch's factor, and all their entries. Patches of one width are factorised together."""
    widths = np.diff(starts)
    lengths = _triangle(widths * overlap.matrix.size)
    offsets = np.empty(len(widths), dtype=np.int64)
    factors = np.zeros(lengths.sum() + native.library().lib.PATCH_OVERREAD, dtype=np.int16)
    places = np.full(overlap.count, -1, dtype=np.int32)
    lanes = native.library().lib.MATRIX_LANES
    end = 0
    for width in np.unique(widths).tolist():
        alike = np.flatnonzero(widths == width)
        length = lengths[alike[0]]
        diagonal = _triangle(np.arange(width * overlap.matrix.size) + 1) - 1
        at_once = lanes * max(ENTRIES_AT_ONCE // (lanes * length), 1)
        for run in np.split(alike, range(at_once, len(alike), at_once)):
            triangles = np.empty((len(run), length))
            of_run = rows[starts[run, None] + np.arange(width)]
            native.call("patch_matrices", *overlap.for_kernels, len(run), width, of_run, places, triangles)
            triangles[:, diagonal] += SHIFT
            offsets[run] = end + length * np.arange(len(run))
            exact = factorise(triangles)
            native.call("round_factors", exact.count, exact.size, exact.interleaved, factors[end:])
            end += triangles.size
    return offsets, factors


def _triangle(sizes: np.ndarray) -> np.ndarray:
    return sizes * (sizes + 1) // 2
