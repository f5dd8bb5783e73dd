"""Another solver's solution, cell by cell, and its place on a domain with the same cells."""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
from basix import ElementFamily
from mpi4py import MPI

from hypercircle.mesh.curved import degree_of, negligible_offset, offsets_of
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.hashing import scramble
from hypercircle.mesh.matching import distinct_rows
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.runtime.errors import InputError, require_type
from hypercircle.runtime.parallel import Route, anywhere, fetch, global_max, global_sum, holders_of, locator, sum_before

MOST_DEGREE = 4
# Two maps have the same shape up to SHAPE_MARGIN times an offset that is negligible, or that is round-off:
# LAST_DIGITS units of the largest coordinate's last digit.
SHAPE_MARGIN = 10
LAST_DIGITS = 8
TABLE_ROUND_OFF = 100  # in machine epsilons: a basis function's value so near to a whole number is that number
OTHER_MESH = "The solution lives on other cells than the problem. Make the problem's Domain from the solution's mesh."


@dataclass(frozen=True)
class Rounding:
    """Numbers that were kept to so many `digits` in a `base`."""

    base: int = 2
    digits: int = 53

    @classmethod
    def of_type(cls, dtype: np.dtype) -> "Rounding":
        return cls(2, np.finfo(dtype).nmant + 1)

    def spacings(self, values: np.ndarray) -> np.ndarray:
        """The unit of each value's last digit: base^(floor(log_base |value|) + 1 - digits)."""
        with np.errstate(divide="ignore"):
            exponents = np.floor(np.log(np.abs(values)) / np.log(self.base))
            return float(self.base) ** (exponents + 1 - self.digits)


