"""Totals, supports and the data of reactions, against closed forms and DOLFINx's own integrals."""

import warnings
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from manufactured import distorted_box
from mpi4py import MPI
from ranks import on_ranks

import hypercircle as hc
from hypercircle.case.case import parse_case
from hypercircle.case.problem import build_domain, build_problem
from hypercircle.mesh.curved import CurvedCells
from hypercircle.mesh.simplices import lagrange

STEEL, CLAMP, ROLLER = {"young": 1, "poisson": 0.3}, hc.Value((0, 0)), hc.Roller()
BORE, RIM, START = hc.Where("hypot(x, y) < 1.001"), hc.Where("hypot(x, y) > 1.999"), hc.Where("abs(y) < 1e-9")


def bent(points):
    return np.stack([points[..., 0] * np.cos(points[..., 1]), points[..., 0] * np.sin(points[..., 1])], axis=-1)


def sector(cells=(2, 6), angle=np.pi / 2, curved=False):
    """Of the ring 1 < r < 2, in 3D with the height 1."""
    dim = len(cells)
    if dim == 2:
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(1, 0), (2, angle)], cells)
    else:
        mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(1, 0, 0), (2, angle, 1)], cells)
    mesh.geometry.x[:, :2] = bent(mesh.geometry.x)
    domain = hc.Domain(mesh)
    if curved:
        nodes, corners = lagrange(dim, 7).nodes, domain.geometry.corners
        polar = np.stack([np.hypot(corners[..., 0], corners[..., 1]), np.arctan2(corners[..., 1], corners[..., 0])], -1)
        offsets = np.zeros((len(corners), len(nodes), dim))
        offsets[..., :2] = bent(nodes @ polar) - nodes @ corners[..., :2]
        domain.curved = CurvedCells(np.arange(len(corners)), 7, offsets, *np.zeros((2, len(corners))))
    return domain


def solid(boundary, domain=None, **arguments):
    return hc.Elasticity(domain or hc.box((0, 0), (2, 1), 2), boundary=boundary, **{**STEEL, **arguments})


@pytest.mark.slow
def test_a_force_has_its_resultants():
    force, torque, at = np.array([1, -2, 3.0]), np.array([4, 5, -6.0]), np.array([3, 1, -2.0])
    load = hc.Force(force=force, torque=torque, at=at)
    problem = solid({"all": [load, hc.Spring(stiffness=1)]}, sector((1, 2, 1)))
    x = ufl.SpatialCoordinate(problem.domain.mesh)
    traction = problem.source.fluxes[0].datum.expression(x)
    mixture = np.array([1, np.e, np.pi, 7, 0.1, 19])
    work = ufl.dot(ufl.as_vector([*traction, *ufl.cross(x, traction)]), ufl.as_vector(mixture.tolist()))
    totals = np.append(force, torque + np.cross(at, force))
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(work * ufl.ds)) == pytest.approx(totals @ mixture)
    applied, spring = problem.applied_loads
    assert applied.force + applied.moment == pytest.approx(totals) and spring.force is None


def test_totals_and_means_use_the_true_shape():
    ring, area = sector(curved=True), 3 * np.pi / 4
    quantities = [hc.Mean("cells"), hc.Mean("bore", on=BORE), hc.MeanStress("flux", component="x")]
    boundary = {BORE: hc.Power(5), RIM: hc.Convection(2, 20)}
    heat = hc.Poisson(ring, loads=[hc.Load(power=3)], boundary=boundary, quantities=quantities)
    cells, bore, flux = heat.adjoint_sources.values()
    terms = heat.source.f, heat.source.fluxes, heat.source.ambients, cells.f, bore.fluxes, flux.strains
    expected = [3 / area, 10 / np.pi, 20, 1 / area, 2 / np.pi, 1 / area]
    assert [term.datum([1, 0]).sum() for (term,) in terms] == pytest.approx(expected, rel=1e-9)
    assert [load.power for load in heat.applied_loads] == pytest.approx([3, 5, None])

    boundary = {BORE: hc.Force(force=(0, 1), torque=2), RIM: hc.Pressure(3), START: hc.Spring(stiffness=1)}
    loads = [hc.Load(gravity=(0, -10)), hc.Load(spin=3, at=(1, 0))]
    weight, spin, force, pressure, _ = solid(boundary, ring, density=2, loads=loads).applied_loads
    assert weight.force + weight.moment == pytest.approx((0, -20 * area, -20 * 7 / 3))
    assert spin.force == pytest.approx((18 * (7 / 3 - area), 18 * 7 / 3))
    assert force.force + force.moment == pytest.approx((0, 1, 2 + 2 / np.pi), abs=1e-9)
    assert pressure.force + pressure.moment == pytest.approx((-6, -6, 0), abs=1e-9)


