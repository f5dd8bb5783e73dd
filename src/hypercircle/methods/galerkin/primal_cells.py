"""The cell matrices and loads of the solve for v. A test states them in UFL.

The unknowns are the nodal values a, pulled to the reference cell. A cell with a pressure also has interior fields b,
which give the divergence any polynomial value, and the modes q of the pressure beside its mean, in units of the
modulus m. With K the stiffness and D the moments of the divergence against those modes, its matrix is

    [   K_aa     K_ab     -m D_a^T        ]
    [   K_ba     K_bb     -m D_b^T        ]
    [ -m D_a   -m D_b    -m^2 |T| / lambda ]

b and q are condensed. What is left is one constraint on the cell's net flux, which the nodes inside its facets can
meet, so v does not lock. K_bb also has the `INTERIOR_PENALTY` times m |T|.

In curved layers v has no interior fields. There b stands for the modes of the divergence that v misses, and costs the
`DIVERGENCE_PENALTY`.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.projected_data import ProjectedData
from hypercircle.fem.elements import DisplacementElement, divergence_inverse
from hypercircle.fem.gram import Table, divergences, gradient_gram, gradient_roots
from hypercircle.fem.mappings import Jacobians, times, trace
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplex import legendre, polynomial_count
from hypercircle.pair.cell_fields import Displacement
from hypercircle.pair.spaces import Batch, Spaces

# An interior field may equal the element's own bubble. This much more energy makes the bubble the one that is used.
INTERIOR_PENALTY = 0.01
# By trial, this leaves a divergence that adds little to the bound, and does not lock.
DIVERGENCE_PENALTY = 100.0


class _Interior(Enum):
    """What follows the nodal functions in a table."""

    NONE = auto()
    FIELDS = auto()
    VOID = auto()  # as many functions, which are zero


class CellLoads(NamedTuple):
    on_nodes: np.ndarray  # [cell, i] on a, with any others condensed
    inner: np.ndarray  # on (b, q)


class PrimalCells:
    """A batch of cells."""

    def __init__(self, spaces: Spaces, batch: Batch) -> None:
        self.spaces = spaces
        self.batch = batch
        self._has_interior = batch.material.has_pressure
        self._rule = spaces.model_rule(split=self._has_interior)
        self._interior = _Interior.NONE
        if self._has_interior:
            self._interior = _Interior.VOID if batch.is_in_curved_layers else _Interior.FIELDS
        self._table = self._rule.table(_gradients, spaces.element, self._rule, self._interior)
        # On a straight cell the stress of a is a polynomial, which sees only the projection of b's gradients.
        self._force_rule = self._rule if batch.mapping.is_curved else spaces.model_rule(split=False)
        self._force_table = self._table.values
        if self._force_rule is not self._rule:
            self._force_table = self._force_rule.table(_projected, self._table, self._rule, spaces.element.top - 1)

    def matrices(self) -> np.ndarray:
        """[cell, i, j]: the stiffness (A grad phi_i, grad phi_j). It is too large to keep."""
        jacobians = self.batch.mapping.at(self._rule)
        if self.batch.loses_digits:
            return self._on_values(gradient_roots(jacobians, self._table, self.batch.material.stiffness))
        return self._stiffness(jacobians)

    @property
    def frames(self) -> np.ndarray | None:
        """The `matrices` act on these times each node's value, which gives a. With None, they act on that itself."""
        return None if self.batch.loses_digits else self.batch.mapping.inverse_frame

    def forces(self, values: np.ndarray) -> np.ndarray:
        """[cell, i] on a: the stiffness times the field with these `values`, but without the matrices."""
        return self._forces_of(self._nodal(values))

    def loads(self, data: ProjectedData, offsets: np.ndarray | None = None) -> CellLoads:
        """Less the forces of a field's `offsets`, as `PrimalField` has them."""
        loads = self._work_of_loads(data)
        if offsets is not None:
            loads -= self._forces_of(offsets[self.batch.cells])
        return CellLoads(loads, np.empty(0))

    def _nodal(self, values: np.ndarray) -> np.ndarray:
        return values[self.spaces.nodes.dofmap.of_cell[self.batch.cells]]

    def _forces_of(self, nodal: np.ndarray) -> np.ndarray:
        jacobians = self.batch.mapping.at(self._force_rule)
        return self._work_of(jacobians, self._gradient(jacobians, nodal))

    def _work_of_loads(self, data: ProjectedData) -> np.ndarray:
        """[cell, i]: (f, phi_i) + (F + A E, grad phi_i), for the table's functions."""
        cells = self.batch.cells
        mapping = self.batch.mapping
        element = self.spaces.element
        loads = np.zeros((len(cells), self._table.count))
        if data.f is not None:
            pulled = (data.f.modes[cells] @ mapping.frame).reshape(len(cells), -1)
            exact = cell_rule(element.dim, 2 * element.top, split=self._has_interior)
            loads += pulled @ exact.table(_moments, element, exact, self._interior)[: pulled.shape[1]]
        if data.F is not None:
            loads += self._work_of_F(data.F.modes[cells])
        if data.strains is not None:
            stresses = self._rule.values(data.strains.modes[cells]) @ self.batch.material.stiffness
            loads += mapping.at(self._rule).work_on_gradients(stresses, self._table.values)
        return loads

    def _work_of_F(self, modes: np.ndarray) -> np.ndarray:
        """Exactly. The error of the model's rule would turn a large pressure in F into a flow."""
        mapping = self.batch.mapping
        element = self.spaces.element
        degree = degree_of(element.dim, modes.shape[1]) + element.top - 1 + mapping.cofactor_degree
        rule = cell_rule(element.dim, degree, split=self._has_interior)
        table = rule.table(_gradients, element, rule, self._interior)
        return mapping.at(rule).work_on_gradients(rule.values(modes), table.values)

    def _gradient(self, jacobians: Jacobians, nodal: np.ndarray) -> np.ndarray:
        return Displacement(self.spaces.element, self.batch.mapping, nodal).gradient(jacobians)

    def _work_of(self, jacobians: Jacobians, gradient: np.ndarray) -> np.ndarray:
        return jacobians.work_on_gradients(times(gradient, self.batch.material.stiffness), self._force_table)

    def _on_values(self, roots: np.ndarray) -> np.ndarray:
        """H^T H on the nodes' values, for `roots` H on a. J^-1 would cancel most digits of that, so it goes into H."""
        by_node = roots.reshape(len(roots), -1, self.spaces.components) @ self.batch.mapping.inverse_frame
        on_values = by_node.reshape(roots.shape)
        return on_values.mT @ on_values

    def _stiffness(self, jacobians: Jacobians) -> np.ndarray:
        return gradient_gram(jacobians, self._table, self.batch.material.stiffness)


