"""Each support, load and law against a closed form: on the sector 1 < r < 2 of a tube, or on a box."""

from math import cos, log, pi, sin

import numpy as np
import pytest
import ufl
from curved_domains import annulus_sector, cylindrical, mapped_box, tube_sector
from manufactured import MU, distorted_box, integral, solution, stress_of
from ranks import on_ranks

import hypercircle as hc

pytestmark = pytest.mark.slow

ANGLE = pi / 6
LOOSE = hc.Solver("iterative", rtol=0.1)
ROLLING = {("ymin", "ymax"): hc.Roller()}


def sector(dim, angle=ANGLE):
    return annulus_sector((3, 2), angle=angle) if dim == 2 else tube_sector((2, 2, 1), angle=angle)


def rollers(dim):
    """In 3D they give plane strain."""
    return ROLLING | ({("zmin", "zmax"): hc.Roller()} if dim == 3 else {})


def vector(dim, *entries):
    return (*entries, 0, 0)[:dim]


def about_z(dim):
    return {"direction": (0, 0, 1)} if dim == 3 else {}


def problem_and_values(equation, domain, expected, **arguments):
    """`expected` pairs each quantity with its value."""
    values = {quantity.name: value for quantity, value in expected}
    return equation(domain, quantities=[quantity for quantity, _ in expected], **arguments), values


def tube_on_rollers(dim):
    """Lamé's hoop stress is (1 + 4 / r^2) / 3."""
    expected = [
        (hc.Flow("growth", on="xmin"), -ANGLE * 1.3 * 4.4 / 3),
        (hc.Reaction("hoop force", on="ymax", direction=vector(dim, -sin(ANGLE), cos(ANGLE))), 1),
        (hc.Torque("hoop moment", on="ymax", **about_z(dim)), (1.5 + 4 * log(2)) / 3),
    ]
    boundary = rollers(dim) | {"xmin": hc.Pressure(1)}
    return problem_and_values(hc.Elasticity, sector(dim), expected, young=1, poisson=0.3, boundary=boundary)


def source_between_slip_walls(dim):
    """The speed is 1 / r, and the pressure zero."""
    expected = [
        (hc.Flow("rate", on="xmax"), ANGLE),
        (hc.Reaction("suction", on="ymin", direction=vector(dim, 0, 1)), -0.5),
    ]
    boundary = rollers(dim) | {"xmin": hc.Pressure(1), "xmax": hc.Pressure(0.25)}
    return problem_and_values(hc.Stokes, sector(dim), expected, boundary=boundary)


def tube_on_springs(dim):
    """With mu = lambda = 1, u = a r + b / r has the radial stress 4 a - 2 b / r^2."""
    a, b = np.linalg.solve([[4, -2], [4 + 3 * 2, -0.5 + 3 / 2]], [-1, 0])
    pull = -3 * (2 * a + b / 2) * 2 * sin(ANGLE)
    expected = [
        (hc.Flow("growth", on="xmin"), -ANGLE * (a + b)),
        (hc.Reaction("pull", on="xmax", direction=vector(dim, 1)), pull),
        (hc.Torque("moment", on="xmax", at=vector(dim, 0, 1), **about_z(dim)), pull),
    ]
    boundary = rollers(dim) | {"xmin": hc.Pressure(1), "xmax": hc.Spring(stiffness=1, normal=2)}
    return problem_and_values(hc.Elasticity, sector(dim), expected, mu=1, lam=1, boundary=boundary)


