"""Where the proof does not apply, the result must say so."""

import dolfinx
import numpy as np
import pytest
from manufactured import distorted_box
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models

pytestmark = pytest.mark.filterwarnings("ignore::hypercircle.HypercircleWarning")


def square(cells=4, dim=2):
    return hc.box([0] * dim, [1] * dim, cells)


def first_certificate(degree, problem):
    return hc.solve(problem, degree=degree, max_steps=1).certificate


def cavity(lid, dim=2, cells=4):
    rest = [0] * (dim - 1)
    return hc.Stokes(square(cells, dim), boundary={"ymax": hc.Value([lid, *rest]), "all": hc.Value([0, *rest])})


def test_the_driven_lid_solves_without_a_guarantee(degree):
    with pytest.warns(hc.HypercircleWarning, match="values jump"):
        result = hc.solve(cavity(1), degree=degree, rtol=0.02, max_dofs=50_000)
    assert result.status == "converged"
    assert not any(row["guaranteed"] for row in result.history)
    centre = np.flatnonzero(np.abs(result.u.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 1e-9)
    assert result.u.x.array[2 * centre[0]] == pytest.approx(-0.2052, abs=3e-3)  # the creeping cavity's known value


def test_a_lid_that_comes_to_rest_is_guaranteed(degree):
    assert first_certificate(degree, cavity("sin(pi * x)^2")).guaranteed


@pytest.mark.parametrize("half_waves", [2, 4, 5, 20])
def test_values_that_agree_at_the_nodes_alone_jump(degree, half_waves):
    boundary = {"ymax": hc.Value(f"1e-3 * sin({half_waves} * pi * z) * (1 - x)"), "xmin": hc.Value(0)}
    assert "values jump" in first_certificate(degree, hc.Poisson(square(1, 3), f=1e3, boundary=boundary)).warnings[0]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "value", ["1 if x > 0.37 else 0", "x + (0.001 if x > 0.5 else 0)", "sin(10 * x) + (0.01 if x > 0.37 else 0)"]
)
def test_a_jump_inside_one_formula_is_found(degree, dim, value):
    certificate = first_certificate(degree, hc.Poisson(square(dim=dim), boundary={"all": hc.Value(value)}))
    assert not certificate.guaranteed
    assert "values jump" in certificate.warnings[0]


def test_a_sawtooth_jumps_however_large_the_load_is(degree):
    problem = hc.Poisson(square(), f=1e5, boundary={"all": hc.Value("atan(tan(pi * (x + 0.2)))")})
    assert "values jump" in first_certificate(degree, problem).warnings[0]


def test_the_edge_of_a_load_excuses_only_the_imbalance_that_it_can_cause(degree):
    def heated(cooling):
        disc = hc.Flux("hypot(x - 0.5, y - 0.5) < 0.3")
        return hc.Poisson(square(4, 3), boundary={"zmax": disc, "zmin": hc.Flux(-cooling * np.pi * 0.09)})

    assert first_certificate(degree, heated(1)).guaranteed
    with pytest.raises(hc.InputError, match="do not balance"):
        heated(1.03)


@pytest.mark.parametrize("value", ["abs(x - 0.37)", "(x^2 + y^2)^0.2", "x if x > 0.37 else 0.37"])
def test_kinks_and_roots_are_no_jumps(degree, value):
    result = hc.solve(hc.Poisson(square(), boundary={"all": hc.Value(value)}), degree=degree, rtol=0.05)
    assert (result.status, result.guaranteed) == ("converged", True)


NARROW = "exp(-((x - 0.313)^2 + (y - 0.671)^2) / 1e-8) / 1e-8 / pi"


@pytest.mark.parametrize(
    "arguments",
    [
        {"f": NARROW},
        {"f": "1 + sin(3 * x) + " + NARROW},
        {"f": 1, "F": [0, "1e3 * exp(-(x - 0.313)^2 / 1e-12)"]},
        {"f": NARROW + " + (1 if x > 0.3 else 0)"},
        {"boundary": {"xmin": hc.Value(0), "xmax": hc.Flux("sin(1e5 * y)")}},
        {"boundary": {"xmin": hc.Value(0), "xmax": hc.Value("1 + exp(-(y - 0.313)^2 / 1e-10)")}},
        {"f": "sin(300 * x) * sin(300 * y)"},
    ],
)
def test_data_between_the_quadrature_points_are_noticed(degree, arguments):
    certificate = first_certificate(degree, hc.Poisson(square(), **{"boundary": {"xmin": hc.Value(0)}, **arguments}))
    assert not certificate.guaranteed
    assert "does not resolve" in certificate.warnings[0]


