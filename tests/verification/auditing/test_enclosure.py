"""The audit's interval holds the error of other solutions, which UFL integrates apart."""

import basix.ufl
import dolfinx
import manufactured
import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector
from dolfinx import fem
from manufactured import KAPPA, MU
from mpi4py import MPI
from other_solvers import (
    cell_integrals,
    energy_density,
    galerkin,
    interpolant,
    taylor_hood,
    true_errors,
    unit_box,
    with_sides,
)
from ranks import on_ranks

import hypercircle as hc
from hypercircle.auditing.enclosure import audit

pytestmark = pytest.mark.slow


def check(result, errors, rtol=0.1, comm=MPI.COMM_WORLD):
    on_cells, whole = errors
    assert result.guaranteed and result.status == "converged"
    assert result.error.lower <= whole <= result.error.upper
    assert all(step["audit"]["lower"] <= whole <= step["audit"]["upper"] for step in result.reference.history)
    assert result.error.half_width <= rtol * result.error.centre
    assert comm.allreduce(np.sum((result.indicators - on_cells) ** 2)) ** 0.5 <= result.radius


def audit_interpolant(kind, dim, degree, n):
    mesh, (exact, _) = unit_box(dim, n), manufactured.solution(kind, "smooth")
    u = interpolant(mesh, degree, exact)
    result = audit(manufactured.make(kind, with_sides(mesh)), u)
    check(result, true_errors(kind, u, exact))
    return result.error


@pytest.mark.parametrize("kind", ["poisson", "stokes", "elasticity"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)])
def test_the_interval_holds_the_error_of_an_interpolant(kind, dim, degree):
    audit_interpolant(kind, dim, degree, n=3 if dim == 2 and degree < 4 else 1)


def on_several_ranks():
    # Two triangles leave two ranks without a cell of ours, until they are refined.
    cases = ("poisson", 2, 3, 1), ("stokes", 2, 2, 5), ("elasticity", 3, 1, 3)
    return [audit_interpolant(*case) for case in cases], cantilever_with_quantities(rtol=None), values_at_points()


def test_three_ranks_agree():
    first, *others = on_ranks(3, on_several_ranks)
    assert others == [first, first]


def bubble(x):
    return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.exp(x[0])


def everywhere(x):
    return np.full(x.shape[1], True)


def clamped(kind, exact, n, degree, lam=None, **options):
    """The problem with this solution, which is zero on the boundary, and DOLFINx's solution of it."""
    mesh = unit_box(2, n)
    space = fem.functionspace(mesh, ("P", degree, () if kind == "poisson" else (2,)))
    trial, test, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    a, load = (energy_density(kind, w, test, lam) * ufl.dx(degree=8) for w in (trial, exact(x)))
    stress = manufactured.stress_of(kind, exact, lambda x: 0 * x[0])
    data = {"f": lambda x: -ufl.div(stress(x)), "boundary": {"all": hc.Value(0 if kind == "poisson" else (0, 0))}}
    if kind == "poisson":
        problem = hc.Poisson(hc.Domain(mesh), conductivity=KAPPA[:2, :2], **data)
    else:
        problem = hc.Elasticity(hc.Domain(mesh), mu=MU, lam=lam, **data)
    return problem, galerkin(a, load, everywhere, **options)


def test_a_sound_solution_needs_no_refinement_and_has_no_findings():
    problem, u = clamped("poisson", bubble, 12, 1)
    before = u.x.array.copy()
    result = audit(problem, u)
    check(result, true_errors("poisson", u, bubble), rtol=0.02)
    assert len(result.reference.history) == 1 and not result.findings and (u.x.array == before).all()


def test_a_limit_leaves_a_wider_interval_that_still_holds():
    """The load's oscillation is as large as the error here."""

    def waves(x):
        return ufl.sin(3 * np.pi * x[0]) * ufl.sin(4 * np.pi * x[1])

    problem, u = clamped("poisson", waves, 2, 1)
    result = audit(problem, u, max_steps=1)
    assert result.status == "limit" and result.error.lower <= true_errors("poisson", u, waves)[1] <= result.error.upper
    assert audit(problem, u, max_dofs=30).status == "limit"


def test_five_iterations_of_cg():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 5}
    problem, u = clamped("poisson", bubble, 12, 2, options=options)
    result = audit(problem, u)
    check(result, true_errors("poisson", u, bubble))
    assert "residual" in result.findings and "locking" not in result.findings


