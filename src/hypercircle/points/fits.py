"""The value at a ball's centre of the quadratic that fits a field there, in weighted least squares.

That is the integral of the field against the weight (1 - r^2)^3 p(x), whose polynomial p makes it exact for quadratics:
the moving least squares of Lancaster and Salkauskas (1981). The solver takes a weight's projection on each cell, so p
is chosen for the projected weight.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from hypercircle.discretisation.compatibility import make_compatible
from hypercircle.discretisation.projected_data import ProjectedData, padded, zero
from hypercircle.expressions.datum import Datum
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.simplex import polynomial_count, squares
from hypercircle.points.sampling import Field, FieldSampler
from hypercircle.quadrature.modal_projection import project_modes
from hypercircle.runtime.parallel import global_sum, together

ORDER = 2
BUMP_POWER = 3
CELLS_AT_ONCE = 1000
# Poincaré's constant: a field without mean on a cell is at most this share of the cell's width times its slope.
POINCARE = 1 / np.pi
WORST_CONDITION = 1e7  # of the monomials' Gram matrix


class Fit:
    """Over these owned cells of a ball, of u or of the stress. Making one is collective, and so are its methods.

    As `DataProjector` has it, a weight on u holds the cell's measure and is a load f. One on the stress is a strain.
    """

    def __init__(self, sampler: FieldSampler, centre: np.ndarray, radius: float, cells: np.ndarray) -> None:
        self.centre, self.radius, self.cells = centre, radius, cells
        self._project, self._is_stress = sampler.spaces.project, sampler.quantity.is_stress
        self._domain, self._simplices = sampler.domain, self._project.cells[cells]
        self._material = sampler.material
        dim, top = self._domain.dim, self._project.top
        self._degree = top - self._is_stress
        self._fine_rule = cell_rule(dim, top + ORDER + 2 * BUMP_POWER + 1)
        self.rule = cell_rule(dim, 2 * top + 2 * (self._domain.curved is not None))
        self._axes = self._whitened_axes()

        modes = np.zeros((len(cells), polynomial_count(dim, self._degree), polynomial_count(dim, ORDER)))
        gram = np.zeros((modes.shape[2],) * 2)
        for rows in self._runs():
            modes[rows] = self._fine_rule.modes(self._weights(rows), self._degree)
            monomials = self._monomials(self._simplices[rows].at(self.rule.points))
            gram += np.tensordot(monomials, self._quadrature(rows, modes[rows]), ((0, 1), (0, 1)))
        gram = global_sum(self._domain.comm, gram)
        # Too few cells have too few modes to tell all quadratics apart, and then the fit is a linear one.
        self.is_quadratic = bool(np.linalg.cond(gram) < WORST_CONDITION)
        used = len(gram) if self.is_quadratic else dim + 1
        self._coefficients = np.zeros((len(gram), 1))
        self._coefficients[:used] = np.linalg.pinv(gram[:used, :used])[:, :1]
        self._modes = modes @ self._coefficients
        self._point_weights = self._quadrature(slice(None), self._modes)[..., 0]

    @property
    def points(self) -> np.ndarray:
        """[cell, point, axis] of the `rule`. It is not collective."""
        return self._simplices.at(self.rule.points)

    def of(self, field: Field) -> np.ndarray:
        """The fit of each entry."""
        return self.of_values(field(self.cells, self.rule))

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """The same from `values[cell, point, entry]` at the `points`."""
        return np.asarray(global_sum(self._domain.comm, np.tensordot(self._point_weights, values, 2)))

    def of_datum(self, datum: Datum) -> tuple[float, np.ndarray]:
        """A stress's fit of a scalar that may jump or be narrow, and on each cell the error of its quadrature."""
        with together(self._domain.comm):
            projected = project_modes(datum, self._simplices, self._degree, "measure")
        modes = padded(projected.modes, self._modes.shape[1])
        errors = np.sqrt(squares(self._modes)) * projected.error
        return global_sum(self._domain.comm, np.sum(modes * self._modes)), errors

    def adjoint(self, factors: np.ndarray, of_temperature: float = 0.0) -> ProjectedData:
        """The data of the quantity that sums these multiples of the fits of the solver's entries.

        It also has this multiple of the fit of a conducted temperature's error.
        """
        weight = zero(len(self._project.cells), len(factors))
        weight.modes = np.zeros((len(weight.modes), self._modes.shape[1], len(factors)))
        weight.modes[self.cells] = self._modes * factors
        data = self._project.nothing()
        if self._is_stress:
            data.strains = weight
        else:
            data.f = weight
        if of_temperature:
            data.temperature_weight = np.zeros((*weight.modes.shape[:2], 1))
            data.temperature_weight[self.cells] = of_temperature * self._modes
        return make_compatible(self._project, data, is_adjoint=True)

    def projection_errors(self, gaps: np.ndarray) -> np.ndarray:
        """[cell]: estimates the work of what the projection leaves of the weight, on what it leaves of the field.

        By Cauchy-Schwarz that is |w - P w| times the field's own error on the cell. For a stress, the
        `gaps[owned cell]` times the root of the largest modulus stand for that error. For u, Poincaré's inequality
        gives it from them. It is not collective.
        """
        remainders = np.zeros(len(self.cells))
        for rows in self._runs():
            remainders[rows] = self._fine_rule.beyond(self._weights(rows) @ self._coefficients, self._degree)
        geometry, material, errors = self._domain.geometry, self._material, remainders * gaps[self.cells]
        if self._is_stress:
            return errors * np.sqrt(material.stiffest * geometry.volumes[self.cells])
        return (
            errors
            * POINCARE
            * geometry.diameters[self.cells]
            / np.sqrt(material.weakest * geometry.volumes[self.cells])
        )

    def _whitened_axes(self) -> np.ndarray:
        """Coordinates in which the cells' corners within the ball spread evenly, however thin the piece is."""
        offsets = (self._simplices.corners - self.centre).reshape(-1, self._domain.dim)
        offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True) / self.radius, 1)
        comm = self._domain.comm
        spreads, axes = np.linalg.eigh(global_sum(comm, offsets.T @ offsets) / global_sum(comm, len(offsets)))
        return axes / np.sqrt(spreads)

    def _weights(self, rows: slice) -> np.ndarray:
        """[cell, point of the fine rule, monomial]: the bump times each monomial."""
        simplices, points = self._simplices[rows], self._fine_rule.points
        places = simplices.at(points)
        bump = (1 - np.sum(((places - self.centre) / self.radius) ** 2, axis=2)).clip(min=0) ** BUMP_POWER
        if not self._is_stress:
            bump *= simplices.measures(points)
        return bump[..., None] * self._monomials(places)

    def _monomials(self, places: np.ndarray) -> np.ndarray:
        offsets = (places - self.centre) @ self._axes
        axes = range(self._domain.dim)
        products = (list(each) for order in range(ORDER + 1) for each in combinations_with_replacement(axes, order))
        return np.stack([offsets[..., factors].prod(axis=-1) for factors in products], axis=-1)

    def _quadrature(self, rows: slice, modes: np.ndarray) -> np.ndarray:
        """[cell, point, entry]: the `rule`'s weights for the integrals against these projections."""
        weights = self.rule.values(modes) * self.rule.weights[:, None]
        return weights * self._simplices[rows].measures(self.rule.points)[..., None] if self._is_stress else weights

    def _runs(self) -> Iterator[slice]:
        return (slice(start, start + CELLS_AT_ONCE) for start in range(0, len(self.cells), CELLS_AT_ONCE))
