"""A solid under the temperature of a heat problem has one guarantee over both."""

from math import log, pi
from types import SimpleNamespace

import numpy as np
import pytest
import tubes
from curved_domains import annulus_sector, mapped_box
from ranks import on_ranks

import hypercircle as hc
from hypercircle.estimator import temperature
from hypercircle.estimator.certificate import Norm
from hypercircle.methods.galerkin.primal import GalerkinEquations
from hypercircle.methods.system import System

LOOSE = hc.Solver("iterative", rtol=0.3)
# One or two iterations, from no guess.
COARSE = hc.Solver("iterative", rtol=0.5, petsc={"pc_type": "jacobi"})
EXACT = tubes.solution(heat_factor=1)


def holds(interval, value):
    return interval.lower <= value <= interval.upper


def pairs_of(problem, degree=2):
    return hc.reconstruct(hc.solve_discrete(problem, degree=degree))


def hot_pipe(domain, quantities, film=False, solver=None, poisson=tubes.POISSON, **arguments):
    heat = tubes.conduction(domain, film, quantities=[hc.Reaction("power", on="xmin")])
    load = hc.Load(temperature=hc.Temperature(heat, reference=tubes.COLD, solver=solver))
    exact = hc.Exact(tubes.solution(heat_factor=1, poisson=min(poisson, 0.4999)).formula(domain.dim))
    return tubes.tube(domain, loads=[load], quantities=quantities, exact=exact, poisson=poisson, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, LOOSE], ids=["usual", "loose"])
@pytest.mark.parametrize(("dim", "film", "rtol"), [(2, False, 1e-4), (2, True, 1e-4), (3, True, 2e-3)])
def test_a_pipe_with_a_conducted_temperature_holds_its_closed_forms_at_every_step(dim, film, rtol, solver):
    def check(step):
        assert step.guaranteed and step.history[-1]["error"]["total"] <= step.bound
        assert all(holds(step.quantities[name], value) for name, value in EXACT.quantities().items())
        assert holds(step.heat["heat"].quantities["power"], pi / 2 * 5 * (tubes.HOT - tubes.COLD) / log(2))

    problem = hot_pipe(tubes.domain_of(dim), tubes.linear_quantities(dim, rtol=rtol), film)
    result = hc.solve(problem, degree=3, solver=solver, on_step=check, max_steps=3 if solver else 20)
    assert len(result.history) > 1 and (solver or result.status == "converged")


def with_coarse_heat(quantities=None):
    quantities = quantities or tubes.linear_quantities(2)
    return pairs_of(hot_pipe(annulus_sector((6, 12)), quantities, solver=COARSE), degree=3)


def test_the_intervals_hold_for_a_coarse_temperature_and_fail_without_its_term(monkeypatch):
    pairs = with_coarse_heat()
    error = hc.true_error(pairs)["total"]
    moment = EXACT.quantities()["hoop moment"]
    certificate = hc.certify(pairs)
    assert certificate.guaranteed and error <= certificate.bound
    assert all(holds(certificate.quantities[name], value) for name, value in EXACT.quantities().items())
    r, weights = np.polynomial.legendre.leggauss(30)
    stresses = EXACT.stresses(1.5 + r / 2)
    densities = ((1 + tubes.POISSON) * (stresses**2).sum(0) - tubes.POISSON * stresses.sum(0) ** 2) / tubes.YOUNG
    # The energy of plane strain leaves out that of the strain which sigma_zz undoes.
    undone = tubes.YOUNG * (tubes.EXPANSION * EXACT.t * np.log(2 / (1.5 + r / 2))) ** 2
    energy = pi / 8 * weights @ ((densities - undone) * (1.5 + r / 2))
    assert holds(certificate.energy, energy)

    monkeypatch.setattr("hypercircle.adapt.stages.with_temperature_errors", lambda certificate, *_: certificate)
    without = hc.certify(pairs)
    assert error > without.bound
    assert not holds(without.quantities["hoop moment"], moment) and not holds(without.energy, energy)


