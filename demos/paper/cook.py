"""Cook's membrane, adaptive against uniform. In 3D it is a plate of thickness 0.1 with free faces."""

from math import sqrt

from experiment import HERE, options, rate, steps, write_table
from figures import graph, picture

import hypercircle as hc
from hypercircle import paper

TRACTION = 0.01
LOADED_AREA = {2: 0.16, 3: 0.16 * 0.1}
MOST_DOFS = {2: 330_000, 3: 250_000}
QUICK_DOFS = {2: 7_000, 3: 9_000}


def measure(problem, u, v, stress):
    unlifted = paper.gap(problem, v, paper.marini(problem, u)) + paper.stabilisation(problem, u)
    # At the minimum, I_h is minus half the traction's work.
    work = -2 * paper.primal_energy(problem, u, discrete=True)
    return {
        "dofs": problem.dofs,
        "gap": sqrt(paper.gap(problem, v, stress)),
        "gap_with_jumps": sqrt(unlifted),
        "mean_deflection": work / (TRACTION * LOADED_AREA[problem.domain.dim]),
    }


arguments = options("cook", __doc__)
dim, output = arguments.dim, arguments.output
most_dofs = arguments.size or (QUICK_DOFS if arguments.quick else MOST_DOFS)[dim]
boundary = {"clamped": hc.Value(0), "loaded": hc.Flux((0, TRACTION, 0)[:dim])}
first = hc.Elasticity(hc.read_mesh(HERE / f"cook_{dim}d.geo"), mu=1, lam=5, boundary=boundary)
tables = {"uniform": [], "adaptive": []}
for name, marking in ("uniform", "uniform"), ("adaptive", "maximum"):
    for index, step in enumerate(steps(first, marking, most_dofs)):
        tables[name].append(measure(*step))
        if name == "adaptive" and index in (0, 7):
            picture(output / f"mesh-{index}.png", step.v)
        if name == "adaptive" and index <= 12:
            shown = step.v
    write_table(output / f"{name}.csv", tables[name])
picture(output / "deformed.png", shown, magnified=5)

columns = {"gap": "with the lifting", "gap_with_jumps": "with the jumps in its place"}
rates = [{"refinement": name} | {key: rate(rows, key) for key in columns} for name, rows in tables.items()]
write_table(output / "rates.csv", rates)
curves = {f"{name}, {text}": (rows, key) for name, rows in tables.items() for key, text in columns.items()}
slopes = [("adaptive, with the lifting", 1 / dim, f"$N^{{-1/{dim}}}$")]
slopes.append(("uniform, with the lifting", 2 / (3 * dim), "$N^{-1/3}$" if dim == 2 else "$N^{-2/9}$"))
graph(output / "gap.png", curves, r"extended gap $\eta$", slopes)
