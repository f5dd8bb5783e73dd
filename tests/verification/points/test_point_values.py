"""Values at points, against closed forms."""

import math

import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector, mapped_box, tube_sector
from hot_spots import part

import hypercircle as hc
from hypercircle.points import error_budget

LOOSE = hc.Solver(method="iterative", rtol=1e-2)
WAVE = "exp(x) * sin(2 * y)"


def assert_holds(result, exact, rtol=math.inf):
    """At every step at which it has settled, since an interval claims its value whether the run goes on or not."""
    assert result.guaranteed
    for name, value in exact.items():
        for step in result.history:
            entry = step["quantities"][name]
            assert "unsettled" in entry or entry["lower"] <= value <= entry["upper"], (name, entry, value)
            assert entry["lower"] <= entry["value"] <= entry["upper"]
            assert 0 <= entry["estimated"] <= (entry["upper"] - entry["lower"]) / 2 * (1 + 1e-9)
        assert "unsettled" not in entry
        assert result.quantities[name].half_width <= 1.01 * rtol * abs(value)


def wave(*quantities, dim=2, cells=3):
    domain = hc.box((0,) * dim, (1,) * dim, cells)
    return hc.Poisson(domain, f=f"3 * {WAVE}", boundary={"all": hc.Value(WAVE)}, quantities=quantities)


def thick_tube(domain, poisson, *quantities):
    """Lamé's, in plane strain, with a pressure of 3 in its bore: sigma = 1 -+ 4 / r^2."""
    planes = ("ymin", "ymax", "zmin", "zmax")[: 2 * domain.dim - 2]
    boundary = {"xmin": hc.Pressure(3), planes: hc.Roller()}
    return hc.Elasticity(domain, young=1, poisson=poisson, boundary=boundary, quantities=quantities)


def von_mises(*principal):
    return math.sqrt(1.5) * np.linalg.norm(np.array(principal) - np.mean(principal))


@pytest.mark.parametrize("degree", [2, 3])
def test_a_temperature_and_a_flux(degree):
    quantities = hc.Point("u", at=(0.3, 0.6), rtol=1e-4), hc.PointStress("flux", at=(1, 0.3), component="y", rtol=1e-2)
    result = hc.solve(wave(*quantities), degree=degree)
    assert result.status == "converged"
    assert_holds(result, {"u": math.exp(0.3) * math.sin(1.2)}, 1e-4)
    assert_holds(result, {"flux": 2 * math.e * math.cos(0.6)}, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("poisson", "degree"), [(0.3, 2), (0.3, 3), (0.499, 3), (0.5, 3)])
def test_the_bore_of_a_thick_tube(poisson, degree):
    at, rtol = (math.cos(0.7), math.sin(0.7)), 0.01
    quantities = [hc.PointStress(name, at=at, component=name, rtol=rtol) for name in ("xy", "von_mises")]
    quantities += [
        hc.PointStress("zz", at=at, component="zz", rtol=0.05),
        hc.Point("u", at=at, direction=at, rtol=rtol),
    ]
    result = hc.solve(thick_tube(annulus_sector((2, 4)), poisson, *quantities), degree=degree)
    growth = (1 + poisson) * (5 - 2 * poisson)
    assert_holds(result, {"xy": -8 * at[0] * at[1], "von_mises": von_mises(-3, 5, 2 * poisson), "u": growth}, rtol)
    assert_holds(result, {"zz": 2 * poisson}, 0.05)


@pytest.mark.slow
def test_a_tube_in_3d_with_a_loose_solver():
    at = (math.cos(0.2), math.sin(0.2), 0.1)
    quantities = hc.PointStress("s", at=at, component="von_mises", rtol=0.05), hc.Point("u", at=at, direction=at)
    problem = thick_tube(tube_sector((2, 1, 1), angle=0.4, length=0.4), 0.3, *quantities)
    result = hc.solve(problem, degree=3, solver=LOOSE, max_steps=2)
    assert_holds(result, {"s": von_mises(-3, 5, 0.6), "u": 1.3 * 4.4}, 0.1)


def test_a_loose_solver_in_2d():
    quantities = hc.Point("u", at=(0.3, 0.6)), hc.PointStress("flux", at=(0.3, 0.6), component="x")
    result = hc.solve(wave(*quantities), solver=hc.Solver(method="iterative", rtol=0.3), max_steps=3)
    assert_holds(result, dict.fromkeys(("u", "flux"), math.exp(0.3) * math.sin(1.2)))


