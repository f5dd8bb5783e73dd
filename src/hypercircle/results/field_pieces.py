"""A result's fields on runs of owned cells or boundary facets, laid out as VTK wants them."""

from dataclasses import replace
from functools import cache

import dolfinx
import numpy as np

from hypercircle.adapt.result import Answer
from hypercircle.fem.mappings import Mapping
from hypercircle.fem.rules import Rule
from hypercircle.mesh.simplex import quadrature
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.mesh.topology import facet_corners
from hypercircle.model.measures import all_criteria, along, as_3_by_3
from hypercircle.model.problem_data import sampled_sum
from hypercircle.model.quantities import MeanStress, PeakStress, PointStress
from hypercircle.pair.walls import walls_of
from hypercircle.results.vtk_files import Piece, vtk_nodes
from hypercircle.runtime.errors import position


class FieldPieces:
    """Making one is collective. Its methods are not, and they take empty selections too.

    Cells have the degree of u. The fields are functions on the chord cells, and keep their reference coordinates.
    """

    def __init__(self, result: Answer, condition_of_label: np.ndarray) -> None:
        self._problem, self._indicators = result.problem, result.indicators
        self._u, self._stress, self._pressure = result.u, result.stress, result.pressure
        self._domain, self._dim = result.problem.domain, result.problem.domain.dim
        self._degree = _degree_of(self._u)
        self._supports = result.problem.support_groups
        self._condition_of_label = condition_of_label
        self._conducted = result.reconstruction.pair.data.conducted
        stresses = [
            each for each in self._problem.quantities if isinstance(each, MeanStress | PointStress | PeakStress)
        ]
        self._directions = [list(map(float, each.direction)) for each in stresses if each.direction is not None]
        if self._problem.equation == "stokes":
            boundary = self._problem.discretisation.boundary
            self._is_wall = np.zeros(self._domain.topology.on_boundary.shape, dtype=bool)
            self._is_wall[boundary.cells, boundary.sides] = walls_of(result.reconstruction.pair.primal)

    def solution(self, cells: np.ndarray) -> Piece:
        """u on cells that share their nodes."""
        degree, nodes = self._degree, self._upright_nodes(cells, self._degree)
        dofs = self._u.function_space.dofmap.list[cells[:, None], nodes]
        _, first, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
        points, u = self._points(cells, degree, nodes)[first], self._u_values(cells, degree, nodes)[first]
        return Piece(self._dim, _padded(points), shared.reshape(dofs.shape), {"u": u}, self._cell_data(cells))

    def stress(self, cells: np.ndarray) -> Piece:
        """All fields on cells that each have their own nodes, since the stress jumps between cells."""
        degree = max(_degree_of(self._stress), 1 if self._domain.curved is None else 2)
        return self._separate(self._dim, cells, degree, self._upright_nodes(cells, degree), {})

    def boundary(self, facets: np.ndarray) -> Piece:
        """All fields on the facets with these rows (cell, side). They face outwards and have their own nodes."""
        cells, sides = facets.T
        inwards = (self._domain.geometry.determinants[cells] < 0) ^ (sides % 2 == 1)
        nodes = _nodes(self._dim, self._dim - 1, self._degree)[sides, inwards.astype(int)]
        conditions = {"condition": self._condition_of_label[self._domain.facet_labels[cells, sides]]}
        piece = self._separate(self._dim - 1, cells, self._degree, nodes, conditions)
        if self._problem.equation == "poisson":
            return piece
        if self._problem.equation == "elasticity":
            return self._with_loads(piece, cells, sides, nodes)
        is_wall = self._is_wall[cells, sides]
        shear = _shear(piece.point_data["stress"], self._normals(cells, sides, nodes))
        return replace(
            piece,
            point_data={**piece.point_data, "wall_shear": shear * np.repeat(is_wall, nodes.shape[1])[:, None]},
            cell_data={**piece.cell_data, "wall": is_wall.astype(np.int32)},
        )

    def _with_loads(self, piece: Piece, cells: np.ndarray, sides: np.ndarray, nodes: np.ndarray) -> Piece:
        """The boundary `piece` of these facets, with what acts on it."""
        source, domain = self._problem.source, self._domain
        points = piece.points[:, : self._dim]
        facet_labels = domain.facet_labels[cells, sides]
        on_facets, in_cells = (np.repeat(each, nodes.shape[1]) for each in (facet_labels, domain.cell_labels[cells]))
        traction = _padded(sampled_sum(source.fluxes, on_facets, points, self._dim))
        if source.pressures:
            traction -= sampled_sum(source.pressures, on_facets, points, 1) * self._normals(cells, sides, nodes)
        loads = {"traction": traction, "body_force": _padded(sampled_sum(source.f, in_cells, points, self._dim))}
        is_held = np.isin(facet_labels, [label for group in self._supports for label in group.labels])
        return replace(
            piece,
            point_data={**piece.point_data, **loads},
            cell_data={**piece.cell_data, "support": is_held.astype(np.int32)},
        )

    def _normals(self, cells: np.ndarray, sides: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """[point, axis]: outward unit normals of these facets, at their cells' `nodes[facet]`."""
        rule = Rule(lagrange(self._dim, self._degree).nodes)
        normals = np.empty((len(cells), len(rule), self._dim))
        for side in np.unique(sides).tolist():
            mapping = Mapping(cell_simplices(self._domain, cells[sides == side], self._degree), self._dim)
            normals[sides == side] = mapping.at(rule).area_normals(side)
        picked = _picked(normals, nodes)
        return _padded(picked / np.linalg.norm(picked, axis=1, keepdims=True))

    def _separate(
        self, dim: int, cells: np.ndarray, degree: int, nodes: np.ndarray, cell_data: dict[str, np.ndarray]
    ) -> Piece:
        points, stress = self._points(cells, degree, nodes), _sampled(self._stress, cells, degree, nodes)
        data = {"u": self._u_values(cells, degree, nodes)}
        if self._pressure is None:
            data["stress"] = _padded(stress)
        else:
            tensor = np.zeros((len(stress), 3, 3))
            tensor[:, : self._dim, : self._dim] = stress.reshape(-1, self._dim, self._dim)
            data |= {"stress": tensor, "pressure": _sampled(self._pressure, cells, degree, nodes)[:, 0]}
            if self._dim == 2:
                owners, conducted = np.repeat(cells, nodes.shape[1]), self._temperatures(cells, degree, nodes)
                tensor[:, 2, 2] = self._problem.stress_zz(tensor[:, :2, :2], owners, points, conducted)
            if self._problem.is_symmetric:
                data |= all_criteria(tensor.reshape(-1, 9))
        whole = data["stress"] if self._pressure is None else data["stress"].reshape(-1, 9)
        for direction in self._directions:
            factors = as_3_by_3(along(np.array(direction), self._pressure is not None))
            data[f"stress along {position(direction)}"] = whole @ factors[: whole.shape[1]]
        own_nodes = np.arange(len(points)).reshape(nodes.shape)
        return Piece(dim, _padded(points), own_nodes, data, cell_data | self._cell_data(cells))

    def _temperatures(self, cells: np.ndarray, degree: int, nodes: np.ndarray) -> np.ndarray | float:
        """[point] of the conducted one."""
        if self._conducted is None:
            return 0.0
        return _picked(Rule(lagrange(self._dim, degree).nodes).values(self._conducted[cells]), nodes)[:, 0]

    def _cell_data(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        domain = self._domain
        numbers = np.zeros(1 + max([0, *(label for group in domain.regions for label in group.labels)]), dtype=np.int32)
        for group in sorted(domain.regions, key=lambda group: -(group.number or 0)):
            numbers[list(group.labels)] = group.number or 0
        volumes = domain.geometry.volumes[cells]
        if domain.curved is not None:
            points, weights = quadrature(self._dim, self._dim * (self._degree - 1))
            is_curved = domain.is_curved[cells]
            if is_curved.any():
                volumes[is_curved] = cell_simplices(domain, cells[is_curved], self._degree).measures(points) @ weights
        return {"indicator": self._indicators[cells], "volume": volumes, "region": numbers[domain.cell_labels[cells]]}

    def _upright_nodes(self, cells: np.ndarray, degree: int) -> np.ndarray:
        """VTK gives an inverted cell a negative volume."""
        return _nodes(self._dim, self._dim, degree)[0, (self._domain.geometry.determinants[cells] < 0).astype(int)]

    def _points(self, cells: np.ndarray, degree: int, nodes: np.ndarray) -> np.ndarray:
        return _picked(cell_simplices(self._domain, cells, degree).at(lagrange(self._dim, degree).nodes), nodes)

    def _u_values(self, cells: np.ndarray, degree: int, nodes: np.ndarray) -> np.ndarray:
        values = _sampled(self._u, cells, degree, nodes)
        return _padded(values) if self._problem.shape else values[:, 0]


def _shear(stresses: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The fluid's pull along the wall: the tangential part of -viscosity (grad u + grad u^T) n."""
    pull = -np.matvec(stresses + stresses.swapaxes(1, 2), normals)
    return pull - normals * np.vecdot(pull, normals)[:, None]


@cache
def _nodes(dim: int, part_dim: int, degree: int) -> np.ndarray:
    """[facet or 0 for the cell, whether it is flipped, VTK's node]: its number in `Lagrange(dim, degree)`."""
    corners = facet_corners(dim) if part_dim < dim else np.arange(dim + 1)[None]
    both = np.stack([corners, corners[:, [1, 0, *range(2, part_dim + 1)]]], axis=1)
    places = vtk_nodes(part_dim, degree) @ np.eye(dim + 1)[both]
    return np.abs(places[..., None, :] - lagrange(dim, degree).nodes).sum(axis=-1).argmin(axis=-1)


def _degree_of(function: dolfinx.fem.Function) -> int:
    return function.function_space.element.basix_element.degree


def _sampled(function: dolfinx.fem.Function, cells: np.ndarray, degree: int, nodes: np.ndarray) -> np.ndarray:
    """[point, component] at the `nodes[cell]` of the Lagrange element of that degree."""
    space = function.function_space
    points = lagrange(space.mesh.topology.dim, degree).element.points
    table = space.element.basix_element.tabulate(0, points)[0, ..., 0]
    # Without the table's round-off, a value at a node of the field's own is written as it is.
    table = np.where(np.abs(table - table.round(1)) < 1e-13, table.round(1), table)
    values = function.x.array.reshape(-1, space.dofmap.bs).take(space.dofmap.list[cells], axis=0)
    return _picked(table @ values, nodes)


def _picked(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    rows = nodes + values.shape[1] * np.arange(len(values))[:, None]
    return values.reshape(-1, values.shape[2]).take(rows.ravel(), axis=0)


def _padded(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
