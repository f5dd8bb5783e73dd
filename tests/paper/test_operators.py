"""The interpolants, the Helmholtz decomposition, the lifting and the nodal average."""

import dolfinx
import numpy as np
import pytest
import ufl
from paper_cases import distance, integral, known, layered

import hypercircle as hc
from hypercircle import paper


def norm(field):
    return integral(ufl.inner(field, field) * ufl.dx) ** 0.5


def test_cell_means_add_up_to_the_integral():
    domain = known("poisson", 2).domain
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integral(paper.cell_means(domain, ufl.exp(x[0]) * x[1]) * ufl.dx) == pytest.approx((np.e - 1) / 2, rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["poisson", "elasticity"])
def test_the_interpolants_commute_with_gradient_and_divergence(kind, dim):
    case = known(kind, dim)
    domain, u, flux = case.domain, case.exact[0], case.exact[1] - case.F
    for derivative, interpolate, field in (ufl.grad, paper.interpolate_cr, u), (ufl.div, paper.interpolate_rt, flux):
        of_interpolant = paper.cell_means(domain, derivative(interpolate(domain, field)))
        assert distance(of_interpolant, paper.cell_means(domain, derivative(field))) < 1e-11


@pytest.mark.parametrize("dim", [2, 3])
def test_the_helmholtz_parts_are_orthogonal_and_add_up(dim):
    case = layered("fluids", dim)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(case.domain.mesh, ("DG", 0, (dim, dim))))
    field.x.array[:] = np.random.default_rng(0).normal(size=field.x.array.shape)
    tau, v = paper.helmholtz(case.problem, field)
    assert 0.2 < norm(tau) / norm(field) < 0.98
    assert norm(tau + ufl.grad(v) - field) < 1e-12
    assert abs(integral(ufl.inner(tau, ufl.grad(v)) * ufl.dx)) < 1e-12
    # Added to an admissible pair, the parts change neither its boundary data nor its balance.
    v.x.array[:] += case.u.x.array
    tau.x.array[:] += case.stress.x.array
    defects = paper.defects(case.problem, v, tau, discrete=True)
    assert max(defects[:5]) < 1e-10 < 0.1 < defects.divergence


@pytest.mark.parametrize("dim", [2, 3])
def test_the_stress_conforms_as_well_as_the_lifting_is_solved(dim):
    case = known("elasticity", dim)
    problem, u = case.problem, case.u
    stresses = [paper.marini(problem, u)]
    stresses += [paper.marini(problem, u, lifting=paper.lift_jumps(problem, u, rtol)) for rtol in (1e-2, 1e-8, None)]
    none, rough, fine, exact = (paper.defects(problem, u, stress, discrete=True).conformity for stress in stresses)
    assert none > 0.01 and 1e-7 < rough / none < 0.1 and fine / none < 1e-7 and exact / none < 1e-12


def test_the_jumps_can_stand_in_for_the_lifting():
    ratios = []
    for cells in (4, 16):
        case = known("elasticity", 2, cells)
        problem, v = case.problem, paper.nodal_average(case.problem, case.u)
        unlifted = paper.marini(problem, case.u)
        with_jumps = paper.indicators(problem, v, unlifted, jumps_of=case.u).sum()
        parts = paper.gap(problem, v, unlifted), paper.stabilisation(problem, case.u), paper.oscillation(problem)
        assert with_jumps == pytest.approx(sum(parts), rel=1e-12)
        ratios.append(with_jumps / paper.indicators(problem, v, case.stress).sum())
    assert 1 < min(ratios) <= max(ratios) < min(2, 1.2 * min(ratios))


def test_the_symmetrised_marini_formula_leaves_h_div():
    case = known("elasticity", 2)
    domain, x = case.domain, ufl.SpatialCoordinate(case.domain.mesh)
    slope = case.stress - paper.cell_means(domain, case.stress)
    printed = case.stress - slope + 4 / 3 * ufl.sym(slope)
    n, F_h = ufl.FacetNormal(domain.mesh), paper.cell_means(domain, ufl.outer(x, x))
    assert integral(ufl.jump(printed - F_h, n) ** 2 * ufl.dS) > 0.01
    assert norm(ufl.div(printed - case.stress)) < 1e-11


def test_the_nodal_average_on_two_triangles():
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 1), boundary={"xmin": hc.Value("5 + y")})
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.domain.mesh, ("DG", 0)))
    u.interpolate(lambda x: np.where(x[0] + x[1] < 1, 1.0, 2.0))
    v = paper.nodal_average(problem, u)
    points = map(tuple, v.function_space.tabulate_dof_coordinates()[:, :2].round())
    assert dict(zip(points, v.x.array, strict=True)) == pytest.approx({(0, 0): 5, (0, 1): 6, (1, 0): 1.5, (1, 1): 2})


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["conductors", "fluids", "metals", "rubber and foam", "incompressible and foam"])
def test_the_products_averaging_gap_is_the_papers(name, dim):
    case = layered(name, dim)
    solution = hc.solve_discrete(case.problem, solver=hc.Solver("direct", rtol=1e-13))
    pair, average = hc.reconstruct(solution, "averaging"), paper.nodal_average(case.problem, case.u)
    # The product's field also takes u_D at the midpoints of Dirichlet edges.
    at_vertices = average.copy()
    at_vertices.interpolate(pair.u)
    assert distance(at_vertices, average) < 1e-9 and distance(pair.stress, case.stress) < 1e-9
    assert hc.certify(pair).gap ** 2 / 2 == pytest.approx(paper.gap(case.problem, pair.u, case.stress), rel=1e-9)
