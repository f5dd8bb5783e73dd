"""Each term of a Galerkin pair's guarantee by itself, against the error that it must cover."""

import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector, mapped_box, tube_sector
from manufactured import KINDS, LAMBDA, distorted_box, make, solution, stress_of
from pairs import galerkin_pairs

import hypercircle as hc
from hypercircle.degrees import DEGREES
from hypercircle.estimator import cell_integrals, true_error
from hypercircle.estimator.measuring import measure
from hypercircle.fem.rules import cell_rule, facet_rule
from hypercircle.mesh.simplices import cell_simplices, facet_simplices, lagrange

LOOSE, EXACT = hc.Solver("iterative", rtol=0.1), hc.Solver("direct", rtol=1e-12)
HELD = {"xmin": hc.Value(0)}


def square(cells=1):
    return hc.box((0, 0), (1, 1), cells)


def pair_of(problem, degree, solver=EXACT):
    return galerkin_pairs(problem, degree, solver)


def cells_of(problem, degree):
    return cell_simplices(problem.domain, np.arange(problem.domain.topology.cells.owned), DEGREES[degree].geometry)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gap_is_the_error_on_curved_cells(kind, dim, degree):
    # Curved cells hold linear values exactly, so nothing is left to the oscillation.
    fields = solution(kind, "linear")
    if kind != "poisson":
        slopes = np.array([[1 + 1 / LAMBDA.get(kind, np.inf), 2, 0.5], [0.3, -1, 1], [0.7, 0.2, 0]])[:dim, :dim]
        fields = (lambda x: ufl.as_matrix(slopes.tolist()) * x), (lambda x: -1 + 0 * x[0])
    domain = annulus_sector((3, 4)) if dim == 2 else tube_sector((2, 3, 1))
    problem = make(kind, domain, fields=fields, F=stress_of(kind, *fields), held=("xmin", "xmax"))
    pair = pair_of(problem, degree, LOOSE)
    certificate, error = hc.certify(pair), hc.true_error(pair)["total"]
    assert error > 1e-6 * certificate.norm
    assert error * (1 - 1e-6) <= certificate.bound <= error * (1 + {2: 1e-6, 3: 1e-2}[dim])


@pytest.mark.parametrize("transfer", [0.1, 100])
def test_the_gap_is_the_error_with_a_film(transfer, degree):
    air = hc.Convection(transfer, ambient=f"x^2 - y^2 + 2 / {transfer}")
    boundary = {"xmax": air, "ymax": hc.Flux(-2)}
    pair = pair_of(hc.Poisson(distorted_box(2, 5), boundary=boundary, exact=hc.Exact("x^2 - y^2")), degree, LOOSE)
    certificate = hc.certify(pair)
    assert 1e-6 < certificate.bound == pytest.approx(hc.true_error(pair)["total"], rel=1e-7)


