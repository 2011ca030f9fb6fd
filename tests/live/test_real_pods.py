"""Pods that end slowly, restart or refuse when resized, get sidecars, or fail an update."""

import time

import pytest

from tests.daemon.markets import first_placement, placement_on_north, small_market
from tests.live.servers.middlemen import Injector
from tests.live.servers.processes import wait_for
from tests.live.test_ordinary_cluster import container, open_with
from tests.live.test_rollout import images, set_image

RESTARTS = {"resizePolicy": [{"resourceName": "cpu", "restartPolicy": "RestartContainer"}]}


def full_west(site):
    market = small_market(site.prefix)
    market["nodes"][0]["vcpu"] = 16
    return market


def pod_ids(site):
    return {pod["metadata"]["uid"] for pod in site.pods()}


def test_a_good_image_is_not_blamed_while_the_old_pod_takes_long_to_end(bare_site):
    site = bare_site
    open_with(site, full_west(site))
    site.lead(ready_timeout_seconds=5)
    site.await_arrival("video", "games")
    site.kube.kubelet.slow_to_end.add(site.west)
    set_image(site, f"{site.deployments}/games", "example.invalid/app:2")
    wait_for(lambda: "2" in images(site), "the new pod")
    time.sleep(9)
    assert any("nodeName" not in pod["spec"] for pod in site.pods())
    site.kube.kubelet.release(site.west)
    site.await_placement(first_placement(site.prefix))
    assert images(site) == ["1", "1", "2"]
    assert not site.events("UpdateFailed") + site.events("BackedOff")


@pytest.mark.parametrize("why", ["restart", "infeasible"])
def test_a_change_that_would_end_a_pod_must_be_worth_it(bare_site, why):
    site = bare_site
    open_with(site, games={"containers": [container() | (RESTARTS if why == "restart" else {})]})
    if why == "infeasible":
        site.kube.kubelet.static_cpu.add(site.west)
    daemon = site.lead()
    site.await_arrival("video", "games")
    pods = pod_ids(site)
    for change in range(1, 11):
        site.demand("games", "coast", 6 * 1.005**change)
        site.replan()
        site.await_arrival("games")
    site.await_placement(first_placement(site.prefix))
    assert pod_ids(site) == pods
    # A refusal shows only once a resize has been asked for, which is then withdrawn.
    resizes = daemon.metric("edgefare_cluster_writes_total", action="resize") or 0
    assert resizes == (2 if why == "infeasible" else 0)

    site.demand("games", "coast", 9)
    site.replan()
    site.await_placement(first_placement(site.prefix) | {("games", site.west): 9000})
    assert len(pod_ids(site) - pods) == 1


@pytest.mark.parametrize("vcpu", [0.05, 6])
def test_an_injected_sidecar_counts_towards_its_pods_size(bare_site, vcpu):
    site, market = bare_site, full_west(bare_site)
    market["services"][1]["demand"]["coast"] = vcpu
    open_with(site, market)
    Injector(site, "games", container("proxy"))
    time.sleep(1)  # until the API server has read the webhook's configuration
    daemon = site.lead()
    site.await_placement(
        first_placement(site.prefix) | {("games", site.west): max(101, vcpu * 1000)}
    )
    daemon.await_metric("edgefare_placements_pending", 0)
    writes = daemon.metric("edgefare_cluster_writes_total")
    time.sleep(3)
    assert daemon.metric("edgefare_cluster_writes_total") == writes <= 8
    assert sorted(len(pod["spec"]["containers"]) for pod in site.pods()) == [1, 1, 2]


def test_a_failed_release_is_told_outlives_a_node_and_can_be_retried(site):
    image = f"example.invalid/{site.name}:2"
    site.kube.kubelet.stalled.add(image)
    site.lead(ready_timeout_seconds=5)
    site.await_arrival("video", "games")
    assert "2 of 2 pods" in site.command("wait", "video").stdout

    set_image(site, f"{site.deployments}/video", image)
    assert "did not start, and went back" in site.command("wait", "video", status=1).stderr
    site.await_placement(first_placement(site.prefix))
    site.kube.set_ready(site.west, False)
    site.await_placement(placement_on_north(site.prefix))
    assert images(site) == ["1", "1"]
    assert "0 of 1" in site.command("wait", "video", "--timeout", 1, status=1).stderr

    site.kube.kubelet.release(image)
    site.command("control", "retry", "video")
    site.command("wait", "video")
    wait_for(lambda: images(site) == ["1", "2"], "the old pod to go")
