"""A service with `survive_node_loss` has standby pods, and moves to them before any plan."""

import msgspec
import pytest

from edgefare.client import best_answer
from edgefare.daemon.wire.records import ServiceAllocation
from tests.daemon.markets import small_market
from tests.daemon.rig import UnrulyRig


def surviving_market(prefix="", limit=12):
    """Games needs west or north to keep its limit. North is dear, so only survival buys it."""
    market = small_market(prefix) | {"quotas": True}
    market["nodes"][2]["fixed_cost"] = 0.5
    market["services"][1] |= {"max_delay_ms": limit, "survive_node_loss": True}
    return market


def told(rig):
    return msgspec.convert(rig.allocation("games"), ServiceAllocation)


@pytest.mark.parametrize("how", ["reported", "not ready", "pod"])
def test_the_standby_takes_the_load_before_any_plan(how):
    market = surviving_market()
    market["services"][0]["excluded"] = {"coast": ["north"], "city": ["north"]}
    rig = UnrulyRig(market, node_recovery_seconds=0)
    rig.run(1.5)
    assert told(rig).survives is False  # its pods are still starting
    rig.run(5)
    assert told(rig).survives and rig.status.survives == {"games": True}
    [(used, _)] = told(rig).routing["coast"].items()
    [standby] = {"west", "north"} - {used}
    assert rig.sizes()["games", standby] >= int(told(rig).quota[standby] * 1000) >= 5000

    rig.solver.seconds, calls = 20, len(rig.cluster.calls)
    if how == "reported":
        rig.send("node-status", node=used, status="down")
    elif how == "not ready":
        rig.cluster.down.add(used)
    else:
        rig.cluster.started["games", used] = rig.clock.monotonic()
    rig.turn()
    after = told(rig)
    assert (after.period, after.waived, after.survives) == (1, False, False)
    assert (
        list(after.routing["coast"]) == [standby] and best_answer(rig.source.market, after).agrees
    )
    assert not [call for call in rig.cluster.calls[calls:] if call[1] == "deploy"]

    rig.solver.seconds = 0
    rig.cluster.down.clear()
    rig.send("node-status", node=used, status="up")
    rig.run(22)
    rig.send("control", kind="replan")
    rig.run(5)
    assert told(rig).survives


def test_where_no_near_node_is_left_the_limit_holds_elsewhere():
    market = surviving_market(limit=5)  # only west is near enough to the coast
    market["access_points"][1]["delay_ms"] = {"west": 2, "east": 4}
    market["services"][1]["demand"] = {"coast": 6, "city": 4}
    rig = UnrulyRig(market)
    rig.run(6)
    assert told(rig).survives
    rig.solver.seconds = 20
    rig.send("node-status", node="west", status="down")
    rig.turn()
    after = told(rig)
    assert (after.period, after.waived, after.unreachable) == (1, False, ("coast",))
    assert after.routing["city"]["east"] > 3.9 and best_answer(rig.source.market, after).agrees


def test_the_operator_hears_where_it_cannot_be_had():
    market = surviving_market()
    market["nodes"][2]["vcpu"] = 1
    rig = UnrulyRig(market)
    rig.run(6)
    [notice] = [each for each in rig.cluster.notices if each.reason == "SurvivalLost"]
    assert notice.message.endswith("the loss of west") and rig.status.survives == {"games": False}
