"""Edits of templates, evictions and bad images, on the real control plane."""

import time

import pytest

from tests.daemon.markets import first_placement
from tests.live.servers.processes import wait_for
from tests.live.site import template
from tests.live.test_ordinary_cluster import REQUIRED, container, open_with
from tests.live.test_rollout import identities, images, set_image

ALONE = [
    {"labelSelector": {"matchLabels": {"app": "video"}}, "topologyKey": "kubernetes.io/hostname"}
]
CANNOT_SHARE = {
    "host port": {"containers": [container() | {"ports": [{"containerPort": 80, "hostPort": 80}]}]},
    "anti-affinity": {"affinity": {"podAntiAffinity": {REQUIRED: ALONE}}},
    "memory": {"containers": [container(memory="600Gi")]},
}


@pytest.mark.parametrize("why", CANNOT_SHARE)
def test_an_edit_rolls_out_where_old_and_new_pod_cannot_share_a_node(bare_site, why):
    site = bare_site
    open_with(site, video=CANNOT_SHARE[why])
    site.lead()
    site.await_arrival("video", "games")
    set_image(site, f"{site.deployments}/video", "example.invalid/app:2")
    wait_for(lambda: images(site) == ["1", "2", "2"], "both of video's pods to be new")
    site.await_placement(first_placement(site.prefix))


def test_recreate_and_min_ready_seconds_are_kept(site):
    edit = {"minReadySeconds": 4, "strategy": {"type": "Recreate", "rollingUpdate": None}}
    site.kube.call("PATCH", f"{site.deployments}/video", {"spec": edit})
    site.lead()
    site.await_arrival("video", "games")
    set_image(site, f"{site.deployments}/video", "example.invalid/app:2")
    first_seen = {}

    def rolled():
        seen = images(site)
        assert len(seen) <= 3
        first_seen.setdefault(seen.count("2"), time.monotonic())
        return seen == ["1", "2", "2"]

    wait_for(rolled, "both of video's pods to be new")
    assert first_seen[2] - first_seen[1] >= 2
    assert site.owned()["video", site.west]["spec"]["strategy"] == {"type": "Recreate"}


def test_a_bad_image_costs_one_pod_for_a_while_and_no_more(bare_site):
    site = bare_site
    open_with(site, video=CANNOT_SHARE["host port"])
    daemon = site.lead(ready_timeout_seconds=6, backoff_seconds=1, period_seconds=1)
    site.await_placement(first_placement(site.prefix))
    before, image = identities(site), f"example.invalid/{site.name}:9"
    site.kube.kubelet.stalled.add(image)

    set_image(site, f"{site.deployments}/video", image)

    daemon.await_metric("edgefare_cluster_writes_total", 1, action="revert")
    site.await_placement(first_placement(site.prefix))
    reverted, period = identities(site), daemon.metric("edgefare_period")
    daemon.wait_for(lambda: daemon.metric("edgefare_period") > period + 8, "back-offs to end")
    assert (identities(site), images(site)) == (reverted, ["1", "1", "1"])
    assert len(set(before) - set(reverted)) == 1 and site.events("UpdateFailed")
    set_image(site, f"{site.deployments}/video", "example.invalid/app:2")
    wait_for(lambda: images(site) == ["1", "2", "2"], "the mended template")


def test_a_template_that_is_replaced_by_force_costs_no_pod(site):
    daemon = site.lead(period_seconds=0.5)
    site.await_placement(first_placement(site.prefix))
    before, period = identities(site), daemon.metric("edgefare_period")
    site.kube.call("DELETE", f"{site.deployments}/video")
    daemon.wait_for(lambda: daemon.metric("edgefare_period") > period + 4, "plans without it")
    site.kube.call("POST", site.deployments, template("video"))
    site.replan()
    assert identities(site) == before and daemon.metric("edgefare_cluster_writes_total") == 3


def test_a_resized_pod_comes_back_at_its_size_without_the_daemon(site):
    daemon = site.lead()
    site.await_arrival("video", "games")
    before, resized = identities(site), first_placement(site.prefix) | {("games", site.west): 9000}
    site.demand("games", "coast", 9)
    site.replan()
    site.await_placement(resized)
    daemon.await_metric("edgefare_placements_pending", 0)
    daemon.stop()
    assert identities(site) == before and not site.owned()["games", site.west]["spec"].get("paused")

    site.kube.call("DELETE", f"{site.core}/pods?labelSelector=app%3Dgames")

    wait_for(lambda: len(set(identities(site)) - set(before)) == 1, "a new pod")
    site.await_placement(resized)
