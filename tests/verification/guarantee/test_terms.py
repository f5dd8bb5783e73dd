"""Each allowance by itself, against its formula in docs/method.md or against the error that it must cover."""

from dataclasses import replace

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import hypercircle as hc
from hypercircle.estimator.measuring import measure
from hypercircle.fem.elements import displacement_element
from hypercircle.fem.reference import split_quadrature
from hypercircle.fem.rules import cell_rule
from hypercircle.methods.crouzeix_raviart.tightening import _Sweeps
from hypercircle.methods.crouzeix_raviart.tractions import vertex_forces
from hypercircle.methods.quadrature_dual_norm import MOST_SOLVES, Response, quadrature_dual_norm, worst_norm
from hypercircle.pair.cell_fields import Displacement
from hypercircle.pair.dirichlet import FacetBubbles
from hypercircle.pair.nodes import LagrangeNodes

WALL = {"xmin": hc.Value(0)}
TINY = 1e-20  # a datum that is zero would have no projection


def square(cells=1):
    return hc.box((0, 0), (1, 1), cells)


def pair_of(problem, method="certified", degree=2):
    return hc.reconstruct(hc.solve_discrete(problem, degree=degree), method)


# The distance in L2 from y^2 to the linear functions: on the unit square's two triangles together, and on its side.
IN_CELLS, ON_SIDE = 300**-0.5, 180**-0.5
DIAMETER, SIDE_OVER_AREA = 2**0.5, 2
POINCARE = 1 / (2 * 8**0.5)  # for the remainder of a linear projection in 2D
STRETCH = 2 / (2 / 3) ** 0.5  # |J|^2 |J^-1| of those triangles
ALONG_X = (2 / 3) ** 0.5  # |J^-1 e_x| / |J^-1|
# Each law has the least eigenvalue 4.
SCALAR, ELASTIC = (hc.Poisson, {"conductivity": [[4, 0], [0, 9]]}), (hc.Elasticity, {"mu": 2, "lam": 5})


@pytest.mark.parametrize(
    ("law", "load", "expected"),
    [
        (SCALAR, {"f": "y^2"}, DIAMETER * POINCARE * IN_CELLS),
        (SCALAR, {"F": ["y^2", 0]}, IN_CELLS),
        (SCALAR, {"g": "y^2"}, DIAMETER * ((POINCARE**2 + POINCARE) * SIDE_OVER_AREA) ** 0.5 * ON_SIDE),
        (ELASTIC, {"f": ["y^2", 0]}, 0.37 * STRETCH * IN_CELLS),
        (ELASTIC, {"g": ["y^2", 0]}, 0.68 * STRETCH * ALONG_X * SIDE_OVER_AREA**0.5 * ON_SIDE),
    ],
    ids=["f", "F", "g", "elastic f", "elastic g"],
)
def test_the_oscillation_of_a_quadratic_load(law, load, expected):
    arguments = {"boundary": {**WALL, "xmax": hc.Flux(load["g"])}} if "g" in load else {"boundary": WALL, **load}
    assert hc.certify(pair_of(law[0](square(), **law[1], **arguments))).oscillation == pytest.approx(expected / 2)


def test_marinis_stress_leaves_the_slope_of_the_load_to_the_oscillation():
    certificate = hc.certify(pair_of(hc.Poisson(square(), f="y", boundary=WALL), "averaging"))
    assert certificate.oscillation == pytest.approx(DIAMETER / (2 * 3**0.5) * 18**-0.5)


def test_the_lift_is_the_energy_of_the_quartic_that_carries_the_missed_values():
    cubic = "y * (y - 0.5) * (y - 1)"  # zero at the nodes of v
    problem = hc.Poisson(square(), boundary={"xmin": hc.Value(cubic)})
    quartic = basix.ufl.element("P", "triangle", 4, basix.LagrangeVariant.equispaced)
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.domain.mesh, quartic))
    w.interpolate(lambda x: (x[0] < 1e-9) * x[1] * (x[1] - 0.5) * (x[1] - 1))
    lift = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.grad(w) ** 2 * ufl.dx)) ** 0.5
    assert hc.certify(pair_of(problem)).oscillation == pytest.approx(lift)
    # A fluid's lifting has no flux through the wall either, but must also keep its divergence at zero.
    assert hc.certify(pair_of(hc.Stokes(square(), boundary={"xmin": hc.Value((0, cubic))}))).oscillation > 1.05 * lift


