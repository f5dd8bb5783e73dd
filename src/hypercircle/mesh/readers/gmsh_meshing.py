"""Has Gmsh mesh its model, at the right sizes. It runs in the process of `gmsh_worker`."""

from itertools import compress

import gmsh
import numpy as np

from hypercircle.mesh.readers.blending import find_rows, parts
from hypercircle.mesh.readers.gmsh_master_maps import node_places, simplices_of
from hypercircle.mesh.readers.gmsh_messages import MESHING, Refusal, place, progress
from hypercircle.mesh.readers.gmsh_projections import Entities, Entity, lengths

MOST_CELLS = 20_000_000
CURVED_CELLS_ROUND_A_CIRCLE = 8
CURVED_CELLS_ALONG_THE_DIAGONAL = 7  # Gmsh's own default is 10
FLAT_CELLS_ALONG_THE_DIAGONAL = 6
# In radii: a fillet's cells are so long, since longer ones fold, and it is at most so wide.
FILLET_CELL = 1.3
WIDEST_FILLET = 1.7
NO_LENGTH = 1e-9  # of the diagonal: the curve round a cone's tip has only round-off
ATTEMPTS = 5
MOST_FACETS_TO_RETRY = 200_000
TINY_ARC = {2: 0.2, 3: 0.05}  # of the cells' size, by dimension: in 3D, grading costs many cells
GRADING = 0.5  # how fast the cells may grow away from a place that needs small ones
REMOTE = 3  # a part's largest coordinate over its diagonal, beyond which Gmsh's own kernel knows no curvature
ENTITY_NAMES = {1: "curve", 2: "surface", 3: "volume"}
SIMPLICES_IN = {2: {"Triangles": 1, "Quadrangles": 2}, 3: {"Tetrahedra": 1, "Pyramids": 2, "Prisms": 3, "Hexahedra": 6}}


class MeshingFailure(Exception):
    """Gmsh's own words."""


def diagonal() -> float:
    return float(lengths(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)))


def cell_count(dim: int) -> int:
    """Of Gmsh's mesh, once it is split into simplices."""
    return sum(pieces * int(gmsh.option.getNumber(f"Mesh.Nb{kind}")) for kind, pieces in SIMPLICES_IN[dim].items())


def too_many_cells(count: float) -> Refusal:
    return Refusal(
        f"would have about {count:.2g} cells or more, and the limit is {MOST_CELLS:,}. Choose larger sizes, or fewer "
        "divisions, layers and refinements: the mesh is refined where the error needs it."
    )


def limit_size(dim: int, size: float, scale: float) -> None:
    # Only OpenCASCADE knows an area or a volume. Other bodies are left to `gmsh_forecast`.
    measure = sum(abs(gmsh.model.occ.getMass(*body)) for body in gmsh.model.occ.getEntities(dim))
    count = (4.5 if dim == 3 else 2.3) * measure / max(size / scale, 1e-90) ** dim
    if count > MOST_CELLS:
        raise Refusal(
            f"would have about {count:.1g} cells of size {size:g}, and the limit is {MOST_CELLS:,}. "
            "Choose a larger size: the mesh is refined where the error needs it."
        )
    gmsh.model.mesh.clear()
    # Gmsh multiplies by the factor after it has applied these limits.
    largest = size / scale / gmsh.option.getNumber("Mesh.MeshSizeFactor")
    for limit in ("Mesh.MeshSizeMax", "Mesh.MeshSizeMin"):
        gmsh.option.setNumber(limit, min(largest, gmsh.option.getNumber(limit)))


def refuse_uncountable_cells() -> None:
    """With more cells along a curve than its integers hold, Gmsh makes the fewest it may, and says nothing."""
    option, at_points = gmsh.option, gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    are_used = len(at_points) and np.all(at_points) and option.getNumber("Mesh.MeshSizeFromPoints")
    largest = np.max(at_points) if are_used else np.inf
    largest = min(max(largest, option.getNumber("Mesh.MeshSizeMin")), option.getNumber("Mesh.MeshSizeMax"))
    largest *= option.getNumber("Mesh.MeshSizeFactor")
    if 0 < largest < diagonal() / np.iinfo(np.int32).max:
        raise too_many_cells(diagonal() / largest)


