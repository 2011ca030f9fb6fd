"""Doubtful input, and state that has to come back from the real broker."""

import json
import random
import re
import signal
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from kafka.admin import ConfigResource

from tests.daemon.markets import PROFIT, first_placement, placement_on_north, small_market
from tests.daemon.test_doubtful_input import BAD
from tests.live.servers.broker import read_to_end
from tests.live.servers.processes import wait_for


def dated(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def games_demand(record):
    return record["market"]["services"][1]["demand"]["coast"]


def test_bad_late_and_early_events_do_no_harm(site):
    daemon = site.lead()
    bad = [value for name, (value, _) in BAD.items() if "unknown" not in name]
    games = {"service": "games", "access_point": "coast"}

    site.send("demand", time=dated(45), vcpu=1, **games)
    for value in bad:
        site.send("demand", value=value)
    site.send("demand", time=dated(3600), vcpu=2, **games)
    site.demand("games", "coast", 7)
    site.send("demand", time=dated(-30), vcpu=3, **games)
    with closing(site.broker.producer(linger_ms=50)) as flood:
        for n in range(10_000):
            event = {"version": 1, "time": dated(0), **games, "service": f"s{n}", "vcpu": 1}
            flood.send(f"{site.name}.demand", json.dumps(event).encode())

    assert games_demand(site.replan()) == 7
    assert len(site.records("dead-letters")) == len(bad) + 1 + 10_000
    assert daemon.metric("edgefare_events_rejected_total", reason="unknown-name") == 10_000
    assert daemon.metric("edgefare_events_ignored_total") == 1
    assert not re.search(r'"s\d+"', daemon.get("/metrics")[1]), "a rejected name has a series"


def test_stale_demand_holds_the_plan_until_news_comes(site):
    daemon = site.lead(period_seconds=1, stale_after_seconds=8)
    daemon.await_metric("edgefare_held", 1, reason="stale-input")
    held_at = daemon.metric("edgefare_period")
    daemon.wait_for(
        lambda: daemon.metric("edgefare_input_age_seconds", service="games") > 11, "age"
    )
    assert daemon.metric("edgefare_period") == held_at
    assert daemon.metric("edgefare_profit") == pytest.approx(PROFIT)
    assert "stale" in site.events("Held")[0]

    site.demand("video", "city", 12)
    site.demand("video", "coast", 10)
    daemon.wait_for(lambda: daemon.metric("edgefare_period") > held_at, "a plan")


def test_a_mass_failure_holds_the_plan_and_a_flapping_node_is_damped(site):
    daemon = site.lead(node_recovery_seconds=600)
    site.command("control", "pause")
    for node in (site.west, site.east):
        site.kube.set_ready(node, False)
    daemon.await_metric("edgefare_node_usable", 1)
    site.command("control", "resume")

    daemon.await_metric("edgefare_held", 1, reason="mass-failure")
    assert site.running() == sorted(first_placement(site.prefix).items())

    site.kube.set_ready(site.west, True)
    site.command("control", "drain", site.east)
    site.await_placement(placement_on_north(site.prefix))
    assert site.west not in site.replan()["plan"]["prices"]


def test_a_backlog_is_read_before_the_first_plan(site):
    site.lead().stop(signal.SIGTERM)
    with closing(site.broker.producer(linger_ms=50)) as producer:
        for n in range(1, 30_001):
            event = {"version": 1, "time": dated(0), "service": "games", "access_point": "coast"}
            producer.send(f"{site.name}.demand", json.dumps(event | {"vcpu": n / 10_000}).encode())

    daemon = site.start(period_seconds=1, demand_headroom=0.5)
    daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200, "/readyz")

    assert daemon.metric("edgefare_events_accepted_total") == 30_000
    assert games_demand(wait_for(lambda: site.records("plans")[1:], "a plan")[0]) == 4.5


def test_all_state_returns_after_compaction_with_a_plan_of_several_records(bare_site):
    site, rng, market = bare_site, random.Random(0), small_market(bare_site.prefix)
    # Random labels, so that the plan is larger than a record even when it is compressed.
    market["nodes"][2]["labels"] = {f"k{n}": rng.randbytes(100).hex() for n in range(12_000)}
    site.open_market(market)
    daemon = site.lead()
    eager = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    with site.broker.admin() as admin:
        topics = (f"{site.name}.demand", f"{site.name}.state")
        admin.alter_configs([ConfigResource("TOPIC", topic, eager) for topic in topics])
    site.demand("games", "coast", 8)
    site.demand("games", "coast", -8)
    site.command("control", "pin-price", site.east, 0.03)
    daemon.await_metric("edgefare_period", 2)

    def survivors(topic):
        with closing(site.broker.consumer(f"{site.name}.{topic}")) as consumer:
            return read_to_end(consumer)

    def compacted():
        site.demand("video", "city", 12)  # Each write closes a segment for the cleaner.
        site.send("control", kind="pause", paused=False)
        games = [json.loads(r.value)["vcpu"] for r in survivors("demand") if b"games" in r.key]
        return games == [-8] and survivors("state")[0].offset > 5

    wait_for(compacted, "the cleaner", pause=1)
    assert b"period/2" in {record.key for record in survivors("state")}
    daemon.stop(signal.SIGKILL)

    restored = site.lead()
    number = restored.metric("edgefare_period")
    site.send("control", kind="replan")
    restored.wait_for(lambda: restored.metric("edgefare_period") > number, "a plan")
    assert restored.metric("edgefare_service_demand_vcpu", service="games") == 8
    assert restored.metric("edgefare_node_price", node=site.east) == 0.03
    assert restored.metric("edgefare_cluster_writes_total") == 0
    assert (
        json.loads(site.command("history", 2, "--json").stdout)["market"]["nodes"]
        == market["nodes"]
    )