@pytest.mark.parametrize(
    ("dim", "value", "norm"),
    [
        # On a half-space, the extension of a hat has the energy 4 ln(2) / pi, and that of a wave k / 2 a unit of area.
        (2, "max(0, 1 - abs(x - 0.33) / 0.01)", (4 * np.log(2) / np.pi) ** 0.5),
        (3, "max(0, 1 - abs(x - 0.33) / 1e-5)", (4 * np.log(2) / np.pi) ** 0.5),
        (2, "exp(-(x - 0.33)^2 / 1e-16)", 1.0),
        (2, "1e-3 * sin(1e5 * x)", 1e-3 * (1e5 / 2) ** 0.5),
    ],
)
def test_a_narrow_bump_or_a_ripple_in_the_values_counts_with_its_whole_energy(degree, dim, value, norm):
    boundary = {"ymin": hc.Value(value), "ymax": hc.Value(0)}
    certificate = first_certificate(degree, hc.Poisson(square(dim=dim), f=20, boundary=boundary))
    assert not certificate.guaranteed
    assert certificate.bound > norm


def test_refinement_finds_a_narrow_jet(degree):
    boundary = {"ymin": hc.Value((0, "max(0, 1 - ((x - 0.33) / 0.01)^2)")), ("xmin", "xmax"): hc.Value((0, 0))}
    result = hc.solve(hc.Stokes(square(), boundary=boundary, quantities=[hc.Flow("rate", on="ymax")]), degree=degree)
    assert holds_at_every_step(result, "rate", 0.04 / 3)
    assert result.certificate.norm > 1
    assert all(row["energy"]["upper"] >= result.energy.lower for row in result.history if row["guaranteed"])


@pytest.mark.parametrize(
    ("inflow", "rate"),
    [("max(0, 1 - ((y - 0.5)^2 + (z - 0.45)^2) / 0.16)", 0.08 * np.pi), ("sin(pi * y) * sin(pi * z)", 4 / np.pi**2)],
)
def test_flows_allow_for_the_evening_out_of_an_enclosed_inflow(degree, inflow, rate):
    outflow = f"{36 * rate!r} * y * (1 - y) * z * (1 - z)"
    boundary = {"xmin": hc.Value((inflow, 0, 0)), "xmax": hc.Value((outflow, 0, 0)), "all": hc.Value((0, 0, 0))}
    flows = [hc.Flow("out", on="xmax"), hc.Flow("wall", on="ymin")]
    found = first_certificate(degree, hc.Stokes(square(2, 3), boundary=boundary, quantities=flows)).quantities
    assert found["out"].lower <= rate <= found["out"].upper
    assert found["wall"].lower <= 0 <= found["wall"].upper


def test_stripes_that_the_samples_miss_on_a_floating_body_are_bounded(degree):
    stripes = "(1 if x < 0.5 else -1) * (1 if abs(sin(4096 * pi * x)) < 0.8 else 0)"
    certificate = first_certificate(degree, hc.Poisson(square(32), f=stripes))
    # On average the load is +-2 asin(0.8) / pi, and a unit one gives the norm 1 / sqrt(12).
    assert certificate.bound + certificate.norm >= 2 * np.arcsin(0.8) / np.pi / 12**0.5


def test_suction_that_the_lifting_misses_counts_with_the_flow_along_a_thin_gap(degree):
    thickness, suction = 1e-3, "x * (x - 0.25) * (x - 0.5) * (x - 0.75) * (x - 1)"
    boundary = {"ymax": hc.Value((0, suction)), "all": hc.Value(0)}
    certificate = first_certificate(degree, hc.Stokes(hc.box((0, 0), (1, thickness), 1), boundary=boundary))
    # No flow with these rates has less energy than Poiseuille's.
    rate = np.polynomial.Polynomial.fromroots(np.linspace(0, 1, 5)).integ()
    assert certificate.bound + certificate.norm >= (12 * (rate**2).integ()(1) / thickness**3) ** 0.5


