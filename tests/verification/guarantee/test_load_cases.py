"""Each load case and each combination has its own guarantee, from the elementary loads' solves alone."""

from pathlib import Path

import numpy as np
import pytest
import tubes
from curved_domains import annulus_sector
from ranks import on_ranks

import hypercircle as hc
from hypercircle.adapt.rows import last_quantities
from hypercircle.methods.choice import operator_for
from hypercircle.methods.solution import solve_problem
from hypercircle.points.stages import with_fits

LOOSE = hc.Solver("iterative", rtol=0.3)
COMBINATIONS = {"both": {"pressure": 1.5, "spin": 2}, "against": {"pressure": 1, "spin": -0.9}}
RING = Path(tubes.__file__).parent / "round_parts" / "ring.geo"
PRESSURE = 7.0
EXACT = {
    "spin": tubes.solution(spin_factor=1),
    "pressure": tubes.solution(PRESSURE),
    "both": tubes.solution(1.5 * PRESSURE, 2),
    "against": tubes.solution(PRESSURE, -0.9),
}


def holds(interval, value):
    return interval.lower <= value <= interval.upper


def spinning_tube(dim, quantities):
    return tubes.tube(
        tubes.domain_of(dim),
        loads=[hc.Load(spin=1, load_case="spin")],
        boundary=[("xmin", hc.Pressure(PRESSURE, load_case="pressure"))],
        combinations=COMBINATIONS,
        quantities=quantities,
    )


def pairs_of(problem, degree=2, solver=None):
    return hc.reconstruct(hc.solve_discrete(problem, solver=solver, degree=degree))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, LOOSE], ids=["usual", "loose"])
@pytest.mark.parametrize(("dim", "rtol"), [(2, 1e-5), (3, 2e-3)])
def test_a_tube_under_pressure_and_spin_holds_its_closed_forms_at_every_step(dim, rtol, solver):
    def check(step):
        assert list(step.load_cases) == list(EXACT) and step.guaranteed
        for name, case in step.load_cases.items():
            for quantity, value in EXACT[name].quantities().items():
                assert holds(case.quantities[quantity], value), (name, quantity)

    problem = spinning_tube(dim, tubes.linear_quantities(dim, rtol=rtol))
    result = hc.solve(problem, degree=2, solver=solver, on_step=check, max_steps=3 if solver else 20)
    assert len(result.history) > 1
    if not solver:
        widths = [
            case.quantities["growth"].half_width / abs(case.values["growth"]) for case in result.load_cases.values()
        ]
        assert result.status == "converged" and max(widths) <= rtol


def mixed_problem(kind, factors=None, domain=None):
    """All kinds of data in three cases, beside a permanent load. With `factors`, their sum without any case."""
    domain = domain or hc.box((0, 0), (2, 1), (4, 2))
    vector = (lambda first, second: first) if kind is hc.Poisson else (lambda first, second: (first, second))
    spring = hc.Convection(2, "y") if kind is hc.Poisson else hc.Spring(stiffness=2)
    a, b, c = (factors[name] for name in "abc") if factors else (1, 1, 1)
    a_case, b_case, c_case = ({"load_case": None if factors else name} for name in "abc")
    values = [hc.Value(vector(f"{c} * y^5", 0), **c_case)]
    return kind(
        domain,
        f=vector("x", "1"),
        loads=[hc.Load(f=vector(f"{a} * sin(3 * y)", f"{a} * x^4"), **a_case)],
        boundary=[("xmin", values), ("ymax", [spring, hc.Flux(vector(f"{b} * x^3", b), **b_case)])],
        quantities=[
            hc.Mean("mean", on="xmax", direction=None if kind is hc.Poisson else (1, 1)),
            hc.Reaction("springs", on="ymax", direction=None if kind is hc.Poisson else (1, 0)),
        ],
        combinations=None if factors else {"sum": FACTORS},
        **({"young": 1, "poisson": 0.499} if kind is hc.Elasticity else {}),
    )


