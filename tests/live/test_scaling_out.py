"""Many pods behind one backend, through a real gateway."""

from collections import Counter
from contextlib import closing

from tests.daemon.markets import small_market
from tests.live.servers.gateway import Edge
from tests.live.servers.processes import wait_for

ZONE = "topology.kubernetes.io/zone"


def test_a_service_scales_out_and_in_behind_one_backend_and_no_request_fails(bare_site):
    site, market = bare_site, small_market(bare_site.prefix)
    market["nodes"][0] |= {"vcpu": 60, "selector": {ZONE: site.west}}
    for n in range(3):
        site.add_node(f"{site.west}-{n}", 20, labels={ZONE: site.west})
    site.open_market(market)
    edge = site.resources.enter_context(closing(Edge(site, ["coast", "city"], ["video", "games"])))
    daemon = site.lead(routing="gateway-api", route_drain_seconds=5)
    load = edge.load([("games", "coast"), ("video", "coast")], 10)

    def settles_at(vcpu, pods, backends):
        site.demand("games", "coast", vcpu)
        site.replan()

        def settled():
            own = [(node, size) for (service, node), size in site.running() if service == "games"]
            refs = edge.owned()["games", "coast"]["spec"]["rules"][0]["backendRefs"]
            is_routed = (len(refs) - 1, edge.edge_weight("games", "coast")) == (backends, 1000)
            is_whole = not daemon.metric("edgefare_placements_pending")
            return len(own) == pods and is_routed and is_whole and own

        return wait_for(settled, f"{pods} pods", pause=0.3)

    def set_most(quantity):
        edit = {"metadata": {"annotations": {"edgefare/max-pod-cpu": quantity}}}
        site.kube.call("PATCH", f"{site.deployments}/games", edit)

    set_most("1500m")
    pods = settles_at(26.1, 18, 1)
    assert {size for _, size in pods} == {1450} and set(Counter(n for n, _ in pods).values()) == {6}
    assert {size for _, size in settles_at(4, 4, 1)} == {1000}
    set_most(None)
    settles_at(4, 4, 4)
    assert not load.failures(0) and daemon.metric("edgefare_route_drain_timeouts_total") == 0

    set_most("two")
    assert "max-pod-cpu should be a quantity" in site.command("doctor", status=1).stdout
