"""A temperature that a heat problem has computed, as the load on a solid. None of it is collective."""

from collections.abc import Mapping, Sequence

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.fem.rules import cell_rule
from hypercircle.mesh.curved import degree_of
from hypercircle.mesh.simplex import legendre, polynomial_count, squares
from hypercircle.mesh.simplices import cell_simplices, lagrange
from hypercircle.model.problem_data import Conducted
from hypercircle.quadrature.projected import ModalProjection

# By the heat problem's name: [cell, node, 1] at the Lagrange nodes, on the owned and ghost cells.
Temperatures = Mapping[str, np.ndarray]


def conducted_modes(discretisation: Discretisation, terms: Sequence[Conducted], fields: Temperatures) -> np.ndarray:
    """[cell, mode, 1]: the Legendre modes of the sum of factor (T_h - reference), over the `terms` on each cell."""
    nodal = sum(
        term.factor
        * (fields[term.heat] - term.reference)
        * term.acts_on(discretisation.domain.cell_labels)[:, None, None]
        for term in terms
    )
    dim = discretisation.dim
    degree = degree_of(dim, np.shape(nodal)[1])
    rule = cell_rule(dim, 2 * degree)
    return rule.modes(lagrange(dim, degree).values(rule.points), degree) @ nodal


def thermal_strains(discretisation: Discretisation, temperature: np.ndarray, degree: int) -> ModalProjection:
    """On the owned cells, the projection of alpha times the `temperature` with these modes. It needs no quadrature."""
    owned = discretisation.topology.cells.owned
    strains = temperature[:owned] * expansions(discretisation)[:owned, None]
    kept = polynomial_count(discretisation.dim, degree)
    return ModalProjection(strains[:, :kept], np.sqrt(squares(strains[:, kept:])), *np.zeros((2, owned)))


def expansions(discretisation: Discretisation) -> np.ndarray:
    """[cell, entry]: alpha, the strain of one degree. It is zero where the material has none."""
    materials = discretisation.materials
    nothing = np.zeros((discretisation.dim, discretisation.dim))
    of_laws = [nothing if law.thermal_strain is None else law.thermal_strain for law in materials.laws]
    return np.reshape(of_laws, (len(of_laws), -1))[materials.of_cell]


def temperatures_at(
    discretisation: Discretisation, temperature: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Of the `temperature` with these modes: its value in each of the `cells`, at its own of the `places`."""
    weights, _ = cell_simplices(discretisation.domain, cells).nearest(places)
    return np.vecdot(legendre(weights, degree_of(discretisation.dim, temperature.shape[1])), temperature[cells, :, 0])