FACTORS = {"a": -2.0, "b": 0.5, "c": -3.0}


@pytest.mark.parametrize("kind", [hc.Poisson, hc.Stokes, hc.Elasticity])
def test_a_combination_has_the_pair_and_the_intervals_of_its_loads_stated_as_one(kind):
    exactly = hc.Solver("direct", rtol=1e-12)
    job = pairs_of(mixed_problem(kind), 3, exactly)
    alone = pairs_of(mixed_problem(kind, FACTORS), 3, exactly)
    combined, expected = hc.certify(job).load_cases["sum"], hc.certify(alone)
    assert (combined.gap, combined.norm) == pytest.approx((expected.gap, expected.norm), rel=1e-6)
    assert expected.oscillation * (1 - 1e-9) <= combined.oscillation < 3 * expected.oscillation
    assert combined.values == pytest.approx(expected.values, rel=1e-9)
    for ours, theirs in (
        (combined.energy, expected.energy),
        (combined.quantities["mean"], expected.quantities["mean"]),
    ):
        assert ours.lower - 1e-9 <= theirs.lower and theirs.upper <= ours.upper + 1e-9
        assert ours.half_width < 3 * theirs.half_width
    fields = job.in_case(job.solution.problem.loading.cases[-1])
    assert fields.stress.x.array == pytest.approx(alone.stress.x.array, abs=1e-6)
    assert fields.solution.u.x.array == pytest.approx(alone.solution.u.x.array, abs=1e-7)


def test_the_oscillations_of_opposite_factors_add_up():
    """The gap sees nothing of this load, which no polynomial on the cells holds."""
    wave, exact = "sin(16 * pi * x)", f"3 * sin(16 * pi * x) / {(16 * np.pi) ** 2}"
    loads = [hc.Load(f=wave, load_case="a"), hc.Load(f=f"-{wave}", load_case="b")]
    problem = hc.Poisson(
        hc.box((0, 0), (1, 1), 2),
        loads=loads,
        boundary={("xmin", "xmax"): hc.Value(0)},
        combinations={"sum": {"a": 1.5, "b": -1.5}},
        exact=hc.Exact(exact),
    )
    pairs = pairs_of(problem)
    error = hc.true_error(pairs.in_case(problem.loading.cases[-1]))["total"]
    certificate = hc.certify(pairs).load_cases["sum"]
    assert certificate.gap < error <= certificate.bound


def test_a_reversed_case_keeps_its_allowance_for_the_true_shape():
    boundary = [("xmin", hc.Pressure(7, load_case="pressure"))]
    arguments = {"combinations": {"suction": {"pressure": -1}}, "quantities": tubes.linear_quantities(2)}
    cases = hc.certify(pairs_of(tubes.tube(tubes.domain_of(2), boundary, **arguments))).load_cases
    lower, upper = cases["pressure"].quantities["growth"]
    assert cases["suction"].quantities["growth"] == pytest.approx((-upper, -lower), rel=1e-7)


@pytest.mark.parametrize("rest", [1e-9, 1e-7, 2e-7, 3e-7, 5e-7, 1e-6])
def test_a_combination_that_nearly_cancels_keeps_its_bound(rest):
    loads = [hc.Load(f=1, load_case="a"), hc.Load(f=1 + rest, load_case="b")]
    arguments = {"boundary": {"all": hc.Value(0)}, "combinations": {"rest": {"a": -1, "b": 1}}}
    cases = hc.certify(pairs_of(hc.Poisson(hc.box((0, 0), (1, 1), 4), loads=loads, **arguments))).load_cases
    assert rest * cases["a"].gap <= cases["rest"].gap and cases["rest"].bound < 1e-5 * cases["a"].bound


def test_combinations_cost_no_solve_but_their_peaks_adjoints():
    fit = hc.PointStress("fit", at=(1, 1), radius=0.9, component="xx")
    linear = [*tubes.linear_quantities(2), fit]
    fine = annulus_sector((4, 12))
    assert len(hc.solve_discrete(spinning_tube(2, linear).on(fine)).iterates) == 2 + 5
    assert len(hc.solve_discrete(spinning_tube(2, [*linear, hc.PeakStress("peak")]).on(fine)).iterates) == 2 + 5 + 4


