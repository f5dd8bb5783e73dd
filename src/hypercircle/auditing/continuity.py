"""Makes one continuous field of a result that lists some points several times. One rank holds it all."""

from pathlib import Path

import numpy as np

from hypercircle.auditing.given import Rounding
from hypercircle.mesh.readers.contents import Block, Contents
from hypercircle.mesh.readers.joining import clusters, merge
from hypercircle.mesh.readers.outer_sides import matches, outer_sides
from hypercircle.runtime.errors import InputError, position

LAST_DIGITS = 4  # by so many units of the last digit two copies of a number may differ
ROUND_OFF = 1e-10  # of the largest number: copies may have been computed apart

STALE_PIECES = (
    "Its pieces disagree where they meet. Update the ghost values before you write it (in DOLFINx, with "
    "u.x.scatter_forward()). A mesh with a crack must be written in one piece."
)
DISCONTINUOUS = "An audit needs a continuous field. Interpolate it into a continuous Lagrange space, and save that."
NOT_BONDED = "Its parts touch there and are not bonded, which a case cannot state. Tie them, or audit each by itself."


def require_continuous(
    path: Path, points: np.ndarray, values: np.ndarray, rounding: Rounding, copies: np.ndarray, cause: str
) -> None:
    """Refuse a field that differs between the two points of a row of `copies`."""
    jumps = np.abs(values[copies[:, 0]] - values[copies[:, 1]]).max(axis=1)
    if (jumps > _slack(values, rounding)).any():
        place = position(points[copies[np.nanargmax(jumps), 0]])
        raise InputError(f"The solution in {path} has two values at {place}, {np.nanmax(jumps):.3g} apart. {cause}")


def join_touching_parts(contents: Contents, rounding: Rounding) -> np.ndarray:
    """Merge the matching nodes of parts that touch, as tied ones do. Returns them, as rows of two."""
    part_count, part_of = _parts(contents.cells, len(contents.points))
    if part_count == 1:
        return np.empty((0, 2), dtype=np.int64)
    sides = outer_sides(contents)
    tolerances = np.full(len(sides), _slack(contents.points, rounding))
    links = matches(sides, sides, tolerances).links
    # A part that touches itself has a crack, which stays.
    links = links[part_of[links[:, 0]] != part_of[links[:, 1]]]
    if len(links):
        merge(contents, links)
        contents.warnings.append("has parts that touch with matching nodes and equal values. They are joined.")
    return links


def _slack(numbers: np.ndarray, rounding: Rounding) -> float:
    """How far two copies of one of these numbers may be apart."""
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0)
    return max(LAST_DIGITS * float(rounding.spacings(largest)), ROUND_OFF * float(largest))


def _parts(cells: list[Block], point_count: int) -> tuple[int, np.ndarray]:
    """How many sets of cells hang together through nodes, and the set of each point."""
    firsts = np.concatenate([np.repeat(block.nodes[:, 0], block.nodes.shape[1]) for block in cells])
    others = np.concatenate([block.nodes.ravel() for block in cells])
    part_of = clusters(np.column_stack([firsts, others]), point_count)
    return len(np.unique(part_of[firsts])), part_of
