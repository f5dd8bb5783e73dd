"""A pair (v, tau), and how it is built from a Crouzeix-Raviart field."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hypercircle.bounds import reference
from hypercircle.bounds.displacements import Displacements
from hypercircle.bounds.frame import Frame
from hypercircle.bounds.prescribed import Prescribed
from hypercircle.bounds.stresses import Stresses
from hypercircle.discrete.iterate import Iterate
from hypercircle.discrete.tractions import corner_values
from hypercircle.mesh.simplex import corner_sum, squares
from hypercircle.mesh.skeleton import edge_corners
from hypercircle.problems.solvability import rigid_fit

# About how many values a cell's fields take, by dimension and components.
WIDTH = {(2, 1): 12, (2, 2): 48, (3, 1): 24, (3, 3): 360}


@dataclass(frozen=True)
class Pair:
    """Weighted fields are modes [cell, mode, entry], so scaled that |T| times their squares is the energy on a cell."""

    iterate: Iterate
    displacements: Displacements
    stresses: Stresses
    prescribed: Prescribed
    v: np.ndarray
    moments: np.ndarray

    def frames(self) -> Iterator[Frame]:
        """The owned cells, in runs."""
        body = self.iterate.body
        return (Frame(body, cells, material) for cells, material in body.chunks(WIDTH[body.dim, body.components]))

    def weighted_strain(self, frame: Frame) -> np.ndarray:
        weight, strains = frame.material.root_stiffness, self.iterate.loading.strains
        modes = self.displacements.gradient(self.v, frame, weight)
        if strains is not None:
            modes[:, 0] -= strains[frame.cells] @ weight
        return modes

    def weighted_stress(self, frame: Frame) -> np.ndarray:
        return self.stresses.stress(self.moments, self.iterate.loading, frame, frame.material.root_compliance)

    def mismatch(self, frame: Frame, strain: np.ndarray | None = None) -> np.ndarray:
        """tau - A(v), weighted. Its norm is the gap."""
        strain = self.weighted_strain(frame) if strain is None else strain
        stress = self.weighted_stress(frame)
        if stress.shape[1] >= strain.shape[1]:
            stress[:, : strain.shape[1]] -= strain
            return stress
        difference = -strain
        difference[:, : stress.shape[1]] += stress
        return difference

    def gap(self) -> float:
        """Collective."""
        own = sum(float(squares(self.mismatch(frame)) @ frame.volumes) for frame in self.frames())
        return self.iterate.body.comm.allreduce(own) ** 0.5


def average(iterate: Iterate, space: Displacements, prescribed: Prescribed, *, linear: bool = False) -> np.ndarray:
    """The continuous field of nodal averages, quadratic or `linear`, with the prescribed values. Collective."""
    body, skeleton = iterate.body, iterate.body.skeleton
    v = np.zeros(space.size)
    nodal, ends = space.nodal(v), edge_corners(body.dim).T
    at_vertices, at_edges = np.split(nodal, [skeleton.vertices.count])
    # A wrong value costs least in the softer cell, so the stiffer one has the say.
    corners = corner_values(body, iterate.values)
    corners = np.concatenate([corners, np.ones((*corners.shape[:2], 1))], axis=2) * body.moduli[:, None, None]
    sums = skeleton.vertices.sum_over_cells(corners)
    at_vertices[:] = sums[:, :-1] / sums[:, -1:]
    np.copyto(nodal, prescribed.values, where=prescribed.term >= 0)
    if linear:
        corners = at_vertices[skeleton.vertices.of_cell]
        at_edges[skeleton.edges.of_cell] = (corners[:, ends[0]] + corners[:, ends[1]]) / 2
    else:
        sums = skeleton.edges.sum_over_cells(corners[:, ends[0]] + corners[:, ends[1]])
        at_edges[:] = sums[:, :-1] / sums[:, -1:]
    np.copyto(nodal, prescribed.values, where=prescribed.term >= 0)
    return v


def admissible_pair(iterate: Iterate, space: Displacements, stresses: Stresses) -> Pair:
    """Collective."""
    body = iterate.body
    prescribed = Prescribed(space, iterate.loading)
    v = average(iterate, space, prescribed)
    if space.corrected:
        facets = body.skeleton.facets
        wanted = np.einsum("fi,fi->f", iterate.values, space.normals) + iterate.flux_change
        matters = facets.sum_over_cells(np.broadcast_to(body.stiff[:, None], facets.of_cell.shape)) > 0
        # Even a soft cell needs the exact flux where it is prescribed: the lifting of the data has none.
        matters[body.rim.facets[body.openings == 0]] = True
        space.add_fluxes(v, (wanted - space.fluxes(v)) * matters)
    return Pair(iterate, space, stresses, prescribed, v, iterate.moments)


def normalised(pair: Pair) -> Pair:
    """Fix what is left free: the rigid motions of a floating body, and the pressure in sealed parts. Collective."""
    body, space = pair.iterate.body, pair.displacements
    skeleton, v, moments = body.skeleton, pair.v, pair.moments
    if body.floating:
        modes = body.rigid_modes(skeleton.corners - body.centre)
        work = np.zeros(modes.shape[-1])
        for frame in pair.frames():
            work += np.einsum("cvim,cvi->m", modes[frame.cells], space.moments(v, frame))
        motion = np.empty((space.node_count, body.components))
        motion[space.nodes] = reference.Lagrange(body.dim, 2).nodes @ (
            modes @ rigid_fit(body, body.comm.allreduce(work))
        )
        v = v.copy()
        space.nodal(v)[:] -= motion
    if body.has_pressure and body.sealed.any():
        traces = np.zeros(len(body.stiff))
        for frame in pair.frames():
            stress = pair.stresses.stress(moments, pair.iterate.loading, frame, np.eye(body.dim).reshape(-1, 1))
            traces[frame.cells] = stress[:, 0, 0] * frame.volumes
        pressure = np.empty(skeleton.facets.count)
        pressure[skeleton.facets.of_cell] = -body.mean_where_sealed(traces)[:, None] / body.dim
        moments = moments + np.repeat(pressure[:, None] * space.normals / body.dim, body.dim, axis=0)
    return replace(pair, v=v, moments=moments)


def outflows(space: Displacements, v: np.ndarray) -> np.ndarray:
    """The net flux out of each cell."""
    skeleton = space.body.skeleton
    return corner_sum(space.fluxes(v)[skeleton.facets.of_cell] * skeleton.signs)
