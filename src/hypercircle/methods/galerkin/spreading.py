"""Spreads the cells' imbalance by the flows of least energy, before a spanning tree drains what is left.

A tree carries each cell's excess along one path, so the flow near its root is that of very many cells. The least flow
solves a Laplace problem on the graph of the cells. It need not be exact, since the tree is. All of it is collective.
"""

from functools import cached_property

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.discretisation.equilibration import kept_volumes
from hypercircle.discretisation.null_spaces import cross
from hypercircle.linalg.cell_graph import Network, NetworkSolver
from hypercircle.methods.darcy import volume_network

# Each takes about nine tenths off what is left for the tree.
CYCLES = 3
# This share of its conductance to a neighbour grounds each cell, so that a closed part's matrix is regular.
LEAK = 1e-9


class Spreading:
    """Each network's solver is set up at first need, and freed by `release`."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._solvers: list[NetworkSolver] = []

    def fluxes(self, excess: np.ndarray) -> np.ndarray:
        """[facet]: a change of the fluxes that takes most of each pressure cell's `excess` off its outflow."""
        sources = excess - kept_volumes(self._discretisation, excess)
        return -_least_flows(self._of_volumes, sources[:, None])[:, 0]

    def resultants(self, centres: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """[facet, mode]: forces at the facets' `centres`, and couples, that take off most of `excess[cell, mode]`."""
        discretisation = self._discretisation
        geometry = discretisation.geometry
        components = discretisation.components
        forces = -_least_flows(self._of_forces, self._without_closed_totals(excess[:, :components]))
        if not discretisation.symmetric:
            return forces
        # The rigid modes take moments about the domain's centre c, over its extent: (x - c) x F / extent.
        flows = np.column_stack([forces, cross(centres - geometry.centre, forces) / geometry.extent])
        left = excess + discretisation.topology.outflows(flows)
        # The couples carry what is left about each cell's own centroid.
        moments = (
            left[:, components:] - cross(geometry.centroids - geometry.centre, left[:, :components]) / geometry.extent
        )
        flows[:, components:] -= _least_flows(self._of_couples, self._without_closed_totals(moments))
        return flows

    def release(self) -> None:
        while self._solvers:
            self._solvers.pop().destroy()

    @cached_property
    def _of_volumes(self) -> NetworkSolver:
        """A bubble that lets the flux Q through a facet has an energy like m Q^2 / |T|, with the modulus m."""
        discretisation = self._discretisation
        geometry = discretisation.geometry
        resistances = discretisation.materials.moduli * geometry.flatness / geometry.volumes
        of_facets = np.repeat(resistances[:, None], discretisation.dim + 1, axis=1)
        return self._solver_for(volume_network(discretisation, of_facets, LEAK / resistances))

    @cached_property
    def _of_forces(self) -> NetworkSolver:
        return self._solver_for(self._held_network(self._force_resistances))

    @cached_property
    def _of_couples(self) -> NetworkSolver:
        """A couple M is a pair of forces like M over the facet's width."""
        widths = self._discretisation.geometry.areas ** (1 / (self._discretisation.dim - 1))
        return self._solver_for(self._held_network(self._force_resistances / widths**2))

    @property
    def _force_resistances(self) -> np.ndarray:
        """[cell, facet]: a force F through the facet S has an energy like (F / |S|)^2 |T| / m, times the flatness."""
        geometry = self._discretisation.geometry
        compliances = geometry.flatness * geometry.volumes / self._discretisation.materials.moduli
        return compliances[:, None] / geometry.areas**2

    def _held_network(self, resistances: np.ndarray) -> Network:
        """Facets on which all of u is prescribed lead to ground."""
        topology = self._discretisation.topology
        boundary = self._discretisation.boundary
        conductances = 1 / topology.facets.sum_over_cells(resistances)
        conductances[boundary.facets] *= ~boundary.has_free_part
        leaks = LEAK / resistances.min(axis=1)
        return Network(topology, topology.facets.share(conductances), leaks, np.ones(len(leaks), dtype=bool))

    def _without_closed_totals(self, sources: np.ndarray) -> np.ndarray:
        """A part without ground leaves its total to the tree, which hands it to the other supports."""
        forest = self._discretisation.domain.forest
        boundary = self._discretisation.boundary
        volumes = self._discretisation.geometry.volumes
        is_closed = forest.sum_by_part(~boundary.has_free_part, boundary.cells) == 0
        densities = forest.sum_by_part(sources) * (is_closed / forest.sum_by_part(volumes))[:, None]
        return sources - volumes[:, None] * densities[forest.part]

    def _solver_for(self, network: Network) -> NetworkSolver:
        self._solvers.append(NetworkSolver(network, CYCLES))
        return self._solvers[-1]


def _least_flows(solver: NetworkSolver, sources: np.ndarray) -> np.ndarray:
    """[facet, k] that carry `sources[cell, k]` off."""
    return solver.network.flows(np.column_stack([solver.potentials(each) for each in sources.T]))
