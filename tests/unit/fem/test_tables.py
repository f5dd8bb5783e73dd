"""The reference tables, against Green's formula and the polynomials that they stand for."""

from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np
import pytest

from hypercircle.fem import reference
from hypercircle.fem.tables import bdm_table, displacement_table, johnson_mercier_table, load_table
from hypercircle.mesh.simplex import Lagrange, quadrature
from hypercircle.mesh.topology import facet_corners

pytestmark = pytest.mark.parametrize("dim", [2, 3])


def monomials(dim, degree):
    """The powers of the barycentric coordinates, which span the polynomials of that degree."""
    return [np.bincount(k, minlength=dim + 1) for k in combinations_with_replacement(range(dim + 1), degree)]


def values_and_gradients(powers, points):
    values = (points**powers).prod(axis=1)
    return values, (values[:, None] * powers / points) @ reference.gradients(len(powers) - 1)


def at(points, modes, *shape):
    modes = modes.reshape(-1, prod(shape))
    return (reference.modes(points)[:, : len(modes)] @ modes).reshape(-1, *shape)


def linear_with(moments):
    """The corner values of the linear function with these moments, on a simplex of unit measure."""
    count = len(moments)
    return np.linalg.solve((1 + np.eye(count)) / (count * (count + 1)), moments)


def test_the_simplex_has_unit_edges(dim):
    corners = reference.corners(dim)
    assert np.linalg.norm(corners[:, None] - corners, axis=2) == pytest.approx(1 - np.eye(dim + 1))
    assert (corners - corners[0]) @ reference.gradients(dim)[1:].T == pytest.approx(np.eye(dim + 1)[:, 1:])


def test_the_split_quadrature_gives_the_known_means_of_monomials(dim):
    points, weights = reference.split_quadrature(dim, 5)
    for powers in monomials(dim, 5):
        exact = factorial(dim) * prod(map(factorial, powers)) / factorial(dim + 5)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact)


def test_the_modes_are_orthonormal_and_ordered_by_degree(dim):
    points, weights = reference.split_quadrature(dim, 7)
    modes = reference.modes(points)
    assert (modes.T * weights) @ modes == pytest.approx(np.eye(modes.shape[1]), abs=1e-12)
    for degree, split in ((1, False), (2, True), (3, True)):
        leading = modes[:, : reference.mode_count(dim, degree, split)]
        for powers in monomials(dim, degree):
            values = (points**powers).prod(axis=1)
            assert leading @ ((leading.T * weights) @ values) == pytest.approx(values, abs=1e-12)


def test_a_plain_displacement_has_the_gradient_of_its_polynomial(dim):
    points, _ = quadrature(dim, 3)
    table = displacement_table(dim, 1, False, False)
    for powers in monomials(dim, 2):
        nodal = (Lagrange(dim, 2).nodes ** powers).prod(axis=1)
        assert at(points, nodal @ table.gradient, dim) == pytest.approx(
            values_and_gradients(powers, points)[1], abs=1e-12
        )


def test_the_correction_levels_the_divergence_and_keeps_the_trace(dim):
    plain, corrected = (displacement_table(dim, dim, True, flag) for flag in (False, True))
    field = np.random.default_rng(0).normal(size=len(plain.gradient))
    points, weights = reference.split_quadrature(dim, 3)
    before, after = (np.trace(at(points, field @ t.gradient, dim, dim), 0, 1, 2) for t in (plain, corrected))
    assert np.ptp(before) > 1
    assert after == pytest.approx(field @ plain.divergence, abs=1e-9)
    # By Green's formula, a field without trace has a gradient without mean.
    change = at(points, field @ corrected.gradient, dim, dim) - at(points, field @ plain.gradient, dim, dim)
    assert np.abs(change).max() > 1 and np.tensordot(weights, change, 1) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_stress_balances_its_tractions_and_its_load(dim, symmetric):
    random = np.random.default_rng(1)
    tractions, load = random.normal(size=(dim + 1, dim, dim)), random.normal(size=(dim + 1, dim))
    # The load takes up the net force and moment.
    arms = reference.corners(dim) - reference.corners(dim).mean(axis=0)
    forces = load.copy()
    np.add.at(forces, facet_corners(dim), tractions)
    moment = arms.T @ forces
    load -= forces.mean(axis=0) + arms @ (moment - moment.T)
    if symmetric:
        linear = np.append(tractions, load) @ johnson_mercier_table(dim)
    else:
        linear = tractions.ravel() @ bdm_table(dim, dim)
    points, weights = reference.split_quadrature(dim, 6)
    stress = at(points, linear, dim, dim) + at(points, load.ravel() @ load_table(dim, dim, symmetric), dim, dim)
    assert np.allclose(stress, stress.swapaxes(1, 2)) == symmetric
    on_facet, facet_weights = quadrature(dim - 1, 6)
    for powers in monomials(dim, 4):
        values, gradients = values_and_gradients(powers, points)
        work = (weights * values) @ points @ linear_with(load)
        for corners, moments in zip(facet_corners(dim), tractions, strict=True):
            trace = ((on_facet @ np.eye(dim + 1)[corners]) ** powers).prod(axis=1)
            work += (facet_weights * trace) @ on_facet @ linear_with(moments)
        assert np.einsum("q,qia,qa->i", weights, stress, gradients) == pytest.approx(work, abs=1e-10)
