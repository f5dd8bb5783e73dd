from types import SimpleNamespace

import pytest
from manufactured import distorted_box, make
from petsc4py import PETSc
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models
from hypercircle.linalg.preconditioners import SetUp
from hypercircle.methods.crouzeix_raviart.system import require_indices
from hypercircle.runtime.errors import PETSC_ERR_MEM, is_out_of_memory


@pytest.mark.parametrize(
    ("model", "most"),
    [(models.fichera, 30), (models.step, 100), (models.bracket, 100), (lambda n: models.bracket(n, 0.4999), 100)],
)
def test_iterations_hardly_grow_with_the_mesh(model, most):
    coarse, fine = (hc.solve_discrete(model(n), solver=hc.Solver("iterative", 1e-8)).iterations for n in (3, 6))
    assert fine <= min(most, 1.5 * coarse)


def test_a_layer_without_a_free_vertex_solves():
    domain = hc.box((0, 0, 0), (20, 20, 1), (20, 20, 1))
    boundary = {"zmin": hc.Value((0, 0, 0)), "zmax": hc.Value((1, 0, 0))}
    problem = hc.Elasticity(domain, mu=1, lam=1, boundary=boundary)
    result = hc.solve(problem, max_steps=1, solver=hc.Solver("iterative"))
    assert result.certificate.norm == pytest.approx(20, rel=0.03)


def thin_plate():
    boundary = {"xmin": hc.Value(0), "zmax": hc.Pressure(1)}
    problem = hc.Elasticity(hc.box((0, 0, 0), (500, 500, 1), (10, 10, 1)), young=1, poisson=0.3, boundary=boundary)
    solution = hc.solve_discrete(problem, solver=hc.Solver(rtol=1e-8))
    energy = hc.certify(hc.reconstruct(solution)).gap
    direct = hc.certify(hc.reconstruct(hc.solve_discrete(problem, solver=hc.Solver("direct", 1e-8)))).gap
    return hc.Solver().for_crouzeix_raviart(3, problem.dofs).is_direct, solution.iterations, energy / direct


def test_a_factorisation_rescues_a_slow_iteration_on_a_thin_plate():
    for starts_direct, iterations, ratio in on_ranks(2, thin_plate):
        assert not starts_direct
        assert iterations < 20
        assert ratio == pytest.approx(1, abs=1e-4)


def test_an_option_that_petsc_does_not_use_is_pointed_out():
    with pytest.warns(hc.HypercircleWarning, match="options ksp_monitr\\."):
        solver = hc.Solver("iterative", petsc={"ksp_monitr": "", "ksp_max_it": 99})
        hc.solve_discrete(make("poisson", distorted_box(2, 4)), solver=solver)


def failures():
    messages = []
    for kind in ("poisson", "stokes"):
        with pytest.raises(hc.SolverError) as failure:
            hc.solve(make(kind, distorted_box(2, 8)), solver=hc.Solver("iterative", 1e-10, {"ksp_max_it": 2}))
        messages.append(str(failure.value))
    with pytest.raises(hc.InputError, match="PETSc refuses"):
        hc.solve(make("poisson", distorted_box(2, 1)), solver=hc.Solver(petsc={"pc_type": "nonsense"}))
    return messages


def test_a_solve_that_does_not_converge_is_an_error_on_every_rank():
    for messages in [failures(), *on_ranks(2, failures)]:
        assert all("did not converge in 2 iterations" in message for message in messages)


@pytest.mark.parametrize("kind", ["poisson", "stokes"])
def test_users_options_apply_and_leave_nothing_behind(kind, capfd):
    before = PETSc.Options().getAll()
    hc.solve_discrete(make(kind, distorted_box(2, 4)), solver=hc.Solver("iterative", petsc={"ksp_monitor": ""}))
    assert "KSP Residual norm" in capfd.readouterr().out
    assert PETSc.Options().getAll() == before


def test_indices_that_would_overflow_are_refused():
    discretisation = make("elasticity", distorted_box(3, 1)).discretisation
    with pytest.raises(hc.InputError, match="64-bit"):
        require_indices(discretisation, 2**63)
    discretisation.topology = SimpleNamespace(facets=SimpleNamespace(owned=2**60))
    with pytest.raises(hc.InputError, match="more ranks"):
        require_indices(discretisation, 1000)


@pytest.mark.parametrize("arguments", [{"method": "drect"}, {"rtol": 0}, {"rtol": "1e-8"}, {"petsc": "-ksp_view"}])
def test_impossible_choices_are_refused(arguments):
    with pytest.raises(hc.InputError):
        hc.Solver(**arguments)


def test_an_option_that_the_bound_overrides_is_pointed_out():
    with pytest.warns(hc.HypercircleWarning, match="ksp_rtol has no effect"):
        hc.solve_discrete(make("poisson", distorted_box(2, 4)), solver=hc.Solver("iterative", petsc={"ksp_rtol": 0.1}))


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    "options",
    [{"ksp_gmres_restart": "abc"}, {"ksp_gmres_restart": 2.5}, {"ksp_view": "no_such_viewer:"}, {"pc_type": "shell"}],
)
def test_a_value_that_petsc_rejects_at_the_set_up_or_in_the_solve_is_bad_input(method, options):
    with pytest.raises(hc.InputError, match=f"PETSc refuses the options .*{next(iter(options))}"):
        hc.solve_discrete(make("poisson", distorted_box(2, 2)), solver=hc.Solver(method, petsc=options))


def test_the_options_are_not_blamed_for_a_lack_of_memory(monkeypatch):
    def find_no_room(*_):
        raise PETSc.Error(PETSC_ERR_MEM)

    monkeypatch.setattr(SetUp, "factorisation", find_no_room)
    with pytest.raises(hc.SolverError) as caught:
        hc.solve_discrete(make("poisson", distorted_box(2, 2)), solver=hc.Solver("direct", petsc={"ksp_max_it": 9}))
    assert is_out_of_memory(caught.value)


def test_another_splitting_of_the_fields_solves():
    problem, options = make("stokes", distorted_box(2, 2)), {"pc_fieldsplit_type": "multiplicative"}
    found, expected = (hc.solve_discrete(problem, solver=hc.Solver("iterative", 1e-10, each)) for each in (options, {}))
    assert found.u.x.array == pytest.approx(expected.u.x.array, abs=1e-6)