@pytest.mark.parametrize("dim", [2, 3])
def test_bubbles_take_the_net_flux_out_of_a_lifting(dim):
    spaces = pair_of(hc.Stokes(hc.box([0] * dim, [1] * dim, 1), boundary=WALL)).pair.spaces
    nodes = LagrangeNodes(spaces.project, displacement_element(dim, dim, 4, True), spaces.facet_degree)
    w = np.random.default_rng(0).normal(size=(nodes.dofmap.count, dim))
    bubbles = FacetBubbles(nodes, spaces.batches)
    bubbles.add(w, -bubbles.facet_fluxes(w))
    [batch], rule = spaces.batches, cell_rule(dim, 3)
    gradient = Displacement(nodes.element, batch.mapping, w[nodes.dofmap.of_cell]).gradient(batch.mapping.at(rule))
    divergence = gradient[..., :: dim + 1].sum(axis=2)
    assert np.abs(divergence).max() > 1 and np.abs(divergence @ rule.weights).max() < 1e-12


@pytest.mark.parametrize("load", ["f", "F"])
def test_the_remainder_covers_the_work_that_the_projection_leaves_out(load):
    data = {"f": {"f": ("y^2", 0)}, "F": {"F": [[0, "y^2"], [0, 0]]}}[load]
    reconstruction = pair_of(hc.Stokes(square(), boundary=WALL, **data))
    primal = reconstruction.pair.primal
    primal.values = primal.spaces.nodes.free_part(np.random.default_rng(0).normal(size=primal.values.shape))
    points, weights = split_quadrature(2, 4)
    v, gradient, _ = reconstruction.evaluate(points)
    y = (points @ primal.spaces.discretisation.geometry.corners)[..., 1]
    work = (y**2 * (v[..., 0] if load == "f" else gradient[..., 0, 1]) @ weights).sum() / 2
    products = measure(reconstruction).pair.products
    assert 1e-4 < abs(2 * work - products.loads) <= products.remainder


def with_an_error(problem, datum):
    """The problem's pair, as if the quadrature of one datum were off by one everywhere."""
    reconstruction = pair_of(problem)
    data, boundary = reconstruction.pairs[0].data, problem.discretisation.boundary
    # The errors of f and g hold the measure.
    sizes = {
        "f": problem.domain.geometry.volumes,
        "g": boundary.areas,
        "F": 1,
        "values": boundary.dirichlet.any(axis=1),
    }
    getattr(data, datum).sampled_error[:] = sizes[datum]
    return reconstruction


@pytest.mark.parametrize("datum", ["f", "g", "F", "values"])
def test_an_error_of_the_quadrature_enters_the_bound_and_withholds_the_guarantee(datum):
    certificate = hc.certify(
        with_an_error(hc.Poisson(square(), f=TINY, F=[TINY, 0], boundary={"xmin": hc.Value(TINY)}), datum)
    )
    # A load that alternates within each cell does about this much work on a field of unit energy.
    assert certificate.bound > 0.99 and not certificate.guaranteed


LENGTH = 30


@pytest.mark.parametrize(
    ("equation", "datum", "exact"),
    [
        (hc.Poisson, "f", (LENGTH**3 / 3) ** 0.5),  # u'' = -1 along a bar
        (hc.Poisson, "g", (4 * LENGTH**3 / 3) ** 0.5),  # the same from both sides
        (hc.Stokes, "values", (12 * 4 * LENGTH**3 / 12) ** 0.5),  # suction through both walls drives Poiseuille's flow
    ],
)
def test_the_dual_norm_covers_an_error_that_adds_up_along_a_slender_domain(equation, datum, exact):
    boundary = WALL if equation is hc.Poisson else {("ymin", "ymax"): hc.Value(0)}
    domain = hc.box((0, 0), (LENGTH, 1), (4 * LENGTH, 4))
    reconstruction = with_an_error(equation(domain, f=TINY if datum == "f" else None, boundary=boundary), datum)
    with reconstruction.solution.operator as operator:
        reconstruction.solution.dual_norms = [quadrature_dual_norm(operator, reconstruction.pair.data)]
    measured = measure(reconstruction).pair.quadrature
    assert exact < measured.dual_norm < 2 * exact and measured.sampled_dual_norm == pytest.approx(measured.dual_norm)


