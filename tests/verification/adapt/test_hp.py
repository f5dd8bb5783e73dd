"""Runs that choose their own layers and degrees."""

import dolfinx
import numpy as np
import pytest
from manufactured import distorted_box, make
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models
from benchmarks.cad_problems import FICHERA_INTEGRAL
from benchmarks.corner import CORNER_EXPONENT
from benchmarks.models import L_SHAPE_INTEGRAL
from hypercircle.adapt import loop
from hypercircle.adapt.layering import Layering
from hypercircle.adapt.memory_limit import MemoryLimit
from hypercircle.runtime.errors import InputError

pytestmark = pytest.mark.slow

LAST_DIGIT = 3e-9  # of the known energies


def holds(row, integral):
    energy = row["energy"]
    return row["guaranteed"] and energy["lower"] - LAST_DIGIT <= -integral / 2 <= energy["upper"] + LAST_DIGIT


def unmarked(problem):
    return np.zeros(problem.domain.topology.cells.owned, dtype=bool)


@pytest.mark.parametrize(
    ("problem", "exponents"),
    [
        (models.fichera, [2 / 3]),
        (models.stokes_l_shape, [CORNER_EXPONENT]),
        # A free re-entrant edge, and a clamped right angle at Poisson's ratio 0.3 (Williams 1952).
        (models.bracket, [CORNER_EXPONENT, 0.7112]),
    ],
)
def test_the_singular_ridges_have_the_published_exponents(problem, exponents):
    found = Layering(problem(1)).ridges.at_vertices
    assert np.unique(found[np.isfinite(found)].round(3)) == pytest.approx(exponents, abs=1e-3)


def test_the_l_shape_reaches_four_digits_within_15000_unknowns():
    result = hc.solve(models.unit_load(models.l_shape_mesh()), degree="auto", rtol=1e-4)
    last = result.history[-1]
    assert result.status == "converged" and last["unknowns"] < 15_000 and last["degree"] == 5 and last["layers"] > 5
    assert all(holds(row, L_SHAPE_INTEGRAL) for row in result.history)


def history_of_ficheras_corner(cells=1):
    return hc.solve(models.fichera(cells), degree="auto", rtol=0.02, solver=hc.Solver("iterative")).history


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ficheras_corner_gets_layers_and_a_higher_degree(ranks):
    history = history_of_ficheras_corner() if ranks == 1 else on_ranks(ranks, history_of_ficheras_corner)[0]
    assert all(holds(row, FICHERA_INTEGRAL) for row in history)
    last = history[-1]
    assert last["relative_bound"] < 0.02 and last["unknowns"] < 40_000 and last["degree"] > 3 and last["layers"] > 1


def two_steps_from_six_cells():
    boundary = {hc.Where("x < 1e-9"): hc.Value(0), hc.Where("x > 0.999"): hc.Flux((0, 1, 0))}
    problem = hc.Elasticity(hc.box((0, 0, 0), (1, 1, 1), 1), young=1, poisson=0.3, boundary=boundary)
    result = hc.solve(problem, degree=3, max_steps=2, solver=hc.Solver("iterative"))
    return result.history, problem.domain.topology.cells.owned


def test_ranks_without_cells_take_part_in_laying_layers():
    (history, _), *_, (_, owned) = on_ranks(3, two_steps_from_six_cells)
    alone, _ = two_steps_from_six_cells()
    assert owned == 0 and history[-1]["layers"] > 0 and history[-1]["cells"] == alone[-1]["cells"]
    assert (
        history[-1]["bound"] == pytest.approx(alone[-1]["bound"], rel=0.03)
        and history[-1]["bound"] < history[0]["bound"]
    )


@pytest.mark.parametrize(
    "settings", [{"degree": "auto", "layers": False}, {"degree": 2}, {"degree": 3, "marking": "uniform"}]
)
def test_some_settings_keep_the_cells_isotropic(settings):
    result = hc.solve(models.fichera(1), max_steps=2, **settings)
    assert result.history[-1]["layers"] == 0 and result.problem.domain.geometry.aspect_ratios.max() < 5


@pytest.mark.parametrize("degree", [2, 4])
def test_a_given_degree_stays_and_may_have_layers(degree):
    history = hc.solve(models.fichera(1), degree=degree, layers=True, max_steps=2).history
    assert [row["degree"] for row in history] == [degree] * 2 and history[-1]["layers"] > 0
    assert all(holds(row, FICHERA_INTEGRAL) for row in history) and history[-1]["bound"] < history[0]["bound"]


def test_a_smooth_solution_gets_a_higher_degree_and_hardly_any_layers():
    history = hc.solve(make("elasticity", distorted_box(2, 3)), degree="auto", rtol=1e-6).history
    assert history[-1]["degree"] == 5 and history[-1]["unknowns"] < 5000 and max(row["layers"] for row in history) < 3
    assert all(row["error"]["total"] <= row["bound"] for row in history)


def test_a_quantitys_tolerance_is_met_with_layers():
    integral = hc.Integral("q", rtol=1e-6)
    result = hc.solve(models.unit_load(models.l_shape_mesh(), quantities=[integral]), degree="auto")
    assert result.status == "converged" and result.history[-1]["unknowns"] < 15_000
    assert result.quantities["q"].lower <= L_SHAPE_INTEGRAL <= result.quantities["q"].upper


def test_the_degree_stays_where_a_higher_one_would_exceed_max_dofs():
    history = hc.solve(make("poisson", distorted_box(3, 4)), degree="auto", rtol=1e-6, max_dofs=4500).history
    assert {row["degree"] for row in history} == {3}


