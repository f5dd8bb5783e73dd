"""Reads XDMF meshes with tags, as DOLFINx, meshio and `write_xdmf` write them. Each rank reads slices."""

import copy
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.readers.contents import Block, Contents
from hypercircle.mesh.readers.elements import ElementType, element_type
from hypercircle.mesh.readers.xdmf_writer import EXTRAS, SHAPE_ARRAYS, VERSION
from hypercircle.runtime.errors import InputError, require_module
from hypercircle.runtime.parallel import block_of, on_root, together

# The shape and the number of nodes, by XDMF's name and by its code in a mixed topology.
SHAPES = {"polyvertex": ("point", 1), "polyline": ("line", 2), "edge_3": ("line", 3), "edge_4": ("line", 4)}
SHAPES |= {
    f"{name}_{count}" if count > counts[0] else name: (shape, count)
    for shape, names, counts in (
        ("triangle", "triangle tri", (3, 6, 10)),
        ("quadrilateral", "quadrilateral quad", (4, 8, 9)),
        ("tetrahedron", "tetrahedron tet", (4, 10, 20)),
        ("pyramid", "pyramid", (5, 13)),
        ("prism", "wedge", (6, 15, 18)),
        ("hexahedron", "hexahedron hex", (8, 20, 27)),
    )
    for name in names.split()
    for count in counts
}
CODES = {1: "polyvertex", 2: "polyline", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron", 7: "pyramid"}
CODES |= {8: "wedge", 9: "hexahedron", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10"}
CODES |= {39: "pyramid_13", 40: "wedge_15", 41: "wedge_18", 48: "hex_20", 50: "hex_27"}
# The further nodes of DOLFINx's cubic cells, as in MIDDLES.
CUBIC = {("line", 4): "001 011", ("triangle", 10): "001 011 112 122 220 200 012"}
CUBIC["tetrahedron", 20] = "001 011 112 122 220 200 003 033 113 133 223 233 013 123 023 012"
SCAN_ROWS = 1 << 16


@dataclass(frozen=True)
class Array:
    """A DataItem: a dataset in an HDF5 file, or numbers that stand in the XML."""

    file: Path
    dataset: str
    inline: np.ndarray | None = None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        if self.inline is not None:
            yield self.inline
        else:
            require_module("h5py", "h5py", "Reading XDMF")
            import h5py

            with h5py.File(self.file, "r", locking=False) as file:
                yield file[self.dataset]

    def read(self, start: int, end: int) -> np.ndarray:
        """Entries of the flattened array."""
        with self.opened() as data:
            width = int(np.prod(data.shape[1:]))
            return data[start // width : -(-end // width)].ravel()[start % width :][: end - start]

    def describe(self) -> tuple[int, np.dtype]:
        with self.opened() as data:
            return int(data.size), data.dtype

    def row_count(self, width: int) -> int:
        """The number of rows of that width, which must be the array's own if it has one."""
        with self.opened() as data:
            if data.size % width or (len(data.shape) > 1 and data.shape[-1] not in (1, width)):
                raise ValueError(f"an array of the shape {data.shape} stands where rows of {width} are declared")
            return int(data.size) // width

    def rows(self, first: int, last: int, width: int) -> np.ndarray:
        return self.read(first * width, last * width).reshape(last - first, width)


@dataclass(frozen=True)
class Points:
    """A Geometry: one array of all coordinates, or one for each."""

    arrays: list[Array]
    width: int
    count: int

    def share(self, comm: MPI.Intracomm) -> np.ndarray:
        columns = [array.rows(*block_of(comm, self.count), self.width // len(self.arrays)) for array in self.arrays]
        return np.hstack(columns).astype(np.float64)


@dataclass(frozen=True)
class Run:
    """Consecutive elements of one shape. An element is `lead` entries of its type, then its nodes."""

    nodes: Array
    kind: ElementType
    count: int
    start: int = 0
    lead: int = 0
    first_element: int = 0
    tags: Array | None = None
    tag_name: str = ""
    base: int = 0  # the number of the first point

    @property
    def dim(self) -> int:
        return self.kind.dim

    def share(self, comm: MPI.Intracomm, tagged: bool) -> Block:
        """This rank's elements."""
        first, last = block_of(comm, self.count)
        width = self.lead + len(self.kind.nodes)
        rows = self.nodes.read(self.start + first * width, self.start + last * width).reshape(last - first, width)
        nodes = rows[:, self.lead :].astype(np.int64) - self.base
        if tagged and self.tags:
            return Block(self.kind, nodes, self.tags.read(self.first_element + first, self.first_element + last))
        return Block(self.kind, nodes)


class Survey(NamedTuple):
    """What the XML says of a mesh."""

    geometry: Points
    grids: list[list[Run]]  # the elements of each
    extras: dict[str, Any]  # what `write_xdmf` adds
    remarks: list[str]

    @property
    def dim(self) -> int:
        return max(run.dim for grid in self.grids for run in grid)


def read_xdmf(comm: MPI.Intracomm, path: Path, curved: bool) -> Contents:
    """This rank's share of the file's mesh, with the tags that it and NAME_facets.xdmf hold. Collective."""
    return read_surveyed(comm, path, on_root(comm, lambda: survey_of(path, parse_xml(path))), curved)


def read_surveyed(comm: MPI.Intracomm, path: Path, survey: Survey, curved: bool) -> Contents:
    """The same, of a file that has been surveyed. Collective."""
    geometry, grids, extras, remarks = survey
    dim = survey.dim
    cells = next(runs for grid in grids if (runs := [run for run in grid if run.dim == dim]))
    tagged = {k: [run for grid in grids for run in grid if run.dim == k and run.tags] for k in (dim, dim - 1)}
    for k, runs in tagged.items():
        if len(names := list(dict.fromkeys(run.tag_name for run in runs))) > 1:
            remarks.append(f"has several sets of tags of dimension {k}: {', '.join(names)}. Only the first is used.")
            tagged[k] = [run for run in runs if run.tag_name == names[0]]
    with together(comm), reading(path):
        blocks = [run.share(comm, tagged=False) for run in cells]
        tags = [run.share(comm, tagged=True) for runs in tagged.values() for run in runs]
        if any(np.any((block.nodes < 0) | (block.nodes >= geometry.count)) for block in (*blocks, *tags)):
            raise InputError(f"{path} has a cell or a facet with a node that it does not list. Save the mesh again.")
        contents = Contents(geometry.share(comm), blocks, tags, warnings=remarks)
        if extras:
            _add_extras(comm, path, extras, contents, curved)
    return contents


def _add_extras(comm: MPI.Intracomm, path: Path, extras: dict[str, Any], contents: Contents, curved: bool) -> None:
    """The names and the master maps that `write_xdmf` keeps."""
    contents.region_names, contents.boundary_names = (
        {int(number): str(name) for number, name in extras[key].items()} for key in ("regions", "boundaries")
    )
    contents.is_straightened = bool(extras["shapes"]) and not curved
    if curved and (shapes := extras["shapes"]):
        contents.shapes = {"degree": int(shapes["degree"])}
        for name in SHAPE_ARRAYS:
            with Array(path.parent / shapes["file"], f"shapes/{name}").opened() as data:
                contents.shapes[name] = data[slice(*block_of(comm, len(data)))]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, AttributeError, ElementTree.ParseError) as error:
        raise InputError(f"{path} cannot be read: {error}. Write it again, and keep its .h5 file beside it.") from None


def survey_of(path: Path, root: ElementTree.Element, near: int | None = None) -> Survey:
    """In a series of times, it is of the mesh of the grid with the index `near` among `all_grids`, or of the first."""
    with reading(path):
        note = root.find(f"domain/information[@name='{EXTRAS}']")
        extras = {} if note is None else json.loads(note.attrib["value"])
        if extras and extras["version"] != VERSION:
            raise InputError(
                f"{path} is a converted mesh of version {extras['version']}, and this Hypercircle reads version "
                f"{VERSION}. Upgrade it, or convert the mesh again."
            )
        geometry, grids = _survey_file(path, root, near)
        dim = max((run.dim for grid in grids for run in grid), default=0)
        if not 2 <= dim <= geometry.width:
            raise InputError(f"{path} has no triangles or tetrahedra. Name the file that holds the cells.")
        companion = path.with_name(f"{path.stem}_facets{path.suffix}")
        if companion.exists() and not extras:
            other, more = _survey_file(companion, parse_xml(companion))
            if other.count != geometry.count:
                raise InputError(f"{companion} has other points than {path}. Write both with the same points.")
            grids += [[run for run in grid if run.dim == dim - 1] for grid in more]
        remarks = []
        if near is None and root.find("domain/grid/geometry") is None and len(_meshes(root)) > 1:
            remarks.append("holds a mesh for each of several times. The first is used.")
        return Survey(geometry, grids, extras, remarks)


def parse_xml(path: Path) -> ElementTree.Element:
    """With the names of tags and attributes in lower case."""
    with reading(path):
        root = ElementTree.parse(path).getroot()
    for each in root.iter():
        each.tag, each.attrib = each.tag.lower(), {name.lower(): value for name, value in each.attrib.items()}
    return root


def _type_of(element: ElementTree.Element, default: str) -> str:
    """XDMF 2 says GeometryType, TopologyType or ItemType where XDMF 3 says Type."""
    return (element.get(element.tag.removeprefix("data") + "type") or element.get("type") or default).strip().lower()


def _refuse(path: Path, what: str) -> NoReturn:
    raise InputError(f"{path} has {what}, which cannot be read. Write it with DOLFINx or meshio, or save it as .vtu.")


def all_grids(root: ElementTree.Element) -> list[ElementTree.Element]:
    """In the file's order, with those inside collections."""
    return list(root.iter("grid"))


def _meshes(root: ElementTree.Element) -> list[ElementTree.Element]:
    return [grid for grid in all_grids(root) if None not in (grid.find("topology"), grid.find("geometry"))]


def mesh_grid(path: Path, root: ElementTree.Element, near: int | None = None) -> ElementTree.Element:
    """The grid that lists the points and the cells. One in a series that lists none refers to the first that does."""
    for grid in all_grids(root):
        if grid.get("collectiontype", "").lower() != "temporal" and grid.find(".//grid/geometry") is not None:
            _refuse(path, "a mesh in several pieces")
    meshes = _meshes(root)
    alone = [grid for grid in root.iterfind("domain/grid") if grid in meshes]
    if not meshes:
        raise InputError(f"{path} has no grid with a Topology and a Geometry. Write it with DOLFINx or meshio.")
    if len(alone) > 1:
        raise InputError(f"{path} holds {len(alone)} meshes. Write the one to solve on to a file of its own.")
    first = [*alone, *meshes][0]
    own = first if near is None else all_grids(root)[near]
    missing = [tag for tag in ("topology", "geometry") if own.find(tag) is None]
    if len(missing) == 1:  # as on a moving mesh, whose cells are listed once
        own = copy.copy(own)
        own.extend(first.findall(missing[0]))
    return first if len(missing) == 2 else own


def points_of(path: Path, grid: ElementTree.Element) -> Points:
    return _points(path, grid.findall("geometry")[0])


def _survey_file(path: Path, root: ElementTree.Element, near: int | None = None) -> tuple[Points, list[list[Run]]]:
    """The mesh's own grid comes first. A grid of tags may stand before it, and need not list all cells."""
    mesh, outermost = mesh_grid(path, root, near), root.findall("domain/grid")
    of_tags = [grid for grid in outermost if grid is not mesh and grid.find("topology") is not None]
    grids = [mesh, *of_tags] if mesh in outermost else [mesh]
    return points_of(path, mesh), [runs for grid in grids for runs in _tagged_runs(path, grid)]


def _points(path: Path, geometry: ElementTree.Element) -> Points:
    kind = _type_of(geometry, "xyz")
    if kind not in ("xy", "xyz", "x_y", "x_y_z"):
        _refuse(path, f"a Geometry of the type {kind.upper()}")
    if any(float(word) for word in geometry.get("origin", "").split()):
        _refuse(path, "a Geometry with an Origin")
    arrays = [array_of(path, geometry, index) for index in range(kind.count("_") + 1)]
    width = len(kind.replace("_", ""))
    counts = {array.row_count(width) if len(arrays) == 1 else array.describe()[0] for array in arrays}
    if len(counts) > 1:
        raise ValueError("its arrays of coordinates differ in length")
    return Points(arrays, width, counts.pop())


def _tagged_runs(path: Path, grid: ElementTree.Element) -> list[list[Run]]:
    """The grid's elements, once for each attribute that can be their tags."""
    runs = list(_runs(path, grid.findall("topology")[0]))
    on_cells = [each for each in grid.findall("attribute") if each.get("center", "").lower() == "cell"]
    arrays = {each.get("name", ""): array_of(path, each) for each in on_cells}
    count = sum(run.count for run in runs)
    tags = {name: array for name, array in arrays.items() if array.describe()[0] == count}
    # meshio carries Gmsh's entity numbers along with the groups.
    names = ["gmsh:physical"] if "gmsh:physical" in tags else [n for n in tags if tags[n].describe()[1].kind in "iu"]
    return [[replace(run, tags=tags[name], tag_name=name) for run in runs] for name in names] or [runs]


def _runs(path: Path, topology: ElementTree.Element) -> Iterator[Run]:
    nodes, name = array_of(path, topology), _type_of(topology, "")
    size, base = nodes.describe()[0], int(topology.get("baseoffset", 0))
    if "order" in topology.attrib or int(topology.get("offset", 0)):
        _refuse(path, "a Topology with an Order or an Offset")
    if name != "mixed":
        if name == "polygon":
            name = {"3": "triangle", "4": "quadrilateral"}.get(topology.get("nodesperelement", ""), name)
        kind = _element_type(path, name)
        if int(topology.get("nodesperelement", len(kind.nodes))) != len(kind.nodes):
            _refuse(path, f"{name} cells with {topology.get('nodesperelement')} nodes")
        yield Run(nodes, kind, nodes.row_count(len(kind.nodes)), base=base)
        return
    start = element = 0
    while start < size:
        code = int(nodes.read(start, start + 1)[0])
        kind = _element_type(path, CODES.get(code, f"type {code}"))
        lead = 2 if code in (1, 2) else 1
        width, end, same = lead + len(kind.nodes), start, SCAN_ROWS
        # The run's end is sought piece by piece, so that the whole array is never in memory.
        while same == SCAN_ROWS:
            entries = nodes.read(end, min(size, end + SCAN_ROWS * width))
            same = int(np.argmin(np.append(entries[::width] == code, False)))
            if lead == 2 and np.any(entries[1::width][:same] != len(kind.nodes)):
                _refuse(path, "chains of points or of lines")
            end += same * width
        yield Run(nodes, kind, (end - start) // width, start, lead, element, base=base)
        start, element = end, element + (end - start) // width


def _element_type(path: Path, name: str) -> ElementType:
    if name not in SHAPES:
        raise InputError(f"{path} has {name or 'untyped'} cells. Mesh it with linear or quadratic elements.")
    return element_type(*SHAPES[name], CUBIC.get(SHAPES[name]))


def array_of(path: Path, parent: ElementTree.Element, index: int = 0) -> Array:
    if "reference" in parent.attrib or "reference" in (item := parent.findall("dataitem")[index]).attrib:
        _refuse(path, "a Reference")
    if _type_of(item, "uniform") != "uniform":
        _refuse(path, f"a DataItem of the type {_type_of(item, '')}")
    text, storage = (item.text or "").strip(), item.get("format", "XML").upper()
    declared = [int(word) for word in item.get("dimensions", "").split()]
    if storage == "HDF":
        file, _, dataset = text.partition(":/") if ":/" in text else text.rpartition(":")
        array = Array(path.parent / file, dataset)
    elif storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
        values = values.reshape(declared) if declared and np.prod(declared) == values.size > 0 else values
        # DOLFINx does not say that its tags are integers.
        is_real = parent.tag == "geometry" or item.get("datatype", item.get("numbertype", "")).lower() == "float"
        array = Array(path, "", values if is_real or np.any(values % 1) else values.astype(np.int64))
    else:
        raise InputError(f"{path} keeps its arrays in the format {storage}. Write it with HDF5.")
    # meshio miscounts the entries of a mixed topology.
    if declared and _type_of(parent, "") != "mixed" and np.prod(declared) != array.describe()[0]:
        raise ValueError(f"an array does not have the {np.prod(declared)} entries that are declared")
    return array