@pytest.fixture
def no_primal_solves(monkeypatch):
    """Each v stays zero, and each tau is the best."""
    converge = System.converge

    def only_for_tau(system, equations, *arguments):
        if not isinstance(equations, GalerkinEquations):
            return converge(system, equations, *arguments)
        equations.residual()
        return 0

    monkeypatch.setattr(System, "converge", only_for_tau)


def heated_bar(quantities, boundary=None, solver=None, **material):
    """Its temperature is x (1 - x)."""
    domain = hc.box((0, 0), (1, 1), 8)
    heat = hc.Poisson(domain, f=2, boundary={("xmin", "xmax"): hc.Value(0)})
    load = hc.Load(temperature=hc.Temperature(heat, solver=solver))
    return hc.Elasticity(
        domain, young=1, loads=[load], boundary=boundary or {"xmin": hc.Value(0)}, quantities=quantities, **material
    )


def test_the_product_of_the_two_errors_covers_what_the_computed_adjoint_misses(no_primal_solves, monkeypatch):
    growth = hc.Mean("growth", on="xmax", direction=(1, 0))
    pairs = pairs_of(heated_bar([growth], poisson=0, expansion=(1, 0), plane="stress"))
    assert 1 / 6 <= hc.certify(pairs).quantities["growth"].upper < 1.3 / 6
    monkeypatch.setattr(temperature.HeatError, "theta", Norm(0.0, 0.0))
    assert hc.certify(pairs).quantities["growth"].upper == pytest.approx(1 / 12)


def test_theta_has_the_oscillation_once_for_the_liftings_energy_and_twice_for_its_own_norm():
    """This pins the formula. No real problem can, since C_F and the bound both have room to spare."""
    heat = SimpleNamespace(bound=10.0, oscillation=1.0, estimated_bound=0.0)
    assert temperature.HeatError("heat", heat, 2.0, np.zeros(0), is_incompressible=False).theta.proved == 2 * (10 + 3)


def test_the_energy_holds_that_of_a_temperature_which_the_computed_one_lacks(no_primal_solves):
    """Between two walls the stress is minus the mean temperature, 1/6."""
    walls = {("xmin", "xmax"): hc.Value(0)}
    problem = heated_bar([], poisson=0, expansion=(1, 0), plane="stress", boundary=walls)
    assert holds(hc.certify(pairs_of(problem)).energy, 1 / 72)


def test_the_energy_holds_the_work_of_a_load_on_the_temperatures_error():
    pulled = {"xmin": hc.Value(0), "xmax": hc.Flux((100, 0))}
    problem = heated_bar([], poisson=0, expansion=(1, 0), plane="stress", boundary=pulled, solver=COARSE)
    assert holds(hc.certify(pairs_of(problem, degree=3)).energy, -(100**2) / 2 - 100 / 6)


def test_plane_strains_sigma_zz_has_the_temperatures_own_error(no_primal_solves):
    """The bar expands almost along z alone, so sigma_zz is -T, and no stress in the plane tells of it."""
    fit = hc.PointStress("zz", at=(0.5, 0.5), radius=0.45, component="zz")
    certificate = hc.certify(pairs_of(heated_bar([fit], poisson=0, expansion=(1e-3, 0, 1))))
    assert certificate.guarantees("zz") and holds(certificate.quantities["zz"], -0.25)
    assert certificate.quantities["zz"].half_width < 2


@pytest.mark.slow
def test_the_true_shapes_change_of_the_temperature_is_in_the_energy_and_in_sigma_zz(tmp_path):
    """A clamped disc is at 100 degrees, as its area over its rim says. Its stress is that of the last degree."""
    (tmp_path / "disc.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.8; Mesh.MinimumCirclePoints = 6;'
    )
    disc = hc.read_mesh(tmp_path / "disc.geo", size=0.8)
    heat = hc.Poisson(disc, conductivity=1e5, f=200, boundary={"all": hc.Convection(1, 0)})
    load = hc.Load(temperature=hc.Temperature(heat, reference=99))
    fit = hc.PointStress("zz", component="zz", at=(0, 0), radius=0.9)
    material = {"young": 1, "poisson": 0, "expansion": 1}
    problem = hc.Elasticity(disc, loads=[load], boundary={"all": hc.Value(0)}, quantities=[fit], **material)
    certificate = hc.certify(pairs_of(problem, degree=5))
    assert certificate.guarantees("zz") and holds(certificate.quantities["zz"], -1.0005)
    assert holds(certificate.energy, pi * 1.00025**2)


