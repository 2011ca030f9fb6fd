"""Keeps the ledger of a leader, and addresses its records."""

import logging
from collections.abc import Callable, Collection
from decimal import Decimal

import msgspec

from edgefare.daemon.ledger import meter
from edgefare.daemon.state.overlay import State
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.daemon.wire.topics import USAGE, provider_of, usage_topic
from edgefare.daemon.wire.usage import Usage, moment

log = logging.getLogger(__name__)

MOST_UNDELIVERED = 5000


class Books:
    def __init__(self, state: State, is_writable: Callable[[str], bool], now: float) -> None:
        self._state, self._is_writable = state, is_writable
        self._ledger = meter.opened(state.memory.ledger, state.settings, now)
        state.memory.ledger = state.open_ledger = self._ledger

    def totals(self) -> dict[str, Decimal]:
        return {service: account.total for service, account in self._ledger.accounts.items()}

    def stamped(self, allocation: ServiceAllocation, now: float) -> ServiceAllocation:
        """With the time from which it is billed. It has to be published in the next commit."""
        time = meter.publication_time(self._ledger, allocation.service, now)
        allocation = msgspec.structs.replace(allocation, published=moment(time))
        listed = self._state.listed.get(allocation.service)
        meter.note_allocation(self._ledger, allocation, listed.provider if listed else None)
        return allocation

    def due(self, now: float, held_up: Collection[str]) -> list[Outgoing]:
        """These have to be published in the next commit. Without its topic, metering waits."""
        if not self._is_writable(USAGE):
            return []
        ledger = self._ledger
        unread = set(map(provider_of, held_up))
        records = meter.close_slots(ledger, self._state.settings, now, unread)
        copies, ledger.undelivered = ledger.undelivered + [r for r in records if r.provider], []
        outgoing = [_addressed(USAGE, record) for record in records]
        for record in copies:
            if self._is_writable(topic := usage_topic(record.provider)):
                outgoing.append(_addressed(topic, record))
            else:
                ledger.undelivered.append(record)
        if dropped := ledger.undelivered[:-MOST_UNDELIVERED]:
            log.warning("%d copies of usage records cannot reach their providers", len(dropped))
            del ledger.undelivered[:-MOST_UNDELIVERED]
        return outgoing


def _addressed(topic: str, record: Usage) -> Outgoing:
    """No two share a key, so that a topic which is compacted by mistake loses none."""
    key = f"{record.service}/{record.start.timestamp():.0f}/{record.booked.timestamp():.0f}"
    return Outgoing(topic, key, msgspec.json.encode(record))
