"""From a script or a CAD file to a first mesh. It runs in the process of `gmsh_worker`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gmsh

from hypercircle.mesh.readers.gmsh_assemblies import Assembly, open_assembly
from hypercircle.mesh.readers.gmsh_contacts import SUSPECT_WIDTH, describe_misses, loose_faces, near_misses, slivers
from hypercircle.mesh.readers.gmsh_curving import curved_mesh
from hypercircle.mesh.readers.gmsh_faces import describe_faces
from hypercircle.mesh.readers.gmsh_master_maps import SIMPLEX_TYPES
from hypercircle.mesh.readers.gmsh_meshing import (
    MOST_CELLS,
    Sizes,
    cell_count,
    diagonal,
    generate_somehow,
    limit_size,
    refuse_uncountable_cells,
    suit_flat_faces,
    too_many_cells,
)
from hypercircle.mesh.readers.gmsh_messages import Refusal, first_few, progress
from hypercircle.mesh.readers.gmsh_projections import Entities, boundary_entities
from hypercircle.mesh.readers.gmsh_scripts import run_script

STRAIGHT_CELLS_ROUND_A_CIRCLE = 16


@dataclass
class MeshedGeometry:
    """What Gmsh's model does not say of the mesh that it now holds."""

    scale: float = 1.0  # from Gmsh's coordinates to the mesh's
    shapes: dict[str, Any] | None = None  # the fields of a `CellShapes`, scaled, with Gmsh's numbers of the corners
    warnings: list[str] = field(default_factory=list)  # each the rest of a sentence that starts with the file's name
    faces: list[dict[str, Any]] = field(default_factory=list)  # for `check`: number, kind, centre, size and radius


def mesh_geometry(source: Path, options: dict[str, Any]) -> MeshedGeometry:
    """Open and mesh a file.

    The options are `size` (zero for none), `curved`, `join_tolerance` (or None) and perhaps `mend_sizes`, which is
    false for the first mesh of a checkpoint of format 2.
    """
    progress("reading the geometry")
    meshed, assembly = MeshedGeometry(), None
    if source.suffix.lower() == ".geo":
        run_script(source)
    else:
        assembly = open_assembly(source, options["join_tolerance"])
    # Gmsh would apply a script's factor as it saves the mesh.
    meshed.scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not meshed.scale > 0:
        raise Refusal(f"sets Mesh.ScalingFactor to {meshed.scale:g}. Make it positive.")
    dim = gmsh.model.getDimension()
    if dim < 2:
        return meshed
    meshed.warnings = assembly.warnings if assembly else _script_warnings(dim, options["join_tolerance"])
    entities = boundary_entities(dim)
    _mesh(meshed, dim, entities, options, assembly)
    if assembly:
        assembly.keep_numbers()
    elif any(gmsh.model.mesh.getPeriodic(key[0], [key[1]])[0] != key[1] for key in entities):
        meshed.warnings.append(
            "has Periodic constraints. They shape the mesh, but the solution is not periodic: those faces are "
            "boundaries like any other. Give them conditions, such as rollers on planes of symmetry."
        )
    meshed.faces = describe_faces(dim, entities, meshed.scale)
    return meshed


def choose_sizes(dim: int, entities: Entities, options: dict[str, Any], is_script: bool) -> Sizes:
    sizes = Sizes()
    if not is_script:
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", STRAIGHT_CELLS_ROUND_A_CIRCLE)
    is_coarse = dim == 3 and options["curved"] and options.get("mend_sizes", True)
    if _gets_curved_cells(entities, options):
        sizes.suit_curved_cells(entities, is_script, is_coarse)
        if options.get("mend_sizes", True):
            sizes.mend_remote_curvatures(entities)
    elif gmsh.option.getNumber("Mesh.MeshSizeFromCurvature"):
        sizes.stop_at_tips(entities)
    if is_coarse and not _gets_curved_cells(entities, options):
        suit_flat_faces()
    if options["size"]:
        limit_size(dim, options["size"], gmsh.option.getNumber("Mesh.ScalingFactor"))
    return sizes


def _gets_curved_cells(entities: Entities, options: dict[str, Any]) -> bool:
    return options["curved"] and any(entity.is_curved for entity in entities.values())


def _mesh(
    meshed: MeshedGeometry, dim: int, entities: Entities, options: dict[str, Any], assembly: Assembly | None
) -> None:
    sizes = choose_sizes(dim, entities, options, is_script=not assembly)
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        refuse_uncountable_cells()
        generate_somehow(dim, entities, sizes)
    if (count := cell_count(dim)) > MOST_CELLS:
        raise too_many_cells(count)
    if not _gets_curved_cells(entities, options):
        return
    if {gmsh.model.mesh.getElementProperties(code)[5] for code in gmsh.model.mesh.getElementTypes(dim)} == {dim + 1}:
        gmsh.model.mesh.setOrder(1)
    if list(gmsh.model.mesh.getElementTypes(dim)) == [SIMPLEX_TYPES[dim]]:
        meshed.shapes = curved_mesh(dim, entities, sizes, options.get("mend_sizes", True)).shapes(meshed.scale)
    else:
        meshed.warnings.append(
            "has cells other than triangles and tetrahedra, which cannot follow its curves. Remove Recombine."
        )


def _script_warnings(dim: int, tolerance: float | None) -> list[str]:
    """A script's numbers and groups would not survive joining, so that is left to it."""
    warnings = loose_faces(dim)
    if misses := near_misses(max(SUSPECT_WIDTH * diagonal(), tolerance or 0)):
        warnings.append(describe_misses(misses, f"If they should touch, {_how_to_join(misses[-1].width)}"))
    if thin := slivers(SUSPECT_WIDTH * diagonal() / 10):
        warnings.append(
            f"has a sliver, on which the bound falls slowly: {first_few([words for _, words in thin])}. "
            f"If two bodies overlap there by mistake, {_how_to_join(thin[-1][0])}"
        )
    if tolerance is not None:
        warnings.append("is a script, which join_tolerance does not change. Set Geometry.ToleranceBoolean in it.")
    return warnings


def _how_to_join(width: float) -> str:
    return (
        f"put `Geometry.ToleranceBoolean = {2 * width:.2g}; Coherence;` before the Physical groups, "
        "in the place of any other Coherence. That renumbers the faces."
    )