def test_spin_about_a_tilted_axis_takes_each_regions_density():
    materials = {"left": {**STEEL, "density": 2}, "right": {**STEEL, "density": 5}}
    load = hc.Load(spin=3, axis=(1, 1, 0), at=(0, 0, 1), region="right")
    domain = distorted_box(3, 2, halves=True)
    (term,) = hc.Elasticity(domain, materials=materials, loads=[load], boundary={"xmin": hc.Value(0)}).source.f
    assert term.datum([2, 0, 0]) == pytest.approx(45 * np.array([1, -1, -1]))


def test_a_clamp_bears_the_torque_of_the_loads():
    boundary = {"xmin": CLAMP, "xmax": hc.Force(force=(0, -3), torque=1, at=(5, 0))}
    problem = solid(
        boundary, density=2, loads=[hc.Load(gravity=(0, -1))], quantities=[hc.Torque("t", on="xmin", at=(-1, 7))]
    )
    assert hc.solve(problem, max_steps=1).quantities["t"] == pytest.approx((25, 25), abs=1e-8)


def test_a_turning_wall_adds_the_torque_of_the_transposed_gradient():
    """The circle's share is 2 pi a^2 nu Omega, however the wall's velocity is continued into the fluid."""
    for velocity in (("-5 * y", "5 * x"), ("-5 * y / (x^2 + y^2)", "5 * x * hypot(x, y)")):
        torque = hc.Torque("t", on=BORE)
        boundary = {BORE: hc.Value(velocity), RIM: CLAMP}
        problem = hc.Stokes(sector(curved=True), viscosity=3, boundary=boundary, quantities=[torque])
        assert problem.adjoint_sources["t"].constants[0] == pytest.approx(2 * np.pi * 15 / 4, rel=1e-8)


def test_springs_share_a_face_and_bear_a_reaction():
    boundary = [
        (("xmax", "ymax"), hc.Spring(stiffness=(1, 2))),
        ("xmax", [hc.Spring(normal=3), hc.Pressure(4)]),
        ("ymin", ROLLER),
    ]
    problem = solid(boundary, quantities=[hc.Reaction("r", on=("xmax", "ymin"), direction=(0, 2))])
    assert [(set(s.labels), s.along_axes, s.along_normal) for s in problem.source.springs] == [
        ({2}, (1, 2), 3),
        ({4}, (1, 2), 0),
    ]
    (value,), (ambient,) = problem.adjoint_sources["r"].values, problem.adjoint_sources["r"].ambients
    assert (value.labels, ambient.labels) == ({3}, {2}) and ambient.datum([0, 0]).tolist() == [0, -2]
    conditions, of_label = problem.loading.conditions_in_words()
    assert [conditions[k]["kind"] for k in of_label[1:]] == ["free", "spring", "roller", "spring"]
    assert conditions[of_label[2]]["data"] == "[1, 2], normal_spring = 3, pressure = 4"


END = hc.Where("abs(y - x * tan(pi / 6)) < 1e-9")
HALF = hc.Where("y < 0.001 and x < 1.001")


def reaction(on, direction=(0, 1)):
    return [hc.Reaction("r", on=on, direction=direction)]


def wedge():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[1, 0], bent(np.array([1, np.pi / 6]))]
    return hc.Domain(mesh)


def halves(left, right):
    materials = {"left": {"conductivity": left}, "right": {"conductivity": right}}
    return hc.Poisson(distorted_box(2, 2, halves=True), materials=materials, boundary={"xmin": hc.Value(0)})


