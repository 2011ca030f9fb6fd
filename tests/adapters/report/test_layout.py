import numpy as np
import pytest

from edgefare.adapters.report.layout import NARROW, WIDE, lay_out
from tests.adapters.report.networks import SHAPES, network
from tests.optimizer.cases import case


def test_without_a_map_distances_follow_delays():
    market = case("m5-m10-n8-k6")
    layout = lay_out(market.nodes, market.access_points, None)
    drawn = np.linalg.norm(layout.points[:, None] - layout.nodes, axis=2)
    delays = [list(point.delay_ms.values()) for point in market.access_points]
    assert np.corrcoef(drawn.ravel(), np.ravel(delays))[0, 1] > 0.5


@pytest.mark.parametrize("canvas", [WIDE, NARROW], ids=["desk", "phone"])
@pytest.mark.parametrize("has_positions", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_bulk_of_the_nodes_fills_the_map_and_none_hides_another(shape, has_positions, canvas):
    market, _, geography = network(30, shape)
    layout = lay_out(market.nodes, market.access_points, has_positions and geography, canvas)
    size = np.array([layout.width, layout.height])
    marks = np.vstack([layout.nodes, layout.points])
    assert (marks > 0).all() and (marks < size).all()
    for places in (layout.nodes, layout.points):
        low, high = np.quantile(places, [0.1, 0.9], axis=0)
        assert ((high - low) / size).max() > 0.45
    apart = abs(layout.nodes[:, None] - layout.nodes).max(axis=2) + 99 * np.eye(30)
    assert apart.min() >= 18


def test_a_map_is_distorted_only_if_it_is_crowded_and_keeps_its_compass():
    market, _, geography = network(12, "even")
    assert lay_out(market.nodes, market.access_points, geography).to_scale
    market, _, geography = network(30, "outlier")
    layout = lay_out(market.nodes, market.access_points, geography)
    north, east = np.array(list(geography.access_points.values())).T
    assert not layout.to_scale
    assert ([east.argsort(), (-north).argsort()] == layout.points.argsort(axis=0).T).all()
