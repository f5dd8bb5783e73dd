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
from hypercircle.mesh.readers.contents import Contents, simplices
from hypercircle.mesh.readers.decks import Unreadable
from hypercircle.mesh.readers.gmsh_files import read_gmsh
from hypercircle.mesh.readers.joining import join
from hypercircle.mesh.readers.med_files import read_med
from hypercircle.mesh.readers.nastran_files import read_nastran
from hypercircle.mesh.readers.node_spacing import with_true_spacing
from hypercircle.mesh.readers.tidying import put_blunt_corners_first, undo_rounding
from hypercircle.mesh.readers.universal_files import read_universal
from hypercircle.mesh.readers.vtk_files import read_vtk
from hypercircle.mesh.readers.xdmf_files import read_xdmf
from hypercircle.runtime.errors import HypercircleWarning, InputError, is_number, suggest
from hypercircle.runtime.parallel import locator, on_root, together

CAD_PARTS = (".step", ".stp", ".brep", ".iges", ".igs")
GEOMETRIES = (".geo", *CAD_PARTS)
NASTRAN = (".bdf", ".nas", ".dat")
MED = (".med", ".rmed", ".mmed")
VTK = (".vtu", ".pvtu")
SUFFIXES = (".msh", ".xdmf", ".inp", *MED, ".unv", *NASTRAN, *VTK, *GEOMETRIES)

# The fields of a `Listing`, the warnings, and the faces of a geometry.
Listed = tuple[dict[str, Any], list[str], list[dict[str, Any]]]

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
    """Read a mesh, or mesh a .geo script or a CAD part. Collective.

    >>> domain = read_mesh("channel.msh", regions=["fluid"])

    Args:
        path: The file, whose suffix tells its format. A .geo file is a script, which Gmsh runs.
        size: The largest size of a cell, for a script or a CAD part.
        regions: Keeps only the cells of these groups.
        comm: The ranks that share the mesh.
        curved: Whether the cells follow the geometry, or the file's cells of higher order.
        join_tolerance: Solids that miss each other by less are joined, and so are a mesh's faces whose nodes do.
    """
    path = Path(path)
    listing, faces = read_listing(comm, path, size, curved, join_tolerance, regions)
    domain = to_domain(comm, listing, regions, str(path), can_join=path.suffix.lower() not in GEOMETRIES)
    _faces[domain] = faces if path.suffix.lower() in CAD_PARTS else []
    source = path.absolute()

    def as_in_format(number: int) -> Domain:
        """Format 1 had straight cells."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HypercircleWarning)
            was_curved = curved and number > 1
            earlier, _ = read_listing(comm, source, size, was_curved, join_tolerance, regions, as_released=True)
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
    regions: Any = None,
    as_released: bool = False,
) -> tuple[Listing, list[dict[str, Any]]]:
    """The file's simplices, and the faces of a geometry. Collective.

    Only the faces of the `regions` are joined. With `as_released`, it is the mesh from which checkpoints of format 2
    started: it has Gmsh's own sizes at sharp turns, in narrow gaps and far from the origin, and no groups of instances
    or of loaded faces.
    """
    on_root(comm, lambda: _check_file(path))
    options = _options(path, size, curved, join_tolerance) | {"mend_sizes": not as_released}
    if path.suffix.lower() == ".xdmf" and join_tolerance is None:
        contents = read_xdmf(comm, path, curved)
        _find_spacing(comm, contents, as_released)
        fields, remarks, faces = _listed(comm, contents, curved)
    else:
        with together(comm):
            own = _read_whole(path, options, regions, as_released) if comm.rank == 0 else None
        shared = comm.bcast(own and (_emptied(own[0]), *own[1:]), root=0)
        fields, remarks, faces = own or shared
    for remark in remarks:
        warnings.warn(f"{path} {remark}", HypercircleWarning, stacklevel=3)
    shapes = fields.pop("shapes")
    return Listing(**fields, shapes=shapes and CellShapes(**shapes)), faces


def _read_whole(path: Path, options: dict[str, Any], regions: Any, as_released: bool) -> Listed:
    try:
        contents = _contents(path, options, as_released)
        if path.suffix.lower() in (".xdmf", *VTK):
            _find_spacing(MPI.COMM_SELF, contents, as_released)
        if path.suffix.lower() not in GEOMETRIES:
            join(contents, options["join_tolerance"], regions)
    except Unreadable as refusal:
        raise InputError(f"{path} {refusal}") from None
    if contents.shapes is None:
        if options["curved"]:
            undo_rounding(contents)
        put_blunt_corners_first(contents)
    return _listed(MPI.COMM_SELF, contents, options["curved"])


def _contents(path: Path, options: dict[str, Any], as_released: bool) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".inp":
        return read_abaqus(path, as_released)
    if suffix in NASTRAN:
        return read_nastran(path, as_released)
    if suffix in MED:
        return read_med(path)
    if suffix == ".unv":
        return read_universal(path)
    if suffix in VTK:
        return read_vtk(path)
    if suffix == ".xdmf":
        return read_xdmf(MPI.COMM_SELF, path, options["curved"])
    return read_gmsh(path, options)


def _find_spacing(comm: MPI.Intracomm, contents: Contents, as_released: bool) -> None:
    locate = locator(comm, contents.points)
    contents.cells = [with_true_spacing(comm, block, locate, if_curved=as_released) for block in contents.cells]


def _listed(comm: MPI.Intracomm, contents: Contents, curved: bool) -> Listed:
    return simplices(contents, locator(comm, contents.points), curved), contents.warnings, contents.faces


def _emptied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _emptied(entry) for key, entry in value.items()}
    return value[:0] if isinstance(value, np.ndarray) else value


def _options(path: Path, size: Any, curved: Any, join_tolerance: Any) -> dict[str, Any]:
    if size is not None and path.suffix.lower() not in GEOMETRIES:
        raise InputError(f"{path} is already a mesh. Leave out the size, which is for .geo and CAD files.")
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