def wave_in(datum, degree):
    """Two cells, and a solution of which one datum alone is too rough for them."""
    k = (6 if degree == 4 else 4) * np.pi
    harmonic, ripple = f"cos({k} * y) * cosh({k} * x) / cosh({k})", f"cos({k} * y)"
    slope, solid = k * np.tanh(k), {"young": 1, "poisson": 0, "plane": "stress"}
    pulled = {"boundary": {"ymin": hc.Value(0)}, "exact": hc.Exact((0, "sin(4.5 * pi * y)"))}
    match datum:
        case "f":
            return hc.Poisson(square(), f=f"{k**2} * {ripple}", exact=hc.Exact(ripple))
        case "F":
            return hc.Poisson(square(), F=(0, f"-{k} * sin({k} * y)"), exact=hc.Exact(ripple))
        case "g":
            return hc.Poisson(square(), boundary={"xmax": hc.Flux(f"{slope} * {ripple}")}, exact=hc.Exact(harmonic))
        case "values":
            return hc.Poisson(square(), boundary={"xmax": hc.Value(ripple)}, exact=hc.Exact(harmonic))
        case "ambient":
            air = hc.Convection(1, ambient=f"{1 + slope} * {ripple}")
            return hc.Poisson(square(), boundary={"xmax": air}, exact=hc.Exact(harmonic))
        case "elastic f":
            return hc.Elasticity(square(), f=(0, "(4.5 * pi)^2 * sin(4.5 * pi * y)"), **solid, **pulled)
        case "strain":
            law = {"stiffness": np.diag([1, 1, 0.5]), "expansion": (0, 1), "plane": "stress"}
            return hc.Elasticity(square(), loads=[hc.Load(temperature="4.5 * pi * cos(4.5 * pi * y)")], **law, **pulled)
        case "curved elastic f":
            u = lambda x: ufl.as_vector([ufl.sin(4 * np.pi * ufl.sqrt(ufl.dot(x, x))) * x[0] * x[1], 0])  # noqa: E731
            arguments = {"f": lambda x: -ufl.div(ufl.sym(ufl.grad(u(x)))), "boundary": {"all": hc.Value(0)}}
            return hc.Elasticity(annulus_sector((1, 3)), exact=hc.Exact(u), **solid, **arguments)
    # The radial slope of this one vanishes on both arcs.
    radial = lambda x: ufl.cos(4 * np.pi * ufl.sqrt(ufl.dot(x, x)))  # noqa: E731
    arguments = {"boundary": {"xmin": hc.Value(1)}, "exact": hc.Exact(radial)}
    return hc.Poisson(annulus_sector((1, 3)), f=lambda x: -ufl.div(ufl.grad(radial(x))), **arguments)


@pytest.mark.parametrize(
    "datum", ["f", "F", "g", "values", "ambient", "elastic f", "strain", "curved f", "curved elastic f"]
)
def test_the_oscillation_covers_the_error_that_the_gap_does_not_see(datum, degree, monkeypatch):
    monkeypatch.setitem(true_error.RULE_DEGREE, 2, 24)
    pair = pair_of(wave_in(datum, degree), degree)
    certificate, error = hc.certify(pair), hc.true_error(pair)["total"]
    assert certificate.gap < 0.9 * error
    assert error <= certificate.bound < (200 if datum == "curved elastic f" else 20) * error


def zero_at_the_nodes(degree):
    return " * ".join(f"(y - {node})" for node in lagrange(1, degree).nodes[:, 1])


def test_the_lift_covers_values_that_vanish_at_the_nodes(degree):
    problem = hc.Poisson(square(), boundary={"xmin": hc.Value(zero_at_the_nodes(degree))})
    coarse, fine = hc.certify(pair_of(problem, degree)), hc.certify(pair_of(problem.on(square(8)), 5))
    assert coarse.norm < 1e-12 and fine.norm + fine.bound < coarse.oscillation < 3 * fine.norm


def test_a_fluids_lift_also_keeps_its_volume(degree):
    values = zero_at_the_nodes(degree)
    scalar = pair_of(hc.Poisson(square(), boundary={"xmin": hc.Value(values)}), degree)
    fluid = pair_of(hc.Stokes(square(), boundary={"xmin": hc.Value((0, values))}), degree)
    lift = measure(fluid).pair.lift
    assert np.linalg.norm(lift.proved) > 1.05 * hc.certify(scalar).oscillation and np.max(lift.estimated) < 1e-10


def test_the_lift_stretches_the_springs_beside_it(degree):
    def lift(transfer):
        boundary = {"xmin": hc.Value(zero_at_the_nodes(degree)), "zmin": hc.Convection(transfer)}
        return hc.certify(pair_of(hc.Poisson(hc.box([0] * 3, [1] * 3, 1), boundary=boundary), degree)).oscillation

    assert lift(1e8) == pytest.approx(10 * lift(1e6), rel=1e-3)


def test_a_misfit_of_values_that_the_shape_explains_is_allowed_for():
    problem = hc.Poisson(annulus_sector((2, 2)), boundary={"xmin": hc.Value("x"), "ymin": hc.Value("x + 1e-5")})
    certificate = hc.certify(pair_of(problem, 2))
    assert certificate.guaranteed and certificate.oscillation > 5e-6