@dataclass(frozen=True)
class ElementSpace:
    """The fields of a solver's elements, where those are no simplices. The rows are the simplices of their split."""

    points: np.ndarray  # [cell, k]: the numbers of its element's nodes
    basis: np.ndarray  # [cell, node of `Lagrange`, k]: the element's shape functions there
    order: int  # 1 for linear elements, and 2 for quadratic ones
    element_count: int  # on all ranks

    def degree(self, dim: int) -> int:
        """Of the `Lagrange` element that holds those fields on a simplex."""
        return degree_of(dim, self.basis.shape[1])

    def interpolated(self, comm: MPI.Intracomm, values: np.ndarray) -> np.ndarray:
        """The field of this space that agrees with `values[cell, node]` at the elements' nodes. Collective."""
        is_at_point = (self.basis == 1) & (np.count_nonzero(self.basis, axis=2) == 1)[..., None]
        cells, nodes, ks = np.nonzero(is_at_point)
        block = int(global_max(comm, self.points)) // comm.size + 1
        route = Route(comm, self.points[cells, ks] // block)
        at_points = np.zeros((block, values.shape[2]))
        at_points[route.send(self.points[cells, ks]) % block] = route.send(values[cells, nodes])
        return self.basis @ locator(comm, at_points)(self.points)


@dataclass(frozen=True)
class GivenSolution:
    """A continuous Lagrange field. Each cell is on one rank, and its nodes are those of `Lagrange`."""

    places: np.ndarray  # [cell, node, axis] of the cell's map
    values: np.ndarray  # [cell, node, component]
    place_rounding: Rounding = Rounding()
    value_rounding: Rounding = Rounding()
    space: ElementSpace | None = None  # unless it is that of all such fields

    @property
    def dim(self) -> int:
        return self.places.shape[2]

    @property
    def degree(self) -> int:
        return degree_of(self.dim, self.values.shape[1])

    @property
    def order(self) -> int:
        """The degree by which the solver's elements are known."""
        return self.space.order if self.space else self.degree

    @property
    def map_degree(self) -> int:
        return degree_of(self.dim, self.places.shape[1])


def from_function(u: dolfinx.fem.Function) -> GivenSolution:
    """The cells that this rank owns, in their order. Collective."""
    require_type(u, dolfinx.fem.Function, "The solution to audit", "a DOLFINx function")
    u = u.collapse() if len(u.function_space.component()) else u
    _require_auditable(u)
    space = u.function_space
    mesh = space.mesh
    dim = mesh.topology.dim
    owned = mesh.topology.index_map(dim).size_local
    places = mesh.geometry.x[:, :dim].astype(np.float64)[mesh.geometry.dofmaps[0][:owned]]
    values = _with_fresh_ghosts(u).reshape(-1, space.dofmap.bs)[space.dofmap.list[:owned]]
    return GivenSolution(
        places=_equispaced(mesh.ufl_domain().ufl_coordinate_element().basix_element, places),
        values=_equispaced(space.ufl_element().basix_element, values),
        place_rounding=Rounding.of_type(mesh.geometry.x.dtype),
        value_rounding=Rounding.of_type(u.x.array.dtype),
    )


def _require_auditable(u: dolfinx.fem.Function) -> None:
    mesh = u.function_space.mesh
    described = u.function_space.ufl_element()
    if described.is_mixed:
        raise InputError("The solution is in a mixed space. Pass its velocity or displacement alone, as w.sub(0).")
    if described.element_family != ElementFamily.P or described.discontinuous or described.degree > MOST_DEGREE:
        raise InputError(
            f"An audit needs a continuous Lagrange function of degree 1 to {MOST_DEGREE}. "
            "Interpolate the solution into such a space, and audit that."
        )
    if mesh.geometry.dim != mesh.topology.dim or mesh.topology.cell_name() not in ("triangle", "tetrahedron"):
        raise InputError(OTHER_MESH)
    if np.iscomplexobj(u.x.array):
        raise InputError("The solution is complex. Audit its real and its imaginary part, one at a time.")


def _with_fresh_ghosts(u: dolfinx.fem.Function) -> np.ndarray:
    """A copy of its coefficients: the user's ghosts may be stale, and are theirs to keep. Collective."""
    dofmap = u.function_space.dofmap
    vector = dolfinx.la.vector(dofmap.index_map, dofmap.index_map_bs)
    vector.array[:] = u.x.array
    vector.scatter_forward()
    return vector.array


@dataclass(frozen=True)
class Placement:
    """A given solution on a domain's owned and ghost cells."""

    values: np.ndarray  # [cell, node, component]
    numbers: np.ndarray  # [cell]: its place in the given cells of all ranks
    has_same_shape: bool  # whether the given maps are the domain's, between the corners too
    space: ElementSpace | None

    @classmethod
    def of(cls, given: GivenSolution, domain: Domain) -> "Placement":
        """The cells are found by their corners. Collective."""
        comm = domain.comm
        corners = domain.geometry.corners
        if given.dim != domain.dim or global_sum(comm, len(given.values) - domain.topology.cells.owned):
            raise InputError(OTHER_MESH)
        given_codes = _codes(given.places[:, : domain.dim + 1])
        codes = _codes(corners)
        # The sum of its corners' codes names a cell, in whichever order they come.
        numbers = _numbers_of(comm, given_codes.sum(axis=1), codes.sum(axis=1))
        if anywhere(comm, numbers < 0):
            raise InputError(OTHER_MESH)
        orders = (fetch(comm, given_codes, numbers)[:, :, None] == codes[:, None]).argmax(axis=2)
        values = _reordered(fetch(comm, given.values, numbers), orders)
        places = _reordered(fetch(comm, given.places, numbers), orders)
        if anywhere(comm, places[:, : domain.dim + 1] != corners):
            raise InputError(OTHER_MESH)
        is_off = _shape_misfits(domain, places) > _shape_tolerance(domain, given.place_rounding)
        space = given.space
        if space:
            basis = _reordered(fetch(comm, space.basis, numbers), orders)
            space = replace(space, points=fetch(comm, space.points, numbers), basis=basis)
        return cls(values=values, numbers=numbers, has_same_shape=not anywhere(comm, is_off), space=space)


def _numbers_of(comm: MPI.Intracomm, given_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each key the number of the given cell that has it, or -1. Equal keys meet on one rank. Collective."""
    filing = Route(comm, (given_keys % np.uint64(comm.size)).astype(np.int64))
    asking = Route(comm, (keys % np.uint64(comm.size)).astype(np.int64))
    filed = filing.send(given_keys)
    asked = asking.send(keys)
    numbers = filing.send(sum_before(comm, len(given_keys)) + np.arange(len(given_keys)))
    order = np.argsort(filed)
    # A key above all that are filed finds one more row, which has the number -1.
    rows = np.append(order, len(order))[np.searchsorted(filed[order], asked)]
    is_found = np.append(filed, np.uint64(0))[rows] == asked
    return asking.reply(np.where(is_found, np.append(numbers, -1)[rows], -1))


def sum_by_number(comm: MPI.Intracomm, count: int, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add each value to the row of that number, in an array of which this rank has a block of `count`. Collective."""
    route = Route(comm, holders_of(comm, count, numbers))
    first = sum_before(comm, count)
    return np.bincount(route.send(numbers) - first, route.send(values), count).astype(float)


def _equispaced(element: Any, nodal: np.ndarray) -> np.ndarray:
    """The same polynomials at the nodes of `Lagrange`. Up to degree 2, those are the element's own."""
    if element.degree <= 2:
        return nodal
    points = lagrange(element.points.shape[1], element.degree).element.points
    table = element.tabulate(0, points.astype(element.dtype))[0, ..., 0].astype(np.float64)
    # Exact zeros and ones keep the corners, and what is zero on a facet.
    is_whole = np.abs(table - table.round()) < TABLE_ROUND_OFF * np.finfo(element.dtype).eps
    return np.where(is_whole, table.round(), table) @ nodal


def _codes(corners: np.ndarray) -> np.ndarray:
    """[cell, corner]: a hash of the coordinates."""
    codes = np.ones(corners.shape[:2], dtype=np.uint64)
    for coordinates in np.moveaxis(corners, 2, 0):
        codes = scramble(codes ^ (coordinates + 0.0).view(np.uint64))  # adding zero turns -0.0 into 0.0
    return codes


def _reordered(nodal: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The same polynomials, on cells in which the corner k has become `orders[cell, k]`."""
    dim = orders.shape[1] - 1
    nodes = lagrange(dim, degree_of(dim, nodal.shape[1])).nodes
    distinct, kinds = distinct_rows(orders)
    permuted = nodes[:, distinct].swapaxes(0, 1)  # [distinct order, node, barycentric coordinate]
    sources = np.abs(permuted[:, :, None] - nodes).sum(axis=3).argmin(axis=2)
    return nodal[np.arange(len(nodal))[:, None], sources[kinds]]


def _shape_misfits(domain: Domain, places: np.ndarray) -> np.ndarray:
    """How far the maps with these nodes are from the domain's, at the nodes of the higher degree."""
    degree = degree_of(domain.dim, places.shape[1])
    if domain.curved is None:
        return np.abs(offsets_of(places, degree))
    points = lagrange(domain.dim, max(degree, domain.curved.degree)).nodes
    given = lagrange(domain.dim, degree).values(points) @ places
    own = cell_simplices(domain, np.arange(len(places))).at(points)
    return np.abs(given - own)


def _shape_tolerance(domain: Domain, rounding: Rounding) -> float:
    largest = domain.geometry.largest_coordinate
    round_off = LAST_DIGITS * float(rounding.spacings(np.array(largest)))
    return SHAPE_MARGIN * max(negligible_offset(domain.geometry), round_off)
