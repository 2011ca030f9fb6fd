"""Nodes that are drained and replaced on purpose, and a control plane that is restored."""

import shutil
import signal
import time
from contextlib import closing

from edgefare.adapters.kubernetes import Api, KubernetesCluster
from tests.live.servers.gateway import Edge
from tests.live.servers.kube import Kube
from tests.live.servers.processes import wait_for

NODES, POINTS, SERVICES = 15, [f"p{n}" for n in range(5)], ["video", "games"]
WAYS_TO_DRAIN = [
    {"unschedulable": True},
    {"taints": [{"key": "karpenter.sh/disrupted", "effect": "NoSchedule"}]},
    {"taints": [{"key": "ToBeDeletedByClusterAutoscaler", "effect": "NoSchedule"}]},
]


def market(nodes):
    """Each access point is near one node of each third, and the first third is the cheapest."""
    node = {"vcpu": 16, "storage_gb": 100, "variable_cost": 0}
    terms = {"demand": dict.fromkeys(POINTS, 5), "delay_penalty": 0.001, "size_gb": 1}
    return {
        "version": 1,
        "cloud": {"price": 0.01, "delay_ms": 60},
        "price_levels": [0.04],
        "quotas": True,
        "forecast": {"risk": 0.01},
        "nodes": [
            {"name": name, "fixed_cost": 0.15 - 0.05 * (n // 5), **node}
            for n, name in enumerate(reversed(nodes))
        ],
        "access_points": [
            {"name": point, "delay_ms": dict.fromkeys(nodes[n :: len(POINTS)], 2)}
            for n, point in enumerate(POINTS)
        ],
        "services": [{"name": name, **terms} for name in SERVICES],
    }


def test_every_node_is_drained_and_replaced_and_no_request_fails(bare_site):
    site, nodes = bare_site, [f"{bare_site.prefix}n{n}" for n in range(NODES)]
    site.open_market(market(nodes))
    edge = site.resources.enter_context(closing(Edge(site, POINTS, SERVICES)))
    site.lead(routing="gateway-api", route_drain_seconds=5, billing=True, time_limit_seconds=5)
    load = edge.load([(service, point) for service in SERVICES for point in POINTS], 5)
    moved = set()
    for number, way in enumerate(WAYS_TO_DRAIN):
        third = set(nodes[5 * number : 5 * number + 5])
        moved |= third & site.nodes_in_use()
        for node in third:
            site.kube.call("PATCH", f"/api/v1/nodes/{node}", {"spec": way})
        wait_for(lambda third=third: not third & site.nodes_in_use(), "the drain", pause=0.3)
        for node in third:
            site.kube.call("DELETE", f"/api/v1/nodes/{node}")
        site.replan()
        # The first third comes back late, so that the pods have to take the last one too.
        for node in [(), nodes[:10], nodes[10:]][number]:
            site.kube.add_node(node, 16)
    time.sleep(1)
    load.close()
    answers = [who for own in load.answers.values() for _, who in own]
    assert len(moved) == NODES and len(answers) > 500 and not load.failures(0)
    print(f"{answers.count('cloud')} of {len(answers)} requests went to the cloud")
    assert answers.count("cloud") < len(answers) / 20


def test_a_restored_etcd_is_listed_again_at_once(tmp_path):
    with closing(Kube(tmp_path)) as kube:

        def with_servers_stopped(work):
            kube.api_server.stop()
            kube.store.stop(signal.SIGTERM)
            work()
            kube.store.start()
            kube.api_server.start()
            kube.await_ready()

        def restore():
            shutil.rmtree(tmp_path / "etcd")
            (tmp_path / "backup").rename(tmp_path / "etcd")

        kube.add_node("old", 4)
        with_servers_stopped(lambda: shutil.copytree(tmp_path / "etcd", tmp_path / "backup"))
        with closing(
            KubernetesCluster(Api(kube.kubeconfig, "default"), "m", watch=True)
        ) as cluster:
            kube.add_node("new", 4)
            for n in range(500):  # so that the restored versions do not soon catch up
                kube.call("PATCH", "/api/v1/nodes/new", {"metadata": {"labels": {"n": str(n)}}})
            wait_for(lambda: cluster.nodes_up(["old", "new"]) == {"old", "new"}, "both nodes")

            with_servers_stopped(restore)
            wait_for(lambda: cluster.nodes_up(["old", "new"]) == {"old"}, "the restored state", 30)
            kube.set_ready("old", False)
            wait_for(lambda: not cluster.nodes_up(["old"]), "a later change", 30)
