"""Three ranks, of which one has no cells, give what one rank gives."""

import pytest
from paper_cases import distance, known, layered
from ranks import on_ranks

import hypercircle as hc
from hypercircle import paper

# Meshes of 16 to 23 cells go to two ranks.
CASES = [
    (known, "poisson", 2, 3),
    (known, "stokes", 3, (3, 1, 1)),
    (known, "elasticity", 2, 3),
    (known, "elasticity", 3, (3, 1, 1)),
    (layered, "enclosed fluids", 2, (4, 2)),
    (layered, "incompressible and foam", 2, (4, 2)),
]


def measure(case):
    """Numbers that must not depend on the ranks, and numbers that must vanish."""
    problem, u, stress, comm = case.problem, case.u, case.stress, case.domain.comm
    v, dual = paper.nodal_average(problem, u), paper.solve_dual(problem)
    jumps_of = None if case.lifting is None else u
    same = [dual.energy, paper.primal_energy(problem, u, discrete=True), paper.gap(problem, v, stress)]
    same += paper.total_error(problem, *paper.helmholtz(problem, stress)[::-1], (u, stress), discrete=True)
    if hasattr(case, "exact"):
        same += [
            *paper.total_error(problem, v, stress, case.exact),
            *paper.extended_terms(problem, v, stress, case.exact),
        ]
        same += sorted(sum(comm.allgather(paper.indicators(problem, v, stress, jumps_of).tolist()), []))
        same.append(paper.oscillation(problem))
    zero = [distance(dual.stress, stress), distance(paper.inverse_marini(problem, *dual[:4]), u)]
    zero.append(distance(paper.solve_dual(problem, hc.Solver("iterative", rtol=1e-13)).stress, stress))
    zero += paper.defects(problem, *paper.perturb(problem, u, stress), discrete=True)[:-1]
    if case.lifting is not None:
        zero.append(distance(paper.lift_jumps(problem, u, rtol=1e-12), case.lifting))
    if case.domain.dim == 2 and case.lifting is not None and hasattr(case, "exact"):
        same += paper.defects(problem, u, stress)
    return same, zero, case.domain.topology.cells.owned


def measure_all():
    return [measure(make(*arguments)) for make, *arguments in CASES]


def test_three_ranks_agree_with_one():
    for alone, *shared in zip(measure_all(), *on_ranks(3, measure_all), strict=True):
        assert sorted(cells > 0 for _, _, cells in shared) == [False, True, True]
        for same, zero, _ in shared:
            assert same == pytest.approx(alone[0], rel=1e-9, abs=1e-12)
            assert max(zero) < 1e-9
