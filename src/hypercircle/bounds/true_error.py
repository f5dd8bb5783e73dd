"""The error against a known solution, integrated from the fields."""

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.frame import Frame, times
from hypercircle.bounds.pair import normalised
from hypercircle.bounds.reconstruction import Reconstruction, require_reconstruction
from hypercircle.discrete.tractions import broken_gradient
from hypercircle.errors import InputError
from hypercircle.mesh.simplex import squares
from hypercircle.parallel import together, total
from hypercircle.problems.sampling import finite_values

RULE_DEGREE = {2: 8, 3: 6}


def true_error(reconstruction: Reconstruction) -> dict[str, float]:
    """The energy errors against the problem's `exact` solution. Collective.

    "total" is the pair's, "u" that of v alone and "discrete" the broken one of the Crouzeix-Raviart field.
    With an exact pressure, "pressure" is the L2 error of tau's.
    """
    require_reconstruction(reconstruction)
    problem = reconstruction.solution.problem
    if problem.exact_u is None:
        raise InputError("The true error needs a known solution. Give the problem exact=Exact(u).")
    body, pair, exact_gradient = problem.body, normalised(reconstruction.pairs[0]), problem.exact_u.gradient()
    points, weights = reference.split_quadrature(body.dim, RULE_DEGREE[body.dim])
    modes, roots = reference.modes(points), np.sqrt(weights)[:, None]
    sums = np.zeros(4)

    def distance(exact: np.ndarray, field: np.ndarray) -> float:
        return float(squares((exact - modes[:, : field.shape[1]] @ field) * roots) @ frame.volumes)

    with together(body.comm):
        for cells, material in body.chunks(len(points) * body.components * body.dim):
            frame, places = Frame(body, cells, material), points @ body.skeleton.corners[cells]
            exact = times(finite_values(exact_gradient, places), material.root_stiffness)
            discrete = broken_gradient(body, pair.iterate.values, cells)[:, None] @ material.root_stiffness
            fields = pair.weighted_strain(frame), pair.weighted_stress(frame), discrete
            sums[:3] += [distance(exact, field) for field in fields]
            if problem.exact_p is not None and body.components > 1:
                mean = -np.eye(body.dim).reshape(-1, 1) / body.dim
                pressure = pair.stresses.stress(pair.moments, pair.iterate.loading, frame, mean)
                sums[3] += distance(finite_values(problem.exact_p, places), pressure)
    of_v, of_tau, of_discrete, of_pressure = total(body.comm, sums).tolist()
    errors = {"total": (of_v + of_tau) ** 0.5, "u": of_v**0.5, "discrete": of_discrete**0.5}
    return errors if problem.exact_p is None or body.components == 1 else {**errors, "pressure": of_pressure**0.5}
