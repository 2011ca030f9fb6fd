"""A bus of lists, with one partition for each topic. For use from one thread."""

from bisect import bisect_left
from collections.abc import Sequence

from edgefare.daemon.ports import Clock
from edgefare.daemon.wire.bus import BusError, Incoming, Offsets, Outgoing
from edgefare.daemon.wire.topics import Topic

BATCH_RECORDS = 1000


class MemoryBus:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.logs: dict[Topic, list[Incoming]] = {topic: [] for topic in Topic}
        self.ends = dict.fromkeys(Topic, 0)
        self.epoch = 0

    def reader(self, topics: Sequence[Topic], start: Offsets | None = None) -> "MemoryReader":
        return MemoryReader(self, {(t, 0): (start or {}).get((t, 0), 0) for t in topics})

    def writer(self) -> "MemoryWriter":
        return MemoryWriter(self, None)

    def sole_writer(self) -> "MemoryWriter":
        self.epoch += 1
        return MemoryWriter(self, self.epoch)

    def compact(self) -> None:
        """Keep only each key's newest record, and the last plan, so that memory stays flat."""
        for topic, log in self.logs.items():
            newest = {record.key: record.offset for record in log}
            kept = [record for record in log if newest[record.key] == record.offset]
            log[:] = kept[-1:] if topic is Topic.PLANS else kept


class MemoryReader:
    def __init__(self, bus: MemoryBus, positions: Offsets) -> None:
        self._bus, self._positions = bus, positions

    def poll(self, seconds: float) -> list[Incoming]:
        batch: list[Incoming] = []
        for place, position in self._positions.items():
            log = self._bus.logs[place[0]]
            first = bisect_left(log, position, key=lambda record: record.offset)
            if records := log[first : first + BATCH_RECORDS]:
                self._positions[place] = records[-1].offset + 1
                batch += records
        if not batch:
            self._bus.clock.sleep(seconds)
        return batch

    def positions(self) -> Offsets:
        return dict(self._positions)

    def ends(self) -> Offsets:
        return {place: self._bus.ends[place[0]] for place in self._positions}

    def close(self) -> None:
        self._positions = {}


class MemoryWriter:
    def __init__(self, bus: MemoryBus, epoch: int | None) -> None:
        self._bus, self._epoch = bus, epoch

    def write(self, records: Sequence[Outgoing]) -> None:
        bus = self._bus
        if self._epoch not in (None, bus.epoch):
            raise BusError("could not publish: this writer is closed, or a newer one has fenced it")
        for topic, key, value in records:
            record = Incoming(topic, 0, bus.ends[topic], key.encode(), value, bus.clock.now())
            bus.logs[topic].append(record)
            bus.ends[topic] += 1

    def close(self) -> None:
        self._epoch = -1
