"""Nodes that come and go on purpose are no failure."""

from edgefare.daemon.ports import CPU, Machine
from tests.daemon.markets import first_placement, placement_on_north, small_market
from tests.daemon.test_rollout import settled

ROOM = {CPU: 32_000}


def with_spares(count):
    market = small_market()
    market["nodes"] += [market["nodes"][2] | {"name": f"spare-{n}"} for n in range(count)]
    return market


def test_cordoned_nodes_serve_until_their_services_have_moved():
    rig = settled()
    before = len(rig.records("allocations"))
    for name in ("west", "east"):
        rig.cluster.machines[name] = (Machine(name, ROOM, cordoned=True),)
    rig.run(10)
    assert rig.sizes() == placement_on_north() and rig.status.hold is None
    assert not any(each["cloud_vcpu"] for each in rig.records("allocations")[before:])


def test_idle_nodes_that_go_hold_nothing_and_stop_no_failover():
    rig = settled(with_spares(4))
    rig.cluster.machines |= {f"spare-{n}": () for n in range(4)}
    rig.run(2)
    assert rig.status.hold is None and rig.sizes() == first_placement()
    rig.cluster.down.add("west")
    rig.run(10)
    assert rig.sizes() == placement_on_north()


def test_all_nodes_in_use_may_fail_while_most_others_are_well():
    rig = settled(with_spares(4))
    rig.cluster.down |= {"west", "east"}
    rig.run(10)
    assert rig.sizes() == placement_on_north()


def test_a_mass_failure_is_held_and_keeps_no_traffic_on_dead_pods():
    rig = settled()
    rig.cluster.down |= {"west", "east"}
    rig.run(10)
    assert rig.status.hold == "mass-failure" and rig.allocation("video")["vcpu"] == {}


def test_a_machine_within_a_site_is_used_again_only_once_its_recovery_lasts():
    rig = settled(node_recovery_seconds=20, period_seconds=5)
    rig.cluster.machines["west"] = Machine("west", {CPU: 8000}), Machine("second", {CPU: 8000})

    def seconds_until_used():
        rig.cluster.down.add("second")
        rig.run(5)
        rig.cluster.down.clear()
        began = rig.clock.now()
        while not any(seat == "second" for _, seat in rig.sizes()):
            assert rig.clock.now() < began + 100
            rig.run(1)
        return rig.clock.now() - began

    rig.run(15)
    assert 20 <= seconds_until_used() < 30 and 40 <= seconds_until_used() < 50
