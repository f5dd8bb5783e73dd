"""Cases in which one allowance of the audit is all that keeps the true error inside its interval."""

import math
from itertools import product
from types import SimpleNamespace

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from other_solvers import cell_integrals, interpolant, unit_box, with_sides

import hypercircle as hc
from hypercircle.auditing.distances import Distances, error_interval, indicator_radius
from hypercircle.estimator.formulas import Interval, Residuals, error_bound
from hypercircle.mesh.simplex import quadrature

BULGE = 0.3


def plane_models(is_admissible, has_strains):
    """Yields the error s - sigma, the distances and the certificate, where the stresses are vectors of a plane.

    The first axis holds the stresses of the test functions, and the second those that balance no load. So the load
    that tau misses is the first entry of sigma - tau, and the lift is the second entry of sigma - A(v). Here sigma = 0.
    No mesh comes as close to equality in the bounds.
    """
    sizes = (-1.0, 0.0, 1.0, 3.0)
    for v, tau in product(map(np.array, product(sizes, sizes)), repeat=2):
        residuals = Residuals(gap=math.dist(v, tau), load=abs(tau[0]), lift=abs(v[1]))
        osc = residuals.oscillation
        certificate = SimpleNamespace(gap=residuals.gap, oscillation=osc, bound=error_bound(residuals), noise=0.0)
        missed_strains = [(osc, 0), (-osc, 0), (0, osc), (0, -osc)] if has_strains else [(0, 0)]
        for along, missed in product((-100.0, 0.0, 2.0, 100.0), missed_strains):
            error = np.array([along, v[1] if is_admissible else -2.0])
            s = error + missed
            centre = (v + missed + tau) / 2
            distances = SimpleNamespace(
                on_cells=np.abs(s - centre),
                to_centre=Interval(*[math.dist(s, centre)] * 2),
                to_tau=Interval(*[math.dist(s, tau)] * 2),
                is_admissible=is_admissible,
                has_strains=has_strains,
                noise=0.0,
            )
            yield error, distances, certificate


@pytest.mark.parametrize("has_strains", [False, True], ids=["no strain", "missed strain"])
@pytest.mark.parametrize("is_admissible", [False, True], ids=["any", "admissible"])
def test_the_interval_holds_the_error_in_a_plane_of_stresses(is_admissible, has_strains):
    for error, distances, certificate in plane_models(is_admissible, has_strains):
        lower, upper = error_interval(distances, certificate).widened(1e-12)
        assert lower <= np.linalg.norm(error) <= upper


@pytest.mark.parametrize("has_strains", [False, True], ids=["no strain", "missed strain"])
def test_the_indicators_are_within_their_radius_in_a_plane_of_stresses(has_strains):
    """Each axis stands for a cell."""
    for error, distances, certificate in plane_models(False, has_strains):
        assert math.dist(np.abs(error), distances.on_cells) <= indicator_radius(distances, certificate) + 1e-12


def test_round_off_proves_no_error_of_an_exact_solution():
    """The gradients of the quartic basis do not add up to exactly zero, so a constant seems to have a slope."""
    mesh = unit_box(2, 1)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 4)))
    u.x.array[:] = 1
    assert hc.audit(hc.Poisson(hc.Domain(mesh), boundary={"all": hc.Value(1)}), u).error.lower == 0


def bulging_triangle():
    """One quadratic cell, whose lower edge is the parabola y = -4 BULGE x (1 - x)."""
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, -BULGE]])
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], element, points)


def assert_holds_narrowly(result, error):
    assert result.error.lower <= error <= result.error.upper
    assert abs(result.indicators[0] - error) <= result.radius < 0.01 * error


def test_the_quadrature_of_a_curved_cell_is_allowed_for():
    """The solution and its pair are zero, so the error is the norm of u_h. Its integrand is no polynomial."""
    mesh = bulging_triangle()
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 3)))
    u.x.array[u.function_space.dofmap.list[0, -1]] = 1  # the inner node
    result = hc.audit(hc.Poisson(hc.Domain(mesh), boundary={"all": hc.Value(0)}), u, max_steps=1)
    assert_holds_narrowly(result, cell_integrals(mesh, ufl.grad(u) ** 2, degree=30).sum() ** 0.5)


def test_the_quadrature_of_a_curved_film_is_allowed_for():
    """The solution and its pair are zero, and u_h is 1. So the error's square is the length of the boundary."""
    mesh = bulging_triangle()
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    u.x.array[:] = 1
    result = hc.audit(hc.Poisson(hc.Domain(mesh), boundary={"all": hc.Convection(1, 0)}), u, max_steps=1)
    slope = 4 * BULGE
    parabola = (math.hypot(1, slope) + math.asinh(slope) / slope) / 2
    assert_holds_narrowly(result, math.sqrt(1 + math.sqrt(2) + parabola))


@pytest.mark.parametrize("degree", [1, 2])
def test_the_distance_to_tau_is_exact_under_a_load_that_varies(degree):
    """Then tau has the degree of v, and not that of its gradient. u_h is zero, and each cell has the area 1/2."""
    mesh = unit_box(2, 1)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", degree)))
    problem = hc.Poisson(with_sides(mesh), f="x^3 - 5 * x * y + y", boundary={"xmin": hc.Value(0)})
    pairs = hc.audit(problem, u, max_steps=1).reference.reconstruction
    points, weights = quadrature(2, 12)
    _, _, tau = pairs.evaluate(points)
    norm = math.sqrt(np.sum(tau**2, axis=2).mean(axis=0) @ weights)
    assert Distances.of(pairs.pair, np.zeros((2, 3, 1))).to_tau == pytest.approx((norm, norm), rel=1e-12)


@pytest.mark.parametrize("stiffness", [1e12, 1e14, 1e20])
def test_an_exact_solution_has_no_error_on_a_spring_whose_axes_differ_vastly(stiffness):
    mesh = unit_box(2, 2)
    shear = {"xmax": hc.Flux((0, 1)), "ymax": hc.Flux((1, 0)), "ymin": hc.Flux((-1, 0))}
    problem = hc.Elasticity(
        with_sides(mesh), mu=1, lam=0, boundary={"xmin": hc.Spring(stiffness=(stiffness, 1)), **shear}
    )
    found = hc.audit(problem, interpolant(mesh, 1, lambda x: ufl.as_vector([0 * x[0], 1 + x[0]])), max_steps=1)
    assert found.guaranteed and found.error.lower == 0 and found.error.upper < 1e-10


def test_the_last_digits_of_a_large_constant_prove_no_error():
    mesh = unit_box(2, 3)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3)))
    u.x.array[:] = 1000
    found = hc.audit(hc.Poisson(with_sides(mesh)), u, max_steps=1)
    assert found.error.lower == 0 and 0 < np.linalg.norm(found.indicators) < found.radius < 1e-8
