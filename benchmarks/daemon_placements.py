"""Applies 500 placements, and counts the API server's writes while the same plan is kept.

python -m benchmarks.daemon_placements
"""

import time

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.daemon_site import real_site
from tests.live.site import Site, planned_sizes

NODES, SERVICES, REPEATS = 20, 25, 3


def market() -> dict:
    """Each place reaches one node, so every service belongs on every node."""
    node = {"vcpu": 64, "storage_gb": 100, "fixed_cost": 0.1, "variable_cost": 0}
    service = {"demand": {f"p{j}": 2 for j in range(NODES)}, "delay_penalty": 0.001, "size_gb": 1}
    return {
        "version": 1,
        "cloud": {"price": 0.01, "delay_ms": 60},
        "price_levels": [0.04],
        "nodes": [{"name": f"n{j}", **node} for j in range(NODES)],
        "access_points": [{"name": f"p{j}", "delay_ms": {f"n{j}": 2}} for j in range(NODES)],
        "services": [{"name": f"s{k}", **service} for k in range(SERVICES)],
    }


def writes(site: Site) -> float:
    """By anyone, to Deployments and pods, as the API server counts them."""
    text = site.kube.request("GET", "/metrics").data.decode()
    counts = "\n".join(
        line for line in text.splitlines() if line.startswith("apiserver_request_total")
    )
    return sum(
        sample.value
        for family in text_string_to_metric_families(counts)
        for sample in family.samples
        if sample.labels["resource"] in ("deployments", "pods")
        and sample.labels["verb"] not in ("GET", "LIST", "WATCH")
    )


def main() -> None:
    with real_site() as site:
        site.open_market(market())
        before, daemon = writes(site), site.lead(time_limit_seconds=10, reconcile_seconds=2)
        sizes = planned_sizes(site.records("plans")[0]["plan"])
        site.await_placement(sizes)
        while (applied := writes(site)) != (time.sleep(3) or writes(site)):
            pass  # The controllers are still writing the Deployments' status.
        print(
            f"{len(sizes)} placements Ready in {daemon.metric('edgefare_rollout_seconds'):.1f} s: "
            f"{daemon.metric('edgefare_cluster_writes_total'):.0f} writes by the daemon, "
            f"{applied - before:.0f} with the controllers'"
        )
        for _ in range(REPEATS):
            site.replan()
            time.sleep(3)
            seconds, more = daemon.metric("edgefare_rollout_seconds"), writes(site) - applied
            print(f"the same plan again: checked in {seconds:.2f} s, {more:.0f} writes")


if __name__ == "__main__":
    main()
