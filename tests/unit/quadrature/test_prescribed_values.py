"""Jumps and interpolation errors on curved facets."""

import numpy as np
import pytest
from round_simplices import arcs, mapped, patch

from hypercircle.expressions.datum import Datum
from hypercircle.quadrature.interpolation_error import interpolation_errors
from hypercircle.quadrature.jumps import jumps_on


def bent(dim):
    """A facet in the plane y = 0, lifted to y = x (1 - x)."""
    corners = [[(0, 0), (1, 0)]] if dim == 2 else [[(0, 0, 0), (1, 0, 0), (0, 0, 1)]]
    return mapped(corners, lambda places: places + places[..., :1] * (1 - places[..., :1]) * np.eye(dim)[1], 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_jump_that_only_the_bulge_meets_is_found(dim):
    facet, step = bent(dim), Datum("y > 0.2", (), dim, "u")
    assert jumps_on(step, facet, 1e-9).all()
    assert not jumps_on(step, facet.corners, 1e-9).any()
    assert not jumps_on(Datum("y if y > 0.2 else 0.2", (), dim, "u"), facet, 1e-9).any()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [4, 5, 6])
@pytest.mark.parametrize("formula", ["Y^4", "sin(3 * Y)", "abs(Y - 0.2)"])
def test_the_error_on_a_curved_facet_is_that_of_the_pulled_back_datum(dim, degree, formula):
    facet = bent(dim)
    curved = interpolation_errors(Datum(formula.replace("Y", "y"), (), dim, "u"), facet, degree)
    flat = interpolation_errors(Datum(formula.replace("Y", "(x * (1 - x))"), (), dim, "u"), facet.corners, degree)
    assert flat > 1e-6
    assert curved == pytest.approx(flat, rel=0.07)


@pytest.mark.parametrize("facets", [arcs(), patch()], ids=["2D", "3D"])
def test_a_rank_may_have_no_facets(facets):
    datum = Datum("x > 0", (), facets.dim + 1, "u")
    assert jumps_on(datum, facets[:0], 0).shape == interpolation_errors(datum, facets[:0], 5).shape == (0,)