def test_locked_linear_elements():
    vortex, lam = manufactured.curl(lambda x: (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2), 4999 * MU  # nu = 0.4999
    problem, u = clamped("elasticity", vortex, 10, 1, lam)
    result = audit(problem, u)
    check(result, true_errors("elasticity", u, vortex, lam))
    assert list(result.findings) == ["locking"]


def test_taylor_hood_with_its_divergence():
    mesh, (exact, pressure) = unit_box(2, 4), manufactured.solution("stokes", "smooth")
    fields = exact, lambda x: 30 * pressure(x)
    stress = manufactured.stress_of("stokes", *fields)
    u = taylor_hood(mesh, exact, lambda x: -ufl.div(stress(x))).sub(0)
    problem = manufactured.make("stokes", with_sides(mesh), fields=fields, held=manufactured.SIDES)
    result, errors = audit(problem, u, rtol=0.03), true_errors("stokes", u, exact)
    check(result, errors, rtol=0.03)
    # Without the divergence's share, the error would lie below the interval.
    assert errors[1] ** 2 - manufactured.NU / 2 * cell_integrals(mesh, ufl.div(u) ** 2).sum() < result.error.lower**2


def test_the_sharper_bound_on_a_twisted_bar():
    mesh = unit_box(2, 2)
    space = fem.functionspace(mesh, ("P", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    u = galerkin(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx, test * ufl.dx, everywhere)
    error = audit(hc.Poisson(hc.Domain(mesh), f=1, boundary={"all": hc.Value(0)}), u, max_steps=1).error
    # The error's square is the integral of u, from its Fourier series, less that of u_h.
    assert error.lower <= (0.0351442537 - cell_integrals(mesh, u).sum()) ** 0.5 <= error.upper < 1.1 * error.lower


@pytest.mark.parametrize("obstacle", ["values", "divergence", "oscillation"])
@pytest.mark.parametrize("size", [-100, 100])
def test_what_spoils_the_sharper_bound(obstacle, size):
    """On a large u_h, what tau misses does so much work that wrongly sharp intervals of two meshes would be apart."""
    mesh = unit_box(2, 1)

    def field(x):
        bump = size * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
        return {"values": size * x[0] ** 2 * x[1] ** 2, "divergence": ufl.as_vector([bump * x[1], 0])}.get(
            obstacle, bump
        )

    if obstacle == "divergence":
        problem = hc.Stokes(hc.Domain(mesh), f=("y", 0), boundary={"all": hc.Value((0, 0))})
    else:
        f = 1 if obstacle == "values" else "cos(9 * x) * cos(9 * y)"
        problem = hc.Poisson(hc.Domain(mesh), f=f, boundary={"all": hc.Value(0)})
    steps = [
        step["audit"] for step in audit(problem, interpolant(mesh, 4, field), rtol=0, max_steps=4).reference.history
    ]
    assert len(steps) == 4 and max(step["lower"] for step in steps) <= min(step["upper"] for step in steps)


def test_other_units_give_their_factor():
    problem, u = clamped("poisson", bubble, 12, 1)
    u.x.array[:] /= 1000
    result = audit(problem, u)
    check(result, true_errors("poisson", u, bubble))
    assert result.scale == pytest.approx(1000, rel=1e-3) and list(result.findings) == ["model"]
    assert "factor is 1000" in result.findings["model"]


def test_values_that_are_not_met():
    problem, u = clamped("poisson", bubble, 12, 1)
    u.x.array[:] += 0.25 + 0.5 * u.function_space.tabulate_dof_coordinates()[:, 0]
    result = audit(problem, u, rtol=0.01)
    check(result, true_errors("poisson", u, bubble), rtol=0.01)
    assert result.value_miss == pytest.approx(0.75) and "values" in result.findings


def test_an_exact_solution_ends_at_round_off():
    mesh, (exact, _) = unit_box(2, 3), manufactured.solution("poisson", "quadratic")
    result = audit(manufactured.make("poisson", with_sides(mesh), "quadratic"), interpolant(mesh, 2, exact))
    assert result.status == "converged" and result.error.upper < 1e-10 and not result.findings


def curved_box(dim, degree, n):
    flat = unit_box(dim, n, MPI.COMM_SELF)
    space = fem.functionspace(flat, ("P", degree))
    radius, angle, z = space.tabulate_dof_coordinates().T + [[1], [0], [0]]
    element = ufl.Mesh(basix.ufl.element("P", flat.basix_cell(), degree, shape=(dim,)))
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z][:dim])
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, space.dofmap.list.astype(np.int64), element, points)


