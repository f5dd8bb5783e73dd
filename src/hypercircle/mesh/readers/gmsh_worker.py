"""The program that talks to Gmsh: gmsh_worker.py SOURCE ANSWER OPTIONS

It pickles a file's `Contents`, or the rest of a sentence that starts with the file's name. It does without
DOLFINx, so that it starts quickly and stays clear of MPI. The options are in JSON.
"""

import json
import pickle
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from hypercircle.mesh.readers.contents import Block, Contents
from hypercircle.mesh.readers.elements import ElementType
from hypercircle.mesh.readers.gmsh_geometry import MeshedGeometry, mesh_geometry
from hypercircle.mesh.readers.gmsh_messages import LESS_MEMORY, OUT_OF_MEMORY, Refusal, tells_of_memory
from hypercircle.runtime.decoding import decode


def read(source: Path, options: dict[str, Any]) -> Contents:
    is_mesh = source.suffix == ".msh"
    meshed = MeshedGeometry()
    if is_mesh:
        gmsh.merge(str(source))
    else:
        meshed = mesh_geometry(source, options)
    dim = next((dim for dim in (3, 2) if len(gmsh.model.mesh.getElementTypes(dim))), 0)
    if not dim:
        remedy = "Define a surface or a volume."
        if is_mesh:
            remedy = "Mesh in 2D or 3D, and add a Physical Surface or Volume: Gmsh saves only what is in a group."
        raise Refusal(f"has no triangles or tetrahedra. {remedy}")

    remarks = [*meshed.warnings, *check_partitions(dim, source), *(check_periodicity(source) if is_mesh else [])]
    node_numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(node_numbers)
    node_numbers = node_numbers[order].astype(np.int64)
    (regions, region_names), (boundaries, boundary_names) = (tags(k, source, is_mesh) for k in (dim, dim - 1))
    # Like Gmsh when it saves, leave out the bodies that a script puts in no group.
    everything = is_mesh or gmsh.option.getNumber("Mesh.SaveAll")
    cells = [block for entity in entities(dim) if everything for _, block in elements(dim, entity)]
    cells = cells or [Block(block.kind, block.nodes) for block in regions]
    if not cells:
        raise Refusal("has no cells. Check its groups.")
    for block in (*cells, *regions, *boundaries):
        block.nodes = np.searchsorted(node_numbers, block.nodes)
    shapes = meshed.shapes and meshed.shapes | {"corners": np.searchsorted(node_numbers, meshed.shapes["corners"])}
    points = coordinates.reshape(-1, 3)[order] * meshed.scale
    return Contents(points, cells, regions + boundaries, region_names, boundary_names, shapes, remarks, meshed.faces)


def entities(dim: int) -> list[int]:
    """Without those that partitioning adds: the layers of ghost cells, and the cuts between the partitions."""
    return [
        entity
        for _, entity in gmsh.model.getEntities(dim)
        if not gmsh.model.getType(dim, entity).startswith("Ghost") and gmsh.model.getParent(dim, entity)[0] <= dim
    ]


def check_partitions(dim: int, source: Path) -> list[str]:
    """Refuse one file of a mesh that was saved as a file for each partition."""
    count = gmsh.model.getNumberOfPartitions()
    filled: dict[bool, set[int]] = {False: set(), True: set()}
    for entity in entities(dim) if count else []:
        filled[len(gmsh.model.mesh.getElementTypes(dim, entity)) > 0].update(gmsh.model.getPartitions(dim, entity))
    if len(filled[True]) != 1 and filled[False] <= filled[True]:
        return []
    remedy = "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
    # Version 2 does not say how many partitions there are.
    if count == 1 and not source.resolve().stem.endswith("_1"):
        return [f"has one partition, and may be a part of a larger mesh. If so: {remedy}"]
    raise Refusal(f"is one part of a partitioned mesh. {remedy}")


def check_periodicity(source: Path) -> list[str]:
    """The file is asked, because Gmsh drops the section from version 2."""
    if not re.search(rb"\n\$Periodic\s+[^\s0\x00]", source.read_bytes()):
        return []
    return ["is a periodic mesh, but the solution is not made periodic. The paired sides are ordinary boundaries."]