def test_a_degree_that_would_not_fit_the_memory_is_passed_over(monkeypatch):
    monkeypatch.setattr(MemoryLimit, "would_allow", lambda *_: False)
    result = hc.solve(make("elasticity", distorted_box(2, 3)), degree="auto", rtol=1e-4)
    assert result.status == "converged" and {row["degree"] for row in result.history} == {3}


def test_a_step_beyond_max_dofs_is_shortened():
    first, second = hc.solve(models.fichera(1), degree=3, rtol=1e-3, max_steps=2).history
    most = second["unknowns"] - 1
    shorter = hc.solve(models.fichera(1), degree=3, rtol=1e-3, max_steps=2, max_dofs=most).history[-1]
    assert first["unknowns"] < shorter["unknowns"] <= most and shorter["bound"] < first["bound"]


def test_a_dear_step_far_beyond_the_last_is_shortened(monkeypatch):
    first, second = hc.solve(models.fichera(1), degree=3, rtol=1e-3, max_steps=2).history
    monkeypatch.setattr(loop, "DEAR_UNKNOWNS", 0)
    monkeypatch.setattr(loop, "LONGEST_LEAP", 4)
    shorter = hc.solve(models.fichera(1), degree=3, rtol=1e-3, max_steps=2).history[-1]
    assert first["unknowns"] < shorter["unknowns"] <= 4 * first["unknowns"] < second["unknowns"]


def test_a_run_ends_where_layers_reach_round_off():
    """Kellogg's chequerboard has the exponent 0.1."""
    mesh = hc.box((-1, -1), (1, 1), 2).mesh
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    colours = dolfinx.mesh.meshtags(mesh, 2, np.arange(8, dtype=np.int32), 1 + (x[:, 0] * x[:, 1] > 0).astype(np.int32))
    materials = {1: {"conductivity": 1}, 2: {"conductivity": 161.45}}
    problem = hc.Poisson(
        hc.Domain(mesh, colours), materials=materials, boundary={hc.Where("abs(x) > 0.999"): hc.Value("x")}
    )
    with pytest.warns(hc.HypercircleWarning, match="as small as round-off allows"):
        bounds = [row["bound"] for row in hc.solve(problem, degree="auto", rtol=0.01).history]
    assert bounds == sorted(bounds, reverse=True) and len(bounds) < 30


def test_each_cell_in_layers_can_be_bisected():
    problem = models.fichera(1)
    problem, _ = hc.refine(problem, unmarked(problem), layers=1)
    layering, ancestors = Layering(problem), problem.domain.layers.lineage.ancestors
    fields = np.zeros((len(ancestors), 4, 1))
    for cell in range(12):
        finer, _ = layering.refined(ancestors == cell, fields, bisected=ancestors == cell)
        assert len(finer.cell_labels) > len(ancestors)


def iterations_with_and_without_layers(name):
    plain = getattr(models, name)(2)
    with_layers, _ = hc.refine(plain, unmarked(plain), layers=3)
    solver = hc.Solver("iterative")
    rows = [hc.solve(each, degree=3, max_steps=1, solver=solver).history[0] for each in (plain, with_layers)]
    return [row["iterations"] + row["dual_iterations"] for row in rows], [row["bound"] for row in rows]


@pytest.mark.parametrize(("name", "ranks"), [("fichera", 1), ("bracket", 1), ("step", 1), ("bracket", 3), ("step", 2)])
def test_layers_at_most_double_the_iterations_and_halve_the_bound(name, ranks):
    run = iterations_with_and_without_layers
    iterations, bounds = run(name) if ranks == 1 else on_ranks(ranks, run, name)[0]
    assert iterations[1] <= 2 * iterations[0] and bounds[1] < 0.6 * bounds[0]


def test_the_guess_follows_the_layers():
    problem = models.fichera(1)
    problem, _ = hc.refine(problem, unmarked(problem), layers=3)
    solution = hc.solve_discrete(problem, degree=4)
    deeper, guess = hc.refine(problem, unmarked(problem), solution, layers=4)
    solver = hc.Solver("iterative", rtol=1e-3)
    cold, warm = (hc.solve_discrete(deeper, each, solver, degree=4).iterations for each in (None, guess))
    assert deeper.domain.layers.most == 4 and warm < 0.6 * cold


def test_refining_a_layered_mesh_keeps_its_layers_and_halves_them():
    problem = models.unit_load(models.l_shape_mesh())
    problem, _ = hc.refine(problem, unmarked(problem), layers=5)
    finer, _ = hc.refine(problem, ~unmarked(problem))
    smallest = [MPI.COMM_WORLD.allreduce(each.domain.geometry.diameters.min(), MPI.MIN) for each in (problem, finer)]
    assert finer.domain.layers.most == 5 and smallest[1] == pytest.approx(smallest[0] / 2, rel=0.3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layers": 3}, "True or False"),
        ({"layers": True, "estimator": "averaging"}, "has layers"),
        ({"layers": True, "marking": "uniform"}, "lays no layers"),
        ({"degree": 6}, '2, 3, 4, 5 or "auto"'),
    ],
)
def test_settings_that_cannot_be_met_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        hc.solve(models.unit_load(models.l_shape_mesh()), **settings)


def test_cells_under_a_load_that_they_do_not_resolve_are_split_and_not_only_halved():
    boundary = {"xmin": hc.Value(0), "xmax": hc.Flux(("sin(8 * pi * y)", 0, 0))}
    problem = hc.Elasticity(hc.box((0, 0, 0), (4, 1, 1), (4, 1, 1)), young=1, poisson=0.3, boundary=boundary)
    result = hc.solve(problem, degree=3, max_steps=1)
    is_loaded = problem.domain.geometry.centroids[:, 0] > 3
    assert result.marked[is_loaded].any() and not result.bisected[is_loaded].any()
