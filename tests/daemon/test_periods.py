"""When plans are made, what they are made from, and what is published."""

import pytest

from edgefare.daemon.wire.topics import OUTPUTS
from tests.daemon.markets import (
    PROFIT,
    PROFIT_ON_NORTH,
    first_placement,
    placement_on_north,
    small_market,
)
from tests.daemon.rig import Rig, demand_of


def test_the_first_period_is_placed_and_published():
    rig = Rig()
    assert rig.step().plan.profit == pytest.approx(PROFIT)
    assert rig.sizes() == first_placement()
    prices = {record["node"]: record["price"] for record in rig.records("prices")}
    assert prices == {"west": 0.04, "east": 0.04, "north": None}
    video = rig.allocation("video")
    assert video["routing"] == {"coast": {"west": 10}, "city": {"east": 12}}
    assert video["bill"] == pytest.approx(22 * 0.04)


def test_demand_waits_for_the_schedule():
    rig = Rig()
    rig.step()
    rig.demand(8)
    assert rig.step(299).number == 1
    assert demand_of(rig.step(1)) == 8
    assert rig.status.cluster_writes["resize"] == 1


def test_the_same_input_twice_writes_nothing_to_the_cluster():
    rig = Rig()
    rig.step()
    writes = rig.status.cluster_writes.total()
    assert rig.next_period().number == 2
    assert rig.status.cluster_writes.total() == writes == 3


@pytest.mark.parametrize("told_by", ["event", "cluster"])
def test_a_lost_node_is_planned_around_at_once(told_by):
    rig = Rig()
    rig.step()
    if told_by == "event":
        rig.send("node-status", node="west", status="down")
    else:
        rig.cluster.down.add("west")
    period = rig.step(2)
    assert (period.cause, period.plan.profit) == ("node-lost", pytest.approx(PROFIT_ON_NORTH))
    assert rig.sizes() == placement_on_north()


def test_losing_an_idle_node_calls_for_no_plan():
    rig = Rig()
    rig.step()
    rig.send("node-status", node="north", status="down")
    assert rig.step(5).number == 1


def test_events_change_each_part_of_the_market():
    rig = Rig()
    rig.send("node-status", node="east", vcpu=40, labels={"gpu": "1"}, delay_ms={"coast": 30})
    rig.send("provider-prices", kind="cloud-price", price=0.015)
    rig.send("provider-prices", kind="node-rent", node="north", rent=0.7)
    rig.send("provider-prices", kind="service-terms", service="video", budget=9, max_delay_ms=None)
    market = rig.step().market
    assert (market.nodes[1].vcpu, market.nodes[1].labels) == (40, {"gpu": "1"})
    assert market.access_points[0].delay_ms["east"] == 30
    assert (market.cloud.price, market.nodes[2].fixed_cost) == (0.015, 0.7)
    assert (market.services[0].budget, market.services[0].max_delay_ms) == (9, None)


def test_a_service_joins_and_leaves():
    rig = Rig()
    rig.send("provider-prices", kind="service-join", service="maps", delay_penalty=0.001, size_gb=1)
    rig.demand(4, service="maps")
    rig.step()
    assert rig.sizes() == first_placement() | {("maps", "west"): 4000}
    rig.send("provider-prices", kind="service-leave", service="maps")
    rig.next_period()
    assert rig.sizes() == first_placement()
    closing = rig.allocation("maps")
    assert (closing["service"], closing["vcpu"], closing["bill"]) == ("maps", {}, 0)


@pytest.mark.parametrize(("estimate", "expected"), [("last", 3), ("mean", 4), ("peak", 7)])
def test_demand_is_estimated_over_the_window_with_headroom(estimate, expected):
    rig = Rig(demand_estimate=estimate, demand_window_seconds=300, demand_headroom=0.5)
    for vcpu, ago in [(20, 1000), (2, 200), (7, 100), (3, 0)]:
        rig.demand(vcpu, ago)
    assert demand_of(rig.step()) == pytest.approx(expected * 1.5)


def test_a_node_is_no_larger_than_the_cluster_has_room_for():
    rig = Rig()
    rig.cluster.free["west"] = 11_000
    period = rig.step()
    assert period.market.nodes[0].vcpu == 11
    assert period.accounts.nodes["west"].sold <= 11


@pytest.mark.parametrize(("in_market", "in_settings"), [(1, None), (None, 1), (1, 9)])
def test_the_limits_on_churn_reach_the_solver(in_market, in_settings):
    rig = Rig(small_market() | {"limits": {"max_moves": in_market}}, max_moves=in_settings)
    rig.step()
    rig.send("provider-prices", kind="node-rent", node="north", rent=0.01)
    plans = [rig.status.period.plan, rig.next_period().plan]
    assert len(plans[0].placements ^ plans[1].placements) <= 1


def test_a_dry_run_plans_and_changes_nothing():
    rig = Rig(dry_run=True)
    rig.send_raw("demand", b"bad")
    assert rig.step().plan.profit == pytest.approx(PROFIT)
    assert not any(rig.bus.logs[topic] for topic in OUTPUTS)
    assert not rig.cluster.workloads and not rig.cluster.notices


def test_a_pause_holds_everything_and_outlives_a_restart():
    rig = Rig()
    rig.step()
    rig.send("control", kind="pause", paused=True)
    rig.step()
    rig.restart()
    rig.cluster.down.add("west")
    assert rig.step(600).number == 1
    assert (rig.status.hold, rig.sizes()) == ("paused", first_placement())
    rig.send("control", kind="pause", paused=False)
    assert rig.step().number == 2
    assert rig.sizes() == placement_on_north()


def test_drains_and_pins_take_effect_at_once_and_can_be_lifted():
    rig = Rig()
    rig.step()
    rig.send("control", kind="pin-price", node="east", price=0.02)
    rig.send("control", kind="pin-placement", service="games", node="west", placed=False)
    plan = rig.step().plan
    assert plan.prices["east"] == 0.02 and ("games", "west") not in plan.placements
    rig.send("control", kind="pin-price", node="east", price=None)
    rig.send("control", kind="pin-placement", service="games", node="west", placed=None)
    rig.send("control", kind="drain", node="east", drained=True)
    rig.step()
    assert rig.sizes() == placement_on_north()
    rig.send("control", kind="drain", node="east", drained=False)
    assert rig.step().plan.profit == pytest.approx(PROFIT)


def test_pins_that_cannot_be_met_are_left_out_and_reported():
    rig = Rig()
    rig.send("node-status", node="west", storage_gb=15)
    for service in ("video", "games"):
        rig.send("control", kind="pin-placement", service=service, node="west", placed=True)
    assert rig.step().plan.profit == pytest.approx(PROFIT_ON_NORTH)
    assert rig.status.pins_fault and "PinsIgnored" in rig.reasons()
