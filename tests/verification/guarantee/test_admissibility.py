"""Checks the pair at points, from its values alone: derivatives by differences, neighbours by coordinates."""

from itertools import combinations, permutations

import numpy as np
import pytest
from curved_domains import mapped_box
from manufactured import distorted_box
from pairs import galerkin_solution
from ranks import on_ranks

import hypercircle as hc
from hypercircle.mesh.simplices import cell_simplices

RUBBER, STEEL = {"young": 1.0, "poisson": 0.5}, {"young": 1e3, "poisson": 0.3}
KINDS = ["poisson", "stokes", "enclosed", "elasticity", "incompressible", "composite"]
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}  # exact up to degree 4
# The degree of a Galerkin pair, or None for the Crouzeix-Raviart way, and whether the cells are curved.
WAYS = [(None, False), (2, False), (3, False), (2, True), (3, True)]
TOLERANCE = {False: 1e-10, True: 1e-8}  # on curved cells the differences are not exact


class Data:
    """Linear f, F and g, and quadratic values without divergence. Each works on UFL's x and on NumPy's."""

    def __init__(self, dim, rows):
        self.dim, self.rows = dim, rows

    def f(self, x):
        return [1 + k - 2 * x[0] + (k + 1) * x[1] for k in range(self.rows)]

    def F(self, x):
        return [[0.3 * (i + j) + x[i] + x[j] for j in range(self.dim)] for i in range(self.rows)]

    def g(self, x):
        return [0.5 - k * x[1] + x[self.dim - 1] for k in range(self.rows)]

    def value(self, x):
        return [x[0] ** 2 + x[1] ** 2, -2 * x[0] * x[1] + x[0], x[0] * x[1]][: self.rows]


class CurvedData(Data):
    """Data that curved cells hold exactly."""

    def f(self, x):
        return [0 * x[0]] * self.rows

    g = f

    def value(self, x):
        return [x[0] + x[1], 2 * x[0] - x[1], x[0]][: self.rows]


def bent_box(dim, cells):
    def bend(points):
        return points + 0.1 * np.sin(2.5 * np.roll(points, 1, axis=-1) + points)

    return mapped_box(bend, [0] * dim, [1] * dim, cells, region_of=lambda centroids: 1 + (centroids[:, 0] > 0.5))


def build(kind, dim, cells, is_curved):
    domain = bent_box(dim, cells) if is_curved else distorted_box(dim, cells, halves=True)
    data = (CurvedData if is_curved else Data)(dim, 1 if kind == "poisson" else dim)
    f, F, g, value = (
        (lambda x, d=d: d(x)[0]) if kind == "poisson" else d for d in (data.f, data.F, data.g, data.value)
    )
    boundary = {"xmin": hc.Value(value), "xmax": hc.Flux(g)}
    if kind == "enclosed":
        boundary = {"all": hc.Value(value)}
    elif kind != "poisson":
        boundary["ymin"] = hc.Value(["free", lambda x: data.value(x)[1], "free"][:dim])
    arguments = {"f": f, "F": F, "boundary": boundary}
    if kind == "poisson":
        return hc.Poisson(domain, materials={1: {"conductivity": 1e3}, 2: {}}, **arguments), data
    if kind in ("stokes", "enclosed"):
        return hc.Stokes(domain, viscosity=2, materials={1: {"viscosity": 0.1}}, **arguments), data
    left, right = {"elasticity": (STEEL, STEEL), "incompressible": (RUBBER, RUBBER), "composite": (RUBBER, STEEL)}[kind]
    return hc.Elasticity(domain, materials={1: left, 2: right}, **arguments), data


