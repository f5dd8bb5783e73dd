"""A sample of the corpus on which the estimates are calibrated."""

import pytest

from benchmarks.hot_spot_corpus.cases import FAMILIES
from benchmarks.hot_spots import outcome

SAMPLE = [(family, seed) for family, (_, dim, _) in FAMILIES.items() for seed in ((0, 1) if dim == 2 else (0,))]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), SAMPLE)
def test_the_verdict_is_right_and_the_interval_holds(family, seed):
    found = outcome(family, seed)
    assert (found["fault"], found["has_ended"], found.get("missed_steps", 0)) == (None, True, 0)