def sealed_ripple(degree):
    length = 1500
    k = 2 * np.pi * (256 + 1 / length)  # the samples see one long wave, which pumps fluid from end to end
    flow = [f"exp({k} * (y - 1)) * sin({k} * x)", f"-exp({k} * (y - 1)) * cos({k} * x)"]
    channel = hc.box((0, 0), (length, 1), (length, 1))
    certificate = first_certificate(degree, hc.Stokes(channel, boundary={"all": hc.Value(flow)}))
    return certificate.guaranteed, certificate.bound, certificate.norm - (k * length) ** 0.5


def seesaw(degree, cells_a_unit):
    """A steel bar on a rubber pad. On unit cells, the samples of its load have a moment that the load has not."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(-40.5, 0), (40.5, 2)], (81 * cells_a_unit, 2 * cells_a_unit))
    x, y, _ = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1).T
    is_pad = (np.abs(x) < 1.5) & (y < 1)
    tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(len(x), dtype=np.int32), (1 + is_pad).astype(np.int32))
    materials = {1: {"young": 2e5, "poisson": 0.3}, 2: {"young": 1, "poisson": 0.3}}
    boundary = {
        hc.Where("y < 1e-9 and abs(x) < 0.6"): hc.Value((0, 0)),
        hc.Where("y > 1.999"): hc.Flux((0, "sin((512 * pi + 0.0776) * x)")),
    }
    return first_certificate(degree, hc.Elasticity(hc.Domain(mesh, tags), materials=materials, boundary=boundary))


def test_an_aliased_load_that_rocks_a_held_body_is_bounded(degree):
    coarse, fine = seesaw(degree, 1), seesaw(degree, 6)
    assert not coarse.guaranteed
    assert coarse.bound > coarse.norm - fine.norm - fine.bound > {2: 5000, 3: 1000}.get(degree, 100)


def test_an_aliased_ripple_in_a_sealed_channel_is_bounded(degree):
    for guaranteed, bound, least_error in on_ranks(2, sealed_ripple, degree):
        assert not guaranteed
        assert bound > least_error > 1e4


def test_a_pole_that_cancels_does_no_harm(degree):
    problem = hc.Poisson(
        square(), f="sin(x) / x", boundary={"xmax": hc.Value(0)}, quantities=[hc.Reaction("r", on="xmax")]
    )
    result = hc.solve(problem, degree=degree, max_steps=1)
    assert result.status == "converged"
    assert holds_at_every_step(result, "r", -0.946083070367183)  # the sine integral at 1


def test_a_load_that_is_not_square_integrable_is_not_guaranteed(degree):
    assert not first_certificate(degree, hc.Poisson(square(), f="1 / x", boundary={"xmax": hc.Value(0)})).guaranteed


def test_refinement_finds_a_narrow_load_and_its_whole_weight(degree):
    problem = hc.Poisson(square(), f=NARROW, boundary={"all": hc.Value(0)}, quantities=[hc.Reaction("heat", on="all")])
    result = hc.solve(problem, degree=degree, rtol=0.05)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.quantities["heat"].lower <= -1 <= result.quantities["heat"].upper
    assert result.quantities["heat"].half_width < 0.05


@pytest.mark.slow
def test_values_whose_formula_has_a_root_at_a_still_wall_are_resolved():
    (step,) = hc.solve(models.step_prism(2), degree=3, max_steps=1).history
    assert step["guaranteed"] and step["error"]["total"] <= step["bound"] <= 1.5 * step["error"]["total"]


def test_a_load_that_jumps_along_facets_is_resolved(degree):
    certificate = first_certificate(
        degree, hc.Poisson(square(), f="1 if x > 0.5 else 0", boundary={"all": hc.Value(0)})
    )
    assert certificate.guaranteed
    assert certificate.oscillation < 1e-12


def test_a_corner_singularity_on_the_end_of_a_prism_is_no_jump(degree):
    value = "(x^2 + y^2)^0.27 * sin(atan2(y, x))"
    warnings = first_certificate(degree, hc.Poisson(square(2, 3), boundary={"all": hc.Value(value)})).warnings
    assert not [warning for warning in warnings if "jump" in warning]


def test_a_disc_inside_one_facet_is_a_jump(degree):
    value = "x + (0.1 if (x - 0.3)^2 + (y - 0.1)^2 < 0.0004 else 0)"
    assert (
        "values jump"
        in first_certificate(degree, hc.Poisson(square(2, 3), boundary={"zmin": hc.Value(value)})).warnings[0]
    )


def test_values_that_are_zero_up_to_round_off_neither_jump_nor_leak(degree):
    assert first_certificate(
        degree, hc.Stokes(square(), f=("y", 0), boundary={"all": hc.Value(("sin(pi*x) * sin(pi*y)", 0))})
    ).guaranteed
    boundary = {"xmax": hc.Value("sin(pi * x) * y"), "all": hc.Value(0)}
    assert first_certificate(degree, hc.Poisson(square(), f=1, boundary=boundary)).guaranteed


def holds_at_every_step(result, name, value):
    rows = [row["quantities"][name] for row in result.history if row["guaranteed"]]
    return result.guaranteed and all(row["lower"] <= value <= row["upper"] for row in rows)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("load", "weight"),
    [
        ("1 if y > 0.385 else 0", 0.615),
        ("abs(y - 0.37)", (0.37**2 + 0.63**2) / 2),
        ("y + (0.2 if abs(y - 0.375) < 0.02 else 0)", 0.508),
        ("1 + (1e3 if abs(y - 0.313) < 1e-6 else 0)", 1.002),
        ("sqrt(y * (1 - y))", np.pi / 8),
    ],
)
def test_loads_that_break_inside_cells_and_facets_keep_their_weight(degree, dim, load, weight):
    held, heat = {"xmin": hc.Value(0)}, [hc.Reaction("heat", on="xmin")]
    for arguments in ({"f": load, "boundary": held}, {"boundary": {**held, "xmax": hc.Flux(load)}}):
        result = hc.solve(
            hc.Poisson(square(8 - 2 * dim, dim), quantities=heat, **arguments), degree=degree, max_steps=4 - dim
        )
        assert holds_at_every_step(result, "heat", -weight)


def test_a_step_load_is_bounded_even_where_a_soft_region_carries_it_far(degree):
    beyond = "(0.085 * x if x < 0.915 else 0.085 * x - (x - 0.915)^2 / 2)"
    exact = hc.Exact(f"850 * x if x < 0.5 else 425 - 0.0425 + {beyond}")
    materials, domain = {"left": {"conductivity": 1e-4}, "right": {}}, distorted_box(2, 4, halves=True)
    problem = hc.Poisson(
        domain, materials=materials, f="1 if x > 0.915 else 0", boundary={"xmin": hc.Value(0)}, exact=exact
    )
    result = hc.solve(problem, degree=degree, rtol=0.01)
    assert result.status == "converged"
    assert all(row["guaranteed"] and row["error"]["total"] <= row["bound"] for row in result.history)


@pytest.mark.parametrize(
    ("inflow", "rate"), [("max(0, (y - 0.3) * (0.7 - y))", 0.4**3 / 6), ("sqrt(y * (1 - y))", np.pi / 8)]
)
def test_an_inflow_with_kinks_keeps_its_rate(degree, inflow, rate):
    boundary = {"xmin": hc.Value((inflow, 0)), ("ymin", "ymax"): hc.Value((0, 0))}
    result = hc.solve(
        hc.Stokes(square(), boundary=boundary, quantities=[hc.Flow("rate", on="xmax")]), degree=degree, max_steps=12
    )
    assert result.quantities["rate"].lower <= rate <= result.quantities["rate"].upper < rate + 1e-7


def verdicts(degree):
    narrow = (hc.Poisson(square(cells), f=NARROW, boundary={"xmin": hc.Value(0)}) for cells in (1, 6))
    problems = [*narrow, cavity(1, cells=1), cavity(1, dim=3, cells=2), cavity("x * (1 - x)", cells=6)]
    return [first_certificate(degree, problem).warnings for problem in problems]


def test_all_ranks_give_one_verdict(degree):
    first, *others = on_ranks(3, verdicts, degree)
    assert [len(warnings) for warnings in first] == [1, 1, 1, 1, 0]
    assert others == [first, first]


def oscillations(degree):
    wave = "sin(40 * x) * x * (1 - x)"
    problems = [
        hc.Stokes(square(cells), f=(0, wave), boundary={"ymax": hc.Value((0, wave)), "xmin": hc.Value(0)})
        for cells in (1, 4)
    ]
    problems += [hc.Elasticity(square(cells), mu=1, lam=1, f=("sin(21 * (x - 0.5))", 0)) for cells in (1, 4)]
    return [first_certificate(degree, problem).oscillation for problem in problems]


def test_the_reach_of_unresolved_data_does_not_depend_on_the_ranks(degree):
    assert on_ranks(3, oscillations, degree)[0] == pytest.approx(oscillations(degree), rel=1e-6)