class Probe:
    def __init__(self, reconstruction, data, degree):
        self.reconstruction, self.data, self.domain = reconstruction, data, reconstruction.solution.problem.domain
        self.dim, self.owned = self.domain.dim, self.domain.topology.cells.owned
        self.cells = cell_simplices(self.domain, np.arange(self.owned), degree)

    def at(self, points):
        """x, v, grad v and tau - F as [cell, point, ...]."""
        v, gradient, tau = self.reconstruction.evaluate(points)
        x = self.cells.at(points)
        shape = (*x.shape[:2], self.data.rows, self.dim)
        return x, v.reshape(shape[:3]), gradient.reshape(shape), tau.reshape(shape) - self.datum(self.data.F, x)

    def slopes(self, points):
        """[cell, point, axis, corner] of the barycentric coordinates."""
        slopes = np.linalg.inv(self.cells.tangents(points))
        slopes = np.concatenate([-slopes.sum(axis=3, keepdims=True), slopes], axis=3)
        return np.broadcast_to(slopes, (self.owned, len(points), self.dim, self.dim + 1))

    def datum(self, function, x):
        values = np.array(function(np.moveaxis(x, -1, 0)))
        return np.moveaxis(values, (-2, -1), (0, 1)) if x.ndim == 3 else values.T

    def inside(self):
        corners, length = np.eye(self.dim + 1), 0.02 if self.domain.curved is None else 5e-4
        points = np.array([np.roll([0.1, 0.27, 0.33, 0.41][: self.dim + 1], k) for k in range(self.dim + 1)])
        points /= points.sum(axis=1, keepdims=True)
        (x, _, gradient, y), slopes = self.at(points), self.slopes(points)[..., 1:]
        shifts = length * np.multiply.outer(list(STENCIL), corners[1:] - corners[0])
        _, v_around, _, y_around = self.at((points[:, None, None] + shifts).reshape(-1, self.dim + 1))
        v_slopes, y_slopes = (
            np.einsum(
                "cpsk...,s,cpak->cp...a",
                field.reshape(self.owned, len(points), *shifts.shape[:2], *field.shape[2:]),
                np.array(list(STENCIL.values())) / length,
                slopes,
            )
            for field in (v_around, y_around)
        )
        residual = np.einsum("cpijj->cpi", y_slopes) + self.datum(self.data.f, x)
        return {"y": y, "grad v": v_slopes, "its error": gradient - v_slopes, "div y + f": residual}

    def across_the_split(self):
        pairs, corners = list(combinations(range(self.dim + 1), 2)), np.eye(self.dim + 1)
        points = np.array(
            [np.where(corners[a] + corners[b], 0.1, [0.3, 0.35, 0.42, 0.5][: self.dim + 1]) for a, b in pairs]
        )
        points /= points.sum(axis=1, keepdims=True)
        across = np.array([corners[a] - corners[b] for a, b in pairs])
        _, v, _, y = self.at(np.vstack([points + 1e-13 * across, points - 1e-13 * across]))
        v, y = (np.subtract(*np.split(field, 2, axis=1)) for field in (v, y))
        return v, np.einsum("cpij,cpjk,pk->cpi", y, self.slopes(points), across)

    def on_facets(self):
        """Rows label, x, v, (tau - F) n of all ranks, at points that do not depend on the order of the corners."""
        orders = list(permutations([0.2, 0.8] if self.dim == 2 else [0.13, 0.29, 0.58]))
        facets = np.repeat(np.arange(self.dim + 1), len(orders))
        points = np.array([np.insert(order, facet, 0) for facet in range(self.dim + 1) for order in orders])
        x, v, _, y = self.at(points)
        normals = -np.einsum("cpjk,pk->cpj", self.slopes(points), np.eye(self.dim + 1)[facets])
        tractions = np.einsum("cpij,cpj->cpi", y, normals / np.linalg.norm(normals, axis=2, keepdims=True))
        rows = np.concatenate([self.domain.facet_labels[: self.owned, facets, None], x, v, tractions], axis=2)
        rows = np.concatenate(np.concatenate(self.domain.comm.allgather(rows)))
        return np.split(rows, [1, 1 + self.dim, 1 + self.dim + self.data.rows], axis=1)