def test_the_peak_of_a_free_plate_without_stress_settles():
    """A harmonic temperature leaves a simply connected plate without stress."""
    plate = hc.box((0, 0), (1, 1), 2)
    heat = hc.Poisson(plate, boundary={"all": hc.Value("exp(x) * sin(y)")})
    loads, quantities = [hc.Load(temperature=hc.Temperature(heat))], [hc.PeakStress("peak")]
    problem = hc.Elasticity(
        plate, young=1, poisson=0.3, expansion=1, plane="stress", loads=loads, quantities=quantities
    )
    result = hc.solve(problem, degree="auto", max_dofs=5000)
    assert result.status == "converged" and result.quantities["peak"].upper < 1e-3


def test_points_and_peaks_hold_the_pipes_closed_form():
    quantities = [
        hc.PeakStress("peak", rtol=0.005),
        hc.PointStress("corner", at=(2, 0), component="yy", rtol=0.005),
        hc.PointStress("zz", at=(0.6, 0.8), component="zz", rtol=0.005),
    ]
    result = hc.solve(hot_pipe(annulus_sector((1, 3)), quantities), degree=3)
    exact = {"peak": EXACT.von_mises(1.0), "corner": EXACT.stresses(2.0)[1], "zz": EXACT.stresses(1.0)[2]}
    assert result.status == "converged"
    assert all(holds(result.quantities[name], value) for name, value in exact.items())


def test_the_corner_of_a_clamp_is_judged_with_its_conducted_temperature():
    """Where a clamp meets a roller, the strain in the plane vanishes, and leaves the stress -E alpha T / (1 - 2 nu)."""
    domain = hc.box((0, 0), (1, 1), 4)
    heat = hc.Poisson(domain, boundary={"xmin": hc.Value(3), "xmax": hc.Value(5)})
    problem = hc.Elasticity(
        domain,
        young=1,
        poisson=0.25,
        expansion=1,
        loads=[hc.Load(temperature=hc.Temperature(heat, reference=1))],
        boundary={("xmin", "ymin"): hc.Value(0)},
        quantities=[hc.PointStress("corner", at=(0, 0), component="xx", rtol=0.01)],
    )
    assert hc.solve(problem, degree=3).values["corner"] == pytest.approx(-4, rel=1e-3)


def test_a_combination_scales_the_temperature_and_its_error():
    domain = annulus_sector((3, 6))
    heat = hc.Temperature(tubes.conduction(domain), reference=tubes.COLD, solver=COARSE)
    problem = tubes.tube(
        domain,
        loads=[hc.Load(temperature=heat, load_case="hot")],
        boundary=[("xmin", hc.Pressure(50, load_case="pressure"))],
        combinations={"chilled": {"hot": -2, "pressure": 1}},
        quantities=tubes.linear_quantities(2),
    )
    cases = hc.certify(pairs_of(problem, 3)).load_cases
    exact = {"hot": EXACT, "pressure": tubes.solution(50), "chilled": tubes.solution(50, heat_factor=-2)}
    for name, case in cases.items():
        assert all(holds(case.quantities[quantity], value) for quantity, value in exact[name].quantities().items())
    assert cases["pressure"].temperature_error is None
    assert cases["chilled"].temperature_error.bound == pytest.approx(2 * cases["hot"].temperature_error.bound)


