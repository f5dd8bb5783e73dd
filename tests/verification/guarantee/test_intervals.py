import pytest
import ufl
from manufactured import KINDS, distorted_box, integral, make, solution, stress_of
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models

pytestmark = pytest.mark.filterwarnings("ignore::hypercircle.HypercircleWarning")


def quantities_and_values(kind, dim, enclosed):
    u, p = solution(kind, "smooth")
    zero, one = [0.0] * dim, [1.0] * dim
    whole, left, xmin, xmax = (zero, one), (zero, [0.5, *one[1:]]), (zero, [0, *one[1:]]), ([1, *zero[1:]], one)
    mean_p = integral(p, *whole) if enclosed and kind in ("stokes", "incompressible") else 0
    stress = stress_of(kind, u, lambda x: p(x) - mean_p)
    e = [0.5, -1.0, 2.0][:dim]
    along = {} if kind == "poisson" else {"direction": e}
    dot = (lambda w: w) if kind == "poisson" else (lambda w: ufl.dot(ufl.as_vector(e), w))
    weight = (lambda x: ufl.cos(3 * x[0])) if kind == "poisson" else (lambda x: ufl.cos(3 * x[0]) * ufl.as_vector(e))
    tensor = (lambda x: ufl.sin(x[1]) * x) if kind == "poisson" else (lambda x: ufl.sin(x[1]) * ufl.outer(x, x))
    entry = (1,) if kind == "poisson" else (1, 1)
    found = [
        (hc.Integral("integral", **along), integral(lambda x: dot(u(x)), *whole)),
        (hc.Mean("mean", region="left", **along), 2 * integral(lambda x: dot(u(x)), *left)),
        (hc.Mean("on a face", on="xmax", **along), integral(lambda x: dot(u(x)), *xmax)),
        (hc.Integral("on a held face", on="xmin", **along), integral(lambda x: dot(u(x)), *xmin)),
        (
            hc.MeanStress("normal", region="left", component="y" * len(entry)),
            2 * integral(lambda x: stress(x)[entry], *left),
        ),
        (
            hc.Functional("functional", f=weight, F=tensor),
            integral(lambda x: ufl.inner(weight(x), u(x)) + ufl.inner(tensor(x), ufl.grad(u(x))), *whole),
        ),
    ]
    if kind != "poisson":
        found.append((hc.MeanStress("shear", component="xy"), integral(lambda x: stress(x)[0, 1], *whole)))
        found.append((hc.Flow("flow", on="xmax"), integral(lambda x: u(x)[0], *xmax)))
    if enclosed:
        return [
            *found,
            (hc.Reaction("reaction", on="all", **along), integral(lambda x: dot(ufl.div(stress(x))), *whole)),
        ]
    top = ([0, 1, *zero[2:]], one)
    found.append((hc.Functional("g", g=weight, on="ymax"), integral(lambda x: ufl.inner(weight(x), u(x)), *top)))
    return [*found, (hc.Reaction("reaction", on="xmin", **along), integral(lambda x: -dot(stress(x)[..., 0]), *xmin))]


def misses(degree, kind, dim, enclosed, cells, solver=None, sweeps=None):
    """The quantities whose interval misses the exact value, and the widest interval."""
    quantities, values = zip(*quantities_and_values(kind, dim, enclosed), strict=True)
    held = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"] if enclosed else ["xmin", "xmax"]
    problem = make(kind, distorted_box(dim, cells, halves=True), held=held, quantities=quantities)
    result = hc.solve(problem, degree=degree, max_steps=1, solver=solver, sweeps=sweeps)
    assert result.guaranteed
    pairs = list(zip(result.quantities.items(), values, strict=True))
    missed = {
        name: (interval, value) for (name, interval), value in pairs if not interval.lower <= value <= interval.upper
    }
    return missed, max(interval.half_width for interval in result.quantities.values())


