"""Projections on straight and curved simplices, against closed forms and a brute-force rule."""

import math
from dataclasses import replace

import numpy as np
import pytest
from round_simplices import arcs, cones, mapped, patch

from hypercircle.expressions.datum import Datum
from hypercircle.expressions.terms import Tape
from hypercircle.mesh.simplex import legendre, polynomial_count, quadrature
from hypercircle.mesh.simplices import Simplices
from hypercircle.quadrature.geometry import bounding_boxes
from hypercircle.quadrature.modal_projection import project_modes
from hypercircle.quadrature.subdivision import smooth_pieces

SHAPES = {
    "arcs": arcs(degree=3),
    "patch": patch(degree=3),
    "triangles": cones(arcs(degree=3), 0.4),
    "tetrahedron": cones(patch(degree=3), 0.7),
}
SHAPES |= {f"chords of {name}": replace(shape, offsets=None) for name, shape in SHAPES.items()}
CASES = [
    (name, density)
    for name, shape in SHAPES.items()
    for density in ("one", "measure", "normal")
    if density != "normal" or shape.outward is not None
]


def scalar(formula, simplices):
    return Datum(formula, (), simplices.corners.shape[2], "f")


def brute_force(datum, simplices, degree, density, rule_degree):
    points, weights = quadrature(simplices.dim, rule_degree)
    values, basis = datum(simplices.at(points))[..., None], legendre(points, degree)
    if density != "one":
        values = values * (
            simplices.area_normals(points) if density == "normal" else simplices.measures(points)[..., None]
        )
    modes = (basis.T * weights) @ values
    return modes, np.sqrt(np.square(values - basis @ modes).sum(axis=2) @ weights)


def padded(modes, like):
    return np.pad(modes, [(0, 0), (0, like.shape[1] - modes.shape[1]), (0, 0)])


@pytest.mark.parametrize(("name", "density"), CASES)
@pytest.mark.parametrize("formula", ["2.5", "x * y^2 - x", "exp(x) * sin(2 * y)"])
def test_smooth_data_agree_with_a_much_finer_rule(name, density, formula):
    simplices = SHAPES[name]
    datum = scalar(formula, simplices)
    for degree in (0, 2, 5):
        found = project_modes(datum, simplices, degree, density)
        modes, rough = brute_force(datum, simplices, degree, density, 32)
        allowed = found.sampled_error + 1e-13
        assert (np.linalg.norm(padded(found.modes, modes) - modes, axis=(1, 2)) <= allowed).all()
        assert (np.abs(found.remainder - rough) <= allowed).all()
        assert found.sampled_error.max() < 1e-4
        assert not found.enclosed_error.any()
        if datum.degree is not None and not (name in ("arcs", "patch") and density == "measure"):
            assert not found.sampled_error.any()


@pytest.mark.parametrize(("name", "density"), CASES)
@pytest.mark.parametrize("formula", ["1 + x if y > 0.53 else -1", "abs(y - 0.53)"])
def test_sharp_data_agree_with_a_much_finer_rule(name, density, formula):
    simplices = SHAPES[name]
    datum, brute_error = scalar(formula, simplices), (2e-2 if "if" in formula else 1e-4)
    found = project_modes(datum, simplices, 2, density)
    modes, rough = brute_force(datum, simplices, 2, density, {1: 400, 2: 160, 3: 50}[simplices.dim])
    scale = np.abs(brute_force(scalar(1, simplices), simplices, 0, density, 4)[0]).max()
    assert np.abs(found.modes - modes).max() < brute_error * scale + found.enclosed_error.max() / 4
    assert (found.remainder > rough - brute_error * scale).all()
    assert (found.remainder < rough + brute_error * scale + 2 * np.sqrt(found.enclosed_error * scale)).all()


def test_polynomials_on_straight_simplices_have_only_the_modes_that_they_need():
    cells = SHAPES["chords of tetrahedron"]
    for degree, formula in enumerate(["3", "x + z", "x * y"]):
        found = project_modes(scalar(formula, cells), cells, 4, "measure")
        assert found.modes.shape == (1, polynomial_count(3, degree), 1)
        assert not found.remainder.any()


def test_a_load_that_ends_inside_arcs_has_its_exact_resultant():
    circle = arcs()
    pushed = project_modes(scalar("y > 0.3", circle), circle, 3, "normal")
    assert pushed.modes[:, 0].sum(axis=0) == pytest.approx([0, 2 * math.sqrt(1 - 0.09)], abs=1e-6)
    length = project_modes(scalar("y > 0.3", circle), circle, 3, "measure").modes[:, 0].sum()
    assert length == pytest.approx(2 * math.acos(0.3), abs=1e-6)


def test_a_narrow_bell_in_the_bulge_of_a_cell_is_allowed_for():
    def bulging(places):
        return places - 0.4 * places[..., :1] * (1 - places.sum(axis=-1, keepdims=True)) * [0, 1]

    cell = mapped([[(0, 0), (1, 0), (0, 1)]], bulging, 2)
    found = project_modes(scalar("exp(-((x - 0.5)^2 + (y + 0.05)^2) / 1e-8) / 1e-8", cell), cell, 2, "measure")
    assert found.modes[0, 0, 0] == pytest.approx(np.pi, rel=0.5)
    assert abs(found.modes[0, 0, 0] - np.pi) <= found.sampled_error[0] + found.enclosed_error[0]


