"""The laws, against closed forms and against tensors that are turned index by index."""

import numpy as np
import pytest
import ufl

import hypercircle as hc
from hypercircle.expressions.datum import Datum
from hypercircle.methods.choice import beyond_crouzeix_raviart
from hypercircle.model.materials import conductor, fluid, solid

WOOD = {"young": [12.0, 3.0, 2.0], "poisson": [0.3, 0.4, 0.35], "shear": [1.1, 0.9, 0.4], "expansion": [1.0, 5.0, 7.0]}
FRAME = np.array([[2, 2, 1], [-2, 1, 2], [1, -2, 2]]) / 3
TURN = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])


def strain_of_wood(stress, frame, temperature=0.0):
    """Hooke's law as the handbooks write it, for a material whose axes are the rows of `frame`."""
    s, (ex, ey, ez), (xy, xz, yz) = frame @ stress @ frame.T, WOOD["young"], WOOD["poisson"]
    e = np.diag(temperature * np.array(WOOD["expansion"]))
    e[0, 0] += (s[0, 0] - xy * s[1, 1] - xz * s[2, 2]) / ex
    e[1, 1] += -xy * s[0, 0] / ex + (s[1, 1] - yz * s[2, 2]) / ey
    e[2, 2] += -xz * s[0, 0] / ex - yz * s[1, 1] / ey + s[2, 2] / ez
    for (i, j), modulus in zip([(0, 1), (0, 2), (1, 2)], WOOD["shear"], strict=True):
        e[i, j] = e[j, i] = s[i, j] / (2 * modulus)
    return frame.T @ e @ frame


def stress_of(material, strain, temperature):
    return (material.stiffness @ (strain - temperature * material.thermal_strain).ravel()).reshape(strain.shape)


def test_a_turned_orthotropic_solid():
    stress = np.array([[1, 2, 3], [2, -4, 5], [3, 5, 6.0]])
    material = solid(3, False, **WOOD, axes=3 * FRAME[:2])
    assert stress_of(material, strain_of_wood(stress, FRAME, 2), 2) == pytest.approx(stress)
    assert not material.is_isotropic


@pytest.mark.parametrize("plane_stress", [True, False])
def test_plane_models_of_an_orthotropic_solid(plane_stress):
    material, stress = solid(2, plane_stress, **WOOD, axes=TURN[:2, :2]), np.array([[1, 2, 0], [2, -4, 0], [0, 0, 0.0]])
    if not plane_stress:
        stress[2, 2] = -strain_of_wood(stress, TURN, 2)[2, 2] * WOOD["young"][2]
        zz = np.sum(material.zz_by_stress * stress[:2, :2]) + 2 * material.zz_by_temperature
        assert zz == pytest.approx(stress[2, 2])
    assert stress_of(material, strain_of_wood(stress, TURN, 2)[:2, :2], 2) == pytest.approx(stress[:2, :2])


def test_the_short_forms_of_plane_stress():
    full, q = solid(2, True, **WOOD), 1 / (1 - 0.3**2 * 3 / 12)
    assert solid(2, True, [12, 3], 0.3, shear=1.1).stiffness == pytest.approx(full.stiffness)
    lamina = [[12 * q, 0.9 * q, 0], [0.9 * q, 3 * q, 0], [0, 0, 1.1]]
    assert solid(2, True, stiffness=lamina).stiffness == pytest.approx(full.stiffness)


@pytest.mark.parametrize(("dim", "plane_stress"), [(2, True), (2, False), (3, False)])
def test_an_isotropic_stiffness_matrix_is_the_isotropic_solid(dim, plane_stress):
    voigt = np.diag([4.0, 4, 4, 2, 2, 2]) + 3 * np.outer([1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0])
    general = solid(dim, plane_stress, stiffness=voigt, axes=(FRAME if dim == 3 else TURN)[:2, :dim], expansion=1)
    isotropic = solid(dim, plane_stress, mu=2, lam=3, expansion=1)
    for name in ("stiffness", "root_stiffness", "root_compliance", "modulus", "weakest", "thermal_strain"):
        assert getattr(general, name) == pytest.approx(getattr(isotropic, name), abs=1e-10)


def test_the_roots_of_a_general_law():
    material, skew = solid(3, False, **WOOD, axes=FRAME[:2]), np.cross(np.eye(3), [1, 2, 3]).ravel()
    stress = np.array([[1, 2, 3], [2, -4, 5], [3, 5, 6.0]])
    strain = strain_of_wood(stress, FRAME)
    for root, field in ((material.root_stiffness, strain.ravel() + skew), (material.root_compliance, stress.ravel())):
        assert np.sum((root @ field) ** 2) == pytest.approx(np.sum(stress * strain))
    assert material.weakest == pytest.approx(2 * 0.4)


@pytest.mark.parametrize("material", [conductor(2, [[2, 1], [1, 3]]), fluid(2, 3), solid(2, False, **WOOD)])
def test_the_law_in_ufl_is_the_matrix(material):
    gradient = np.arange(1.0, len(material.stiffness) + 1).reshape(-1, 2)
    stress = Datum(material.law(material.parameters, ufl.as_matrix(gradient.tolist())), gradient.shape, 2, "stress")
    assert stress([0, 0]).ravel() == pytest.approx(material.stiffness @ gradient.ravel())


@pytest.mark.parametrize("poisson", [0.3, 0.5])
@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_thermal_strain_and_the_stress_along_z(plane, poisson):
    loads = [hc.Load(temperature="80 * x"), hc.Load(temperature=20)]
    problem = hc.Elasticity(
        hc.box((0, 0), (1, 1), 1), plane=plane, young=200, poisson=poisson, expansion=0.01, loads=loads
    )
    strain = sum(term.datum([0.5, 0]) for term in problem.source.strains)
    assert strain == pytest.approx((1 + poisson * (plane == "strain")) * 0.6 * np.eye(2))
    assert not problem.source.F and "temperature" in beyond_crouzeix_raviart(problem)
    zz = problem.stress_zz(np.array([[[[1, 5], [5, 2.0]]]]), np.array([0]), np.array([[[0.5, 0]]]))
    assert zz[0, 0] == pytest.approx((3 * poisson - 200 * 0.6) * (plane == "strain"))


COUPLED = np.eye(6) + 0.1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({**WOOD, "poisson": [2.1, 0, 0]}, "orthotropic law is not positive definite"),
        ({"stiffness": np.eye(6) - 0.5}, "stiffness must be symmetric and positive definite"),
        ({"stiffness": np.triu(COUPLED)}, "stiffness must be symmetric"),
        ({"stiffness": COUPLED}, "Solve in 3D"),
        ({"stiffness": np.eye(3)}, "6 rows of 6 numbers"),
        ({**WOOD, "stiffness": np.eye(6)}, "Give one law"),
        ({**WOOD, "shear": None}, "An orthotropic material needs"),
        ({**WOOD, "shear": [1, 0, 1]}, "shear is 0"),
        ({**WOOD, "axes": [[1, 0], [1, 1]]}, "right angle"),
        ({**WOOD, "density": -1}, "density is -1"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(hc.InputError, match=message):
        solid(2, False, **keywords)