def test_the_divergence_that_curved_cells_leave_in_heated_rubber_is_allowed_for(degree):
    arguments = {"mu": 1, "lam": np.inf, "expansion": 1, "loads": [hc.Load(temperature="x * y")], "boundary": HELD}
    problem, rule = hc.Elasticity(annulus_sector((1, 2)), **arguments), cell_rule(2, 14, split=True)
    pair = pair_of(problem, degree)
    strains = pair.pair.primal.data.strains
    strains.remainder[:] = strains.sampled_error[:] = strains.enclosed_error[:] = 0
    left = np.einsum("cpii->cp", pair.evaluate(rule.points)[1]) - rule.values(strains.modes)[..., ::3].sum(axis=2)
    norm = ((left**2 * cells_of(problem, degree).measures(rule.points)) @ rule.weights).sum() ** 0.5
    assert 1e-6 < norm < hc.certify(pair).oscillation


def test_a_clamped_heated_block_stays_at_rest(degree):
    arguments = {"expansion": 1, "loads": [hc.Load(temperature=1)], "quantities": [hc.MeanStress("q", component="xx")]}
    problem = hc.Elasticity(square(2), young=1, poisson=0.3, boundary={"all": hc.Value(0)}, **arguments)
    assert hc.certify(pair_of(problem, degree, hc.Solver())).quantities["q"] == pytest.approx((-2.5, -2.5))


def test_a_fluid_at_rest_on_curved_cells_converges_at_full_order(degree):
    problems = (hc.Stokes(annulus_sector((n, 2 * n)), f=(0, 1), boundary={"all": hc.Value(0)}) for n in (2, 4))
    coarse, fine = (hc.certify(pair_of(problem, degree)).bound for problem in problems)
    assert coarse / fine > 0.85 * 2**degree


def test_v_has_the_flux_of_the_prescribed_values(degree):
    boundary = {"xmin": hc.Value(("sin(pi * y)", 0)), ("ymin", "ymax"): hc.Value(0)}
    problem, rule = hc.Stokes(square(), boundary=boundary), cell_rule(2, 6, split=True)
    # Without divergence, the mean of v_x over the square is the flux through each section.
    assert (pair_of(problem, degree).evaluate(rule.points)[0][..., 0] @ rule.weights).mean() == pytest.approx(2 / np.pi)


def test_tau_balances_the_force_and_the_moment_of_the_loads_on_each_curved_cell(degree):
    boundary = {"xmin": hc.Value(0), "xmax": hc.Flux(("y^2", "x * y"))}
    problem = hc.Elasticity(annulus_sector((1, 2)), young=1, poisson=0.3, f=("y^3", "x * y"), boundary=boundary)
    pair, cells, domain = pair_of(problem, degree), cells_of(problem, degree), problem.domain

    def resultants(x, forces, rule):
        return rule.weights @ np.dstack([forces, x[..., 0] * forces[..., 1] - x[..., 1] * forces[..., 0]])

    def load(x, power, measures):
        return np.dstack([x[..., 1] ** power, x.prod(axis=2)]) * measures[..., None]

    rule, (outer,) = cell_rule(2, 18), (group.labels for group in domain.boundaries if group.name == "xmax")
    net = resultants(x := cells.at(rule.points), load(x, 3, cells.measures(rule.points)), rule)
    for side in range(3):
        facets = facet_simplices(domain, np.arange(len(cells)), np.full(len(cells), side), cells.degree)
        rule = cell_rule(1, 24)
        x, stress = facets.at(rule.points), pair.evaluate(facet_rule(2, 24, side).points)[2]
        tractions = np.einsum("cpij,cpj->cpi", stress, facets.area_normals(rule.points))
        is_loaded = np.isin(domain.facet_labels[:, side], outer)[:, None, None]
        net += resultants(x, np.where(is_loaded, load(x, 2, facets.measures(rule.points)), tractions), rule)
    assert np.abs(net).max() < 1e-9