class Condensation(NamedTuple):
    """Of the matrix, written as [[K_aa, G^T], [G, H]], on all owned cells.

    Small arrays for each batch would leave holes in the heap, which the solve for tau could not use.
    """

    pressures: np.ndarray  # the rows of H^-1 that give q
    responses: np.ndarray  # H^-1 G

    @classmethod
    def empty(cls, spaces: Spaces) -> "Condensation":
        modes = polynomial_count(spaces.dim, spaces.element.top - 1) - 1
        nodal = len(spaces.element.nodes) * spaces.components
        return cls(np.empty((spaces.owned, modes, 2 * modes)), np.empty((spaces.owned, 2 * modes, nodal)))


class CondensedCells(PrimalCells):
    """Cells with a pressure. `matrices` must be called first, since it fills their rows of the `condensation`."""

    def __init__(self, spaces: Spaces, batch: Batch, condensation: Condensation) -> None:
        super().__init__(spaces, batch)
        self._condensed = condensation
        self._penalty = DIVERGENCE_PENALTY if batch.is_in_curved_layers else INTERIOR_PENALTY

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
                [K[:, b, b] + self._penalty * m * mass, -m * D[..., b].swapaxes(1, 2)],
                [-m * D[..., b], -(m * mass) * (m * self.batch.material.softness)],
            ]
        )
        inverses = np.linalg.inv(H)
        responses = inverses @ G
        self._condensed.pressures[self.batch.cells] = inverses[:, D.shape[1] :]
        self._condensed.responses[self.batch.cells] = responses
        if self.batch.loses_digits:
            return self._on_values(self._condensed_roots(jacobians, responses))
        return K[:, a, a] - G.swapaxes(1, 2) @ responses

    def forces(self, values: np.ndarray) -> np.ndarray:
        return self._eliminated(*self._all_forces(self._nodal(values)))

    def loads(self, data: ProjectedData, offsets: np.ndarray | None = None) -> CellLoads:
        on_nodes, inner = self._all_loads(data)
        if offsets is not None:
            of_offsets, inner_of_offsets = self._all_forces(offsets[self.batch.cells])
            on_nodes, inner = on_nodes - of_offsets, inner - inner_of_offsets
        return CellLoads(self._eliminated(on_nodes, inner), inner)

    def varying_pressure(self, loads: CellLoads, values: np.ndarray) -> np.ndarray:
        """[cell, Legendre mode], from (b, q) = H^-1 (inner loads - G a). The first mode makes its mean zero."""
        _, inner_forces = self._all_forces(self._nodal(values))
        q = np.matvec(self._condensed.pressures[self.batch.cells], loads.inner - inner_forces)
        first = -np.vecdot(self._means(self.batch.mapping.at(self._rule)), q)
        return self.batch.material.modulus * np.column_stack([first, q])

    @property
    def _slices(self) -> tuple[slice, slice]:
        """Of a and b among the table's functions."""
        count = len(self.spaces.element.nodes) * self.spaces.components
        return slice(count), slice(count, None)

    def _condensed_roots(self, jacobians: Jacobians, responses: np.ndarray) -> np.ndarray:
        """Of the condensed matrix, which is the energy of the fields (a, b, q) with (b, q) = -`responses` a."""
        material = self.batch.material
        a, b = self._slices
        roots = gradient_roots(jacobians, self._table, material.stiffness)
        of_b, of_q = np.split(responses, 2, axis=1)
        sizes = material.modulus * self.spaces.volumes[self.batch.cells, None, None]
        of_strain = roots[..., a] - roots[..., b] @ of_b
        of_penalty = np.sqrt(self._penalty * sizes) * of_b
        of_compression = np.sqrt(material.modulus * material.softness * sizes) * of_q
        return np.concatenate([of_strain, of_penalty, of_compression], axis=1)

    def _modes(self, rule: Rule) -> np.ndarray:
        """[point, mode]: Legendre's polynomials of the divergence's degree, but for the constant."""
        return rule.table(legendre, self.spaces.element.top - 1)[:, 1:]

    def _means(self, jacobians: Jacobians) -> np.ndarray:
        """[cell, mode] of the `_modes`. The pressure's modes are those less their means."""
        modes = self._modes(jacobians.rule)
        if not self.batch.mapping.is_curved:
            return np.zeros((len(self.batch.cells), modes.shape[1]))
        return jacobians.measures * jacobians.rule.weights @ modes / self.spaces.volumes[self.batch.cells, None]

    def _pressure_moments(self, jacobians: Jacobians, scalars: np.ndarray) -> np.ndarray:
        """[cell, mode, k]: the integrals of `scalars[cell, point, k]` times the pressure's modes."""
        weights = (jacobians.measures * jacobians.rule.weights)[:, None]
        return ((self._modes(jacobians.rule).T - self._means(jacobians)[..., None]) * weights) @ scalars

    def _divergence_moments(self, jacobians: Jacobians) -> np.ndarray:
        """D[cell, mode, function]"""
        if self.batch.mapping.is_curved:
            D = self._pressure_moments(jacobians, divergences(jacobians, self._table))
            if self._interior is _Interior.VOID:
                D[..., self._slices[1]] = self.spaces.volumes[self.batch.cells, None, None] * np.eye(D.shape[1])
            return D
        # On a straight cell the divergence is that on the reference cell, and each interior field's is one mode.
        a, _ = self._slices
        nodal_divergences = trace(self._table.values[a])[..., 0]
        of_nodes = (self._modes(self._rule).T * self._rule.weights) @ nodal_divergences.T
        return self.spaces.volumes[self.batch.cells, None, None] * np.hstack([of_nodes, np.eye(len(of_nodes))])

    def _all_forces(self, nodal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K_aa a, and G a."""
        jacobians = self.batch.mapping.at(self._force_rule)
        gradient = self._gradient(jacobians, nodal)
        on_q = self._pressure_moments(jacobians, trace(gradient))[..., 0]
        return self._split(self._work_of(jacobians, gradient), on_q)

    def _all_loads(self, data: ProjectedData) -> tuple[np.ndarray, np.ndarray]:
        """On a, and on (b, q). The imposed strain's trace loads q."""
        on_q = np.zeros((len(self.batch.cells), self._modes(self._rule).shape[1]))
        if data.strains is not None:
            dilatations = self._rule.values(trace(data.strains.modes[self.batch.cells]))
            on_q = self._pressure_moments(self.batch.mapping.at(self._rule), dilatations)[..., 0]
        return self._split(self._work_of_loads(data), on_q)

    def _split(self, on_table: np.ndarray, dilatations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a and on (b, q), from the work on the table's functions and the moments of a dilatation."""
        a, b = self._slices
        return on_table[:, a], np.hstack([on_table[:, b], -self.batch.material.modulus * dilatations])

    def _eliminated(self, on_nodes: np.ndarray, inner: np.ndarray) -> np.ndarray:
        return on_nodes - np.vecmat(inner, self._condensed.responses[self.batch.cells])


def _interior_fields(points: np.ndarray, element: DisplacementElement, interior: _Interior) -> np.ndarray:
    fields = divergence_inverse(element.dim, element.top).of_legendre(points)[1:]
    return np.zeros_like(fields) if interior is _Interior.VOID else fields


def _gradients(points: np.ndarray, element: DisplacementElement, rule: Rule, interior: _Interior) -> Table:
    gradients = element.gradients(points)
    if interior is not _Interior.NONE:
        gradients = np.concatenate([gradients, _interior_fields(points, element, interior)[..., element.dim :]])
    return Table(gradients, rule)


def _projected(points: np.ndarray, table: Table, rule: Rule, degree: int) -> np.ndarray:
    """[function, point, entry]: the L2 projections onto the polynomials of a `degree` of a `table` on a `rule`."""
    return legendre(points, degree) @ rule.modes(table.values, degree)


def _moments(points: np.ndarray, element: DisplacementElement, rule: Rule, interior: _Interior) -> np.ndarray:
    """[(mode, component), function]"""
    values = np.einsum("pn,ij->nipj", element.values(points), np.eye(element.components))
    values = values.reshape(-1, len(points), element.components)
    if interior is not _Interior.NONE:
        values = np.concatenate([values, _interior_fields(points, element, interior)[..., : element.dim]])
    return rule.modes(values, element.top).reshape(len(values), -1).T
