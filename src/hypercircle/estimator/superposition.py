"""The measurements of a load case or a combination, from those of the elementary loads. It costs no integral.

The pair sum c_i (v_i, tau_i) is admissible for the same sum of the data, and has the mismatch sum c_i r_i. So

    its squared gap is c^T G c,  with G_ij = (r_i, r_j)*,  and its squared norm is the like;
    its products with an adjoint are linear in c, and those with itself quadratic;
    each allowance is at most the sum of |c_i| times that of load i, by the triangle inequality.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hypercircle.estimator.formulas import DualityProducts
from hypercircle.estimator.integrals import Integrals
from hypercircle.estimator.measurements import Allowance, PairMeasurements, QuadratureError
from hypercircle.pair.superposition import only_load
from hypercircle.runtime.parallel import global_sum

# Where its terms cancel, c^T G c is off by up to this share of the sum of their sizes.
GRAM_ROUND_OFF = 1e-13
# These of the `DualityProducts` are bounds. The others have a sign.
BOUNDS = ("remainder", "estimated_remainder", "magnitude")


@dataclass(frozen=True)
class LoadTable:
    """What is measured of a step's pairs: first the elementary loads', and then the adjoints'."""

    comm: MPI.Intracomm
    alone: Sequence[PairMeasurements]  # of each pair, still without products
    integrals: Integrals  # on the owned cells
    products: dict[str, np.ndarray]  # [load, pair] for each of the `DualityProducts`, summed over all ranks
    shape_allowances: np.ndarray | None  # [load, pair, owned cell]

    @classmethod
    def of(
        cls,
        comm: MPI.Intracomm,
        alone: Sequence[PairMeasurements],
        integrals: Integrals,
        constants: np.ndarray,
        shape_allowances: np.ndarray | None,
    ) -> "LoadTable":
        """`constants[load, pair]` are what the quantities have beside their loads. Collective."""
        names = [field.name for field in fields(DualityProducts)]
        sums = global_sum(comm, np.array([getattr(integrals, name).sum(axis=0) for name in names]))
        products = dict(zip(names, sums, strict=True))
        products["loads"] += constants
        products["magnitude"] += np.abs(constants)
        return cls(comm, alone, integrals, products, shape_allowances)

    def own(self, factors: np.ndarray) -> PairMeasurements:
        """Of the pair with these `factors` on the loads. Collective."""
        only = only_load(factors)
        pair = self._superposed(factors) if only is None else self.alone[only]
        with_itself = np.pad(factors, (0, len(self.alone) - len(factors)))
        shape = self._shape_allowance(factors, with_itself)
        return replace(
            pair,
            norm=np.sqrt(self._squared_norm(factors)),
            products=self._products(factors, with_itself),
            shape_allowance=None if shape is None else shape / 2,  # with itself, L is minus twice the energy
        )

    def adjoint(self, factors: np.ndarray, place: int) -> PairMeasurements:
        """Of the pair at this `place`, as an adjoint of the one with these `factors` on the loads."""
        alone = np.eye(len(self.alone))[place]
        return replace(
            self.alone[place],
            products=self._products(factors, alone),
            shape_allowance=self._shape_allowance(factors, alone),
        )

    def _superposed(self, factors: np.ndarray) -> PairMeasurements:
        loads = self.alone[: len(factors)]
        sizes = np.abs(factors)
        gaps = _summed([load.gap for load in loads], sizes)
        squared_gap = _quadratic(self.integrals.mismatch, factors) + GRAM_ROUND_OFF * gaps.proved**2
        # This only steers the layers, so it takes the loads' gaps to be orthogonal.
        at_corners = np.tensordot(factors**2, [load.gap_at_corners for load in loads], 1)
        in_cells = at_corners.sum(axis=1)
        return PairMeasurements(
            gap=Allowance(np.sqrt(squared_gap), gaps.estimated),
            norm=np.zeros(len(squared_gap)),
            load=_summed([load.load for load in loads], sizes),
            lift=_summed([load.lift for load in loads], sizes),
            noise=float(sizes @ [load.noise for load in loads]),
            quadrature=_summed([load.quadrature for load in loads], sizes),
            load_in_layers=_summed([load.load_in_layers for load in loads], sizes),
            gap_at_corners=at_corners * (squared_gap / np.where(in_cells > 0, in_cells, 1))[:, None],
        )

    def _squared_norm(self, factors: np.ndarray) -> np.ndarray:
        """What a relative tolerance refers to. A body that expands freely has no stress, so the larger one counts."""
        elastic = _quadratic(self.integrals.stiffness, factors)
        whole = _quadratic(self.integrals.free_stiffness, factors)
        of_elastic, of_whole = global_sum(self.comm, [elastic.sum(), whole.sum()])
        return elastic if of_elastic >= of_whole else whole

    def _products(self, of_loads: np.ndarray, of_pairs: np.ndarray) -> DualityProducts:
        signed = np.outer(of_loads, of_pairs)
        weights = {name: np.abs(signed) if name in BOUNDS else signed for name in self.products}
        return DualityProducts(**{name: _total(weights[name], table) for name, table in self.products.items()})

    def _shape_allowance(self, of_loads: np.ndarray, of_pairs: np.ndarray) -> np.ndarray | None:
        if self.shape_allowances is None:
            return None
        weights = np.abs(np.outer(of_loads, of_pairs))
        return weights[weights > 0] @ self.shape_allowances[weights > 0]


def _total(weights: np.ndarray, table: np.ndarray) -> float:
    return float(weights[weights != 0] @ table[weights != 0])


def _quadratic(products: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """[cell]: c^T G c, where G is the loads' own block of `products[cell, load, pair]`."""
    return np.maximum(products[:, :, : len(factors)] @ factors @ factors, 0)


def _summed(parts: Sequence[Allowance] | Sequence[QuadratureError], sizes: np.ndarray) -> Any:
    """One of the same kind, each of whose fields is the sum of the `parts`' times their `sizes`."""
    sums = {
        name: sum(size * getattr(part, name) for size, part in zip(sizes, parts, strict=True))
        for name in vars(parts[0])
    }
    return replace(parts[0], **sums)
