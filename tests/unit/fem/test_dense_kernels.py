"""The kernels of dense.c and cholesky.c, against NumPy."""

import numpy as np
import pytest

from hypercircle.fem.cholesky import factorise, packed
from hypercircle.runtime import native


@pytest.fixture
def normal():
    random = np.random.default_rng(0)
    return lambda *shape: random.normal(size=shape)


@pytest.mark.parametrize("right_points", [1, 5])
@pytest.mark.parametrize(("rows", "dim"), [(1, 2), (1, 3), (2, 2), (3, 3)])
def test_sandwich(normal, rows, dim, right_points):
    left, field, right = normal(4, rows, rows), normal(4, 5, rows, dim), normal(4, right_points, dim, dim)
    result = np.empty_like(field)
    native.call("sandwich", rows, dim, 4, 5, int(right_points > 1), left, field, right, result)
    assert result == pytest.approx(left[:, None] @ field @ right)


@pytest.mark.parametrize("dim", [2, 3])
def test_invert_jacobians(normal, dim):
    matrices, inverses, determinants = normal(7, dim, dim), np.empty((7, dim, dim)), np.empty(7)
    native.call("invert_jacobians", dim, 7, matrices, inverses, determinants)
    assert inverses == pytest.approx(np.linalg.inv(matrices))
    assert determinants == pytest.approx(np.linalg.det(matrices))


@pytest.mark.parametrize("dim", [2, 3])
def test_piola_differentiates_the_mapped_field(normal, dim):
    jacobian, hessian, value, slope = (
        4 * np.eye(dim) + normal(dim, dim),
        normal(*[dim] * 3),
        normal(dim),
        normal(dim, dim),
    )
    hessian += hessian.swapaxes(1, 2).copy()

    def mapped(point):
        there = jacobian + hessian @ point
        return there @ (value + slope @ point) / np.linalg.det(there)

    field, inverse = np.append(value, slope), np.linalg.inv(jacobian)
    native.call("piola", dim, 1, 1, 1, jacobian, inverse, hessian, np.linalg.det(jacobian[None]), field)
    gradient = np.column_stack([mapped(1e-20j * step).imag / 1e-20 for step in np.eye(dim)]) @ inverse
    assert field == pytest.approx(np.append(mapped(np.zeros(dim)), gradient))


@pytest.mark.parametrize("kind", ["shared", "varying", "triangular"])
@pytest.mark.parametrize(("size", "width"), [(1, 1), (4, 3), (7, 13), (30, 25), (61, 72)])
def test_choleskys_factors_solve_and_condense(normal, size, width, kind):
    roots, updates, sides = normal(6, size, size + 2), normal(6, size), normal(6, size)
    couplings = normal(6 if kind == "varying" else 1, width, size)
    if kind == "triangular":
        couplings = np.triu(couplings, 1)
    factors = factorise(packed(roots @ roots.swapaxes(1, 2)), updates)
    inverses = np.linalg.inv(roots @ roots.swapaxes(1, 2) + updates[:, :, None] * updates[:, None])
    assert np.allclose(factors.inverses(), inverses)
    assert np.allclose(factors.solve(sides), np.matvec(inverses, sides))
    assert np.allclose(factors.schur_complements(couplings), couplings @ inverses @ couplings.swapaxes(1, 2))


def test_a_row_without_a_pivot_is_dropped():
    factors = factorise(packed(np.diag([2.0, 0, 4])[None]))
    assert factors.schur_complements(np.ones((1, 1, 3))) == pytest.approx(0.75)
    assert factors.solve(np.ones((1, 3)))[0] == pytest.approx([0.5, 0, 0.25])
