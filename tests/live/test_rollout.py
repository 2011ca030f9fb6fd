"""Steady decisions and careful rollout, on the real servers."""

import json
import time

import pytest

from tests.daemon.markets import PROFIT, first_placement, placement_on_north, small_market
from tests.live.servers.processes import wait_for
from tests.live.site import planned_sizes, template


def identities(site):
    return sorted(pod["metadata"]["uid"] for pod in site.pods())


def images(site):
    return sorted(pod["spec"]["containers"][0]["image"][-1] for pod in site.pods())


def set_image(site, path, image):
    containers = [{"name": "app", "image": image}]
    site.kube.call("PATCH", path, {"spec": {"template": {"spec": {"containers": containers}}}})


def test_the_same_input_writes_nothing_and_a_new_size_keeps_the_pod(site):
    daemon = site.lead()
    site.await_placement(first_placement(site.prefix))
    pods = identities(site)

    for _ in range(3):
        site.replan()
    assert daemon.metric("edgefare_cluster_writes_total") == 3

    site.demand("games", "coast", 8.25)
    site.replan()
    site.await_placement(first_placement(site.prefix) | {("games", site.west): 8250})
    assert identities(site) == pods
    wait_for(lambda: f"resize on {site.west} at 8.25 vCPU" in site.events("Placed"), "the Event")


def test_a_resize_that_the_kubelet_finds_infeasible_replaces_that_pod(site):
    site.lead()
    site.await_placement(first_placement(site.prefix))
    before = identities(site)
    name = site.pods()[0]["metadata"]["name"]
    condition = {"type": "PodResizePending", "status": "True", "reason": "Infeasible"}
    site.kube.call(
        "PATCH", f"{site.core}/pods/{name}/status", {"status": {"conditions": [condition]}}
    )

    wait_for(lambda: name not in {pod["metadata"]["name"] for pod in site.pods()}, "a new pod")
    site.await_placement(first_placement(site.prefix))
    assert len(set(before) & set(identities(site))) == 2


def test_routing_waits_for_the_new_pods_and_the_old_ones_wait_for_it(site):
    daemon = site.lead()
    site.kube.kubelet.stalled.add(site.north)

    site.command("control", "drain", site.west)

    both = first_placement(site.prefix) | placement_on_north(site.prefix)
    wait_for(lambda: site.running() == sorted(both.items()), "old and new pods side by side")
    time.sleep(2)
    games = site.allocation("games")
    assert (games["period"], games["moving"], list(games["vcpu"])) == (2, True, [site.west])
    assert (
        len(site.pods()) == 5
        and daemon.metric("edgefare_service_pods_pending", service="games") == 2
    )
    site.kube.kubelet.release(site.north)
    site.await_placement(placement_on_north(site.prefix))
    assert site.await_arrival("games")[0]["vcpu"] == {site.north: 6}


def test_a_pod_that_never_starts_is_planned_around(site):
    site.kube.kubelet.stalled.add(site.east)
    daemon = site.lead(ready_timeout_seconds=10)
    site.await_placement(placement_on_north(site.prefix))
    _, record = site.records("plans")
    assert record["pins"]["barred"] == [["video", site.east]]
    assert site.east in site.events("BackedOff")[0]
    daemon.await_metric("edgefare_placements_backed_off", 1)


def test_a_template_change_rolls_out_a_node_at_a_time(site):
    site.lead()
    site.await_placement(first_placement(site.prefix))
    image = f"example.invalid/{site.name}:2"
    site.kube.kubelet.stalled.add(image)

    set_image(site, f"{site.deployments}/video", image)

    wait_for(lambda: images(site) == ["1", "1", "1", "2"], "one new pod beside the old")
    time.sleep(3)
    assert images(site) == ["1", "1", "1", "2"]
    site.kube.kubelet.release(image)
    wait_for(lambda: images(site) == ["1", "2", "2"], "both of video's pods to be new")
    site.await_placement(first_placement(site.prefix))


