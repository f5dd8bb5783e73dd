"""The unknowns of y = tau - F: its linear tractions. The element is BDM1, or Johnson and Mercier's symmetric one.

See Brezzi, Douglas and Marini (1985), Johnson and Mercier (1978) and, for 3D, Křížek (1982).
"""

from functools import cache

import numpy as np

from hypercircle.discretisation.projected_data import padded, zero
from hypercircle.fem import reference
from hypercircle.fem.mappings import combination, times
from hypercircle.fem.tables import bdm_table, johnson_mercier_table, load_table
from hypercircle.methods.crouzeix_raviart.loads import LinearLoads, corner_values_of_modes
from hypercircle.pair.fields import DualField
from hypercircle.pair.spaces import Batch, Spaces


class TractionBasis:
    """Its coefficients are the tractions' moments (facet, corner, component), and then any of f's (vertex, component).

    It balances the mean of f and, if `symmetric`, f's moment. With `slopes`, piecewise quadratic stresses without
    traction balance the rest of a linear f.
    """

    degree = 2
    of_lower_degree = 0

    def __init__(self, dim: int, components: int, symmetric: bool, slopes: bool) -> None:
        self.symmetric = symmetric
        self.is_split = symmetric or slopes
        self.takes_f = symmetric or slopes
        self.modes = _modes(dim, components, symmetric, slopes)  # [function, mode of `reference.modes`, entry]

    def values(self, points: np.ndarray) -> np.ndarray:
        return reference.modes(points)[:, : self.modes.shape[1]] @ self.modes


traction_basis = cache(TractionBasis)


class Stresses:
    """A field is the array of its traction moments [facet dof, component].

    If `admissible`, it balances the linear projection of f and is as symmetric as the equation's stress.
    Otherwise it is Marini's (1985): it balances the mean of f, row by row.
    """

    def __init__(self, spaces: Spaces, admissible: bool) -> None:
        self.spaces = spaces
        self.discretisation = spaces.discretisation
        self._admissible = admissible

    def basis(self, slopes: bool = False) -> TractionBasis:
        symmetric = self._admissible and self.discretisation.symmetric
        return traction_basis(self.spaces.dim, self.spaces.components, symmetric, slopes)

    def stress(self, moments: np.ndarray, loads: LinearLoads, batch: Batch, weight: np.ndarray) -> np.ndarray:
        """[cell, mode, entry] of tau, with F added back, times the matrix `weight`."""
        dim = self.spaces.dim
        basis = self._basis_for(loads)
        stress = batch.mapping.affine().stress(combination(self._coefficients(moments, loads, batch), basis.modes))
        if loads.data.F is not None:
            to_modes = reference.linear_modes(dim) @ corner_values_of_modes(dim)
            stress[:, : dim + 1] += to_modes @ padded(loads.data.F.modes[batch.cells], dim + 1)
        return times(stress, weight)

    def in_spaces(self, moments: np.ndarray, loads: LinearLoads) -> DualField:
        """The same field, as the estimator takes it."""
        spaces = self.spaces
        data = loads.data
        basis = self._basis_for(loads)
        coefficients = np.empty((spaces.owned, len(basis.modes)))
        for batch in spaces.batches:
            coefficients[batch.cells] = self._coefficients(moments, loads, batch)
        f = (data.f or zero(spaces.owned, spaces.components)).modes
        return DualField(
            spaces,
            data,
            basis,
            basis.is_split,
            coefficients,
            tractions=corner_values_of_modes(spaces.dim - 1).T @ moments[self.discretisation.boundary.facet_dofs],
            f=f if self._admissible else f[:, :1],
            g=padded(data.g.modes, spaces.dim),
            balanced_degree=1 if self._admissible else 0,
        )

    def _basis_for(self, loads: LinearLoads) -> TractionBasis:
        f = loads.data.f
        return self.basis(slopes=self._admissible and f is not None and f.modes.shape[1] > 1)

    def _coefficients(self, moments: np.ndarray, loads: LinearLoads, batch: Batch) -> np.ndarray:
        topology = self.discretisation.topology
        cells = batch.cells
        outward = moments.take(topology.facet_dofs[cells], axis=0) * topology.signs[cells][:, :, None, None]
        forces = outward.reshape(len(cells), -1, self.spaces.components)
        if self._basis_for(loads).takes_f:
            forces = np.concatenate([forces, loads.f_moments[cells]], axis=1)
        return batch.mapping.pull(forces).reshape(len(cells), -1)


def _modes(dim: int, components: int, symmetric: bool, slopes: bool) -> np.ndarray:
    table = johnson_mercier_table(dim) if symmetric else bdm_table(dim, components)
    if slopes:
        of_f = load_table(dim, components, symmetric)
        linear = table
        table = np.vstack([np.zeros((dim * len(of_f), of_f.shape[1])), of_f])
        table[: len(linear), : linear.shape[1]] += linear
    return table.reshape(len(table), -1, components * dim)
