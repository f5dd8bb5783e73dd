"""The continuous functionals, and the identities for pairs that are admissible and that are not."""

import dolfinx
import numpy as np
import pytest
import ufl
from manufactured import NU, distorted_box
from paper_cases import EQUATIONS, integral, known, layered, solved

import hypercircle as hc
from hypercircle import paper


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", EQUATIONS)
def test_extended_identities(kind, dim):
    case = known(kind, dim)
    problem, pair = case.problem, (paper.nodal_average(case.problem, case.u), case.stress)
    gap, error = paper.gap(problem, *pair), paper.total_error(problem, *pair, case.exact)
    terms = paper.extended_terms(problem, *pair, case.exact)
    assert error.total == pytest.approx(gap + sum(terms), rel=1e-10)
    present = {name for name, term in terms._asdict().items() if abs(term) > 1e-4 * gap}
    assert present == {"oscillation", "boundary", *{"stokes": ["divergence"], "elasticity": ["skew"]}.get(kind, [])}


@pytest.mark.parametrize("kind", EQUATIONS)
def test_energies_of_a_field_and_a_stress_that_differ_from_the_solution(kind):
    """v keeps the Dirichlet data and tau the loads, but v has a divergence and tau is not symmetric."""
    case = known(kind, 2)
    problem, (u, sigma), x = case.problem, case.exact, ufl.SpatialCoordinate(case.domain.mesh)
    w, swirl = x[0] * (1 - x[1]), ufl.curl((1 - x[0]) * x[1])
    if kind != "poisson":
        w, swirl = w * ufl.as_vector([1, 2]), ufl.outer(ufl.as_vector([3, 1]), swirl)
    v, tau = u + w, sigma + swirl
    gap = paper.gap(problem, v, tau)
    term = 0.0
    if kind != "poisson":
        unseen = ufl.tr(tau) / 2 * ufl.Identity(2) if kind == "stokes" else ufl.skew(tau)
        term = integral(ufl.inner(unseen, ufl.grad(v)) * ufl.dx(degree=10))
        assert abs(term) > 1e-3 * gap
    assert paper.primal_energy(problem, v) - paper.dual_energy(problem, tau) + term == pytest.approx(gap, rel=1e-10)


def test_gap_identity_for_an_admissible_stokes_pair():
    case = known("stokes", 2)
    problem, (u, T), x = case.problem, case.exact, ufl.SpatialCoordinate(case.domain.mesh)
    w, swirl = ufl.curl((x[0] * (1 - x[1])) ** 2), ufl.outer(ufl.as_vector([3, 1]), ufl.curl((1 - x[0]) * x[1]))
    assert max(paper.defects(problem, u + w, T + swirl)) < 1e-12
    # By hand, |grad w|^2 = 232 / 45 and |dev swirl|^2 = 20 / 3 - 29 / 12.
    errors = paper.total_error(problem, u + w, T + swirl, case.exact)
    assert errors == pytest.approx((NU / 2 * 232 / 45, (20 / 3 - 29 / 12) / (2 * NU), 29 / 12 / (2 * NU)), rel=1e-11)
    assert paper.gap(problem, u + w, T + swirl) == pytest.approx(errors.total, rel=1e-11)


def test_each_continuous_defect_has_its_size():
    boundary = {"xmin": hc.Value((1, 0)), "xmax": hc.Pressure(2), "ymin": hc.Value(("free", 0))}
    problem = hc.Elasticity(hc.box((0, 0), (1, 1), 2), mu=1, lam=np.inf, f=(3, 4), boundary=boundary)
    x = ufl.SpatialCoordinate(problem.domain.mesh)
    right = paper.cell_means(problem.domain, ufl.conditional(x[0] > 0.5, 1.0, 0.0))
    v, tau = ufl.as_vector([6 * x[0] + 7 * right, 0]), ufl.as_matrix([[0, 0], [3 * right, 0]])
    expected = {"continuity": 7, "dirichlet": 1, "conformity": 3, "neumann": 13**0.5, "equilibrium": 5}
    assert paper.defects(problem, v, tau)._asdict() == pytest.approx(expected | {"divergence": 6, "symmetry": 1.5})
    assert paper.defects(problem, v, tau, discrete=True).continuity > 1


