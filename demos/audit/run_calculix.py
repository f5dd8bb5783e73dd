"""Meshes plate.geo with Gmsh, and has CalculiX solve it. This needs nothing of Hypercircle.

python run_calculix.py C3D4|C3D10|C3D6|C3D15|C3D8|C3D20 FOLDER [--size 8] [--ccx PROGRAM]
"""

import argparse
import subprocess
from itertools import batched
from pathlib import Path

import gmsh

# The order of Gmsh's elements, its number for them, and where it keeps each of CalculiX's nodes.
ELEMENTS = {
    "C3D4": (1, 4, [*range(4)]),
    "C3D10": (2, 11, [*range(8), 9, 8]),
    "C3D6": (1, 6, [*range(6)]),
    "C3D15": (2, 18, [*range(7), 9, 7, 12, 14, 13, 8, 10, 11]),
    "C3D8": (1, 5, [*range(8)]),
    "C3D20": (2, 17, [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]),
}
TETRAHEDRA, BRICKS = ("C3D4", "C3D10"), ("C3D8", "C3D20")
ENTRIES_A_LINE = 16
MODEL = """*MATERIAL, NAME=STEEL
*ELASTIC
210e3, 0.3
*DENSITY
7.85e-9
*SOLID SECTION, ELSET=PART, MATERIAL=STEEL
*STEP
*STATIC
*BOUNDARY
WALL, 1, 3
*DLOAD
PART, GRAV, 9.81e6, 0, 0, -1
*NODE FILE
U
*END STEP
"""


def sweep_the_strip(has_bricks: bool) -> None:
    """The same part as plate.geo has, as its face swept in two layers."""
    occ = gmsh.model.occ
    face, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 100, 30))], [(2, occ.addDisk(35, 15, 0, 8, 8))])
    occ.extrude(face, 0, 0, 10, numElements=[2], recombine=True)
    occ.synchronize()
    if has_bricks:
        gmsh.model.mesh.setRecombine(*face[0])
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)  # which leaves no triangles
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)


def deck(element: str, size: float) -> str:
    order, code, columns = ELEMENTS[element]
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if element in TETRAHEDRA:
        gmsh.open(str(Path(__file__).with_name("plate.geo")))
    else:
        sweep_the_strip(element in BRICKS)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.ElementOrder", order)
    gmsh.model.mesh.generate(3)
    numbers, places, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(code)[1].reshape(-1, len(columns))[:, columns]
    gmsh.finalize()
    nodes = dict(zip(numbers.tolist(), places.reshape(-1, 3), strict=True))
    lines = ["*NODE", *(f"{number}, {x:.12g}, {y:.12g}, {z:.12g}" for number, (x, y, z) in nodes.items())]
    lines += [f"*ELEMENT, TYPE={element}, ELSET=PART"]
    for number, cell in enumerate(cells.tolist(), start=1):
        lines.append(",\n".join(", ".join(map(str, entries)) for entries in batched([number, *cell], ENTRIES_A_LINE)))
    lines += ["*NSET, NSET=WALL", *(f"{number}," for number, place in nodes.items() if place[0] < 1e-6)]
    return "\n".join([*lines, MODEL])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("element", choices=ELEMENTS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=float, default=8, help="of the elements, in millimetres")
    parser.add_argument("--ccx", default="ccx", help="CalculiX's solver")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (options.folder / f"{options.element}.inp").write_text(deck(options.element, options.size))
    subprocess.run([options.ccx, options.element], cwd=options.folder, check=True)