@pytest.mark.parametrize("name", ["arcs", "patch", "triangles", "tetrahedron"])
def test_pieces_follow_the_curved_map_and_stay_in_their_boxes(name):
    simplices = SHAPES[name][:1]
    middle = simplices.corners[0, :, 1].mean()
    pieces = smooth_pieces(scalar(f"y > {middle}", simplices), simplices)
    points = np.random.default_rng(0).dirichlet(np.full(simplices.dim + 1, 0.3), 30)
    places = simplices.at(np.concatenate(points @ pieces.weights)).reshape(len(pieces.origins), 30, -1)
    assert len(places) > 20
    assert pieces.of(simplices).at(points) == pytest.approx(places, abs=1e-13)
    lower, upper = bounding_boxes(pieces.of(simplices))
    assert (np.abs(places - places.clip(lower[:, None], upper[:, None])) < 1e-13).all()


@pytest.mark.parametrize("facets", [arcs(24), patch()], ids=["2D", "3D"])
@pytest.mark.parametrize(("radius", "value"), [(0.7, 3), (1.3, 1)])
@pytest.mark.parametrize("inside", ["hypot({}) < 1", "1 - hypot({}) >= 0"])
def test_a_jump_along_a_curved_interface_costs_next_to_nothing(facets, radius, value, inside):
    cells = cones(facets, radius)
    condition = inside.format("x, y" if cells.dim == 2 else "x, y, z")
    found = project_modes(scalar(f"3 if {condition} else 1", cells), cells, 2, "one")
    assert found.modes[:, 0] == pytest.approx(value)
    assert (found.enclosed_error + found.sampled_error).max() < 2e-4
    assert found.remainder.max() < 0.02


@pytest.mark.parametrize("gap", [1e-6, 1e-3, 0.1])
def test_a_sliver_beyond_a_jump_is_allowed_for(gap):
    cell = Simplices(np.array([[(0.0, 0), (1, 0), (0, 1)]]))
    found = project_modes(scalar(f"x + y > {1 - gap}", cell), cell, 0, "one")
    share = 1 - (1 - gap) ** 2
    assert abs(found.modes[0, 0, 0] - share) <= found.enclosed_error[0] < 3 * share
    assert found.remainder[0] >= math.sqrt(share * (1 - share))


def test_straight_and_curved_simplices_mix_in_a_batch():
    cells = SHAPES["triangles"]
    cells = replace(cells, offsets=cells.offsets * (np.arange(len(cells)) % 3 == 0)[:, None, None])
    datum = Datum([1, "x"], (2,), 2, "f")
    found = project_modes(datum, cells, 3, "measure")
    for entry, formula in enumerate([1, "x"]):
        modes = brute_force(scalar(formula, cells), cells, 3, "measure", 20)[0]
        assert found.modes[..., entry] == pytest.approx(modes[..., 0], abs=1e-14)


@pytest.mark.parametrize(("name", "density"), CASES)
def test_a_rank_may_have_no_simplices(name, density):
    none = SHAPES[name][:0]
    found = project_modes(scalar("abs(x)", none), none, 3, density)
    assert found.modes.shape[::2] == (0, none.corners.shape[2] if density == "normal" else 1)
    assert found.remainder.shape == (0,)


def test_pieces_that_are_kept_serve_only_the_same_datum_on_the_same_shape():
    curved = arcs()
    for shape in (curved, replace(curved, offsets=None), curved):
        for height in (0.3, 0.7):
            pushed = project_modes(scalar(f"y > {height}", shape), shape, 0, "normal").modes[:, 0, 1].sum()
            crossings = shape.at(np.linspace((1, 0), (0, 1), 100_001)).reshape(-1, 2)
            assert pushed == pytest.approx(np.ptp(crossings[crossings[:, 1] > height, 0]), abs=2e-5)


@pytest.mark.parametrize(("function", "mean"), [("max", 2 / 3 * 200), ("min", 2 / 3)])
def test_the_work_on_a_long_chain_of_maxima_grows_with_its_length_alone(function, mean, monkeypatch):
    steps, run = [], Tape.run
    monkeypatch.setattr(Tape, "run", lambda tape, rule: steps.append(len(tape.steps)) or run(tape, rule))

    def work_and_mean(count):
        steps.clear()
        datum = Datum(f"{function}({', '.join(f'{k}*x' for k in range(1, count + 1))})", (), 2, "f")
        projected = project_modes(datum, Simplices(np.array([[[0.0, 0], [1, 0], [1, 1]]])), 1, "one")
        return sum(steps), projected.modes[0, 0, 0]

    (short, _), (long, found) = work_and_mean(50), work_and_mean(200)
    assert long < 6 * short and found == pytest.approx(mean, rel=0.01)