@pytest.mark.parametrize(
    ("kind", "dim", "map_degree", "degree"),
    [
        ("elasticity", 2, 2, 2),
        ("poisson", 2, 3, 3),
        ("poisson", 2, 4, 2),
        ("poisson", 2, 5, 2),
        ("elasticity", 3, 2, 1),
    ],
)
def test_curved_cells_keep_the_users_field_when_they_are_refined(kind, dim, map_degree, degree):
    mesh, (exact, pressure) = curved_box(dim, map_degree, 4 - dim), manufactured.solution(kind, "smooth")
    stress, u = manufactured.stress_of(kind, exact, pressure), interpolant(mesh, degree, exact)
    data = {"f": lambda x: -ufl.div(stress(x)), "boundary": {"all": hc.Value(exact)}}
    if kind == "poisson":
        problem = hc.Poisson(hc.Domain(mesh), conductivity=KAPPA[:dim, :dim], **data)
    else:
        problem = hc.Elasticity(hc.Domain(mesh), mu=MU, lam=manufactured.LAMBDA[kind], **data)
    if map_degree == 5:
        with pytest.warns(hc.HypercircleWarning, match="only an estimate"):
            assert not audit(problem, u).guaranteed
        return
    result = audit(problem, u, rtol=0.03)
    check(result, true_errors(kind, u, exact), rtol=0.03)
    assert len(result.reference.history) > 1


def test_a_film_counts_in_the_error():
    mesh, transfer = unit_box(2, 3), 40.0

    def exact(x):
        return ufl.cos(2 * x[1]) * ufl.exp(2 * x[0])

    # On x = 1 the heat that enters is 2 u, which is transfer * (ambient - u).
    boundary = {"xmax": hc.Convection(transfer, lambda x: (1 + 2 / transfer) * exact(x)), "all": hc.Value(exact)}
    u = interpolant(mesh, 2, lambda x: exact(x) + x[0] * x[1] * (1 - x[1]))
    x = ufl.SpatialCoordinate(mesh)
    miss = u - exact(x)
    on_film = fem.assemble_scalar(fem.form(ufl.conditional(x[0] > 0.999, transfer, 0) * miss**2 * ufl.ds(degree=10)))
    inside = cell_integrals(mesh, ufl.grad(miss) ** 2).sum()
    error = audit(hc.Poisson(with_sides(mesh), boundary=boundary), u, rtol=0.02).error
    assert inside**0.5 < error.lower <= (inside + on_film) ** 0.5 <= error.upper


def test_heat_that_expands_a_free_body():
    """A harmonic temperature causes no stress: it is the real part of the derivative of u, a complex function."""
    mesh = unit_box(2, 3)

    def exact(x):
        return ufl.exp(x[0]) * ufl.as_vector([ufl.cos(x[1]), ufl.sin(x[1])])

    u, lam = interpolant(mesh, 1, exact), 2 * MU * 2.0 / (2.0 + 2 * MU)
    material = {"mu": MU, "lam": 2.0, "expansion": 1.0, "plane": "stress"}
    problem = hc.Elasticity(hc.Domain(mesh), loads=[hc.Load(temperature="exp(x) * cos(y)")], **material)
    check(result := audit(problem, u), true_errors("elasticity", u, exact, lam))
    assert "model" not in result.findings


def test_a_solution_on_the_chords_of_a_curved_domain():
    domain, (exact, _) = annulus_sector(), manufactured.solution("poisson", "quadratic")
    stress, u = manufactured.stress_of("poisson", exact, None), interpolant(domain.mesh, 1, exact)
    data = {"f": lambda x: -ufl.div(stress(x)), "boundary": {"all": hc.Value(exact)}}
    with pytest.warns(hc.HypercircleWarning, match="straight cells"):
        check(audit(hc.Poisson(domain, conductivity=KAPPA[:2, :2], **data), u), true_errors("poisson", u, exact))


def cantilever_with_quantities(rtol=0.005):
    mesh, weight, spring = unit_box(2, 6), np.array([0.3, -1.0]), 0.5
    space = fem.functionspace(mesh, ("P", 1, (2,)))
    trial, test, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    tip = ufl.conditional(x[0] > 0.999, 1.0, 0.0)
    a = energy_density("elasticity", trial, test) * ufl.dx + spring * tip * ufl.dot(trial, test) * ufl.ds
    u = galerkin(a, ufl.dot(ufl.as_vector(weight), test) * ufl.dx, lambda x: x[0] < 1e-9)
    quantities = [
        hc.Mean("sag", on="xmax", direction=(0, 1), rtol=rtol),
        hc.Reaction("wall", on="xmin", direction=(0, 1)),
        hc.Reaction("bed", on="xmax", direction=(0, 1)),
        hc.MeanStress("pull", component="xx"),
    ]
    boundary = {"xmin": hc.Value((0, 0)), "xmax": hc.Spring(stiffness=spring)}
    problem = hc.Elasticity(with_sides(mesh), mu=MU, lam=2.0, f=weight, boundary=boundary, quantities=quantities)
    result = audit(problem, u)
    forms = tip * u[1] * ufl.ds, (2 * MU * u[0].dx(0) + 2.0 * ufl.div(u)) * ufl.dx
    sag, pull = (mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms)
    values = {name: comparison.value for name, comparison in result.quantities.items()}
    assert values == pytest.approx({"sag": sag, "wall": 1 + spring * sag, "bed": -spring * sag, "pull": pull}, rel=1e-8)
    compared = result.quantities["sag"]
    assert compared.exact.half_width <= (rtol or 1) * abs(compared.exact.centre) and not result.findings
    assert compared.error == pytest.approx((sag - compared.exact.upper, sag - compared.exact.lower))
    return values


