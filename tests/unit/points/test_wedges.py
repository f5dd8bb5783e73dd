"""The exponents of wedges, against their characteristic equations."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from benchmarks.hot_spot_corpus.cases import clamp_exponent, notch_exponent
from hypercircle.model.materials import conductor, fluid, solid
from hypercircle.points.wedges import Wedge, exponents

FREE, HELD = 0, 1


def spectrum(degrees, materials, supports, components):
    """Without the exponent 1."""
    wedge = Wedge(
        np.radians([0, *degrees]),
        np.array([each.modulus for each in materials]),
        np.array([each.stiffness / each.modulus for each in materials]),
        np.array([each.softness * each.modulus if each.has_pressure else np.inf for each in materials]),
        None if supports is None else np.array([np.eye(components) * each for each in supports]),
        components,
    )
    found = exponents(wedge)
    return found[np.abs(found - 1) > 1e-6]


@pytest.mark.parametrize("degrees", [50, 178, 182, 270, 360])
def test_laplaces_equation(degrees):
    for supports, share in (((HELD, HELD), 1), ((FREE, FREE), 1), ((HELD, FREE), 0.5)):
        assert spectrum([degrees], [conductor(2)], supports, 1)[0] == pytest.approx(share * 180 / degrees, rel=1e-6)


@pytest.mark.parametrize("poisson", [0, 0.3, 0.4999, 0.5])
def test_a_free_notch_has_the_same_exponents_in_any_solid(poisson):
    plane = spectrum([270], [solid(2, False, 1, poisson)], (FREE, FREE), 2)
    assert plane[:2] == pytest.approx([0.5444837368, 0.9085291898])
    edge = spectrum([270], [solid(3, False, 1, poisson)], (FREE, FREE), 3)
    assert edge[:3] == pytest.approx([0.5444837368, 2 / 3, 0.9085291898])


@pytest.mark.parametrize("degrees", [181, 230, 359])
def test_stokes_flow_round_a_wall_has_those_of_a_notch(degrees):
    assert spectrum([degrees], [fluid(2)], (HELD, HELD), 2)[0] == pytest.approx(notch_exponent(math.radians(degrees)))


@pytest.mark.parametrize(("degrees", "poisson"), [(70, 0.3), (90, 0.5), (135, 0.2), (180, 0.3)])
def test_a_clamped_face_beside_a_free_one(degrees, poisson):
    found = spectrum([degrees], [solid(2, False, 1, poisson)], (HELD, FREE), 2)[0]
    assert found == pytest.approx(clamp_exponent(math.radians(degrees), 3 - 4 * poisson))


def test_a_clamped_right_angle_in_plane_stress():
    assert spectrum([90], [solid(2, True, 1, 0.3)], (HELD, FREE), 2)[0] == pytest.approx(0.7583, abs=5e-5)


def test_a_roller_is_a_mirror():
    across_the_first_face = np.diag([0, 1])
    found = spectrum([135], [solid(2, True, 1, 0.3)], (across_the_first_face, FREE), 2)
    assert found[0] == pytest.approx(0.5444837368)


@pytest.mark.parametrize("ratio", [3, 161.4476387975881, 1e5])
def test_a_checkerboard(ratio):
    materials = [conductor(2, each) for each in (ratio, 1, ratio, 1)]
    found = spectrum([90, 180, 270, 360], materials, None, 1)[0]
    assert found == pytest.approx(4 / math.pi * math.atan(ratio**-0.5), rel=1e-5)


def test_an_anisotropic_conductor_is_an_isotropic_one_with_another_angle():
    stretched = math.atan2(math.sin(math.radians(225)) / 3, math.cos(math.radians(225))) % (2 * math.pi)
    assert spectrum([225], [conductor(2, [[1, 0], [0, 9]])], (HELD, HELD), 1)[0] == pytest.approx(
        math.pi / stretched, rel=1e-5
    )


def test_a_crack_has_one_half_in_any_solid():
    wood = solid(3, False, [12, 1, 0.6], [0.4, 0.4, 0.5], shear=[0.8, 0.7, 0.1], axes=[[1, 2, 2], [2, -1, 0]])
    assert spectrum([360], [wood], (FREE, FREE), 3)[:3] == pytest.approx([0.5] * 3, abs=1e-4)


def test_the_free_edge_of_two_bonded_solids():
    """Bogy's determinant (1968), in Dundurs' parameters of plane strain."""
    (mu, nu), (other_mu, other_nu) = (1, 0.35), (20, 0.2)
    first, second = mu * (4 - 4 * other_nu), other_mu * (4 - 4 * nu)
    alpha = (first - second) / (first + second)
    beta = (mu * (2 - 4 * other_nu) - other_mu * (2 - 4 * nu)) / (first + second)

    def determinant(z):
        difference = math.sin(math.pi * z / 2) ** 2 - z**2
        mixed = 2 * z**2 * difference * alpha * beta + z**2 * (z**2 - 1) * alpha**2
        return difference**2 * beta**2 + mixed + math.sin(math.pi * z) ** 2 / 4

    materials = [solid(2, False, 2 * mu * (1 + nu), nu), solid(2, False, 2 * other_mu * (1 + other_nu), other_nu)]
    assert spectrum([90, 180], materials, (FREE, FREE), 2)[0] == pytest.approx(brentq(determinant, 0.5, 0.99))