@pytest.mark.parametrize("datum", ["f", "F", "strains"])
def test_the_remainder_covers_the_work_that_the_projection_leaves_out(datum, degree):
    loads = {"f": {"f": ("y^6", 0)}, "F": {"F": [[0, "y^6"], ["y^6", 0]]}, "strains": {"temperature": "y^6"}}[datum]
    rubber = {"young": 1, "poisson": 0.5, "expansion": 1 / 1.5}
    problem = hc.Elasticity(square(), loads=[hc.Load(**loads)], boundary=HELD, **rubber)
    pair, rule = pair_of(problem, degree), cell_rule(2, 10, split=True)
    primal = pair.pair.primal
    primal.values += primal.spaces.nodes.free_part(np.random.default_rng(0).normal(size=primal.values.shape))
    (v, gradient, stress), y = pair.evaluate(rule.points), cells_of(problem, degree).at(rule.points)[..., 1]
    shear = (gradient[..., 0, 1] + gradient[..., 1, 0]) / 2
    field = {"f": v[..., 0] / 2, "F": shear, "strains": np.einsum("cpii->cp", stress) / 2}[datum]
    kept = rule.values(getattr(primal.data, datum).modes)
    missed = y**6 - (2 * kept[..., 0] if datum == "f" else kept[..., 1 if datum == "F" else 0])
    # The products of a pair with itself count each load twice.
    work = 2 * abs(((missed * field) @ rule.weights).sum())
    assert 1e-7 < work <= measure(pair).pair.products.remainder


def measured_with(problem, kind, *data):
    """As if these data were off by one everywhere, in that kind of error."""
    pair = pair_of(problem, 3)
    for datum in data:
        getattr(getattr(pair.pair.primal.data, datum), kind)[:] = 1
    return measure(pair).pair


@pytest.mark.parametrize(
    ("datum", "u", "work"), [("f", "5", 10), ("g", "5", 40), ("F", "3 * x", 6), ("values", "3 * x", 6)]
)
def test_the_estimated_remainder_covers_the_work_of_the_quadratures_error(datum, u, work):
    # The errors of f and g are in their integrals over each of two cells, and each of four facets.
    problem = hc.Poisson(square(), f=1e-20, F=(0, 1e-20), boundary={("xmin", "xmax"): hc.Value(u)})
    measured = measured_with(problem, "sampled_error", datum)
    assert measured.products.estimated_remainder == pytest.approx(work * (2 if datum == "f" else 1))
    assert np.sum(measured.load.estimated + measured.lift.estimated) > 1


@pytest.mark.parametrize(("datum", "work"), [("values", 4), ("ambients", 2)])
def test_the_remainder_covers_the_product_of_two_rough_data_on_a_facet(datum, work):
    problem = hc.Poisson(square(), boundary={**HELD, "xmax": hc.Convection(1)})
    assert measured_with(problem, "remainder", "g", datum).products.remainder == pytest.approx(work)


def test_the_dual_norm_covers_an_error_that_adds_up_along_a_slender_domain():
    problem = hc.Poisson(hc.box((0, 0), (30, 1), (30, 1)), f=1e-20, boundary=HELD)
    problem.projected_data(DEGREES[3])[0].f.sampled_error[:] = 0.5  # a load of one, on cells of that area
    exact = (30**3 / 3) ** 0.5
    assert exact < hc.certify(pair_of(problem, 3)).bound < 3 * exact


def test_the_second_rule_covers_the_first_ones_error(monkeypatch, degree):
    boundary = {**HELD, "xmax": hc.Flux((1, 0))}
    pair = pair_of(hc.Elasticity(annulus_sector((1, 2)), young=1, poisson=0.3, boundary=boundary), degree)
    usual = measure(pair).pair
    monkeypatch.setitem(cell_integrals.EXTRA_DEGREES, 2, (24, 24))
    fine = measure(pair).pair
    assert 1e-12 < abs(usual.products.mismatch - fine.products.mismatch) <= usual.products.estimated_remainder
    # On a single cell the two rules may agree by chance. The bound takes the sum.
    gap, widened, fine_gap = map(np.linalg.norm, (usual.gap.proved, usual.gap.total, fine.gap.proved))
    assert 0 < abs(gap - fine_gap) <= widened - gap