def test_quantities_have_the_values_that_the_solver_would_report():
    cantilever_with_quantities()


def values_at_points():
    """On two triangles, P1 has a stress in each, and the diagonal's ends have their mean."""
    mesh = unit_box(2, 1)
    quantities = [
        hc.Point("inside", at=(0.75, 0.25), direction=(0, 1)),
        hc.PointStress("shared", at=(0.5, 0.5), component="xy"),
        hc.PeakStress("peak", on="ymin"),
    ]
    problem = manufactured.make("elasticity", with_sides(mesh), "quadratic", quantities=quantities)
    u = interpolant(mesh, 1, lambda x: ufl.as_vector([0 * x[0], x[0] * x[1]]))  # y below the diagonal, and x above
    values = {name: each.value for name, each in audit(problem, u, max_steps=1).quantities.items()}
    # Below, the deviator is that of diag(0, 2 mu, 0). At the origin the mean has half of it, and a shear of mu / 2.
    assert values == pytest.approx({"inside": 0.25, "shared": MU / 2, "peak": 2 * MU})
    return values


def test_values_at_points_are_averaged_over_the_cells_that_meet():
    values_at_points()


def test_its_force_between_two_regions_is_that_of_its_nodes():
    mesh = unit_box(2, 4)
    space = fem.functionspace(mesh, ("P", 1, (2,)))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    u = galerkin(energy_density("elasticity", trial, test) * ufl.dx, -test[1] * ufl.dx, lambda x: x[0] < 1e-9)
    cells = np.arange(32, dtype=np.int32)
    regions = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.25).astype(np.int32)
    problem = hc.Elasticity(
        hc.Domain(mesh, cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, regions)),
        mu=MU,
        lam=2.0,
        f=(0, -1),
        boundary={hc.Where("x < 1e-9"): hc.Value(0)},
        quantities=[hc.Reaction("shear", between=(2, 1), direction=(0, 1))],
    )
    shear = audit(problem, u, max_steps=1).quantities["shear"]
    assert (shear.value, *shear.exact) == pytest.approx((0.75, 0.75, 0.75))


def test_a_force_on_a_fluid_needs_the_pressure():
    mesh, (exact, _) = unit_box(2, 3), manufactured.solution("stokes", "smooth")
    quantities = [hc.Reaction("drag", on="xmin", direction=(1, 0)), hc.MeanStress("shear", component="xy")]
    problem = manufactured.make("stokes", with_sides(mesh), held=["xmin"], quantities=quantities)
    drag, shear = audit(problem, u := interpolant(mesh, 1, exact)).quantities.values()
    assert drag.value is None and drag.error is None
    assert shear.value == pytest.approx(manufactured.NU * cell_integrals(mesh, u[0].dx(1)).sum())


def test_what_cannot_be_audited_is_refused():
    mesh = unit_box(2, 2)
    problem = hc.Poisson(hc.Domain(mesh), f=1, boundary={"all": hc.Value(0)})
    moved, broken = unit_box(2, 2), fem.Function(fem.functionspace(mesh, ("P", 1)))
    moved.geometry.x[0, 0] += 1e-3
    broken.x.array[3] = np.nan
    for u, options, message in [
        (np.zeros(9), {}, "a DOLFINx function"),
        (fem.Function(fem.functionspace(mesh, ("DG", 1))), {}, "continuous Lagrange"),
        (fem.Function(fem.functionspace(mesh, ("P", 1, (2,)))), {}, "2 component"),
        (fem.Function(fem.functionspace(unit_box(2, 3), ("P", 1))), {}, "other cells"),
        (fem.Function(fem.functionspace(moved, ("P", 1))), {}, "other cells"),
        (broken, {}, "not finite"),
        (fem.Function(broken.function_space), {"rtol": -1}, "rtol must be"),
    ]:
        with pytest.raises(hc.InputError, match=message):
            audit(problem, u, **options)
