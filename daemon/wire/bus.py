"""A bus as its users see it: records in partitions, with readers and writers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from edgefare.daemon.wire.topics import Topic

Offsets = dict[tuple[Topic, int], int]
"""The next offset to read in each partition."""


class BusError(OSError):
    """The bus did not do what was asked. A commit may have happened all the same."""


class Incoming(NamedTuple):
    topic: Topic
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    arrived: float | None
    """When the broker took it, if the topic records that."""


class Outgoing(NamedTuple):
    topic: Topic
    key: str
    value: bytes


class Reader(Protocol):
    """Reads committed records, from the earliest unless told otherwise."""

    def poll(self, seconds: float) -> list[Incoming]: ...

    def positions(self) -> Offsets: ...

    def ends(self) -> Offsets:
        """Where each partition ends now. It asks the bus, so it fails when that is away."""

    def close(self) -> None: ...


class Writer(Protocol):
    def write(self, records: Sequence[Outgoing]) -> None: ...

    def close(self) -> None: ...


class Bus(Protocol):
    def reader(self, topics: Sequence[Topic], start: Offsets | None = None) -> Reader: ...

    def writer(self) -> Writer:
        """A writer of events; any number may exist."""

    def sole_writer(self) -> Writer:
        """A writer whose every `write` is atomic, and which shuts out all earlier ones."""