def generate(dim: int) -> None:
    # Threads make the mesh differ from run to run, and a resumed run must recognise it.
    for option in ("General.NumThreads", *(f"Mesh.MaxNumThreads{k}D" for k in (1, 2, 3))):
        gmsh.option.setNumber(option, 1)
    bodies = [tag for _, tag in gmsh.model.getEntities(dim)]
    # An exception from within would leave Gmsh locked against another attempt.
    gmsh.option.setNumber("General.AbortOnError", 1)
    gmsh.model.mesh.generate(dim)
    gmsh.option.setNumber("General.AbortOnError", 2)
    if error := gmsh.logger.getLastError():
        raise MeshingFailure(" ".join(error.split()).rstrip("."))
    # A compound is a further surface, and either it or its members get the triangles.
    if len(gmsh.model.getEntities(dim)) > len(bodies):
        _drop_curves_within_compounds()
        return
    for body in bodies:
        if not len(gmsh.model.mesh.getElementTypes(dim, body)):
            raise MeshingFailure(f"{ENTITY_NAMES[dim]} {body} has no cells")


def _drop_curves_within_compounds() -> None:
    """The triangles ignore them, though they are meshed. One in a group stays, so that it is reported."""
    edges = parts(simplices_of(2, -1), 2).reshape(-1, 2)
    for curve in gmsh.model.getEntities(1):
        is_inner = len(gmsh.model.getAdjacencies(*curve)[0]) > 1
        if (
            is_inner
            and not len(gmsh.model.getPhysicalGroupsForEntity(*curve))
            and (find_rows(edges, simplices_of(*curve)) < 0).any()
        ):
            gmsh.model.mesh.removeElements(*curve)


