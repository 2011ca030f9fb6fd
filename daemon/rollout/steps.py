"""Works out the writes that bring the cluster nearer to a plan. It makes none of them."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Literal, NamedTuple

from edgefare.daemon.ports import ClusterView, Pair, Workload
from edgefare.optimizer import Plan

Action = Literal["remove", "resize", "replace", "create", "repair", "update"]


class Step(NamedTuple):
    action: Action
    pair: Pair
    millicores: int = 0
    surge: bool = False
    """The node has room for the new pod beside the old."""


def sizes(plan: Plan) -> dict[Pair, int]:
    """Each pod's request. Rounding down lets a full node's pods still fit it."""
    return {
        (service, node): math.floor(vcpu * 1000 + 1e-6)
        for service, share in plan.services.items()
        for node, vcpu in share.vcpu.items()
    }


def next_steps(
    view: ClusterView,
    wanted: Mapping[Pair, int],
    serving: Mapping[Pair, int],
    free_millicores: Mapping[str, int],
    failing: Collection[str] = (),
) -> list[Step]:
    """In order: remove orphans, shrink, grow, create, and roll templates on by one node.

    `serving` pairs have traffic routed to them and must stay, though they may have to shrink to
    let their successors in. The templates of `failing` services are not rolled any further.
    """
    running = view.workloads
    staying = {pair: size for pair, size in serving.items() if pair in running} | dict(wanted)
    targets = _fitted(staying, view, free_millicores)
    room = Counter(free_millicores)
    for (_, node), millicores in targets.items():
        room[node] -= millicores

    orphans = [Step("remove", pair) for pair in running if pair not in staying]
    shrinking: list[Step] = []
    growing: list[Step] = []
    for pair, millicores in sorted(targets.items()):
        workload = running.get(pair)
        current = (workload.millicores or 0) if workload else 0
        step = _step(pair, workload, millicores, pair[0] in view.templates)
        if step and (pair in wanted or millicores < current):
            step = step._replace(surge=room[pair[1]] >= current)
            (shrinking if millicores < current else growing).append(step)
    rewritten = {step.pair[0] for step in shrinking + growing if step.action != "resize"}
    updates = [
        Step("update", pair, targets[pair], room[pair[1]] >= targets[pair])
        for pair in _next_to_update(view, wanted, failing)
        if pair[0] not in rewritten
    ]
    return orphans + shrinking + growing + updates


def _fitted(
    requests: Mapping[Pair, int], view: ClusterView, free_millicores: Mapping[str, int]
) -> dict[Pair, int]:
    """Where a node cannot hold old and new pods together, all of them give up the same share."""
    least = {
        pair: view.templates[pair[0]].least_millicores if pair[0] in view.templates else 1
        for pair in requests
    }
    extra = {pair: max(0, size - least[pair]) for pair, size in requests.items()}
    asked: Counter[str] = Counter()
    room = Counter(free_millicores)
    for pair in requests:
        asked[pair[1]] += extra[pair]
        room[pair[1]] -= least[pair]
    for pair in requests:
        if pair[1] in free_millicores and extra[pair] and asked[pair[1]] > room[pair[1]]:
            extra[pair] = extra[pair] * max(0, room[pair[1]]) // asked[pair[1]]
    return {pair: least[pair] + extra[pair] for pair in requests}


def _step(pair: Pair, workload: Workload | None, size: int, has_template: bool) -> Step | None:
    if workload is None:
        return Step("create", pair, size) if has_template else None
    if workload.drifted and has_template:
        # At its old starting size the pod template is as it was, and a sound pod keeps running.
        return Step("repair", pair, workload.starting_millicores)
    if workload.millicores is None:
        return Step("replace", pair, size) if workload.starting_millicores != size else None
    if workload.resize_refused:
        return Step("replace", pair, size)
    return Step("resize", pair, size) if workload.millicores != size else None


def _next_to_update(
    view: ClusterView, wanted: Mapping[Pair, int], failing: Collection[str]
) -> Iterator[Pair]:
    """For each service one outdated workload, once all that were updated before have settled."""
    by_service: dict[str, list[Pair]] = {}
    for pair in sorted(wanted.keys() & view.workloads.keys()):
        by_service.setdefault(pair[0], []).append(pair)
    for service, pairs in by_service.items():
        template = view.templates.get(service)
        if template is None or service in failing:
            continue
        outdated = [p for p in pairs if view.workloads[p].template_digest != template.digest]
        if outdated and all(view.workloads[p].settled for p in pairs if p not in outdated):
            yield min(outdated, key=lambda p: view.workloads[p].settled)
