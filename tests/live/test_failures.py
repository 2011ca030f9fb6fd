"""The daemon, its solver and its servers are killed, frozen and restarted."""

import json
import os
import random
import signal
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from tests.daemon.markets import PROFIT, first_placement, placement_on_north, small_market
from tests.live.servers.broker import read_to_end
from tests.live.servers.processes import wait_for
from tests.live.site import planned_sizes

KILLS = 50


def assert_whole_periods(site):
    """Periods count up from 1, each with all its prices once, and all its allocations."""
    plans = {record["period"]: record["plan"] for record in site.records("plans")}
    assert [record["period"] for record in site.records("plans")] == list(range(1, len(plans) + 1))
    prices = [(r["period"], r["node"], r["price"]) for r in site.records("prices")]
    nodes = site.west, site.east, site.north
    assert Counter(prices) == {(n, j, plans[n]["prices"].get(j)): 1 for n in plans for j in nodes}
    allocations = site.records("allocations")
    told = list(dict.fromkeys((r["period"], r["service"]) for r in allocations))
    assert told == [(n, name) for n in plans for name in plans[n]["services"]]
    assert [r["period"] for r in allocations] == sorted(r["period"] for r in allocations)


def periods_logged(daemon):
    lines = map(json.loads, daemon.output().splitlines())
    return [line["period"] for line in lines if "period" in line]


def test_fifty_kills_lose_nothing_and_tear_no_period(bare_site):
    site, rng, market = bare_site, random.Random(50), small_market(bare_site.prefix)
    # Each round tells of an access point of its own, so that a lost event stays lost.
    spots = [{"name": f"spot-{n}", "delay_ms": {site.west: 3}} for n in range(KILLS)]
    site.open_market(market | {"access_points": market["access_points"] + spots})
    hasty = {"period_seconds": 0.2, "lease_seconds": 3}
    daemon = site.lead(**hasty)
    uncommitted = site.broker.consumer(f"{site.name}.plans", "read_uncommitted")
    site.resources.callback(uncommitted.close)

    for n in range(KILLS):
        site.demand("games", f"spot-{n}", 0.125)
        site.demand("games", "coast", rng.uniform(2, 9))
        site.send("demand", value=b"bad %d" % n)
        site.send(
            "provider-prices", kind="node-rent", node=site.north, rent=rng.choice([0.05, 0.3])
        )
        moment, delay = (
            rng.choice(["starting", "leading", "leading", "commit", "commit"]),
            rng.random(),
        )
        if moment == "starting":
            time.sleep(4 * delay)
        else:
            daemon.await_metric("edgefare_leader", 1)
            read_to_end(uncommitted)
            if moment == "commit":
                daemon.wait_for(lambda: uncommitted.poll(5000), "a transaction")
            time.sleep(delay * (1.5 if moment == "leading" else 0.003))
        daemon.stop(signal.SIGKILL)
        daemon = site.start(**hasty)

    daemon.wait_for(lambda: daemon.metric("edgefare_periods_total"), "one more period")
    site.await_placement(planned_sizes(site.records("plans")[-1]["plan"]))
    assert daemon.stop(signal.SIGTERM) == 0
    site.lead()  # It aborts what was left open, and then stays quiet.
    assert_whole_periods(site)
    demand = site.records("plans")[-1]["market"]["services"][1]["demand"]
    assert [demand.get(spot["name"]) for spot in spots] == [0.125] * KILLS
    letters = [letter["offset"] for letter in site.records("dead-letters")]
    assert letters == list(range(2, 3 * KILLS, 3))
    with closing(site.broker.consumer(f"{site.name}.plans", "read_uncommitted")) as everything:
        aborted = len(read_to_end(everything)) - len(site.records("plans"))
    print(f"FIGURE {len(site.records('plans'))} periods; {aborted} were cut off in their commit")


