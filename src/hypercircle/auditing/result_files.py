"""Reads another solver's mesh with its solution."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hypercircle.auditing import continuity
from hypercircle.auditing.frd_files import read_frd
from hypercircle.auditing.given import MOST_DEGREE, ElementSpace, GivenSolution, Rounding
from hypercircle.auditing.request import TRANSIENT, Request, Step
from hypercircle.auditing.split_elements import SplitElements
from hypercircle.auditing.xdmf_results import read_xdmf_result
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.listing import CellShapes, Listing, to_domain
from hypercircle.mesh.readers.contents import Block, Contents, Locator, merged, simplices
from hypercircle.mesh.readers.node_spacing import with_true_spacing
from hypercircle.mesh.readers.tidying import undo_rounding
from hypercircle.mesh.readers.vtk_files import contents_of, read_grid
from hypercircle.mesh.simplices import lagrange
from hypercircle.runtime.errors import HypercircleWarning, InputError, suggest
from hypercircle.runtime.parallel import anywhere, global_max, global_sum, locator, on_root, together

SUFFIXES = (".vtu", ".pvtu", ".xdmf", ".frd")
SAMPLE = 100_000  # values that tell how many digits were kept
# Only sizes between these tell.
SMALLEST = 1e-30
LARGEST = 1e30
ROUND_OFF = 2e-15  # of a number: so far it may be from a whole multiple of its last digit's unit
# How files round, from coarse to fine, each with a rounding that would not hold numbers which use those digits.
CANDIDATES = [
    *((Rounding(10, digits), Rounding(10, 4)) for digits in range(5, 8)),
    (Rounding(2, 24), Rounding(2, 16)),  # single precision
    *((Rounding(10, digits), Rounding(10, 4)) for digits in range(8, 13)),
]
# A mesh, and the places, the values and the space of a `GivenSolution` on it.
_Placed = tuple[Domain, np.ndarray, np.ndarray, ElementSpace | None]


@dataclass(frozen=True)
class ResultFile:
    """Each rank holds a consecutive block of the points with their values, and any share of the elements."""

    comm: MPI.Intracomm
    path: Path
    field: str
    step: Step | None  # None if the format has no steps
    contents: Contents
    values: np.ndarray  # [point, component]

    def placed(self, is_displaced: bool) -> tuple[Domain, GivenSolution]:
        """The mesh and the solution on it. If `is_displaced`, the file's points are at x + u. Collective."""
        comm = self.comm
        dim = self.contents.dim
        place_rounding = _rounding_of(comm, self.contents.points)
        points = self._undisplaced(place_rounding) if is_displaced else self.contents.points.copy()
        blocks = _auditable(comm, self.path, self.contents.cells)
        locate_values = locator(comm, self.values.astype(np.float64))
        if all(block.kind.is_simplex for block in blocks):
            domain, places, values, space = self._on_simplices(points, blocks[0], locate_values)
        else:
            domain, places, values, space = self._on_split_elements(points, blocks, locate_values, place_rounding)
        if anywhere(comm, ~np.isfinite(values)):
            raise InputError(
                f'The field "{self.field}" of {self.path} lacks finite values at some nodes. Save it for all.'
            )
        given = GivenSolution(
            places=places[..., :dim],
            values=values[..., :dim],
            place_rounding=place_rounding,
            value_rounding=_rounding_of(comm, self.values),
            space=space,
        )
        return domain, given

    def _on_simplices(self, points: np.ndarray, elements: Block, locate_values: Locator) -> _Placed:
        locate = locator(self.comm, points)
        elements = with_true_spacing(self.comm, elements, locate)
        fields = simplices(self._without_rounding(points, [elements]), locate, curved=True)
        shapes = fields.pop("shapes")
        domain = to_domain(self.comm, Listing(**fields, shapes=shapes and CellShapes(**shapes)), None, str(self.path))
        to_lagrange = elements.kind.basis(lagrange(elements.kind.dim, elements.kind.order).nodes[:, 1:])
        return domain, to_lagrange @ locate(elements.nodes), to_lagrange @ locate_values(elements.nodes), None

    def _on_split_elements(
        self, points: np.ndarray, blocks: list[Block], locate_values: Locator, rounding: Rounding
    ) -> _Placed:
        locate = locator(self.comm, points)
        fields = simplices(self._without_rounding(points, blocks), locate, curved=False)
        split = SplitElements.of(self.comm, blocks, locate)
        places = split.places(self.comm, locate, rounding)
        listing = replace(Listing(**fields), curved=False, shapes=split.shapes(places))
        return to_domain(self.comm, listing, None, str(self.path)), places, split.nodal(locate_values), split.space

    def _without_rounding(self, points: np.ndarray, blocks: list[Block]) -> Contents:
        """Middle nodes that rounding has moved off straight edges are put back, in the `points` too. Collective."""
        contents = replace(self.contents, points=points, cells=blocks)
        if self.path.suffix.lower() != ".xdmf":
            _undo_rounding_on_root(self.comm, contents)
        return contents

    def _undisplaced(self, rounding: Rounding) -> np.ndarray:
        """x = (x + u) - u. Collective."""
        points = self.contents.points.copy()
        dim = self.contents.dim
        spacing = rounding.spacings(np.array(global_max(self.comm, np.abs(points))))
        points[:, :dim] -= self.values[:, :dim]
        # The difference has no more digits than x + u had. Without the rest, plane faces are plane again.
        return np.round(points / spacing) * spacing


