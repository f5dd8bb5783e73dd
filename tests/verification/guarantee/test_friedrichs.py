"""The bound on Friedrichs' constant lies above the closed forms, and not far above."""

from itertools import combinations
from math import pi

import numpy as np
import pytest
import scipy.linalg
from curved_domains import annulus_sector, mapped_box, shell_sector
from mesh_files import write_msh
from scipy.optimize import brentq
from scipy.special import j0, y0

import hypercircle as hc
from hypercircle.estimator.friedrichs import LIFTING_FACTOR, friedrichs_constant, local_constant
from hypercircle.mesh.simplex import Lagrange, quadrature

WALL, WALLS = {"xmin": hc.Value(0)}, {("xmin", "xmax"): hc.Value(0)}


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-14)


def halves():
    return mapped_box(lambda x: x, (0, 0), (1, 1), 8, region_of=lambda x: 1 + (x[:, 0] > 0.5))


# Each gives a problem, its constant for the weight one, and by what factor the bound may exceed that.
CASES = {
    "square": lambda: (hc.Poisson(hc.box((0, 0), (1, 1), 16), boundary=WALL), 2 / pi, 1.3),
    "two cells": lambda: (hc.Poisson(hc.box((0, 0), (1, 1), 1), boundary={"all": hc.Value(0)}), 0.5**0.5 / pi, 4),
    "cube": lambda: (hc.Poisson(hc.box((0, 0, 0), (1, 1, 1), 4), boundary=WALL), 2 / pi, 2),
    "flat cells": lambda: (hc.Poisson(hc.box((0, 0, 0), (1, 1, 0.001), (4, 4, 1)), boundary=WALL), 2 / pi, 2.2),
    "anisotropic": lambda: (
        hc.Poisson(hc.box((0, 0), (1, 1), 8), conductivity=[[0.01, 0], [0, 4]], boundary=WALL),
        20 / pi,
        2,
    ),
    "weak film": lambda: (
        hc.Poisson(hc.box((0, 0), (1, 1), 4), boundary={"xmin": hc.Convection(1e-6)}),
        1 / root(lambda k: k * np.tan(k) - 1e-6, 0, 1),
        1.01,
    ),
    "film": lambda: (
        hc.Poisson(hc.box((0, 0), (1, 1), 8), boundary={"xmin": hc.Convection(2)}),
        1 / root(lambda k: k * np.tan(k) - 2, 0, 1.5),
        1.2,
    ),
    "annulus": lambda: (
        hc.Poisson(annulus_sector((4, 8)), boundary=WALLS),
        1 / root(lambda k: j0(k) * y0(2 * k) - j0(2 * k) * y0(k), 2, 4),
        2.5,
    ),
    "shell": lambda: (hc.Poisson(shell_sector((2, 3, 2)), boundary=WALLS), 1 / pi, 6),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_above_the_closed_form(name):
    problem, exact, slack = CASES[name]()
    weights = np.full(problem.discretisation.cell_count, 9.0)
    assert exact <= friedrichs_constant(problem.discretisation, weights, map_degree=3) / 3 <= slack * exact


def test_a_weight_on_the_far_half_of_a_bar_alone():
    """The near half acts as a film with the coefficient 2."""
    problem = hc.Poisson(halves(), boundary=WALL)
    weights = 1.0 * (problem.domain.geometry.centroids[:, 0] > 0.5)
    exact = 1 / root(lambda k: k * np.tan(k / 2) - 2, 0, 3)
    assert exact <= friedrichs_constant(problem.discretisation, weights, map_degree=1) <= 1.3 * exact


def test_a_temperature_may_gather_where_one_cell_is_thickest(tmp_path):
    """A flat gable on a film. The network sees its mean thickness alone, so this takes the cell's own constant."""
    height, power = 1e-3, 3
    gable = write_msh(tmp_path / "gable.msh", [(-1, 0, 0), (1, 0, 0), (0, height, 0)], [(2, 1, (0, 1, 2))])
    problem = hc.Poisson(hc.read_mesh(gable), boundary={hc.Where("y < 1e-9"): hc.Convection(1)})
    # Rayleigh's quotient of (1 - |x|)^power.
    squared = height / (2 * power + 2) / (1 / (2 * power + 1) + height * power / 2)
    assert squared**0.5 <= friedrichs_constant(problem.discretisation, np.ones(1), map_degree=1)


def test_cells_that_are_a_billion_times_smaller_do_not_spoil_it():
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 4), boundary=WALL)
    for _ in range(30):
        problem, _ = hc.refine(problem, (problem.domain.geometry.corners == 1).all(axis=2).any(axis=1))
    weights = np.ones(problem.discretisation.cell_count)
    assert 2 / pi <= friedrichs_constant(problem.discretisation, weights, map_degree=1) <= 1


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [4, 5, 6, 7])
def test_a_lifting_is_small_beside_its_energy(dim, degree):
    """It vanishes at each cell's inner nodes. The energy here is at most (h |grad w| / 2)^2, on any simplex."""
    element = Lagrange(dim, degree)
    points, weights = quadrature(dim, 2 * degree)
    values, derivatives = element.tabulate(points)
    slopes = np.concatenate([np.zeros_like(derivatives[..., :1]), derivatives], axis=2)
    outer = element.nodes.min(axis=1) < 1e-12
    energy = 0.0
    for i, j in combinations(range(dim + 1), 2):
        along = (slopes[..., i] - slopes[..., j])[:, outer]
        energy += along.T * weights * points[:, i] * points[:, j] @ along
    mass = values[:, outer].T * weights @ values[:, outer]
    assert scipy.linalg.eigvalsh(mass, energy).max() / 4 <= (LIFTING_FACTOR * local_constant(dim)) ** 2
