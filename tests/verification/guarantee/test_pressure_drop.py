"""The pressure drop and the Reynolds number, against flows with closed forms."""

import math
import warnings

import numpy as np
import pytest
from curved_domains import annulus_sector
from manufactured import distorted_box
from ranks import on_ranks

import hypercircle as hc
from hypercircle.estimator.formulas import Interval
from hypercircle.estimator.pressure_drop import quotient

NU = 0.7
WALLS = {("ymin", "ymax"): hc.Value(0)}
LOSS = hc.PressureDrop("loss", on="xmin")
OF_BOTH_ENDS = hc.PressureDrop("loss", on=("xmin", "xmax"))
OF_HALF_THE_OUTLET = hc.PressureDrop("loss", on=hc.Where("x > 0.999 and y < 0.501"))
DRIVEN = {"xmin": hc.Value(("6 * y * (1 - y)", 0)), **WALLS}
DRAGGED = {"ymin": hc.Value(0), "ymax": hc.Flux((1, 0))}
LOOSE = hc.Solver("iterative", rtol=0.05)
# The flow through a unit square duct under a unit gradient, over the viscosity (Boussinesq 1868).
SQUARE_DUCT = (1 - 192 / math.pi**5 * sum(math.tanh(n * math.pi / 2) / n**5 for n in range(1, 99, 2))) / 12


def holds(interval, exact):
    return interval.lower <= exact <= interval.upper


def bend(weight, on):
    """Between the radii 1 and 2, a quarter turn of u = r ln r - 4 ln 2 (r - 1 / r) / 3, whose p is 2 nu angle.

    The `weight` changes the pressure, and neither the flow nor its loss of head.
    """
    speed = "({r} * log({r}) - 4 * log(2) * ({r} - 1 / {r}) / 3)"
    boundary = {
        ("xmin", "xmax"): hc.Value(0),
        "ymin": hc.Value((0, speed.format(r="x"))),
        "ymax": hc.Value((f"-{speed.format(r='y')}", 0)),
    }
    quantities = [hc.PressureDrop("loss", on=on)]
    return hc.Stokes(annulus_sector((2, 4)), viscosity=NU, f=(0, -weight), boundary=boundary, quantities=quantities)


@pytest.mark.parametrize("on", ["ymin", "ymax"])
@pytest.mark.parametrize("weight", [0, 3])
@pytest.mark.parametrize("solver", [None, LOOSE], ids=["exact", "loose"])
def test_the_drop_in_a_bend_with_a_given_inflow(on, weight, solver, degree):
    result = hc.solve(bend(weight, on), degree=degree, solver=solver, rtol=0, max_steps=3)
    for step in result.history:
        loss = step["quantities"]["loss"]
        assert list(step["quantities"]) == ["loss"] and loss["lower"] <= NU * math.pi <= loss["upper"]
    assert result.guarantees("loss")
    assert solver or result.quantities["loss"].half_width < 0.03 * NU * math.pi


@pytest.mark.parametrize("drive", ["pressure", "gravity"])
def test_the_drop_in_a_square_duct_is_what_drives_it(drive, degree):
    walls = {("ymin", "ymax", "zmin", "zmax"): hc.Value(0)}
    loads = {"boundary": {"xmin": hc.Pressure(7), "xmax": hc.Pressure(4), **walls}}
    if drive == "gravity":
        loads = {"boundary": walls, "f": (3, 0, 0)}
    problem = hc.Stokes(distorted_box(3, max(5 - degree, 2)), viscosity=NU, density=1e-3, quantities=[LOSS], **loads)
    result = hc.solve(problem, degree=degree, max_steps=1)
    loss = result.quantities["loss"]
    assert holds(loss, 3) and loss.half_width < 1.5 * 3 * result.relative_bound**2
    assert result.values["loss"] == pytest.approx(3, rel=1e-3)
    assert result.history[0]["reynolds"] == pytest.approx(1e-3 * 3 * SQUARE_DUCT / NU**2, rel=0.1)


@pytest.mark.parametrize("viscosity", [1, 1e-9], ids=["a drop like the flow", "a drop far below it"])
def test_the_run_goes_on_until_the_drop_meets_its_tolerance(viscosity):
    boundary = {"xmin": hc.Value(("sin(pi * y)^2", 0)), "xmax": hc.Pressure(100 * viscosity), **WALLS}
    quantities = [hc.PressureDrop("loss", on="xmin", rtol=1e-5), hc.Point("speed", at=(0.5, 0.5), direction=(1, 0))]
    problem = hc.Stokes(distorted_box(2, 2), viscosity=viscosity, boundary=boundary, quantities=quantities)
    result = hc.solve(problem, degree=3)
    assert result.status == "converged" and len(result.history) > 2 and list(result.quantities) == ["loss", "speed"]
    assert result.quantities["loss"].half_width <= 1e-5 * result.values["loss"]


