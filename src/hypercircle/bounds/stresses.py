"""The space of the admissible tau - F: BDM1 rows, or the Johnson-Mercier element where stresses are symmetric."""

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.tables import bdm_table, johnson_mercier_table, load_table
from hypercircle.problems.body import Body
from hypercircle.problems.loading import Loading


class Stresses:
    """A field is the array of its traction moments [slot, component].

    If `admissible`, it balances the linear projection of f and is as symmetric as the body's stress.
    Otherwise it is Marini's: it balances the mean of f, row by row.
    """

    def __init__(self, body: Body, admissible: bool) -> None:
        self.body, self.admissible, self.symmetric = body, admissible, admissible and body.symmetric
        self.table = johnson_mercier_table(body.dim) if self.symmetric else bdm_table(body.dim, body.components)

    def stress(self, moments: np.ndarray, loading: Loading, frame: Frame, weight: np.ndarray) -> np.ndarray:
        """[cell, mode, entry] of tau, with F added back, times the matrix `weight`."""
        body, cells = self.body, frame.cells
        local = moments.take(body.slots[cells], axis=0) * body.skeleton.signs[cells][:, :, None, None]
        local = local.reshape(frame.count, -1, body.components)
        if self.symmetric:
            local = np.concatenate([local, loading.cell_moments(body, cells)], axis=1)
        modes = frame.pull(local).reshape(frame.count, -1) @ self.table
        if self.admissible and loading.f_varies:
            load = frame.pull(loading.cell_moments(body, cells)).reshape(frame.count, -1)
            linear, modes = modes, load @ load_table(body.dim, body.components, self.symmetric)
            modes[:, : linear.shape[1]] += linear
        stress = modes.reshape(frame.count, -1, len(weight)) @ times(frame.stress_map, weight)
        if loading.F is not None:
            stress[:, : body.dim + 1] += times(reference.linear_modes(body.dim) @ loading.F.nodal[cells], weight)
        return stress