def rubber_on_springs(dim):
    """Springs alone hold it, and loads make up for their forces."""
    u, p = solution("incompressible", "smooth")
    stress, along_axes = stress_of("incompressible", u, p), [2.0, 0.0, 40.0][:dim]
    springs = {
        "xmin": (hc.Spring(stiffness=along_axes), np.diag(along_axes)),
        "ymin": (hc.Spring(normal=5), np.diag(vector(dim, 0, 5.0))),
    }
    boundary = [(side, spring) for side, (spring, _) in springs.items()]
    for axis, name in enumerate("xyz"[:dim]):
        for sign, side in ((-1, f"{name}min"), (1, f"{name}max")):
            matrix = ufl.as_matrix(springs[side][1].tolist()) if side in springs else 0
            boundary.append((side, hc.Flux(lambda x, k=axis, s=sign, K=matrix: s * stress(x)[:, k] + K * u(x))))
    bottom = [0] * dim, [1, 0, 1][:dim]
    expected = [
        (hc.Integral("shift", direction=vector(dim, 1)), integral(lambda x: u(x)[0], [0] * dim, [1] * dim)),
        (hc.Reaction("bed", on="ymin", direction=vector(dim, 0, 1)), integral(lambda x: -stress(x)[1, 1], *bottom)),
        (
            hc.Torque("moment", on="ymin", **about_z(dim)),
            integral(lambda x: -x[0] * stress(x)[1, 1], *bottom),
        ),
    ]
    arguments = {"mu": MU, "lam": np.inf, "f": lambda x: -ufl.div(stress(x)), "boundary": boundary}
    return problem_and_values(hc.Elasticity, distorted_box(dim, 8 - 2 * dim), expected, **arguments)


def cooled_pipe(dim):
    expected = [(hc.Mean("bore", on="xmin"), 20 + log(2) + 1 / 6), (hc.Reaction("loss", on="xmax"), -ANGLE)]
    boundary = {"xmin": hc.Power(ANGLE), "xmax": hc.Convection(3, ambient=20)}
    return problem_and_values(hc.Poisson, sector(dim), expected, boundary=boundary)


def pipe_in_uneven_air(dim):
    """u = (r^2 + 1 / r^2) cos(2 theta)"""
    boundary = {"xmax": hc.Convection(3, ambient="5.5 * (x^2 - y^2) / (x^2 + y^2)")}
    expected = [(hc.Mean("side", on="ymin"), 7 / 3 + 1 / 2)]
    return problem_and_values(hc.Poisson, sector(dim, pi / 2), expected, boundary=boundary)


def heated_pipe(dim):
    arguments = {"loads": [hc.Load(power=1.5 * ANGLE)], "boundary": {"xmax": hc.Value(0)}}
    return problem_and_values(hc.Poisson, sector(dim), [(hc.Mean("bore", on="xmin"), 0.75 - log(2) / 2)], **arguments)


def clamp_under_force_and_weight(dim):
    weight, arm = 2 * 1.5 * ANGLE, 14 / 9 * sin(ANGLE) / ANGLE
    expected = [
        (hc.Reaction("force", on="ymin", direction=vector(dim, 0, 1)), weight - 2),
        (hc.Torque("moment", on="ymin", **about_z(dim)), weight * arm - (3 * 2 - 1 * 1) - 0.7),
    ]
    force = hc.Force(force=vector(dim, 1, 2), at=vector(dim, 3, 1), torque=0.7 if dim == 2 else (0.2, 0, 0.7))
    arguments = {"loads": [hc.Load(gravity=vector(dim, 0, -0.5))], "boundary": {"ymin": hc.Value(0), "xmax": force}}
    return problem_and_values(hc.Elasticity, sector(dim), expected, young=1, poisson=0.3, density=4, **arguments)


def beam_in_pure_bending(dim):
    """Nothing holds it, and its strain is -12 M (y - 1 / 2) / E."""
    ends = {side: hc.Force(torque=M if dim == 2 else (0, 0, M)) for side, M in (("xmin", -2), ("xmax", 2))}
    weight = [["y - 0.5" if i == j == 0 else 0 for j in range(dim)] for i in range(dim)]
    arguments = {"young": 5, "poisson": 0.3, "boundary": ends} | ({"plane": "stress"} if dim == 2 else {})
    return problem_and_values(
        hc.Elasticity, distorted_box(dim, 2), [(hc.Functional("bend", F=weight), -0.4)], **arguments
    )


