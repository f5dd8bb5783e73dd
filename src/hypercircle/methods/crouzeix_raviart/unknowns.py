"""A pair in the unknowns that it is built and tightened in."""

from dataclasses import dataclass

import numpy as np

from hypercircle.discretisation.discretisation import Discretisation
from hypercircle.mesh.simplex import squares
from hypercircle.methods.crouzeix_raviart.displacements import Displacements
from hypercircle.methods.crouzeix_raviart.iterate import CrouzeixRaviartIterate
from hypercircle.methods.crouzeix_raviart.stresses import Stresses
from hypercircle.pair.fields import Pair, PrimalField, RoundOff
from hypercircle.pair.spaces import Batch

# By trial, these cover the gap of an exact solution. tau comes from sums of tractions, with no local solve.
ROUND_OFF = RoundOff(of_values=1e-14, of_coefficients=1e-15)


@dataclass(frozen=True)
class PairUnknowns:
    iterate: CrouzeixRaviartIterate  # that it was built from, with its loads
    displacements: Displacements
    stresses: Stresses
    v: np.ndarray  # a field of the `displacements`
    moments: np.ndarray  # tau, as a field of the `stresses`

    @property
    def discretisation(self) -> Discretisation:
        return self.displacements.discretisation

    @property
    def batches(self) -> list[Batch]:
        return self.displacements.spaces.batches

    def mismatch(self, batch: Batch) -> np.ndarray:
        """[cell, mode, entry] of tau - A(v), so weighted that |T| times its squares is the cell's squared gap."""
        loads = self.iterate.loads
        material = batch.material
        strain = self.displacements.gradient(self.v, batch, material.root_stiffness)
        if loads.strains is not None:
            strain[:, 0] -= loads.strains[batch.cells] @ material.root_stiffness
        stress = self.stresses.stress(self.moments, loads, batch, material.root_compliance)
        if stress.shape[1] >= strain.shape[1]:
            stress[:, : strain.shape[1]] -= strain
            return stress
        strain[:, : stress.shape[1]] -= stress
        return np.negative(strain, out=strain)

    def gap(self) -> float:
        """What the tightening lowers. The estimator measures it anew. Collective."""
        volumes = self.discretisation.geometry.volumes
        squared = sum(float(squares(self.mismatch(batch)) @ volumes[batch.cells]) for batch in self.batches)
        return self.discretisation.comm.allreduce(squared) ** 0.5

    def primal(self) -> PrimalField:
        """Collective."""
        spaces = self.displacements.spaces
        values = self.displacements.in_spaces(self.v)
        no_varying_pressure = np.broadcast_to(0.0, (spaces.owned, 1))
        field = PrimalField(spaces, self.iterate.data, values, self.iterate.pressure, no_varying_pressure)
        return field.without_free_motion()

    def as_pair(self, objection: str | None = None) -> "ReconstructedPair":
        """Collective."""
        dual = self.stresses.in_spaces(self.moments, self.iterate.loads)
        return ReconstructedPair(self.primal(), dual, ROUND_OFF, objection, self)


@dataclass
class ReconstructedPair(Pair):
    unknowns: PairUnknowns  # to tighten it from
