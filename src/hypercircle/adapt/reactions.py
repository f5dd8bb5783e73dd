"""Every support's reaction, read off the tractions of tau. It costs no solve, and has no interval.

tau is in equilibrium, so the reactions together balance the loads that the mesh has. How several supports share them
is as accurate as a quantity's best value.
"""

from typing import Any

import numpy as np

from hypercircle.estimator.certificate import Certificate
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.load_case import LoadCase
from hypercircle.model.resultants import SIZES, Totals, force_and_moment, pivot_of
from hypercircle.runtime.parallel import global_sum

# A body that expands freely has tractions of round-off alone. So their size counts as at least this share of the force
# that would go with its strains.
LEAST_SIZE = 1e-3


def support_reactions(reconstruction: Reconstruction, certificate: Certificate) -> dict[str | None, dict[str, Any]]:
    """By load case and then by support, the entries in summary.json. Collective."""
    problem = reconstruction.solution.problem
    groups = problem.stated.support_groups
    discretisation = problem.discretisation
    elementary = problem.load_case.elementary
    alone = (reconstruction.in_case(LoadCase(None, elementary, factors)) for factors in np.eye(len(elementary)))
    totals = np.array([_totals(pairs) for pairs in alone])  # [load, support, force or moment or their sizes]
    geometry = discretisation.geometry
    modulus = max(law.modulus for law in problem.materials)
    # In a body of the extent L, a stress s has the norm s (L^d / modulus)^(1/2), and exerts the force s L^(d - 1).
    force_by_norm = np.sqrt(modulus * geometry.extent ** (discretisation.dim - 2))
    longest_arm = np.abs([geometry.lower, geometry.upper] - pivot_of(geometry)).max()
    reactions = {}
    for case in problem.loading.cases:
        sums = np.tensordot(case.factors, totals, 1)
        sums[:, SIZES] = np.tensordot(np.abs(case.factors), totals[..., SIZES], 1)
        least = LEAST_SIZE * force_by_norm * certificate.of_case(case.name).norm
        sums[:, SIZES] += least * np.array([1, longest_arm])
        reactions[case.name] = {
            " and ".join(group.names): Totals(row).entries(problem.shape, has_moment=problem.is_symmetric)
            for group, row in zip(groups, sums, strict=True)
        }
    return reactions


def _totals(pairs: Reconstruction) -> np.ndarray:
    """[support, entry of `Totals`] of y n - g, for one load."""
    pair = pairs.pair
    spaces = pair.spaces
    boundary = spaces.discretisation.boundary
    rule = spaces.facet_rule
    groups = pairs.solution.problem.stated.support_groups
    spurious = pairs.spurious_stress
    pivot = pivot_of(spaces.discretisation.geometry)
    totals = np.zeros((len(groups), SIZES.stop))
    for total, group in zip(totals, groups, strict=True):
        rows = np.flatnonzero(np.isin(boundary.labels, list(group.labels)) & boundary.owned)
        tractions = rule.values(pair.dual.tractions[rows]) - rule.values(pair.dual.g[rows])
        stresses = spurious[boundary.cells[rows]].reshape(len(rows), 1, spaces.components, spaces.dim)
        tractions -= np.matvec(stresses, spaces.area_normals(rule, rows))
        densities = force_and_moment(spaces.project.facets[rows].at(rule.points), tractions, pivot)
        total += (rule.weights @ densities).sum(axis=0)
    return np.asarray(global_sum(spaces.discretisation.comm, totals))