def test_a_flow_and_its_pressure():
    u, p = ("sin(x) * cos(y)", "-cos(x) * sin(y)"), "x * y - 0.25"
    quantities = [
        hc.Point("u", at=(0.7, 0.4), direction=(1, 0), rtol=1e-3),
        hc.PointStress("xx", at=(0.7, 0.4), component="xx", rtol=0.02),
    ]
    f = (f"2 * {u[0]} + y", f"2 * {u[1]} + x")
    problem = hc.Stokes(
        hc.box((0, 0), (1, 1), 3), f=f, boundary={"all": hc.Value(u)}, quantities=quantities, exact=hc.Exact(u, p)
    )
    exact = {"u": math.sin(0.7) * math.cos(0.4), "xx": math.cos(0.7) * math.cos(0.4) - 0.03}
    assert_holds(hc.solve(problem, degree=3), exact, 0.02)


def test_heat_counts_in_plane_strain():
    """Held on all sides, a strip with the temperature T(y) has sigma_yy constant and sigma_xx = sigma_zz."""
    quantities = [hc.PointStress(name, at=(0.4, 0.9), component=name, rtol=0.01) for name in ("zz", "von_mises")]
    material = {"young": 7, "poisson": 0.3, "expansion": 1}
    loads, boundary = [hc.Load(temperature="exp(y)")], {("xmin", "xmax", "ymin"): hc.Roller()}
    problem = hc.Elasticity(
        hc.box((0, 0), (1, 1), 3), **material, loads=loads, boundary=boundary, quantities=quantities
    )
    assert_holds(hc.solve(problem, degree=3), {"zz": -10 * math.exp(0.9), "von_mises": 10 * math.exp(0.9)}, 0.01)


@pytest.mark.parametrize("at", [(0, 0), (0.37, 1), (0.5, 0.41)])
def test_a_fit_is_exact_for_quadratics_on_any_mesh(at):
    """The ball is smaller than a cell. A weight that was not chosen for its projection would be far off."""
    u = "x^3 - 3 * x * y^2 + x * y + x"
    quantities = [hc.PointStress("flux", at=at, component="x")]
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 2), boundary={"all": hc.Value(u)}, quantities=quantities)
    interval = hc.certify(hc.reconstruct(hc.solve_discrete(problem, degree=3))).quantities["flux"]
    assert interval == pytest.approx((3 * at[0] ** 2 - 3 * at[1] ** 2 + at[1] + 1,) * 2, abs=1e-8)


def test_a_fit_in_one_linear_cell_is_exact_for_a_uniform_stress():
    quantities = [hc.PointStress("flux", at=(0.02, 0.97), component="x")]
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 2), boundary={"all": hc.Value("2 * x")}, quantities=quantities)
    assert hc.solve(problem, degree=2).quantities["flux"] == pytest.approx((2, 2))


def test_only_a_point_with_a_radius_is_guaranteed():
    quantities = [
        hc.Point("bare", at=(0.3, 0.6)),
        hc.Point("fit", at=(0.3, 0.6), radius=0.3),
        hc.Point("small fit", at=(0.3, 0.6), radius=0.01),
        hc.Peak("peak"),
        hc.Peak("peak of fits", radius=0.3),
        hc.Mean("mean"),
    ]
    result = hc.solve(wave(*quantities, cells=4), degree=3, max_steps=1)
    entries = result.history[0]["quantities"]
    assert result.guaranteed
    assert [name for name in entries if result.guarantees(name)] == ["fit", "mean"]
    assert [name for name, entry in entries.items() if entry["guaranteed"]] == ["fit", "mean"]
    assert "unsettled" in entries["small fit"]
    assert entries["bare"]["estimated"] == result.quantities["bare"].half_width
    assert entries["fit"]["estimated"] < result.quantities["fit"].half_width
    assert result.values["mean"] == pytest.approx((math.e - 1) * (1 - math.cos(2)) / 2, rel=1e-5)


def test_no_quantity_is_guaranteed_in_a_step_that_is_not():
    boundary = {"ymax": hc.Value(1), ("xmin", "xmax", "ymin"): hc.Value(0)}
    quantities = [hc.Mean("mean"), hc.Point("fit", at=(0.5, 0.5), radius=0.3)]
    with pytest.warns(hc.HypercircleWarning):
        result = hc.solve(hc.Poisson(hc.box((0, 0), (1, 1), 4), boundary=boundary, quantities=quantities), max_steps=1)
    assert [entry["guaranteed"] for entry in result.history[0]["quantities"].values()] == [False, False]