def test_a_jump_of_the_values_on_a_curved_mesh_is_not_taken_for_the_shapes_error(degree):
    problem = hc.Poisson(annulus_sector((2, 2)), boundary={"xmin": hc.Value(300), "ymin": hc.Value(300.2)})
    assert "values jump" in hc.certify(pair_of(problem, degree)).warnings[0]


def test_a_mean_along_the_free_component_of_a_curved_face_is_enclosed(degree):
    domain = mapped_box(lambda p: p + p[..., ::-1] * (1 - p[..., ::-1]) * p * (0, 0.3), (0, 0), (1, 1), (3, 2))
    boundary, mean = {"ymin": hc.Value(0), "ymax": hc.Value(("free", 0))}, hc.Mean("q", on="ymax", direction=(1, 0))
    problem = hc.Elasticity(domain, young=1, poisson=0.3, f=(1, 0), boundary=boundary, quantities=[mean])
    interval = hc.certify(pair_of(problem, degree)).quantities["q"]
    assert interval.half_width < 0.2 * interval.centre


@pytest.mark.parametrize("stiffness", [None, 1e-9])
def test_a_spring_that_acts_along_a_turning_normal_alone_is_not_guaranteed(stiffness):
    boundary = {"xmin": hc.Spring(normal=1e5, stiffness=stiffness), "ymin": hc.Value(0), "xmax": hc.Pressure(1)}
    problem = hc.Elasticity(annulus_sector((2, 3)), young=1, poisson=0.3, boundary=boundary)
    assert not hc.certify(pair_of(problem, 3)).guaranteed


def test_the_shear_that_tau_leaves_to_a_spring_along_the_normal_counts_as_an_unbalanced_load(degree):
    boundary = {"xmin": hc.Spring(normal=1), ("ymin", "ymax"): hc.Roller(), "xmax": hc.Pressure(1)}
    problem = hc.Elasticity(annulus_sector((2, 3)), mu=1, lam=1, boundary=boundary)
    pair, domain, rule = pair_of(problem, degree), problem.domain, cell_rule(1, 12)
    (inner,) = (group.labels for group in domain.boundaries if group.name == "xmin")
    squared_shear = 0
    for side in range(3):
        cells = np.flatnonzero(np.isin(domain.facet_labels[:, side], inner))
        normals = facet_simplices(domain, cells, np.full(len(cells), side), degree).area_normals(rule.points)
        lengths, stress = np.linalg.norm(normals, axis=2), pair.evaluate(facet_rule(2, 12, side).points)[2][cells]
        shear = np.vecdot(normals[..., ::-1] * (1, -1), np.matvec(stress, normals)) / lengths**2
        squared_shear += (shear**2 * lengths @ rule.weights).sum()
    # Cells and modulus are of order one, so the shear's dual norm is about its size. The pressure has no remainder.
    assert 1e-4 < squared_shear**0.5 / 2 < hc.certify(pair).oscillation


# The shape's term. Ripples between the nodes of quadratic cells move one side by this much on average.
SHIFT = 1e-5


def rippled_square(side, degree=6, bulge=0):
    """The side is at x = 1, or it is the interface at x = 1 / 2."""

    def ripple(points):
        x, t = points[..., 0], 2 * points[..., 1] % 1
        reach = np.maximum(0, 1 - 2 * np.abs(x - side))
        return points + np.multiply.outer(reach * t * (1 - t) * (120 * SHIFT * (t - 0.5) ** 2 + bulge), (1, 0))

    return mapped_box(ripple, (0, 0), (1, 1), 2, degree, lambda centroids: 1 + (centroids[:, 0] > 0.5))


