"""The pairs of a problem and its adjoints, and their fields."""

from dataclasses import dataclass, replace
from functools import cached_property

import dolfinx
import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.averaging import averaged_pairs
from hypercircle.bounds.displacements import Displacements
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.pair import Pair, admissible_pair, normalised
from hypercircle.bounds.stresses import Stresses
from hypercircle.bounds.tightening import tighten_pairs
from hypercircle.discrete.forms import space
from hypercircle.discrete.solution import Solution, function_from
from hypercircle.errors import InputError, require_type, suggest

METHODS = ("certified", "averaging")


@dataclass
class Reconstruction:
    """The pair (v, tau) that the bound is about. Each field is collective on first use."""

    solution: Solution
    method: str
    pairs: list[Pair]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """v, grad v and tau as [owned cell, point, ...], at barycentric `points[point, vertex]`. Collective."""
        problem, pair = self.solution.problem, self._pair
        body, points = problem.body, np.asarray(points, dtype=float)
        modes, identity = reference.modes(points), np.eye(body.components * body.dim)
        v = np.empty((body.skeleton.cells.owned, len(points), body.components))
        gradient, stress = np.empty((2, *v.shape[:2], len(identity)))
        for frame in pair.frames():
            table = pair.displacements.table(frame.material)
            local = frame.pull(pair.displacements.local(pair.v, frame.cells)).reshape(frame.count, -1)
            v[frame.cells] = frame.push(np.tensordot(local, table.space.tabulate(points)[0] @ table.nodal, 1))
            for target, field in (
                (gradient, pair.displacements.gradient(pair.v, frame, identity)),
                (stress, self._stress_modes(frame)),
            ):
                target[frame.cells] = modes[:, : field.shape[1]] @ field
        shape = (*v.shape[:2], *problem.shape)
        return v.reshape(shape), gradient.reshape(*shape, body.dim), stress.reshape(*shape, body.dim)

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The P2 function that equals v at the vertices and at the edges' midpoints."""
        problem, displacements = self.solution.problem, self._pair.displacements
        values = displacements.nodal(self._pair.v)[displacements.nodes]
        return function_from(space(problem.body, "Lagrange", 2, problem.shape), values, "u")

    @cached_property
    def stress(self) -> dolfinx.fem.Function:
        """The projection of tau onto discontinuous P1: the stress, or for Poisson the flux kappa grad u."""
        problem = self.solution.problem
        V = space(problem.body, "DG", 1, (*problem.shape, problem.body.dim))
        return function_from(V, self._stress_at_corners(), "stress")

    @cached_property
    def pressure(self) -> dolfinx.fem.Function | None:
        """Minus the mean of `stress`'s diagonal, or None in a scalar problem."""
        body = self.solution.problem.body
        if body.components == 1:
            return None
        values = -self._stress_at_corners()[..., :: body.dim + 1].mean(axis=2)
        return function_from(space(body, "DG", 1), values, "pressure")

    @cached_property
    def _pair(self) -> Pair:
        return normalised(self.pairs[0])

    def _stress_modes(self, frame: Frame) -> np.ndarray:
        pair, body = self._pair, frame.body
        return pair.stresses.stress(pair.moments, pair.iterate.loading, frame, np.eye(body.components * body.dim))

    def _stress_at_corners(self) -> np.ndarray:
        body = self.solution.problem.body
        corners = np.empty((body.skeleton.cells.owned, body.dim + 1, body.components * body.dim))
        from_modes = np.linalg.inv(reference.linear_modes(body.dim))
        for frame in self._pair.frames():
            corners[frame.cells] = from_modes @ self._stress_modes(frame)[:, : body.dim + 1]
        return corners


def require_reconstruction(reconstruction: object) -> None:
    require_type(reconstruction, Reconstruction, "The pair", "what `reconstruct` or `tighten` returns")


def check_method(method: str) -> None:
    if method not in METHODS:
        hint = suggest(str(method), METHODS)
        raise InputError(f'The estimator\'s method must be "certified" or "averaging", not {method!r}.{hint}')


def reconstruct(solution: Solution, method: str = "certified") -> Reconstruction:
    """Build an admissible pair by cell-local work, or with "averaging" the paper's pair. Collective."""
    require_type(solution, Solution, "The solution", "what `solve_discrete` returns")
    check_method(method)
    if method == "averaging":
        return Reconstruction(solution, method, averaged_pairs(solution))
    body = solution.problem.body
    spaces = Displacements(body, corrected=body.has_pressure), Stresses(body, admissible=True)
    return Reconstruction(solution, method, [admissible_pair(iterate, *spaces) for iterate in solution.iterates])


def tighten(reconstruction: Reconstruction, sweeps: int | None = None) -> Reconstruction:
    """Lower the gap by so many sweeps, or by as many as pay. The pair stays admissible. Collective."""
    require_reconstruction(reconstruction)
    if reconstruction.method != "certified":
        raise InputError('Only the "certified" pair can be tightened. Use that method, or leave the sweeps out.')
    with reconstruction.solution.system as system:
        return replace(reconstruction, pairs=tighten_pairs(reconstruction.pairs, sweeps, system))
