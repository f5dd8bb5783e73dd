"""The a priori identity, and the estimates with explicit constants."""

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from manufactured import LAMBDA, MU
from paper_cases import known

from hypercircle import paper


def interpolants(case):
    """I_cr u, and F_h + I_rt(T - F)."""
    domain, (u, T) = case.domain, case.exact
    tau = paper.interpolate_rt(domain, T - case.F)
    F_h = dolfinx.fem.Function(tau.function_space)
    F_h.interpolate(paper.cell_means(domain, case.F))
    tau.x.array[:] += F_h.x.array
    return paper.interpolate_cr(domain, u), tau


def flattened(case, stress):
    """Pi_h stress, in the space of the other stresses so that their forms serve."""
    result = case.stress.copy()
    result.interpolate(paper.cell_means(case.domain, stress))
    return result


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["poisson", "stokes"])
def test_a_priori_identity(kind, dim):
    case = known(kind, dim)
    problem, (v, tau) = case.problem, interpolants(case)
    assert max(paper.defects(problem, v, tau, discrete=True)) < 1e-11
    left = paper.total_error(problem, v, tau, (case.u, case.stress), discrete=True)
    right = paper.total_error(problem, v, tau, (v, flattened(case, case.exact[1])), discrete=True).dual
    assert min(left.primal, left.dual) > 0.01 * right > 1e-7
    assert left.total == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["poisson", "stokes"])
def test_the_estimate_with_the_constant_6(kind, dim):
    case = known(kind, dim)

    def errors(v, tau):
        return paper.total_error(case.problem, v, flattened(case, tau), case.exact)

    v, tau = interpolants(case)
    own, interpolated = errors(case.u, case.stress), errors(v, tau)
    # The infima are attained by I_cr u and by T_h itself: every admissible change adds its square.
    change = paper.perturb(case.problem, v, case.stress, size=0.1)
    added = paper.total_error(case.problem, *change, (v, case.stress), discrete=True)
    assert errors(*change)[:2] == pytest.approx((interpolated.primal + added.primal, own.dual + added.dual), rel=1e-9)
    best = interpolated.primal + own.dual
    assert best < own.total <= 2 * best < 6 * best


def korn_constant(case):
    """The matrix of |v|_h^2, and the least c with |C^(1/2) grad v|^2 <= c |v|_h^2 for zero Dirichlet means."""
    V, dim = case.u.function_space, case.domain.dim
    mesh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(mesh)

    def energy(A, B):
        return (2 * MU * ufl.inner(A, B) + LAMBDA["elasticity"] * ufl.tr(A) * ufl.tr(B)) * ufl.dx

    h = ufl.FacetArea(mesh) if dim == 2 else ufl.MaxFacetEdgeLength(mesh)
    held = ufl.conditional(ufl.Or(x[0] < 1e-9, x[1] > 1 - 1e-9), 1, 0)
    jumps = ufl.inner(ufl.jump(u), ufl.jump(v)) / h("+") * ufl.dS + held * ufl.inner(u, v) / h * ufl.ds
    forms = energy(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + 2 * MU * jumps, energy(ufl.grad(u), ufl.grad(v))
    points = V.tabulate_dof_coordinates()
    free = np.repeat((points[:, 0] > 1e-9) & (points[:, 1] < 1 - 1e-9), dim)
    norm, whole = (dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense() for form in forms)
    return norm, scipy.linalg.eigvalsh(whole[free][:, free], norm[free][:, free])[-1]


@pytest.mark.parametrize("dim", [2, 3])
def test_the_elastic_estimate_with_the_constant_8(dim):
    case = known("elasticity", dim)
    problem, (norm, korn), ratios = case.problem, korn_constant(case), []
    pairs = [interpolants(case), *(paper.perturb(problem, case.u, case.stress, size) for size in (0.1, 1, 100))]
    for v, tau in [*pairs, (pairs[-1][0], case.stress)]:
        skew = paper.defects(problem, v, tau, discrete=True).symmetry ** 2 / (2 * MU)
        # The gap holds the skew part once.
        estimate = 2 * paper.gap(problem, v, tau) + (korn - 1) * skew + paper.stabilisation(problem, v)
        difference = v.x.array - case.u.x.array
        ratios.append(difference @ norm @ difference / estimate)
    assert 0.9 < max(ratios) <= 8
