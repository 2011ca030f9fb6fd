"""How plans reach the cluster."""

import random
from collections import Counter
from dataclasses import replace

from edgefare.daemon.ports import ClusterView, Template, Workload
from edgefare.daemon.rollout.steps import next_steps
from tests.daemon.markets import first_placement, placement_on_north
from tests.daemon.rig import START, Rig


def running(millicores, digest="v1"):
    return Workload(digest, millicores, millicores, ready=True, settled=True)


def test_routing_is_published_after_the_new_pods_and_before_the_old_ones_go():
    rig = Rig()
    rig.step()
    seen = []

    def noting(write):
        return lambda *given: (
            seen.append((write.__name__, len(rig.records("plans")))),
            write(*given),
        )

    rig.cluster.deploy, rig.cluster.remove = noting(rig.cluster.deploy), noting(rig.cluster.remove)
    rig.send("control", kind="drain", node="west", drained=True)
    rig.step()
    assert seen == [("deploy", 1)] * 2 + [("remove", 2)] * 3


def test_a_pod_that_never_starts_is_planned_around_and_tried_again_later():
    rig = Rig(ready_timeout_seconds=5, backoff_seconds=400)
    rig.cluster.never_ready.add(("video", "east"))
    assert rig.step() is None
    assert rig.clock.now() >= START + 5 and "BackedOff" in rig.reasons()
    assert rig.step().number == 1
    assert rig.sizes() == placement_on_north()
    rig.cluster.never_ready.clear()
    rig.next_period()
    assert rig.sizes() == placement_on_north()
    rig.next_period()
    assert rig.sizes() == first_placement()


def test_a_pod_is_replaced_where_it_cannot_be_resized():
    rig = Rig()
    rig.step()
    rig.cluster.can_resize = False
    rig.demand(8)
    rig.next_period()
    assert (rig.sizes()["games", "west"], rig.status.cluster_writes["replace"]) == (8000, 1)


def test_drift_is_repaired_and_orphans_are_removed():
    rig = Rig()
    rig.step()
    workloads = rig.cluster.workloads
    del workloads["games", "west"]
    workloads["video", "west"] = replace(workloads["video", "west"], drifted=True)
    workloads["gone", "north"] = running(1000)
    rig.step(15)
    assert rig.sizes() == first_placement()
    assert not workloads["video", "west"].drifted


def test_a_service_without_a_template_is_served_by_the_cloud():
    rig = Rig()
    rig.cluster.templates["games"] = None
    assert rig.step().plan.services["games"].cloud_vcpu == 6
    assert "NoTemplate" in rig.reasons()


def test_a_template_rolls_on_only_when_the_last_node_has_settled():
    wanted = {("video", node): 1000 for node in "abc"}
    workloads = dict.fromkeys(wanted, running(1000))

    def updated():
        view = ClusterView({"video": Template("v2")}, workloads)
        return [
            step.pair[1] for step in next_steps(view, wanted, wanted, dict.fromkeys("abc", 9000))
        ]

    assert updated() == ["a"]
    workloads["video", "a"] = replace(running(1000, "v2"), settled=False)
    assert updated() == []
    workloads["video", "a"] = running(1000, "v2")
    assert updated() == ["b"]


def test_no_step_overfills_a_node_starves_a_pod_or_removes_what_serves():
    rng, services, room = random.Random(3), "abcdef", 6000

    def some_plan():
        chosen = rng.sample(services, rng.randint(1, 5))
        most = room // len(chosen)
        return {(service, "node"): rng.choice([most, rng.randint(100, most)]) for service in chosen}

    def take_steps(sizes, wanted, serving):
        workloads = {pair: running(size) for pair, size in sizes.items()}
        view = ClusterView(dict.fromkeys(services, Template("v1")), workloads)
        steps = next_steps(view, wanted, serving, {"node": room})
        for step in steps:
            sizes[step.pair] = step.millicores
            assert sizes.total() <= room
        return steps

    for _ in range(500):
        before, wanted = some_plan(), some_plan()
        sizes = Counter(before)
        take_steps(sizes, wanted, before)
        assert all(sizes[pair] >= size // 2 - 1 for pair, size in (before | wanted).items())
        assert not take_steps(sizes, wanted, before)
        take_steps(sizes, wanted, wanted)
        assert +sizes == wanted