def read_result(path: Path, request: Request, comm: MPI.Intracomm = MPI.COMM_WORLD) -> ResultFile:
    """Collective."""
    on_root(comm, lambda: _check_file(path))
    step: Step | None
    if path.suffix.lower() == ".xdmf":
        contents, field, step, values = read_xdmf_result(comm, path, request)
    else:
        with together(comm):
            own = _read_whole(path, request) if comm.rank == 0 else None
        shared = comm.bcast(own and _for_other_ranks(*own), root=0)
        contents, field, step, values = own or shared
    if step and step.kind == TRANSIENT:
        contents.warnings.append(f"is audited in {step}. The case is steady, so what still changes counts as error.")
    for remark in contents.warnings:
        warnings.warn(f"{path} {remark}", HypercircleWarning, stacklevel=2)
    return ResultFile(comm=comm, path=path, field=field, step=step, contents=contents, values=values)


def _check_file(path: Path) -> None:
    if not path.exists():
        beside = os.listdir(path.parent) if path.parent.is_dir() else []
        hint = suggest(path.name, [name for name in beside if name.lower().endswith(SUFFIXES)])
        raise InputError(f"The result {path} does not exist.{hint or ' Check its name and its folder.'}")
    if not path.is_file() or path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} is not a {', '.join(SUFFIXES[:-1])} or {SUFFIXES[-1]} file. Save it as one of them.")


def _read_whole(path: Path, request: Request) -> tuple[Contents, str, Step | None, np.ndarray]:
    read = read_frd if path.suffix.lower() == ".frd" else _read_vtk
    contents, field, step, values = read(path, request)
    _auditable(MPI.COMM_SELF, path, contents.cells)  # refuses other elements
    copies = continuity.join_touching_parts(contents, _rounding_of(MPI.COMM_SELF, contents.points))
    _require_continuous(path, contents, values, copies, continuity.NOT_BONDED)
    return contents, field, step, values


def _read_vtk(path: Path, request: Request) -> tuple[Contents, str, Step | None, np.ndarray]:
    grid = read_grid(path)
    contents = contents_of(grid, path)
    arrays = {name: array.reshape(len(array), -1) for name, array in grid.point_data.items() if array.dtype.kind == "f"}
    field = request.chosen_field(path, {name: array.shape[1] for name, array in arrays.items()}, contents.dim)
    request.chosen_step(path, field, [Step(1)])  # refuses any other step
    used = np.unique(np.concatenate([block.nodes.ravel() for block in grid.blocks if block.kind.dim == contents.dim]))
    copies = np.column_stack([used, grid.representatives[used]])
    cause = continuity.STALE_PIECES if grid.piece_count > 1 else continuity.DISCONTINUOUS
    _require_continuous(path, contents, arrays[field], copies, cause)
    return contents, field, None, arrays[field]


