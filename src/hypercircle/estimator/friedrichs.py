"""An upper bound on Friedrichs' constant C_F of a heat problem, for a weight c >= 0:

    integral of c theta^2  <=  C_F^2 |||theta|||^2        for each theta that vanishes where values are prescribed.

It takes no eigensolver and no factorisation. With the means theta_F on a cell's facets, let a_T be their mean.

1. The energy of theta is at least that of a network, in which each cell conducts from its node a_T to each theta_F.
2. That network's matrix L is an M-matrix. So for any phi > 0 with L phi > 0, the sum of m_T a_T^2 is at most
   mu a . L a, where mu is the largest m_T phi_T / (L phi)_T (Collatz 1942, Wielandt 1950).
3. What is left, theta - a_T, has at most delta^2 times the energy on each cell, by Poincaré's inequality.

So C_F = mu^(1/2) + delta. docs/method.md has each step. All of it is collective.
"""

import math
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.projected_data import CELLS_AT_ONCE
from hypercircle.estimator.inequalities import LATTICE_DEGREE, SAMPLING_MARGIN, lattice, poincare_constants
from hypercircle.fem.mappings import Mapping
from hypercircle.linalg.cell_graph import Network, NetworkSolver
from hypercircle.mesh.simplices import cell_simplices, facet_simplices, lagrange
from hypercircle.runtime.errors import SolverError
from hypercircle.runtime.parallel import anywhere, global_max, global_sum

# Each brings phi nearer to the slowest mode. The third gains only a per cent or two.
INVERSE_ITERATIONS = 3
# This share of the sources is spread over all nodes by their conductance, so that round-off cannot turn L phi negative.
PADDING = 0.01
# A solve goes on until each node's residual is below this share of its source.
MOST_RESIDUAL = 0.05
MOST_CYCLES = 100
MOST_CORRECTIONS = 6
# A lifting vanishes inside each cell, so its weighted norm is at most this times delta times its energy norm.
# A test computes that eigenvalue for each degree.
LIFTING_FACTOR = 2.0
NO_CONSTANT = "The temperature's error could not be bounded: a linear solve stalled. Check the shape of the cells."


class _Distortions(NamedTuple):
    """Of each owned cell from its chord cell. Both are one if it is straight."""

    least_energy: np.ndarray  # a function has at least this share of the energy that it has on the chord cell
    most_measure: np.ndarray  # and the measure is at most this multiple of the chord cell's


def friedrichs_constant(discretisation: Discretisation, weights: np.ndarray, map_degree: int) -> float:
    """For `weights[cell]`, on cells with maps of this degree. Each connected part needs a value or a film."""
    geometry = discretisation.geometry
    owned = slice(discretisation.topology.cells.owned)
    distortions = _distortions(discretisation, map_degree)
    masses = (weights * geometry.volumes)[owned] * distortions.most_measure
    if not anywhere(discretisation.comm, masses):
        return 0.0
    mu = _collatz_bound(_network(discretisation, distortions.least_energy, map_degree), masses)
    stiffnesses = (discretisation.materials.by_cell("weakest") * geometry.volumes)[owned] * distortions.least_energy
    deltas = local_constant(discretisation.dim) * geometry.diameters[owned] * np.sqrt(masses / stiffnesses)
    return math.sqrt(mu) + global_max(discretisation.comm, deltas)


def local_constant(dim: int) -> float:
    """On a simplex of diameter one, the root mean square of theta - a_T over that of grad theta, at most.

    a_T less the cell's mean is the mean of grad theta . (x - centroid) / dim. The mean of |x - centroid|^2 is at most
    dim / (2 (dim + 1) (dim + 2)).
    """
    about_the_mean, _ = poincare_constants(dim, degree=0)
    return math.sqrt(about_the_mean**2 + 1 / (2 * dim * (dim + 1) * (dim + 2)))


def _distortions(discretisation: Discretisation, map_degree: int) -> _Distortions:
    domain = discretisation.domain
    owned = discretisation.topology.cells.owned
    least_energy, most_measure = np.ones((2, owned))
    curved = np.flatnonzero(domain.is_curved[:owned] & (map_degree > 1))
    roots = discretisation.materials.by_cell("root_stiffness")
    for start in range(0, len(curved), CELLS_AT_ONCE):
        cells = curved[start : start + CELLS_AT_ONCE]
        mapping = Mapping(cell_simplices(domain, cells, map_degree), components=1)
        jacobians = mapping.at(lattice(domain.dim))
        shares = jacobians.measures / domain.geometry.volumes[cells, None]
        # Takes kappa^(1/2) grad theta on the chord cell to the same on the curved one, as rows.
        turn = (np.linalg.inv(roots[cells]) @ mapping.chord)[:, None] @ jacobians.invDF @ roots[cells, None]
        least_energy[cells] = (shares * np.linalg.eigvalsh(turn @ turn.mT)[..., 0]).min(axis=1) / SAMPLING_MARGIN
        most_measure[cells] = SAMPLING_MARGIN * shares.max(axis=1)
    return _Distortions(least_energy, most_measure)