def test_a_flow_that_may_be_zero_leaves_no_upper_end_and_meets_no_tolerance():
    assert quotient(Interval(-1, 6), Interval(-3, -2)) == (0, 3)
    assert quotient(Interval(2, 6), Interval(-1, 4)) == (0.5, math.inf)
    # The force only turns the fluid, and by symmetry drives none along the channel.
    quantities = [hc.PressureDrop("loss", on="xmin", rtol=0.1)]
    problem = hc.Stokes(distorted_box(2, 3), f=("y - 0.5", 0), boundary=WALLS, quantities=quantities)
    result = hc.solve(problem, max_steps=2)
    assert result.status == "limit" and result.quantities["loss"].upper == math.inf
    assert math.isnan(result.values["loss"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda box: hc.Poisson(box, boundary=WALLS, quantities=[LOSS]), "only a Stokes flow"),
        (lambda box: hc.Elasticity(box, mu=1, lam=1, boundary=WALLS, quantities=[LOSS]), "only a Stokes flow"),
        (lambda box: hc.Stokes(box, boundary={"xmin": hc.Value(0)}, quantities=[LOSS]), "nothing flows through"),
        (lambda box: hc.Stokes(box, boundary={"ymin": hc.Spring(stiffness=1)}, quantities=[LOSS]), "no springs"),
        (lambda box: hc.Stokes(box, boundary={"xmin": hc.Value((1, 0)), **WALLS}, quantities=[LOSS]), "infinite"),
        (lambda box: hc.Stokes(box, boundary={"ymax": hc.Value(("x - x^2", 0))}, quantities=[LOSS]), "moving wall"),
        (lambda box: hc.Stokes(box, boundary=DRAGGED, quantities=[LOSS]), "drags the fluid"),
        (
            lambda box: hc.Stokes(box, boundary=DRIVEN, quantities=[OF_HALF_THE_OUTLET]),
            "only 50.00% of the flow",
        ),
        (lambda box: hc.Stokes(box, f=(0, -1e4), boundary=DRIVEN, quantities=[LOSS]), "both enters and leaves"),
        (lambda box: hc.Stokes(box, boundary=WALLS, quantities=[LOSS]), "no net flow"),
        (lambda box: hc.Stokes(box, f=("y^5", 0), boundary=WALLS, quantities=[OF_BOTH_ENDS]), "no net flow"),
    ],
)
def test_a_drop_that_does_not_exist_is_refused(make, message):
    with pytest.raises(hc.InputError, match=message):
        hc.solve(make(hc.box((0, 0), (1, 1), 4)), max_steps=1, degree=3)


@pytest.mark.parametrize("on", ["xmin", ("xmax", "ymax")])
def test_the_drop_to_two_outlets_is_found_at_the_inlet_or_at_both(on):
    boundary = {"xmin": hc.Pressure(10), "ymin": hc.Value(0)}
    corner = {hc.Where("y > 0.999 and x < 0.501"): hc.Value(0)}
    problem = hc.Stokes(
        hc.box((0, 0), (1, 1), 4), boundary=boundary | corner, quantities=[hc.PressureDrop("loss", on=on)]
    )
    assert holds(hc.solve(problem, degree=3, max_steps=2).quantities["loss"], 10)


def channel(density, half=False, cells=2):
    """Poiseuille's flow with the mean speed 1 between walls that are 2 apart, so that Re = 4 density / nu."""
    domain = hc.box((0, 0 if half else -1), (10, 1), cells)
    walls = {"ymax": hc.Value(0), "ymin": hc.Value(("free", 0) if half else 0)}
    boundary = {"xmin": hc.Pressure(30 * NU), **walls}
    return hc.Stokes(domain, viscosity=NU, density=density, boundary=boundary, quantities=[LOSS])


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize(("reynolds", "words"), [(0.9, None), (1.1, "leave out inertia"), (43e3, "cannot hold")])
def test_the_reynolds_number_is_stated_and_warned_of(reynolds, words, half):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = hc.solve(channel(reynolds * NU / 4, half), degree=3)
    assert result.history[-1]["reynolds"] == pytest.approx(reynolds)
    assert [words in str(each.message) for each in caught] == [True] * bool(words)


def test_a_prescribed_inlet_is_no_wall_for_the_reynolds_number():
    boundary = {"xmin": hc.Value(("1.5 * (1 - y^2)", 0)), **WALLS}
    problem = hc.Stokes(hc.box((0, -1), (4, 1), 2), density=0.1, boundary=boundary)
    assert hc.solve(problem, degree=3).history[-1]["reynolds"] == pytest.approx(0.4)


def test_without_a_density_there_is_no_reynolds_number():
    assert "reynolds" not in hc.solve(channel(None)).history[-1]


def of_one_square():
    result = hc.solve(channel(NU / 8, cells=1), degree=3)
    return result.problem.domain.topology.cells.owned, result.history[-1]["reynolds"], *result.quantities["loss"]


def test_three_ranks_of_which_one_is_empty_find_the_drop_and_the_number():
    cells, *figures = np.transpose(on_ranks(3, of_one_square))
    assert 0 in cells and np.allclose(np.transpose(figures), [0.5, 30 * NU, 30 * NU])


def refusal_of_one_outlet():
    boundary = {"xmin": hc.Pressure(1), "ymin": hc.Value(0)}
    problem = hc.Stokes(hc.box((0, 0), (1, 1), 1), boundary=boundary, quantities=[hc.PressureDrop("loss", on="xmax")])
    with pytest.raises(hc.InputError, match="Name all the inlets"):
        hc.solve(problem, degree=3, rtol=0, max_steps=3)
    return problem.domain.topology.cells.owned


def test_three_ranks_of_which_one_is_empty_refuse_one_outlet_of_two():
    assert 0 in on_ranks(3, refusal_of_one_outlet)


def test_an_audit_gives_the_drop_of_the_audited_flow():
    problem = channel(None)
    u = hc.solve(problem, degree=3, max_steps=1).u
    u.x.array[:] *= 1.1
    loss = hc.audit(problem, u).quantities["loss"]
    assert loss.value == pytest.approx(1.1 * 30 * NU) and holds(loss.exact, 30 * NU)