def spinning_tube(dim):
    """Timoshenko and Goodier's disc, with the constants of plane strain."""
    young, poisson = 1 / (1 - 0.3**2), 0.3 / 0.7
    expected = [(hc.Flow("growth", on="xmin"), -ANGLE * 0.5 * 3**2 * (13 + 3 * poisson) / (4 * young))]
    arguments = {"young": 1, "poisson": 0.3, "density": 0.5, "loads": [hc.Load(spin=3)], "boundary": rollers(dim)}
    return problem_and_values(hc.Elasticity, sector(dim), expected, **arguments)


def hot_tube(dim, poisson=0.3):
    """The bore grows as under the mean temperature, which is 5 / 2."""
    expected = [(hc.Flow("growth", on="xmin"), -ANGLE * (1 + poisson) * 0.1 * 2.5)]
    arguments = {"expansion": 0.1, "loads": [hc.Load(temperature="x^2 + y^2")], "boundary": rollers(dim)}
    return problem_and_values(hc.Elasticity, sector(dim), expected, young=7, poisson=poisson, **arguments)


def hot_rubber_tube(dim):
    return hot_tube(dim, 0.5)


def bimetal_strip(dim):
    """Timoshenko's (1925) curvature. By reciprocity, its mean is exact up to the free ends if Poisson's ratio is 0."""
    neutral, stiffness, curvature = 0.625, 13 / 96, 24 * 0.2 / (14 + 3 + 1 / 3)
    bending = f"(x - {neutral}) * (1 if x < 0.5 else 3) / {4 * stiffness}"
    weight = [[bending if i == j == 1 else 0 for j in range(dim)] for i in range(dim)]
    materials = {
        side: {"young": E, "poisson": 0, "expansion": a} for side, E, a in (("left", 1, 0.1), ("right", 3, 0.3))
    }
    domain = distorted_box(dim, (2, 6, 1)[:dim], (1, 4, 1)[:dim], halves=True)
    expected = [(hc.Functional("curvature", F=weight), curvature)]
    return problem_and_values(hc.Elasticity, domain, expected, materials=materials, loads=[hc.Load(temperature=1)])


def wood_pulled_across_its_grain(dim):
    c, s = cos(0.4), sin(0.4)
    compliance = c**4 / 10 + s**4 / 2 + (c * s) ** 2 * (1 / 0.7 - 2 * 0.3 / 10)
    pull = np.diag(vector(dim, 1.0)).tolist()
    wood = {"young": (10, 2, 1), "poisson": (0.3, 0.25, 0.4), "shear": (0.7, 0.6, 0.2)}
    arguments = {"axes": [vector(dim, c, s), vector(dim, -s, c)], "F": pull} | ({"plane": "stress"} if dim == 2 else {})
    expected = [(hc.Functional("stretch", F=pull), 1.5 * ANGLE * compliance)]
    return problem_and_values(hc.Elasticity, sector(dim), expected, **wood, **arguments)


