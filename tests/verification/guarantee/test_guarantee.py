import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from manufactured import KINDS, MU, SIDES, curl, distorted_box, make
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from benchmarks import models

EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
BOTH_DIMENSIONS = pytest.mark.parametrize("dim", [2, 3])


def measured(degree, problem, solver=None, sweeps=0, method="certified"):
    reconstruction = hc.reconstruct(hc.solve_discrete(problem, degree=degree, solver=solver), method)
    if sweeps != 0:
        reconstruction = hc.tighten(reconstruction, sweeps)
    return hc.certify(reconstruction), hc.true_error(reconstruction)


@EVERY_KIND
@BOTH_DIMENSIONS
def test_the_gap_is_the_error_for_simple_data(degree, kind, dim):
    constant = np.add.outer(np.arange(dim), np.arange(dim)) + 1.0
    F = ufl.as_tensor(constant[0].tolist() if kind == "poisson" else constant.tolist())
    problem = make(kind, distorted_box(dim, 5 - dim), "quadratic", F=lambda x: F)
    # At degree 3 the solution is in the space, and only a loose solver leaves an error.
    for solver, sweeps in [(None, 0), (hc.Solver("iterative", rtol=0.1), 3)][degree - 2 :]:
        certificate, error = measured(degree, problem, solver, sweeps)
        assert certificate.gap == pytest.approx(error["total"], rel=1e-8)
        assert certificate.bound == pytest.approx(certificate.gap, rel=1e-10)


def random_problem(random):
    """Two materials. The stress is smooth times each one's modulus, and F takes up its jump."""
    dim, kind = int(random.choice([2, 3])), random.choice(["poisson", "stokes", "elasticity"])
    upper = 10 ** random.uniform(-2, 0, dim) if random.random() < 0.6 else np.ones(dim)
    upper[random.integers(dim)] = 1
    cells = random.integers(1, 9 - 2 * dim, dim) * [2, 1, 1][:dim]
    domain = distorted_box(dim, cells, upper, seed=int(random.integers(1000)), halves=True)
    waves, phase = (random.uniform(-3, 3, dim) / upper ** random.choice([0, 0.5])).tolist(), random.uniform(0, 6)
    wave = lambda x: ufl.sin(ufl.dot(ufl.as_vector(waves), x) + phase)  # noqa: E731
    moduli = (10 ** random.uniform(-3, 3, 2)).tolist()
    if kind == "poisson":
        turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
        kappa = (turn * 10 ** random.uniform(-1, 1, dim)) @ turn.T
        u, equation, materials = wave, hc.Poisson, [{"conductivity": m * kappa} for m in moduli]
        stress = lambda x: ufl.as_matrix(kappa.tolist()) * ufl.grad(u(x))  # noqa: E731
    elif kind == "stokes":
        u, equation, materials = curl(wave), hc.Stokes, [{"viscosity": m} for m in moduli]
        stress = lambda x: ufl.grad(u(x)) - wave(x) * ufl.Identity(dim)  # noqa: E731
    else:
        ratio = float(random.choice([-0.5, 1, 30, 1e4, np.inf]))
        u = lambda x: curl(wave)(x) + ufl.as_vector([wave(x)] + [0] * (dim - 1)) / ratio  # noqa: E731
        equation, materials = hc.Elasticity, [{"mu": m, "lam": m * ratio} for m in moduli]
        stress = lambda x: 2 * ufl.sym(ufl.grad(u(x))) + wave(x).dx(0) * ufl.Identity(dim)  # noqa: E731
    soft = min(moduli)
    boundary, held = {}, random.integers(2 * dim)
    for index, side in enumerate(SIDES[: 2 * dim]):
        normal = ufl.as_vector((np.eye(dim)[index // 2] * (2 * (index % 2) - 1)).tolist())
        is_held = index == held or random.random() < 0.5
        boundary[side] = hc.Value(u) if is_held else hc.Flux(lambda x, n=normal: soft * ufl.dot(stress(x), n))
    region = 1 + int(np.argmax(moduli))
    loads = [hc.Load(f=lambda x: -soft * ufl.div(stress(x)))]
    loads.append(hc.Load(F=lambda x: (max(moduli) - soft) * stress(x), region=region))
    return equation(domain, materials=dict(enumerate(materials, 1)), loads=loads, boundary=boundary, exact=hc.Exact(u))


def effectivities(degree, seeds):
    found = {}
    for seed in seeds:
        random = np.random.default_rng(seed)
        problem = random_problem(random)
        solver = hc.Solver(random.choice(["direct", "iterative"]), random.choice([0.1, 1e-2, 1e-4]))
        certificate, error = measured(degree, problem, solver, random.choice([0, 3, None]))
        if certificate.guaranteed:
            found[seed] = certificate.bound / error["total"]
    return found


@pytest.mark.parametrize("first", [0, 20, 40])
def test_the_bound_is_never_below_the_error(degree, first):
    found = effectivities(degree, range(first, first + 20))
    assert len(found) >= 15
    assert min(found.values()) >= 1 - 1e-8, found


def test_the_bound_is_never_below_the_error_on_three_ranks(degree):
    found = on_ranks(3, effectivities, degree, range(100, 108))[0]
    assert len(found) >= 6
    assert min(found.values()) >= 1 - 1e-8, found


@EVERY_KIND
@pytest.mark.parametrize(("dim", "cells", "share"), [(2, 32, 0.3), (3, 7, 0.6)])
def test_the_bound_is_sharp_and_ten_sweeps_beat_the_discrete_solution(kind, dim, cells, share):
    built = hc.reconstruct(hc.solve_discrete(make(kind, distorted_box(dim, cells))))
    error = hc.true_error(built)
    assert 1 <= hc.certify(built).bound / error["total"] <= 1.2
    assert hc.certify(hc.tighten(built, 10)).bound <= share * error["discrete"]


@EVERY_KIND
@pytest.mark.parametrize(("dim", "cells", "most"), [(2, 8, 1.5), (3, 3, 2.5)])
def test_the_bound_is_sharp_at_degree_three(kind, dim, cells, most):
    certificate, error = measured(3, make(kind, distorted_box(dim, cells)))
    assert 1 <= certificate.bound / error["total"] <= most


@BOTH_DIMENSIONS
def test_neither_poissons_ratio_nor_the_unit_of_length_blows_the_bound_up(degree, dim):
    def relative_bound(poisson, metre):
        domain = hc.box([0] * dim, [2 * metre, metre, metre][:dim], [8, 4, 4][:dim])
        boundary = {"xmin": hc.Value([0] * dim), "xmax": hc.Flux([0, 1e6 / metre**2, 0][:dim])}
        problem = hc.Elasticity(domain, young=210e9 / metre**2, poisson=poisson, boundary=boundary)
        return hc.solve(problem, degree=degree, max_steps=1).relative_bound

    usual, nearly, fully = (relative_bound(poisson, 1) for poisson in (0.3, 0.4999, 0.5))
    assert nearly < 2.5 * usual
    assert fully == pytest.approx(nearly, rel=0.02)
    assert relative_bound(0.5, 1000) == pytest.approx(fully, rel=0.01)


def test_a_slender_cantilever_is_bounded(degree):
    def bent(x):
        # Timoshenko's beam under an end load, for lambda = 0.
        s, t = x[0], x[1] - 0.5
        return ufl.as_vector([-t * (100 * s - s**2 / 2) - t**3 / 3 + t / 4, 50 * s**2 - s**3 / 6]) / (2 * MU)

    stress = lambda x: 2 * MU * ufl.sym(ufl.grad(bent(x)))  # noqa: E731
    boundary = {"xmin": hc.Value(bent), "xmax": hc.Flux(lambda x: stress(x)[:, 0])}
    problem = hc.Elasticity(hc.box((0, 0), (100, 1), (200, 2)), mu=MU, lam=0, boundary=boundary, exact=hc.Exact(bent))
    for sweeps in (0, None):
        certificate, error = measured(degree, problem, sweeps=sweeps)
        assert certificate.guaranteed
        assert error["total"] - certificate.noise <= certificate.bound <= 1.2 * error["total"] + certificate.noise
    assert not measured(2, problem, method="averaging")[0].guaranteed


def test_a_coarse_correction_that_fails_costs_only_its_gain(monkeypatch):
    def fail(*_):
        raise hc.SolverError("did not converge")

    def solved():
        return hc.solve(hc.Poisson(hc.box((0, 0), (1, 1), 32), f=1, boundary={"all": hc.Value(0)}), max_steps=1)

    corrected = solved()
    monkeypatch.setattr("hypercircle.methods.crouzeix_raviart.tightening.coarsely_corrected", fail)
    plain = solved()
    assert plain.guaranteed
    assert plain.bound > 1.01 * corrected.bound
    assert plain.energy.lower <= -0.0351442537 / 2 <= plain.energy.upper  # from the Fourier series


def test_cubic_values_on_a_lone_triangle_are_lifted(degree):
    points = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)], dtype=float)
    cells = np.array([(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)])
    element = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    domain = hc.Domain(dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points))
    u = lambda x: 27 * x[0] * x[1] * (1 - x[0] - x[1]) * (1 - x[2])  # noqa: E731
    boundary = {hc.Where("z < 1e-9"): hc.Value(u), "all": hc.Value(0)}
    certificate = hc.solve(hc.Poisson(domain, boundary=boundary), degree=degree, max_steps=1).certificate
    # A harmonic field falls off no slower than the triangle's first mode, exp(-sqrt(5) pi z).
    assert certificate.guaranteed
    assert certificate.bound + certificate.norm >= (5**0.5 * np.pi * 27**2 / 5040) ** 0.5


