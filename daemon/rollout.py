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
    serving: Collection[Pair],
    free_millicores: Mapping[str, int],
    failing: Collection[str] = (),
) -> list[Step]:
    """In order: remove orphans, shrink, grow, create, and roll templates on by one node.

    `serving` pairs have traffic routed to them and must stay, though they may have to shrink to
    let their successors in. The templates of `failing` services are not rolled any further.
    """
    running = view.workloads
    leaving = {pair: running[pair] for pair in serving if pair in running and pair not in wanted}
    room = Counter(free_millicores)
    for (_, node), millicores in wanted.items():
        room[node] -= millicores
    targets = {**wanted, **_squeezed(leaving, room)}
    for pair, workload in leaving.items():
        room[pair[1]] -= targets.get(pair, workload.millicores or 0)

    orphans = [Step("remove", p) for p in running if p not in wanted and p not in leaving]
    shrinking, growing = [], []
    for pair, millicores in sorted(targets.items()):
        template, workload = view.templates.get(pair[0]), running.get(pair)
        millicores = max(millicores, template.least_millicores if template else 1)
        if step := _step(pair, workload, millicores, template is not None):
            current = (workload.millicores or 0) if workload else 0
            step = step._replace(surge=room[pair[1]] >= current)
            (shrinking if millicores < current else growing).append(step)
    rewritten = {step.pair for step in shrinking + growing if step.action != "resize"}
    updates = [
        Step("update", pair, millicores, room[pair[1]] >= millicores)
        for pair, millicores in _next_to_update(view, wanted, failing)
        if not any(service == pair[0] for service, _ in rewritten)
    ]
    return orphans + shrinking + growing + updates


def _squeezed(leaving: Mapping[Pair, Workload], room: Mapping[str, int]) -> dict[Pair, int]:
    """Smaller requests for the leaving pods of each node that cannot hold old and new."""
    held: Counter[str] = Counter()
    for (_, node), workload in leaving.items():
        held[node] += workload.millicores or 0
    return {
        (service, node): workload.millicores * max(0, room[node]) // held[node]
        for (service, node), workload in leaving.items()
        if workload.millicores and node in room and held[node] > room[node]
    }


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
) -> Iterator[tuple[Pair, int]]:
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
            pair = min(outdated, key=lambda p: view.workloads[p].settled)
            yield pair, max(wanted[pair], template.least_millicores)