def crystal(dim):
    root = np.random.default_rng(0).uniform(-1, 1, (6, 6))
    if dim == 2:
        root[3:5] = 0  # a plane model has no shear along z
    law, voigt = root @ root.T + np.eye(6), [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
    tensor = ufl.as_tensor(law[voigt][:, :, voigt][:dim, :dim, :dim, :dim].tolist())
    u, (i, j, k, m) = solution("elasticity", "smooth")[0], ufl.indices(4)
    stress = lambda x: ufl.as_tensor(tensor[i, j, k, m] * u(x)[k].dx(m), (i, j))  # noqa: E731
    boundary = {"xmax": hc.Flux(lambda x: stress(x)[:, 0]), "all": hc.Value(u)}
    expected = [(hc.MeanStress("shear", component="xy"), integral(lambda x: stress(x)[0, 1], [0] * dim, [1] * dim))]
    arguments = {"stiffness": law, "f": lambda x: -ufl.div(stress(x)), "boundary": boundary}
    return problem_and_values(hc.Elasticity, distorted_box(dim, 8 - 2 * dim), expected, **arguments)


CASES = [
    tube_on_rollers,
    source_between_slip_walls,
    tube_on_springs,
    rubber_on_springs,
    cooled_pipe,
    pipe_in_uneven_air,
    heated_pipe,
    clamp_under_force_and_weight,
    beam_in_pure_bending,
    spinning_tube,
    hot_tube,
    hot_rubber_tube,
    bimetal_strip,
    wood_pulled_across_its_grain,
    crystal,
]


def widest_share(problem, values, degree, solver):
    """Of the half-widths over the values, which the intervals must hold."""
    result = hc.solve(problem, degree=degree, solver=solver, max_steps=1)
    assert result.guaranteed, result.certificate.warnings
    for name, interval in result.quantities.items():
        assert interval.lower <= values[name] <= interval.upper, name
    return max(interval.half_width / abs(values[name]) for name, interval in result.quantities.items())


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("case", CASES)
def test_the_interval_holds_the_closed_form(case, dim):
    problem, values = case(dim)
    assert widest_share(problem, values, 3, None) < 0.05
    for degree, solver in ((2, None), (2, LOOSE), (3, LOOSE)):
        widest_share(problem, values, degree, solver)


def shares_on_two_cells():
    cells = {"cells": (1, 1), "angle": ANGLE}
    cases = (case(2) for case in (tube_on_springs, cooled_pipe, hot_rubber_tube, wood_pulled_across_its_grain))
    return [widest_share(problem.on(annulus_sector(**cells)), values, 3, None) for problem, values in cases]


def test_the_interval_holds_the_closed_form_on_three_ranks_of_which_one_has_no_cells():
    first, *others = on_ranks(3, shares_on_two_cells)
    assert max(first) < 0.1 and others == [first, first]


@pytest.mark.parametrize("poisson", [0.3, 0.5])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_free_heated_body_has_no_stress(degree, dim, poisson):
    arguments = {"expansion": 1e-5, "loads": [hc.Load(temperature=100)]} | ({"plane": "stress"} if dim == 2 else {})
    stress = hc.MeanStress("q", component="xx")
    problem = hc.Elasticity(sector(dim), young=2e5, poisson=poisson, quantities=[stress], **arguments)
    result = hc.solve(problem, degree=degree, max_steps=1, solver=hc.Solver("direct", rtol=1e-12))
    # Held fast, it would have a stress of over 200.
    assert result.guaranteed and result.quantities["q"].lower <= 0 <= result.quantities["q"].upper < 1e-3
    assert np.abs(result.stress.x.array).max() < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tilted_copy_has_the_same_intervals(degree, dim):
    def intervals(turn):
        box = (1, 0, 0)[:dim], (2, ANGLE, 1)[:dim], (2, 2, 1)[:dim]
        domain = mapped_box(lambda points: cylindrical(points) @ turn.T, *box)
        x, y = turn.T[:2].tolist()
        boundary = {"ymin": hc.Roller(), "ymax": hc.Spring(normal=3), "xmin": hc.Force(force=y)}
        boundary |= {"zmin": hc.Roller()} if dim == 3 else {}
        quantities = [hc.Mean("shift", on="xmax", direction=x), hc.Reaction("support", on="ymin", direction=y)]
        wood = {"young": (10, 2, 1), "poisson": (0.3, 0.25, 0.4), "shear": (0.7, 0.6, 0.2), "axes": [x, y]}
        loads = [hc.Load(gravity=x)]
        problem = hc.Elasticity(domain, density=1, loads=loads, boundary=boundary, quantities=quantities, **wood)
        return hc.solve(problem, degree=degree, max_steps=1, solver=hc.Solver("direct")).quantities

    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    upright, tilted = intervals(np.eye(dim)), intervals(turn * np.r_[np.linalg.det(turn), [1] * (dim - 1)])
    for name, interval in upright.items():
        assert tilted[name] == pytest.approx(interval, abs=0.05 * interval.half_width + 1e-9)
