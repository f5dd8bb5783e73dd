"""Projected data as the Crouzeix-Raviart equations test them: with linear functions, on the ghost cells too."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import ProjectedData, padded
from hypercircle.mesh.simplex import legendre
from hypercircle.model.problem_data import ProblemData
from hypercircle.runtime.parallel import anywhere


@dataclass(frozen=True)
class LinearLoads:
    """A *moment* is the integral against a barycentric coordinate."""

    data: ProjectedData
    f_moments: np.ndarray  # [cell, vertex, component]
    g_moments: np.ndarray  # [exterior facet, corner, component]
    values: np.ndarray  # [exterior facet, corner, component] of their linear projection
    mean_F: np.ndarray | None  # [cell, entry]
    strains: np.ndarray | None  # [cell, entry]; they are constant
    gravity: np.ndarray | None  # a constant part of f, which a hydrostatic pressure balances

    @classmethod
    def of(cls, discretisation: Discretisation, data: ProjectedData) -> "LinearLoads":
        """Collective."""
        dim = discretisation.dim
        if data.f is None:
            f_moments = np.broadcast_to(0.0, (discretisation.cell_count, dim + 1, discretisation.components))
        else:
            f_moments = _with_ghosts(discretisation, moments_of_modes(dim) @ padded(data.f.modes, dim + 1))
        return cls(
            data,
            f_moments,
            g_moments=moments_of_modes(dim - 1) @ padded(data.g.modes, dim),
            values=corner_values_of_modes(dim - 1) @ padded(data.values.modes, dim),
            mean_F=None if data.F is None else _with_ghosts(discretisation, data.F.modes[:, 0]),
            strains=None if data.strains is None else _with_ghosts(discretisation, data.strains.modes[:, 0]),
            gravity=_gravity(discretisation, data.source),
        )


@cache
def corner_values_of_modes(dim: int) -> np.ndarray:
    """The matrix [corner, mode], for a linear function on a simplex of this dimension."""
    return legendre(np.eye(dim + 1), 1)


@cache
def moments_of_modes(dim: int) -> np.ndarray:
    """The matrix [corner, mode], for a function times the measure. The modes are orthonormal, so it is the dual one."""
    return np.linalg.inv(corner_values_of_modes(dim)).T


def _with_ghosts(discretisation: Discretisation, owned: np.ndarray) -> np.ndarray:
    values = np.empty((discretisation.cell_count, *owned.shape[1:]))
    values[: len(owned)] = owned
    return discretisation.topology.cells.share(values)


def _gravity(discretisation: Discretisation, source: ProblemData) -> np.ndarray | None:
    if not all(material.has_pressure for material in discretisation.materials.laws):
        return None
    labels = discretisation.domain.cell_labels
    constant = [term for term in source.f if term.datum.degree == 0]
    uniform = [term for term in constant if not anywhere(discretisation.comm, len(term.covers(labels)) < len(labels))]
    return np.sum([term.datum(discretisation.geometry.centre) for term in uniform], axis=0) if uniform else None
