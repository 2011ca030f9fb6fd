"""How long a lost node keeps its weight, with 30 nodes, 20 services and 3,940 routes.

python -m benchmarks.route_failover

No gateway runs: the time is until the API server holds no route with weight on the node.
"""

import json
import os
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import urllib3

from benchmarks.daemon_scale import peak_megabytes
from benchmarks.daemon_site import real_site
from tests.live.servers.gateway import Gateways
from tests.live.servers.processes import wait_for
from tests.live.site import Site

NODES, SERVICES, POINTS = 30, 20, 197
SECONDS_INTO_REPAIR = 25
LOSSES = "seen in the cluster", "told by an event", "seen during the repair of the one before"


def market() -> dict:
    """Each access point has a near node and a second one, and every service has demand there."""
    node = {"vcpu": 56, "storage_gb": 100, "fixed_cost": 0.01, "variable_cost": 0}
    demand = {f"p{i}": 0.2 + i % 5 / 10 for i in range(POINTS)}
    return {
        "version": 1,
        "cloud": {"price": 0.01, "delay_ms": 60},
        "price_levels": [0.04],
        "quotas": True,
        "nodes": [{"name": f"n{j:02}", **node} for j in range(NODES)],
        "access_points": [
            {"name": f"p{i}", "delay_ms": {f"n{i % NODES:02}": 2, f"n{(i + 1) % NODES:02}": 9}}
            for i in range(POINTS)
        ],
        "services": [
            {"name": f"s{k}", "demand": demand, "delay_penalty": 0.001, "size_gb": 1}
            for k in range(SERVICES)
        ],
    }


class Weights(threading.Thread):
    """Follows which nodes each route gives weight to."""

    def __init__(self, site: Site, objects: Gateways) -> None:
        super().__init__(daemon=True)
        self._site, self._path = site, f"{objects.routes}?labelSelector=edgefare/owner&watch=true"
        self.nodes: dict[str, set[str]] = {}
        self.routes_on: Counter[str] = Counter()
        self.changed_at = time.monotonic()
        self.closing = threading.Event()
        site.resources.callback(self.closing.set)
        self.start()

    def run(self) -> None:
        path = f"{self._path}&resourceVersion=0&timeoutSeconds=3600"
        while not self.closing.wait(0.1):  # the server ends a watch that falls behind
            with suppress(OSError, urllib3.exceptions.HTTPError):
                for line in self._site.kube.request("GET", path, preload_content=False):
                    self._note(json.loads(line)["object"])

    def _note(self, route: dict) -> None:
        name, refs = route["metadata"]["name"], route["spec"]["rules"][0]["backendRefs"]
        if (nodes := {ref["name"].split("-")[2] for ref in refs[:-1]}) != self.nodes.get(name):
            self.routes_on.subtract(self.nodes.get(name, ()))
            self.routes_on.update(nodes)
            self.nodes[name], self.changed_at = nodes, time.monotonic()

    def await_quiet(self) -> None:
        def is_quiet() -> bool:
            return len(self.nodes) == SERVICES * POINTS and time.monotonic() - self.changed_at > 5

        wait_for(is_quiet, "all routes", 400, pause=1)


def cpu_seconds(processes: dict[str, int]) -> dict[str, float]:
    def used(pid: int) -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    return {name: used(pid) for name, pid in processes.items()}


def main() -> None:
    with real_site() as site:
        site.open_market(market())
        objects = Gateways(site, [f"p{i}" for i in range(POINTS)])
        objects.add_service("cloud")
        for k in range(SERVICES):
            objects.add_template(f"s{k}")
        weights, started = Weights(site, objects), time.monotonic()
        daemon = site.lead(routing="gateway-api", time_limit_seconds=10, max_moves=0)
        weights.await_quiet()
        routes, nodes, seconds = (
            len(weights.nodes),
            len(+weights.routes_on),
            weights.changed_at - started,
        )
        print(f"{routes} routes to {nodes} nodes after {seconds:.0f} s", flush=True)
        processes = {"daemon": daemon.child.pid} | site.kube.process_ids()
        site.demand("s0", "p0", 0.2)  # so that connecting the producer is not timed
        for loss, how in enumerate(LOSSES):
            if loss:
                time.sleep(SECONDS_INTO_REPAIR)
            if loss == 1:
                wait_for(lambda: daemon.metric("edgefare_placements_pending") == 0, "pods", 400, 2)
                weights.await_quiet()
            [(node, routes)] = weights.routes_on.most_common(1)
            started = time.monotonic()
            before = cpu_seconds(processes)
            if loss == 1:
                site.send("node-status", node=node, status="down")
            else:
                site.kube.set_ready(node, False)
            wait_for(lambda node=node: not weights.routes_on[node], "the weights", pause=0.02)
            seconds, after = time.monotonic() - started, cpu_seconds(processes)
            used = ", ".join(f"{name} {after[name] - before[name]:.2f}" for name in processes)
            print(f"{how}: {routes} routes in {seconds:.2f} s (CPU s: {used})", flush=True)
        print(f"peak memory of the daemon: {peak_megabytes(daemon.child.pid)} MB")


if __name__ == "__main__":
    main()
