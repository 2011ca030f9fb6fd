"""Old pods wait for the gateways, and nobody else is blamed for that."""

from edgefare.daemon.loop import Daemon, Ports
from edgefare.daemon.ports import RouteReport
from tests.daemon.markets import small_market
from tests.daemon.rig import UnrulyRig


class StalledRouter:
    def steer(self, routing, may_write):
        return RouteReport()

    def is_drained(self, pair):
        return False


def test_a_pod_that_waits_for_the_room_of_a_draining_one_is_not_backed_off():
    market = small_market()
    market["nodes"][0]["vcpu"] = 10
    rig = UnrulyRig(market, routing="gateway-api", period_seconds=3600)
    rig.cluster.free["west"] = 10_000
    ports = rig.source, rig.bus, rig.cluster, rig.solver, rig.election, rig.clock
    rig.daemon = Daemon(rig.settings, Ports(*ports, router=StalledRouter()))

    def pin(here, there):
        for service, placed in ((here, True), (there, False)):
            rig.send("control", kind="pin-placement", service=service, node="west", placed=placed)

    pin("video", "games")
    rig.run(20)
    pin("games", "video")
    rig.run(140)
    assert ("video", "west") in rig.sizes() and not rig.daemon.status.drain_timeouts
    rig.run(30)
    assert rig.sizes()["games", "west"] == 6000 and ("video", "west") not in rig.sizes()
    assert rig.daemon.status.drain_timeouts and "BackedOff" not in rig.reasons()