def test_a_far_singularity_costs_a_point_little():
    """The proved interval of the same fit multiplies the adjoint's gap with that at the clamp."""
    boundary = {"xmin": hc.Value((0, 0)), "xmax": hc.Flux((0, "-6 * y * (1 - y)"))}

    def beam(**radius):
        stress = hc.PointStress("s", at=(7, 1), component="xx", rtol=1e-3, **radius)
        return hc.Elasticity(
            hc.box((0, 0), (10, 1), (20, 2)), young=1, poisson=0.3, boundary=boundary, quantities=[stress]
        )

    estimated, proved = (hc.solve(beam(**radius), degree=3, max_steps=1) for radius in ({}, {"radius": 0.5}))
    assert_holds(estimated, {"s": 18}, 1e-3)
    assert proved.quantities["s"].half_width > 100 * estimated.quantities["s"].half_width


def test_the_products_of_the_gaps_cover_the_pollution_from_a_notch(monkeypatch):
    """The field is smooth at the point, so its fits agree with each other, and all are wrong."""
    u = "(x^2 + y^2)^0.25 * sin(atan2(y, x) / 2)"
    boundary = {hc.Where("y < 1e-9 and x < 1e-9"): hc.Flux(0), "all": hc.Value(u)}
    problem = hc.Poisson(
        hc.box((-1, 0), (1, 1), (16, 8)), boundary=boundary, quantities=[hc.Point("u", at=(0, 0.6), atol=1e-6)]
    )
    exact = math.sqrt(0.3)
    assert_holds(hc.solve(problem, degree=3, max_steps=1), {"u": exact})
    monkeypatch.setattr(error_budget, "PRODUCT_FACTOR", 0.0)
    lower, upper = hc.solve(problem, degree=3, max_steps=1).quantities["u"]
    assert not lower <= exact <= upper


def test_a_ball_does_not_reach_across_a_glue_line():
    """The resistances 1 / 200, 0.002 / 0.2 and 1 / 200 lie in series."""
    domain = mapped_box(
        lambda p: np.stack([np.interp(p[..., 0], [0, 2, 3, 5], [0, 1, 1.002, 2.002]), p[..., 1]], axis=-1),
        (0, 0),
        (5, 1),
        (5, 2),
        region_of=lambda centroids: 1 + (np.abs(centroids[:, 0] - 2.5) < 0.5),
    )
    materials = {1: {"conductivity": 200}, 2: {"conductivity": 0.2}}
    quantities = [hc.Point("bare", at=(1, 0.5)), hc.Point("fit", at=(0.95, 0.5), radius=0.6)]
    boundary = {"xmin": hc.Value(100), "xmax": hc.Value(0)}
    result = hc.solve(hc.Poisson(domain, materials=materials, boundary=boundary, quantities=quantities), degree=3)
    assert_holds(result, {"bare": 75, "fit": 76.25}, 1e-6)


def test_a_ball_does_not_reach_across_a_slot():
    """The ring is cut open. Its ends nearly touch, and u is the angle."""
    angle = 2 * np.pi - 0.02
    boundary = {"ymin": hc.Value(0), "ymax": hc.Value(angle)}
    quantities = [hc.Point("u", at=(1.5 * math.cos(0.05), 1.5 * math.sin(0.05)), atol=1e-3)]
    result = hc.solve(
        hc.Poisson(annulus_sector((1, 12), angle=angle), boundary=boundary, quantities=quantities), degree=3
    )
    assert_holds(result, {"u": 0.05}, 0.02)


HERTZ = "sqrt(max(0, 1 - ((x - 0.43) / 1e-4)^2))"
BELL = "exp(-((x - 0.43)^2 + (y - 0.6)^2) / 1e-8)"


@pytest.mark.parametrize(
    ("at", "loads", "boundary", "exact"),
    [
        ((0.43, 1), {}, {"ymax": hc.Pressure(HERTZ)}, -1),
        # At the centre of a small hot spot, a plate has minus half of E alpha T in each direction.
        ((0.43, 0.6), {"loads": [hc.Load(temperature=BELL)]}, {}, -0.5),
        # The load of u = (0, 2 (y - 0.6) BELL).
        ((0.43, 0.6), {"f": "narrow"}, {}, 2),
    ],
    ids=["pressure", "temperature", "volume load"],
)
def test_a_load_that_the_mesh_does_not_resolve(at, loads, boundary, exact):
    if "f" in loads:

        def force(x):
            u = ufl.as_vector([0, 2 * (x[1] - 0.6) * ufl.exp(-((x[0] - 0.43) ** 2 + (x[1] - 0.6) ** 2) / 1e-8)])
            return -ufl.div(ufl.sym(ufl.grad(u)))

        loads = {"f": force}
    boundary = {**boundary, ("xmin", "ymin"): hc.Roller(), "xmax": hc.Flux((1, 0))}
    material = {"young": 1, "poisson": 0, "expansion": 1, "plane": "stress"}
    quantities = [hc.PointStress("s", at=at, component="yy")]
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 2), **material, **loads, boundary=boundary, quantities=quantities)
    assert_holds(hc.solve(problem, degree=3), {"s": exact}, 0.1)