def test_drift_is_repaired_orphans_go_and_what_is_not_ours_stays(site):
    first = site.lead()
    site.await_placement(first_placement(site.prefix))
    first.stop()
    owned = site.owned()
    paths = {pair: f"{site.deployments}/{each['metadata']['name']}" for pair, each in owned.items()}
    site.kube.call("PATCH", paths["video", site.west], {"spec": {"replicas": 0}})
    set_image(site, paths["video", site.east], "example.invalid/tampered:9")
    # Someone's copy of one of ours, with all its labels.
    copy = template("copy")
    original = owned["games", site.west]["metadata"]
    copy["metadata"] |= {key: original[key] for key in ("labels", "annotations")}
    site.kube.call("POST", site.deployments, copy)
    site.send("provider-prices", kind="service-leave", service="games")
    site.send("control", kind="replan")

    site.lead()

    expected = {
        pair: size for pair, size in first_placement(site.prefix).items() if "video" in pair
    }
    site.await_placement(expected)
    wait_for(lambda: images(site) == ["1", "1"], "the template's image")
    site.kube.call("DELETE", paths["video", site.west])
    wait_for(
        lambda: site.kube.request("GET", paths["video", site.west]).status == 200, "its return"
    )
    for name in ("copy", "video", "games"):
        assert site.kube.call("GET", f"{site.deployments}/{name}")["metadata"]["generation"] == 1


def test_other_pods_and_cordons_shrink_the_market(site):
    container = {"name": "x", "image": "example.invalid/x", "resources": {"requests": {"cpu": 29}}}
    pod = {
        "metadata": {"name": "other"},
        "spec": {"nodeName": site.east, "containers": [container]},
    }
    site.kube.call("POST", f"{site.core}/pods", pod)
    site.lead()
    assert [node["vcpu"] for node in site.records("plans")[0]["market"]["nodes"]] == [32, 3, 32]
    site.await_placement(placement_on_north(site.prefix))

    site.kube.call("PATCH", f"/api/v1/nodes/{site.north}", {"spec": {"unschedulable": True}})

    record = wait_for(lambda: site.records("plans")[1:], "a plan")[0]
    assert record["drained"] == [site.north] and site.north not in record["plan"]["prices"]
    site.await_placement(planned_sizes(record["plan"]))


def test_an_operator_pauses_pins_and_drains_without_a_restart(site):
    daemon = site.lead()

    site.command("control", "pause")
    site.command("control", "pin-price", site.east, 0.02)
    daemon.await_metric("edgefare_held", 1, reason="paused")
    assert len(site.records("plans")) == 1
    assert "paused" in site.events("Held")[0]
    site.command("control", "resume")
    daemon.await_metric("edgefare_node_price", 0.02, node=site.east)

    site.command("control", "unpin-price", site.east)
    site.command("control", "pin-placement", "video", site.east, "--off")
    site.await_placement(placement_on_north(site.prefix))
    site.command("control", "unpin-placement", "video", site.east)
    site.command("control", "drain", site.north)
    site.await_placement(first_placement(site.prefix))
    site.command("control", "undrain", site.north)
    site.command("control", "replan")
    assert "unknown node 'wets'" in site.command("control", "drain", "wets", status=2).stderr
    assert "not a level" in site.command("control", "pin-price", site.east, 7, status=2).stderr


def test_limits_hold_back_what_is_published_and_what_runs(bare_site):
    site = bare_site
    site.open_market(small_market(site.prefix) | {"limits": {"max_moves": 1}})
    site.lead()
    site.send("provider-prices", kind="node-rent", node=site.north, rent=0.01)
    plans = [planned_sizes(site.records("plans")[0]["plan"]), planned_sizes(site.replan()["plan"])]
    assert len(plans[0].keys() ^ plans[1].keys()) <= 1
    site.await_placement(plans[1])


def test_a_dry_run_changes_nothing_outside(site):
    daemon = site.lead(dry_run=True)
    assert daemon.metric("edgefare_profit") == pytest.approx(PROFIT)
    with site.broker.admin() as admin:
        assert not [name for name in admin.list_topics() if site.name in name]
    leases = site.kube.items(f"/apis/coordination.k8s.io/v1/namespaces/{site.name}/leases")
    assert not (site.owned() or leases or site.events("Placed"))


def test_a_bad_edit_of_the_market_keeps_the_old_one(site):
    daemon = site.lead()
    edited = small_market(site.prefix)

    site.market_file.write_text(json.dumps(edited | {"price_levels": ["cheap"]}))
    daemon.await_metric("edgefare_market_file_faulty", 1)
    assert site.replan()["plan"]["profit"] == pytest.approx(PROFIT)

    site.market_file.write_text(json.dumps(edited | {"price_levels": [0.05]}))
    daemon.await_metric("edgefare_market_file_faulty", 0)
    assert set(site.replan()["plan"]["prices"].values()) == {0.05}
