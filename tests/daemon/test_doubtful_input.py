"""Late, missing, bad and too much input."""

import base64
import json
import random
from datetime import UTC, datetime

import pytest

from edgefare.daemon.session.session import MAX_DEAD_LETTERS
from edgefare.daemon.wire.topics import Topic
from tests.daemon.markets import PROFIT, first_placement
from tests.daemon.rig import START, Rig, demand_of

GOOD = {
    "version": 1,
    "time": datetime.fromtimestamp(START, UTC).isoformat(),
    "service": "games",
    "access_point": "coast",
    "vcpu": 7,
}


def event(**changes):
    return json.dumps(GOOD | changes).encode()


BAD = {
    "empty": (b"", "malformed"),
    "not JSON": (b"{nope", "malformed"),
    "not UTF-8": (event().replace(b"games", b"g\xe4mes"), "malformed"),
    "oversized": (event(service="x" * 300_000), "too-large"),
    "deeply nested": (b'{"vcpu":' + b"[" * 100_000, "invalid"),
    "NaN": (event(vcpu=float("nan")), "malformed"),
    "overflowing": (event().replace(b": 7", b": 1e999"), "invalid"),
    "negative": (event(vcpu=-1), "invalid"),
    "boolean": (event(vcpu=True), "invalid"),
    "misspelt": (event(vcpus=1), "invalid"),
    "newer version": (event(version=2), "invalid"),
    "no zone": (event(time="2027-01-15T08:00:00"), "invalid"),
    "from the future": (event(time="9999-12-31T23:59:59-12:00"), "future"),
    "unknown service": (event(service="chess"), "unknown-name"),
    "unknown place": (event(access_point="moon"), "unknown-name"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_event_is_dead_lettered_and_the_loop_goes_on(case):
    value, reason = BAD[case]
    rig = Rig()
    rig.send_raw("demand", event(vcpu=5))
    rig.send_raw("demand", value)
    assert demand_of(rig.step()) == 5
    [letter] = rig.records("dead-letters")
    assert (letter["reason"], letter["topic"], letter["offset"]) == (reason, "edgefare.demand", 1)
    assert base64.b64decode(letter["value"]) == value[:2048]


def test_mangled_events_never_stop_the_loop():
    rng, rig = random.Random(1), Rig()
    told = {
        "demand": GOOD,
        "node-status": {"node": "west", "vcpu": 30, "delay_ms": {"city": 9}, "labels": {"a": "b"}},
        "provider-prices": {"kind": "service-terms", "service": "video", "budget": 50},
        "control": {"kind": "pin-price", "node": "west", "price": 0.03},
    }
    for _ in range(2000):
        topic = rng.choice(list(told))
        value = bytearray(json.dumps({"version": 1, "time": GOOD["time"], **told[topic]}).encode())
        value[rng.randrange(len(value))] = rng.choice(b'0123456789e-[]{}",:\\\xff\x00')
        rig.send_raw(topic, bytes(value))
    rig.send_raw("provider-prices", b'{"a":' * 50_000)
    assert rig.step().number == 1
    status = rig.status
    assert status.accepted.total() + status.ignored.total() + status.rejected.total() == 2001
    assert len(rig.records("dead-letters")) == status.rejected.total()


@pytest.mark.parametrize("seed", range(5))
def test_order_and_repeats_do_not_matter(seed):
    rng, rig = random.Random(seed), Rig()
    told = []
    for ago in range(1, 20):
        time = datetime.fromtimestamp(START - ago, UTC).isoformat()
        status = {"version": 1, "time": time, "node": "east", "storage_gb": 100 + ago}
        told += [
            ("demand", event(time=time, vcpu=ago)),
            ("node-status", json.dumps(status).encode()),
        ]
    for topic, value in rng.sample(told * 2, 2 * len(told)):
        rig.send_raw(topic, value)
    period = rig.step()
    assert (demand_of(period), period.market.nodes[1].storage_gb) == (1, 101)


def test_a_clock_that_runs_ahead_does_not_shut_out_a_sound_one():
    rig = Rig()
    rig.demand(9, ago=-50)
    rig.clock.sleep(5)
    rig.demand(4)
    assert demand_of(rig.step()) == 4


def test_missing_demand_holds_its_value_and_then_the_plan():
    rig = Rig(stale_after_seconds=400)
    rig.demand(5)
    rig.step()
    assert demand_of(rig.next_period()) == 5
    assert rig.status.freshness.age_by_service["games"] == pytest.approx(300, abs=1)
    assert rig.step(300).number == 2
    assert rig.status.hold == "stale-input" and "Held" in rig.reasons()
    rig.demand(12, service="video", point="city")
    rig.demand(5)
    assert rig.step(2).number == 3


def test_stale_demand_does_not_keep_services_on_a_dead_node():
    rig = Rig(stale_after_seconds=10)
    rig.step()
    rig.cluster.down.add("west")
    assert rig.step(20).cause == "node-lost"


def test_no_plan_is_made_before_the_backlog_is_read():
    rig = Rig()
    for n in range(3500):
        rig.demand(n / 1000)
    assert demand_of(rig.step()) == 3.499


def test_a_flapping_node_waits_twice_as_long_each_time():
    rig = Rig(node_recovery_seconds=60)
    rig.step()
    for wait in (60, 120, 240):
        for status in ("down", "up"):
            rig.send("node-status", node="north", status=status)
            rig.step()
        rig.step(wait - 1)
        assert not rig.status.node_usable["north"]
        rig.step(2)
        assert rig.status.node_usable["north"]


def test_a_mass_failure_holds_the_plan_until_an_operator_confirms_it():
    rig = Rig()
    rig.step()
    rig.cluster.down |= {"west", "east"}
    assert rig.step(600).number == 1
    assert (rig.status.hold, rig.sizes()) == ("mass-failure", first_placement())
    rig.send("control", kind="drain", node="west", drained=True)
    assert rig.step().plan.prices.keys() == {"north"}


def test_a_flood_of_new_names_leaves_the_state_as_small_as_it_was():
    rig = Rig(max_joined_services=3)
    rig.step()
    for n in range(3 * MAX_DEAD_LETTERS):
        rig.demand(1, service=f"stranger-{n}")
    for n in range(50):
        rig.send(
            "provider-prices", kind="service-join", service=f"s{n}", delay_penalty=0, size_gb=0
        )
    period = rig.next_period()
    assert (len(period.market.services), period.plan.profit) == (5, pytest.approx(PROFIT))
    assert len(rig.records("dead-letters")) == 3 * MAX_DEAD_LETTERS + 47
    assert max(len(record.value) for record in rig.bus.logs[Topic.STATE]) < 5000