@pytest.mark.slow
@pytest.mark.parametrize("component", ["von_mises", "min_principal"])
def test_each_combination_has_its_own_peak_and_keeps_it_once_it_is_done(component):
    radii = np.linspace(1, 2, 2001)
    exact = {
        name: own.von_mises(radii).max() if component == "von_mises" else own.stresses(radii).min()
        for name, own in EXACT.items()
    }
    adjoints = []

    def check(step):
        adjoints.append(len(step.reconstruction.pairs) - 2)
        for name, case in step.load_cases.items():
            is_settled = "unsettled" not in step.history[-1]["load_cases"][name]["quantities"]["peak"]
            assert holds(case.quantities["peak"], exact[name]) or not is_settled, name
            assert not case.guarantees("peak")

    problem = spinning_tube(2, [hc.PeakStress("peak", component=component, atol=0.05)])
    result = hc.solve(problem, degree=3, rtol=1e-5, on_step=check)
    assert (
        result.status == "converged"
        and max(case.quantities["peak"].half_width for case in result.load_cases.values()) <= 0.05
    )
    assert adjoints[0] < max(adjoints) > adjoints[-1]


def test_a_kept_peak_gives_way_to_a_field_that_has_left_its_interval():
    problem = spinning_tube(2, [hc.PeakStress("peak", rtol=0.05)]).on(annulus_sector((4, 12)))
    row = hc.solve(problem, degree=3, max_steps=1).history[0]
    before = last_quantities(row)
    with operator_for(problem, 3) as operator:
        solution = solve_problem(operator, problem)
        assert len(with_fits(solution, before).iterates) == 2
        before["both"]["peak"]["lower"] *= 0.5
        before["spin"]["peak"]["lower"] *= 2
        assert len(with_fits(solution, before).iterates) == 4


def test_a_peak_with_a_radius_holds_the_fits_that_its_search_passes_over():
    """All round the bore the stress is the same, and the fits differ by less than the tolerance."""
    fit = hc.PointStress("fit", at=(1, 0), radius=0.3, component="von_mises")
    problem = spinning_tube(2, [hc.PeakStress("peak", rtol=0.05, radius=0.3), fit]).on(annulus_sector((6, 18)))
    for case in hc.certify(pairs_of(problem, 3)).load_cases.values():
        assert case.quantities["fit"].lower <= case.quantities["peak"].upper


def test_a_quantity_that_one_case_leaves_at_zero_takes_its_tolerance_from_the_others():
    ends = [hc.Force(force=(0, -1), load_case="bend"), hc.Force(force=(1, 0), load_case="pull")]
    problem = hc.Elasticity(
        hc.box((0, 0), (4, 1), (4, 1)),
        young=1,
        poisson=0.3,
        boundary={"xmin": hc.Value(0), "xmax": ends},
        quantities=[hc.Mean("sag", on="xmax", direction=(0, 1), rtol=1e-3)],
    )
    result = hc.solve(problem, degree=3, max_steps=10)
    bend, pull = (case.quantities["sag"] for case in result.load_cases.values())
    assert result.status == "converged"
    assert holds(pull, 0) and pull.half_width <= 1e-3 * abs(bend.centre)


def test_a_permanent_load_on_a_free_body_may_be_balanced_by_each_case():
    def hanging(factor):
        ends = [("xmin", hc.Flux(1, load_case="left")), ("xmax", hc.Flux(1, load_case="right"))]
        arguments = {
            "combinations": {"both": {"left": 0.5, "right": factor}},
            "quantities": [hc.Mean("end", on="xmin")],
        }
        return hc.Poisson(hc.box((0, 0), (1, 1), 2), f=-1, boundary=ends, **arguments)

    cases = hc.certify(pairs_of(hanging(0.5))).load_cases
    assert [case.values["end"] for case in cases.values()] == pytest.approx([1 / 3, -1 / 6, 1 / 12])
    with pytest.raises(hc.InputError, match='In "both": .* do not balance'):
        hanging(0.6)


