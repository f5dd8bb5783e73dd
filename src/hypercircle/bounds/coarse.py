"""Corrects the smooth errors of a pair, on both sides, with one more Crouzeix-Raviart solve.

With the mismatch tau - A(v) as its load F, the problem has the solution u - v, and its stress less F is sigma - tau.
"""

from dataclasses import replace

import numpy as np

from hypercircle.bounds.pair import Pair, admissible_pair
from hypercircle.discrete.iterate import Iterate
from hypercircle.discrete.system import System
from hypercircle.problems.loading import sample
from hypercircle.problems.sampling import Projection
from hypercircle.problems.source import Source


def coarsely_corrected(pair: Pair, system: System) -> Pair:
    """The correction is rough in its turn, so sweeps must follow. Collective."""
    body = pair.iterate.body
    means = np.zeros((len(body.stiff), body.components * body.dim))
    for frame in pair.frames():
        means[frame.cells] = pair.mismatch(frame)[:, 0] @ frame.material.root_stiffness
    F = Projection.zero(len(means), body.dim + 1, means.shape[1])
    F.nodal[:] = body.skeleton.cells.share(means)[:, None]
    defect = Iterate(body, replace(sample(body, Source()), F=F))
    defect.converge(system, rtol=None)
    change = admissible_pair(defect, pair.displacements, pair.stresses)
    return replace(pair, v=pair.v + change.v, moments=pair.moments + change.moments)