ACCEPTED = [
    lambda: solid({("xmin", "ymin"): ROLLER}, quantities=reaction("ymin") + [hc.Torque("t", on="xmin")]),
    lambda: solid({(START, END): ROLLER}, wedge(), quantities=reaction(START)),
    lambda: solid({"all": ROLLER}, wedge()),
    lambda: solid({(START, hc.Where("x < 1e-9"), hc.Where("z < 1e-9")): ROLLER}, sector((1, 3, 1), curved=True)),
    lambda: solid({hc.Where("z < 1e-9"): ROLLER, START: hc.Value(0)}, sector((1, 3, 1))),
    lambda: solid({"ymin": CLAMP, "xmin": ROLLER}, quantities=reaction("ymin")),
    lambda: solid({"ymin": CLAMP, "xmin": hc.Spring(stiffness=1)}, quantities=reaction("ymin", (1, 1))),
    lambda: halves(1e20, 1),
    lambda: halves(1, 1e12),
]
REFUSED = [
    ("curved face.*normal_spring", lambda: solid({BORE: ROLLER}, sector())),
    ("curved face", lambda: solid({RIM: ROLLER}, sector((1, 4, 1)))),
    ("curved face", lambda: solid({BORE: ROLLER}, sector((1, 1), 0.5, curved=True))),
    ("touches", lambda: solid({"ymin": ROLLER, "xmin": CLAMP}, quantities=reaction("ymin"))),
    ("touches", lambda: solid({"ymin": ROLLER}, quantities=reaction(HALF))),
    ("touches", lambda: solid({"ymin": CLAMP, "xmin": ROLLER}, quantities=reaction("ymin", (1, 0)))),
    ("no reaction arises", lambda: solid({"ymin": ROLLER}, quantities=reaction("ymin", (1, 0)))),
    ("claim the same facets", lambda: solid({"xmin": [ROLLER, hc.Pressure(1)]})),
    ("claim the same facets", lambda: solid({"xmin": [hc.Spring(stiffness=1), CLAMP]})),
    ("A point or an edge", lambda: solid({hc.Where("x < 0.001 and y < 0.001"): CLAMP})),
    ("A point or an edge", lambda: solid({"pin": CLAMP})),
    ("needs a `density`", lambda: solid({"xmin": CLAMP}, loads=[hc.Load(gravity=(0, 1))])),
    ("needs an `expansion`", lambda: solid({"xmin": CLAMP}, loads=[hc.Load(temperature=1)])),
    ("go with `spin`", lambda: solid({"xmin": CLAMP}, loads=[hc.Load(f=(0, 1), at=(0, 0))])),
    ("no convection", lambda: solid({"xmin": hc.Convection(1, 0)})),
    ("must be positive", lambda: solid({"xmin": hc.Spring(stiffness=(1, -1))})),
    ("list of 2 numbers", lambda: solid({"xmin": hc.Force(force=(1, 0, 0))})),
    ("whole velocity", lambda: hc.Stokes(wedge(), boundary={START: ROLLER}, quantities=[hc.Torque("t", on=START)])),
    ("contrast is lost in round-off", lambda: halves(1, 1e14)),
]


@pytest.mark.parametrize("make", ACCEPTED)
def test_sound_problems_are_taken_in_silence(make):
    assert make().warnings == []


@pytest.mark.parametrize(("message", "make"), REFUSED)
def test_refusal(message, make):
    with pytest.raises(hc.InputError, match=message):
        make()


def test_free_components_on_a_tilted_plane_are_warned_of():
    with pytest.warns(hc.HypercircleWarning, match="tilted plane.*roller"):
        problem = solid({START: CLAMP, END: hc.Value((0, "free"))}, wedge())
    assert len(problem.warnings) == 1


@pytest.mark.parametrize("curved", [False, True])
def test_where_takes_a_whole_bore_in_silence(curved):
    """The cells are so flat that the centres of the end faces' chord facets lie in the bore."""
    problem = hc.Poisson(sector((20, 3, 1), curved=curved), boundary={BORE: hc.Convection(1), "all": hc.Flux(0)})
    assert problem.warnings == []


def test_a_cut_through_a_faceted_bore_is_still_warned_of():
    with pytest.warns(hc.HypercircleWarning, match="edge cuts"):
        problem = hc.Poisson(
            sector((1, 6, 2)), boundary={hc.Where("hypot(x, y) < 1.001 and z < 0.9"): hc.Convection(1)}
        )
    assert len(problem.on(problem.domain).warnings) == 1