class Sizes:
    """What is added to the sizes that Gmsh would choose."""

    def __init__(self) -> None:
        self.least = 0.0  # the script's Mesh.MeshSizeMin
        self.factor = 1.0  # by which Gmsh multiplies every size
        self.floors: dict[tuple[int, int], float] = {}
        self.ceilings: dict[tuple[int, int], float] = {}
        self.for_curvature: dict[tuple[int, int], float] = {}  # in the place of Gmsh's own
        self.spots = np.empty((0, 4))  # rows of a place and the size of its cells

    def suit_curved_cells(self, entities: Entities, is_script: bool, is_coarse: bool) -> None:
        """Few cells, since they follow the shape and are refined where the error needs it.

        A solid's are fewer still if the mesh `is_coarse`, unless a script has its own sizes.
        """
        option, corners = gmsh.option, gmsh.model.getEntities(0)
        option.setNumber("Mesh.ElementOrder", 1)
        option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
        if not has_own_sizes():
            size = diagonal() / CURVED_CELLS_ALONG_THE_DIAGONAL
            gmsh.model.mesh.setSize(corners, size)
            self._grade_from_tiny_arcs(entities, size)
            if not is_script or not option.getNumber("Mesh.MeshSizeFromCurvature"):
                option.setNumber("Mesh.MeshSizeFromCurvature", CURVED_CELLS_ROUND_A_CIRCLE)
                # A tip needs the small cells round it, for its shape and for its exponent.
                if is_coarse and not any(map(has_a_tip, entities.values())):
                    self._keep_details_local(entities, size)
        if option.getNumber("Mesh.MeshSizeFromCurvature"):
            # At a cone's tip or a spline's wrinkle the curvature has no bound, and Gmsh would refine without end.
            self._set_floors([entity for entity in entities.values() if entity.kind in ("cone", "freeform")], 1 / 16)

    def _keep_details_local(self, entities: Entities, size: float) -> None:
        """Let a small radius neither fill the solid with small cells, nor line a long fillet with them."""
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", min(size, gmsh.option.getNumber("Mesh.MeshSizeMax")))
        for face in entities.values():
            if radius := fillet_radius(face):
                length = min(FILLET_CELL * radius, size)
                self.floors[face.dim, face.tag] = length
                for key in with_boundary(face)[1:]:
                    is_arc = key[0] == 1 and entities[key].is_curved
                    own = 2 * np.pi * entities[key].least_radius() / CURVED_CELLS_ROUND_A_CIRCLE if is_arc else np.inf
                    self.floors[key] = min(self.floors.get(key, np.inf), length, own)
        if self.floors:
            self.apply()

    def mend_remote_curvatures(self, entities: Entities) -> None:
        """Far from the origin, take the sizes for curvature from samples of the curves.

        Gmsh's own kernel takes second differences with a step of 1e-8, so its curvature is off by about the
        coordinates over the square of the curve's length. A unit circle at (1000, 1000) would get 300 cells, not 8.
        """
        per_circle = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
        curved = {key: entity for key, entity in entities.items() if entity.is_curved}
        is_remote = np.abs(gmsh.model.getBoundingBox(-1, -1)).max() > REMOTE * diagonal()
        if not per_circle or not is_remote or set(curved) <= set(gmsh.model.occ.getEntities()):
            return
        radii = {key: entity.least_radius() for key, entity in curved.items() if entity.dim == 1}
        for entity in curved.values():
            keys = with_boundary(entity)
            radius = min(radii.get(key, np.inf) for key in keys)  # that kernel spans a surface between its curves
            for key in keys:
                self.for_curvature[key] = min(self.for_curvature.get(key, np.inf), 2 * np.pi * radius / per_circle)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
        self.apply()

    def _grade_from_tiny_arcs(self, entities: Entities, size: float) -> None:
        """Or they get a fan of slivers. Gmsh's own kernel also misjudges their curvature by far."""
        curves = [entity for entity in entities.values() if entity.dim == 1 and entity.is_curved]
        arcs = [curve for curve in curves if 1e-6 * size < curve.extent < TINY_ARC[gmsh.model.getDimension()] * size]
        for arc in sorted(arcs, key=lambda arc: -arc.extent):
            gmsh.model.mesh.setSize(gmsh.model.getBoundary([(1, arc.tag)], False, False), arc.extent)
        self._set_floors(arcs, 1 / 4)

    def stop_at_tips(self, entities: Entities) -> None:
        """The same for straight cells, but only on the cones on which Gmsh would never finish."""
        cones = [entity for entity in entities.values() if entity.kind == "cone"]
        rims = [gmsh.model.getAdjacencies(2, cone.tag)[1] for cone in cones]
        sharp = [any(entities[1, tag].type == "Unknown" for tag in rim) for rim in rims]
        self._set_floors(list(compress(cones, sharp)), 1 / 50)

    def _set_floors(self, entities: list[Entity], share: float) -> None:
        for entity in entities:
            for key in with_boundary(entity):
                self.floors[key] = min(self.floors.get(key, np.inf), share * entity.extent)
        if self.floors:
            self.apply()

    def refine(self, ends: np.ndarray, pieces: list[tuple[Entity, np.ndarray]], points: np.ndarray) -> None:
        """Ask for smaller cells at some edges, given by their nodes. That overrules a script's least size."""
        spans = lengths(points[ends[:, 1]] - points[ends[:, 0]])
        is_local = np.ones(len(ends), dtype=bool)
        for entity, simplices in pieces:
            if entity.is_curved and entity.dim == 2:
                edges = parts(simplices, 2).reshape(-1, 2)
                own = find_rows(edges, ends) >= 0
                share = np.sum(spans[own] ** 2) / np.sum((points[edges[:, 1]] - points[edges[:, 0]]) ** 2)
                # A thin wall is as thin between the edges that happen to show it.
                if own.sum() >= 8 and share > 0.015:
                    usual = np.average(spans[own], weights=spans[own] ** 2)
                    is_local &= ~own | (spans < 0.7 * usual)
                    for key in with_boundary(entity):
                        self.ceilings[key] = min(self.ceilings.get(key, np.inf), 0.7 * usual)
        spots = np.column_stack([points[ends].mean(axis=1), 0.6 * spans])
        self.spots = np.vstack([self.spots, spots[is_local]])
        self.least = max(self.least, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        self.factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
        self.apply()

    def apply(self) -> None:
        gmsh.model.mesh.setSizeCallback(self.size_at)

    def size_at(self, dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        size = min(size, self.for_curvature.get((dim, tag), np.inf))
        wanted = self.ceilings.get((dim, tag), np.inf)
        if len(self.spots):
            sizes = self.spots[:, 3]
            beyond = np.maximum(lengths(self.spots[:, :3] - (x, y, z)) - sizes, 0)
            wanted = min(wanted, float((sizes + GRADING * beyond).min()))
        return min(max(size, self.least, self.floors.get((dim, tag), 0)), wanted / self.factor)


def has_own_sizes() -> bool:
    """Whether a script has given sizes at points, or a field of them."""
    return bool(np.any(gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))) or len(gmsh.model.mesh.field.list()))