def test_a_temperature_acts_on_its_region_alone():
    """The bar's right half grows by the integral of x (1 - x) over it."""
    domain = mapped_box(lambda x: x, (0, 0), (1, 1), 4, region_of=lambda x: 1 + (x[:, 0] > 0.5))
    heat = hc.Poisson(domain, f=2, boundary={("xmin", "xmax"): hc.Value(0)})
    problem = hc.Elasticity(
        domain,
        young=1,
        poisson=0,
        expansion=(1, 0),
        plane="stress",
        loads=[hc.Load(temperature=hc.Temperature(heat, solver=COARSE), region=2)],
        boundary={hc.Where("x < 0.001"): hc.Value(0)},
        quantities=[hc.Mean("growth", on="xmax", direction=(1, 0))],
    )
    growth = hc.certify(pairs_of(problem, 3)).quantities["growth"]
    assert holds(growth, 1 / 12) and growth.half_width < 1e-3


@pytest.mark.slow
def test_the_mesh_is_refined_where_only_the_temperature_needs_it():
    """Its wall ends halfway up a free side, which is no corner for the solid."""
    domain = hc.box((0, 0), (1, 1), 2)
    heat = hc.Poisson(domain, f=1, boundary={hc.Where("x < 0.001 and y < 0.501"): hc.Value(0)})
    problem = hc.Elasticity(
        domain, young=1, poisson=0.3, expansion=1, loads=[hc.Load(temperature=hc.Temperature(heat))]
    )
    result = hc.solve(problem, rtol=0.01, degree=3)
    geometry = result.problem.domain.geometry
    assert result.status == "converged" and result.history[-1]["layers"] > 0
    assert geometry.centroids[geometry.volumes.argmin()] == pytest.approx((0, 0.5), abs=0.01)


def test_the_heat_problems_own_tolerances_are_met_too():
    domain = annulus_sector((1, 4))
    heat = tubes.conduction(domain, quantities=[hc.Reaction("power", on="xmin", rtol=1e-5)])
    result = hc.solve(tubes.tube(domain, loads=[hc.Load(temperature=hc.Temperature(heat))]), rtol=0.5, degree=3)
    power = result.heat["heat"].quantities["power"]
    assert len(result.history) > 1 and power.half_width <= 1e-5 * power.centre


def test_rubber_keeps_its_guarantee_with_a_caution_until_it_is_incompressible():
    nearly = hc.solve(
        hot_pipe(annulus_sector((2, 4)), tubes.linear_quantities(2), poisson=0.499), degree=3, max_steps=1
    )
    exact = tubes.solution(heat_factor=1, poisson=0.499).quantities()
    assert nearly.guaranteed and nearly.history[-1]["heats_rubber"]
    assert all(holds(nearly.quantities[name], value) for name, value in exact.items())
    certificate = hc.certify(pairs_of(hot_pipe(annulus_sector((2, 4)), [], poisson=0.5)))
    assert not certificate.guaranteed and "incompressible" in certificate.warnings[0]


def test_a_temperature_that_jumps_voids_the_solids_guarantee():
    domain = hc.box((0, 0), (1, 1), 2)
    heat = hc.Temperature(hc.Poisson(domain, boundary={"xmin": hc.Value(1), "ymin": hc.Value(0)}))
    problem = hc.Elasticity(domain, young=1, poisson=0.3, expansion=1, loads=[hc.Load(temperature=heat)])
    certificate = hc.certify(pairs_of(problem))
    assert not certificate.guaranteed and certificate.warnings[0].startswith('The heat case "heat": The prescribed')


def on_two_cells():
    problem = hot_pipe(annulus_sector((1, 1), angle=pi / 2), tubes.linear_quantities(2), film=True)
    result = hc.solve(problem, degree=3, max_steps=2, solver=hc.Solver("direct", rtol=1e-12))
    return problem.domain.topology.cells.owned, result.history[0]["bound"], result.quantities["growth"]


def test_heat_and_stress_work_on_three_ranks_of_which_one_has_no_cells():
    counts, bounds, intervals = zip(*on_ranks(3, on_two_cells), strict=True)
    assert min(counts) == 0 and bounds == pytest.approx([on_two_cells()[1]] * 3, rel=1e-5)
    assert all(holds(interval, EXACT.quantities()["growth"]) for interval in intervals)