TOTAL, HEAT, GROWTH = hc.Integral("q"), hc.Reaction("q", on="xmin"), hc.Flow("q", on="xmax")
FILM = {"boundary": {**HELD, "xmax": hc.Convection(2, ambient="3 * x")}}
PRESSED = {"boundary": {**HELD, ("ymin", "ymax"): hc.Roller(), "xmax": hc.Pressure(1)}, "mu": 1}
CHANNEL = {"boundary": {("xmin", "xmax"): hc.Value(0), "ymin": hc.Pressure(1)}}
LAYERS = {"boundary": {**HELD, "xmax": hc.Value(1)}, "materials": {1: {}, 2: {"conductivity": 3}}}
# Problems that depend on x alone, and the slope of their quantity with the side's place L.
SLOPES = {
    "held": (hc.Poisson, {"f": 1, "boundary": {"xmax": hc.Value(0)}}, TOTAL, 1),  # L^3 / 3
    "free": (hc.Poisson, {"f": 1, "boundary": HELD}, TOTAL, 1),  # L^3 / 3
    "F": (hc.Poisson, {"F": (1, 0), "boundary": HELD}, hc.Mean("q", on="xmax"), 1),  # L
    "flux": (hc.Poisson, {"boundary": {**HELD, "xmax": hc.Flux("x")}}, TOTAL, 1.5),  # L^3 / 2
    "values": (hc.Poisson, {"boundary": {**HELD, "xmax": hc.Value("3 * x + 1")}}, HEAT, 1),  # -3 - 1 / L
    "film": (hc.Poisson, FILM, HEAT, 2 / 3),  # -6 L / (1 + 2 L)
    "film's own heat": (
        hc.Poisson,
        {"boundary": [*FILM["boundary"].items(), ("xmax", hc.Flux("x"))]},
        hc.Reaction("q", on="xmax"),
        7 / 9,
    ),  # 7 L / (1 + 2 L)
    "pressure": (hc.Elasticity, {**PRESSED, "lam": 1}, GROWTH, 1 / 3),  # -L / (2 mu + lambda)
    "rubber": (hc.Elasticity, {**PRESSED, "lam": 998}, GROWTH, 1e-3),
    "wall": (hc.Stokes, CHANNEL, hc.Flow("q", on="ymax"), 1 / 4),  # L^3 / 12
    "interface": (hc.Poisson, LAYERS, HEAT, 1.5),  # -1 / (L + (1 - L) / 3)
}


@pytest.mark.parametrize("name", SLOPES)
def test_the_shapes_term_is_twice_the_change_of_the_quantity(name, monkeypatch):
    # A fit by moments would follow the ripples' mean, and leave nothing to measure.
    monkeypatch.setattr(
        "hypercircle.mesh.curved.moment_interpolation",
        lambda dim, master, degree: lagrange(dim, master).values(lagrange(dim, degree).nodes),
    )
    equation, arguments, quantity, slope = SLOPES[name]
    problem = equation(rippled_square(0.5 if name == "interface" else 1), quantities=[quantity], **arguments)
    assert hc.certify(pair_of(problem, 2)).quantities["q"].half_width == pytest.approx(2 * slope * SHIFT, rel=0.02)


def test_an_ambient_pressure_does_not_swell_the_shapes_term(degree):
    boundary = {("xmin", "xmax"): hc.Value(0), "ymin": hc.Pressure(1e4 + 1), "ymax": hc.Pressure(1e4)}
    problem = hc.Stokes(annulus_sector((2, 4)), boundary=boundary, quantities=[hc.Flow("q", on="ymax")])
    certificate = hc.certify(pair_of(problem, degree))
    assert certificate.estimated["q"] < 0.005 * certificate.quantities["q"].centre


def test_the_shapes_term_covers_what_the_master_maps_miss():
    problem = hc.Poisson(rippled_square(1, degree=2, bulge=1e-9), f=1, boundary=HELD, quantities=[TOTAL])
    certificate = hc.certify(pair_of(problem, 2))
    assert 1 / 3 + SHIFT < certificate.quantities["q"].upper < 1 / 3 + 20 * SHIFT
    assert certificate.energy.lower < -(1 / 3 + SHIFT) / 2
    assert certificate.estimated["q"] == pytest.approx(certificate.quantities["q"].half_width, rel=1e-4)