def test_the_stokes_corner_is_bounded_where_averaging_is_not(degree):
    certificate, error = measured(degree, models.stokes_l_shape(8))
    assert certificate.guaranteed
    assert 1 <= certificate.bound / error["total"] <= 1.2
    estimate, error = measured(2, models.stokes_l_shape(8), method="averaging")
    assert not estimate.guaranteed
    assert "no bound" in estimate.warnings[0]


@BOTH_DIMENSIONS
def test_averaging_is_guaranteed_for_poisson(dim):
    certificate, error = measured(2, make("poisson", distorted_box(dim, 4)), method="averaging")
    assert certificate.guaranteed
    assert 1 <= certificate.bound / error["total"] <= 1.6


@pytest.mark.parametrize(("plane", "strains"), [("stress", (1, -0.4)), ("strain", (1 - 0.4**2, -0.4 * 1.4))])
def test_a_pulled_plate_on_symmetry_planes_contracts_as_hookes_law_says(degree, plane, strains):
    boundary = {"xmin": hc.Value((0, "free")), "ymin": hc.Value(("free", 0)), "xmax": hc.Pressure(-5)}
    exact = hc.Exact([f"{strains[0]} * x", f"{strains[1]} * y"])
    problem = hc.Elasticity(distorted_box(2, 3), young=5, poisson=0.4, plane=plane, boundary=boundary, exact=exact)
    certificate, error = measured(degree, problem)
    assert max(certificate.bound, error["total"]) < 1e-10
