"""What the live page says of the daemon itself: what is wrong, and what is worth knowing."""

from collections.abc import Iterator, Mapping

from edgefare.adapters.report.wording import duration, listing
from edgefare.daemon.leader.publisher import CONTRACT_NOTICE
from edgefare.daemon.ports import Clock
from edgefare.daemon.settings import Settings
from edgefare.daemon.status import Status

MAX_NAMES = 20
# One period may pass while the next plan is being solved.
OVERDUE_PERIODS = 2
# As in the alert EdgefareUseAboveQuota.
MIN_EXCESS_VCPU = 0.5


def alerts(settings: Settings, status: Status, clock: Clock) -> list[str]:
    """Faults, the gravest first. Error texts stay in the log, as they may hold addresses."""
    return [
        *_of_connections(settings, status),
        *_of_planning(settings, status, clock),
        *_of_nodes_and_services(status),
        *_of_contracts(status, clock),
    ]


def notices(settings: Settings, status: Status) -> list[str]:
    found = []
    if settings.dry_run:
        found.append("Dry run: nothing is published or placed.")
    if status.caught_up and not status.leader:
        found.append("This replica stands by. Only the leader shows the state of queries and pods.")
    if drained := sorted(status.drained):
        found.append(f"Drained: {_names(drained)}. New plans avoid drained and cordoned nodes.")
    if moving := _having(status.service_pending, True):
        found.append(f"Pods are not yet as planned for {moving}.")
    return found


def _of_connections(settings: Settings, status: Status) -> Iterator[str]:
    if not status.bus_up and not settings.is_shadow:
        yield "Kafka does not answer. No events are read, and no new plan is published."
    elif topics := _having(status.writable | status.readable, False):
        yield f"Kafka topics cannot be used: {topics}. The log says why."
    if not status.cluster_up:
        yield "Kubernetes does not answer. The nodes' states may be out of date."
    if failing := _having(status.query_up, False):
        yield f"The demand query fails or finds nothing for {failing}. The log says why."
    if status.use_query_up is False:
        yield "The query of CPU use fails or finds nothing. The log says why."


def _of_planning(settings: Settings, status: Status, clock: Clock) -> Iterator[str]:
    if not status.liveness.is_progressing(clock.monotonic(), settings.stall_seconds):
        idle = duration(clock.monotonic() - status.liveness.heartbeat)
        yield f"The daemon has made no progress for {idle}."
    age = clock.now() - period.time.timestamp() if (period := status.period) else 0.0
    if status.hold:
        yield f"The plan is held: {status.hold_detail}."
    elif age > OVERDUE_PERIODS * settings.period_seconds + settings.time_limit_seconds:
        yield f"The plan is overdue: a new one is due every {duration(settings.period_seconds)}."
    if share := status.freshness.stale_share:
        amount = f"{share:.0%}" if share >= 0.01 else "Under 1%"
        limit = duration(settings.stale_after_seconds)
        yield f"{amount} of the demand has had no new reading for over {limit}."
    if status.market_file_fault:
        yield "The market file is faulty; its last sound version is in use. The log says why."
    if status.pins_fault:
        yield "Prices or placements that an operator has pinned cannot be met, and are left out."


def _of_nodes_and_services(status: Status) -> Iterator[str]:
    if failed := [name for name, state in status.outages().items() if state == "failed"]:
        yield f"Failed: {_names(failed)}. Such a node is down, or has only just come back."
    if lost := list(status.limits_lost):
        yield f"At some access points, no node in use is near enough for {_names(lost)}."
    if (period := status.period) and period.set_aside:
        yield f"Set aside, as no plan could be made with them: {_names(list(period.set_aside))}."
    if troubled := _having(status.service_backed_off, True):
        yield f"Pods do not start, or the cluster refuses them, for {troubled}."
    if count := status.services_without_template:
        yield f"Services that cannot be placed, as they have no template: {count}."
    if unrouted := _having(status.route_failed, True):
        yield f"Requests are not routed as planned for {unrouted}."


def _of_contracts(status: Status, clock: Clock) -> Iterator[str]:
    if lapsed := [" on ".join(pair) for pair, has in status.lapsed.items() if has]:
        yield f"Reservations are not kept: {_names(lapsed)}."
    if exposed := _having(status.survives, False):
        yield f"The loss of one node could break the limits of {exposed}."
    excess = status.above_quota_vcpu
    if above := [" on ".join(pair) for pair in excess if excess[pair] > MIN_EXCESS_VCPU]:
        yield f"Pods use more than their quota: {_names(above)}."
    soon = clock.now() + CONTRACT_NOTICE.total_seconds()
    if ending := [name for name, end in status.contract_ends.items() if end <= soon]:
        yield f"Contracts end within {CONTRACT_NOTICE.days} days: {_names(ending)}."


def _having(states: Mapping[str, int | None], wanted: bool) -> str:
    return _names([name for name, own in states.items() if own is not None and bool(own) is wanted])


def _names(names: list[str]) -> str:
    return listing(names, MAX_NAMES)
