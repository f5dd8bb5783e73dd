"""Reads u or the stress off the computed fields, within one piece.

A *sample* holds u's components, or else the nine entries of the stress in space, with plane strain's sigma_zz.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hypercircle.discretisation.point_quantities import PointQuantity
from hypercircle.discretisation.problem import Problem
from hypercircle.fem.rules import Rule, cell_rule
from hypercircle.mesh.simplex import squares
from hypercircle.methods.reconstruction import Reconstruction
from hypercircle.model.measures import as_3_by_3
from hypercircle.pair.fields import PrimalField
from hypercircle.pair.spaces import Batch
from hypercircle.points.singularities import Survey
from hypercircle.runtime.parallel import global_max, global_sum

# A stress below this share of the modulus times u over the extent is round-off.
NO_STRESS = 1e-5
# Steady conduction can leave a free plate without stress. The computed one is then all error, and far above round-off.
NO_THERMAL_STRESS = 1e-3

# From owned cells in rising order, and a rule, to the samples [cell, point, entry].
Field = Callable[[np.ndarray, Rule], np.ndarray]


class FieldSampler:
    """For a quantity in one of its pieces, on one mesh. The fields lack their corrections inside the cells."""

    def __init__(self, problem: Problem, quantity: PointQuantity, piece: int, primal: PrimalField) -> None:
        self.problem, self.quantity, self.piece, self.primal = problem, quantity, piece, primal
        self.spaces, self.domain, self.measure = primal.spaces, problem.domain, quantity.measure
        labels = quantity.pieces[piece]
        self.material = problem.materials[problem.model.materials.of_label[min(labels)]]
        self.cells = np.flatnonzero(np.isin(self.domain.cell_labels[: self.domain.topology.cells.owned], list(labels)))
        self.entries = len(self.measure.gauge)
        self.has_many_cases = len(problem.loading.cases) > 1

    @cached_property
    def embedding(self) -> np.ndarray:
        """[the solver's entry, a sample's]: a sample's linear part. The rest is sigma_zz's thermal part."""
        components, dim = self.spaces.components, self.domain.dim
        if not self.quantity.is_stress:
            return np.eye(components)
        units = np.eye(components * dim).reshape(-1, components, dim)
        embedding = as_3_by_3((units + units.mT) / 2 if self.problem.is_symmetric else units)
        if self.material.zz_by_stress is not None:
            embedding[:, -1] = self.material.zz_by_stress.ravel()
        return embedding

    @cached_property
    def by_temperature(self) -> np.ndarray:
        """A sample's change for each degree of a conducted temperature, beside the `embedding`. It is in sigma_zz."""
        change = np.zeros(self.entries)
        if self.quantity.is_stress and self.problem.loading.whole.conducted:
            change[-1] = self.material.zz_by_temperature
        return change

    def in_plane(self, samples: np.ndarray) -> np.ndarray:
        """The solver's entries of these samples."""
        if not self.quantity.is_stress:
            return samples
        stresses = samples.reshape(*samples.shape[:-1], 3, 3)[..., : self.spaces.components, : self.domain.dim]
        return stresses.reshape(*samples.shape[:-1], len(self.embedding))

    def field(self, on_batch: Callable[[Batch, Rule], np.ndarray]) -> Field:
        """From a function that gives the solver's entries."""

        def sampled(cells: np.ndarray, rule: Rule) -> np.ndarray:
            samples = np.zeros((len(cells), len(rule), self.entries))
            for batch in self.spaces.batches_of(cells):
                own = on_batch(batch, rule) @ self.embedding
                if self.quantity.is_stress and self.material.zz_by_temperature:
                    own[..., -1] += self._thermal_stress_zz(batch, rule)
                samples[np.searchsorted(cells, batch.cells)] = own
            return samples

        return sampled

    @cached_property
    def of_v(self) -> Field:
        """v, or A(v) with its pressure. At a point of a curved cell that is more accurate than tau."""
        if not self.quantity.is_stress:
            return self.field(lambda batch, rule: self.primal.on(batch, exact=False).at(batch.mapping.at(rule))[0])

        if not self.material.has_pressure:
            return self.field(self._stress_of_strain)

        def stress(batch: Batch, rule: Rule) -> np.ndarray:
            pressures = rule.values(self.primal.varying_pressure[batch.cells, :, None])
            pressures += self.primal.pressure[batch.cells, None, None]
            return self._stress_of_strain(batch, rule) - pressures * self._identity

        return self.field(stress)

    def of_tau(self, pairs: Reconstruction) -> Field:
        """Collective."""
        dual, spurious = pairs.pair.dual, pairs.spurious_stress

        def stress(batch: Batch, rule: Rule) -> np.ndarray:
            balanced = dual.on(batch, exact=False).at(batch.mapping.at(rule))
            return dual.with_F(batch, rule, balanced) - spurious[batch.cells, None]

        return self.field(stress)

    @cached_property
    def typical(self) -> float:
        """The root mean square of the field's size. Collective on first use."""
        rule, geometry = cell_rule(self.domain.dim, 2), self.domain.geometry
        volumes, sizes = geometry.volumes[self.cells], self.measure.size(self.of_v(self.cells, rule))
        squared, volume = global_sum(self.domain.comm, [volumes @ sizes**2 @ rule.weights, volumes.sum()])
        unit = self.material.modulus / geometry.extent if self.quantity.is_stress else 1
        is_heated = self.quantity.is_stress and self.problem.source.conducted
        least_share = NO_THERMAL_STRESS if is_heated else NO_STRESS
        return max(math.sqrt(squared / volume), least_share * self._largest_u * unit)

    @cached_property
    def survey(self) -> Survey:
        """Collective on first use."""
        domain, vertices = self.domain, self.domain.topology.vertices
        piece_of_cell = np.zeros(len(domain.cell_labels), dtype=int)
        for piece, labels in enumerate(self.quantity.pieces):
            piece_of_cell[np.isin(domain.cell_labels, list(labels))] = piece
        u = np.zeros((vertices.count, self.spaces.components))
        u[vertices.of_cell] = self.primal.values[self.spaces.nodes.dofmap.of_cell[:, : domain.dim + 1]]
        stress = self.typical * (1 if self.quantity.is_stress else self.material.modulus / domain.geometry.extent)
        discretisation, conducted = self.spaces.discretisation, self.primal.data.conducted
        return Survey(discretisation, self.problem.source, piece_of_cell, u, self._largest_u, stress, conducted)

    @cached_property
    def _largest_u(self) -> float:
        return math.sqrt(global_max(self.domain.comm, squares(self.primal.values)))

    @cached_property
    def _identity(self) -> np.ndarray:
        return np.eye(self.spaces.components, self.domain.dim).ravel()

    def _thermal_stress_zz(self, batch: Batch, rule: Rule) -> np.ndarray:
        """[cell, point]"""
        points = batch.mapping.simplices.at(rule.points)
        modes = self.primal.data.conducted
        conducted = 0.0 if modes is None else rule.values(modes[batch.cells])[..., 0]
        thermal = self.problem.stress_zz(np.zeros((*points.shape, 2)), batch.cells, points, conducted)
        return np.nan_to_num(thermal)  # a temperature may have no value on a cell's border

    def _stress_of_strain(self, batch: Batch, rule: Rule) -> np.ndarray:
        gradients = self.primal.on(batch, exact=False).gradient(batch.mapping.at(rule))
        return self.primal.strain(batch, rule, gradients) @ self.material.stiffness