def suit_flat_faces() -> None:
    """A coarse mesh of a solid without curves, unless a script has its own sizes."""
    if not has_own_sizes():
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), diagonal() / FLAT_CELLS_ALONG_THE_DIAGONAL)


def fillet_radius(face: Entity) -> float | None:
    """If it is a strip of a cylinder or a torus, and no wider than a right angle's arc."""
    radius = face.form and face.form.radius
    if not radius or face.kind not in ("cylinder", "torus") or (2, face.tag) not in gmsh.model.occ.getEntities(2):
        return None
    length = max(_outline_lengths(face))
    width = gmsh.model.occ.getMass(2, face.tag) / length
    is_strip = width < WIDEST_FILLET * radius and length > 2 * FILLET_CELL * radius
    return radius if is_strip else None


def has_a_tip(face: Entity) -> bool:
    """Whether it is a cone, one of whose bounding curves has no length."""
    if face.kind != "cone" or (2, face.tag) not in gmsh.model.occ.getEntities(2):
        return False
    return min(_outline_lengths(face)) < NO_LENGTH * diagonal()


def _outline_lengths(face: Entity) -> list[float]:
    return [gmsh.model.occ.getMass(*curve) for curve in gmsh.model.getBoundary([(2, face.tag)], False, False)]


def with_boundary(entity: Entity) -> list[tuple[int, int]]:
    keys = [(entity.dim, entity.tag)]
    return keys + gmsh.model.getBoundary(keys, False, False) + gmsh.model.getBoundary(keys, False, False, True)


def generate_somehow(dim: int, entities: Entities, sizes: Sizes) -> None:
    """Most failures are of chords that cross in a thin wall, or of one algorithm on one face."""
    option = gmsh.option
    for attempt in range(1, ATTEMPTS + 1):
        progress(MESHING if attempt == 1 else f"meshing, attempt {attempt} of {ATTEMPTS}")
        try:
            generate(dim)
            return
        except MeshingFailure as failure:
            points, words = node_places(), str(failure)
        triangles = simplices_of(2, -1)
        if len(triangles) > MOST_FACETS_TO_RETRY or any(entity.is_discrete for entity in entities.values()):
            break
        crossing = crossing_edges(points, triangles) if dim == 3 and len(triangles) else np.empty((0, 2))
        if len(crossing):
            words += f", near {place(points[crossing[0]].mean(axis=0))}"
            sizes.refine(crossing, [(entity, simplices_of(*key)) for key, entity in entities.items()], points)
        else:
            option.setNumber("Mesh.Algorithm", 1 if attempt % 2 else 5)  # MeshAdapt, the most robust, and Delaunay
            option.setNumber("Mesh.MeshSizeFactor", 0.8 * option.getNumber("Mesh.MeshSizeFactor"))
        gmsh.model.mesh.clear()
    raise Refusal(
        f"could not be meshed in {attempt} attempts. Gmsh says: {words}. Look there for faces that cross, touch or "
        "leave a hole, and repair or remove that detail in the geometry."
    )


def crossing_edges(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The edges of a surface mesh that pass through a triangle nearby, and the edges of those triangles."""
    from scipy.spatial import KDTree  # few parts need it, and it loads slowly

    edges = np.unique(parts(triangles, 2).reshape(-1, 2), axis=0)
    starts, spans = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    nearest = KDTree(points[triangles].mean(axis=1)).query(starts + spans / 2, min(16, len(triangles)))[1]
    edge, triangle = np.repeat(np.arange(len(edges)), nearest.size // len(edges)), triangles[nearest.ravel()]
    apart = (triangle[:, :, None] != edges[edge, None]).all(axis=(1, 2))
    edge, triangle = edge[apart], triangle[apart]
    a, b, c = points[triangle.T]
    matrices = np.stack([b - a, c - a, -spans[edge]], axis=2)
    regular = np.abs(np.linalg.det(matrices)) > 1e-12 * lengths(matrices.transpose(0, 2, 1)).prod(axis=1)
    edge, triangle, a = edge[regular], triangle[regular], a[regular]
    u, v, t = np.linalg.solve(matrices[regular], (starts[edge] - a)[..., None])[..., 0].T
    hit = np.min([u, v, 1 - u - v, t, 1 - t], axis=0) > -1e-9
    return np.unique(np.vstack([edges[edge[hit]], parts(triangle[hit], 2).reshape(-1, 2)]), axis=0)
