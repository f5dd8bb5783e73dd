"""The objects of Gazca-Orozco and Kaltenbach's paper on error identities by convex duality, written in UFL.

>>> u, p = solve_primal(problem)
>>> gap(problem, nodal_average(problem, u), marini(problem, u, p))

A field is a DOLFINx function or a UFL expression on the problem's mesh, with its prescribed values included.
Errors and gaps are squares and carry the paper's factor 1/2. Every call is collective, and returns the same numbers on
all ranks. docs/paper.md maps the theorems to these functions.
"""

from hypercircle.paper.admissibility import defects, perturb
from hypercircle.paper.dual import solve_dual
from hypercircle.paper.energies import dual_energy, gap, primal_energy, stabilisation
from hypercircle.paper.estimator import indicators, nodal_average, oscillation
from hypercircle.paper.identities import extended_terms, total_error
from hypercircle.paper.interpolation import cell_means, interpolate_cr, interpolate_rt
from hypercircle.paper.potentials import helmholtz, lift_jumps
from hypercircle.paper.primal import inverse_marini, marini, solve_primal

__all__ = [
    "cell_means",
    "defects",
    "dual_energy",
    "extended_terms",
    "gap",
    "helmholtz",
    "indicators",
    "interpolate_cr",
    "interpolate_rt",
    "inverse_marini",
    "lift_jumps",
    "marini",
    "nodal_average",
    "oscillation",
    "perturb",
    "primal_energy",
    "solve_dual",
    "solve_primal",
    "stabilisation",
    "total_error",
]
