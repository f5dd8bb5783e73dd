from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest

from hypercircle.mesh.slicing import RATIO, slice_counts, slices_of

PATTERNS = [*product(range(4), repeat=3), *product((0, 1, 3), repeat=4)]


def facets_of(weights):
    """Each facet of each child, as the set of its corners."""
    return [
        frozenset(facet)
        for child in weights.round(12).tolist()
        for facet in combinations(map(tuple, child), len(child) - 1)
    ]


@pytest.mark.parametrize("depths", PATTERNS, ids=str)
def test_the_children_fill_the_simplex_and_meet_in_whole_facets(depths):
    weights = slices_of(depths).weights
    volumes = np.abs(np.linalg.det(weights))
    assert volumes.sum() == pytest.approx(1) and volumes.min() > 1e-8
    for facet, count in Counter(facets_of(weights)).items():
        is_outside = (np.array(list(facet)) == 0).all(axis=0).any()
        assert count == (1 if is_outside else 2)


def test_a_face_is_split_as_it_would_be_by_itself():
    for depths, side in product(product((0, 1, 3), repeat=4), range(4)):
        on_side = [facet for facet in facets_of(slices_of(depths).weights) if not any(point[side] for point in facet)]
        as_triangles = {frozenset(point[:side] + point[side + 1 :] for point in facet) for facet in on_side}
        alone = slices_of(depths[:side] + depths[side + 1 :]).weights.round(12).tolist()
        assert as_triangles == {frozenset(map(tuple, child)) for child in alone}


def test_the_layers_grow_thinner_by_the_ratio():
    distances = slices_of((3, 3, 0, 0)).weights[..., 2:].sum(axis=2)
    assert np.unique(distances.round(12)) == pytest.approx([0, RATIO**3, RATIO**2, RATIO, 1])


def test_each_layer_adds_a_prism_at_a_vertex_and_a_brick_at_an_edge():
    assert slice_counts(np.array([[0, 0, 0, 0], [0, 4, 0, 0], [4, 0, 4, 0]])).tolist() == [1, 1 + 3 * 4, 6 * 4]
