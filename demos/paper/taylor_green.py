"""Stokes flow in a Taylor-Green vortex: errors, rates, and the discrete gap identity for random admissible pairs."""

from itertools import count, takewhile
from math import factorial, log, nan, sqrt

import ufl
from experiment import options, solve, write_table
from figures import graph, picture
from ufl import cos, pi, sin

import hypercircle as hc
from hypercircle import paper

NU = 0.5
LEVELS = {2: (10, 20, 40, 80, 160, 320), 3: (3, 6, 12, 24)}
QUICK_LEVELS = {2: (10, 20, 40), 3: (2, 4)}


def velocity(x):
    swirl = [sin(pi * x[0]) * cos(pi * x[1]), -cos(pi * x[0]) * sin(pi * x[1])]
    return ufl.as_vector(swirl) if len(x) == 2 else ufl.as_vector([*swirl, 0]) * cos(pi * x[2])


def pressure(x):
    return (cos(2 * pi * x[0]) + sin(2 * pi * x[1])) / 4


def stress(x):
    return NU * ufl.grad(velocity(x)) - pressure(x) * ufl.Identity(len(x))


def vortex(dim, n):
    boundary = {("xmin", "xmax"): hc.Value(velocity)}
    for k, axis in enumerate("yz"[: dim - 1], start=1):
        boundary[f"{axis}min"] = hc.Flux(lambda x, k=k: -stress(x)[:, k])
        boundary[f"{axis}max"] = hc.Flux(lambda x, k=k: stress(x)[:, k])
    domain, exact = hc.box([0] * dim, [1] * dim, n), hc.Exact(velocity, pressure)
    return hc.Stokes(domain, viscosity=NU, f=lambda x: -ufl.div(stress(x)), boundary=boundary, exact=exact)


def levels(arguments):
    """The cubes along an edge, which double from mesh to mesh."""
    dim = arguments.dim
    if arguments.size is None:
        return (QUICK_LEVELS if arguments.quick else LEVELS)[dim]
    return takewhile(lambda n: dofs(dim, n) <= arguments.size, (LEVELS[dim][0] * 2**k for k in count()))


def dofs(dim, n):
    """A vector on each facet, and a pressure on each cell."""
    cells = factorial(dim) * n**dim
    outer_facets = 2 * factorial(dim) * n ** (dim - 1)
    return dim * ((dim + 1) * cells + outer_facets) // 2 + cells


arguments, rows = options("taylor-green", __doc__), []
for n in levels(arguments):
    problem = vortex(arguments.dim, n)
    u, T = solve(problem)
    errors = paper.total_error(problem, u, T)
    row = {"n": n, "dofs": problem.dofs}
    for name, square in ("u", errors.primal), ("dev_T", errors.dual), ("T", errors.dual + errors.pressure):
        row[f"error_{name}"] = sqrt(square)
        row[f"order_{name}"] = log(rows[-1][f"error_{name}"] / sqrt(square), 2) if rows else nan
    for seed in (1, 2, 3):
        pair = paper.perturb(problem, u, T, seed=seed)
        rho2 = paper.total_error(problem, *pair, against=(u, T), discrete=True).total
        row[f"identity_{seed}"] = abs(paper.gap(problem, *pair, discrete=True) - rho2) / rho2
    if len(rows) == 1:
        picture(arguments.output / "velocity.png", paper.nodal_average(problem, u), colour="speed")
    rows.append(row)

write_table(arguments.output / "errors.csv", rows)
curves = {"velocity": (rows, "error_u"), "stress": (rows, "error_T"), "stress deviator": (rows, "error_dev_T")}
slope = "stress deviator", 1 / arguments.dim, f"$N^{{-1/{arguments.dim}}}$"
graph(arguments.output / "errors.png", curves, "error", [slope])
