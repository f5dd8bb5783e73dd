"""Which supports have a reaction of their own, and which facets `"all"` takes in each load case."""

import pytest

import hypercircle as hc

CLAMP = hc.Value((0, 0))


def block(boundary, **arguments):
    return hc.Elasticity(hc.box((0, 0), (2, 1), 2), young=1, poisson=0.3, boundary=boundary, **arguments)


@pytest.mark.parametrize(
    ("boundary", "sizes"),
    [
        ({"xmin": CLAMP, "xmax": CLAMP}, [1, 1]),
        ({"xmin": CLAMP, "ymin": hc.Roller()}, [2]),
        ({"xmin": hc.Roller(), "ymin": hc.Roller()}, [1, 1]),
        ({"xmin": CLAMP, "xmax": CLAMP, "ymin": CLAMP}, [3]),
        ({"xmin": CLAMP, "ymin": hc.Spring(stiffness=1)}, [1, 1]),
    ],
    ids=["apart", "a direction in common", "none in common", "through a third", "a spring"],
)
def test_supports_that_touch_and_hold_one_direction_count_as_one(boundary, sizes):
    assert [len(group.names) for group in block(boundary).support_groups] == sizes


def test_all_leaves_out_the_supports_and_the_loads_of_its_own_case():
    boundary = [
        ("xmin", CLAMP),
        ("xmax", hc.Flux((0, 0), load_case="own")),
        ("ymax", hc.Flux((0, 0), load_case="other")),
        ("all", hc.Flux((1, 0), load_case="own")),
    ]
    assert block(boundary).applied_loads[-1].force == pytest.approx((4, 0))