def test_a_jump_of_the_values_voids_only_the_cases_that_have_it():
    boundary = {"xmin": hc.Value(1, load_case="jump"), "ymin": hc.Value(0)}
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 2), loads=[hc.Load(f=1, load_case="smooth")], boundary=boundary)
    certificate = hc.certify(pairs_of(problem))
    assert [case.guaranteed for case in certificate.load_cases.values()] == [True, False]
    assert not certificate.guaranteed and certificate.warnings[0].startswith('In "jump": The prescribed values jump')


def test_a_pressure_drop_is_computed_anew_for_a_combination():
    """Poiseuille's flow, whose loss of head is 12 times the flow over the length, whatever drives it."""
    problem = hc.Stokes(
        hc.box((0, 0), (1, 1), 2),
        loads=[hc.Load(f=(5, 0))],
        boundary=[
            (("ymin", "ymax"), hc.Value(0)),
            ("xmin", hc.Value(("6 * y * (1 - y)", 0), load_case="slow")),
            ("xmin", hc.Value(("18 * y * (1 - y)", 0), load_case="fast")),
            ("xmax", hc.Pressure(2, load_case="fast")),
        ],
        combinations={"back": {"slow": 1, "fast": -2}},
        quantities=[hc.PressureDrop("loss", on="xmin")],
    )
    cases = hc.certify(pairs_of(problem)).load_cases
    assert [case.values["loss"] for case in cases.values()] == pytest.approx([12, 36, 60])


def test_a_combination_without_a_flow_has_no_pressure_drop():
    ends = {side: hc.Pressure(12, load_case=side) for side in ("xmin", "xmax")}
    problem = hc.Stokes(
        hc.box((0, 0), (4, 1), (8, 2)),
        boundary={("ymin", "ymax"): hc.Value(0), **ends},
        combinations={"both": {"xmin": 1, "xmax": 1}},
        quantities=[hc.PressureDrop("drop", on="xmin")],
    )
    with pytest.raises(hc.InputError, match='"both".*no net flow'):
        hc.solve(problem, max_steps=1)


def test_each_case_has_the_torque_of_its_own_moving_wall():
    """Couette's flow between the radii 1 and 2, whose inner wall needs the torque 16 pi Omega / 3."""

    def turning(omega, name):
        rate = f"{omega} * (4 / (x^2 + y^2) - 1) / 3"
        return hc.Value((f"-y * {rate}", f"x * {rate}"), load_case=name)

    problem = hc.Stokes(
        hc.read_mesh(RING, 0.5),
        boundary={"all": [turning(1, "slow"), turning(-3, "fast")]},
        combinations={"sum": {"slow": 2, "fast": 0.5}},
        quantities=[hc.Torque("torque", on=hc.Where("hypot(x, y) < 1.001"))],
    )
    for omega, case in zip((1, -3, 0.5), hc.certify(pairs_of(problem, 3)).load_cases.values(), strict=True):
        assert holds(case.quantities["torque"], 16 * np.pi * omega / 3) and case.quantities["torque"].half_width < 1


def two_cells():
    problem = mixed_problem(hc.Elasticity, domain=hc.box((0, 0), (2, 1), 1))
    result = hc.solve(problem, degree=3, max_steps=2, solver=hc.Solver("direct", rtol=1e-12))
    first = result.history[0]["load_cases"]
    return problem.domain.topology.cells.owned, [first[name]["quantities"]["mean"]["upper"] for name in first]


def test_load_cases_work_on_three_ranks_of_which_one_has_no_cells():
    counts, uppers = zip(*on_ranks(3, two_cells), strict=True)
    assert min(counts) == 0
    assert np.array(uppers) == pytest.approx(np.tile(two_cells()[1], (3, 1)), rel=1e-6)