def _network(discretisation: Discretisation, least_energy: np.ndarray, map_degree: int) -> Network:
    """The cells' own conductances in series. A film is one more, and a prescribed value is the ground."""
    topology = discretisation.topology
    boundary = discretisation.boundary
    resistances = np.zeros(topology.signs.shape)
    resistances[: topology.cells.owned] = 1 / (_conductances(discretisation) * least_energy[:, None])
    in_series = topology.facets.sum_over_cells(topology.cells.share(resistances))

    facets = facet_simplices(discretisation.domain, boundary.cells, boundary.sides, map_degree)
    areas = facets.measures(lagrange(facets.dim, LATTICE_DEGREE).nodes).min(axis=1)
    areas /= np.where(discretisation.domain.is_curved[boundary.cells], SAMPLING_MARGIN, 1)
    films = areas * boundary.spring_matrices(np.arange(len(areas)), boundary.normals[:, None])[:, 0, 0, 0]
    with np.errstate(divide="ignore"):  # an insulated facet has an infinite resistance
        in_series[boundary.facets] += np.where(boundary.dirichlet[:, 0], 0, 1 / films)
    count = discretisation.cell_count
    return Network(topology, 1 / in_series, leaks=np.zeros(count), is_active=np.ones(count, dtype=bool))


def _conductances(discretisation: Discretisation) -> np.ndarray:
    """[owned cell, facet]: w_F such that the sum of w_F (theta_F - a_T)^2 is at most the energy on the chord cell.

    theta_F - a_T is the mean of grad theta, times the arm from the centroid to the facet's. With lengths measured by
    kappa^-1, take w_F = |T| / |arm|^2 over the largest eigenvalue of the sum of the unit arms' outer products.
    """
    owned = slice(discretisation.topology.cells.owned)
    geometry = discretisation.geometry
    arms = (geometry.centroids[owned, None] - geometry.corners[owned]) / discretisation.dim
    arms = arms @ discretisation.materials.by_cell("root_compliance")[owned]
    lengths = np.linalg.norm(arms, axis=2)
    units = arms / lengths[..., None]
    return (geometry.volumes[owned] / np.linalg.eigvalsh(units.mT @ units)[:, -1])[:, None] / lengths**2


def _collatz_bound(network: Network, masses: np.ndarray) -> float:
    """mu, for these `masses[owned cell]`."""
    topology = network.topology
    comm = topology.comm
    owned = slice(topology.cells.owned)
    diagonal = network.conductances[topology.facets.of_cell[owned]].sum(axis=1)
    spread = diagonal / global_sum(comm, diagonal.sum())
    phi = np.ones(topology.cells.count)
    with ExitStack() as stack:
        solver = NetworkSolver(network, MOST_CYCLES)
        stack.callback(solver.destroy)
        for _ in range(INVERSE_ITERATIONS):
            sources = masses * phi[owned]
            sources /= global_sum(comm, sources.sum())
            phi = _potentials(solver, sources + PADDING * spread)
    outflows = _outflows(network, phi)
    if anywhere(comm, ~((outflows > 0) & (phi[owned] > 0))):
        raise SolverError(NO_CONSTANT)
    return global_max(comm, masses * phi[owned] / outflows)


def _potentials(solver: NetworkSolver, sources: np.ndarray) -> np.ndarray:
    """[cell]: phi whose L phi is near the `sources` at each node, and not only in the mean."""
    topology = solver.network.topology
    phi = np.zeros(topology.cells.count)
    residuals = sources
    for _ in range(MOST_CORRECTIONS):
        phi += solver.potentials(residuals)
        residuals = sources - _outflows(solver.network, phi)
        if not anywhere(topology.comm, np.abs(residuals) > MOST_RESIDUAL * sources):
            break
    return phi


def _outflows(network: Network, potentials: np.ndarray) -> np.ndarray:
    """[owned cell]: L times the `potentials`."""
    topology = network.topology
    return topology.outflows(network.flows(potentials[:, None]))[: topology.cells.owned, 0]
