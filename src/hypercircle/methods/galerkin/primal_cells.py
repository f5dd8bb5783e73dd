"""The cell matrices and loads of the solve for v. A test states them in UFL.

The unknowns are the nodal values a, pulled to the reference cell. A cell with a pressure also has interior fields b,
which give the divergence any polynomial value, and the modes q of the pressure beside its mean, in units of the
modulus m. With K the stiffness and D the moments of the divergence against those modes, its matrix is

    [   K_aa     K_ab     -m D_a^T        ]
    [   K_ba     K_bb     -m D_b^T        ]
    [ -m D_a   -m D_b    -m^2 |T| / lambda ]

b and q are condensed. What is left is one constraint on the cell's net flux, which the nodes inside its facets can
meet, so v does not lock. K_bb also has the `INTERIOR_PENALTY` times m |T|.
"""

from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.elements import DisplacementElement, divergence_inverse
from hypercircle.fem.gram import Table, divergences, gradient_gram
from hypercircle.fem.mappings import Jacobians, times, trace
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplex import legendre
from hypercircle.pair.cell_fields import Displacement
from hypercircle.pair.spaces import Batch, Spaces

# An interior field may equal the element's own bubble. This much more energy makes the bubble the one that is used.
INTERIOR_PENALTY = 0.01


class PrimalCells:
    """A batch of cells."""

    def __init__(self, spaces: Spaces, batch: Batch) -> None:
        self.spaces = spaces
        self.batch = batch
        self._has_interior = batch.material.has_pressure
        self._rule = spaces.model_rule(split=self._has_interior)
        self._table = self._rule.table(_gradients, spaces.element, self._rule, self._has_interior)

    def matrices(self) -> np.ndarray:
        """[cell, i, j]: the stiffness (A grad phi_i, grad phi_j), on a. It is too large to keep."""
        return self._stiffness(self.batch.mapping.at(self._rule))

    def forces(self, values: np.ndarray) -> np.ndarray:
        """[cell, i]: the `matrices` times the field with these `values`, but without the matrices."""
        jacobians = self.batch.mapping.at(self._rule)
        return self._work_of(jacobians, self._gradient(jacobians, values))

    def loads(self, data: ProjectedData) -> np.ndarray:
        """[cell, i]: (f, phi_i) + (F + A E, grad phi_i), on a."""
        cells = self.batch.cells
        mapping = self.batch.mapping
        element = self.spaces.element
        loads = np.zeros((len(cells), self._table.count))
        if data.f is not None:
            pulled = (data.f.modes[cells] @ mapping.frame).reshape(len(cells), -1)
            exact = cell_rule(element.dim, 2 * element.top, split=self._has_interior)
            loads += pulled @ exact.table(_moments, element, exact, self._has_interior)[: pulled.shape[1]]
        stresses = []
        if data.F is not None:
            stresses.append(self._rule.values(data.F.modes[cells]))
        if data.strains is not None:
            stresses.append(self._rule.values(data.strains.modes[cells]) @ self.batch.material.stiffness)
        if stresses:
            loads += mapping.at(self._rule).work_on_gradients(np.sum(stresses, axis=0), self._table.values)
        return loads

    def _gradient(self, jacobians: Jacobians, values: np.ndarray) -> np.ndarray:
        nodal = values[self.spaces.nodes.dofmap.of_cell[self.batch.cells]]
        return Displacement(self.spaces.element, self.batch.mapping, nodal).gradient(jacobians)

    def _work_of(self, jacobians: Jacobians, gradient: np.ndarray) -> np.ndarray:
        return jacobians.work_on_gradients(times(gradient, self.batch.material.stiffness), self._table.values)

    def _stiffness(self, jacobians: Jacobians) -> np.ndarray:
        return gradient_gram(jacobians, self._table, self.batch.material.stiffness)


class Condensation(NamedTuple):
    """Of the matrix, written as [[K_aa, G^T], [G, H]]."""

    pressures: np.ndarray  # the rows of H^-1 that give q
    responses: np.ndarray  # H^-1 G


