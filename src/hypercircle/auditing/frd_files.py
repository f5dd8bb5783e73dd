"""Reads CalculiX's results, .frd as text: the mesh and one block of a nodal field. No call is collective.

The columns are those of the manual of CalculiX GraphiX, section "Result Format", and of `frdheader.c` in CalculiX.
"""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from hypercircle.auditing.request import BUCKLING, STATIC, TRANSIENT, VIBRATION, Request, Step
from hypercircle.mesh.readers.contents import Block, Contents
from hypercircle.mesh.readers.decks import text_of
from hypercircle.mesh.readers.elements import element_type
from hypercircle.runtime.errors import InputError

# The names of the displacement and the temperature, which no other field is taken for.
SOLUTIONS = ("DISP", "NDTEMP")
# By type: the shape, the nodes, and the order of the middle ones where it is not that of VTK and Abaqus.
TYPES = {
    1: ("hexahedron", 8, None),
    2: ("prism", 6, None),
    3: ("tetrahedron", 4, None),
    4: ("hexahedron", 20, "01 12 23 30 04 15 26 37 45 56 67 74"),
    5: ("prism", 15, "01 12 20 03 14 25 34 45 53"),
    6: ("tetrahedron", 10, None),
    7: ("triangle", 3, None),
    8: ("triangle", 6, None),
    9: ("quadrilateral", 4, None),
    10: ("quadrilateral", 8, None),
}
# The keys with which the headers start.
NODES = "2C"
ELEMENTS = "3C"
FIELD = "100C"
STEP = "1PSTEP"
HEADER = re.compile(rf"^ +({STEP}|{NODES}|{ELEMENTS}|{FIELD})(.*)\n", re.MULTILINE)
END = "\n -3"
# A header ends with the block's form, 0 or 1 for text. That gives the width of a node's or an element's number.
SHORT_WIDTH = 5
LONG_WIDTH = 10
# After its number, an element's first line has its type, its group and its material, each so wide.
CODE_WIDTH = 5
# After "100C": the time, the type of the analysis, and a count of the increments.
TIME = slice(6, 18)
ANALYSIS = slice(50, 52)
COUNT = slice(52, 57)
ANALYSES = {0: STATIC, 1: TRANSIENT, 2: VIBRATION, 4: BUCKLING}
# Numbers touch each other. Some builds write three digits in an exponent, and then a number may take a column more.
NUMBER = re.compile(r"[-+]?(?:\d*\.\d+(?:[Ee][-+]\d\d\d??(?=\d\.|\D|$))?|(?i:NAN|INF))")


@dataclass(frozen=True)
class _Records:
    """The lines of a block."""

    body: str
    width: int  # of the number of a node or an element

    def nodal(self, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' numbers and the values on the first line of each, of all nodes or of the `most` first."""
        lines = [line[1] for line in islice(re.finditer(r"\n -1(.*)", self.body), most)]
        numbers = np.array([line[: self.width] for line in lines], dtype=np.int64)
        values = np.array([NUMBER.findall(line, self.width) for line in lines] or np.empty((0, 1)), dtype=np.float64)
        return numbers, values

    @property
    def components(self) -> int:
        _, values = self.nodal(most=1)
        return values.shape[1]


@dataclass(frozen=True)
class _Increment:
    """One block of a field."""

    step: Step
    records: _Records


def read_frd(path: Path, request: Request) -> tuple[Contents, str, Step, np.ndarray]:
    """The mesh, with the materials' numbers as regions; the field's name; its step; and its values.

    Those are [point, component], and NaN where it has none.
    """
    try:
        return _read(path, text_of(path), request)
    except InputError:
        raise
    except (ValueError, IndexError, KeyError):
        raise InputError(f"{path} is cut short or damaged. Run CalculiX again, and wait for it to finish.") from None


def _read(path: Path, text: str, request: Request) -> tuple[Contents, str, Step, np.ndarray]:
    mesh, fields = _blocks(path, text)
    numbers, points = mesh[NODES].nodal()
    cells = [Block(each.kind, _indices(numbers, each.nodes), each.groups) for each in _elements(path, mesh[ELEMENTS])]
    contents = Contents(
        points=points.reshape(len(numbers), 3),
        cells=[Block(each.kind, each.nodes) for each in cells],
        tagged=cells,
    )
    widths = {name: blocks[-1].records.components for name, blocks in fields.items()}
    name = request.chosen_field(path, widths, contents.dim, SOLUTIONS)
    last_increments = {each.step.number: each for each in fields[name]}
    step = request.chosen_step(path, name, [each.step for each in last_increments.values()])
    listed, given = last_increments[step.number].records.nodal()
    values = np.full((len(points), widths[name]), np.nan)
    values[_indices(numbers, listed)] = given
    return contents, name, step, values


def _indices(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where the `wanted` nodes stand among the `numbers` of all."""
    order = np.argsort(numbers)
    found = order[np.searchsorted(numbers, wanted, sorter=order)]
    if (numbers[found] != wanted).any():
        raise KeyError
    return found


def _blocks(path: Path, text: str) -> tuple[dict[str, _Records], dict[str, list[_Increment]]]:
    """Those of the nodes and of the elements, and those of each field with their steps."""
    mesh: dict[str, _Records] = {}
    fields: dict[str, list[_Increment]] = {}
    step_number = None
    for header in HEADER.finditer(text):
        key, line = header.groups()
        if key == STEP:  # a count of the blocks, the increment and the step
            step_number = int(line.split()[-1])
            continue
        form = int(line.split()[-1])
        if form > 1:
            raise InputError(f"{path} is binary. Ask CalculiX for *NODE FILE in place of *NODE OUTPUT.")
        start = header.end() - 1
        records = _Records(body=text[start : text.index(END, start)], width=LONG_WIDTH if form else SHORT_WIDTH)
        if key == FIELD:
            step = Step(
                number=step_number or int(line[COUNT]),
                kind=ANALYSES.get(int(line[ANALYSIS])),
                time=float(line[TIME]),
            )
            name = records.body.split()[1]
            fields.setdefault(name, []).append(_Increment(step, records))
        else:
            mesh[key] = records
    return mesh, fields


def _elements(path: Path, records: _Records) -> list[Block]:
    """With the nodes' numbers. An element has a line of its number, type, group and material, and lines of nodes."""
    width = records.width
    heads, lines = zip(*re.findall(r"\n -1(.*)((?:\n -2.*)+)", records.body), strict=True)
    nodes = [re.sub(r"\s*\n -2", "", each) for each in lines]
    layout = np.dtype([("number", f"S{width}"), ("codes", f"S{CODE_WIDTH}", (3,))])
    types, _, materials = np.array(heads, dtype=f"S{layout.itemsize}").view(layout)["codes"].astype(np.int64).T
    blocks = []
    for code in np.unique(types).tolist():
        if code not in TYPES:
            raise InputError(
                f"{path} has beams, or other elements without an area or a volume. An audit takes solid elements, or "
                "plane ones that were written with *NODE FILE, OUTPUT=2D."
            )
        shape, count, middles = TYPES[code]
        rows = np.array(nodes, dtype=f"S{width * count}")[types == code].view(f"S{width}").reshape(-1, count)
        blocks.append(Block(element_type(shape, count, middles), rows.astype(np.int64), materials[types == code]))
    return blocks
