"""The Reynolds number of a computed flow, which says whether Stokes' equations may stand for the real one."""

import numpy as np

from hypercircle.fem.rules import cell_rule
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.walls import walls_of
from hypercircle.runtime.parallel import global_sum


def reynolds_number(primal: PrimalField) -> float | None:
    """The mean of density |v| / viscosity, times the hydraulic diameter. Collective.

    That diameter is four times the volume over the walls' area, so a pipe gets its usual number. It is at most the
    domain's extent. The number is None unless each material is a fluid with a density.
    """
    spaces = primal.spaces
    discretisation = spaces.discretisation
    boundary = discretisation.boundary
    if discretisation.symmetric or any(law.density is None for law in discretisation.materials.laws):
        return None
    rule = cell_rule(spaces.dim, spaces.degree)
    nodal = primal.values[spaces.nodes.dofmap.of_cell[: spaces.owned]]
    speeds = np.linalg.norm(rule.table(spaces.element.values) @ nodal, axis=2) @ rule.weights
    materials = discretisation.materials
    inverse_viscosities = (materials.by_cell("density") / materials.moduli)[: spaces.owned]  # kinematic ones
    volumes = spaces.volumes[: spaces.owned]
    # Planes of symmetry are no walls, so a half model gets the number of the whole.
    is_wall = walls_of(primal)
    is_wall[boundary.sprung] = True
    sums = (inverse_viscosities * speeds) @ volumes, volumes.sum(), boundary.areas @ (is_wall & boundary.owned)
    integral, volume, wall_area = global_sum(discretisation.comm, sums)
    diameter = 4 * volume / wall_area if wall_area else discretisation.geometry.extent
    return float(integral / volume * min(diameter, discretisation.geometry.extent))