class CondensedCells(PrimalCells):
    """Cells with a pressure. `matrices` must be called first."""

    def matrices(self) -> np.ndarray:
        """K_aa - G^T H^-1 G"""
        jacobians = self.batch.mapping.at(self._rule)
        m = self.batch.material.modulus
        a, b = self._slices
        K = self._stiffness(jacobians)
        D = self._divergence_moments(jacobians)
        mass = self.spaces.volumes[self.batch.cells, None, None] * np.eye(D.shape[1])
        G = np.concatenate([K[:, b, a], -m * D[..., a]], axis=1)
        H = np.block(
            [
                [K[:, b, b] + INTERIOR_PENALTY * m * mass, -m * D[..., b].swapaxes(1, 2)],
                [-m * D[..., b], -(m * mass) * (m * self.batch.material.softness)],
            ]
        )
        inverses = np.linalg.inv(H)
        responses = inverses @ G
        self._condensed = Condensation(inverses[:, D.shape[1] :].copy(), responses)
        return K[:, a, a] - G.swapaxes(1, 2) @ responses

    def forces(self, values: np.ndarray) -> np.ndarray:
        return self._eliminated(*self._all_forces(values))

    def loads(self, data: ProjectedData) -> np.ndarray:
        return self._eliminated(*self._all_loads(data))

    def varying_pressure(self, data: ProjectedData, values: np.ndarray) -> np.ndarray:
        """[cell, Legendre mode], from (b, q) = H^-1 (inner loads - G a). The first mode makes its mean zero."""
        _, inner_loads = self._all_loads(data)
        _, inner_forces = self._all_forces(values)
        q = np.matvec(self._condensed.pressures, inner_loads - inner_forces)
        first = -np.vecdot(self._means(self.batch.mapping.at(self._rule)), q)
        return self.batch.material.modulus * np.column_stack([first, q])

    @property
    def _slices(self) -> tuple[slice, slice]:
        """Of a and b among the table's functions."""
        count = len(self.spaces.element.nodes) * self.spaces.components
        return slice(count), slice(count, None)

    @property
    def _modes(self) -> np.ndarray:
        """[point, mode]: Legendre's polynomials of the divergence's degree, but for the constant."""
        return self._rule.table(legendre, self.spaces.element.top - 1)[:, 1:]

    def _means(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, mode] of the `_modes`. The pressure's modes are those less their means."""
        if not self.batch.mapping.is_curved:
            return np.zeros((len(self.batch.cells), self._modes.shape[1]))
        return jacobians.measures * self._rule.weights @ self._modes / self.spaces.volumes[self.batch.cells, None]

    def _pressure_moments(self, jacobians: Jacobians, scalars: np.ndarray) -> np.ndarray:
        """[cell, mode, k]: the integrals of `scalars[cell, point, k]` times the pressure's modes."""
        weighted = scalars * (jacobians.measures * self._rule.weights)[..., None]
        return self._modes.T @ weighted - self._means(jacobians)[..., None] * weighted.sum(axis=1, keepdims=True)

    def _divergence_moments(self, jacobians: Jacobians) -> np.ndarray:
        """D[cell, mode, function]"""
        if self.batch.mapping.is_curved:
            return self._pressure_moments(jacobians, divergences(jacobians, self._table))
        # On a straight cell the divergence is that on the reference cell, and each interior field's is one mode.
        of_nodes = (self._modes.T * self._rule.weights) @ trace(self._table.values[self._slices[0]])[..., 0].T
        return self.spaces.volumes[self.batch.cells, None, None] * np.hstack([of_nodes, np.eye(len(of_nodes))])

    def _all_forces(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K_aa a, and G a."""
        jacobians = self.batch.mapping.at(self._rule)
        gradient = self._gradient(jacobians, values)
        on_q = self._pressure_moments(jacobians, trace(gradient))[..., 0]
        return self._split(self._work_of(jacobians, gradient), on_q)

    def _all_loads(self, data: ProjectedData) -> tuple[np.ndarray, np.ndarray]:
        """On a, and on (b, q). The imposed strain's trace loads q."""
        on_q = np.zeros((len(self.batch.cells), self._modes.shape[1]))
        if data.strains is not None:
            dilatations = self._rule.values(trace(data.strains.modes[self.batch.cells]))
            on_q = self._pressure_moments(self.batch.mapping.at(self._rule), dilatations)[..., 0]
        return self._split(super().loads(data), on_q)

    def _split(self, on_table: np.ndarray, dilatations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a and on (b, q), from the work on the table's functions and the moments of a dilatation."""
        a, b = self._slices
        return on_table[:, a], np.hstack([on_table[:, b], -self.batch.material.modulus * dilatations])

    def _eliminated(self, on_nodes: np.ndarray, inner: np.ndarray) -> np.ndarray:
        return on_nodes - np.vecmat(inner, self._condensed.responses)


def _interior_fields(points: np.ndarray, element: DisplacementElement) -> np.ndarray:
    return divergence_inverse(element.dim, element.top).of_legendre(points)[1:]


def _gradients(points: np.ndarray, element: DisplacementElement, rule: Rule, has_interior: bool) -> Table:
    gradients = element.gradients(points)
    if has_interior:
        gradients = np.concatenate([gradients, _interior_fields(points, element)[..., element.dim :]])
    return Table(gradients, rule)


def _moments(points: np.ndarray, element: DisplacementElement, rule: Rule, has_interior: bool) -> np.ndarray:
    """[(mode, component), function]"""
    values = np.einsum("pn,ij->nipj", element.values(points), np.eye(element.components))
    values = values.reshape(-1, len(points), element.components)
    if has_interior:
        values = np.concatenate([values, _interior_fields(points, element)[..., : element.dim]])
    return rule.modes(values, element.top).reshape(len(values), -1).T