@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_hold_exact_values_on_a_coarse_mesh_and_with_a_loose_solver(degree, kind, dim, enclosed):
    assert not misses(degree, kind, dim, enclosed, 2)[0]
    assert not misses(degree, kind, dim, enclosed, 2, hc.Solver("iterative", rtol=0.1), sweeps=0)[0]


@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_narrow_intervals_hold_the_exact_values(degree, kind, enclosed):
    missed, widest = misses(degree, kind, 2, enclosed, {2: 16, 3: 8, 4: 4, 5: 4}[degree])
    assert not missed
    assert widest < 0.02


def misses_in_parallel(degree):
    cases = [("poisson", 3, False, 2), ("stokes", 2, True, 6), ("elasticity", 2, False, 6), ("rubber", 2, False, 2)]
    return [misses(degree, *case)[0] for case in cases]


def test_intervals_hold_the_exact_values_on_three_ranks(degree):
    assert not any(missed for cases in on_ranks(3, misses_in_parallel, degree) for missed in cases)


def unit_square(**arguments):
    return hc.Poisson(hc.box((0, 0), (1, 1), 2), f=1, boundary={"all": hc.Value(0)}, **arguments)


AREA = [hc.Integral("value", rtol=1e-4)]
REFERENCES = {
    "square": (lambda: unit_square(quantities=AREA), 0.0351442537),
    "L-shape": (lambda: models.unit_load(models.l_shape_mesh(), quantities=AREA), models.L_SHAPE_INTEGRAL),
    "Cook": (lambda: models.cook(0.48, 0.01, 1e-4, mu=1, lam=5), 0.011450104),
    "rubber Cook": (lambda: models.cook(48, 6.25, 1e-4, young=250, poisson=0.4999), 7.426934),
    "Fichera": (lambda: models.fichera(quantities=[hc.Integral("value", rtol=1e-3)]), models.FICHERA_INTEGRAL),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_every_step_holds_the_reference_value(degree, name):
    problem, value = REFERENCES[name]
    result = hc.solve(problem(), degree=degree, max_dofs=200_000)
    assert result.status == "converged"
    for row in result.history:
        (interval,) = row["quantities"].values()
        assert row["guaranteed"]
        assert interval["lower"] <= value <= interval["upper"]


def test_the_energy_is_bracketed_at_every_step(degree):
    for row in hc.solve(unit_square(), degree=degree, rtol=1e-3).history:
        assert row["energy"]["lower"] <= -0.0351442537 / 2 <= row["energy"]["upper"]
    u, _ = solution("poisson", "smooth")
    stress = stress_of("poisson", u, None)
    exact = integral(lambda x: ufl.dot(stress(x), ufl.grad(u(x))) / 2 + ufl.div(stress(x)) * u(x), (0, 0), (1, 1))
    problem = make("poisson", distorted_box(2, 2), held=["xmin", "xmax", "ymin", "ymax"])
    for row in hc.solve(problem, degree=degree, rtol=1e-3).history:
        assert row["energy"]["lower"] <= exact <= row["energy"]["upper"]


def test_a_reaction_that_follows_from_equilibrium_has_almost_no_width(degree):
    reaction = hc.Reaction("support", on="xmin", direction=(0, 0, 1))
    boundary = {"xmin": hc.Value((0, 0, 0)), "xmax": hc.Flux((0, 0, -3))}
    domain = hc.box((0, 0, 0), (4, 1, 1), (8, 2, 2))
    problem = hc.Elasticity(domain, young=1e3, poisson=0.3, f=(0, 0, -1), boundary=boundary, quantities=[reaction])
    interval = hc.solve(problem, degree=degree, max_steps=1, solver=hc.Solver("iterative")).quantities["support"]
    assert interval.lower <= 7 <= interval.upper
    assert interval.half_width < 1e-7


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["poisson", "stokes", "elasticity", "incompressible"])
def test_a_floating_body_has_a_solution_orthogonal_to_the_rigid_modes(degree, kind, method):
    u, _ = solution(kind, "smooth")
    whole, face = ((0, 0), (1, 1)), ((1, 0), (1, 1))
    if kind == "poisson":
        quantity, value = hc.Mean("q", on="xmax"), integral(u, *face) - integral(u, *whole)
    else:
        spin = 6 * integral(lambda x: (x[0] - 0.5) * u(x)[1] - (x[1] - 0.5) * u(x)[0], *whole) * (kind != "stokes")
        quantity = hc.Mean("q", on="xmax", direction=(0, 1))
        value = integral(lambda x: u(x)[1], *face) - integral(lambda x: u(x)[1], *whole) - spin / 2
    problem = make(kind, distorted_box(2, 12), held=(), quantities=[quantity])
    result = hc.solve(problem, degree=degree, max_steps=1, solver=hc.Solver(method))
    assert result.history[0]["error"]["total"] <= result.bound <= 0.02 * result.certificate.norm
    assert result.quantities["q"].lower <= value <= result.quantities["q"].upper < value + 1e-3
    on_face = result.u.function_space.tabulate_dof_coordinates()[:, 0] > 1 - 1e-9
    assert result.u.x.array.reshape(len(on_face), -1)[on_face, -1].mean() == pytest.approx(value, abs=0.05)


