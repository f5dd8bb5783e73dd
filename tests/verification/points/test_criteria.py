"""Principal stresses, Tresca's, and stresses along a direction: at points, as peaks, as means and in the fields."""

import math

import numpy as np
import pytest
import pyvista as pv
from curved_domains import annulus_sector

import hypercircle as hc

# Lamé's tube has the stresses 1 -+ 4 / r^2 in its plane, and 0.6 along its axis.
AT_THE_BORE = {"max_principal": 5, "min_principal": -3, "tresca": 8, "von_mises": math.sqrt(48.16)}
# Its principal values are 3, -6 and 9, along the rows of the second matrix.
STRESS = (
    np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]]).T
    @ np.diag([3, -6, 9])
    @ np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]])
    / 9
)
OF_THAT_STRESS = {"max_principal": 9, "min_principal": -6, "tresca": 15, "von_mises": math.sqrt(171)}


def tube(*quantities):
    boundary = {"xmin": hc.Pressure(3), ("ymin", "ymax"): hc.Roller()}
    return hc.Elasticity(annulus_sector((2, 4)), young=1, poisson=0.3, boundary=boundary, quantities=quantities)


def cube(*quantities):
    faces = [
        (f"{axis}{end}", sign * STRESS[k]) for k, axis in enumerate("xyz") for end, sign in (("min", -1), ("max", 1))
    ]
    boundary = {face: hc.Flux(traction.tolist()) for face, traction in faces}
    return hc.Elasticity(
        hc.box((0, 0, 0), (1, 1, 1), 1), young=1, poisson=0.3, boundary=boundary, quantities=quantities
    )


@pytest.mark.parametrize("component", AT_THE_BORE)
def test_at_the_bore_of_a_tube(component):
    quantities = hc.PointStress("point", at=(0.6, 0.8), component=component, rtol=0.01)
    result = hc.solve(tube(quantities, hc.PeakStress("peak", component=component, rtol=0.02)), degree=3)
    assert result.status == "converged"
    for lower, upper in result.quantities.values():
        assert lower <= AT_THE_BORE[component] <= upper


def test_a_direction_may_have_any_length():
    hoop = hc.PointStress("hoop", at=(0.6, 0.8), direction=(-8e5, 6e5), rtol=0.01)
    peak = hc.PeakStress("peak", direction=(1e-3, -1e-3), rtol=0.02)
    # On the quarter ring, the mean of xx and yy is 1, and that of xy is -(4 / r^2) sin 2 theta.
    mean = hc.MeanStress("mean", direction=(2, 2), rtol=1e-3)
    result = hc.solve(tube(hoop, peak, mean), degree=3)
    exact = {"hoop": 5, "peak": 5, "mean": 1 - 16 * math.log(2) / (3 * math.pi)}
    for name, (lower, upper) in result.quantities.items():
        assert lower <= exact[name] <= upper < lower + 0.25


@pytest.mark.parametrize("temperature", ["x < 1.03", "exp(-((x - 1.1)^2 + (y - 0.5)^2) / 0.02^2)"])
def test_a_fit_sees_a_temperature_that_its_cells_do_not_resolve(temperature):
    """With Poisson's ratio 0, sigma_zz is -E alpha T. Over a disc, the weight is (1 - r^2)^3 (20 - 60 r^2) / (2 pi)."""
    quantities = [hc.PointStress("fit", at=(1, 0.5), component="zz", radius=0.4, atol=0.002)]
    material = {"young": 1, "poisson": 0, "expansion": 1, "loads": [hc.Load(temperature=temperature)]}
    result = hc.solve(
        hc.Elasticity(hc.box((0, 0), (2, 1), (8, 4)), **material, quantities=quantities), degree=3, max_steps=4
    )
    x, y = np.meshgrid(*[np.arange(-0.9995, 1, 0.001)] * 2)
    weights = (1 - x**2 - y**2).clip(min=0) ** 3 * (20 - 60 * (x**2 + y**2)) / (2 * np.pi) * 0.001**2
    values = 0.4 * x < 0.03 if "<" in temperature else np.exp(-((0.4 * x - 0.1) ** 2 + (0.4 * y) ** 2) / 0.02**2)
    assert weights.sum() == pytest.approx(1)
    for step in result.history:
        assert step["quantities"]["fit"]["lower"] <= -np.sum(weights * values) <= step["quantities"]["fit"]["upper"]


def test_the_flux_along_a_direction():
    quantities = [hc.PointStress("point", at=(0.3, 0.3), direction=(3, 4)), hc.MeanStress("mean", direction=(3, 4))]
    problem = hc.Poisson(
        hc.box((0, 0), (1, 1), 2), conductivity=2, boundary={"all": hc.Value("x - 2 * y")}, quantities=quantities
    )
    assert list(hc.solve(problem).values.values()) == pytest.approx([-2, -2])


def test_a_plane_stress_has_the_principal_value_zero():
    quantities = [hc.PointStress(name, at=(0.5, 0.5), component=name) for name in ("max_principal", "tresca")]
    boundary = {("xmin", "ymin"): hc.Roller(), "xmax": hc.Pressure(2), "ymax": hc.Pressure(3)}
    problem = hc.Elasticity(
        hc.box((0, 0), (1, 1), 2), young=1, poisson=0.3, plane="stress", boundary=boundary, quantities=quantities
    )
    assert list(hc.solve(problem).values.values()) == pytest.approx([0, 3], abs=1e-9)


def test_in_the_fields_and_at_the_corner_of_a_cube(tmp_path):
    points = [hc.PointStress(name, at=(1, 1, 1), component=name) for name in OF_THAT_STRESS]
    results = []
    hc.run(cube(*points, hc.MeanStress("along", direction=(2, 1, -2))), tmp_path, report=False, on_step=results.append)
    assert results[-1].values == pytest.approx(OF_THAT_STRESS | {"along": -6})
    for grid in ("stress", "boundary"):
        arrays = pv.read(tmp_path / "fields" / f"{grid}.pvtu")
        for name, value in (OF_THAT_STRESS | {"stress along (2, 1, -2)": -6}).items():
            assert np.allclose(arrays[name], value)


@pytest.mark.parametrize("component", ["max_principal", "min_principal", "tresca", "von_mises", "xy"])
def test_the_proved_interval_of_a_fit_holds_with_a_solver_that_has_not_converged(component):
    """The stress is linear, so its fit is its value. At this point two principal stresses cross."""
    boundary = {
        "xmax": hc.Flux(("y", 0)),
        "xmin": hc.Flux(("-y", 0)),
        "ymax": hc.Flux((0, "x")),
        "ymin": hc.Flux((0, "-x")),
    }
    quantities = [hc.PointStress("fit", at=(0.4, 0.4), component=component, radius=0.3)]
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 4), young=1, poisson=0.25, boundary=boundary, quantities=quantities)
    result = hc.solve(problem, solver=hc.Solver(method="iterative", rtol=0.05), max_steps=1)
    exact = {"max_principal": 0.4, "min_principal": 0.2, "tresca": 0.2, "von_mises": 0.2, "xy": 0}[component]
    lower, upper = result.quantities["fit"]
    assert result.guarantees("fit") and lower <= exact <= upper
    assert abs(result.values["fit"] - exact) > 1e-7