def fingerprints():
    def of(tip=(), loads=(), at=None, **material):
        boundary = {"xmin": CLAMP, "xmax": tip or hc.Flux(0)}
        material = {"density": 1, "expansion": 1, **material}
        domain = distorted_box(2, 3)
        return solid(
            boundary, domain, loads=loads, quantities=[hc.Torque("t", on="xmin", at=at)], **material
        ).fingerprint

    tips = [(), ROLLER, hc.Spring(stiffness=1), hc.Spring(stiffness=2), hc.Spring(normal=1), hc.Force(torque=1)]
    tips += [hc.Force(force=(0, 1)), hc.Force(force=(0, 2)), hc.Force(force=(0, 1), at=(0, 0))]
    loads = [hc.Load(gravity=(0, 1)), hc.Load(spin=1), hc.Load(temperature=1)]
    layered = {"young": [1, 2, 3], "shear": [1, 1, 1], "poisson": [0, 0, 0]}
    films = [hc.Convection(1, 0), hc.Convection(1, 1), hc.Convection(2, 0)]
    return [
        *map(of, tips),
        *(of(loads=[load], density=k, expansion=k) for load in loads for k in (1, 2)),
        *(of(at=(1, 0)), of(**layered), of(**layered, axes=[[1, 1], [-1, 1]])),
        *(hc.Poisson(sector(), boundary={"all": [film, hc.Power(k)]}).fingerprint for film in films for k in (1, 2)),
    ]


def test_each_ingredient_enters_the_fingerprint():
    found = fingerprints()
    assert len(set(found)) == len(found)


def everything():
    warnings.simplefilter("error", hc.HypercircleWarning)
    for make in ACCEPTED:
        make()
    for message, make in REFUSED:
        test_refusal(message, make)
    test_totals_and_means_use_the_true_shape()
    test_a_turning_wall_adds_the_torque_of_the_transposed_gradient()
    test_where_takes_a_whole_bore_in_silence(False)
    return fingerprints()


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_agree():
    """The wedge has two cells, so one rank has none."""
    assert on_ranks(3, everything) == [fingerprints()] * 3


def test_a_case_states_what_python_does():
    text = """
    equation = "elasticity"
    mesh = { box = [[0, 0], [2, 1]], cells = 2 }
    material = [{ young = [1, 2, 3], poisson = [0, 0, 0], shear = [1, 1, 1], density = 2, expansion = 3 }]
    load = [{ gravity = [0, -1], spin = 2, at = [1, 0], temperature = "x" }]
    boundary = [
        { on = "xmin", roller = true },
        { on = "xmax", spring = 1, normal_spring = 2 },
        { on = "xmax", force = [0, 1], torque = 2, at = [3, 0] },
    ]
    quantity = [{ name = "t", type = "torque", on = "xmax", at = [1, 1] }]
    """
    case = parse_case(text, Path("case.toml"))
    problem = solid(
        {"xmin": ROLLER, "xmax": [hc.Spring(stiffness=1, normal=2), hc.Force(force=(0, 1), torque=2, at=(3, 0))]},
        **{"young": [1, 2, 3], "poisson": [0, 0, 0], "shear": [1, 1, 1], "density": 2, "expansion": 3},
        loads=[hc.Load(gravity=(0, -1), spin=2, at=(1, 0), temperature="x")],
        quantities=[hc.Torque("t", on="xmax", at=[1.0, 1.0])],
    )
    assert build_problem(case, build_domain(case)).fingerprint == problem.fingerprint


@pytest.mark.parametrize(
    ("upper", "cells", "released"),
    [([4, 1], 32, None), ([10, 1], 16, None), ([100, 1], 200, 16), ([1e7, 1], 512, 16), ([100, 100, 1], 1536, 384)],
)
def test_a_box_gets_near_square_cells(upper, cells, released):
    domain = build_domain(
        parse_case(f'equation = "poisson"\nmesh.box = {[[0] * len(upper), upper]}', Path("case.toml"))
    )
    assert len(domain.cell_labels) == cells
    earlier = domain.as_in_format
    assert (earlier and len(earlier(1).cell_labels)) == released
