"""From a node's failure to the published plan, and from a leader's death to its successor's plan.

python -m benchmarks.daemon_failover [MARKET]
"""

import random
import signal
import statistics
import sys
import time

from benchmarks.daemon_site import real_site
from edgefare.adapters.files import load_market
from tests.live.servers.processes import wait_for
from tests.live.site import EXAMPLE, Site, planned_sizes

NODE_FAILURES, TAKEOVERS = 10, 3


def report(what: str, seconds: list[float]) -> None:
    print(
        f"{what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s", flush=True
    )


def node_failure(site: Site, by_event: bool) -> float:
    def set_up(up: bool) -> None:
        if by_event:
            site.send("node-status", node=node, status="up" if up else "down")
        else:
            site.kube.set_ready(node, up)

    plan = site.replan()["plan"]
    site.await_placement(planned_sizes(plan))
    node, before = random.choice(sorted(plan["prices"])), len(site.records("plans"))
    time.sleep(random.uniform(0, 2))
    started = time.monotonic()
    set_up(False)
    record = wait_for(lambda: site.records("plans")[before:], "a plan", pause=0.02)[0]
    seconds = time.monotonic() - started
    assert node not in record["plan"]["prices"]
    set_up(True)
    site.replicas[0].await_metric("edgefare_node_usable", 1, node=node)
    return seconds


def takeover(site: Site) -> float:
    leader, standby = site.replicas[-1], site.start()
    standby.wait_for(lambda: standby.get("/readyz")[0] == 200, "the standby")
    time.sleep(random.uniform(3, 5))
    before = len(site.records("plans"))
    leader.stop(signal.SIGKILL)
    started = time.monotonic()
    site.send("control", kind="replan")
    wait_for(lambda: site.records("plans")[before:], "a plan")
    return time.monotonic() - started


def main(market_file: str) -> None:
    random.seed(0)
    with real_site() as site:
        site.open_market(load_market(market_file).to_dict())
        site.lead(node_recovery_seconds=0)
        for told_by, by_event in (("an event", True), ("the cluster", False)):
            times = [node_failure(site, by_event) for _ in range(NODE_FAILURES)]
            report(f"node failure told by {told_by}", times)
        report("leader killed", [takeover(site) for _ in range(TAKEOVERS)])


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else str(EXAMPLE / "market.yaml"))
