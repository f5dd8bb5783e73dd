import numpy as np
import pytest
from curved_domains import annulus_sector

from hypercircle.points.balls import Neighbourhood, cells_at


@pytest.mark.parametrize("angle", np.linspace(0.1, 1.4, 6))
def test_the_cells_at_a_point_on_a_bulging_side_include_the_one_that_sets_its_smallest_ball(angle):
    """Otherwise refining them would never let an estimate there settle."""
    domain, point = annulus_sector((1, 1)), 2 * np.array([np.cos(angle), np.sin(angle)])
    width = Neighbourhood(domain, np.arange(len(domain.cell_labels)), point).width
    assert width in domain.geometry.diameters[cells_at(domain, [point.tolist()])]
