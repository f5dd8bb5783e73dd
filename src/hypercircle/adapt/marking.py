"""Chooses the cells to refine, from the indicators of all ranks."""

import numpy as np
from mpi4py import MPI

from hypercircle.runtime.errors import InputError, is_number, require_type, suggest
from hypercircle.runtime.parallel import global_max, global_sum

STRATEGIES = ("dorfler", "maximum", "uniform")
# Indicators this close are marked together, so that round-off does not choose between symmetric cells.
TIE = 1e-3


def check_marking(strategy: str, theta: float) -> None:
    if strategy not in STRATEGIES:
        hint = suggest(str(strategy), STRATEGIES)
        raise InputError(f'marking must be "dorfler", "maximum" or "uniform", not {strategy!r}.{hint}')
    if not is_number(theta) or not 0 < theta <= 1:
        raise InputError(f"theta must lie above 0 and at most at 1, not at {theta!r}. 0.5 is usual.")


def mark(
    indicators: np.ndarray, strategy: str = "dorfler", theta: float = 0.5, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> np.ndarray:
    """A mask over the owned cells. Collective.

    Args:
        indicators: One for each owned cell, as a certificate has them.
        strategy: "dorfler" marks the fewest cells that hold the share theta of the squared indicators, "maximum" those
            with at least theta times the largest indicator, and "uniform" all.
        theta: The strategy's share.
        comm: The ranks that share the mesh.
    """
    check_marking(strategy, theta)
    require_type(indicators, np.ndarray | list | tuple, "indicators", "an array, such as a certificate's `indicators`")
    indicators = np.asarray(indicators, dtype=float)
    top = global_max(comm, indicators)
    if strategy == "uniform" or top == 0:
        return np.ones(len(indicators), dtype=bool)
    threshold = theta if strategy == "maximum" else _dorfler_threshold(comm, indicators / top, theta)
    return indicators >= top * threshold * (1 - TIE)


def _dorfler_threshold(comm: MPI.Intracomm, shares: np.ndarray, theta: float) -> float:
    ordered = np.sort(shares)
    from_here_up = np.append(np.cumsum(ordered[::-1] ** 2)[::-1], 0)
    wanted = theta * global_sum(comm, from_here_up[0]) * (1 - 1e-12)
    low, high = 1e-12, 1.0
    for _ in range(5):
        trials = np.geomspace(low, high, 33)
        last = max(
            int(np.count_nonzero(global_sum(comm, from_here_up[np.searchsorted(ordered, trials)]) >= wanted)) - 1, 0
        )
        low, high = trials[last], trials[min(last + 1, 32)]
    return low