def test_a_narrow_bump_of_the_prescribed_values():
    """u is harmonic. Its bump is 1e-4 wide and high, and cancels the slope of 1 round it."""
    u = "1e-8 * (y + 1e-4) / ((x - 0.43)^2 + (y + 1e-4)^2) + y"
    quantities = [hc.PointStress("flux", at=(0.43, 0), component="y", atol=0.02)]
    result = hc.solve(
        hc.Poisson(hc.box((0, 0), (1, 1), 2), boundary={"all": hc.Value(u)}, quantities=quantities), degree=3
    )
    assert result.history[0]["quantities"]["flux"]["unsettled"]
    lower, upper = result.quantities["flux"]
    assert result.status == "converged" and lower <= 0 <= upper


def test_a_point_just_beside_a_jump_of_the_temperature():
    """The jump lies between the cells. Held at its ends, a bar has the stress -E alpha T in each strip along it."""
    material = {"young": 1, "poisson": 0, "expansion": 1, "plane": "stress"}
    quantities = [hc.PointStress("s", at=(0.4, 0.5005), component="xx")]
    loads, boundary = [hc.Load(temperature="y > 0.5")], {("xmin", "xmax", "ymin"): hc.Roller()}
    problem = hc.Elasticity(
        hc.box((0, 0), (1, 1), 2), **material, loads=loads, boundary=boundary, quantities=quantities
    )
    assert_holds(hc.solve(problem, degree=3), {"s": -1}, 0.05)


@pytest.mark.slow
def test_the_tip_of_a_slender_ellipse(tmp_path):
    """Prandtl's function is a^2 b^2 / (a^2 + b^2) times 1 - x^2 / a^2 - y^2 / b^2."""
    (tmp_path / "part.geo").write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 30, 1};\n')
    quantities = [hc.PointStress("flux", at=(30, 0), component="x", rtol=0.005)]
    problem = hc.Poisson(hc.read_mesh(tmp_path / "part.geo"), f=2, boundary={"all": hc.Value(0)}, quantities=quantities)
    assert_holds(hc.solve(problem, degree=3), {"flux": -60 / 901}, 0.005)


def test_a_given_radius_gives_the_fit_itself():
    """Over a disc, the weight is (1 - r^2)^3 (a + b r^2) with the moments 1 and 0, and that of r^4 is -1/21."""
    u = "((x - 0.5)^2 + (y - 0.5)^2)^2"
    quantities = [hc.Point("fit", at=(0.5, 0.5), radius=0.4, rtol=1e-3)]
    f = "-16 * ((x - 0.5)^2 + (y - 0.5)^2)"
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 4), f=f, boundary={"all": hc.Value(u)}, quantities=quantities)
    assert_holds(hc.solve(problem, degree=3), {"fit": -(0.4**4) / 21}, 1e-3)


def test_a_given_radius_allows_for_the_projection_of_its_weight():
    """The flux is x^3. The ball is symmetric about its centre, so the fit of that is its value there.

    Along one row of cells that hardly conduct across it, the adjoint is all but exact. So the product of the gaps
    is far smaller than what the projection misses.
    """
    problem = hc.Poisson(
        hc.box((0, 0), (1, 0.2), (5, 1)),
        conductivity=[[1, 0], [0, 1e-10]],
        F=("x^3", 0),
        boundary={"xmin": hc.Value(0)},
        quantities=[hc.PointStress("fit", at=(0.45, 0.1), component="x", radius=0.4)],
    )
    assert_holds(hc.solve(problem, degree=3, max_steps=1), {"fit": 0.45**3}, 1e-3)


def test_the_best_value_need_not_be_the_middle():
    """The mesh is so fine that the fit's own error is far below its distance from the point's value."""
    problem, exact = wave(hc.Point("u", at=(1, 0.5), rtol=0.01), cells=24), math.e * math.sin(1)
    result = hc.solve(problem, degree=3)
    assert_holds(result, {"u": exact})
    assert abs(result.values["u"] - exact) < abs(result.quantities["u"].centre - exact) / 5