def defects(kind, dim, cells, degree=None, is_curved=False, method="certified"):
    """The largest violation of each condition, after a sloppy solve and again after any tightening."""
    (problem, data), solver = build(kind, dim, cells, is_curved), hc.Solver("iterative", rtol=0.1)
    solution = galerkin_solution(problem, degree, solver) if degree else hc.solve_discrete(problem, solver=solver)
    built, worst = hc.reconstruct(solution, method), {}
    sides = {group.name: group.labels for group in problem.domain.boundaries}
    for reconstruction in [built, hc.tighten(built)] if method == "certified" and not degree else [built]:
        probe = Probe(reconstruction, data, degree)
        labels, x, v, traction = probe.on_facets()
        inside, split, size = probe.inside(), probe.across_the_split(), np.abs(traction).max()
        _, twin, count = np.unique(np.round(x @ [1, np.pi, np.e][:dim], 9), return_inverse=True, return_counts=True)
        outer = count[twin] == 1
        assert np.array_equal(outer, np.isin(labels[:, 0], list(sides.values())))
        fixed = np.repeat(outer[:, None] & (np.isin(labels, sides["xmin"]) | (kind == "enclosed")), data.rows, axis=1)
        if kind != "poisson":
            fixed[np.isin(labels[:, 0], sides["ymin"]), 1] = True
        given = probe.datum(data.g, x) * np.isin(labels, sides["xmax"])
        found = {
            "jump of v": [(v - np.column_stack([np.bincount(twin, k) / count for k in v.T])[twin]), split[0]],
            "jump of tau n": [np.array([np.bincount(twin, k)[count == 2] for k in traction.T]) / size, split[1] / size],
            "values": [(v - probe.datum(data.value, x))[fixed]],
            "fluxes": [(traction - given)[outer[:, None] & ~fixed] / size],
            "grad v": [inside["its error"] / max(np.abs(inside["grad v"]).max(initial=0), 1)],
            "div tau + f": [inside["div y + f"] / size],
        }
        if kind not in ("poisson", "elasticity"):
            (left,) = (group.labels for group in problem.domain.regions if group.number == 1)
            is_rubber = np.isin(problem.domain.cell_labels[: probe.owned], left) | (kind != "composite")
            found["div v"] = [np.einsum("cpii->cp", inside["grad v"])[is_rubber]]
        if problem.equation == "elasticity":
            found["skew part"] = [(inside["y"] - inside["y"].swapaxes(2, 3)) / size]
        for name, arrays in found.items():
            worst[name] = max(worst.get(name, 0), *(np.abs(array).max(initial=0) for array in arrays))
    return worst


def all_violations():
    meshes = [(2, (6, 4)), (3, (2, 2, 2)), (2, (2, 1))]  # the last leaves ranks without cells
    cases = [(kind, *mesh, None, False) for turn, kind in enumerate(KINDS) for mesh in (meshes[turn % 2], meshes[2])]
    cases += [
        ("enclosed", *meshes[0], 3, False),
        ("composite", *meshes[1], 3, True),
        ("composite", *meshes[0], 2, True),
    ]
    cases += [(kind, 2, (1, 1), degree, True) for kind, degree in (("enclosed", 2), ("elasticity", 3))]
    return {case: found for case in cases if max((found := defects(*case)).values()) > TOLERANCE[case[-1]]}


@pytest.mark.parametrize(("degree", "is_curved"), WAYS)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_pair_is_admissible(kind, dim, degree, is_curved):
    found = defects(kind, dim, (2, 2, 1) if degree and dim == 3 else (4, 3, 2)[:dim], degree, is_curved)
    assert max(found.values()) < TOLERANCE[is_curved], found


def test_the_pair_is_admissible_across_ranks():
    assert on_ranks(3, all_violations) == [{}] * 3


def test_the_probe_sees_that_the_averaged_pair_is_not():
    found = defects("incompressible", 2, (4, 3), method="averaging")
    assert min(found["div v"], found["skew part"], found["div tau + f"]) > 1e-3
    assert max(found["jump of v"], found["jump of tau n"], found["values"], found["fluxes"]) < 1e-10