@pytest.mark.parametrize("side_load", [0, 4e-7, 1e-3])
def test_an_adjoint_that_is_almost_a_multiple_of_the_solution_is_still_its_own(degree, side_load):
    boundary, stretch = (
        {"xmin": hc.Value((0, 0)), "xmax": hc.Flux((1, side_load))},
        hc.Mean("q", on="xmax", direction=(1, 0)),
    )
    problem = hc.Elasticity(
        hc.box((0, 0), (100, 1), (100, 1)), young=1, poisson=0, boundary=boundary, quantities=[stretch]
    )
    interval = hc.solve(problem, degree=degree, max_steps=1).quantities["q"]
    assert interval.lower <= 100 <= interval.upper < 100.001


@pytest.mark.parametrize("lam", [1e4, 1e10, 1e16])
def test_round_off_in_the_volume_of_confined_rubber_is_covered(degree, lam):
    boundary, stress = {"all": hc.Value(("x + y", "-y"))}, hc.MeanStress("q", component="xx")
    interval = hc.solve(
        hc.Elasticity(hc.box((0, 0), (1, 1), 6), mu=1, lam=lam, boundary=boundary, quantities=[stress]),
        degree=degree,
        max_steps=1,
    ).quantities["q"]
    assert interval.lower <= 2 <= interval.upper


@pytest.mark.parametrize("degree", [2, 3])
def test_a_weight_on_a_held_face_sees_the_values_and_not_their_interpolant(degree):
    weighted = hc.Functional("weighted", g="x", on="ymin")
    problem = hc.Poisson(distorted_box(2, 1), boundary={"all": hc.Value("x**6")}, quantities=[weighted])
    interval = hc.solve(problem, degree=degree, max_steps=1).quantities["weighted"]
    assert (interval.lower, interval.upper) == pytest.approx((1 / 8, 1 / 8), rel=1e-9)


@pytest.mark.parametrize(("dim", "depth"), [(2, 0.005), (2, 0.052), (3, 0.026)])
def test_the_quadratures_error_in_F_works_on_an_adjoint_that_has_no_stress(dim, depth):
    """F is one in a thin layer, and the flux equals F. The adjoint's gradient is its imposed strain."""
    problem = hc.Poisson(
        hc.box((0,) * dim, (1,) * dim, 1),
        F=[f"x < {depth}", 0, 0][:dim],
        boundary={"xmin": hc.Value(0)},
        quantities=[hc.MeanStress("flux", component="x")],
    )
    result = hc.solve(problem, degree=2, max_steps=1)
    assert result.guarantees("flux")
    assert result.quantities["flux"].lower <= depth <= result.quantities["flux"].upper
