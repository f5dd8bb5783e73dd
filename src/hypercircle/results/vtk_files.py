"""VTK's XML files for grids in pieces. Importing VTK to write them would slow a small run by a quarter."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from hypercircle.mesh.simplex import CELL_TYPES
from hypercircle.mesh.simplices import lagrange
from hypercircle.results.storage import write_durably

# VTK's numbers of its Lagrange cells, by dimension. They have any degree.
LAGRANGE_TYPES = {1: 68, 2: 69, 3: 71}
# Its linear and quadratic cells, by dimension and count of nodes. The order is the same, and more readers know them.
FIXED_TYPES = {(1, 3): 21, (2, 3): 5, (2, 6): 22, (3, 4): 10, (3, 10): 24}


@dataclass(frozen=True)
class Piece:
    """Simplices of one kind. The arrays' names are ours, and go into the XML as they are."""

    dim: int
    points: np.ndarray  # [point, 3]
    cells: np.ndarray  # [cell, node]
    point_data: Mapping[str, np.ndarray]
    cell_data: Mapping[str, np.ndarray]


def vtk_nodes(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of a cell's nodes, in VTK's order."""
    nodes = lagrange(dim, degree).nodes
    places_in_vtk = cell_perm_vtk(dolfinx.mesh.to_type(CELL_TYPES[dim].name), len(nodes))
    return nodes[np.argsort(places_in_vtk)]


def write_piece(path: Path, piece: Piece) -> None:
    """Write a .vtu file, with its arrays appended as raw bytes."""
    count, nodes = piece.cells.shape
    cell_type = FIXED_TYPES.get((piece.dim, nodes), LAGRANGE_TYPES[piece.dim])
    topology = {
        "connectivity": piece.cells.astype(np.int32).ravel(),
        "offsets": np.arange(1, count + 1, dtype=np.int32) * nodes,
        "types": np.full(count, cell_type, dtype=np.uint8),
    }
    lines = [_opening("UnstructuredGrid"), "<UnstructuredGrid>"]
    lines.append(f'<Piece NumberOfPoints="{len(piece.points)}" NumberOfCells="{count}">')
    blocks: list[Any] = []
    offset = 0
    for tag, arrays in (*_sections(piece), ("Cells", topology)):
        lines.append(f"<{tag}>")
        for name, values in arrays.items():
            lines.append(f'<DataArray {_attributes(name, values)} format="appended" offset="{offset}"/>')
            blocks += [values.nbytes.to_bytes(8, sys.byteorder), np.ascontiguousarray(values).data]
            offset += 8 + values.nbytes
        lines.append(f"</{tag}>")
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    write_durably(path, ["\n".join(lines).encode(), *blocks, b"\n</AppendedData>\n</VTKFile>\n"])


def write_index(path: Path, sample: Piece, sources: Sequence[str]) -> None:
    """Write the .pvtu file that joins pieces with the same arrays as `sample`, which may have no cells."""
    lines = [_opening("PUnstructuredGrid"), '<PUnstructuredGrid GhostLevel="0">']
    for tag, arrays in _sections(sample):
        lines += [f"<P{tag}>", *(f"<PDataArray {_attributes(*entry)}/>" for entry in arrays.items()), f"</P{tag}>"]
    lines += [*(f'<Piece Source="{source}"/>' for source in sources), "</PUnstructuredGrid>", "</VTKFile>\n"]
    write_durably(path, ["\n".join(lines).encode()])


def _sections(piece: Piece) -> Iterator[tuple[str, Mapping[str, np.ndarray]]]:
    yield from (("PointData", piece.point_data), ("CellData", piece.cell_data), ("Points", {"points": piece.points}))


def _opening(kind: str) -> str:
    return f'<VTKFile type="{kind}" version="1.0" byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">'


def _attributes(name: str, values: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    components = int(np.prod(values.shape[1:]))
    return f'type="{kind}{8 * values.itemsize}" Name="{name}" NumberOfComponents="{components}"'
