"""Where the proof does not apply, the result must say so."""

import numpy as np
import pytest
from ranks import on_ranks

import hypercircle as hc

pytestmark = pytest.mark.filterwarnings("ignore::hypercircle.HypercircleWarning")


def square(cells=4, dim=2):
    return hc.box([0] * dim, [1] * dim, cells)


def first_certificate(problem):
    return hc.solve(problem, max_steps=1).certificate


def cavity(lid, dim=2, cells=4):
    rest = [0] * (dim - 1)
    return hc.Stokes(square(cells, dim), boundary={"ymax": hc.Value([lid, *rest]), "all": hc.Value([0, *rest])})


def test_the_driven_lid_solves_without_a_guarantee():
    with pytest.warns(hc.HypercircleWarning, match="values jump"):
        result = hc.solve(cavity(1), rtol=0.02, max_dofs=50_000)
    assert result.status == "converged"
    assert not any(row["guaranteed"] for row in result.history)
    centre = np.flatnonzero(np.abs(result.u.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 1e-9)
    assert result.u.x.array[2 * centre[0]] == pytest.approx(-0.2052, abs=3e-3)  # the creeping cavity's known value


def test_a_lid_that_comes_to_rest_is_guaranteed():
    assert first_certificate(cavity("sin(pi * x)^2")).guaranteed


def test_values_that_agree_at_the_nodes_alone_jump():
    boundary = {"ymax": hc.Value("sin(2 * pi * z) * (1 - x)"), "xmin": hc.Value(0)}
    assert "values jump" in first_certificate(hc.Poisson(square(1, 3), boundary=boundary)).warnings[0]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("value", ["1 if x > 0.37 else 0", "x + (0.001 if x > 0.5 else 0)"])
def test_a_jump_inside_one_formula_is_found(dim, value):
    certificate = first_certificate(hc.Poisson(square(dim=dim), boundary={"all": hc.Value(value)}))
    assert not certificate.guaranteed
    assert "values jump" in certificate.warnings[0]


@pytest.mark.parametrize("value", ["abs(x - 0.37)", "(x^2 + y^2)^0.2"])
def test_kinks_and_roots_are_no_jumps(value):
    result = hc.solve(hc.Poisson(square(), boundary={"all": hc.Value(value)}), rtol=0.05)
    assert (result.status, result.guaranteed) == ("converged", True)


NARROW = "exp(-((x - 0.313)^2 + (y - 0.671)^2) / 1e-8) / 1e-8 / pi"


@pytest.mark.parametrize(
    "arguments",
    [
        {"f": NARROW},
        {"f": "1 + sin(3 * x) + " + NARROW},
        {"f": "1 + (1e5 if abs(x + 2 * y - 1.013) < 1e-6 else 0)"},
        {"f": 1, "F": [0, "1e3 if abs(x - 0.313) < 1e-6 else 0"]},
        {"boundary": {"xmin": hc.Value(0), "xmax": hc.Flux("1 + 1e5 * exp(-(y - 0.313)^2 / 1e-10)")}},
        {"boundary": {"xmin": hc.Value(0), "xmax": hc.Value("1 + exp(-(y - 0.313)^2 / 1e-10)")}},
        {"f": "sin(300 * x)"},
    ],
)
def test_data_between_the_quadrature_points_are_noticed(arguments):
    certificate = first_certificate(hc.Poisson(square(), **{"boundary": {"xmin": hc.Value(0)}, **arguments}))
    assert not certificate.guaranteed
    assert "does not resolve" in certificate.warnings[0]


def test_refinement_finds_a_narrow_load_and_its_whole_weight():
    problem = hc.Poisson(square(), f=NARROW, boundary={"all": hc.Value(0)}, quantities=[hc.Reaction("heat", on="all")])
    result = hc.solve(problem, rtol=0.05)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.quantities["heat"].lower <= -1 <= result.quantities["heat"].upper
    assert result.quantities["heat"].half_width < 0.05


def test_a_load_that_jumps_along_facets_is_resolved():
    certificate = first_certificate(hc.Poisson(square(), f="1 if x > 0.5 else 0", boundary={"all": hc.Value(0)}))
    assert certificate.guaranteed
    assert certificate.oscillation < 1e-12


def verdicts():
    narrow = (hc.Poisson(square(cells), f=NARROW, boundary={"xmin": hc.Value(0)}) for cells in (1, 6))
    problems = [*narrow, cavity(1, cells=1), cavity(1, dim=3, cells=2), cavity("x * (1 - x)", cells=6)]
    return [first_certificate(problem).warnings for problem in problems]


def test_all_ranks_give_one_verdict():
    first, *others = on_ranks(3, verdicts)
    assert [len(warnings) for warnings in first] == [1, 1, 1, 1, 0]
    assert others == [first, first]