def test_the_oscillation_of_linear_data_on_two_triangles():
    def oscillation(flux=0, **loads):
        boundary = {"xmin": hc.Value(0), "xmax": hc.Flux(flux)}
        return paper.oscillation(hc.Poisson(hc.box((0, 0), (1, 1), 1), conductivity=4, boundary=boundary, **loads))

    # On each triangle the integral of (x - x_T)^2 is 1 / 36, and h^2 = 2. The one with the flux has two free edges.
    assert oscillation(f="x") == pytest.approx(2 / np.pi**2 / 18 / 4)
    assert oscillation(F=("x", 0)) == pytest.approx(1 / 18 / 4)
    assert oscillation(flux="y") == pytest.approx(2 * (1 / np.pi**2 + 1 / np.pi) * 4 / 12 / 4)


def test_the_oscillation_bounds_its_term_and_so_the_error():
    boundary = {"all": hc.Value(0)}
    exact = hc.Exact("sin(3*pi*x) * sin(pi*y)")
    case = solved(
        hc.Poisson(distorted_box(2, 4), f="10*pi^2 * sin(3*pi*x) * sin(pi*y)", boundary=boundary, exact=exact)
    )
    problem, pair = case.problem, (paper.nodal_average(case.problem, case.u), case.stress)
    errors, oscillation = paper.total_error(problem, *pair), paper.oscillation(problem)
    excess = errors.total - paper.gap(problem, *pair)
    assert 0.1 < excess / (2 * errors.primal * oscillation) ** 0.5 <= 1
    solution = hc.solve_discrete(problem, solver=hc.Solver("direct", rtol=1e-13))
    assert hc.true_error(hc.reconstruct(solution, "averaging"))["total"] ** 2 / 2 == pytest.approx(
        errors.total, rel=1e-5
    )


def test_the_extended_gap_controls_velocity_stress_and_pressure():
    for cells in (4, 8, 16):
        case = known("stokes", 2, cells)
        problem, pair = case.problem, (paper.nodal_average(case.problem, case.u), case.stress)
        errors, gap = paper.total_error(problem, *pair, case.exact), paper.gap(problem, *pair)
        pressure = integral(ufl.tr(case.stress - case.exact[1]) ** 2 * ufl.dx(degree=12)) / (4 * NU)
        assert errors.pressure == pytest.approx(pressure, rel=1e-10)
        assert 0.5 <= errors.total / gap < (errors.total + errors.pressure) / gap < 2


def test_an_enclosed_pressure_counts_up_to_a_constant():
    for name, expected in ("enclosed fluids", 0), ("fluids", 0.5 / 30 + 0.5 / 0.5):
        case = layered(name, 2)
        shifted = dolfinx.fem.Function(case.stress.function_space)
        shifted.x.array[:] = (case.stress.x.array.reshape(-1, 4) + [1, 0, 0, 1]).ravel()
        errors = paper.total_error(case.problem, case.u, shifted, (case.u, case.stress), discrete=True)
        assert errors == pytest.approx((0, 0, expected), abs=1e-12)


def cantilever(length, cells, lam):
    boundary = {"xmin": hc.Value(0), "xmax": hc.Flux((0, 1))}
    return hc.Elasticity(hc.box((0, 0), (length, 1), cells), mu=1, lam=lam, boundary=boundary)


def test_the_extended_gap_can_be_far_below_the_error_of_a_slender_beam():
    """A stress that is not symmetric carries the end load by shear alone, with no bending."""
    problem, v, tau = cantilever(100, (200, 2), lam=1), ufl.zero(2), ufl.as_matrix([[0, 0], [1, 0]])
    assert max(paper.defects(problem, v, tau)[:-1]) < 1e-12
    bent = hc.reconstruct(hc.solve_discrete(problem, solver=hc.Solver("direct", rtol=1e-10))).u
    # v's error is I(0) - I(u), and no continuous field has less energy than u.
    least_error = -paper.primal_energy(problem, bent)
    assert paper.gap(problem, v, tau) == pytest.approx(25)
    assert least_error > 25 / 0.01**2


def test_the_averaged_gap_grows_with_lambda():
    cases = [solved(cantilever(1, 4, lam)) for lam in (1e4, 1e6)]
    soft, hard = (paper.gap(case.problem, paper.nodal_average(case.problem, case.u), case.stress) for case in cases)
    assert hard / soft == pytest.approx(100, rel=0.02)
