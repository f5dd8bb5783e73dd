"""Stokes flow round a re-entrant corner, adaptive against uniform. In 3D the corner is an edge between slip walls."""

from math import cos, pi, sqrt

import dolfinx
import ufl
from experiment import COMM, HERE, options, rate, steps, write_table
from figures import graph, picture

import hypercircle as hc
from hypercircle import paper

NU = 0.5
ALPHA = 0.5444837367824639  # the least positive root of sin(3 pi alpha / 2) = alpha
MOST_DOFS = {2: 250_000, 3: 250_000}
QUICK_DOFS = {2: 9_000, 3: 14_000}


def psi(theta, order):
    """A derivative of the stream function's angular part, from Verfuerth's solution as the paper quotes it."""

    def wave(k):
        phase = k * theta + order * pi / 2
        return k**order * (cos(1.5 * pi * ALPHA) / k * ufl.sin(phase) - ufl.cos(phase))

    return wave(ALPHA + 1) - wave(ALPHA - 1)


def polar(x):
    # Turned so that the angle's jump lies in the missing quadrant.
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 0.75 * pi


def velocity(x):
    r, theta = polar(x)
    outward, around = psi(theta, 1), -(1 + ALPHA) * psi(theta, 0)
    c, s = ufl.cos(theta), ufl.sin(theta)
    return r**ALPHA * ufl.as_vector([outward * c - around * s, outward * s + around * c, 0][: len(x)])


def pressure(x):
    r, theta = polar(x)
    return NU * r ** (ALPHA - 1) / (ALPHA - 1) * ((ALPHA + 1) ** 2 * psi(theta, 1) + psi(theta, 3))


def exact_energy(mesh):
    """Half the power of the tractions, which unlike nu |grad u|^2 / 2 has no singular integrand."""
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    traction = NU * ufl.grad(velocity(x)) * n - pressure(x) * n
    power = dolfinx.fem.form(ufl.inner(traction, velocity(x)) * ufl.ds(degree=12))
    return COMM.allreduce(dolfinx.fem.assemble_scalar(power)) / 2


def measure(problem, u, v, stress):
    discrete, averaged = paper.total_error(problem, u, stress), paper.total_error(problem, v, stress)
    gap = paper.gap(problem, v, stress)
    return {
        "dofs": problem.dofs,
        "error_u": sqrt(discrete.primal),
        "error_T": sqrt(discrete.dual),
        "gap": sqrt(gap),
        "total_error": sqrt(averaged.total),
        "gap_over_error": sqrt(gap / averaged.total),
        "primal_energy": paper.primal_energy(problem, v),
        "dual_energy": paper.dual_energy(problem, stress),
    }


arguments = options("l-shape", __doc__)
dim, output = arguments.dim, arguments.output
most_dofs = arguments.size or (QUICK_DOFS if arguments.quick else MOST_DOFS)[dim]
boundary = {"corner": hc.Value(0), "outer": hc.Value(velocity)}
if dim == 3:
    boundary["ends"] = hc.Value(("free", "free", 0))
domain = hc.read_mesh(HERE / f"l_shape_{dim}d.geo")
first = hc.Stokes(domain, viscosity=NU, boundary=boundary, exact=hc.Exact(velocity, pressure))
energy, tables = exact_energy(domain.mesh), {"uniform": [], "adaptive": []}
for name, marking in ("uniform", "uniform"), ("adaptive", "maximum"):
    for index, step in enumerate(steps(first, marking, most_dofs)):
        tables[name].append(measure(*step) | {"exact_energy": energy})
        if name == "adaptive" and index in (0, 11):
            picture(output / f"mesh-{index}.png", step.v)
        if name == "adaptive" and index <= 11:
            shown = step.v
    write_table(output / f"{name}.csv", tables[name])
picture(output / "velocity.png", shown, colour="speed")

columns = {"error_u": "error of $u_h$", "error_T": "error of $T_h$", "gap": r"gap $\eta$", "total_error": r"$\rho$"}
rates = [{"refinement": name} | {key: rate(rows, key) for key in columns} for name, rows in tables.items()]
write_table(output / "rates.csv", rates)
for file, keys in ("errors", ("error_u", "error_T")), ("gap", ("gap", "total_error")):
    curves = {f"{name}, {columns[key]}": (rows, key) for name, rows in tables.items() for key in keys}
    lowest = columns["gap" if file == "gap" else "error_T"]
    slopes = [(f"adaptive, {lowest}", 1 / dim, f"$N^{{-1/{dim}}}$")]
    slopes.append((f"uniform, {lowest}", 0.5 / dim, f"$N^{{-1/{2 * dim}}}$"))
    graph(output / f"{file}.png", curves, "error", slopes)
curves = {f"{name}, {key}": (rows, f"{key}_energy") for name, rows in tables.items() for key in ("primal", "dual")}
graph(output / "energies.png", curves, "energy", level=energy)