@cache
def type_of(code: int) -> ElementType:
    name, dim, _, count, places, _ = gmsh.model.mesh.getElementProperties(code)
    shape, places = name.split()[0].lower(), np.reshape(places, (count, dim))
    # Gmsh's reference cells start at -1 along the axes that are not those of a simplex.
    axes = {"line": [0], "quadrilateral": [0, 1], "hexahedron": [0, 1, 2], "prism": [2], "pyramid": [0, 1]}
    width = 1 - places[:, 2:] if shape == "pyramid" else 1
    places[:, axes.get(shape, [])] = (places[:, axes.get(shape, [])] + width) / 2
    return ElementType(shape, tuple(map(tuple, places.round(14).tolist())))


def elements(dim: int, entity: int) -> list[tuple[np.ndarray, Block]]:
    """The numbers and the nodes of an entity's elements, by type."""
    return [
        (numbers.astype(np.int64), Block(type_of(code), nodes.astype(np.int64).reshape(len(numbers), -1)))
        for code, numbers, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True)
    ]


def tags(dim: int, source: Path, is_mesh: bool) -> tuple[list[Block], dict[int, str]]:
    """The elements that are in groups, and the groups' names. A geometry with no groups gets its tags."""
    names = {number: name_of(dim, number) for _, number in gmsh.model.getPhysicalGroups(dim)}
    blocks = []
    listed = None
    for entity in entities(dim):
        groups = gmsh.model.getPhysicalGroupsForEntity(dim, entity) if names or is_mesh else [entity]
        if is_mesh and len(groups) > 1 and listed is None:
            listed = groups_in_version_2(source)
        for numbers, block in elements(dim, entity) if len(groups) else []:
            if listed is not None and len(listed) and len(groups) > 1:
                own = listed[np.searchsorted(listed[:, 0], numbers), 1]
                blocks.append(Block(block.kind, block.nodes[own != 0], np.abs(own[own != 0])))
            else:
                blocks += [Block(block.kind, block.nodes, np.full(len(numbers), abs(number))) for number in groups]
    return blocks, names


def name_of(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # saved by an editor in the Western code page
        return decode(error.object)


def groups_in_version_2(source: Path) -> np.ndarray:
    """Sorted rows of an element's number and its group's; none for a later version.

    Version 2 gives each element its own group, but Gmsh puts a whole entity in the groups of all its elements.
    Converters such as meshio write a single entity.
    """
    data = source.read_bytes()
    header = re.search(rb"\$MeshFormat\s+2\S*\s+([01])", data)
    section = re.search(rb"\$Elements\s+(\d+)[ \r]*\n", data)
    if not header or not section:
        return np.empty((0, 2), dtype=np.int64)
    if header[1] == b"0":
        lines = data[section.end() : data.index(b"$EndElements")]
        rows = np.array(re.findall(rb"(?m)^ *(\d+) +\d+ +(\d+) +(-?\d+)", lines)).astype(np.int64)
        rows = np.column_stack([rows[:, 0], np.where(rows[:, 1] > 0, rows[:, 2], 0)])
    else:
        blocks, offset, left = [], section.end(), int(section[1])
        while left > 0:
            kind, count, tag_count = np.frombuffer(data, np.int32, 3, offset).tolist()
            width = 1 + tag_count + gmsh.model.mesh.getElementProperties(kind)[3]
            # Gmsh itself repeats the block's header before each element: take such a run at once.
            if count == 1:
                most = min(left, (len(data) - offset) // (4 * (width + 3)))
                run = np.frombuffer(data, np.int32, most * (width + 3), offset).reshape(most, -1)
                count = int(np.argmin(np.append((run[:, :3] == run[0, :3]).all(axis=1), False)))
                block, offset = run[:count, 3:], offset + run[:count].nbytes
            else:
                block = np.frombuffer(data, np.int32, count * width, offset + 12).reshape(count, width)
                offset += 12 + block.nbytes
            blocks.append(block[:, :2] * (1, tag_count > 0))
            left -= count
        rows = np.concatenate(blocks)
    return rows[np.argsort(rows[:, 0])]


def in_words(error: Exception) -> str:
    words = str(error).strip().rstrip(".")
    if isinstance(error, MemoryError) or tells_of_memory(words):
        return OUT_OF_MEMORY
    if not words:  # Gmsh's interface passes on what Gmsh has logged, and nothing of an exception such as bad_alloc
        return f"made Gmsh fail without a message, as it does when out of memory. {LESS_MEMORY}"
    return f"is not accepted by Gmsh: {words}. Open it in Gmsh to find the fault."


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    answer: Contents | str
    try:
        answer = read(Path(sys.argv[1]), json.loads(sys.argv[3]))
    except Refusal as refusal:
        answer = str(refusal)
    except Exception as error:
        answer = in_words(error)
    Path(sys.argv[2]).write_bytes(pickle.dumps(answer))
