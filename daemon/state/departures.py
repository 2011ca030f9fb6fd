"""Forgets what is held about the services that have left the market."""

from collections.abc import Collection, Set
from typing import Any

from edgefare.daemon.state.memory import Memory

# A service that left is remembered, so that a late copy of its joining does not bring it back.
MAX_DEPARTED = 1000
# So long the forecast's history is kept for a service that has gone from the market file.
HISTORY_GRACE_SECONDS = 7 * 86_400


def forget_departed(memory: Memory, members: Set[str], listed: Collection[str]) -> None:
    """Of each, only that it has left is kept. `listed` are those of the market file."""
    departed = [name for name in memory.services if name not in members]
    for name in departed:
        memory.services[name] = {k: v for k, v in memory.services[name].items() if k == "member"}
        for by_service in (memory.demand, memory.placement_pins):
            by_service.pop(name, None)
    for name in [name for name in departed if name not in listed][:-MAX_DEPARTED]:
        del memory.services[name]
        memory.namespaces.pop(name, None)
    held: tuple[dict[str, Any], ...] = (
        *(memory.backoffs, memory.service_backoffs, memory.bad_templates),
        *(memory.failed_digests, memory.implausible, memory.surges, memory.route_marks),
    )
    for records in held:
        for name in records.keys() - members:
            del records[name]
    _drop_old_histories(memory, members, departed)


def _drop_old_histories(memory: Memory, members: Set[str], departed: list[str]) -> None:
    """A service that is only missing from the file may be back at the next edit."""
    ends = {name: h.origin + h.step * h.period for name, h in memory.histories.items()}
    oldest = max(ends.values(), default=0) - HISTORY_GRACE_SECONDS
    for name in {*ends, *memory.accuracy} - members:
        has_left = name in departed and "member" in memory.services.get(name, ("member",))
        if has_left or ends.get(name, oldest) <= oldest:
            memory.histories.pop(name, None)
            memory.accuracy.pop(name, None)
