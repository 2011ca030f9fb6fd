"""Feeds the input topics into the state, and sets aside what it must reject."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec

from edgefare.daemon.ports import Clock
from edgefare.daemon.state.overlay import State
from edgefare.daemon.status import Status
from edgefare.daemon.wire import codec, events
from edgefare.daemon.wire.bus import Bus, Incoming, Offsets, Outgoing
from edgefare.daemon.wire.dead_letters import DeadLetter, Rejected
from edgefare.daemon.wire.reading import batches_to_end, behind
from edgefare.daemon.wire.topics import INPUTS, Topic

log = logging.getLogger(__name__)

EXCERPT_BYTES = 2048
LOG_EVERY_SECONDS = 10
REFUSALS_KEPT = 10


class Intake:
    """Demand has a reader of its own, so that a failed node never queues behind a backlog."""

    def __init__(
        self, bus: Bus, state: State, status: Status, clock: Clock, after_batch: Callable[[], None]
    ) -> None:
        self._state, self._status, self._clock = state, status, clock
        self._after_batch = after_batch
        self._logged_at = float("-inf")
        self.offsets: Offsets = {(t, part): offset for t, part, offset in state.memory.offsets}
        """Just past the last record that is in the state or among the dead letters."""
        self.dead_letters: list[Outgoing] = []
        self._news = bus.reader([t for t in INPUTS if t != Topic.DEMAND], self.offsets)
        try:
            self._demand = bus.reader([Topic.DEMAND], self.offsets)
        except BaseException:
            self._news.close()
            raise

    def listen(self, seconds: float) -> None:
        """Take what has come, and wait up to `seconds` if nothing has."""
        demand = self._demand.poll(0)
        self._take(self._news.poll(0 if demand else seconds))
        self._take(demand)

    def ends(self, *, demand: bool = True) -> Offsets:
        """Where the input ends now, to be given to `has_read` in later turns."""
        return self._news.ends() | (self._demand.ends() if demand else {})

    def has_read(self, ends: Offsets) -> bool:
        positions = self._news.positions() | self._demand.positions()
        return all(positions.get(place, 0) >= end for place, end in ends.items())

    def catch_up(self, *, demand: bool = True) -> None:
        for reader in (self._news, self._demand) if demand else (self._news,):
            for batch in batches_to_end(reader):
                self._take(batch)

    def measure_lag(self) -> None:
        lag = dict.fromkeys(map(str, INPUTS), 0)
        for reader in (self._news, self._demand):
            for (topic, _), offsets in behind(reader, reader.ends()).items():
                lag[topic] += offsets
        self._status.lag = lag

    def close(self) -> None:
        self._news.close()
        self._demand.close()

    def _take(self, batch: list[Incoming]) -> None:
        now, state, status = self._clock.now(), self._state, self._status
        looked_for_joins = False
        for record in batch:
            place = record.topic, record.partition
            uncounted = record.offset >= status.counted.get(place, 0)
            try:
                event = codec.decode(record.topic, record.value)
                stranger = type(event) is events.Demand and event.service not in state.services
                if stranger and not looked_for_joins:
                    # Topics are not ordered among themselves: its joining may still be unread.
                    self.catch_up(demand=False)
                    looked_for_joins = True
                news = state.apply(event, record.arrived or now)
                (status.accepted if news else status.ignored)[record.topic] += uncounted
            except Rejected as rejection:
                status.rejected[record.topic, rejection.reason] += uncounted
                self._reject(record, rejection, now)
            self.offsets[place] = record.offset + 1
            if uncounted:
                status.counted[place] = record.offset + 1
        self._after_batch()

    def _reject(self, record: Incoming, rejection: Rejected, now: float) -> None:
        letter = DeadLetter(
            version=1,
            time=datetime.fromtimestamp(now, UTC),
            topic=self._state.settings.topic(record.topic),
            partition=record.partition,
            offset=record.offset,
            reason=rejection.reason,
            detail=str(rejection),
            size=len(record.value or b""),
            key=record.key and record.key[:EXCERPT_BYTES],
            value=record.value and record.value[:EXCERPT_BYTES],
        )
        place = f"{letter.topic}/{letter.partition}/{letter.offset}"
        self.dead_letters.append(Outgoing(Topic.DEAD_LETTERS, place, msgspec.json.encode(letter)))
        if record.topic is Topic.CONTROL:
            key, memory = (letter.key or b"").decode(errors="replace"), self._state.memory
            refusal = (record.partition, record.offset, key, letter.detail)
            memory.refusals = [*memory.refusals[1 - REFUSALS_KEPT :], refusal]
        if now - self._logged_at >= LOG_EVERY_SECONDS:
            self._logged_at = now
            log.warning("rejected the event at %s: %r", place, letter.detail)
