"""Pairs by a chosen method, where the public stages would take the cheaper one."""

import hypercircle as hc
from hypercircle.degrees import DEGREES
from hypercircle.methods.choice import galerkin_operator
from hypercircle.methods.solution import solve_problem


def galerkin_solution(problem, degree, solver=None):
    with galerkin_operator(problem, DEGREES[degree], solver) as operator:
        return solve_problem(operator, problem)


def galerkin_pairs(problem, degree, solver=None):
    return hc.reconstruct(galerkin_solution(problem, degree, solver))
