"""The walls of a flow."""

import numpy as np

from hypercircle.pair.fields import PrimalField
from hypercircle.runtime.parallel import global_max

# Of the greatest speed. Through a moving wall that is curved, the chords see a little flow.
LEAK = 1e-3


def walls_of(primal: PrimalField) -> np.ndarray:
    """[exterior facet]: whether it lets nothing through, and is no plane of symmetry. Collective."""
    discretisation = primal.spaces.discretisation
    boundary = discretisation.boundary
    fastest = global_max(discretisation.comm, np.abs(primal.values))
    is_tight = np.abs(np.vecdot(primal.data.values.modes[:, 0], boundary.normals)) <= LEAK * fastest
    return is_tight & ~boundary.has_free_part