def test_each_side_of_an_interface():
    domain = mapped_box(lambda p: p, (0, 0), (2, 1), (4, 2), region_of=lambda centroids: 1 + (centroids[:, 0] > 1))
    quantities = [hc.PointStress(str(k), at=(1, 0.3), component="y", region=k) for k in (1, 2)]
    materials = {1: {"conductivity": 1}, 2: {"conductivity": 5}}
    arguments = {"materials": materials, "boundary": {"ymin": hc.Value(0), "ymax": hc.Value(1)}}
    result = hc.solve(hc.Poisson(domain, **arguments, quantities=[*quantities, hc.Point("u", at=(1, 0.3))]))
    assert_holds(result, {"1": 1, "2": 5, "u": 0.3}, 1e-8)
    with pytest.raises(hc.InputError, match=r"\(1, 0.3\) lies on the interface.*`region`"):
        hc.Poisson(domain, **arguments, quantities=[hc.PointStress("q", at=(1, 0.3), component="y")])


@pytest.mark.slow
def test_nafems_le1():
    boundary = {("DC", "AB"): hc.Roller(), "BC": hc.Pressure(-10)}
    quantities = [hc.PointStress("D", at=(2, 0), component="yy", rtol=0.005)]
    material = {"young": 210e3, "poisson": 0.3, "plane": "stress"}
    result = hc.solve(
        hc.Elasticity(part("membrane"), **material, boundary=boundary, quantities=quantities), degree="auto"
    )
    assert_holds(result, {"D": 92.7}, 0.005)


@pytest.mark.slow
def test_nafems_t4():
    boundary, quantities = (
        {"hot": hc.Value(100), "cooled": hc.Convection(750, 0)},
        [hc.Point("E", at=(0.6, 0.2), rtol=1e-3)],
    )
    result = hc.solve(
        hc.Poisson(part("cooled_plate"), conductivity=52, boundary=boundary, quantities=quantities), degree="auto"
    )
    assert_holds(result, {"E": 18.254}, 1e-3)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (hc.Point("q", at=(0.5, 0.5), direction=(1, 0)), r"\(0.5, 0.5\) lies outside the body"),
        (hc.Point("q", at=(1.5, 0, 0), direction=(1, 0)), "list of 2 numbers"),
        (hc.Point("q", direction=(1, 0)), "needs `at`"),
        (hc.Point("q", at=(1.5, 0)), "needs a `direction`"),
        (hc.PointStress("q", at=(1.5, 0), component="xz"), "one of xx, xy, yx, yy, zz, von_mises"),
        (hc.PointStress("q", at=(1.5, 0), component="xx", radius=-1), "radius is -1"),
        (hc.PointStress("q", at=(1.5, 0), component="xx", on="xmin"), "takes no `on`"),
        (hc.PeakStress("q", at=(1.5, 0)), "takes no `at`"),
        (hc.Point("q", at=(1.5, 0), direction=(1, 0), radius=1e99), "huge beside the part"),
        (hc.PointStress("q", at=(1.5, 0), component="xx", direction=(1, 0)), "one of the two"),
        (hc.MeanStress("q", component="tresca"), "one of xx, xy, yx, yy, or else a `direction`"),
        (hc.PeakStress("q", direction=(0, 0)), "not all zero"),
        (hc.Peak("q", component="xx"), "takes no `component`"),
    ],
)
def test_refusals(quantity, message):
    with pytest.raises(hc.InputError, match=message):
        thick_tube(annulus_sector((1, 2)), 0.3, quantity)


def test_a_point_of_the_true_surface_is_inside():
    """It lies well outside the chords, and is typed with four digits."""
    problem = thick_tube(annulus_sector((1, 3)), 0.3, hc.Point("u", at=(1.4143, 1.4143), direction=(1, 0), rtol=1e-3))
    result = hc.solve(problem, degree=3, max_steps=10)
    assert np.hypot(*result.history[-1]["quantities"]["u"]["at"]) == pytest.approx(2, abs=1e-4)
    assert_holds(result, {"u": 1.3 * (0.4 * 2 + 2) / 2**0.5}, 1e-3)


@pytest.mark.slow
def test_a_run_stops_where_the_first_mesh_hides_the_shape():
    problem = thick_tube(annulus_sector((1, 1)), 0.3, hc.Point("u", at=(2, 0), direction=(1, 0), rtol=1e-4))
    with pytest.warns(hc.HypercircleWarning, match="too far from the true shape"):
        result = hc.solve(problem, degree=3, max_dofs=50_000)
    assert result.status == "limit"
    assert_holds(result, {"u": 1.3 * (0.4 * 2 + 2)})
