"""How far the topics have been read, as it is saved with the rest of the memory."""

from msgspec import Struct, field

from edgefare.daemon.wire.topics import Topic


class Positions(Struct, kw_only=True):
    offsets: list[tuple[Topic, int, int]] = field(default_factory=list)
    refusals: list[tuple[int, int, str, str]] = field(default_factory=list)
    """Operators' last rejected events: partition, offset, key and why."""
