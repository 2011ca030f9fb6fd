"""Between plans, a service whose requests Edgefare routes is held to its quotas."""

import random

import msgspec
import pytest

from edgefare.client import best_answer
from edgefare.daemon.wire.records import ServiceAllocation
from tests.daemon.markets import small_market
from tests.daemon.rig import Rig

READING_SECONDS = 30


def routed(routing="gateway-api", **games):
    """West is full. Games has 6 vCPU there, and a spare quota on north."""
    market = small_market() | {"quotas": True}
    market["nodes"][0]["vcpu"], market["nodes"][2]["vcpu"] = 16, 5
    market["services"][1] |= games
    rig = Rig(market, routing=routing, period_seconds=36_000, stale_after_seconds=1e6)
    rig.send("control", kind="pin-placement", service="games", node="west", placed=True)
    rig.send("control", kind="pin-placement", service="games", node="north", placed=True)
    rig.send("control", kind="pin-placement", service="video", node="north", placed=False)
    rig.step()
    assert rig.allocation("games")["quota"] == pytest.approx({"west": 6, "north": 5})
    return rig


def read(rig, *readings):
    """Returns the vCPU that the published shares then send to each node."""
    for vcpu in readings:
        rig.demand(vcpu)
        rig.step(READING_SECONDS)
    told = rig.allocation("games")
    flows = told["routing"].get("coast", {}).items()
    return {node: flow / told["demand"]["coast"] * readings[-1] for node, flow in flows}


def test_the_excess_goes_to_other_quotas_and_then_the_cloud_and_comes_back():
    rig = routed()
    planned, video = rig.allocation("games"), rig.allocation("video")
    assert read(rig, 6.1) == pytest.approx({"west": 6.1}) and rig.allocation("games") == planned
    assert read(rig, 9) == pytest.approx({"west": 6, "north": 3})
    assert read(rig, 18) == pytest.approx({"west": 6, "north": 5})
    told = msgspec.convert(rig.allocation("games"), ServiceAllocation)
    assert best_answer(rig.source.market, told).agrees and rig.status.service_surging["games"]

    assert read(rig, 12, 12)["west"] == pytest.approx(4)
    assert read(rig, 12) == pytest.approx({"west": 6, "north": 5})
    assert read(rig, *[6] * 6) == pytest.approx({"west": 6})
    assert rig.allocation("games") | {"time": 0} == planned | {"time": 0}
    assert rig.allocation("video") == video and rig.status.period.number == 1


def test_it_comes_back_after_a_single_reading_and_across_a_restart():
    rig = routed()
    read(rig, 18)
    rig.restart()
    assert read(rig, 6)["west"] == pytest.approx(2)
    rig.step(100)
    assert rig.allocation("games")["demand"] == {"coast": 6}


@pytest.mark.parametrize("seed", range(5))
def test_noise_around_a_quota_never_overfills_it_and_seldom_moves_a_route(seed):
    rig, dice = routed(), random.Random(seed)
    before = len(rig.records("allocations"))
    for _ in range(100):
        assert read(rig, dice.uniform(4, 8))["west"] <= 6 * 1.02
    assert len(rig.records("allocations")) - before <= 15


def test_a_limit_that_a_surge_breaks_is_a_miss_though_the_period_ends_well():
    # The edge is too dear for it, and it buys only to keep its limit.
    rig = routed(max_delay_ms=2, delay_penalty=0.00001)
    assert read(rig, 18) == pytest.approx({"west": 6}) and rig.allocation("games")["waived"]
    read(rig, 6, 6, 6)
    assert not rig.allocation("games")["waived"]
    for missed in (["games"], []):
        rig.next_period()
        assert rig.status.outcomes[-1].outcome.missed == missed


def test_nothing_is_published_without_routing_or_during_a_pause():
    assert read(routed(routing="none"), 18) == pytest.approx({"west": 18})
    rig = routed()
    rig.send("control", kind="pause", paused=True)
    assert read(rig, 18) == pytest.approx({"west": 18})
