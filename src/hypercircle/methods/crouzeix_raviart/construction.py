"""Builds an admissible pair from a Crouzeix-Raviart field, by work on each cell and its neighbours."""

import numpy as np

from hypercircle.mesh.topology import edge_corners
from hypercircle.methods.crouzeix_raviart.displacements import Displacements
from hypercircle.methods.crouzeix_raviart.iterate import CrouzeixRaviartIterate
from hypercircle.methods.crouzeix_raviart.stresses import Stresses
from hypercircle.methods.crouzeix_raviart.tractions import nodal_averages
from hypercircle.methods.crouzeix_raviart.unknowns import PairUnknowns


def oswald_interpolant(iterate: CrouzeixRaviartIterate, space: Displacements, *, linear: bool = False) -> np.ndarray:
    """The nodal averages of Oswald (1993), quadratic or `linear`, with the prescribed values. Collective."""
    discretisation = iterate.discretisation
    topology = discretisation.topology
    prescribed = space.prescribed(iterate.data)
    first, second = edge_corners(discretisation.dim).T
    v = np.zeros(space.size)
    nodal = space.nodal(v)
    at_vertices, at_edges = np.split(nodal, [topology.vertices.count])
    corners = iterate.nodal_values()
    at_vertices[:] = nodal_averages(discretisation, topology.vertices, corners)
    if linear:
        np.copyto(nodal, prescribed, where=space.is_prescribed)
        corners = at_vertices[topology.vertices.of_cell]
        at_edges[topology.edges.of_cell] = (corners[:, first] + corners[:, second]) / 2
    else:
        midpoints = (corners.take(first, axis=1) + corners.take(second, axis=1)) / 2
        at_edges[:] = nodal_averages(discretisation, topology.edges, midpoints)
    np.copyto(nodal, prescribed, where=space.is_prescribed)
    return v


def admissible_pair(iterate: CrouzeixRaviartIterate, space: Displacements, stresses: Stresses) -> PairUnknowns:
    """v averages the field and keeps its fluxes (Verfürth and Zanotti 2019); tau has its tractions. Collective."""
    discretisation = iterate.discretisation
    boundary = discretisation.boundary
    v = oswald_interpolant(iterate, space)
    if discretisation.has_pressure:
        facets = discretisation.topology.facets
        wanted = np.einsum("fi,fi->f", iterate.values, space.normals) + iterate.flux_change
        has_pressure = np.broadcast_to(discretisation.materials.has_pressure[:, None], facets.of_cell.shape)
        matters = facets.sum_over_cells(has_pressure) > 0
        # Even a soft cell needs the exact flux where it is prescribed: the lifting of the data has none.
        matters[boundary.facets[boundary.openings == 0]] = True
        space.add_fluxes(v, (wanted - space.fluxes(v)) * matters)
    return PairUnknowns(iterate, space, stresses, v, iterate.moments)
