"""The first release runs on the real servers, is stopped, and this one takes over."""

import json
import re
import signal
import subprocess
import sys

import pytest

from tests.daemon.markets import first_placement
from tests.live.servers.processes import built, own_environment, wait_for
from tests.live.site import Replica, template, variables
from tests.live.test_rollout import identities

OLD_CLIENT = """
import json
from edgefare.client import Client
import edgefare.daemon.placer
client = Client()
print(json.dumps([{p.node: (p.period, p.price) for p in client.prices()},
                  [a.vcpu for a in client.allocations("games")]]))
"""


def metric_names(replica):
    return set(re.findall(r"^edgefare_\w+", replica.get("/metrics")[1], re.MULTILINE))


def test_the_new_daemon_carries_on_where_the_first_release_stopped(site):
    release = {"PYTHONPATH": str(built("d71f2b8"))}
    old = Replica(site.settings, site.folder / "old.log", **release)
    site.replicas.append(old)
    old.wait_for(lambda: old.metric("edgefare_profit"), "the old release's plan", 600)
    site.kube.call("POST", site.deployments, template("maps"))
    site.send(
        "provider-prices", kind="service-join", service="maps", delay_penalty=0.001, size_gb=1
    )
    site.demand("maps", "coast", 2)
    site.demand("games", "coast", 7)
    site.send("control", kind="pin-price", node=site.east, price=0.03)
    sizes = first_placement(site.prefix) | {("games", site.west): 7000, ("maps", site.west): 2000}
    site.replan()
    site.await_placement(sizes)
    pods, names = identities(site), metric_names(old)
    assert "edgefare_service_backed_off" not in names and old.stop(signal.SIGTERM) == 0
    last = site.records("plans")[-1]

    new = site.lead()
    record = site.replan()

    assert record["period"] == last["period"] + 1
    assert record["plan"]["prices"][site.east] == 0.03
    assert record["plan"]["services"] == last["plan"]["services"]
    new.await_metric("edgefare_placements_pending", 0)
    assert identities(site) == pods and new.metric("edgefare_cluster_writes_total") == 0
    assert names <= metric_names(new)
    again = json.loads(site.command("history", last["period"], "--solve", "--json").stdout)
    assert again["profit"] == pytest.approx(last["plan"]["profit"])
    environment = own_environment(**variables(site.settings), **release)
    read = subprocess.run(
        [sys.executable, "-c", OLD_CLIENT], env=environment, capture_output=True, cwd=site.folder
    )
    prices, bought = json.loads(read.stdout or read.stderr)
    assert (prices[site.east], bought) == ([record["period"], 0.03], [{site.west: 7}])

    # A standby of the old release, as during a rolling upgrade, follows the new leader.
    old.start()
    old.await_metric("edgefare_period", record["period"])
    wait_for(lambda: old.get("/readyz")[0] == 200, "the old standby")
