"""One service's trouble, or the API server's, on the real servers."""

import json
import time
from contextlib import closing

import pytest

from edgefare.adapters.kubernetes import Api, KubernetesCluster, LeaseElection, cache
from tests.daemon.markets import first_placement, small_market
from tests.live.servers.middlemen import Webhook, relayed_kubeconfig
from tests.live.servers.processes import wait_for
from tests.live.site import template


@pytest.mark.parametrize("trouble", ["bad image", "failing webhook"])
def test_the_others_are_served_and_moved_while_one_service_cannot_start(bare_site, trouble):
    site, market = bare_site, small_market(bare_site.prefix)
    market["services"].append(market["services"][1] | {"name": "maps", "demand": {"coast": 3}})
    site.open_market(market, templates=False)
    image = f"example.invalid/{site.name}:bad"
    for service in ("video", "games", "maps"):
        site.kube.call("POST", site.deployments, template(service, *[image] * (service == "maps")))
    site.kube.kubelet.stalled.add(image)
    if trouble == "failing webhook":
        Webhook(site, "maps", {"code": 500, "message": "it has crashed"})
    daemon = site.lead(ready_timeout_seconds=3600)
    began = time.monotonic()

    site.await_arrival("video", "games")
    served = time.monotonic()
    site.send("node-status", node=site.west, status="down")
    wait_for(
        lambda: site.west not in site.allocation("games")["vcpu"], "the node to leave", pause=0.02
    )
    withdrawn = time.monotonic()
    wait_for(lambda: len(site.records("plans")) == 2, "a plan")
    assert site.await_arrival("video", "games")[1]["vcpu"] == {site.north: 6}
    moved = time.monotonic()

    print(f"served in {served - began:.1f} s; moved in {moved - served:.1f} s")
    print(f"the lost node left the routing in {withdrawn - served:.2f} s")
    assert all(not r["vcpu"] for r in site.records("allocations") if r["service"] == "maps")
    assert daemon.metric("edgefare_periods_total") == 2
    if trouble == "failing webhook":
        daemon.await_metric("edgefare_service_backed_off", 1, service="maps")
        assert "it has crashed" in wait_for(lambda: site.events("Refused"), "the Event")[0]


def test_a_throttled_write_keeps_its_plan_and_waits_as_asked(site):
    webhook = Webhook(site, "games", {"code": 429, "details": {"retryAfterSeconds": 3}})
    daemon = site.lead()
    wait_for(lambda: len(webhook.asked) >= 2, "a second try")
    webhook.status = None
    site.await_placement(first_placement(site.prefix))
    assert webhook.asked[1] - webhook.asked[0] >= 3
    assert daemon.metric("edgefare_periods_total") == 1


@pytest.mark.parametrize("fault", ["silent", "expired"])
def test_the_cache_outlives_a_broken_watch(site, fault, monkeypatch):
    monkeypatch.setattr(cache, "WATCH_SECONDS", 2)
    relay, kubeconfig = relayed_kubeconfig(site)
    api = Api(kubeconfig, site.name)
    with closing(KubernetesCluster(api, site.name, watch=True)) as cluster:
        assert cluster.nodes_up([site.west]) == {site.west}
        if fault == "silent":
            monkeypatch.setattr("edgefare.adapters.kubernetes.api.TIMEOUT_SECONDS", 1)
            relay.fall_silent()
        else:
            site.kube.api_server.stop()  # it forgets what happened before its start
            site.kube.api_server.start()
            site.kube.await_ready()
            watch, told = api.watch, []

            def from_long_ago(path, seconds, **query):
                changes = list(watch(path, seconds, **query | {"resourceVersion": "1"}))
                told.extend(change["object"].get("code") for change in changes)
                return iter(changes)

            monkeypatch.setattr(api, "watch", from_long_ago)
            wait_for(lambda: 410 in told, "the server to call a watch expired")
        site.kube.set_ready(site.west, False)
        wait_for(lambda: not cluster.nodes_up([site.west]), "the change to be seen")


def test_a_token_that_cannot_be_refreshed_for_a_while_does_not_end_the_election(site):
    api, broken = Api(site.kube.kubeconfig, site.name), []

    def refresh(configuration):
        if broken:
            raise json.JSONDecodeError("the plugin printed nonsense", "", 0)

    api._client.configuration.refresh_api_key_hook = refresh
    with closing(LeaseElection(api, site.name, 2, lambda: True)) as election:
        wait_for(election.term, "the Lease")
        broken.append(True)
        wait_for(lambda: not election.term(), "the Lease to lapse")
        broken.clear()
        assert wait_for(election.term, "the Lease again") == 2
