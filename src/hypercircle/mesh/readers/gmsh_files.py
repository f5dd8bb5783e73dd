"""Reads Gmsh's meshes, and meshes geometries. No call is collective.

Gmsh works in a process of its own. A damaged file can crash it and a script can end it, neither of which may leave
the other ranks waiting, and the caller's own Gmsh session stays as it is.
"""

import tempfile
from pathlib import Path
from typing import Any

from hypercircle.mesh.readers.contents import Contents
from hypercircle.mesh.readers.gmsh_script_texts import check_inclusions
from hypercircle.mesh.readers.gmsh_supervision import ask_gmsh
from hypercircle.runtime.errors import InputError, require_module


def read_gmsh(path: Path, options: dict[str, Any]) -> Contents:
    """The `options` are those of `mesh_geometry`."""
    suffix = path.suffix.lower()
    require_module("gmsh", "python-gmsh", f"Reading {path}")
    _check_header(path)
    if suffix == ".geo":
        check_inclusions(path)
    with tempfile.TemporaryDirectory() as scratch:
        source = path.absolute()
        if suffix != ".geo":
            # Gmsh would run the script NAME.opt if it found one beside the file.
            source = Path(scratch, "input" + suffix)
            source.symlink_to(path.absolute())
        answer = ask_gmsh(source, options, Path(scratch))
    if isinstance(answer, str):
        raise InputError(f"{path} {answer.replace(str(source), str(path))}")
    return answer


def _check_header(path: Path) -> None:
    """Gmsh goes by a file's first bytes, and runs as a script whatever it does not recognise."""
    with path.open("rb") as file:
        head = file.read(256)
    suffix = path.suffix.lower()
    if suffix == ".msh" and not head.startswith((b"$MeshFormat", b"$Comments")):
        raise InputError(
            f"{path} is not a Gmsh mesh, which starts with $MeshFormat. "
            "Save it as version 4.1 or 2.2 and, from a text editor, as UTF-8 without a byte order mark."
        )
    if suffix in (".step", ".stp") and b"ISO-10303-21" not in head:
        raise InputError(f"{path} is not a STEP file, which starts with ISO-10303-21 in ASCII. Export it again.")