def test_a_standby_takes_over_and_the_frozen_leader_does_no_more(site):
    old = site.lead(period_seconds=1)
    site.await_placement(first_placement(site.prefix))
    new = site.start(period_seconds=1)
    new.wait_for(lambda: new.get("/readyz")[0] == 200, "the standby")
    assert new.metric("edgefare_leader") == 0

    old.child.send_signal(signal.SIGSTOP)
    frozen_at = time.monotonic()
    new.wait_for(lambda: new.metric("edgefare_periods_total"), "the standby's first period")
    print(f"FIGURE the standby published {time.monotonic() - frozen_at:.1f} s after the freeze")
    site.send("node-status", node=site.west, status="down")
    site.await_placement(placement_on_north(site.prefix))
    pods, logged = site.pods(), len(old.output())
    taken_over_at = min(periods_logged(new))

    old.child.send_signal(signal.SIGCONT)
    old.wait_for(lambda: "stands by" in old.output()[logged:], "the old leader to stand by")
    seen = old.metric("edgefare_period")
    old.wait_for(lambda: old.metric("edgefare_period") >= seen + 5, "it to follow the new leader")

    assert site.pods() == pods
    assert max(periods_logged(old)) < taken_over_at
    assert old.metric("edgefare_cluster_writes_total") == 3
    assert old.stop(signal.SIGTERM) == new.stop(signal.SIGTERM) == 0
    site.lead()
    assert_whole_periods(site)


def test_a_leader_that_is_stopped_hands_over_without_waiting_for_the_lease(site):
    old = site.lead(lease_seconds=600)
    new = site.start()
    new.wait_for(lambda: new.get("/readyz")[0] == 200, "the standby")
    assert old.stop(signal.SIGTERM) == 0
    new.await_metric("edgefare_leader", 1)
    assert new.metric("edgefare_period") == 1


@pytest.mark.parametrize("server", ["kafka", "kubernetes"])
def test_the_daemon_outlives_a_server_that_dies_in_mid_period(site, server):
    daemon = site.lead(kafka_timeout_seconds=4)
    site.kube.kubelet.stalled.add(site.north)
    site.send("node-status", node=site.west, status="down")
    wait_for(lambda: ("games", site.north) in site.owned(), "the rollout to begin")

    process = site.broker.process if server == "kafka" else site.kube.api_server
    process.stop()
    try:
        daemon.await_metric(f"edgefare_{server}_up", 0)
        daemon.await_metric("edgefare_leader", 0)
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
    finally:
        if server == "kafka":
            site.broker.restart()
        else:
            process.start()
            site.kube.await_ready()
    site.kube.kubelet.release(site.north)

    daemon.await_metric("edgefare_leader", 1)
    site.await_placement(placement_on_north(site.prefix))
    assert_whole_periods(site)
    assert daemon.metric(f"edgefare_{server}_up") == 1


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["crash", "hang"])
def test_the_last_plan_stands_while_the_solver_fails(site, fate):
    daemon = site.lead(time_limit_seconds=3, solver_grace_seconds=3)

    os.kill(daemon.solver(), fate)
    site.demand("games", "coast", 8)
    site.send("control", kind="replan")

    daemon.await_metric("edgefare_held", 1, reason="solver-failed")
    assert daemon.metric("edgefare_solver_failures_total") == 1
    assert daemon.metric("edgefare_profit") == pytest.approx(PROFIT)
    assert daemon.get("/healthz")[0] == 200
    site.await_placement(first_placement(site.prefix) | {("games", site.west): 8000})


def test_the_solver_ends_with_a_killed_daemon(site):
    daemon = site.lead()
    stat = Path(f"/proc/{daemon.solver()}/stat")
    daemon.stop(signal.SIGKILL)
    wait_for(lambda: not stat.exists() or ") Z " in stat.read_text(), "the solver to end")


def test_healthz_fails_while_the_loop_stands_still(site):
    daemon = site.lead(stall_seconds=2, kafka_timeout_seconds=60)
    site.broker.process.child.send_signal(signal.SIGSTOP)
    try:
        daemon.wait_for(lambda: daemon.get("/healthz")[0] == 503, "/healthz to fail")
    finally:
        site.broker.process.child.send_signal(signal.SIGCONT)
    daemon.wait_for(lambda: daemon.get("/healthz")[0] == 200, "/healthz to pass")