def _require_continuous(path: Path, contents: Contents, values: np.ndarray, copies: np.ndarray, cause: str) -> None:
    points = contents.points[:, : contents.dim]
    continuity.require_continuous(path, points, values, _rounding_of(MPI.COMM_SELF, values), copies, cause)


def _for_other_ranks(
    contents: Contents, field: str, step: Step | None, values: np.ndarray
) -> tuple[Contents, str, Step | None, np.ndarray]:
    """They learn the names and the shapes, and get no points or elements."""
    return _emptied(contents), field, step, values[:0]


def _emptied(whole: Contents) -> Contents:
    def empty(block: Block) -> Block:
        return Block(block.kind, block.nodes[:0], None if block.groups is None else block.groups[:0])

    return Contents(whole.points[:0], list(map(empty, whole.cells)), list(map(empty, whole.tagged)))


def _undo_rounding_on_root(comm: MPI.Intracomm, contents: Contents) -> None:
    """It may lower the elements' order, which the other ranks must learn."""
    if comm.rank == 0:
        undo_rounding(contents)
    cells = comm.bcast(_emptied(contents).cells, root=0)
    if comm.rank > 0:
        contents.cells = cells


def _auditable(comm: MPI.Intracomm, path: Path, blocks: list[Block]) -> list[Block]:
    """One block of each kind. It refuses those whose solution is no continuous polynomial on simplices. Collective."""
    blocks = merged(blocks)
    kinds = [block.kind for block in blocks]
    are_simplices = all(kind.is_simplex for kind in kinds)
    are_polynomial = all(kind.shape != "pyramid" and kind.is_known for kind in kinds)
    # With a node inside its sides, one element has more there than its neighbour without.
    sides_fit = len({kind.is_serendipity for kind in kinds if not kind.is_simplex and kind.dim == 3}) < 2
    orders = {kind.order for kind in kinds}
    if are_simplices:
        is_taken = len(kinds) == 1 and max(orders) <= MOST_DEGREE
    else:
        is_taken = are_polynomial and sides_fit and orders in ({1}, {2})
    if not is_taken:
        shapes = ", ".join(sorted(f"{kind.shape} with {len(kind.nodes)} nodes" for kind in kinds))
        raise InputError(
            f"An audit needs elements of one order: triangles or tetrahedra up to {MOST_DEGREE}, or with "
            f"quadrilaterals, bricks and prisms up to 2. {path} has: {shapes}. Solve on such a mesh."
        )
    corners = [np.sort(block.nodes[:, : block.kind.corner_count], axis=1) for block in blocks if not are_simplices]
    if anywhere(comm, [(np.diff(each, axis=1) == 0).any() for each in corners]):
        raise InputError(
            f"{path} has collapsed elements, in which a node stands for several corners. Their maps are singular. "
            "Solve with prisms, tetrahedra or triangles in their place."
        )
    return blocks


def _rounding_of(comm: MPI.Intracomm, numbers: np.ndarray) -> Rounding:
    """The fewest digits, decimal or binary, that hold a sample. Numbers with very few were exact. Collective."""
    sizes = np.abs(numbers.ravel()[:SAMPLE].astype(np.float64))
    sizes = sizes[(sizes > SMALLEST) & (sizes < LARGEST)]
    for rounding, fewer in CANDIDATES:
        is_finer, is_used = global_sum(comm, np.array([_is_finer(sizes, rounding), _is_finer(sizes, fewer)]))
        if not is_finer:
            return rounding if is_used else Rounding()
    return Rounding()


def _is_finer(sizes: np.ndarray, rounding: Rounding) -> bool:
    """Whether any of them has more digits than that rounding keeps."""
    units = sizes / rounding.spacings(sizes)
    return bool(np.any(np.abs(units - units.round()) > ROUND_OFF * units))
