"""Cuts simplices into pieces on which a datum is smooth, and a thin rest on which it may be *sharp*.

Sharp means that a jump, a kink or a steep place cannot be ruled out in the piece's box: see `expressions.smoothness`.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from hypercircle.expressions.datum import Datum
from hypercircle.expressions.smoothness import EVERY_KIND
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.geometry import bounding_boxes, halves, shrunk

# Pieces stay above this share of their distance from the origin, so that their points stay distinct.
FINEST = 1e-13
# These two limit a quadrature's work on one simplex: the most bisections, and the most sharp pieces that are cut again.
LEVELS = 40
MOST_PIECES = 64
# More than one, since a round of enclosures costs the same for few pieces as for hundreds.
BISECTIONS_A_ROUND = 2
# Prescribed values are cut for their projection, and again for their interpolant. So the latest pieces are kept.
RECENT_BYTES = 2**25


@dataclass
class Pieces:
    """Of some simplices, which they cover."""

    origins: np.ndarray  # the simplex of each piece
    weights: np.ndarray  # [piece, corner, corner of the simplex]: barycentric coordinates
    shares: np.ndarray  # of the reference simplex
    sharpness: np.ndarray  # the bits of the kinds that the datum may have on each
    offsets: np.ndarray | None  # of their own maps, if the simplices are curved

    @property
    def is_smooth(self) -> np.ndarray:
        return self.sharpness == 0

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if array is not None)

    def of(self, simplices: Simplices) -> Simplices:
        """The pieces as simplices in their own right, given the `simplices` that were cut."""
        outward = None if simplices.outward is None else simplices.outward[self.origins]
        return Simplices(self.weights @ simplices.corners[self.origins], self.offsets, simplices.degree, outward)

    def __getitem__(self, rows: np.ndarray) -> "Pieces":
        offsets = None if self.offsets is None else self.offsets[rows]
        return Pieces(self.origins[rows], self.weights[rows], self.shares[rows], self.sharpness[rows], offsets)


_recent: dict[tuple[object, ...], Pieces] = {}  # from the least recently used on


def needs_cutting(datum: Datum, simplices: Simplices) -> np.ndarray:
    """[simplex]: whether the `datum` may be sharp inside each of the `simplices`."""
    if datum.is_mild_polynomial:
        return np.zeros(len(simplices), dtype=bool)
    return datum.sharpness(*bounding_boxes(shrunk(simplices)), EVERY_KIND) > 0


def smooth_pieces(datum: Datum, simplices: Simplices) -> Pieces:
    """The pieces for a quadrature of the `datum` on the `simplices`. Calls share them, so leave them unchanged."""
    key = datum.fingerprint, _digest(simplices.corners), _digest(simplices.offsets)
    pieces = _recent.pop(key, None)
    if pieces is None:
        pieces = cut(datum, shrunk(simplices), LEVELS, MOST_PIECES, EVERY_KIND)
    _recent[key] = pieces
    while sum(kept.nbytes for kept in _recent.values()) > RECENT_BYTES:
        del _recent[next(iter(_recent))]
    return pieces


def cut(datum: Datum, simplices: Simplices, levels: int, most: int, kinds: int, finest: float = FINEST) -> Pieces:
    """Bisect the pieces on which a datum may be sharp, again and again.

    Args:
        datum: The function to follow.
        simplices: Those to cut.
        levels: The most bisections that lead to one piece.
        most: A simplex is cut no further once it has more sharp pieces than this.
        kinds: The bits of those kinds of sharpness that count.
        finest: A piece is cut no further once its box is below this share of its distance from the origin.
    """
    pieces = _uncut(simplices)
    finished = []
    for level in range(0, levels + 1, BISECTIONS_A_ROUND):
        lower, upper = bounding_boxes(pieces.of(simplices))
        pieces.sharpness = datum.sharpness(lower, upper, kinds)
        is_sharp = ~pieces.is_smooth
        is_among_few = (np.bincount(pieces.origins, is_sharp, len(simplices)) <= most)[pieces.origins]
        is_large = (upper - lower).max(axis=1) > finest * np.abs(upper).max(axis=1)
        goes_on = is_sharp & is_among_few & is_large & (level + BISECTIONS_A_ROUND <= levels)
        finished.append(pieces[~goes_on])
        if not goes_on.any():
            break
        pieces = pieces[goes_on]
        for _ in range(BISECTIONS_A_ROUND):
            pieces = _bisected(pieces, simplices, datum.axes)
    return _concatenated(finished)


def _uncut(simplices: Simplices) -> Pieces:
    count = len(simplices)
    weights = np.tile(np.eye(simplices.dim + 1), (count, 1, 1))
    return Pieces(np.arange(count), weights, np.ones(count), np.full(count, EVERY_KIND), simplices.offsets)


def _bisected(pieces: Pieces, simplices: Simplices, axes: np.ndarray) -> Pieces:
    """The halves, which inherit the sharpness until they are judged. A cut gains nothing along the other `axes`."""
    weights, offsets = halves(pieces.of(simplices), pieces.weights, axes)
    origins = np.tile(pieces.origins, 2)
    return Pieces(origins, weights, np.tile(pieces.shares / 2, 2), np.tile(pieces.sharpness, 2), offsets)


def _concatenated(parts: list[Pieces]) -> Pieces:
    offsets = [part.offsets for part in parts if part.offsets is not None]
    return Pieces(
        np.concatenate([part.origins for part in parts]),
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.shares for part in parts]),
        np.concatenate([part.sharpness for part in parts]),
        np.concatenate(offsets) if offsets else None,
    )


def _digest(array: np.ndarray | None) -> object:
    return None if array is None else (array.shape, hashlib.blake2b(array.tobytes()).digest())
