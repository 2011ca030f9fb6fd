"""Sends an operator's events, and learns from the daemon's saved state what became of them."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import msgspec

from edgefare.adapters.kafka import KafkaBus
from edgefare.daemon.session.journal import MEMORY
from edgefare.daemon.settings import Settings
from edgefare.daemon.state.memory import Memory
from edgefare.daemon.wire import codec, events
from edgefare.daemon.wire.bus import BusError
from edgefare.daemon.wire.parts import Assembler
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import InputError

TAKING_SECONDS = 30


class Remote:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._assembler = settings, Assembler()
        self._memory: Memory | None = None
        bus = KafkaBus(settings, [Topic.CONTROL, Topic.STATE], create=False)
        with ExitStack() as resources:
            self._writer = resources.enter_context(closing(bus.writer()))
            self._control = resources.enter_context(closing(bus.reader([Topic.CONTROL])))
            with closing(bus.reader([Topic.STATE])) as scout:
                now = scout.ends()
            self._state = resources.enter_context(closing(bus.reader([Topic.STATE], now)))
            self._resources = resources.pop_all()

    def tell(self, event: events.Event, seconds: float = TAKING_SECONDS) -> Memory:
        """Return the daemon's memory once the event is in it, or raise why it was rejected."""
        record = codec.checked([event])[0]
        before = self._control.ends()
        self._writer.write([record])
        ends = self._control.ends()

        def taken(memory: Memory) -> bool:
            read = {(topic, partition): offset for topic, partition, offset in memory.offsets}
            return all(read.get(place, 0) >= end for place, end in ends.items())

        memory = self._await(taken, seconds, "it is sent, but no leader has taken it yet")
        for partition, offset, key, why in memory.refusals:
            if key == record.key and offset >= before.get((Topic.CONTROL, partition), 0):
                raise InputError(f"the daemon refused it: {why}")
        return memory

    def replan(self) -> None:
        """Return once a plan has been published that knows of all that was sent before."""
        asked = self.tell(events.Replan(1, datetime.now(UTC))).requests
        settings = self._settings
        seconds = settings.time_limit_seconds + settings.ready_timeout_seconds
        self._await(lambda m: m.requests_served >= asked, seconds, "no plan came; is it held?")

    def close(self) -> None:
        self._resources.close()

    def _await(self, holds: Callable[[Memory], bool], seconds: float, otherwise: str) -> Memory:
        deadline = time.monotonic() + seconds
        while not (self._memory and holds(self._memory)):
            if time.monotonic() > deadline:
                raise BusError(f"after {seconds:g} s, {otherwise}")
            for name, document in filter(None, map(self._assembler.add, self._state.poll(0.2))):
                if name == MEMORY:
                    self._memory = msgspec.json.decode(document, type=Memory)
        return self._memory