@pytest.mark.parametrize("offset", ["value", "pressure", "coordinates"])
def test_the_noise_covers_what_a_large_offset_costs_in_digits(offset, degree):
    domain = hc.box((1e7, 0), (1e7 + 1, 1), 5) if offset == "coordinates" else square(5)
    if offset == "pressure":
        problem = hc.Stokes(domain, boundary={**WALL, "all": hc.Pressure(1e9 / 3)})
    else:
        problem = hc.Poisson(
            domain, boundary={"all": hc.Value("1e9 + x / 3" if offset == "value" else "(x - 1e7) / 3")}
        )
    certificate = hc.certify(pair_of(problem, degree=degree))  # in exact arithmetic the gap is zero
    assert 0 < certificate.gap < certificate.noise < 1e-3 * max(degree - 2, 1)


def test_the_magnitude_counts_terms_that_cancel():
    problem = hc.Poisson(square(2), f=2, boundary={("xmin", "xmax"): hc.Value(0)})
    products = measure(hc.tighten(pair_of(problem))).pair.products
    # With u = x (1 - x), both the stiffness and the load's work are 1 / 3. The loads count twice.
    assert products.magnitude == pytest.approx(1 / 3 + 2 / 3, rel=0.01)


def test_tightening_repairs_what_its_moves_spoil(monkeypatch):
    def spoilt(run):
        random, pair = np.random.default_rng(0), moved.fget(run)
        v = pair.v.copy()
        is_free = ~pair.displacements.is_prescribed
        pair.displacements.nodal(v)[:] += 1e-6 * random.normal(size=is_free.shape) * is_free
        return replace(pair, v=v, moments=pair.moments + 1e-6 * random.normal(size=pair.moments.shape))

    moved = _Sweeps.pair
    monkeypatch.setattr(_Sweeps, "pair", property(spoilt))
    built = pair_of(hc.Stokes(square(3), f=("y", 0), boundary=WALL))
    pair = hc.tighten(built, 3).pair.unknowns
    discretisation, boundary = pair.discretisation, pair.discretisation.boundary
    forces = vertex_forces(discretisation, pair.moments) + pair.iterate.loads.f_moments
    assert pair.gap() < built.pair.unknowns.gap()
    assert np.abs(forces.sum(axis=1)).max() < 1e-13
    assert np.abs(pair.moments[boundary.facet_dofs] * ~boundary.dirichlet[:, None]).max() < 1e-13
    assert np.abs(pair.displacements.outflows(pair.v)).max() < 1e-13


def test_the_product_of_the_mismatches_is_the_squared_gap_for_an_adjoint_that_is_the_problem():
    problem = hc.Poisson(square(2), f=1, boundary={"all": hc.Value(0)}, quantities=[hc.Integral("work")])
    reconstruction = pair_of(problem)
    points, weights = split_quadrature(2, 2)
    _, gradient, tau = reconstruction.evaluate(points)
    squared_gap = ((tau - gradient) ** 2).sum(axis=2).mean(axis=0) @ weights
    assert measure(reconstruction).adjoints["work"].products.mismatch == pytest.approx(squared_gap)


def test_the_power_iteration_finds_a_soft_mode_that_its_start_nearly_misses():
    compliance, start = np.eye(11) + 10, (-1.0) ** np.arange(11)

    def respond(field):
        response = compliance @ np.sign(field)
        return Response((response @ np.sign(field)) ** 0.5, response, np.abs(response).sum())

    assert worst_norm(respond, start, MOST_SOLVES) == pytest.approx(compliance.sum() ** 0.5)


def test_the_noise_of_confined_rubber_covers_the_last_digit_of_its_volume(degree):
    lam = 1e16
    problem = hc.Elasticity(square(2), mu=1, lam=lam, boundary={"all": hc.Value(("x + y", "-y"))})
    assert hc.certify(pair_of(problem, degree=degree)).noise > lam**0.5 * np.finfo(float).eps
