"""What certifying and adapting cost, over a bare assemble-and-solve of the same Crouzeix-Raviart system."""

from pathlib import Path

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table, timed
from benchmarks.sizes import EQUATIONS, uniform, warm_up


def seconds(name: str, unknowns: float) -> dict[str, float]:
    warm_up(name)
    # One adaptive step comes first, to give the measured one the guess that it has in a run.
    problem = uniform(name, unknowns)
    solution = hc.solve_discrete(problem)
    problem, guess = hc.refine(problem, hc.mark(hc.certify(hc.reconstruct(solution)).indicators, theta=0.1), solution)
    found: dict[str, float] = {}
    solution, found["solve"] = timed(lambda: hc.solve_discrete(problem, guess))
    found["bare"] = timed(lambda: hc.solve_discrete(problem, solver=hc.Solver("iterative", rtol=1e-8)))[1]
    built, found["build"] = timed(lambda: hc.reconstruct(solution))
    crude, found["certify"] = timed(lambda: hc.certify(built))
    tightened, found["tighten"] = timed(lambda: hc.tighten(built))
    certificate = hc.certify(tightened)
    found["refine"] = timed(lambda: hc.refine(problem, hc.mark(certificate.indicators), solution))[1]
    return {**found, "dofs": problem.dofs, "gain": crude.bound / certificate.bound}


def study(quick: bool, images: Path) -> str:
    rows = []
    for name in EQUATIONS[: 1 if quick else None]:
        found = in_fresh_processes(2, seconds, name, 5e3 if quick else 1e6)
        bound = found["build"] + found["certify"]
        step = found["solve"] + bound + found["refine"]
        ratios = [f"{spent / found['bare']:.2f}" for spent in (bound, step, step + found["tighten"])]
        rows.append([name, f"{found['dofs']:,}", f"{found['bare']:.1f} s", *ratios, f"{found['gain']:.1f}"])
    heading = ["Equation", "Unknowns", "Bare solve", "Pair and bound (target ≤ 1)"]
    heading += ["Step, `sweeps = 0` (≤ 2.5)", "Step, default (≤ 2.5)", "Tightening divides the bound by"]
    return table(heading, rows)
