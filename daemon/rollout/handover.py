"""The sizes that pods should have on the way to a plan, and what can be promised meanwhile.

A service that is moving keeps its old pods until all its new ones are Ready. Those old pods give
way to any planned pod that is Ready, so nobody waits for a service that cannot start.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from edgefare.daemon.ports import CPU, Machine, Pair, machine_of
from edgefare.daemon.rollout.packing import UNKNOWN, Pod, Pods, Room, quota_use
from edgefare.daemon.state.memory import Offer, Promise
from edgefare.daemon.state.survey import Survey
from edgefare.optimizer import Market, Plan

# A pod this near to its planned size, as a share of it, is left alone...
RESIZE_BAND = 0.0025
# ...or this near, where a change of size would replace it.
REPLACE_BAND = 0.1


class Resistance(NamedTuple):
    """What keeps pods from taking their planned size."""

    stuck: Collection[Pair] = ()
    """The cluster refuses to change them."""
    unresizable: Collection[Pair] = ()
    least: Mapping[Pair, int] = {}
    """By service and node: with less than this, a delay limit would be missed."""


def targets(
    planned: Pods,
    promises: Mapping[str, Promise],
    survey: Survey,
    resistance: Resistance,
    awaiting_plan: set[str],
) -> Pods:
    workloads = survey.view.workloads
    arriving = {pair[0] for pair in planned if pair not in workloads or not workloads[pair].ready}
    leaving = {
        (service, seat): Pod(offer.node, offer.millicores)
        for service in (arriving | awaiting_plan) & promises.keys()
        for seat, offer in promises[service].offers.items()
        if (service, seat) not in planned and offer.node in survey.serving
        if (workload := workloads.get((service, seat))) and workload.ready
    }
    leaving = _within_quotas(planned, leaving, survey)
    immovable = {pair for pair in resistance.stuck if pair in workloads}
    on: dict[str, list[Pair]] = {}
    for pair in sorted({*planned, *leaving, *immovable}):
        on.setdefault(machine_of(pair[1]), []).append(pair)
    machines = {m.name: m for site in survey.sites.values() for m in site if m.ready}
    sizes: Pods = {}
    for name in on.keys() & machines.keys():
        sizes |= _on_machine(machines[name], on[name], planned, leaving, survey, resistance)
    return sizes


def _on_machine(
    machine: Machine,
    pairs: list[Pair],
    planned: Pods,
    leaving: Pods,
    survey: Survey,
    resistance: Resistance,
) -> Pods:
    workloads, room = survey.view.workloads, Room(machine)
    templates = {pair: survey.view.templates.get(pair[0], UNKNOWN) for pair in pairs}
    wanted = {pair: planned.get(pair) or leaving.get(pair) for pair in pairs}
    pods = {pair: pod for pair, pod in wanted.items() if pod}
    stuck = [pair for pair in pairs if pair in resistance.stuck and pair in workloads]
    for pair in stuck:
        room.take(templates[pair], workloads[pair].occupied)
    sizes: dict[Pair, int] = {}
    for pair in sorted(pods.keys() - stuck, key=lambda pair: (pair not in planned, pair)):
        if pair in planned or room.millicores_for(templates[pair]):
            sizes[pair] = templates[pair].least_millicores
            room.take(templates[pair], sizes[pair])

    asked = {pair: pods[pair].millicores for pair in sizes}
    left_alone = _left_alone(
        [pair for pair in sizes if pair in planned], planned, survey, resistance
    )
    spare = room.left[CPU] + sum(sizes.values())
    if sum((asked | left_alone)[pair] for pair in sizes if pair in planned) > spare:
        left_alone = {p: size for p, size in left_alone.items() if p in resistance.unresizable}
    asked |= left_alone
    ready = {
        pair for pair in sizes if pair in planned and pair in workloads and workloads[pair].ready
    }
    for group in (
        left_alone.keys(),
        ready - left_alone.keys(),
        sizes.keys() - ready - left_alone.keys(),
    ):
        extra = {pair: max(asked[pair] - sizes[pair], 0) for pair in group}
        total = sum(extra.values())
        granted = min(total, max(room.left[CPU], 0))
        for pair in group if total else ():
            sizes[pair] += extra[pair] * granted // total
        room.left[CPU] -= granted

    for pair in pods.keys() & stuck:
        sizes[pair] = min(pods[pair].millicores, workloads[pair].occupied + max(room.left[CPU], 0))
    return {pair: Pod(pods[pair].node, size) for pair, size in sizes.items()}


def _left_alone(
    pairs: list[Pair], planned: Pods, survey: Survey, resistance: Resistance
) -> dict[Pair, int]:
    """The pods that are near enough to their planned size, with the size that they have."""
    sizes = {}
    for pair in pairs:
        if not (workload := survey.view.workloads.get(pair)):
            continue
        node, wanted = planned[pair]
        band = REPLACE_BAND if pair in resistance.unresizable else RESIZE_BAND
        needed = min(resistance.least.get((pair[0], node), 0), wanted)
        if abs(workload.size - wanted) <= band * wanted and workload.size >= needed:
            sizes[pair] = workload.size
    return sizes


def _within_quotas(planned: Pods, leaving: Pods, survey: Survey) -> Pods:
    """Old pods stay only where their namespace's ResourceQuota has room for them and the new."""
    view = survey.view
    for namespace, quota in view.quotas.items() if leaving else ():
        used: Counter[str] = Counter()
        for pair, pod in [*planned.items(), *sorted(leaving.items())]:
            template = view.templates.get(pair[0])
            if template and template.namespace == namespace:
                more = used + quota_use(template, pod.millicores)
                if pair in planned or all(more[name] <= quota[name] for name in quota):
                    used = more
                else:
                    del leaving[pair]
    return leaving


def promises(
    market: Market,
    plan: Plan,
    planned: Pods,
    sizes: Pods,
    held: Mapping[Pair, int],
    before: Mapping[str, Promise],
) -> dict[str, Promise]:
    """For each of the plan's services: no more than its pods hold, nor than they are to keep."""
    made = {service: Promise() for service in plan.services}
    unsold = {node.name: int(node.vcpu * 1000 + 1e-6) for node in market.nodes}
    for pair, (node, size) in sorted(
        sizes.items(), key=lambda item: (item[0] not in planned, item)
    ):
        (service, seat), millicores = pair, min(size, held.get(pair, 0))
        promise = made[service]
        if pair in planned:
            price, promise.moving = plan.prices[node], promise.moving or millicores < size
            millicores = min(millicores, planned[pair].millicores)
        else:
            price, promise.moving = plan.prices.get(node, before[service].offers[seat].price), True
            millicores = min(millicores, unsold.get(node, millicores))
        if millicores > 0:
            promise.offers[seat] = Offer(node, millicores, price)
            if node in unsold:
                unsold[node] -= millicores
    return made
