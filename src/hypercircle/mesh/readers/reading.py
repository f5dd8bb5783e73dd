"""Reads a mesh from a user's file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from hypercircle.mesh.domain import Domain
from hypercircle.mesh.listing import CellShapes, Listing, to_domain
from hypercircle.mesh.readers.abaqus_files import read_abaqus
from hypercircle.mesh.readers.contents import simplices
from hypercircle.mesh.readers.decks import Unreadable
from hypercircle.mesh.readers.gmsh_files import read_gmsh
from hypercircle.mesh.readers.med_files import read_med
from hypercircle.mesh.readers.nastran_files import read_nastran
from hypercircle.mesh.readers.tidying import put_blunt_corners_first, undo_rounding
from hypercircle.mesh.readers.universal_files import read_universal
from hypercircle.mesh.readers.vtk_files import read_vtk
from hypercircle.mesh.readers.xdmf_files import read_xdmf
from hypercircle.runtime.errors import HypercircleWarning, InputError, is_number, suggest
from hypercircle.runtime.parallel import on_root, together

CAD_PARTS = (".step", ".stp", ".brep", ".iges", ".igs")
GEOMETRIES = (".geo", *CAD_PARTS)
# The readers that need no Gmsh.
READERS = {".inp": read_abaqus, ".med": read_med, ".unv": read_universal, ".bdf": read_nastran, ".nas": read_nastran}
READERS |= {".vtu": read_vtk, ".pvtu": read_vtk}
SUFFIXES = (".msh", ".xdmf", *READERS, *GEOMETRIES)

_faces: WeakKeyDictionary[Domain, list[dict[str, Any]]] = WeakKeyDictionary()


def read_mesh(
    path: str | os.PathLike[str],
    size: float | None = None,
    regions: str | int | Sequence[str | int] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    curved: bool = True,
    join_tolerance: float | None = None,
) -> Domain:
    """Read a mesh, or mesh a .geo script or a CAD part with cells no larger than `size`. Collective.

    >>> domain = read_mesh("channel.msh", regions=["fluid"])

    `regions` keeps only the cells of those groups. The cells follow the geometry, or the file's cells of higher
    order, unless `curved` is false. Solids that miss each other by less than `join_tolerance` are joined.
    A .geo file is a script, which Gmsh runs.
    """
    path = Path(path)
    listing, faces = read_listing(comm, path, size, curved, join_tolerance)
    domain = to_domain(comm, listing, regions, str(path))
    _faces[domain] = faces if path.suffix.lower() in CAD_PARTS else []
    if curved:
        source = path.absolute()

        def as_in_format(number: int) -> Domain:
            """Format 1 had straight cells, and format 2 no finer ones at sharp turns."""
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HypercircleWarning)
                earlier = read_listing(comm, source, size, number > 1, join_tolerance, follow_turns=False)[0]
                return to_domain(comm, earlier, regions, str(source))

        domain.as_in_format = as_in_format
    return domain


def faces_of(domain: Domain) -> list[dict[str, Any]]:
    """The number, kind, centre, size and radius of each face of the CAD part that `read_mesh` made the domain of."""
    return _faces.get(domain, [])


def read_listing(
    comm: MPI.Intracomm,
    path: Path,
    size: float | None = None,
    curved: bool = True,
    join_tolerance: float | None = None,
    follow_turns: bool = True,
) -> tuple[Listing, list[dict[str, Any]]]:
    """The file's simplices, and the faces of a geometry. Collective."""
    on_root(comm, lambda: _check_file(path))
    options = _options(path, size, curved, join_tolerance) | {"follow_turns": follow_turns}
    if path.suffix.lower() == ".xdmf":
        fields, remarks, faces = read_xdmf(comm, path, curved), [], []
    else:
        with together(comm):
            own = _read_whole(path, options) if comm.rank == 0 else None
        shared = comm.bcast(own and (_emptied(own[0]), *own[1:]), root=0)
        fields, remarks, faces = own or shared
    for remark in remarks:
        warnings.warn(f"{path} {remark}", HypercircleWarning, stacklevel=3)
    shapes = fields.pop("shapes")
    return Listing(**fields, shapes=shapes and CellShapes(**shapes)), faces


def _read_whole(path: Path, options: dict[str, Any]) -> tuple[dict[str, Any], list[str], list[dict[str, Any]]]:
    reader = READERS.get(path.suffix.lower())
    try:
        contents = reader(path) if reader else read_gmsh(path, options)
    except Unreadable as refusal:
        raise InputError(f"{path} {refusal}") from None
    if contents.shapes is None:
        if options["curved"]:
            undo_rounding(contents)
        put_blunt_corners_first(contents)
    return simplices(contents, contents.points.__getitem__, options["curved"]), contents.warnings, contents.faces


def _emptied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _emptied(entry) for key, entry in value.items()}
    return value[:0] if isinstance(value, np.ndarray) else value


def _options(path: Path, size: Any, curved: Any, join_tolerance: Any) -> dict[str, Any]:
    for name, value in (("size", size), ("join_tolerance", join_tolerance)):
        if value is not None and path.suffix.lower() not in GEOMETRIES:
            raise InputError(f"{path} is already a mesh. Leave out the {name}, which is for .geo and CAD files.")
    if size is not None and not (is_number(size) and size > 0):
        raise InputError(f"The size of the cells must be a positive number, not {size!r}.")
    if join_tolerance is not None and not (is_number(join_tolerance) and join_tolerance >= 0):
        raise InputError(f"join_tolerance must be a length that is not negative, not {join_tolerance!r}.")
    if not isinstance(curved, bool | np.bool_):
        raise InputError(f"curved must be true or false, not {curved!r}.")
    tolerance = None if join_tolerance is None else float(join_tolerance)
    return {"size": float(size or 0), "curved": bool(curved), "join_tolerance": tolerance}


def _check_file(path: Path) -> None:
    try:
        if not path.exists():
            beside = os.listdir(path.parent) if path.parent.is_dir() else []
            hint = suggest(path.name, [name for name in beside if name.lower().endswith(SUFFIXES)])
            raise InputError(f"The mesh file {path} does not exist.{hint or ' Check its name and its folder.'}")
        if not path.is_file() or path.suffix.lower() not in SUFFIXES:
            raise InputError(
                f"{path} is not a {', '.join(SUFFIXES[:-1])} or {SUFFIXES[-1]} file. Save the mesh as one of them."
            )
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"The mesh file {path} cannot be read: {error.strerror}.") from None
